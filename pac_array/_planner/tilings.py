"""The ways to cover one axis with tiles that are transformed, and the radices of those tiles.

`single_tiles` lists the ways with one tile, and `overlapping_tiles` the ways of overlap-save. The
planner then picks one `Tiling` for each axis. Here `index` is always the index of an axis in the
arrays. A *padded length* is one that transforms quickly: see `next_padded_length`.

A stride is taken by phases. The positions of a tile are then `stride` samples apart, and the tile
is a sum of one term for each phase of the taps.
"""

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

# Padding compares this many consecutive lengths, of which the last is about a fifth longer than the
# first. The radices of a still longer one never make up for its extra points.
PADDED_LENGTHS = 6
# What a point costs besides the stages of one axis, in the units of `CostModel.stages_cost`.
POINT_OVERHEAD = 12
# A longer last batch axis fills vectors by itself, and is not treated as channels.
MOST_CHANNELS = 64
# With at least this many taps for each output, taking h in parts can beat one long tile.
LONG_FILTER_RATIO = 3
# Overlap-save tries this many tile lengths, each about twice the one before.
OVERLAPPING_LENGTHS = 8
# With at most this many tiles, a half-empty last tile matters, so the tiles are evened out.
FEW_TILES = 32


class Factoring(NamedTuple):
    """The constraints on the length and the radices of one axis of a tile."""

    model: CostModel
    radix: int | None = None
    """The radix that the caller wants used wherever possible. With None, the model chooses."""
    line: Line = Line()
    """The tile's line if this is its last axis. The last radices multiply to ``line.points``."""
    packed: bool = False
    """Whether real data is packed along this axis, which then has half as many points."""
    hermitian: bool = False
    """Whether the first split of this axis drops conjugate residues."""
    largest_prime: int = SMALL_PRIME
    """The largest prime factor that an unpadded length may have."""
    coarse: bool = False
    """Whether to pad only to `multiple` times 2^k or 3 * 2^k, so that few kernels are needed."""

    @property
    def multiple(self) -> int:
        """The number that every length must be a multiple of."""
        return 2 * self.line.points if self.packed else self.line.points


@functools.lru_cache(maxsize=4096)
def choose_radices(factoring: Factoring, length: int) -> tuple[int, ...]:
    """Return the radices of an axis of `length` samples, outermost first.

    They are the radix that drops conjugates, if there is one, then the middle radices, and then
    the radices of the leaf.
    """
    model = factoring.model
    line = factoring.line
    remaining = length // factoring.multiple  # The product of the radices above the leaf.
    first_radix = hermitian_radix(remaining) if factoring.hermitian else 1
    first = (first_radix,) if first_radix > 1 else ()
    remaining //= first_radix
    if factoring.radix:
        middle = uniform_radices(remaining, factoring.radix)
    else:
        middle = model.radices(remaining)
    if line.points > 1 and line.scalars == line.lanes:  # One vector takes a single butterfly.
        return (*first, *middle, line.points)
    return first + middle + model.radices(line.points)


def _padded_length(factoring: Factoring, at_least: int) -> int:
    """Return the length of `at_least` samples or more that is cheapest to transform."""
    # Rounding up first lets many sizes share one entry of the cache.
    shortest = next_padded_length(at_least, factoring.multiple, factoring.coarse)
    return _cheapest_length(factoring, shortest)


@functools.lru_cache(maxsize=4096)
def _cheapest_length(factoring: Factoring, shortest: int) -> int:
    """Return the cheapest among the padded length `shortest` and the next few padded lengths."""

    def cost(length: int) -> float:
        return length * (
            factoring.model.stages_cost(choose_radices(factoring, length)) + POINT_OVERHEAD
        )

    lengths = [shortest]
    while len(lengths) < PADDED_LENGTHS:
        lengths.append(next_padded_length(lengths[-1] + 1, factoring.multiple, factoring.coarse))
    return min(lengths, key=cost)


def is_batch(axis: Axis) -> bool:
    """Return whether an axis is a batch axis, or acts as one: it has one tap, and no shift."""
    return axis.batch or (axis.taps == 1 and axis.start == 0 and axis.outputs == axis.samples)


def channels_of(problem: Problem) -> int:
    """Return the number of channels: the length of the last axis if it is a short batch, else 1."""
    is_short = len(problem.axes) > 1 and 1 < problem.y_shape[-1] <= MOST_CHANNELS
    return problem.y_shape[-1] if is_short and is_batch(problem.axes[-1]) else 1


def batch_tiling(problem: Problem, index: int, width: int = 1) -> Tiling:
    """Return the tiling that takes a batch axis `width` elements at a time.

    On a summed axis, or an axis of limbs, each element that is added up is one term of a tile.
    """
    axis = problem.axes[index]
    # The terms of a limb axis go through every limb of x, whether or not h has a limb to match.
    terms = axis.samples if axis.is_by_limb else axis.terms
    tiles = ceil_div(axis.outputs, width)
    return Tiling(axis=index, length=width, step=width, tiles=tiles, batch=True, blocks=terms)


