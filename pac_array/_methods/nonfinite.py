"""Infinities and NaNs.

One non-finite sample spoils a whole transform, so an engine finds out almost for free, and finite
data never comes here. The remedy is to convolve the finite values alone, and to find the outputs
that the others reach by convolving indicators, which counts them.
"""

from __future__ import annotations

import cmath
import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pac_array._arrays import Array, cast, namespace, supports

if TYPE_CHECKING:
    from pac_array._methods.convolution import Convolution
    from pac_array._methods.lazy.convolution import LazyConvolution


class _Operands(NamedTuple):
    """Convolves other arrays of the same shapes, with another fill value."""

    like: Convolution | LazyConvolution
    workers: int | None

    def convolve(self, x: Array, h: Array, fill: complex, policy: str = "unchecked") -> Array:
        problem = dataclasses.replace(self.like.problem, fill=fill)
        return self.like.variant(problem, nan_policy=policy)(x, h, workers=self.workers)

    def tally(self, x: Array, h: Array, fill: float) -> Array:
        """Convolve arrays of -1, 0 and 1."""
        dtype = "float64" if supports(x, "float64") else "float32"
        problem = dataclasses.replace(self.like.problem, dtype=dtype, fill=fill)
        convolution = self.like.variant(problem, nan_policy="unchecked", method="auto")
        return namespace(x).round(convolution(cast(x, dtype), cast(h, dtype), workers=self.workers))


def require_finite(**inputs: Array) -> None:
    """Raise if an input holds an inf or a NaN."""
    for name, array in inputs.items():
        xp = namespace(array)
        if array.dtype != xp.bool and not xp.all(xp.isfinite(array)):
            raise ValueError(
                f"{name} holds a NaN or an infinity, and nan_policy='raise'. "
                "Remove it, or use nan_policy='propagate' or 'omit'."
            )


def convolve_traced(
    convolution: Convolution, x: Array, h: Array, workers: int | None, prepared: Any
) -> Array:
    """Convolve without reading a value, as under ``jax.jit``."""
    policy = convolution.settings.nan_policy
    if policy == "raise":
        raise ValueError(
            "nan_policy='raise' needs values, which a traced array does not have. "
            "Use nan_policy='unchecked' here, and check the inputs outside the traced function."
        )
    if policy == "omit":
        return omit(convolution, x, h, workers)
    return convolution.run(x, h, None, False, workers, prepared)


@np.errstate(all="ignore")
def recover(convolution: Convolution, x: Array, h: Array, workers: int | None) -> Array:
    """Give the result of a convolution that met an inf or a NaN, as its policy defines it."""
    problem, policy = convolution.problem, convolution.settings.nan_policy
    if policy == "raise":
        require_finite(x=x, h=h, fill_value=np.asarray(problem.fill))
    if policy == "omit":
        return omit(convolution, x, h, workers)
    x, h = cast(x, problem.dtype), cast(h, problem.dtype)
    return _propagate(convolution, x, h, workers)


@np.errstate(all="ignore")
def omit(
    convolution: Convolution | LazyConvolution, x: Array, h: Array, workers: int | None
) -> Array:
    """Leave out the NaNs of x, and scale each output up by the weight that it lost."""
    problem, xp, operands = convolution.problem, namespace(x), _Operands(convolution, workers)
    x, h = cast(x, problem.dtype), cast(h, problem.dtype)
    missing, fill_missing = xp.isnan(x), cmath.isnan(problem.fill)
    known = xp.where(missing, xp.zeros_like(x), x)
    total = operands.convolve(known, h, 0 if fill_missing else problem.fill, "propagate")
    weight = operands.convolve(
        cast(~missing, problem.dtype), h, float(not fill_missing), "propagate"
    )

    lost = operands.tally(missing, h != 0, float(fill_missing))
    taps = xp.sum(xp.astype(h != 0, lost.dtype), axis=problem.convolved, keepdims=True)
    whole, void = lost == 0, lost == taps
    weight = xp.where(whole | void, xp.ones_like(weight), weight)
    scaled = total * xp.sum(h, axis=problem.convolved, keepdims=True) / weight
    return xp.where(whole, total, xp.where(void, xp.full_like(total, math.nan), scaled))


def _propagate(convolution: Convolution, x: Array, h: Array, workers: int | None) -> Array:
    operands, fill = _Operands(convolution, workers), convolution.problem.fill
    xp, fill_bad = namespace(x), not cmath.isfinite(fill)
    x_bad, h_bad = ~xp.isfinite(x), ~xp.isfinite(h)
    finite = xp.where(x_bad, xp.zeros_like(x), x), xp.where(h_bad, xp.zeros_like(h), h)
    y = _without_overflow(convolution, *finite, 0 if fill_bad else fill, workers)

    # An output is +inf if all of its non-finite terms are, so count them with and without signs.
    unsigned, signed = [], []
    signs_matter = operands.like.problem.is_real and (
        cmath.isinf(fill) or xp.any(xp.isinf(x)) or xp.any(xp.isinf(h))
    )
    fill_sign = float(fill.real > 0) - float(fill.real < 0)
    if fill_bad or xp.any(x_bad):
        unsigned.append(operands.tally(x_bad, xp.ones_like(h_bad), float(fill_bad)))
        if signs_matter:
            signed.append(operands.tally(_signs(x, x_bad), _signs(h), fill_sign * fill_bad))
    if xp.any(h_bad):
        unsigned.append(operands.tally(xp.ones_like(x_bad), h_bad, float(fill != 0)))
        if signs_matter:
            signed.append(operands.tally(_signs(x), _signs(h, h_bad), fill_sign))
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


def _without_overflow(
    convolution: Convolution, x: Array, h: Array, fill: complex, workers: int | None
) -> Array:
    """Convolve finite arrays whose spectra may overflow, though the result does not."""
    xp, operands = namespace(x), _Operands(convolution, workers)
    problem = dataclasses.replace(convolution.problem, fill=fill)
    y = convolution.variant(problem).run(x, h, None, True, operands.workers)
    if y is not None:
        return y

    def half_scale(array: Array, at_least: float = 0.0) -> float:
        """Return a power of two near the root of the largest entry; its square could overflow."""
        root = max(float(xp.sqrt(xp.max(xp.abs(array * 0.5)))), math.sqrt(at_least), 1.0)
        return math.ldexp(1, math.frexp(root)[1])

    a, b = half_scale(x, abs(fill)), half_scale(h)
    return operands.convolve(x / a / a, h / b / b, fill / a / a) * a * a * b * b
