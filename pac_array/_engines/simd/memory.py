"""Aligned arrays, and the scratch that calls borrow instead of allocating."""

import ctypes
import math
import sys
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pac_array._cache import cache

PAGE = 4096
# Enough for any tile that one thread takes alone. Pages that are never touched cost nothing.
SCRATCH_BYTES = 8 << 20


def _address_in_header(array: NDArray[Any]) -> int:
    return _word_at(id(array) + object.__basicsize__).value


def _address_by_ctypes(array: NDArray[Any]) -> int:
    return array.ctypes.data


# NumPy's C API puts the address first in every array object. Reading it there takes a tenth of
# the time of ``array.ctypes.data``, which would be a third of a small call.
_word_at, _sample = ctypes.c_ssize_t.from_address, np.empty(2)[1:]
_in_header = (
    sys.implementation.name == "cpython" and _address_in_header(_sample) == _sample.ctypes.data
)
address_of = _address_in_header if _in_header else _address_by_ctypes


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike, alignment: int = 64) -> NDArray[Any]:
    """Return an uninitialised array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + alignment, np.uint8)
    start = -address_of(raw) % alignment
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned_copy(array: NDArray[Any], dtype: DTypeLike) -> NDArray[Any]:
    """Return a C-ordered copy that starts on a cache line."""
    result = aligned_empty(array.shape, dtype)
    result[...] = array
    return result


class Block:
    """Bytes at a known address."""

    __slots__ = ("address", "array", "nbytes")

    def __init__(self, nbytes: int) -> None:
        self.array = aligned_empty((nbytes,), np.uint8, PAGE)
        self.address, self.nbytes = address_of(self.array), nbytes


class Pool:
    """Idle blocks. It never holds more than were in use at once; list operations are atomic."""

    def __init__(self) -> None:
        self.idle: list[Block] = []

    def borrow(self, nbytes: int) -> Block:
        """Return a block of at least this size, for the caller alone."""
        try:
            block = self.idle.pop()
        except IndexError:
            return Block(nbytes)
        return block if block.nbytes >= nbytes else Block(nbytes)

    def restore(self, block: Block) -> None:
        """Take a block back."""
        self.idle.append(block)


class CachedPool(Pool):
    """A pool for work arrays that keeps its idle blocks in the cache, one under each name."""

    def __init__(self, name: str) -> None:
        self._key = CachedPool, name

    def borrow(self, nbytes: int) -> Block:
        block: Block | None = cache.take(self._key)
        return block if block is not None and block.nbytes >= nbytes else Block(nbytes)

    def restore(self, block: Block) -> None:
        if block.nbytes <= cache.capacity // 3:  # Larger ones would push every plan out.
            cache.put(self._key, block)


scratch, x_work, h_work = Pool(), CachedPool("x"), CachedPool("h")
