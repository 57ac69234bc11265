"""The `Level` of each stage: its two kernels, and its twiddles as they read them."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd import kernels
from pac_array._engines.simd.cuts import COMMON_RADICES, Cuts
from pac_array._engines.simd.kernels import Twiddling, Variant
from pac_array._engines.simd.memory import aligned_copy
from pac_array._engines.simd.records import Holder, Level
from pac_array._engines.simd.vectors import Format
from pac_array._math.numbers import ceil_div
from pac_array._math.twiddles import stage_twiddles
from pac_array._plan import Form, Stage, TileAxis

# A larger twiddle table is kept as two factors, at the price of a product for each block.
TABLE_BYTES = 128 << 10


def interleaved(table: NDArray[Any] | None, format: Format) -> NDArray[Any] | None:
    """Return complex numbers in the precision of a format."""
    return None if table is None else table.astype(f"c{2 * format.real_bytes}")


def _planar(table: NDArray[Any], format: Format) -> NDArray[Any]:
    return aligned_copy(np.stack([table.real, table.imag], axis=-2), f"f{format.real_bytes}")


def _twiddling(stage: Stage) -> Twiddling:
    return "none" if stage.radix == 1 or not (stage.above or stage.packed) else "table"


def outer_level(cuts: Cuts, index: int, form: Form, format: Format, held: Holder) -> Level:
    """Return a level of the outer pass. The first one touches the user's arrays."""
    stage, variant = cuts.stages[index], Variant(moving=index == cuts.depth - 1)
    split, merge = (
        kernels.stage(format, stage.radix, _twiddling(stage), forward, variant)
        if index
        else kernels.outer_stage(format, stage.radix, _twiddling(stage), forward, form)
        for forward in (True, False)
    )
    _, fine = stage_twiddles(stage.above, stage.radix, packed=stage.packed)
    return Level(
        split=split,
        merge=merge,
        vectors=stage.rest // cuts.child_vectors,
        blocks=math.prod(stage.kept for stage in cuts.stages[:index]),
        fine=held.keep(interleaved(fine, format)),
        period=len(fine),
    )


def inner_level(cuts: Cuts, index: int, format: Format, held: Holder) -> Level:
    """Return a level below the outer pass: depth first above a unit, and breadth first within."""
    stage, in_unit = cuts.stages[index], index >= cuts.unit
    known, row = cuts.known(stage.axis, index), (stage.radix - 1) * 2 * format.real_bytes
    period = math.prod(stage.above[known:])
    factored = period > 1 and math.prod(stage.above) * row > TABLE_BYTES
    coarse, fine = stage_twiddles(
        stage.above, stage.radix, packed=stage.packed, coarse_stages=known * factored
    )
    twiddling = _twiddling(stage) if coarse is None else "factored"
    variant = Variant(single=stage.radix in COMMON_RADICES and stage.rest == 1)
    return Level(
        split=kernels.stage(format, stage.radix, twiddling, True, variant),
        merge=kernels.stage(format, stage.radix, twiddling, False, variant),
        vectors=stage.rest,
        blocks=cuts.unit_vectors // (stage.radix * stage.rest) if in_unit else 1,
        children=1 if in_unit else stage.radix,
        carry=1 if in_unit else stage.radix * bool(stage.above),
        fine=held.keep(interleaved(fine, format)),
        fine_step=period * row if known and coarse is None else 0,
        period=period,
        coarse=held.keep(interleaved(coarse, format)),
        coarse_step=0 if coarse is None else row,
    )


def leaf_level(cuts: Cuts, axes: tuple[TileAxis, ...], format: Format, held: Holder) -> Level:
    """Return the leaf's level, with the twiddles laid out as the `leaf` module describes."""
    radix, fused, above = cuts.leaf_radix, cuts.fused, axes[-1].radices[:-1]
    level = Level(0, 0, cuts.unit_vectors)
    if radix == 1:
        return level
    known = cuts.known(len(axes) - 1, cuts.unit)
    twiddles = partial(stage_twiddles, packed=axes[-1].packed, coarse_stages=known)
    second, listed = twiddles(above, radix), radix - radix // fused
    firsts = [twiddles(above[:-1], fused)] if listed else []

    # Each lane takes one block, and the blocks repeat with every row of the tile.
    period = min(math.lcm(len(second.fine), radix) // radix, ceil_div(level.vectors, radix))
    fine = np.ones((period, radix - 1 + len(firsts), radix), complex)
    fine[:, : radix - 1] = np.resize(second.fine, (period, radix, radix - 1)).swapaxes(1, 2)
    for first in firsts:
        fine[:, -1, :listed] = np.resize(first.fine, (period, listed))
    level = level._replace(fine=held.keep(_planar(fine, format)), period=period)
    if second.coarse is None:
        return level
    splits = [*firsts * (radix // fused), second]
    coarse = np.hstack([split.coarse for split in splits if split.coarse is not None])
    step = coarse.shape[1] * 2 * format.real_bytes
    return level._replace(coarse=held.keep(_planar(coarse, format)), coarse_step=step)
