"""A large x with a filter that fits in memory: each chunk is convolved with a halo of neighbours.

Halos are cut out where their chunks lie, so only they travel. A task at an end of x has no halo
there, and its engine supplies the boundary as it does for a whole array.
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
from pac_array._frameworks.dask.chunks import edges, overlaps, result_chunks
from pac_array._problem import Axis, Boundary, Operation, Problem, Range
from pac_array._values import rules

_preparing = threading.Lock()


class Span(NamedTuple):
    """One axis of one task."""

    axis: Axis
    """The problem along it, with x as the task has put it together."""
    pieces: list[tuple[int, Range]]
    """The chunks of x that it needs, each with a range of its elements."""
    taps: Range
    """The part of h: all of it, unless this is a batch axis."""


def _span(axis: Axis, starts: list[int], outputs: Range, boundary: Boundary) -> Span:
    local, ranges, taps = axis.cropped(outputs, boundary)
    return Span(local, [piece for r in ranges for piece in overlaps(starts, *r)], taps)


def _prepared(name: str, h: Array, operation: Operation, workers: int) -> Convolution:
    """Return the filter for results of this shape. Each worker process makes it once."""
    problem, engine, method = operation.problem, operation.engine, operation.method
    inner = [
        a if a.batch else Axis(a.reach[1], a.taps, a.outputs, a.taps - 1) for a in problem.axes
    ]
    interior = Problem(tuple(inner), problem.dtype)
    key = name, interior, engine, method
    with _preparing:
        known: Convolution | None = cache.get(key)
        if known is None:
            known = plan_convolution(interior, engine, method, reused=True).prepare(h, workers)
            cache.put(key, known, known.plan.tile_bytes * math.prod(known.plan.tile_counts("h")))
    return known


class _Task(NamedTuple):
    """Convolves one chunk."""

    filter_name: str
    operation: Operation
    taps: tuple[Range, ...]
    workers: int

    def run(self, h: Array, pieces: list[Any]) -> Array:
        problem, x, h = self.operation.problem, _joined(pieces), h[_slices(self.taps)]
        engine = choose_engine(self.operation.engine, x, problem.dtype)
        operation = self.operation._replace(engine=engine)
        known = _prepared(f"{self.filter_name}{self.taps}", h, operation, self.workers)
        y = rules.bind(operation, known.moved(problem))(x, h, None, self.workers)
        return y.astype(operation.dtype, copy=False)


def _slices(ranges: tuple[Range, ...]) -> tuple[slice, ...]:
    return tuple(itertools.starmap(slice, ranges))


def _halo(ranges: tuple[Range, ...], chunk: Array) -> Array:
    return chunk[_slices(ranges)].copy()  # A view would keep the whole chunk alive.


def _joined(pieces: list[Any]) -> Array:
    only = pieces
    while isinstance(only, list) and len(only) == 1:
        only = only[0]
    return np.block(pieces) if isinstance(only, list) else only


def convolve_with_halos(operation: Operation, x: Array, h: Array, workers: int) -> Array:
    """Return the lazy result. `h` is a NumPy array, or a Dask array that one task can hold."""
    h = h.rechunk(-1) if isinstance(h, da.Array) else da.from_array(h.copy(), chunks=-1)
    problem, choices = operation.problem, operation[1:]
    name = f"convolve-{tokenize(x, h, dataclasses.astuple(problem), choices, workers)}"
    chunks, graph = result_chunks(problem, x.chunks), dict[Any, Any]()

    def piece(parts: list[tuple[int, Range]]) -> tuple[Any, ...]:
        indices, ranges = zip(*parts, strict=True)
        if all(r == (0, own[i]) for r, own, i in zip(ranges, x.chunks, indices, strict=True)):
            return x.name, *indices
        key = f"halo-{name}", *indices, *itertools.chain(*ranges)
        graph[key] = functools.partial(_halo, ranges), (x.name, *indices)
        return key

    def nested(spans: tuple[Span, ...], parts: list[tuple[int, Range]]) -> Any:
        return [nested(spans[1:], [*parts, p]) for p in spans[0].pieces] if spans else piece(parts)

    spans = [
        [_span(axis, starts, r, problem.boundary) for r in itertools.pairwise(edges(own))]
        for axis, starts, own in zip(problem.axes, map(edges, x.chunks), chunks, strict=True)
    ]
    for index in np.ndindex(*map(len, chunks)):
        chosen = tuple(row[i] for row, i in zip(spans, index, strict=True))
        local = dataclasses.replace(problem, axes=tuple(span.axis for span in chosen))
        taps = tuple(span.taps for span in chosen)
        task = _Task(h.name, operation._replace(problem=local), taps, workers)
        graph[(name, *index)] = task.run, (h.name, *[0] * h.ndim), nested(chosen, [])
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[x, h])
    return da.Array(layers, name, chunks, meta=np.empty((0,) * x.ndim, operation.dtype))
