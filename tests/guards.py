"""Arrays that touch a page which cannot be read."""

import ctypes
import mmap

import numpy as np

libc = ctypes.CDLL(None, use_errno=True)


def guarded_bytes(size, at_end):
    """Return bytes that look like NaN, with a forbidden page right after them, or right before."""
    inner = -(-max(size, 1) // mmap.PAGESIZE) * mmap.PAGESIZE
    raw = np.frombuffer(mmap.mmap(-1, inner + 2 * mmap.PAGESIZE), np.uint8)
    raw[:] = 0xFF
    for page in (0, mmap.PAGESIZE + inner):
        address = ctypes.c_void_p(raw.ctypes.data + page)
        assert libc.mprotect(address, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    start = mmap.PAGESIZE + (inner - size if at_end else 0)
    return raw[start : start + size]


def guarded(array, at_end, step=1, gap=0):
    """Copy an array against a guard page, `step` elements apart and `gap` bytes between rows."""
    strides, size = [], array.itemsize
    for length in reversed(array.shape):
        strides.insert(0, size + gap if strides else abs(step) * size)
        size += (length - 1) * strides[0]
    view = np.ndarray(array.shape, array.dtype, guarded_bytes(size, at_end), 0, strides)
    view = np.flip(view) if step < 0 else view
    view[...] = array
    return view
