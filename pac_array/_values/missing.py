"""The layer for `nan_policy="omit"`, which treats a NaN in x as a missing sample.

The algorithm is normalised convolution:

    y = conv(x with zeros for its NaNs, h) * sum(h) / conv(mask of the samples that are present, h).

The divisor is an output's *weight*: the sum of those taps that meet a sample which is present. The
*whole weight* is the sum of |h|. A transform errs on both convolutions by some epsilons of the
whole weight, and a small divisor magnifies that error. So an output whose weight is under a *floor*
is uncertain, and its cell is summed directly.

Each call first runs the ordinary convolution, which is all that finite data needs. If the engine
meets a NaN, it may redo the affected tiles by retry passes. Otherwise `quotient` evaluates the
formula on the whole arrays. The torch, JAX and Dask layers build their graphs from `quotient` too.

The formula treats h as a weighted mean, and a filter whose taps nearly cancel is no such thing. A
call warns if it rescales an output of such a filter.
"""

import cmath
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pac_array._arrays.dispatch import detached, namespace, readable
from pac_array._arrays.dtypes import cast, supports
from pac_array._arrays.library import Array
from pac_array._core.convolution import Convolution, planned
from pac_array._engines.interface import BoundCall
from pac_array._engines.retries import NonFinite, RetryPass, no_retries
from pac_array._plan.limits import DOT_TAPS
from pac_array._plan.plan import Plan
from pac_array._problem import Operation, Problem
from pac_array._values import nonfinite
from pac_array._values.cells import Cells, HostArray
from pac_array._values.tolerance import with_rtol

# On data of magnitude 1, transforms were seen to err by up to 14 epsilons of the whole weight. This
# allows 24 epsilons for each of the two convolutions.
ERROR_EPSILONS = 48
# Retry passes are offered only if the floor is under this share of sum(h).
MAX_RETRY_FLOOR = 1 / 4
# The taps *nearly cancel* if the whole weight is over this many times |sum(h)|. That ratio is 17
# for the strongest common 3 x 3 sharpening filter, and over 1,000 for a typical high-pass filter.
MAX_CANCELLATION = 100

Convolve = Callable[[Operation, Array, Array], Array]
"""Takes any operation with its x and h, and returns y."""


class Quotient(NamedTuple):
    """The result of the module's formula, with two masks of its outputs."""

    y: Array
    uncertain: Array
    """The outputs that are NaN only because their weight does not exceed the floor.

    An output with no sample present is NaN too, but is not uncertain.
    """
    complete: Array
    """The outputs that miss no sample, and so are not rescaled."""


def _promised_error(dtype: str) -> float:
    """Return the error that "omit" promises, relative to the largest sample."""
    return 1e-4 if np.finfo(dtype).bits == 32 else 1e-10


def least_weight_share(dtype: str, arithmetic_dtype: str | None = None) -> float:
    """Return the floor for a result of `dtype`, as a share of the whole weight.

    The transforms run in `arithmetic_dtype`, by default the same. The share is then about 1/17 in
    single precision, and 1e-4 in double.
    """
    eps = float(np.finfo(arithmetic_dtype or dtype).eps)
    return ERROR_EPSILONS * eps / _promised_error(dtype)


def convolve_with(bind: Callable[[Operation], BoundCall], workers: int | None) -> Convolve:
    """Return a `Convolve` that binds each operation with `bind`, and casts the arrays for it."""

    def convolve(operation: Operation, x: Array, h: Array) -> Array:
        return bind(operation)(cast(x, operation.dtype), cast(h, operation.dtype), None, workers)

    return convolve


@np.errstate(all="ignore")
def quotient(
    operation: Operation, convolve: Convolve, x: Array, h: Array, floor_share: float | None
) -> Quotient:
    """Evaluate the module's formula on whole arrays.

    `floor_share` comes from `least_weight_share`. It is None if the error of `convolve` is relative
    to each output's own terms, as with direct sums or `rtol`.
    """
    problem = operation.problem
    xp = namespace(x)
    x, h = cast(x, problem.dtype), cast(h, problem.dtype)
    missing = xp.isnan(x)
    # A fill value of NaN makes the samples outside x missing. Each convolution below extends its
    # own input accordingly. (`variant` copies the operation with another NaN policy and fill.)
    fill_missing = cmath.isnan(problem.fill)
    summing = operation.variant("propagate", fill=0 if fill_missing else problem.fill)
    weighing = operation.variant("propagate", fill=0.0 if fill_missing else 1.0)
    counting = nonfinite.counting_operation(operation, x, fill=1.0 if fill_missing else 0.0)

    total = convolve(summing, xp.where(missing, xp.zeros_like(x), x), h)
    weight = convolve(weighing, ~missing, h)
    floor = _weight_floor(weighing, convolve, missing, h, floor_share)
    none_missing, all_missing = _count_missing(counting, convolve, missing, h)

    usable = (xp.abs(weight) > floor) & ~all_missing
    scaled = total / xp.where(usable, weight, xp.ones_like(weight))
    scaled = scaled * xp.sum(h, axis=problem.convolved, keepdims=True)
    scaled = xp.where(usable, scaled, xp.full_like(total, math.nan))
    # An output that misses nothing is the ordinary convolution, even if h sums to zero.
    y = xp.where(none_missing, total, scaled)
    return Quotient(y, uncertain=~(none_missing | usable | all_missing), complete=none_missing)


