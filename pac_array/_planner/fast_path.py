"""Plans for problems of a few milliseconds, where planning and compiling cost more than running.

Such a problem takes the quicker of two plans, one from each of the menus of `menus.py`. This runs
for every new shape, and is timed in microseconds.
"""

import functools
from collections.abc import Sequence

import numpy as np

from pac_array._plan.fast_path import WRAP_SAMPLES_PER_TAP, FastPlan, tiny_limits, transform_form
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Form, Tiling
from pac_array._planner.costs.model import CostModel
from pac_array._planner.costs.simd import STREAMING_NANOSECONDS, STRIDED_ELEMENT_NANOSECONDS
from pac_array._planner.menus import DirectMenu, TransformMenu, channels_in
from pac_array._planner.tilings import batch_tiling, is_batch
from pac_array._problem import Axis, Boundary, Problem

# On a longer 1-D call, the full planner saves more time than it takes. Each further axis doubles
# the time of planning, and so doubles this limit unless there are batch axes.
FAST_PATH_NANOSECONDS = 1_000_000
# The full planner has more ways to arrange batch axes, such as across the lanes. So it takes a call
# with batch axes if padding and strided rows waste more than this time, and more than this share.
# Without that rule, one small batch in twenty took over three times as long as by the full planner.
WASTED_NANOSECONDS = 15_000
WASTED_SHARE = 0.4
# Transforms whose lanes lie along a last batch axis take about this share of the time of others.
BATCH_IN_LANES_SHARE = 0.5
# Transforms take longer to bind and need more kernels, so they must beat a direct sum by this much.
LEAD_NANOSECONDS = 15_000


class FastPlanner:
    """The planner of the fast path, for one engine and dtype."""

    def __init__(self, model: CostModel, dtype: str) -> None:
        self._item_bytes = np.dtype(dtype).itemsize
        self.tiny_limits = tiny_limits(self._item_bytes)
        self._direct = DirectMenu(model, dtype)
        self._transforms = functools.cache(functools.partial(TransformMenu, model, dtype))
        """Returns the menu for a number of convolved axes and a number of channels."""

    def choose(
        self, axes: Sequence[Axis], boundary: Boundary, zero_extended: bool, method: str
    ) -> FastPlan | None:
        """Return the quicker of a direct sum and transforms. `method` is "auto" or "direct".

        Return None if the full planner should decide. That is so if the call is long, or if a menu
        has no good tiles for a method that might win.
        """
        batch = _batch_axes(axes, wraps=boundary == "wrap")
        if batch is None:
            return None
        limits = None if batch else self.tiny_limits.get(len(axes))
        is_tiny = limits is not None and limits.admit(axes)
        direct = self._direct.choose(axes, batch, is_tiny)
        if direct is None:
            return None

        elements = _count_elements(axes)
        candidates = [direct]
        best = direct
        nanoseconds = _time_with_strides(direct, elements)
        if method != "direct" and not is_tiny and nanoseconds >= LEAD_NANOSECONDS:
            convolved = [index for index in range(len(axes)) if index not in batch]
            menu = self._transforms(len(convolved), channels_in(axes, batch, convolved))
            transforms = menu.choose(axes, batch, convolved, zero_extended)
            if transforms is None:
                return None
            candidates.append(transforms)
            by_transforms = _time_with_strides(transforms, elements)
            if by_transforms + LEAD_NANOSECONDS < nanoseconds:
                best = transforms
                nanoseconds = by_transforms

        if batch:
            wasted = nanoseconds - min([_time_without_waste(plan, axes) for plan in candidates])
            if wasted > max(WASTED_NANOSECONDS, WASTED_SHARE * nanoseconds):
                return None
        nanoseconds += STREAMING_NANOSECONDS * self._item_bytes * elements
        limit = FAST_PATH_NANOSECONDS if batch else FAST_PATH_NANOSECONDS << (len(axes) - 1)
        return FastPlan(*best[:-1], nanoseconds) if nanoseconds < limit else None


