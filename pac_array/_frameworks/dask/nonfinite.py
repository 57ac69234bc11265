"""The NaN policy "propagate" for a transform across chunks: find the outputs that must be NaN.

A transform would spread one inf or NaN over all outputs, so we convolve with zeros in their place.
Afterwards we put NaN in each output whose direct sum would have met a non-finite sample, tap or
fill value, even if that sum is an inf. The problem must be plain.

Convolving a mask of the non-finite values would find those outputs. But a graph cannot branch on
the data, so that would double the cost for finite data too. Instead each chunk of x and of h
reports boxes around its non-finite values, usually none. Each chunk of y gets all of the boxes, and
marks the outputs that they reach.

Dask supplies the arguments called `block_info`, which say where a chunk lies in its array. The
argument `meta` is an empty array that tells Dask the type, dtype and number of axes of a result.
"""

import cmath
import dataclasses
import functools
import itertools
import operator
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.core import flatten
from numpy.typing import NDArray

from pac_array._arrays.library import Array
from pac_array._problem import Axis, Boundary, Problem, Shape, runs

Boxes = NDArray[np.int64]
"""Shape (boxes, 2, axes): the indices of the first and of the last element of each box."""


class SeparatedInputs(NamedTuple):
    """Dask arrays of x and h with zeros for their non-finite values, and of where those were."""

    finite_x: Array
    finite_h: Array
    x_boxes: Array
    """An array with one chunk, which is the `Boxes` for all of x."""
    h_boxes: Array
    """The same for h."""


def _chunk_corner(block_info: Any) -> list[int]:
    """Return the index of a chunk's first element in the whole array."""
    return [start for start, _ in block_info[0]["array-location"]]


# Before the convolution.


def separate_nonfinite(x: Array, h: Array, problem: Problem) -> SeparatedInputs:
    """Add the tasks that replace the infs and NaNs of x and h by zeros, and report their boxes.

    If the fill value is not finite, the caller must convolve with zero in its place too.
    """
    # Each chunk of these arrays is really a tuple: (finite chunk, boxes).
    x_tuples = x.map_blocks(functools.partial(_separate_chunk, problem), meta=x._meta)
    swapped = problem.swapped()  # Its x is our h.
    h_tuples = h.map_blocks(functools.partial(_separate_chunk, swapped), meta=h._meta)
    if x.chunks == h.chunks:
        # `exchanges.py` will stack each chunk of x with the matching chunk of h, to halve the
        # number of messages. So let one task hold both, as the concatenation of their tuples.
        x_tuples = h_tuples = da.map_blocks(operator.add, x_tuples, h_tuples, meta=x_tuples._meta)

    def item(tuples: Array, index: int) -> Array:
        return tuples.map_blocks(operator.itemgetter(index), meta=tuples._meta)

    # Whether or not the tuples were concatenated, x has the first two items and h the last two.
    return SeparatedInputs(
        finite_x=item(x_tuples, 0),
        finite_h=item(h_tuples, -2),
        x_boxes=_gather_boxes(item(x_tuples, 1)),
        h_boxes=_gather_boxes(item(h_tuples, -1)),
    )


def _separate_chunk(problem: Problem, chunk: Array, block_info: Any) -> tuple[Array, Boxes]:
    """Return a chunk of the problem's x with zeros for its infs and NaNs, and boxes around them."""
    finite = np.isfinite(chunk)
    if finite.all():
        return chunk, np.empty((0, 2, chunk.ndim), np.int64)
    # The more taps an axis has, the more of the non-finite values along it can share a box.
    axis_with_most_taps = max(problem.convolved, key=lambda n: problem.h_shape[n])
    boxes = _boxes_around(~finite, axis_with_most_taps, taps=problem.h_shape[axis_with_most_taps])
    return np.where(finite, chunk, 0), boxes + _chunk_corner(block_info)


