"""Going between the filter of a circular convolution and its spectrum, and inverting the spectrum.

The DFT diagonalises a circular convolution, and the eigenvalues are the filter's spectrum H. This
module serves `Convolver.solve` and `Convolver.from_spectrum`. It runs only when a filter is
prepared, so it works in double precision wherever the device has that.
"""

import math
from typing import Any

import numpy as np

from pac_array._api.checks.arguments import Axes, as_axes, as_shape
from pac_array._api.transforms import apply_ordered
from pac_array._arrays.dispatch import detached, namespace, readable
from pac_array._arrays.dtypes import cast, dtype_name, supports
from pac_array._arrays.library import Array
from pac_array._arrays.windows import fold_period
from pac_array._core.engines import choose_engine
from pac_array._problem import Problem, Shape
from pac_array._transforms.ordered import OrderedTransform

# An eigenvalue counts as zero if its magnitude, relative to the largest, is at most
#     FILTER_EPSILONS * (epsilon of the user's data) + TRANSFORM_EPSILONS * (that of the transform).
# The second term leaves room above the transform's error, which is at most 10 epsilons.
FILTER_EPSILONS = 2
TRANSFORM_EPSILONS = 16
# Rounding may leave the spectrum of a real filter this many epsilons from Hermitian symmetry.
HERMITIAN_EPSILONS = 100
# NumPy has no `finfo` for bfloat16, which stores 7 bits of the mantissa.
BFLOAT16_EPSILON = 2.0**-7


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


@np.errstate(all="ignore")
def invert_spectrum(
    spectrum: Array, problem: Problem, regularization: float, data_epsilon: float
) -> Array:
    """Return ``conj(H) / (|H|^2 + regularization)`` for the spectrum H.

    Without regularization, the result is 0 wherever H is only rounding error. `data_epsilon` is
    the `epsilon` of the user's array from which H came.

    If one signal is broadcast against several filters, a *filter bank*, |H|^2 is summed over those
    filters. That gives the least-squares solution.
    """
    xp = namespace(spectrum)
    filter_bank_axes = tuple(
        index
        for index, axis in enumerate(problem.axes)
        if axis.batch and axis.samples != axis.outputs
    )

    # H is divided by its largest magnitude before it is squared, so the square cannot overflow.
    magnitude = xp.abs(spectrum)
    scale = xp.max(magnitude, axis=problem.convolved, keepdims=True)
    if filter_bank_axes:
        scale = xp.max(scale, axis=filter_bank_axes, keepdims=True)
    scale = xp.where(scale == 0, xp.ones_like(scale), scale)
    power = (magnitude / scale) ** 2
    if filter_bank_axes:
        power = xp.sum(power, axis=filter_bank_axes, keepdims=True)

    # `power` is |H|^2 / scale^2. The formula's numerator and denominator are divided by `scale`.
    if regularization:
        return xp.conj(spectrum) / scale / (power * scale + regularization / scale)
    noise_level = FILTER_EPSILONS * data_epsilon + TRANSFORM_EPSILONS * epsilon(spectrum)
    is_noise = power <= noise_level**2
    nonzero_power = xp.where(is_noise, xp.ones_like(power), power)
    inverse = xp.conj(spectrum) / scale / (nonzero_power * scale)
    return xp.where(is_noise, xp.zeros_like(inverse), inverse)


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
