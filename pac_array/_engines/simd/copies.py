"""Copying a whole array into a plan's order of axes, when its tiles would waste each cache line.

The copy is a blocked transposition. It uses the engine's converters, through a driver of its own.
`_copy_tiles` emits that driver, and `is_scattered` and `copy_in_order` run on each large call.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._cache import cache
from pac_array._engines.simd.access import windows
from pac_array._engines.simd.access.views import Layout
from pac_array._engines.simd.jit.builder import CACHE_LINE, Function, Int, Record
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.job import Job, JobArrays, TileLoops, bind_arrays
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.memory import RECYCLED_BYTES, Idle, address_of, recycled
from pac_array._engines.simd.runtime.records import Call, Table
from pac_array._math.numbers import ceil_div, even_step
from pac_array._plan.grid import TileGrid
from pac_array._plan.limits import SHARED_TILE_BYTES
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Tiling
from pac_array._problem import Axis, Problem, Shape

# The sizes of array that may be copied. A smaller array stays in the second-level cache, and a
# larger copy could not be kept for reuse.
COPIED_BYTES = range(512 << 10, RECYCLED_BYTES.stop)
# A tile of the copy reads and writes runs of about this many consecutive bytes.
RUN_BYTES = 1024
# The time of a copy, which decides when threads share it.
NANOSECONDS_PER_BYTE = 0.2


def is_scattered(plan: Plan, array: NDArray[Any]) -> bool:
    """Return whether copying an array first is quicker than reading it by the tiles of a plan."""
    tilings = [tiling for tiling in plan.tilings if array.shape[tiling.axis] > 1]
    nbytes = array.size * np.dtype(plan.problem.dtype).itemsize
    if not tilings or nbytes not in COPIED_BYTES:
        return False
    # Find the axis along which the elements lie closest together. A broadcast axis does not count.
    closest = min(tilings, key=lambda tiling: abs(array.strides[tiling.axis]) or math.inf)
    if closest is tilings[-1]:  # The rows of a tile already run along that axis.
        return False
    # Without a copy, each tile is transposed on its own. That works badly if the tile is too large,
    # if it uses only a part of each cache line, or if it has channels.
    exceeds_cache = plan.method != "direct" and plan.tile_bytes > SHARED_TILE_BYTES // 2
    is_divided = closest.tiles * closest.blocks > 1  # Into tiles, or into the terms of a tile.
    is_thin = is_divided and closest.step * array.itemsize < CACHE_LINE
    return exceeds_cache or is_thin or plan.line.channels > 1


def copy_in_order(
    target: Target, plan: Plan, array: NDArray[Any], idle: Idle, workers: int | None
) -> NDArray[Any]:
    """Return a copy in the problem's dtype, whose axes lie in memory in the order of the tilings.

    The copy has the shape of `array`. It reuses the memory in `idle`, which gets the memory back
    when the copy dies.
    """
    source = array.transpose(plan.order)
    copy = recycled(source.shape, np.dtype(plan.problem.dtype), idle, exact=False)
    squeezed = source.squeeze()  # The job leaves out the axes of length 1.
    source_layout = Layout(squeezed.strides, source.dtype)
    copy_layout = Layout(copy.squeeze().strides, copy.dtype)
    job = cache.build(_copy_job, target, squeezed.shape, source_layout, copy_layout)
    job.run(x=address_of(source), h=0, y=address_of(copy), spectrum=0, workers=workers)
    return copy.transpose(np.argsort(plan.order))


def _copy_job(target: Target, shape: Shape, source: Layout, result: Layout) -> Job:
    """Make the job of a copy. Its tiles are those of a problem with one tap, so that y is x."""
    tilings = [
        Tiling(axis, length=side, step=side, tiles=ceil_div(shape[axis], side))
        for axis, side in enumerate(_tile_sides(shape, source, result))
    ]
    identity = Problem(tuple(Axis(samples=n, taps=1, outputs=n) for n in shape), result.dtype.name)
    grid = TileGrid(identity, tuple(tilings))
    program = _CopyProgram(target, len(shape))
    arrays = JobArrays(x=source, y=result)
    bound = bind_arrays(target, grid, program, arrays, TileLoops(grid.loops), result.dtype)
    nanoseconds = NANOSECONDS_PER_BYTE * math.prod(shape) * result.dtype.itemsize
    return Job(program, bound, grid.tiles, nanoseconds)


def _tile_sides(shape: Shape, source: Layout, result: Layout) -> list[int]:
    """Return the smallest tile that holds runs of about `RUN_BYTES` in both layouts."""
    sides = [1] * len(shape)
    for layout in source, result:
        elements = RUN_BYTES // layout.dtype.itemsize
        for axis in sorted(range(len(shape)), key=lambda axis: abs(layout.strides[axis])):
            # `even_step` divides the axis into nearly equal parts of at most `elements`.
            sides[axis] = max(sides[axis], even_step(shape[axis], elements))
            elements //= sides[axis]
    return sides


class _CopyProgram:
    """The `TileProgram` of a copy. Its driver reads no table and prefetches nothing."""

    table = Table([[0]])
    row_bytes = 0
    scratch_bytes = records.STAGING

    def __init__(self, target: Target, ndim: int) -> None:
        self.driver = _copy_tiles(target)
        self.ahead = self.beyond = [0] * ndim


@compiled
def _copy_tiles(target: Target) -> Function:
    """Emit the driver. It stages each tile of x straight into y, instead of into the scratch."""
    f = Function(target, 1)
    (address,) = f.arguments
    call = Record(f, Call, address)
    x_address = address + records.X_FRAME
    y_address = address + records.Y_FRAME
    x_frame, _, x_axes = windows.frame_at(f, x_address)
    y_axes = windows.frame_at(f, y_address).axes

    def whole_tile(axis: Int) -> tuple[int, Int]:
        """Return the first position and the length of the part of a tile that lies within y."""
        return 0, y_axes[axis].high - y_axes[axis].low

    with f.loop(stop=call.stop_tile, start=call.first_tile) as tile:
        f.call(windows.aim_frames(target), address, tile)
        windows.set_box(f, x_address, whole_tile)
        windows.set_box(f, y_address, whole_tile)
        no_staging = 0  # y is dense, so its box is opened in place.
        destination = f.call(windows.open_box(target), y_address, no_staging)
        with f.loop(x_frame.last_axis + 1) as axis:
            x_axes[axis].write(staged_stride=y_axes[axis].stride)
        first_axis = 0
        copies_fill = 0
        one_row = 1, 0, 0  # The number of rows, and their strides at both ends of the copy.
        copy_runs = windows.copy_runs(target)
        f.call(copy_runs, x_address, first_axis, x_frame.base, destination, copies_fill, *one_row)
    return f
