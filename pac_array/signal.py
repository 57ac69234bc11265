"""Drop-in replacements for the convolutions of `scipy.signal`.

They follow SciPy in argument names, result dtypes, empty inputs and exception types, and like
SciPy they return NumPy arrays. All four choose their method by the same cost model.

>>> from pac_array import signal
>>> signal.fftconvolve([1, 2, 3], [1, 1], "same")
array([1., 3., 5.])
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pac_array._api.arguments import as_axes, check_choice
from pac_array._api.convolve import call
from pac_array._api.options import Options
from pac_array._api.shapes import align, problem_axes
from pac_array._arrays import reversed_conjugate

__all__ = ["convolve", "correlate", "fftconvolve", "oaconvolve"]

_MODES = ("full", "same", "valid")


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
        y = _convolve_as(np.result_type(x, h), x, h, mode, convolved)  # SciPy only multiplies here.
    else:
        x, h = (a.astype(float) if a.dtype.kind not in "biufc" else a for a in (x, h))
        dtype = np.result_type(*(a if a.dtype.kind in "fc" else float for a in (x, h)), np.float32)
        y = _convolve_as(dtype, x, h, mode, convolved)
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
    to its own terms; ``"fft"`` and ``"auto"`` both take the fastest method.
    """
    x, h = _pair(in1, in2)
    if x.ndim == 0:
        return x * h
    check_choice("method", method, ("auto", "direct", "fft"))
    shapes = f"in1 and in2 have shapes {x.shape} and {h.shape}"
    if x.size == 0 and h.size > 0 and mode == "same" and method != "fft":
        return np.empty(x.shape, np.result_type(x, h))
    excess = np.subtract(x.shape, h.shape)
    if mode == "valid" and excess.min() < 0 < excess.max():
        raise ValueError(
            f"{shapes}. For mode='valid', one must be at least as large on every axis."
        )
    if x.size == 0 or h.size == 0:
        raise (IndexError if method == "fft" else ValueError)(f"{shapes}. Pass non-empty arrays.")
    check_choice("mode", mode, _MODES)
    return _convolve_as(np.result_type(x, h), x, h, mode, None, method.replace("fft", "auto"))


def correlate(in1: ArrayLike, in2: ArrayLike, mode: str = "full", method: str = "auto") -> Any:
    """Cross-correlate two arrays, as `scipy.signal.correlate` does."""
    h = np.asarray(in2)
    if h.ndim:
        check_choice("mode", mode, _MODES)
    return convolve(in1, reversed_conjugate(h, tuple(range(h.ndim))), mode, method)


def _pair(in1: ArrayLike, in2: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
    x, h = np.asarray(in1), np.asarray(in2)
    if x.ndim != h.ndim:
        raise ValueError(
            f"in1 and in2 have shapes {x.shape} and {h.shape}. Give them as many dimensions each."
        )
    return x, h


def _convolve_as(
    dtype: np.dtype[Any],
    x: NDArray[Any],
    h: NDArray[Any],
    mode: str,
    axes: tuple[int, ...] | None,
    method: str = "auto",
) -> Any:
    if dtype.kind == "O":
        return _convolve_objects(x, h, mode, axes)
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
    options = Options(mode, axes, method=method, wrapping=True)
    return call(x, h, options, None, None).astype(dtype, copy=False)


def _convolve_objects(
    x: NDArray[Any], h: NDArray[Any], mode: str, axes: tuple[int, ...] | None
) -> Any:
    """Sum Python numbers, such as fractions, with their own arithmetic."""
    window = problem_axes(align(x.shape, h.shape, axes), mode, correlating=False)
    full = np.zeros(np.add(x.shape, h.shape) - 1, object)
    for tap in np.ndindex(h.shape):
        full[tuple(slice(j, j + n) for j, n in zip(tap, x.shape, strict=True))] += x * h[tap]
    return full[tuple(slice(axis.start, axis.start + axis.outputs) for axis in window)]
