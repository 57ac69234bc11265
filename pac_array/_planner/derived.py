"""Plans that keep another plan's tile, so that they can use the filter it prepared."""

import dataclasses
import math

from pac_array._math.numbers import ceil_div
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Tiling
from pac_array._planner.costs.model import CostModel
from pac_array._planner.tilings import batch_tiling
from pac_array._problem import Problem


def batched_plan(plan: Plan, leading: tuple[int, ...]) -> Plan:
    """Put batch axes of these lengths in front."""
    tilings = (
        *(Tiling(axis, 1, 1, length, batch=True) for axis, length in enumerate(leading)),
        *(tiling._replace(axis=tiling.axis + len(leading)) for tiling in plan.tilings),
    )
    piece = plan.piece and batched_plan(plan.piece, leading)
    return dataclasses.replace(_retiled(plan, plan.problem.batched(leading), tilings), piece=piece)


def moved_plan(plan: Plan, problem: Problem) -> Plan:
    """Plan as many outputs of another x: a window of other length, start, boundary or fill.

    Unless only the fill differs, the plan must be for outputs that depend on x alone.
    """
    shifts = [
        new.start - old.start for new, old in zip(problem.axes, plan.problem.axes, strict=True)
    ]
    tilings = tuple(t._replace(origin=t.origin + shifts[t.axis]) for t in plan.tilings)
    piece = plan.piece  # Those have only their fill changed.
    piece = piece and moved_plan(piece, dataclasses.replace(piece.problem, fill=problem.fill))
    return dataclasses.replace(_retiled(plan, problem, tilings), piece=piece)


def adjoint_plan(plan: Plan, problem: Problem, model: CostModel) -> Plan | None:
    """Plan `Problem.adjoint`, or its part on x, with the conjugate of the same spectrum.

    That correlates a tile, so what wraps around lies at its end, and nothing is skipped. Return
    None if the spectrum cannot serve.
    """
    if plan.method == "direct" or plan.piece or plan.cuts_filter or not plan.problem.reaches_all:
        return None
    thin = plan.order[: plan.outer] if model.adds_terms and plan.method != "standard" else ()
    if not (problem.is_plain or (thin and set(problem.summed) <= set(thin))):
        return None
    tilings = []
    for tiling in plan.tilings:
        _, taps, outputs, start, *_ = problem.axes[tiling.axis]
        step = outputs if tiling.tiles == 1 else tiling.step
        if step > tiling.length and not tiling.batch:  # One period, and the adjoint is longer.
            return None
        moved = tiling._replace(
            step=step, tiles=ceil_div(outputs, step), origin=start - taps + 1, skip=0
        )
        tilings.append(batch_tiling(problem, tiling.axis, tiling.step) if tiling.batch else moved)
    return dataclasses.replace(_retiled(plan, problem, tuple(tilings)), adjoint=True)


def _retiled(plan: Plan, problem: Problem, tilings: tuple[Tiling, ...]) -> Plan:
    old, new = (math.prod(t.tiles * t.blocks for t in own) for own in (plan.tilings, tilings))
    nanoseconds = plan.nanoseconds / old * new
    return dataclasses.replace(plan, problem=problem, tilings=tilings, nanoseconds=nanoseconds)
