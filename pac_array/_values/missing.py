"""`nan_policy="omit"`: y = conv(x with zeros) * sum(h) / conv(mask of the samples that are there).

The divisor is the weight that is left. A transform errs on both sums by some epsilons of the whole
weight, so it cannot vouch for a quotient whose weight is under a floor. Those are summed directly.
"""

import cmath
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pac_array._arrays.dispatch import namespace, readable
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
from pac_array._values.tolerance import certified

# On unit data, transforms were seen to err by up to 14 epsilons of the whole weight. This allows 24
# for each of the two sums.
EPSILONS = 48

Convolve = Callable[[Operation, Array, Array], Array]


def tolerance(dtype: str) -> float:
    """Return the promised error, over the largest sample."""
    return 1e-4 if np.finfo(dtype).bits == 32 else 1e-10


def least_share(dtype: str, arithmetic: str | None = None) -> float:
    """Return the least share of the whole weight that transforms can vouch for."""
    return EPSILONS * float(np.finfo(arithmetic or dtype).eps) / tolerance(dtype)


def using(ready: Callable[[Operation], BoundCall], workers: int | None) -> Convolve:
    """Return a function that runs any operation through a layer."""
    return lambda part, x, h: ready(part)(cast(x, part.dtype), cast(h, part.dtype), None, workers)


@np.errstate(all="ignore")
def quotient(
    operation: Operation, convolve: Convolve, x: Array, h: Array, share: float | None
) -> tuple[Array, Array]:
    """Return y, and where it is NaN only because its weight is under this share of the whole.

    With no `share`, sums are right to their own terms. The weight must then be more than rounding.
    """
    problem, xp, axes = operation.problem, namespace(x), operation.problem.convolved
    x, h = cast(x, problem.dtype), cast(h, problem.dtype)
    missing, fill_missing = xp.isnan(x), cmath.isnan(problem.fill)
    summing = operation.variant("propagate", fill=0 if fill_missing else problem.fill)
    weighing = operation.variant("propagate", fill=float(not fill_missing))
    total = convolve(summing, xp.where(missing, xp.zeros_like(x), x), h)
    weight = convolve(weighing, ~missing, h)
    floor: Array = 0.0
    if share is not None:
        floor = share * xp.sum(xp.abs(h), axis=axes, keepdims=True)
    elif not problem.is_real or not readable(h) or xp.any(h < 0):
        rounding = max(operation.rtol or 0, math.sqrt(problem.taps) * np.finfo(problem.dtype).eps)
        floor = float(rounding) * xp.abs(convolve(weighing, ~missing, xp.abs(h)))

    lost = xp.round(
        convolve(nonfinite.counting(operation, x, float(fill_missing)), missing, h != 0)
    )
    whole, void = lost == 0, lost == xp.sum(xp.astype(h != 0, lost.dtype), axis=axes, keepdims=True)
    usable = (xp.abs(weight) > floor) & ~void
    scaled = (
        total / xp.where(usable, weight, xp.ones_like(weight)) * xp.sum(h, axis=axes, keepdims=True)
    )
    y = xp.where(whole, total, xp.where(usable, scaled, xp.full_like(total, math.nan)))
    return y, ~(whole | usable | void)


def by_own_terms(operation: Operation, convolve: Convolve, x: Array, h: Array) -> Array:
    """Return y from convolutions that each have an `rtol`, and nothing that a graph cannot hold."""
    dtype = operation.problem.dtype
    rtol = tolerance(dtype) / (100 if np.finfo(dtype).bits == 32 and supports(x, "float64") else 4)
    rtol = rtol if operation.rtol is None else min(rtol, operation.rtol / 4)
    return quotient(operation._replace(rtol=rtol), convolve, x, h, None)[0]


def omitting(operation: Operation, convolution: Convolution) -> BoundCall:
    """Return the layer for "omit"."""
    problem = operation.problem
    run = certified(operation, convolution)
    fused = problem.is_real and operation.rtol is None and not convolution.swapped
    fallback = functools.partial(_sweeps, convolution.plan) if fused else no_retries

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        y = run(x, h, out, workers, fallback)
        return _finish(operation, y, x, h, workers) if type(y) is NonFinite else y

    return call


@np.errstate(all="ignore")
def _sweeps(plan: Plan, h: Array) -> Sequence[RetryPass]:
    """Put y as conv(x with zeros) / (1 - conv(missing, h / sum(h))), unless h nearly cancels."""
    problem = plan.problem
    if (
        plan.method == "direct"
        and max(problem.widths) < DOT_TAPS
        and 0 <= h.min() <= h.max() < math.inf
    ):
        return [RetryPass("omitting")]
    shares = h / h.sum(problem.convolved, np.float64, keepdims=True)
    floor = least_share(problem.dtype) * np.abs(shares).sum(problem.convolved).max()
    if not floor < 1 / 4:
        return ()
    return RetryPass("nan_to_zero"), RetryPass("is_nan", shares, 2.0 ** math.ceil(math.log2(floor)))


@np.errstate(all="ignore")
def _finish(
    operation: Operation, spoilt: NonFinite, x: Array, h: Array, workers: int | None
) -> Array:
    convolve = using(nonfinite.plainly, workers)
    if operation.rtol is not None:
        return by_own_terms(operation, convolve, x, h)
    if spoilt.y is None:
        dtype, wide = operation.problem.dtype, _arithmetic(operation.problem, h)
        share = least_share(dtype, wide)
        y, unsure = quotient(operation.variant("omit", dtype=wide), convolve, x, h, share)
        y = cast(y, dtype)
        cells = Cells(operation, workers)
        return _mended(operation, cells, cells.of_y(unsure)[1] > 0, x, h, y)
    if spoilt.uncertain:  # The engine left NaN, which is right if nothing is in reach.
        cells, y = Cells(operation, workers), spoilt.y
        doubt = np.isnan(cells.of_y(y)[1]) & cells.reached(~np.isnan(cells.of_x(x)[0]))
        _mended(operation, cells, doubt, x, h, y)
    return spoilt.y


def _arithmetic(problem: Problem, h: Array) -> str:
    """Return double precision if the taps cancel: that leaves little weight everywhere."""
    xp, h = namespace(h), cast(h, problem.dtype)
    cancel = xp.sum(xp.abs(h)) > 2 * xp.sum(xp.abs(xp.sum(h, axis=problem.convolved)))
    wide = cancel and supports(h, "float64")
    return np.result_type(problem.dtype, float).name if wide else problem.dtype


def _mended(
    operation: Operation, cells: Cells, doubt: HostArray, x: Array, h: Array, y: Array
) -> Array:
    def direct(part: Problem, x: Array, h: Array) -> Array:
        return quotient(operation._replace(problem=part), directly, x, h, None)[0]

    def directly(part: Operation, x: Array, h: Array) -> Array:
        return planned(part.problem, part.engine, "direct").run(x, h, None, cells.workers)

    return cells.patched(y, cells.summed(doubt, x, h, direct)) if doubt.any() else y
