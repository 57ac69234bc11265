"""Detect structure in a filter, and replace the planned convolution by a quicker pipeline.

Three kinds of structure are used:

- An outer product of 1-D filters, its *factors*, takes one pass along each axis.
- A *box* here is a 1-D box filter: its taps are all equal. Its cost does not grow with its length.
- A *sparse* pass leaves out the taps that are zero.

The planner sees only shapes, so this needs a layer, which reads the taps on each call. The layer is
added only if the call is large enough to gain, and it detects again only when the filter changes.
Throughout, `stored` is the dtype in which a pass stores its result, while `problem.dtype` is that
of its arithmetic. `exact` means that the inputs are integers, and that no sum may be rounded.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pac_array._arrays.dispatch import readable
from pac_array._arrays.dtypes import largest_magnitude
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import to_host
from pac_array._core.engines import engine
from pac_array._engines.interface import BoundCall
from pac_array._plan.pipelines import Pass
from pac_array._plan.plan import Plan
from pac_array._planner.direct import direct_plan
from pac_array._planner.pipelines import BOX_TAPS, PASS_TAPS, pipeline_cost, taps_cost
from pac_array._problem import Axis, Operation, Problem
from pac_array._separable.pipelines import BoundPipeline, WeightedPass, bind_pipeline

# A pipeline takes this long to set up, so it must beat the plan by at least as much.
LEAD_NANOSECONDS = 300_000
# Detection takes about 10 ns for each tap of h. It is tried only if the plan's time is at least
# this much for each tap, so that it adds at most 10 % to a call.
TAP_NANOSECONDS = 100

# The outer product of a filter's factors may differ from h by this many epsilons of sum |h|.
TOTAL_EPSILONS = 2
# Each tap may also differ by at most this many epsilons of itself. The far taps of exp(-r^2) have
# rounding errors of r^2 epsilons, though they weigh next to nothing.
TAP_EPSILONS = 128
# However small `rtol` is, each tap may differ by this many epsilons times the number of factors.
FACTOR_EPSILONS = 3

# A box divides by the reciprocal of its tap, so the tap must be far from underflow and overflow.
LEAST_BOX_TAP = 1e-20
GREATEST_BOX_TAP = 1e20

# Sums of integers are exact in float32 and in float64 while they stay below these limits.
EXACT_IN_FLOAT32 = 2**24
EXACT_IN_FLOAT64 = 2**52


def box_pass(problem: Problem, stored: str, divisor: float) -> WeightedPass:
    """Return the pass that adds up each window and divides the sum by `divisor`.

    A "box" pass has two weights. It multiplies each sample by the first, and divides the sum by the
    second.
    """
    scale = 0.5 ** problem.taps.bit_length()  # Under 1 / taps, so the scaled sum cannot overflow.
    return WeightedPass(Pass(problem, stored, "box"), np.array([scale, scale * divisor]))


def sparse_pass(problem: Problem, stored: str, h: Array) -> WeightedPass:
    """Return the sparse pass, which has only the taps of h that are not zero."""
    weights = h.ravel()[::-1]  # In the order of the samples in a window.
    nonzero = np.flatnonzero(weights)
    spec = Pass(problem, stored, "sparse", positions=tuple(nonzero.tolist()))
    return WeightedPass(spec, weights[nonzero])


def _single_pass(
    problem: Problem, stored: str, h: Array, skip_zeros: bool, exact: bool
) -> WeightedPass:
    """Return one pass for h: a sparse one or a box if h allows it, and otherwise a dense one."""
    if problem.is_real and skip_zeros and not h.all():
        return sparse_pass(problem, stored, h)
    # A box of any length takes as long as a dense pass of `BOX_TAPS` taps.
    is_long_1d = h.size == max(h.shape) and h.size > BOX_TAPS
    if problem.is_real and is_long_1d:
        tap = h.flat[0]
        # For an exact result, the box must not round when it divides.
        can_divide = tap == 1 if exact else LEAST_BOX_TAP < abs(tap) < GREATEST_BOX_TAP
        if can_divide and (h == tap).all():
            return box_pass(problem, stored, divisor=1 / tap)
    return WeightedPass(Pass(problem, stored, "dense"), h)


def has_integer_taps(h: Array) -> bool:
    """Return whether all taps are real integers that double precision holds exactly."""
    return h.dtype.kind != "c" and bool(((h == np.trunc(h)) & (np.abs(h) < 2**53)).all())


@np.errstate(all="ignore")
def _factorise(h: Array, eps: float, rtol: float) -> list[Array] | None:
    """Return 1-D filters whose outer product is h, or None if there are none.

    There is a factor for each axis longer than 1, and it has length 1 along the other axes. The
    factors are the slices of h through its largest tap, scaled. If the taps are integers, so are
    the factors, and their product must equal h. Otherwise it may differ by rounding errors, and
    `rtol` limits those in each tap. `eps` is the machine epsilon of the passes' arithmetic.
    """
    magnitudes = np.abs(h)
    pivot = np.unravel_index(magnitudes.argmax(), h.shape)
    *leading, last = (
        h[tuple(slice(None) if n == axis else slice(i, i + 1) for n, i in enumerate(pivot))]
        for axis, length in enumerate(h.shape)
        if length > 1
    )
    # Scale the slices so that their product at the pivot is h[pivot].
    if has_integer_taps(h):
        # Divide each leading factor by its taps' gcd. The last then comes out as integers too.
        leading = [factor / np.gcd.reduce(factor.astype(np.int64), axis=None) for factor in leading]
        last = last / math.prod(factor.flat[np.abs(factor).argmax()] for factor in leading)
        tap_tolerance = 0.0
    else:
        leading = [factor / h[pivot] for factor in leading]
        least_tolerance = FACTOR_EPSILONS * (len(leading) + 1) * eps
        tap_tolerance = max(least_tolerance, min(rtol, TAP_EPSILONS * eps))

    error = np.abs(functools.reduce(np.multiply, leading, last) - h)
    each_is_close = (error <= tap_tolerance * magnitudes).all()
    if each_is_close and error.sum() <= TOTAL_EPSILONS * eps * magnitudes.sum():
        return [*leading, last]
    return None


def _with_gain_last(factors: list[Array]) -> list[Array]:
    """Move powers of two into the last factor, so that no earlier pass makes values larger."""
    *leading, last = factors
    scaled = []
    for factor in leading:
        _, exponent = math.frexp(np.abs(factor).sum())
        gain = math.ldexp(1, exponent)  # The next power of two above the sum of |factor|.
        scaled.append(factor / gain)
        last = last * gain
    return [*scaled, last]


def _factor_passes(
    problem: Problem, stored: str, factors: list[Array], skip_zeros: bool, exact: bool
) -> list[WeightedPass]:
    """Return a pass for each factor, which convolves its axis and takes the others as batches.

    An axis on which the whole filter has one tap has no factor, but it may still be cropped or
    extended. The first pass does that.
    """
    if not exact:
        factors = _with_gain_last(factors)
    passes = []
    shape = problem.x_shape  # Of the input to the next pass.
    fill = problem.fill
    for index, factor in enumerate(factors):
        axes = []
        for axis, taps, length in zip(problem.axes, factor.shape, shape, strict=True):
            is_factor_axis = taps > 1
            only_resized_here = axis.taps == 1 and index == 0
            if is_factor_axis or only_resized_here:
                axes.append(axis)
            else:
                axes.append(Axis(samples=length, taps=1, outputs=length, batch=True))
        pass_problem = dataclasses.replace(problem, axes=tuple(axes), fill=fill)
        pass_stored = stored if index == len(factors) - 1 else problem.dtype
        passes.append(_single_pass(pass_problem, pass_stored, factor, skip_zeros, exact))
        shape = pass_problem.y_shape
        fill = fill * factor.sum().item()  # What this pass makes of the constant outside x.
    return passes


def quickest_passes(
    operation: Operation, stored: str, h: Array, skip_zeros: bool
) -> list[WeightedPass]:
    """Return one pass for h, or one for each of its factors, whichever is quicker.

    h is a NumPy array in double precision, and not all zeros. `skip_zeros` allows sparse passes.
    """
    problem = operation.problem
    exact = operation.exact
    candidates = [[_single_pass(problem, stored, h, skip_zeros, exact)]]
    has_several_axes = h.size > max(h.shape)
    if has_several_axes and np.isfinite(problem.fill):
        # `rtol` limits the error of each tap in the factors' product. `_factorise` clamps it to
        # between a few epsilons and `TAP_EPSILONS`. Half of the caller's is left for the sums.
        if operation.method == "direct":
            rtol = 0.0
        elif operation.rtol is None:
            rtol = math.inf
        else:
            rtol = operation.rtol / 2
        factors = _factorise(h, float(np.finfo(problem.dtype).eps), rtol)
        if factors:
            candidates.append(_factor_passes(problem, stored, factors, skip_zeros, exact))
    return min(candidates, key=functools.partial(passes_cost, operation.engine))


def passes_cost(engine_name: str, passes: Sequence[WeightedPass]) -> float:
    """Return the nanoseconds that an engine is expected to take for a pipeline."""
    return pipeline_cost([weighted.spec for weighted in passes], engine(engine_name).model())


def _may_skip_zeros(operation: Operation) -> bool:
    """Return whether zero taps can be left out. They cannot if 0 * NaN must spoil an output."""
    return operation.exact or operation.nan_policy == "unchecked"


def _worth_detecting(operation: Operation, plan_nanoseconds: float) -> bool:
    """Return whether a pipeline could beat the plan, for the best filter of this shape."""
    problem = operation.problem
    if plan_nanoseconds < max(LEAD_NANOSECONDS, TAP_NANOSECONDS * problem.taps):
        return False
    pipelines_apply = (
        operation.engine == "simd"
        and operation.method in ("auto", "direct")
        and (operation.exact or operation.nan_policy in ("propagate", "unchecked"))
        and problem.is_plain
        # There is a single filter, which is no longer than x on any axis.
        and all(a.taps == 1 or (not a.batch and a.taps <= a.samples) for a in problem.axes)
    )
    if not pipelines_apply:
        return False
    # Costs are counted in taps of a dense pass. Reading and writing a pass cost `PASS_TAPS`.
    if _may_skip_zeros(operation):  # At best, one sparse pass with next to no taps.
        least_taps = PASS_TAPS
    else:  # At best, a box along each axis.
        least_taps = sum([min(taps, BOX_TAPS) + PASS_TAPS for taps in problem.h_shape if taps > 1])
    least_nanoseconds = taps_cost(problem, engine("simd").model(), least_taps)
    return least_nanoseconds + LEAD_NANOSECONDS < plan_nanoseconds


@np.errstate(all="ignore")
def detect_structure(
    operation: Operation, plan_nanoseconds: float, x_dtype: str, h: Array
) -> list[WeightedPass] | None:
    """Return passes for the NumPy filter h that beat the plan's time, or None if there are none."""
    problem = operation.problem
    h = h.astype(np.result_type(problem.dtype, float))
    gain = float(np.abs(h).sum())
    if not 0 < gain < float(np.finfo(problem.dtype).max) / 4:  # Zero, huge or non-finite taps.
        return None

    stored = problem.dtype
    if operation.exact:
        # Integers are summed exactly in the narrowest floats that hold every partial sum.
        largest_sum = gain * max(largest_magnitude(x_dtype), abs(problem.fill))
        if largest_sum >= EXACT_IN_FLOAT64:
            return None
        arithmetic_dtype = "float32" if largest_sum < EXACT_IN_FLOAT32 else "float64"
        operation = operation._replace(problem=dataclasses.replace(problem, dtype=arithmetic_dtype))
        stored = "int64"

    passes = quickest_passes(operation, stored, h, _may_skip_zeros(operation))
    has_no_structure = len(passes) == 1 and passes[0].spec.kind == "dense"
    if has_no_structure or passes_cost("simd", passes) + LEAD_NANOSECONDS >= plan_nanoseconds:
        return None
    return passes


