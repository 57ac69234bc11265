"""Drop-in replacements for the linear filters of `scipy.ndimage`.

They have SciPy's argument names, result dtypes and exception types, and they return NumPy arrays.
SciPy's documentation describes the arguments. Each output is as accurate as a direct sum: its error
is relative to its own terms, however large the values elsewhere in the image are.

Sums that round are taken in double precision. A float32 result is SciPy's to two units in the last
place, or nearer than SciPy's to the exact value. `pac_array.convolve` sums float32 data in float32,
which is faster and less accurate.

>>> from pac_array import ndimage
>>> ndimage.uniform_filter([[0.0, 3.0, 0.0, 0.0]], size=3)
array([[1., 1., 1., 0.]])
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pac_array._api.checks.arguments import Axes
from pac_array._ndimage import named_filters
from pac_array._ndimage.filtering import (
    apply_complex_filter,
    apply_filters,
    as_output,
    sum_filterings,
)
from pac_array._ndimage.filters import Filter
from pac_array._ndimage.footprints import (
    as_axes,
    filter_1d,
    footprint_filter,
    per_axis,
    spread_over_axes,
    zip_axes,
)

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

# Each of these is one value for all the filtered axes, or a sequence with a value for each.
IntPerAxis = int | Sequence[int]
FloatPerAxis = float | Sequence[float]
ModePerAxis = str | Sequence[str]


def correlate(
    input: ArrayLike,
    weights: ArrayLike,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: IntPerAxis = 0,
    *,
    axes: Axes = None,
) -> Any:
    """Correlate with an array of weights, as `scipy.ndimage.correlate` does."""
    x, weights = _as_arrays(input, weights, cval)
    convolving = False
    unweighted = footprint_filter(x.ndim, weights.shape, axes, origin, mode, convolving)
    return _apply_weights(x, weights, unweighted, output, cval, convolving)


def convolve(
    input: ArrayLike,
    weights: ArrayLike,
    output: Any = None,
    mode: str = "reflect",
    cval: complex = 0.0,
    origin: IntPerAxis = 0,
    *,
    axes: Axes = None,
) -> Any:
    """Convolve with an array of weights, as `scipy.ndimage.convolve` does."""
    x, weights = _as_arrays(input, weights, cval)
    convolving = True
    unweighted = footprint_filter(x.ndim, weights.shape, axes, origin, mode, convolving)
    return _apply_weights(x, weights, unweighted, output, cval, convolving)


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
    x, weights = _as_arrays(input, weights, cval)
    convolving = False
    taps = _count_weights_1d(weights, convolving)
    unweighted = filter_1d(x.ndim, axis, taps, origin, mode, convolving)
    return _apply_weights(x, weights, unweighted, output, cval, convolving)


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
    x, weights = _as_arrays(input, weights, cval)
    convolving = True
    taps = _count_weights_1d(weights, convolving)
    unweighted = filter_1d(x.ndim, axis, taps, origin, mode, convolving)
    return _apply_weights(x, weights, unweighted, output, cval, convolving)


def gaussian_filter(
    input: ArrayLike,
    sigma: FloatPerAxis,
    order: IntPerAxis = 0,
    output: Any = None,
    mode: ModePerAxis = "reflect",
    cval: complex = 0.0,
    truncate: float = 4.0,
    *,
    radius: IntPerAxis | None = None,
    axes: Axes = None,
) -> Any:
    """Smooth with a Gaussian or its derivatives, as `scipy.ndimage.gaussian_filter` does."""
    x = np.asarray(input)
    filters = named_filters.gaussians(x.ndim, axes, sigma, order, mode, radius, truncate)
    return apply_filters(x, filters, cval, as_output(output, x))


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
    """Apply a Gaussian filter along one axis, as `scipy.ndimage.gaussian_filter1d` does."""
    x = np.asarray(input)
    gaussian = named_filters.gaussian(x.ndim, axis, sigma, order, mode, radius, truncate)
    return apply_filters(x, [gaussian], cval, as_output(output, x, is_complex=x.dtype.kind == "c"))


def uniform_filter(
    input: ArrayLike,
    size: IntPerAxis = 3,
    output: Any = None,
    mode: ModePerAxis = "reflect",
    cval: complex = 0.0,
    origin: IntPerAxis = 0,
    *,
    axes: Axes = None,
) -> Any:
    """Average over a box, as `scipy.ndimage.uniform_filter` does."""
    x = np.asarray(input)
    filters = named_filters.means(x.ndim, axes, size, origin, mode)
    return apply_filters(x, filters, cval, as_output(output, x, is_complex=x.dtype.kind == "c"))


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
    mean = named_filters.mean(x.ndim, axis, size, origin, mode)
    return apply_filters(x, [mean], cval, as_output(output, x, is_complex=x.dtype.kind == "c"))


def sobel(
    input: ArrayLike,
    axis: int = -1,
    output: Any = None,
    mode: ModePerAxis = "reflect",
    cval: complex = 0.0,
) -> Any:
    """Apply the Sobel operator, as `scipy.ndimage.sobel` does.

    It correlates with [-1, 0, 1] along `axis`, and with [1, 2, 1] along every other axis.
    """
    x = np.asarray(input)
    filters = named_filters.edge_detector(x.ndim, axis, named_filters.SOBEL_SMOOTHING, mode)
    return apply_filters(x, filters, cval, as_output(output, x))


def prewitt(
    input: ArrayLike,
    axis: int = -1,
    output: Any = None,
    mode: ModePerAxis = "reflect",
    cval: complex = 0.0,
) -> Any:
    """Apply the Prewitt operator, as `scipy.ndimage.prewitt` does.

    It correlates with [-1, 0, 1] along `axis`, and with [1, 1, 1] along every other axis.
    """
    x = np.asarray(input)
    filters = named_filters.edge_detector(x.ndim, axis, named_filters.PREWITT_SMOOTHING, mode)
    return apply_filters(x, filters, cval, as_output(output, x))


def laplace(
    input: ArrayLike,
    output: Any = None,
    mode: ModePerAxis = "reflect",
    cval: complex = 0.0,
    *,
    axes: Axes = None,
) -> Any:
    """Add up the second differences [1, -2, 1] along `axes`, as `scipy.ndimage.laplace` does."""
    x = np.asarray(input)
    differences = named_filters.second_differences(x.ndim, axes, mode)
    return sum_filterings(x, differences, cval, as_output(output, x))


def gaussian_laplace(
    input: ArrayLike,
    sigma: FloatPerAxis,
    output: Any = None,
    mode: ModePerAxis = "reflect",
    cval: complex = 0.0,
    *,
    axes: Axes = None,
    **kwargs: Any,
) -> Any:
    """Return the Laplacian of the smoothed input, as `scipy.ndimage.gaussian_laplace` does.

    The smoothing is Gaussian. `kwargs` may hold the `truncate` and `radius` of `gaussian_filter`.
    """
    x = np.asarray(input)
    axes = as_axes(axes, x.ndim)
    # The other axes get a sigma of 0, so they are not smoothed.
    given_sigmas = per_axis("sigma", sigma, len(axes))
    sigmas = tuple(spread_over_axes(given_sigmas, axes, x.ndim, default=0))
    order = 2
    derivatives = _derivatives(x.ndim, order, sigmas, mode, axes, **kwargs)
    return sum_filterings(x, derivatives, cval, as_output(output, x))


def gaussian_gradient_magnitude(
    input: ArrayLike,
    sigma: FloatPerAxis,
    output: Any = None,
    mode: ModePerAxis = "reflect",
    cval: complex = 0.0,
    *,
    axes: Axes = None,
    **kwargs: Any,
) -> Any:
    """Return the norm of the gradient, as `scipy.ndimage.gaussian_gradient_magnitude` does.

    The gradient is that of the input after Gaussian smoothing. `kwargs` may hold the `truncate` and
    `radius` of `gaussian_filter`.
    """
    x = np.asarray(input)
    order = 1
    derivatives = _derivatives(x.ndim, order, sigma, mode, axes, **kwargs)
    return sum_filterings(x, derivatives, cval, as_output(output, x), norm=True)


def _as_arrays(
    input: ArrayLike, weights: ArrayLike, cval: Any
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the input and the weights as arrays, and check that `cval` suits them."""
    x = np.asarray(input)
    weights = np.asarray(weights)
    if weights.dtype.kind == "c" and x.dtype.kind != "c" and np.iscomplexobj(cval):
        raise ValueError(f"cval={cval!r} is complex, and the input is real. Pass a real one.")
    return x, weights


