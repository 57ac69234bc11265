"""Calls on Dask arrays: their checks, and the step from a description to a graph."""

import math
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from pac_array import _arrays as arrays
from pac_array._api.arguments import as_array, follow
from pac_array._api.recipe import Options, describe
from pac_array._arrays import HOST, Array
from pac_array._methods.convolution import Settings
from pac_array._methods.engines import choose_engine
from pac_array._problem import Problem, Shape


def check_chunks(array: Array, name: str) -> None:
    """Raise unless a Dask array has NumPy chunks of known sizes."""
    if any(map(math.isnan, array.shape)):
        raise ValueError(
            f"{name} has unknown chunk sizes (shape {array.shape}). "
            f"Call {name}.compute_chunk_sizes() first."
        )
    if type(array._meta) is not np.ndarray:
        as_array(array._meta, name)
        raise TypeError(
            f"{name} has chunks of type {type(array._meta).__name__}. "
            f"Convert them to NumPy arrays with {name}.map_blocks."
        )


def _without_empty_chunks(array: Array) -> Array:
    """Dask reverses an axis wrongly if it has an empty chunk, as filtered arrays often do."""
    return array.rechunk(tuple(tuple(filter(None, chunks)) or (0,) for chunks in array.chunks))


class LazyRecipe(NamedTuple):
    """A `Recipe` that returns a Dask array."""

    problem: Problem
    settings: Settings
    dtype: str
    shape: Shape

    def run(self, x: Array, h: Array, out: Array, workers: int | None, _: Any = None) -> Array:
        """Return the lazy result for a filter that `Description.arrange_filter` gave."""
        from pac_array._methods.lazy.convolution import LazyConvolution

        if out is not None:
            raise TypeError("out cannot be used with a Dask array. Store the lazy result instead.")
        x = _without_empty_chunks(x).reshape(self.problem.x_shape)
        y = LazyConvolution(self.problem, self.settings)(x, h, workers)
        return y.astype(self.dtype).reshape(self.shape)


def convolve_lazily(x: Array, h: Array, options: Options, workers: int | None, out: Array) -> Array:
    """Check a call on a Dask array, and build its graph."""
    check_chunks(x, "x")
    h = as_array(h, "h")
    if not isinstance(h, np.ndarray):
        h = follow(h, x)
    if compat.is_dask_array(h):
        check_chunks(h, "h")
        h = _without_empty_chunks(h)
    dtypes = arrays.dtype_name(x), arrays.dtype_name(h)
    description = describe(x.shape, h.shape, dtypes, HOST, options)
    choose_engine(options.engine, HOST, description.problem.dtype)
    settings = Settings(options.engine, options.method, options.nan_policy, description.exact)
    recipe = LazyRecipe(description.problem, settings, description.dtype, description.shape)
    return recipe.run(x, description.arrange_filter(h), out, workers)
