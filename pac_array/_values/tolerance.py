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
from collections.abc import Callable

import numpy as np

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import cast, supports
from pac_array._arrays.library import Array
from pac_array._arrays.operations import zeros
from pac_array._cache import cache
from pac_array._core.convolution import Convolution, planned
from pac_array._core.engines import engine
from pac_array._core.pieces import by_pieces
from pac_array._engines.retries import Fallback, NonFinite, no_retries
from pac_array._planner.direct import direct_plan
from pac_array._problem import Operation, Problem
from pac_array._values.bounds import (
    cell_errors,
    coarse_sizes,
    read_cells,
    tap_norms,
    tap_sizes,
)
from pac_array._values.cells import Cells

# In terms of a direct sum, for each output: the price of gathering a cell, and of the last bound.
GATHER_TERMS, BOUND_TERMS = 100, 250
# The Python around the tables.
TABLE_NANOSECONDS = 300_000
# The share of cells left to sum in a photograph with black regions. Noise leaves none.
LIKELY_DOUBT = 0.08
# With more of its cells in doubt than this, a result is summed whole and nothing is gathered.
MOST_DOUBT = 0.6

_DOUBLE = {"float32": "float64", "complex64": "complex128"}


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


def certified(operation: Operation, convolution: Convolution) -> Callable[..., Array]:
    """Return `Convolution.run` with the operation's `rtol`. It makes no sweeps."""
    if operation.rtol is None or convolution.plan.method == "direct":
        return convolution.run
    if not operation.problem.is_plain:
        return by_pieces(
            operation, lambda one: certified(one, planned(one.problem, one.engine, one.method))
        )
    return functools.partial(_run, operation, convolution)


@np.errstate(all="ignore")
def _run(
    operation: Operation,
    convolution: Convolution,
    x: Array,
    h: Array,
    out: Array,
    workers: int | None,
    fallback: Fallback | None = None,
) -> Array:
    problem, dtype, out = operation.problem, operation.problem.dtype, None
    if dtype in _DOUBLE and supports(x, "float64"):  # Single precision could vouch for little.
        wide = operation.variant("unchecked", dtype=_DOUBLE[dtype]).problem
        convolution = planned(wide, operation.engine, operation.method)
        out = np.empty(problem.y_shape, dtype) if isinstance(x, np.ndarray) else None
    if convolution.plan.cuts_filter:  # The bounds are for tiles that meet all of h.
        convolution = planned(convolution.problem, operation.engine, "pac")
    plan, (signal, taps) = convolution.plan, (h, x) if convolution.swapped else (x, h)
    if plan.method == "direct":
        plain = planned(problem, operation.engine, "direct")
        return plain.run(x, h, None, workers, fallback and no_retries)
    own = operation._replace(problem=problem.swapped() if convolution.swapped else problem)
    cells, sizes = Cells(own, workers), tap_sizes(taps, dtype)
    least, most, largest = read_cells(cells, plan, signal)
    norm = tap_norms(sizes, problem.convolved)
    if fallback and not (
        np.isfinite(largest).all() and (np.isfinite(norm).all() or np.isfinite(sizes).all())
    ):
        return NonFinite()

    # Some of rtol is left for rounding the result, and less than that is a direct sum's rounding.
    eps = float(np.finfo(dtype).eps)
    rtol = max((operation.rtol or 0) - eps, eps / 4)
    error = cell_errors(plan, largest, norm)
    enough = error / rtol + error
    doubt = np.broadcast_to(enough != 0, cells.counts) & ~(
        coarse_sizes(cells, least, sizes) > enough
    )
    empty = doubt & ~cells.reached(most != 0) & np.isfinite(norm)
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
