"""Both arrays large: the top splits run across the chunks, and each residue is convolved locally.

With several axes, the others are split while the chunks are slabs along one. An exchange then gives
each task some frequencies with all of that axis, and a second brings the result back.

A single long axis is laid out as rows, and is split across them. That takes an exchange to columns
and one back to rows, each way: four in all. Row k is then a residue modulo z^m - c_k, and stays
where it is, in whatever order the splits left it.

The first split of real data drops conjugate residues, so little more than half of them travel.
An exchange costs more by its pieces than by its bytes, so x and h travel as a pair where they can.
"""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from pac_array._arrays.dispatch import HOST
from pac_array._arrays.library import Array
from pac_array._arrays.windows import slice_axis, window
from pac_array._cache import cache
from pac_array._core.engines import choose_engine, engine
from pac_array._frameworks.dask.chunks import result_chunks
from pac_array._math.numbers import ceil_div
from pac_array._math.ordering import digit_reversal
from pac_array._math.radices import is_smooth, kept_residues, next_padded_length
from pac_array._math.twiddles import rounded_roots
from pac_array._plan.tiles import Tiling
from pac_array._planner.costs.model import CostModel
from pac_array._planner.tilings import Factoring, padding, single_tiles
from pac_array._planner.transforms import Splits, choose_splits
from pac_array._problem import Axis, Boundary, Operation, Problem, runs
from pac_array._transforms.unordered import Butterflies
from pac_array._values import rules


class _Top(NamedTuple):
    """The splits of some axes. Their radices are fixed here, so all workers have one order."""

    splits: Splits
    tilings: tuple[Tiling, ...]
    operation: Operation
    workers: int

    @property
    def data(self) -> str:
        """The dtype before the splits."""
        return self.operation.problem.dtype

    @property
    def dtype(self) -> str:
        """The dtype after them."""
        return np.result_type(self.data, np.complex64).name

    @property
    def headroom(self) -> float:
        """A power of two that residues are divided by while they travel, so that none overflows."""
        return 2.0 ** (1 + math.prod(tiling.length for tiling in self.tilings).bit_length())

    def _enlarged(self, residues: Array) -> Array:
        """Return residues at their true size, or None if that overflows."""
        with contextlib.suppress(FloatingPointError), np.errstate(all="ignore", over="raise"):
            return residues * self.headroom
        return None

    def residues(self, axis: int) -> int:
        """Return how many residues an axis is split into."""
        first, *later = dict(self.splits)[axis]
        drops = self.data != self.dtype and axis == self.splits[0][0]
        return kept_residues(first, drops) * math.prod(later)

    def _butterflies(self, block: Array) -> Butterflies:
        lengths = dict(enumerate(block.shape)) | {t.axis: t.length for t in self.tilings}
        name = choose_engine(self.operation.engine, block, self.data)
        return cache.build(Butterflies, tuple(lengths.values()), self.splits, self.data, name)

    def extend(self, block: Array, boundary: Boundary | None) -> Array:
        """Bring a chunk to the lengths of the splits: one of x by its boundary, or one of h."""
        for axis, length, _, _, origin, *_ in self.tilings:
            block = window(block, axis, origin if boundary else 0, length, boundary or "constant")
        return block

    def split(self, block: Array) -> Array:
        """Split an extended chunk, and divide by `headroom`."""
        return self._butterflies(block).split(block * (1 / self.headroom), None, self.workers)

    def merge(self, block: Array) -> Array:
        """Merge a chunk of the result, and keep what did not wrap around."""
        larger = self._enlarged(block)
        block = self._butterflies(block).merge(
            block if larger is None else larger, None, self.workers
        )
        if larger is None:
            with np.errstate(over="ignore"):
                block *= self.headroom
        for tiling in self.tilings:
            block = slice_axis(block, tiling.axis, tiling.skip, tiling.skip + tiling.step)
        return np.ascontiguousarray(block)

    def convolve(self, problem: Problem, *operands: Array) -> Array:
        """Convolve residues along the axes of `problem` that are not batches."""
        x, h = _unpaired(operands)
        axes = tuple(
            Axis(n, k, max(n, k), batch=True) if axis.batch else axis._replace(samples=n)
            for axis, n, k in zip(problem.axes, x.shape, h.shape, strict=True)
        )
        name = choose_engine(self.operation.engine, x, self.dtype)
        local = Problem(axes, self.dtype, problem.boundary)
        unchecked = self.operation.nan_policy == "unchecked"
        operation = self.operation.variant("unchecked" if unchecked else "propagate")
        run = rules.bind(operation._replace(problem=local, dtype=self.dtype, engine=name))
        if (larger := self._enlarged(h)) is not None:
            return run(x, larger, None, self.workers)
        with np.errstate(over="ignore"):
            return run(x * self.headroom, h, None, self.workers)

    def convolve_twisted(self, problem: Problem, frequencies: Array, *operands: Array) -> Array:
        """Convolve rows modulo z^m - c: scaling z by an m-th root of c makes that circular."""
        x, h = _unpaired(operands)
        m, axes = x.shape[-1], list(problem.axes)
        if problem.boundary != "wrap":  # The rows wrap, so the other axes get their margins here.
            for index in problem.convolved[:-1]:
                x = window(x, index, *axes[index].reach, problem.boundary)
                axes[index] = axes[index]._replace(start=axes[index].taps - 1)
        twist = rounded_roots(frequencies * np.arange(m), m * self.tilings[0].length, self.dtype)
        y = self.convolve(Problem(tuple(axes), self.dtype, "wrap"), x * twist, h * twist)
        y *= twist.conj()
        return y


