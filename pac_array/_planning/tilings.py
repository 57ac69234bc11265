"""The ways to cut one axis into tiles."""

import math
from typing import NamedTuple

from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan import Tiling
from pac_array._planning.costs import Model
from pac_array._planning.radices import (
    hermitian_radix,
    is_smooth,
    padded_lengths,
    uniform_radices,
)
from pac_array._problem import Axis, Problem


class Factoring(NamedTuple):
    """What constrains the radices of one axis."""

    model: Model
    radix: int | None = None
    lanes: int = 1
    """More than 1 on the last axis of a tile, whose last radix it is."""
    packed: bool = False
    hermitian: bool = False

    @property
    def multiple(self) -> int:
        """What every length must be a multiple of."""
        return self.lanes * (1 + self.packed)

    def radices(self, length: int) -> tuple[int, ...]:
        """Factor a length."""
        length //= self.multiple
        first = hermitian_radix(length) if self.hermitian else 1
        length //= first
        middle = uniform_radices(length, self.radix) if self.radix else self.model.radices(length)
        return (first,) * (first > 1) + middle + (self.lanes,) * (self.lanes > 1)

    def best_length(self, at_least: int) -> int:
        """Return the cheapest length that is long enough."""
        return min(
            padded_lengths(at_least, self.multiple),
            key=lambda length: length * (self.model.stages(self.radices(length)) + 12),
        )


def is_batch(axis: Axis) -> bool:
    """Return whether nothing is summed or shifted along an axis."""
    return axis.batch or (axis.taps == 1 and axis.start == 0 and axis.outputs == axis.samples)


def batch_tiling(problem: Problem, index: int, width: int = 1) -> Tiling:
    """Take a batch axis `width` elements at a time."""
    return Tiling(index, width, width, ceil_div(problem.y_shape[index], width), batch=True)


def is_periodic(problem: Problem, index: int) -> bool:
    """Return whether a transform of the axis's own length computes it, with no padding."""
    samples, taps, outputs, *_ = problem.axes[index]
    return problem.boundary == "wrap" and max(taps, outputs) <= samples and is_smooth(samples)


def single_tiles(problem: Problem, index: int, factoring: Factoring) -> list[Tiling]:
    """Return the ways to cover an axis with one tile: unpadded if it is periodic, and padded."""
    samples, taps, outputs, start, _ = problem.axes[index]
    choices = []
    if is_periodic(problem, index) and not factoring.packed and samples % factoring.lanes == 0:
        choices.append((samples, start, 0))
    if problem.zero_extended and start >= 0:  # Only what is not asked for may wrap around.
        needed = max(start + outputs, samples + taps - 1 - start, samples, taps)
        choices.append((factoring.best_length(needed), 0, start))
    else:
        choices.append((factoring.best_length(outputs + taps - 1), start - taps + 1, taps - 1))
    return [
        Tiling(index, length, outputs, 1, origin, skip, factoring.radices(length), factoring.packed)
        for length, origin, skip in choices
    ]


def overlapping_tiles(problem: Problem, index: int, factoring: Factoring) -> list[Tiling]:
    """Return ways to cover an axis with several tiles, about one for each power of two."""
    _, taps, outputs, start, _ = problem.axes[index]
    overlap, choices = taps - 1, []
    shortest = max(factoring.multiple, 1 << (taps + taps // 4).bit_length())
    for limit in (shortest << doublings for doublings in range(8)):
        tiles = ceil_div(outputs, limit - overlap)
        if tiles == 1:
            break
        length = limit if tiles > 32 else factoring.best_length(ceil_div(outputs, tiles) + overlap)
        step, radices = length - overlap, factoring.radices(length)
        if step < outputs:
            placement = ceil_div(outputs, step), start - overlap, overlap
            choices.append(Tiling(index, length, step, *placement, radices, factoring.packed))
    return choices


def direct_tiling(problem: Problem, index: int, longest: int, multiple: int = 1) -> Tiling:
    """Cut an axis evenly into steps of about `longest` outputs at most, for a direct sum."""
    axis = problem.axes[index]
    step = ceil_div(axis.outputs, ceil_div(axis.outputs, longest))
    if multiple > 1:  # Take whole vectors, and eight at a time where that wastes little.
        vectors = ceil_div(step, multiple)
        step = round_up(vectors, min(8, 1 << int(math.log2(vectors)))) * multiple
    overlap = 0 if axis.batch else axis.taps - 1
    tiles = ceil_div(axis.outputs, step)
    return Tiling(index, step + overlap, step, tiles, axis.start - overlap, batch=is_batch(axis))
