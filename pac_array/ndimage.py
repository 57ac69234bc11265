"""Drop-in replacements for the linear filters of `scipy.ndimage`.

They follow SciPy in argument names, result dtypes and exception types, and return NumPy arrays.
Each output is as right as a direct sum of its own terms.

>>> from pac_array import ndimage
>>> ndimage.uniform_filter([[0.0, 3.0, 0.0, 0.0]], size=3)
array([[1., 1., 1., 0.]])
"""

import numbers
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pac_array._api.checks.arguments import Axes
from pac_array._ndimage.filtering import apply, apply_complex, as_output, combine
from pac_array._ndimage.footprints import (
    as_axes,
    as_axis,
    footprint,
    for_each,
    line,
    placed,
    remembered,
)
from pac_array._ndimage.images import Filter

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

Sizes = int | Sequence[int]
Sigmas = float | Sequence[float]
Modes = str | Sequence[str]

_SLOPE, _CURVATURE, _SOBEL, _PREWITT = (-1, 0, 1), (1, -2, 1), (1, 2, 1), (1, 1, 1)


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
    x, w = _pair(input, weights, cval)
    one = footprint(x.ndim, w.shape, axes, origin, mode, False)
    return _weighted(x, w, one, output, cval, convolving=False)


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
    x, w = _pair(input, weights, cval)
    one = footprint(x.ndim, w.shape, axes, origin, mode, True)
    return _weighted(x, w, one, output, cval, convolving=True)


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
    x, w = _pair(input, weights, cval)
    one = line(x.ndim, axis, _taps(w, False), origin, mode, False)
    return _weighted(x, w, one, output, cval, convolving=False)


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
    x, w = _pair(input, weights, cval)
    one = line(x.ndim, axis, _taps(w, True), origin, mode, True)
    return _weighted(x, w, one, output, cval, convolving=True)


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
    filters = _gaussians(x.ndim, axes, sigma, order, mode, radius, truncate)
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
    one = _gaussian(x.ndim, axis, sigma, order, mode, radius, truncate)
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
    filters = _means(x.ndim, axes, size, origin, mode)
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
    one = _mean(x.ndim, axis, size, origin, mode)
    return apply(x, [one], cval, as_output(output, x, x.dtype.kind == "c"))


def sobel(
    input: ArrayLike,
    axis: int = -1,
    output: Any = None,
    mode: Modes = "reflect",
    cval: complex = 0.0,
) -> Any:
    """Take the slope along one axis and smooth the others, as `scipy.ndimage.sobel` does."""
    x = np.asarray(input)
    return apply(x, _edges(x.ndim, axis, _SOBEL, mode), cval, as_output(output, x))


def prewitt(
    input: ArrayLike,
    axis: int = -1,
    output: Any = None,
    mode: Modes = "reflect",
    cval: complex = 0.0,
) -> Any:
    """Take the slope along one axis and sum the others, as `scipy.ndimage.prewitt` does."""
    x = np.asarray(input)
    return apply(x, _edges(x.ndim, axis, _PREWITT, mode), cval, as_output(output, x))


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
    return combine(x, _curvatures(x.ndim, axes, mode), cval, as_output(output, x))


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
    sigmas = tuple(placed(for_each("sigma", sigma, len(axes)), axes, x.ndim))
    terms = _derivatives(x.ndim, 2, sigmas, mode, axes, **kwargs)
    return combine(x, terms, cval, as_output(output, x))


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
    terms = _derivatives(x.ndim, 1, sigma, mode, axes, **kwargs)
    return combine(x, terms, cval, as_output(output, x), norm=True)


