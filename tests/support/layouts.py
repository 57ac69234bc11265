"""The same values, laid out in memory in awkward ways."""

import numpy as np


def strided(array):
    """Return a copy that takes every second element of a larger array, along every axis."""
    larger = np.zeros([2 * n + 1 for n in array.shape], array.dtype)
    view = larger[(slice(1, None, 2),) * array.ndim]
    view[...] = array
    return view


def unaligned(array):
    """Return a copy that starts one byte past an aligned address."""
    view = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    view[...] = array
    return view


LAYOUTS = {
    "dense": np.array,
    "fortran": lambda array: np.array(array, order="F"),
    "reversed": lambda array: np.flip(np.flip(array).copy()),
    "strided": strided,
    "unaligned": unaligned,
    "swapped": lambda array: array.astype(array.dtype.newbyteorder()),
}
