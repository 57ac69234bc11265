"""How an engine reports an inf or a NaN, and what it may do about one."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from pac_array._arrays.library import Array
from pac_array._problem import Box

ReadMode = Literal[
    "unchanged", "nonfinite_to_zero", "nan_to_zero", "is_nan", "omitting", "truncated"
]
"""What a sample is read as: itself, 0 for an inf or a NaN, 0 for a NaN, or whether it is a NaN.

"omitting" has a direct sum of short rows leave NaNs out, and scale up by the weight that it lost.
"truncated" truncates it, on its way to integers that wrap around.
"""


class RetryPass(NamedTuple):
    """Another convolution of the tiles that met an inf or a NaN."""

    read_mode: ReadMode
    h: Array = None
    """Another filter than the call's."""
    floor: float = 0.0
    """If not 0, y is divided by 1 less the result, and is NaN where that is smaller than this."""


Fallback = Callable[[Array], Sequence[RetryPass]]
"""Takes h, and gives the sweeps that an engine may make. It is asked only if they are needed."""


def no_retries(h: Array) -> Sequence[RetryPass]:
    """The remedy that has an engine stop."""
    return ()


class NonFinite(NamedTuple):
    """The result of a convolution that met an inf or a NaN."""

    y: Array = None
    """The result after the sweeps, or None if the engine could not finish them."""
    boxes: Sequence[Box] = ()
    """They hold all the outputs that were swept."""
    uncertain: bool = False
    """Whether a sweep met its floor, or read an infinity of x as zero."""
