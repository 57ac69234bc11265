"""Where the stages of a tile are cut, so that each part works within one cache.

The stages of all axes form one list, cut in three by the size of their blocks. The *outer pass*
takes the first stages a column at a time, until blocks fit the second-level cache. The middle
stages go depth first. A block that fits the first-level cache is a *unit*: it goes breadth first,
down to the leaf.
"""

import math
from typing import NamedTuple

from pac_array._engines.simd.records import UNIT_BYTES
from pac_array._engines.simd.vectors import Format
from pac_array._plan import Form, Stage, TileAxis, list_stages

# The outer pass goes on until blocks are this small. Half of this measured the same.
CHILD_BYTES = 512 << 10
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
    leaf_radix: int
    fused: int
    """The radix of the last stage if the leaf does that too, and else 1."""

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


def cut(axes: tuple[TileAxis, ...], form: Form, format: Format) -> Cuts:
    """Cut the stages of a tile."""
    leaf_radix, size = 1 if axes[-1].batch else format.lanes, format.complex_bytes
    stages = list_stages(axes, form)[: -1 if leaf_radix > 1 else None]
    reading = Stage(0, (), radix=1, kept=1, rest=math.prod(a.points for a in axes), packed=False)
    stages = [stage._replace(rest=stage.rest // format.lanes) for stage in stages or [reading]]

    depth = 1
    while (
        depth < len(stages)
        and stages[depth - 1].rest * size > CHILD_BYTES
        and math.prod(stage.kept for stage in stages[: depth + 1]) <= MAX_COLUMN_ROWS
    ):
        depth += 1
    unit = depth
    while unit < len(stages) and stages[unit - 1].rest * size > UNIT_BYTES:
        unit += 1
    rows, last = math.prod(stage.kept for stage in stages[:depth]), stages[-1]
    inner = len(stages) > depth and last.axis == len(axes) - 1
    fits = last.radix in COMMON_RADICES and leaf_radix % last.radix == 0  # The leaf's registers.
    return Cuts(
        stages=stages,
        depth=depth,
        rows=rows,
        children=1 if rows * stages[depth - 1].rest * size <= UNIT_BYTES else rows,
        unit=unit,
        leaf_radix=leaf_radix,
        fused=last.radix if inner and fits else 1,
    )
