"""Convert between the dtypes of any array library and their NumPy names, such as "float32".

The rest of the package holds dtypes as names, which mean the same in every library.
"""

import functools
from typing import Any

import numpy as np

from pac_array._arrays.dispatch import device, namespace
from pac_array._arrays.library import Array

# `dtype_name` searches these in order, so the usual dtypes come first.
_DTYPE_NAMES = (
    *("float64", "float32", "complex128", "complex64", "bool"),
    *("int64", "int32", "int16", "int8"),
    *("uint64", "uint32", "uint16", "uint8"),
    *("float16", "bfloat16"),
)


def dtype_name(array: Array) -> str:
    """Return the name of an array's dtype. For a dtype that we do not know, it is `str(dtype)`."""
    dtype = array.dtype
    if isinstance(dtype, np.dtype):
        return _numpy_name(dtype)
    xp = namespace(array)
    for name in _DTYPE_NAMES:
        if getattr(xp, name, None) == dtype:
            return name
    return str(dtype)


@functools.lru_cache(maxsize=256)
def _numpy_name(dtype: np.dtype[Any]) -> str:
    return dtype.name  # Cached, because NumPy takes 5 microseconds to work it out each time.


def dtype_of(xp: Any, name: str) -> Any:
    """Return the dtype called `name` in the namespace `xp`."""
    return np.dtype(name) if xp is np else getattr(xp, name)


def supports(array: Array, name: str) -> bool:
    """Return whether the array's library offers the dtype called `name` on the array's device."""
    xp = namespace(array)
    return xp is np or name in xp.__array_namespace_info__().dtypes(device=device(array))


def cast(array: Array, name: str) -> Array:
    """Convert an array to the dtype called `name`. An array of that dtype is not copied."""
    xp = namespace(array)
    return xp.astype(array, dtype_of(xp, name), copy=False)


def largest_magnitude(name: str) -> int:
    """Return the largest absolute value in an integer or bool dtype, such as 128 for "int8"."""
    return 1 if name == "bool" else max(np.iinfo(name).max, -np.iinfo(name).min)
