"""The `cuda` engine as the planner sees it.

Its figures are round ones for a mid-range GPU, and not measurements.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pac_array._math.numbers import ceil_div
from pac_array._math.radices import SMALL_PRIME, matrix_radices
from pac_array._plan.launches import SHARED_POINTS, THREADS, plan_launches
from pac_array._plan.tiles import Form, Line, Tiling
from pac_array._planner.costs.model import real_bytes, register_stages, tile_counts, tile_points
from pac_array._problem import Problem

LAUNCH_NANOSECONDS = 4000
BYTES_PER_NANOSECOND = 500
# A byte from the second-level cache, or from shared memory or the first, costs this share of that.
SECOND_LEVEL, FIRST_LEVEL = 0.3, 0.05
# A row of a tile starts and ends anywhere in a sector of this size, going in and coming out.
SECTOR_BYTES = 32
# However few blocks there are, one takes so long for a trip, or for each tap of a direct sum.
TRIP_NANOSECONDS, TAP_NANOSECONDS = 1000, 20


class Traffic(NamedTuple):
    """What the transforms of a convolution move. Bytes are those of device memory."""

    launches: int
    data_bytes: int
    table_bytes: int
    twiddle_loads: int


def _streamed_bytes(problem: Problem) -> int:
    elements = math.prod(problem.x_shape) + math.prod(problem.y_shape)
    return elements * np.dtype(problem.dtype).itemsize


def _windows(problem: Problem, tiles: int, sides: Sequence[int]) -> float:
    """Return what it costs, in bytes of memory, to fetch windows of x that overlap."""
    row = sides[-1] * np.dtype(problem.dtype).itemsize + 2 * SECTOR_BYTES
    return SECOND_LEVEL * tiles * math.prod(sides[:-1]) * row


def traffic(problem: Problem, tilings: Sequence[Tiling], form: Form, prepared: bool) -> Traffic:
    """Count it from the trips. What several tiles or threads read comes from memory once."""
    (tiles, filters), item = tile_counts(problem, tilings, False), 2 * real_bytes(problem.dtype)
    trips = plan_launches(tuple(tiling.shape for tiling in tilings if not tiling.batch), form)
    outer, points = len(trips) - 1, trips[-1].blocks * trips[-1].unit.rows
    split_filters, ways = (0, 2) if prepared else (filters, 3)
    moved = points * (4 * outer * tiles + filters + (2 * outer + 2) * split_filters)
    loads = 0
    for trip in trips:
        unit, fused = trip.unit, trip is trips[-1]
        threads = trip.blocks * ceil_div(trip.columns, unit.width) * unit.block[0]
        loads += (
            threads * (split_filters + tiles * (not fused)) * unit.twiddle_loads(item // 2, False)
        )
        loads += threads * tiles * unit.twiddle_loads(item // 2, fused)
    return Traffic(
        launches=ways * outer + ways - 1,
        data_bytes=_streamed_bytes(problem) + item * moved,
        table_bytes=item * ways * sum(trip.twiddles for trip in trips),
        twiddle_loads=loads,
    )


class CudaModel(NamedTuple):
    """The `cuda` engine. Arithmetic is counted in the bytes that memory would move meanwhile."""

    engine: str = "cuda"
    largest_prime: int = SMALL_PRIME
    adds_terms: bool = False
    cuts_filters: bool = False
    has_thread_blocks: bool = True

    def lanes(self, dtype: str) -> int:
        return 1

    def radices(self, length: int) -> tuple[int, ...]:
        """Put the largest first, where they fill the outer trips.

        What is left for the innermost trip ends with its largest, which load the fewest twiddles.
        """
        inner = list(matrix_radices(length))
        outer = []
        while math.prod(inner) > SHARED_POINTS:
            outer.append(inner.pop())
        return (*outer, *inner) if outer else tuple(reversed(inner))

    def stages(self, radices: tuple[int, ...]) -> float:
        return register_stages(radices)

    def transform(
        self, problem: Problem, tilings: Sequence[Tiling], form: Form, line: Line, prepared: bool
    ) -> float:
        (tiles, filters), real = tile_counts(problem, tilings, prepared), real_bytes(problem.dtype)
        launches, data_bytes, table_bytes, loads = traffic(problem, tilings, form, prepared)
        points = max(tile_points(tilings, form), THREADS)  # A smaller tile leaves threads idle.
        work = (2 * tiles + filters) * points * sum(self.stages(t.radices) for t in tilings) / 8
        moved = data_bytes + table_bytes + real * (work + 2 * FIRST_LEVEL * loads)
        moved += _windows(problem, tiles, [tiling.length for tiling in tilings])
        if list(tilings) != sorted(tilings):  # It transposes x and y.
            moved += 2 * _streamed_bytes(problem)
        busy = max(moved / BYTES_PER_NANOSECOND, TRIP_NANOSECONDS * launches)
        return LAUNCH_NANOSECONDS * launches + busy

    def direct(self, problem: Problem, tilings: Sequence[Tiling], channels: int) -> float:
        tiles, steps = math.prod([t.tiles for t in tilings]), [t.step for t in tilings]
        boxes, sides = 1, []
        for tiling, taps in zip(tilings, problem.widths, strict=True):
            boxes *= ceil_div(taps, tiling.length - tiling.step + 1)
            sides.append(min(tiling.length, tiling.step + taps - 1))
        # A term is a load from shared memory. With rows to slide along, it takes half as long.
        terms = tiles * math.prod(steps) * problem.taps / (1 + (len(problem.convolved) > 1))
        moved = _streamed_bytes(problem) + _windows(problem, tiles * boxes, sides)
        moved += FIRST_LEVEL * terms * np.dtype(problem.dtype).itemsize
        busy = max(moved / BYTES_PER_NANOSECOND, TAP_NANOSECONDS * problem.taps)
        return LAUNCH_NANOSECONDS + busy
