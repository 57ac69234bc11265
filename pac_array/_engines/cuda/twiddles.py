"""The table of a trip's twiddles, and the code that reads it.

First come the factors that all blocks have in common, and then those of each block. A factor holds
only the powers 1, 2, 4, ... of a butterfly's root, with neighbouring threads' side by side.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.cuda.printer import Index, Source
from pac_array._engines.cuda.windows import load
from pac_array._math.tracing import Complex
from pac_array._math.twiddles import stage_twiddles
from pac_array._plan.launches import LaunchPlan, ThreadGroup


def twiddle_table(trip: LaunchPlan, dtype: str) -> NDArray[Any]:
    """Return all twiddles of a trip."""
    tables: dict[bool, list[NDArray[Any]]] = {False: [], True: []}
    for (_, above, radix, _, _, packed), split in zip(trip.stages, trip.unit.splits, strict=True):
        known = len(trip.stages[0].above) if len(split.factors) == 2 else 0
        both = stage_twiddles(above, radix, packed=packed, coarse_stages=known, powers=split.powers)
        for (rows, by_block), table in zip(split.factors, both[not known :], strict=False):
            shape = trip.period if by_block else 1, rows
            assert table is not None
            blocks = table[: math.prod(shape)].reshape(*shape, -1)
            tables[by_block].append(blocks.transpose(0, 2, 1).reshape(len(blocks), -1))
    return np.concatenate([np.hstack(own).ravel() for own in tables.values() if own]).astype(dtype)


def read_powers(
    s: Source, unit: ThreadGroup, index: int, block: Index, butterfly: Index
) -> list[Complex]:
    """Return the `Split.powers` of a butterfly's root; none if it is 1."""
    split, powers = unit.splits[index], list[Complex]()
    for rows, by_block in split.factors:
        start = butterfly // unit.width % rows + unit.table_start(by_block, index)
        if by_block:
            start += block % s.integer("period") * unit.table_start(True) + unit.table_start(False)
        start = s.index(start)
        factors = [load(s, "twiddles", start + n * rows) for n in range(len(split.powers))]
        powers = [a * b for a, b in zip(powers, factors, strict=True)] if powers else factors
    return powers


def all_powers(powers: list[Complex], radix: int) -> list[Complex]:
    """Return w, w^2, w^3, ... below the radix, from w, w^2, w^4, ..."""
    made = {1 << bit: w for bit, w in enumerate(powers)}
    for j in range(1, radix if powers else 1):
        if j not in made:
            made[j] = made[j & -j] * made[j & j - 1]
    return [made[j] for j in sorted(made)]
