"""The layer for Dask arrays, which chooses the graph for a convolution. It computes no values.

If one task can hold all of h, `halos.py` builds the graph. Each of its tasks makes an ordinary call
with the usual layers. Otherwise `exchanges.py` builds a transform across the chunks, which takes
only finite floats and a fill value of zero. This module then adds the fill value, the NaN policy
and exact integers around that transform, as further tasks. Both graphs take only plain problems.

Each task chooses its engine when it runs, on its own machine.
"""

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
from pac_array._frameworks.dask.nonfinite import mark_reached_outputs, separate_nonfinite
from pac_array._problem import Operation
from pac_array._values import integers, limbs, missing, nonfinite, rounding
from pac_array._values.user_warnings import Caller, find_caller, pointing_at

_ADVICE_FOR_LARGE_H = "Pass h.compute(), or set Dask's 'array.chunk-size' above the size of h."


def bind(operation: Operation, convolution: object = None) -> BoundCall:
    """Return a bound call that builds the graph. Its result is chunked like x.

    `convolution` is ignored, because the tasks make their own plans.
    """
    problem = operation.problem
    dtype = "int64" if operation.exact else problem.dtype  # An exact operation has integer inputs.

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if problem.is_empty:
            chunks = x.chunksize if x.size else -1  # -1 asks for a single chunk.
            return da.zeros(problem.y_shape, dtype=dtype, chunks=chunks)
        workers = workers or 1  # The threads of each task. Dask itself runs tasks in parallel.
        if not problem.is_plain:
            return _from_plain_problem(operation, x, h, workers)
        if _fits_one_task(operation, x, h):
            return convolve_with_halos(operation._replace(dtype=dtype), x, h, workers)
        if operation.exact:
            y = _convolve_integers(operation, x, h, workers)
        elif operation.rtol is not None:
            raise ValueError(
                f"rtol={operation.rtol} needs all of h in one task, and it has {h.nbytes:,} bytes. "
                + _ADVICE_FOR_LARGE_H
            )
        elif operation.nan_policy == "omit":
            y = _convolve_omitting_nans(operation, x, h, workers)
        else:
            y = _convolve_floats(operation, x.astype(dtype), h.astype(dtype), workers)
        return y.rechunk(result_chunks(problem, x.chunks))

    return call


def _fits_one_task(operation: Operation, x: Array, h: Array) -> bool:
    """Return whether every task should get all of h.

    It should if h is in memory already, or is no larger than the largest chunk of x.
    """
    if isinstance(h, np.ndarray) or h.size <= math.prod(x.chunksize):
        return True
    # `rtol` and "omit" sum some outputs directly, which a transform across chunks cannot do. For
    # them, h may be as large as Dask's setting allows a chunk to be.
    needs_direct_sums = operation.rtol is not None or operation.nan_policy == "omit"
    if operation.exact or not needs_direct_sums:
        return False
    return bool(h.nbytes <= parse_bytes(dask.config.get("array.chunk-size")))


