"""Which outputs an inf or a NaN reaches, when both arrays are large.

A graph cannot branch on the data, and convolving indicators would double the cost for finite data.
So each chunk reports boxes around its bad values, usually none, and each chunk of the result blanks
what those boxes reach.
"""

import cmath
import dataclasses
import functools
import itertools
import operator
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten
from numpy.typing import NDArray

from pac_array._arrays.library import Array
from pac_array._problem import Axis, Boundary, Problem, runs

Boxes = NDArray[np.int64]
"""Shape (boxes, 2, axes): the first and the last element of each box."""


def _corner(block_info: Any) -> list[int]:
    return [low for low, _ in block_info[0]["array-location"]]


def _boxes(bad: NDArray[np.bool_], axis: int, gap: int) -> Boxes:
    """Join bad values that lie within `gap` along one axis. No window fits between two such."""
    points = np.argwhere(np.moveaxis(bad, axis, -1))
    steps = np.diff(points, axis=0)
    breaks = np.flatnonzero(steps[:, :-1].any(axis=1) | (steps[:, -1] > gap))
    ends = np.stack([points[np.append(0, breaks + 1)], points[np.append(breaks, -1)]], axis=1)
    return ends[..., np.argsort([*(n for n in range(bad.ndim) if n != axis), axis])]


def _screened(problem: Problem, chunk: Array, block_info: Any) -> tuple[Array, Boxes]:
    """Return a chunk with zeros for its infs and NaNs, and the boxes around them."""
    finite = np.isfinite(chunk)
    if finite.all():
        return chunk, np.empty((0, 2, chunk.ndim), np.int64)
    axis = max(problem.convolved, key=problem.h_shape.__getitem__)
    boxes = _boxes(~finite, axis, problem.h_shape[axis])
    return np.where(finite, chunk, 0), boxes + _corner(block_info)


def _gathered(boxes: Array) -> Array:
    """Return an array whose one chunk is all of the boxes."""
    axes = tuple(range(boxes.ndim))
    return da.blockwise(_joined, (), boxes, axes, meta=np.empty((), np.int64))


def _joined(nested: list[Any]) -> Boxes:
    return np.concatenate(list(flatten(nested)))


def screen(x: Array, h: Array, problem: Problem) -> tuple[list[Array], list[Array]]:
    """Return the finite parts of both arrays, and the boxes around the rest."""
    x, h = (
        array.map_blocks(functools.partial(_screened, own), meta=array._meta)
        for array, own in [(x, problem), (h, problem.swapped())]
    )
    if x.chunks == h.chunks:  # They will travel as a pair, so have one task make both.
        x = h = da.map_blocks(operator.add, x, h, meta=x._meta)

    def part(tuples: Array, index: int) -> Array:
        return tuples.map_blocks(operator.itemgetter(index), meta=tuples._meta)

    return [part(x, 0), part(h, -2)], [_gathered(part(x, 1)), _gathered(part(h, -1))]


def _outputs_reached(
    ends: NDArray[np.int64], axis: Axis, boundary: Boundary, offset: int, count: int
) -> list[NDArray[np.int64]]:
    """Return ranges of `count` outputs from `offset` on: one for each box and image of it."""
    if axis.batch:
        return [ends - offset + (0, 1) if axis.samples > 1 else ends * 0 + (0, count)]
    ranges, first = [], axis.reach[0] + offset
    for run in runs(first, first + count + axis.taps - 1, axis.samples, boundary):
        if run.step:
            steps = ((ends - run.element) * run.step)[:, :: run.step]
        else:
            hit = (ends[:, :1] <= run.element) & (run.element <= ends[:, 1:])
            steps = np.where(hit, (0, run.length), -1)
        inside = (steps[:, 1:] >= 0) & (steps[:, :1] < run.length)
        positions = steps.clip(0, run.length - 1) + run.position - first
        ranges.append(np.where(inside, positions + np.array([1 - axis.taps, 1]), 0))
    return ranges


def _reached(boxes: Boxes, problem: Problem, corner: list[int], shape: tuple[int, ...]) -> Array:
    """Mark the corners of each box of outputs with +1 and -1, so that running sums count them."""
    counts = np.zeros(np.add(shape, 1), np.int64)
    images = [
        _outputs_reached(boxes[..., n], axis, problem.boundary, corner[n], shape[n])
        for n, axis in enumerate(problem.axes)
    ]
    for ranges in itertools.product(*images):
        for sides in np.ndindex(*[2] * len(shape)):
            at = tuple(r[:, s].clip(0, n) for r, s, n in zip(ranges, sides, shape, strict=True))
            np.add.at(counts, at, (-1) ** sum(sides))
    for axis in range(len(shape)):
        np.cumsum(counts, axis, out=counts)
    return counts[tuple(map(slice, shape))] > 0


def _blank(problem: Problem, y: Array, x_boxes: Boxes, h_boxes: Boxes, block_info: Any) -> Array:
    corner, masks = _corner(block_info), []
    if len(x_boxes):
        masks.append(_reached(x_boxes, problem, corner, y.shape))
    if len(h_boxes):
        mirror = problem.swapped()
        if not problem.zero_extended:  # Every tap then meets a sample in every output.
            axes = tuple(a if a.batch else Axis(1, 1, a.outputs) for a in mirror.axes)
            mirror = dataclasses.replace(mirror, axes=axes, boundary="edge")
            h_boxes = h_boxes * [axis.batch for axis in axes]
        masks.append(_reached(h_boxes, mirror, corner, y.shape))
    for n in () if cmath.isfinite(problem.fill) else problem.convolved:
        axis = problem.axes[n]
        last = axis.start + corner[n] + np.arange(y.shape[n]).reshape(-1, *[1] * (y.ndim - n - 1))
        masks.append((last < axis.taps - 1) | (last >= axis.samples))
    return np.where(functools.reduce(np.logical_or, masks), np.nan, y) if masks else y


def blank_spoilt(y: Array, boxes: list[Array], problem: Problem) -> Array:
    """Put NaN where the direct sum is not finite, in the result of the finite parts."""
    return y.map_blocks(functools.partial(_blank, problem), *boxes, meta=y._meta)
