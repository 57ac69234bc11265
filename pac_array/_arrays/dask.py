"""Dask arrays."""

import math

import numpy as np

from pac_array._arrays.library import Array, Library


def _accept(array: Array, name: str) -> Array:
    if any(map(math.isnan, array.shape)):
        raise ValueError(
            f"{name} has unknown chunk sizes (shape {array.shape}). "
            f"Call {name}.compute_chunk_sizes() first."
        )
    if isinstance(array._meta, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, whose mask would be ignored. For missing samples, "
            "pass dask.array.ma.filled(x, np.nan) with nan_policy='omit'."
        )
    if type(array._meta) is not np.ndarray:
        raise TypeError(
            f"{name} has chunks of type {type(array._meta).__name__}. "
            f"Convert them to NumPy arrays with {name}.map_blocks."
        )
    # Dask reverses an axis wrongly if it has an empty chunk, as filtered arrays often do.
    return array.rechunk(tuple(tuple(filter(None, chunks)) or (0,) for chunks in array.chunks))


LIBRARY = Library("dask", lazy=True, accept=_accept, place=lambda array: None)
