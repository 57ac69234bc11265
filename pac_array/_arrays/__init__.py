"""Small things about arrays of any library, on top of array-api-compat."""

import functools
import importlib
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ParamSpec, TypeVar

import array_api_compat as compat
import numpy as np

from pac_array._arrays.library import Array as Array
from pac_array._arrays.library import Library, names_cpu
from pac_array._cache import cache
from pac_array._machine import memory_bytes
from pac_array._math.ordering import digit_reversal

LIBRARIES = {  # Each has a module here, which is imported when its first array comes.
    "cupy": compat.is_cupy_array,
    "dask": compat.is_dask_array,
    "jax": compat.is_jax_array,
    "torch": compat.is_torch_array,
}
NUMPY = Library(
    "numpy",
    on_host=lambda array: True,
    to_host=np.asarray,
    copy=lambda array: array.copy(),
    matmul=np.matmul,
)

HOST = np.empty(0)
"""Stands for any NumPy array, where only the library matters."""

P = ParamSpec("P")
T = TypeVar("T")

_DTYPES = (
    *("float64", "float32", "complex128", "complex64", "bool"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (64, 32, 16, 8)),
    *("float16", "bfloat16"),
)


_libraries: dict[type, Library] = {np.ndarray: NUMPY}
_namespaces: dict[type, Any] = {}


def library(array: Array) -> Library:
    """Return the record of an array's library."""
    found = _libraries.get(type(array))
    if found is None:
        name = next((name for name, owns in LIBRARIES.items() if owns(array)), None)
        other = NUMPY if isinstance(array, np.ndarray) else Library("other")
        found = importlib.import_module(f"{__name__}.{name}").LIBRARY if name else other
        _libraries[type(array)] = found
    return found


def namespace(array: Array) -> Any:
    """Return the Array API namespace of an array. NumPy needs no wrapper, which is slow to load."""
    xp = _namespaces.get(type(array))
    if xp is None:
        xp = np if isinstance(array, np.ndarray) else compat.array_namespace(array)
        if library(array).name != "other":  # Another library may have several for one type.
            _namespaces[type(array)] = xp
    return xp


def device(array: Array) -> Any:
    """Return where to put arrays that will meet this one."""
    return library(array).device(array)


def on_its_device(position: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function run with the device of one argument current, if it needs that."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def run(*arguments: P.args, **options: P.kwargs) -> T:
            array: Array = arguments[position] if position < len(arguments) else None
            current = None if type(array) is np.ndarray else library(array).current(array)
            if current is None:
                return function(*arguments, **options)
            with current:
                return function(*arguments, **options)

        return run

    return decorate


def readable(array: Array) -> bool:
    """Return whether an array's values exist yet."""
    return library(array).readable(array)


def scopes() -> dict[str, Any]:
    """Return the current trace of each library that is loaded and has such."""
    loaded = (name for name in ("jax", "torch") if name in sys.modules)
    return {name: importlib.import_module(f"{__name__}.{name}").LIBRARY.scope() for name in loaded}


def detached(array: Array) -> Array:
    """Return the values of an array, outside any record that its library keeps."""
    return library(array).detached(array)


def settled(array: Array) -> Array:
    """Return an array that is to be kept for later calls, which may come on other streams."""
    if readable(array):
        library(array).settle(array)
    return array


def copy(array: Array) -> Array:
    """Return an array with the same values that shares no memory."""
    return library(array).copy(array)


def placement(x: Array, h: Array) -> Hashable:
    """Return what decides the engine and the dtypes on offer, for arrays that lie together."""
    own = library(x)
    return None if own is NUMPY else (namespace(x), own.place(x), own.readable(x) and readable(h))


def to_host(array: Array) -> np.ndarray[Any, Any]:
    """View an array with NumPy. Only what is on a device, or has no such view, is copied."""
    return np.asarray(library(array).to_host(_viewable(array)))


def to_cuda(array: Array) -> Array:
    """View an array on a GPU with CuPy."""
    return library(array).to_cuda(_viewable(array))


def _viewable(array: Array) -> Array:
    return cast(array, "float32") if dtype_name(array) == "bfloat16" else array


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
            table = settled(send(make(*arguments), like))
        if readable(table):
            cache.put(key, table)
    return table


def digit_reversed(array: Array, radices: Sequence[tuple[int, ...]]) -> Array:
    """Gather each axis in the digit-reversed order of its radices. Without any it stays."""
    for axis, digits in enumerate(radices):
        if digits:
            array = namespace(array).take(array, resident(array, digit_reversal, digits), axis=axis)
    return array


def zeros(shape: tuple[int, ...], dtype: str, like: Array) -> Array:
    """Return zeros on the device of an array."""
    xp = namespace(like)
    return xp.zeros(shape, dtype=dtype_of(xp, dtype), device=device(like))


def reversed_conjugate(array: Array, axes: tuple[int, ...]) -> Array:
    """Return the filter that turns a convolution into a correlation."""
    xp = namespace(array)
    flipped = xp.flip(array, axis=axes)
    return xp.conj(flipped) if dtype_name(array).startswith("complex") else flipped


def require_memory(nbytes: int, what: str, like: Array = HOST) -> None:
    """Raise at once for an array that cannot fit. The system might promise it, and then kill us.

    It would lie where `like` does. A GPU has its own memory, and refuses by itself.
    """
    if nbytes > memory_bytes() and (library(like).on_host(like) or names_cpu(device(like))):
        raise MemoryError(
            f"{what} takes {nbytes / 2**30:,.1f} GiB, and this process may have "
            f"{memory_bytes() / 2**30:,.1f} GiB. Check the shapes and axes; with a short filter, "
            "pass a memory-mapped out; or use Dask arrays."
        )
