"""The counterpart of `Convolution` that builds a graph, and holds to the same meanings."""

from __future__ import annotations

import cmath
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from pac_array._arrays import Array
from pac_array._methods import integers, nonfinite
from pac_array._methods.convolution import Settings
from pac_array._methods.lazy.chunks import result_chunks
from pac_array._methods.lazy.exchanges import convolve_across_chunks
from pac_array._methods.lazy.halos import convolve_with_halos
from pac_array._methods.lazy.spoilt import blank_spoilt, screen
from pac_array._problem import Problem


class LazyConvolution(NamedTuple):
    """A problem on Dask arrays. Each task resolves the engine for itself."""

    problem: Problem
    settings: Settings

    def variant(self, problem: Problem | None = None, **settings: Any) -> LazyConvolution:
        """Return a convolution like this one, with another problem or other settings."""
        return LazyConvolution(problem or self.problem, self.settings._replace(**settings))

    def __call__(self, x: Array, h: Array, workers: int | None = None) -> Array:
        """Return the result, chunked like `x`."""
        problem, settings, workers = self.problem, self.settings, workers or 1
        dtype = "int64" if settings.exact else problem.dtype
        chunks = result_chunks(problem, x.chunks)
        if 0 in problem.y_shape:
            return da.zeros(problem.y_shape, dtype=dtype, chunks=chunks)
        if isinstance(h, np.ndarray) or h.size <= math.prod(x.chunksize):
            return convolve_with_halos(problem, settings, x, h, dtype, workers)
        if settings.exact:
            y = self._exactly(x, h, workers)
        elif settings.nan_policy == "omit":
            y = nonfinite.omit(self, x, h, workers)
        else:
            y = self._checked(x.astype(dtype), h.astype(dtype), workers)
        return y.rechunk(chunks)

    def _checked(self, x: Array, h: Array, workers: int) -> Array:
        policy, fill = self.settings.nan_policy, self.problem.fill
        if policy == "propagate":
            parts, boxes = screen(x, h, self.problem)
            y = self._finite(*parts, fill=fill if cmath.isfinite(fill) else 0, workers=workers)
            return blank_spoilt(y, boxes, self.problem)
        if policy == "raise":
            nonfinite.require_finite(fill_value=np.asarray(fill))
            x, h = (
                x.map_blocks(_required, "x", meta=x._meta),
                h.map_blocks(_required, "h", meta=h._meta),
            )
        return self._finite(x, h, fill=fill, workers=workers)

    def _finite(self, *arrays: Array, fill: complex, workers: int) -> Array:
        """Convolve finite arrays. A fill value is taken out of x, and its share added back."""
        (x, h), problem = arrays, dataclasses.replace(self.problem, fill=0)
        method = "pac" if self.settings.exact else self.settings.method
        settings = Settings(self.settings.engine, method, "unchecked")
        y = convolve_across_chunks(problem, settings, x - fill if fill else x, h, workers)
        return y + fill * h.sum(axis=problem.convolved, keepdims=True) if fill else y

    def _exactly(self, x: Array, h: Array, workers: int) -> Array:
        """Convolve limbs. No value can be read yet, so the dtypes decide how many there are."""
        problem, fill = self.problem, int(self.problem.fill.real)
        sizes = max(integers.range_of_dtype(x), abs(fill)), integers.range_of_dtype(h)

        def part(x_limb: Array, h_limb: Array, fill_limb: int) -> Array:
            limbs = x_limb.astype(problem.dtype), h_limb.astype(problem.dtype)
            return self._finite(*limbs, fill=fill_limb, workers=workers).round().astype("int64")

        bits = integers.limb_bits(*sizes, integers.any_plan_error(problem), "int64")
        if bits is None:
            raise OverflowError(
                f"an exact result cannot be promised for x of shape {x.shape} and h of shape "
                f"{h.shape}. Convert an input to floats."
            )
        sums = integers.limb_sums(part, x, h, fill, sizes, bits, "int64")
        carry = functools.partial(_carried, bits, not self.settings.wrapping)
        chunks = result_chunks(problem, x.chunks)
        aligned = (total.rechunk(chunks) for total in sums)
        return da.map_blocks(carry, *aligned, meta=np.empty((0,) * x.ndim, "int64"))


def _required(chunk: Array, name: str) -> Array:
    nonfinite.require_finite(**{name: chunk})
    return chunk


def _carried(bits: int, may_overflow: bool, *sums: Array) -> Array:
    return integers.carried(list(sums), bits, 64, may_overflow)
