"""A plan bound to the strides and dtypes of its arrays, and the running of it on threads."""

import ctypes
import functools
import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pac_array._engines.simd import memory, records
from pac_array._engines.simd.conversion import converter
from pac_array._engines.simd.direct import DirectTile
from pac_array._engines.simd.kernels import Leaf
from pac_array._engines.simd.memory import SCRATCH_BYTES, Pool
from pac_array._engines.simd.records import BOUNDARIES, Call, JobAxis, Table, View, ViewAxis
from pac_array._engines.simd.schedule import TransformTile
from pac_array._engines.simd.target import Target
from pac_array._math.numbers import ceil_div
from pac_array._plan import Plan
from pac_array._problem import Role
from pac_array._threads import available_cpus, share

# A larger tile does not stay in one core's cache, so threads do better to share it.
SHARED_TILE_BYTES = 2 << 20
# The next tile's input and this one's result must fit the second-level cache beside the tile.
STREAMED_TILE_BYTES = 256 << 10
# Waking a thread and waiting for it takes up to 0.15 ms; with less work than this it does not pay.
THREAD_NANOSECONDS = 500_000
# The longest stay in generated code, which is how long Ctrl-C may have to wait.
PIECE_NANOSECONDS = 20_000_000

Tile = TransformTile | DirectTile

_write_call: Callable[..., None] = struct.Struct(f"{len(Call._fields)}q").pack_into
_ZEROS = np.zeros(1 << 16, np.uint8)


@functools.cache
def entry_point(address: int, arity: int = 1) -> Callable[..., int]:
    """Return a generated function as a Python one. It releases the GIL while it runs."""
    return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * arity)(address)


