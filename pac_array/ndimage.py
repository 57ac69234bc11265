"""Drop-in replacements for the linear filters of `scipy.ndimage`.

They follow SciPy in argument names, result dtypes and exception types, and return NumPy arrays.
Each output is as right as a direct sum of its own terms.

>>> from pac_array import ndimage
>>> ndimage.uniform_filter([[0.0, 3.0, 0.0, 0.0]], size=3)
array([[1., 1., 1., 0.]])
"""

import functools
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pac_array._api import filtering
from pac_array._api.filtering import Output, along, apply, as_axes, as_axis, as_output, for_each
from pac_array._values.images import Filter

__all__ = [
    "convolve",
    "convolve1d",
    "correlate",
    "correlate1d",
    "gaussian_filter",
    "gaussian_filter1d",
    "gaussian_gradient_magnitude",
    "gaussian_laplace",
    "laplace",
    "prewitt",
    "sobel",
    "uniform_filter",
    "uniform_filter1d",
]

Axes = int | Sequence[int] | None
Sizes = int | Sequence[int]
Sigmas = float | Sequence[float]
Modes = str | Sequence[str]

_SLOPE, _CURVATURE, _SOBEL, _PREWITT = (
    np.array(weights, float).tobytes() for weights in ([-1, 0, 1], [1, -2, 1], [1, 2, 1], [1, 1, 1])
)


def correlate(
    input: ArrayLike,
    weights: ArrayLike,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: Sizes = 0,
    *,
    axes: Axes = None,
) -> Any:
    """Correlate with an array of weights, as `scipy.ndimage.correlate` does."""
    return _by_footprint(input, weights, output, mode, cval, origin, axes, False)


def convolve(
    input: ArrayLike,
    weights: ArrayLike,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: Sizes = 0,
    *,
    axes: Axes = None,
) -> Any:
    """Convolve with an array of weights, as `scipy.ndimage.convolve` does."""
    return _by_footprint(input, weights, output, mode, cval, origin, axes, True)


def correlate1d(
    input: ArrayLike,
    weights: ArrayLike,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: int = 0,
) -> Any:
    """Correlate along one axis, as `scipy.ndimage.correlate1d` does."""
    return _by_line(input, weights, axis, output, mode, cval, origin, False)


def convolve1d(
    input: ArrayLike,
    weights: ArrayLike,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: int = 0,
) -> Any:
    """Convolve along one axis, as `scipy.ndimage.convolve1d` does."""
    return _by_line(input, weights, axis, output, mode, cval, origin, True)


def gaussian_filter(
    input: ArrayLike,
    sigma: Sigmas,
    order: Sizes = 0,
    output: Any = None,
    mode: Modes = "reflect",
    cval: complex = 0.0,
    truncate: float = 4.0,
    *,
    radius: Sizes | None = None,
    axes: Axes = None,
) -> Any:
    """Smooth with a Gaussian or its derivatives, as `scipy.ndimage.gaussian_filter` does."""
    x = np.asarray(input)
    filters = _gaussians(x.ndim, as_axes(axes, x.ndim), sigma, order, mode, truncate, radius)
    return apply(x, filters, cval, as_output(output, x))


def gaussian_filter1d(
    input: ArrayLike,
    sigma: float,
    axis: int = -1,
    order: int = 0,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    truncate: float = 4.0,
    *,
    radius: int | None = None,
) -> Any:
    """Smooth along one axis, as `scipy.ndimage.gaussian_filter1d` does."""
    x = np.asarray(input)
    one = _gaussian(x.ndim, as_axis(axis, x.ndim), sigma, order, mode, truncate, radius)
    return apply(x, [one], cval, as_output(output, x, x.dtype.kind == "c"))


def uniform_filter(
    input: ArrayLike,
    size: Sizes = 3,
    output: Any = None,
    mode: Modes = "reflect",
    cval: complex = 0.0,
    origin: Sizes = 0,
    *,
    axes: Axes = None,
) -> Any:
    """Average over a box, as `scipy.ndimage.uniform_filter` does."""
    x = np.asarray(input)
    axes = as_axes(axes, x.ndim)
    each = (
        for_each(*pair, len(axes)) for pair in [("size", size), ("origin", origin), ("mode", mode)]
    )
    filters = [
        _mean(x.ndim, axis, int(n), *rest)
        for axis, n, *rest in zip(axes, *each, strict=True)
        if n > 1
    ]
    return apply(x, filters, cval, as_output(output, x, x.dtype.kind == "c"))


def uniform_filter1d(
    input: ArrayLike,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: int = 0,
) -> Any:
    """Average along one axis, as `scipy.ndimage.uniform_filter1d` does."""
    x = np.asarray(input)
    one = _mean(x.ndim, as_axis(axis, x.ndim), size, origin, mode)
    return apply(x, [one], cval, as_output(output, x, x.dtype.kind == "c"))


