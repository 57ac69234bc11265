"""Plans for problems of a few milliseconds, where planning and compiling cost more than running.

They use a small fixed set of kernels: a first split by 4, splits by 2, 3 and 4, one leaf, and one
direct sum. Each axis picks its tile from a short list by itself, in plain integers.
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
    one_way,
    row_sum,
)
from pac_array._planner.direct import ROW_BYTES, tile_side
from pac_array._planner.tilings import OTHER_COSTS, padding
from pac_array._problem import Axis, Problem

# Past this, the best plan saves more than it takes to find. Each further axis doubles both.
FAST_PATH_NANOSECONDS = 1_000_000
# A leaf of 16 lanes takes four times as long to compile as one of 8.
MOST_LANES = 8
# A larger tile needs further kernels.
TILE_BYTES = 2 << 20
# So many lengths span a factor of 16. A longer tile saves little overlap.
CANDIDATES = 8
# Transforms take longer to bind and need more kernels, so they must win by this much.
LEAD_NANOSECONDS = 15_000


def _radices(length: int) -> tuple[int, ...]:
    threes = int(length % 3 == 0)
    fours, twos = divmod((length // (1 + 2 * threes)).bit_length() - 1, 2)
    return (3,) * threes + (2,) * twos + (4,) * fours


class Menu:
    """The tiles on offer for one engine, dtype and number of axes."""

    def __init__(self, model: CostModel, dtype: str, ndim: int) -> None:
        self._dtype, self._parts = dtype, 2 if dtype.startswith("c") else 1
        lanes = min(model.lanes(dtype), MOST_LANES)
        self._line = Line(lanes, lanes)
        self.form: Form = "packed" if self._parts == 1 else "complex"
        self._vector = max(model.lanes(dtype) // self._parts, 1)
        self._item, self._side = self._parts * real_bytes(dtype), tile_side(ndim - 1)
        self.tiny_outputs = TINY_BYTES // self._item
        self._tiles: dict[tuple[int, ...], tuple[tuple[TileAxis, ...], float]] = {}
        self._axes: list[dict[int, TileAxis]] = []
        self._offers: list[tuple[list[int], list[float]]] = []
        middles = sorted(odd << twos for odd in (1, 3) for twos in range(13))
        for n in range(ndim):
            first, last = (4,) * (n == 0), (4, lanes) * (n == ndim - 1)
            packed, axes = n == 0 and self._parts == 1, {}
            for radices in ((*first, *_radices(middle), *last) for middle in middles):
                points = math.prod(radices)
                axes[points << packed] = TileAxis(points << packed, points, radices, packed, False)
            # A row of the last axis costs about as much as its first 40 points do.
            prices = [
                (length + 40 * bool(last)) * (model.stages(axis.radices) + OTHER_COSTS)
                for length, axis in axes.items()
            ]
            self._axes.append(axes)
            self._offers.append((list(axes), prices))

    def choose(self, axes: Sequence[Axis], zero_extended: bool, method: str) -> FastPlan | None:
        """Return the quicker of a direct sum and transforms, unless they are not brief."""
        best = self._direct(axes)
        _, taps, outputs, _, _, _ = axes[0]
        trifling = len(axes) == 1 and taps <= TINY_TAPS and outputs <= self.tiny_outputs
        if not (method == "direct" or trifling or (best and best.nanoseconds < LEAD_NANOSECONDS)):
            other = self._transforms(axes, zero_extended)
            if other is None or best is None:  # The best plan may be of the kind that is missing.
                return None
            best = other if other.nanoseconds + LEAD_NANOSECONDS < best.nanoseconds else best
        if best is None:
            return None
        samples = outputs = 1
        for axis in axes:
            samples, outputs = samples * axis.samples, outputs * axis.outputs
        nanoseconds = best.nanoseconds + STREAMING_NANOSECONDS * self._item * (samples + outputs)
        if nanoseconds >= FAST_PATH_NANOSECONDS << len(axes) - 1:
            return None
        return FastPlan(best.covers, best.line, best.tile, nanoseconds)

    def _direct(self, axes: Sequence[Axis]) -> FastPlan | None:
        *others, (_, taps, outputs, start, _, _) = axes
        covers, rows, terms, height = [], 1, taps, 1
        for n, axis in enumerate(others, 1):
            step = -(-axis.outputs // -(-axis.outputs // self._side))
            if n == len(others) and axis.taps > 1:
                step, height = step + -step % DIRECT_ROWS, DIRECT_ROWS
            tiles = -(-axis.outputs // step)
            covers.append((step + axis.taps - 1, step, tiles, axis.start - axis.taps + 1, 0))
            rows, terms = rows * step * tiles, terms * axis.taps
        vectors = FAST_PATH_VECTORS[height] // self._parts
        unit = vectors * self._vector
        if outputs < unit and (taps >= DOT_TAPS or any(a.outputs > 16 * outputs for a in others)):
            return None  # The lanes are better filled with taps, or along another axis.
        tiles = -(-outputs * self._item // ROW_BYTES)
        step = -(-outputs // (tiles * unit)) * unit
        tiles = -(-outputs // step)
        covers.append((step + taps - 1, step, tiles, start - taps + 1, 0))
        row = row_sum(step // self._vector, vectors * height, terms, self._parts)
        return FastPlan(covers, Line(), None, rows * tiles * (row + STAGED_ROW_NANOSECONDS))

    def _transforms(self, axes: Sequence[Axis], zero_extended: bool) -> FastPlan | None:
        covers, count, share = [], 1, 0.5 / len(axes)  # The filter's share, in tiles.
        for axis, (lengths, prices) in zip(axes, self._offers, strict=True):
            (_, taps, outputs, start, _, _), (whole, origin, skip) = (
                axis,
                padding(axis, zero_extended),
            )
            single = bisect.bisect_left(lengths, whole)
            lowest, cover = math.inf, None
            if single < len(lengths):
                lowest, cover = (
                    (1 + share) * prices[single],
                    (lengths[single], outputs, 1, origin, skip),
                )
            first = bisect.bisect_left(lengths, taps + taps // 4 + 1)
            for index in range(first, min(first + CANDIDATES, single)):
                step = lengths[index] - taps + 1
                tiles = -(-outputs // step)
                if (price := (tiles + share) * prices[index]) < lowest:
                    lowest = price
                    cover = lengths[index], min(step, outputs), tiles, start - taps + 1, taps - 1
            if cover is None:
                return None
            covers.append(cover)
            count *= cover[2]
        key = tuple([cover[0] for cover in covers])
        if key not in self._tiles:
            tile = tuple(own[length] for own, length in zip(self._axes, key, strict=True))
            self._tiles[key] = tile, one_way(self._dtype, tile, self.form, self._line, True)
        tile, nanoseconds = self._tiles[key]
        if math.prod(key) * self._item > TILE_BYTES:
            return None
        return FastPlan(covers, self._line, tile, (2 * count + 1) * nanoseconds)


@functools.lru_cache(maxsize=64)
def menu(model: CostModel, dtype: str, ndim: int) -> Menu | None:
    """Return the menu of an engine that compiles vector kernels."""
    return Menu(model, dtype, ndim) if model.lanes(dtype) > 1 else None


def suits(axes: Sequence[Axis], wraps: bool) -> bool:
    """Return whether the menu has what these axes need. It has no batch, period or stride."""
    for axis in axes:
        if axis.batch or (axis.taps == 1 < len(axes)) or (wraps and 4 * axis.taps > axis.samples):
            return False
        if axis.stride > 1:
            return False
    return True


def fast_path_plan(problem: Problem, model: CostModel, method: str) -> Plan | None:
    """Return the plan from the menu, if the problem is brief."""
    axes = problem.axes
    if method not in ("auto", "direct") or not suits(axes, problem.boundary == "wrap"):
        return None
    offer = menu(model, problem.dtype, len(axes))
    if not offer or not (choice := offer.choose(axes, problem.zero_extended, method)):
        return None
    tilings = [Tiling(n, *cover) for n, cover in enumerate(choice.covers)]
    plan = functools.partial(
        Plan, problem, engine=model.engine, nanoseconds=choice.nanoseconds, brief=True
    )
    if choice.tile is None:
        return plan("direct", tilings=tuple(tilings))
    tilings = [
        tiling._replace(radices=axis.radices, packed=axis.packed)
        for tiling, axis in zip(tilings, choice.tile, strict=True)
    ]
    method = "overlap-save" if any(tiling.tiles > 1 for tiling in tilings) else "pac"
    return plan(method, tilings=tuple(tilings), form=offer.form, line=choice.line)
