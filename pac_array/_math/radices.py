"""Which lengths are worth transforming, and how to factor them."""

import bisect
import functools
import itertools
import math

from pac_array._math.numbers import ceil_div, prime_factors

# The largest prime whose butterfly is unrolled, and fits the registers of every engine.
SMALL_PRIME = 13
# From this prime p on, Rader's convolution beats the DFT matrix if its length p - 1 is smooth.
RADER_PRIME = 60
# From this prime on, it does so even if it must be padded to twice that length.
PADDED_RADER_PRIME = 160
# The largest prime with a looped butterfly. A longer convolution exceeds the second-level cache.
LARGEST_LOOPED = 4100
# The largest radix that a caller may ask for. A larger butterfly takes seconds to compile.
LARGEST_RADIX = 64

_ODD_PARTS = {math.prod(factors) for factors in itertools.product((1, 3, 5, 7), repeat=3)}
_PADDED_LENGTHS = sorted(odd << twos for odd in _ODD_PARTS for twos in range(62))
_COARSE_LENGTHS = sorted(odd << twos for odd in (1, 3) for twos in range(62))


@functools.lru_cache(maxsize=1024)
def is_smooth(length: int, largest_prime: int = SMALL_PRIME) -> bool:
    """Return whether a length has no prime factor above `largest_prime`."""
    for prime in range(2, min(largest_prime, length) + 1):
        while length % prime == 0:
            length //= prime
    return length == 1


def next_padded_length(at_least: int, multiple: int, coarse: bool = False) -> int:
    """Return the least good length of the form ``k * multiple`` that is `at_least` or more.

    k is a power of two times at most three factors of 3, 5 or 7. If `coarse`, k is a power of two
    times at most one factor of 3.
    """
    lengths = _COARSE_LENGTHS if coarse else _PADDED_LENGTHS
    return lengths[bisect.bisect_left(lengths, ceil_div(at_least, multiple))] * multiple


@functools.lru_cache(maxsize=4096)
def register_radices(length: int, power_of_two: int) -> tuple[int, ...]:
    """Factor a length for butterflies in registers, with `power_of_two` as the usual radix.

    Powers of two come last, so that the blocks near the leaf fill its lanes.
    """
    odd = [prime for prime in reversed(prime_factors(length)) if prime > 2]
    count, extra_bits = divmod(prime_factors(length).count(2), power_of_two.bit_length() - 1)
    twos = [power_of_two] * count
    if extra_bits:
        twos.insert(0, 1 << extra_bits)
    # A stage of radix 2 is all loads and stores, so join a leftover 2 to a neighbour.
    if extra_bits == 1 and odd and odd[-1] <= 5:
        odd[-1] *= twos.pop(0)
    elif twos[:2] == [2, 4] and not odd:  # A first stage has no twiddles, so 8 fits any registers.
        twos[:2] = [8]
    elif twos[:2] == [2, 8]:
        twos[:2] = 4, 4
    nines = odd.count(3) // 2 if power_of_two >= 8 else 0
    threes = odd.count(3) - 2 * nines
    odd = [radix for radix in odd if radix != 3] + [3] * threes + [9] * nines
    if not odd and twos[-3:] == [8, 8, 8]:  # The first stage waits for memory, so give it an 8.
        twos.insert(0, twos.pop())
    return (*odd, *twos)


@functools.lru_cache(maxsize=4096)
def matrix_radices(length: int, largest: int = 16) -> tuple[int, ...]:
    """Factor a length into few radices, smallest first. Only a prime may exceed `largest`."""
    radices: list[int] = []
    for prime in reversed(prime_factors(length)):
        index = next((n for n, radix in enumerate(radices) if radix * prime <= largest), None)
        if index is None:
            radices.append(prime)
        else:
            radices[index] *= prime
    return tuple(sorted(radices))


def uniform_radices(length: int, radix: int) -> tuple[int, ...]:
    """Factor a length with `radix` as often as possible. The other factors come first."""
    count = 0
    while length % radix == 0:
        length //= radix
        count += 1
    return (*matrix_radices(length, radix), *[radix] * count)


def kept_residues(radix: int, drops_conjugates: bool) -> int:
    """Return how many children a split has."""
    return radix // 2 + 1 if drops_conjugates else radix


def has_looped_butterfly(radix: int) -> bool:
    """Return whether the radix is a prime so large that its butterfly is emitted as loops."""
    return radix > SMALL_PRIME and prime_factors(radix) == (radix,)


@functools.lru_cache(maxsize=1024)
def rader_radices(radix: int) -> tuple[int, ...]:
    """Return the radices of Rader's convolution for a radix, or () if its butterfly has none."""
    if radix < RADER_PRIME or not has_looped_butterfly(radix):
        return ()
    if is_smooth(radix - 1):
        return register_radices(radix - 1, 4)
    padded = next_padded_length(2 * radix - 3, 4)
    return register_radices(padded, 4) if radix >= PADDED_RADER_PRIME else ()


def hermitian_radix(length: int) -> int:
    """Return the radix for the first split of real data that keeps the smallest share of residues.

    The candidates are the divisors up to 20 and the prime factors.
    """
    divisors = [radix for radix in range(1, 21) if length % radix == 0]
    return min(
        [*divisors, *prime_factors(length)], key=lambda radix: kept_residues(radix, True) / radix
    )
