"""Drop-in replacements for the convolutions of `scipy.signal`.

They follow SciPy in argument names, result dtypes, empty inputs and exception types, and like
SciPy they return NumPy arrays. They are never less accurate than SciPy's.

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
from pac_array._api.checks.boundaries import SIGNAL
from pac_array._api.checks.options import Options
from pac_array._api.checks.shapes import align, problem_axes, window
from pac_array._api.convolve import call
from pac_array._arrays.operations import reversed_conjugate
from pac_array._ndimage.images import RTOL, TRANSFORMED_TERMS

__all__ = [
    "convolve",
    "convolve2d",
    "correlate",
    "correlate2d",
    "correlation_lags",
    "fftconvolve",
    "oaconvolve",
]

_MODES, _METHODS = ("full", "same", "valid"), ("auto", "direct", "fft")


def fftconvolve(
    in1: ArrayLike, in2: ArrayLike, mode: str = "full", axes: int | Sequence[int] | None = None
) -> Any:
    """Convolve two arrays over `axes`, in floating point, as `scipy.signal.fftconvolve` does."""
    x, h = _pair(in1, in2)
    if x.ndim == 0:
        return x * h
    if x.size == 0 or h.size == 0:
        return np.array([])
    check_choice("mode", mode, _MODES)
    try:
        convolved = as_axes(axes, x.ndim)
    except TypeError as error:
        raise ValueError(str(error)) from None

    if all(1 in (x.shape[axis], h.shape[axis]) for axis in convolved):
        dtype = np.result_type(x, h)  # SciPy only multiplies here.
    else:
        x, h = (a.astype(float) if a.dtype.kind not in "biufc" else a for a in (x, h))
        dtype = np.result_type(*(a if a.dtype.kind in "fc" else float for a in (x, h)), np.float32)
    y = _convolve_as(dtype, x, h, _options(mode, None if axes is None else convolved))
    if mode == "same" and y.shape != x.shape:  # SciPy crops broadcast axes too.
        y = y[
            tuple(slice((m - n) // 2, (m + n) // 2) for m, n in zip(y.shape, x.shape, strict=True))
        ].copy()
    return y


def oaconvolve(
    in1: ArrayLike, in2: ArrayLike, mode: str = "full", axes: int | Sequence[int] | None = None
) -> Any:
    """Convolve as `scipy.signal.oaconvolve` does, which is `fftconvolve` by another method."""
    return fftconvolve(in1, in2, mode, axes)


def convolve(in1: ArrayLike, in2: ArrayLike, mode: str = "full", method: str = "auto") -> Any:
    """Convolve two arrays in their common dtype, as `scipy.signal.convolve` does.

    Integers wrap around. ``method="direct"`` sums directly, so that each output's error is relative
    to its own terms, and so does ``"auto"`` wherever SciPy's would. ``"fft"`` takes the fastest.
    """
    x, h = _pair(in1, in2)
    if x.ndim == 0:
        return x * h
    if not (x.size and h.size and mode in _MODES and mode != "valid" and method in _METHODS):
        check_choice("method", method, _METHODS)
        shapes = f"in1 and in2 have shapes {x.shape} and {h.shape}"
        if x.size == 0 and h.size > 0 and mode == "same" and method != "fft":
            return np.empty(x.shape, np.result_type(x, h))
        excess = [n - k for n, k in zip(x.shape, h.shape, strict=True)]
        if mode == "valid" and min(excess) < 0 < max(excess):
            raise ValueError(
                f"{shapes}. For mode='valid', one must be at least as large on every axis."
            )
        if x.size == 0 or h.size == 0:
            error = IndexError if method == "fft" else ValueError
            raise error(f"{shapes}. Pass non-empty arrays.")
        check_choice("mode", mode, _MODES)
    direct = method == "direct" or (method == "auto" and _scipy_sums_directly(x, h, mode))
    options = _options(mode, None, "direct" if direct else "auto")
    return _convolve_as(np.result_type(x, h), x, h, options)


def correlate(in1: ArrayLike, in2: ArrayLike, mode: str = "full", method: str = "auto") -> Any:
    """Cross-correlate two arrays, as `scipy.signal.correlate` does."""
    h = np.asarray(in2)
    if h.ndim:
        check_choice("mode", mode, _MODES)
    return convolve(in1, reversed_conjugate(h, tuple(range(h.ndim))), mode, method)


def convolve2d(
    in1: ArrayLike, in2: ArrayLike, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0
) -> Any:
    """Convolve two matrices, as `scipy.signal.convolve2d` does: as right as a direct sum."""
    return _in_the_plane(in1, in2, mode, boundary, fillvalue, False)


def correlate2d(
    in1: ArrayLike, in2: ArrayLike, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0
) -> Any:
    """Cross-correlate two matrices, as `scipy.signal.correlate2d` does."""
    return _in_the_plane(in1, in2, mode, boundary, fillvalue, True)


def correlation_lags(in1_len: int, in2_len: int, mode: str = "full") -> Any:
    """Return the lag of each output of `correlate`, as `scipy.signal.correlation_lags` does."""
    if mode not in _MODES:
        raise ValueError(f"Mode {mode} is invalid. Use one of {', '.join(map(repr, _MODES))}.")
    count, start = window(mode, in1_len, in2_len, correlating=True)
    return np.arange(count) + (start - in2_len + 1)


def _in_the_plane(
    in1: ArrayLike, in2: ArrayLike, mode: str, boundary: str, fillvalue: Any, correlating: bool
) -> Any:
    x, h = np.asarray(in1), np.asarray(in2)
    if not x.ndim == h.ndim == 2:
        raise ValueError(
            f"in1 and in2 have shapes {x.shape} and {h.shape}. They must both be 2-D arrays."
        )
    check_choice("mode", mode, _MODES)
    check_choice("boundary", boundary, SIGNAL)
    dtype, boundary = np.result_type(x, h), SIGNAL[boundary]
    if dtype.kind not in "iufc" or dtype == np.float16:
        raise ValueError(
            f"in1 and in2 have dtypes {x.dtype} and {h.dtype}. "
            "Convert them to integers or floats of 32 bits or more."
        )
    fill = _as_fill(fillvalue, dtype) if boundary == "constant" else 0
    sides = list(zip(x.shape, h.shape, strict=True))
    windows, select = [window(mode, n, k, False) for n, k in sides], None
    if not (x.size and h.size):
        return np.zeros([count for count, _ in windows], dtype)
    h = reversed_conjugate(h, (0, 1)) if correlating else h
    if correlating and mode == "same" and h.size % 2 == 0:  # It centres an even side one later.
        mode, windows = "full", [(n, k // 2) for n, k in sides]
        select = tuple((start, start + count, 1) for count, start in windows)
    if mode == "valid":
        boundary, fill = "constant", 0
    elif (boundary, fill) == ("constant", 0) and not np.isfinite(h).all():
        pairs = zip(sides, windows, strict=True)  # SciPy multiplies the zeros around x too.
        x = np.pad(x, [(k - 1 - start, start + count - n) for (n, k), (count, start) in pairs])
        mode, select = "valid", None
    few = dtype.kind in "fc" and min(x.size, h.size) < TRANSFORMED_TERMS
    options = Options(
        mode=mode,
        boundary=boundary,
        fill_value=fill,
        method="direct" if few else "auto",
        rtol=None if few or dtype.kind in "iu" else RTOL.get(np.finfo(dtype).dtype.name, 0.0),
        wrapping=True,
        select=select,
    )
    return _convolve_as(dtype, x, h, options)


def _as_fill(value: Any, dtype: np.dtype[Any]) -> Any:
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
    """Return True for all floating-point calls that SciPy's model gives to its direct sum."""
    kinds = {x.dtype.kind, h.dtype.kind}
    if kinds.isdisjoint("fc") or not kinds.issubset("biufc"):
        return False
    if _few_terms(x.shape, h.shape, mode):
        return True
    if kinds.isdisjoint("iu"):
        return False
    with np.errstate(all="ignore"):  # It takes care of integers, even if the result has none.
        largest = float(np.abs(x).max()) * float(np.abs(h).max())
    return bool(2**51 < largest * min(x.size, h.size) < math.inf)


