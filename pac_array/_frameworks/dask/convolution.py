"""The graph of a convolution of Dask arrays. Each task resolves the engine for itself."""

import cmath
import functools
import math

import dask.array as da
import numpy as np

from pac_array._arrays import Array
from pac_array._core.convolution import Ready
from pac_array._frameworks.dask.chunks import result_chunks
from pac_array._frameworks.dask.exchanges import convolve_across_chunks
from pac_array._frameworks.dask.halos import convolve_with_halos
from pac_array._frameworks.dask.spoilt import blank_spoilt, screen
from pac_array._problem import Operation
from pac_array._values import integers, nonfinite


def ready(operation: Operation, convolution: object = None) -> Ready:
    """Return the layer that builds the graph, and gives a result that is chunked like x."""
    problem = operation.problem
    dtype = "int64" if operation.exact else problem.dtype

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        chunks, workers = result_chunks(problem, x.chunks), workers or 1
        if 0 in problem.y_shape:
            return da.zeros(problem.y_shape, dtype=dtype, chunks=chunks)
        if isinstance(h, np.ndarray) or h.size <= math.prod(x.chunksize):
            return convolve_with_halos(operation._replace(dtype=dtype), x, h, workers)
        if operation.exact:
            y = _exactly(operation, x, h, workers)
        elif operation.nan_policy == "omit":
            y = nonfinite.omit(operation, ready, x, h, workers)
        else:
            y = _checked(operation, x.astype(dtype), h.astype(dtype), workers)
        return y.rechunk(chunks)

    return call


def _checked(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    problem, fill = operation.problem, operation.problem.fill
    if operation.nan_policy == "propagate":
        (x, h), boxes = screen(x, h, problem)
        y = _finite(operation, x, h, fill if cmath.isfinite(fill) else 0, workers)
        return blank_spoilt(y, boxes, problem)
    if operation.nan_policy == "raise":
        nonfinite.require_finite(fill_value=np.asarray(fill))
        x = x.map_blocks(_required, "x", meta=x._meta)
        h = h.map_blocks(_required, "h", meta=h._meta)
    return _finite(operation, x, h, fill, workers)


def _finite(operation: Operation, x: Array, h: Array, fill: complex, workers: int) -> Array:
    """Convolve finite arrays. A fill value is taken out of x, and its share added back."""
    plain = operation.variant("unchecked", fill=0)
    y = convolve_across_chunks(plain, x - fill if fill else x, h, workers)
    return y + fill * h.sum(axis=plain.problem.convolved, keepdims=True) if fill else y


def _exactly(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Convolve limbs. No value can be read yet, so the dtypes decide how many there are."""
    problem, fill = operation.problem, int(operation.problem.fill.real)
    sizes = max(integers.range_of_dtype(x), abs(fill)), integers.range_of_dtype(h)

    def part(x_limb: Array, h_limb: Array, fill_limb: int) -> Array:
        x_limb, h_limb = x_limb.astype(problem.dtype), h_limb.astype(problem.dtype)
        y = _finite(operation._replace(method="pac"), x_limb, h_limb, fill_limb, workers)
        return y.round().astype("int64")

    bits = integers.limb_bits(*sizes, integers.any_plan_error(problem), "int64")
    if bits is None:
        raise OverflowError(
            f"an exact result cannot be promised for x of shape {x.shape} and h of shape "
            f"{h.shape}. Convert an input to floats."
        )
    sums = integers.limb_sums(part, x, h, fill, sizes, bits, "int64")
    carry = functools.partial(_carried, bits, not operation.wrapping)
    aligned = (total.rechunk(result_chunks(problem, x.chunks)) for total in sums)
    return da.map_blocks(carry, *aligned, meta=np.empty((0,) * x.ndim, "int64"))


def _required(chunk: Array, name: str) -> Array:
    nonfinite.require_finite(**{name: chunk})
    return chunk


def _carried(bits: int, may_overflow: bool, *sums: Array) -> Array:
    return integers.carried(list(sums), bits, 64, may_overflow)
