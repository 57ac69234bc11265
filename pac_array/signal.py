"""Drop-in replacements for the convolutions of `scipy.signal`.

They have SciPy's argument names, result dtypes and exception types, treat empty inputs as it does,
and return NumPy arrays. SciPy's documentation describes the arguments. The results are never less
accurate than SciPy's.

>>> from pac_array import signal
>>> signal.fftconvolve([1, 2, 3], [1, 1], "same")
array([1., 3., 5.])
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pac_array._api.checks.arguments import as_axes, check_choice
from pac_array._api.checks.boundaries import SIGNAL_BOUNDARIES
from pac_array._api.checks.containers import read_array
from pac_array._api.checks.options import Options
from pac_array._api.checks.shapes import align, mode_range, problem_axes
from pac_array._api.convolve import call
from pac_array._arrays.operations import reversed_conjugate
from pac_array._ndimage.images import MIN_TRANSFORM_TAPS
from pac_array._ndimage.passes import RTOL

__all__ = [
    "convolve",
    "convolve2d",
    "correlate",
    "correlate2d",
    "correlation_lags",
    "fftconvolve",
    "oaconvolve",
]

_MODES = ("full", "same", "valid")
_METHODS = ("auto", "direct", "fft")

# `_has_few_terms` is true if the products of a direct sum number at most slope * N log N + offset,
# where N is the size of the full convolution. Each pair (slope, offset) lies just above the limit
# up to which SciPy 1.17 sums directly.
_DIRECT_LIMIT_ND = (0.4, 6500.0)
_DIRECT_LIMIT_1D = (27.0, 4.7e6)
_DIRECT_LIMIT_1D_SAME = (35.0, 3.6e6)
_DIRECT_LIMIT_1D_SAME_LONGER_FILTER = (1.0, 1000.0)
# SciPy sums integers directly if an output could reach 2^52. This limit leaves a margin below that.
_LARGE_INTEGER_SUM = 2**51


def fftconvolve(
    in1: ArrayLike, in2: ArrayLike, mode: str = "full", axes: int | Sequence[int] | None = None
) -> Any:
    """Convolve two arrays over `axes`, in floating point, as `scipy.signal.fftconvolve` does."""
    x, h = _as_arrays(in1, in2)
    if x.ndim == 0:
        return x * h
    if x.size == 0 or h.size == 0:
        return np.array([])
    check_choice("mode", mode, _MODES)
    try:
        convolved = as_axes(axes, x.ndim)
    except TypeError as error:  # SciPy raises ValueError for axes that are not integers.
        raise ValueError(str(error)) from None

    if all(1 in (x.shape[axis], h.shape[axis]) for axis in convolved):
        # Along every axis, x or h has length 1. SciPy then transforms nothing. It multiplies x by
        # h, so integers stay integers.
        dtype = np.result_type(x, h)
    else:
        if x.dtype.kind not in "biufc":
            x = x.astype(float)
        if h.dtype.kind not in "biufc":
            h = h.astype(float)
        # SciPy transforms integers and bools in float64, and nothing in less than float32.
        x_dtype = x.dtype if x.dtype.kind in "fc" else float
        h_dtype = h.dtype if h.dtype.kind in "fc" else float
        dtype = np.result_type(x_dtype, h_dtype, np.float32)
    y = _convolve_as(dtype, x, h, _options(mode, None if axes is None else convolved))
    if mode == "same" and y.shape != x.shape:
        # x was broadcast along a batch axis. SciPy crops that axis to the length of x too.
        middle = tuple(
            slice((y_length - x_length) // 2, (y_length + x_length) // 2)
            for y_length, x_length in zip(y.shape, x.shape, strict=True)
        )
        return y[middle].copy()
    return y


def oaconvolve(
    in1: ArrayLike, in2: ArrayLike, mode: str = "full", axes: int | Sequence[int] | None = None
) -> Any:
    """Convolve two arrays over `axes`, in floating point, as `scipy.signal.oaconvolve` does.

    This is the same as `fftconvolve`, which uses many small transforms whenever they are faster.
    """
    return fftconvolve(in1, in2, mode, axes)


def convolve(in1: ArrayLike, in2: ArrayLike, mode: str = "full", method: str = "auto") -> Any:
    """Convolve two arrays in their common dtype, as `scipy.signal.convolve` does.

    An integer result that overflows wraps around.

    ``method="direct"`` sums directly, so that the error of each output is relative to its own
    terms. ``"auto"`` also sums floats directly wherever SciPy's ``"auto"`` would. Elsewhere it
    takes the fastest method, as ``"fft"`` always does.
    """
    x, h = _as_arrays(in1, in2)
    if x.ndim == 0:
        return x * h
    surely_legal = x.size and h.size and mode in ("full", "same") and method in _METHODS
    if not surely_legal:  # The order of these checks decides the exception's type, as in SciPy.
        check_choice("method", method, _METHODS)
        if mode == "valid":
            _check_one_contains_other(x.shape, h.shape)
        if x.size == 0 or h.size == 0:
            return _convolve_empty(x, h, mode, method)
        check_choice("mode", mode, _MODES)
    direct = method == "direct" or (method == "auto" and _scipy_sums_directly(x, h, mode))
    all_axes = None
    options = _options(mode, all_axes, "direct" if direct else "auto")
    return _convolve_as(np.result_type(x, h), x, h, options)


def correlate(in1: ArrayLike, in2: ArrayLike, mode: str = "full", method: str = "auto") -> Any:
    """Cross-correlate two arrays, as `scipy.signal.correlate` does.

    This is `convolve`, with `in2` reversed and conjugated.
    """
    x, h = _read_inputs(in1, in2)
    if h.ndim:  # SciPy's `correlate` checks the mode earlier than its `convolve` does.
        check_choice("mode", mode, _MODES)
    return convolve(x, reversed_conjugate(h, tuple(range(h.ndim))), mode, method)


def convolve2d(
    in1: ArrayLike, in2: ArrayLike, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0
) -> Any:
    """Convolve two 2-D arrays, as `scipy.signal.convolve2d` does.

    The result is as accurate as a direct sum: each output's error is relative to its own terms.
    """
    return _convolve_2d(in1, in2, mode, boundary, fillvalue, correlating=False)


def correlate2d(
    in1: ArrayLike, in2: ArrayLike, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0
) -> Any:
    """Cross-correlate two 2-D arrays, as `scipy.signal.correlate2d` does.

    The result is as accurate as that of `convolve2d`.
    """
    return _convolve_2d(in1, in2, mode, boundary, fillvalue, correlating=True)


def correlation_lags(in1_len: int, in2_len: int, mode: str = "full") -> Any:
    """Return the lag of each output of `correlate`, as `scipy.signal.correlation_lags` does."""
    if mode not in _MODES:
        raise ValueError(f"Mode {mode} is invalid. Use one of {', '.join(map(repr, _MODES))}.")
    outputs, start = mode_range(mode, in1_len, in2_len, correlating=True)
    first_lag = start - in2_len + 1  # The full correlation has lag 0 at index in2_len - 1.
    return np.arange(outputs) + first_lag


def _convolve_2d(
    in1: ArrayLike, in2: ArrayLike, mode: str, boundary: str, fillvalue: Any, correlating: bool
) -> Any:
    """Do the work of `convolve2d`, or of `correlate2d` if `correlating`."""
    x, h = _read_inputs(in1, in2)
    if x.ndim != 2 or h.ndim != 2:
        raise ValueError(
            f"in1 and in2 have shapes {x.shape} and {h.shape}. They must both be 2-D arrays."
        )
    check_choice("mode", mode, _MODES)
    if mode == "valid":
        _check_one_contains_other(x.shape, h.shape)
    check_choice("boundary", boundary, SIGNAL_BOUNDARIES)
    boundary = SIGNAL_BOUNDARIES[boundary]
    dtype = np.result_type(x, h)
    if dtype.kind not in "iufc" or dtype == np.float16:
        raise ValueError(
            f"in1 and in2 have dtypes {x.dtype} and {h.dtype}. "
            "Convert them to integers or floats of 32 bits or more."
        )
    fill = _as_fill(fillvalue, dtype) if boundary == "constant" else 0

    sizes = list(zip(x.shape, h.shape, strict=True))  # For each axis, n samples and k taps.
    # For each axis, the number of outputs and the index of the first in the full convolution.
    ranges = [mode_range(mode, n, k, correlating, rounding_up=correlating) for n, k in sizes]
    if x.size == 0 or h.size == 0:
        y = np.zeros([outputs for outputs, _ in ranges], dtype)
        if mode == "valid" or h.size == 0 or y.size == 0:  # There are no terms.
            return y
        if boundary != "constant":
            raise ValueError(
                f"in1 has shape {x.shape}, and so no samples for the boundary to repeat. "
                "Pass a non-empty array, or boundary='fill'."
            )
        with np.errstate(all="ignore"):  # Every window holds only the fill value.
            y[...] = ((h.conj() if correlating else h) * np.array(fill, dtype)).sum(dtype=dtype)
        return y
    if correlating:
        h = h[::-1, ::-1].conj()
    if mode == "valid":  # No output reads past the ends of x.
        boundary = "constant"
        fill = 0
    elif boundary == "constant" and fill == 0 and not np.isfinite(h).all():
        # SciPy multiplies the zeros around x too, and 0 * inf is NaN. Our convolution has no terms
        # for those zeros, so turn them into samples of x.
        x = _pad_with_zeros(x, h.shape, ranges)
        mode = "valid"

    # Floats must be as accurate as a direct sum. So they are either summed directly, or transformed
    # under the `rtol` that `ndimage` uses. Integers are exact by any method.
    method = "auto"
    rtol = None
    if dtype.kind in "fc":
        if min(x.size, h.size) < MIN_TRANSFORM_TAPS:
            method = "direct"
        else:
            real_dtype = np.finfo(dtype).dtype.name
            rtol = RTOL.get(real_dtype, 0.0)  # Long doubles get 0, the strictest `rtol`.
    options = Options(
        mode=mode,
        boundary=boundary,
        fill_value=fill,
        method=method,
        rtol=rtol,
        wrapping=True,  # Integers wrap around on overflow.
        rounding_up=correlating,
    )
    return _convolve_as(dtype, x, h, options)


def _convolve_empty(x: NDArray[Any], h: NDArray[Any], mode: str, method: str) -> Any:
    """Return the zeros that SciPy's `convolve` gives if an array is empty, or raise as it does."""
    message = f"in1 and in2 have shapes {x.shape} and {h.shape}. Pass non-empty arrays."
    if method == "fft":
        raise IndexError(message)
    check_choice("mode", mode, _MODES)
    # SciPy hands 1-D arrays to `numpy.convolve`, unless mode "same" must crop to the shorter one.
    by_numpy = x.ndim == 1 and (mode != "same" or x.size >= h.size)
    # Otherwise it copies one array into zeros of the full result's shape, where it may not fit.
    copied, other = (h, x) if mode == "full" and h.size > x.size else (x, h)
    fits = all(k > 0 or n == 1 for n, k in zip(copied.shape, other.shape, strict=True))
    if by_numpy or not (fits or mode == "valid"):
        raise ValueError(message)
    sizes = zip(x.shape, h.shape, strict=True)
    shape = [mode_range(mode, n, k, correlating=False)[0] for n, k in sizes]
    return np.zeros(shape, np.result_type(x, h))


