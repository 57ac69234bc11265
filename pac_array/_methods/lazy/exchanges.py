"""Both arrays large: the top splits run across the chunks, and each residue is convolved locally.

With several axes, one is split whole while the chunks are slabs along another. One exchange then
gives each task some frequencies with all of the other axes, and a second brings the result back.

A single long axis is laid out as rows, and is split across them. That takes an exchange to columns
and one back to rows, each way: four in all. Row k is then a residue modulo z^m - c_k, and stays
where it is, in whatever order the splits left it.

Of real data only one residue in each conjugate pair travels.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from pac_array._arrays import Array, cut, window
from pac_array._cache import cache
from pac_array._math.numbers import ceil_div
from pac_array._math.ordering import digit_reversal
from pac_array._math.twiddles import roots
from pac_array._methods.convolution import Convolution, Settings
from pac_array._methods.engines import choose_engine, engine
from pac_array._methods.lazy.chunks import result_chunks
from pac_array._methods.unordered import Butterflies
from pac_array._plan import Tiling
from pac_array._planning.radices import is_smooth, next_padded_length
from pac_array._planning.tilings import Factoring, single_tiles
from pac_array._planning.transforms import choose_splits
from pac_array._problem import Axis, Boundary, Problem, runs


class _Top(NamedTuple):
    """The splits along one axis. Their radices are fixed here, so all workers have one order."""

    axis: int
    radices: tuple[int, ...]
    real: bool
    dtype: str
    settings: Settings
    workers: int

    @property
    def length(self) -> int:
        return math.prod(self.radices)

    @property
    def frequencies(self) -> NDArray[np.int64]:
        """The frequencies that travel, in their order."""
        order = digit_reversal(self.radices)
        return order[2 * order <= self.length] if self.real else order

    @property
    def residues(self) -> Axis:
        """The batch axis that they make."""
        count = self.frequencies.size
        return Axis(count, count, count, batch=True)

    def _butterflies(self, block: Array) -> Butterflies:
        name = choose_engine(self.settings.engine, block, self.dtype)
        return cache.build(Butterflies, block.shape, ((self.axis, self.radices),), self.dtype, name)

    def split(self, block: Array, origin: int = 0, boundary: Boundary = "constant") -> Array:
        block = window(block, self.axis, origin, self.length, boundary)
        spectrum = self._butterflies(block).split(block, None, self.workers)
        if not self.real:
            return spectrum
        return spectrum.take(digit_reversal(self.radices[::-1])[self.frequencies], self.axis)

    def merge(self, spectrum: Array, skip: int, outputs: int) -> Array:
        if self.real:  # Twice the residues that travelled have the same real part as all of them.
            order, kept = digit_reversal(self.radices), self.frequencies
            places = np.zeros(self.length, np.int64)
            places[kept] = np.arange(kept.size)
            weights = 2.0 * (2 * order <= self.length) - (2 * order % self.length == 0)
            spectrum = spectrum.take(places[order], self.axis)
            spectrum *= weights.astype(spectrum.real.dtype).reshape(self._along(spectrum))
        block = self._butterflies(spectrum).merge(spectrum, None, self.workers)
        block = cut(block.real if self.real else block, self.axis, skip, skip + outputs)
        return np.ascontiguousarray(block)

    def _along(self, block: Array) -> tuple[int, ...]:
        return -1, *[1] * (block.ndim - self.axis - 1)

    def convolve(self, problem: Problem, x: Array, h: Array) -> Array:
        """Convolve residues along the axes of `problem` that are not batches."""
        axes = tuple(
            Axis(n, k, max(n, k), batch=True) if axis.batch else axis._replace(samples=n)
            for axis, n, k in zip(problem.axes, x.shape, h.shape, strict=True)
        )
        settings = self.settings._replace(engine=choose_engine(self.settings.engine, x, self.dtype))
        convolution = cache.build(
            Convolution, Problem(axes, self.dtype, problem.boundary), settings
        )
        return convolution(x, h, None, self.workers)

    def convolve_twisted(self, problem: Problem, x: Array, h: Array, frequencies: Array) -> Array:
        """Convolve rows modulo z^m - c: scaling z by an m-th root of c makes that circular."""
        m, axes = x.shape[-1], list(problem.axes)
        if problem.boundary != "wrap":  # The rows wrap, so the other axes get their margins here.
            for index in problem.convolved[:-1]:
                x = window(x, index, *axes[index].reach, problem.boundary)
                axes[index] = axes[index]._replace(start=axes[index].taps - 1)
        real = np.result_type(np.finfo(self.dtype).dtype, np.float64)
        twist = roots(frequencies * np.arange(m), m * self.length, real).astype(self.dtype)
        y = self.convolve(Problem(tuple(axes), self.dtype, "wrap"), x * twist, h * twist)
        y *= twist.conj()
        return y


def _top(problem: Problem, settings: Settings, axis: int, length: int, workers: int) -> _Top:
    dtype = np.result_type(problem.dtype, np.complex64).name
    model = engine(choose_engine(settings.engine, np.empty(0), dtype)).model()
    ((_, radices),) = choose_splits((length,), (0,), dtype, model)
    return _Top(axis, radices, problem.is_real, dtype, settings, workers)


def _mapped(function: Callable[..., Array], dtype: str, lengths: Array, *arrays: Array) -> Array:
    meta = np.empty((0,) * len(lengths), dtype)
    return da.map_blocks(function, *arrays, chunks=tuple(lengths), meta=meta)


def _exchanged(array: Array, chunks: dict[int, Any]) -> Array:
    """Rechunk, with no intermediate chunk larger than those at either end."""
    return array.rechunk(chunks, block_size_limit=1)


def _split(top: _Top, array: Array, **placement: Any) -> Array:
    lengths = list(array.chunks)
    lengths[top.axis] = (top.frequencies.size,)
    return _mapped(functools.partial(top.split, **placement), top.dtype, lengths, array)


def _merge(top: _Top, array: Array, skip: int, outputs: int, dtype: str) -> Array:
    lengths = list(array.chunks)
    lengths[top.axis] = (outputs,)
    return _mapped(functools.partial(top.merge, skip=skip, outputs=outputs), dtype, lengths, array)


def _residue_chunks(problem: Problem, x: Array, h: Array) -> list[tuple[int, ...]]:
    return [
        (x if axis.samples > 1 else h).chunks[index] if axis.batch else (axis.outputs,)
        for index, axis in enumerate(problem.axes)
    ]


def _tiling(problem: Problem, axis: int, settings: Settings) -> Tiling:
    model = engine(choose_engine(settings.engine, np.empty(0), problem.dtype)).model()
    choices = single_tiles(problem, axis, Factoring(model))
    return min(choices, key=lambda tiling: tiling.length)


def _by_slabs(
    problem: Problem, settings: Settings, x: Array, h: Array, slab: int, axis: int, workers: int
) -> Array:
    tiling, count = _tiling(problem, axis, settings), _count(problem, x, h)
    top = _top(problem, settings, axis, tiling.length, workers)
    whole = dict.fromkeys(problem.convolved, -1)

    def slabs(array: Array) -> Array:
        if array.numblocks[axis] == 1:
            return array
        return _exchanged(array, whole | {slab: ceil_div(array.shape[slab], count)})

    pencils = whole | {axis: ceil_div(top.frequencies.size, count)}
    x = _split(top, slabs(x), origin=tiling.origin, boundary=problem.boundary)
    final, x, h = x.chunks, _exchanged(x, pencils), _exchanged(_split(top, slabs(h)), pencils)
    axes = list(problem.axes)
    axes[axis] = top.residues
    local = dataclasses.replace(problem, axes=tuple(axes))
    y = _mapped(
        functools.partial(top.convolve, local), top.dtype, _residue_chunks(local, x, h), x, h
    )
    back = result_chunks(local, final)
    y = _exchanged(y, {index: back[index] for index in problem.convolved})
    return _merge(top, y, tiling.skip, problem.y_shape[axis], problem.dtype)


def _extended(array: Array, first: int, count: int, length: int, boundary: Boundary) -> Array:
    """Return `count` positions of the last axis from `first` on, with zeros up to `length`."""
    chunks, pieces, done = (*array.chunks[:-1], max(array.chunks[-1])), [], first

    def zeros(n: int) -> Array:
        return da.zeros((*array.shape[:-1], n), dtype=array.dtype, chunks=chunks)

    for position, n, element, step in runs(first, first + count, array.shape[-1], boundary):
        pieces += [zeros(position - done)] if position > done else []
        if step:
            low = element if step > 0 else element - n + 1
            pieces.append(array[..., low : low + n][..., ::step])
        else:
            pieces.append(zeros(n) + array[..., element : element + 1])
        done = position + n
    pieces += [zeros(first + length - done)] if first + length > done else []
    return da.concatenate(pieces, axis=-1)


def _row_layout(problem: Problem, chunk: int) -> tuple[int, int, int, int]:
    """Return the number of rows along the last axis, their length, the origin and the skip."""
    samples, taps, outputs, start, _ = problem.axes[-1]
    if problem.boundary == "wrap" and max(taps, outputs) <= samples:
        fewest = max(ceil_div(samples, chunk), 2)
        for rows in range(fewest, 4 * fewest):
            if samples % rows == 0 and is_smooth(rows):
                return rows, samples // rows, start, 0
    needed, origin, skip = outputs + taps - 1, start - taps + 1, taps - 1
    if problem.zero_extended and start >= 0:
        needed, origin, skip = (
            max(start + outputs, samples + taps - 1 - start, samples, taps),
            0,
            start,
        )
    return next_padded_length(max(ceil_div(needed, chunk), 2), 1), chunk, origin, skip


def _by_rows(problem: Problem, settings: Settings, x: Array, h: Array, workers: int) -> Array:
    """Convolve along the last axis across chunks, and along any other within them."""
    *others, last = problem.axes
    chunk, row_axis = max(*x.chunks[-1], *h.chunks[-1]), len(others)
    rows, m, origin, skip = _row_layout(problem, chunk)
    top = _top(problem, settings, row_axis, rows, workers)
    as_columns, as_rows = {-2: -1, -1: ceil_div(m, rows)}, {-2: 1, -1: -1}

    def residues(array: Array, first: int, count: int, boundary: Boundary) -> Array:
        array = _extended(array, first, min(count, rows * m), rows * m, boundary)
        array = _exchanged(array, dict.fromkeys(problem.convolved, -1) | {row_axis: m})
        array = array.reshape((*array.shape[:-1], rows, m), merge_chunks=False)
        return _exchanged(_split(top, _exchanged(array, as_columns)), as_rows)

    reach = rows * m if problem.boundary in ("wrap", "constant") else last.reach[1]
    x, h = residues(x, origin, reach, problem.boundary), residues(h, 0, last.taps, "constant")
    local = dataclasses.replace(problem, axes=(*others, top.residues, Axis(m, m, m)))
    twisted = functools.partial(top.convolve_twisted, local)
    frequencies = da.from_array(top.frequencies[:, None], chunks=1)
    y = _mapped(twisted, top.dtype, _residue_chunks(local, x, h), x, h, frequencies)
    y = _exchanged(_merge(top, _exchanged(y, as_columns), 0, rows, problem.dtype), as_rows)
    return y.reshape((*y.shape[:-2], rows * m), merge_chunks=False)[..., skip : skip + last.outputs]


def _count(problem: Problem, x: Array, h: Array) -> int:
    """Return how many chunks one convolution of the batch is spread over."""
    return max(math.prod(a.numblocks[axis] for axis in problem.convolved) for a in (x, h))


def convolve_across_chunks(
    problem: Problem, settings: Settings, x: Array, h: Array, workers: int
) -> Array:
    """Return the lazy result for finite Dask arrays, with zero as the fill value."""
    shared = [n for n, axis in enumerate(problem.axes) if axis.batch and axis.samples == axis.taps]
    h = h.rechunk({index: x.chunks[index] for index in shared})
    slab = max(problem.convolved, key=lambda n: (x.numblocks[n], h.numblocks[n], -n))
    wide = [n for n in problem.convolved if x.shape[n] >= max(_count(problem, x, h), 2)]
    if across := [n for n in wide if n != slab]:
        return _by_slabs(problem, settings, x, h, slab, across[-1], workers)
    long = max(problem.convolved, key=lambda n: x.shape[n] + h.shape[n])
    axes = (*problem.axes[:long], *problem.axes[long + 1 :], problem.axes[long])
    x, h = (da.moveaxis(array, long, -1) for array in (x, h))
    y = _by_rows(dataclasses.replace(problem, axes=axes), settings, x, h, workers)
    return da.moveaxis(y, -1, long)
