"""Infinities and NaNs that propagate, or are refused.

A direct sum gets them right by itself. In a transform one spoils its whole tile, so an engine finds
out almost for free, and finite data never comes here. The remedy is to convolve the finite values
alone, and to mark the outputs that the others reach: only in those tiles, if the engine can tell.
"""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import cast, supports
from pac_array._arrays.library import Array
from pac_array._arrays.terms import strided
from pac_array._arrays.windows import extended, sliding
from pac_array._core.convolution import Convolution, planned
from pac_array._engines.interface import BoundCall
from pac_array._engines.retries import NonFinite, RetryPass, no_retries
from pac_array._problem import Box, Operation, Problem
from pac_array._values.tolerance import certified, cheapest

# A look at the taps takes some microseconds. A quicker direct sum is tried first instead.
TRIAL_NANOSECONDS = 50_000
SLAB_OUTPUTS = 1 << 18


def _plain(operation: Operation) -> Convolution:
    return planned(operation.problem, operation.engine, operation.method)


def counting(operation: Operation, like: Array, fill: float) -> Operation:
    """Return the operation for arrays of -1, 0 and 1, whose result is to be rounded."""
    dtype = "float64" if supports(like, "float64") else "float32"
    method = "direct" if operation.method == "direct" else "auto"
    return operation.variant("unchecked", dtype=dtype, fill=fill)._replace(method=method, rtol=None)


def require_finite(**inputs: Array) -> None:
    """Raise if an input holds an inf or a NaN."""
    for name, array in inputs.items():
        xp = namespace(array)
        if array.dtype != xp.bool and not xp.all(xp.isfinite(array)):
            raise ValueError(
                f"{name} holds a NaN or an infinity, and nan_policy='raise'. "
                "Remove it, or use nan_policy='propagate' or 'omit'."
            )


def raising(operation: Operation, convolution: Convolution) -> BoundCall:
    """Return the layer for "raise"."""
    run, fill = certified(operation, convolution), np.asarray(operation.problem.fill)
    unread = not convolution.plan.problem.reaches_all

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if out is not None or unread:  # An engine finds out too late, or never.
            require_finite(x=x, h=h, fill_value=fill)
        y = run(x, h, out, workers, no_retries)
        if type(y) is not NonFinite:
            return y
        require_finite(x=x, h=h, fill_value=fill)
        return _propagate(operation, x, h, workers)

    return call


def propagating(operation: Operation, convolution: Convolution) -> BoundCall:
    """Return the layer for "propagate"."""
    if convolution.plan.method == "direct":
        return _summing(operation, convolution)
    run, problem = certified(operation, convolution), convolution.plan.problem

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        y = run(x, h, out, workers, lambda h: [RetryPass("nonfinite_to_zero")])
        if type(y) is not NonFinite:
            return y
        if y.y is None:
            return _propagate(operation, x, h, workers)
        x, h = (h, x) if convolution.swapped else (x, h)
        for box in (slab for swept in y.boxes for slab in _slabs(swept, problem)):
            part, x_box, h_box = problem.cropped(box)
            _mark(
                operation._replace(problem=part), x[x_box], h[h_box], y.y[box], y.uncertain, workers
            )
        return y.y

    return call


def _summing(operation: Operation, convolution: Convolution) -> BoundCall:
    """A direct sum errs only if an inf or a NaN among its taps meets the zeros around x."""
    run, quick = convolution.run, convolution.plan.nanoseconds < TRIAL_NANOSECONDS

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if quick and type(y := run(x, h, out, workers, no_retries)) is not NonFinite:
            return y
        xp = namespace(x)
        taps = cast(x if convolution.swapped else h, operation.problem.dtype)
        if xp.all(xp.isfinite(taps)):
            return run(x, h, out, workers)
        return _propagate(operation, x, h, workers)

    return call if operation.problem.zero_extended else run


