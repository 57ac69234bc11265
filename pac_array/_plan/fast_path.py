"""The plans of the fast path for small calls, which are quicker to make than a `Plan`."""

from typing import NamedTuple

from pac_array._plan.limits import BLOCK_TAPS, DIRECT_ROWS
from pac_array._plan.tiles import Line, TileAxis

# The vectors that a brief direct sum takes from each row at a time, by the number of rows.
FAST_PATH_VECTORS = {1: 8, DIRECT_ROWS: 4}
# Within these, one axis is summed directly with no more thought: in some tens of microseconds.
TINY_TAPS, TINY_BYTES = 2 * BLOCK_TAPS, 32 << 10


AxisTiles = tuple[int, int, int, int, int]
"""The length, step, number, origin and skip of the tiles along one axis, as in a `Tiling`."""


class FastPlan(NamedTuple):
    """A brief plan, before it is made into a `Plan`."""

    covers: list[AxisTiles]
    line: Line
    tile: tuple[TileAxis, ...] | None
    """None for a direct sum."""
    nanoseconds: float