def _boxes_around(marked: NDArray[np.bool_], axis: int, taps: int) -> Boxes:
    """Cover the marked elements with boxes that extend only along `axis`.

    Neighbours at most `taps` apart share a box. No window of `taps` samples fits between them, so
    the box reaches the same outputs as the marked elements do.
    """
    indices = np.argwhere(np.moveaxis(marked, axis, -1))  # Sorted, with `axis` varying fastest.
    steps = np.diff(indices, axis=0)
    changes_other_axis = steps[:, :-1].any(axis=1)
    # A box ends at each of these rows of `indices`, and the next box starts one row later.
    breaks = np.flatnonzero(changes_other_axis | (steps[:, -1] > taps))
    firsts = indices[np.append(0, breaks + 1)]
    lasts = indices[np.append(breaks, -1)]
    # Put the coordinates back in the order that the axes had before `moveaxis`.
    moved_order = [*(n for n in range(marked.ndim) if n != axis), axis]
    return np.stack([firsts, lasts], axis=1)[..., np.argsort(moved_order)]


def _gather_boxes(boxes_by_chunk: Array) -> Array:
    """Return a Dask array whose one chunk is the `Boxes` of all chunks together.

    That chunk has three axes, but Dask is told that it has none. The number of boxes is not known
    yet, and `map_blocks` hands the chunk of a 0-D array to every task.
    """
    input_axes = tuple(range(boxes_by_chunk.ndim))
    result_axes = ()
    meta = np.empty((), np.int64)
    return da.blockwise(_concatenate_boxes, result_axes, boxes_by_chunk, input_axes, meta=meta)


def _concatenate_boxes(nested: list[Any]) -> Boxes:
    """Join the `Boxes` of all chunks, which Dask passes in lists nested one deep for each axis."""
    return np.concatenate(list(flatten(nested)))


# After the convolution.


def mark_reached_outputs(y: Array, inputs: SeparatedInputs, problem: Problem) -> Array:
    """Put NaN in `y`, the result for the finite inputs, wherever the direct sum is not finite."""
    mark = functools.partial(_mark_chunk, problem)
    return y.map_blocks(mark, inputs.x_boxes, inputs.h_boxes, meta=y._meta)


def _mark_chunk(
    problem: Problem, y: Array, x_boxes: Boxes, h_boxes: Boxes, block_info: Any
) -> Array:
    """Put NaN in the outputs of one chunk that meet a non-finite sample, tap or fill value."""
    corner = _chunk_corner(block_info)
    masks = []
    if len(x_boxes):
        masks.append(_reached_by_samples(x_boxes, problem, corner, y.shape))
    if len(h_boxes):
        masks.append(_reached_by_taps(h_boxes, problem, corner, y.shape))
    if not cmath.isfinite(problem.fill):
        for n in problem.convolved:  # Mark the outputs whose window goes past an end of x.
            axis = problem.axes[n]
            outputs = corner[n] + np.arange(y.shape[n])
            later_axes = (1,) * (y.ndim - n - 1)  # The mask broadcasts along all other axes.
            # Each output reads the `taps` positions of x that end at this one.
            last_read = axis.start + outputs.reshape(-1, *later_axes)
            masks.append((last_read < axis.taps - 1) | (last_read >= axis.samples))
    if not masks:
        return y
    return np.where(functools.reduce(np.logical_or, masks), np.nan, y)


def _reached_by_taps(boxes: Boxes, problem: Problem, corner: list[int], shape: Shape) -> Array:
    """Do what `_reached_by_samples` does, for boxes of h.

    If x is extended by zeros, the sum has no terms past the ends of x, as in `numpy.convolve`. An
    infinite tap then reaches only the outputs in which it meets a sample, so x and h can change
    places. With any other boundary or fill value, every tap enters every output.
    """
    swapped = problem.swapped()
    if not problem.zero_extended:
        # Only the batch axes matter. Shrink each convolved axis to one element, which the boundary
        # "edge" repeats for all outputs, and move every box onto that element.
        axes = tuple(
            axis if axis.batch else Axis(samples=1, taps=1, outputs=axis.outputs)
            for axis in swapped.axes
        )
        swapped = dataclasses.replace(swapped, axes=axes, boundary="edge")
        boxes = np.where([axis.batch for axis in axes], boxes, 0)
    return _reached_by_samples(boxes, swapped, corner, shape)