def thread_count(workers: int | None, nanoseconds: float) -> int:
    """Return how many threads to put on work that would take one thread this long."""
    worthwhile = int(nanoseconds // THREAD_NANOSECONDS)
    return 1 if worthwhile < 2 else min(worthwhile, workers or available_cpus())


def piece_size(count: int, nanoseconds: float, threads: int) -> int:
    """Return how many of `count` items to do at a time. Small pieces even out the load."""
    pieces = max(1 if threads == 1 else 4 * threads, int(nanoseconds // PIECE_NANOSECONDS))
    return ceil_div(count, pieces)


class Layout(NamedTuple):
    """All that a job needs to know of an array, whose shape the plan fixes."""

    strides: tuple[int, ...]
    dtype: np.dtype[Any]


class Steps(NamedTuple):
    """What a job does with each tile, and along which batch axes its spectrum varies."""

    source: Role | None
    """The array that is split: x, or h while a filter is prepared."""
    leaf: Leaf
    spectrum: Role | None
    """The array whose batch shape the stored spectrum has; None if h is split alongside x."""


class Job:
    """The tables for one kind of call. It holds no array of the user's."""

    def __init__(
        self,
        target: Target,
        plan: Plan,
        tile: Tile,
        steps: Steps,
        layouts: tuple[Layout | None, ...],
        tile_spectrum_bytes: int,
    ) -> None:
        self._target, self._plan, self._tile = target, plan, tile
        self._tables: list[Any] = []
        x, h, y = layouts
        counts = plan.tile_counts(steps.source if steps.source and y is None else "y")
        stored = plan.tile_counts(steps.spectrum) if steps.spectrum else [1] * len(counts)
        strides = [
            tile_spectrum_bytes * math.prod(stored[index + 1 :]) * (count > 1)
            for index, count in enumerate(stored)
        ]
        job = records.Job(
            self._view(steps.source or "x", x),
            self._view("h", h),
            self._view("y", y),
            self._keep(Table(map(JobAxis, counts, strides))),
            len(counts),
            plan.outer,
            tile.table.address,
        )
        self._tiles, self._paired = math.prod(counts), h is not None
        self._nanoseconds = plan.nanoseconds * self._tiles / plan.tiles
        self._work_bytes, self._phases = 0, (0, 0, 0)
        if isinstance(tile, TransformTile):
            self._work_bytes = tile.work_bytes
            self._phases = tile.columns, tile.children, tile.columns
            job = job._replace(
                streaming=self._tiles > 1
                and len(tile.tilings) == 1
                and tile.dense_bytes <= STREAMED_TILE_BYTES,
                x_leaf=tile.leaf(steps.leaf),
                h_leaf=tile.leaf("prepare") if self._paired else 0,
                unit_bytes=tile_spectrum_bytes // tile.units,
            )
        self._address = self._keep(Table([job]))
        self._run = entry_point(tile.driver)
        self._shared = self._work_bytes > SHARED_TILE_BYTES
        own_work = 0 if self._shared else self._work_bytes * (1 + self._paired)
        self._scratch_bytes = max(SCRATCH_BYTES, tile.scratch_bytes + own_work)
        entries, children, exits = self._phases
        self._whole = 0, entries, 0, children, 0, exits

    def _keep(self, table: Table) -> int:
        self._tables.append(table)
        return table.address

    def _view(self, role: Role, layout: Layout | None) -> int:
        if layout is None:
            return 0
        plan, problem = self._plan, self._plan.problem
        shape, dtype = problem.shape(role), np.dtype(problem.dtype)
        if plan.form == "complex" and plan.method != "direct":
            dtype = np.result_type(dtype, np.complex64)
        axes = []
        for tiling in plan.tilings:
            extent, stride = shape[tiling.axis], layout.strides[tiling.axis]
            if tiling.batch:  # An array of length 1 is broadcast.
                extent, stride = problem.y_shape[tiling.axis], stride * (extent > 1)
            origin = {"x": tiling.origin, "h": 0, "y": -tiling.skip}[role]
            axes.append(
                ViewAxis(extent, stride, origin, tiling.step * (role != "h" or tiling.batch))
            )

        extended = role == "x" and not problem.zero_extended
        fill = _ZEROS
        if (extended and problem.fill != 0) or self._tile.row_bytes > fill.nbytes:
            value = problem.fill if extended else 0
            fill = np.full(self._tile.row_bytes // dtype.itemsize, value, dtype)
            self._tables.append(fill)
        ends = (dtype, layout.dtype) if role == "y" else (layout.dtype, dtype)
        inner = axes[plan.outer :]
        steps = [a.stride * a.step for a, t in zip(axes, plan.tilings, strict=True) if t.tiles > 1]
        view = View(
            axes=self._keep(Table(axes)),
            convert=converter(self._target, *ends),
            dense=layout.dtype == dtype and axes[-1].stride == dtype.itemsize,
            item_bytes=dtype.itemsize,
            boundary=BOUNDARIES.index(problem.boundary if extended else "constant"),
            fill=memory.address_of(fill),
            copy=converter(self._target, dtype, dtype),
            zero_outside=not extended,
            ahead=sum(a.stride * n for a, n in zip(inner, self._tile.next_rows, strict=True)),
            next_tile=steps[-1] if steps and role != "y" else 0,
        )
        return self._keep(Table([view]))

    def run(
        self,
        x: int,
        h: int,
        y: int,
        spectrum: int,
        check: bool,
        workers: int | None,
        pool: Pool = memory.x_work,
    ) -> bool:
        """Run on the arrays at these addresses. With `check`, return False on an inf or a NaN."""
        if self._shared:
            return self._run_shared((x, h, y), spectrum, check, workers, pool)

        def tiles(start: int, stop: int) -> int:
            scratch = memory.scratch.borrow(self._scratch_bytes)
            work = scratch.address + self._tile.scratch_bytes
            _write_call(
                *(scratch.array, 0, self._address, x, h, y),
                spectrum or scratch.address + records.UNIT_SPECTRUM,
                *(work, work + self._work_bytes, check, start, stop, *self._whole),
            )
            found = self._run(scratch.address)
            memory.scratch.restore(scratch)
            return found

        if self._nanoseconds < 2 * THREAD_NANOSECONDS:
            return not tiles(0, self._tiles)
        threads = thread_count(workers, self._nanoseconds)
        grain = piece_size(self._tiles, self._nanoseconds, threads)
        return not share(tiles, self._tiles, grain, threads)

    def _run_shared(
        self, arrays: tuple[int, ...], spectrum: int, check: bool, workers: int | None, pool: Pool
    ) -> bool:
        """Take the tiles one at a time, with all threads in each of a tile's three phases."""
        x_work = pool.borrow(self._work_bytes)
        h_work = memory.h_work.borrow(self._work_bytes) if self._paired else None

        def piece(tile: int, phase: int, start: int, stop: int) -> int:
            scratch = memory.scratch.borrow(self._scratch_bytes)
            ranges = [0] * 6
            ranges[2 * phase : 2 * phase + 2] = start, stop
            _write_call(
                *(scratch.array, 0, self._address, *arrays),
                spectrum or scratch.address + records.UNIT_SPECTRUM,
                *(x_work.address, h_work.address if h_work else 0, check, tile, tile + 1, *ranges),
            )
            found = self._run(scratch.address)
            memory.scratch.restore(scratch)
            return found

        nanoseconds = self._nanoseconds / self._tiles
        threads, found = thread_count(workers, nanoseconds), False
        for tile in range(self._tiles):
            for phase, count in enumerate(self._phases[: 3 if arrays[2] else 2]):
                if phase == 2 and h_work and tile == self._tiles - 1:
                    memory.h_work.restore(h_work)  # Before the result's pages are first touched.
                    h_work = None
                grain = piece_size(count, nanoseconds, threads)
                found = found or share(functools.partial(piece, tile, phase), count, grain, threads)
        pool.restore(x_work)
        return not found
