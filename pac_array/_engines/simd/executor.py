"""The engine's face: NumPy arrays in, jobs run, NumPy arrays out."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._arrays import is_plain
from pac_array._cache import cache
from pac_array._engines import Shortcut
from pac_array._engines.simd import memory, permutation
from pac_array._engines.simd.conversion import can_convert
from pac_array._engines.simd.direct import DirectTile
from pac_array._engines.simd.job import THREAD_NANOSECONDS, Job, Steps, Tile
from pac_array._engines.simd.memory import Pool, address_of, aligned_empty
from pac_array._engines.simd.schedule import TransformTile
from pac_array._engines.simd.target import current_target
from pac_array._engines.simd.views import Layout
from pac_array._plan import Plan

Array = NDArray[Any]

# Callers rarely bring more layouts than this to one plan; past it, the jobs are made afresh.
MAX_JOBS = 16

_ONCE = Steps("x", "convolve", None)
_PREPARE = Steps("h", "prepare", "h")


class Prepared(NamedTuple):
    """A filter's spectra as the leaf reads them, or its taps, and the work arrays of its calls."""

    values: Array
    address: int
    pool: Pool


class SimdExecutor:
    """An `Executor` that runs generated vector code on NumPy arrays."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._target = plan, current_target()
        problem, inner = plan.problem, plan.tilings[plan.outer :]
        self._dtype = np.dtype(problem.dtype)
        self._complex = np.result_type(self._dtype, np.complex64)
        self._jobs: dict[tuple[Any, ...], Job] = {}
        self._apply = Steps("x", "correlate" if plan.adjoint else "convolve", "h")
        self._tile: Tile
        if plan.method == "direct":
            inner = inner[: -1 if plan.channels > 1 else None]
            steps = tuple(tiling.step for tiling in inner)
            taps = tuple(tiling.length - tiling.step + 1 for tiling in inner)
            self._tile = cache.build(
                DirectTile, self._target, problem.dtype, steps, taps, plan.channels
            )
            self._spectrum_bytes = math.prod(taps) * self._dtype.itemsize
        else:
            shape = tuple(tiling.shape for tiling in inner)
            key = self._target, problem.dtype, plan.form, plan.lanes, shape
            self._tile = cache.build(TransformTile, *key)
            self._spectrum_bytes = self._tile.spectrum_bytes
        self.nbytes = self._tile.nbytes
        # Whether all of the input is read, and found finite or not, before anything is written.
        self._reads_first = plan.method != "direct" and plan.tiles == 1
        filters = plan.tile_counts("h")
        self._pairs = plan.method != "direct" and filters == plan.tile_counts("y")
        self._prepared_bytes = math.prod(filters) * self._spectrum_bytes

    def _job(self, steps: Steps, x: Array | None, h: Array | None, y: Array | None) -> Job:
        key = (
            steps.leaf,
            steps.source,
            None if x is None else (x.strides, x.dtype),
            None if h is None else (h.strides, h.dtype),
            None if y is None else (y.strides, y.dtype),
        )
        job = self._jobs.get(key)
        if job is None:
            stored = self._spectrum_bytes if steps.spectrum else 0
            if steps.leaf in ("export", "import") and isinstance(self._tile, TransformTile):
                stored = self._tile.dense_bytes
            layouts = tuple(layout and Layout(*layout) for layout in key[2:])
            job = Job(self._target, self._plan, self._tile, steps, layouts, stored)
            if len(self._jobs) >= MAX_JOBS:
                self._jobs.clear()
            self._jobs[key] = job
        return job

    def _readable(self, array: Array) -> Array:
        if array.dtype is self._dtype or can_convert(array.dtype):
            return array
        return array.astype(self._dtype)

    def _overwrites(self, out: Array, array: Array) -> bool:
        return not self._reads_first and np.may_share_memory(array, out)

    def _result(self, out: Array | None, source: Array) -> Array:
        """Return `out`, or a new array if writing to `out` would spoil `source`."""
        if out is None or self._overwrites(out, source):
            return memory.new_result(self._plan.problem.y_shape, self._dtype)
        return out

    def convolve(
        self, x: Array, h: Array, out: Array | None, check: bool, workers: int | None
    ) -> Array | None:
        if out is not None and self._overwrites(out, h):
            out = None
        if not self._pairs:
            return self.apply(self._prepare(h, workers, memory.x_work), x, out, check, workers)
        x, h = self._readable(x), self._readable(h)
        y = self._result(out, x)
        job = self._job(_ONCE, x, h, y)
        return (
            y if job.run(address_of(x), address_of(h), address_of(y), 0, check, workers) else None
        )

    def prepare(self, h: Array, workers: int | None) -> Prepared:
        return self._prepare(h.copy() if self._plan.method == "direct" else h, workers, Pool())

    def _prepare(self, h: Array, workers: int | None, pool: Pool) -> Prepared:
        if self._plan.method == "direct":
            values = np.ascontiguousarray(h.transpose(self._plan.order), self._dtype)
            return Prepared(values, address_of(values), pool)
        h, values = self._readable(h), aligned_empty((self._prepared_bytes,), np.uint8)
        address = address_of(values)
        self._job(_PREPARE, h, None, None).run(address_of(h), 0, 0, address, False, workers, pool)
        return Prepared(values, address, pool)

    def apply(
        self, prepared: Prepared, x: Array, out: Array | None, check: bool, workers: int | None
    ) -> Array | None:
        x = x if x.dtype is self._dtype else self._readable(x)
        y = self._result(out, x)
        job = self._job(self._apply, x, None, y)
        finite = job.run(
            address_of(x), 0, address_of(y), prepared.address, check, workers, prepared.pool
        )
        return y if finite else None

    def shortcut(self, prepared: Prepared, x: Array, check: bool) -> Shortcut | None:
        """Return `apply` for arrays like `x` as one function, if Python would be much of a call."""
        if self._plan.nanoseconds > THREAD_NANOSECONDS or not can_convert(x.dtype):
            return None
        shape, dtype, strides = self._plan.problem.y_shape, self._dtype, x.strides
        job = self._job(self._apply, x, None, np.empty(shape, dtype))

        def run(x: Array, out: Array | None) -> Array | None:
            if x.strides != strides:
                return None
            if out is None:
                out = np.empty(shape, dtype)
            elif not is_plain(out, shape, dtype) or self._overwrites(out, x):
                return None
            finite = job.run(address_of(x), 0, address_of(out), prepared.address, check, 1)
            return out if finite else None

        return run

    def forward(
        self, data: Array, role: Literal["x", "h"], out: Array | None, workers: int | None
    ) -> Array:
        data, spectrum = self._readable(data), out
        if (
            spectrum is None
            or not (spectrum.flags.c_contiguous and spectrum.dtype == self._complex)
            or self._overwrites(spectrum, data)
        ):
            spectrum = memory.new_result(self._plan.spectrum_shape(role), self._complex)
        job = self._job(Steps(role, "export", role), data, None, None)
        job.run(address_of(data), 0, 0, address_of(spectrum), False, workers)
        return spectrum

    def inverse(self, spectrum: Array, out: Array | None, workers: int | None) -> Array:
        dense = np.ascontiguousarray(spectrum, self._complex)
        y = self._result(out, dense)
        job = self._job(Steps(None, "import", "y"), None, None, y)
        job.run(0, 0, address_of(y), address_of(dense), False, workers)
        return y

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None) -> Array:
        source = np.ascontiguousarray(spectrum, self._complex)
        result = np.empty_like(source)
        scatter = self._plan.digits(not to_natural)
        permutation.permute(self._target, source, result, scatter, workers)
        return result
