"""Dask arrays."""

import math

import dask.array as da
import numpy as np

from pac_array._arrays.library import Array, Library


def _accept(array: Array, name: str) -> Array:
    if getattr(da, "array_expr_enabled", bool)():
        raise TypeError(
            f"{name} is a Dask array made with the setting array.query-planning, whose graphs "
            "pac_array cannot build. Switch that off before Dask is imported."
        )
    if any(map(math.isnan, array.shape)):
        raise ValueError(
            f"{name} has unknown chunk sizes (shape {array.shape}). "
            f"Call {name}.compute_chunk_sizes() first."
        )
    if type(array._meta) is not np.ndarray:
        raise TypeError(
            f"{name} has chunks of type {type(array._meta).__name__}. "
            f"Convert them to NumPy arrays with {name}.map_blocks."
        )
    # Dask reverses an axis wrongly if it has an empty chunk, as filtered arrays often do.
    return array.rechunk(tuple(tuple(filter(None, chunks)) or (0,) for chunks in array.chunks))


def _unmasked(array: Array) -> tuple[Array, Array]:
    if not isinstance(array._meta, np.ma.MaskedArray):
        return array, None
    meta = np.empty((0,) * array.ndim, array.dtype)
    data = da.map_blocks(np.ma.getdata, array, meta=meta)
    return data, da.map_blocks(np.ma.getmaskarray, array, meta=meta.astype(bool))


LIBRARY = Library("dask", lazy=True, accept=_accept, unmasked=_unmasked, place=lambda array: None)
