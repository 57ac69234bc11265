"""Going between the filter of a circular convolution and its spectrum, and inverting the spectrum.

The DFT diagonalises a circular convolution, and the eigenvalues are the filter's spectrum H. This
module serves `Convolver.solve` and `Convolver.from_spectrum`. It runs only when a filter is
prepared, so it works in double precision wherever the device has that.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pac_array._api.checks.arguments import Axes, as_axes, as_dtype, as_shape
from pac_array._api.checks.options import result_dtypes
from pac_array._api.transforms import apply_ordered
from pac_array._arrays.dispatch import detached, device, library, namespace, readable
from pac_array._arrays.dtypes import cast, dtype_name, supports
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import to_host
from pac_array._arrays.windows import fold_period
from pac_array._core.engines import choose_engine
from pac_array._problem import Problem, Shape
from pac_array._transforms.ordered import OrderedTransform

# By default an eigenvalue counts as zero if its magnitude, relative to the largest, is at most
#     FILTER_EPSILONS * (epsilon of the user's data) + TRANSFORM_EPSILONS * (that of the transform).
# The second term leaves room above the transform's error, which is at most 10 epsilons.
FILTER_EPSILONS = 2
TRANSFORM_EPSILONS = 16
# The dropped eigenvalues are a clean null space if the kept ones are this many times as large.
# Neighbours among the true eigenvalues k^2, k^4 and k^6 differ by at most 4, 16 and 64.
WIDE_GAP = 100
# Rounding may leave the spectrum of a real filter this many epsilons from Hermitian symmetry.
HERMITIAN_EPSILONS = 100
# NumPy has no `finfo` for bfloat16, which stores 7 bits of the mantissa.
BFLOAT16_EPSILON = 2.0**-7


Inversion = tuple[float, float | None]
"""The arguments ``regularization, rcond`` of `solve`."""


class Spectrum(NamedTuple):
    """The eigenvalues of a circular convolution, and what is known of their rounding errors."""

    values: Array
    data_epsilon: float
    """The `epsilon` of the array that the user gave, be it the spectrum or the filter."""
    is_computed: bool
    """Whether the values are the transform of the user's filter."""


def epsilon(array: Array) -> float:
    """Return the machine epsilon of an array's dtype, or 0 for integers."""
    dtype = dtype_name(array)
    if dtype == "bfloat16":
        return BFLOAT16_EPSILON
    return float(np.finfo(dtype).eps) if dtype.startswith(("float", "complex")) else 0.0


def as_precise_complex(array: Array) -> Array:
    """Cast an array to complex128, or to complex64 on a device that has no double precision."""
    dtype = "complex128" if supports(array, "float64") else "complex64"
    if isinstance(array, np.ndarray):  # A long double keeps its precision.
        dtype = np.result_type(array, dtype).name
    return cast(array, dtype)


def check_spectrum_shape(
    spectrum_shape: Shape, axes: Axes, shape: Any
) -> tuple[Shape, tuple[int, ...]]:
    """Check the arguments `axes` and `shape` of `Convolver.from_spectrum` against its spectrum.

    Return the shape of x, and the convolved axes as negative indices in increasing order. Negative
    indices fit both x and the spectrum, even if their numbers of dimensions differ.
    """
    ndim = len(spectrum_shape)
    convolved = as_axes(axes, ndim)
    if not convolved or any(spectrum_shape[axis] == 0 for axis in convolved):
        raise ValueError(f"spectrum has shape {spectrum_shape}. Pass at least one eigenvalue.")
    x_shape = spectrum_shape if shape is None else as_shape(shape)
    negative_axes = tuple(sorted(axis - ndim for axis in convolved))
    x_lacks_an_axis = negative_axes[0] < -len(x_shape)
    if x_lacks_an_axis or any(x_shape[axis] != spectrum_shape[axis] for axis in negative_axes):
        raise ValueError(
            f"shape={x_shape} does not fit a spectrum of shape {spectrum_shape}. "
            f"Give them the same lengths along axes {negative_axes}."
        )
    return x_shape, negative_axes


