"""Copying a whole array into the order of a plan, where its tiles would waste each cache line."""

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
from pac_array._engines.simd.job import Job, TileWork
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.memory import RECYCLED_BYTES, Idle, address_of, recycled
from pac_array._engines.simd.runtime.records import Call, Table
from pac_array._math.numbers import ceil_div, even_step
from pac_array._plan.limits import SHARED_TILE_BYTES
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Tiling
from pac_array._problem import Axis, Problem, Shape

# A smaller array stays in the second-level cache, and a larger copy could not be kept for reuse.
COPIED_BYTES = range(512 << 10, RECYCLED_BYTES.stop)
# Both sides of a tile of the copy are runs of about this length.
RUN_BYTES = 1024
NANOSECONDS_PER_BYTE = 0.2


def is_scattered(plan: Plan, array: NDArray[Any]) -> bool:
    """Return whether an array is quicker to copy than to read by the tiles of a plan."""
    long = [tiling for tiling in plan.tilings if array.shape[tiling.axis] > 1]
    closest = min(long, key=lambda t: abs(array.strides[t.axis]) or math.inf, default=None)
    nbytes = array.size * np.dtype(plan.problem.dtype).itemsize
    if closest is None or closest is long[-1] or nbytes not in COPIED_BYTES:
        return False
    large = plan.method != "direct" and plan.tile_bytes > SHARED_TILE_BYTES // 2
    thin = closest.tiles * closest.blocks > 1 and closest.step * array.itemsize < CACHE_LINE
    return large or thin or plan.line.channels > 1


@compiled
def _copy_tiles(target: Target) -> Function:
    """Carry out a call: stage each tile of x in its place in y."""
    f = Function(target, 1)
    (address,) = f.arguments
    call, frames = Record(f, Call, address), (address + records.X_FRAME, address + records.Y_FRAME)
    (frame, _, x), (_, _, y) = (windows.frame_at(f, frame) for frame in frames)

    def extent(axis: Int) -> tuple[int, Int]:
        return 0, y[axis].high - y[axis].low

    with f.loop(call.stop_tile, call.first_tile) as tile:
        f.call(windows.aim(target), address, tile)
        for one in frames:
            windows.set_box(f, one, extent)
        place = f.call(windows.open_box(target), frames[1], 0)
        with f.loop(frame.last + 1) as axis:
            x[axis].write(staged=y[axis].stride)
        f.call(windows.copy_runs(target), frames[0], 0, frame.base, place, 0, 1, 0, 0)
    return f


class CopyTile:
    """The `Tile` of a copy, which needs no tables."""

    row_bytes = spectrum_bytes = nbytes = 0
    scratch_bytes, table = records.STAGING, Table([[0]])

    def __init__(self, target: Target, ndim: int) -> None:
        self.driver = _copy_tiles(target)
        self.ahead = self.beyond = [0] * ndim


def _job(target: Target, shape: Shape, source: Layout, result: Layout) -> Job:
    # A tile is the axes that make a run of the source, and those that make one of the result.
    sides = [1] * len(shape)
    for layout in source, result:
        room = RUN_BYTES // layout.dtype.itemsize
        for n in sorted(range(len(shape)), key=lambda n: abs(layout.strides[n])):
            sides[n] = max(sides[n], even_step(shape[n], room))
            room //= sides[n]
    problem = Problem(tuple(Axis(n, 1, n) for n in shape), result.dtype.name)
    tilings = tuple(Tiling(n, side, side, ceil_div(shape[n], side)) for n, side in enumerate(sides))
    nanoseconds = NANOSECONDS_PER_BYTE * math.prod(shape) * result.dtype.itemsize
    plan = Plan(problem, "direct", "simd", tilings, nanoseconds=nanoseconds)
    tile = CopyTile(target, len(shape))
    return Job(target, plan, tile, TileWork("x", "convolve", "h"), {"x": source, "y": result})


def copy_in_order(
    target: Target, plan: Plan, array: NDArray[Any], idle: Idle, workers: int | None
) -> NDArray[Any]:
    """Return a copy in the problem's dtype, whose axes lie as the plan's do."""
    source = array.transpose(plan.order)
    copy = recycled(source.shape, np.dtype(plan.problem.dtype), idle, snug=False)
    pair = source.squeeze(), copy.squeeze()
    job = cache.build(_job, target, pair[0].shape, *(Layout(a.strides, a.dtype) for a in pair))
    job.run(address_of(source), 0, address_of(copy), 0, workers)
    return copy.transpose(np.argsort(plan.order))