def _slabs(box: Box, problem: Problem) -> Iterator[Box]:
    """Cut a box along its first long axis, so that masks stay in cache."""
    lengths = [side.stop - side.start for side in box]
    axis = next((n for n, length in enumerate(lengths) if length > 1), 0)
    step = max(SLAB_OUTPUTS // math.prod(lengths[axis + 1 :]), 4 * problem.widths[axis] - 3)
    for start in range(box[axis].start, box[axis].stop, step):
        yield *box[:axis], slice(start, min(start + step, box[axis].stop)), *box[axis + 1 :]


def plainly(operation: Operation) -> BoundCall:
    """Return an operation that propagates or is unchecked."""
    rule = certified if operation.nan_policy == "unchecked" else propagating
    return rule(operation, cheapest(operation, _plain(operation)))


def reached(marked: Array, problem: Problem, fill: bool) -> Array:
    """Return the outputs that depend on a marked sample, or on the fill value if that is marked."""
    xp = namespace(marked)
    marks = strided(
        sliding(xp.logical_or, extended(marked, problem, fill), problem.widths), problem
    )
    return xp.any(marks, axis=problem.summed, keepdims=True) if problem.summed else marks


def _mark(
    operation: Operation, x: Array, h: Array, y: Array, infinities: bool, workers: int | None
) -> None:
    """Make the outputs that the infs and NaNs of a NumPy array reach what a direct sum would."""
    problem, finite, box = operation.problem, np.isfinite(x), [slice(0, n) for n in y.shape]
    fill_bad = not cmath.isfinite(problem.fill)
    for n in () if fill_bad else problem.convolved:  # A tile often has one, so look only around.
        clean = finite.all(tuple(k for k in range(y.ndim) if k != n)) if y.ndim > 1 else finite
        (samples, taps, outputs, start, *_), marks = problem.axes[n], clean.tobytes()
        low, high = marks.find(0), marks.rfind(0)
        if low < 0:
            return
        if problem.boundary == "constant" or taps <= low <= high < samples - taps:
            box[n] = slice(max(low - start, 0), min(high - start + taps, outputs))
    if any(side.start >= side.stop for side in box):
        return
    local, x_box, _ = problem.cropped(tuple(box))
    x, y, bad = x[x_box], y[tuple(box)], ~finite[x_box]
    if problem.is_real and (cmath.isinf(problem.fill) or (infinities and np.isinf(x).any())):
        y[...] = _spoil(operation._replace(problem=local), x, h, y, workers)
        return
    alone = not fill_bad and problem.boundary == "constant" and np.count_nonzero(bad) == 1
    if (alone and y.ndim == len(problem.convolved)) or (
        spoilt := reached(bad, local, fill_bad)
    ).all():
        y[...] = math.nan
        return
    ones = np.negative(spoilt.view(np.int8))
    for part in [y] if problem.is_real else [y.real, y.imag]:
        bits = part.view(f"i{part.itemsize}")
        bits |= ones  # That is a NaN. A masked copy takes five times as long on short runs.


@np.errstate(all="ignore")
def _propagate(operation: Operation, x: Array, h: Array, workers: int | None) -> Array:
    """Do without an engine's help, on the whole arrays."""
    problem, xp = operation.problem, namespace(x)
    x, h = cast(x, problem.dtype), cast(h, problem.dtype)
    x_part, h_part = (xp.where(xp.isfinite(a), a, xp.zeros_like(a)) for a in (x, h))
    fill = problem.fill if cmath.isfinite(problem.fill) else 0
    y = _without_overflow(operation.variant("unchecked", fill=fill), x_part, h_part, workers)
    return _spoil(operation, x, h, y, workers)


@np.errstate(all="ignore")
def _spoil(operation: Operation, x: Array, h: Array, y: Array, workers: int | None) -> Array:
    """Return the result, given the one for finite values alone."""

    def tally(x: Array, h: Array, fill: float) -> Array:
        return xp.round(_plain(counting(operation, x, fill)).run(x, h, None, workers))

    problem, xp, fill = operation.problem, namespace(x), operation.problem.fill
    x_bad, h_bad, fill_bad = ~xp.isfinite(x), ~xp.isfinite(h), not cmath.isfinite(fill)
    signs_matter = problem.is_real and (
        cmath.isinf(fill) or xp.any(xp.isinf(x)) or xp.any(xp.isinf(h))
    )
    if not (signs_matter or xp.any(h_bad)):
        return xp.where(reached(x_bad, problem, fill_bad), xp.full_like(y, math.nan), y)

    # An output is +inf if all of its non-finite terms are, so count them with and without signs.
    unsigned, signed = [], []
    fill_sign = float(fill.real > 0) - float(fill.real < 0)
    if fill_bad or xp.any(x_bad):
        unsigned.append(tally(x_bad, xp.ones_like(h_bad), float(fill_bad)))
        if signs_matter:
            signed.append(tally(_signs(x, x_bad), _signs(h), fill_sign * fill_bad))
    if xp.any(h_bad):
        unsigned.append(tally(xp.ones_like(x_bad), h_bad, float(fill != 0)))
        if signs_matter:
            signed.append(tally(_signs(x), _signs(h, h_bad), fill_sign))
    terms, spoilt = sum(unsigned), xp.full_like(y, math.nan)
    for sign in (1, -1) if signed else ():
        spoilt = xp.where(sum(signed) == sign * terms, xp.full_like(y, sign * math.inf), spoilt)
    return xp.where(terms == 0, y, spoilt)


def _signs(array: Array, where: Array = None) -> Array:
    """Return the signs, with 0 for NaN and outside a mask."""
    signs = cast(array > 0, "int8") - cast(array < 0, "int8")
    return signs if where is None else signs * cast(where, "int8")


def _without_overflow(operation: Operation, x: Array, h: Array, workers: int | None) -> Array:
    """Convolve finite arrays whose spectra may overflow, though the result does not."""
    xp, fill, plain = namespace(x), operation.problem.fill, _plain(operation)
    if operation.rtol is not None or plain.plan.method == "direct":  # These overflow as sums do.
        return certified(operation, plain)(x, h, None, workers)
    y = plain.run(x, h, None, workers, no_retries)
    if type(y) is not NonFinite:
        return y

    def half_scale(array: Array, at_least: float = 0.0) -> float:
        """Return a power of two near the root of the largest entry; its square could overflow."""
        root = max(float(xp.sqrt(xp.max(xp.abs(array * 0.5)))), math.sqrt(at_least), 1.0)
        return math.ldexp(1, math.frexp(root)[1])

    a, b = half_scale(x, abs(fill)), half_scale(h)
    scaled = _plain(operation.variant("unchecked", fill=fill / a / a))
    return scaled.run(x / a / a, h / b / b, None, workers) * a * a * b * b