def sobel(
    input: ArrayLike,
    axis: int = -1,
    output: Any = None,
    mode: Modes = "reflect",
    cval: complex = 0.0,
) -> Any:
    """Take the slope along one axis and smooth the others, as `scipy.ndimage.sobel` does."""
    return _edges(input, axis, _SOBEL, output, mode, cval)


def prewitt(
    input: ArrayLike,
    axis: int = -1,
    output: Any = None,
    mode: Modes = "reflect",
    cval: complex = 0.0,
) -> Any:
    """Take the slope along one axis and sum the others, as `scipy.ndimage.prewitt` does."""
    return _edges(input, axis, _PREWITT, output, mode, cval)


def laplace(
    input: ArrayLike,
    output: Any = None,
    mode: Modes = "reflect",
    cval: complex = 0.0,
    *,
    axes: Axes = None,
) -> Any:
    """Add up the second differences, as `scipy.ndimage.laplace` does."""
    x = np.asarray(input)
    terms = [[along(x.ndim, n, 3, 1, _CURVATURE, own)] for n, own in _with_modes(axes, x, mode)]
    return _total(x, terms, cval, as_output(output, x))


def gaussian_laplace(
    input: ArrayLike,
    sigma: Sigmas,
    output: Any = None,
    mode: Modes = "reflect",
    cval: complex = 0.0,
    *,
    axes: Axes = None,
    **kwargs: Any,
) -> Any:
    """Add up second Gaussian derivatives, as `scipy.ndimage.gaussian_laplace` does."""
    x = np.asarray(input)
    axes = as_axes(axes, x.ndim)
    sigmas = _placed(for_each("sigma", sigma, len(axes)), axes, x.ndim)
    return _total(x, _derivatives(x, 2, sigmas, mode, axes, **kwargs), cval, as_output(output, x))


def gaussian_gradient_magnitude(
    input: ArrayLike,
    sigma: Sigmas,
    output: Any = None,
    mode: Modes = "reflect",
    cval: complex = 0.0,
    *,
    axes: Axes = None,
    **kwargs: Any,
) -> Any:
    """Return the norm of the gradient, as `scipy.ndimage.gaussian_gradient_magnitude` does."""
    x = np.asarray(input)
    terms = _derivatives(x, 1, sigma, mode, axes, **kwargs)
    return _total(x, terms, cval, as_output(output, x), norm=True)


def _by_footprint(
    input: ArrayLike,
    weights: ArrayLike,
    output: Any,
    mode: Any,
    cval: Any,
    origin: Any,
    axes: Any,
    convolving: bool,
) -> Any:
    x, w = np.asarray(input), np.asarray(weights)
    axes = as_axes(axes, x.ndim)
    if w.ndim != len(axes) or not w.size:
        raise RuntimeError(
            f"weights has shape {w.shape}, for {len(axes)} axes. "
            "Give it as many dimensions, none of them empty."
        )
    shape = tuple(_placed(w.shape, sorted(axes), x.ndim, 1))
    origins = _placed(for_each("origin", origin, len(axes)), axes, x.ndim)
    centres = tuple(
        [filtering.centre(*pair, convolving) for pair in zip(origins, shape, strict=True)]
    )
    make = functools.partial(filtering.make_filter, "footprint", shape, centres)
    return _weighted(x, w, make, output, mode, cval, convolving)


def _by_line(
    input: ArrayLike,
    weights: ArrayLike,
    axis: Any,
    output: Any,
    mode: Any,
    cval: Any,
    origin: Any,
    convolving: bool,
) -> Any:
    x, w = np.asarray(input), np.asarray(weights)
    if w.ndim != 1 or not w.size:
        error = IndexError if convolving and not w.ndim else RuntimeError
        raise error(f"weights has shape {w.shape}. Pass a sequence of at least one.")
    place = filtering.centre(origin, w.size, convolving)
    make = functools.partial(along, x.ndim, as_axis(axis, x.ndim), w.size, place)
    return _weighted(x, w, make, output, mode, cval, convolving)


def _weighted(
    x: NDArray[Any],
    w: NDArray[Any],
    make: Callable[[bytes, Any], Filter],
    output: Any,
    mode: Any,
    cval: Any,
    convolving: bool,
) -> Any:
    window = w.ravel()[::-1] if convolving else w
    if w.dtype.kind != "c":
        one = make(np.asarray(window, float).tobytes(), mode)
        return apply(x, [one], cval, as_output(output, x, x.dtype.kind == "c"))
    parts = window.real, window.imag if convolving else -window.imag
    real, imag = (make(part.astype(float).tobytes(), mode) for part in parts)
    return filtering.apply_complex(x, real, imag, cval, as_output(output, x, True))


