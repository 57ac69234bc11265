"""The two menus of the fast path, from which a small problem picks its tiles with no search.

The menus use a small fixed set of kernels: a first split by 4, splits by 2, 3 and 4, one leaf, and
one direct sum. Only channels bring further leaves. Each axis picks its own tile length from a
sorted list.

`choose` runs for every new shape and is timed in microseconds, so it makes few function calls and
builds few named records. That is why it writes ``-(-a // b)`` for a / b rounded up, and gives the
tiles along an axis as a plain tuple ``(length, step, tiles, origin, skip)`` of the fields of a
`Tiling`. An `Axis` unpacks as ``(samples, taps, outputs, start, batch, stride)``.

`batch` lists the indices of the batch axes. The times leave out the streaming of x and y.
"""

import bisect
import math
from collections.abc import Sequence

import numpy as np

from pac_array._plan.fast_path import FAST_PATH_VECTORS, AxisTiles, FastPlan, transform_form
from pac_array._plan.limits import DIRECT_ROWS, DOT_TAPS
from pac_array._plan.tiles import Line, TileAxis
from pac_array._planner.costs.model import CostModel
from pac_array._planner.costs.simd import (
    DIRECT_TILE_NANOSECONDS,
    STAGED_ROW_NANOSECONDS,
    one_way_cost,
    row_sum_cost,
)
from pac_array._planner.direct import ROW_BYTES, tile_side
from pac_array._planner.lines import padded_line
from pac_array._planner.tilings import MOST_CHANNELS, POINT_OVERHEAD, shortest_single_tile
from pac_array._problem import Axis

# A leaf of 16 lanes takes four times as long to compile as one of 8.
MOST_LANES = 8
# A larger tile would need further kernels.
TILE_BYTES = 2 << 20
# Overlap-save tries this many lengths, which span a factor of 16. Longer tiles save little overlap.
OVERLAPPING_LENGTHS = 8
# A row of the last axis has an overhead of about the cost of this many points.
ROW_OVERHEAD_POINTS = 40
# If another axis is this many times as long as a short last axis, the rows had better lie along it.
LONGER_AXIS_RATIO = 16

# The product of an axis's radices, without the fixed first and last ones, is 2^k or 3 * 2^k.
_MIDDLE_FACTORS = sorted(odd << twos for odd in (1, 3) for twos in range(13))
_NO_CHANNELS = Line()
_TILE_SIDES = [tile_side(stacked_axes) for stacked_axes in range(64)]

_LengthsAndCosts = tuple[list[int], list[float]]
"""The tile lengths on offer for one axis in increasing order, and the relative cost of each."""


def _middle_radices(factor: int) -> tuple[int, ...]:
    """Write 2^k or 3 * 2^k as at most one 3, at most one 2, and 4s: 96 gives (3, 2, 4, 4)."""
    threes = 1 if factor % 3 == 0 else 0
    power_of_two = factor // 3 if threes else factor
    fours, twos = divmod(power_of_two.bit_length() - 1, 2)
    return (3,) * threes + (2,) * twos + (4,) * fours


def _one_at_a_time(axes: Sequence[Axis], indices: Sequence[int]) -> tuple[list[AxisTiles], int]:
    """Return the tiles that take these batch axes one element at a time, and their number."""
    axis_tiles = []
    count = 1
    for index in indices:
        outputs = axes[index].outputs
        axis_tiles.append((1, 1, outputs, 0, 0))
        count *= outputs
    return axis_tiles, count


def channels_in(axes: Sequence[Axis], batch: list[int], tile_axes: list[int]) -> int:
    """Return the length of the last axis if it can be the channels of a tile, and else 1.

    The axis before it must be among `tile_axes`, which are the axes that a tile may extend along.
    """
    last = len(axes) - 1
    is_suitable = last in batch and last - 1 in tile_axes and axes[last].samples <= MOST_CHANNELS
    return axes[last].samples if is_suitable else 1


