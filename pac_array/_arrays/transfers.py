"""Moving arrays between the host and a device."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from pac_array._arrays.dispatch import (
    device,
    library,
    namespace,
    on_its_device,
    readable,
    stream_safe,
)
from pac_array._arrays.dtypes import cast, dtype_name, supports
from pac_array._arrays.library import Array
from pac_array._cache import cache


def to_host(array: Array) -> np.ndarray[Any, Any]:
    """View an array with NumPy. Only what is on a device, or has no such view, is copied."""
    return np.asarray(library(array).to_host(_viewable(array)))


def to_cuda(array: Array) -> Array:
    """View an array on a GPU with CuPy."""
    return library(array).to_cuda(_viewable(array))


def _viewable(array: Array) -> Array:
    return cast(array, "float32") if dtype_name(array) == "bfloat16" else array


@on_its_device(1)
def send(host: np.ndarray[Any, Any], like: Array) -> Array:
    """Put a NumPy array on the device of another, narrowed if the device has no 64-bit dtypes."""
    xp = namespace(like)
    if xp is np or library(like).lazy:
        return host
    narrow = {"float64": "f4", "complex128": "c8", "int64": "i4", "uint64": "u4"}
    dtype = host.dtype.newbyteorder("=")
    if dtype.name in narrow and not supports(like, dtype.name):
        dtype = np.dtype(narrow[dtype.name])
    result = host.astype(dtype, order="C")
    if dtype.kind in "iu" and dtype.itemsize < host.itemsize and not np.array_equal(result, host):
        raise OverflowError(
            f"integers from {host.min()} to {host.max()} do not fit {dtype}, the widest on "
            f"device {device(like)}. Convert them to floats, or use a device with 64-bit integers."
        )
    return xp.asarray(result, device=device(like))


def resident(like: Array, make: Callable[..., np.ndarray[Any, Any]], *arguments: Hashable) -> Array:
    """Return the table ``make(*arguments)`` on the device of an array, sending it only once."""
    key = namespace(like), library(like).place(like), make, *arguments
    table = cache.get(key)
    if table is None:
        with library(like).lasting():
            table = stream_safe(send(make(*arguments), like))
        if readable(table):
            cache.put(key, table)
    return table