def _model(operation: Operation) -> CostModel:
    return engine(choose_engine(operation.engine, HOST, operation.problem.dtype)).model()


def _top(tilings: list[Tiling], operation: Operation, workers: int) -> _Top:
    lengths = {tiling.axis: tiling.length for tiling in tilings}
    shape = tuple(lengths.get(axis, 1) for axis in range(max(lengths) + 1))
    splits = choose_splits(shape, tuple(lengths), operation.problem.dtype, _model(operation))
    return _Top(splits, tuple(tilings), operation, workers)


def _mapped(function: Callable[..., Array], dtype: str, lengths: Array, *arrays: Array) -> Array:
    meta = np.empty((0,) * len(lengths), dtype)
    return da.map_blocks(function, *arrays, chunks=tuple(lengths), meta=meta)


def _exchanged(array: Array, chunks: dict[int, Any]) -> Array:
    """Rechunk, with no intermediate chunk larger than those at either end."""
    return array.rechunk(chunks, block_size_limit=1)


def _paired(x: Array, h: Array) -> list[Array]:
    """Return x and h as one array if they are chunked alike. Their first axis is there for this."""
    if x.chunks != h.chunks:
        return [x, h]
    return [_mapped(lambda *pair: np.concatenate(pair), x.dtype, ((2,), *x.chunks[1:]), x, h)]


def _unpaired(operands: Sequence[Array]) -> tuple[Array, Array]:
    return operands[0][:1], operands[-1][-1:]


def _resized(
    function: Callable[[Array], Array], dtype: str, lengths: dict[int, int], array: Array
) -> Array:
    """Map a function that gives these axes, which are in one piece, these lengths."""
    chunks = [(lengths[n],) if n in lengths else own for n, own in enumerate(array.chunks)]
    return _mapped(function, dtype, chunks, array)


def _split(top: _Top, array: Array) -> Array:
    return _resized(top.split, top.dtype, {n: top.residues(n) for n, _ in top.splits}, array)


def _merge(top: _Top, array: Array) -> Array:
    return _resized(top.merge, top.data, {t.axis: t.step for t in top.tilings}, array)


def _batch(length: int) -> Axis:
    return Axis(length, length, length, batch=True)


def _residue_chunks(problem: Problem, operands: list[Array]) -> list[tuple[int, ...]]:
    x, h = _unpaired(operands)
    return [
        (x if axis.samples > 1 else h).chunks[index] if axis.batch else (axis.outputs,)
        for index, axis in enumerate(problem.axes)
    ]


def _by_slabs(
    problem: Problem,
    operation: Operation,
    x: Array,
    h: Array,
    slab: int,
    across: list[int],
    workers: int,
) -> Array:
    """Split the axes `across` within slabs, and convolve along the others after an exchange."""
    factoring, count = Factoring(_model(operation)), _count(problem, x, h)
    tilings = [min(single_tiles(problem, n, factoring), key=lambda t: t.length) for n in across]
    top, whole = _top(tilings, operation, workers), dict.fromkeys(problem.convolved, -1)

    def slabs(array: Array, boundary: Boundary | None) -> Array:
        if any(array.numblocks[axis] > 1 for axis in across):
            array = _exchanged(array, whole | {slab: ceil_div(array.shape[slab], count)})
        extend = functools.partial(top.extend, boundary=boundary)
        return _resized(extend, top.data, {t.axis: t.length for t in tilings}, array)

    pencils = whole | {across[0]: ceil_div(top.residues(across[0]), count)}
    x, h = slabs(x, problem.boundary), slabs(h, None)
    operands = [_exchanged(_split(top, array), pencils) for array in _paired(x, h)]
    axes = (_batch(top.residues(n)) if n in across else a for n, a in enumerate(problem.axes))
    local = dataclasses.replace(problem, axes=tuple(axes))
    back, convolve = result_chunks(local, x.chunks), functools.partial(top.convolve, local)
    y = _mapped(convolve, top.dtype, _residue_chunks(local, operands), *operands)
    return _merge(top, _exchanged(y, {index: back[index] for index in problem.convolved}))


