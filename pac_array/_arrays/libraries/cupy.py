"""CuPy arrays."""

import cupy

from pac_array._arrays.library import Library, make_stream_safe

LIBRARY = Library(
    "cupy",
    place=lambda array: array.device.id,  # The device itself has no hash.
    current=lambda array: array.device,
    make_stream_safe=lambda array: make_stream_safe(array, array.data, array.device.synchronize),
    to_host=cupy.asnumpy,
    on_cuda=lambda array: True,
)