def _count_elements(axes: Sequence[Axis]) -> int:
    """Return the size of x plus that of y."""
    x_size = y_size = 1
    for axis in axes:
        x_size *= axis.samples
        y_size *= axis.outputs
    return x_size + y_size


def _time_with_strides(plan: FastPlan, elements: int) -> float:
    """Return a plan's time, plus a cost per element if its rows are not along the last axis."""
    is_crossing = plan.order[-1] != len(plan.order) - 1
    return plan.nanoseconds + (STRIDED_ELEMENT_NANOSECONDS * elements if is_crossing else 0)


def _time_without_waste(plan: FastPlan, axes: Sequence[Axis]) -> float:
    """Return the time of a plan if its tiles fitted the problem and its layout exactly."""
    nanoseconds = plan.nanoseconds
    for index, (length, step, tiles, _, _) in zip(plan.order, plan.axis_tiles, strict=True):
        _, taps, outputs, _, _, _ = axes[index]
        if plan.tile is None:
            nanoseconds *= outputs / (step * tiles)
        elif tiles == 1:
            nanoseconds *= min((outputs + taps - 1) / length, 1)
    could_batch_lanes = plan.tile is not None and len(axes) - 1 in plan.order[: plan.outer]
    return BATCH_IN_LANES_SHARE * nanoseconds if could_batch_lanes else nanoseconds


def _batch_axes(axes: Sequence[Axis], wraps: bool) -> list[int] | None:
    """Return the indices of the batch axes, or None if the menus cannot take these axes."""
    batch = []
    for index, axis in enumerate(axes):
        if axis.batch:
            if axis.outputs != max(axis.samples, axis.taps):  # It is summed, or has limbs.
                return None
            batch.append(index)
        elif axis.stride > 1 or (wraps and WRAP_SAMPLES_PER_TAP * axis.taps > axis.samples):
            return None
        elif axis.taps == 1 and len(axes) > 1 and is_batch(axis):
            batch.append(index)
    return batch if len(batch) < len(axes) else None


@functools.lru_cache(maxsize=64)
def fast_planner(model: CostModel, dtype: str) -> FastPlanner | None:
    """Return the planner of an engine, or None if it has no vector kernels and so no fast path."""
    return FastPlanner(model, dtype) if model.lanes(dtype) > 1 else None


def fast_path_plan(problem: Problem, model: CostModel, method: str) -> Plan | None:
    """Return the choice of the fast path as a `Plan`, or None if the problem is not on that path.

    The full planner asks here first, so a built-in and the layers run the same plan.
    """
    planner = fast_planner(model, problem.dtype)
    if planner is None or method not in ("auto", "direct"):
        return None
    choice = planner.choose(problem.axes, problem.boundary, problem.zero_extended, method)
    return None if choice is None else expanded_plan(problem, choice, model.engine)


def expanded_plan(problem: Problem, choice: FastPlan, engine: str) -> Plan:
    """Return the `Plan` that has the tiles of a `FastPlan`."""
    has_batch = len(problem.axes) > 1
    tilings = [
        Tiling(index, *fields, batch=has_batch and is_batch(problem.axes[index]))
        for index, fields in zip(choice.order, choice.axis_tiles, strict=True)
    ]
    method = "direct"
    form: Form = "complex"  # The default, which a direct sum does not use.
    if choice.tile is not None:
        form = transform_form(problem.dtype)
        method = "pac"
        for index, axis in enumerate(choice.tile, choice.outer):
            tilings[index] = tilings[index]._replace(radices=axis.radices, packed=axis.packed)
            if tilings[index].tiles > 1:
                method = "overlap-save"
    if choice.line.channels > 1:
        tilings.append(batch_tiling(problem, len(tilings), choice.line.channels))
    return Plan(
        problem=problem,
        method=method,
        engine=engine,
        tilings=tuple(tilings),
        form=form,
        line=choice.line,
        nanoseconds=choice.nanoseconds,
        brief=True,  # This marks a plan of the fast path.
    )
