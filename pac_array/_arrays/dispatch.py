"""Find the `Library` record and the Array API namespace of an array, and ask the record about it.

These functions run on every call, so both look-ups are cached by the type of the array.
"""

import functools
import importlib
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import array_api_compat as compat
import numpy as np

from pac_array._arrays import versions
from pac_array._arrays.library import Array, Library

P = ParamSpec("P")
T = TypeVar("T")

LIBRARIES = {
    "cupy": compat.is_cupy_array,
    "dask": compat.is_dask_array,
    "jax": compat.is_jax_array,
    "torch": compat.is_torch_array,
}
"""The name of each module in `libraries/`, and the test for that library's arrays."""

NUMPY = Library(
    name="numpy",
    on_host=lambda array: True,
    to_host=np.asarray,
    copy=lambda array: array.copy(),
    matmul=np.matmul,
)

HOST = np.empty(0)
"""Stands for any NumPy array, in an argument of which only the library and the device matter."""

_libraries: dict[type, Library] = {np.ndarray: NUMPY}
_namespaces: dict[type, Any] = {}


def library(array: Array) -> Library:
    """Return the record of an array's library. An unknown library gets the defaults."""
    record = _libraries.get(type(array))
    if record is None:
        record = _identify_library(array)
        _libraries[type(array)] = record
    return record


def _identify_library(array: Array) -> Library:
    for name, owns in LIBRARIES.items():
        if owns(array):
            return _import_library(name)
    return NUMPY if isinstance(array, np.ndarray) else Library("other")


@functools.cache
def _import_library(name: str) -> Library:
    """Return the record of one of `LIBRARIES`, whose module imports the library itself."""
    versions.check_arrays(name)
    record: Library = importlib.import_module(f"pac_array._arrays.libraries.{name}").LIBRARY
    return record


def namespace(array: Array) -> Any:
    """Return the Array API namespace of an array.

    For NumPy that is NumPy itself: it needs no wrapper, and array-api-compat's is slow to import.
    """
    xp = _namespaces.get(type(array))
    if xp is None:
        xp = np if isinstance(array, np.ndarray) else compat.array_namespace(array)
        # An unknown library may have several namespaces for one type of array.
        if library(array).name != "other":
            _namespaces[type(array)] = xp
    return xp


def device(array: Array) -> Any:
    """Return the device for new arrays that will meet `array`, or None for the default."""
    return library(array).device(array)


def readable(array: Array) -> bool:
    """Return whether Python can read an array's values, which it cannot if the array is traced."""
    return library(array).readable(array)


def detached(array: Array) -> Array:
    """Return the same values in an array whose operations are not recorded for gradients."""
    return library(array).detached(array)


def copy(array: Array) -> Array:
    """Return the same values in new memory."""
    return library(array).copy(array)


def stream_safe(array: Array) -> Array:
    """Return `array`, made safe to keep for later calls, which may come on other CUDA streams."""
    if readable(array):
        library(array).make_stream_safe(array)
    return array


def placement(x: Array, h: Array) -> Hashable:
    """Return a cache key for where x and h live. They must be in one library, on one device.

    The key holds what decides the engines and dtypes on offer: the namespace, the device, and
    whether both arrays can be read. For NumPy it is None. A caller with one array passes it twice.
    """
    record = library(x)
    if record is NUMPY:
        return None
    return namespace(x), record.device_key(x), record.readable(x) and readable(h)


def current_traces() -> dict[str, Any]:
    """Return what identifies the trace in progress, for JAX and for torch.

    The keys are "jax" and "torch". A library that the user has not imported is left out, and so
    is one whose version is too old.
    """
    imported = (name for name in ("jax", "torch") if versions.is_supported(name))
    return {name: _import_library(name).current_trace() for name in imported}


def on_device_of_argument(position: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return a decorator that runs a function with the device of ``arguments[position]`` current.

    CuPy needs this, because it allocates and launches on the current device and stream.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def run(*arguments: P.args, **options: P.kwargs) -> T:
            # An argument that is missing, or passed by keyword, leaves the device as it is.
            array: Array = arguments[position] if position < len(arguments) else None
            context = None if type(array) is np.ndarray else library(array).device_context(array)
            if context is None:
                return function(*arguments, **options)
            with context:
                return function(*arguments, **options)

        return run

    return decorate
