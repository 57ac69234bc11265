"""Plans that stop at the spectrum. Their radices fix its order, so they are chosen beforehand."""

import math

from pac_array._math.radices import LARGEST_LOOPED
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Form, Line, Tiling
from pac_array._planner.costs.model import CostModel
from pac_array._planner.lines import periodic_lines
from pac_array._planner.tilings import Factoring, batch_tiling, factored
from pac_array._problem import Axis, Problem, Shape

Splits = tuple[tuple[int, tuple[int, ...]], ...]
"""Each transformed axis with its radices, in the order in which they are split."""


def choose_splits(shape: Shape, axes: tuple[int, ...], dtype: str, model: CostModel) -> Splits:
    """Factor the axes as an engine likes them. They keep their order, unless the last is short."""
    full, real = model.lanes(dtype), not dtype.startswith("complex")
    order = sorted(axes, key=lambda axis: (min(shape[axis], full), axis))
    if not order:
        return ()

    def split(axis: int, line: Line) -> tuple[int, tuple[int, ...]]:
        factoring = Factoring(model, line=line, hermitian=real and axis == order[0])
        return axis, factored(factoring, shape[axis])[1]

    *others, last = order
    lines = periodic_lines(full, 1, shape[last], math.prod(shape[axis] for axis in others))
    choices = [(*(split(axis, Line()) for axis in others), split(last, line)) for line in lines]
    return min(choices, key=lambda splits: transform_plan(shape, splits, dtype, model).nanoseconds)


def transform_plan(shape: Shape, splits: Splits, dtype: str, model: CostModel) -> Plan:
    """Plan these very splits. The other axes are batches. Real data drops conjugates."""
    split = dict(splits)
    axes = (Axis(n, 1, n, batch=axis not in split) for axis, n in enumerate(shape))
    problem = Problem(tuple(axes), dtype, "wrap")
    tilings = (
        *(batch_tiling(problem, axis) for axis in range(len(shape)) if axis not in split),
        *(Tiling(axis, shape[axis], shape[axis], 1, radices=radices) for axis, radices in splits),
    )
    form: Form = "hermitian" if problem.is_real else "complex"
    # The leaf keeps every residue, so it cannot do the split that drops conjugates.
    radices = splits[-1][1][problem.is_real and len(splits) == 1 :]
    lines, full = [Line()], model.lanes(dtype)
    for count in range(len(radices) if full > 1 else 0):
        if (points := math.prod(radices[count:])) <= LARGEST_LOOPED:
            lines.append(Line(min(full, 1 << points.bit_length() - 1), points))
    costs = {line: model.transform(problem, tilings, form, line, prepared=True) for line in lines}
    line = min(costs, key=costs.__getitem__)
    return Plan(problem, "pac", model.engine, tilings, form, line, costs[line] / 2)
