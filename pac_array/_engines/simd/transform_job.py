"""The jobs that transform tiles: which leaf they run, and where their work arrays lie.

The work array of a tile lies in one of three places:

- A tile of up to `SHARED_TILE_BYTES` is transformed by one thread, in that thread's scratch.
- A *large* tile, which is any bigger one, has a borrowed work array. All threads share the tile.
- A plan of a single tile may use its result as the work array, if the two have the same layout.

A job is made once for each layout of the arrays. Only the classes at the end run on each call.
"""

import functools
import itertools
from collections.abc import Mapping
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


class TileTask(NamedTuple):
    """What a job does with each tile."""

    source: Role | None
    """The array that is split, and passed in the job's x argument even if it is h.

    None if the job starts from a stored spectrum.
    """
    leaf: LeafKind
    """What happens between the splits and the merges.

    "convolve", "correlate"   Multiply by the spectrum of h, or by its conjugate.
    "prepare", "restore"      Store the spectrum, or load it, in the leaves' own layout.
    "export", "import"        Store the spectrum, or load it, as an ordinary complex array.
    "sum", "conjugate sum"    Add up products of prepared spectra, for `matrices.py`.
    """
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
    task: TileTask,
    layouts: Mapping[str, Layout],
    timed_loops: tuple[TileLoops, float] | None = None,
) -> Job:
    """Return the job for arrays with these `layouts`, which are keyed by "x", "h" and "y".

    `tile` holds the tables and kernels that all tiles of the plan share. `timed_loops` gives the
    loops over the tiles, and the nanoseconds for each tile. By default they are the plan's.
    """
    arrays = JobArrays(
        x=layouts[task.source] if task.source else None,
        h=layouts["h"] if task.spectrum is None else None,
        y=layouts["y"] if task.writes_result else None,
        x_role=task.source or "x",
    )
    loops, tile_nanoseconds = timed_loops or _timed_loops_of(plan, tile, task)
    tile_count = count_iterations(loops.loops)
    dtype = plan.problem.dtype
    if plan.form == "complex":  # Real data is then widened as it is staged.
        dtype = _COMPLEX.get(dtype, dtype)
    bound = bind_arrays(target, plan, tile, arrays, loops, np.dtype(dtype))
    bound = _with_leaves(bound, plan, tile, task, tile_count)

    nanoseconds = tile_nanoseconds * tile_count
    place_work = _ResultAsWork.of(plan, tile, task, arrays)
    if tile.work_bytes > SHARED_TILE_BYTES:
        return LargeTileJob(tile, bound, tile_count, nanoseconds, place_work)
    # After its fixed part, the scratch holds the work array of x, and that of h if h is split too.
    extra_bytes = 2 * tile.work_bytes if arrays.h else tile.work_bytes
    if any(tables and tables.view.transposed for tables in bound.views):
        # A transposed view is staged a whole tile at a time, behind the work arrays.
        binding = bound.binding._replace(tile_staging=tile.scratch_bytes + extra_bytes)
        bound = bound._replace(binding=binding)
        extra_bytes += tile.staged_tile_bytes
    return Job(tile, bound, tile_count, nanoseconds, extra_bytes, tile.whole_portion, place_work)


def _timed_loops_of(plan: Plan, tile: TransformTile, task: TileTask) -> tuple[TileLoops, float]:
    """Return the loops over the tiles that a task visits, and the nanoseconds for each tile.

    A task that stops at the spectrum visits each tile of its source once, even if the plan uses
    that tile many times.
    """
    loops = plan.loops if task.writes_result else plan.loops_of(task.source or "x")
    stored = plan.loops_of(task.spectrum) if task.spectrum else ()
    entry_bytes = tile.dense_bytes if task.has_dense_spectrum else tile.spectrum_bytes
    return TileLoops(loops, stored, entry_bytes), plan.nanoseconds / count_iterations(plan.loops)


def _with_leaves(
    bound: BoundArrays, plan: Plan, tile: TransformTile, task: TileTask, tile_count: int
) -> BoundArrays:
    """Fill in the fields of the `Binding` that only transforms have."""
    splits_h = task.spectrum is None
    # This is the distance between the spectra of two units. An h that is split is not stored.
    if splits_h:
        unit_bytes = 0
    elif task.has_dense_spectrum:
        unit_bytes = tile.dense_unit_bytes
    else:
        unit_bytes = tile.unit_bytes
    is_short_row = len(plan.inner) == 1 and tile.dense_bytes <= STREAMED_TILE_BYTES
    binding = bound.binding._replace(
        # Each tile prefetches the samples of the next one.
        streaming=tile_count > 1 and is_short_row,
        # A convolution of real data may skip conjugate blocks, but a visible spectrum has them all.
        whole_spectrum=task.has_dense_spectrum,
        # A product needs the factor 1 / n only once, and the spectra of h have it.
        unscaled=task.source == "x" and task.leaf == "prepare",
        summing=task.leaf in SUMMING_KINDS,
        x_leaf=tile.leaf(task.leaf),
        h_leaf=tile.leaf("prepare") if splits_h else 0,
        unit_bytes=unit_bytes,
    )
    return BoundArrays(binding, bound.axes, bound.views)


