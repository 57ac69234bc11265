"""The layer that convolves integers exactly in floating-point arithmetic. It runs on each call.

A computed output rounds to the true integer if its error is under 1/2. That error is at most
max|x| * max|h| * `rounding_error(plan)`, as `rounding.py` proves. If this product is too large,
both inputs are divided into limbs of fewer bits (`limbs.py`), and the limbs are convolved:

- all at once where possible, stacked along a *limb axis*: a batch axis on which limb i of x and
  limb j of h add to limb i + j of y. Each limb is then transformed once, and the products that
  belong to the same limb of y are added in the spectrum;
- otherwise by one convolution for each pair of limbs.

The rounded sums are then joined with carries. Here a *bound* is an upper bound on the magnitudes in
an array, and `integer` is the name of the result's dtype. An array is not `readable` while a
framework such as JAX traces it, since it then has no values.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from pac_array._arrays.dispatch import library, namespace, readable
from pac_array._arrays.dtypes import cast, dtype_name, largest_magnitude, supports
from pac_array._arrays.library import Array
from pac_array._core.convolution import Convolution, planned
from pac_array._core.engines import engine
from pac_array._engines.interface import BoundCall
from pac_array._problem import Axis, Operation
from pac_array._values.limbs import (
    join_limbs,
    limb_bits,
    limb_count,
    limb_sums,
    overflow_error,
    stacked_limbs,
)
from pac_array._values.rounding import rounding_error


def exact_layer(operation: Operation, convolution: Convolution) -> BoundCall:
    """Return the layer for integers."""
    return functools.partial(_convolve_exactly, convolution, operation.wrapping)


def _convolve_exactly(
    convolution: Convolution, wrapping: bool, x: Array, h: Array, out: Array, workers: int | None
) -> Array:
    """Return the exact result in the widest integers of the device.

    A result that does not fit raises `OverflowError`, or wraps around if `wrapping` is true. Traced
    inputs are refused whenever their result might not fit, whatever `wrapping` is.
    """
    problem = convolution.problem
    integer = "int64" if supports(x, "int64") else "int32"
    error = rounding_error(convolution.plan)  # For inputs of magnitude at most 1.
    fill_bound = abs(int(problem.fill.real))
    h_bound = _magnitude_bound(h)
    x_bound = max(largest_magnitude(dtype_name(x)), fill_bound)
    if x_bound * h_bound * error >= 0.5:  # Scan x only if the bound from its dtype fails the test.
        x_bound = max(_magnitude_bound(x), fill_bound)
    if x_bound * h_bound * error < 0.5:
        return _run_and_round(convolution, x, h, out, integer, workers)

    bits = limb_bits(x_bound, h_bound, error, integer)
    if bits is None and convolution.plan.method != "direct":
        # A very long transform in single precision errs too much even on limbs of one bit. A direct
        # sum may still be exact, since it does not round while its sums fit the mantissa.
        direct = planned(problem, convolution.plan.engine, "direct")
        return _convolve_exactly(direct, wrapping, x, h, out, workers)

    width = np.iinfo(integer).bits
    largest_output = x_bound * h_bound * problem.taps  # `taps` counts the terms of one output.
    may_overflow = largest_output >= 1 << (width - 1)
    # The test for overflow reads the result, which is impossible if an input is traced.
    overflow_untestable = may_overflow and not (readable(x) and readable(h))
    if bits is None or overflow_untestable:
        raise OverflowError(
            f"an exact {integer} result cannot be promised for x of {dtype_name(x)} and h of "
            f"{dtype_name(h)} with {problem.taps} taps here. "
            "Use narrower integers, or convert an input to floats."
        )
    sums, bits = _convolve_limbs(convolution, x, h, (x_bound, h_bound), bits, integer, workers)
    return join_limbs(sums, bits, width, may_overflow=may_overflow and not wrapping)


def _magnitude_bound(array: Array) -> int:
    """Return max|array|, but at least 1. If the array is traced, return its dtype's maximum."""
    dtype = dtype_name(array)
    if dtype == "bool" or not readable(array):
        return largest_magnitude(dtype)
    # Some libraries, such as torch, cannot take the maximum of these dtypes.
    lacks_max = not isinstance(array, np.ndarray) and dtype in ("uint16", "uint32")
    if lacks_max and supports(array, "int64"):
        array = cast(array, "int64")
    xp = namespace(array)
    with library(array).outside_trace():  # This lets a constant be read inside a trace too.
        largest, smallest = xp.max(array), xp.min(array)
    if not readable(largest):  # The library traced the maximum all the same.
        return largest_magnitude(dtype_name(array))
    return max(int(largest), -int(smallest), 1)


