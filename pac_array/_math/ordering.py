"""The order in which splits leave the frequencies."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def digit_reversal(radices: Sequence[int]) -> NDArray[np.int64]:
    """Return the frequency at each position after splits by `radices`, outermost first.

    Reversing the radices gives the inverse permutation: the position of each frequency.
    """
    frequencies = np.zeros(1, np.int64)
    for radix in radices:
        frequencies = (frequencies[:, None] + frequencies.size * np.arange(radix)).ravel()
    return frequencies
