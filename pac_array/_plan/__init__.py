"""How a problem is to be computed, as plain data. Planning writes it and an engine carries it out.

The output is cut into tiles. For each one an engine loads a window of x, convolves it cyclically
(or sums it directly), and stores the part that did not wrap around. The methods differ in the
tiles: "pac" has one along every convolved axis, "overlap-save" has several.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from pac_array._math.numbers import ceil_div
from pac_array._math.radices import kept_residues
from pac_array._problem import Problem, Role, Shape

Form = Literal["complex", "packed", "hermitian"]
"""How a tile becomes complex numbers.

``complex``: as it is. ``packed``: real, with the two halves of one axis as real and imaginary part,
which makes that axis negacyclic. ``hermitian``: real, with the first split keeping only one of each
pair of conjugate residues.
"""


# A larger tile does not stay in one core's cache, so threads do better to share it.
SHARED_TILE_BYTES = 2 << 20
# The rows of a direct sum that share their loads, if those of a tile are a multiple of it.
DIRECT_ROWS = 3
# With fewer taps in a row, adding up the lanes of each output would cost more than its terms.
DOT_TAPS = 128
# From this stride on, it costs less than gathering the samples of each phase.
DOT_STRIDE = 6
# Rounding grows with the root of a chain's length. So a row of over two blocks is summed by blocks.
BLOCK_TAPS = 48
# The vectors that a brief direct sum takes from each row at a time, by the number of rows.
BRIEF_VECTORS = {1: 8, DIRECT_ROWS: 4}
# Where terms are added up after they are computed, so many exist at a time, or one result's worth.
PIECE_OUTPUTS = 1 << 22
# Within these, one axis is summed directly with no more thought: in some tens of microseconds.
TRIFLING_TAPS, TRIFLING_BYTES = 2 * BLOCK_TAPS, 32 << 10


def by_dots(outputs: int, taps: int, lanes: int, stride: int = 1) -> bool:
    """Return whether a direct sum puts the taps of a row in its lanes.

    It does for lack of outputs, or because gathering the phases of a stride would cost more.
    """
    return (outputs < 2 * lanes and taps >= DOT_TAPS) or (stride >= DOT_STRIDE and taps >= lanes)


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

    def is_turned(self, axis: TileAxis) -> bool:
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
            moves = (x * (not axis.is_graded), h) if tiling.batch else (step * axis.stride, 0)
            tiles.append(Loop(n, tiling.tiles, *moves, step))
        if tiling.blocks > 1:
            block = (tiling.skip + 1) * tiling.spacing
            moves = (x, -h if axis.is_graded else h) if tiling.batch else (-block, block)
            blocks.append(Loop(n, tiling.blocks, *moves, 0))
        if tiling.phases > 1:
            phases.append(Loop(n, tiling.phases, -1, 1, 0))
    return tiles + blocks + phases


Cover = tuple[int, int, int, int, int]
"""The length, step, number, origin and skip of the tiles along one axis, as in a `Tiling`."""


class Choice(NamedTuple):
    """A brief plan, before it is made into a `Plan`."""

    covers: list[Cover]
    line: Line
    tile: tuple[TileAxis, ...] | None
    """None for a direct sum."""
    nanoseconds: float


@dataclass(frozen=True)
class Plan:
    """The method, engine, tile sizes and radices of one convolution.

    Attributes
    ----------
    method : str
        ``"pac"``, ``"standard"``, ``"overlap-save"`` or ``"direct"``.
    engine : str
        ``"portable"``, ``"simd"`` or ``"cuda"``.
    """

    problem: Problem
    method: str
    engine: str
    tilings: tuple[Tiling, ...]
    """One for each axis, in the order in which a tile is laid out and split."""
    form: Form = "complex"
    line: Line = field(default_factory=Line)
    nanoseconds: float = 0.0
    """What the cost model expects one thread to take."""
    adjoint: bool = False
    """Whether tiles are correlated with a spectrum that another plan prepared."""
    brief: bool = False
    """Whether it keeps to a small fixed set of kernels."""
    piece: "Plan | None" = None
    """The plan that is really run, for a `Problem.piece`. The other fields are copies of its."""
    passes: tuple[Shape, ...] = ()
    """If a chain of direct sums is run in its place, the shape of each one's filter."""

    @functools.cached_property
    def order(self) -> tuple[int, ...]:
        """The axes of the arrays, in the order of the tilings."""
        return tuple(tiling.axis for tiling in self.tilings)

    @functools.cached_property
    def outer(self) -> int:
        """The number of leading tilings that are batches taken one element at a time."""
        thin = [tiling.batch and tiling.length == 1 for tiling in self.tilings[:-1]]
        return [*thin, False].index(False)

    @property
    def inner(self) -> tuple[Tiling, ...]:
        """The tilings of the axes that a tile has: not the outer ones, nor the channels."""
        return self.tilings[self.outer : -1 if self.line.channels > 1 else None]

    @functools.cached_property
    def loops(self) -> list[Loop]:
        """What `list_loops` gives."""
        return list_loops(self.problem, self.tilings)

    def loops_of(self, role: Role) -> list[Loop]:
        """Return the loops over the tiles that one array has."""
        if role != "h":
            return [loop for loop in self.loops if getattr(loop, role)]
        taps = [self.problem.h_shape[axis] for axis in self.order]
        own = sorted((loop for loop in self.loops if loop.h > 0), key=lambda loop: loop.index)
        return [loop._replace(count=min(loop.count, taps[loop.index])) for loop in own]

    @functools.cached_property
    def cuts_filter(self) -> bool:
        """Whether h is cut into blocks or phases along an axis that is convolved."""
        return any(not t.batch and t.blocks * t.spacing > 1 for t in self.tilings)

    def tile_counts(self, role: Role) -> list[int]:
        """Return, for each tiling, how many tiles an array has. A broadcast one repeats its own."""
        shape = self.problem.shape(role)
        return [
            t.tiles if (shape[t.axis] > 1 if t.batch else role != "h") else 1 for t in self.tilings
        ]

    def digits(self, to_natural: bool) -> list[tuple[int, ...]]:
        """Return the radices whose digit reversal gathers each axis of a spectrum."""
        return [tiling.radices[:: -1 if to_natural else 1] for tiling in self.tilings]

    def spectrum_shape(self, role: Role) -> Shape:
        """Return the shape of an array's spectrum, in the order of the tilings."""
        counts = self.tile_counts(role)
        shape = [t.points * count for t, count in zip(self.tilings, counts, strict=True)]
        if self.form == "hermitian":
            first = list_stages([tiling.shape for tiling in self.tilings], self.form)[0]
            shape[first.axis] = shape[first.axis] // first.radix * first.kept
        return tuple(shape)

    @functools.cached_property
    def tiles(self) -> int:
        """The number of tiles."""
        return math.prod(tiling.tiles for tiling in self.tilings)

    @property
    def transform_size(self) -> int:
        """The factor by which all splits followed by all merges scale the data."""
        return math.prod(math.prod(tiling.radices) for tiling in self.tilings)

    @property
    def tile_shape(self) -> Shape:
        """The shape of a tile in samples, in the order of the array's axes."""
        return tuple(tiling.length for tiling in sorted(self.tilings))

    @property
    def tile_bytes(self) -> int:
        """The size of one tile's samples."""
        return math.prod(self.tile_shape) * np.dtype(self.problem.dtype).itemsize

    def __str__(self) -> str:
        problem = self.problem
        lines = [
            f"{self.method} on {self.engine}, {problem.dtype}: "
            f"x {problem.x_shape} * h {problem.h_shape} -> {problem.y_shape}",
            f"  passes of {' and '.join(map(str, self.passes))}"
            if self.passes
            else f"  {self.tiles} tile(s) of {self.tile_shape}, {self.tile_bytes:,} bytes each",
        ]
        for tiling in self.tilings:
            if tiling.radices:
                packed = ", real data packed" if tiling.packed else ""
                lines.append(f"  axis {tiling.axis}: radices {tiling.radices}{packed}")
        if (terms := math.prod(tiling.blocks * tiling.phases for tiling in self.tilings)) > 1:
            lines.append(f"  each the sum of {terms} terms")
        return "\n".join(lines)