def _run_and_round(
    convolution: Convolution, x: Array, h: Array, out: Array, integer: str, workers: int | None
) -> Array:
    """Convolve in floating point, and round each output to the nearest integer."""
    if out is None and isinstance(x, np.ndarray):
        # An engine that fills an integer `out` rounds as it stores, which saves a pass over y.
        allocator = engine(convolution.plan.engine).allocator
        new_result = allocator(convolution.problem.y_shape, np.dtype(integer))
        out = new_result()
    y = convolution.run(x, h, out, workers)
    return y if y is out else cast(namespace(y).round(y), integer)


def _convolve_limbs(
    convolution: Convolution,
    x: Array,
    h: Array,
    bounds: tuple[int, int],
    widest_bits: int,
    integer: str,
    workers: int | None,
) -> tuple[list[Array], int]:
    """Return the sums that `join_limbs` joins, and the bits of the limbs that were used.

    `bounds` are those of x and h. Limbs of `widest_bits` are exact when convolved pair by pair.
    """

    def convolve_pair(x_limb: Array, h_limb: Array, fill_limb: int) -> Array:
        # Keep the plan, and make `fill_limb` the fill value. Drop any prepared filter, which is the
        # spectrum of all of h and not of this limb.
        with_fill = convolution.unprepared(fill_limb)
        return _run_and_round(with_fill, x_limb, h_limb, out=None, integer=integer, workers=workers)

    # A fill value other than zero rules out a limb axis. Each limb of x would need its own limb of
    # that value, and a problem has only one.
    fill = int(convolution.problem.fill.real)
    by_limb = None if fill else _plan_by_limb(convolution, bounds, widest_bits)
    if by_limb is None:
        return limb_sums(convolve_pair, x, h, fill, bounds, widest_bits, integer), widest_bits

    all_limbs, bits = by_limb
    limb_axis = all_limbs.problem.axes[0]
    x_limbs = stacked_limbs(x, limb_axis.samples, bits, integer)
    h_limbs = stacked_limbs(h, limb_axis.taps, bits, integer)
    y = _run_and_round(all_limbs, x_limbs, h_limbs, out=None, integer=integer, workers=workers)
    return [y[k, ...] for k in range(limb_axis.outputs)], bits


def _plan_by_limb(
    convolution: Convolution, bounds: tuple[int, int], widest_bits: int
) -> tuple[Convolution, int] | None:
    """Return an exact convolution of all limbs at once, and the bits of its limbs, or None.

    The new problem has a limb axis in front. Each output adds up several pairs of limbs and so has
    a larger error, for which the limbs may have to be narrower than `widest_bits`.
    """
    problem = convolution.problem
    plan = convolution.plan
    # Only a permutation-avoiding transform adds spectra along a limb axis, and not on every engine.
    if plan.method in ("direct", "standard") or not engine(plan.engine).model().adds_terms:
        return None
    for bits in range(widest_bits, 0, -1):
        x_count, h_count = (limb_count(bound, bits) for bound in bounds)
        limb_axis = Axis(samples=x_count, taps=h_count, outputs=x_count + h_count - 1, batch=True)
        by_limb = dataclasses.replace(problem, axes=(limb_axis, *problem.axes))
        all_limbs = planned(by_limb, plan.engine, plan.method)
        largest_product = math.prod(min(bound, 1 << bits) for bound in bounds)
        if largest_product * rounding_error(all_limbs.plan) < 0.5:
            return all_limbs, bits
    return None


def add_exactly(add: Callable[..., Array], *terms: Array) -> Array:
    """Return ``add(*terms)`` for a function that only adds integers, or raise `OverflowError`.

    This is for callers that add exact results together, such as those of the parts of a filter.
    The sum is also estimated in floating point. An n-bit sum that wrapped around is off by a
    multiple of 2^n, so it lies far from that estimate. A traced sum is returned untested, because
    it has no values yet.
    """
    floating = "float64" if supports(terms[0], "float64") else "float32"
    estimate = add(*(cast(term, floating) for term in terms))
    total = add(*terms)
    if library(total).lazy:  # Dask tests each chunk when it is computed.
        return total.map_blocks(_require_unwrapped, estimate, meta=total._meta)
    return _require_unwrapped(total, estimate)


def _require_unwrapped(total: Array, estimate: Array) -> Array:
    """Return `total`, or raise if it wrapped around. A traced total cannot be tested."""
    xp = namespace(total)
    integer = dtype_name(total)
    distance = xp.abs(estimate - xp.astype(total, estimate.dtype))
    wrapped = xp.any(distance > float(np.iinfo(integer).max))
    if readable(wrapped) and wrapped:
        raise overflow_error(integer)
    return total
