"""Which library an array belongs to, and what that library says about the array."""

import functools
import importlib
import sys
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import array_api_compat as compat
import numpy as np

from pac_array._arrays.library import Array, Library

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


_libraries: dict[type, Library] = {np.ndarray: NUMPY}
_namespaces: dict[type, Any] = {}


def _record(name: str) -> Library:
    record: Library = importlib.import_module(f"pac_array._arrays.libraries.{name}").LIBRARY
    return record


def library(array: Array) -> Library:
    """Return the record of an array's library."""
    found = _libraries.get(type(array))
    if found is None:
        name = next((name for name, owns in LIBRARIES.items() if owns(array)), None)
        other = NUMPY if isinstance(array, np.ndarray) else Library("other")
        found = _record(name) if name else other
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
    return {name: _record(name).scope() for name in loaded}


def detached(array: Array) -> Array:
    """Return the values of an array, outside any record that its library keeps."""
    return library(array).detached(array)


def stream_safe(array: Array) -> Array:
    """Return an array that is to be kept for later calls, which may come on other streams."""
    if readable(array):
        library(array).make_stream_safe(array)
    return array


def copy(array: Array) -> Array:
    """Return an array with the same values that shares no memory."""
    return library(array).copy(array)


def placement(x: Array, h: Array) -> Hashable:
    """Return what decides the engine and the dtypes on offer, for arrays that lie together."""
    own = library(x)
    return None if own is NUMPY else (namespace(x), own.place(x), own.readable(x) and readable(h))
