"""The plans of the fast path for small calls, which are quicker to make than a `Plan`.

`_planner/fast_path.py` chooses them, and `_engines/simd/fast_path.py` runs them.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pac_array._plan.limits import DIRECT_ROWS, RUNNING_SUM_TERMS
from pac_array._plan.tiles import Form, Line, TileAxis
from pac_array._problem import Axis

# A direct sum on the fast path computes either 1 row of outputs at a time, or `DIRECT_ROWS` rows.
# The key is that number of rows. The value is the number of vectors of reals summed in each row.
FAST_PATH_VECTORS = {1: 8, DIRECT_ROWS: 4}
# A tiny signal has at most `TINY_BYTES` of outputs and `TINY_TAPS` taps. The largest takes about
# `TINY_NANOSECONDS`. A tiny image has the same limits on its bytes and on outputs times taps.
TINY_BYTES = 32 << 10
TINY_TAPS = 2 * RUNNING_SUM_TERMS
TINY_NANOSECONDS = 25_000
# The longest sides of a tiny image and of its filter. All the taps then fit one running sum.
TINY_IMAGE_SIDE = 43 * DIRECT_ROWS
TINY_IMAGE_TAPS = 31
# With the boundary "wrap", the fast path needs this many samples for each tap. With fewer, an
# unpadded circular convolution of the whole axis may be quicker.
WRAP_SAMPLES_PER_TAP = 4

AxisTiles = tuple[int, int, int, int, int]
"""The tiles along one axis: the fields ``(length, step, tiles, origin, skip)`` of a `Tiling`.

It is a plain tuple because a named record takes several times as long to build.
"""


class FastPlan(NamedTuple):
    """What the fast path chose for one problem. `expanded_plan` turns it into a `Plan`."""

    order: Sequence[int]
    """The axes of the problem in the order of a `Plan`'s tilings, without the channels."""
    outer: int
    """The number of leading axes in `order` along which a tile is one element thick."""
    axis_tiles: list[AxisTiles]
    """The tiles along each axis in `order`."""
    line: Line
    """The line of the leaf. A direct sum has no leaf, and uses only its `channels`."""
    tile: tuple[TileAxis, ...] | None
    """The length and radices of each axis of a tile, or None for a direct sum."""
    nanoseconds: float
    """The time that the cost model expects one thread to take."""


def transform_form(dtype: str) -> Form:
    """Return the form of a transformed tile. Real data is packed along the first axis."""
    return "complex" if dtype.startswith("c") else "packed"


class TinyLimits(NamedTuple):
    """The sizes of the *tiny* problems, which are summed directly, as one tile, with no planning.

    The planner and generated code both test these limits, and so sum such a problem alike.
    """

    taps: range
    side: int
    """The most outputs along one axis."""
    outputs: int
    products: int
    """The most outputs in all, and the most outputs times taps."""

    def admit(self, axes: Sequence[Axis]) -> bool:
        """Return whether convolved axes are within the limits."""
        all_outputs = all_taps = 1
        for _, taps, outputs, _, _, _ in axes:
            if taps not in self.taps or outputs > self.side:
                return False
            all_outputs *= outputs
            all_taps *= taps
        return all_outputs <= self.outputs and all_outputs * all_taps <= self.products


def tiny_limits(item_bytes: int) -> dict[int, TinyLimits]:
    """Return the limits for elements of this size, by the number of axes."""
    outputs = TINY_BYTES // item_bytes
    products = outputs * TINY_TAPS
    return {
        1: TinyLimits(range(1, TINY_TAPS + 1), outputs, outputs, products),
        # An axis of one tap counts as a batch axis.
        2: TinyLimits(range(2, TINY_IMAGE_TAPS + 1), TINY_IMAGE_SIDE, outputs, products),
    }
