"""Plans for problems of a few milliseconds, where planning and compiling cost more than running.

These plans use a small fixed set of kernels: a first split by 4, splits by 2, 3 and 4, one leaf,
and one direct sum. There is no search over whole tiles. Each axis picks its own tile length from a
sorted list, the `Menu`.

`Menu.choose` runs for every new shape and is timed in microseconds, so it makes few function calls
and builds few named records. That is why it writes ``-(-a // b)`` for a / b rounded up, and gives
the tiles along an axis as a plain tuple ``(length, step, tiles, origin, skip)`` of the fields of a
`Tiling`. An `Axis` unpacks as ``(samples, taps, outputs, start, batch, stride)``.
"""

import bisect
import functools
import math
from collections.abc import Sequence

from pac_array._plan.fast_path import FAST_PATH_VECTORS, TINY_BYTES, TINY_TAPS, FastPlan
from pac_array._plan.limits import DIRECT_ROWS, DOT_TAPS
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Form, Line, TileAxis, Tiling
from pac_array._planner.costs.model import CostModel, real_bytes
from pac_array._planner.costs.simd import (
    STAGED_ROW_NANOSECONDS,
    STREAMING_NANOSECONDS,
    one_way_cost,
    row_sum_cost,
)
from pac_array._planner.direct import ROW_BYTES, tile_side
from pac_array._planner.tilings import POINT_OVERHEAD, shortest_single_tile
from pac_array._problem import Axis, Problem

# On a longer 1-D call, the full planner saves more time than it takes. Each further axis doubles
# the time of planning, and so doubles this limit.
FAST_PATH_NANOSECONDS = 1_000_000
# A leaf of 16 lanes takes four times as long to compile as one of 8.
MOST_LANES = 8
# A larger tile would need further kernels.
TILE_BYTES = 2 << 20
# Overlap-save tries this many lengths, which span a factor of 16. Longer tiles save little overlap.
OVERLAPPING_LENGTHS = 8
# Transforms take longer to bind and need more kernels, so they must beat a direct sum by this much.
LEAD_NANOSECONDS = 15_000
# A row of the last axis has an overhead of about the cost of this many points.
ROW_OVERHEAD_POINTS = 40
# If another axis is this many times as long as a short last axis, the rows had better lie along it.
LONGER_AXIS_RATIO = 16

# The product of an axis's radices, without the fixed first and last ones, is 2^k or 3 * 2^k.
_MIDDLE_FACTORS = sorted(odd << twos for odd in (1, 3) for twos in range(13))

_LengthsAndCosts = tuple[list[int], list[float]]
"""The tile lengths on offer for one axis in increasing order, and the relative cost of each."""


def _middle_radices(factor: int) -> tuple[int, ...]:
    """Write 2^k or 3 * 2^k as at most one 3, at most one 2, and 4s: 96 gives (3, 2, 4, 4)."""
    threes = 1 if factor % 3 == 0 else 0
    power_of_two = factor // 3 if threes else factor
    fours, twos = divmod(power_of_two.bit_length() - 1, 2)
    return (3,) * threes + (2,) * twos + (4,) * fours


