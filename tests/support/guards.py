"""Arrays that touch a page which cannot be read."""

import ctypes
import mmap
import sys

import numpy as np

libc = ctypes.WinDLL("kernel32") if sys.platform == "win32" else ctypes.CDLL(None, use_errno=True)


def _forbid(page):
    where = ctypes.c_void_p(page), ctypes.c_size_t(mmap.PAGESIZE)
    if sys.platform == "win32":
        assert libc.VirtualProtect(*where, 1, ctypes.byref(ctypes.c_ulong()))  # PAGE_NOACCESS
    else:
        assert libc.mprotect(*where, 0) == 0


def guarded_bytes(size, at_end):
    """Return bytes that look like NaN, with a forbidden page right after them, or right before."""
    inner = -(-max(size, 1) // mmap.PAGESIZE) * mmap.PAGESIZE
    raw = np.frombuffer(mmap.mmap(-1, inner + 2 * mmap.PAGESIZE), np.uint8)
    raw[:] = 0xFF
    for page in (0, mmap.PAGESIZE + inner):
        _forbid(raw.ctypes.data + page)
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