def _reached_by_samples(boxes: Boxes, problem: Problem, corner: list[int], shape: Shape) -> Array:
    """Return which outputs read a box of x, in the chunk of y that has this `corner` and `shape`.

    Each box of x reaches some boxes of outputs. We add +1 and -1 alternately at their vertices, so
    that a running sum along every axis counts the boxes that cover each output. In one dimension,
    that is +1 at the start of a range and -1 at its stop.
    """
    counts = np.zeros(np.add(shape, 1), np.int64)
    ranges_by_axis = [
        _reached_ranges(boxes[..., n], axis, problem.boundary, corner[n], shape[n])
        for n, axis in enumerate(problem.axes)
    ]
    for ranges in itertools.product(*ranges_by_axis):
        for sides in itertools.product((0, 1), repeat=len(shape)):  # 0 is a start, and 1 a stop.
            vertices = tuple(ranges[n][:, side].clip(0, shape[n]) for n, side in enumerate(sides))
            np.add.at(counts, vertices, (-1) ** sum(sides))
    for axis in range(len(shape)):
        np.cumsum(counts, axis, out=counts)
    return counts[tuple(slice(length) for length in shape)] > 0


def _reached_ranges(
    ends: NDArray[np.int64], axis: Axis, boundary: Boundary, first_output: int, count: int
) -> list[NDArray[np.int64]]:
    """Along one axis, find which of the `count` outputs from `first_output` on read each box.

    `ends` has shape (boxes, 2), and holds the first and the last element of each box.

    The boundary may repeat a box past the ends of x. So the extended x is divided into *runs*. In a
    run, position ``position + i`` holds ``x[element + step * i]``, for i below `length`. The step
    is 1, or -1 where x is mirrored, or 0 where one element is repeated. A fill value is in no run.

    The result has an array for each run, shaped like `ends`, with the start and the stop of the
    outputs that each box reaches. They count from `first_output`, and the caller must clip them to
    ``0:count``.
    """
    if axis.batch:
        if axis.samples > 1:
            return [ends - first_output + (0, 1)]  # The stop is one past the last element.
        return [np.broadcast_to((0, count), ends.shape)]  # All outputs share the one sample.

    # Counted from `window_start`, output i reads the positions from i to i + taps - 1.
    first_read, _ = axis.reach  # The first position of x that output 0 of the whole axis reads.
    window_start = first_read + first_output
    window_stop = window_start + count + axis.taps - 1
    ranges = []
    for run in runs(window_start, window_stop, axis.samples, boundary):
        # Find the first and the last position of each box, counted from the start of the run.
        if run.step > 0:
            in_run = ends - run.element
        elif run.step < 0:
            in_run = run.element - np.flip(ends, axis=1)
        else:  # The run repeats one element, so a box covers all of the run or none.
            holds_element = (ends[:, :1] <= run.element) & (run.element <= ends[:, 1:])
            whole_run = (0, run.length - 1)
            before_run = (-1, -1)
            in_run = np.where(holds_element, whole_run, before_run)
        meets_run = (in_run[:, 1:] >= 0) & (in_run[:, :1] < run.length)
        positions = in_run.clip(0, run.length - 1) + run.position - window_start
        # The positions from p to q are read by the outputs from p - taps + 1 to q.
        outputs = positions + np.array([1 - axis.taps, 1])
        ranges.append(np.where(meets_run, outputs, 0))  # A box that misses gets the range 0:0.
    return ranges
