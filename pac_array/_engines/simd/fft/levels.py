"""The `Level` of each stage: its two kernels, and its twiddles as they read them."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._cache import cache
from pac_array._engines.simd.fft import kernels
from pac_array._engines.simd.fft.buffered_leaf import Core
from pac_array._engines.simd.fft.kernels import Twiddling, Variant
from pac_array._engines.simd.jit.vectors import VectorFormat
from pac_array._engines.simd.runtime.memory import aligned_copy
from pac_array._engines.simd.runtime.records import KeepAlive, Level, Lines, Table
from pac_array._math.numbers import ceil_div
from pac_array._math.twiddles import stage_twiddles
from pac_array._plan.blocking import COMMON_RADICES, Blocking, RegisterLeaf
from pac_array._plan.tiles import Form, Line, Stage, TileAxis, list_stages

# A larger twiddle table is kept as two factors, at the price of a product for each block.
TABLE_BYTES = 128 << 10
# The largest radix that is split and merged in one kernel with the product.
LARGEST_CORE = 16


def _planar(table: NDArray[Any], format: VectorFormat) -> NDArray[Any]:
    return aligned_copy(np.stack([table.real, table.imag], axis=-2), f"f{format.real_bytes}")


class _Twiddles(NamedTuple):
    """`stage_twiddles` in a format's precision. Tiles with the same first radices share them."""

    coarse: NDArray[Any] | None
    fine: NDArray[Any]
    nbytes: int

    @classmethod
    def of(
        cls, above: tuple[int, ...], radix: int, packed: bool, known: int, format: VectorFormat
    ) -> "_Twiddles":
        coarse, fine = stage_twiddles(above, radix, packed=packed, coarse_stages=known)
        dtype = f"c{2 * format.real_bytes}"
        coarse, fine = None if coarse is None else coarse.astype(dtype), fine.astype(dtype)
        return cls(coarse, fine, fine.nbytes + (0 if coarse is None else coarse.nbytes))


def _twiddling(stage: Stage) -> Twiddling:
    return "none" if stage.radix == 1 or not (stage.above or stage.packed) else "table"


def outer_level(
    cuts: Blocking, index: int, form: Form, format: VectorFormat, held: KeepAlive
) -> Level:
    """Return a level of the outer pass. The first one touches the user's arrays."""
    stage, variant = cuts.stages[index], Variant(moving=index == cuts.depth - 1)
    split, merge = (
        kernels.stage(format, stage.radix, _twiddling(stage), forward, variant)
        if index
        else kernels.outer_stage(format, stage.radix, _twiddling(stage), forward, form)
        for forward in (True, False)
    )
    fine = cache.build(_Twiddles.of, stage.above, stage.radix, stage.packed, 0, format).fine
    return Level(
        split=split,
        merge=merge,
        vectors=stage.rest // cuts.child_vectors,
        blocks=math.prod(stage.kept for stage in cuts.stages[:index]),
        fine=held.keep(fine),
        period=len(fine),
    )


def inner_level(
    cuts: Blocking, index: int, fast_path: bool, format: VectorFormat, held: KeepAlive
) -> Level:
    """Return a level below the outer pass: depth first above a unit, and breadth first within."""
    stage, in_unit = cuts.stages[index], index >= cuts.unit
    known, row = cuts.known(stage.axis, index), (stage.radix - 1) * 2 * format.real_bytes
    period = math.prod(stage.above[known:])
    factored = period > 1 and math.prod(stage.above) * row > TABLE_BYTES
    wanted = stage.above, stage.radix, stage.packed, known * factored, format
    coarse, fine, _ = cache.build(_Twiddles.of, *wanted)
    twiddling: Twiddling = (
        "table" if fast_path else _twiddling(stage)
    )  # Ones, to spare two kernels.
    twiddling = twiddling if coarse is None else "factored"
    step = period * row if known and coarse is None else 0
    if cuts.siblings > 1 and stage.axis == cuts.stages[cuts.depth - 1].axis:
        step = cuts.siblings * cuts.child_vectors // (stage.radix * stage.rest) * row
    variant = Variant(single=stage.radix in COMMON_RADICES and stage.rest == 1)
    return Level(
        split=kernels.stage(format, stage.radix, twiddling, True, variant),
        merge=kernels.stage(format, stage.radix, twiddling, False, variant),
        vectors=stage.rest,
        blocks=cuts.unit_vectors // (stage.radix * stage.rest) if in_unit else 1,
        children=1 if in_unit else stage.radix,
        carry=1 if in_unit else stage.radix * bool(stage.above),
        fine=held.keep(fine),
        fine_step=step,
        period=period,
        coarse=held.keep(coarse),
        coarse_step=0 if coarse is None else row,
    )


