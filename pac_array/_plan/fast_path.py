"""The plans of the fast path for small calls, which are quicker to make than a `Plan`.

`_planner/fast_path.py` chooses them, and `_engines/simd/fast_path.py` runs them.
"""

from typing import NamedTuple

from pac_array._plan.limits import DIRECT_ROWS, RUNNING_SUM_TERMS
from pac_array._plan.tiles import Line, TileAxis

# A direct sum on the fast path computes either 1 row of outputs at a time, or `DIRECT_ROWS` rows.
# The key is that number of rows. The value is the number of vectors of reals summed in each row.
FAST_PATH_VECTORS = {1: 8, DIRECT_ROWS: 4}
# A 1-D call with at most 96 taps and 32 KiB of output is *tiny*. It is summed directly, in some
# tens of microseconds, and no transform is considered.
TINY_TAPS = 2 * RUNNING_SUM_TERMS
TINY_BYTES = 32 << 10

AxisTiles = tuple[int, int, int, int, int]
"""The tiles along one axis: the fields ``(length, step, tiles, origin, skip)`` of a `Tiling`.

It is a plain tuple because a named record takes several times as long to build.
"""


class FastPlan(NamedTuple):
    """What the fast path chose for one problem. `fast_path_plan` expands it into a `Plan`."""

    axis_tiles: list[AxisTiles]
    """The tiles along each axis, in the order of the arrays' axes."""
    line: Line
    """The line of the leaf. A direct sum has no leaf, and holds the default ``Line()`` here."""
    tile: tuple[TileAxis, ...] | None
    """The length and radices of each axis of a tile, or None for a direct sum."""
    nanoseconds: float
    """The time that the cost model expects one thread to take."""
