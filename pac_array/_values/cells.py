"""The one remedy for outputs that a transform cannot vouch for: sum their cells directly.

The outputs are cut into cells of a hundred or two. A rule reads tables with an entry for each cell,
and so finds the doubtful ones. Their windows of x are gathered into a batch, which is another
convolution. At worst all cells are doubtful, and the call costs about two direct ones.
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
from pac_array._arrays.transfers import send
from pac_array._arrays.windows import sliding
from pac_array._core.engines import engine
from pac_array._math.numbers import ceil_div
from pac_array._problem import Axis, Operation, Problem, Shape, locate

# Enough to hide the Python around a batch of windows.
BATCH_SAMPLES = 1 << 18

HostArray = NDArray[Any]
CellValues = tuple[HostArray, Array]
"""The indices of some cells, one row for each, and a batch of their outputs or one number."""


def _within(array: Array, corners: HostArray, sides: Shape) -> HostArray:
    """Return which boxes can be copied as blocks, five times as fast as by their indices."""
    inside = ((corners >= 0) & (corners + sides <= array.shape)).all(1)
    return np.asarray(inside & isinstance(array, np.ndarray))


class Cells:
    """The cells of an operation's outputs. Those of x start where its reach does."""

    def __init__(self, operation: Operation, workers: int | None) -> None:
        self.problem = problem = operation.problem
        self._survey, self.workers = engine(operation.engine).cell_extremes, workers
        self._trims = problem.zero_extended and operation.nan_policy != "omit"
        """Whether taps outside x count for nothing. Under "omit" they are weight."""
        # Rows are whole vectors, and a direct sum takes three rows at a time.
        *others, last = problem.convolved
        sides = dict.fromkeys(others, 3 if others[1:] else 6) | {last: 32 if others else 128}
        self.shape = tuple(sides.get(n, 1) for n in range(len(problem.axes)))
        self.counts = tuple(map(ceil_div, problem.y_shape, self.shape))
        self.spans = tuple(
            ceil_div(k - 1, n) + 1 for k, n in zip(problem.widths, self.shape, strict=True)
        )
        """How many cells of x those of one output depend on."""

    def of_x(self, x: Array, ranges: Sequence[range] | None = None) -> tuple[HostArray, HostArray]:
        """Return the least and greatest magnitudes in the cells of x, by default of its reach."""
        ranges = ranges or [range(n + k - 1) for n, k in zip(self.counts, self.spans, strict=True)]
        axes = tuple(
            a._replace(taps=1, outputs=a.samples)
            if a.batch
            else Axis(a.samples, 1, len(cells) * side, a.reach[0] + cells.start * side)
            for a, cells, side in zip(self.problem.axes, ranges, self.shape, strict=True)
        )
        window = Problem(axes, self.problem.dtype, self.problem.boundary, self.problem.fill)
        return self._survey(x, window, self.shape, self.workers)

    def of_y(self, y: Array) -> tuple[HostArray, HostArray]:
        """Return the same for an array of outputs."""
        axes = tuple(
            Axis(a.outputs, 1, count * side, batch=a.batch)
            for a, count, side in zip(self.problem.axes, self.counts, self.shape, strict=True)
        )
        return self._survey(y, Problem(axes, self.problem.dtype, "edge"), self.shape, self.workers)

    def least_of(self, y: Array, wanted: HostArray) -> HostArray:
        """Return the least magnitude in the wanted cells of outputs, and anything in the others."""
        sides = tuple(map(min, self.shape, y.shape))
        if not isinstance(y, np.ndarray) or wanted.mean() > 1 / 4:
            return self.of_y(y)[0]
        corners = np.minimum(np.argwhere(wanted) * self.shape, np.subtract(y.shape, sides))
        blocks = np.abs(self._blocks(y, sides)[tuple(corners.T)])
        least = np.zeros(self.counts, blocks.dtype)
        least[wanted] = blocks.reshape(len(blocks), -1).min(1)
        return least

    def reached(self, marked: HostArray) -> HostArray:
        """Return the cells of outputs that depend on a marked cell of x."""
        return np.asarray(sliding(np.logical_or, marked, self.spans))

    def summed(
        self, doubt: HostArray, x: Array, h: Array, direct: Callable[[Problem, Array, Array], Array]
    ) -> Iterator[CellValues]:
        """Yield the doubtful cells as `direct` computes them, given a batch of windows."""
        problem, cells, h = self.problem, np.argwhere(doubt), cast(h, self.problem.dtype)
        axes, sides = problem.axes, tuple(np.add(self.shape, problem.widths) - 1)
        step = max(BATCH_SAMPLES // math.prod(sides), 1)
        corners = cells * self.shape + [0 if axis.batch else axis.reach[0] for axis in axes]
        corners *= [axis.samples > 1 or not axis.batch for axis in axes]
        inner = _within(x, corners, sides)
        for group, plain in [(np.flatnonzero(inner), True), (np.flatnonzero(~inner), False)]:
            for start in range(0, len(group), step):
                batch = group[start : start + step]
                taps = [slice(None)] * len(axes)
                if plain:
                    windows = self._blocks(x, sides)[tuple(corners[batch].T)]
                else:
                    windows, taps = self._gathered(x, corners[batch])
                filters = self._filters(h[tuple(taps)], cells[batch])
                yield cells[batch], direct(self._batch(windows, filters), windows, filters)

    def _blocks(self, array: HostArray, sides: Shape) -> Any:
        """View every box of these sides in a NumPy array, indexed by its corner."""
        axes = self.problem.convolved
        counts = [length - side + 1 for length, side in zip(array.shape, sides, strict=True)]
        strides = *array.strides, *(array.strides[n] for n in axes)
        return as_strided(array, (*counts, *(sides[n] for n in axes)), strides)

    def _gathered(self, x: Array, corners: HostArray) -> tuple[Array, list[slice]]:
        """Return windows that may lie anywhere, and the taps that can meet a sample in them."""
        problem, xp = self.problem, namespace(x)
        places, inside, taps = [], [], []
        for n, (axis, side) in enumerate(zip(problem.axes, self.shape, strict=True)):
            firsts, low, high = corners[:, n], 0, axis.taps
            if axis.batch:
                places.append(firsts)
                taps.append(slice(None))
                continue
            if self._trims:  # Near an end, most taps of a long filter meet nothing.
                low = min(max(1 - side - int(firsts.max()), 0), high - 1)
                high = max(min(axis.samples - int(firsts.min()), high), low + 1)
            positions = firsts[:, None] + np.arange(low, high + side - 1)
            inside.append(self._spread((positions >= 0) & (positions < axis.samples), n))
            places.append(locate(positions, axis.samples, problem.boundary).element)
            taps.append(slice(axis.taps - high, axis.taps - low))
        index = self._flat(places, problem.x_shape)
        samples = xp.take(xp.reshape(x, (-1,)), send(index.ravel(), x), axis=0)
        windows = cast(xp.reshape(samples, index.shape), problem.dtype)
        if problem.boundary == "constant":
            mask = send(functools.reduce(np.logical_and, inside), x)
            windows = xp.where(mask, windows, xp.full_like(windows, problem.fill))
        return windows, taps

    def _filters(self, h: Array, cells: HostArray) -> Array:
        """Return the filter of each cell, or the one that they share."""
        xp, axes = namespace(h), self.problem.convolved
        batches = [n for n in range(h.ndim) if n not in axes]
        filters = xp.reshape(
            xp.permute_dims(h, (*batches, *axes)), (-1, *(h.shape[n] for n in axes))
        )
        if filters.shape[0] == 1:
            return filters
        index = np.ravel_multi_index(cells.T[batches], [h.shape[n] for n in batches], "clip")
        return xp.take(filters, send(np.asarray(index), h), axis=0)

    def _batch(self, windows: Array, filters: Array) -> Problem:
        (count, *samples), (shared, *taps) = windows.shape, filters.shape
        axes = (Axis(n, k, n - k + 1, k - 1) for n, k in zip(samples, taps, strict=True))
        return Problem((Axis(count, shared, count, batch=True), *axes), self.problem.dtype)

    def _spread(self, values: HostArray, axis: int) -> HostArray:
        """Give values for each cell the dimensions of a batch, running along one axis."""
        sides = (-1 if n == axis else 1 for n in self.problem.convolved)
        return values.reshape(len(values), *sides)

    def _flat(self, places: Sequence[HostArray], shape: tuple[int, ...]) -> HostArray:
        """Return the C-order indices of a batch, from those along each axis."""
        terms = [self._spread(at * math.prod(shape[n + 1 :]), n) for n, at in enumerate(places)]
        return sum(terms[1:], terms[0])

    def patched(self, y: Array, patches: Iterable[CellValues]) -> Array:
        """Put patches into the result: in place on NumPy, and else by one gather."""
        if isinstance(y, np.ndarray):
            for cells, values in patches:
                corners = cells * self.shape
                whole = _within(y, corners, self.shape)
                if whole.any():
                    blocks = self._blocks(y, self.shape)
                    blocks[tuple(corners[whole].T)] = values[whole] if values.ndim else values
                if not whole.all():
                    index, kept = self._outputs(cells[~whole])
                    y.flat[index] = values[~whole][kept] if values.ndim else values
            return y
        xp, source = namespace(y), np.arange(math.prod(y.shape))
        pool = [xp.reshape(y, (-1,))]
        for cells, values in patches:
            (index, kept), start = self._outputs(cells), sum(part.shape[0] for part in pool)
            source[index] = start + (np.flatnonzero(kept) if values.ndim else 0)
            pool.append(xp.astype(xp.reshape(values, (-1,)), y.dtype))
        return xp.reshape(xp.take(xp.concat(pool), send(source, y), axis=0), y.shape)

    def _outputs(self, cells: HostArray) -> tuple[HostArray, HostArray]:
        """Return the flat indices of the outputs in some cells, and which of a batch's they are."""
        places = [cells[:, n, None] * side + np.arange(side) for n, side in enumerate(self.shape)]
        shape = self.problem.y_shape
        inside = (self._spread(places[n] < shape[n], n) for n in self.problem.convolved)
        kept = functools.reduce(np.logical_and, inside)
        return self._flat(places, shape)[kept], kept