class Menu:
    """The tiles that the fast path offers, for one engine, dtype and number of axes.

    Attributes
    ----------
    form : Form
        The form of every tile that is transformed. Real data is packed along the first axis.
    tiny_outputs : int
        The most outputs that a tiny call may have.
    """

    def __init__(self, model: CostModel, dtype: str, ndim: int) -> None:
        is_real = not dtype.startswith("c")
        self._dtype = dtype
        self._parts = 1 if is_real else 2  # The reals in one element.
        self._item_bytes = self._parts * real_bytes(dtype)
        self.form: Form = "packed" if is_real else "complex"
        self.tiny_outputs = TINY_BYTES // self._item_bytes

        # For direct sums: the outputs in one vector, and a tile's side on every axis but the last.
        self._vector_outputs = max(model.lanes(dtype) // self._parts, 1)
        self._tile_side = tile_side(ndim - 1)

        # For transforms: a line is exactly one vector, so the leaf stays in registers.
        lanes = min(model.lanes(dtype), MOST_LANES)
        self._line = Line(lanes, points=lanes)
        self._lengths_and_costs: list[_LengthsAndCosts] = []
        self._axes_by_length: list[dict[int, TileAxis]] = []
        for index in range(ndim):
            self._add_axis(model, is_first=index == 0, is_last=index == ndim - 1)
        # Each tile that has been chosen, with the time of one transform, by its lengths.
        self._costed_tiles: dict[tuple[int, ...], tuple[tuple[TileAxis, ...], float]] = {}

    def _add_axis(self, model: CostModel, is_first: bool, is_last: bool) -> None:
        """List the lengths that a tile may have along the next axis, with radices and costs."""
        packed = is_first and self.form == "packed"
        first_radices = (4,) if is_first else ()
        last_radices = (4, self._line.points) if is_last else ()  # The two splits of the leaf.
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

    def choose(self, axes: Sequence[Axis], zero_extended: bool, method: str) -> FastPlan | None:
        """Return the quicker of a direct sum and transforms, for axes that suit the fast path.

        `method` is "auto" or "direct". `zero_extended` says that x is zero outside its extent.

        Return None if the full planner should decide. It should if the call is long, or if the menu
        has no good tiles for a method that is in the running, since that method might still win.
        """
        best = self._direct_sum(axes)
        if best is None:
            return None
        _, taps, outputs, _, _, _ = axes[0]
        is_tiny = len(axes) == 1 and taps <= TINY_TAPS and outputs <= self.tiny_outputs
        if method != "direct" and not is_tiny and best.nanoseconds >= LEAD_NANOSECONDS:
            transforms = self._transforms(axes, zero_extended)
            if transforms is None:
                return None
            if transforms.nanoseconds + LEAD_NANOSECONDS < best.nanoseconds:
                best = transforms

        x_size = y_size = 1
        for axis in axes:
            x_size *= axis.samples
            y_size *= axis.outputs
        streaming = STREAMING_NANOSECONDS * self._item_bytes * (x_size + y_size)
        nanoseconds = best.nanoseconds + streaming
        if nanoseconds >= FAST_PATH_NANOSECONDS << (len(axes) - 1):
            return None
        return FastPlan(best.axis_tiles, best.line, best.tile, nanoseconds)

    def _direct_sum(self, axes: Sequence[Axis]) -> FastPlan | None:
        """Plan a direct sum whose rows lie along the last axis, or return None if that is poor.

        A tile is a stack of such rows along the other axes. The time leaves out the streaming of x
        and y.
        """
        *stacked_axes, row_axis = axes
        axis_tiles = []
        rows = 1  # The rows of outputs in all tiles together, if the last axis had only one tile.
        rows_at_once = 1
        all_taps = row_axis.taps
        for number, (_, taps, outputs, start, _, _) in enumerate(stacked_axes, 1):
            fewest_tiles = -(-outputs // self._tile_side)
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
        outputs_at_once = vectors_at_once * self._vector_outputs
        if outputs < outputs_at_once:  # The rows are too short to fill the kernel's vectors.
            if taps >= DOT_TAPS:  # Dot products would fill them.
                return None
            for axis in stacked_axes:
                if axis.outputs > LONGER_AXIS_RATIO * outputs:
                    return None
        # Take even rows of about `ROW_BYTES` at most, rounded up to what the kernel sums at once.
        fewest_tiles = -(-outputs * self._item_bytes // ROW_BYTES)
        step = -(-outputs // (fewest_tiles * outputs_at_once)) * outputs_at_once
        tiles = -(-outputs // step)
        axis_tiles.append((step + taps - 1, step, tiles, start - taps + 1, 0))
        row_vectors = step // self._vector_outputs
        per_row = row_sum_cost(row_vectors, vectors_at_once * rows_at_once, all_taps, self._parts)
        nanoseconds = rows * tiles * (per_row + STAGED_ROW_NANOSECONDS)
        return FastPlan(axis_tiles, Line(), None, nanoseconds)  # There is no tile to transform.

    def _transforms(self, axes: Sequence[Axis], zero_extended: bool) -> FastPlan | None:
        """Plan a convolution by transforms, or return None if the menu has no tile that will do.

        Each axis takes the cheaper of one padded tile and overlap-save. The time leaves out the
        streaming of x and y.
        """
        # The filter is transformed once and a tile twice, so the filter costs half a tile. Each
        # axis is costed on its own, and is charged an equal share of that half.
        filter_share = 0.5 / len(axes)
        axis_tiles = []
        tile_count = 1
        for axis, (lengths, costs) in zip(axes, self._lengths_and_costs, strict=True):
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

        tile_shape = tuple([length for length, _, _, _, _ in axis_tiles])
        if math.prod(tile_shape) * self._item_bytes > TILE_BYTES:
            return None
        if tile_shape not in self._costed_tiles:
            self._costed_tiles[tile_shape] = self._cost_tile(tile_shape)
        tile, one_way = self._costed_tiles[tile_shape]
        return FastPlan(axis_tiles, self._line, tile, (2 * tile_count + 1) * one_way)

    def _cost_tile(self, tile_shape: tuple[int, ...]) -> tuple[tuple[TileAxis, ...], float]:
        """Return the tile that has these lengths, and the time to transform it one way."""
        pairs = zip(self._axes_by_length, tile_shape, strict=True)
        tile = tuple([axes_by_length[length] for axes_by_length, length in pairs])
        staged = True  # Every tile is priced as one that crosses an edge.
        return tile, one_way_cost(self._dtype, tile, self.form, self._line, staged)


@functools.lru_cache(maxsize=64)
def menu_for(model: CostModel, dtype: str, ndim: int) -> Menu | None:
    """Return the `Menu` of an engine, or None if it has no vector kernels and so no fast path."""
    return Menu(model, dtype, ndim) if model.lanes(dtype) > 1 else None


def suits_fast_path(axes: Sequence[Axis], wraps: bool) -> bool:
    """Return whether a `Menu` can plan these axes. `wraps` says that the boundary is "wrap"."""
    for axis in axes:
        if axis.batch or axis.stride > 1:
            return False
        if axis.taps == 1 and len(axes) > 1:  # The full planner can treat this axis as a batch.
            return False
        if wraps and 4 * axis.taps > axis.samples:  # An unpadded tile of one period may be better.
            return False
    return True


def fast_path_plan(problem: Problem, model: CostModel, method: str) -> Plan | None:
    """Return the choice of the `Menu` as a `Plan`, or None if the problem is not on the fast path.

    The full planner asks here first, so a small problem has the same plan on either route.
    """
    axes = problem.axes
    if method not in ("auto", "direct") or not suits_fast_path(axes, problem.boundary == "wrap"):
        return None
    engine_menu = menu_for(model, problem.dtype, len(axes))
    if engine_menu is None:
        return None
    choice = engine_menu.choose(axes, problem.zero_extended, method)
    if choice is None:
        return None

    form: Form
    if choice.tile is None:
        method = "direct"
        form = "complex"  # The default, which a direct sum does not use.
        tilings = [Tiling(index, *fields) for index, fields in enumerate(choice.axis_tiles)]
    else:
        tilings = [
            Tiling(index, *choice.axis_tiles[index], radices=axis.radices, packed=axis.packed)
            for index, axis in enumerate(choice.tile)
        ]
        method = "overlap-save" if any(tiling.tiles > 1 for tiling in tilings) else "pac"
        form = engine_menu.form
    return Plan(
        problem=problem,
        method=method,
        engine=model.engine,
        tilings=tuple(tilings),
        form=form,
        line=choice.line,
        nanoseconds=choice.nanoseconds,
        brief=True,  # This marks a plan of the fast path.
    )
