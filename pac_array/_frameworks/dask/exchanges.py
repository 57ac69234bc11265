"""The graph for a large x and a large h: a permutation-avoiding transform across Dask's chunks.

The *top splits*, which are the first stages of the transform, reduce the convolution to many small
ones, one for each residue. Each task does some of those. `top_splits.py` has the arithmetic.
Between the steps comes an *exchange*: a rechunking in which every chunk sends a part to every
other. There are two layouts.

- **By slabs**, for several long axes. The array is divided along one convolved axis, into *slabs*.
  Each task does the splits along the other long axes of its slab. An exchange then gives each task
  some residues with all of the slab axis. A second exchange brings the result back to slabs for the
  merges.
- **By rows**, for one long axis. That axis is reshaped to rows of length m. The splits combine
  elements of one column, so they take an exchange to columns and one back to rows. Row k is then a
  residue modulo z^m - c_k, and the rows stay in digit-reversed order. The merges take two more
  exchanges.

The first split of real data drops the conjugate residues, so little more than half of them travel.
The cost of an exchange depends more on its number of messages than on its bytes. So if x and h are
chunked alike they travel as a *pair*: one array in which they are stacked on an extra first axis.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from pac_array._arrays.library import Array
from pac_array._frameworks.dask.chunks import Chunks, result_chunks
from pac_array._frameworks.dask.top_splits import (
    TopSplits,
    host_cost_model,
    plan_top_splits,
    unpaired,
)
from pac_array._math.numbers import ceil_div
from pac_array._math.ordering import digit_reversal
from pac_array._math.radices import is_smooth, next_padded_length
from pac_array._plan.tiles import Tiling
from pac_array._planner.tilings import Factoring, shortest_single_tile, single_tiles
from pac_array._problem import Axis, Boundary, Operation, Problem, runs

_WHOLE = -1
"""The chunk length by which `rechunk` means the whole axis."""

_MOST_ROWS_FACTOR = 4
"""To avoid padding, a periodic axis may take up to this many times the rows that it needs."""


def convolve_across_chunks(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Return the lazy result of a plain problem on finite Dask arrays. The fill value must be 0."""
    # From here on every array has the pair axis, which is a batch axis of length 1 in the problem.
    add_pair_axis = operator.itemgetter(None)  # chunk[None]
    drop_pair_axis = operator.itemgetter(0)  # chunk[0]
    x = da.map_blocks(add_pair_axis, x, new_axis=0, dtype=x.dtype)
    h = da.map_blocks(add_pair_axis, h, new_axis=0, dtype=h.dtype)
    operation = operation._replace(problem=operation.problem.batched((1,)))
    y = _by_slabs_or_rows(operation, x, h, workers)
    return da.map_blocks(drop_pair_axis, y, drop_axis=0, dtype=y.dtype)


