"""The cost model of the `cuda` engine: a fixed time for each launch, plus the time to move bytes.

Reads from caches, and arithmetic too, are converted to the bytes that device memory would move in
the same time. The figures are round ones for a mid-range GPU. None of them is a measurement.

A tile is split by any number of *outer* launches and then by the *innermost* one. That launch also
multiplies by the filter's spectrum and does the first merges. The outer launches then merge, in
reverse order. `_plan/launches.py` defines the rows, columns and thread groups of a launch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pac_array._math.numbers import ceil_div
from pac_array._math.radices import SMALL_PRIME, matrix_radices
from pac_array._plan.launches import SHARED_POINTS, THREADS, plan_launches
from pac_array._plan.tiles import Form, Line, Tiling
from pac_array._planner.costs.model import (
    real_bytes,
    register_stages_cost,
    tile_counts,
    tile_points,
)
from pac_array._problem import Problem

# The time to start one kernel.
LAUNCH_NANOSECONDS = 4000
# The bandwidth of device memory.
BYTES_PER_NANOSECOND = 500
# The cost of a byte from the second-level cache, relative to a byte from device memory.
SECOND_LEVEL_COST = 0.3
# The same for a byte from shared memory or from the first-level cache.
FIRST_LEVEL_COST = 0.05
# Arithmetic that `register_stages_cost` rates at this much takes as long as moving one real number.
ARITHMETIC_PER_REAL = 8
# Memory moves in sectors of this size, and a row of a tile starts and ends anywhere in a sector.
# So each row is charged two more sectors: one for going in, and one for coming out.
SECTOR_BYTES = 32
# However few thread blocks there are, a kernel of a transform runs for at least this long.
LEAST_KERNEL_NANOSECONDS = 1000
# Likewise, a direct sum takes at least this long for each tap.
LEAST_TAP_NANOSECONDS = 20


class Traffic(NamedTuple):
    """The launches and the memory accesses of one convolution by transforms."""

    launches: int
    data_bytes: int
    """The bytes of x, y, the filter and the work array that enter or leave device memory."""
    table_bytes: int
    """The bytes of twiddles that are read from device memory."""
    twiddle_loads: int
    """The number of twiddles that all threads load. The model charges them as cache hits."""


def _x_and_y_bytes(problem: Problem) -> int:
    elements = math.prod(problem.x_shape) + math.prod(problem.y_shape)
    return elements * np.dtype(problem.dtype).itemsize


def _window_cost(problem: Problem, windows: int, window_shape: Sequence[int]) -> float:
    """Return the cost, in bytes of device memory, of fetching windows of x from the cache.

    Windows overlap, so they add up to more than the one read of x that `_x_and_y_bytes` counts.
    """
    row_bytes = window_shape[-1] * np.dtype(problem.dtype).itemsize + 2 * SECTOR_BYTES
    return SECOND_LEVEL_COST * windows * math.prod(window_shape[:-1]) * row_bytes


def traffic(problem: Problem, tilings: Sequence[Tiling], form: Form, prepared: bool) -> Traffic:
    """Count the traffic of a convolution. Unless the filter is `prepared`, include its transform.

    Data that several tiles or threads read is taken to come from device memory only once.
    """
    tiles, filters = tile_counts(problem, tilings, prepared=False)  # Count every filter.
    bytes_per_real = real_bytes(problem.dtype)
    launches = plan_launches(tuple(tiling.shape for tiling in tilings if not tiling.batch), form)
    innermost = launches[-1]
    outer_launches = len(launches) - 1
    filters_to_split = 0 if prepared else filters
    transformed_arrays = 2 if prepared else 3  # x, y, and perhaps h.

    # Count how often a tile's worth of points enters or leaves device memory, apart from x and y.
    # An outer launch adds a write and a read of the work array, to the splits and to the merges.
    transfers = 4 * outer_launches * tiles
    transfers += filters  # The product reads each filter's spectrum.
    transfers += 2 * len(launches) * filters_to_split  # Each launch on h reads and writes it.
    points = innermost.blocks * innermost.group.rows  # A tile, without any dropped conjugates.

    loads = 0
    for launch in launches:
        group = launch.group
        threads = launch.blocks * ceil_div(launch.columns, group.width) * group.threads
        one_way = group.twiddle_loads(bytes_per_real, also_merges=False)
        if launch is innermost:  # It splits and merges in one kernel, which can save some loads.
            both_ways = group.twiddle_loads(bytes_per_real, also_merges=True)
        else:
            both_ways = 2 * one_way
        loads += threads * (filters_to_split * one_way + tiles * both_ways)

    point_bytes = 2 * bytes_per_real
    table_length = sum(launch.twiddle_count for launch in launches)
    return Traffic(
        # One launch both ends the splits of x and starts the merges.
        launches=transformed_arrays * len(launches) - 1,
        data_bytes=_x_and_y_bytes(problem) + point_bytes * points * transfers,
        table_bytes=point_bytes * transformed_arrays * table_length,
        twiddle_loads=loads,
    )


class CudaModel(NamedTuple):
    """The `CostModel` of the `cuda` engine. That protocol explains the fields."""

    engine: str = "cuda"
    largest_prime: int = SMALL_PRIME
    adds_terms: bool = False
    cuts_filters: bool = False
    has_thread_blocks: bool = True

    def lanes(self, dtype: str) -> int:
        """Return 1, since a thread works on scalars."""
        return 1

    def radices(self, length: int) -> tuple[int, ...]:
        """Factor a length into few radices, with the largest first.

        If the length needs outer launches, the largest radices fill those. The radices that are
        left for the innermost launch then ascend, so that it ends with its largest radices, which
        load the fewest twiddles for each point.
        """
        inner = list(matrix_radices(length))  # Smallest first.
        outer = []
        while math.prod(inner) > SHARED_POINTS:
            outer.append(inner.pop())
        return (*outer, *inner) if outer else tuple(reversed(inner))

    def stages_cost(self, radices: tuple[int, ...]) -> float:
        """Return the arithmetic of these splits for one point, by `register_stages_cost`."""
        return register_stages_cost(radices)

    def transform_cost(
        self, problem: Problem, tilings: Sequence[Tiling], form: Form, line: Line, prepared: bool
    ) -> float:
        """Return the nanoseconds of a convolution by transforms."""
        tiles, filters_to_split = tile_counts(problem, tilings, prepared)
        launches, data_bytes, table_bytes, twiddle_loads = traffic(problem, tilings, form, prepared)

        # Express the arithmetic and the loads of twiddles as real numbers moved.
        transforms = 2 * tiles + filters_to_split
        points = max(tile_points(tilings, form), THREADS)  # A smaller tile leaves threads idle.
        arithmetic_per_point = sum(self.stages_cost(tiling.radices) for tiling in tilings)
        arithmetic_reals = transforms * points * arithmetic_per_point / ARITHMETIC_PER_REAL
        twiddle_reals = 2 * FIRST_LEVEL_COST * twiddle_loads
        reals = arithmetic_reals + twiddle_reals

        moved_bytes = data_bytes + table_bytes + real_bytes(problem.dtype) * reals
        moved_bytes += _window_cost(problem, tiles, [tiling.length for tiling in tilings])
        if list(tilings) != sorted(tilings):
            # The tile's axes are not in the order of the arrays' axes, so x and y are transposed.
            moved_bytes += 2 * _x_and_y_bytes(problem)
        running = max(moved_bytes / BYTES_PER_NANOSECOND, LEAST_KERNEL_NANOSECONDS * launches)
        return LAUNCH_NANOSECONDS * launches + running

    def direct_cost(self, problem: Problem, tilings: Sequence[Tiling], channels: int) -> float:
        """Return the nanoseconds of a direct sum, on the tiles of `_planner/stencils.py`."""
        tiles = math.prod([tiling.tiles for tiling in tilings])
        tile_outputs = math.prod([tiling.step for tiling in tilings])

        # A long filter is taken in boxes of taps, and a tile fetches one window for each box.
        boxes = 1
        window_shape = []
        for tiling, taps in zip(tilings, problem.widths, strict=True):
            taps_per_box = tiling.length - tiling.step + 1
            boxes *= ceil_div(taps, taps_per_box)
            window_shape.append(min(tiling.length, tiling.step + taps - 1))

        # Each term loads a sample from shared memory. With several convolved axes, the outputs of
        # a thread are neighbours that share their samples, and a term is charged half as much.
        terms_per_load = 2 if len(problem.convolved) > 1 else 1
        loads = tiles * tile_outputs * problem.taps / terms_per_load

        moved_bytes = _x_and_y_bytes(problem) + _window_cost(problem, tiles * boxes, window_shape)
        moved_bytes += FIRST_LEVEL_COST * loads * np.dtype(problem.dtype).itemsize
        running = max(moved_bytes / BYTES_PER_NANOSECOND, LEAST_TAP_NANOSECONDS * problem.taps)
        return LAUNCH_NANOSECONDS + running
