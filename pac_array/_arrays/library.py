"""The `Library` record: what we need from an array library beyond the Array API standard.

The modules of `libraries/` each fill in one record. The helpers here are its defaults, and the code
that several of those modules share.

An array is *traced* if it stands for values that do not exist yet, as under `jax.jit`.
"""

import contextlib
import weakref
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

Array = Any
"""An array of any library. The standard has no static type that they all share."""


def names_cpu(device: Any) -> bool:
    """Return whether the name of a device contains "cpu". The standard has no test for a CPU."""
    return "cpu" in str(device).lower()


def widened_matmul(a: Array, b: Array) -> Array:
    """Return ``a @ b``, with a complex64 product computed in complex128 and rounded back.

    An accelerator may otherwise round single-precision factors to ten bits of mantissa. Any other
    dtype is multiplied as it is.
    """
    xp = compat.array_namespace(a)
    if a.dtype != xp.complex64:
        return a @ b
    product = xp.astype(a, xp.complex128) @ xp.astype(b, xp.complex128)
    return xp.astype(product, a.dtype)


def _default_matmul(a: Array, b: Array) -> Array:
    """Return ``a @ b``, widened on any accelerator that has double precision."""
    device = compat.device(a)
    info = compat.array_namespace(a).__array_namespace_info__()
    if names_cpu(device) or "complex128" not in info.dtypes(device=device):
        return a @ b
    return widened_matmul(a, b)


_stream_safe_ids: set[int] = set()
"""The `id` of each living array that has been through `make_stream_safe`."""


def make_stream_safe(array: Array, memory: object, wait: Callable[[], None]) -> None:
    """Make a GPU array safe to read on any CUDA stream, for as long as the array lives.

    `wait` synchronises the device, and `memory` is the object that owns the array's buffer. We wait
    now, so that the array is completely written. We also hold on to `memory` when the array dies,
    until we have waited again. Otherwise a memory pool would hand the buffer straight back to the
    stream that allocated it, while other streams may still be reading it.
    """

    def release(array_id: int, held_memory: object) -> None:
        """Run when the array dies. `held_memory` is passed only so that it outlives the wait."""
        _stream_safe_ids.discard(array_id)
        wait()

    if id(array) not in _stream_safe_ids:
        wait()
        _stream_safe_ids.add(id(array))
        finalizer = weakref.finalize(array, release, id(array), memory)
        finalizer.atexit = False  # Do not wait for the device when the process exits.


class Library(NamedTuple):
    """The functions that differ from one array library to the next. Most take one array.

    The defaults serve any library that keeps to the standard.
    """

    name: str
    lazy: bool = False
    """Whether an array is a graph of NumPy chunks, as in Dask."""

    # Checking the user's arguments.
    accept: Callable[[Array, str], Array] = lambda array, name: array
    """Check an argument, and return the array to work with. `name` is for error messages."""
    unmasked: Callable[[Array], tuple[Array, Array]] = lambda array: (array, None)
    """Return the data and the mask, which is true where a value is missing. No mask gives None."""
    strides: Callable[[Array], tuple[int, ...]] = lambda array: getattr(array, "strides", ())
    """Return the strides in the library's own units, or () if the library shows none."""

    # Devices and streams.
    device: Callable[[Array], Any] = compat.device
    """Return the device for new arrays that will meet this array, or None for the default."""
    device_key: Callable[[Array], Hashable] = compat.device
    """Return a cache key for the device. Arrays with equal keys can share a table of constants."""
    device_context: Callable[[Array], AbstractContextManager[Any] | None] = lambda array: None
    """Return a context that makes the array's device the current one, or None if none is needed."""
    make_stream_safe: Callable[[Array], None] = lambda array: None
    """Make an array that is kept for later calls safe to use on any CUDA stream."""

    # Views for the generating engines.
    on_host: Callable[[Array], bool] = lambda array: False
    """Return whether NumPy can view the array's memory."""
    to_host: Callable[[Array], Array] = lambda array: np.from_dlpack(array, device="cpu")
    """Return a NumPy view if there can be one, and otherwise a NumPy copy."""
    on_cuda: Callable[[Array], bool] = lambda array: False
    """Return whether CuPy can view the array's memory."""
    to_cuda: Callable[[Array], Array] = lambda array: array
    """Return a CuPy view. Make it and use it inside the context that `device_context` returns."""

    # Tracing and automatic differentiation.
    readable: Callable[[Array], bool] = lambda array: True
    """Return whether Python can read the array's values, which it cannot if the array is traced."""
    captured: Callable[[Array], bool] = lambda array: False
    """Return whether torch is tracing or exporting, so that a call must become an operator."""
    current_trace: Callable[[], Any] = lambda: None
    """Return a value that tells the trace in progress from other traces, and from none."""
    outside_trace: Callable[[], AbstractContextManager[Any]] = contextlib.nullcontext
    """Return a context for making arrays that outlive the call, and so must not join its trace."""
    recorded: Callable[[Array], bool] = lambda array: False
    """Return whether operations on the array are being recorded, as for torch's autograd."""
    detached: Callable[[Array], Array] = lambda array: array
    """Return the same values in an array whose operations are not recorded."""

    # Standard functions that some libraries need to do differently.
    copy: Callable[[Array], Array] = lambda a: compat.array_namespace(a).asarray(a, copy=True)
    """Return the same values in new memory."""
    matmul: Callable[[Array, Array], Array] = _default_matmul
    """Return the matrix product in full precision, whatever the user's settings."""
