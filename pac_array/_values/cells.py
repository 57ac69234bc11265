"""Cells of outputs, and the fallback for the cells that a transform cannot certify: direct sums.

A *cell* is a small box of outputs: 128 in one dimension, 6 x 32 in two, and 3 x 3 x 32 in three.
It is one element thick along batch axes. The positions of x are divided into cells of the same
shape, starting at the first position that output 0 depends on. A *table* is a NumPy array with an
entry for each cell.

On each call, the layer for `rtol` or for "omit" reads such tables to find the uncertain cells.
Their windows of x are then gathered into a *stack*, an array whose first axis runs over the cells
and whose other axes are the convolved ones. Summing a stack is just another convolution. At worst
all cells are uncertain, and the call costs about two direct sums.

Along a convolved axis, output 0 depends on the positions of x from ``axis.reach[0]`` on, which may
be negative. `problem.widths` are the taps along each axis, counted as 1 along a batch axis.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import cast
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import from_host
from pac_array._arrays.windows import sliding_reduce
from pac_array._core.engines import engine
from pac_array._math.numbers import ceil_div
from pac_array._problem import Axis, Operation, Problem, Shape, locate

# A stack of windows has about this many samples, which is enough to hide the time spent in Python.
STACK_SAMPLES = 1 << 18
# If a larger share of the cells is wanted, all of y is read instead of gathering those cells.
MAX_GATHERED_SHARE = 1 / 4

HostArray = NDArray[Any]
CellValues = tuple[HostArray, Array]
"""A pair ``cells, values``: some cells as `np.argwhere` lists them, and their new outputs.