def leaf_level(
    cuts: Blocking,
    axes: tuple[TileAxis, ...],
    line: Line,
    fast_path: bool,
    format: VectorFormat,
    held: KeepAlive,
) -> Level:
    """Return the leaf's level, with the twiddles that differ from lane to lane."""
    level, axis, lanes, square = Level(0, 0, cuts.unit_vectors), axes[-1], line.lanes, cuts.square
    above = line.radices_of(axis)[0]
    if square.vectors == 1 if square else not (above or axis.packed):
        return level
    known, lines = cuts.known(len(axes) - 1, cuts.unit), level.vectors // line.vectors
    # Each lane takes one line, and the lines repeat with every row of the tile.
    period = min(math.lcm(math.prod(above[known:]), lanes) // lanes, ceil_div(lines, lanes))
    wanted = above, axis.packed, known, period, format
    coarse, fine, _ = (
        cache.build(_square_twiddles, square, *wanted)
        if square
        else cache.build(_line_twiddles, line, *wanted)
    )
    level = level._replace(fine=held.keep(fine), period=period)
    if coarse is not None:
        return level._replace(coarse=held.keep(coarse), coarse_step=coarse[0].nbytes)
    if (
        fast_path and square and len(axes) == 1
    ):  # Longer tiles need the leaf that takes factors anyway.
        ones = np.ones((1, 2 * lanes - lanes // square.fused - 1))
        return level._replace(coarse=held.keep(_planar(ones, format)))
    return level


def _square_twiddles(
    square: RegisterLeaf,
    above: tuple[int, ...],
    packed: bool,
    known: int,
    period: int,
    format: VectorFormat,
) -> _Twiddles:
    """Lay the twiddles out as the `leaf` module describes."""
    lanes, fused, radix = square
    twiddles = partial(stage_twiddles, packed=packed, coarse_stages=known)
    second, listed = twiddles(above, radix), lanes - lanes // fused
    firsts = [twiddles(above[:-1], fused)] if listed else []
    table = np.ones((period, radix - 1 + len(firsts), lanes), complex)
    table[:, : radix - 1] = np.resize(second.fine, (period, lanes, radix - 1)).swapaxes(1, 2)
    for first in firsts:
        table[:, -1, :listed] = np.resize(first.fine, (period, listed))
    fine, splits = _planar(table, format), [*firsts * (lanes // fused), second]
    if second.coarse is None:
        return _Twiddles(None, fine, fine.nbytes)
    coarse = _planar(np.hstack([s.coarse for s in splits if s.coarse is not None]), format)
    return _Twiddles(coarse, fine, fine.nbytes + coarse.nbytes)


def _line_twiddles(
    line: Line, above: tuple[int, ...], packed: bool, known: int, period: int, format: VectorFormat
) -> _Twiddles:
    """Return a vector for each scalar of a group of lines, and a number for each of a unit's."""

    def by_scalar(table: NDArray[Any]) -> NDArray[Any]:
        return np.pad(table, [(0, 0), (1, 0)], constant_values=1).repeat(line.channels, axis=1)

    factors = stage_twiddles(above, line.points, packed=packed, coarse_stages=known)
    table = np.resize(by_scalar(factors.fine), (period, line.lanes, line.scalars))
    fine = _planar(table.swapaxes(1, 2), format)
    if factors.coarse is None:
        return _Twiddles(None, fine, fine.nbytes)
    coarse = by_scalar(factors.coarse).astype(f"c{2 * format.real_bytes}")
    return _Twiddles(coarse, fine, fine.nbytes + coarse.nbytes)


def buffered_lines(
    cuts: Blocking, axis: TileAxis, line: Line, buffer: int, format: VectorFormat, held: KeepAlive
) -> tuple[Lines, Core]:
    """Return the stages that finish a turned line, and the last of them, which has the product."""
    radices = line.radices_of(axis)[1]
    radices += (1,) * (radices[-1] > LARGEST_CORE)
    *stages, core = list_stages(
        [axis._replace(points=line.points, radices=radices, packed=False)], "complex"
    )

    def twiddles(stage: Stage) -> int:
        return held.keep(cache.build(_Twiddles.of, stage.above, stage.radix, False, 0, format).fine)

    def level(stage: Stage) -> Level:
        split, merge = (
            kernels.stage(format, stage.radix, _twiddling(stage), forward, Variant())
            for forward in (True, False)
        )
        vectors, blocks = stage.rest * line.channels, math.prod(stage.above)
        return Level(split, merge, vectors, blocks, fine=twiddles(stage), period=blocks)

    lines = Lines(
        total=cuts.unit_vectors // line.vectors,
        scalars=line.scalars,
        vectors=line.vectors,
        stages=held.keep(Table(map(level, stages))),
        depth=len(stages),
        twiddles=twiddles(core),
        buffer=buffer,
    )
    return lines, Core(core.radix, line.channels, _twiddling(core))
