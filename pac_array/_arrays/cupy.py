"""CuPy arrays."""

import cupy

from pac_array._arrays.library import Library, settle

LIBRARY = Library(
    "cupy",
    place=lambda array: array.device.id,  # The device itself has no hash.
    current=lambda array: array.device,
    settle=lambda array: settle(array, array.data, array.device.synchronize),
    to_host=cupy.asnumpy,
    on_cuda=lambda array: True,
)
