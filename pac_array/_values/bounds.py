"""Bounds for each cell of outputs: on a transform's error E, and on the size A of the terms."""

import math
from typing import Any

import numpy as np

from pac_array._arrays.dispatch import HOST
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import to_host
from pac_array._arrays.windows import slice_axis, sliding
from pac_array._core.convolution import planned
from pac_array._core.engines import choose_engine
from pac_array._math.numbers import ceil_div
from pac_array._plan.plan import Plan
from pac_array._problem import Axis, Problem
from pac_array._values.cells import Cells, HostArray


def transform_error(plan: Plan) -> float:
    """Return E over the largest |x| in a tile of n points, and over the 2-norm of h.

    The error is a multiple of the two 2-norms, as in `rounding_error`. That takes every rounding at
    its worst, and here the multiple is one epsilon for each binary digit of each radix, and one
    more if it is odd. No data that the tests know of comes within a third of it, and random data
    stays sqrt(n) times lower still.
    """
    points = math.prod(tiling.length for tiling in plan.tilings if not tiling.batch)
    digits = sum(
        t.packed + sum((r - 1).bit_length() + r % 2 for r in t.radices) for t in plan.tilings
    )
    return (4 + digits) * float(np.finfo(plan.problem.dtype).eps) * math.sqrt(points)


def tap_sizes(h: Array, dtype: str) -> HostArray:
    """Return |h| on the host, in at least double precision."""
    taps = to_host(h)
    return np.asarray(np.abs(taps.astype(np.result_type(taps, dtype, float), copy=False)))


def tap_norms(sizes: HostArray, axes: tuple[int, ...]) -> HostArray:
    """Return the 2-norm of each filter. Only extreme ones need scaling first."""
    every = list(range(sizes.ndim))
    squares = np.einsum(sizes, every, sizes, every, [n for n in every if n not in axes])
    if ((squares > 1e-280) & (squares < 1e280)).all():
        return np.expand_dims(np.sqrt(squares), axes)
    peak = sizes.max(axes, keepdims=True)
    squares = np.square(sizes / np.where(peak, peak, 1)).sum(axes, keepdims=True)
    return np.asarray(peak * np.sqrt(squares))


def read_cells(cells: Cells, plan: Plan, x: Array) -> tuple[HostArray, HostArray, HostArray]:
    """Return the extremes of x in its cells, and for each cell of y the largest in its tiles."""
    axes, tilings = cells.problem.axes, sorted(plan.tilings)
    reach = [count + span - 1 for count, span in zip(cells.counts, cells.spans, strict=True)]
    starts = [
        t.origin - a.reach[0] + t.step * np.arange(t.tiles)
        for t, a in zip(tilings, axes, strict=True)
    ]
    ranges = [
        range(n)
        if t.batch
        else range(min(at[0] // side, 0), max(ceil_div(at[-1] + t.length, side), n))
        for t, at, side, n in zip(tilings, starts, cells.shape, reach, strict=True)
    ]
    least, most = cells.of_x(x, ranges)
    inner = tuple(slice(-own.start, n - own.start) for own, n in zip(ranges, reach, strict=True))
    largest = most.max(keepdims=True)
    if largest < 4 * most.mean() < math.inf:  # All tiles are alike.
        return least[inner], most[inner], largest
    largest = most
    for n, tiling in enumerate(tilings):
        side, outputs = cells.shape[n], np.arange(cells.counts[n]) * cells.shape[n]
        if tiling.batch:
            largest = largest if axes[n].batch else slice_axis(largest, n, 0, cells.counts[n])
            continue
        at = starts[n] - ranges[n].start * side
        largest = _maxima(largest, n, at // side, -(-(at + tiling.length) // side))
        if tiling.tiles > 1:
            last = np.minimum((outputs + side - 1) // tiling.step, tiling.tiles - 1)
            largest = _maxima(largest, n, outputs // tiling.step, last + 1)
    return least[inner], most[inner], largest


def _maxima(table: HostArray, axis: int, starts: HostArray, stops: HostArray) -> HostArray:
    """Return the maxima over some ranges of one axis."""
    if (stops - starts).max() <= 2:
        return np.maximum(table.take(starts, axis), table.take(stops - 1, axis))
    table = np.concatenate(
        [table, slice_axis(table, axis, 0, 1)], axis
    )  # A range may end at the end.
    both = np.maximum.reduceat(table, np.stack([starts, stops], axis=1).ravel(), axis)
    return both[(slice(None),) * axis + (slice(None, None, 2),)]


def cell_errors(plan: Plan, largest: HostArray, norm: HostArray) -> HostArray:
    """Return E for each cell: 0 if a tile is all zeros, and inf if its spectrum may overflow."""
    limits, points = np.finfo(plan.problem.dtype), plan.transform_size
    largest = largest.astype(norm.dtype) * (1 if plan.problem.is_real else math.sqrt(2))
    tiny = norm.dtype.type(limits.tiny) * points  # What underflow loses is absolute.
    error = transform_error(plan) * ((largest + tiny) * (norm + tiny) + tiny)
    fits = np.maximum(largest, 1) * np.maximum(norm, 1) < limits.max / (4.0 * points) ** 1.5
    return np.where(fits, np.where((largest == 0) | (norm == 0), 0, error), np.inf)


def coarse_sizes(cells: Cells, least: HostArray, sizes: HostArray) -> Any:
    """Return a lower bound on A for each cell.

    With h reversed, the outputs of cell o and the taps of cell b meet cells o + b and the next.
    """
    problem, pairs = cells.problem, tuple(min(span, 2) for span in cells.spans)
    least, sums = sliding(np.minimum, least, pairs), np.flip(sizes, problem.convolved)
    for n in problem.convolved:  # The last cell of taps may have one more than the others.
        sums = np.add.reduceat(sums, np.arange(max(cells.spans[n] - 1, 1)) * cells.shape[n], n)
    axes = tuple(
        Axis(n, k, outputs, 0 if axis.batch else k - 1, axis.batch)
        for axis, n, k, outputs in zip(
            problem.axes, least.shape, sums.shape, cells.counts, strict=True
        )
    )
    dtype = dtype_name(sums)
    convolution = planned(Problem(axes, dtype), choose_engine("auto", HOST, dtype), "auto")
    bound = convolution.run(least, np.flip(sums, problem.convolved), None, 1)
    if convolution.plan.method == "direct":
        return bound
    return bound - transform_error(convolution.plan) * least.max() * sums.sum()