@np.errstate(all="ignore")
def taps_nearly_cancel(problem: Problem, h: Array) -> Array:
    """Return a mask of the filters whose taps nearly cancel. It broadcasts against the outputs."""
    xp = namespace(h)
    h = cast(detached(h), problem.dtype)
    whole_weight = xp.sum(xp.abs(h), axis=problem.convolved, keepdims=True)
    net_weight = xp.abs(xp.sum(h, axis=problem.convolved, keepdims=True))
    return whole_weight > MAX_CANCELLATION * net_weight


def warn_if_unsound(cancelling: Array, complete: Array) -> None:
    """Warn if a filter in the mask `cancelling` has an output that is not `complete`.

    Traced masks have no values, and give no warning.
    """
    if not (readable(cancelling) and readable(complete)):
        return
    xp = namespace(complete)
    if xp.any(cancelling) and xp.any(cancelling & ~complete):
        from pac_array._values.user_warnings import warn

        warn(
            "nan_policy='omit' renormalises by the sum of the taps, which is unsound here: the "
            f"taps of h nearly cancel (|sum(h)| is under 1/{MAX_CANCELLATION} of sum(|h|)), so the "
            "outputs near a missing sample can be far off. Interpolate the missing samples first, "
            "or use nan_policy='propagate' to make those outputs NaN."
        )


def _weight_floor(
    weighing: Operation, convolve: Convolve, missing: Array, h: Array, floor_share: float | None
) -> Array:
    """Return the floor, as an array or a number that broadcasts against the outputs.

    With no `floor_share`, a weight need only exceed its own rounding error. That matters only if
    taps of different signs can cancel, which must be assumed if h is traced and cannot be read.
    """
    problem = weighing.problem
    xp = namespace(missing)
    if floor_share is not None:
        return floor_share * xp.sum(xp.abs(h), axis=problem.convolved, keepdims=True)
    may_cancel = not problem.is_real or not readable(h) or xp.any(h < 0)
    if not may_cancel:
        return 0.0
    direct_sum_error = math.sqrt(problem.taps) * np.finfo(problem.dtype).eps
    relative_error = float(max(weighing.rtol or 0, direct_sum_error))
    return relative_error * xp.abs(convolve(weighing, ~missing, xp.abs(h)))


def _count_missing(
    counting: Operation, convolve: Convolve, missing: Array, h: Array
) -> tuple[Array, Array]:
    """Return masks of the outputs that miss no sample, and of those that miss every sample.

    Only samples under non-zero taps count. The counts are rounded, so the masks are exact.
    """
    xp = namespace(missing)
    missed = xp.round(convolve(counting, missing, h != 0))
    none_missing = missed == 0
    convolved = counting.problem.convolved
    nonzero_taps = xp.sum(xp.astype(h != 0, missed.dtype), axis=convolved, keepdims=True)
    return none_missing, missed == nonzero_taps


def quotient_with_rtol(operation: Operation, convolve: Convolve, x: Array, h: Array) -> Array:
    """Return y from convolutions that each have an `rtol`, so that no cell needs a repair.

    This takes only `convolve` and array operations, so a graph of torch or JAX can hold it.
    """
    dtype = operation.problem.dtype
    # The quotient combines the errors of several convolutions, so each must beat the promised error
    # by a margin. With `rtol`, single precision is transformed in double, and affords a wider one.
    runs_in_double = np.finfo(dtype).bits == 32 and supports(x, "float64")
    margin = 100 if runs_in_double else 4
    rtol = _promised_error(dtype) / margin
    if operation.rtol is not None:
        rtol = min(rtol, operation.rtol / 4)
    result = quotient(operation._replace(rtol=rtol), convolve, x, h, floor_share=None)
    warn_if_unsound(taps_nearly_cancel(operation.problem, h), result.complete)
    return result.y


def omit_layer(operation: Operation, convolution: Convolution) -> BoundCall:
    """Return the layer for "omit". The operation's problem must be plain."""
    run = with_rtol(operation, convolution)
    # Retry passes look for NaNs in the plan's signal. If the plan is `swapped`, that is h, not x.
    can_retry = operation.problem.is_real and operation.rtol is None and not convolution.swapped
    fallback = functools.partial(_retry_passes, convolution.plan) if can_retry else no_retries

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        y = run(x, h, out, workers, fallback)
        return _finish(operation, y, x, h, workers) if type(y) is NonFinite else y

    return call


