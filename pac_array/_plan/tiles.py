"""The parts of a plan: its tiles, their stages, and the loops over them."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from pac_array._math.numbers import ceil_div
from pac_array._math.radices import kept_residues
from pac_array._problem import Problem

Form = Literal["complex", "packed", "hermitian"]
"""How a tile becomes complex numbers.

``complex``: as it is. ``packed``: real, with the two halves of one axis as real and imaginary part,
which makes that axis negacyclic. ``hermitian``: real, with the first split keeping only one of each
pair of conjugate residues.
"""


class TileAxis(NamedTuple):
    """One axis of a tile, wherever the tile lies: all that its arithmetic depends on."""

    length: int
    points: int
    radices: tuple[int, ...]
    packed: bool
    batch: bool


class Stage(NamedTuple):
    """One split of a tile."""

    axis: int
    above: tuple[int, ...]
    """The earlier radices on its axis."""
    radix: int
    kept: int
    """The number of children; fewer than the radix when conjugates are dropped."""
    rest: int
    """The points in a child."""
    packed: bool


def list_stages(axes: Sequence[TileAxis], form: Form) -> list[Stage]:
    """Return the splits of all axes of a tile, outermost first."""
    rest, stages = math.prod(axis.points for axis in axes), list[Stage]()
    for number, axis in enumerate(axes):
        for index, radix in enumerate(axis.radices):
            rest //= radix
            kept = kept_residues(radix, form == "hermitian" and not stages)
            stages.append(Stage(number, axis.radices[:index], radix, kept, rest, axis.packed))
    return stages


class Line(NamedTuple):
    """What the leaf finishes in one lane: so many `points` of the last axis, of every channel.

    Above the leaf a line lies along the `lanes`, in whole vectors.
    """

    lanes: int = 1
    points: int = 1
    """The product of the last radices; or, if the last axis is a batch, its length."""
    channels: int = 1
    """If above 1, the length of one more tiling: a batch that is taken as one element."""

    @property
    def scalars(self) -> int:
        """Its length in complex numbers."""
        return self.points * self.channels

    @property
    def vectors(self) -> int:
        """Its length in vectors."""
        return ceil_div(self.scalars, self.lanes)

    def radices_of(self, axis: TileAxis) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Divide the radices of the last axis into those above the leaf and those within."""
        count = len(axis.radices)
        while count and math.prod(axis.radices[count:]) < self.points:
            count -= 1
        return axis.radices[:count], axis.radices[count:]

    def needs_buffer(self, axis: TileAxis) -> bool:
        """Return whether the leaf needs a buffer, because more than one butterfly is left."""
        own = self.radices_of(axis)[1]
        return len(own) > 1 or (len(own) == 1 and self.scalars != self.lanes)


class Tiling(NamedTuple):
    """The tiles along one axis.

    Position i of tile t holds ``x[origin + t * step + i]`` at first. In the end it holds
    ``y[t * step + i - skip]``, for the `step` positions from `skip` on.

    A tile may be a sum of terms, each with its own part of h and its own window of x. A long filter
    is cut into `blocks`. With a stride, each of the `phases` takes every stride-th tap and sample.
    """

    axis: int
    length: int
    step: int
    tiles: int
    origin: int = 0
    skip: int = 0
    radices: tuple[int, ...] = ()
    """The splits, outermost first. A batch axis and a direct sum have none."""
    packed: bool = False
    batch: bool = False
    """Whether it has no transform or sum of its own, so that h is cut into tiles as x is."""
    blocks: int = 1
    """On a summed or graded batch, each element of x is one."""
    phases: int = 1
    spacing: int = 1
    """The elements of x and of h from one position to the next."""

    @property
    def points(self) -> int:
        """The length in complex numbers."""
        return self.length // 2 if self.packed else self.length

    @property
    def shape(self) -> TileAxis:
        """What all of these tiles have in common."""
        return TileAxis(self.length, self.points, self.radices, self.packed, self.batch)


class Loop(NamedTuple):
    """One index of the tiles or of their terms, and how many elements it moves each array on."""

    index: int  # type: ignore[assignment]
    """That of its tiling."""
    count: int  # type: ignore[assignment]
    x: int
    h: int
    y: int


def list_loops(problem: Problem, tilings: Sequence[Tiling]) -> list[Loop]:
    """Return the loops over all tiles, and then over the terms of each, outermost first."""
    tiles, blocks, phases = [], [], []
    for n, tiling in enumerate(tilings):
        axis, step = problem.axes[tiling.axis], tiling.step
        x, h = step * (axis.samples > 1), step * (axis.taps > 1)
        if tiling.tiles > 1:
            moves = (x * (not axis.is_by_limb), h) if tiling.batch else (step * axis.stride, 0)
            tiles.append(Loop(n, tiling.tiles, *moves, step))
        if tiling.blocks > 1:
            block = (tiling.skip + 1) * tiling.spacing
            moves = (x, -h if axis.is_by_limb else h) if tiling.batch else (-block, block)
            blocks.append(Loop(n, tiling.blocks, *moves, 0))
        if tiling.phases > 1:
            phases.append(Loop(n, tiling.phases, -1, 1, 0))
    return tiles + blocks + phases