class DirectMenu:
    """The direct sums that the fast path offers, for one engine and dtype.

    A tile is a stack of rows, which lie along the last axis, or along the one before the channels.
    It has one filter, and so is one element thick along the batch axes on which h varies.
    """

    def __init__(self, model: CostModel, dtype: str) -> None:
        self._parts = 2 if dtype.startswith("c") else 1  # The reals in one element.
        self._item_bytes = np.dtype(dtype).itemsize
        self._vector_elements = max(model.lanes(dtype) // self._parts, 1)

    def choose(self, axes: Sequence[Axis], batch: list[int], is_tiny: bool) -> FastPlan | None:
        """Plan a direct sum, or return None if the last axis is too short to make good rows."""
        outer = [index for index in batch if axes[index].taps > 1]
        inner = [index for index in range(len(axes)) if index not in outer]
        channels = 1 if axes[-1].taps > 1 else channels_in(axes, batch, inner)
        if channels > 1:
            inner.pop()
        axis_tiles, filters = _one_at_a_time(axes, outer)

        *stacked_axes, row_axis = [axes[index] for index in inner]
        rows = filters  # The rows of outputs in all tiles, if the row axis had only one tile.
        rows_at_once = 1
        all_taps = row_axis.taps
        for number, (_, taps, outputs, start, _, _) in enumerate(stacked_axes, 1):
            fewest_tiles = 1 if is_tiny else -(-outputs // _TILE_SIDES[len(stacked_axes)])
            step = -(-outputs // fewest_tiles)
            if number == len(stacked_axes) and taps > 1:
                # Along the innermost stacked axis, neighbouring rows share their loads of x.
                rows_at_once = DIRECT_ROWS
                step = -(-step // DIRECT_ROWS) * DIRECT_ROWS
            tiles = -(-outputs // step)
            axis_tiles.append((step + taps - 1, step, tiles, start - taps + 1, 0))
            rows *= step * tiles
            all_taps *= taps

        _, taps, outputs, start, _, _ = row_axis
        vectors_at_once = FAST_PATH_VECTORS[rows_at_once] // self._parts
        outputs_at_once = -(-vectors_at_once * self._vector_elements // channels)
        if outputs < outputs_at_once and not is_tiny:  # The rows do not fill the kernel's vectors.
            if taps >= DOT_TAPS:  # Dot products would fill them.
                return None
            for axis in stacked_axes:
                if axis.outputs > LONGER_AXIS_RATIO * outputs * channels:
                    return None
        # Take equal rows of about `ROW_BYTES` at most, rounded up to what the kernel sums at once.
        fewest_tiles = -(-outputs * channels * self._item_bytes // ROW_BYTES)
        step = -(-outputs // (fewest_tiles * outputs_at_once)) * outputs_at_once
        tiles = -(-outputs // step)
        axis_tiles.append((step + taps - 1, step, tiles, start - taps + 1, 0))

        row_vectors = step * channels // self._vector_elements
        per_row = row_sum_cost(row_vectors, vectors_at_once * rows_at_once, all_taps, self._parts)
        nanoseconds = rows * tiles * (per_row + STAGED_ROW_NANOSECONDS)
        nanoseconds += (filters - 1) * DIRECT_TILE_NANOSECONDS
        line = Line(channels=channels) if channels > 1 else _NO_CHANNELS
        return FastPlan(outer + inner, len(outer), axis_tiles, line, None, nanoseconds)


class TransformMenu:
    """The transforms that the fast path offers, for one engine, dtype and number of convolved axes.

    A tile has all the `channels`, and is one element thick along every other batch axis.
    """

    def __init__(self, model: CostModel, dtype: str, ndim: int, channels: int) -> None:
        self._dtype = dtype
        self._form = transform_form(dtype)
        self._item_bytes = np.dtype(dtype).itemsize
        self._line = padded_line(min(model.lanes(dtype), MOST_LANES), channels)
        self._lengths_and_costs: list[_LengthsAndCosts] = []
        self._axes_by_length: list[dict[int, TileAxis]] = []
        for index in range(ndim):
            self._add_axis(model, is_first=index == 0, is_last=index == ndim - 1)
        # Each tile that has been chosen, with the time of one transform, by its lengths.
        self._costed_tiles: dict[tuple[int, ...], tuple[tuple[TileAxis, ...], float]] = {}

    def _leaf_radices(self) -> tuple[int, ...]:
        """Return the radices that end the last axis."""
        line = self._line
        if line.points == 1:  # The channels fill the vectors, and the leaf only multiplies.
            return ()
        # A line of one vector stays in registers, and its leaf does one more split above the line.
        return (4, line.points) if line.scalars == line.lanes else (4, line.points // 4)

    def _add_axis(self, model: CostModel, is_first: bool, is_last: bool) -> None:
        """List the lengths that a tile may have along the next axis, with radices and costs."""
        packed = is_first and self._form == "packed"
        first_radices = (4,) if is_first else ()
        last_radices = self._leaf_radices() if is_last else ()
        overhead_points = ROW_OVERHEAD_POINTS if is_last else 0
        axes_by_length = {}
        costs = []
        for factor in _MIDDLE_FACTORS:
            radices = first_radices + _middle_radices(factor) + last_radices
            points = math.prod(radices)
            length = 2 * points if packed else points
            axes_by_length[length] = TileAxis(length, points, radices, packed, batch=False)
            costs.append((length + overhead_points) * (model.stages_cost(radices) + POINT_OVERHEAD))
        self._axes_by_length.append(axes_by_length)
        self._lengths_and_costs.append((list(axes_by_length), costs))

    def choose(
        self, axes: Sequence[Axis], batch: list[int], convolved: list[int], zero_extended: bool
    ) -> FastPlan | None:
        """Plan a convolution by transforms, or return None if the menu has no tile that will do.

        Each convolved axis takes the cheaper of one padded tile and overlap-save.
        """
        # The filter is transformed once and a tile twice, so the filter costs half a tile. Each
        # axis is costed on its own, and is charged an equal share of that half.
        filter_share = 0.5 / len(convolved)
        outer = batch[:-1] if self._line.channels > 1 else batch
        axis_tiles, tile_count = _one_at_a_time(axes, outer)
        for number, (lengths, costs) in zip(convolved, self._lengths_and_costs, strict=True):
            axis = axes[number]
            _, taps, outputs, start, _, _ = axis
            best = None
            best_cost = math.inf
            padded_length, origin, skip = shortest_single_tile(axis, zero_extended)
            single = bisect.bisect_left(lengths, padded_length)  # The first that holds the axis.
            if single < len(lengths):
                best = lengths[single], outputs, 1, origin, skip
                best_cost = (1 + filter_share) * costs[single]
            # Overlap-save starts from the first length that is over 1.25 times the filter's, and
            # stops short of the single tile.
            shortest = bisect.bisect_left(lengths, taps + taps // 4 + 1)
            for index in range(shortest, min(shortest + OVERLAPPING_LENGTHS, single)):
                step = lengths[index] - taps + 1
                tiles = -(-outputs // step)
                cost = (tiles + filter_share) * costs[index]
                if cost < best_cost:
                    best = lengths[index], min(step, outputs), tiles, start - taps + 1, taps - 1
                    best_cost = cost
            if best is None:
                return None
            axis_tiles.append(best)
            _, _, tiles, _, _ = best
            tile_count *= tiles

        tile_shape = tuple([length for length, _, _, _, _ in axis_tiles[len(outer) :]])
        if math.prod(tile_shape) * self._line.channels * self._item_bytes > TILE_BYTES:
            return None
        if tile_shape not in self._costed_tiles:
            self._costed_tiles[tile_shape] = self._cost_tile(tile_shape)
        tile, one_way = self._costed_tiles[tile_shape]
        filters = math.prod([axes[index].taps for index in outer])
        nanoseconds = (2 * tile_count + filters) * one_way
        return FastPlan(outer + convolved, len(outer), axis_tiles, self._line, tile, nanoseconds)

    def _cost_tile(self, tile_shape: tuple[int, ...]) -> tuple[tuple[TileAxis, ...], float]:
        """Return the tile that has these lengths, and the time to transform it one way."""
        pairs = zip(self._axes_by_length, tile_shape, strict=True)
        tile = tuple([axes_by_length[length] for axes_by_length, length in pairs])
        staged = True  # Every tile is priced as one that crosses an edge.
        return tile, one_way_cost(self._dtype, tile, self._form, self._line, staged)