class _ResultAsWork:
    """Lets the result of a plan of one tile be its work array, which saves 5 to 10 % of a call.

    The result is y, or an exported spectrum. The *first input* is the array that is split, or an
    imported spectrum.
    """

    def __init__(
        self, work_bytes: int, input_spans: list[tuple[int, int]], allows_in_place: bool
    ) -> None:
        self.work_bytes = work_bytes
        self.input_spans = input_spans
        """The `Layout.span` of the first input, and that of h if h is split too."""
        self.allows_in_place = allows_in_place
        """Whether the first input lies as the tile does, so the result may be that very array."""

    @classmethod
    def of(
        cls, plan: Plan, tile: TransformTile, task: TileTask, arrays: JobArrays
    ) -> "_ResultAsWork | None":
        """Return None unless the result has the size and the layout of the work array.

        Also return None for a tile below `STREAMED_TILE_BYTES`, which stays in the scratch.
        """
        if plan.tiles > 1 or tile.work_bytes < STREAMED_TILE_BYTES:
            return None
        # A work array pads the complex numbers of each line to whole vectors, and a result does
        # not.
        if plan.line.scalars % plan.line.lanes != 0:
            return None
        # A prepared spectrum has another layout. The tasks that start from prepared spectra belong
        # to `matrices.py`, which places their work arrays itself.
        if task.leaf in ("prepare", *STORED_KINDS):
            return None
        if not _lies_as_tile(plan, "y", arrays.y):
            return None
        if arrays.x:
            spans = [arrays.x.span(plan.problem.shape(arrays.x_role))]
        else:  # An imported spectrum is as large as the work array.
            spans = [(0, tile.work_bytes)]
        if arrays.h:
            spans.append(arrays.h.span(plan.problem.h_shape))
        return cls(tile.work_bytes, spans, _lies_as_tile(plan, arrays.x_role, arrays.x))

    def __call__(self, x: int, h: int, y: int, spectrum: int, check: bool) -> int:
        """Return the result's address, or 0 if it is unaligned or would overwrite unread input.

        The arguments are those of `Job.run`. With `check`, a tile that meets an inf or a NaN may be
        retried, so its input must survive.
        """
        first_input = x or spectrum
        result = y or spectrum
        inputs = list(zip((first_input, h), self.input_spans, strict=False))
        if first_input == result and self.allows_in_place and not check:
            del inputs[0]  # This overlap is harmless.
        for address, (low, high) in inputs:
            if address + low < result + self.work_bytes and result < address + high:
                return 0
        return 0 if result % CACHE_LINE else result


def _lies_as_tile(plan: Plan, role: Role, layout: Layout | None) -> bool:
    """Return whether an array is exactly the complex tile. None stands for a dense spectrum."""
    if layout is None:
        return True
    shape = plan.problem.shape(role)
    # The tile has its axes in the array's order, starts at sample 0 and discards no output.
    has_same_positions = all(
        t.axis == n and t.origin == t.skip == 0 for n, t in enumerate(plan.tilings)
    )
    return (
        layout.dtype.kind == "c"
        and layout.dtype == plan.problem.dtype
        and shape == plan.tile_shape
        and has_same_positions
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
        tile_count: int,
        nanoseconds: float,
        place_work: _ResultAsWork | None,
    ) -> None:
        super().__init__(tile, arrays, tile_count, nanoseconds, place_work=place_work)
        self._enters_once = False  # `run` must always come to `run_in_order`.
        self._work_bytes = tile.work_bytes
        # Each step is its name in `Portion`, and its number of columns or of descents.
        self._steps = list(zip(("entry", "descent", "exit"), tile.step_sizes, strict=True))
        if not arrays.binding.y_view:  # The job stops at the spectrum.
            del self._steps[-1]

    @property
    def fits_builtin(self) -> bool:
        return False

    def _deals_out_tiles(self, nanoseconds: float) -> bool:
        return False

    def run_in_order(
        self, addresses: Addresses, tiles: range, workers: int | None, check: bool, pool: Pool
    ) -> int:
        """Run some tiles, and return an outcome as the driver does.

        With `check`, stop at a tile that meets an inf or a NaN, and return its number plus 1.
        Otherwise return 0, or the negative `UNCERTAIN` if a converter reported something.
        """
        x, h, y, spectrum, x_work, _ = addresses
        x_buffer = None if x_work else pool.borrow(self._work_bytes)
        h_buffer = memory.h_work.borrow(self._work_bytes) if self.arrays.binding.h_view else None
        x_work = x_buffer.address if x_buffer else x_work
        h_work = h_buffer.address if h_buffer else 0
        addresses = x, h, y, spectrum, x_work, h_work

        nanoseconds = self._nanoseconds / self.tile_count
        threads = thread_count(workers, nanoseconds)
        outcomes = [0]

        def run_portion(number: int, step: str, start: int, stop: int) -> int:
            """Do part of one step of the tile of this number. Return true if the tile failed."""
            portion = Table([Portion(**{f"first_{step}": start, f"stop_{step}": stop})])
            outcome = enter(
                self._driver,
                self._scratch_bytes,
                self._binding,
                portion,
                check,
                number,
                number + 1,
                addresses,
            )
            outcomes.append(outcome)
            return outcome > 0

        for number, (step, items) in itertools.product(tiles, self._steps):
            if h_buffer and step == "exit" and number == tiles[-1]:
                # Give h's work array back before y's pages are first touched, to lower peak memory.
                memory.h_work.restore(h_buffer)
                h_buffer = None
            grain = grain_size(items, nanoseconds, threads)
            if share(functools.partial(run_portion, number, step), items, grain, threads):
                break
        if x_buffer:
            pool.restore(x_buffer)
        if h_buffer:
            memory.h_work.restore(h_buffer)
        return max(outcomes) or min(outcomes)  # A failed tile comes first, then `UNCERTAIN`.
