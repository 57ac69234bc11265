"""The planner's entry point, `make_plan`, which chooses the method and the tiles of a problem.

A small problem takes its plan from `fast_path.py`. For any other, the best direct sum of
`direct.py` is compared with the best convolution by transforms, which is found in three steps:

1. `arrangements.py` lists the layouts of a tile: the order of its axes, its line and its form.
2. For each arrangement, `tilings.py` lists the ways to cover each axis, by one tile or by several.
3. A `Search` picks one of those ways for each axis, by coordinate descent on the cost model.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pac_array._plan.limits import PIECE_OUTPUTS
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Line, Tiling
from pac_array._planner.arrangements import Arrangement, list_arrangements
from pac_array._planner.costs.model import CostModel
from pac_array._planner.direct import direct_plan, least_direct_cost
from pac_array._planner.fast_path import fast_path_plan
from pac_array._planner.tilings import (
    Factoring,
    batch_tiling,
    is_batch,
    overlapping_tiles,
    single_tiles,
)
from pac_array._problem import Problem

METHODS = ("auto", "pac", "standard", "overlap-save", "direct")

# A direct sum this quick takes less time than looking for anything better.
NEGLIGIBLE_NANOSECONDS = 3000
# A circular convolution can often do without padding. But for a single call with fewer outputs than
# this, padding costs less than the kernels and the search that would avoid it.
PREFER_PADDING_OUTPUTS = 100_000
# A search is dropped if its first guess costs over this many times the best first guess among the
# searches for the same method.
PROMISING_RATIO = 1.35
# For each output of a piece: the time to write it to a larger result, and to read it again.
SLICING_NANOSECONDS = 0.5

_AxisOptions = list[list[Tiling]]
"""For each axis of a tile, in the tile's order, the tilings to choose from."""


def make_plan(
    problem: Problem,
    model: CostModel,
    method: str = "auto",
    prepared: bool = False,
    radix: int | None = None,
) -> Plan:
    """Return the plan that `model` expects to be the quickest.

    `method` is one of `METHODS`. If the filter will be `prepared`, the time of its transform does
    not count. A `radix` is used wherever it divides a length, in place of the model's own radices.

    A problem with a limb axis needs a model that `adds_terms`, and a method other than "standard".
    """
    if problem.is_plain:
        return _plan_without_pieces(problem, model, method, prepared, radix)

    # The engine may be able to take the strides and the sums itself. The alternative is a simpler
    # problem, the piece, whose results are sliced and added up afterwards.
    plans = []
    if model.adds_terms and method != "standard":
        piece = problem.unstrided()  # It keeps any summed axes, which the engine adds up.
        if model.cuts_filters or not problem.is_strided:  # Every method takes the whole problem.
            plans.append(_plan_without_pieces(problem, model, method, prepared, radix))
        elif method in ("auto", "direct"):  # Only the engine's direct sum takes strides.
            plans.append(direct_plan(problem, model))
    else:
        piece = problem.piece(PIECE_OUTPUTS)
    # A direct sum that skips the unwanted outputs needs no comparison with one that computes them.
    if piece != problem and not (plans and method == "direct"):
        piece_plan = _plan_without_pieces(piece, model, method, prepared, radix)
        # `taps` counts the products in one output, those along summed axes included.
        piece_count = problem.taps // piece.taps
        slicing = SLICING_NANOSECONDS * math.prod(piece.y_shape)
        nanoseconds = piece_count * (piece_plan.nanoseconds + slicing)
        plans.append(
            replace(piece_plan, problem=problem, nanoseconds=nanoseconds, piece=piece_plan)
        )
    return min(plans, key=lambda plan: plan.nanoseconds)


def _plan_without_pieces(
    problem: Problem, model: CostModel, method: str, prepared: bool, radix: int | None
) -> Plan:
    """Return the quickest plan for a problem that the engine can take as it is."""
    if not prepared and not radix:
        fast_plan = fast_path_plan(problem, model, method)
        if fast_plan:
            return fast_plan
    if method == "direct":
        return direct_plan(problem, model)
    if method != "auto":
        return _plan_by_transforms(problem, model, method, prepared, radix)

    # Planning takes time too, so the direct sum is planned only if its lower bound lets it win.
    direct_bound = least_direct_cost(problem, model)
    direct = None
    if direct_bound < NEGLIGIBLE_NANOSECONDS:
        direct = direct_plan(problem, model)
        if direct.nanoseconds < NEGLIGIBLE_NANOSECONDS:
            return direct
    transforms = _plan_by_transforms(problem, model, method, prepared, radix)
    if direct_bound >= transforms.nanoseconds:
        return transforms
    if direct is None:
        direct = direct_plan(problem, model)
    return direct if direct.nanoseconds <= transforms.nanoseconds else transforms


def _plan_by_transforms(
    problem: Problem, model: CostModel, method: str, prepared: bool, radix: int | None
) -> Plan:
    """Start the searches of every arrangement, finish the promising ones, and return the best."""
    prefers_padding = not prepared and math.prod(problem.y_shape) < PREFER_PADDING_OUTPUTS
    searches = [
        search
        for arrangement in list_arrangements(problem, model, method, prefers_padding)
        for search in _searches(problem, arrangement, model, method, prepared, radix)
    ]
    cutoffs = {search.method: math.inf for search in searches}
    for search in searches:  # Each method's cutoff comes from its best first guess.
        cutoffs[search.method] = min(cutoffs[search.method], PROMISING_RATIO * search.first_cost)
    plans = [search.finish() for search in searches if search.first_cost <= cutoffs[search.method]]
    return min(plans, key=lambda plan: plan.nanoseconds)


