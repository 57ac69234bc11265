"""Adding the parts of an array that stand for the same elements: the adjoint of extending it."""

import numpy as np

from pac_array._arrays import Array, cut, namespace, window
from pac_array._math.numbers import round_up
from pac_array._problem import Boundary, Problem, Shape, runs


def fold_period(array: Array, axis: int, period: int) -> Array:
    """Add up the elements of one axis whose indices agree modulo `period`."""
    xp = namespace(array)
    padded = window(array, axis, 0, round_up(array.shape[axis], period))
    shape = (*array.shape[:axis], -1, period, *array.shape[axis + 1 :])
    return xp.sum(xp.reshape(padded, shape), axis=axis)


def fold_adjoint(z: Array, problem: Problem) -> Array:
    """Bring the result of `Problem.adjoint` to the shape of x. It may be a view of `z`, changed."""
    z = sum_to_shape(z, problem.x_shape, problem)
    if not problem.folds:
        return z
    for index in problem.convolved:
        axis = problem.axes[index]
        z = _fold_axis(z, index, axis.reach[0], axis.samples, problem.boundary)
    return z


def sum_to_shape(array: Array, shape: Shape, problem: Problem) -> Array:
    """Sum over the batch axes along which an array of this shape was broadcast."""
    axes = tuple(n for n, a in enumerate(problem.axes) if a.batch and shape[n] != a.outputs)
    return namespace(array).sum(array, axis=axes, keepdims=True) if axes else array


def _fold_axis(z: Array, axis: int, first: int, extent: int, boundary: Boundary) -> Array:
    """Add the margins of `z`, which starts at position `first`, to the elements they mirror."""
    xp, stop = namespace(z), first + z.shape[axis]
    total = window(z, axis, -first, extent)
    margins = (*runs(first, min(stop, 0), extent, boundary), *runs(extent, stop, extent, boundary))
    for position, length, element, step in margins:
        run = cut(z, axis, position - first, position - first + length)
        if step < 1:
            run = xp.flip(run, axis=axis) if step else xp.sum(run, axis=axis, keepdims=True)
        low = min(element, element + step * (length - 1))
        if xp is np:
            cut(total, axis, low, low + run.shape[axis])[...] += run
        else:
            total = total + window(run, axis, -low, extent)
    return total
