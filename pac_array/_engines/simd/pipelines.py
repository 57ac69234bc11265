"""Running a `Pipeline`: one band at a time, with a job for each pass and a buffer between passes.

This module runs on each call. A small image uses the pipeline of its shape bucket, which is planned
for a larger shape. A built-in then writes the image's own sizes into the tables of the jobs.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pac_array._arrays.library import Array
from pac_array._cache import BoundedDict
from pac_array._engines.interface import BuiltinCall, PreparedFilter
from pac_array._engines.simd.access.conversion import can_convert
from pac_array._engines.simd.access.views import Layout, ViewTables
from pac_array._engines.simd.direct.tile import DirectTile, WindowTerms, direct_tile
from pac_array._engines.simd.direct.widths import NEITHER, Narrow
from pac_array._engines.simd.entry import cpython
from pac_array._engines.simd.entry.records import (
    FIRST_BUFFER,
    MAX_AXES,
    SECOND_BUFFER,
    SPECTRA_BYTES,
    SizeRule,
    X,
    Y,
)
from pac_array._engines.simd.entry.tables import RoutineBuilder
from pac_array._engines.simd.jit.builder import CACHE_LINE, WORD
from pac_array._engines.simd.jit.target import current_target
from pac_array._engines.simd.job import MAX_JOBS, BoundArrays, Job, direct_job
from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.calls import grain_size, thread_count
from pac_array._engines.simd.runtime.memory import address_of, addresses
from pac_array._math.numbers import round_up
from pac_array._plan.pipelines import Pass, Pipeline
from pac_array._plan.plan import Plan
from pac_array._threads import share

# About the size of the tables and the Python objects for one pass of one band.
BAND_PASS_BYTES = 400
# Buffers of up to this size have their own pool. Larger ones wait in the cache of `_cache.py`,
# whose bookkeeping would cost 10 % of a small call.
SMALL_BUFFER_BYTES = 4 << 20
# The first-level cache holds this many lines whose addresses differ by multiples of this size.
CACHE_WAYS = 8
CACHE_WAY_BYTES = 4096

# The memory that a pass reads or writes.
_X, _Y, _BUFFER = range(3)
_FLOAT32 = np.dtype(np.float32)


class _BandPass(NamedTuple):
    """One pass over one band."""

    job: Job
    source: tuple[int, int]
    """`_X` or `_BUFFER`, and the offset in bytes from its start."""
    result: tuple[int, int]
    """`_BUFFER` or `_Y`, and the offset in bytes from its start."""
    weights_index: int
    """Which of the prepared arrays of weights the pass takes."""


_BoundBands = tuple[list[list[_BandPass]], int]
"""The passes of each band, and the size of the buffer that a band needs."""


class SimdPipeline:
    """A `PipelineExecutor` that runs generated code."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._target = current_target()
        self.nbytes = BAND_PASS_BYTES * len(pipeline.bands) * len(pipeline.passes)
        # Most bands share their plans. These are the different ones, keyed by (pass index, id).
        self._plans = {
            (index, id(plan)): plan
            for band in pipeline.bands
            for index, plan in enumerate(band.plans)
        }
        # The weights of a pass are stored once for each order of axes that its plans use. This
        # list has a pair (pass index, order) for each stored array.
        self._orders = sorted({(index, plan.order) for (index, _), plan in self._plans.items()})
        self._lay_out_buffer()
        self._bound = BoundedDict[_BoundBands](MAX_JOBS)

    def _lay_out_buffer(self) -> None:
        """Give the result of each pass but the last a place that is large enough for any band."""
        self._intermediates: list[Layout] = []
        self._offsets: list[int] = []
        self._buffer_bytes = 0
        for index, pass_ in enumerate(self._pipeline.passes[:-1]):
            shapes = [plan.problem.y_shape for (n, _), plan in self._plans.items() if n == index]
            largest = tuple(map(max, zip(*shapes, strict=True)))
            layout = Layout.dense(largest, pass_.result_dtype)
            self._intermediates.append(layout)
            self._offsets.append(self._buffer_bytes)
            _, nbytes = layout.span(largest)
            self._buffer_bytes += round_up(nbytes, CACHE_LINE)

    def prepare(self, weights: Sequence[Array]) -> PreparedFilter:
        """Copy the weights of each pass. The result holds the copies, and their addresses.

        The jobs take only the addresses, so the copies are there to keep that memory alive.
        """
        copies = []
        for index, order in self._orders:
            pass_ = self._pipeline.passes[index]
            # Only a dense pass has weights in the shape of its filter. The others have a flat list.
            ordered = weights[index].transpose(order) if pass_.kind == "dense" else weights[index]
            copies.append(np.array(ordered, pass_.problem.dtype, order="C"))
        return PreparedFilter((copies, list(map(address_of, copies))))

    def run(self, x: Array, prepared: PreparedFilter, y: Array, workers: int | None) -> None:
        """Fill y. The arrays have the planned shapes."""
        passes, _, nanoseconds = self._pipeline
        key = x.strides, x.dtype, y.strides, y.dtype
        bound = self._bound.get(key)
        if bound is None:
            if not can_convert(x.dtype):
                self.run(x.astype(passes[0].problem.dtype), prepared, y, workers)
                return
            bound = self._bind(Layout(x.strides, x.dtype), Layout(y.strides, y.dtype))
            self._bound.keep(key, bound)

        bands, buffer_bytes = bound
        _, at_weights = prepared.values
        threads = thread_count(workers, nanoseconds)
        if threads == 1 or threads > len(bands):
            # The bands go in turn. With too few bands, threads share the tiles of each pass
            # instead.
            _run_bands(bands, x, y, buffer_bytes, at_weights, workers)
            return

        def run_some(start: int, stop: int) -> int:
            _run_bands(bands[start:stop], x, y, buffer_bytes, at_weights, workers=1)
            return 0

        share(run_some, len(bands), grain_size(len(bands), nanoseconds, threads), threads)

    def _bind(self, x: Layout, y: Layout) -> _BoundBands:
        """Make the jobs for arrays of the planned shapes."""
        layouts = [x, *self._intermediates, y]
        jobs = {
            (index, identity): self._job(index, plan, layouts[index], layouts[index + 1])
            for (index, identity), plan in self._plans.items()
        }
        intermediates = [(_BUFFER, offset) for offset in self._offsets]
        bands = []
        for plans, x_corner, y_corner in self._pipeline.bands:
            x_offset = sum(map(operator.mul, x_corner, x.strides))
            y_offset = sum(map(operator.mul, y_corner, y.strides))
            # Pass i reads from place i and writes to place i + 1.
            places = [(_X, x_offset), *intermediates, (_Y, y_offset)]
            band = []
            for index, plan in enumerate(plans):
                weights_index = self._orders.index((index, plan.order))
                job = jobs[index, id(plan)]
                band.append(_BandPass(job, places[index], places[index + 1], weights_index))
            bands.append(band)
        return bands, self._buffer_bytes

    def _job(self, index: int, plan: Plan, source: Layout, result: Layout) -> Job:
        """Make the job of pass `index`, for the bands that have this plan."""
        terms = _window_terms(self._pipeline.passes[index], plan, source, result)
        # The time of the whole pipeline, not of one band, decides whether to unroll and prefetch.
        tile = direct_tile(self._target, plan, self._pipeline.nanoseconds, terms)
        if result.dtype.kind in "iu":
            # The mode also governs the converter that writes a result, which would otherwise round.
            result = result._replace(read_mode="truncated")
        job = direct_job(self._target, plan, tile, source, result)
        return self._with_narrow_views(job, plan, tile, source, result) if any(tile.narrow) else job

    def _with_narrow_views(
        self, job: Job, plan: Plan, tile: DirectTile, source: Layout, result: Layout
    ) -> Job:
        """Return a job whose kernel gets its narrow arrays as float32, and so often in place."""
        binding, axes, (x_view, h_view, y_view) = job.arrays
        if tile.narrow.x:
            x_view = ViewTables(self._target, plan, "x", source, _FLOAT32, tile, plan.loops)
            binding = binding._replace(x_view=x_view.table.address)
        if tile.narrow.y:
            y_view = ViewTables(self._target, plan, "y", result, _FLOAT32, tile, plan.loops)
            binding = binding._replace(y_view=y_view.table.address)
        arrays = BoundArrays(binding, axes, [x_view, h_view, y_view])
        return Job(tile, arrays, plan.tiles, plan.nanoseconds)

    def bucket_builtin(
        self, x_dtype: np.dtype[Any], prepared: PreparedFilter, most_size: int
    ) -> BuiltinCall | None:
        """Return the built-in of a shape bucket, which has a step for each pass, or None."""
        passes, (band,), nanoseconds = self._pipeline
        bucket = passes[0].problem.x_shape
        if not cpython.is_available() or len(bucket) > MAX_AXES:
            return None
        dtypes = [x_dtype, *(np.dtype(pass_.result_dtype) for pass_ in passes)]
        (band_passes,), _ = self._bind(
            Layout.dense(bucket, x_dtype), Layout.dense(bucket, dtypes[-1])
        )
        buffers_fit = 2 * round_up(WORD * most_size, CACHE_LINE) <= SPECTRA_BYTES
        if not (buffers_fit and all(each.job.fits_builtin for each in band_passes)):
            return None

        ndims = len(bucket), len(bucket)
        limits = {"most_outputs": most_size, "most_products": most_size}
        routine = RoutineBuilder(self._target, ndims, (x_dtype, dtypes[-1]), **limits)
        routine.keep(band_passes, prepared)
        _, at_weights = prepared.values
        # Pass i reads from place i and writes to place i + 1.
        between = [(FIRST_BUFFER, SECOND_BUFFER)[n % 2] for n in range(len(passes) - 1)]
        places = [X, *between, Y]
        for index, (band_pass, plan) in enumerate(zip(band_passes, band.plans, strict=True)):
            step = band_pass.job.step(
                check=False,
                x_place=places[index],
                y_place=places[index + 1],
                spectrum_offset=at_weights[band_pass.weights_index],
                order=routine.table([plan.order]),
                x_item_bytes=dtypes[index].itemsize,
                y_item_bytes=dtypes[index + 1].itemsize,
            )
            routine.add_step(*step)

        rules = [SizeRule(least_outputs=1, most_outputs=length) for length in bucket]
        if any(plan.line.channels > 1 for plan in band.plans):  # Their number is in the kernels.
            rules[-1] = SizeRule(least_outputs=bucket[-1], most_outputs=bucket[-1])
        return routine.for_many_shapes(rules, nanoseconds / math.prod(bucket))


