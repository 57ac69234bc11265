"""A circular convolution as a diagonal matrix: from its filter to its eigenvalues, and back.

This happens once for each operator, so it is done in double precision where the device has it.
"""

import math
from typing import Any

import numpy as np

from pac_array._api.checks.arguments import Axes, as_axes, as_shape
from pac_array._api.transforms import in_order
from pac_array._arrays.dispatch import detached, namespace, readable
from pac_array._arrays.dtypes import cast, dtype_name, supports
from pac_array._arrays.library import Array
from pac_array._arrays.windows import fold_period
from pac_array._core.engines import choose_engine
from pac_array._problem import Problem, Shape
from pac_array._transforms.ordered import Ordered

# An eigenvalue counts as zero below the largest times this many epsilons of the filter's dtype...
FILTER_EPSILONS = 2
# ... plus this many of the transform's, whose error is at most ten of them.
TRANSFORM_EPSILONS = 16
# The asymmetry, in epsilons, that rounding may leave in the eigenvalues of a real operator.
HERMITIAN_EPSILONS = 100


def epsilon(array: Array) -> float:
    """Return the relative spacing of an array's values; 0 for integers."""
    name = dtype_name(array)
    if name == "bfloat16":
        return 2.0**-7
    return float(np.finfo(name).eps) if name.startswith(("float", "complex")) else 0.0


def widened(array: Array) -> Array:
    """Return an array as complex numbers in double precision, or the most that its device has."""
    dtype = "complex128" if supports(array, "float64") else "complex64"
    if isinstance(array, np.ndarray):
        dtype = np.result_type(array, dtype).name
    return cast(array, dtype)


def grid_of(own: Shape, axes: Axes, shape: Any) -> tuple[Shape, tuple[int, ...]]:
    """Check the shape of a spectrum. Return that of x, and the convolved axes from the end."""
    chosen = as_axes(axes, len(own))
    if not chosen or any(own[axis] == 0 for axis in chosen):
        raise ValueError(f"spectrum has shape {own}. Pass at least one eigenvalue.")
    grid = own if shape is None else as_shape(shape)
    ends = tuple(sorted(n - len(own) for n in chosen))
    if len(grid) < -ends[0] or any(grid[n] != own[n] for n in ends):
        raise ValueError(
            f"shape={grid} does not fit a spectrum of shape {own}. "
            f"Give them the same lengths along axes {ends}."
        )
    return grid, ends


def _transform(array: Array, axes: tuple[int, ...], engine: str, workers: int | None) -> Ordered:
    dtype = dtype_name(array)
    engine = choose_engine("portable" if engine == "portable" else "auto", array, dtype)
    return Ordered(axes, dtype, engine, workers=workers)


def eigenvalues(h: Array, problem: Problem, engine: str, workers: int | None) -> Array:
    """Return the spectrum of a filter over the period of a circular problem."""
    h = widened(h)
    for axis in problem.convolved:
        h = fold_period(h, axis, problem.x_shape[axis])
    return in_order(_transform(h, problem.convolved, engine, workers), h, True)


def filter_with(spectrum: Array, axes: tuple[int, ...], engine: str, workers: int | None) -> Array:
    """Return the complex filter that has these eigenvalues."""
    spectrum = widened(spectrum)
    return in_order(_transform(spectrum, axes, engine, workers), spectrum, False)


@np.errstate(all="ignore")
def inverted(spectrum: Array, problem: Problem, regularization: float, precision: float) -> Array:
    """Return ``conj(H) / (|H|^2 + regularization)``, with 0 where H is only rounding error.

    Where several filters meet one signal their powers add, which gives the least-squares solution.
    `precision` is the `epsilon` of the data that the spectrum came from.
    """
    xp, magnitude = namespace(spectrum), namespace(spectrum).abs(spectrum)
    largest = xp.max(magnitude, axis=problem.convolved, keepdims=True)
    shared = tuple(n for n, a in enumerate(problem.axes) if a.batch and a.samples != a.outputs)
    largest = xp.max(largest, axis=shared, keepdims=True) if shared else largest
    largest = xp.where(largest == 0, xp.ones_like(largest), largest)
    power = (magnitude / largest) ** 2  # Cannot overflow.
    power = xp.sum(power, axis=shared, keepdims=True) if shared else power
    if regularization:
        return xp.conj(spectrum) / largest / (power * largest + regularization / largest)
    null = power <= (FILTER_EPSILONS * precision + TRANSFORM_EPSILONS * epsilon(spectrum)) ** 2
    inverse = xp.conj(spectrum) / largest / (xp.where(null, xp.ones_like(power), power) * largest)
    return xp.where(null, xp.zeros_like(inverse), inverse)


def real_filter(h: Array, precision: float, dtype: Any) -> Array:
    """Return the real part of a filter, or raise if the rest is more than rounding."""
    xp, real = namespace(h), namespace(h).real(h)
    if not readable(h) or 0 in h.shape:
        return real
    h = detached(h)
    largest = float(xp.max(xp.abs(h))) or 1.0
    imaginary, whole = (float(xp.sum(xp.abs(a / largest) ** 2)) for a in (xp.imag(h), h))
    if imaginary > whole * (HERMITIAN_EPSILONS * precision) ** 2:
        raise ValueError(
            f"dtype={dtype!r} is real, and spectrum is not Hermitian-symmetric: the filter's "
            f"imaginary part is {math.sqrt(imaginary / whole):.1e} of it. Make spectrum[-k] the "
            "conjugate of spectrum[k], the Nyquist frequency included, or use a complex dtype."
        )
    return real
