"""The graph of a convolution of Dask arrays. Each task resolves the engine for itself."""

import cmath
import functools
import math

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_bytes

from pac_array._arrays.dtypes import largest_magnitude
from pac_array._arrays.library import Array
from pac_array._arrays.terms import strided, summed
from pac_array._engines.interface import BoundCall
from pac_array._frameworks.dask.chunks import result_chunks
from pac_array._frameworks.dask.exchanges import convolve_across_chunks
from pac_array._frameworks.dask.halos import convolve_with_halos
from pac_array._frameworks.dask.nonfinite import blank_spoilt, screen
from pac_array._problem import Operation
from pac_array._values import integers, missing, nonfinite

_LARGER_TASKS = "Pass h.compute(), or set Dask's 'array.chunk-size' above the size of h."


def bind(operation: Operation, convolution: object = None) -> BoundCall:
    """Return the layer that builds the graph, and gives a result that is chunked like x."""
    problem = operation.problem
    dtype = "int64" if operation.exact else problem.dtype

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if problem.is_empty:
            return da.zeros(problem.y_shape, dtype=dtype, chunks=x.chunksize if x.size else -1)
        chunks, workers = result_chunks(problem, x.chunks), workers or 1
        if not problem.is_plain:
            return _from_plain(operation, x, h, workers)
        # An exchange cannot look at the weights or the terms, and a task with all of h can.
        careful = not operation.exact and (
            operation.rtol is not None or operation.nan_policy == "omit"
        )
        limit = parse_bytes(dask.config.get("array.chunk-size")) if careful else 0
        if isinstance(h, np.ndarray) or h.size <= math.prod(x.chunksize) or h.nbytes <= limit:
            return convolve_with_halos(operation._replace(dtype=dtype), x, h, workers)
        if operation.exact:
            y = _exactly(operation, x, h, workers)
        elif operation.rtol is not None:
            raise ValueError(
                f"rtol={operation.rtol} needs all of h in one task, and it has {h.nbytes:,} bytes. "
                + _LARGER_TASKS
            )
        elif operation.nan_policy == "omit":
            y = _omit(operation, x, h, workers)
        else:
            y = _checked(operation, x.astype(dtype), h.astype(dtype), workers)
        return y.rechunk(chunks)

    return call


def _from_plain(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Slice and add up the plain result, whose chunks are made no larger than those of x or y."""
    problem, plain = operation.problem, operation.problem.piece(math.inf)
    growth = math.prod(a.outputs for a in plain.axes if a.batch and a.samples == 1)
    for n in problem.summed:
        side = max(x.chunksize[n] // growth, 1)
        x, growth = x.rechunk({n: side}), max(growth * side // x.chunksize[n], 1)
    y = strided(bind(operation._replace(problem=plain))(x, h, None, workers), problem)
    add = functools.partial(summed, problem=problem)
    y = integers.add_exactly(add, y) if operation.exact and problem.summed else add(y)
    return da.broadcast_to(y, problem.y_shape)


def _omit(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Weigh in double precision, and refuse a chunk with a weight too small even for that."""
    dtype = operation.problem.dtype
    wide = operation.variant("omit", dtype=np.result_type(dtype, float).name)
    share = missing.least_share(dtype, wide.dtype)
    y, doubt = missing.quotient(wide, missing.using(bind, workers), x, h, share)
    return da.map_blocks(_weighed, y, doubt.rechunk(y.chunks), meta=y._meta).astype(dtype)


def _weighed(y: Array, doubt: Array) -> Array:
    if doubt.any():
        raise ValueError(
            "nan_policy='omit' left some outputs too little weight for a transform across chunks. "
            + _LARGER_TASKS
        )
    return y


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
    plain = operation.variant(operation.nan_policy, fill=0)
    y = convolve_across_chunks(plain, x - fill if fill else x, h, workers)
    return y + fill * h.sum(axis=plain.problem.convolved, keepdims=True) if fill else y


def _exactly(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Convolve limbs. No value can be read yet, so the dtypes decide how many there are."""
    problem, fill = operation.problem, int(operation.problem.fill.real)
    x_size, h_size = (largest_magnitude(array.dtype.name) for array in (x, h))
    sizes = max(x_size, abs(fill)), h_size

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
