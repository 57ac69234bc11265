"""The `Library` record for Dask arrays whose chunks are NumPy arrays."""

import math

import dask.array as da
import numpy as np

from pac_array._arrays.library import Array, Library


def _accept(array: Array, name: str) -> Array:
    """Refuse an array that we cannot build a graph on. Return any other without empty chunks."""
    if hasattr(da, "array_expr_enabled") and da.array_expr_enabled():
        raise TypeError(
            f"{name} is a Dask array made with the setting array.query-planning, whose graphs "
            "pac_array cannot build. Switch that off before Dask is imported."
        )
    if any(map(math.isnan, array.shape)):
        raise ValueError(
            f"{name} has unknown chunk sizes (shape {array.shape}). "
            f"Call {name}.compute_chunk_sizes() first."
        )
    if type(array._meta) is not np.ndarray:  # `_meta` is an empty array of the chunks' type.
        raise TypeError(
            f"{name} has chunks of type {type(array._meta).__name__}. "
            f"Convert them to NumPy arrays with {name}.map_blocks."
        )
    # Dask reverses an axis wrongly if it has an empty chunk, as filtered arrays often do.
    return array.rechunk(tuple(map(_without_empty_chunks, array.chunks)))


def _without_empty_chunks(lengths: tuple[int, ...]) -> tuple[int, ...]:
    """Drop the zeros from the chunk lengths of one axis. An empty axis must keep one chunk."""
    return tuple(length for length in lengths if length) or (0,)


def _unmasked(array: Array) -> tuple[Array, Array]:
    """Return the data and the mask if the chunks are masked arrays, else the array and None."""
    if not isinstance(array._meta, np.ma.MaskedArray):
        return array, None
    meta = np.empty((0,) * array.ndim, array.dtype)
    data = da.map_blocks(np.ma.getdata, array, meta=meta)
    mask = da.map_blocks(np.ma.getmaskarray, array, meta=meta.astype(bool))
    return data, mask


LIBRARY = Library(
    name="dask",
    lazy=True,
    accept=_accept,
    unmasked=_unmasked,
    device_key=lambda array: None,
)