def _check_one_contains_other(x_shape: tuple[int, ...], h_shape: tuple[int, ...]) -> None:
    """Check the shapes for mode "valid". Unlike in `fftconvolve`, an axis of length 1 counts."""
    differences = [n - k for n, k in zip(x_shape, h_shape, strict=True)]
    if min(differences) < 0 < max(differences):
        raise ValueError(
            f"in1 and in2 have shapes {x_shape} and {h_shape}. "
            "For mode='valid', one must be at least as large on every axis."
        )


def _pad_with_zeros(
    x: NDArray[Any], h_shape: tuple[int, ...], ranges: list[tuple[int, int]]
) -> NDArray[Any]:
    """Pad x so that mode "valid" gives these ranges (outputs, start) of its full convolution."""
    widths = [
        (k - 1 - start, start + outputs - n)
        for n, k, (outputs, start) in zip(x.shape, h_shape, ranges, strict=True)
    ]
    return np.pad(x, widths)


def _as_fill(value: Any, dtype: np.dtype[Any]) -> Any:
    """Cast the argument `fillvalue` to `dtype`, and return it as a scalar."""
    try:
        fill = np.array(value, dtype)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"could not cast `fillvalue` directly to the output type: {value!r} is no {dtype}. "
            "Convert an input to a dtype that holds it."
        ) from None
    if fill.size != 1:
        raise ValueError(
            f"`fillvalue` must be scalar or an array with one element, and has shape {fill.shape}."
        )
    return fill.item()


