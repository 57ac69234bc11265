"""The jobs that transform tiles: which leaf they run, and where their work arrays lie.

A tile that fits one core's cache is transformed by one thread, in that thread's scratch. A larger
tile lies in a borrowed work array, and all threads work on it together.
"""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pac_array._engines.simd.access.views import Layout
from pac_array._engines.simd.fft.leaf import STORED_KINDS, SUMMING_KINDS, LeafKind
from pac_array._engines.simd.fft.schedule import TransformTile
from pac_array._engines.simd.jit.builder import CACHE_LINE
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.job import (
    Addresses,
    BoundArrays,
    Job,
    JobArrays,
    TileLoops,
    bind_arrays,
)
from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.calls import enter, grain_size, thread_count
from pac_array._engines.simd.runtime.memory import Pool
from pac_array._engines.simd.runtime.records import Portion, Table
from pac_array._plan.limits import SHARED_TILE_BYTES
from pac_array._plan.matrices import count_iterations
from pac_array._plan.plan import Plan
from pac_array._problem import Role
from pac_array._threads import share

# Up to this size, a tile, its result and the next tile's input fit the second-level cache together.
STREAMED_TILE_BYTES = 256 << 10

_COMPLEX = {"float32": "complex64", "float64": "complex128"}


class TileWork(NamedTuple):
    """What a job does with each tile."""

    source: Role | None
    """The array that is split. None if the job starts from a stored spectrum."""
    leaf: LeafKind
    spectrum: Role | None
    """The array that has one stored spectrum for each of its tiles.

    None if no spectrum is stored, because h is split alongside x and used at once.
    """

    @property
    def writes_result(self) -> bool:
        """Whether the job merges into y, rather than stopping at the spectrum."""
        return self.leaf not in ("prepare", "export")

    @property
    def has_dense_spectrum(self) -> bool:
        """Whether the spectrum is an ordinary complex array, which the caller can see."""
        return self.leaf in ("export", "import")


def transform_job(
    target: Target,
    plan: Plan,
    tile: TransformTile,
    work: TileWork,
    layouts: Mapping[str, Layout],
    schedule: tuple[TileLoops, float] | None = None,
) -> Job:
    """Return the job for arrays with these `layouts`, which are keyed by "x", "h" and "y".

    `schedule` gives the loops and the nanoseconds for each tile. By default they are the plan's.
    """
    arrays = JobArrays(
        x=layouts[work.source] if work.source else None,
        h=layouts["h"] if work.spectrum is None else None,
        y=layouts["y"] if work.writes_result else None,
        x_role=work.source or "x",
    )
    loops, tile_nanoseconds = schedule or _plan_schedule(plan, tile, work)
    tiles = count_iterations(loops.loops)
    dtype = plan.problem.dtype
    if plan.form == "complex":  # Real data is then widened as it is staged.
        dtype = _COMPLEX.get(dtype, dtype)
    bound = bind_arrays(target, plan, tile, arrays, loops, np.dtype(dtype))
    bound = _with_leaves(bound, plan, tile, work, tiles)

    nanoseconds = tile_nanoseconds * tiles
    place_work = _ResultAsWork.of(plan, tile, work, arrays)
    if tile.work_bytes > SHARED_TILE_BYTES:
        return LargeTileJob(tile, bound, tiles, nanoseconds, place_work)
    work_bytes = 2 * tile.work_bytes if arrays.h else tile.work_bytes
    if any(
        view and view.view.transposed for view in bound.views
    ):  # Make room to stage a whole tile.
        binding = bound.binding._replace(tile_staging=tile.scratch_bytes + work_bytes)
        bound = bound._replace(binding=binding)
        work_bytes += tile.staged_tile_bytes
    return Job(tile, bound, tiles, nanoseconds, work_bytes, tile.whole_portion, place_work)


def _plan_schedule(plan: Plan, tile: TransformTile, work: TileWork) -> tuple[TileLoops, float]:
    """Return the loops over every tile that the work concerns, and the nanoseconds for each."""
    loops = plan.loops if work.writes_result else plan.loops_of(work.source or "x")
    stored = plan.loops_of(work.spectrum) if work.spectrum else ()
    entry_bytes = tile.dense_bytes if work.has_dense_spectrum else tile.spectrum_bytes
    return TileLoops(loops, stored, entry_bytes), plan.nanoseconds / count_iterations(plan.loops)


def _with_leaves(
    bound: BoundArrays, plan: Plan, tile: TransformTile, work: TileWork, tiles: int
) -> BoundArrays:
    """Fill in the fields of the `Binding` that only transforms have."""
    splits_h = work.spectrum is None
    if splits_h:
        unit_bytes = 0
    elif work.has_dense_spectrum:
        unit_bytes = tile.dense_unit_bytes
    else:
        unit_bytes = tile.unit_bytes
    is_short_row = len(plan.inner) == 1 and tile.dense_bytes <= STREAMED_TILE_BYTES
    binding = bound.binding._replace(
        streaming=tiles > 1 and is_short_row,
        whole_spectrum=work.has_dense_spectrum,
        unscaled=work.source == "x" and work.leaf == "prepare",
        summing=work.leaf in SUMMING_KINDS,
        x_leaf=tile.leaf(work.leaf),
        h_leaf=tile.leaf("prepare") if splits_h else 0,
        unit_bytes=unit_bytes,
    )
    return BoundArrays(binding, bound.axes, bound.views)


