"""Choosing the method, the layout of a tile, and its size along each axis."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pac_array._math.numbers import round_up
from pac_array._plan import DIRECT_ROWS, Form, Plan, Tiling
from pac_array._planning.costs import Model, real_bytes
from pac_array._planning.tilings import (
    Factoring,
    batch_tiling,
    direct_tiling,
    is_batch,
    is_periodic,
    overlapping_tiles,
    single_tiles,
)
from pac_array._problem import Problem

METHODS = ("auto", "pac", "standard", "overlap-save", "direct")

# A direct sum this quick is cheaper than looking for anything better.
NEGLIGIBLE_NANOSECONDS = 3000
# Rows of a direct sum: long enough to hide their set-up, and a filter's worth stays in cache.
DIRECT_ROW_BYTES = 4096
DIRECT_TILE_ROWS = 32
# With more channels than this, they fill vectors by themselves.
MOST_CHANNELS = 64
# Lanes along a batch axis take this many vectors at a time, so that rows are whole cache lines.
BATCH_VECTORS = 4


class Request(NamedTuple):
    """What the caller has fixed."""

    model: Model
    method: str = "auto"
    prepared: bool = False
    """Whether the filter is transformed ahead of time, so that its cost does not count."""
    radix: int | None = None


class Layout(NamedTuple):
    """The axes of a tile, in order, and how it is made complex and vectorised."""

    order: tuple[int, ...]
    lanes: int
    form: Form
    packed_axis: int | None = None


def make_plan(problem: Problem, request: Request) -> Plan:
    """Return the cheapest plan for a problem."""
    method, model, plans = request.method, request.model, list[Plan]()
    # A vector engine is no faster than this, so most calls need not cost a direct sum at all.
    terms = problem.taps * math.prod(problem.y_shape) if method == "auto" else 0
    floor = 0.3 * terms / model.lanes(problem.dtype) if model.lanes(problem.dtype) > 1 else 0
    if method == "direct" or (method == "auto" and floor < NEGLIGIBLE_NANOSECONDS):
        plans += _direct_plans(problem, model)
    if method != "direct" and not (plans and _cheapest(plans).nanoseconds < NEGLIGIBLE_NANOSECONDS):
        for layout in _layouts(problem, request):
            plans += _transform_plans(problem, request, layout)
        if NEGLIGIBLE_NANOSECONDS <= floor < _cheapest(plans).nanoseconds:
            plans += _direct_plans(problem, model)
    return _cheapest(plans)


def _cheapest(plans: list[Plan]) -> Plan:
    return min(plans, key=lambda plan: plan.nanoseconds)


def _direct_plans(problem: Problem, model: Model) -> Iterator[Plan]:
    # A tile is thick along every axis but those on which the filter varies from tile to tile.
    thick = [n for n, axis in enumerate(problem.axes) if not axis.batch or axis.taps == 1]
    thin = [batch_tiling(problem, n) for n in range(len(problem.axes)) if n not in thick]
    parts = 1 if problem.is_real else 2
    width = DIRECT_ROW_BYTES // (parts * real_bytes(problem.dtype))
    lanes = max(1, model.lanes(problem.dtype) // parts)
    choices = [
        (last, 1)
        for last in dict.fromkeys([thick[-1], max(thick, key=problem.y_shape.__getitem__)])
    ]
    innermost = len(problem.axes) - 1
    if thick[-2:] == [innermost - 1, innermost] and is_batch(problem.axes[-1]):
        choices += [(innermost - 1, problem.y_shape[-1])] * (
            1 < problem.y_shape[-1] <= MOST_CHANNELS
        )
    for last, channels in choices:
        others = [n for n in (thick[:-1] if channels > 1 else thick) if n != last]
        rows = max(2, round(DIRECT_TILE_ROWS ** (1 / max(len(others), 1))))
        tilings = (
            *thin,
            *(
                direct_tiling(problem, n, rows, 1, DIRECT_ROWS if n == others[-1] else 1)
                for n in others
            ),
            direct_tiling(problem, last, max(width // channels, lanes), lanes),
        )
        cost = model.direct(problem, tilings, channels)
        tilings += (batch_tiling(problem, innermost, channels),) * (channels > 1)
        yield Plan(problem, "direct", model.engine, tilings, nanoseconds=cost, channels=channels)


def _layouts(problem: Problem, request: Request) -> Iterator[Layout]:
    """List the layouts worth costing. Lanes go along the innermost axis or a long one."""
    full, length = request.model.lanes(problem.dtype), problem.y_shape.__getitem__
    ordered = request.method == "standard"
    split = [n for n in problem.convolved if ordered or not is_batch(problem.axes[n])]
    split = split or [problem.convolved[-1]]
    lasts = [split[-1], max(reversed(split), key=length)]
    if full > 1 and not ordered:
        batches = [n for n in range(len(problem.axes)) if n not in split and length(n) >= full]
        lasts += batches[-1:]
    for last in dict.fromkeys(lasts):
        order = (*(n for n in split if n != last), last)
        widths = [full]
        if last in split and is_periodic(problem, last):
            widths.append(math.gcd(full, problem.x_shape[last]))
        periodic = all(is_periodic(problem, n) for n in split)
        for lanes in dict.fromkeys(widths):
            if not problem.is_real:
                yield Layout(order, lanes, "complex")
                continue
            if periodic:
                yield Layout(order, lanes, "complex" if ordered else "hermitian")
            for axis in dict.fromkeys([order[0], last]):
                if axis in split and lanes == full:
                    yield Layout(order, lanes, "packed", axis)


def _transform_plans(problem: Problem, request: Request, layout: Layout) -> Iterator[Plan]:
    """Yield a layout's best single tile and its best overlapping ones, as the method allows."""
    model, (order, lanes, form, packed_axis) = request.model, layout
    thin = [batch_tiling(problem, n) for n in range(len(problem.axes)) if n not in order]
    whole: list[list[Tiling]] = []
    parts: list[list[Tiling]] = []
    for index in order:
        if (
            index == order[-1]
            and len(order) > 1
            and is_batch(problem.axes[index])
            and request.method != "standard"
        ):
            widest = min(BATCH_VECTORS * lanes, round_up(problem.y_shape[index], lanes))
            whole.append([batch_tiling(problem, index, width) for width in {lanes, widest}])
            parts.append([])
            continue
        factoring = Factoring(
            model,
            request.radix,
            lanes if index == order[-1] else 1,
            packed=index == packed_axis,
            hermitian=form == "hermitian" and index == order[0],
        )
        whole.append(single_tiles(problem, index, factoring))
        several = request.method in ("auto", "overlap-save")
        parts.append(overlapping_tiles(problem, index, factoring) if several else [])

    def best(method: str, options: Sequence[Sequence[Tiling]]) -> Plan:
        """Improve one axis at a time, until no change helps."""

        def cost(chosen: Sequence[Tiling]) -> float:
            return model.transform(problem, (*thin, *chosen), form, lanes, request.prepared)

        chosen = [choices[(len(choices) - 1) // 2] for choices in options]
        lowest, settled, axis = cost(chosen), 0, 0
        while settled < len(options):
            settled += 1
            for choice in options[axis]:
                trial = [*chosen[:axis], choice, *chosen[axis + 1 :]]
                if choice is not chosen[axis] and (price := cost(trial)) < lowest:
                    chosen, lowest, settled = trial, price, 1
            axis = (axis + 1) % len(options)
        return Plan(problem, method, model.engine, (*thin, *chosen), form, lanes, lowest)

    if request.method != "overlap-save" or not any(parts):
        yield best("pac" if request.method == "auto" else request.method, whole)
    if any(parts):  # At least the axis with the most room for tiles gets several.
        most = max(parts, key=len)
        yield best(
            "overlap-save", [p if p is most else p + w for p, w in zip(parts, whole, strict=True)]
        )
