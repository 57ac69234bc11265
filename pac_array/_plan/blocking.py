"""Where the `simd` engine cuts the stages of a tile, so that each part works within one cache.

The stages of all axes form one list, cut in three by the size of their blocks. The *outer pass*
takes the first stages a column at a time, until blocks fit the second-level cache. The middle
stages go depth first. A block that fits the first-level cache is a *unit*: it goes breadth first,
down to the leaf. If that turns its lines, a unit is also large enough to fill the lanes.
"""

import itertools
import math
from typing import NamedTuple

from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan.tiles import Form, Line, Stage, TileAxis, list_stages

# A unit and its spectrum fit the smallest first-level cache in use.
UNIT_BYTES = 16 << 10
# The outer pass goes on until blocks are this small. Half of this measured the same.
CHILD_BYTES = 512 << 10
# So many idle lanes cost less than a unit that is one stage larger.
IDLE_LANES = 0.08
# More rows would be under half a page each. Larger children take another trip through memory.
MAX_COLUMN_ROWS = 128
# Variants of the kernels for other radices are not worth compiling.
COMMON_RADICES = (4, 8)


class RegisterLeaf(NamedTuple):
    """The work of a leaf on each group of vectors."""

    vectors: int
    """The lanes; or 1 if they are a batch."""
    fused: int
    radix: int
    """That of the second split. The vectors are so many points of the channels."""


class Blocking(NamedTuple):
    """The stages above the leaf, with their `rest` counted in vectors, and who does which."""

    stages: list[Stage]
    depth: int
    """How many stages the outer pass does."""
    rows: int
    """How many blocks it leaves."""
    siblings: int
    """How many of those one call finishes. If several, they are a unit together."""
    taken: int
    """The same for the call at hand, since the last may have fewer."""
    unit: int
    """The first stage that works on a unit."""
    square: RegisterLeaf | None
    """None if the leaf turns its lines. Its first split is the last of the stages."""

    @property
    def children(self) -> int:
        """How many such calls there are."""
        return ceil_div(self.rows, self.siblings)

    @property
    def child_vectors(self) -> int:
        """The size of a block after the outer pass."""
        return self.stages[self.depth - 1].rest

    @property
    def unit_vectors(self) -> int:
        """The size of a unit."""
        return self.taken * self.stages[self.unit - 1].rest

    def weights(self) -> list[int]:
        """Return how often each child counts, if the tile is real.

        The first split keeps residues that are real themselves, so their children come in conjugate
        pairs. Only the real part of the last merge is used: one of a pair can stand for both.
        """
        outer, first = self.stages[: self.depth], self.stages[0]
        if self.siblings > 1:
            return [1] * self.children
        weights = []
        for digits in itertools.product(*(range(stage.kept) for stage in outer)):
            opposite, borrow = [], dict.fromkeys((stage.axis for stage in outer), 0)
            for digit, stage in zip(
                digits, outer, strict=True
            ):  # The digits of minus its frequency.
                opposite.append(-(digit + borrow[stage.axis]) % stage.radix)
                borrow[stage.axis] |= digit > 0
            paired = opposite[0] < first.kept and tuple(opposite) != digits
            weights.append(2 * (digits < tuple(opposite)) if paired else 1)
        return weights

    def known(self, axis: int, index: int) -> int:
        """Count the stages of an axis whose digits the driver's `block` holds at a level."""
        stop = min(index, self.unit) if self.rows > 1 == self.siblings else 0
        return sum(stage.axis == axis for stage in self.stages[:stop])


class _Unit(NamedTuple):
    vectors: int
    siblings: int
    first_stage: int


def _units(stages: list[Stage], depth: int, line: Line, size: int, grouped: bool) -> list[_Unit]:
    """List the possible units, largest first, down to one that fits the first-level cache.

    If they may be `grouped`, that includes as many siblings as it takes to fill the lanes.
    """
    rows, child = math.prod(stage.kept for stage in stages[:depth]), stages[depth - 1].rest
    units = [_Unit(rows * child, rows, depth)] if rows * child * size <= CHILD_BYTES else []
    siblings = line.lanes // math.gcd(line.lanes, child // line.vectors)
    # Their twiddles must be the same, or follow one another in the tables.
    later = {stage.axis for stage in stages[depth:]}
    in_turn = stages[depth - 1].axis not in later or stages[0].axis == stages[depth - 1].axis
    if grouped and in_turn and siblings < rows and siblings * child * size <= 2 * CHILD_BYTES:
        units.append(_Unit(siblings * child, siblings, depth))
    for index in range(depth, len(stages) + 1):
        if not units or units[-1].vectors * size > UNIT_BYTES:
            units.append(_Unit(stages[index - 1].rest, 1, index))
    return units


def choose_blocking(axes: tuple[TileAxis, ...], form: Form, line: Line, size: int) -> Blocking:
    """Cut the stages of a tile, whose complex vectors are `size` bytes."""
    stages = upper_stages(axes, form, line)
    depth = 1
    while (
        depth < len(stages)
        and stages[depth - 1].rest * size > CHILD_BYTES
        and math.prod(stage.kept for stage in stages[: depth + 1]) <= MAX_COLUMN_ROWS
    ):
        depth += 1
    rows, last = math.prod(stage.kept for stage in stages[:depth]), stages[-1]
    turned = line.needs_buffer(axes[-1])
    units = _units(
        stages, depth, line, size, grouped=turned and stages[depth - 1].axis < len(axes) - 1
    )
    if turned:
        lines = [unit.vectors // line.vectors for unit in units]
        shares = [count / round_up(count, line.lanes) for count in lines]
        units = list(itertools.compress(units, (s >= max(shares) - IDLE_LANES for s in shares)))
    _, siblings, unit = units[-1]

    vectors = line.lanes if line.points > 1 and not axes[-1].batch else 1
    inner = len(stages) > depth and last.axis == len(axes) - 1
    fits = last.radix in COMMON_RADICES and vectors % last.radix == 0  # The leaf's registers.
    square = RegisterLeaf(vectors, last.radix if inner and fits else 1, min(line.points, vectors))
    return Blocking(
        stages=stages,
        depth=depth,
        rows=rows,
        siblings=siblings,
        taken=siblings,
        unit=unit,
        square=None if turned else square,
    )


def upper_stages(axes: tuple[TileAxis, ...], form: Form, line: Line) -> list[Stage]:
    """Return the splits above the leaf, with `rest` in vectors. At least one reads the data."""
    stages = list_stages(axes, form)
    stages = stages[: len(stages) - len(line.radices_of(axes[-1])[1])]
    reading = Stage(0, (), radix=1, kept=1, rest=math.prod(a.points for a in axes), packed=False)
    return [s._replace(rest=s.rest // line.points * line.vectors) for s in stages or [reading]]
