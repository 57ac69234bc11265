"""Move values between NumPy or CuPy, where our engines work, and the arrays of any library."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from pac_array._arrays.dispatch import (
    device,
    library,
    namespace,
    on_device_of_argument,
    readable,
    stream_safe,
)
from pac_array._arrays.dtypes import cast, dtype_name, supports
from pac_array._arrays.library import Array
from pac_array._cache import cache

_NARROWER_DTYPES = {
    "float64": "float32",
    "complex128": "complex64",
    "int64": "int32",
    "uint64": "uint32",
}


def to_host(array: Array) -> np.ndarray[Any, Any]:
    """Return a NumPy view of an array, or a copy if it is on a GPU or cannot be viewed."""
    return np.asarray(library(array).to_host(_in_numpy_dtype(array)))


def to_cuda(array: Array) -> Array:
    """Return a CuPy view of an array that is on a GPU."""
    return library(array).to_cuda(_in_numpy_dtype(array))


def _in_numpy_dtype(array: Array) -> Array:
    """Convert bfloat16, which NumPy lacks, to float32. Leave any other array as it is."""
    return cast(array, "float32") if dtype_name(array) == "bfloat16" else array


@on_device_of_argument(position=1)
def from_host(host: np.ndarray[Any, Any], like: Array) -> Array:
    """Return the NumPy array `host` in the library of `like`, and on its device.

    A 64-bit dtype that the device lacks becomes the 32-bit one. NumPy and Dask get `host` itself.
    """
    xp = namespace(like)
    if xp is np or library(like).lazy:
        return host
    dtype = host.dtype.newbyteorder("=")  # The machine's own byte order.
    if dtype.name in _NARROWER_DTYPES and not supports(like, dtype.name):
        dtype = np.dtype(_NARROWER_DTYPES[dtype.name])
    converted = host.astype(dtype, order="C")
    narrowed_integers = dtype.kind in "iu" and dtype.itemsize < host.itemsize
    if narrowed_integers and not np.array_equal(converted, host):
        raise OverflowError(
            f"integers from {host.min()} to {host.max()} do not fit {dtype}, the widest on "
            f"device {device(like)}. Convert them to floats, or use a device with 64-bit integers."
        )
    return xp.asarray(converted, device=device(like))


def device_table(
    like: Array, make: Callable[..., np.ndarray[Any, Any]], *arguments: Hashable
) -> Array:
    """Return the NumPy table ``make(*arguments)`` in the library of `like`, and on its device.

    The table is cached there, so later calls neither make it nor send it again.
    """
    key = namespace(like), library(like).device_key(like), make, *arguments
    table = cache.get(key)
    if table is None:
        with library(like).outside_trace():
            table = stream_safe(from_host(make(*arguments), like))
        if readable(table):  # A traced table is valid only within its trace.
            cache.put(key, table)
    return table
