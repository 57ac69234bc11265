"""The filters whose weights SciPy supplies itself: means, Gaussians, Sobel, Prewitt and Laplace.

Each is a 1-D `Filter`, or a list of them to be applied one after another. `ndim` is the number of
dimensions of x. The other parameters, but for `smoothing`, are the user's arguments of the same
names in `scipy.ndimage`, not yet checked. The lists are cached, so callers must not change them.
Weights are listed as for a correlation: the first multiplies the earliest sample.
"""

import numbers
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from pac_array._ndimage.filters import Filter
from pac_array._ndimage.footprints import (
    as_axes,
    as_axis,
    cached_by_value,
    filter_1d,
    per_axis,
    zip_axes,
)

FIRST_DIFFERENCE = (-1, 0, 1)
SECOND_DIFFERENCE = (1, -2, 1)
SOBEL_SMOOTHING = (1, 2, 1)
PREWITT_SMOOTHING = (1, 1, 1)
# SciPy skips an axis whose sigma is no larger than this.
NEGLIGIBLE_SIGMA = 1e-15


@cached_by_value
def mean(ndim: int, axis: Any, size: Any, origin: Any, mode: Any) -> Filter:
    """Return the filter that averages `size` samples along `axis`."""
    if size < 1:
        raise RuntimeError(f"size={size!r} is not valid. Pass a positive integer.")
    return filter_1d(ndim, axis, operator.index(size), origin, mode)._replace(kind="mean")


@cached_by_value
def means(ndim: int, axes: Any, size: Any, origin: Any, mode: Any) -> list[Filter]:
    """Return the filters that average over a box: a mean for each axis whose size is above 1."""
    arguments = zip_axes(as_axes(axes, ndim), size=size, origin=origin, mode=mode)
    return [
        mean(ndim, axis, int(axis_size), axis_origin, axis_mode)
        for axis, axis_size, axis_origin, axis_mode in arguments
        if axis_size > 1
    ]


@cached_by_value
def edge_detector(ndim: int, axis: Any, smoothing: Sequence[int], mode: Any) -> list[Filter]:
    """Return a first difference along `axis`, and the weights `smoothing` along each other axis."""
    axis = as_axis(axis, ndim)
    modes = per_axis("mode", mode, ndim)
    filters = [_centred(ndim, axis, FIRST_DIFFERENCE, modes[axis])]
    for other_axis in range(ndim):
        if other_axis != axis:
            filters.append(_centred(ndim, other_axis, smoothing, modes[other_axis]))
    return filters


@cached_by_value
def second_differences(ndim: int, axes: Any, mode: Any) -> list[list[Filter]]:
    """Return the summands of the Laplacian: for each of `axes`, a list of just one filter."""
    return [
        [_centred(ndim, axis, SECOND_DIFFERENCE, axis_mode)]
        for axis, axis_mode in zip_axes(as_axes(axes, ndim), mode=mode)
    ]


@cached_by_value
def gaussian(
    ndim: int, axis: Any, sigma: Any, order: Any, mode: Any, radius: Any, truncate: Any
) -> Filter:
    """Return the filter that convolves `axis` with a Gaussian's derivative of this `order`."""
    sigma = float(sigma)
    if radius is None:
        radius = int(truncate * sigma + 0.5)
    if not isinstance(radius, numbers.Integral) or radius < 0:
        raise ValueError(
            f"Radius must be a nonnegative integer, and is {radius!r}. "
            "Pass one, or a positive sigma and truncate."
        )
    if order < 0:
        raise ValueError(f"order={order} is not valid. Pass 0, or the order of a derivative.")
    if sigma == 0:
        raise ZeroDivisionError("sigma=0 is not valid for one axis. Pass a positive one.")
    order = order or 0  # This turns 0.0 into 0, which `range` accepts.
    return _centred(ndim, axis, _gaussian_weights(sigma, order, int(radius)), mode)


@cached_by_value
def gaussians(
    ndim: int, axes: Any, sigma: Any, order: Any, mode: Any, radius: Any, truncate: Any
) -> list[Filter]:
    """Return a `gaussian` for each of `axes` whose sigma is not negligible."""
    arguments = zip_axes(as_axes(axes, ndim), sigma=sigma, order=order, mode=mode, radius=radius)
    return [
        gaussian(ndim, axis, axis_sigma, axis_order, axis_mode, axis_radius, truncate)
        for axis, axis_sigma, axis_order, axis_mode, axis_radius in arguments
        if axis_sigma > NEGLIGIBLE_SIGMA
    ]


def _gaussian_weights(sigma: float, order: int, radius: int) -> Any:
    """Sample a derivative of the Gaussian g(t) = exp(-t^2 / (2 sigma^2)), scaled so g sums to 1.

    The n-th derivative is p[n](t) g(t), for the polynomials

        p[0] = 1,    p[n + 1] = p[n]' - t p[n] / sigma^2

    That step is a matrix on their coefficients. SciPy evaluates them by the same products, so the
    weights have the same bits, which show in an output whose terms cancel.
    """
    t = np.arange(-radius, radius + 1.0)
    variance = sigma * sigma
    g = np.exp(-0.5 / variance * t**2)
    g /= g.sum()
    if order:
        powers = np.arange(order + 1)
        step = np.diag(powers[1:], 1) + np.diag(np.ones(order) / -variance, -1)
        coefficients = np.eye(order + 1)[0]
        for _ in range(order):
            coefficients = step.dot(coefficients)
        g *= (t[:, None] ** powers).dot(coefficients)
    return g[::-1]  # The weights are those of a correlation.


def _centred(ndim: int, axis: Any, weights: Any, mode: Any) -> Filter:
    """Return the 1-D filter that has these weights along `axis`, centred on each output."""
    origin = 0
    return filter_1d(ndim, axis, len(weights), origin, mode).with_weights(weights)
