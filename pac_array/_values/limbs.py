"""Multiple-precision arithmetic on integer arrays: dividing them into limbs, and joining limbs.

A limb is a digit in base B = 2^bits, and limb 0 is the least significant. The top limb carries the
sign, and the others lie in [0, B). With 8 bits, -300 has the limbs (212, -2). Convolution is
bilinear, so this is long multiplication:

    conv(x, h) = sum over k of B^k * sums[k],   sums[k] = sum over i + j = k of conv(x_i, h_j).

Here a *bound* is an upper bound on the magnitudes in an array, and `integer` is the name of the
result's dtype, "int64" or "int32". All of this runs on each call that needs limbs.
"""

import functools
from collections.abc import Callable

import numpy as np

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import cast, dtype_name
from pac_array._arrays.library import Array
from pac_array._math.numbers import ceil_div

# A limb is at least this much narrower than the result: up to 51 bits for int64, and 19 for int32.
SPARE_BITS = 13
# Limbs are joined for this many outputs at a time, so that the running totals stay in cache.
JOINED_OUTPUTS = 1 << 14


def limb_bits(x_bound: int, h_bound: int, error: float, integer: str) -> int | None:
    """Return the bits of the widest limbs whose convolutions round to the right integers.

    `error` bounds the error of a convolution whose inputs have magnitude at most 1. The result is
    None if even limbs of one bit are too wide.
    """
    for bits in range(np.iinfo(integer).bits - SPARE_BITS, 0, -1):
        if min(x_bound, 1 << bits) * min(h_bound, 1 << bits) * error < 0.5:
            return bits
    return None


def limb_count(bound: int, bits: int) -> int:
    """Return how many limbs hold the integers of magnitude up to `bound`."""
    return ceil_div(bound.bit_length(), bits)


def _widened(array: Array, integer: str) -> Array:
    """Cast to `integer`, but keep uint64 for "int64" and uint32 for "int32", which may not fit."""
    return array if dtype_name(array) == f"u{integer}" else cast(array, integer)


def _limb(value: Array, index: int, count: int, bits: int) -> Array:
    """Return limb number `index` of `count`, for an array or a Python integer."""
    shifted = value >> (bits * index) if index else value
    is_top = index == count - 1
    return shifted if is_top else shifted & ((1 << bits) - 1)


def stacked_limbs(array: Array, count: int, bits: int, integer: str) -> Array:
    """Return the `count` limbs of an array, along a new first axis."""
    array = _widened(array, integer)
    if not isinstance(array, np.ndarray):
        return namespace(array).stack([_limb(array, n, count, bits) for n in range(count)])
    # NumPy can write each limb straight into the narrowest signed dtype that holds -2^bits. The
    # unsafe casts drop high bits only, and the mask then clears those that remain above each limb.
    limbs = np.empty((count, *array.shape), np.min_scalar_type(-1 << bits))
    np.copyto(limbs[0], array, casting="unsafe")
    for n in range(1, count):
        np.right_shift(array, bits * n, out=limbs[n], casting="unsafe")
    limbs[:-1] &= (1 << bits) - 1
    return limbs


def limb_sums(
    convolve: Callable[[Array, Array, int], Array],
    x: Array,
    h: Array,
    fill: int,
    bounds: tuple[int, int],
    bits: int,
    integer: str,
) -> list[Array]:
    """Return the `sums` of the module's formula, by one convolution for each pair of limbs.

    ``convolve(x_limb, h_limb, fill_limb)`` must return exact integers. The fill value is divided
    into limbs as x is. `bounds` are those of x and h, and the first covers the fill value too.
    """
    x_count, h_count = (limb_count(bound, bits) for bound in bounds)
    h_limbs = [_limb(_widened(h, integer), j, h_count, bits) for j in range(h_count)]
    sums: list[Array] = [0] * (x_count + h_count - 1)
    for i in range(x_count):
        x_limb = _limb(_widened(x, integer), i, x_count, bits)
        fill_limb = _limb(fill, i, x_count, bits)
        for j, h_limb in enumerate(h_limbs):
            sums[i + j] = sums[i + j] + convolve(x_limb, h_limb, fill_limb)
    return sums


def join_limbs(sums: list[Array], bits: int, width: int, may_overflow: bool) -> Array:
    """Return the sum over k of ``sums[k] << (bits * k)``, in their signed dtype of `width` bits.

    With `may_overflow`, a total that does not fit raises `OverflowError`. Without it, the total is
    taken modulo 2^width. A total that fits is then right, whatever wraps around on the way.
    """
    if may_overflow:
        return _join_checked(sums, bits, width)
    if isinstance(sums[0], np.ndarray):
        return _join_in_cache(sums, bits)
    return functools.reduce(lambda total, lower: (total << bits) + lower, reversed(sums))


def _join_in_cache(sums: list[Array], bits: int) -> Array:
    """Join two or more NumPy arrays by Horner's rule, in segments and with no temporary array."""
    total = np.empty(sums[0].shape, sums[0].dtype)
    flat_total = total.reshape(-1)
    *lower_sums, top_sum = [limb_sum.reshape(-1) for limb_sum in sums]
    for start in range(0, flat_total.size, JOINED_OUTPUTS):
        segment = slice(start, start + JOINED_OUTPUTS)
        running = top_sum[segment]
        for lower in reversed(lower_sums):
            running = np.left_shift(running, bits, out=flat_total[segment])
            running += lower[segment]
    return total


def _join_checked(sums: list[Array], bits: int, width: int) -> Array:
    """Propagate the carries upwards, and then join the digits from the top, testing each shift.

    After the carries, every digit but the top one lies in [0, 2^bits). So if the number made of
    some leading digits does not fit, then the whole number does not fit either.
    """
    xp = namespace(sums[0])
    digits = []
    total = sums[0]
    for higher in sums[1:]:
        digits.append(total & ((1 << bits) - 1))
        total = higher + (total >> bits)

    limit = 1 << (width - 1 - bits)  # Only totals in [-limit, limit) survive a shift by `bits`.
    for digit in reversed(digits):
        if xp.any((total >= limit) | (total < -limit)):
            raise overflow_error(f"int{width}")
        total = (total << bits) | digit
    return total


def overflow_error(integer: str) -> OverflowError:
    """Return the error for a result that does not fit the dtype named `integer`."""
    return OverflowError(
        f"the convolution of x and h has values outside {integer}. "
        "Convert an input to floats for an approximate result."
    )