class Search:
    """A coordinate descent for the cheapest choice of one tiling for each axis of a tile.

    A new search prices only its first guess, as `first_cost`, so that a poor search can be dropped
    unfinished. That guess is the middle option of each axis, or with `from_smallest` the first.

    `cost` takes a tiling for each axis and returns their time. `build_plan` takes the method, those
    tilings and their time.
    """

    def __init__(
        self,
        method: str,
        options: _AxisOptions,
        cost: Callable[[Sequence[Tiling]], float],
        build_plan: Callable[[str, Sequence[Tiling], float], Plan],
        from_smallest: bool = False,
    ) -> None:
        self.method = method
        self._options = options
        self._cost = cost
        self._build_plan = build_plan
        if from_smallest:
            self._first_guess = [tilings[0] for tilings in options]
        else:
            self._first_guess = [tilings[(len(tilings) - 1) // 2] for tilings in options]
        self.first_cost = cost(self._first_guess)

    def finish(self) -> Plan:
        """Give each axis in turn its best option, until no change to a single axis helps."""
        best = self._first_guess
        best_cost = self.first_cost
        axis = 0
        optimal_axes = 0  # The axes that are known to have their best option, given the others.
        while optimal_axes < len(best):
            for option in self._options[axis]:
                if option is best[axis]:
                    continue
                trial = best.copy()
                trial[axis] = option
                trial_cost = self._cost(trial)
                if trial_cost < best_cost:
                    best = trial
                    best_cost = trial_cost
                    optimal_axes = 0
            optimal_axes += 1
            axis = (axis + 1) % len(best)
        return self._build_plan(self.method, best, best_cost)


def _searches(
    problem: Problem,
    arrangement: Arrangement,
    model: CostModel,
    method: str,
    prepared: bool,
    radix: int | None,
) -> Iterator[Search]:
    """Yield the searches of one arrangement that `method` allows: one tile, and overlap-save."""
    order = arrangement.order
    line = arrangement.line
    form = arrangement.form
    # A plan's tilings are: the batch axes outside the tile, the tile's axes, and any channels.
    outer_axes = [index for index in range(len(problem.axes)) if index not in order]
    channel_tilings = []
    if line.channels > 1:
        channel_axis = outer_axes.pop()  # The channels are the last axis of the arrays.
        channel_tilings.append(batch_tiling(problem, channel_axis, line.channels))
    outer_tilings = [batch_tiling(problem, index) for index in outer_axes]

    def cost(chosen: Sequence[Tiling]) -> float:
        tilings = (*outer_tilings, *chosen, *channel_tilings)
        return model.transform_cost(problem, tilings, form, line, prepared)

    def build_plan(chosen_method: str, chosen: Sequence[Tiling], nanoseconds: float) -> Plan:
        tilings = (*outer_tilings, *chosen, *channel_tilings)
        return Plan(problem, chosen_method, model.engine, tilings, form, line, nanoseconds)

    single, overlapping = _axis_options(problem, arrangement, model, method, prepared, radix)
    can_overlap = any(overlapping)
    # If no axis has room for several tiles, "overlap-save" makes do with one.
    if method != "overlap-save" or not can_overlap:
        yield Search("pac" if method == "auto" else method, single, cost, build_plan)
    if can_overlap:
        # The axis with the most ways to overlap must use one of them, or this search could end at
        # a single tile too. The other axes may have one tile or several.
        most_ways = max(overlapping, key=len)
        options = [
            several if several is most_ways else several + one_tile
            for several, one_tile in zip(overlapping, single, strict=True)
        ]
        yield Search("overlap-save", options, cost, build_plan)
        if model.has_thread_blocks:
            # Changing one axis at a time can miss the tiles that fit a thread block, so start from
            # the smallest tile too.
            yield Search("overlap-save", options, cost, build_plan, from_smallest=True)


def _axis_options(
    problem: Problem,
    arrangement: Arrangement,
    model: CostModel,
    method: str,
    prepared: bool,
    radix: int | None,
) -> tuple[_AxisOptions, _AxisOptions]:
    """Return the options of each axis of a tile: those of one tile, and those of overlap-save.

    An axis that cannot overlap, or whose `method` does not allow it, has an empty second list.
    """
    order, line, form, largest_prime, packed_axis = arrangement
    may_overlap = method in ("auto", "overlap-save")
    # A GPU compiles a kernel for each set of radices, which a single call cannot repay. So such a
    # call pads to a coarse choice of lengths.
    coarse = model.has_thread_blocks and not prepared
    single: _AxisOptions = []
    overlapping: _AxisOptions = []
    for index in order:
        axis = problem.axes[index]
        is_last = index == order[-1]
        if is_last and len(order) > 1 and is_batch(axis) and method != "standard":
            # The lanes lie along a batch axis, which is not transformed. A tile has one line of it.
            single.append([batch_tiling(problem, index, line.points)])
            overlapping.append([])
            continue
        factoring = Factoring(
            model=model,
            radix=radix,
            line=line if is_last else Line(),
            packed=index == packed_axis,
            hermitian=form == "hermitian" and index == order[0],
            largest_prime=largest_prime,
            coarse=coarse,
        )
        single.append(single_tiles(problem, index, factoring))
        overlapping.append(overlapping_tiles(axis, index, factoring) if may_overlap else [])
    return single, overlapping
