"""The layer for `rtol`, which keeps the error of each output small relative to its own terms.

The promise is an error of at most rtol * A, where A = sum over j of |h[j]| |x[i - j]| is the size
of the terms of output i. A transform errs by up to some E on every output of a tile, however small
that output is. So the transform's value is good enough wherever A is known to exceed E / rtol.

On each call the outputs are judged cell by cell (`cells.py`). Three lower bounds on A are tried in
turn, each on the cells that are still uncertain:

1. the least |x| in each cell, convolved with the sums of |h| over cells (`bounds.py`);
2. |y| itself;
3. the convolution of |x| with |h|, if that costs less than summing the uncertain cells directly.

Cells that depend only on zeros are then set to zero, and the uncertain cells are summed directly.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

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
from pac_array._plan.plan import Plan
from pac_array._planner.direct import direct_plan
from pac_array._problem import Operation, Problem
from pac_array._values.bounds import (
    cell_errors,
    coarse_term_sizes,
    filter_norms,
    signal_extremes,
    tap_magnitudes,
)
from pac_array._values.cells import Cells, CellValues, HostArray

# For each output, gathering a cell's window costs as much as this many terms of a direct sum.
GATHER_TERMS = 100
# For each output, the third lower bound costs as much as this many terms of a direct sum.
THIRD_BOUND_TERMS = 250
# The time that Python spends on the tables of cells, in each call.
TABLE_NANOSECONDS = 300_000
# With `rtol`, a transform takes this many times as long as its plan predicts. The factor is larger
# for single precision, which is then transformed in double.
DOUBLE_COST_FACTOR = 1.25
SINGLE_COST_FACTOR = 2.25
# The share of cells that are left to sum in a photograph with black regions. Noise leaves none.
LIKELY_UNCERTAIN_SHARE = 0.08
# If a larger share of the cells is uncertain, the whole result is summed and nothing is gathered.
MAX_UNCERTAIN_SHARE = 0.6

_DOUBLE_OF = {"float32": "float64", "complex64": "complex128"}


class _CellVerdict(NamedTuple):
    """What the inputs alone tell about the cells of outputs. Each field is a table of cells."""

    threshold: HostArray
    """A cell is certified by any lower bound on A that exceeds this. It may need broadcasting."""
    uncertain: HostArray
    """The cells that the first lower bound did not certify, apart from the `zero` ones."""
    zero: HostArray
    """The cells that depend only on zeros, and in which a transform may leave rounding errors."""


def direct_if_cheaper(operation: Operation, convolution: Convolution) -> Convolution:
    """Return a direct sum if the extra work for `rtol` makes that quicker, else `convolution`."""
    plan = convolution.plan
    if operation.rtol is None or operation.method != "auto" or plan.method == "direct":
        return convolution
    factor = SINGLE_COST_FACTOR if plan.problem.dtype in _DOUBLE_OF else DOUBLE_COST_FACTOR
    nanoseconds = plan.nanoseconds * factor + TABLE_NANOSECONDS
    if _direct_wins(plan.problem, operation.engine, nanoseconds):
        return planned(operation.problem, operation.engine, "direct")
    return convolution


def _direct_wins(
    problem: Problem, engine_name: str, nanoseconds: float, uncertain_share: float = 0.0
) -> bool:
    """Return whether summing every output directly is quicker than the route by transforms.

    That route takes `nanoseconds`, and then gathers and sums the `uncertain_share` of the cells.
    """
    direct_nanoseconds = cache.build(direct_plan, problem, engine(engine_name).model()).nanoseconds
    # The time to repair the uncertain cells, as a share of `direct_nanoseconds`.
    repair_share = uncertain_share * (1 + GATHER_TERMS / problem.taps)
    return direct_nanoseconds * (1 - repair_share) < nanoseconds


def with_rtol(operation: Operation, convolution: Convolution) -> Callable[..., Array]:
    """Return a function like `Convolution.run` that meets the operation's `rtol`, if it has one.

    The function takes ``(x, h, out, workers, fallback=None)``. If it has a transform to certify, it
    runs no retry passes: given any fallback, it answers an inf or a NaN with an empty `NonFinite`.
    """
    if operation.rtol is None or convolution.plan.method == "direct":
        return convolution.run
    if not operation.problem.is_plain:
        return by_pieces(operation, _bind_piece)
    return functools.partial(_run_certified, operation, convolution)


def _bind_piece(piece: Operation) -> Callable[..., Array]:
    return with_rtol(piece, planned(piece.problem, piece.engine, piece.method))


@np.errstate(all="ignore")
def _run_certified(
    operation: Operation,
    convolution: Convolution,
    x: Array,
    h: Array,
    out: Array,
    workers: int | None,
    fallback: Fallback | None = None,
) -> Array:
    """Convolve a plain problem by the steps that the module lists. `out` is never written."""
    problem = operation.problem

    def sum_directly(to_sum: Problem, x: Array, h: Array) -> Array:
        return planned(to_sum, operation.engine, "direct").run(x, h, None, workers)  # No `out`.

    convolution, narrow_result = _certifiable(operation, convolution, x)
    plan = convolution.plan
    if plan.method == "direct":  # A direct sum needs no certificate, and no double precision.
        direct = planned(problem, operation.engine, "direct")
        return direct.run(x, h, None, workers, no_retries if fallback else None)

    # A plan may exchange x and h, to cut its tiles from the larger. The bounds must do so too.
    signal, taps = (h, x) if convolution.swapped else (x, h)
    tiled_problem = problem.swapped() if convolution.swapped else problem
    cells = Cells(operation._replace(problem=tiled_problem), workers)
    verdict = _judge_inputs(operation, plan, cells, signal, taps, check_finite=fallback is not None)
    if verdict is None:
        return NonFinite()
    if _transform_is_wasted(operation, plan, cells, verdict.uncertain):
        return sum_directly(problem, x, h)

    y = cast(convolution.run(x, h, narrow_result, workers), problem.dtype)
    uncertain = verdict.uncertain
    if uncertain.any():  # The second lower bound.
        uncertain &= ~(cells.least_in_y(y, uncertain) > verdict.threshold)
    repair_terms = uncertain.mean() * (tiled_problem.taps + GATHER_TERMS)  # For each output of y.
    if repair_terms > THIRD_BOUND_TERMS:
        uncertain &= ~(_least_term_sizes(problem, convolution, cells, x, h) > verdict.threshold)
    if uncertain.mean() > MAX_UNCERTAIN_SHARE:
        return sum_directly(problem, x, h)

    repairs: list[Iterable[CellValues]] = []  # Each yields pairs of cells and their new outputs.
    if verdict.zero.any():
        zero = zeros((), problem.dtype, like=y)
        repairs.append([(np.argwhere(verdict.zero), zero)])
    if uncertain.any():
        repairs.append(cells.recompute(uncertain, signal, taps, sum_directly))
    return cells.overwrite(y, itertools.chain(*repairs)) if repairs else y


def _certifiable(
    operation: Operation, convolution: Convolution, x: Array
) -> tuple[Convolution, Array]:
    """Return a convolution that the bounds can certify, and the array to give it as `out`.

    Single precision would certify few cells, so it is replaced by double if the device has that.
    For NumPy, the second result is then a single-precision array, which lets the engine narrow the
    outputs as it stores them. Otherwise the second result is None.
    """
    problem = operation.problem
    narrow_result = None
    if problem.dtype in _DOUBLE_OF and supports(x, "float64"):
        in_double = operation.variant("unchecked", dtype=_DOUBLE_OF[problem.dtype]).problem
        convolution = planned(in_double, operation.engine, operation.method)
        if isinstance(x, np.ndarray):
            narrow_result = np.empty(problem.y_shape, problem.dtype)
    if convolution.plan.cuts_filter:  # The bounds do not hold for a plan that takes h in parts.
        convolution = planned(convolution.problem, operation.engine, "pac")
    return convolution, narrow_result


def _judge_inputs(
    operation: Operation, plan: Plan, cells: Cells, x: Array, h: Array, check_finite: bool
) -> _CellVerdict | None:
    """Bound the error E of each cell, and try the first lower bound on A.

    x and h are the plan's signal and filter. With `check_finite`, return None instead if either
    holds an inf or a NaN.
    """
    dtype = operation.problem.dtype
    magnitudes = tap_magnitudes(h, dtype)
    # The extremes of |x| in each cell of x, and the largest |x| in the tiles of each cell of y.
    least, greatest, tile_peaks = signal_extremes(cells, plan, x)
    norms = filter_norms(magnitudes, operation.problem.convolved)
    if check_finite:
        # Finite taps may have a norm that overflows.
        h_finite = np.isfinite(norms).all() or np.isfinite(magnitudes).all()
        if not (h_finite and np.isfinite(tile_peaks).all()):
            return None

    # One epsilon of rtol is kept for rounding the result. The floor of eps / 4 is allowed because
    # the promise is never stricter than the rounding of a direct sum.
    eps = float(np.finfo(dtype).eps)
    rtol = max((operation.rtol or 0) - eps, eps / 4)
    error = cell_errors(plan, tile_peaks, norms)
    threshold = error / rtol + error  # A computed lower bound may itself be too large by E.

    inexact = np.broadcast_to(threshold != 0, cells.counts)  # A tile of zeros has no error.
    certified = coarse_term_sizes(cells, least, magnitudes) > threshold  # False for a NaN.
    uncertain = inexact & ~certified
    reads_only_zeros = ~cells.depending_on(greatest != 0)
    zero = uncertain & reads_only_zeros & np.isfinite(norms)  # Zero times an infinite tap is NaN.
    uncertain &= ~zero
    return _CellVerdict(threshold, uncertain, zero)


def _transform_is_wasted(
    operation: Operation, plan: Plan, cells: Cells, uncertain: HostArray
) -> bool:
    """Return whether to sum everything directly, given the cells that the first bound left.

    If many are left, the later bounds are expected to leave `LIKELY_UNCERTAIN_SHARE` of all cells.
    """
    few_uncertain = np.count_nonzero(uncertain) <= LIKELY_UNCERTAIN_SHARE * uncertain.size
    if few_uncertain or operation.method != "auto":
        return False
    return _direct_wins(cells.problem, operation.engine, plan.nanoseconds, LIKELY_UNCERTAIN_SHARE)


def _least_term_sizes(
    problem: Problem, convolution: Convolution, cells: Cells, x: Array, h: Array
) -> HostArray:
    """Return the third lower bound: the least value in each cell of |x| convolved with |h|."""
    xp = namespace(x)
    # Keep the tiles, and so the bound E, but drop any prepared filter, which is h and not |h|.
    of_magnitudes = convolution.unprepared(abs(problem.fill))
    x_magnitudes = xp.abs(cast(x, problem.dtype))
    h_magnitudes = xp.abs(cast(h, problem.dtype))
    term_sizes = of_magnitudes.run(x_magnitudes, h_magnitudes, None, cells.workers)
    least, _ = cells.y_extremes(term_sizes)
    return least
