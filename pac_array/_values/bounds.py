"""The bounds with which `tolerance.py` certifies cells of outputs, on each call with `rtol`.

E is an upper bound on the error that a transform leaves in an output. A is the size of an output's
terms, the sum over j of |h[j]| |x[i - j]|, and it is bounded from below. The bounds are *tables*:
NumPy arrays with an entry for each cell (see `cells.py`), or arrays that broadcast to that shape.

Along each axis, tile t of a plan holds ``tiling.length`` samples from position
``tiling.origin + t * tiling.step`` of x, and gives the `step` outputs from ``t * step`` on. Cell 0
of x starts at position ``axis.reach[0]``, the first on which output 0 depends.
"""

import math
from typing import Any

import numpy as np

from pac_array._arrays.dispatch import HOST
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import to_host
from pac_array._arrays.windows import slice_axis, sliding_reduce
from pac_array._core.convolution import planned
from pac_array._core.engines import choose_engine
from pac_array._math.numbers import ceil_div
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Tiling
from pac_array._problem import Axis, Problem
from pac_array._values.cells import Cells, HostArray

# A sum of squares between these limits is far from underflow and overflow in double precision.
LEAST_SAFE_SQUARES = 1e-280
GREATEST_SAFE_SQUARES = 1e280
# If max|x| is under this many times the mean of the cells' maxima, then max|x| is used as the peak
# of every tile, which saves finding each tile's own.
UNIFORM_PEAK_RATIO = 4


def transform_error(plan: Plan) -> float:
    """Return the factor c in E = c * (the largest |x| in a tile) * (the 2-norm of h).

    The error is a multiple of the product of the 2-norms of the tile and of h. The 2-norm of a tile
    of n samples is at most sqrt(n) times its largest |x|, so c is that multiple times sqrt(n).

    `rounding.py` proves a multiple by taking every rounding at its worst. The one here is measured
    and not proved. It is 4 epsilons, plus ceil(log2 r) for each radix r, one more for each odd
    radix, and one for a packed axis.

    The worst data in the tests stays under a third of E. Random data stays sqrt(n) times lower.
    """
    samples = math.prod(tiling.length for tiling in plan.tilings if not tiling.batch)
    epsilons = 4
    for tiling in plan.tilings:
        if tiling.packed:
            epsilons += 1
        for radix in tiling.radices:
            epsilons += (radix - 1).bit_length() + radix % 2
    return epsilons * float(np.finfo(plan.problem.dtype).eps) * math.sqrt(samples)


def tap_magnitudes(h: Array, dtype: str) -> HostArray:
    """Return |h| on the host, in the precision of `dtype` or in double, whichever is higher."""
    taps = to_host(h)
    taps = taps.astype(np.result_type(taps, dtype, float), copy=False)
    return np.asarray(np.abs(taps))


def filter_norms(magnitudes: HostArray, convolved: tuple[int, ...]) -> HostArray:
    """Return the 2-norm of each filter in a batch, from |h|. The `convolved` axes get length 1."""
    all_axes = list(range(magnitudes.ndim))
    batch_axes = [n for n in all_axes if n not in convolved]
    # Sum the squares over the convolved axes, with no temporary array.
    squares = np.einsum(magnitudes, all_axes, magnitudes, all_axes, batch_axes)
    if ((squares > LEAST_SAFE_SQUARES) & (squares < GREATEST_SAFE_SQUARES)).all():
        return np.expand_dims(np.sqrt(squares), convolved)
    # The squares may have underflowed or overflowed, so divide by the largest tap first.
    peak = magnitudes.max(convolved, keepdims=True)
    squares = np.square(magnitudes / np.where(peak, peak, 1)).sum(convolved, keepdims=True)
    return np.asarray(peak * np.sqrt(squares))


