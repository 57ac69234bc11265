"""Exact integer convolution through floating-point arithmetic.

A computed output rounds to the true one if its error is under 1/2. Where the bound of
`rounding_error` cannot promise that, both inputs are cut into limbs of fewer bits. The limbs lie
along a graded axis, so that the products of equal weight are added in the spectrum. Those sums are
then added with carries.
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
from pac_array._math.numbers import ceil_div
from pac_array._math.radices import rader_radices
from pac_array._plan.plan import Plan
from pac_array._problem import Axis, Operation, Problem

# So many outputs stay in cache while their limbs are put together.
CARRIED = 1 << 14


def rounding_error(plan: Plan) -> float:
    """Bound the error of any output, for inputs of magnitude at most 1.

    Let u be the unit roundoff. Each output of a radix-r butterfly is a sum of r products with
    constants of modulus 1, so however it is evaluated its error is at most sqrt(2) (r + 2) u times
    the 1-norm of the inputs. A twiddle that is a product of p pairs of rounded roots adds under
    12 p u. On the CPU p is 1, and `cuda` has a pair for each binary digit of r - 1. A stage
    therefore has a relative error of at most d = (sqrt(2 r) (r + 2) + 12 p) u in the 2-norm, and at
    most d along each path from a frequency to an output. By Cauchy and Schwarz, the two forward
    transforms, the product with its scale (under 6 u) and the inverse then err by at most
    |x|_2 |h|_2 ((1 + d)^3 ... (1 + 6 u) - 1), with one factor for each stage.

    A tile may be a sum of K such terms, each with its own x and h. Its spectrum then takes 2 K
    more roundings, each relative to a partial sum, which the sum of the moduli bounds. The merge is
    linear, so its error is bounded by the same sum. The tile's error is thus at most the sum of the
    bounds of its terms, with (1 + u)^(2 K) as one more factor. That holds too if the terms are
    added after they are merged.

    A direct sum has no error while its partial sums are integers that the dtype holds.
    """
    problem = plan.problem
    u = float(np.finfo(problem.dtype).eps) / 2
    if plan.method == "direct":
        return 2 * u * problem.taps
    radices = [radix for tiling in plan.tilings for radix in tiling.radices]
    terms, products = 1, 1  # The latter is |x|_2 |h|_2 of one term, squared.
    for tiling in plan.tilings:
        axis = problem.axes[tiling.axis]
        terms *= axis.terms if tiling.batch else tiling.blocks * tiling.phases
        if not tiling.batch:
            products *= min(tiling.length, axis.samples) if problem.zero_extended else tiling.length
            products *= tiling.skip + 1 if tiling.blocks * tiling.spacing > 1 else axis.taps
    stages = sum(_stage_error(radix, plan.engine == "cuda") for radix in radices)
    relative = math.expm1(u * (6 + 3 * stages + 2 * terms * (terms > 1)))
    return relative * terms * math.sqrt(products)


def _stage_error(radix: int, by_powers: bool = False) -> float:
    """Return the d of `rounding_error`, in units of u.

    Rader's butterfly is two transforms and a product, whose errors grow by the largest factor of
    that product: a Gauss sum, or if it is padded at most a sum of 2 r roots. Twice that covers the
    terms of higher order and the addition of chunk 0.
    """
    inner, twiddle = rader_radices(radix), 12 * ((radix - 1).bit_length() if by_powers else 1)
    if not inner:
        return math.sqrt(2 * radix) * (radix + 2) + twiddle
    gain = math.sqrt(radix) if math.prod(inner) < radix else 2 * radix
    return 2 * gain * (6 + 2 * sum(map(_stage_error, inner))) + twiddle


def any_plan_error(problem: Problem) -> float:
    """Bound `rounding_error` for CPU transforms that are yet to be planned, in several steps.

    No radix up to 16 has a d above 30 u for each bit of the length, and padding adds at most two
    bits to an axis; two more stand for twists. A fill value that is taken out doubles the error,
    and adding its share back does so again at most.
    """
    spans = [4 * (axis.samples + axis.taps) for axis in problem.axes if not axis.batch]
    u = float(np.finfo(problem.dtype).eps) / 2
    relative = math.expm1(u * (6 + 90 * (2 + sum(map(math.log2, spans)))))
    return 4 * relative * math.sqrt(math.prod(spans) * problem.taps)


def _magnitude(array: Array) -> int:
    """Bound the absolute values: exactly, unless the array is traced."""
    if dtype_name(array) == "bool" or not readable(array):
        return largest_magnitude(dtype_name(array))
    if not isinstance(array, np.ndarray) and dtype_name(array) in ("uint16", "uint32"):
        array = cast(array, "int64") if supports(array, "int64") else array  # torch has no max.
    xp = namespace(array)
    with library(array).lasting():  # A constant can be read inside a trace too.
        largest, smallest = xp.max(array), xp.min(array)
    return (
        max(int(largest), -int(smallest), 1)
        if readable(largest)
        else largest_magnitude(dtype_name(array))
    )


def exact(operation: Operation, convolution: Convolution) -> BoundCall:
    """Return the layer for integers."""
    return functools.partial(_exactly, convolution, operation.wrapping)


def _exactly(
    convolution: Convolution, wrapping: bool, x: Array, h: Array, out: Array, workers: int | None
) -> Array:
    """Return the exact result in the widest integers of the device, or raise `OverflowError`."""
    integer = "int64" if supports(x, "int64") else "int32"
    error = rounding_error(convolution.plan)
    fill, h_size = abs(int(convolution.problem.fill.real)), _magnitude(h)
    x_size = max(largest_magnitude(dtype_name(x)), fill)
    if x_size * h_size * error >= 0.5:  # Only now is a pass over x worth its time.
        x_size = max(_magnitude(x), fill)
    if x_size * h_size * error < 0.5:
        return _rounded(convolution, x, h, out, integer, workers)

    width, bits = np.iinfo(integer).bits, limb_bits(x_size, h_size, error, integer)
    if bits is None and convolution.plan.method != "direct":  # Single precision, and very long.
        direct = planned(convolution.problem, convolution.plan.engine, "direct")
        return _exactly(direct, wrapping, x, h, out, workers)
    may_overflow = x_size * h_size * convolution.problem.taps >= 1 << (width - 1)
    if bits is None or (may_overflow and not (readable(x) and readable(h))):
        raise OverflowError(
            f"an exact {integer} result cannot be promised for x of {dtype_name(x)} and h of "
            f"{dtype_name(h)} with {convolution.problem.taps} taps here. "
            "Use narrower integers, or convert an input to floats."
        )

    def part(x_limb: Array, h_limb: Array, fill: int) -> Array:
        filled = convolution.unprepared(fill)
        return _rounded(filled, x_limb, h_limb, None, integer, workers)

    sizes, fill = (x_size, h_size), int(convolution.problem.fill.real)
    graded = None if fill else _graded(convolution, sizes, bits)
    if graded is None:
        sums = limb_sums(part, x, h, fill, sizes, bits, integer)
    else:
        bits, together = graded
        axis = together.problem.axes[0]
        limbs = _limbs(x, axis.samples, bits, integer), _limbs(h, axis.taps, bits, integer)
        y = _rounded(together, *limbs, None, integer, workers)
        sums = [y[n, ...] for n in range(axis.outputs)]
    return carried(sums, bits, width, may_overflow and not wrapping)


def _graded(
    convolution: Convolution, sizes: tuple[int, int], widest: int
) -> tuple[int, Convolution] | None:
    """Return the bits of a limb, and the convolution of all limbs at once, if there can be one."""
    problem, plan = convolution.problem, convolution.plan
    if plan.method in ("direct", "standard") or not engine(plan.engine).model().adds_terms:
        return None
    for bits in range(widest, 0, -1):
        a, b = (ceil_div(size.bit_length(), bits) for size in sizes)
        axes = Axis(a, b, a + b - 1, batch=True), *problem.axes
        graded = planned(dataclasses.replace(problem, axes=axes), plan.engine, plan.method)
        if math.prod(min(size, 1 << bits) for size in sizes) * rounding_error(graded.plan) < 0.5:
            return bits, graded
    return None


def _limbs(array: Array, count: int, bits: int, integer: str) -> Array:
    """Return the digits of `_limb` along a new first axis."""
    array = _widened(array, integer)
    if not isinstance(array, np.ndarray):
        return namespace(array).stack([_limb(array, n, count, bits) for n in range(count)])
    limbs = np.empty((count, *array.shape), np.min_scalar_type(-1 << bits))
    np.copyto(limbs[0], array, "unsafe")
    for n in range(1, count):
        np.right_shift(array, bits * n, limbs[n], casting="unsafe")
    limbs[:-1] &= (1 << bits) - 1
    return limbs


def limb_bits(x_size: int, h_size: int, error: float, integer: str) -> int | None:
    """Return the widest limbs whose convolutions round to the right integers, if any do."""
    widths = range(np.iinfo(integer).bits - 13, 0, -1)
    return next(
        (b for b in widths if min(x_size, 1 << b) * min(h_size, 1 << b) * error < 0.5), None
    )


def limb_sums(
    convolve: Callable[[Array, Array, int], Array],
    x: Array,
    h: Array,
    fill: int,
    sizes: tuple[int, int],
    bits: int,
    integer: str,
) -> list[Array]:
    """Convolve each limb of x and of the fill with each of h, and add those of equal weight."""
    x_count, h_count = (ceil_div(size.bit_length(), bits) for size in sizes)
    h_limbs = [_limb(_widened(h, integer), j, h_count, bits) for j in range(h_count)]
    sums: list[Array] = [0] * (x_count + h_count - 1)
    for i in range(x_count):
        x_limb, fill_limb = (_limb(a, i, x_count, bits) for a in (_widened(x, integer), fill))
        for j, h_limb in enumerate(h_limbs):
            sums[i + j] = sums[i + j] + convolve(x_limb, h_limb, fill_limb)
    return sums


def _rounded(
    convolution: Convolution,
    x: Array,
    h: Array,
    out: Array,
    integer: str,
    workers: int | None,
) -> Array:
    if out is None and isinstance(x, np.ndarray):  # An engine that fills it rounds as it stores.
        allocator = engine(convolution.plan.engine).allocator
        out = allocator(convolution.problem.y_shape, np.dtype(integer))()
    y = convolution.run(x, h, out, workers)
    return y if y is out else cast(namespace(y).round(y), integer)


def _widened(array: Array, integer: str) -> Array:
    return array if dtype_name(array) == f"u{integer}" else cast(array, integer)


def _limb(value: Array, index: int, count: int, bits: int) -> Array:
    """Return one digit in base 2^bits. The last carries the sign."""
    shifted = value >> (bits * index) if index else value
    return shifted if index == count - 1 else shifted & ((1 << bits) - 1)


def carried(sums: list[Array], bits: int, width: int, may_overflow: bool) -> Array:
    """Return the sum of ``sums[k] << (bits * k)``.

    Once carries have made every digit but the top one non-negative, a prefix of the digits that
    does not fit means that the whole does not.
    """
    if not may_overflow:  # The total fits, so what wraps around on the way does not matter.
        if not isinstance(sums[0], np.ndarray):
            return functools.reduce(lambda total, partial: (total << bits) + partial, sums[::-1])
        total = np.empty(sums[0].shape, sums[0].dtype)
        flat, (*lower, top) = total.reshape(-1), [partial.reshape(-1) for partial in sums]
        for start in range(0, flat.size, CARRIED):
            own = slice(start, start + CARRIED)
            higher = top[own]
            for partial in reversed(lower):
                higher = np.left_shift(higher, bits, flat[own])
                higher += partial[own]
        return total
    xp, total, digits = namespace(sums[0]), sums[0], []
    for partial in sums[1:]:
        digits.append(total & ((1 << bits) - 1))
        total = partial + (total >> bits)
    room = 1 << (width - 1 - bits)
    for digit in reversed(digits):
        if xp.any((total >= room) | (total < -room)):
            raise _overflow(f"int{width}")
        total = (total << bits) | digit
    return total


def add_exactly(add: Callable[..., Array], *terms: Array) -> Array:
    """Return ``add(*terms)`` for a function that only adds integers, or raise `OverflowError`.

    A sum that wrapped around is 2^bits away from the same sum in floating point.
    """
    floating = "float64" if supports(terms[0], "float64") else "float32"
    estimate = add(*(cast(term, floating) for term in terms))
    total = add(*terms)
    if library(total).lazy:
        return total.map_blocks(_unwrapped, estimate, meta=total._meta)
    return _unwrapped(total, estimate)


def _unwrapped(total: Array, estimate: Array) -> Array:
    xp, integer = namespace(total), dtype_name(total)
    wrapped = xp.any(
        xp.abs(estimate - xp.astype(total, estimate.dtype)) > float(np.iinfo(integer).max)
    )
    if readable(wrapped) and wrapped:
        raise _overflow(integer)
    return total


def _overflow(integer: str) -> OverflowError:
    return OverflowError(
        f"the convolution of x and h has values outside {integer}. "
        "Convert an input to floats for an approximate result."
    )
