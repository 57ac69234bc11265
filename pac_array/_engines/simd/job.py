"""A job: a driver bound to the strides and dtypes of its arrays, and run on some threads.

`bind_arrays` writes the tables, once for each new layout. `Job.run` then takes only addresses.
The tables are the records of `runtime/records.py`. Tiles are numbered in the order of the loops.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pac_array._engines.simd.access.views import Accesses, Layout, ViewTables
from pac_array._engines.simd.direct.tile import DirectTile
from pac_array._engines.simd.entry.records import DRIVER_BYTES, Step
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.axes import UNUSED_AXIS, axis_table
from pac_array._engines.simd.runtime.calls import (
    NO_PORTION,
    enter,
    entry_point,
    grain_size,
    is_worth_sharing,
    thread_count,
)
from pac_array._engines.simd.runtime.memory import Pool
from pac_array._engines.simd.runtime.records import Binding, JobLoop, Table
from pac_array._plan.grid import TileGrid
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Loop
from pac_array._problem import Role
from pac_array._threads import share

# Callers rarely bring more layouts than this to one plan. Past it, the jobs are made afresh.
MAX_JOBS = 16

Addresses = Sequence[int]
"""The six addresses of a `Call`: x, h, y, spectrum, x_work and h_work. An unused one is 0."""


class TileProgram(Accesses, Protocol):
    """What to do with each tile of one shape: a driver, and the table that the driver reads."""

    driver: int
    """The address of the driver."""
    table: Table
    scratch_bytes: int


class JobArrays(NamedTuple):
    """The layouts of the arrays that a job reads and writes. An array that it lacks is None."""

    x: Layout | None = None
    h: Layout | None = None
    y: Layout | None = None
    x_role: Role = "x"
    """The array of the problem that is passed as x. It is h when a filter is being prepared."""


class TileLoops(NamedTuple):
    """The loops of a job, and how they move through the storage at `Call.spectrum`.

    That storage has one entry of `entry_bytes` for each step of the `stored` loops, in C order.
    The entries are spectra, the taps of a direct sum, or the extremes of a tile.
    """

    loops: Sequence[Loop]
    stored: Sequence[Loop] = ()
    entry_bytes: int = 0


class BoundArrays(NamedTuple):
    """A `Binding`, with the tables that it points to, which must stay alive as long as it does."""

    binding: Binding
    axes: Table
    views: list[ViewTables | None]
    """The views of x, h and y."""


def bind_arrays(
    target: Target,
    grid: TileGrid,
    program: TileProgram,
    arrays: JobArrays,
    loops: TileLoops,
    dtype: np.dtype[Any],
) -> BoundArrays:
    """Write the tables that locate each tile in the arrays. Kernels see elements of `dtype`."""
    roles: tuple[Role, ...] = arrays.x_role, "h", "y"
    views = [
        ViewTables(target, grid, role, layout, dtype, program, loops.loops) if layout else None
        for role, layout in zip(roles, (arrays.x, arrays.h, arrays.y), strict=True)
    ]
    ndim = grid.outer + len(grid.inner)  # All axes but the channels.
    x_axes, h_axes, y_axes = (view.axes if view else [UNUSED_AXIS] * ndim for view in views)
    axes = axis_table(
        axes=[(*x, *h, *y) for x, h, y in zip(x_axes, h_axes, y_axes, strict=True)],
        loops=_loop_records(loops, arrays.x_role),
    )
    x_view, h_view, y_view = (view.table.address if view else 0 for view in views)
    binding = Binding(
        axes=axes.address,
        program=program.table.address,
        ndim=ndim,
        outer=grid.outer,
        loops=len(loops.loops),
        x_view=x_view,
        h_view=h_view,
        y_view=y_view,
    )
    return BoundArrays(binding, axes, views)


def _loop_records(loops: TileLoops, x_role: Role) -> list[JobLoop]:
    """Return the record of each loop, innermost first."""
    storage_strides = {}
    stride = loops.entry_bytes
    for loop in reversed(loops.stored):
        storage_strides[loop] = stride
        stride *= loop.count
    return [
        JobLoop(
            steps=loop.count,
            axis=loop.index,
            spectrum=storage_strides.get(loop, 0),
            x=getattr(loop, x_role),
            h=loop.h,
            y=loop.y,
        )
        for loop in reversed(loops.loops)
    ]


class Job:
    """A program bound to the layouts of its arrays. Threads each take whole tiles.

    A job holds no array of the user's, so calls with the same layouts can share it.

    Parameters
    ----------
    tile_count, nanoseconds
        The number of tiles, and the time that all of them take on one thread.
    extra_bytes
        The scratch that each thread needs beyond the program's, for work arrays and staged tiles.
    portion
        For a transform, the `Portion` that is a whole tile.
    place_work
        Takes the addresses of x, h, y and the spectrum, and `check`. Returns the address of memory
        that can serve as the work array, or 0 to use the scratch.
    """

    def __init__(
        self,
        program: TileProgram,
        arrays: BoundArrays,
        tile_count: int,
        nanoseconds: float,
        extra_bytes: int = 0,
        portion: Table = NO_PORTION,
        place_work: Callable[[int, int, int, int, bool], int] | None = None,
    ) -> None:
        self.program = program
        self.arrays = arrays
        self.tile_count = tile_count
        self._nanoseconds = nanoseconds
        self._scratch_bytes = program.scratch_bytes + extra_bytes
        self._portion = portion
        self._place_work = place_work
        self._binding = Table([arrays.binding])
        self._driver = entry_point(program.driver)
        self._enters_once = not is_worth_sharing(nanoseconds)
        """Whether `run` enters the driver just once, on the calling thread."""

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
        """Run all tiles on the arrays at these addresses. An array that the job lacks is 0.

        `spectrum` is the storage that `TileLoops` describes, which a job may read or write.

        With `check`, a thread stops at a tile that meets an inf or a NaN. Return the ranges of
        tiles that are left undone, each of which starts with such a tile. `pool` lends the work
        array of a tile that is too large for the scratch.
        """
        work = self._place_work(x, h, y, spectrum, check) if self._place_work else 0
        addresses = x, h, y, spectrum, work, 0  # The work array of h is left to the driver.
        tile_count = self.tile_count
        if not self._enters_once:
            return self.run_tiles(addresses, range(tile_count), workers, check, pool)
        # This is `run_in_order` written out, to spare a small call two Python calls.
        outcome = enter(
            self._driver,
            self._scratch_bytes,
            self._binding,
            self._portion,
            check,
            0,  # The first tile.
            tile_count,
            addresses,
        )
        # The outcome is a failed tile's number plus 1, or 0. Only a retry pass can be `UNCERTAIN`,
        # and those go through `run_in_order`.
        return [range(outcome - 1, tile_count)] if outcome else ()

    def run_tiles(
        self,
        addresses: Addresses,
        tiles: range,
        workers: int | None,
        check: bool,
        pool: Pool = memory.x_work,
    ) -> list[range]:
        """Do what `run` does, for a range of the tiles."""
        nanoseconds = self._nanoseconds * len(tiles) / self.tile_count
        if not self._deals_out_tiles(nanoseconds):
            outcome = self.run_in_order(addresses, tiles, workers, check, pool)
            return [range(outcome - 1, tiles.stop)] if outcome else []
        undone = []

        def run_some(start: int, stop: int) -> int:
            some = tiles[start:stop]
            outcome = self.run_in_order(addresses, some, workers, check, pool)
            if outcome:
                undone.append(range(outcome - 1, some.stop))
            return 0  # The other ranges go on after a failure.

        threads = thread_count(workers, nanoseconds)
        share(run_some, len(tiles), grain_size(len(tiles), nanoseconds, threads), threads)
        return undone

    def run_in_order(
        self, addresses: Addresses, tiles: range, workers: int | None, check: bool, pool: Pool
    ) -> int:
        """Run some tiles one after another on this thread, and return the driver's outcome.

        Only `LargeTileJob`, which overrides this method, uses `workers` and `pool`.
        """
        return enter(
            self._driver,
            self._scratch_bytes,
            self._binding,
            self._portion,
            check,
            tiles.start,
            tiles.stop,
            addresses,
        )

    @property
    def fits_builtin(self) -> bool:
        """Whether one entry into the driver can run all tiles, in the scratch of a built-in."""
        return not self._place_work and self._scratch_bytes <= DRIVER_BYTES

    def step(self, **fields: int) -> tuple[Step, Binding]:
        """Return the step of a built-in that runs all tiles, given the step's other `fields`."""
        step = Step(self.program.driver, self._portion.address, tiles=self.tile_count, **fields)
        return step, self.arrays.binding

    def threads(self, workers: int | None) -> int:
        """Return how many threads should take different tiles at the same time."""
        if not self._deals_out_tiles(self._nanoseconds):
            return 1
        return thread_count(workers, self._nanoseconds)

    def _deals_out_tiles(self, nanoseconds: float) -> bool:
        """Return whether tiles that take this long in all are to be dealt out among threads."""
        return is_worth_sharing(nanoseconds)


def direct_job(target: Target, plan: Plan, tile: DirectTile, x: Layout, y: Layout) -> Job:
    """Return the job of a direct sum, which finds its taps at `Call.spectrum`.

    The driver of a direct sum adds up the terms of a tile itself, so the job counts tiles of y.
    """
    loops = TileLoops(plan.loops, stored=plan.loops_of("h"), entry_bytes=tile.spectrum_bytes)
    dtype = np.dtype(plan.problem.dtype)
    arrays = bind_arrays(target, plan, tile, JobArrays(x=x, y=y), loops, dtype)
    return Job(tile, arrays, plan.tiles, plan.nanoseconds)
