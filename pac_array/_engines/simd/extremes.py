"""The least and the greatest magnitude in each cell of an array, in one trip through memory."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from pac_array._cache import cache
from pac_array._engines.simd.access import windows
from pac_array._engines.simd.access.conversion import can_convert
from pac_array._engines.simd.access.views import Layout
from pac_array._engines.simd.jit.builder import CACHE_LINE, INT32, WORD, Function, Int, Record
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target, current_target
from pac_array._engines.simd.job import Job, TileWork
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.memory import address_of
from pac_array._engines.simd.runtime.records import Call, Table
from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Tiling
from pac_array._problem import Problem, Shape

ROW_BYTES = 32 << 10
NANOSECONDS_PER_BYTE = 0.07


class CellRow(NamedTuple):
    """A tile that is one row of cells."""

    cells: int
    offsets: int
    """The position of each row of samples in it."""
    rows: int


@compiled
def _extremes(target: Target, dtype: np.dtype[Any], cell: int) -> Function:
    """Bring `count` cells of a row into their pairs of extremes, which are `fresh` or not.

    Without their signs, floats are ordered as integers are, and a NaN comes after infinity.
    """
    f = Function(target, 4)
    (row, count, table, fresh), builder, bits = f.arguments, f.builder, np.finfo(dtype).bits
    lanes, word, size = 8 * target.vector_bytes // bits, ir.IntType(bits), cell * dtype.itemsize
    kind, suffix = ir.VectorType(word, lanes), f"v{lanes}i{bits}"

    def magnitudes(place: Int) -> Any:
        vector = builder.load(f.pointer(place), typ=kind, align=1)
        vector = builder.and_(vector, kind([(1 << bits - 1) - 1] * lanes))
        if dtype.kind == "f":
            return vector
        partners = ir.VectorType(INT32, lanes)([lane ^ 1 for lane in range(lanes)])
        swapped = builder.shuffle_vector(vector, vector, partners)
        return f.intrinsic(f"llvm.smax.{suffix}", kind, vector, swapped)

    with f.loop(count) as index:
        start = row + index * size
        f.prefetch(start + 2048, size)
        vectors = [magnitudes(start + n) for n in range(0, size, target.vector_bytes)]
        for side, name in enumerate(["smin", "smax"]):
            extreme, place = vectors[0], f.pointer(table + (2 * index + side) * (bits // 8))
            for vector in vectors[1:]:
                extreme = f.intrinsic(f"llvm.{name}.{suffix}", kind, extreme, vector)
            extreme = f.intrinsic(f"llvm.vector.reduce.{name}.{suffix}", word, extreme)
            both = f.intrinsic(f"llvm.{name}.i{bits}", word, extreme, builder.load(place, typ=word))
            builder.store(builder.select(fresh.differs(0).value, extreme, both), place)
    return f


@compiled
def _survey_tiles(target: Target, dtype: np.dtype[Any], cell: int) -> Function:
    """Carry out a call. Each row is opened in three parts, so that only its margins are staged."""
    f = Function(target, 1)
    (address,) = f.arguments
    call, job = Record(f, Call, address), windows.job_of(f, address)
    tile, frame = Record(f, CellRow, job.schedule), address + records.X_FRAME
    last = job.ndim - job.outer - 1
    with f.loop(call.stop_tile, call.first_tile) as number:
        table = f.call(windows.aim(target), address, number)
        window = windows.frame_at(f, frame)[2][last]
        first = (((-window.corner).at_least(0) + cell - 1) // cell).at_most(tile.cells)
        stop = (
            ((window.high - window.corner).at_least(0) // cell).at_most(tile.cells).at_least(first)
        )
        with f.loop(tile.rows) as row, f.loop(3) as part:
            low = (part < 1).select(0, (part < 2).select(first, stop))
            count = (part < 1).select(first, (part < 2).select(stop, tile.cells)) - low

            def extent(axis: Int) -> tuple[Int, Int]:
                offset = f.load(tile.offsets + WORD * ((last + 1) * row + axis))
                return (axis < last).select(offset, low * cell), (axis < last).select(
                    1, count * cell
                )

            with f.when(count):
                windows.set_box(f, frame, extent)
                samples = f.call(windows.open_box(target), frame, address + records.STAGING)
                pairs, fresh = table + low * (np.finfo(dtype).bits // 4), row.equals(0).select(1, 0)
                f.call(_extremes(target, dtype, cell), samples, count, pairs, fresh)
    return f


class SurveyTile:
    """The `Tile` of a `CellRow`, whose spectrum is the extremes."""

    def __init__(self, target: Target, dtype: np.dtype[Any], cell: list[int], cells: int) -> None:
        self._offsets = Table(itertools.product(*map(range, cell[:-1]), [0]))
        self.table = Table([CellRow(cells, self._offsets.address, math.prod(cell[:-1]))])
        self.driver = _survey_tiles(target, dtype, cell[-1])
        self.ahead = self.beyond = [0] * len(cell)
        self.row_bytes = round_up(cell[-1] * cells * dtype.itemsize, CACHE_LINE)
        self.scratch_bytes = records.STAGING + self.row_bytes
        self.spectrum_bytes, self.nbytes = cells * np.finfo(dtype).bits // 4, 0


def _job(target: Target, problem: Problem, cell: Shape, layout: Layout) -> tuple[Job, Plan]:
    dtype, last = np.dtype(problem.dtype), problem.convolved[-1]
    count = problem.y_shape[last] // cell[last]
    cells = ceil_div(count, ceil_div(count * cell[last] * dtype.itemsize, ROW_BYTES))
    sides = [side * (cells if n == last else 1) for n, side in enumerate(cell)]
    tilings = [
        Tiling(n, side, side, ceil_div(axis.outputs, side), axis.start, batch=axis.batch)
        for n, (axis, side) in enumerate(zip(problem.axes, sides, strict=True))
    ]
    tilings.sort(key=lambda tiling: not tiling.batch)
    nanoseconds = NANOSECONDS_PER_BYTE * dtype.itemsize * math.prod(problem.y_shape)
    plan = Plan(problem, "direct", "simd", tuple(tilings), nanoseconds=nanoseconds)
    tile = SurveyTile(target, dtype, [cell[n] for n in problem.convolved], cells)
    return Job(target, plan, tile, TileWork("x", "export", "x"), {"x": layout}), plan


def cell_extremes(
    x: NDArray[Any], problem: Problem, cell: Shape, workers: int | None
) -> tuple[Any, Any]:
    """Do what `cell_extremes` in the portable engine does."""
    x = x if can_convert(x.dtype) else x.astype(problem.dtype)
    job, plan = cache.build(_job, current_target(), problem, cell, Layout(x.strides, x.dtype))
    (*rows, tiles), last = plan.tile_counts("x"), plan.tilings[-1]
    shape = *rows, tiles * last.length // cell[last.axis], 2
    table = np.empty(shape, np.finfo(problem.dtype).dtype)
    job.run(address_of(x), 0, 0, address_of(table), workers)
    table = table[..., : problem.y_shape[last.axis] // cell[last.axis], :]
    least, most = table.transpose(-1, *map(plan.order.index, range(x.ndim))).copy()
    return least, most