@functools.lru_cache(maxsize=256)
def _few_terms(x: tuple[int, ...], h: tuple[int, ...], mode: str) -> bool:
    """Weigh the terms against n log n. The limits lie just above those of SciPy 1.17."""
    points = math.prod(n + k - 1 for n, k in zip(x, h, strict=True))
    valid = math.prod(abs(n - k) + 1 for n, k in zip(x, h, strict=True))
    n, k, work = math.prod(x), math.prod(h), points * math.log(points)
    terms = valid * min(n, k) if mode == "valid" else n * k
    if len(x) > 1:
        return (points * min(n, k) if mode == "full" else terms) <= 0.4 * work + 6500
    if mode == "same":
        return terms <= work + 1000 if k > n else terms - k * k // 4 <= 35 * work + 3.6e6
    return terms <= 27 * work + 4.7e6


def _pair(in1: ArrayLike, in2: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
    x, h = np.asarray(in1), np.asarray(in2)
    if x.ndim != h.ndim:
        raise ValueError(
            f"in1 and in2 have shapes {x.shape} and {h.shape}. Give them as many dimensions each."
        )
    return x, h


@functools.lru_cache(maxsize=64)
def _options(mode: str, axes: tuple[int, ...] | None, method: str = "auto") -> Options:
    return Options(mode, axes, method=method, wrapping=True)


def _convolve_as(dtype: np.dtype[Any], x: NDArray[Any], h: NDArray[Any], options: Options) -> Any:
    if dtype.kind == "O":
        return _convolve_objects(x, h, options.mode, options.axes)
    if dtype.kind not in "biufc":
        raise ValueError(
            f"in1 and in2 have dtypes {x.dtype} and {h.dtype}. Convert them to numbers."
        )
    if dtype.kind in "fc":  # The smaller array sets the dtype, and the engine converts the other.
        x, h = (
            (x, h.astype(dtype, copy=False))
            if h.size <= x.size
            else (x.astype(dtype, copy=False), h)
        )
    return call(x, h, options, None, None).astype(dtype, copy=False)


def _convolve_objects(x: NDArray[Any], h: NDArray[Any], mode: str, axes: Any) -> Any:
    """Sum Python numbers, such as fractions, with their own arithmetic."""
    window = problem_axes(align(x.shape, h.shape, axes), mode, correlating=False)
    full = np.zeros(np.add(x.shape, h.shape) - 1, object)
    for tap in np.ndindex(h.shape):
        full[tuple(slice(j, j + n) for j, n in zip(tap, x.shape, strict=True))] += x * h[tap]
    return full[tuple(slice(axis.start, axis.start + axis.outputs) for axis in window)]
