"""The `Library` record for CuPy arrays."""

import cupy

from pac_array._arrays.library import Library, make_stream_safe

LIBRARY = Library(
    name="cupy",
    device_key=lambda array: array.device.id,  # A CuPy device cannot be hashed.
    device_context=lambda array: array.device,  # A CuPy device is a context manager.
    make_stream_safe=lambda array: make_stream_safe(
        array, memory=array.data, wait=array.device.synchronize
    ),
    to_host=cupy.asnumpy,
    on_cuda=lambda array: True,
)
