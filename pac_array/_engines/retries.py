"""How an executor reports an inf or a NaN, and what it may do about one first.

One inf or NaN makes every output of a transformed tile non-finite. The NaN policy therefore passes
a *fallback* to the executor. The fallback lists *retry passes*, which compute such a tile again
while reading its samples differently. An executor is free to ignore them.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from pac_array._arrays.library import Array
from pac_array._problem import Box

ReadMode = Literal[
    "unchanged", "nonfinite_to_zero", "nan_to_zero", "is_nan", "omitting", "truncated"
]
"""What becomes of each element as it is converted between a user's array and a kernel.

unchanged           It keeps its value.
nonfinite_to_zero   An inf or a NaN becomes 0.
nan_to_zero         A NaN becomes 0.
is_nan              A NaN becomes 1, and any other value becomes 0.
omitting            A direct sum with short rows of taps leaves out each NaN, and scales the output
                    up for the weight that it lost.
truncated           An output is truncated to an integer, which wraps around if it is too large.
"""


class RetryPass(NamedTuple):
    """One more convolution of the tiles that met an inf or a NaN."""

    read_mode: ReadMode
    h: Array = None
    """The filter of this pass, if it is not the filter of the call."""
    floor: float = 0.0
    """If this is 0, the pass stores its result r in y.

    Otherwise it divides y by 1 - r, and stores NaN wherever ``abs(1 - r) < floor``. The policy
    "omit" uses this, with r as the share of the filter's weight that fell on NaNs.
    """


Fallback = Callable[[Array], Sequence[RetryPass]]
"""Takes h and returns the retry passes. An executor calls it only after meeting an inf or a NaN."""


def no_retries(h: Array) -> Sequence[RetryPass]:
    """The fallback that makes an executor report an inf or a NaN and stop."""
    return ()


class NonFinite(NamedTuple):
    """What an executor returns in place of y, after meeting an inf or a NaN."""

    y: Array = None
    """The result after the retry passes, or None if the executor could not finish them."""
    boxes: Sequence[Box] = ()
    """Boxes of y that hold all the outputs that were retried."""
    uncertain: bool = False
    """Whether some divisor was below the `floor`, or a pass read an infinity of x as zero."""
