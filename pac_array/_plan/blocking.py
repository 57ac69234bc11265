"""Cache blocking: how the `simd` engine groups the stages of a tile so that they work in cache.

The stages of all axes form one list, outermost first, and the blocks shrink along that list. It is
divided into three parts by the size of the blocks:

1. The outer pass does the first stages, a column at a time, until a block fits the second-level
   cache. In this module and in `_engines/simd/fft/`, the *children* of a tile are the blocks that
   the outer pass leaves.
2. The middle stages go depth first, until a block fits the first-level cache and is a unit.
3. The stages within a unit go breadth first, down to the leaf.

A *descent* is one run of parts 2 and 3, with the merges on the way back. It usually finishes one
child. If the children are small, it takes several consecutive *siblings* together as one unit.

There are two leaves. The *register leaf* takes lines that are exactly one vector long, or that have
no split left. The *buffered leaf* takes all others. A leaf puts one line in each lane, so a unit of
the buffered leaf is also chosen to have enough lines to keep most lanes busy.

Sizes are counted in *complex vectors*: a vector of real parts with its vector of imaginary parts.

The planner calls `choose_blocking` to price a tile, so this module must be quick.
"""

import itertools
import math
from typing import NamedTuple

from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan.tiles import Form, Line, Stage, TileAxis, list_stages

# A unit of this size and its spectrum fit the smallest first-level cache in use.
UNIT_BYTES = 16 << 10
# The outer pass goes on until its blocks are this small. Half this size gave the same times.
CHILD_BYTES = 512 << 10
# Leaving this fraction of the lanes idle costs less than a unit that is one stage larger.
IDLE_LANES = 0.08
# A column has a patch of every child. With more children, each patch would be under half a page.
# If this limit ends the outer pass early, the larger children cost another pass over memory.
MAX_CHILDREN = 128
# Only these radices are frequent enough for special variants of the kernels to be worth compiling.
COMMON_RADICES = (4, 8)


class RegisterLeaf(NamedTuple):
    """The work of the register leaf on a group of vectors: a split, a transposition and a split."""

    vectors: int
    """The size of a group: the number of lanes, or 1 if the lines have no split left."""
    first_radix: int
    """The radix of the split before the transposition, or 1 if there is none. That split is the
    last of `Blocking.stages`, which the leaf takes over."""
    second_radix: int
    """The radix of the split after the transposition: ``vectors // channels``, or 1 if none."""


class Blocking(NamedTuple):
    """The stages above the lines of a tile, and where the three parts of that list begin."""

    stages: list[Stage]
    """The stages, outermost first. Their `child_size` counts complex vectors, not points."""
    outer_depth: int
    """The outer pass does ``stages[:outer_depth]``."""
    children: int
    """The number of blocks that the outer pass leaves."""
    siblings: int
    """The number of children in one descent. If there are several, they form one unit."""
    siblings_in_unit: int
    """The same as `siblings`, except in a copy that describes a last descent with fewer."""
    first_unit_stage: int
    """The stages within a unit are ``stages[first_unit_stage:]``."""
    register_leaf: RegisterLeaf | None
    """None if the tile needs the buffered leaf."""

    @property
    def descents(self) -> int:
        """The number of descents that finish all the children."""
        return ceil_div(self.children, self.siblings)

    @property
    def child_vectors(self) -> int:
        """The size of a child, in complex vectors."""
        return self.stages[self.outer_depth - 1].child_size

    @property
    def unit_vectors(self) -> int:
        """The size of a unit, in complex vectors."""
        return self.siblings_in_unit * self.stages[self.first_unit_stage - 1].child_size

    def hermitian_weights(self) -> list[int]:
        """Return how many times the result of each descent counts in a hermitian tile: 0, 1 or 2.

        The first split, of radix r, drops conjugate residues. But its residues 0 and r/2 are real,
        so the children that come from those two still form conjugate pairs. Only the real part of
        the last merge is used. So one child of a pair can count twice, and the other be skipped.
        """
        if self.siblings > 1:
            return [1] * self.descents
        outer_stages = self.stages[: self.outer_depth]
        weights = []
        # A child is named by its digits: the residue that it is of each outer stage.
        for digits in itertools.product(*(range(stage.kept) for stage in outer_stages)):
            conjugate = _negated_frequency(digits, outer_stages)
            conjugate_was_dropped = conjugate[0] >= outer_stages[0].kept
            if conjugate_was_dropped or conjugate == digits:
                weights.append(1)
            else:
                weights.append(2 if digits < conjugate else 0)
        return weights

    def coarse_stages(self, axis: int, index: int) -> int:
        """Count the stages of `axis` that come before stage `index` and are not within a unit.

        Each stage adds one digit to the number of a block, and that number selects the twiddles.
        The driver keeps track of the digits of the counted stages, which index a coarse table of
        twiddles if there is one. A kernel loops over the later digits by itself. If the tile has
        one child, or a descent takes several, the count is 0.
        """
        if self.children == 1 or self.siblings > 1:
            return 0
        stop = min(index, self.first_unit_stage)
        return sum(stage.axis == axis for stage in self.stages[:stop])


def _negated_frequency(digits: tuple[int, ...], stages: list[Stage]) -> tuple[int, ...]:
    """Return the digits of frequency -k, given those of k: one for each of `stages`.

    On each axis the digits come lowest first, so this is the subtraction 0 - k with a borrow.
    """
    borrows = dict.fromkeys((stage.axis for stage in stages), 0)
    negated = []
    for digit, stage in zip(digits, stages, strict=True):
        negated.append(-(digit + borrows[stage.axis]) % stage.radix)
        if digit > 0:
            borrows[stage.axis] = 1
    return tuple(negated)


