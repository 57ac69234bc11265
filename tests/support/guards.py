"""Arrays that lie against a guard page, so that an access out of bounds crashes."""

import ctypes
import mmap
import sys

import numpy as np

libc = ctypes.WinDLL("kernel32") if sys.platform == "win32" else ctypes.CDLL(None, use_errno=True)


def _forbid(page):
    """Make the page at this address unreadable and unwritable."""
    where = ctypes.c_void_p(page), ctypes.c_size_t(mmap.PAGESIZE)
    if sys.platform == "win32":
        assert libc.VirtualProtect(*where, 1, ctypes.byref(ctypes.c_ulong()))  # PAGE_NOACCESS
    else:
        assert libc.mprotect(*where, 0) == 0


def guarded_bytes(size, at_end):
    """Return `size` bytes that end at a guard page if `at_end`, and otherwise start at one.

    Every byte is 0xFF, which reads as NaN in any float dtype.
    """
    inner = -(-max(size, 1) // mmap.PAGESIZE) * mmap.PAGESIZE
    raw = np.frombuffer(mmap.mmap(-1, inner + 2 * mmap.PAGESIZE), np.uint8)
    raw[:] = 0xFF
    for page in (0, mmap.PAGESIZE + inner):
        _forbid(raw.ctypes.data + page)
    start = mmap.PAGESIZE + (inner - size if at_end else 0)
    return raw[start : start + size]


def guarded(array, at_end, step=1, gap=0):
    """Return a copy of `array` that lies against a guard page.

    The stride of the last axis is |step| elements, and `gap` bytes separate the rows. A negative
    `step` reverses the strides of all axes.
    """
    strides = []
    size = array.itemsize
    for length in reversed(array.shape):
        strides.insert(0, size + gap if strides else abs(step) * size)
        size += (length - 1) * strides[0]
    view = np.ndarray(array.shape, array.dtype, guarded_bytes(size, at_end), 0, strides)
    view = np.flip(view) if step < 0 else view
    view[...] = array
    return view
