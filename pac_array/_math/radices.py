"""Which lengths are worth transforming, and how to factor them."""

import bisect
import functools
import itertools
import math

from pac_array._math.numbers import ceil_div, prime_factors

# The largest prime whose butterfly is unrolled, and fits the registers of every engine.
SMALL_PRIME = 13
# From these primes on, Rader's convolution beats the matrix: as it is, and if it must be padded.
RADER_PRIME, PADDED_RADER_PRIME = 60, 160
# The convolution inside a larger butterfly would not fit the second-level cache.
LARGEST_LOOPED = 4100
# The largest radix that a caller may ask for. A larger butterfly takes seconds to compile.
LARGEST_RADIX = 64

_ODD_PARTS = {math.prod(factors) for factors in itertools.product((1, 3, 5, 7), repeat=3)}
_PADDED_LENGTHS, _COARSE_LENGTHS = (
    sorted(odd << twos for odd in parts for twos in range(62)) for parts in (_ODD_PARTS, (1, 3))
)


@functools.lru_cache(maxsize=1024)
def is_smooth(length: int, largest_prime: int = SMALL_PRIME) -> bool:
    """Return whether butterflies of primes up to this one transform a length."""
    for prime in range(2, min(largest_prime, length) + 1):
        while length % prime == 0:
            length //= prime
    return length == 1


def next_padded_length(at_least: int, multiple: int, coarse: bool = False) -> int:
    """Return the next multiple of `multiple` with at most three odd factors, each 3, 5 or 7.

    A `coarse` one has at most one, which is 3.
    """
    lengths = _COARSE_LENGTHS if coarse else _PADDED_LENGTHS
    return lengths[bisect.bisect_left(lengths, ceil_div(at_least, multiple))] * multiple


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
    elif twos[:2] == [2, 4] and not odd:  # With no twiddles, radix 8 fits any registers.
        twos[:2] = [8]
    elif twos[:2] == [2, 8]:
        twos[:2] = 4, 4
    nines = odd.count(3) // 2 * (power_of_two >= 8)
    odd = [prime for prime in odd if prime != 3] + [3] * (odd.count(3) - 2 * nines) + [9] * nines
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


def kept_residues(radix: int, drops_conjugates: bool) -> int:
    """Return how many children a split has."""
    return radix // 2 + 1 if drops_conjugates else radix


def has_looped_butterfly(radix: int) -> bool:
    """Return whether a butterfly is written as loops."""
    return radix > SMALL_PRIME and prime_factors(radix) == (radix,)


@functools.lru_cache(maxsize=1024)
def rader_radices(radix: int) -> tuple[int, ...]:
    """Return those of the convolution inside a looped butterfly, or none if it is a matrix."""
    if radix < RADER_PRIME or not has_looped_butterfly(radix):
        return ()
    if is_smooth(radix - 1):
        return register_radices(radix - 1, 4)
    padded = next_padded_length(2 * radix - 3, 4)
    return register_radices(padded, 4) if radix >= PADDED_RADER_PRIME else ()


def hermitian_radix(length: int) -> int:
    """Return the first radix that drops the most conjugates: a small one, or a prime."""
    divisors = [radix for radix in range(1, 21) if length % radix == 0]
    return min(
        [*divisors, *prime_factors(length)], key=lambda radix: kept_residues(radix, True) / radix
    )