class _UnitCandidate(NamedTuple):
    """A possible unit, of `vectors` complex vectors. The other fields are those of `Blocking`."""

    vectors: int
    siblings: int
    first_unit_stage: int


def _unit_candidates(
    stages: list[Stage], outer_depth: int, line: Line, complex_bytes: int, may_join_siblings: bool
) -> list[_UnitCandidate]:
    """List the possible units, largest first, down to the first that fits the first-level cache.

    They are:

    - the whole tile, if it is within `CHILD_BYTES`;
    - the fewest siblings whose lines add up to a multiple of the lanes, if `may_join_siblings`;
    - one child, and then one block after each later stage.
    """
    children = math.prod(stage.kept for stage in stages[:outer_depth])
    last_outer = stages[outer_depth - 1]
    child_vectors = last_outer.child_size
    child_bytes = child_vectors * complex_bytes
    units = []
    if children * child_bytes <= CHILD_BYTES:
        units.append(_UnitCandidate(children * child_vectors, children, outer_depth))

    child_lines = child_vectors // line.vectors
    siblings = line.lanes // math.gcd(line.lanes, child_lines)
    # One kernel call splits all the siblings. So their twiddles must be equal, as they are if the
    # outer pass finishes its last axis, or consecutive, as they are if it splits only one axis.
    later_axes = {stage.axis for stage in stages[outer_depth:]}
    twiddles_suit = last_outer.axis not in later_axes or last_outer.axis == stages[0].axis
    fit_cache = siblings * child_bytes <= 2 * CHILD_BYTES
    if may_join_siblings and twiddles_suit and fit_cache and siblings < children:
        units.append(_UnitCandidate(siblings * child_vectors, siblings, outer_depth))

    for first_unit_stage in range(outer_depth, len(stages) + 1):
        if units and units[-1].vectors * complex_bytes <= UNIT_BYTES:
            break
        block_vectors = stages[first_unit_stage - 1].child_size
        units.append(_UnitCandidate(block_vectors, 1, first_unit_stage))  # One child a descent.
    return units


def choose_blocking(
    axes: tuple[TileAxis, ...], form: Form, line: Line, complex_bytes: int
) -> Blocking:
    """Return the cache blocking of a tile. `complex_bytes` is the size of a complex vector."""
    stages = _stages_above_lines(axes, form, line)
    last_axis = len(axes) - 1
    # The outer pass takes one more stage while its children are too large, and not too many.
    outer_depth = 1
    while (
        outer_depth < len(stages)
        and stages[outer_depth - 1].child_size * complex_bytes > CHILD_BYTES
        and math.prod(stage.kept for stage in stages[: outer_depth + 1]) <= MAX_CHILDREN
    ):
        outer_depth += 1

    buffered = line.needs_buffer(axes[-1])
    may_join_siblings = buffered and stages[outer_depth - 1].axis < last_axis
    units = _unit_candidates(stages, outer_depth, line, complex_bytes, may_join_siblings)
    if buffered:
        # The leaf takes `lanes` lines at a time. Rule out the units that leave many lanes idle.
        line_counts = [unit.vectors // line.vectors for unit in units]
        busy_fractions = [count / round_up(count, line.lanes) for count in line_counts]
        enough = max(busy_fractions) - IDLE_LANES
        units = [unit for unit, busy in zip(units, busy_fractions, strict=True) if busy >= enough]
        register_leaf = None
    else:
        splits_lines = line.points > 1 and not axes[-1].batch
        group = line.lanes if splits_lines else 1  # The vectors that the leaf takes at once.
        # The leaf takes over the last stage if that stage is not in the outer pass, splits the last
        # axis, and has blocks of which the group holds a whole number.
        last = stages[-1]
        is_available = len(stages) > outer_depth and last.axis == last_axis
        fits_group = last.radix in COMMON_RADICES and group % last.radix == 0
        first_radix = last.radix if is_available and fits_group else 1
        second_radix = min(line.points, group)
        register_leaf = RegisterLeaf(group, first_radix, second_radix)
    smallest = units[-1]
    return Blocking(
        stages=stages,
        outer_depth=outer_depth,
        children=math.prod(stage.kept for stage in stages[:outer_depth]),
        siblings=smallest.siblings,
        siblings_in_unit=smallest.siblings,
        first_unit_stage=smallest.first_unit_stage,
        register_leaf=register_leaf,
    )


def _stages_above_lines(axes: tuple[TileAxis, ...], form: Form, line: Line) -> list[Stage]:
    """Return the stages that split a tile down to its lines, with `child_size` in complex vectors.

    The first stage also reads the user's array, so the list is never empty. If the leaf does
    every split, the list has one stage of radix 1, which only copies.
    """
    stages = list_stages(axes, form)
    _, radices_in_line = line.divide_radices(axes[-1])
    stages = stages[: len(stages) - len(radices_in_line)]
    if not stages:
        points = math.prod(axis.points for axis in axes)
        stages = [
            Stage(axis=0, earlier_radices=(), radix=1, kept=1, child_size=points, packed=False)
        ]
    return [
        stage._replace(child_size=stage.child_size // line.points * line.vectors)
        for stage in stages
    ]