def _count_weights_1d(weights: NDArray[Any], convolving: bool) -> int:
    """Check that the weights are 1-D and not empty, and return how many there are."""
    if weights.ndim != 1 or not weights.size:
        # SciPy's `convolve1d` first reverses the weights, which raises IndexError for a scalar.
        error = IndexError if convolving and weights.ndim == 0 else RuntimeError
        raise error(f"weights has shape {weights.shape}. Pass a sequence of at least one.")
    return weights.size


def _apply_weights(
    x: NDArray[Any],
    weights: NDArray[Any],
    unweighted: Filter,
    output: Any,
    cval: Any,
    convolving: bool,
) -> Any:
    """Convolve or correlate x with `weights`.

    `unweighted` is the filter without its weights: the window's shape and centre, and the boundary.
    """
    if convolving:  # A `Filter` is a correlation. Reversing the flat array reverses every axis.
        weights = weights.ravel()[::-1]
    is_real = weights.dtype.kind != "c"
    checked_output = as_output(output, x, is_complex=not is_real or x.dtype.kind == "c", depth=2)
    if is_real:
        return apply_filters(x, (unweighted.with_weights(weights),), cval, checked_output)
    # SciPy conjugates the weights of a correlation.
    real = unweighted.with_weights(weights.real)
    imag = unweighted.with_weights(weights.imag if convolving else -weights.imag)
    return apply_complex_filter(x, real, imag, cval, checked_output)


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
    """Return, for each of `axes`, the Gaussian filters for the derivative of `order` along it.

    Each list differentiates along one axis and smooths along all the others. As in SciPy, the whole
    list uses the mode of the differentiated axis. `sigma` is for all `ndim` axes, not just `axes`.

    The keywords come from the user's `kwargs`. The other parameters are positional-only, so that a
    stray keyword such as ``order=`` is refused as unexpected.
    """
    derivatives = []
    for axis, axis_mode in zip_axes(as_axes(axes, ndim), mode=mode):
        orders = tuple(spread_over_axes([order], [axis], ndim, default=0))
        all_axes = None
        filters = named_filters.gaussians(
            ndim, all_axes, sigma, orders, axis_mode, radius, truncate
        )
        derivatives.append(filters)
    return derivatives
