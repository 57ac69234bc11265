"""The ways to cut one axis into tiles."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from pac_array._math.numbers import ceil_div
from pac_array._math.radices import (
    SMALL_PRIME,
    hermitian_radix,
    is_smooth,
    next_padded_length,
    uniform_radices,
)
from pac_array._plan.tiles import Line, Tiling
from pac_array._planner.costs.model import CostModel
from pac_array._problem import Axis, Problem

# So many padded lengths span about a fifth; a longer one never makes up for its extra points.
CANDIDATES = 6
# What a point costs besides the stages of one axis, in the units of `CostModel.stages`.
OTHER_COSTS = 12
# With more channels than this, they fill vectors by themselves.
MOST_CHANNELS = 64
# With so many times more taps than outputs, blocks of h can beat one tile.
FEW_OUTPUTS = 3


class Factoring(NamedTuple):
    """What constrains the radices of one axis."""

    model: CostModel
    radix: int | None = None
    line: Line = Line()
    """On the last axis of a tile, whose last radices make it up."""
    packed: bool = False
    hermitian: bool = False
    largest_prime: int = SMALL_PRIME
    coarse: bool = False
    """Whether to pad to few lengths."""

    @property
    def multiple(self) -> int:
        """What every length must be a multiple of."""
        return self.line.points * (1 + self.packed)

    def padded(self, at_least: int) -> tuple[int, tuple[int, ...]]:
        """Return the cheapest length that is long enough, and its radices."""
        return _cheapest(self, next_padded_length(at_least, self.multiple, self.coarse))


@functools.lru_cache(maxsize=4096)
def factored(factoring: Factoring, length: int) -> tuple[int, tuple[int, ...]]:
    """Return a length with its radices."""
    model, radix, line, _, hermitian, *_ = factoring
    rest = length // factoring.multiple
    first = hermitian_radix(rest) if hermitian else 1
    middle = uniform_radices(rest // first, radix) if radix else model.radices(rest // first)
    last = (
        (line.points,) if line.scalars == line.lanes > line.channels else model.radices(line.points)
    )
    return length, (first,) * (first > 1) + middle + last


@functools.lru_cache(maxsize=4096)
def _cheapest(factoring: Factoring, shortest: int) -> tuple[int, tuple[int, ...]]:
    lengths = [shortest]
    while len(lengths) < CANDIDATES:
        lengths.append(next_padded_length(lengths[-1] + 1, factoring.multiple, factoring.coarse))
    return min(
        (factored(factoring, length) for length in lengths),
        key=lambda choice: choice[0] * (factoring.model.stages(choice[1]) + OTHER_COSTS),
    )


def is_batch(axis: Axis) -> bool:
    """Return whether nothing is summed or shifted along an axis."""
    return axis.batch or (axis.taps == 1 and axis.start == 0 and axis.outputs == axis.samples)


def channels_of(problem: Problem) -> int:
    """Return the length of the last axis if it is a narrow batch, and else 1."""
    narrow = len(problem.axes) > 1 and 1 < problem.y_shape[-1] <= MOST_CHANNELS
    return problem.y_shape[-1] if narrow and is_batch(problem.axes[-1]) else 1


def batch_tiling(problem: Problem, index: int, width: int = 1) -> Tiling:
    """Take a batch axis `width` elements at a time; or if it has terms, those one at a time."""
    axis = problem.axes[index]
    blocks = axis.samples if axis.is_by_limb else axis.terms
    return Tiling(index, width, width, ceil_div(axis.outputs, width), batch=True, blocks=blocks)


def is_periodic(problem: Problem, index: int, largest_prime: int) -> bool:
    """Return whether a transform of the axis's own length computes it, with no padding."""
    samples, taps, outputs, *_, stride = problem.axes[index]
    return (
        problem.boundary == "wrap"
        and stride == 1
        and max(taps, outputs) <= samples
        and is_smooth(samples, largest_prime)
    )


def padding(axis: Axis, zero_extended: bool) -> tuple[int, int, int]:
    """Return the least length of one padded tile along an axis, its origin and its skip."""
    samples, taps, outputs, start, _, stride = axis
    if zero_extended and start >= 0 and stride == 1:  # Only what is not asked for may wrap around.
        length = max(start + outputs, samples + taps - 1 - start, samples, taps)
        if length < outputs + taps:
            return length, 0, start
    overlap = (taps - 1) // stride
    return outputs + overlap, start - overlap * stride, overlap


def _phased(axis: Axis, tiling: Tiling) -> Tiling:
    if axis.stride == 1:
        return tiling
    return tiling._replace(phases=min(axis.stride, axis.taps), spacing=axis.stride)


def single_tiles(problem: Problem, index: int, factoring: Factoring) -> list[Tiling]:
    """Return the ways to cover an axis with one tile: unpadded if it is periodic, and padded."""
    samples, _, outputs, start, *_ = axis = problem.axes[index]
    choices = []
    fits = not factoring.packed and samples % factoring.multiple == 0
    if fits and is_periodic(problem, index, factoring.largest_prime):
        choices.append((*factored(factoring, samples), start, 0))
    needed, origin, skip = padding(axis, problem.zero_extended)
    choices.append((*factoring.padded(needed), origin, skip))
    return [
        _phased(axis, Tiling(index, length, outputs, 1, origin, skip, radices, factoring.packed))
        for length, radices, origin, skip in choices
    ]


def _lengths(fixed: int, total: int, factoring: Factoring) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Yield tiles for `fixed` taps and some of `total` outputs, or the other way round."""
    shortest = max(factoring.multiple, 1 << (fixed + fixed // 4).bit_length())
    for limit in (shortest << doublings for doublings in range(8)):
        tiles = ceil_div(total, limit - fixed + 1)
        if tiles == 1:
            break
        evenly = ceil_div(total, tiles) + fixed - 1  # With few tiles, a half-empty one matters.
        length, radices = factored(factoring, limit) if tiles > 32 else factoring.padded(evenly)
        if length - fixed + 1 < total:
            yield length, radices


@functools.lru_cache(maxsize=64)
def overlapping_tiles(axis: Axis, index: int, factoring: Factoring) -> list[Tiling]:
    """Return ways to cover an axis with several tiles, about one for each power of two.

    If it has few outputs and the engine can add terms, h is cut instead.
    """
    outputs, taps, choices = axis.outputs, ceil_div(axis.taps, axis.stride), []

    def add(length: int, radices: tuple[int, ...], step: int) -> None:
        skip = length - step
        placement = ceil_div(outputs, step), axis.start - skip * axis.stride, skip
        tiling = Tiling(index, length, step, *placement, radices, factoring.packed)
        choices.append(_phased(axis, tiling._replace(blocks=ceil_div(taps, skip + 1))))

    for length, radices in _lengths(taps, outputs, factoring):
        add(length, radices, length - taps + 1)
    if factoring.model.cuts_filters and taps >= FEW_OUTPUTS * outputs:
        for length, radices in _lengths(outputs, taps, factoring):
            add(length, radices, outputs)
    return choices