def is_periodic(problem: Problem, index: int, largest_prime: int) -> bool:
    """Return whether an axis can be computed by a transform of its own length, with no padding.

    That takes a circular convolution, and a length with no prime factor above `largest_prime`.
    """
    samples, taps, outputs, _, _, stride = problem.axes[index]
    return (
        problem.boundary == "wrap"
        and stride == 1
        and max(taps, outputs) <= samples
        and is_smooth(samples, largest_prime)
    )


def shortest_single_tile(axis: Axis, zero_extended: bool) -> tuple[int, int, int]:
    """Return ``(length, origin, skip)`` of the shortest single tile that gives all the outputs.

    They are the fields of a `Tiling`. The tile may be padded to any greater length. In general it
    holds the whole window of the outputs, which is ``outputs + taps - 1`` samples without a stride.

    If x is `zero_extended`, a shorter tile may do. It holds x and then zeros, and the ends of the
    full convolution wrap around onto positions that are not asked for. With 100 samples and 21
    taps in mode "same", that takes 110 positions in place of 120.
    """
    samples, taps, outputs, start, _, stride = axis
    if zero_extended and start >= 0 and stride == 1:
        full_outputs = samples + taps - 1
        length = max(start + outputs, full_outputs - start, samples, taps)
        if length < outputs + taps:  # It is no longer than the whole window.
            return length, 0, start
    overlap = (taps - 1) // stride
    return outputs + overlap, start - overlap * stride, overlap


def single_tiles(problem: Problem, index: int, factoring: Factoring) -> list[Tiling]:
    """Return the ways to cover an axis with one tile: unpadded if that is possible, and padded."""
    axis = problem.axes[index]

    def single_tile(length: int, origin: int, skip: int) -> Tiling:
        return Tiling(
            axis=index,
            length=length,
            step=axis.outputs,
            tiles=1,
            origin=origin,
            skip=skip,
            radices=choose_radices(factoring, length),
            packed=factoring.packed,
            phases=min(axis.stride, axis.taps),
            spacing=axis.stride,
        )

    tilings = []
    # A packed axis is negacyclic, so it cannot compute a circular convolution without padding.
    can_keep_length = not factoring.packed and axis.samples % factoring.multiple == 0
    if can_keep_length and is_periodic(problem, index, factoring.largest_prime):
        tilings.append(single_tile(axis.samples, origin=axis.start, skip=0))
    least_length, origin, skip = shortest_single_tile(axis, problem.zero_extended)
    tilings.append(single_tile(_padded_length(factoring, least_length), origin, skip))
    return tilings


@functools.lru_cache(maxsize=64)
def overlapping_tiles(axis: Axis, index: int, factoring: Factoring) -> list[Tiling]:
    """Return ways to cover an axis by overlap-save, with about one tile length per power of two.

    Usually a tile has all the taps and some of the outputs. If the filter is much longer than the
    result, and the engine can take it in parts, the list also has tilings whose one tile has all
    the outputs, and is a sum of terms that each have some of the taps.
    """
    outputs = axis.outputs
    taps = ceil_div(axis.taps, axis.stride)  # Those of the longest phase.

    def tiling(length: int, step: int) -> Tiling:
        skip = length - step
        return Tiling(
            axis=index,
            length=length,
            step=step,
            tiles=ceil_div(outputs, step),
            origin=axis.start - skip * axis.stride,
            skip=skip,
            radices=choose_radices(factoring, length),
            packed=factoring.packed,
            blocks=ceil_div(taps, skip + 1),  # The parts of the filter.
            phases=min(axis.stride, axis.taps),
            spacing=axis.stride,
        )

    lengths = _overlapping_lengths(factoring, undivided=taps, divided=outputs)
    tilings = [tiling(length, length - taps + 1) for length in lengths]
    if factoring.model.cuts_filters and taps >= LONG_FILTER_RATIO * outputs:
        lengths = _overlapping_lengths(factoring, undivided=outputs, divided=taps)
        tilings += [tiling(length, outputs) for length in lengths]
    return tilings


def _overlapping_lengths(factoring: Factoring, undivided: int, divided: int) -> Iterator[int]:
    """Yield the lengths of tiles that each take all of one count and a part of the other.

    One of `undivided` and `divided` counts the taps, and the other the outputs. A tile of length n
    has room for ``n - undivided + 1`` of the `divided` ones. Only lengths that have
    no room for all of them are yielded.
    """
    # Start from the first power of two that is over 1.25 times `undivided`.
    shortest = max(factoring.multiple, 1 << (undivided + undivided // 4).bit_length())
    for doublings in range(OVERLAPPING_LENGTHS):
        length = shortest << doublings
        tiles = ceil_div(divided, length - undivided + 1)
        if tiles == 1:
            break
        if tiles <= FEW_TILES:  # Fit the length to an equal share for each tile.
            length = _padded_length(factoring, ceil_div(divided, tiles) + undivided - 1)
        if length - undivided + 1 < divided:
            yield length
