"""Strides and summed axes as array operations: from a plain result, and the way back."""

from collections.abc import Sequence

from pac_array._arrays.dispatch import copy, namespace
from pac_array._arrays.library import Array
from pac_array._arrays.windows import slice_axis, window
from pac_array._problem import Axis, Problem


def strided(y: Array, problem: Problem) -> Array:
    """Return the outputs of a problem among those of `Problem.unstrided`."""
    return y[tuple(slice(None, None, axis.stride) for axis in problem.axes)]


def zero_inserted(y: Array, problem: Problem) -> Array:
    """Return the adjoint of `strided`: zeros between the outputs."""
    xp = namespace(y)
    for n, axis in enumerate(problem.axes):
        if axis.stride > 1:
            y = window(xp.expand_dims(y, axis=n + 1), n + 1, 0, axis.stride)
            y = xp.reshape(y, (*y.shape[:n], axis.outputs * axis.stride, *y.shape[n + 2 :]))
            y = slice_axis(y, n, 0, axis.span)
    return y


def summed(y: Array, problem: Problem) -> Array:
    """Add up the terms along the summed axes."""
    axes = tuple(n for n in problem.summed if y.shape[n] > 1)
    return namespace(y).sum(y, axis=axes, keepdims=True) if axes else y


def repeated(y: Array, problem: Problem) -> Array:
    """Repeat a result along the batch axes on which neither input varies."""
    shape = problem.y_shape
    return y if y.shape == shape else copy(namespace(y).broadcast_to(y, shape))


def part(array: Array, axis: int, start: int, stop: int) -> Array:
    """Slice a batch axis, counted from the end, unless the array is broadcast along it."""
    return array if array.shape[axis] == 1 else slice_axis(array, array.ndim + axis, start, stop)


def contracted(a: Array, b: Array, axes: Sequence[Axis], room: int) -> Array:
    """Return the sums of products along the last axes, taking about `room` terms at a time."""
    xp = namespace(a)
    for n, axis in enumerate(axes, -len(axes)):
        rest = [Axis(1, 1, 1) if k == n else own for k, own in enumerate(axes, -len(axes))]
        if axis.is_by_limb:
            sums: list[Array] = [0] * axis.outputs
            for i in range(axis.samples):
                for j in range(axis.taps):
                    pair = part(a, n, i, i + 1), part(b, n, j, j + 1)
                    sums[i + j] = sums[i + j] + contracted(*pair, rest, room)
            return xp.concat(sums, axis=n)
        if axis.is_summed:
            step, total = min(max(room, 1), axis.terms), 0
            for i in range(0, axis.terms, step):
                pair = tuple(part(one, n, i, min(i + step, axis.terms)) for one in (a, b))
                total = total + xp.sum(contracted(*pair, rest, room // step), axis=n, keepdims=True)
            return total
    return a * b
