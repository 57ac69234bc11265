"""A plan bound to the strides and dtypes of its arrays, and the running of it on threads."""

import ctypes
import functools
import math
import struct
from collections.abc import Callable
from typing import NamedTuple

from pac_array._engines.simd import memory, records
from pac_array._engines.simd.builder import LINE
from pac_array._engines.simd.direct import DirectTile
from pac_array._engines.simd.leaf import Leaf
from pac_array._engines.simd.memory import SCRATCH_BYTES, Pool
from pac_array._engines.simd.records import (
    Call,
    JobAxis,
    Table,
)
from pac_array._engines.simd.schedule import TransformTile
from pac_array._engines.simd.target import Target
from pac_array._engines.simd.views import Layout, ViewTables
from pac_array._math.numbers import ceil_div
from pac_array._plan import Plan
from pac_array._problem import Role
from pac_array._threads import available_cpus, share

# A larger tile does not stay in one core's cache, so threads do better to share it.
SHARED_TILE_BYTES = 2 << 20
# The next tile's input and this one's result must fit the second-level cache beside the tile.
STREAMED_TILE_BYTES = 256 << 10
# The least work for a thread. With it, ``python -m bench threads`` shows no size that loses.
THREAD_NANOSECONDS = 500_000
# The longest stay in generated code, which is how long Ctrl-C may have to wait.
PIECE_NANOSECONDS = 20_000_000

Tile = TransformTile | DirectTile

_write_call: Callable[..., None] = struct.Struct(f"{len(Call._fields)}q").pack_into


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


