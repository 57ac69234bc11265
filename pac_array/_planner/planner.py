"""Choosing the method, the layout of a tile, and its size along each axis."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from pac_array._math.numbers import ceil_div
from pac_array._math.radices import SMALL_PRIME
from pac_array._plan.limits import PIECE_OUTPUTS
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Form, Line, Tiling
from pac_array._planner.costs.model import CostModel
from pac_array._planner.direct import direct_plan, least_direct_cost
from pac_array._planner.fast_path import fast_path_plan
from pac_array._planner.lines import padded_line, periodic_lines
from pac_array._planner.tilings import (
    Factoring,
    batch_tiling,
    channels_of,
    is_batch,
    is_periodic,
    overlapping_tiles,
    single_tiles,
)
from pac_array._problem import Problem

METHODS = ("auto", "pac", "standard", "overlap-save", "direct")

# A direct sum this quick is cheaper than looking for anything better.
NEGLIGIBLE_NANOSECONDS = 3000
# On fewer outputs, padding costs one call less than the kernels and the search that avoid it.
FRUGAL_OUTPUTS = 100_000
# A search is given up if it starts this many times dearer than another for the same method.
PROMISING = 1.35
# Lanes along a batch axis take up to so many vectors at a time.
BATCH_VECTORS = (1, 4, 32)
# For each output of a piece: a larger result to write, and then to read again.
SLICING_NANOSECONDS = 0.5


class Arrangement(NamedTuple):
    """The axes of a tile, in order, and how it is made complex and vectorised."""

    order: tuple[int, ...]
    line: Line
    form: Form
    largest_prime: int
    packed_axis: int | None = None


class Search:
    """The best choice of a tiling for each axis. It starts from the middle or the first of each."""

    def __init__(
        self,
        method: str,
        options: Sequence[Sequence[Tiling]],
        cost: Callable[[Sequence[Tiling]], float],
        plan: Callable[[str, Sequence[Tiling], float], Plan],
        smallest: bool = False,
    ) -> None:
        self.method, self._options, self._cost, self._plan = method, options, cost, plan
        self._chosen = [choices[0 if smallest else (len(choices) - 1) // 2] for choices in options]
        self.lowest = cost(self._chosen)

    def finish(self) -> Plan:
        """Improve one axis at a time, until no change helps."""
        chosen, lowest, stream_safe, axis = self._chosen, self.lowest, 0, 0
        while stream_safe < len(chosen):
            stream_safe += 1
            for choice in self._options[axis]:
                trial = [*chosen[:axis], choice, *chosen[axis + 1 :]]
                if choice is not chosen[axis] and (price := self._cost(trial)) < lowest:
                    chosen, lowest, stream_safe = trial, price, 1
            axis = (axis + 1) % len(chosen)
        return self._plan(self.method, chosen, lowest)


def make_plan(
    problem: Problem,
    model: CostModel,
    method: str = "auto",
    prepared: bool = False,
    radix: int | None = None,
) -> Plan:
    """Return the cheapest plan. The transform of a `prepared` filter does not count."""
    if problem.is_plain:
        return _whole_plan(problem, model, method, prepared, radix)
    whole, plans = problem.unstrided(), []
    if not model.adds_terms or method == "standard":
        whole = problem.piece(PIECE_OUTPUTS)
    elif model.cuts_filters or not problem.is_strided:
        plans.append(_whole_plan(problem, model, method, prepared, radix))
    elif method in ("auto", "direct"):
        plans.append(direct_plan(problem, model))
    if whole != problem and not (plans and method == "direct"):
        piece = _whole_plan(whole, model, method, prepared, radix)
        slicing = SLICING_NANOSECONDS * math.prod(whole.y_shape)
        nanoseconds = problem.taps // whole.taps * (piece.nanoseconds + slicing)
        plans.append(replace(piece, problem=problem, nanoseconds=nanoseconds, piece=piece))
    return min(plans, key=lambda plan: plan.nanoseconds)


def _whole_plan(
    problem: Problem, model: CostModel, method: str, prepared: bool, radix: int | None
) -> Plan:
    if not (prepared or radix) and (plan := fast_path_plan(problem, model, method)):
        return plan
    if method == "direct":
        return direct_plan(problem, model)
    floor = least_direct_cost(problem, model) if method == "auto" else math.inf
    direct = direct_plan(problem, model) if floor < NEGLIGIBLE_NANOSECONDS else None
    if direct and direct.nanoseconds < NEGLIGIBLE_NANOSECONDS:
        return direct
    frugal = not prepared and math.prod(problem.y_shape) < FRUGAL_OUTPUTS
    searches = [
        search
        for arrangement in _arrangements(problem, model, method, frugal)
        for search in _searches(problem, arrangement, model, method, prepared, radix)
    ]
    bars = {search.method: math.inf for search in searches}
    for search in searches:
        bars[search.method] = min(bars[search.method], PROMISING * search.lowest)
    plans = (search.finish() for search in searches if search.lowest <= bars[search.method])
    best = min(plans, key=lambda plan: plan.nanoseconds)
    if floor >= best.nanoseconds:
        return best
    return min(direct or direct_plan(problem, model), best, key=lambda plan: plan.nanoseconds)


def _arrangements(
    problem: Problem, model: CostModel, method: str, frugal: bool
) -> Iterator[Arrangement]:
    """List the arrangements worth costing. Lanes go along the innermost axis or a long one."""
    full, length = model.lanes(problem.dtype), problem.y_shape.__getitem__
    ordered = method == "standard"
    split = [n for n in problem.convolved if ordered or not is_batch(problem.axes[n])]
    split = split or [problem.convolved[-1]]
    ends = dict.fromkeys([(split[-1], 1), (max(reversed(split), key=length), 1)])
    if full > 1 and not ordered:
        batches = [n for n, a in enumerate(problem.axes) if n not in split and a.terms == 1]
        batches = [n for n in batches if length(n) >= full]
        ends |= dict.fromkeys((n, 1) for n in batches[-1:])
        if split[-1] == len(problem.axes) - 2:
            ends[split[-1], channels_of(problem)] = None
    largest_prime = min(model.largest_prime, SMALL_PRIME) if frugal else model.largest_prime
    periodic = [n for n in split if is_periodic(problem, n, largest_prime)]
    for last, channels in ends:
        order = (*(n for n in split if n != last), last)
        free = [padded_line(full, channels)]
        if last not in split:
            tiles = (ceil_div(length(last), vectors * full) for vectors in BATCH_VECTORS)
            free = [Line(full, max(ceil_div(length(last), count), full)) for count in tiles]
        lines = free
        if periodic == split or (last in periodic and not frugal):
            rows = math.prod([problem.x_shape[n] for n in order[:-1]])
            lines = [*free, *periodic_lines(full, channels, problem.x_shape[last], rows)]
        for line in dict.fromkeys(lines):
            if not problem.is_real:
                yield Arrangement(order, line, "complex", largest_prime)
                continue
            if periodic == split:
                yield Arrangement(order, line, "complex" if ordered else "hermitian", largest_prime)
            for axis in dict.fromkeys([order[0], last]):
                if axis in split and (line in free or axis != last):
                    yield Arrangement(order, line, "packed", largest_prime, axis)


def _searches(
    problem: Problem,
    arrangement: Arrangement,
    model: CostModel,
    method: str,
    prepared: bool,
    radix: int | None,
) -> Iterator[Search]:
    """Yield the search for a single tile and that for overlapping ones, as the method allows."""
    order, line, form, largest_prime, packed_axis = arrangement
    count = len(problem.axes) - (line.channels > 1)
    thin = [batch_tiling(problem, n) for n in range(count) if n not in order]
    channels = [batch_tiling(problem, count, line.channels)] if line.channels > 1 else []
    whole: list[list[Tiling]] = []
    parts: list[list[Tiling]] = []
    for index in order:
        if (
            index == order[-1]
            and len(order) > 1
            and is_batch(problem.axes[index])
            and method != "standard"
        ):
            whole.append([batch_tiling(problem, index, line.points)])
            parts.append([])
            continue
        factoring = Factoring(
            model,
            radix,
            line if index == order[-1] else Line(),
            packed=index == packed_axis,
            hermitian=form == "hermitian" and index == order[0],
            largest_prime=largest_prime,
            coarse=model.has_thread_blocks and not prepared,  # One call cannot repay a kernel.
        )
        whole.append(single_tiles(problem, index, factoring))
        several = method in ("auto", "overlap-save")
        parts.append(overlapping_tiles(problem.axes[index], index, factoring) if several else [])

    def cost(chosen: Sequence[Tiling]) -> float:
        return model.transform(problem, (*thin, *chosen, *channels), form, line, prepared)

    def plan(name: str, chosen: Sequence[Tiling], nanoseconds: float) -> Plan:
        tilings = (*thin, *chosen, *channels)
        return Plan(problem, name, model.engine, tilings, form, line, nanoseconds)

    if method != "overlap-save" or not any(parts):
        yield Search("pac" if method == "auto" else method, whole, cost, plan)
    if any(parts):  # At least the axis with the most room for tiles gets several.
        most = max(parts, key=len)
        options = [p if p is most else p + w for p, w in zip(parts, whole, strict=True)]
        yield Search("overlap-save", options, cost, plan)
        if model.has_thread_blocks:  # No change to one axis may lead to a tile that fits one.
            yield Search("overlap-save", options, cost, plan, smallest=True)
