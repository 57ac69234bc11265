"""Aligned arrays, and the scratch that calls borrow instead of allocating."""

import collections
import ctypes
import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pac_array._cache import cache

PAGE = 4096
# Enough for any tile that one thread takes alone. Pages that are never touched cost nothing.
SCRATCH_BYTES = 8 << 20
# From 32 MiB on, glibc takes each array fresh from the system. With a short filter, those page
# faults were 30 to 50 % of a call. So the memory of one dead result is kept, up to this size.
RECYCLED_BYTES = range(31 << 20, 129 << 20)


def _in_headers(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Sequence[int]:
    words = _words_after_header
    return (  # A loop would double the time.
        0 if a is None else words[id(a) >> 3],
        0 if b is None else words[id(b) >> 3],
        0 if c is None else words[id(c) >> 3],
        0 if d is None else words[id(d) >> 3],
    )


def _by_ctypes(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Sequence[int]:
    return tuple(0 if array is None else array.ctypes.data for array in (a, b, c, d))


# NumPy's C API puts the address first in every array object. Reading it there takes a tenth of
# the time of ``array.ctypes.data``, which would be a third of a small call.
_words_after_header = ctypes.cast(object.__basicsize__, ctypes.POINTER(ctypes.c_int64))
_sample = np.empty(2)[1:]
_in_header = sys.implementation.name == "cpython" and sys.maxsize > 1 << 32
addresses = (
    _in_headers if _in_header and _in_headers(_sample) == _by_ctypes(_sample) else _by_ctypes
)
"""Returns the addresses of up to four arrays, with 0 for None."""


def address_of(array: NDArray[Any]) -> int:
    """Return the address of an array's first element."""
    return addresses(array)[0]


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike, alignment: int = 64) -> NDArray[Any]:
    """Return an uninitialised array that starts on a cache line."""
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
    """Bytes at a known address."""

    __slots__ = ("address", "nbytes", "view")

    def __init__(self, nbytes: int) -> None:
        array = aligned_empty((nbytes,), np.uint8, PAGE)
        self.address, self.nbytes, self.view = address_of(array), nbytes, array.data


Idle = collections.deque[Buffer]


class Pool:
    """Idle blocks. It never holds more than were in use at once; list operations are atomic."""

    def __init__(self, idle: list[Buffer]) -> None:
        self.idle = idle

    def borrow(self, nbytes: int) -> Buffer:
        """Return a block of at least this size, for the caller alone."""
        try:
            block = self.idle.pop()
        except IndexError:
            return Buffer(nbytes)
        return block if block.nbytes >= nbytes else Buffer(nbytes)

    def restore(self, block: Buffer) -> None:
        """Take a block back."""
        self.idle.append(block)


class CachedPool(Pool):
    """A pool for work arrays that keeps its idle blocks in the cache, one under each name."""

    def __init__(self, name: str) -> None:
        self._key = CachedPool, name

    def borrow(self, nbytes: int) -> Buffer:
        block: Buffer | None = cache.take(self._key)
        return block if block is not None and block.nbytes >= nbytes else Buffer(nbytes)

    def restore(self, block: Buffer) -> None:
        if block.nbytes <= cache.capacity // 3:  # Larger ones would push every plan out.
            cache.put(self._key, block)


class _Lease:
    """The memory of one array. When the last array on it goes, it waits for the next."""

    def __init__(
        self, block: Buffer, shape: tuple[int, ...], dtype: np.dtype[Any], idle: Idle
    ) -> None:
        self._block, self._idle, self.nbytes = block, idle, block.nbytes
        data = block.address, False
        self.__array_interface__ = {
            "version": 3,
            "shape": shape,
            "typestr": dtype.str,
            "data": data,
        }

    def __del__(self) -> None:
        self._idle.append(self._block)


def allocator(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Callable[[], NDArray[Any]]:
    """Return a function that makes an uninitialised array for the user to keep."""
    nbytes = math.prod(shape) * dtype.itemsize
    if nbytes in RECYCLED_BYTES:
        return functools.partial(recycled, shape, dtype, idle_result)
    return functools.partial(np.empty, shape, dtype)


def recycled(
    shape: tuple[int, ...], dtype: np.dtype[Any], idle: Idle, snug: bool = True
) -> NDArray[Any]:
    """Return an uninitialised array, on `idle` memory that fits: exactly, if `snug`."""
    nbytes = math.prod(shape) * dtype.itemsize
    try:
        block = idle.pop()
    except IndexError:
        block = Buffer(nbytes)
    fits = block.nbytes == nbytes if snug else block.nbytes >= nbytes
    return np.asarray(_Lease(block if fits else Buffer(nbytes), shape, dtype, idle))


idle_result, idle_copies = Idle(maxlen=1), {role: Idle(maxlen=1) for role in "xh"}
scratch, bands = Pool([]), Pool([])
x_work, h_work, spectra = CachedPool("x"), CachedPool("h"), CachedPool("spectra")
cache.on_clear += [
    idle.clear for idle in (scratch.idle, bands.idle, idle_result, *idle_copies.values())
]