def _from_plain_problem(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Compute the problem without its strides and summed axes, then slice and add up the result."""
    problem = operation.problem
    plain = problem.piece(math.inf)  # With no limit on its outputs, one piece covers everything.

    # Where x broadcasts, a chunk of the plain result is `growth` times as large as a chunk of x.
    # Divide x more finely along the summed axes, so that no chunk outgrows those of x or y.
    growth = math.prod(axis.outputs for axis in plain.axes if axis.batch and axis.samples == 1)
    for axis in problem.summed:
        old_length = x.chunksize[axis]
        new_length = max(old_length // growth, 1)
        x = x.rechunk({axis: new_length})
        growth = max(growth * new_length // old_length, 1)  # What the later axes must make up for.

    plain_call = bind(operation._replace(problem=plain))
    plain_y = plain_call(x, h, None, workers)  # There is no `out`.
    terms = strided(plain_y, problem)
    if operation.exact and problem.summed:
        y = integers.add_exactly(functools.partial(summed, problem=problem), terms)
    else:
        y = summed(terms, problem)
    return da.broadcast_to(y, problem.y_shape)  # y may have a batch axis that x and h both lack.


def _convolve_finite(
    operation: Operation, x: Array, h: Array, fill: complex, workers: int
) -> Array:
    """Convolve finite floats across chunks, with `fill` in place of the problem's fill value.

    By linearity, that is ``conv(x - fill, h) + fill * sum(h)`` with a fill value of zero.
    """
    zero_filled = operation.variant(nan_policy=operation.nan_policy, fill=0)
    if not fill:
        return convolve_across_chunks(zero_filled, x, h, workers)
    y = convolve_across_chunks(zero_filled, x - fill, h, workers)
    return y + fill * h.sum(axis=operation.problem.convolved, keepdims=True)


def _convolve_floats(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Convolve across chunks with the NaN policy "propagate", "raise" or "unchecked"."""
    problem = operation.problem
    if operation.nan_policy == "propagate":
        inputs = separate_nonfinite(x, h, problem)
        finite_fill = problem.fill if cmath.isfinite(problem.fill) else 0
        y = _convolve_finite(operation, inputs.finite_x, inputs.finite_h, finite_fill, workers)
        return mark_reached_outputs(y, inputs, problem)
    if operation.nan_policy == "raise":
        nonfinite.require_finite(fill_value=np.asarray(problem.fill))
        x = x.map_blocks(_require_finite_chunk, "x", meta=x._meta)
        h = h.map_blocks(_require_finite_chunk, "h", meta=h._meta)
    return _convolve_finite(operation, x, h, problem.fill, workers)


def _require_finite_chunk(chunk: Array, name: str) -> Array:
    nonfinite.require_finite(**{name: chunk})
    return chunk


def _convolve_omitting_nans(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Convolve across chunks with the NaN policy "omit".

    Each output is scaled by sum(h) over its *weight*, which is the sum of the taps that meet no NaN
    (see `_values/missing.py`). An output is uncertain if its weight is too small for the accuracy
    of a transform. We cannot sum such an output directly here. So we compute in double precision,
    which makes uncertain outputs rarer, and a task that still finds one raises an error.
    """
    dtype = operation.problem.dtype
    in_double = operation.variant("omit", dtype=np.result_type(dtype, float).name)
    least_share = missing.least_weight_share(dtype, in_double.dtype)
    convolve = missing.convolve_with(bind, workers)
    y, uncertain, complete = missing.quotient(in_double, convolve, x, h, least_share)
    cancelling = da.broadcast_to(missing.taps_nearly_cancel(operation.problem, h), y.shape)
    masks = [mask.rechunk(y.chunks) for mask in (uncertain, complete, cancelling)]
    check_chunk = functools.partial(_check_rescaled_chunk, find_caller())
    y = da.map_blocks(check_chunk, y, *masks, meta=y._meta)
    return y.astype(dtype)


def _check_rescaled_chunk(
    caller: Caller, y: Array, uncertain: Array, complete: Array, cancelling: Array
) -> Array:
    with pointing_at(caller):
        missing.warn_if_unsound(cancelling, complete)
    if uncertain.any():
        raise ValueError(
            "nan_policy='omit' left some outputs too little weight for a transform across chunks. "
            + _ADVICE_FOR_LARGE_H
        )
    return y


def _convolve_integers(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Convolve integers exactly across chunks, with one convolution for each pair of limbs.

    No value can be read yet, so the ranges of the dtypes decide the number of limbs.
    """
    problem = operation.problem
    fill = int(problem.fill.real)
    x_bound = max(largest_magnitude(x.dtype.name), abs(fill))
    h_bound = largest_magnitude(h.dtype.name)

    def convolve_limbs(x_limb: Array, h_limb: Array, fill_limb: int) -> Array:
        x_limb = x_limb.astype(problem.dtype)
        h_limb = h_limb.astype(problem.dtype)
        y = _convolve_finite(operation._replace(method="pac"), x_limb, h_limb, fill_limb, workers)
        return y.round().astype("int64")

    # Find the widest limbs whose convolutions are sure to round correctly, whatever the tasks plan.
    bits = limbs.limb_bits(x_bound, h_bound, rounding.any_plan_error(problem), "int64")
    if bits is None:
        raise OverflowError(
            f"an exact result cannot be promised for x of shape {x.shape} and h of shape "
            f"{h.shape}. Convert an input to floats."
        )
    # Item k is the sum of the convolutions of limb i of x with limb j of h, over all i + j = k.
    limb_sums = limbs.limb_sums(convolve_limbs, x, h, fill, (x_bound, h_bound), bits, "int64")
    y_chunks = result_chunks(problem, x.chunks)
    aligned = [limb_sum.rechunk(y_chunks) for limb_sum in limb_sums]
    check_overflow = not operation.wrapping  # A wrapping result is taken modulo 2^64 instead.
    join = functools.partial(_join_limbs, bits, check_overflow)
    return da.map_blocks(join, *aligned, meta=np.empty((0,) * x.ndim, "int64"))


def _join_limbs(bits: int, check_overflow: bool, *limb_sums: Array) -> Array:
    """Return the sum of ``limb_sums[k] << (bits * k)`` in 64 bits, for one chunk."""
    return limbs.join_limbs(list(limb_sums), bits, width=64, may_overflow=check_overflow)
