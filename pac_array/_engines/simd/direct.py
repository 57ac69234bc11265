"""The direct sum, for short filters: the tables of a tile, and the driver that walks them."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd import records, windows
from pac_array._engines.simd.builder import LINE, WORD, Function, Int, Record, Variable
from pac_array._engines.simd.compiler import compiled
from pac_array._engines.simd.records import Call, Stencil, Table
from pac_array._engines.simd.sums import (
    SUMS,
    Taps,
    Terms,
    add_rows,
    dot_rows,
    sum_rows,
    summation_at,
)
from pac_array._engines.simd.target import Target
from pac_array._engines.simd.vectors import Format
from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan import BLOCK_TAPS, BRIEF_VECTORS, DIRECT_ROWS, by_dots
from pac_array._problem import Shape

# Shorter rows are staged whole, since finding their two ends apart would take longer.
SPLIT_ROW_BYTES = 2048
# A quicker call has its arrays in cache, and prefetching would cost it a tenth.
PREFETCHED_NANOSECONDS = 200_000
# A longer call gets a kernel for its very taps, which saves an eighth on short rows.
UNROLLED_NANOSECONDS = 500_000
# A kernel of so many multiply-adds takes some tens of milliseconds to compile.
UNROLLED_TERMS = 220
# One chain of more terms would round by over half the promised error, so rows are summed apart.
CHAINED_TAPS = 1000
# One axis is prefetched this far ahead, and short rows a quarter as far.
AHEAD_BYTES = 8192


@compiled
def sum_tiles(target: Target, adding: bool) -> Function:
    """Carry out a call. If it is `adding` terms, each tile's are summed in the scratch first."""
    f = Function(target, 1)
    (address,) = f.arguments
    call, job = Record(f, Call, address), windows.job_of(f, address)
    stencil, y_frame = Record(f, Stencil, job.schedule), address + records.Y_FRAME

    def strips() -> Iterator[tuple[Int, Int]]:
        """Cut long rows in three, so that only their ends are staged."""
        frame, view, x_axes = windows.frame_at(f, address + records.X_FRAME)
        x, y, hop = x_axes[frame.last], windows.frame_at(f, y_frame)[2][frame.last], stencil.hop
        outputs, taps = y.high - y.low, f.load(stencil[1].address + WORD * frame.last)
        before, after = (
            (margin > 0).select(((margin - 1) // hop + 1).at_least(stencil.width), 0)
            for margin in (-x.corner, x.corner + (outputs - 1) * hop + taps - x.high)
        )
        middle = outputs - before - after
        apart = (middle * hop * view.item_bytes >= SPLIT_ROW_BYTES) & frame.dense.differs(0)
        before, middle = apart.select(before, 0), apart.select(middle, outputs)
        with f.loop(3) as strip:
            first = (strip < 1).select(0, (strip < 2).select(before, before + middle))
            stop = (strip < 1).select(before, (strip < 2).select(before + middle, outputs))
            with f.when(stop - first):
                yield first, stop - first

    with f.loop(call.stop_tile, call.first_tile) as tile:
        taps, spoilt = f.call(windows.aim(target), address, tile * stencil.terms), Variable(f, 0)
        for first, count in strips():
            staging, size = address + stencil.staging, _set_outputs(f, address, first, count)
            if not adding:
                start = f.call(windows.open_box(target), y_frame, staging)
                spoilt.set(spoilt.get() | _sum_box(f, address, taps, 0, start, staging + size))
                windows.close_box(f, y_frame, start, staging)
                continue
            total, part, term_sums = (staging + n * size for n in range(3))
            with f.loop(stencil.terms) as term:
                taps = f.call(windows.aim(target), address, tile * stencil.terms + term)
                windows.stage_box(f, y_frame)
                phase = term % stencil.phases
                spoilt.set(
                    spoilt.get() | _sum_box(f, address, taps, phase, term_sums, term_sums + size)
                )
                # Rounding grows with a chain's length, so the terms are added by blocks.
                f.call(stencil.add, part, term_sums, size, term % BLOCK_TAPS)
                with f.when(((term + 1) % BLOCK_TAPS).equals(0) | (term + 1).equals(stencil.terms)):
                    f.call(stencil.add, total, part, size, term // BLOCK_TAPS)
            windows.copy_box(f, y_frame, total)
        with f.when(spoilt.get() & call.check):
            f.leave(tile + 1)
    f.leave(call.outcome)
    return f


def _set_outputs(f: Function, call: Int, first: Int, count: Int) -> Int:
    """Make the box of y `count` outputs of each row of the tile. Return its size if staged."""
    stencil = Record(f, Stencil, windows.job_of(f, call).schedule)
    frame, _, y = windows.frame_at(f, call + records.Y_FRAME)

    def outputs(axis: Int) -> tuple[Int, Int]:
        least = axis.equals(frame.last - 1).select(stencil.height, 1)
        rows = (y[axis].high - y[axis].low).at_least(least)
        corner, size = (axis < frame.last).choose((0, rows), (first, count.at_least(stencil.width)))
        return corner, size

    return windows.set_box(f, frame.address, outputs)


def _sum_box(
    f: Function, call: Int, taps: Int, phase: Int | int, y_start: Int, x_staging: Int
) -> Int:
    """Sum the box of y, which is open at `y_start`, a plane at a time. Return 1 unless finite."""
    stencil = Record(f, Stencil, windows.job_of(f, call).schedule)
    x_frame, y_frame = call + records.X_FRAME, call + records.Y_FRAME
    (frame, view, x), (_, y_view, y) = windows.frame_at(f, x_frame), windows.frame_at(f, y_frame)
    last, above = frame.last, (frame.last - 1).at_least(0)

    def tap_count(axis: Int, phase: Int | int = phase) -> Int:
        return f.load(stencil[1].address + WORD * (axis + phase * (last + 1)))

    def samples_of(axis: Int) -> tuple[Int, Int]:
        hop, count = axis.equals(last).select(stencil.hop, 1), tap_count(axis)
        return y[axis].first * hop + tap_count(axis, 0) - count, (y[axis].size - 1) * hop + count

    windows.set_box(f, x_frame, samples_of)
    x_start = f.call(windows.open_box(f.target), x_frame, x_staging)

    of_taps = call + records.STAGING
    of_x = _list_planes(f, last, of_taps, tap_count, x)
    of_y = _list_planes(f, last, of_x, lambda axis: y[axis].size, x)
    _list_planes(f, last, of_y, lambda axis: y[axis].size, y)
    summation, samples, results = summation_at(f, call + records.SUMMATION)
    rows, tap_rows = ((last > 0).select(n, 1) for n in (y[above].size, tap_count(above)))
    summation.write(
        rows=rows,
        row_bytes=y[last].size * view.item_bytes,
        spacing=view.item_bytes,
        hop=stencil.hop,
        taps=taps,
        tap_count=tap_count(last),
        tap_rows=tap_rows,
        planes=of_taps,
        prefetching=stencil.prefetching,
        plane_count=(of_x - of_taps) // WORD,
    )
    # A staged box has been read already, so the next tile's is prefetched in its stead.
    newest = f.load(of_x - WORD) + (tap_rows - 1) * windows.gap(x[above])
    ahead = x_start.equals(x_staging).select(view.next_tile, view.ahead) + newest
    x_coming = windows.unchecked_address(f, x_frame) + ahead
    y_ahead = y_start.equals(call + stencil.staging).select(0, y_view.ahead)
    y_coming = windows.unchecked_address(f, y_frame) + y_ahead
    samples.write(pitch=x[above].step, coming_pitch=windows.gap(x[above]))
    results.write(pitch=y[above].step, coming_pitch=y[above].stride)
    spoilt = Variable(f, 0)
    with f.loop(of_y - of_x, step=WORD) as plane:
        x_offset, y_offset = f.load(of_x + plane), f.load(of_y + plane)
        samples.write(start=x_start + x_offset, coming=x_coming + x_offset)
        results.write(start=y_start + y_offset, coming=y_coming + y_offset)
        spoilt.set(spoilt.get() | f.call(stencil.kernel, summation.address))
    return spoilt.get()


def _list_planes(
    f: Function, last: Int, table: Int, counts: Callable[[Int], Int], axes: Record
) -> Int:
    """List the offset of each place along all axes but the last two. Return the end."""
    f.store(table, 0)
    end = Variable(f, table + WORD)
    with f.loop(last - 1) as back:
        axis, size = last - 2 - back, end.get() - table
        end.set(table + size * counts(axis))
        with f.loop(end.get(), table + size, WORD) as place:
            f.store(place, f.load(place - size) + axes[axis].step)
    return end.get()


@functools.lru_cache(maxsize=256)
def _kernel(
    target: Target, dtype: str, height: int, row: int, taps: Taps, omitting: bool, brief: bool
) -> tuple[int, int]:
    """Return the `sum_rows` for rows of so many vectors, and the fewest bytes that it takes."""
    real_bytes, parts = np.finfo(dtype).bits // 8, 2 if dtype.startswith("c") else 1
    most = BRIEF_VECTORS[height] if brief else SUMS if height == 1 else target.registers // 4
    most //= parts + omitting
    vectors = most if brief else ceil_div(row, ceil_div(row, most))
    terms: Terms = "omitting" if omitting else "complex" if parts == 2 else "real"
    format = Format(target, real_bytes, target.vector_bytes // real_bytes)
    if not isinstance(taps, str) and taps[0] * taps[1] * height * vectors * parts > UNROLLED_TERMS:
        taps = "few"
    least = max(vectors - 1, 1) * target.vector_bytes
    return sum_rows(format, height, vectors, terms, taps), least


class Phases(NamedTuple):
    """The terms of a tile: so many elements of summed axes, and on each axis every n-th tap."""

    elements: int
    spacings: tuple[int, ...]
    hop: int
    """The stride along the rows, if it is not taken by phases."""

    def each(self, taps: Shape) -> Iterator[tuple[range, ...]]:
        """Yield the taps of each phase."""
        pairs = zip(taps, self.spacings, strict=True)
        return itertools.product(*([range(p, k, n) for p in range(min(k, n))] for k, n in pairs))

    def gather(self, taps: Shape) -> NDArray[Any]:
        """Return the flat indices of each phase's taps, in a row with room for the first's."""
        places = np.arange(math.prod(taps)).reshape(taps)
        rows = [
            places[tuple(slice(r.start, None, r.step) for r in phase)] for phase in self.each(taps)
        ]
        return np.stack([np.resize(row, rows[0].size) for row in rows])


class DirectTile:
    """The `Stencil` of a tile with `steps` outputs and `taps` taps along each axis.

    `nanoseconds` is the time of the whole call.
    """

    def __init__(
        self,
        target: Target,
        dtype: str,
        steps: Shape,
        taps: Shape,
        channels: int = 1,
        omitting: bool = False,
        brief: bool = False,
        nanoseconds: float = 0,
        phases: Phases | None = None,
    ) -> None:
        counts = [tuple(map(len, phase)) for phase in phases.each(taps)] if phases else [taps]
        terms, hop = (phases.elements * len(counts), phases.hop) if phases else (1, 1)
        taps, fewest = counts[0], counts[-1]
        kind, step, count = np.dtype(dtype), steps[-1], taps[-1]
        item, size = channels * kind.itemsize, target.vector_bytes
        tap_rows, parts = math.prod(fewest[-2:-1]), 2 if kind.kind == "c" else 1
        height = DIRECT_ROWS if tap_rows > 1 and steps[-2] % DIRECT_ROWS == 0 else 1
        format = Format(target, kind.itemsize // parts, size * parts // kind.itemsize)
        if channels == 1 and by_dots(step, fewest[-1], size // item, hop):
            width = max(n for n in (1, 2, SUMS // parts) if n <= step)
            sharing = nanoseconds > UNROLLED_NANOSECONDS and hop > 1 and hop * item % size == 0
            apart = hop * item // size if sharing and 4 * hop <= count else 0
            kernel = dot_rows(format, width, parts == 2, count * item > BLOCK_TAPS * size, apart)
            height, least = 1, width * item
        else:
            unrolled = nanoseconds > UNROLLED_NANOSECONDS and not (brief or omitting)
            known: Taps = (tap_rows, count, item) if unrolled and taps == fewest else "few"
            known = "many" if count > 2 * BLOCK_TAPS or math.prod(taps) > CHAINED_TAPS else known
            row = ceil_div(step * item, size)
            kernel, least = _kernel(target, dtype, height, row, known, omitting, brief)
        width, lists = ceil_div(least, item), math.prod(taps[:-2]) + 2 * math.prod(steps[:-2])
        stencil = Stencil(
            kernel=kernel,
            terms=terms,
            phases=len(counts),
            hop=hop,
            add=add_rows(format) if terms > 1 else 0,
            height=height,
            width=width,
            prefetching=nanoseconds > PREFETCHED_NANOSECONDS,
            staging=records.STAGING + round_up(WORD * lists, LINE),
        )
        self.table = Table([stencil, *counts])
        outputs = *steps[:-1], max(step, width)
        samples = [n + own - 1 for n, own in zip(outputs, taps, strict=True)]
        samples[-1] += (outputs[-1] - 1) * (hop - 1)
        sums = windows.staged_bytes(outputs, item) * (3 if terms > 1 else 1)
        self.scratch_bytes = stencil.staging + sums + windows.staged_bytes(samples, item)
        self.driver, self.row_bytes = sum_tiles(target, terms > 1), samples[-1] * item
        rows = height * ceil_div(AHEAD_BYTES // 4, height * step * item)
        self.ahead = [*[0] * (len(steps) - 2), rows, 0] if steps[1:] else [AHEAD_BYTES // item]
        self.beyond = [0] * len(steps)
        self.spectrum_bytes, self.nbytes = math.prod(taps) * kind.itemsize, self.table.nbytes
