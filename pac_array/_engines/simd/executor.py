"""The engine's face: NumPy arrays in, jobs run, NumPy arrays out."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from pac_array._arrays.library import Array
from pac_array._arrays.operations import require_memory
from pac_array._cache import cache
from pac_array._engines.interface import PreparedFilter
from pac_array._engines.retries import Fallback, NonFinite, RetryPass, no_retries
from pac_array._engines.simd.access.conversion import can_convert
from pac_array._engines.simd.access.views import Layout
from pac_array._engines.simd.copies import COPIED_BYTES, copy_in_order, is_scattered
from pac_array._engines.simd.direct.tile import direct_tile, phases_of
from pac_array._engines.simd.fft import permutation
from pac_array._engines.simd.fft.leaf import LeafKind
from pac_array._engines.simd.fft.schedule import TransformTile
from pac_array._engines.simd.jit.builder import CACHE_LINE
from pac_array._engines.simd.jit.target import Target, current_target
from pac_array._engines.simd.job import MAX_JOBS, Job, Tile, TileWork
from pac_array._engines.simd.matrices import BlockedProduct
from pac_array._engines.simd.retries import Route, retry_tiles
from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.memory import Pool, address_of, addresses, aligned_empty
from pac_array._plan.matrices import Matrix, count
from pac_array._plan.plan import Plan

_overlap = np.may_share_memory
_PREPARE = TileWork("h", "prepare", "h")


def _tile(target: Target, plan: Plan) -> Tile:
    if plan.method == "direct":
        return direct_tile(target, plan, plan.nanoseconds)
    dtype, shape = plan.problem.dtype, tuple(tiling.shape for tiling in plan.inner)
    return cache.build(TransformTile, target, dtype, plan.form, plan.line, shape, plan.brief)


class SimdExecutor:
    """An `TransformExecutor` that runs generated vector code on NumPy arrays."""

    def __init__(self, plan: Plan, prepared: PreparedFilter | None = None) -> None:
        require_memory(plan.tile_bytes, f"a transform of shape {plan.tile_shape}")
        self._plan, self._target = plan, current_target()
        self._dtype = np.dtype(plan.problem.dtype)
        self._complex = np.result_type(self._dtype, np.complex64)
        self._tile, self._direct = _tile(self._target, plan), plan.method == "direct"
        self._new_result = memory.allocator(plan.problem.y_shape, self._dtype)
        self._prepared, self._pool = prepared, Pool(prepared.idle) if prepared else memory.x_work
        self._spectrum = address_of(prepared.values) if prepared else 0
        self._jobs: dict[tuple[Any, ...], list[Job]] = {}
        self._latest: tuple[Any, list[Job]] = None, []
        self.nbytes = self._tile.nbytes
        self._large = math.prod(plan.problem.x_shape) * self._dtype.itemsize >= COPIED_BYTES.start
        # Whether all of the input is read, and found finite or not, before anything is written.
        self._reads_first = not (self._direct or plan.loops)
        filters = plan.loops_of("h")
        self._filter_bytes = count(filters) * self._tile.spectrum_bytes
        points = math.prod(tiling.points for tiling in plan.tilings)
        self._matrix = None if self._direct else Matrix.of(plan.loops, points)
        self._blocks: dict[tuple[Any, ...], BlockedProduct] = {}
        self._gather = None
        if self._direct and plan.cuts_filter and (phases := phases_of(plan)):
            taps = tuple(plan.problem.h_shape[axis] for axis in plan.order[plan.outer :])
            self._gather = phases.gather(taps[: len(phases.spacings)])
        leaf: LeafKind = "correlate" if plan.adjoint else "convolve"
        self._steps: tuple[TileWork, ...] = (TileWork("x", leaf, "h"),)
        if not (prepared or self._direct):  # A filter that meets one tile is split alongside it.
            pairs = filters == plan.loops
            self._steps = (TileWork("x", leaf, None),) if pairs else (*self._steps, _PREPARE)

    def _bind(
        self,
        key: tuple[Any, ...],
        steps: Sequence[TileWork],
        sweep: RetryPass | None = None,
        **arrays: Array,
    ) -> list[Job]:
        """Make and keep the jobs for arrays that are laid out as these are."""
        layouts = {role: Layout(a.strides, a.dtype) for role, a in arrays.items() if a is not None}
        tile = self._tile
        if sweep and sweep.read_mode == "omitting":
            tile = direct_tile(self._target, self._plan, self._plan.nanoseconds, omitting=True)
        elif sweep:
            layouts["x"] = layouts["x"]._replace(read_mode=sweep.read_mode)
            layouts["y"] = layouts["y"]._replace(floor=sweep.floor)
        jobs = [Job(self._target, self._plan, tile, one, layouts) for one in steps]
        if len(self._jobs) >= MAX_JOBS:
            self._jobs = {}
        self._jobs[key] = jobs
        return jobs

    def _job(self, steps: TileWork, role: str, array: Array) -> Job:
        key = steps, array.strides, array.dtype
        return (self._jobs.get(key) or self._bind(key, [steps], None, **{role: array}))[0]

    def _readable(self, array: Array, role: str, workers: int | None) -> Array:
        """Return the array, or a copy if its dtype or its layout calls for one."""
        if not can_convert(array.dtype):
            array = array.astype(self._dtype)
        if self._large and is_scattered(self._plan, array):
            return copy_in_order(self._target, self._plan, array, memory.idle_copies[role], workers)
        return array

    def _overwrites(self, out: Array, array: Array) -> bool:
        return not self._reads_first and _overlap(array, out)

    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        dtype, y, values, taps, h = self._dtype, out, None, h, None if self._prepared else h
        if y is None or (
            not self._reads_first and (_overlap(x, y) or (h is not None and _overlap(h, y)))
        ):
            y = self._new_result()
        if h is not None and self._direct:
            h, values = None, self._taps(h)
        given = x
        if self._large or x.dtype is not dtype:
            x = self._readable(x, "x", workers)
        if h is not None and (self._large or h.dtype is not dtype):
            h = self._readable(h, "h", workers)

        key = x.strides, x.dtype, y.strides, y.dtype, h is None or (h.strides, h.dtype)
        if self._matrix:
            if not self._multiplied(self._matrix, key, x, h, y, workers, fallback is not None):
                return y
            if self._matrix.terms:  # Without terms, the tiles can be redone one by one.
                return NonFinite()
        if h is not None and len(self._steps) > 1:
            values = np.empty(self._filter_bytes + CACHE_LINE, np.uint8)
        latest, jobs = self._latest
        if key != latest:  # Comparing is quicker than hashing.
            jobs = self._jobs.get(key) or self._bind(key, self._steps, x=x, h=h, y=y)
            self._latest = key, jobs
        at_x, at_h, at_y, spectrum = addresses(x, h, y, values)
        if len(jobs) > 1:
            spectrum += -spectrum % CACHE_LINE
            jobs[1].run(at_h, 0, 0, spectrum, workers)
        spectrum = spectrum or self._spectrum
        left = jobs[0].run(at_x, at_h, at_y, spectrum, workers, fallback is not None, self._pool)
        if not (left and fallback):
            return y
        if fallback is no_retries or not self._plan.problem.is_plain:
            return NonFinite()
        if self._reads_first and (_overlap(given, y) or _overlap(taps, y)):  # We need them again.
            return self.convolve(given, taps, None, workers, fallback)
        arrays, call = {"x": x, "h": h, "y": y}, (at_x, at_h, at_y, spectrum, 0, 0)
        if y.dtype != dtype or not (wanted := fallback(taps)):
            return NonFinite()
        sweeps = [self._sweep(one, key, arrays, call, workers) for one in wanted]
        return retry_tiles(
            self._plan, Route(jobs[0], call, True), sweeps, left, y, workers, self._pool
        )

    def _multiplied(
        self,
        matrix: Matrix,
        key: tuple[Any, ...],
        x: Array,
        h: Array,
        y: Array,
        workers: int | None,
        check: bool,
    ) -> bool:
        """Convolve by the blocks of a matrix. Return whether that met an inf or a NaN."""
        assert isinstance(self._tile, TransformTile)
        # A filter is split block by block, unless several blocks would meet the same part of it.
        rows = matrix.block(self._tile.spectrum_bytes).rows
        shared = rows < matrix.sides.rows or any(loop.h <= 0 for loop in matrix.terms)
        blocks = self._blocks.get(key)
        if blocks is None:
            arrays = {"x": x, "y": y} | ({} if h is None or shared else {"h": h})
            layouts = {role: Layout(a.strides, a.dtype) for role, a in arrays.items()}
            blocks = BlockedProduct(self._target, self._plan, matrix, self._tile, layouts)
            self._blocks = {key: blocks} | (self._blocks if len(self._blocks) < MAX_JOBS else {})
        at_x, at_h, at_y, _ = addresses(x, h, y)
        if h is None or not shared:
            return blocks.run(at_x, at_h or self._spectrum, at_y, workers, check)
        spectra = memory.h_work.borrow(self._filter_bytes)
        self._job(_PREPARE, "h", h).run(at_h, 0, 0, spectra.address, workers)
        spoilt = blocks.run(at_x, spectra.address, at_y, workers, check)
        memory.h_work.restore(spectra)
        return spoilt

    def _taps(self, h: Array) -> Array:
        """Return a filter as a direct sum reads it: in the order of its loops, phase by phase."""
        taps = np.ascontiguousarray(h.transpose(self._plan.order), self._dtype)
        if self._gather is None:
            return taps
        return taps.reshape(-1, self._gather.max() + 1).take(self._gather, axis=1)

    def _sweep(
        self,
        sweep: RetryPass,
        key: tuple[Any, ...],
        arrays: dict[str, Array],
        call: tuple[int, ...],
        workers: int | None,
    ) -> Route:
        """Bind a sweep to the arrays of a call."""
        steps, prepared = self._steps[0], None
        if sweep.h is not None:
            steps, prepared = steps._replace(spectrum="h"), self.prepare(sweep.h, workers)
            call = call[0], 0, call[2], address_of(prepared.values), 0, 0
        key = *key, steps, sweep.read_mode, sweep.floor
        jobs = self._jobs.get(key) or self._bind(key, [steps], sweep, **arrays)
        return Route(jobs[0], call, not self._direct, prepared)

    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        if self._direct:
            return PreparedFilter(self._taps(h).copy())
        h = self._readable(h, "h", workers)
        prepared = PreparedFilter(aligned_empty((self._filter_bytes,), np.uint8))
        job, spectrum = self._job(_PREPARE, "h", h), address_of(prepared.values)
        job.run(address_of(h), 0, 0, spectrum, workers, pool=Pool(prepared.idle))
        return prepared

    def forward(
        self, data: Array, role: Literal["x", "h"], out: Array, workers: int | None
    ) -> Array:
        data, spectrum = self._readable(data, role, workers), out
        if (
            spectrum is None
            or not (spectrum.flags.c_contiguous and spectrum.dtype == self._complex)
            or self._overwrites(spectrum, data)
        ):
            spectrum = memory.allocator(self._plan.spectrum_shape(role), self._complex)()
        job = self._job(TileWork(role, "export", role), role, data)
        source, target, *_ = addresses(data, spectrum)
        job.run(source, 0, 0, target, workers)
        return spectrum

    def inverse(self, spectrum: Array, out: Array, workers: int | None) -> Array:
        dense = np.ascontiguousarray(spectrum, self._complex)
        y = self._new_result() if out is None or self._overwrites(out, dense) else out
        job = self._job(TileWork(None, "import", "y"), "y", y)
        source, target, *_ = addresses(dense, y)
        job.run(0, 0, target, source, workers)
        return y

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None) -> Array:
        source = np.ascontiguousarray(spectrum, self._complex)
        result = np.empty_like(source)
        scatter = self._plan.digits(not to_natural)
        permutation.permute(self._target, source, result, scatter, workers)
        return result
