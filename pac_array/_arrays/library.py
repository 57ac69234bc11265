"""What an array library must tell us beyond the Array API standard."""

import contextlib
import weakref
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

Array = Any
"""An array of any library. The standard has no static type that they all share."""


def widened_matmul(a: Array, b: Array) -> Array:
    """Multiply in double precision, since accelerators may round single precision to ten bits."""
    xp = compat.array_namespace(a)
    if a.dtype != xp.complex64:
        return a @ b
    return xp.astype(xp.astype(a, xp.complex128) @ xp.astype(b, xp.complex128), a.dtype)


_settled: set[int] = set()


def make_stream_safe(array: Array, memory: object, wait: Callable[[], None]) -> None:
    """Wait for a device now, so that the array is whole, and again before its `memory` is freed.

    A pool would give that straight back to the stream that took it, while others may still read.
    """

    def release(key: int, memory: object) -> None:
        _settled.discard(key)
        wait()

    if id(array) not in _settled:
        wait()
        _settled.add(id(array))
        weakref.finalize(array, release, id(array), memory).atexit = False


def names_cpu(device: Any) -> bool:
    """Return whether a device of any library calls itself a CPU. The standard has no such test."""
    return "cpu" in str(device).lower()


def _matmul(a: Array, b: Array) -> Array:
    place, info = compat.device(a), compat.array_namespace(a).__array_namespace_info__()
    exact = names_cpu(place) or "complex128" not in info.dtypes(device=place)
    return a @ b if exact else widened_matmul(a, b)


class Library(NamedTuple):
    """Functions of one array. The defaults serve any library that keeps to the standard."""

    name: str
    lazy: bool = False
    """Whether an array is a graph of NumPy chunks."""
    accept: Callable[[Array, str], Array] = lambda array, name: array
    """Check the user's argument of this name, and return what we work with."""
    device: Callable[[Array], Any] = compat.device
    """Where to put arrays that will meet this one; None to leave that to the library."""
    place: Callable[[Array], Hashable] = compat.device
    """All that arrays must have in common to share a table."""
    current: Callable[[Array], AbstractContextManager[Any] | None] = lambda array: None
    """A context that makes the array's device current, if it needs one."""
    make_stream_safe: Callable[[Array], None] = lambda array: None
    """Make an array that is kept for later calls safe to use on any stream."""
    lasting: Callable[[], AbstractContextManager[Any]] = contextlib.nullcontext
    """Arrays that are made in this context may outlive the call."""
    readable: Callable[[Array], bool] = lambda array: True
    """Whether the values exist yet."""
    captured: Callable[[Array], bool] = lambda array: False
    """Whether a graph is being recorded that only an operator of the library can enter."""
    scope: Callable[[], Any] = lambda: None
    """What tells one trace from another."""
    recorded: Callable[[Array], bool] = lambda array: False
    """Whether the library is keeping a record of the operations on it."""
    detached: Callable[[Array], Array] = lambda array: array
    """The same values, outside any such record."""
    on_host: Callable[[Array], bool] = lambda array: False
    """Whether NumPy can view its memory."""
    to_host: Callable[[Array], Array] = lambda array: np.from_dlpack(array, device="cpu")
    """A NumPy view if there can be one, and else a copy."""
    on_cuda: Callable[[Array], bool] = lambda array: False
    """Whether CuPy can view its memory."""
    to_cuda: Callable[[Array], Array] = lambda array: array
    """That view. It is to be made and used in the context of `current`."""
    unmasked: Callable[[Array], tuple[Array, Array]] = lambda array: (array, None)
    """The data, and if the array carries a mask, where it is masked."""
    copy: Callable[[Array], Array] = lambda a: compat.array_namespace(a).asarray(a, copy=True)
    matmul: Callable[[Array, Array], Array] = _matmul
    """The matrix product in full precision, whatever the user's settings."""
    strides: Callable[[Array], tuple[int, ...]] = lambda array: getattr(array, "strides", ())
