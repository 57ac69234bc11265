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


# The points that a GPU's thread block holds. They take 32 of the 48 KiB of shared memory.
SHARED_POINTS = 4096
# A larger tile does not stay in one core's cache, so threads do better to share it.
SHARED_TILE_BYTES = 2 << 20
# The rows of a direct sum that share their loads, if those of a tile are a multiple of it.
DIRECT_ROWS = 3
# With fewer taps in a row, adding up the lanes of each output would cost more than its terms.
DOT_TAPS = 128
# Rounding grows with the root of a chain's length. So a row of over two blocks is summed by blocks.
BLOCK_TAPS = 48
# The vectors that a brief direct sum takes from each row at a time, by the number of rows.
BRIEF_VECTORS = {1: 8, DIRECT_ROWS: 4}
# Within these, one axis is summed directly with no more thought: in some tens of microseconds.
TRIFLING_TAPS, TRIFLING_BYTES = 2 * BLOCK_TAPS, 32 << 10


def by_dots(outputs: int, taps: int, lanes: int) -> bool:
    """Return whether a direct sum puts the taps of a row in its lanes, for lack of outputs."""
    return outputs < 2 * lanes and taps >= DOT_TAPS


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
    """Whether nothing is summed along this axis, so that h is cut into tiles as x is."""

    @property
    def points(self) -> int:
        """The length in complex numbers."""
        return self.length // 2 if self.packed else self.length

    @property
    def shape(self) -> TileAxis:
        """What all of these tiles have in common."""
        return TileAxis(self.length, self.points, self.radices, self.packed, self.batch)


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

    @functools.cached_property
    def order(self) -> tuple[int, ...]:
        """The axes of the arrays, in the order of the tilings."""
        return tuple(tiling.axis for tiling in self.tilings)

    @functools.cached_property
    def outer(self) -> int:
        """The number of leading tilings that are batches taken one element at a time."""
        thin = [tiling.batch and tiling.length == 1 for tiling in self.tilings[:-1]]
        return [*thin, False].index(False)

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
            f"  {self.tiles} tile(s) of {self.tile_shape}, {self.tile_bytes:,} bytes each",
        ]
        for tiling in self.tilings:
            if tiling.radices:
                packed = ", real data packed" if tiling.packed else ""
                lines.append(f"  axis {tiling.axis}: radices {tiling.radices}{packed}")
        return "\n".join(lines)