def _placed(values: Sequence[Any], axes: Sequence[int], ndim: int, other: int = 0) -> Sequence[Any]:
    """Return a value for every axis. If all are named, SciPy pays no heed to their order."""
    if len(axes) == ndim:
        return values
    return [values[axes.index(n)] if n in axes else other for n in range(ndim)]


def _with_modes(axes: Any, x: NDArray[Any], mode: Any) -> list[tuple[int, Any]]:
    axes = as_axes(axes, x.ndim)
    return list(zip(axes, for_each("mode", mode, len(axes)), strict=True))


def _mean(ndim: int, axis: int, size: Any, origin: Any, mode: Any) -> Filter:
    if size < 1:
        raise RuntimeError(f"size={size!r} is not valid. Pass a positive integer.")
    size = operator.index(size)
    return along(ndim, axis, size, filtering.centre(origin, size), b"", mode)


def _edges(input: ArrayLike, axis: Any, smoothing: bytes, output: Any, mode: Any, cval: Any) -> Any:
    x = np.asarray(input)
    axis, modes = as_axis(axis, x.ndim), for_each("mode", mode, x.ndim)
    filters = [along(x.ndim, axis, 3, 1, _SLOPE, modes[axis])]
    filters += [along(x.ndim, n, 3, 1, smoothing, modes[n]) for n in range(x.ndim) if n != axis]
    return apply(x, filters, cval, as_output(output, x))


@functools.lru_cache(maxsize=128)
def _bell(sigma: float, order: int, radius: int) -> bytes:
    """Return the weights of a derivative of the Gaussian g, by Hermite's recurrence.

    The n-th is p[n] g, where p[n + 1] = -(x p[n] + n p[n - 1]) / sigma^2.
    """
    x, variance = np.arange(radius, -radius - 1, -1.0), sigma * sigma
    g, before, p = np.exp(-0.5 / variance * x**2), 0 * x, 1 + 0 * x
    for n in range(order):
        before, p = p, -(x * p + n * before) / variance
    return bytes((p * (g / g.sum())).tobytes())


def _gaussian(
    ndim: int, axis: int, sigma: Any, order: Any, mode: Any, truncate: Any, radius: Any
) -> Filter:
    sigma, order = float(sigma), operator.index(order) if order else 0
    radius = int(truncate * sigma + 0.5) if radius is None else radius
    if not isinstance(radius, int | numbers.Integral) or radius < 0:
        raise ValueError(
            f"Radius must be a nonnegative integer, and is {radius!r}. "
            "Pass one, or a positive sigma and truncate."
        )
    if order < 0:
        raise ValueError(f"order={order} is not valid. Pass 0, or the order of a derivative.")
    if sigma == 0:
        raise ZeroDivisionError("sigma=0 is not valid for one axis. Pass a positive one.")
    radius = int(radius)
    return along(ndim, axis, 2 * radius + 1, radius, _bell(sigma, order, radius), mode)


def _gaussians(
    ndim: int,
    axes: Sequence[int],
    sigma: Any,
    order: Any,
    mode: Any,
    truncate: Any = 4.0,
    radius: Any = None,
) -> list[Filter]:
    pairs = ("sigma", sigma), ("order", order), ("mode", mode), ("radius", radius)
    each = zip(axes, *[for_each(name, value, len(axes)) for name, value in pairs], strict=True)
    return [_gaussian(ndim, n, s, o, m, truncate, r) for n, s, o, m, r in each if s > 1e-15]


def _derivatives(
    x: NDArray[Any], order: int, sigma: Any, mode: Any, axes: Any, /, **options: Any
) -> list[list[Filter]]:
    """Return the filters of the derivative along each axis. Its mode holds for all of them."""
    every = range(x.ndim)
    return [
        _gaussians(x.ndim, every, sigma, [order * (n == axis) for n in every], own, **options)
        for axis, own in _with_modes(axes, x, mode)
    ]


@np.errstate(all="ignore")
def _total(
    x: NDArray[Any],
    terms: Sequence[Sequence[Filter]],
    cval: Any,
    output: Output,
    norm: bool = False,
) -> Any:
    """Add up the results of several filterings, or take their norm, in the output's dtype."""
    if not terms:
        return apply(x, [], cval, output)
    fresh = Output(output.dtype)
    apart = output.array is not None and np.may_share_memory(x, output.array)
    total = apply(x, terms[0], cval, fresh if apart else output)
    if norm:
        total *= total
    for filters in terms[1:]:
        term = apply(x, filters, cval, fresh)
        fresh = Output(output.dtype, term)
        total += np.multiply(term, term, term) if norm else term
    if norm:
        working = np.promote_types(total.dtype, np.float32)
        np.sqrt(total, total, dtype=working, casting="unsafe")
    return output.holding(total)