def _pair(input: ArrayLike, weights: ArrayLike, cval: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    x, w = np.asarray(input), np.asarray(weights)
    if w.dtype.kind == "c" != x.dtype.kind and np.iscomplexobj(cval):
        raise ValueError(f"cval={cval!r} is complex, and the input is real. Pass a real one.")
    return x, w


def _weighted(
    x: NDArray[Any], w: NDArray[Any], one: Filter, output: Any, cval: Any, convolving: bool
) -> Any:
    window = w.ravel()[::-1] if convolving else w
    if w.dtype.kind != "c":
        return apply(x, (one.weighted(window),), cval, as_output(output, x, x.dtype.kind == "c"))
    real, imag = map(one.weighted, (window.real, window.imag if convolving else -window.imag))
    return apply_complex(x, real, imag, cval, as_output(output, x, True))


def _taps(w: NDArray[Any], convolving: bool) -> int:
    if w.ndim != 1 or not w.size:
        error = IndexError if convolving and not w.ndim else RuntimeError
        raise error(f"weights has shape {w.shape}. Pass a sequence of at least one.")
    return w.size


@remembered
def _mean(ndim: int, axis: Any, size: Any, origin: Any, mode: Any) -> Filter:
    if size < 1:
        raise RuntimeError(f"size={size!r} is not valid. Pass a positive integer.")
    return line(ndim, axis, operator.index(size), origin, mode)._replace(kind="mean")


@remembered
def _means(ndim: int, axes: Any, size: Any, origin: Any, mode: Any) -> list[Filter]:
    each = _by_axis(as_axes(axes, ndim), size=size, origin=origin, mode=mode)
    return [_mean(ndim, axis, int(n), *rest) for axis, n, *rest in each if n > 1]


@remembered
def _edges(ndim: int, axis: Any, smoothing: Sequence[int], mode: Any) -> list[Filter]:
    axis, modes = as_axis(axis, ndim), for_each("mode", mode, ndim)
    lines = [(axis, _SLOPE), *((n, smoothing) for n in range(ndim) if n != axis)]
    return [line(ndim, n, 3, 0, modes[n]).weighted(weights) for n, weights in lines]


@remembered
def _curvatures(ndim: int, axes: Any, mode: Any) -> list[list[Filter]]:
    each = _by_axis(as_axes(axes, ndim), mode=mode)
    return [[line(ndim, axis, 3, 0, own).weighted(_CURVATURE)] for axis, own in each]


@remembered
def _gaussian(
    ndim: int, axis: Any, sigma: Any, order: Any, mode: Any, radius: Any, truncate: Any
) -> Filter:
    """Return a derivative of the Gaussian g, by Hermite's recurrence.

    The n-th is p[n] g, where p[n + 1] = -(x p[n] + n p[n - 1]) / sigma^2.
    """
    sigma = float(sigma)
    radius = int(truncate * sigma + 0.5) if radius is None else radius
    if not isinstance(radius, numbers.Integral) or radius < 0:
        raise ValueError(
            f"Radius must be a nonnegative integer, and is {radius!r}. "
            "Pass one, or a positive sigma and truncate."
        )
    if order < 0:
        raise ValueError(f"order={order} is not valid. Pass 0, or the order of a derivative.")
    if sigma == 0:
        raise ZeroDivisionError("sigma=0 is not valid for one axis. Pass a positive one.")
    x, variance = np.arange(int(radius), -int(radius) - 1, -1.0), sigma * sigma
    g, before, p = np.exp(-0.5 / variance * x**2), 0 * x, 1 + 0 * x
    for n in range(order or 0):
        before, p = p, -(x * p + n * before) / variance
    return line(ndim, axis, x.size, 0, mode).weighted(p * (g / g.sum()))


@remembered
def _gaussians(
    ndim: int, axes: Any, sigma: Any, order: Any, mode: Any, radius: Any, truncate: Any
) -> list[Filter]:
    each = _by_axis(as_axes(axes, ndim), sigma=sigma, order=order, mode=mode, radius=radius)
    return [_gaussian(ndim, n, own, *rest, truncate) for n, own, *rest in each if own > 1e-15]


def _derivatives(
    ndim: int,
    order: int,
    sigma: Any,
    mode: Any,
    axes: Any,
    /,
    *,
    truncate: float = 4.0,
    radius: Any = None,
) -> list[list[Filter]]:
    """Return the filters of the derivative along each axis. Its mode holds for all of them."""
    return [
        _gaussians(ndim, None, sigma, tuple(placed([order], [axis], ndim)), own, radius, truncate)
        for axis, own in _by_axis(as_axes(axes, ndim), mode=mode)
    ]


def _by_axis(axes: Sequence[int], **arguments: Any) -> Iterator[tuple[Any, ...]]:
    """Yield each axis with its own value of each argument."""
    return zip(axes, *(for_each(*item, len(axes)) for item in arguments.items()), strict=True)
