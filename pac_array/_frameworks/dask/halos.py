"""The graph for a large x and a filter that fits in one task: overlap-save over Dask's chunks.

Each task computes one chunk of y. It needs the matching chunk of x and a *halo*, which is the
nearby samples of the neighbouring chunks. Separate tasks cut the halos out, so that only the halos
travel between workers. At an end of x, the task's engine supplies the boundary as it does for a
whole array.
"""

import dataclasses
import functools
import itertools
import math
import threading
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from pac_array._arrays.library import Array
from pac_array._cache import cache
from pac_array._core.convolution import Convolution, plan_convolution
from pac_array._core.engines import choose_engine
from pac_array._frameworks.dask.chunks import Chunks, chunk_edges, overlaps, result_chunks
from pac_array._problem import Axis, Boundary, Operation, Problem, Range
from pac_array._values import missing, rules
from pac_array._values.user_warnings import Caller, find_caller, pointing_at

ChunkRange = tuple[int, Range]
"""Along one axis, the index of a chunk of x and a range of the elements within that chunk."""


class _TaskAxis(NamedTuple):
    """What one task computes and reads along one axis."""

    axis: Axis
    """The axis of the task's local problem, whose x is the `sources` joined together."""
    sources: list[ChunkRange]
    """The parts of x that the task reads, in order."""
    h_range: Range
    """The part of h that the task reads. That is all of h, unless this is a batch axis."""


# Building the graph. A graph is a dictionary from keys to tasks. The key of a chunk is the array's
# name followed by the chunk's indices. A task is a tuple of a function and its arguments, in which
# Dask replaces each key by its value.


