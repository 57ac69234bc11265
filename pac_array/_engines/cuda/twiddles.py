"""Make the table of a launch's twiddles with NumPy, and emit the code that reads it.

A butterfly multiplies chunk j by w^j, where w is the butterfly's *root*. The table holds only w,
w^2, w^4, ..., and the kernel multiplies these to get the other powers. A root may itself be the
product of entries from two *factors*, which keeps the table small. Each split lists none, one or
two factors. A factor has `roots` different roots, which are either common to all blocks or, if it
is `per_block`, different for each block. Blocks b and b + `period` have the same roots.

The table is one flat array:

    the factors that are common to all blocks, split by split
    the factors of block 0, split by split
    ...
    the factors of block `period` - 1

Each factor has the shape (powers, roots), so that neighbouring threads read neighbouring entries.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.cuda.printer import CudaSource, Index
from pac_array._math.tracing import Complex
from pac_array._math.twiddles import stage_twiddles
from pac_array._plan.launches import LaunchPlan, ThreadGroup


def twiddle_table(launch: LaunchPlan, dtype: str) -> NDArray[Any]:
    """Return all twiddles of a launch, laid out as the module's docstring says."""
    common: list[NDArray[Any]] = []
    per_block: list[NDArray[Any]] = []
    for stage, split in zip(launch.stages, launch.group.splits, strict=True):
        if not split.factors:
            continue
        # Of two factors, the coarse one stands for the stages that earlier launches did, and the
        # fine one for those of this launch. With one factor, `coarse` is None. Each table has a row
        # for each root and a column for each power.
        coarse_stages = len(launch.stages[0].earlier_radices) if len(split.factors) == 2 else 0
        coarse, fine = stage_twiddles(
            stage.earlier_radices,
            stage.radix,
            packed=stage.packed,
            coarse_stages=coarse_stages,
            powers=split.powers,
        )
        tables = [fine] if coarse is None else [coarse, fine]
        for factor, table in zip(split.factors, tables, strict=True):
            blocks = launch.period if factor.per_block else 1
            # Where conjugate residues were dropped, the end of the table is not needed.
            needed = table[: blocks * factor.roots].reshape(blocks, factor.roots, -1)
            section = per_block if factor.per_block else common
            section.append(needed.transpose(0, 2, 1).reshape(blocks, -1))
    sections = [np.hstack(section).ravel() for section in (common, per_block) if section]
    return np.concatenate(sections).astype(dtype)


def load_powers(
    code: CudaSource, group: ThreadGroup, index: int, block: Index, butterfly: Index
) -> list[Complex]:
    """Emit the loads of w, w^2, w^4, ... for one butterfly of ``group.splits[index]``.

    `block` is the number of the group's block, and `butterfly` is counted within the group. The
    list is empty if the split has no twiddles.
    """
    split = group.splits[index]
    powers: list[Complex] = []
    for roots, per_block in split.factors:
        # The ``group.width`` butterflies of neighbouring columns share a root. Their row number has
        # a digit from each earlier split, the latest lowest, and the low digits choose the root.
        root = butterfly // group.width % roots
        # Skip the factors of the earlier splits, in the same section of the table.
        start = root + group.count_twiddles(per_block, before=index)
        if per_block:  # Also skip the common section, and the sections of the earlier blocks.
            common_count = group.count_twiddles(per_block=False)
            block_count = group.count_twiddles(per_block=True)
            start += block % code.int_parameter("period") * block_count + common_count
        start = code.let_index(start)
        loaded = [code.load("twiddles", start + n * roots) for n in range(len(split.powers))]
        powers = [a * b for a, b in zip(powers, loaded, strict=True)] if powers else loaded
    return powers


def all_powers(powers: list[Complex], radix: int) -> list[Complex]:
    """Return w, w^2, w^3, ..., w^(radix - 1), given w, w^2, w^4, ... Given none, return none."""
    if not powers:
        return []
    by_exponent = {1 << bit: power for bit, power in enumerate(powers)}
    for j in range(1, radix):
        if j not in by_exponent:
            lowest_bit = j & -j
            by_exponent[j] = by_exponent[lowest_bit] * by_exponent[j - lowest_bit]
    return [by_exponent[j] for j in range(1, radix)]