def plan_in_use(operation: Operation, plan: Plan, x_dtype: str, h: Array) -> Plan:
    """Return the plan to show a user: `plan`, or one that lists the passes which replace it."""
    if not (_worth_detecting(operation, plan.nanoseconds) and readable(h)):
        return plan
    passes = detect_structure(operation, plan.nanoseconds, x_dtype, to_host(h))
    if not passes:
        return plan
    direct = direct_plan(operation.problem, engine("simd").model())
    filter_shapes = tuple(weighted.spec.problem.h_shape for weighted in passes)
    return dataclasses.replace(
        direct, passes=filter_shapes, nanoseconds=passes_cost("simd", passes)
    )


def with_structure_detection(
    operation: Operation,
    plan_nanoseconds: float,
    inner: BoundCall,
    arrange_h: Callable[[Array], Array] = lambda h: h,
) -> BoundCall:
    """Return the layer that runs a pipeline instead of `inner`, for filters that gain by it.

    `arrange_h` turns the h that `inner` takes into the filter of the problem.
    """
    if not _worth_detecting(operation, plan_nanoseconds):
        return inner
    # The latest filter's key and its pipeline. One assignment replaces both, so threads are safe.
    latest: tuple[object, BoundPipeline | None] = None, None

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        nonlocal latest
        latest_key, pipeline = latest
        key = x.dtype, h.dtype, h.tobytes()
        if key != latest_key:
            passes = detect_structure(operation, plan_nanoseconds, x.dtype.name, arrange_h(h))
            pipeline = bind_pipeline("simd", passes) if passes else None
            latest = key, pipeline
        return pipeline(x, out, workers) if pipeline else inner(x, h, out, workers)

    return call
