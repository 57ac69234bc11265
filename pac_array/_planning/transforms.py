"""Plans that stop at the spectrum. Their radices fix its order, so they are chosen beforehand."""

import math

from pac_array._plan import Form, Plan, Tiling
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
        hermitian = axis == order[0] and not dtype.startswith("complex")
        factoring = Factoring(model, lanes=lanes, hermitian=hermitian)
        splits.append((axis, factored(factoring, shape[axis])[1]))
    return tuple(splits)


def transform_plan(shape: Shape, splits: Splits, dtype: str, model: Model) -> Plan:
    """Plan these very splits. The other axes are batches. Real data drops conjugates."""
    split = dict(splits)
    axes = (Axis(n, 1, n, batch=axis not in split) for axis, n in enumerate(shape))
    problem = Problem(tuple(axes), dtype, "wrap")
    tilings = (
        *(batch_tiling(problem, axis) for axis in range(len(shape)) if axis not in split),
        *(Tiling(axis, shape[axis], shape[axis], 1, radices=radices) for axis, radices in splits),
    )
    last, full = splits[-1][1][-1], model.lanes(dtype)
    lanes = last if full > 1 and 2 * full % last == 0 else 1
    if problem.is_real and sum(len(radices) for _, radices in splits) == 1:
        lanes = 1  # The split across lanes keeps every residue.
    form: Form = "hermitian" if problem.is_real else "complex"
    one_way = model.transform(problem, tilings, form, lanes, prepared=True) / 2
    return Plan(problem, "pac", model.engine, tilings, form, lanes, one_way)
