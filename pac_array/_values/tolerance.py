"""`rtol`: an error that is relative to each output's own terms.

A transform errs by some E on every output of a tile, however small. So its value will do wherever
the size of the terms, A = sum |h[j]| |x[i - j]|, is known to be above E / rtol. Three lower bounds
on A are tried in turn on the cells that are still in doubt:

1. the least |x| of each cell, convolved with the sums of |h| over cells;
2. |y| itself;
3. the convolution of |x| with |h|, if that costs less than summing those cells.

Cells that meet only zeros are then set to zero, and the rest are summed directly.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pac_array._arrays import HOST, Array, cast, dtype_name, namespace, supports, to_host, zeros
from pac_array._arrays.windows import cut, sliding
from pac_array._cache import cache
from pac_array._core.convolution import Convolution, planned
from pac_array._core.engines import choose_engine, engine
from pac_array._engines import Remedy, Spoilt, no_sweeps
from pac_array._math.numbers import ceil_div
from pac_array._plan import Plan
from pac_array._planning.direct import direct_plan
from pac_array._problem import Axis, Operation, Problem
from pac_array._values.cells import Cells, Table

# In terms of a direct sum, for each output: the price of gathering a cell, and of the third bound.
GATHER_TERMS, BOUND_TERMS = 100, 250
# The Python around the tables.
TABLE_NANOSECONDS = 300_000
# The share of cells left to sum in a photograph with black regions. Noise leaves none.
LIKELY_DOUBT = 0.08
# With more of its cells in doubt than this, a result is summed whole and nothing is gathered.
MOST_DOUBT = 0.6

_DOUBLE = {"float32": "float64", "complex64": "complex128"}


def transform_error(plan: Plan) -> float:
    """Return E over the largest |x| in a tile of n points, and over the 2-norm of h.

    The error is a multiple of the two 2-norms, as in `rounding_error`. That takes every rounding at
    its worst, and here the multiple is one epsilon for each doubling of n. No data that the tests
    know of comes within a third of it, and random data stays sqrt(n) times lower still.
    """
    points = math.prod(tiling.length for tiling in plan.tilings if not tiling.batch)
    return (4 + math.log2(points)) * float(np.finfo(plan.problem.dtype).eps) * math.sqrt(points)


def _direct_wins(operation: Operation, nanoseconds: float, doubt: float = 0.0) -> bool:
    """Return whether one direct sum beats so much other work, and a share of cells to sum."""
    problem, model = operation.problem, engine(operation.engine).model()
    direct = cache.build(direct_plan, problem, model).nanoseconds
    return direct * (1 - doubt * (1 + GATHER_TERMS / problem.taps)) < nanoseconds


def cheapest(operation: Operation, convolution: Convolution) -> Convolution:
    """Return the direct sum if `rtol` makes that the quicker, and else the convolution as it is."""
    plan = convolution.plan
    if operation.rtol is None or operation.method != "auto" or plan.method == "direct":
        return convolution
    widened = plan.nanoseconds * (1.25 + (plan.problem.dtype in _DOUBLE))
    if _direct_wins(operation._replace(problem=plan.problem), widened + TABLE_NANOSECONDS):
        return planned(operation.problem, operation.engine, "direct")
    return convolution


def vouched(operation: Operation, convolution: Convolution) -> Callable[..., Array]:
    """Return `Convolution.run` with the operation's `rtol`. It makes no sweeps."""
    if operation.rtol is None or convolution.plan.method == "direct":
        return convolution.run
    return functools.partial(_run, operation, convolution)