@np.errstate(all="ignore")
def _retry_passes(plan: Plan, h: Array) -> Sequence[RetryPass]:
    """Return the passes by which an engine can redo the tiles that hold a NaN, if there are any.

    A direct sum can leave the NaNs out in one pass, if its taps are finite and not negative, and
    number under `DOT_TAPS` along each axis. Otherwise two passes compute the two convolutions in

        y = conv(x with zeros for its NaNs, h) / (1 - conv(mask of the NaNs, h / sum(h))).

    The first stores the numerator in y. The second divides y, or stores NaN where the divisor is
    under `floor`. That divisor is the weight over sum(h), so `floor` too is a share of sum(h).
    """
    problem = plan.problem
    short_direct_sum = plan.method == "direct" and max(problem.widths) < DOT_TAPS
    if short_direct_sum and 0 <= h.min() <= h.max() < math.inf:
        return [RetryPass("omitting")]
    normalised = h / h.sum(axis=problem.convolved, dtype=np.float64, keepdims=True)
    cancellation = np.abs(normalised).sum(problem.convolved).max()
    floor = least_weight_share(problem.dtype) * cancellation
    # Taps that nearly cancel are left to `_finish`, which warns of them. A NaN fails these tests.
    if not (floor < MAX_RETRY_FLOOR and cancellation < MAX_CANCELLATION):
        return ()
    # Each floor is compiled into a kernel, so round it up to a power of two.
    floor = 2.0 ** math.ceil(math.log2(floor))
    return RetryPass("nan_to_zero"), RetryPass("is_nan", h=normalised, floor=floor)


@np.errstate(all="ignore")
def _finish(
    operation: Operation, report: NonFinite, x: Array, h: Array, workers: int | None
) -> Array:
    """Return y for a call in which the engine met an inf or a NaN, and returned `report`."""
    convolve = convolve_with(nonfinite.bind_auxiliary, workers)
    if operation.rtol is not None:
        return quotient_with_rtol(operation, convolve, x, h)

    if report.y is None:  # There were no retry passes, or they failed.
        dtype = operation.problem.dtype
        arithmetic_dtype = _arithmetic_dtype(operation.problem, h)
        widened = operation.variant("omit", dtype=arithmetic_dtype)
        floor_share = least_weight_share(dtype, arithmetic_dtype)
        y, under_floor, complete = quotient(widened, convolve, x, h, floor_share)
        warn_if_unsound(taps_nearly_cancel(operation.problem, h), complete)
        y = cast(y, dtype)
        cells = Cells(operation, workers)
        _, any_under_floor = cells.y_extremes(under_floor)  # The maximum of a mask is its "any".
        return _repair(operation, cells, any_under_floor > 0, x, h, y)

    if report.uncertain:
        # The engine left NaN where a weight was under the floor. In a cell that depends only on
        # missing samples, that is already the right answer.
        cells = Cells(operation, workers)
        _, y_greatest = cells.y_extremes(report.y)
        x_least, _ = cells.x_extremes(x)
        y_has_nan = np.isnan(y_greatest)  # One NaN makes a cell's greatest magnitude NaN.
        x_has_sample = ~np.isnan(x_least)  # The least is NaN only if the whole cell is.
        uncertain = y_has_nan & cells.depending_on(x_has_sample)
        return _repair(operation, cells, uncertain, x, h, report.y)
    return report.y


def _arithmetic_dtype(problem: Problem, h: Array) -> str:
    """Return the problem's dtype, widened to double precision if the taps largely cancel.

    Such taps leave every output only a small share of the whole weight.
    """
    xp = namespace(h)
    h = cast(h, problem.dtype)
    whole_weight = xp.sum(xp.abs(h))
    net_weight = xp.sum(xp.abs(xp.sum(h, axis=problem.convolved)))
    if whole_weight > 2 * net_weight and supports(h, "float64"):
        return np.result_type(problem.dtype, float).name
    return problem.dtype


def _repair(
    operation: Operation, cells: Cells, uncertain: HostArray, x: Array, h: Array, y: Array
) -> Array:
    """Return y with its `uncertain` cells computed again, as quotients of direct sums."""
    if not uncertain.any():
        return y

    def sum_directly(auxiliary: Operation, x: Array, h: Array) -> Array:
        direct = planned(auxiliary.problem, auxiliary.engine, "direct")
        return direct.run(x, h, None, cells.workers)  # There is no `out`.

    def direct_quotient(stack_problem: Problem, windows: Array, filters: Array) -> Array:
        on_stack = operation._replace(problem=stack_problem)
        return quotient(on_stack, sum_directly, windows, filters, floor_share=None).y

    return cells.overwrite(y, cells.recompute(uncertain, x, h, direct_quotient))
