"""The least and the greatest magnitude in each cell of an array, in one pass over memory.

`_values/` bounds the error of a transform from these extremes. A tile here is one row of cells
along the last convolved axis. This module both emits the two kernels and runs them.
"""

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
from pac_array._engines.simd.job import Job, JobArrays, TileLoops, bind_arrays
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.memory import address_of
from pac_array._engines.simd.runtime.records import Call, Table
from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan.grid import TileGrid
from pac_array._plan.tiles import Tiling
from pac_array._problem import Problem, Shape

# The longest row of a tile. A row that is staged then fits the first-level cache.
ROW_BYTES = 32 << 10
PREFETCH_BYTES = 2048
# The time of the search, which decides when threads share it.
NANOSECONDS_PER_BYTE = 0.07


def cell_extremes(
    x: NDArray[Any], problem: Problem, cell: Shape, workers: int | None
) -> tuple[Any, Any]:
    """Return the least and the greatest magnitude in each cell, as two arrays.

    `problem` has one tap, so its outputs are a window of x. That window is made of whole cells of
    shape `cell`. A NaN counts as the greatest value. The magnitude of a complex number is that of
    its larger part.
    """
    if not can_convert(x.dtype):
        x = x.astype(problem.dtype)
    job, grid = cache.build(_job, current_target(), problem, cell, Layout(x.strides, x.dtype))
    *leading_counts, tiles_in_row = grid.tile_counts("x")
    last = grid.tilings[-1]
    width = cell[last.axis]
    padded_cells = tiles_in_row * last.length // width  # The last tile may reach past the window.
    pairs = np.empty((*leading_counts, padded_cells, 2), np.finfo(problem.dtype).dtype)
    job.run(x=address_of(x), h=0, y=0, spectrum=address_of(pairs), workers=workers)
    pairs = pairs[..., : problem.y_shape[last.axis] // width, :]
    # The axes are in the order of the tilings. Restore that of x, with the pair in front.
    least, greatest = pairs.transpose(-1, *map(grid.order.index, range(x.ndim))).copy()
    return least, greatest


def _job(target: Target, problem: Problem, cell: Shape, layout: Layout) -> tuple[Job, TileGrid]:
    """Make the job, which stores a (least, greatest) pair for each cell at `Call.spectrum`."""
    dtype = np.dtype(problem.dtype)
    last = problem.convolved[-1]
    cells_in_row = problem.y_shape[last] // cell[last]
    tiles_in_row = ceil_div(cells_in_row * cell[last] * dtype.itemsize, ROW_BYTES)
    cells_in_tile = ceil_div(cells_in_row, tiles_in_row)
    tilings = []
    for n, axis in enumerate(problem.axes):
        side = cell[n] * cells_in_tile if n == last else cell[n]
        tiles = ceil_div(axis.outputs, side)
        tilings.append(
            Tiling(n, length=side, step=side, tiles=tiles, origin=axis.start, batch=axis.batch)
        )
    tilings.sort(key=lambda tiling: not tiling.batch)  # The batch axes come first.
    grid = TileGrid(problem, tuple(tilings))

    program = _ExtremesProgram(target, dtype, [cell[n] for n in problem.convolved], cells_in_tile)
    x_loops = grid.loops_of("x")
    loops = TileLoops(x_loops, stored=x_loops, entry_bytes=cells_in_tile * _pair_bytes(dtype))
    bound = bind_arrays(target, grid, program, JobArrays(x=layout), loops, dtype)
    nanoseconds = NANOSECONDS_PER_BYTE * dtype.itemsize * math.prod(problem.y_shape)
    return Job(program, bound, grid.tiles, nanoseconds), grid


def _pair_bytes(dtype: np.dtype[Any]) -> int:
    """Return the size of the two extremes of a cell, which are real."""
    return 2 * int(np.finfo(dtype).dtype.itemsize)


class CellRow(NamedTuple):
    """The record that describes a tile to the driver."""

    cells: int
    offsets: int
    """The address of a table: for each row of samples, its position in the tile on every axis."""
    rows: int
    """The rows of samples in a cell."""


class _ExtremesProgram:
    """The `TileProgram` for a row of `cells` cells of shape `cell`."""

    def __init__(self, target: Target, dtype: np.dtype[Any], cell: list[int], cells: int) -> None:
        *outer_sides, width = cell
        self._offsets = Table(itertools.product(*map(range, outer_sides), [0]))
        self.table = Table([CellRow(cells, self._offsets.address, math.prod(outer_sides))])
        self.driver = _search_tiles(target, dtype, width)
        self.ahead = self.beyond = [0] * len(cell)  # `_search_row` does its own prefetching.
        self.row_bytes = round_up(width * cells * dtype.itemsize, CACHE_LINE)
        self.scratch_bytes = records.STAGING + self.row_bytes


@compiled
def _search_tiles(target: Target, dtype: np.dtype[Any], width: int) -> Function:
    """Emit the driver, for cells that are `width` samples wide.

    Each row is opened in three parts: the left border, the interior and the right border. Only the
    borders reach outside x, so only they are staged.
    """
    f = Function(target, 1)
    (address,) = f.arguments
    call = Record(f, Call, address)
    binding = windows.binding_of(f, address)
    tile = Record(f, CellRow, binding.program)
    frame = address + records.X_FRAME
    last = binding.ndim - binding.outer - 1  # The index of the last axis of a tile.
    with f.loop(stop=call.stop_tile, start=call.first_tile) as number:
        pairs = f.call(windows.aim_frames(target), address, number)
        # The interior is the cells from `first` up to `stop`. Along the row, the tile starts at
        # sample `corner` of x, which may be negative, and x ends at sample `high`.
        row_axis = windows.frame_at(f, frame).axes[last]
        first = (((-row_axis.corner).at_least(0) + width - 1) // width).at_most(tile.cells)
        stop = (row_axis.high - row_axis.corner).at_least(0) // width
        stop = stop.at_most(tile.cells).at_least(first)
        with f.loop(tile.rows) as row, f.loop(3) as part:
            # The parts are the cells [0, first), [first, stop) and [stop, tile.cells).
            low = (part < 1).select(0, (part < 2).select(first, stop))
            count = (part < 1).select(first, (part < 2).select(stop, tile.cells)) - low

            def part_of_row(axis: Int) -> tuple[Int, Int]:
                """Return the first position of this part along an axis, and its length."""
                offset = f.load(tile.offsets + WORD * ((last + 1) * row + axis))
                start = (axis < last).select(offset, low * width)
                return start, (axis < last).select(1, count * width)

            with f.when(count):
                windows.set_box(f, frame, part_of_row)
                samples = f.call(windows.open_box(target), frame, address + records.STAGING)
                first_pair = pairs + low * _pair_bytes(dtype)
                is_first_row = row.equals(0).select(1, 0)
                f.call(_search_row(target, dtype, width), samples, count, first_pair, is_first_row)
    return f


@compiled
def _search_row(target: Target, dtype: np.dtype[Any], width: int) -> Function:
    """Emit the kernel that updates the extremes of `count` cells with one row of their samples.

    It compares bits. Without their signs, floats are ordered as integers are, and a NaN comes after
    infinity. The first row of a cell overwrites the pair instead of updating it. A row of one cell
    must be a whole number of vectors.
    """
    f = Function(target, 4)
    row, count, pairs, is_first_row = f.arguments
    builder = f.builder
    bits = np.finfo(dtype).bits
    lanes = 8 * target.vector_bytes // bits
    cell_bytes = width * dtype.itemsize
    scalar = ir.IntType(bits)
    vector = ir.VectorType(scalar, lanes)
    suffix = f"v{lanes}i{bits}"

    def magnitudes(address: Int) -> Any:
        """Load a vector as integers, and clear the sign bits."""
        values = builder.load(f.pointer(address), typ=vector, align=1)
        values = builder.and_(values, vector([(1 << (bits - 1)) - 1] * lanes))
        if dtype.kind == "f":
            return values
        # Give both lanes of a complex number the larger of its two parts.
        other_parts = ir.VectorType(INT32, lanes)([lane ^ 1 for lane in range(lanes)])
        swapped = builder.shuffle_vector(values, values, other_parts)
        return f.intrinsic(f"llvm.smax.{suffix}", vector, values, swapped)

    with f.loop(count) as index:
        start = row + index * cell_bytes
        f.prefetch(start + PREFETCH_BYTES, cell_bytes)
        first, *others = [magnitudes(start + n) for n in range(0, cell_bytes, target.vector_bytes)]
        for side, name in enumerate(["smin", "smax"]):
            slot = f.pointer(pairs + (2 * index + side) * (bits // 8))
            by_lane = first
            for values in others:
                by_lane = f.intrinsic(f"llvm.{name}.{suffix}", vector, by_lane, values)
            of_row = f.intrinsic(f"llvm.vector.reduce.{name}.{suffix}", scalar, by_lane)
            earlier = builder.load(slot, typ=scalar)
            of_both = f.intrinsic(f"llvm.{name}.i{bits}", scalar, of_row, earlier)
            builder.store(builder.select(is_first_row.differs(0).value, of_row, of_both), slot)
    return f
