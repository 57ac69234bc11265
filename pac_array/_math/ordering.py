"""The orders in which transforms take their samples and leave their frequencies."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pac_array._math.numbers import primitive_root


def digit_reversal(radices: Sequence[int]) -> NDArray[np.int64]:
    """Return the frequency at each position after splits by `radices`, outermost first.

    For example, (2, 3) gives [0, 2, 4, 1, 3, 5], and a single radix gives the natural order.
    Reversing the radices gives the inverse permutation: the position of each frequency.
    """
    frequencies = np.zeros(1, np.int64)
    for radix in radices:
        frequencies = (frequencies[:, None] + frequencies.size * np.arange(radix)).ravel()
    return frequencies


def good_order(factors: tuple[int, ...]) -> NDArray[np.int64]:
    """Return Good's map: the sample at each position of a flattened grid with coprime sides.

    The grid has the shape `factors`. In this order, the transform of length ``prod(factors)`` is a
    transform along each side, with no twiddles between them. That is the prime-factor algorithm.
    """
    n = math.prod(factors)
    samples = np.zeros(1, np.int64)
    for factor in factors:
        samples = (samples[:, None] + n // factor * np.arange(factor)).ravel() % n
    return samples


def good_places(
    radices: tuple[tuple[int, ...], ...], factors: tuple[int, ...]
) -> NDArray[np.int64]:
    """Return the position of each frequency in the grid of `good_order`, after the splits.

    Along a side of length m, frequency k of the long transform is frequency ``k % m``. `radices`
    gives the splits of each side. A side without radices is in natural order.
    """
    frequencies = np.arange(math.prod(factors))
    positions = np.zeros(1, np.int64)
    for side_radices, factor in zip(radices, factors, strict=True):
        position_of_frequency = digit_reversal(side_radices[::-1] or (factor,))
        positions = positions * factor + position_of_frequency[frequencies % factor]
    return positions


def rader_order(prime: int) -> NDArray[np.int64]:
    """Return g^0 ... g^(p - 2) modulo p, for a primitive root g.

    In this order, the DFT matrix without its first row and column is circulant, as Rader found.
    """
    root = primitive_root(prime)
    powers = np.ones(1, np.int64)
    while powers.size < prime - 1:  # Each round doubles the list.
        step = pow(root, powers.size, prime)
        # powers * step could overflow, so take the high bits and the low 20 bits of step in turn.
        # Every product then fits 63 bits, for primes below 2^41.
        high, low = divmod(step, 1 << 20)
        times_step = ((powers * high % prime) << 20) + powers * low
        powers = np.concatenate([powers, times_step % prime])
    return powers[: prime - 1]