def convolve_with_halos(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Return the lazy result of a plain problem, with the dtype `operation.dtype`.

    `h` is a NumPy array, or a Dask array that one task can hold.
    """
    caller = find_caller() if _may_warn(operation, h) else None
    # Make h a single chunk. The user may change a NumPy filter before the graph runs, so copy it.
    h = h.rechunk(-1) if isinstance(h, da.Array) else da.from_array(h.copy(), chunks=-1)
    h_key = (h.name, *[0] * h.ndim)
    problem = operation.problem
    # Dask takes arrays with equal names to be equal, so the name is a hash of all the arguments.
    choices = operation[1:]  # All fields but the problem.
    name = f"convolve-{tokenize(x, h, dataclasses.astuple(problem), choices, workers, caller)}"
    y_chunks = result_chunks(problem, x.chunks)
    task_axes_by_chunk = [
        _task_axes(axis, x_lengths, y_lengths, problem.boundary)
        for axis, x_lengths, y_lengths in zip(problem.axes, x.chunks, y_chunks, strict=True)
    ]

    graph: dict[Any, Any] = {}
    for indices in np.ndindex(*map(len, y_chunks)):
        task_axes = [task_axes_by_chunk[n][index] for n, index in enumerate(indices)]
        local = dataclasses.replace(problem, axes=tuple(task_axis.axis for task_axis in task_axes))
        h_ranges = tuple(task_axis.h_range for task_axis in task_axes)
        task = _ChunkTask(
            filter_name=h.name,
            operation=operation._replace(problem=local),
            h_ranges=h_ranges,
            workers=workers,
            caller=caller,
        )
        x_keys = _source_keys(graph, f"halo-{name}", x, task_axes, chosen=[])
        graph[(name, *indices)] = (task.run, h_key, x_keys)
    whole_graph = HighLevelGraph.from_collections(name, graph, dependencies=[x, h])
    return da.Array(whole_graph, name, y_chunks, meta=np.empty((0,) * x.ndim, operation.dtype))


def _may_warn(operation: Operation, h: Array) -> bool:
    """Return whether a task may warn that "omit" is unsound. A lazy h cannot be tested yet."""
    if operation.nan_policy != "omit" or operation.exact:
        return False
    return isinstance(h, da.Array) or bool(missing.taps_nearly_cancel(operation.problem, h).any())


def _task_axes(
    axis: Axis, x_chunks: Chunks, y_chunks: Chunks, boundary: Boundary
) -> list[_TaskAxis]:
    """Return a `_TaskAxis` for each chunk of y along one axis."""
    x_edges = chunk_edges(x_chunks)
    task_axes = []
    for outputs in itertools.pairwise(chunk_edges(y_chunks)):
        # These outputs read one range of x, or two if their window wraps around.
        local, x_ranges, h_range = axis.cropped(outputs, boundary)
        sources = [source for x_range in x_ranges for source in overlaps(x_edges, *x_range)]
        task_axes.append(_TaskAxis(local, sources, h_range))
    return task_axes


def _source_keys(
    graph: dict[Any, Any],
    halo_name: str,
    x: Array,
    task_axes: list[_TaskAxis],
    chosen: list[ChunkRange],
) -> Any:
    """Return the keys of the parts of x that one task reads, in nested lists as for `np.block`.

    The recursion picks one source along each axis, and `chosen` holds its picks so far. For a part
    that is not a whole chunk, it adds the task that cuts out that halo to `graph`.
    """
    if len(chosen) < len(task_axes):
        sources = task_axes[len(chosen)].sources
        return [
            _source_keys(graph, halo_name, x, task_axes, [*chosen, source]) for source in sources
        ]
    indices, ranges = zip(*chosen, strict=True)
    chunk_key = (x.name, *indices)
    whole_chunk = tuple((0, x.chunks[n][index]) for n, index in enumerate(indices))
    if ranges == whole_chunk:
        return chunk_key
    halo_key = (halo_name, *indices, *itertools.chain(*ranges))
    graph[halo_key] = (functools.partial(_cut_halo, ranges), chunk_key)
    return halo_key


# The tasks, which run on the workers.


def _slices(ranges: tuple[Range, ...]) -> tuple[slice, ...]:
    return tuple(slice(start, stop) for start, stop in ranges)


def _cut_halo(ranges: tuple[Range, ...], chunk: Array) -> Array:
    return chunk[_slices(ranges)].copy()  # A view would keep the whole chunk alive.


class _ChunkTask(NamedTuple):
    """The convolution that gives one chunk of y."""

    filter_name: str
    """Dask's name for h, which identifies its values."""
    operation: Operation
    """The operation on the parts of x and h that the task reads."""
    h_ranges: tuple[Range, ...]
    """The part of h that the task reads."""
    workers: int
    caller: Caller | None
    """The user's line that a warning points at, or None if there can be no warning."""

    def run(self, h: Array, x_parts: list[Any]) -> Array:
        """Return the chunk of y, given all of h and the arrays that `_source_keys` named."""
        problem = self.operation.problem
        x = _join_parts(x_parts)
        h = h[_slices(self.h_ranges)]
        engine = choose_engine(self.operation.engine, x, problem.dtype)
        operation = self.operation._replace(engine=engine)
        h_part_name = f"{self.filter_name}{self.h_ranges}"
        interior = _prepare_once(h_part_name, h, operation, self.workers)
        bound_call = rules.bind(operation, interior.moved(problem))
        with pointing_at(self.caller):
            y = bound_call(x, h, None, self.workers)  # There is no `out`.
        return y.astype(operation.dtype, copy=False)


def _join_parts(parts: list[Any]) -> Array:
    """Return ``np.block(parts)``, but with no copy if the nested lists hold only one array."""
    innermost = parts
    while isinstance(innermost, list) and len(innermost) == 1:
        innermost = innermost[0]
    return np.block(parts) if isinstance(innermost, list) else innermost


_preparing = threading.Lock()
"""Keeps the threads of one worker from all preparing the same filter at once."""


def _prepare_once(h_name: str, h: Array, operation: Operation, workers: int) -> Convolution:
    """Return a convolution with h prepared, which each worker process caches under `h_name`.

    The convolution is planned for an interior chunk, whose outputs read no boundary.
    `Convolution.moved` adapts it to any task with the same shape of y, whatever that task's x and
    boundary. So all chunks of one shape share the prepared filter.
    """
    problem = operation.problem
    interior = Problem(tuple(map(_interior_axis, problem.axes)), problem.dtype)
    key = h_name, interior, operation.engine, operation.method
    with _preparing:
        prepared: Convolution | None = cache.get(key)
        if prepared is None:
            unprepared = plan_convolution(interior, operation.engine, operation.method, reused=True)
            prepared = unprepared.prepare(h, workers)
            filter_tiles = math.prod(prepared.plan.tile_counts("h"))
            cache.put(key, prepared, nbytes=prepared.plan.tile_bytes * filter_tiles)
    return prepared


def _interior_axis(axis: Axis) -> Axis:
    """Return an axis with the same taps and outputs, whose x is exactly the window they read."""
    if axis.batch:
        return axis
    _, window_length = axis.reach
    return Axis(samples=window_length, taps=axis.taps, outputs=axis.outputs, start=axis.taps - 1)
