"""Which lengths are worth transforming, and how to factor them.

A list of radices starts with the outermost split. The butterfly of a small radix is *unrolled* into
straight-line code. That of a larger prime is *looped*: the `simd` engine emits it as loops, which
either multiply by the DFT matrix or do Rader's cyclic convolution.
"""

import bisect
import functools
import itertools
import math

from pac_array._math.numbers import ceil_div, prime_factors

# The largest prime whose butterfly is unrolled, and fits the registers of every engine.
SMALL_PRIME = 13
# For a prime p of at least this size, Rader's convolution beats the DFT matrix if p - 1 is smooth.
RADER_PRIME = 60
# From this size on, the convolution wins even if it must be padded to a length of about 2p.
PADDED_RADER_PRIME = 160
# The limit on primes with a looped butterfly. Above it, Rader's convolution exceeds the
# second-level cache.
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
    """Return the least length ``k * multiple`` that is `at_least` or more and quick to transform.

    k is a power of two times at most three factors, each of which is 3, 5 or 7. If `coarse`, k is
    a power of two, or 3 times a power of two.
    """
    lengths = _COARSE_LENGTHS if coarse else _PADDED_LENGTHS
    return lengths[bisect.bisect_left(lengths, ceil_div(at_least, multiple))] * multiple


@functools.lru_cache(maxsize=4096)
def register_radices(length: int, power_of_two: int) -> tuple[int, ...]:
    """Factor a length for butterflies in registers, with `power_of_two` as the usual radix.

    Powers of two come last, so that the blocks near the leaf fill its lanes. With a usual radix of
    8, for example, 2880 gives (5, 9, 8, 8) and 1024 gives (4, 4, 8, 8).
    """
    odd = [prime for prime in reversed(prime_factors(length)) if prime > 2]
    bits_per_radix = power_of_two.bit_length() - 1
    count, extra_bits = divmod(prime_factors(length).count(2), bits_per_radix)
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
    # Where there are registers for a radix of 8, each two 3s become a 9.
    nines = odd.count(3) // 2 if power_of_two >= 8 else 0
    threes = odd.count(3) - 2 * nines
    odd = [radix for radix in odd if radix != 3] + [3] * threes + [9] * nines
    # The first stage waits for memory anyway, so move an 8 to the front if there are three.
    if not odd and twos[-3:] == [8, 8, 8]:
        twos.insert(0, twos.pop())
    return (*odd, *twos)


@functools.lru_cache(maxsize=4096)
def matrix_radices(length: int, largest: int = 16) -> tuple[int, ...]:
    """Factor a length into few radices, smallest first. Only a prime may exceed `largest`.

    Few stages suit an engine that does each stage as a product with a matrix. Each prime, largest
    first, joins the first radix that has room for it.
    """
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
    """Return how many children a split has. A split of real data may drop the conjugate ones."""
    return radix // 2 + 1 if drops_conjugates else radix


def has_looped_butterfly(radix: int) -> bool:
    """Return whether the radix is a prime so large that its butterfly is emitted as loops."""
    return radix > SMALL_PRIME and prime_factors(radix) == (radix,)


@functools.lru_cache(maxsize=1024)
def rader_radices(radix: int) -> tuple[int, ...]:
    """Return the radices of Rader's convolution for a radix, or () if its butterfly has none.

    For a prime p the convolution has the length p - 1. If that is not smooth, the convolution is
    padded to at least 2 (p - 1) - 1, which keeps its positive and negative lags apart.
    """
    if radix < RADER_PRIME or not has_looped_butterfly(radix):
        return ()
    if is_smooth(radix - 1):
        return register_radices(radix - 1, power_of_two=4)
    padded = next_padded_length(2 * radix - 3, multiple=4)
    return register_radices(padded, power_of_two=4) if radix >= PADDED_RADER_PRIME else ()


def hermitian_radix(length: int) -> int:
    """Return the radix for the first split of real data that keeps the smallest share of residues.

    The candidates are the divisors of `length` up to 20, and its prime factors. A radix r keeps
    r // 2 + 1 of its r residues.
    """
    divisors = [radix for radix in range(1, 21) if length % radix == 0]
    return min(
        [*divisors, *prime_factors(length)], key=lambda radix: kept_residues(radix, True) / radix
    )