def _by_slabs_or_rows(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Convolve by slabs if a second axis is long enough to share out, and otherwise by rows."""
    problem = operation.problem
    # A task needs the same items of x and of h, along each batch axis where neither broadcasts.
    shared_batches = [
        n for n, axis in enumerate(problem.axes) if axis.batch and axis.samples == axis.taps
    ]
    h = h.rechunk({n: x.chunks[n] for n in shared_batches})

    # The slab axis is the one that has the most chunks already, or the first of those.
    slab_axis = max(problem.convolved, key=lambda n: (x.numblocks[n], h.numblocks[n], -n))
    # An axis is worth splitting if it has a sample for each task, and two samples at least.
    least_length = max(_chunk_count(problem, x, h), 2)
    split_axes = [n for n in problem.convolved if n != slab_axis and x.shape[n] >= least_length]
    if split_axes:
        return _by_slabs(operation, x, h, slab_axis, split_axes, workers)

    longest = max(problem.convolved, key=lambda n: x.shape[n] + h.shape[n])
    axes = (*problem.axes[:longest], *problem.axes[longest + 1 :], problem.axes[longest])
    longest_last = operation._replace(problem=dataclasses.replace(problem, axes=axes))
    x = da.moveaxis(x, longest, -1)
    h = da.moveaxis(h, longest, -1)
    y = _by_rows(longest_last, x, h, workers)
    return da.moveaxis(y, -1, longest)


def _chunk_count(problem: Problem, x: Array, h: Array) -> int:
    """Return how many chunks one item of the batch is spread over, in x or in h if that is more."""
    return max(math.prod(array.numblocks[n] for n in problem.convolved) for array in (x, h))


def _by_slabs(
    operation: Operation, x: Array, h: Array, slab_axis: int, split_axes: list[int], workers: int
) -> Array:
    """Split `split_axes` within slabs, exchange, and convolve the residues along the other axes."""
    problem = operation.problem
    chunk_count = _chunk_count(problem, x, h)
    # Cover each split axis with one tile, the shortest that the engine's radices allow.
    factoring = Factoring(host_cost_model(operation))
    tilings = [
        min(single_tiles(problem, n, factoring), key=lambda tiling: tiling.length)
        for n in split_axes
    ]
    top = plan_top_splits(tilings, operation, workers)
    undivided = dict.fromkeys(problem.convolved, _WHOLE)

    def extended_slabs(array: Array, boundary: Boundary | None) -> Array:
        """Rechunk to slabs if need be, and extend the split axes to the lengths of the tile."""
        if any(array.numblocks[n] > 1 for n in split_axes):
            thickness = ceil_div(array.shape[slab_axis], chunk_count)
            array = _exchanged(array, undivided | {slab_axis: thickness})
        extend = functools.partial(top.extend, boundary=boundary)
        lengths = {tiling.axis: tiling.length for tiling in tilings}
        return _map_resizing(extend, top.data_dtype, lengths, array)

    x = extended_slabs(x, problem.boundary)
    h = extended_slabs(h, boundary=None)  # The filter is only padded with zeros.

    # After the splits, the tasks share out the residues of the first split axis.
    shared_axis = split_axes[0]
    by_residues = undivided | {shared_axis: ceil_div(top.residue_count(shared_axis), chunk_count)}
    operands = [_exchanged(_split(top, array), by_residues) for array in _paired(x, h)]

    # Residues are convolved independently, so each split axis has become a batch axis.
    axes = list(problem.axes)
    for n in split_axes:
        axes[n] = _batch_axis(top.residue_count(n))
    residue_problem = dataclasses.replace(problem, axes=tuple(axes))
    convolve = functools.partial(top.convolve, residue_problem)
    y_chunks = _convolved_chunks(residue_problem, operands)
    y = _map_chunks(convolve, top.residue_dtype, y_chunks, *operands)

    slab_chunks = result_chunks(residue_problem, x.chunks)
    y = _exchanged(y, {n: slab_chunks[n] for n in problem.convolved})
    return _merge(top, y)


class _RowLayout(NamedTuple):
    """How the one tile that covers the last axis is reshaped to rows."""

    rows: int
    row_length: int
    origin: int
    """The position of x at which the tile starts."""
    skip: int
    """The index of the first output in the tile."""


def _by_rows(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Convolve along the last axis across chunks, and along any other axis within them."""
    problem = operation.problem
    *other_axes, last_axis = problem.axes
    row_axis = len(other_axes)  # After the reshaping, this axis counts the rows.
    layout = _choose_row_layout(problem, chunk_length=max(*x.chunks[-1], *h.chunks[-1]))
    rows = layout.rows
    m = layout.row_length
    tile_length = rows * m
    all_rows = Tiling(row_axis, length=rows, step=rows, tiles=1)
    top = plan_top_splits([all_rows], operation, workers)
    # The chunk lengths along the last two axes, whose shape is (rows, m).
    as_columns = {-2: _WHOLE, -1: ceil_div(m, rows)}
    as_rows = {-2: 1, -1: _WHOLE}

    def reshaped_to_rows(array: Array, first: int, count: int, boundary: Boundary) -> Array:
        """Return the tile that holds `count` positions from `first` on, one row to a chunk."""
        array = _padded_window(array, first, min(count, tile_length), tile_length, boundary)
        array = _exchanged(array, dict.fromkeys(problem.convolved, _WHOLE) | {row_axis: m})
        return array.reshape((*array.shape[:-1], rows, m), merge_chunks=False)

    # A boundary that mirrors or repeats an edge goes only as far as the outputs read.
    _, positions_read = last_axis.reach
    x_count = tile_length if problem.boundary in ("wrap", "constant") else positions_read
    x = reshaped_to_rows(x, layout.origin, x_count, problem.boundary)
    h = reshaped_to_rows(h, first=0, count=last_axis.taps, boundary="constant")
    operands = []
    for array in _paired(x, h):
        residues = _split(top, _exchanged(array, as_columns))
        operands.append(_exchanged(residues, as_rows))

    # Each row is convolved on its own. Its frequency says which modulus z^m - c it has.
    _, radices = top.splits[0]
    frequencies = digit_reversal(radices)[: top.residue_count(row_axis)]
    axes = (*other_axes, _batch_axis(frequencies.size), Axis(samples=m, taps=m, outputs=m))
    residue_problem = dataclasses.replace(problem, axes=axes)
    convolve = functools.partial(top.convolve_twisted, residue_problem)
    frequency_of_row = da.from_array(frequencies[:, None], chunks=1)
    y_chunks = _convolved_chunks(residue_problem, operands)
    y = _map_chunks(convolve, top.residue_dtype, y_chunks, frequency_of_row, *operands)

    y = _merge(top, _exchanged(y, as_columns))
    y = _exchanged(y, as_rows)
    y = y.reshape((*y.shape[:-2], tile_length), merge_chunks=False)
    return y[..., layout.skip : layout.skip + last_axis.outputs]


def _choose_row_layout(problem: Problem, chunk_length: int) -> _RowLayout:
    """Lay out the last axis as at least two rows, none of them longer than `chunk_length`."""
    axis = problem.axes[-1]
    if problem.boundary == "wrap" and max(axis.taps, axis.outputs) <= axis.samples:
        # A periodic axis needs no padding, if a number with only small primes divides its length.
        fewest_rows = max(ceil_div(axis.samples, chunk_length), 2)
        for rows in range(fewest_rows, _MOST_ROWS_FACTOR * fewest_rows):
            if axis.samples % rows == 0 and is_smooth(rows):
                return _RowLayout(rows, axis.samples // rows, origin=axis.start, skip=0)
    least_length, origin, skip = shortest_single_tile(axis, problem.zero_extended)
    fewest_rows = max(ceil_div(least_length, chunk_length), 2)
    rows = next_padded_length(fewest_rows, multiple=1)
    return _RowLayout(rows, chunk_length, origin, skip)


def _padded_window(array: Array, first: int, count: int, length: int, boundary: Boundary) -> Array:
    """Return the positions ``first:first + count`` of the last axis, zero-padded to `length`.

    Positions outside the array follow `boundary`, and the constant is zero.
    """
    chunks = (*array.chunks[:-1], max(array.chunks[-1]))

    def zeros(width: int) -> Array:
        return da.zeros((*array.shape[:-1], width), dtype=array.dtype, chunks=chunks)

    parts = []
    position = first  # The parts so far cover the positions before this one.
    # A run is a stretch of positions that holds `run.elements` forwards (step 1), backwards (-1) or
    # repeated (0). The positions of a constant boundary are in no run.
    for run in runs(first, first + count, array.shape[-1], boundary):
        if run.position > position:
            parts.append(zeros(run.position - position))
        elements = array[..., run.elements.start : run.elements.stop]
        if run.step:
            parts.append(elements[..., :: run.step])
        else:  # The run repeats one element.
            parts.append(zeros(run.length) + elements)
        position = run.position + run.length
    if first + length > position:
        parts.append(zeros(first + length - position))
    return da.concatenate(parts, axis=-1)


# The steps that both layouts use.


def _exchanged(array: Array, chunks: dict[int, Any]) -> Array:
    """Rechunk the axes that are keys of `chunks`.

    Dask may do so in steps. It lifts `block_size_limit` to the size of the largest old or new
    chunk, so a limit of 1 byte means that no chunk on the way is larger than those.
    """
    return array.rechunk(chunks, block_size_limit=1)


def _paired(x: Array, h: Array) -> list[Array]:
    """Return a list of one pair if x and h are chunked alike, and otherwise of x and h."""
    if x.chunks != h.chunks:
        return [x, h]
    pair_chunks = ((2,), *x.chunks[1:])
    return [_map_chunks(lambda *both: np.concatenate(both), x.dtype, pair_chunks, x, h)]


def _split(top: TopSplits, array: Array) -> Array:
    """Add the tasks that split each chunk. A chunk must hold all of each split axis."""
    lengths = {axis: top.residue_count(axis) for axis, _ in top.splits}
    return _map_resizing(top.split, top.residue_dtype, lengths, array)


def _merge(top: TopSplits, residues: Array) -> Array:
    """Add the tasks that merge each chunk, and keep the `tiling.step` outputs of each tile."""
    lengths = {tiling.axis: tiling.step for tiling in top.tilings}
    return _map_resizing(top.merge, top.data_dtype, lengths, residues)


def _batch_axis(length: int) -> Axis:
    return Axis(samples=length, taps=length, outputs=length, batch=True)


def _convolved_chunks(problem: Problem, operands: list[Array]) -> list[Chunks]:
    """Return the chunks of the result, when each task convolves its own chunks of the operands."""
    x, h = unpaired(operands)
    chunks: list[Chunks] = []
    for n, axis in enumerate(problem.axes):
        if not axis.batch:
            chunks.append((axis.outputs,))
        elif axis.samples > 1:
            chunks.append(x.chunks[n])
        else:  # x broadcasts.
            chunks.append(h.chunks[n])
    return chunks


def _map_chunks(
    function: Callable[..., Array], dtype: str, chunks: Sequence[Chunks], *arrays: Array
) -> Array:
    """Apply `function` to the matching chunks of `arrays`. The result has `dtype` and `chunks`."""
    meta = np.empty((0,) * len(chunks), dtype)
    return da.map_blocks(function, *arrays, chunks=tuple(chunks), meta=meta)


def _map_resizing(
    function: Callable[[Array], Array], dtype: str, lengths: dict[int, int], array: Array
) -> Array:
    """Apply `function` to each chunk. It changes each undivided axis n to ``lengths[n]``."""
    chunks = list(array.chunks)
    for n, length in lengths.items():
        chunks[n] = (length,)
    return _map_chunks(function, dtype, chunks, array)
