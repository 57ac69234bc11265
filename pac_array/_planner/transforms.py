"""Plans for a transform on its own, which stop at the spectrum.

The radices determine the order of an unordered spectrum. So planning has two steps, and a caller
may replace the first: `choose_splits` picks the radices, and `transform_plan` plans exactly those.
"""

import math

from pac_array._math.radices import LARGEST_LOOPED
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Form, Line, Tiling
from pac_array._planner.costs.model import CostModel
from pac_array._planner.lines import fitting_lanes, periodic_lines
from pac_array._planner.tilings import Factoring, batch_tiling, choose_radices
from pac_array._problem import Axis, Problem, Shape

Splits = tuple[tuple[int, tuple[int, ...]], ...]
"""A pair ``(axis, radices)`` for each transformed axis, in the order in which they are split."""


def choose_splits(shape: Shape, axes: tuple[int, ...], dtype: str, model: CostModel) -> Splits:
    """Return the radices with which an engine transforms `axes` of an array most quickly.

    The axes are split in increasing order, except that those shorter than a vector go first. The
    lanes lie along the axis that is split last, so that axis should be long enough to fill them.
    """
    if not axes:
        return ()
    lanes = model.lanes(dtype)
    is_real = not dtype.startswith("complex")
    order = sorted(axes, key=lambda axis: (min(shape[axis], lanes), axis))
    *leading_axes, last_axis = order

    def axis_splits(axis: int, line: Line) -> tuple[int, tuple[int, ...]]:
        """Return the axis with its radices. Only the last axis has a `line` of several points."""
        factoring = Factoring(model, line=line, hermitian=is_real and axis == order[0])
        return axis, choose_radices(factoring, shape[axis])

    leading_splits = [axis_splits(axis, Line()) for axis in leading_axes]
    rows = math.prod([shape[axis] for axis in leading_axes])
    # The radices of the last axis depend on its line, so try each line that needs no padding.
    channels = 1
    lines = periodic_lines(lanes, channels, shape[last_axis], rows)
    choices = [(*leading_splits, axis_splits(last_axis, line)) for line in lines]
    return min(choices, key=lambda splits: transform_plan(shape, splits, dtype, model).nanoseconds)


def transform_plan(shape: Shape, splits: Splits, dtype: str, model: CostModel) -> Plan:
    """Return the plan that transforms an array by exactly these `splits`, as one tile.

    `splits` must not be empty. The other axes are batch axes, and real data is hermitian. Only the
    line is left to choose. The plan's problem is a circular convolution with one tap, whose tile is
    the whole of the transformed axes.
    """
    transformed = {axis for axis, _ in splits}
    axes = [
        Axis(samples=length, taps=1, outputs=length, batch=axis not in transformed)
        for axis, length in enumerate(shape)
    ]
    problem = Problem(tuple(axes), dtype, "wrap")
    tilings = [batch_tiling(problem, axis) for axis in range(len(shape)) if axis not in transformed]
    tilings += [
        Tiling(axis, length=shape[axis], step=shape[axis], tiles=1, radices=radices)
        for axis, radices in splits
    ]
    form: Form = "hermitian" if problem.is_real else "complex"

    _, last_radices = splits[-1]
    if problem.is_real and len(splits) == 1:
        # The leaf keeps every residue, so it cannot do the first split, which drops conjugates.
        last_radices = last_radices[1:]
    # There is no filter to transform, which is what `prepared` tells the model.
    costs = {
        line: model.transform_cost(problem, tilings, form, line, prepared=True)
        for line in _lines_ending(last_radices, model.lanes(dtype))
    }
    line = min(costs, key=costs.__getitem__)
    return Plan(
        problem=problem,
        method="pac",
        engine=model.engine,
        tilings=tuple(tilings),
        form=form,
        line=line,
        nanoseconds=costs[line] / 2,  # The model's time is for a transform and its inverse.
    )


def _lines_ending(radices: tuple[int, ...], lanes: int) -> list[Line]:
    """Return the lines whose leaf does the last few of `radices`, and the line of one point.

    No line is longer than `LARGEST_LOOPED`, the largest prime that a single butterfly takes.
    """
    lines = [Line()]
    if lanes > 1:
        for first in range(len(radices)):
            points = math.prod(radices[first:])
            if points <= LARGEST_LOOPED:
                lines.append(Line(fitting_lanes(lanes, points), points))
    return lines
