"""What a look at a filter can save: an outer product, a box, or taps that are zero."""

import dataclasses
import functools
import math
from collections.abc import Sequence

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

# Passes must win by the time that they take to set up.
LEAD_NANOSECONDS = 300_000
# Ten times what a look takes for each tap.
TAP_NANOSECONDS = 100
# In epsilons. The far taps of exp(-r^2) round by r^2 of them, though they weigh next to nothing.
FAR_TAPS, ALL_TAPS = 128, 2


def box(problem: Problem, stored: str, divisor: float) -> WeightedPass:
    """Return the pass that divides the sum of a window."""
    scale = 0.5 ** problem.taps.bit_length()
    return WeightedPass(Pass(problem, stored, "box"), np.array([scale, scale * divisor]))


def listed(problem: Problem, stored: str, h: Array) -> WeightedPass:
    """Return the pass that has only the taps which are not zero."""
    window = h.ravel()[::-1]
    places = np.flatnonzero(window)
    return WeightedPass(Pass(problem, stored, "sparse", tuple(places.tolist())), window[places])


def _quickest(problem: Problem, stored: str, h: Array, skipping: bool, exact: bool) -> WeightedPass:
    tap = h.flat[0]
    if problem.is_real and skipping and not h.all():
        return listed(problem, stored, h)
    is_line = problem.is_real and h.size == max(h.shape) > BOX_TAPS
    if is_line and (tap == 1 if exact else 1e-20 < abs(tap) < 1e20) and (h == tap).all():
        return box(problem, stored, 1 / tap)
    return WeightedPass(Pass(problem, stored), h)


def is_whole(h: Array) -> bool:
    """Return whether all taps are integers that doubles hold."""
    return h.dtype.kind != "c" and bool(((h == np.trunc(h)) & (np.abs(h) < 2**53)).all())


@np.errstate(all="ignore")
def factors(h: Array, eps: float, rtol: float) -> list[Array] | None:
    """Return lines whose outer product is h, to rounding, and to `rtol` in each tap.

    Those of integers are integers. They are the lines through the largest tap, scaled.
    """
    sizes = np.abs(h)
    pivot = np.unravel_index(sizes.argmax(), h.shape)
    *lines, last = (
        h[tuple(slice(None) if n == axis else slice(i, i + 1) for n, i in enumerate(pivot))]
        for axis in np.flatnonzero(np.array(h.shape) > 1)
    )
    if whole := is_whole(h):
        lines = [line / np.gcd.reduce(line.astype(np.int64), None) for line in lines]
        last = last / math.prod(line.flat[np.abs(line).argmax()] for line in lines)
    else:
        lines = [line / h[pivot] for line in lines]
    error = np.abs(functools.reduce(np.multiply, lines, last) - h)
    allowed = 0 if whole else max(3 * (len(lines) + 1) * eps, min(rtol, FAR_TAPS * eps))
    close = (error <= allowed * sizes).all() and error.sum() <= ALL_TAPS * eps * sizes.sum()
    return [*lines, last] if close else None


def _separated(
    problem: Problem, stored: str, lines: list[Array], skipping: bool, exact: bool
) -> list[WeightedPass]:
    """Return a pass for each line. The first also takes the windows of the other axes."""
    passes, shape, fill = [], problem.x_shape, problem.fill
    for n, line in enumerate(lines, 1):
        if n < len(lines) and not exact:  # No pass but the last makes values larger.
            gain = math.ldexp(1, math.frexp(np.abs(line).sum())[1])
            line, lines[-1] = line / gain, lines[-1] * gain
        axes = tuple(
            axis if k == axis.taps and (k > 1 or n == 1) else Axis(length, 1, length, batch=True)
            for axis, k, length in zip(problem.axes, line.shape, shape, strict=True)
        )
        own = dataclasses.replace(problem, axes=axes, fill=fill)
        dtype = stored if n == len(lines) else own.dtype
        passes.append(_quickest(own, dtype, line, skipping, exact))
        shape, fill = own.y_shape, fill * line.sum().item()
    return passes


