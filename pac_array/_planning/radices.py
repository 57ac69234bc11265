"""Which lengths are worth transforming, and how to factor them."""

import bisect
import functools
import itertools
import math

from pac_array._math.numbers import ceil_div, prime_factors
from pac_array._plan import SMALL_PRIME, kept_residues

# The largest radix that a caller may ask for. A larger butterfly takes seconds to compile.
LARGEST_RADIX = 64

_ODD_PARTS = {math.prod(factors) for factors in itertools.product((1, 3, 5, 7), repeat=3)}
_PADDED_LENGTHS = sorted(odd << twos for odd in _ODD_PARTS for twos in range(62))


@functools.lru_cache(maxsize=1024)
def is_smooth(length: int, largest_prime: int = SMALL_PRIME) -> bool:
    """Return whether butterflies of primes up to this one transform a length."""
    for prime in range(2, min(largest_prime, length) + 1):
        while length % prime == 0:
            length //= prime
    return length == 1


def next_padded_length(at_least: int, multiple: int) -> int:
    """Return the next multiple of `multiple` with at most three odd factors, each 3, 5 or 7."""
    index = bisect.bisect_left(_PADDED_LENGTHS, ceil_div(at_least, multiple))
    return _PADDED_LENGTHS[index] * multiple


@functools.lru_cache(maxsize=4096)
def register_radices(length: int, power_of_two: int) -> tuple[int, ...]:
    """Factor a length for butterflies in registers, with `power_of_two` as the usual radix.

    Powers of two come last, so that the blocks near the leaf fill its lanes.
    """
    odd = [prime for prime in reversed(prime_factors(length)) if prime > 2]
    count, left = divmod(prime_factors(length).count(2), power_of_two.bit_length() - 1)
    twos = [1 << left] * bool(left) + [power_of_two] * count
    if left == 1 and odd and odd[-1] <= 5:  # A stage of radix 2 is all loads and stores.
        odd[-1] *= twos.pop(0)
    elif twos[:2] == [2, 8]:
        twos[:2] = 4, 4
    if not odd and twos[-3:] == [8, 8, 8]:  # The first stage waits for memory, so give it work.
        twos.insert(0, twos.pop())
    return (*odd, *twos)


@functools.lru_cache(maxsize=4096)
def matrix_radices(length: int, largest: int = 16) -> tuple[int, ...]:
    """Factor a length into few radices of at most `largest`, or primes, smallest first."""
    radices: list[int] = []
    for prime in reversed(prime_factors(length)):
        index = next((n for n, radix in enumerate(radices) if radix * prime <= largest), None)
        if index is None:
            radices.append(prime)
        else:
            radices[index] *= prime
    return tuple(sorted(radices))


def uniform_radices(length: int, radix: int) -> tuple[int, ...]:
    """Use `radix` as often as it divides the length, after whatever is left over."""
    count = 0
    while length % radix == 0:
        length, count = length // radix, count + 1
    return (*matrix_radices(length, radix), *[radix] * count)


def hermitian_radix(length: int) -> int:
    """Return the first radix that drops the most conjugates: a small one, or a prime."""
    divisors = [radix for radix in range(1, 21) if length % radix == 0]
    return min(
        [*divisors, *prime_factors(length)], key=lambda radix: kept_residues(radix, True) / radix
    )
