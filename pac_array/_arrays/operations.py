"""Allocate and reorder the arrays of any library.

An argument called `like` is any array in the library, and on the device, that is wanted.
"""

from collections.abc import Sequence

from pac_array._arrays.dispatch import HOST, device, library, namespace
from pac_array._arrays.dtypes import dtype_name, dtype_of
from pac_array._arrays.library import Array, names_cpu
from pac_array._arrays.transfers import device_table
from pac_array._machine import memory_bytes
from pac_array._math.ordering import digit_reversal


def zeros(shape: tuple[int, ...], dtype: str, like: Array) -> Array:
    """Return an array of zeros in the library of `like`, and on its device."""
    xp = namespace(like)
    return xp.zeros(shape, dtype=dtype_of(xp, dtype), device=device(like))


def require_memory(nbytes: int, what: str, like: Array = HOST) -> None:
    """Raise `MemoryError` if an array of `nbytes`, described as `what`, cannot fit in host memory.

    The operating system might grant such an allocation, and kill the process once it is filled.
    Nothing is checked if `like` is on a GPU, which has its own memory and raises its own error.
    """
    if nbytes > memory_bytes() and (library(like).on_host(like) or names_cpu(device(like))):
        raise MemoryError(
            f"{what} takes {nbytes / 2**30:,.1f} GiB, and this process may have "
            f"{memory_bytes() / 2**30:,.1f} GiB. Check the shapes and axes; with a short filter, "
            "pass a memory-mapped out; or use Dask arrays."
        )


def digit_reversed(array: Array, radices: Sequence[tuple[int, ...]]) -> Array:
    """Permute a spectrum from natural into digit-reversed order.

    ``radices[n]`` holds the radices of axis n, outermost first. An axis with none is left alone.
    With each axis's radices reversed, this is the inverse permutation.
    """
    for axis, axis_radices in enumerate(radices):
        if axis_radices:
            order = device_table(array, digit_reversal, axis_radices)
            array = namespace(array).take(array, order, axis=axis)
    return array


def reversed_conjugate(array: Array, axes: tuple[int, ...]) -> Array:
    """Flip an array along `axes` and conjugate it. Convolving with the result is a correlation."""
    xp = namespace(array)
    flipped = xp.flip(array, axis=axes)
    return xp.conj(flipped) if dtype_name(array).startswith("complex") else flipped
