"""The parts of a plan, as plain data: its tiles, their stages, and the loops over them."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from pac_array._math.numbers import ceil_div
from pac_array._math.radices import kept_residues
from pac_array._problem import Problem

Form = Literal["complex", "packed", "hermitian"]
"""How the samples of a tile become the complex points that are transformed.

complex    Each sample is one point.
packed     The data is real. Along one axis of length n, point i is ``x[i] + 1j * x[i + n // 2]``.
           The convolution along that axis is then negacyclic: what wraps around changes its sign.
hermitian  The data is real, so the residues of the first split come in conjugate pairs. Only one
           residue of each pair is kept.
"""


class TileAxis(NamedTuple):
    """One axis of a tile, without the tile's position: all that its arithmetic depends on.

    The fields are those of the same names in `Tiling`.
    """

    length: int
    points: int
    radices: tuple[int, ...]
    packed: bool
    batch: bool


class Stage(NamedTuple):
    """One stage of a tile's transform: the splits of all blocks of one size."""

    axis: int
    """The index, among the axes of the tile, of the axis that is split."""
    earlier_radices: tuple[int, ...]
    """The radices of the earlier stages on the same axis."""
    radix: int
    kept: int
    """The number of children of a split. It is below the radix if conjugates are dropped."""
    child_size: int
    """The points in one child, over all axes of the tile. `blocking.py` converts it to vectors."""
    packed: bool
    """Whether the axis is packed, and so negacyclic."""


def list_stages(axes: Sequence[TileAxis], form: Form) -> list[Stage]:
    """Return the stages of a tile in the order of splitting: axis by axis, outermost first."""
    stages: list[Stage] = []
    child_points = math.prod([axis.points for axis in axes])
    for axis_index, axis in enumerate(axes):
        for depth, radix in enumerate(axis.radices):
            child_points //= radix
            drops_conjugates = form == "hermitian" and not stages
            kept = kept_residues(radix, drops_conjugates)
            earlier_radices = axis.radices[:depth]
            # The planner lists the stages of many tiles, and keywords would slow it down.
            stages.append(
                Stage(axis_index, earlier_radices, radix, kept, child_points, axis.packed)
            )
    return stages


class Line(NamedTuple):
    """The part of a tile's last axis that the leaf transforms within one lane.

    A line is `points` consecutive points of that axis, with all of their channels. In the stages
    above the leaf it lies across the lanes, and is stored in whole vectors. The leaf transposes
    `lanes` lines, so that each lane holds one, and does the remaining splits.

    For example, ``Line(lanes=8, points=32, channels=3)`` has 96 complex numbers in 12 vectors.
    """

    lanes: int = 1
    """The number of lanes in the vectors of the kernels, which may be fewer than the CPU has."""
    points: int = 1
    """The product of the leaf's radices. If the last axis is a batch, the tile's length on it."""
    channels: int = 1
    """The values in each point. If there are several, the plan's last tiling is their axis."""

    @property
    def scalars(self) -> int:
        """The length of the line in complex numbers."""
        return self.points * self.channels

    @property
    def vectors(self) -> int:
        """The length of the line in vectors, rounded up."""
        return ceil_div(self.scalars, self.lanes)

    def divide_radices(self, axis: TileAxis) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Divide the radices of a tile's last axis into those above the leaf and those in it.

        With 8 `points`, the radices ``(3, 4, 2, 4)`` give ``(3, 4), (2, 4)``.
        """
        first_in_leaf = len(axis.radices)
        while first_in_leaf and math.prod(axis.radices[first_in_leaf:]) < self.points:
            first_in_leaf -= 1
        return axis.radices[:first_in_leaf], axis.radices[first_in_leaf:]

    def needs_buffer(self, axis: TileAxis) -> bool:
        """Return whether the leaf transposes its lines into a buffer, given the tile's last axis.

        The leaf stays in registers only if it has no split to do, or a single split of a line that
        is exactly one vector long.
        """
        _, leaf_radices = self.divide_radices(axis)
        if len(leaf_radices) == 1:
            return self.scalars != self.lanes
        return len(leaf_radices) > 1


class Tiling(NamedTuple):
    """The tiles along one axis.

    Without a stride, position i of tile t is loaded with ``x[origin + t * step + i]``. After a
    cyclic convolution it holds ``y[t * step + i - skip]``, for ``skip <= i < skip + step``. The
    other positions are discarded. In overlap-save with k taps, for example, `skip` is k - 1 and
    `step` is ``length - skip``.

    A tile of y may be a sum of terms, each with its own part of h and its own window of x. Along
    this axis there are ``blocks * phases`` terms. With a stride, each tile starts ``step * stride``
    samples after the one before, and its positions are `spacing` samples apart.

    In a direct sum, a tile is the window of `step` outputs, and `skip` is 0. `_planner/stencils.py`
    says how the tiles of a direct sum on a GPU differ.
    """

    axis: int
    """The index of the axis in the arrays."""
    length: int
    """The number of positions in a tile."""
    step: int
    """The number of outputs that a tile gives."""
    tiles: int
    """The number of tiles."""
    origin: int = 0
    """The index in x of the first position of the first tile. It may lie outside x."""
    skip: int = 0
    """The position of a transformed tile's first output."""
    radices: tuple[int, ...] = ()
    """The radices of the stages, outermost first. A batch axis and a direct sum have none."""
    packed: bool = False
    """Whether the two halves of this axis are the real and imaginary parts: see `Form`."""
    batch: bool = False
    """Whether nothing is convolved along this axis, so that h is divided into tiles as x is."""
    blocks: int = 1
    """The number of parts that a long filter is taken in, each of ``skip + 1`` positions.

    On a summed axis, or an axis of limbs, it is the number of elements that are added up. These are
    not the blocks of an FFT.
    """
    phases: int = 1
    """The number of phases of a stride that have any taps. Each phase is one term."""
    spacing: int = 1
    """The distance in x, and in h, from one position to the next: the stride, if it has phases."""

    @property
    def points(self) -> int:
        """The length of a tile in complex numbers."""
        return self.length // 2 if self.packed else self.length

    @property
    def shape(self) -> TileAxis:
        """The description of this axis that is the same for every tile."""
        return TileAxis(self.length, self.points, self.radices, self.packed, self.batch)


class Loop(NamedTuple):
    """A loop over the tiles along one axis, or over their terms.

    `x`, `h` and `y` are the numbers of elements by which one iteration moves along that axis in
    each array. A loop over terms stays on one tile of the result, so its `y` is 0.
    """

    index: int  # type: ignore[assignment]
    """The index of the axis's `Tiling` in the plan."""
    count: int  # type: ignore[assignment]
    """The number of iterations."""
    x: int
    h: int
    y: int


def list_loops(problem: Problem, tilings: Sequence[Tiling]) -> list[Loop]:
    """Return the loops of a plan, outermost first: over tiles, parts of the filter, and phases.

    Loops of a single iteration are left out. Each is built as ``Loop(index, count, x, h, y)``.
    """
    over_tiles, over_parts, over_phases = [], [], []
    for index, tiling in enumerate(tilings):
        axis = problem.axes[tiling.axis]
        step = tiling.step
        if tiling.batch:
            # An array that is broadcast along the axis does not move.
            x_move = step if axis.samples > 1 else 0
            h_move = step if axis.taps > 1 else 0
            if tiling.tiles > 1:
                # Limb k of y is the sum of x[i] * h[k - i], so x moves only with the term i.
                x_tile_move = 0 if axis.is_by_limb else x_move
                over_tiles.append(Loop(index, tiling.tiles, x_tile_move, h_move, step))
            if tiling.blocks > 1:
                h_term_move = -h_move if axis.is_by_limb else h_move
                over_parts.append(Loop(index, tiling.blocks, x_move, h_term_move, 0))
        else:
            if tiling.tiles > 1:
                over_tiles.append(Loop(index, tiling.tiles, step * axis.stride, 0, step))
            if tiling.blocks > 1:
                # Later taps multiply earlier samples, so x moves backwards, here and for phases.
                part_taps = (tiling.skip + 1) * tiling.spacing
                over_parts.append(Loop(index, tiling.blocks, -part_taps, part_taps, 0))
        if tiling.phases > 1:
            over_phases.append(Loop(index, tiling.phases, -1, 1, 0))
    return over_tiles + over_parts + over_phases
