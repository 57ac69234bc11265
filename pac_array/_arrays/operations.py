"""Small operations on the arrays of any library."""

from collections.abc import Sequence

from pac_array._arrays.dispatch import HOST, device, library, namespace
from pac_array._arrays.dtypes import dtype_name, dtype_of
from pac_array._arrays.library import Array, names_cpu
from pac_array._arrays.transfers import resident
from pac_array._machine import memory_bytes
from pac_array._math.ordering import digit_reversal


def digit_reversed(array: Array, radices: Sequence[tuple[int, ...]]) -> Array:
    """Gather each axis in the digit-reversed order of its radices. Without any it stays."""
    for axis, digits in enumerate(radices):
        if digits:
            array = namespace(array).take(array, resident(array, digit_reversal, digits), axis=axis)
    return array


def zeros(shape: tuple[int, ...], dtype: str, like: Array) -> Array:
    """Return zeros on the device of an array."""
    xp = namespace(like)
    return xp.zeros(shape, dtype=dtype_of(xp, dtype), device=device(like))


def reversed_conjugate(array: Array, axes: tuple[int, ...]) -> Array:
    """Return the filter that turns a convolution into a correlation."""
    xp = namespace(array)
    flipped = xp.flip(array, axis=axes)
    return xp.conj(flipped) if dtype_name(array).startswith("complex") else flipped


def require_memory(nbytes: int, what: str, like: Array = HOST) -> None:
    """Raise at once for an array that cannot fit. The system might promise it, and then kill us.

    It would lie where `like` does. A GPU has its own memory, and refuses by itself.
    """
    if nbytes > memory_bytes() and (library(like).on_host(like) or names_cpu(device(like))):
        raise MemoryError(
            f"{what} takes {nbytes / 2**30:,.1f} GiB, and this process may have "
            f"{memory_bytes() / 2**30:,.1f} GiB. Check the shapes and axes; with a short filter, "
            "pass a memory-mapped out; or use Dask arrays."
        )
