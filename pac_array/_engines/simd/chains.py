"""Running a `Chain`: band by band, a job for each pass, with a small buffer between two."""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pac_array._arrays import Array
from pac_array._engines import Prepared
from pac_array._engines.simd import memory
from pac_array._engines.simd.builder import LINE
from pac_array._engines.simd.conversion import can_convert
from pac_array._engines.simd.direct import Listing, direct_tile
from pac_array._engines.simd.job import MAX_JOBS, Job, Steps, piece_size, thread_count
from pac_array._engines.simd.memory import address_of, addresses
from pac_array._engines.simd.target import current_target
from pac_array._engines.simd.views import Layout
from pac_array._math.numbers import round_up
from pac_array._plan import Plan
from pac_array._plan.passes import Chain, Pass
from pac_array._problem import Shape
from pac_array._threads import share

# About the size of the tables and the Python objects of one pass of one band.
VISIT_BYTES = 400


class _Visit(NamedTuple):
    """One pass of one band. An array is so many bytes into x (0), y (1) or the buffers (2)."""

    job: Job
    source: int
    source_offset: int
    result: int
    result_offset: int
    weights: int


def _listing(one: Pass, plan: Plan) -> Listing:
    places = np.unravel_index(np.array(one.samples, int), one.problem.h_shape)
    return Listing(one.summing, [places[tiling.axis].tolist() for tiling in plan.inner])


def _dense(shape: Shape, dtype: str) -> Layout:
    kind = np.dtype(dtype)
    return Layout(tuple(kind.itemsize * math.prod(shape[n + 1 :]) for n in range(len(shape))), kind)


class SimdChain:
    """A `Chaining` in generated code."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._target = chain, current_target()
        self._plans = {id(p): (n, p) for band in chain.bands for n, p in enumerate(band.plans)}
        self._orders = sorted({(n, plan.order) for n, plan in self._plans.values()})
        self._buffers = [0]
        for n, one in enumerate(chain.passes[:-1]):
            most = max(math.prod(p.problem.y_shape) for k, p in self._plans.values() if k == n)
            size = round_up(most * np.dtype(one.stored).itemsize, LINE)
            self._buffers.append(self._buffers[-1] + size)
        self._bound: dict[tuple[Any, ...], list[list[_Visit]]] = {}
        self.nbytes = VISIT_BYTES * len(chain.bands) * len(chain.passes)

    def prepare(self, weights: Sequence[Array]) -> Prepared:
        arrays = []
        for n, order in self._orders:
            one = self._chain.passes[n]
            own = weights[n].transpose(order) if one.summing == "dense" else weights[n]
            arrays.append(np.array(own, one.problem.dtype, order="C"))
        return Prepared((arrays, list(map(address_of, arrays))))

    def _bind(self, x: Layout, y: Layout) -> list[list[_Visit]]:
        passes, bands, nanoseconds = self._chain
        layouts = [x, *(_dense(one.problem.y_shape, one.stored) for one in passes[:-1]), y]
        jobs = {}
        for key, (n, plan) in self._plans.items():
            tile = direct_tile(self._target, plan, nanoseconds, _listing(passes[n], plan))
            source, result = layouts[n : n + 2]
            result = result._replace(reading="whole") if result.dtype.kind in "iu" else result
            steps, arrays = Steps("x", "convolve", "h"), {"x": source, "y": result}
            job = Job(self._target, plan, tile, steps, arrays)
            jobs[key] = job, self._orders.index((n, plan.order))
        bound = []
        for plans, x_corner, y_corner in bands:
            places = [
                (0, sum(map(operator.mul, x_corner, x.strides))),
                *((2, offset) for offset in self._buffers[:-1]),
                (1, sum(map(operator.mul, y_corner, y.strides))),
            ]
            own = [jobs[id(plan)] for plan in plans]
            bound.append([_Visit(j, *places[n], *places[n + 1], w) for n, (j, w) in enumerate(own)])
        return bound

    def run(self, x: Array, prepared: Prepared, y: Array, workers: int | None) -> None:
        if not can_convert(x.dtype):
            x = x.astype(self._chain.passes[0].problem.dtype)
        key = x.strides, x.dtype, y.strides, y.dtype
        bands = self._bound.get(key)
        if bands is None:
            bands = self._bind(Layout(*key[:2]), Layout(*key[2:]))
            self._bound = {key: bands} | (self._bound if len(self._bound) < MAX_JOBS else {})
        (at_x, at_y, _, _), weights = addresses(x, y), prepared.values[1]
        size, nanoseconds = self._buffers[-1], self._chain.nanoseconds
        threads = thread_count(workers, nanoseconds)
        apart = 1 < threads <= len(bands)

        def piece(start: int, stop: int) -> int:
            buffers = memory.x_work.borrow(size) if size else None
            bases, own = (at_x, at_y, buffers.address if buffers else 0), 1 if apart else workers
            for band in bands[start:stop]:
                for job, source, a, result, b, n in band:
                    job.run(bases[source] + a, 0, bases[result] + b, weights[n], own)
            if buffers:
                memory.x_work.restore(buffers)
            return 0

        if apart:
            share(piece, len(bands), piece_size(len(bands), nanoseconds, threads), threads)
        else:
            piece(0, len(bands))
