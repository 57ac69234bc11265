"""The orders in which transforms take their samples and leave their frequencies."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pac_array._math.numbers import primitive_root


def digit_reversal(radices: Sequence[int]) -> NDArray[np.int64]:
    """Return the frequency at each position after splits by `radices`, outermost first.

    Reversing the radices gives the inverse permutation: the position of each frequency.
    """
    frequencies = np.zeros(1, np.int64)
    for radix in radices:
        frequencies = (frequencies[:, None] + frequencies.size * np.arange(radix)).ravel()
    return frequencies


def good_order(factors: tuple[int, ...]) -> NDArray[np.int64]:
    """Return the sample at each place of a grid with coprime sides, flattened.

    In this order a transform of their product is one along each side, with no twiddles between.
    """
    n, samples = math.prod(factors), np.zeros(1, np.int64)
    for factor in factors:
        samples = (samples[:, None] + n // factor * np.arange(factor)).ravel() % n
    return samples


def good_places(
    radices: tuple[tuple[int, ...], ...], factors: tuple[int, ...]
) -> NDArray[np.int64]:
    """Return where each frequency lies in the grid of `good_order`, once its sides are split.

    Frequency k is k modulo its length along each side. A side without radices is in order.
    """
    frequencies, places = np.arange(math.prod(factors)), np.zeros(1, np.int64)
    for digits, factor in zip(radices, factors, strict=True):
        places = places * factor + digit_reversal(digits[::-1] or (factor,))[frequencies % factor]
    return places


def rader_order(prime: int) -> NDArray[np.int64]:
    """Return the powers of a primitive root. In this order a DFT matrix is circulant."""
    root, powers = primitive_root(prime), np.ones(1, np.int64)
    while powers.size < prime - 1:
        step = pow(root, powers.size, prime)
        high, low = divmod(step, 1 << 20)  # Two halves keep products in 63 bits up to 2^41.
        shifted = (powers * high % prime << 20) + powers * low
        powers = np.concatenate([powers, shifted % prime])
    return powers[: prime - 1]