def quickest_passes(
    operation: Operation, stored: str, h: Array, skipping: bool
) -> list[WeightedPass]:
    """Return one pass, or one for each axis. The filter is of doubles, and not all zeros."""
    problem, exact = operation.problem, operation.exact
    offers = [[_quickest(problem, stored, h, skipping, exact)]]
    eps, rtol = float(np.finfo(problem.dtype).eps), operation.rtol
    rtol = 0 if operation.method == "direct" else math.inf if rtol is None else rtol / 2
    if h.size > max(h.shape) and np.isfinite(problem.fill) and (lines := factors(h, eps, rtol)):
        offers.append(_separated(problem, stored, lines, skipping, exact))
    return min(offers, key=functools.partial(cost, operation.engine))


def cost(name: str, passes: Sequence[WeightedPass]) -> float:
    """Return the nanoseconds that an engine takes."""
    return pipeline_cost([one.how for one in passes], engine(name).model())


def _skips_zeros(operation: Operation) -> bool:
    return operation.exact or operation.nan_policy == "unchecked"


def worth_detecting(operation: Operation, nanoseconds: float) -> bool:
    """Return whether some filter would make passes quicker than a plan of this cost."""
    problem = operation.problem
    if nanoseconds < max(LEAD_NANOSECONDS, TAP_NANOSECONDS * problem.taps) or not (
        operation.engine == "simd"
        and operation.method in ("auto", "direct")
        and (operation.exact or operation.nan_policy in ("propagate", "unchecked"))
        and problem.is_plain
        and all(a.taps == 1 or (not a.batch and a.taps <= a.samples) for a in problem.axes)
    ):
        return False
    lines = [min(k, BOX_TAPS) + PASS_TAPS for k in problem.h_shape if k > 1]
    least = PASS_TAPS if _skips_zeros(operation) else sum(lines)
    return taps_cost(problem, engine("simd").model(), least) + LEAD_NANOSECONDS < nanoseconds


@np.errstate(all="ignore")
def detect_structure(
    operation: Operation, nanoseconds: float, dtype: str, h: Array
) -> list[WeightedPass] | None:
    """Return the passes that beat a plan, for this filter and an x of this dtype."""
    problem, h = operation.problem, h.astype(np.result_type(operation.problem.dtype, float))
    gain, stored = float(np.abs(h).sum()), "int64" if operation.exact else problem.dtype
    if not 0 < gain < float(np.finfo(problem.dtype).max) / 4:
        return None
    if operation.exact:
        largest = gain * max(largest_magnitude(dtype), abs(problem.fill))
        if largest >= 2**52:
            return None
        problem = dataclasses.replace(problem, dtype="float32" if largest < 2**24 else "float64")
        operation = operation._replace(problem=problem)
    passes = quickest_passes(operation, stored, h, _skips_zeros(operation))
    plain = len(passes) == 1 and passes[0].how.kind == "dense"
    return None if plain or cost("simd", passes) + LEAD_NANOSECONDS >= nanoseconds else passes


def plan_in_use(operation: Operation, plan: Plan, dtype: str, h: Array) -> Plan:
    """Return the plan, or that of the passes which take its place for an x of this dtype."""
    seen = worth_detecting(operation, plan.nanoseconds) and readable(h)
    passes = detect_structure(operation, plan.nanoseconds, dtype, to_host(h)) if seen else None
    if not passes:
        return plan
    direct = direct_plan(operation.problem, engine("simd").model())
    shapes = tuple(one.how.problem.h_shape for one in passes)
    return dataclasses.replace(direct, passes=shapes, nanoseconds=cost("simd", passes))


def with_structure_detection(
    operation: Operation, nanoseconds: float, inner: BoundCall
) -> BoundCall:
    """Return the layer that runs passes in the place of `inner`, where they beat its time."""
    if not worth_detecting(operation, nanoseconds):
        return inner
    latest: tuple[object, BoundPipeline | None] = None, None

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        nonlocal latest
        (known, run), key = latest, (x.dtype, h.dtype, h.tobytes())
        if key != known:
            passes = detect_structure(operation, nanoseconds, x.dtype.name, h)
            run = bind_pipeline("simd", passes) if passes else None
            latest = key, run
        return run(x, out, workers) if run else inner(x, h, out, workers)

    return call