def _scipy_sums_directly(x: NDArray[Any], h: NDArray[Any], mode: str) -> bool:
    """Return True if the result is of floats, and SciPy's ``method="auto"`` may sum it directly.

    We must then sum directly too, to be as accurate. The test errs on the side of True.
    """
    dtype_kinds = {x.dtype.kind, h.dtype.kind}
    if dtype_kinds.isdisjoint("fc") or not dtype_kinds.issubset("biufc"):
        return False
    if _has_few_terms(x.shape, h.shape, mode):
        return True
    if dtype_kinds.isdisjoint("iu"):
        return False
    # One input holds integers. SciPy avoids rounding large ones, even if the result is of floats.
    with np.errstate(all="ignore"):
        largest_term = float(np.abs(x).max()) * float(np.abs(h).max())
    sum_bound = largest_term * min(x.size, h.size)
    return bool(_LARGE_INTEGER_SUM < sum_bound < math.inf)


@functools.lru_cache(maxsize=256)
def _has_few_terms(x_shape: tuple[int, ...], h_shape: tuple[int, ...], mode: str) -> bool:
    """Return whether SciPy's cost model may find a direct sum faster than transforms."""
    x_size = math.prod(x_shape)
    h_size = math.prod(h_shape)
    full_size = math.prod(n + k - 1 for n, k in zip(x_shape, h_shape, strict=True))
    is_1d = len(x_shape) == 1

    if mode == "valid":
        valid_size = math.prod(abs(n - k) + 1 for n, k in zip(x_shape, h_shape, strict=True))
        terms = valid_size * min(x_size, h_size)
    elif mode == "full" and not is_1d:
        terms = full_size * min(x_size, h_size)
    else:
        terms = x_size * h_size

    if not is_1d:
        slope, offset = _DIRECT_LIMIT_ND
    elif mode != "same":
        slope, offset = _DIRECT_LIMIT_1D
    elif h_size > x_size:
        slope, offset = _DIRECT_LIMIT_1D_SAME_LONGER_FILTER
    else:
        terms -= h_size * h_size // 4  # These terms would read past the ends of x.
        slope, offset = _DIRECT_LIMIT_1D_SAME
    transform_work = full_size * math.log(full_size)
    return terms <= slope * transform_work + offset