def _extended(array: Array, first: int, count: int, length: int, boundary: Boundary) -> Array:
    """Return `count` positions of the last axis from `first` on, with zeros up to `length`."""
    chunks, pieces, done = (*array.chunks[:-1], max(array.chunks[-1])), [], first

    def zeros(n: int) -> Array:
        return da.zeros((*array.shape[:-1], n), dtype=array.dtype, chunks=chunks)

    for run in runs(first, first + count, array.shape[-1], boundary):
        position, n, element, step = run
        pieces += [zeros(position - done)] if position > done else []
        if step:
            pieces.append(array[..., run.elements.start : run.elements.stop][..., ::step])
        else:
            pieces.append(zeros(n) + array[..., element : element + 1])
        done = position + n
    pieces += [zeros(first + length - done)] if first + length > done else []
    return da.concatenate(pieces, axis=-1)


def _row_layout(problem: Problem, chunk: int) -> tuple[int, int, int, int]:
    """Return the number of rows along the last axis, their length, the origin and the skip."""
    samples, taps, outputs, start, *_ = problem.axes[-1]
    if problem.boundary == "wrap" and max(taps, outputs) <= samples:
        fewest = max(ceil_div(samples, chunk), 2)
        for rows in range(fewest, 4 * fewest):
            if samples % rows == 0 and is_smooth(rows):
                return rows, samples // rows, start, 0
    needed, origin, skip = padding(problem.axes[-1], problem.zero_extended)
    return next_padded_length(max(ceil_div(needed, chunk), 2), 1), chunk, origin, skip


def _by_rows(problem: Problem, x: Array, h: Array, operation: Operation, workers: int) -> Array:
    """Convolve along the last axis across chunks, and along any other within them."""
    *others, last = problem.axes
    chunk, row_axis = max(*x.chunks[-1], *h.chunks[-1]), len(others)
    rows, m, origin, skip = _row_layout(problem, chunk)
    top = _top([Tiling(row_axis, rows, rows, 1)], operation, workers)
    as_columns, as_rows = {-2: -1, -1: ceil_div(m, rows)}, {-2: 1, -1: -1}

    def in_rows(array: Array, first: int, count: int, boundary: Boundary) -> Array:
        array = _extended(array, first, min(count, rows * m), rows * m, boundary)
        array = _exchanged(array, dict.fromkeys(problem.convolved, -1) | {row_axis: m})
        return array.reshape((*array.shape[:-1], rows, m), merge_chunks=False)

    reach = rows * m if problem.boundary in ("wrap", "constant") else last.reach[1]
    pair = _paired(
        in_rows(x, origin, reach, problem.boundary), in_rows(h, 0, last.taps, "constant")
    )
    operands = [_exchanged(_split(top, _exchanged(array, as_columns)), as_rows) for array in pair]
    kept = digit_reversal(top.splits[0][1])[: top.residues(row_axis)]
    local = dataclasses.replace(problem, axes=(*others, _batch(kept.size), Axis(m, m, m)))
    twisted = functools.partial(top.convolve_twisted, local)
    frequencies = da.from_array(kept[:, None], chunks=1)
    y = _mapped(twisted, top.dtype, _residue_chunks(local, operands), frequencies, *operands)
    y = _exchanged(_merge(top, _exchanged(y, as_columns)), as_rows)
    return y.reshape((*y.shape[:-2], rows * m), merge_chunks=False)[..., skip : skip + last.outputs]


def _count(problem: Problem, x: Array, h: Array) -> int:
    """Return how many chunks one convolution of the batch is spread over."""
    return max(math.prod(a.numblocks[axis] for axis in problem.convolved) for a in (x, h))


def convolve_across_chunks(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Return the lazy result for finite Dask arrays, with zero as the fill value."""
    x, h = (da.map_blocks(operator.itemgetter(None), a, new_axis=0, dtype=a.dtype) for a in (x, h))
    y = _across_chunks(operation.problem.batched((1,)), operation, x, h, workers)
    return da.map_blocks(operator.itemgetter(0), y, drop_axis=0, dtype=y.dtype)


def _across_chunks(
    problem: Problem, operation: Operation, x: Array, h: Array, workers: int
) -> Array:
    shared = [n for n, axis in enumerate(problem.axes) if axis.batch and axis.samples == axis.taps]
    h = h.rechunk({index: x.chunks[index] for index in shared})
    slab = max(problem.convolved, key=lambda n: (x.numblocks[n], h.numblocks[n], -n))
    wide = [n for n in problem.convolved if x.shape[n] >= max(_count(problem, x, h), 2)]
    if across := [n for n in wide if n != slab]:
        return _by_slabs(problem, operation, x, h, slab, across, workers)
    long = max(problem.convolved, key=lambda n: x.shape[n] + h.shape[n])
    axes = (*problem.axes[:long], *problem.axes[long + 1 :], problem.axes[long])
    x, h = (da.moveaxis(array, long, -1) for array in (x, h))
    y = _by_rows(dataclasses.replace(problem, axes=axes), x, h, operation, workers)
    return da.moveaxis(y, -1, long)