@dataclass(frozen=True)
class _ResultAsWork:
    """Lets the result of a single large tile be its work array, which saves 5 to 10 % of a call."""

    work_bytes: int
    input_spans: list[tuple[int, int]]
    """The `Layout.span` of the first input, and that of h if h is split too."""
    allows_in_place: bool
    """Whether the first input lies as the tile does, so that the result may be that very array."""

    @classmethod
    def of(
        cls, plan: Plan, tile: TransformTile, work: TileWork, arrays: JobArrays
    ) -> "_ResultAsWork | None":
        """Return None unless the result has the size and the layout of the work array."""
        if plan.tiles > 1 or tile.work_bytes < STREAMED_TILE_BYTES:
            return None
        has_padded_lines = plan.line.scalars % plan.line.lanes != 0
        if has_padded_lines or work.leaf in ("prepare", *STORED_KINDS):
            return None
        if not _lies_as_tile(plan, "y", arrays.y):
            return None
        if arrays.x:
            spans = [arrays.x.span(plan.problem.shape(arrays.x_role))]
        else:
            spans = [(0, tile.work_bytes)]
        if arrays.h:
            spans.append(arrays.h.span(plan.problem.h_shape))
        return cls(tile.work_bytes, spans, _lies_as_tile(plan, arrays.x_role, arrays.x))

    def __call__(self, x: int, h: int, y: int, spectrum: int, check: bool) -> int:
        """Return the result's address, or 0 if it is unaligned or would overwrite unread input."""
        first_input = x or spectrum
        result = y or spectrum
        inputs = list(zip((first_input, h), self.input_spans, strict=False))
        if first_input == result and self.allows_in_place and not check:  # A retry needs x again.
            del inputs[0]
        for address, (low, high) in inputs:
            if address + low < result + self.work_bytes and result < address + high:
                return 0
        return 0 if result % CACHE_LINE else result


def _lies_as_tile(plan: Plan, role: Role, layout: Layout | None) -> bool:
    """Return whether an array is exactly the complex tile. None stands for a dense spectrum."""
    if layout is None:
        return True
    shape = plan.problem.shape(role)
    return (
        layout.dtype.kind == "c"
        and layout.dtype == plan.problem.dtype
        and shape == plan.tile_shape
        and all(t.axis == n and t.origin == t.skip == 0 for n, t in enumerate(plan.tilings))
        and layout.is_dense(shape)
    )


class LargeTileJob(Job):
    """A job whose tiles go one at a time, with all threads on the same tile.

    A tile takes three steps, and the threads meet after each one. They share the columns of the
    outer pass on entry, then the descents, and then the columns on exit.
    """

    def __init__(
        self,
        tile: TransformTile,
        arrays: BoundArrays,
        tiles: int,
        nanoseconds: float,
        place_work: _ResultAsWork | None,
    ) -> None:
        super().__init__(tile, arrays, tiles, nanoseconds, place_work=place_work)
        self._is_one_entry = False
        self._work_bytes = tile.work_bytes
        self._steps = list(zip(("entry", "descent", "exit"), tile.step_sizes, strict=True))
        if not arrays.binding.y_view:  # The job stops at the spectrum.
            del self._steps[-1]

    def _shares_tiles(self, nanoseconds: float) -> bool:
        return False

    def run_in_order(
        self, addresses: Addresses, tiles: range, workers: int | None, check: bool, pool: Pool
    ) -> int:
        x, h, y, spectrum, x_work, _ = addresses
        x_buffer = None if x_work else pool.borrow(self._work_bytes)
        h_buffer = memory.h_work.borrow(self._work_bytes) if self.arrays.binding.h_view else None
        x_work = x_buffer.address if x_buffer else x_work
        h_work = h_buffer.address if h_buffer else 0
        addresses = x, h, y, spectrum, x_work, h_work

        nanoseconds = self._nanoseconds / self.tiles
        threads = thread_count(workers, nanoseconds)
        outcomes = [0]

        def run_portion(tile: int, step: str, start: int, stop: int) -> int:
            portion = Table([Portion(**{f"first_{step}": start, f"stop_{step}": stop})])
            outcome = enter(
                self._driver,
                self._scratch_bytes,
                self._binding,
                portion,
                check,
                tile,
                tile + 1,
                addresses,
            )
            outcomes.append(outcome)
            return outcome > 0

        for tile, (step, items) in itertools.product(tiles, self._steps):
            if h_buffer and step == "exit" and tile == tiles[-1]:
                # Give it back before the result's pages are first touched, to lower the peak.
                memory.h_work.restore(h_buffer)
                h_buffer = None
            grain = grain_size(items, nanoseconds, threads)
            if share(functools.partial(run_portion, tile, step), items, grain, threads):
                break
        if x_buffer:
            pool.restore(x_buffer)
        if h_buffer:
            memory.h_work.restore(h_buffer)
        return max(outcomes) or min(outcomes)  # A failed tile comes first, then `UNCERTAIN`.