The outputs are a stack, or a 0-d array whose value they all get.
"""


def _cell_shape(problem: Problem) -> Shape:
    """Return the shape of a cell.

    It suits the direct sum, which computes rows of whole vectors, and three such rows at once.
    """
    *outer_axes, last_axis = problem.convolved
    shape = [1] * len(problem.axes)
    shape[last_axis] = 32 if outer_axes else 128
    for n in outer_axes:
        shape[n] = 6 if len(outer_axes) == 1 else 3
    return tuple(shape)


def _sliceable(array: Array, corners: HostArray, sides: Shape) -> HostArray:
    """Return which of the boxes at `corners` lie wholly inside a NumPy array.

    Those can be copied through `Cells._box_view`, five times as fast as element by element.
    """
    if not isinstance(array, np.ndarray):
        return np.zeros(len(corners), bool)
    return np.asarray(((corners >= 0) & (corners + sides <= array.shape)).all(axis=1))


class Cells:
    """The grid of cells for an operation whose problem is plain.

    An argument named `uncertain`, `wanted` or `marked` is a table of bools. One named `cells` has
    the indices of one cell in each row, and `corners` has the first position of a box in each row.
    """

    def __init__(self, operation: Operation, workers: int | None) -> None:
        self.problem = problem = operation.problem
        self.workers = workers
        self.shape = _cell_shape(problem)
        """The shape of one cell."""
        self.counts = tuple(map(ceil_div, problem.y_shape, self.shape))
        """The number of cells of outputs along each axis."""
        self.spans = tuple(
            ceil_div(width - 1, side) + 1
            for width, side in zip(problem.widths, self.shape, strict=True)
        )
        """Along each axis, cell i of the outputs depends on cells i to i + span - 1 of x."""
        self.x_counts = [n + span - 1 for n, span in zip(self.counts, self.spans, strict=True)]
        """The number of cells of x that the outputs depend on, along each axis."""
        self._cell_extremes = engine(operation.engine).cell_extremes
        self._trims_taps = problem.zero_extended and operation.nan_policy != "omit"
        """Whether taps that fall outside x can be dropped. Under "omit" they count as weight."""

    def x_extremes(
        self, x: Array, ranges: Sequence[range] | None = None
    ) -> tuple[HostArray, HostArray]:
        """Return tables of the least and the greatest magnitude in each cell of x.

        `ranges` are the cells to read along each axis, by default those that the outputs depend on.
        The greatest is NaN if the cell holds any NaN, and the least only if it holds nothing else.
        """
        problem = self.problem
        ranges = ranges or [range(count) for count in self.x_counts]
        # An engine takes the positions to read as the outputs of a problem with one tap.
        axes = []
        for axis, cell_range, side in zip(problem.axes, ranges, self.shape, strict=True):
            if axis.batch:
                axes.append(axis._replace(taps=1, outputs=axis.samples))
            else:
                start = axis.reach[0] + cell_range.start * side
                axes.append(Axis(axis.samples, taps=1, outputs=len(cell_range) * side, start=start))
        positions = Problem(tuple(axes), problem.dtype, problem.boundary, problem.fill)
        return self._cell_extremes(x, positions, self.shape, self.workers)

    def y_extremes(self, y: Array) -> tuple[HostArray, HostArray]:
        """Return tables of the least and the greatest magnitude in each cell of outputs."""
        axes = tuple(
            Axis(samples=axis.outputs, taps=1, outputs=count * side, batch=axis.batch)
            for axis, count, side in zip(self.problem.axes, self.counts, self.shape, strict=True)
        )
        # Repeating the edge completes the last cells, and does not change their extremes.
        positions = Problem(axes, self.problem.dtype, boundary="edge")
        return self._cell_extremes(y, positions, self.shape, self.workers)

    def least_in_y(self, y: Array, wanted: HostArray) -> HostArray:
        """Return a lower bound on |y| in each `wanted` cell. The other entries mean nothing."""
        if not isinstance(y, np.ndarray) or wanted.mean() > MAX_GATHERED_SHARE:
            least, _ = self.y_extremes(y)
            return least
        # A cell that sticks out of y is moved back inside, where it overlaps its neighbour.
        sides = tuple(map(min, self.shape, y.shape))
        corners = np.minimum(np.argwhere(wanted) * self.shape, np.subtract(y.shape, sides))
        magnitudes = np.abs(self._box_view(y, sides)[tuple(corners.T)])
        least = np.zeros(self.counts, magnitudes.dtype)
        least[wanted] = magnitudes.reshape(len(magnitudes), -1).min(axis=1)
        return least

    def depending_on(self, marked: HostArray) -> HostArray:
        """Return which cells of outputs depend on a `marked` cell of x."""
        return np.asarray(sliding_reduce(np.logical_or, marked, self.spans))

    def recompute(
        self,
        uncertain: HostArray,
        x: Array,
        h: Array,
        convolve: Callable[[Problem, Array, Array], Array],
    ) -> Iterator[CellValues]:
        """Compute the `uncertain` cells again, and yield them one stack at a time.

        ``convolve(problem, windows, filters)`` is called on each stack, and should sum it directly.
        """
        h = cast(h, self.problem.dtype)
        cells = np.argwhere(uncertain)
        corners = self._window_corners(cells)
        window_shape = tuple(np.add(self.shape, self.problem.widths) - 1)
        stack_size = max(STACK_SAMPLES // math.prod(window_shape), 1)
        interior = _sliceable(x, corners, window_shape)

        # Interior windows and the others are gathered differently, so no stack has both.
        for group, is_interior in ((interior, True), (~interior, False)):
            group_rows = np.flatnonzero(group)  # Rows of `cells` and of `corners`.
            for start in range(0, len(group_rows), stack_size):
                rows = group_rows[start : start + stack_size]
                if is_interior:
                    windows = self._box_view(x, window_shape)[tuple(corners[rows].T)]
                    taps = h
                else:
                    windows, tap_slices = self._gather_windows(x, corners[rows])
                    taps = h[tap_slices]
                filters = self._gather_filters(taps, cells[rows])
                outputs = convolve(self._stack_problem(windows, filters), windows, filters)
                yield cells[rows], outputs

    def _window_corners(self, cells: HostArray) -> HostArray:
        """Return the position in x at which each cell's window starts. It may lie outside x."""
        corners = cells * self.shape
        for n, axis in enumerate(self.problem.axes):
            if not axis.batch:
                corners[:, n] += axis.reach[0]
            elif axis.samples == 1:  # x is broadcast along this axis.
                corners[:, n] = 0
        return corners

    def _box_view(self, array: HostArray, sides: Shape) -> Any:
        """Return a view in which ``view[corner]`` is the box of these `sides` at that corner.

        The boxes keep only the convolved axes, so indexing by several corners gives a stack.
        """
        convolved = self.problem.convolved
        corner_counts = [length - side + 1 for length, side in zip(array.shape, sides, strict=True)]
        shape = (*corner_counts, *(sides[n] for n in convolved))
        strides = (*array.strides, *(array.strides[n] for n in convolved))
        return as_strided(array, shape, strides)

    def _gather_windows(self, x: Array, corners: HostArray) -> tuple[Array, tuple[slice, ...]]:
        """Gather a stack of windows element by element, with the boundary's values outside x.

        Also return the slices of h that the windows are for, since some taps may be left out.
        """
        problem = self.problem
        elements = []  # For each axis, the indices into x that each window takes.
        inside = []  # For each convolved axis, which positions of each window lie within x.
        tap_slices = []
        for n, (axis, side) in enumerate(zip(problem.axes, self.shape, strict=True)):
            starts = corners[:, n]
            if axis.batch:
                elements.append(starts)
                tap_slices.append(slice(None))
                continue
            low, high = self._useful_taps(axis, side, starts)
            tap_slices.append(slice(axis.taps - high, axis.taps - low))
            positions = starts[:, None] + np.arange(low, high + side - 1)
            inside.append(self._along_axis((positions >= 0) & (positions < axis.samples), n))
            # `locate` finds the element of x that the boundary repeats at each position. For
            # "constant" that is the nearest element, which the fill value replaces below.
            elements.append(locate(positions, axis.samples, problem.boundary).element)

        xp = namespace(x)
        indices = self._flat_indices(elements, problem.x_shape)
        samples = xp.take(xp.reshape(x, (-1,)), from_host(indices.ravel(), x), axis=0)
        windows = cast(xp.reshape(samples, indices.shape), problem.dtype)
        if problem.boundary == "constant":
            mask = from_host(functools.reduce(np.logical_and, inside), x)
            windows = xp.where(mask, windows, xp.full_like(windows, problem.fill))
        return windows, tuple(tap_slices)

    def _useful_taps(self, axis: Axis, side: int, starts: HostArray) -> tuple[int, int]:
        """Return the range ``low, high`` of reversed taps that a stack needs along one axis.

        `starts` are the first positions of the windows, and `side` is the length of a cell.
        Reversed tap t meets the `side` positions from ``start + t`` on. Near an end of x, most taps
        of a long filter meet only zeros, in every window. The range excludes `high`, and is never
        empty.
        """
        if not self._trims_taps:
            return 0, axis.taps
        first_useful = 1 - side - int(starts.max())
        first_beyond = axis.samples - int(starts.min())
        low = min(max(first_useful, 0), axis.taps - 1)
        high = max(min(first_beyond, axis.taps), low + 1)
        return low, high

    def _gather_filters(self, h: Array, cells: HostArray) -> Array:
        """Return a stack with the filter of each cell, or with the one filter that they share."""
        xp = namespace(h)
        convolved = self.problem.convolved
        batch_axes = [n for n in range(h.ndim) if n not in convolved]
        filter_shape = [h.shape[n] for n in convolved]
        filters = xp.reshape(xp.permute_dims(h, (*batch_axes, *convolved)), (-1, *filter_shape))
        if filters.shape[0] == 1:
            return filters
        # Clipping gives index 0 along the axes on which h is broadcast.
        batch_shape = [h.shape[n] for n in batch_axes]
        indices = np.ravel_multi_index(cells.T[batch_axes], batch_shape, mode="clip")
        return xp.take(filters, from_host(np.asarray(indices), h), axis=0)

    def _stack_problem(self, windows: Array, filters: Array) -> Problem:
        """Return the "valid" convolution of a stack of windows, whose outputs are their cells."""
        window_count, *window_shape = windows.shape
        filter_count, *filter_shape = filters.shape
        batch_axis = Axis(samples=window_count, taps=filter_count, outputs=window_count, batch=True)
        axes = (
            Axis(samples, taps, outputs=samples - taps + 1, start=taps - 1)
            for samples, taps in zip(window_shape, filter_shape, strict=True)
        )
        return Problem((batch_axis, *axes), self.problem.dtype)

    def _along_axis(self, values: HostArray, axis: int) -> HostArray:
        """Reshape `values`, which has a row for each cell, to broadcast against a stack.

        Each row is laid along the problem's axis number `axis`. If that is a batch axis, which a
        stack lacks, each row must be a single value.
        """
        sides = (-1 if n == axis else 1 for n in self.problem.convolved)
        return values.reshape(len(values), *sides)

    def _flat_indices(self, indices: Sequence[HostArray], shape: Shape) -> HostArray:
        """Return a stack of flat, C-order indices into an array of `shape`.

        ``indices[n][c]`` are the indices that cell c takes along axis n.
        """
        offsets = [
            self._along_axis(index * math.prod(shape[n + 1 :]), n)
            for n, index in enumerate(indices)
        ]
        return sum(offsets[1:], offsets[0])

    def overwrite(self, y: Array, repairs: Iterable[CellValues]) -> Array:
        """Return y with new values in some cells. A NumPy array is changed in place."""
        if not isinstance(y, np.ndarray):
            return self._overwrite_by_gather(y, repairs)
        for cells, values in repairs:
            corners = cells * self.shape
            interior = _sliceable(y, corners, self.shape)
            if interior.any():
                boxes = self._box_view(y, self.shape)
                boxes[tuple(corners[interior].T)] = values[interior] if values.ndim else values
            if not interior.all():
                indices, in_y = self._output_indices(cells[~interior])
                y.flat[indices] = values[~interior][in_y] if values.ndim else values
        return y

    def _overwrite_by_gather(self, y: Array, repairs: Iterable[CellValues]) -> Array:
        """Append the new values to y and gather the result, since the Array API has no scatter."""
        xp = namespace(y)
        parts = [xp.reshape(y, (-1,))]
        sources = np.arange(math.prod(y.shape))  # Where each output lies in the joined parts.
        for cells, values in repairs:
            indices, in_y = self._output_indices(cells)
            start = sum(part.shape[0] for part in parts)
            offsets = np.flatnonzero(in_y) if values.ndim else 0
            sources[indices] = start + offsets
            parts.append(xp.astype(xp.reshape(values, (-1,)), y.dtype))
        return xp.reshape(xp.take(xp.concat(parts), from_host(sources, y), axis=0), y.shape)

    def _output_indices(self, cells: HostArray) -> tuple[HostArray, HostArray]:
        """Return the flat indices in y of the outputs in `cells`, and a mask shaped as a stack.

        A cell may stick out of y. The mask selects the elements of the stack that lie within y.
        """
        shape = self.problem.y_shape
        indices = [cells[:, n, None] * side + np.arange(side) for n, side in enumerate(self.shape)]
        inside = (self._along_axis(indices[n] < shape[n], n) for n in self.problem.convolved)
        in_y = functools.reduce(np.logical_and, inside)
        return self._flat_indices(indices, shape)[in_y], in_y