def signal_extremes(cells: Cells, plan: Plan, x: Array) -> tuple[HostArray, HostArray, HostArray]:
    """Read x once, and return three tables: ``least, greatest, tile_peaks``.

    `least` and `greatest` are the extremes of |x| in each cell of x that some output depends on.
    For each cell of outputs, `tile_peaks` bounds |x| in all the tiles that compute that cell. A
    tile may hold samples on which no output depends, and they add to its error too.
    """
    tilings = sorted(plan.tilings)  # In the order of the array's axes.
    # The position of each tile's first sample, counted from the start of cell 0 of x.
    tile_starts = [
        tiling.origin - axis.reach[0] + tiling.step * np.arange(tiling.tiles)
        for tiling, axis in zip(tilings, cells.problem.axes, strict=True)
    ]
    # Along each axis, read the cells that the outputs depend on, and any others under a tile.
    ranges = []  # The cells to read. They may start before cell 0.
    needed = []  # Where the cells that the outputs depend on lie among those.
    for n, tiling in enumerate(tilings):
        first, stop = 0, cells.x_counts[n]
        if not tiling.batch:
            first = min(tile_starts[n][0] // cells.shape[n], first)
            stop = max(ceil_div(tile_starts[n][-1] + tiling.length, cells.shape[n]), stop)
        ranges.append(range(first, stop))
        needed.append(slice(-first, cells.x_counts[n] - first))
    least, greatest = cells.x_extremes(x, ranges)

    peaks = greatest.max(keepdims=True)
    # This is false if x holds an inf or a NaN.
    tiles_are_alike = peaks < UNIFORM_PEAK_RATIO * greatest.mean() < math.inf
    if not tiles_are_alike:
        peaks = greatest
        for n, tiling in enumerate(tilings):
            starts_in_table = tile_starts[n] - ranges[n].start * cells.shape[n]
            peaks = _tile_peaks_along(cells, tiling, starts_in_table, peaks)
    return least[tuple(needed)], greatest[tuple(needed)], peaks


def _tile_peaks_along(
    cells: Cells, tiling: Tiling, tile_starts: HostArray, table: HostArray
) -> HostArray:
    """Along one axis, turn maxima over cells of x into maxima over the tiles of each cell of y.

    `tile_starts` are in samples, from the start of the table's first cell. If there is only one
    tile, the axis gets length 1.
    """
    axis = tiling.axis
    side = cells.shape[axis]
    count = cells.counts[axis]  # Of the cells of y.
    if cells.problem.axes[axis].batch:
        return table
    if tiling.batch:  # The plan does not transform this axis, so no error spreads along it.
        return np.asarray(slice_axis(table, axis, 0, count))

    first_cells = tile_starts // side
    last_cells = (tile_starts + tiling.length - 1) // side
    per_tile = _range_maxima(table, axis, first_cells, last_cells + 1)
    if tiling.tiles == 1:
        return per_tile
    first_outputs = np.arange(count) * side
    first_tiles = first_outputs // tiling.step
    last_tiles = np.minimum((first_outputs + side - 1) // tiling.step, tiling.tiles - 1)
    return _range_maxima(per_tile, axis, first_tiles, last_tiles + 1)


def _range_maxima(table: HostArray, axis: int, starts: HostArray, stops: HostArray) -> HostArray:
    """Return the maximum over each range ``starts[i]:stops[i]`` of one axis. No range is empty."""
    if (stops - starts).max() <= 2:  # Each range is just its first and its last entry.
        return np.maximum(table.take(starts, axis), table.take(stops - 1, axis))
    # `reduceat` reduces between consecutive indices. Given start, stop, start, stop ..., its even
    # results are the ranges. Every index must exist, so the table needs one spare entry at its end.
    table = np.concatenate([table, slice_axis(table, axis, 0, 1)], axis)
    indices = np.stack([starts, stops], axis=1).ravel()
    even = (slice(None),) * axis + (slice(None, None, 2),)
    return np.maximum.reduceat(table, indices, axis)[even]


def cell_errors(plan: Plan, tile_peaks: HostArray, norms: HostArray) -> HostArray:
    """Return E for each cell of outputs, from the results of `signal_extremes` and `filter_norms`.

    E is 0 where the tiles or the filter are all zeros, and inf where a spectrum may overflow.
    """
    limits = np.finfo(plan.problem.dtype)
    points = plan.transform_size  # The product of all radices.
    peaks = tile_peaks.astype(norms.dtype)
    if not plan.problem.is_real:  # An engine may have measured only the larger of the two parts.
        peaks = peaks * math.sqrt(2)

    # Underflow adds an absolute error to the spectrum of x, to that of h, and to their product.
    underflow = norms.dtype.type(limits.tiny) * points
    error = transform_error(plan) * ((peaks + underflow) * (norms + underflow) + underflow)
    error = np.where((peaks == 0) | (norms == 0), 0, error)
    # For a tile of n samples, the product of the spectra is at most n^1.5 * peak * norm. A point
    # holds at most two samples, so taking n as 4 * points leaves a margin.
    cannot_overflow = (
        np.maximum(peaks, 1) * np.maximum(norms, 1) < limits.max / (4.0 * points) ** 1.5
    )
    return np.where(cannot_overflow, error, np.inf)


def coarse_term_sizes(cells: Cells, least: HostArray, magnitudes: HostArray) -> Any:
    """Return a lower bound on A for each cell of outputs, by a convolution of tables.

    `least` is the least |x| in each cell of x, and `magnitudes` is |h|. Reverse h, and divide it
    into cells too. Along each axis, the outputs of cell i and the taps of cell j then meet only
    samples in cells i + j and i + j + 1. So throughout cell i,

        A >= sum over j of (the sum of |h| in cell j) * min(least[i + j], least[i + j + 1]).
    """
    problem = cells.problem
    # Along an axis with one tap, the span is 1: a cell of outputs then meets only one cell of x.
    pair_minima = sliding_reduce(np.minimum, least, tuple(min(span, 2) for span in cells.spans))
    tap_sums = np.flip(magnitudes, problem.convolved)
    for n in problem.convolved:  # The last cell of taps may have one tap more than the others.
        tap_cells = max(cells.spans[n] - 1, 1)
        tap_sums = np.add.reduceat(tap_sums, np.arange(tap_cells) * cells.shape[n], axis=n)

    # The sum over j is a "valid" convolution with `tap_sums` reversed.
    lengths = zip(problem.axes, pair_minima.shape, tap_sums.shape, cells.counts, strict=True)
    axes = tuple(
        Axis(samples, taps, outputs, start=0 if axis.batch else taps - 1, batch=axis.batch)
        for axis, samples, taps, outputs in lengths
    )
    dtype = dtype_name(tap_sums)
    host_engine = choose_engine("auto", HOST, dtype)
    convolution = planned(Problem(axes, dtype), host_engine, method="auto")
    reversed_sums = np.flip(tap_sums, problem.convolved)
    bound = convolution.run(pair_minima, reversed_sums, None, 1)  # No `out`, and one thread.
    if convolution.plan.method == "direct":
        return bound
    # A transform computed the bound, so subtract its own E. The sum of taps bounds their 2-norm.
    return bound - transform_error(convolution.plan) * pair_minima.max() * tap_sums.sum()
