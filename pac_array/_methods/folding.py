"""Adding the parts of an array that stand for the same elements: the adjoint of extending it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pac_array._arrays import Array, cut, namespace, window
from pac_array._math.numbers import round_up
from pac_array._problem import Boundary, Problem, Run, Shape, runs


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
    stop, total = first + z.shape[axis], window(z, axis, -first, extent)
    margins = (*runs(first, min(stop, 0), extent, boundary), *runs(extent, stop, extent, boundary))
    return _add_runs(total, z, axis, first, margins)


def _add_runs(total: Array, z: Array, axis: int, first: int, margins: Iterable[Run]) -> Array:
    """Add runs of `z`, which starts at position `first`, to `total`; in place on NumPy."""
    xp = namespace(z)
    for position, length, element, step in margins:
        run = cut(z, axis, position - first, position - first + length)
        if step < 1:
            run = xp.flip(run, axis=axis) if step else xp.sum(run, axis=axis, keepdims=True)
        low = min(element, element + step * (length - 1))
        if xp is np:
            cut(total, axis, low, low + run.shape[axis])[...] += run
        else:
            total = total + window(run, axis, -low, total.shape[axis])
    return total


class Margin(NamedTuple):
    """A slab of the result of `Problem.adjoint` that lies outside x along `axis`, from `first` on.

    It spans x along the axes before that one, and all of the reach along those after.
    """

    problem: Problem
    axis: int
    first: int

    def add(self, z: Array, x: Array, forward: Problem) -> None:
        """Fold the slab, and add it to a NumPy array."""
        for index in (index for index in forward.convolved if index > self.axis):
            axis = forward.axes[index]
            z = _fold_axis(z, index, axis.reach[0], axis.samples, forward.boundary)
        span = self.first, self.first + z.shape[self.axis], x.shape[self.axis]
        _add_runs(x, z, self.axis, self.first, runs(*span, forward.boundary))


def divide_adjoint(problem: Problem) -> tuple[Problem, list[Margin]]:
    """Cut the adjoint of a problem that folds into the part on x itself, and its margins."""
    axes, margins = list(problem.adjoint().axes), []
    for index in problem.convolved:
        (first, count), extent, whole = (
            problem.axes[index].reach,
            problem.x_shape[index],
            axes[index],
        )
        for begin, end in [(first, 0), (extent, first + count), (0, extent)]:
            axes[index] = whole._replace(outputs=end - begin, start=whole.start + begin - first)
            if end > begin != 0:
                margins.append(Margin(Problem(tuple(axes), problem.dtype), index, begin))
    return Problem(tuple(axes), problem.dtype), margins
