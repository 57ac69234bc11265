"""Where the stages of a tile are cut, so that each part works within one cache.

The stages of all axes form one list, cut in three by the size of their blocks. The *outer pass*
takes the first stages a column at a time, until blocks fit the second-level cache. The middle
stages go depth first. A block that fits the first-level cache is a *unit*: it goes breadth first,
down to the leaf. If that turns its lines, a unit is also large enough to fill the lanes.
"""

import math
from typing import NamedTuple

from pac_array._engines.simd.leaf import Square
from pac_array._engines.simd.vectors import Format
from pac_array._plan import CHILD_BYTES, Form, Line, Stage, TileAxis, upper_stages

# A unit and its spectrum fit the smallest first-level cache in use.
UNIT_BYTES = 16 << 10
# More rows would be under half a page each. Larger children take another trip through memory.
MAX_COLUMN_ROWS = 128
# Variants of the kernels for other radices are not worth compiling.
COMMON_RADICES = (4, 8)


class Cuts(NamedTuple):
    """The stages above the leaf, with their `rest` counted in vectors, and who does which."""

    stages: list[Stage]
    depth: int
    """How many stages the outer pass does."""
    rows: int
    """How many blocks it leaves."""
    children: int
    """How many calls finish those: one each, or one for all if the tile is a unit."""
    unit: int
    """The first stage that works on a unit."""
    square: Square | None
    """None if the leaf turns its lines. Its first split is the last of the stages."""

    @property
    def child_vectors(self) -> int:
        """The size of a block after the outer pass."""
        return self.stages[self.depth - 1].rest

    @property
    def unit_vectors(self) -> int:
        """The size of a unit."""
        return self.rows // self.children * self.stages[self.unit - 1].rest

    def known(self, axis: int, index: int) -> int:
        """Count the stages of an axis whose digits the driver's `block` holds at a level."""
        stop = min(index, self.unit) if self.children > 1 else 0
        return sum(stage.axis == axis for stage in self.stages[:stop])


def cut(axes: tuple[TileAxis, ...], form: Form, line: Line, format: Format) -> Cuts:
    """Cut the stages of a tile."""
    size, turned = format.complex_bytes, line.is_turned(axes[-1])
    stages = [s._replace(rest=s.rest * line.vectors) for s in upper_stages(axes, form, line)]
    depth = 1
    while (
        depth < len(stages)
        and stages[depth - 1].rest * size > CHILD_BYTES
        and math.prod(stage.kept for stage in stages[: depth + 1]) <= MAX_COLUMN_ROWS
    ):
        depth += 1
    rows, last = math.prod(stage.kept for stage in stages[:depth]), stages[-1]
    # The blocks that could be units, largest first: the tile, and those after each later stage.
    blocks = [rows * stages[depth - 1].rest, *(stage.rest for stage in stages[depth - 1 :])]
    index = next((n for n, b in enumerate(blocks) if b * size <= UNIT_BYTES), len(blocks) - 1)
    if turned:
        lines = [b // line.vectors for b in blocks[: index + 1]]
        index = lines.index(line.fullest(lines[blocks[0] * size > CHILD_BYTES :]))

    vectors = line.lanes if line.points > 1 and not axes[-1].batch else 1
    inner = len(stages) > depth and last.axis == len(axes) - 1
    fits = last.radix in COMMON_RADICES and vectors % last.radix == 0  # The leaf's registers.
    square = Square(vectors, last.radix if inner and fits else 1, min(line.points, vectors))
    return Cuts(
        stages=stages,
        depth=depth,
        rows=rows,
        children=rows if index else 1,
        unit=depth + max(index - 1, 0),
        square=None if turned else square,
    )
