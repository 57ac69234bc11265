"""Extending an array past its ends, and the adjoint of that: folding the margins back."""

import functools
from collections.abc import Callable

import numpy as np

from pac_array._arrays.dispatch import device, namespace
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import send
from pac_array._math.numbers import round_up
from pac_array._problem import Boundary, Problem, Run, Shape, locate, runs


def slice_axis(array: Array, axis: int, start: int, stop: int) -> Array:
    """Slice one axis."""
    return array[(slice(None),) * axis + (slice(start, stop), ...)]


def window(
    array: Array,
    axis: int,
    first: int,
    count: int,
    boundary: Boundary = "constant",
    fill: complex = 0,
) -> Array:
    """Return `count` positions of one axis from `first` on, which may lie outside the array."""
    xp, extent = namespace(array), array.shape[axis]
    if first >= 0 and first + count <= extent:
        return slice_axis(array, axis, first, first + count)

    def margin(first: int, length: int) -> Array:
        if boundary == "constant":
            shape = (*array.shape[:axis], length, *array.shape[axis + 1 :])
            return xp.full(shape, fill, dtype=array.dtype, device=device(array))
        elements = locate(np.arange(first, first + length), extent, boundary).element
        return xp.take(array, send(elements, array), axis=axis)

    before = min(max(-first, 0), count)
    middle = slice_axis(array, axis, *(min(max(end, 0), extent) for end in (first, first + count)))
    after = count - before - middle.shape[axis]
    return xp.concat(
        [margin(first, before), middle, margin(first + count - after, after)], axis=axis
    )


def extended(x: Array, problem: Problem, fill: complex) -> Array:
    """Return all the positions of x that a problem's outputs depend on."""
    for index in problem.convolved:
        x = window(x, index, *problem.axes[index].reach, problem.boundary, fill)
    return x


def sliding(combine: Callable[[Array, Array], Array], array: Array, widths: Shape) -> Array:
    """Take the maximum, or the like, of every box of these widths that lies within an array."""
    for axis, width in enumerate(widths):
        done = 1
        while done < width:
            step, length = min(done, width - done), array.shape[axis]
            array = combine(
                slice_axis(array, axis, 0, length - step), slice_axis(array, axis, step, length)
            )
            done += step
    return array


def fold_period(array: Array, axis: int, period: int) -> Array:
    """Add up the elements of one axis whose indices agree modulo `period`."""
    xp = namespace(array)
    padded = window(array, axis, 0, round_up(array.shape[axis], period))
    shape = (*array.shape[:axis], -1, period, *array.shape[axis + 1 :])
    return xp.sum(xp.reshape(padded, shape), axis=axis)


@functools.lru_cache(maxsize=64)
def _margins(first: int, count: int, extent: int, boundary: Boundary) -> tuple[range, list[Run]]:
    """Return the elements that some positions stand for, and the runs of those outside x."""
    parts = list(runs(first, first + count, extent, boundary))
    covered = range(min(r.elements.start for r in parts), max(r.elements.stop for r in parts))
    return covered, [run for run in parts if not 0 <= run.position < extent]


def fold(z: Array, piece: Problem, problem: Problem) -> tuple[Array, Shape]:
    """Add each output of a window of `Problem.adjoint` to the element of x that it stands for.

    Return the box of x that they reach, which may be a changed view of `z`, and its corner.
    """
    xp, corner = namespace(z), [0] * z.ndim
    for axis in problem.convolved if problem.folds else ():
        first = piece.axes[axis].start + problem.axes[axis].reach[0]
        covered, margins = _margins(first, z.shape[axis], problem.x_shape[axis], problem.boundary)
        corner[axis], total = covered.start, window(z, axis, covered.start - first, len(covered))
        for run in margins:
            part = slice_axis(z, axis, run.position - first, run.position - first + run.length)
            if run.step < 1:
                part = (
                    xp.flip(part, axis=axis) if run.step else xp.sum(part, axis=axis, keepdims=True)
                )
            total = added(total, part, (0,) * axis + (run.elements.start - covered.start,))
        z = total
    return z, tuple(corner)


def folded(z: Array, problem: Problem) -> Array:
    """Return all of x from the whole of `Problem.adjoint`, with zeros where no output reaches."""
    z, corner = fold(z, problem.adjoint(), problem)
    for axis, (first, extent) in enumerate(zip(corner, problem.x_shape, strict=True)):
        z = z if z.shape[axis] == extent else window(z, axis, -first, extent)
    return z


def added(total: Array, part: Array, corner: Shape) -> Array:
    """Add a smaller array at a corner, given for the leading axes; in place on NumPy."""
    if isinstance(total, np.ndarray):
        total[tuple(slice(a, a + n) for a, n in zip(corner, part.shape, strict=False))] += part
        return total
    for axis, first in enumerate(corner):
        part = window(part, axis, -first, total.shape[axis])
    return total + part