Layouts = tuple[Layout | None, ...]
"""Those of x, h and y."""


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
        layouts: Layouts,
        tile_spectrum_bytes: int,
    ) -> None:
        self._plan, self._tile = plan, tile
        _, h, y = layouts
        counts = plan.tile_counts(steps.source if steps.source and y is None else "y")
        stored = plan.tile_counts(steps.spectrum) if steps.spectrum else [1] * len(counts)
        strides = [
            tile_spectrum_bytes * math.prod(stored[index + 1 :]) * (count > 1)
            for index, count in enumerate(stored)
        ]
        roles: list[Role] = [steps.source or "x", "h", "y"]
        self._views = [
            layout and ViewTables(target, plan, role, layout, tile.row_bytes, tile.ahead)
            for role, layout in zip(roles, layouts, strict=True)
        ]
        self._axes = Table(map(JobAxis, counts, strides))
        x_view, h_view, y_view = (view.address if view else 0 for view in self._views)
        job = records.Job(
            x_view,
            h_view,
            y_view,
            self._axes.address,
            len(counts) - (plan.channels > 1),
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
        self._table = Table([job])
        self._address = self._table.address
        self._run = entry_point(tile.driver)
        self._shared = self._work_bytes > SHARED_TILE_BYTES
        own_work = 0 if self._shared else self._work_bytes * (1 + self._paired)
        self._scratch_bytes = max(SCRATCH_BYTES, tile.scratch_bytes + own_work)
        self._is_quick = not self._shared and self._nanoseconds < 2 * THREAD_NANOSECONDS
        self._spans, self._may_be_x = self._input_spans(steps, layouts)

    def _is_tile(self, role: Role, layout: Layout | None) -> bool:
        """Return whether an array lies as the tile does. None stands for a dense spectrum."""
        plan, shape = self._plan, self._plan.problem.shape(role)
        return layout is None or (
            layout.dtype.kind == "c"
            and layout.dtype == plan.problem.dtype
            and shape == plan.tile_shape
            and all(t.axis == n and t.origin == t.skip == 0 for n, t in enumerate(plan.tilings))
            and layout.is_dense(shape)
        )

    def _input_spans(self, steps: Steps, layouts: Layouts) -> tuple[list[tuple[int, int]], bool]:
        """Return the bytes that each input covers, if the result can serve as the work array.

        With them comes whether the result may then be the very same memory as the first input.
        """
        (x, h, y), problem, role = layouts, self._plan.problem, steps.source or "x"
        large = self._plan.tiles == 1 and self._work_bytes >= STREAMED_TILE_BYTES
        if not large or steps.leaf == "prepare" or not self._is_tile("y", y):
            return [], False
        spans = [x.span(problem.shape(role)) if x else (0, self._work_bytes)]
        return spans + ([h.span(problem.h_shape)] if h else []), self._is_tile(role, x)

    def _result_as_work(self, x: int, h: int, result: int, check: bool) -> int:
        """Return `result` if the tile can lie there, which saves 5 to 10 % of a call; else 0."""
        for index, (source, (low, high)) in enumerate(zip((x, h), self._spans, strict=False)):
            in_place = index == 0 and source == result and self._may_be_x and not check
            if not in_place and source + low < result + self._work_bytes and result < source + high:
                return 0
        return 0 if result % LINE else result

    def _run_tiles(
        self, x: int, h: int, y: int, spectrum: int, work: int, check: bool, start: int, stop: int
    ) -> int:
        """Take some tiles on this thread. With `check`, return 1 on an inf or a NaN."""
        scratch = memory.scratch.borrow(self._scratch_bytes)
        address, (columns, children, _) = scratch.address, self._phases
        own = address + self._tile.scratch_bytes
        _write_call(
            scratch.view, 0, self._address, x, h, y, spectrum or address + records.UNIT_SPECTRUM,
            work or own, own + self._work_bytes, check, start, stop,
            0, columns, 0, children, 0, columns,
        )  # fmt: skip
        found = self._run(address)
        memory.scratch.restore(scratch)
        return found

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
        """Run on the arrays at these addresses, with 0 for those that the job does not have.

        With `check`, return False on an inf or a NaN.
        """
        work = self._result_as_work(x or spectrum, h, y or spectrum, check) if self._spans else 0
        if self._is_quick:
            return not self._run_tiles(x, h, y, spectrum, work, check, 0, self._tiles)
        if self._shared:
            return self._run_shared((x, h, y, spectrum, work), check, workers, pool)
        threads = thread_count(workers, self._nanoseconds)
        grain = piece_size(self._tiles, self._nanoseconds, threads)
        tiles = functools.partial(self._run_tiles, x, h, y, spectrum, work, check)
        return not share(tiles, self._tiles, grain, threads)

    def _run_shared(
        self, addresses: tuple[int, ...], check: bool, workers: int | None, pool: Pool
    ) -> bool:
        """Take the tiles one at a time, with all threads in each of a tile's three phases."""
        x, h, y, spectrum, work = addresses
        x_work = None if work else pool.borrow(self._work_bytes)
        h_work = memory.h_work.borrow(self._work_bytes) if self._paired else None
        works = x_work.address if x_work else work, h_work.address if h_work else 0

        def piece(tile: int, phase: int, start: int, stop: int) -> int:
            scratch = memory.scratch.borrow(self._scratch_bytes)
            ranges = [0] * 6
            ranges[2 * phase : 2 * phase + 2] = start, stop
            _write_call(
                *(scratch.view, 0, self._address, x, h, y),
                spectrum or scratch.address + records.UNIT_SPECTRUM,
                *(*works, check, tile, tile + 1, *ranges),
            )
            found = self._run(scratch.address)
            memory.scratch.restore(scratch)
            return found

        nanoseconds = self._nanoseconds / self._tiles
        threads, found = thread_count(workers, nanoseconds), False
        for tile in range(self._tiles):
            for phase, count in enumerate(self._phases[: 3 if y else 2]):
                if phase == 2 and h_work and tile == self._tiles - 1:
                    memory.h_work.restore(h_work)  # Before the result's pages are first touched.
                    h_work = None
                grain = piece_size(count, nanoseconds, threads)
                found = found or share(functools.partial(piece, tile, phase), count, grain, threads)
        if x_work:
            pool.restore(x_work)
        return not found
