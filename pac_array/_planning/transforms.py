"""Plans that stop at the spectrum. Their radices fix its order, so they are chosen beforehand."""

import math

from pac_array._plan import Plan, Tiling
from pac_array._planning.costs import Model
from pac_array._planning.tilings import Factoring, batch_tiling, factored
from pac_array._problem import Axis, Problem, Shape

Splits = tuple[tuple[int, tuple[int, ...]], ...]
"""Each transformed axis with its radices, in the order in which they are split."""


def choose_splits(shape: Shape, axes: tuple[int, ...], dtype: str, model: Model) -> Splits:
    """Factor the axes as an engine likes them. The one that fills its lanes best goes last."""
    full = model.lanes(dtype)
    order = sorted(axes, key=lambda axis: (math.gcd(full, shape[axis]), axis))
    splits = []
    for axis in order:
        lanes = math.gcd(full, shape[axis]) if axis == order[-1] else 1
        splits.append((axis, factored(Factoring(model, lanes=lanes), shape[axis])[1]))
    return tuple(splits)


def transform_plan(shape: Shape, splits: Splits, dtype: str, model: Model) -> Plan:
    """Plan these very splits. The other axes are batches."""
    split = dict(splits)
    axes = (Axis(n, 1, n, batch=axis not in split) for axis, n in enumerate(shape))
    problem = Problem(tuple(axes), dtype, "wrap")
    tilings = (
        *(batch_tiling(problem, axis) for axis in range(len(shape)) if axis not in split),
        *(Tiling(axis, shape[axis], shape[axis], 1, radices=radices) for axis, radices in splits),
    )
    last, full = splits[-1][1][-1], model.lanes(dtype)
    lanes = last if full > 1 and 2 * full % last == 0 else 1
    one_way = model.transform(problem, tilings, "complex", lanes, prepared=True) / 2
    return Plan(problem, "pac", model.engine, tilings, "complex", lanes, one_way)