def _window_terms(pass_: Pass, plan: Plan, source: Layout, result: Layout) -> WindowTerms:
    """Say how the kernel of a pass sums a window."""
    # A pass lists the samples that it reads by their flat indices in the window, or lists none if
    # it reads all. The kernel needs their coordinates along the axes of a tile, which are
    # `plan.inner`.
    positions = np.unravel_index(np.array(pass_.sample_positions, int), pass_.problem.h_shape)
    along_tile_axes = [positions[tiling.axis].tolist() for tiling in plan.inner]
    may_be_narrow = NEITHER
    if pass_.problem.dtype == "float64" and pass_.positions:
        with np.errstate(over="ignore"):
            holds_fill = float(np.float32(pass_.problem.fill.real)) == pass_.problem.fill
        narrow_x = source.dtype == _FLOAT32 and holds_fill and _window_stays_cached(plan, source)
        may_be_narrow = Narrow(x=narrow_x, y=result.dtype == _FLOAT32)
    # A kernel prefetches as if a staged array had the dtype of its arithmetic. If the array has a
    # narrower dtype, that is too many bytes, and prefetching slows the pass by 10 %. A kernel that
    # writes a narrow y in place still gains.
    narrowest = min(source.dtype.itemsize, result.dtype.itemsize)
    prefetching = narrowest >= np.dtype(pass_.problem.dtype).itemsize or may_be_narrow.y
    return WindowTerms(pass_.kind, along_tile_axes, prefetching, may_be_narrow)


