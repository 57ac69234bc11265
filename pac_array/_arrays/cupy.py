"""CuPy arrays."""

import cupy

from pac_array._arrays.library import Library

LIBRARY = Library(
    "cupy",
    place=lambda array: array.device.id,  # The device itself has no hash.
    current=lambda array: array.device,
    to_host=cupy.asnumpy,
)
