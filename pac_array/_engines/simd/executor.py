"""The executor of the `simd` engine. It takes NumPy arrays, finds their jobs and runs them.

This module runs on each call that no built-in takes. `SimdExecutor.convolve` is written
out at length, because every further Python call would show in the time of a small convolution.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from pac_array._arrays.library import Array
from pac_array._arrays.operations import require_memory
from pac_array._cache import BoundedDict, cache
from pac_array._engines.interface import BuiltinCall, PreparedFilter
from pac_array._engines.retries import Fallback, NonFinite, RetryPass, no_retries
from pac_array._engines.simd.access.conversion import can_convert
from pac_array._engines.simd.access.views import Layout
from pac_array._engines.simd.copies import COPIED_BYTES, copy_in_order, is_scattered
from pac_array._engines.simd.direct.tile import DirectTile, direct_tile, phases_of
from pac_array._engines.simd.entry import cpython
from pac_array._engines.simd.entry.records import X, Y
from pac_array._engines.simd.entry.tables import RoutineBuilder
from pac_array._engines.simd.fft import permutation
from pac_array._engines.simd.fft.schedule import TransformTile
from pac_array._engines.simd.jit.builder import CACHE_LINE
from pac_array._engines.simd.jit.target import Target, current_target
from pac_array._engines.simd.job import MAX_JOBS, Addresses, Job, direct_job
from pac_array._engines.simd.matrices import BlockedProduct
from pac_array._engines.simd.retries import JobCall, retry_tiles
from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.memory import Pool, address_of, addresses, aligned_empty
from pac_array._engines.simd.transform_job import TileTask, transform_job
from pac_array._plan.matrices import Matrix, count_iterations
from pac_array._plan.plan import Plan
from pac_array._problem import Shape

_overlap = np.may_share_memory
_PREPARE_H = TileTask(source="h", leaf="prepare", spectrum="h")
"""Splits each tile of h, and stores its spectrum in the layout that the leaves multiply by."""
_IMPORT_Y = TileTask(source=None, leaf="import", spectrum="y")
"""Merges a spectrum that is an ordinary complex array into y."""

_LayoutKey = tuple[Any, ...]
"""The strides and dtypes of the arrays of a call."""


class _Attempt(NamedTuple):
    """A call whose job met an inf or a NaN: all that it takes to retry the tiles."""

    key: _LayoutKey
    arrays: dict[str, Array]
    job: Job
    addresses: Addresses
    undone: Sequence[range]
    """The ranges of tile numbers that are left to do. The first tile of each range failed."""


def _layouts(**arrays: Array) -> dict[str, Layout]:
    """Return the layouts of the arrays passed as x, h and y. One that is None is left out."""
    return {role: Layout(a.strides, a.dtype) for role, a in arrays.items() if a is not None}


def _tile_of(target: Target, plan: Plan) -> DirectTile | TransformTile:
    """Return the tables and kernels for one tile, whose axes are the tilings in `plan.inner`."""
    if plan.method == "direct":  # The estimated time decides whether to unroll and to prefetch.
        return direct_tile(target, plan, plan.nanoseconds)
    axes = tuple(tiling.shape for tiling in plan.inner)
    dtype = plan.problem.dtype
    return cache.build(TransformTile, target, dtype, plan.form, plan.line, axes, plan.brief)


def _taps_by_phase(plan: Plan) -> Array:
    """Return the flat indices of the taps of each phase, or None if h is not taken in phases.

    The result has one row for each phase. A phase with fewer taps is padded with unused indices.
    """
    phases = phases_of(plan) if plan.cuts_filter else None  # A direct sum cuts h only into phases.
    if phases is None:
        return None
    taps = tuple(plan.problem.h_shape[tiling.axis] for tiling in plan.inner)
    return phases.tap_indices(taps)


class SimdExecutor:
    """A `TransformExecutor` that runs generated vector code on NumPy arrays."""

    def __init__(self, plan: Plan, prepared: PreparedFilter | None = None) -> None:
        require_memory(plan.tile_bytes, f"a transform of shape {plan.tile_shape}")
        self._plan = plan
        self._target = current_target()
        self._dtype = np.dtype(plan.problem.dtype)
        self._complex = np.result_type(self._dtype, np.complex64)
        self._tile = _tile_of(self._target, plan)
        self.nbytes = self._tile.nbytes
        self._new_result = memory.allocator(plan.problem.y_shape, self._dtype)

        self._prepared = prepared
        self._prepared_address = address_of(prepared.values) if prepared else 0
        # The pool lends the work array of a large tile. A prepared filter keeps its unused work
        # arrays in `prepared.idle`, so that they are never evicted and are freed with the filter.
        self._pool = Pool(prepared.idle) if prepared else memory.x_work
        filter_loops = plan.loops_of("h")  # These loops visit each tile of h once.
        self._filter_bytes = count_iterations(filter_loops) * self._tile.spectrum_bytes

        self._is_direct = plan.method == "direct"
        self._phase_taps = _taps_by_phase(plan) if self._is_direct else None
        points = math.prod(tiling.points for tiling in plan.tilings)
        # The built-in of a plan of the fast path convolves tile by tile, and the bits must agree.
        self._matrix = None if self._is_direct or plan.brief else Matrix.of(plan.loops, points)
        """The product of matrices to run, or None if the tiles are convolved one by one."""
        x_bytes = math.prod(plan.problem.x_shape) * self._dtype.itemsize
        self._may_copy = x_bytes >= COPIED_BYTES.start
        """Whether the call is large enough to gain from copying an input into a better layout."""
        self._reads_first = not (self._is_direct or plan.loops)
        """Whether the plan is one transform, which reads and checks all input before it writes.

        The result may then overlap the inputs.
        """

        # If each tile of h meets only one tile of x, the two are split side by side. Otherwise an
        # unprepared h is transformed first, into a temporary array.
        self._transforms_h = not (prepared or self._is_direct)
        splits_both = self._transforms_h and filter_loops == plan.loops
        self._stores_h_first = self._transforms_h and not splits_both
        self._task = TileTask(
            source="x",
            leaf="correlate" if plan.adjoint else "convolve",
            spectrum=None if splits_both else "h",
        )

        self._jobs = BoundedDict[Job](MAX_JOBS)
        self._products = BoundedDict[BlockedProduct](MAX_JOBS)
        self._latest: tuple[_LayoutKey, Any, Any] = (), None, None
        """The key of the latest call, with what `_convolution_jobs` returned for it."""

    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        """Choose the memory for y, find the jobs for the arrays' layouts, and run them.

        Given a `fallback`, return a `NonFinite` in place of y if a tile meets an inf or a NaN.
        """
        y = out
        if y is None:
            y = self._new_result()
        elif not self._reads_first and (_overlap(x, y) or (not self._prepared and _overlap(h, y))):
            y = self._new_result()  # The first tiles would overwrite the input of later ones.

        # The filter comes in one of three ways. A transform splits `split_h`, a direct sum reads
        # the taps in `stored_h`, or the filter is prepared and both are None. If `split_h` is
        # transformed before x, `stored_h` receives its spectra below.
        signal = x
        split_h = stored_h = None
        if self._may_copy or x.dtype is not self._dtype:
            signal = self._readable(x, "x", workers)
        if self._transforms_h:
            split_h = h
            if self._may_copy or h.dtype is not self._dtype:
                split_h = self._readable(h, "h", workers)
        elif not self._prepared:
            stored_h = self._taps(h)

        h_key = None if split_h is None else (split_h.strides, split_h.dtype)
        key = signal.strides, signal.dtype, y.strides, y.dtype, h_key
        check = fallback is not None
        if self._matrix:
            met_nonfinite = self._run_matrix(self._matrix, key, signal, split_h, y, workers, check)
            if not met_nonfinite:
                return y
            if self._matrix.terms:  # Only the product of matrices can add up terms.
                return NonFinite()
            # Start again below, tile by tile, since that route can retry the tiles that fail.

        latest_key, job, h_job = self._latest
        if key != latest_key:  # Comparing a key is quicker than hashing it.
            job, h_job = self._convolution_jobs(key, signal, split_h, y)
        if h_job:  # Make room for the spectra of h.
            stored_h = np.empty(self._filter_bytes + CACHE_LINE, np.uint8)
        # A job's `spectrum` argument is the address of the stored filter, be it spectra or taps.
        at_x, at_h, at_y, at_stored = addresses(signal, split_h, y, stored_h)
        if h_job:
            at_stored += -at_stored % CACHE_LINE  # Round up to a cache line.
            h_job.run(at_h, 0, 0, at_stored, workers)  # It takes h in place of x, and has no y.
        at_stored = at_stored or self._prepared_address
        undone = job.run(at_x, at_h, at_y, at_stored, workers, check, self._pool)
        if not undone or fallback is None:
            return y

        attempt = _Attempt(
            key=key,
            arrays={"x": signal, "h": split_h, "y": y},
            job=job,
            addresses=(at_x, at_h, at_y, at_stored, 0, 0),  # The zeros are the two work arrays.
            undone=undone,
        )
        return self._retry(attempt, x, h, y, workers, fallback)

    def builtin(self, x: Array, y_shape: Shape, check: bool) -> BuiltinCall | None:
        """Return a built-in that applies the prepared filter to arrays laid out as x is, or None.

        The shapes of x and y may differ from the plan's by axes of length 1. With `check`, the
        built-in declines on meeting an inf or a NaN.
        """
        problem = self._plan.problem
        is_simple = self._prepared and not (self._matrix or self._may_copy)
        if not (is_simple and can_convert(x.dtype) and cpython.is_available()):
            return None
        x_layout = Layout(x.reshape(problem.x_shape).strides, x.dtype)
        y_layout = Layout.dense(problem.y_shape, self._dtype)
        job = self._new_job(self._task, {"x": x_layout, "y": y_layout})
        if not job.fits_builtin:
            return None
        ndims = x.ndim, len(y_shape)
        dtypes = x.dtype, self._dtype
        routine = RoutineBuilder(self._target, ndims, dtypes, may_overlap=self._reads_first)
        routine.keep(job, self._prepared)
        step = job.step(check=check, x_place=X, y_place=Y, spectrum_offset=self._prepared_address)
        routine.add_step(*step)
        return routine.template().builtin(x, (), y_shape, self._plan.nanoseconds)

    def _readable(self, array: Array, role: str, workers: int | None) -> Array:
        """Return the array, or a copy if kernels cannot read its dtype or would read it slowly."""
        if not can_convert(array.dtype):
            array = array.astype(self._dtype)
        if self._may_copy and is_scattered(self._plan, array):
            return copy_in_order(self._target, self._plan, array, memory.idle_copies[role], workers)
        return array

    def _taps(self, h: Array) -> Array:
        """Return a filter as a direct sum reads it: in the order of the tilings, phase by phase."""
        taps = np.ascontiguousarray(h.transpose(self._plan.order), self._dtype)
        if self._phase_taps is None:
            return taps
        taps_per_filter = self._phase_taps.max() + 1
        return taps.reshape(-1, taps_per_filter).take(self._phase_taps, axis=1)

    def _new_job(self, task: TileTask, layouts: dict[str, Layout]) -> Job:
        if isinstance(self._tile, DirectTile):
            return direct_job(self._target, self._plan, self._tile, layouts["x"], layouts["y"])
        return transform_job(self._target, self._plan, self._tile, task, layouts)

    def _convolution_jobs(
        self, key: _LayoutKey, x: Array, h: Array, y: Array
    ) -> tuple[Job, Job | None]:
        """Return the job that convolves, and the job that must first transform h, if any."""
        job = self._jobs.get(key)
        if job is None:
            job = self._jobs.keep(key, self._new_job(self._task, _layouts(x=x, h=h, y=y)))
        h_job = self._one_array_job(_PREPARE_H, "h", h) if self._stores_h_first else None
        self._latest = key, job, h_job
        return job, h_job

    def _one_array_job(self, task: TileTask, role: str, array: Array) -> Job:
        """Return a job that goes between one array and a stored spectrum."""
        key = task, array.strides, array.dtype
        job = self._jobs.get(key)
        return job or self._jobs.keep(key, self._new_job(task, _layouts(**{role: array})))

    def _run_matrix(
        self,
        matrix: Matrix,
        key: _LayoutKey,
        x: Array,
        h: Array,
        y: Array,
        workers: int | None,
        check: bool,
    ) -> bool:
        """Convolve as a product of matrices of spectra. `h` is None if the filter is prepared.

        Return whether the product met an inf or a NaN, and so left y unfinished.
        """
        assert isinstance(self._tile, TransformTile)
        # An unprepared h is split one matrix block at a time, unless some tile of h would then be
        # split twice. That happens if there are several ranges of rows, or if a loop over terms
        # stays on one tile of h (a broadcast h) or goes back over h (limbs).
        rows_at_once = matrix.block_sides(self._tile.spectrum_bytes).rows
        terms_revisit_h = any(loop.h <= 0 for loop in matrix.terms)
        stores_h_first = rows_at_once < matrix.sides.rows or terms_revisit_h
        product = self._products.get(key)
        if product is None:
            layouts = _layouts(x=x, h=None if stores_h_first else h, y=y)
            product = BlockedProduct(self._target, self._plan, matrix, self._tile, layouts)
            self._products.keep(key, product)
        at_x, at_h, at_y, _ = addresses(x, h, y)
        if h is None or not stores_h_first:
            return product.run(at_x, at_h or self._prepared_address, at_y, workers, check)
        spectra = memory.h_work.borrow(self._filter_bytes)
        h_job = self._one_array_job(_PREPARE_H, "h", h)
        h_job.run(x=at_h, h=0, y=0, spectrum=spectra.address, workers=workers)
        met_nonfinite = product.run(at_x, spectra.address, at_y, workers, check)
        memory.h_work.restore(spectra)
        return met_nonfinite

    def _retry(
        self,
        attempt: _Attempt,
        x: Array,
        h: Array,
        y: Array,
        workers: int | None,
        fallback: Fallback,
    ) -> Array:
        """Finish a call by the retry passes of its fallback, or return an empty `NonFinite`.

        A pass convolves again while it reads x in another `read_mode`, such as NaN as zero. Under
        "omit", a pass with a `floor` computes the share r of the weight that is missing. It divides
        y by 1 - r, and stores NaN where 1 - r is below the floor.
        """
        if fallback is no_retries or not self._plan.problem.is_plain:
            return NonFinite()
        if self._reads_first and (_overlap(x, y) or _overlap(h, y)):
            # Nothing is written yet, but a retry pass would overwrite what the caller still needs.
            # So start the whole call again, with a new y.
            return self.convolve(x, h, out=None, workers=workers, fallback=fallback)
        # A pass that divides reads y back, and can do so only in the plan's dtype.
        passes = fallback(h) if y.dtype == self._dtype else ()
        if not passes:
            return NonFinite()
        ordinary = JobCall(attempt.job, attempt.addresses, check=True)
        retries = [self._bind_retry(retry, attempt, workers) for retry in passes]
        return retry_tiles(self._plan, ordinary, retries, attempt.undone, y, workers, self._pool)

    def _bind_retry(self, retry: RetryPass, attempt: _Attempt, workers: int | None) -> JobCall:
        """Return the job of a retry pass, with the addresses to run it on."""
        task = self._task
        call_addresses = attempt.addresses
        prepared = None
        if retry.h is not None:  # The pass brings a filter of its own, which replaces h.
            prepared = self.prepare(retry.h, workers)
            task = task._replace(spectrum="h")
            at_x, _, at_y, *_ = call_addresses
            call_addresses = at_x, 0, at_y, address_of(prepared.values), 0, 0
        key = *attempt.key, task, retry.read_mode, retry.floor
        job = self._jobs.get(key) or self._jobs.keep(key, self._retry_job(retry, task, attempt))
        # A retry by direct sum needs no check: an inf or a NaN spoils only the outputs it enters.
        return JobCall(job, call_addresses, check=not self._is_direct, filter=prepared)

    def _retry_job(self, retry: RetryPass, task: TileTask, attempt: _Attempt) -> Job:
        """Make a job that reads x in the pass's mode, and divides y if the pass has a floor."""
        layouts = _layouts(**attempt.arrays)
        x, y = layouts["x"], layouts["y"]
        if retry.read_mode == "omitting":  # The kernel of the direct sum leaves out the NaNs.
            tile = direct_tile(self._target, self._plan, self._plan.nanoseconds, omitting=True)
            return direct_job(self._target, self._plan, tile, x, y)
        changed = {"x": x._replace(read_mode=retry.read_mode), "y": y._replace(floor=retry.floor)}
        return self._new_job(task, layouts | changed)

    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        """Return the spectra of the tiles of h, or for a direct sum a copy of the taps."""
        if self._is_direct:
            return PreparedFilter(self._taps(h).copy())
        h = self._readable(h, "h", workers)
        prepared = PreparedFilter(aligned_empty((self._filter_bytes,), np.uint8))
        job = self._one_array_job(_PREPARE_H, "h", h)
        at_h, at_spectra, _, _ = addresses(h, prepared.values)
        job.run(x=at_h, h=0, y=0, spectrum=at_spectra, workers=workers, pool=Pool(prepared.idle))
        return prepared

    def forward(
        self, data: Array, role: Literal["x", "h"], out: Array, workers: int | None
    ) -> Array:
        """Split x or h into an ordinary complex array, in digit-reversed order."""
        data = self._readable(data, role, workers)
        is_dense = out is not None and out.flags.c_contiguous and out.dtype == self._complex
        if is_dense and (self._reads_first or not _overlap(data, out)):
            spectrum = out
        else:
            spectrum = memory.allocator(self._plan.spectrum_shape(role), self._complex)()
        task = TileTask(role, "export", role)  # The source, the leaf and the spectrum's owner.
        job = self._one_array_job(task, role, data)
        at_data, at_spectrum, _, _ = addresses(data, spectrum)
        job.run(at_data, 0, 0, at_spectrum, workers)  # The job has no h and no y.
        return spectrum

    def inverse(self, spectrum: Array, out: Array, workers: int | None) -> Array:
        """Scale and merge a spectrum that is laid out as `forward` returns it."""
        spectrum = np.ascontiguousarray(spectrum, self._complex)
        usable = out is not None and (self._reads_first or not _overlap(spectrum, out))
        y = out if usable else self._new_result()
        job = self._one_array_job(_IMPORT_Y, "y", y)
        at_spectrum, at_y, _, _ = addresses(spectrum, y)
        job.run(0, 0, at_y, at_spectrum, workers)  # The job has no x and no h.
        return y

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None) -> Array:
        """Reorder a spectrum from digit-reversed into natural order, or the other way."""
        source = np.ascontiguousarray(spectrum, self._complex)
        result = np.empty_like(source)
        # `digits` describes a gather, result[i] = source[p[i]], but the kernel scatters,
        # result[p[i]] = source[i]. So the kernel needs the p of the opposite direction.
        radices = self._plan.digits(not to_natural)
        permutation.permute(self._target, source, result, radices, workers)
        return result
