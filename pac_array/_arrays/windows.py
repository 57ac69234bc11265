"""Extend an array past its ends by a boundary, and fold the extension back, in any library.

A *position* is an index along the extended axis, so it may be negative or past the end. An
*element* is an index into the array itself. The positions outside the array are its *margins*.
A `Run` is a stretch of `length` positions, from `position` on, that holds the range `elements`
forwards (its `step` is 1), backwards (-1), or as one repeated element (0).

Folding is the adjoint of extending: it adds the value at each position of a margin to the element
that the boundary would copy to that position. The gradient of x needs it.
"""

import functools
from collections.abc import Callable

import numpy as np

from pac_array._arrays.dispatch import device, namespace
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import from_host
from pac_array._math.numbers import round_up
from pac_array._problem import Boundary, Problem, Run, Shape, locate, runs


def slice_axis(array: Array, axis: int, start: int, stop: int) -> Array:
    """Return the elements ``start:stop`` along `axis`, which must not be negative."""
    return array[(slice(None),) * axis + (slice(start, stop), ...)]


def window(
    array: Array,
    axis: int,
    first: int,
    count: int,
    boundary: Boundary = "constant",
    fill: complex = 0,
) -> Array:
    """Return the positions ``first:first + count`` along `axis`, with margins from `boundary`.

    By default it pads with zeros: ``window([a, b], 0, -1, 4)`` is ``[0, a, b, 0]``.
    """
    xp = namespace(array)
    extent = array.shape[axis]
    stop = first + count
    if first >= 0 and stop <= extent:
        return slice_axis(array, axis, first, stop)

    def margin(start: int, length: int) -> Array:
        if boundary == "constant":
            shape = (*array.shape[:axis], length, *array.shape[axis + 1 :])
            return xp.full(shape, fill, dtype=array.dtype, device=device(array))
        # `locate` gives the element that each of these positions holds.
        elements = locate(np.arange(start, start + length), extent, boundary).element
        return xp.take(array, from_host(elements, array), axis=axis)

    inside_start = min(max(first, 0), extent)
    inside_stop = min(max(stop, 0), extent)
    inside = slice_axis(array, axis, inside_start, inside_stop)
    count_before = min(max(-first, 0), count)
    count_after = count - count_before - inside.shape[axis]
    before = margin(first, count_before)
    after = margin(stop - count_after, count_after)
    return xp.concat([before, inside, after], axis=axis)


def extended(x: Array, problem: Problem, fill: complex) -> Array:
    """Return the window of x that all outputs of `problem` read, margins included.

    A constant boundary uses `fill`, and not the problem's own fill value.
    """
    for axis in problem.convolved:
        first, count = problem.axes[axis].reach
        x = window(x, axis, first, count, problem.boundary, fill)
    return x


def sliding_reduce(combine: Callable[[Array, Array], Array], array: Array, widths: Shape) -> Array:
    """Reduce with `combine` every box of shape `widths` that lies within `array`.

    An axis of length n becomes one of length n - width + 1. Each step joins two boxes, and so at
    most doubles the width. The two may overlap, so `combine` must be idempotent, as a minimum or a
    logical or is.
    """
    for axis, width in enumerate(widths):
        covered = 1
        while covered < width:
            shift = min(covered, width - covered)
            length = array.shape[axis]
            array = combine(
                slice_axis(array, axis, 0, length - shift), slice_axis(array, axis, shift, length)
            )
            covered += shift
    return array


def add_at(total: Array, addend: Array, corner: Shape) -> Array:
    """Return `total` with the smaller array `addend` added from the index `corner` on.

    `corner` may leave out trailing axes, on which both arrays have the same length. A NumPy `total`
    is changed in place.
    """
    if isinstance(total, np.ndarray):
        ranges = zip(corner, addend.shape, strict=False)
        total[tuple(slice(first, first + length) for first, length in ranges)] += addend
        return total
    for axis, first in enumerate(corner):  # Pad `addend` with zeros to the shape of `total`.
        addend = window(addend, axis, -first, total.shape[axis])
    return total + addend


def fold_period(array: Array, axis: int, period: int) -> Array:
    """Add up the elements along `axis` whose indices agree modulo `period`, its new length."""
    xp = namespace(array)
    padded = window(array, axis, 0, round_up(array.shape[axis], period))
    shape = (*array.shape[:axis], -1, period, *array.shape[axis + 1 :])
    return xp.sum(xp.reshape(padded, shape), axis=axis)


def folded(z: Array, problem: Problem) -> Array:
    """Fold `z`, the result of ``problem.adjoint()``, into an array with the shape of x.

    The elements of x that no output of `problem` reads get zeros.
    """
    z, corner = fold_box(z, problem.adjoint(), problem)
    for axis, (first, extent) in enumerate(zip(corner, problem.x_shape, strict=True)):
        if z.shape[axis] != extent:  # Pad the box with zeros, to put it at `first`.
            z = window(z, axis, -first, extent)
    return z


def fold_box(z: Array, adjoint: Problem, problem: Problem) -> tuple[Array, Shape]:
    """Add each value of `z` to the element of x that its position stands for.

    `z` is the result of `adjoint`, which is ``problem.adjoint()`` or computes a box of its outputs.
    Return the smallest box of x that holds the sums, and the index in x of that box's corner. A
    NumPy `z` may be overwritten, and the box may be a view of it.
    """
    xp = namespace(z)
    corner = [0] * z.ndim
    if not problem.folds:  # z has no margins, as with a constant boundary or a circular problem.
        return z, tuple(corner)
    for axis in problem.convolved:
        # The whole adjoint has an output for each position that `problem` reads, and a start of 0.
        # So index 0 of z stands for the position `first` of the extended x.
        first_read, _ = problem.axes[axis].reach
        first = first_read + adjoint.axes[axis].start
        elements, margins = _margins(first, z.shape[axis], problem.x_shape[axis], problem.boundary)
        corner[axis] = elements.start
        # Begin with the values of z that lie inside x, and zeros for any other element of the box.
        total = window(z, axis, elements.start - first, len(elements))
        for run in margins:
            start = run.position - first
            values = slice_axis(z, axis, start, start + run.length)
            if run.step < 0:  # The run mirrors x.
                values = xp.flip(values, axis=axis)
            elif run.step == 0:  # The run repeats one element.
                values = xp.sum(values, axis=axis, keepdims=True)
            offset = run.elements.start - elements.start
            total = add_at(total, values, corner=(0,) * axis + (offset,))
        z = total
    return z, tuple(corner)


@functools.lru_cache(maxsize=64)
def _margins(first: int, count: int, extent: int, boundary: Boundary) -> tuple[range, list[Run]]:
    """Describe the positions ``first:first + count`` of an axis that has `extent` elements.

    Return the smallest range that holds all the elements they stand for, and the runs of those
    positions that lie in a margin.
    """
    all_runs = list(runs(first, first + count, extent, boundary))
    start = min(run.elements.start for run in all_runs)
    stop = max(run.elements.stop for run in all_runs)
    return range(start, stop), [run for run in all_runs if not 0 <= run.position < extent]