def _read_inputs(in1: ArrayLike, in2: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return both inputs as NumPy arrays, as SciPy reads them.

    A column of integers that has a null becomes floats, with NaN for the null. If the other input
    holds integers too, raise rather than let that round an integer.
    """
    x = np.asarray(in1)
    h = np.asarray(in2)
    if x is not in1:
        _refuse_rounding(in1, x, "in1", h)
    if h is not in2:
        _refuse_rounding(in2, h, "in2", x)
    return x, h


def _refuse_rounding(given: Any, array: NDArray[Any], name: str, other: NDArray[Any]) -> None:
    """Raise if a null made NumPy round an integer of `given`, which it read as `array`."""
    is_column = hasattr(given, "__array__")  # A list of numbers has no nulls.
    if is_column and array.dtype.kind == "f" and other.dtype.kind in "biu":
        may_be_rounded = np.abs(array) >= np.float64(2**53)
        if may_be_rounded.any() and np.isnan(array).any():
            read_array(given, name, other, omitting=True)  # It makes the exact test, and raises.


def _as_arrays(in1: ArrayLike, in2: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return both inputs as NumPy arrays, and check that they have equally many dimensions."""
    x, h = _read_inputs(in1, in2)
    if x.ndim != h.ndim:
        raise ValueError(
            f"in1 and in2 have shapes {x.shape} and {h.shape}. Give them as many dimensions each."
        )
    return x, h


@functools.lru_cache(maxsize=64)
def _options(mode: str, axes: tuple[int, ...] | None, method: str = "auto") -> Options:
    """Return the options of a call whose integers wrap around, as SciPy's do."""
    return Options(mode, axes, method=method, wrapping=True)


def _convolve_as(dtype: np.dtype[Any], x: NDArray[Any], h: NDArray[Any], options: Options) -> Any:
    """Convolve x with h, and return the result in `dtype`."""
    if dtype.kind == "O":
        return _convolve_objects(x, h, options.mode, options.axes)
    if dtype.kind not in "biufc":
        raise ValueError(
            f"in1 and in2 have dtypes {x.dtype} and {h.dtype}. Convert them to numbers."
        )
    if dtype.kind in "fc":
        # Casting the smaller array is enough to promote the call to `dtype`. The engine converts
        # the larger array as it reads it.
        if h.size <= x.size:
            h = h.astype(dtype, copy=False)
        else:
            x = x.astype(dtype, copy=False)
    y = call(x, h, options, None, None)  # `pac_array.convolve`, with no `workers` and no `out`.
    return y.astype(dtype, copy=False)


def _convolve_objects(x: NDArray[Any], h: NDArray[Any], mode: str, axes: Any) -> Any:
    """Convolve arrays of Python objects, such as fractions, by a direct sum in their arithmetic."""
    result_axes = problem_axes(align(x.shape, h.shape, axes), mode, correlating=False)
    # Compute the full convolution, and keep the range of it that `result_axes` gives for `mode`.
    full = np.zeros(np.add(x.shape, h.shape) - 1, object)
    for tap_index in np.ndindex(h.shape):
        shifted = tuple(slice(j, j + n) for j, n in zip(tap_index, x.shape, strict=True))
        full[shifted] += x * h[tap_index]
    return full[tuple(slice(axis.start, axis.start + axis.outputs) for axis in result_axes)]
