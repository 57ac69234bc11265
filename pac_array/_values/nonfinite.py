"""Infinities and NaNs.

One non-finite sample spoils a whole transform, so an engine finds out almost for free, and finite
data never comes here. The remedy is to convolve the finite values alone, and to find the outputs
that the others reach by convolving indicators, which counts them.
"""

import cmath
import math
from collections.abc import Callable

import numpy as np

from pac_array._arrays import Array, cast, namespace, supports
from pac_array._core.convolution import Convolution, Ready, planned
from pac_array._problem import Operation


def _plain(operation: Operation) -> Convolution:
    return planned(operation.problem, operation.engine, operation.method)


def _counting(operation: Operation, like: Array, fill: float) -> Operation:
    """Return the operation for arrays of -1, 0 and 1."""
    dtype = "float64" if supports(like, "float64") else "float32"
    return operation.variant("unchecked", dtype=dtype, fill=fill)._replace(method="auto")


def require_finite(**inputs: Array) -> None:
    """Raise if an input holds an inf or a NaN."""
    for name, array in inputs.items():
        xp = namespace(array)
        if array.dtype != xp.bool and not xp.all(xp.isfinite(array)):
            raise ValueError(
                f"{name} holds a NaN or an infinity, and nan_policy='raise'. "
                "Remove it, or use nan_policy='propagate' or 'omit'."
            )


def checked(operation: Operation, convolution: Convolution) -> Ready:
    """Return the layer that tests for infs and NaNs, and then follows the policy."""
    run, policy, fill = convolution.run, operation.nan_policy, np.asarray(operation.problem.fill)

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if out is not None and policy == "raise":  # An engine finds out too late.
            require_finite(x=x, h=h, fill_value=fill)
        y = run(x, h, out, workers, True)
        if y is not None:
            return y
        if policy == "raise":
            require_finite(x=x, h=h, fill_value=fill)
        if policy == "omit":
            return omit(operation, lambda part: checked(part, _plain(part)), x, h, workers)
        return _propagate(operation, x, h, workers)

    return call


@np.errstate(all="ignore")
def omit(
    operation: Operation,
    ready: Callable[[Operation], Ready],
    x: Array,
    h: Array,
    workers: int | None,
) -> Array:
    """Leave out the NaNs of x, and scale each output up by the weight that it lost."""
    problem, xp = operation.problem, namespace(x)

    def convolve(part: Operation, x: Array, h: Array) -> Array:
        return ready(part)(cast(x, part.dtype), cast(h, part.dtype), None, workers)

    x, h = cast(x, problem.dtype), cast(h, problem.dtype)
    missing, fill_missing = xp.isnan(x), cmath.isnan(problem.fill)
    known = xp.where(missing, xp.zeros_like(x), x)
    total = convolve(
        operation.variant("propagate", fill=0 if fill_missing else problem.fill), known, h
    )
    weight = convolve(operation.variant("propagate", fill=float(not fill_missing)), ~missing, h)

    lost = xp.round(convolve(_counting(operation, x, float(fill_missing)), missing, h != 0))
    taps = xp.sum(xp.astype(h != 0, lost.dtype), axis=problem.convolved, keepdims=True)
    whole, void = lost == 0, lost == taps
    weight = xp.where(whole | void, xp.ones_like(weight), weight)
    scaled = total * xp.sum(h, axis=problem.convolved, keepdims=True) / weight
    return xp.where(whole, total, xp.where(void, xp.full_like(total, math.nan), scaled))


@np.errstate(all="ignore")
def _propagate(operation: Operation, x: Array, h: Array, workers: int | None) -> Array:
    def tally(x: Array, h: Array, fill: float) -> Array:
        return xp.round(_plain(_counting(operation, x, fill)).run(x, h, None, workers))

    problem, xp, fill = operation.problem, namespace(x), operation.problem.fill
    x, h, fill_bad = cast(x, problem.dtype), cast(h, problem.dtype), not cmath.isfinite(fill)
    x_bad, h_bad = ~xp.isfinite(x), ~xp.isfinite(h)
    finite = xp.where(x_bad, xp.zeros_like(x), x), xp.where(h_bad, xp.zeros_like(h), h)
    y = _without_overflow(
        operation.variant("unchecked", fill=0 if fill_bad else fill), *finite, workers
    )

    # An output is +inf if all of its non-finite terms are, so count them with and without signs.
    unsigned, signed = [], []
    signs_matter = problem.is_real and (
        cmath.isinf(fill) or xp.any(xp.isinf(x)) or xp.any(xp.isinf(h))
    )
    fill_sign = float(fill.real > 0) - float(fill.real < 0)
    if fill_bad or xp.any(x_bad):
        unsigned.append(tally(x_bad, xp.ones_like(h_bad), float(fill_bad)))
        if signs_matter:
            signed.append(tally(_signs(x, x_bad), _signs(h), fill_sign * fill_bad))
    if xp.any(h_bad):
        unsigned.append(tally(xp.ones_like(x_bad), h_bad, float(fill != 0)))
        if signs_matter:
            signed.append(tally(_signs(x), _signs(h, h_bad), fill_sign))
    if not unsigned:
        return y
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
    xp, fill = namespace(x), operation.problem.fill
    y = _plain(operation).run(x, h, None, workers, True)
    if y is not None:
        return y

    def half_scale(array: Array, at_least: float = 0.0) -> float:
        """Return a power of two near the root of the largest entry; its square could overflow."""
        root = max(float(xp.sqrt(xp.max(xp.abs(array * 0.5)))), math.sqrt(at_least), 1.0)
        return math.ldexp(1, math.frexp(root)[1])

    a, b = half_scale(x, abs(fill)), half_scale(h)
    scaled = _plain(operation.variant("unchecked", fill=fill / a / a))
    return scaled.run(x / a / a, h / b / b, None, workers) * a * a * b * b
