"""Dtypes by their NumPy names, for the arrays of any library."""

import functools
from typing import Any

import numpy as np

from pac_array._arrays.dispatch import device, namespace
from pac_array._arrays.library import Array

_DTYPES = (
    *("float64", "float32", "complex128", "complex64", "bool"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (64, 32, 16, 8)),
    *("float16", "bfloat16"),
)


def dtype_name(array: Array) -> str:
    """Return NumPy's name for the dtype of an array, or its own if NumPy has none."""
    dtype = array.dtype
    if isinstance(dtype, np.dtype):
        return _numpy_name(dtype)
    xp = namespace(array)
    return next((name for name in _DTYPES if getattr(xp, name, None) == dtype), str(dtype))


@functools.lru_cache(maxsize=256)
def _numpy_name(dtype: np.dtype[Any]) -> str:
    return dtype.name  # NumPy works this out anew each time, in 5 microseconds.


def supports(array: Array, name: str) -> bool:
    """Return whether the array's device has a dtype."""
    xp = namespace(array)
    return xp is np or name in xp.__array_namespace_info__().dtypes(device=device(array))


def dtype_of(xp: Any, name: str) -> Any:
    """Return the dtype of a namespace that has this name."""
    return np.dtype(name) if xp is np else getattr(xp, name)


def cast(array: Array, name: str) -> Array:
    """Return the array in the dtype of this name, without a copy if it has it."""
    xp = namespace(array)
    return xp.astype(array, dtype_of(xp, name), copy=False)


def largest_magnitude(name: str) -> int:
    """Return the largest magnitude that an integer or bool dtype can hold."""
    return 1 if name == "bool" else max(np.iinfo(name).max, -np.iinfo(name).min)