@np.errstate(all="ignore")
def require_finite_spectrum(spectrum: Array) -> None:
    """Raise if an eigenvalue is inf or NaN, which would spoil every tap of the filter."""
    if not readable(spectrum) or not epsilon(spectrum):  # It is traced, or holds integers.
        return
    xp = namespace(spectrum)
    with library(spectrum).outside_trace():  # This lets a constant be read inside a trace too.
        all_finite = xp.all(xp.isfinite(detached(spectrum)))
        if not readable(all_finite) or all_finite:
            return
    values = to_host(spectrum)
    position = np.argwhere(~np.isfinite(values))[0].tolist()
    raise ValueError(
        f"spectrum{position} is {values[tuple(position)]}. Pass finite "
        "eigenvalues: set that one to 0, or pass the reciprocals of them all and call solve."
    )


def _transform_for(
    array: Array, axes: tuple[int, ...], engine: str, workers: int | None
) -> OrderedTransform:
    """Return the natural-order transform of `array` along `axes`.

    `engine` is that of the convolution. Unless it is "portable", the transform's engine is chosen
    afresh, since `array` may have a more precise dtype than the convolution.
    """
    dtype = dtype_name(array)
    requested = "portable" if engine == "portable" else "auto"
    return OrderedTransform(axes, dtype, choose_engine(requested, array, dtype), workers=workers)


def spectrum_from_filter(h: Array, problem: Problem, engine: str, workers: int | None) -> Array:
    """Return the DFT of `h`, after padding or wrapping it to the period of a circular problem."""
    h = as_precise_complex(h)
    for axis in problem.convolved:
        h = fold_period(h, axis, problem.x_shape[axis])
    transform = _transform_for(h, problem.convolved, engine, workers)
    return apply_ordered(transform, h, is_forward=True)


def filter_from_spectrum(
    spectrum: Array, axes: tuple[int, ...], engine: str, workers: int | None
) -> Array:
    """Return the complex filter whose DFT along `axes` is `spectrum`."""
    spectrum = as_precise_complex(spectrum)
    transform = _transform_for(spectrum, axes, engine, workers)
    return apply_ordered(transform, spectrum, is_forward=False)


def filter_with_eigenvalues(
    spectrum: Array, negative_axes: tuple[int, ...], dtype: Any, engine: str, workers: int | None
) -> Array:
    """Return the filter of `Convolver.from_spectrum`, for signals of `dtype`."""
    _, working_dtype = result_dtypes((as_dtype(dtype),), like=spectrum)
    axes = tuple(spectrum.ndim + axis for axis in negative_axes)
    h = filter_from_spectrum(spectrum, axes, engine, workers)
    if not working_dtype.startswith("complex"):
        # The imaginary part of h must be rounding error, in the coarser of the two precisions.
        data_epsilon = max(epsilon(spectrum), float(np.finfo(working_dtype).eps))
        h = real_filter(h, data_epsilon, dtype)
    return cast(h, working_dtype)


@np.errstate(all="ignore")
def invert_spectrum(spectrum: Spectrum, problem: Problem, inversion: Inversion) -> Array:
    """Return ``conj(H) / (|H|^2 + regularization)`` for the spectrum H, or 0 where H is dropped.

    H is dropped where it is at most `rcond` times its largest magnitude. With neither `rcond` nor
    regularization, it is dropped where it may be only rounding error.

    If one signal is broadcast against several filters, a *filter bank*, |H|^2 is summed over those
    filters. That gives the least-squares solution.
    """
    regularization, rcond = inversion
    values = spectrum.values
    xp = namespace(values)
    filter_bank_axes = tuple(
        index
        for index, axis in enumerate(problem.axes)
        if axis.batch and axis.samples != axis.outputs
    )

    # H is divided by `scale` before it is squared, so the square cannot overflow. A small `rcond`
    # keeps values whose squares could underflow, so then each frequency has its own scale.
    magnitude = xp.abs(values)
    scale = magnitude
    if rcond is None:
        scale = xp.max(scale, axis=problem.convolved, keepdims=True)
    if filter_bank_axes:
        scale = xp.max(scale, axis=filter_bank_axes, keepdims=True)
    scale = xp.where(scale == 0, xp.ones_like(scale), scale)
    power = (magnitude / scale) ** 2
    if filter_bank_axes:
        power = xp.sum(power, axis=filter_bank_axes, keepdims=True)

    if rcond is not None:
        norm = xp.sqrt(detached(power)) * detached(scale)
        is_dropped = norm <= rcond * xp.max(norm, axis=problem.convolved, keepdims=True)
    elif regularization:
        is_dropped = xp.zeros_like(power, dtype=xp.bool)
    else:
        cutoff = FILTER_EPSILONS * spectrum.data_epsilon + TRANSFORM_EPSILONS * epsilon(values)
        is_dropped = power <= cutoff**2
        _warn_unless_null_space(spectrum, detached(power), is_dropped, problem.convolved, cutoff)

    # `power` is |H|^2 / scale^2. The formula's numerator and denominator are divided by `scale`.
    denominator = xp.where(is_dropped, xp.ones_like(power), power) * scale
    if regularization:
        denominator = denominator + regularization / scale
    inverse = xp.conj(values) / scale / denominator
    return xp.where(is_dropped, xp.zeros_like(inverse), inverse)


