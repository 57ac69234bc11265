"""Plans that are derived from another plan, and keep its tile.

The spectrum of a prepared filter depends on the lengths and radices of the tile. A plan for a
related problem can use the same spectrum if it changes only where the tiles lie and how many there
are.
"""

import dataclasses
import math

from pac_array._math.numbers import ceil_div
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Tiling
from pac_array._planner.costs.model import CostModel
from pac_array._planner.tilings import batch_tiling
from pac_array._problem import Problem


def batched_plan(plan: Plan, leading: tuple[int, ...]) -> Plan:
    """Return the plan with new batch axes in front, whose lengths are `leading`."""
    new_tilings = [
        Tiling(axis, length=1, step=1, tiles=length, batch=True)
        for axis, length in enumerate(leading)
    ]
    old_tilings = [tiling._replace(axis=tiling.axis + len(leading)) for tiling in plan.tilings]
    batched = _retiled(plan, plan.problem.batched(leading), (*new_tilings, *old_tilings))
    if plan.piece is None:
        return batched
    return dataclasses.replace(batched, piece=batched_plan(plan.piece, leading))


def moved_plan(plan: Plan, problem: Problem) -> Plan:
    """Return the plan for a `problem` that has the same taps and number of outputs, but another x.

    The length of x, the `start` of the outputs, the boundary and the fill may differ. Unless only
    the fill does, the outputs of `plan` must read nothing beyond the ends of its x. A plan that
    does read there may have a shortened tile, which is right only for its own x and boundary.
    """
    shifts = [
        new.start - old.start for new, old in zip(problem.axes, plan.problem.axes, strict=True)
    ]
    tilings = [
        tiling._replace(origin=tiling.origin + shifts[tiling.axis]) for tiling in plan.tilings
    ]
    moved = _retiled(plan, problem, tuple(tilings))
    if plan.piece is None:
        return moved
    # A plan that runs in pieces is only ever given another fill.
    piece_problem = dataclasses.replace(plan.piece.problem, fill=problem.fill)
    return dataclasses.replace(moved, piece=moved_plan(plan.piece, piece_problem))


def adjoint_plan(plan: Plan, problem: Problem, model: CostModel) -> Plan | None:
    """Return a plan for the adjoint that uses the conjugate of the spectrum that `plan` prepared.

    `problem` is ``plan.problem.adjoint()``, or just those of its outputs that lie within x. Return
    None if that spectrum cannot be used: for example if `plan` has no spectrum, runs in pieces,
    takes h in parts or phases, or leaves samples of x unread.

    Multiplying by the conjugate correlates a tile with h. The positions that wrap around are then
    at the end of the tile and not at its start, so `skip` is 0.
    """
    if plan.method == "direct" or plan.piece or plan.cuts_filter or not plan.problem.reaches_all:
        return None
    if not problem.is_plain:
        # An axis along which x was broadcast is summed in the adjoint. The engine can add up whole
        # tiles, so each such axis must be one that the plan takes an element at a time.
        outer_axes = plan.order[: plan.outer]  # The batch axes on which a tile is one thick.
        adds_tiles = model.adds_terms and plan.method != "standard"
        if not (adds_tiles and outer_axes and set(problem.summed) <= set(outer_axes)):
            return None
    tilings = []
    for tiling in plan.tilings:
        if tiling.batch:
            tilings.append(batch_tiling(problem, tiling.axis, tiling.step))
            continue
        axis = problem.axes[tiling.axis]
        step = axis.outputs if tiling.tiles == 1 else tiling.step
        if step > tiling.length:  # The tile is one period of x, and the adjoint has more outputs.
            return None
        tiles = ceil_div(axis.outputs, step)
        origin = axis.start - axis.taps + 1  # The start of the first output's window.
        tilings.append(tiling._replace(step=step, tiles=tiles, origin=origin, skip=0))
    return dataclasses.replace(_retiled(plan, problem, tuple(tilings)), adjoint=True)


def _retiled(plan: Plan, problem: Problem, tilings: tuple[Tiling, ...]) -> Plan:
    """Replace a plan's problem and tilings. Its time is scaled by the number of tiles and terms."""
    # `blocks` is the number of terms of a tile along one axis, not counting phases.
    old_count = math.prod([tiling.tiles * tiling.blocks for tiling in plan.tilings])
    new_count = math.prod([tiling.tiles * tiling.blocks for tiling in tilings])
    nanoseconds = plan.nanoseconds / old_count * new_count
    return dataclasses.replace(plan, problem=problem, tilings=tilings, nanoseconds=nanoseconds)