@np.errstate(all="ignore")
def _run(
    operation: Operation,
    convolution: Convolution,
    x: Array,
    h: Array,
    out: Array,
    workers: int | None,
    remedy: Remedy | None = None,
) -> Array:
    problem, dtype, out = operation.problem, operation.problem.dtype, None
    if dtype in _DOUBLE and supports(x, "float64"):  # Single precision could vouch for little.
        wide = operation.variant("unchecked", dtype=_DOUBLE[dtype]).problem
        convolution = planned(wide, operation.engine, operation.method)
        out = np.empty(problem.y_shape, dtype) if isinstance(x, np.ndarray) else None
    plan, (signal, taps) = convolution.plan, (h, x) if convolution.swapped else (x, h)
    if plan.method == "direct":
        plain = planned(problem, operation.engine, "direct")
        return plain.run(x, h, None, workers, remedy and no_sweeps)
    own = operation._replace(problem=problem.swapped() if convolution.swapped else problem)
    cells, sizes = Cells(own, workers), _sizes(taps, dtype)
    least, most, largest = _read(cells, plan, signal)
    if remedy and not (np.isfinite(largest).all() and np.isfinite(sizes).all()):
        return Spoilt()

    # Half of rtol is left for rounding the result, and less than that is a direct sum's rounding.
    rtol = max((operation.rtol or 0) / 2, float(np.finfo(dtype).eps) / 4)
    error = _error(plan, largest, sizes)
    enough = error / rtol + error
    doubt = np.broadcast_to(enough != 0, cells.counts) & ~(_coarse(cells, least, sizes) > enough)
    empty = doubt & ~cells.reached(most != 0) & np.isfinite(sizes).all()
    doubt &= ~empty

    def direct(part: Problem, x: Array, h: Array) -> Array:
        return planned(part, operation.engine, "direct").run(x, h, None, workers)

    many = operation.method == "auto" and np.count_nonzero(doubt) > LIKELY_DOUBT * doubt.size
    if many and _direct_wins(own, plan.nanoseconds, LIKELY_DOUBT):
        return direct(problem, x, h)
    y = cast(convolution.run(x, h, out, workers), dtype)
    if doubt.any():
        doubt &= ~(cells.least_of(y, doubt) > enough)
    if doubt.mean() * (own.problem.taps + GATHER_TERMS) > BOUND_TERMS:
        xp, absolute = namespace(x), convolution.unprepared(abs(problem.fill))
        magnitudes = (xp.abs(cast(array, dtype)) for array in (x, h))
        doubt &= ~(cells.of_y(absolute.run(*magnitudes, None, workers))[0] > enough)
    if doubt.mean() > MOST_DOUBT:
        return direct(problem, x, h)
    cleared = [(np.argwhere(empty), zeros((), dtype, y))] if empty.any() else []
    summed = cells.summed(doubt, signal, taps, direct) if doubt.any() else ()
    return cells.patched(y, itertools.chain(cleared, summed)) if cleared or summed else y


def _sizes(h: Array, dtype: str) -> Table:
    """Return |h| on the host, in at least double precision."""
    taps = to_host(h)
    return np.asarray(np.abs(taps.astype(np.result_type(taps, dtype, float), copy=False)))


def _read(cells: Cells, plan: Plan, x: Array) -> tuple[Table, Table, Table]:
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
            largest = largest if axes[n].batch else cut(largest, n, 0, cells.counts[n])
            continue
        at = starts[n] - ranges[n].start * side
        largest = _maxima(largest, n, at // side, -(-(at + tiling.length) // side))
        if tiling.tiles > 1:
            last = np.minimum((outputs + side - 1) // tiling.step, tiling.tiles - 1)
            largest = _maxima(largest, n, outputs // tiling.step, last + 1)
    return least[inner], most[inner], largest


def _maxima(table: Table, axis: int, starts: Table, stops: Table) -> Table:
    """Return the maxima over some ranges of one axis."""
    if (stops - starts).max() <= 2:
        return np.maximum(table.take(starts, axis), table.take(stops - 1, axis))
    table = np.concatenate([table, cut(table, axis, 0, 1)], axis)  # A range may end at the end.
    both = np.maximum.reduceat(table, np.stack([starts, stops], axis=1).ravel(), axis)
    return both[(slice(None),) * axis + (slice(None, None, 2),)]


def _error(plan: Plan, largest: Table, sizes: Table) -> Table:
    """Return E for each cell: 0 if a tile is all zeros, and inf if its spectrum may overflow."""
    limits, axes, points = np.finfo(plan.problem.dtype), plan.problem.convolved, plan.transform_size
    peak = sizes.max(axes, keepdims=True)
    norm = peak * np.sqrt(np.square(sizes / np.where(peak, peak, 1)).sum(axes, keepdims=True))
    largest = largest.astype(sizes.dtype) * (1 if plan.problem.is_real else math.sqrt(2))
    tiny = sizes.dtype.type(limits.tiny) * points  # What underflow loses is absolute.
    error = transform_error(plan) * ((largest + tiny) * (norm + tiny) + tiny)
    fits = np.maximum(largest, 1) * np.maximum(norm, 1) < limits.max / (4.0 * points) ** 1.5
    return np.where(fits, np.where((largest == 0) | (norm == 0), 0, error), np.inf)


def _coarse(cells: Cells, least: Table, sizes: Table) -> Any:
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
