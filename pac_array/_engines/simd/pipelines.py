"""Running a `Pipeline`: band by band, a job for each pass, with a small buffer between two."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pac_array._arrays.library import Array
from pac_array._engines.interface import PreparedFilter
from pac_array._engines.simd.access.conversion import can_convert
from pac_array._engines.simd.access.views import Layout
from pac_array._engines.simd.direct.tile import WindowTerms, direct_tile
from pac_array._engines.simd.jit.builder import CACHE_LINE
from pac_array._engines.simd.jit.target import current_target
from pac_array._engines.simd.job import MAX_JOBS, Job, TileWork
from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.calls import grain_size, thread_count
from pac_array._engines.simd.runtime.memory import address_of, addresses
from pac_array._math.numbers import round_up
from pac_array._plan.pipelines import Pass, Pipeline
from pac_array._plan.plan import Plan
from pac_array._threads import share

# About the size of the tables and the Python objects of one pass of one band.
VISIT_BYTES = 400
# Buffers up to this size wait outside the cache, whose books would take a tenth of a small call.
SMALL_BYTES = 4 << 20


class _Visit(NamedTuple):
    """One pass of one band. An array is so many bytes into x (0), y (1) or the buffers (2)."""

    job: Job
    source: int
    source_offset: int
    result: int
    result_offset: int
    weights: int


_Bound = tuple[list[list[_Visit]], int]
"""The visits of each band, and the bytes of the buffers."""


def _listing(one: Pass, plan: Plan, ends: Sequence[Layout]) -> WindowTerms:
    """Prefetching goes by the size of the sums, so on narrower arrays it would cost a tenth."""
    prefetching = all(end.dtype.itemsize >= np.dtype(one.problem.dtype).itemsize for end in ends)
    places = np.unravel_index(np.array(one.samples, int), one.problem.h_shape)
    in_tile = [places[tiling.axis].tolist() for tiling in plan.inner]
    return WindowTerms(one.kind, in_tile, prefetching)


class SimdPipeline:
    """A `PipelineExecutor` in generated code."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._target = pipeline, current_target()
        self._plans = {
            (n, id(p)): (n, p) for band in pipeline.bands for n, p in enumerate(band.plans)
        }
        self._orders = sorted({(n, plan.order) for n, plan in self._plans.values()})
        self._buffers, self._between = [0], []
        for n, one in enumerate(pipeline.passes[:-1]):
            shapes = [plan.problem.y_shape for k, plan in self._plans.values() if k == n]
            room = tuple(map(max, zip(*shapes, strict=True)))
            self._between.append(layout := Layout.dense(room, one.stored))
            self._buffers.append(self._buffers[-1] + round_up(layout.span(room)[1], CACHE_LINE))
        self._bound: dict[tuple[Any, ...], _Bound] = {}
        self._roomy: dict[tuple[Any, ...], list[_Visit]] = {}
        self.nbytes = VISIT_BYTES * len(pipeline.bands) * len(pipeline.passes)

    def prepare(self, weights: Sequence[Array]) -> PreparedFilter:
        arrays = []
        for n, order in self._orders:
            one = self._pipeline.passes[n]
            own = weights[n].transpose(order) if one.kind == "dense" else weights[n]
            arrays.append(np.array(own, one.problem.dtype, order="C"))
        return PreparedFilter((arrays, list(map(address_of, arrays))))

    def _bind(self, x: Layout, y: Layout) -> _Bound:
        passes, bands, nanoseconds = self._pipeline
        layouts, jobs = [x, *self._between, y], {}
        for key, (n, plan) in self._plans.items():
            source, result = ends = layouts[n : n + 2]
            tile = direct_tile(self._target, plan, nanoseconds, _listing(passes[n], plan, ends))
            result = result._replace(read_mode="truncated") if result.dtype.kind in "iu" else result
            steps, arrays = TileWork("x", "convolve", "h"), {"x": source, "y": result}
            job = Job(self._target, plan, tile, steps, arrays)
            jobs[key] = job, self._orders.index((n, plan.order))
        bound = []
        for plans, x_corner, y_corner in bands:
            places = [
                (0, sum(map(operator.mul, x_corner, x.strides))),
                *((2, offset) for offset in self._buffers[:-1]),
                (1, sum(map(operator.mul, y_corner, y.strides))),
            ]
            own = [jobs[n, id(plan)] for n, plan in enumerate(plans)]
            bound.append([_Visit(j, *places[n], *places[n + 1], w) for n, (j, w) in enumerate(own)])
        return bound, self._buffers[-1]

    def _shrink(self, x: Array, y: Array) -> _Bound:
        """Bind smaller arrays by changing a few numbers, which is ten times as quick."""
        passes, ((plans, _, _),), _ = self._pipeline
        shape, planned = x.shape, passes[0].problem.x_shape
        assert all(a.flags.c_contiguous and a.shape == shape for a in (x, y))
        assert all(0 < n <= most for n, most in zip(shape, planned, strict=True))
        assert all(plan.line.channels in (1, shape[-1]) for plan in plans)
        key = x.dtype, y.dtype
        if key not in self._roomy:
            self._roomy[key] = self._bind(*(Layout.dense(planned, dtype) for dtype in key))[0][0]
        strides, offset, size, visits = Layout.dense(shape, x.dtype).strides, 0, 0, []
        for (job, source, _, result, _, weights), one in zip(self._roomy[key], passes, strict=True):
            layout = Layout.dense(shape, one.stored)
            job = job.shrunk(shape, strides, layout.strides)
            visits.append(_Visit(job, source, offset, result, size * (result == 2), weights))
            strides, offset = layout.strides, size
            size += round_up(x.size * layout.dtype.itemsize, CACHE_LINE) * (result == 2)
        return [visits], size

    def run(self, x: Array, prepared: PreparedFilter, y: Array, workers: int | None) -> None:
        passes, _, nanoseconds = self._pipeline
        key = x.shape, x.strides, x.dtype, y.strides, y.dtype
        bound = self._bound.get(key)
        if bound is None:
            if not can_convert(x.dtype):
                return self.run(x.astype(passes[0].problem.dtype), prepared, y, workers)
            whole = x.shape == passes[0].problem.x_shape
            bound = self._bind(Layout(*key[1:3]), Layout(*key[3:])) if whole else self._shrink(x, y)
            self._bound = {key: bound} | (self._bound if len(self._bound) < MAX_JOBS else {})
        (bands, size), threads = bound, thread_count(workers, nanoseconds)
        if not 1 < threads <= len(bands):
            return _take(bands, x, y, size, prepared.values[1], workers)

        def piece(start: int, stop: int) -> int:
            _take(bands[start:stop], x, y, size, prepared.values[1], 1)
            return 0

        share(piece, len(bands), grain_size(len(bands), nanoseconds, threads), threads)
        return None


def _take(
    bands: list[list[_Visit]],
    x: Array,
    y: Array,
    size: int,
    weights: list[int],
    workers: int | None,
) -> None:
    """Do some bands in turn, with buffers of this size."""
    pool = memory.bands if size <= SMALL_BYTES else memory.x_work
    buffers = pool.borrow(size) if size else None
    at_x, at_y, _, _ = addresses(x, y)
    bases = at_x, at_y, buffers.address if buffers else 0
    for band in bands:
        for job, source, a, result, b, n in band:
            job.run(bases[source] + a, 0, bases[result] + b, weights[n], workers)
    if buffers:
        pool.restore(buffers)