def _window_stays_cached(plan: Plan, source: Layout) -> bool:
    """Return whether the rows of a window can be read in place without evicting one another.

    Rows that lie a large power of two apart share few sets of the cache. On an image of 2,048
    columns, a Gaussian of 33 taps takes nearly twice as long in place as staged.
    """
    if len(plan.inner) < 2:
        return True
    axis = plan.inner[-2].axis
    sets = CACHE_WAY_BYTES // math.gcd(CACHE_WAY_BYTES, source.strides[axis])
    return plan.problem.h_shape[axis] - 1 <= CACHE_WAYS * sets


def _run_bands(
    bands: list[list[_BandPass]],
    x: Array,
    y: Array,
    buffer_bytes: int,
    at_weights: list[int],
    workers: int | None,
) -> None:
    """Run some bands in turn. `at_weights` holds the addresses of the prepared weights."""
    pool = memory.bands if buffer_bytes <= SMALL_BUFFER_BYTES else memory.x_work
    buffer = pool.borrow(buffer_bytes) if buffer_bytes else None
    at_x, at_y, _, _ = addresses(x, y)  # There are always four addresses.
    bases = at_x, at_y, buffer.address if buffer else 0  # Indexed by `_X`, `_Y` and `_BUFFER`.
    for band in bands:
        for job, (source, source_offset), (result, result_offset), weights_index in band:
            at_source = bases[source] + source_offset
            at_result = bases[result] + result_offset
            # A direct sum has no h argument, and takes its weights as `spectrum`.
            job.run(at_source, 0, at_result, at_weights[weights_index], workers)
    if buffer:
        pool.restore(buffer)