def _warn_unless_null_space(
    spectrum: Spectrum, power: Array, is_dropped: Array, axes: tuple[int, ...], cutoff: float
) -> None:
    """Warn if non-zero eigenvalues are dropped, and no wide gap parts them from the kept ones.

    `power` is the square of each eigenvalue's magnitude, relative to the largest along `axes`. Each
    filter of a batch is judged on its own. A traced spectrum has no values, and gives no warning.
    """
    xp = namespace(power)
    if not readable(power) or not xp.any(is_dropped):
        return
    is_lost = is_dropped & ~_is_zero(spectrum, power, axes)
    lost_power = xp.where(is_lost, power, xp.zeros_like(power))
    kept_power = xp.where(is_dropped, xp.ones_like(power), power)
    least_kept = xp.min(kept_power, axis=axes, keepdims=True)
    if xp.any(lost_power * WIDE_GAP**2 > least_kept):
        from pac_array._values.user_warnings import warn

        warn(
            f"solve counts the eigenvalues up to {cutoff:.1e} times the largest as zero, and no "
            "wide gap parts them from the others, so true ones may be lost. Pass rcond=0 to drop "
            f"only exact zeros, rcond={cutoff:.1e} to accept this cutoff, or a regularization."
        )


def _is_zero(spectrum: Spectrum, power: Array, axes: tuple[int, ...]) -> Array:
    """Return a mask of the eigenvalues that the user gave as zero, or that cannot be told from it.

    A transform leaves up to about an epsilon in place of a zero. The eigenvalue at frequency 0 is
    the sum of the taps. Those of a Laplacian sum to zero, but only up to their own rounding.
    """
    if not spectrum.is_computed:
        return power == 0
    xp = namespace(power)
    transform_error = epsilon(spectrum.values)
    is_zero_sum = power <= (spectrum.data_epsilon + transform_error) ** 2
    for axis in axes:
        frequencies = xp.arange(power.shape[axis], device=device(power))
        along_axis = [-1 if index == axis else 1 for index in range(power.ndim)]
        is_zero_sum = is_zero_sum & xp.reshape(frequencies == 0, tuple(along_axis))
    return is_zero_sum | (power <= transform_error**2)


def real_filter(h: Array, data_epsilon: float, dtype: Any) -> Array:
    """Return the real part of `h`, or raise if the imaginary part is more than rounding error.

    Rounding error is up to `HERMITIAN_EPSILONS` times `data_epsilon`, relative to the 2-norm of
    `h`. `dtype` is the real dtype that the user asked for, and appears only in the error message.
    """
    xp = namespace(h)
    real_part = xp.real(h)
    if not readable(h) or 0 in h.shape:  # A traced or empty filter has no values to check.
        return real_part
    h = detached(h)
    scale = float(xp.max(xp.abs(h))) or 1.0  # Keeps the squares from overflowing.
    imaginary_energy = float(xp.sum(xp.abs(xp.imag(h) / scale) ** 2))
    total_energy = float(xp.sum(xp.abs(h / scale) ** 2))
    if imaginary_energy > total_energy * (HERMITIAN_EPSILONS * data_epsilon) ** 2:
        imaginary_fraction = math.sqrt(imaginary_energy / total_energy)
        raise ValueError(
            f"dtype={dtype!r} is real, and spectrum is not Hermitian-symmetric: the filter's "
            f"imaginary part is {imaginary_fraction:.1e} of it. Make spectrum[-k] the "
            "conjugate of spectrum[k], the Nyquist frequency included, or use a complex dtype."
        )
    return real_part
