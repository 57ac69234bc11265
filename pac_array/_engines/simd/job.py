"""A plan bound to the strides and dtypes of its arrays, and the running of it on threads."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from pac_array._engines.simd.access.views import Layout, ViewTables
from pac_array._engines.simd.fft.leaf import STORED, SUMMING, LeafKind
from pac_array._engines.simd.fft.schedule import TransformTile
from pac_array._engines.simd.jit.builder import CACHE_LINE
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.calls import (
    NO_PORTION,
    enter,
    entry_point,
    grain_size,
    is_worth_sharing,
    thread_count,
)
from pac_array._engines.simd.runtime.memory import Pool
from pac_array._engines.simd.runtime.records import (
    AXIS_WORDS,
    Binding,
    JobLoop,
    Portion,
    Table,
    ViewAxis,
)
from pac_array._math.numbers import ceil_div
from pac_array._plan.limits import SHARED_TILE_BYTES
from pac_array._plan.matrices import count
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Loop
from pac_array._problem import Role, Shape
from pac_array._threads import share

# The next tile's input and this one's result must fit the second-level cache beside the tile.
STREAMED_TILE_BYTES = 256 << 10
# Callers rarely bring more layouts than this to one plan; past it, the jobs are made afresh.
MAX_JOBS = 16


class Tile(Protocol):
    """The tables for one shape of tile, and the driver that walks them."""

    table: Table
    driver: int
    ahead: list[int]
    """How far from its box a kernel prefetches, along each axis."""
    beyond: list[int]
    """How far the next box lies."""
    row_bytes: int
    scratch_bytes: int
    spectrum_bytes: int
    nbytes: int


Layouts = tuple[Layout | None, ...]
"""Those of x, h and y."""


class TileWork(NamedTuple):
    """What a job does with each tile, and along which batch axes its spectrum varies."""

    source: Role | None
    """The array that is split: x, or h while a filter is prepared."""
    leaf: LeafKind
    spectrum: Role | None
    """The array whose batch shape the stored spectrum has; None if h is split alongside x."""


class TileLoops(NamedTuple):
    """The loops of a job. Each step of those that are `stored` has a spectrum."""

    loops: Sequence[Loop]
    stored: Sequence[Loop]
    spectrum_bytes: int
    nanoseconds: float
    """For each tile."""


class Job:
    """The tables for one kind of call. It holds no array of the user's."""

    def __init__(
        self,
        target: Target,
        plan: Plan,
        tile: Tile,
        steps: TileWork,
        arrays: Mapping[str, Layout],
        walk: TileLoops | None = None,
    ) -> None:
        self._plan, self._tile = plan, tile
        h = arrays["h"] if steps.spectrum is None else None
        y = None if steps.leaf in ("prepare", "export") else arrays["y"]
        layouts = arrays[steps.source] if steps.source else None, h, y
        roles: list[Role] = [steps.source or "x", "h", "y"]
        dense, size = steps.leaf in ("export", "import"), tile.spectrum_bytes
        if dense and isinstance(tile, TransformTile):
            size = tile.dense_bytes
        whole = plan.method == "direct"  # Its driver goes through the terms of a tile by itself.
        loops, stored, size, each = walk or TileLoops(
            plan.loops_of(roles[0]) if y is None else plan.loops,
            plan.loops_of(steps.spectrum or "h"),
            size,
            plan.nanoseconds / (plan.tiles if whole else count(plan.loops)),
        )
        strides = {loop: size * count(stored[n + 1 :]) for n, loop in enumerate(stored)}
        rows = [
            JobLoop(
                loop.count,
                loop.index,
                strides.get(loop, 0) * (h is None),
                *(getattr(loop, role) for role in roles),
            )
            for loop in reversed(loops)
        ]
        hints = tile.ahead, tile.beyond
        self._views = [
            layout and ViewTables(target, plan, role, layout, tile.row_bytes, hints, loops)
            for role, layout in zip(roles, layouts, strict=True)
        ]
        ndim = len(plan.tilings) - (plan.line.channels > 1)
        absent = [ViewAxis(0, 0, 0, 0, 1)] * ndim
        axes = zip(*(view.axes if view else absent for view in self._views), strict=True)
        self._axes = Table([*itertools.chain.from_iterable(axes), *rows])
        x_view, h_view, y_view = (view.table.address if view else 0 for view in self._views)
        binding = Binding(
            x_view=x_view,
            h_view=h_view,
            y_view=y_view,
            axes=self._axes.address,
            ndim=ndim,
            outer=plan.outer,
            loops=len(rows),
            summing=steps.leaf in SUMMING,
            schedule=tile.table.address,
        )
        self.tiles, self._paired = plan.tiles if whole else count(loops), h is not None
        self._nanoseconds = each * self.tiles
        self._work_bytes, self._whole, self._phases = 0, NO_PORTION, (0, 0, 0)
        if isinstance(tile, TransformTile):
            self._work_bytes, self._whole, self._phases = tile.work_bytes, tile.whole, tile.phases
            binding = binding._replace(
                streaming=self.tiles > 1
                and binding.ndim - plan.outer == 1
                and tile.dense_bytes <= STREAMED_TILE_BYTES,
                whole_spectrum=dense,
                unscaled=steps == ("x", "prepare", "x"),
                x_leaf=tile.leaf(steps.leaf),
                h_leaf=tile.leaf("prepare") if self._paired else 0,
                unit_bytes=0
                if self._paired
                else tile.dense_unit_bytes
                if dense
                else tile.unit_bytes,
            )
        self._shared = self._work_bytes > SHARED_TILE_BYTES
        own_work = 0 if self._shared else self._work_bytes * (1 + self._paired)
        self._bytes = tile.scratch_bytes + own_work
        crossed = any(view and view.view.crossed for view in self._views)
        if own_work and crossed and isinstance(tile, TransformTile):
            binding = binding._replace(block=self._bytes)
            self._bytes += tile.block_bytes
        self._binding = Table([binding])
        self._run = entry_point(tile.driver)
        self._is_quick = not self._shared and not is_worth_sharing(self._nanoseconds)
        self._spans, self._may_be_x = self._input_spans(steps, layouts)

    def shrunk(self, shape: Shape, x_strides: Shape, y_strides: Shape) -> "Job":
        """Return this direct sum for an x and a y of one smaller shape, with the same channels."""
        job, tilings = object.__new__(Job), self._plan.tilings
        job.__dict__.update(self.__dict__, tiles=1)
        job._axes, job._binding = Table([self._axes.words]), Table([self._binding.words])
        words, ndim = job._axes.words, len(tilings) - (self._plan.line.channels > 1)
        for n, tiling in enumerate(tilings[:ndim]):
            x, y = n * AXIS_WORDS, (n + 1) * AXIS_WORDS - len(ViewAxis._fields)
            words[x] = words[y] = shape[tiling.axis]
            words[x + 1], words[y + 1] = x_strides[tiling.axis], y_strides[tiling.axis]
        for loop in range(ndim * AXIS_WORDS, len(words), len(JobLoop._fields)):
            tiling = tilings[words[loop + 1]]
            words[loop] = ceil_div(shape[tiling.axis], tiling.step)
            job.tiles *= words[loop]
        job._binding.words[0], job._is_quick = job._axes.address, True
        return job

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

    def _input_spans(self, steps: TileWork, layouts: Layouts) -> tuple[list[tuple[int, int]], bool]:
        """Return the bytes that each input covers, if the result can serve as the work array.

        With them comes whether the result may then be the very same memory as the first input.
        """
        (x, h, y), problem, role = layouts, self._plan.problem, steps.source or "x"
        large = self._plan.tiles == 1 and self._work_bytes >= STREAMED_TILE_BYTES
        padded = self._plan.line.scalars % self._plan.line.lanes
        if not large or padded or steps.leaf in ("prepare", *STORED) or not self._is_tile("y", y):
            return [], False
        spans = [x.span(problem.shape(role)) if x else (0, self._work_bytes)]
        return spans + ([h.span(problem.h_shape)] if h else []), self._is_tile(role, x)

    def _result_as_work(self, x: int, h: int, result: int, check: bool) -> int:
        """Return `result` if the tile can lie there, which saves 5 to 10 % of a call; else 0."""
        for index, (source, (low, high)) in enumerate(zip((x, h), self._spans, strict=False)):
            in_place = index == 0 and source == result and self._may_be_x and not check
            if not in_place and source + low < result + self._work_bytes and result < source + high:
                return 0
        return 0 if result % CACHE_LINE else result

    def run(
        self,
        x: int,
        h: int,
        y: int,
        spectrum: int,
        workers: int | None,
        check: bool = False,
        pool: Pool = memory.x_work,
    ) -> Sequence[range]:
        """Run on the arrays at these addresses, with 0 for those that the job does not have.

        With `check`, return the tiles that are left. Each range starts with an inf or a NaN.
        """
        work = self._result_as_work(x or spectrum, h, y or spectrum, check) if self._spans else 0
        addresses = x, h, y, spectrum, work, 0
        if not self._is_quick:
            return self.run_tiles(addresses, range(self.tiles), workers, check, pool)
        outcome = enter(
            self._run, self._bytes, self._binding, self._whole, check, 0, self.tiles, addresses
        )
        return [range(outcome - 1, self.tiles)] if outcome else ()

    def run_tiles(
        self,
        addresses: Sequence[int],
        tiles: range,
        workers: int | None,
        check: bool,
        pool: Pool = memory.x_work,
    ) -> list[range]:
        """Do what `run` does for some tiles, given the addresses of a `Call`."""
        size, left = len(tiles), list[range]()
        nanoseconds = self._nanoseconds * size / self.tiles
        if self._shared or not is_worth_sharing(nanoseconds):
            outcome = self.take(addresses, workers, check, pool, tiles)
            return [range(outcome - 1, tiles.stop)] if outcome else left

        def piece(start: int, stop: int) -> int:
            if outcome := self.take(addresses, workers, check, pool, part := tiles[start:stop]):
                left.append(range(outcome - 1, part.stop))
            return 0

        threads = thread_count(workers, nanoseconds)
        share(piece, size, grain_size(size, nanoseconds, threads), threads)
        return left

    def threads(self, workers: int | None) -> int:
        """Return how many threads should take tiles side by side."""
        return 1 if self._shared else thread_count(workers, self._nanoseconds)

    def take(
        self, addresses: Sequence[int], workers: int | None, check: bool, pool: Pool, tiles: range
    ) -> int:
        """Do some tiles in turn. All threads go through each of a large tile's three phases."""
        if not self._shared:
            return enter(
                self._run,
                self._bytes,
                self._binding,
                self._whole,
                check,
                tiles.start,
                tiles.stop,
                addresses,
            )
        *arrays, work, _ = addresses
        x_work = None if work else pool.borrow(self._work_bytes)
        h_work = memory.h_work.borrow(self._work_bytes) if self._paired else None
        addresses = *arrays, x_work.address if x_work else work, h_work.address if h_work else 0
        nanoseconds, phases = self._nanoseconds / self.tiles, ("entry", "child", "exit")
        threads, outcomes = thread_count(workers, nanoseconds), [0]

        def piece(tile: int, phase: str, start: int, stop: int) -> int:
            portion = Portion(**{f"first_{phase}": start, f"stop_{phase}": stop})
            outcomes.append(
                outcome := enter(
                    self._run,
                    self._bytes,
                    self._binding,
                    Table([portion]),
                    check,
                    tile,
                    tile + 1,
                    addresses,
                )
            )
            return outcome > 0

        counts = zip(phases[: 3 if arrays[2] else 2], self._phases, strict=False)
        for tile, (phase, items) in itertools.product(tiles, counts):
            if phase == "exit" and h_work and tile == tiles[-1]:
                memory.h_work.restore(h_work)  # Before the result's pages are first touched.
                h_work = None
            grain = grain_size(items, nanoseconds, threads)
            if share(functools.partial(piece, tile, phase), items, grain, threads):
                break
        if x_work:
            pool.restore(x_work)
        if h_work:
            memory.h_work.restore(h_work)
        return max(outcomes) or min(outcomes)
