"""The memory of the engine: addresses of arrays, aligned arrays, and buffers that calls borrow."""

import collections
import ctypes
import functools
import math
import sys
from collections.abc import Callable, MutableSequence, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pac_array._cache import cache

PAGE = 4096
# Enough for any tile that one thread takes alone. Pages that are never touched cost nothing.
SCRATCH_BYTES = 8 << 20
# From 32 MiB on, glibc takes each array fresh from the system. With a short filter, the page faults
# are then 30 to 50 % of a call. So when a result of one of these sizes is freed, its memory is kept
# for the next result. Only one such buffer is kept.
RECYCLED_BYTES = range(31 << 20, 129 << 20)

# NumPy's C API puts the data pointer right after the header of an array object, and in CPython `id`
# is the object's address. This pointer sees all memory as 8-byte words, shifted by one header, so
# ``_word_after_header[id(array) >> 3]`` is the data pointer. Reading it there takes a tenth of the
# time of ``array.ctypes.data``, which would be a third of a small call.
_word_after_header = ctypes.cast(object.__basicsize__, ctypes.POINTER(ctypes.c_int64))


def _from_headers(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Sequence[int]:
    words = _word_after_header
    return (  # A loop would double the time.
        0 if a is None else words[id(a) >> 3],
        0 if b is None else words[id(b) >> 3],
        0 if c is None else words[id(c) >> 3],
        0 if d is None else words[id(d) >> 3],
    )


def _from_ctypes(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Sequence[int]:
    return tuple(0 if array is None else array.ctypes.data for array in (a, b, c, d))


def _headers_are_readable() -> bool:
    """Return whether `_from_headers` works here, which needs a 64-bit CPython."""
    if sys.implementation.name != "cpython" or sys.maxsize <= 1 << 32:
        return False
    sample = np.empty(2)[1:]
    return _from_headers(sample) == _from_ctypes(sample)


HEADERS_ARE_READABLE = _headers_are_readable()
addresses = _from_headers if HEADERS_ARE_READABLE else _from_ctypes
"""Takes up to four arrays and returns four addresses. A missing array, or None, gives 0."""


def address_of(array: NDArray[Any]) -> int:
    """Return the address of an array's first element."""
    return addresses(array)[0]


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike, alignment: int = 64) -> NDArray[Any]:
    """Return an uninitialised array that starts on a multiple of `alignment` bytes."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + alignment, np.uint8)
    start = -address_of(raw) % alignment
    return np.ndarray(shape, dtype, raw, start)


def aligned_copy(array: NDArray[Any], dtype: DTypeLike) -> NDArray[Any]:
    """Return a C-ordered copy that starts on a cache line."""
    result = aligned_empty(array.shape, dtype)
    result[...] = array
    return result


class Buffer:
    """Uninitialised bytes that start on a page."""

    __slots__ = ("address", "nbytes", "view")

    def __init__(self, nbytes: int) -> None:
        array = aligned_empty((nbytes,), np.uint8, PAGE)
        self.address = address_of(array)
        self.nbytes = nbytes
        self.view = array.data


class Pool:
    """Idle buffers. A pool never holds more buffers than were once in use at the same time.

    It needs no lock, because `pop` and `append` are atomic.
    """

    def __init__(self, idle: MutableSequence[Buffer]) -> None:
        self.idle = idle

    def borrow(self, nbytes: int) -> Buffer:
        """Return a buffer of at least this size, for the caller alone."""
        try:
            buffer = self.idle.pop()
        except IndexError:
            return Buffer(nbytes)
        return buffer if buffer.nbytes >= nbytes else Buffer(nbytes)

    def restore(self, buffer: Buffer) -> None:
        """Take back a buffer that was borrowed."""
        self.idle.append(buffer)


class CachedPool(Pool):
    """A pool for large buffers. Its one idle buffer lies in `_cache.py`, which may evict it."""

    def __init__(self, name: str) -> None:
        self._key = CachedPool, name

    def borrow(self, nbytes: int) -> Buffer:
        buffer: Buffer | None = cache.take(self._key)
        return buffer if buffer is not None and buffer.nbytes >= nbytes else Buffer(nbytes)

    def restore(self, buffer: Buffer) -> None:
        if buffer.nbytes <= cache.capacity // 3:  # A larger buffer would push every plan out.
            cache.put(self._key, buffer)


Idle = collections.deque[Buffer]
"""Where the buffer of a `recycled` array waits for the next such array. It holds at most one."""


class _Lease:
    """The base object of a `recycled` array. It frees the buffer for reuse after the last view."""

    def __init__(
        self, buffer: Buffer, shape: tuple[int, ...], dtype: np.dtype[Any], idle: Idle
    ) -> None:
        self._buffer = buffer
        self._idle = idle
        self.nbytes = buffer.nbytes
        read_only = False
        self.__array_interface__ = {
            "version": 3,
            "shape": shape,
            "typestr": dtype.str,
            "data": (buffer.address, read_only),
        }

    def __del__(self) -> None:
        self._idle.append(self._buffer)


def recycled(
    shape: tuple[int, ...], dtype: np.dtype[Any], idle: Idle, exact: bool = True
) -> NDArray[Any]:
    """Return an uninitialised array whose memory goes to `idle` when the array dies.

    It reuses the idle buffer if that has the same size or, unless `exact`, a larger one.
    """
    nbytes = math.prod(shape) * dtype.itemsize
    try:
        buffer = idle.pop()
    except IndexError:
        buffer = Buffer(nbytes)
    fits = buffer.nbytes == nbytes if exact else buffer.nbytes >= nbytes
    return np.asarray(_Lease(buffer if fits else Buffer(nbytes), shape, dtype, idle))


def allocator(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Callable[[], NDArray[Any]]:
    """Return a function that makes an uninitialised result, for the user to keep."""
    nbytes = math.prod(shape) * dtype.itemsize
    if nbytes in RECYCLED_BYTES:
        return functools.partial(recycled, shape, dtype, idle_result)
    return functools.partial(np.empty, shape, dtype)


idle_result = Idle(maxlen=1)  # For a result whose size is in `RECYCLED_BYTES`.
idle_copies = {"x": Idle(maxlen=1), "h": Idle(maxlen=1)}  # For the inputs that are copied first.
# For the scratch of each thread. Each buffer has at least `SCRATCH_BYTES`. A list would allocate
# whenever it stops being empty.
idle_scratch = collections.deque[Buffer]()
scratch = Pool(idle_scratch)
bands = Pool([])  # For the arrays between the passes of a pipeline.
x_work = CachedPool("x")  # For the work arrays of large tiles.
h_work = CachedPool("h")
spectra = CachedPool("spectra")  # For the spectra of one matrix block.

cache.on_clear += [
    idle.clear for idle in (idle_scratch, bands.idle, idle_result, *idle_copies.values())
]
