"""The driver of the direct sum: it takes each tile by strips, and each strip by planes."""

from collections.abc import Callable, Iterator

from pac_array._engines.simd.access import windows
from pac_array._engines.simd.direct.sums import summation_at
from pac_array._engines.simd.jit.builder import WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.records import Call, Stencil
from pac_array._plan.limits import BLOCK_TAPS

# Shorter rows are staged whole, since finding their two ends apart would take longer.
SPLIT_ROW_BYTES = 2048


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
        long = (middle * hop * view.item_bytes >= SPLIT_ROW_BYTES) & (middle * hop >= 4 * taps)
        apart = long & frame.dense.differs(0)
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

    def entry(row: Int | int, axis: Int) -> Int:
        return f.load(stencil[1].address + WORD * (axis + row * (last + 1)))

    def tap_count(axis: Int) -> Int:
        return entry(phase, axis)

    def samples_of(axis: Int) -> tuple[Int, Int]:
        hop, count = axis.equals(last).select(stencil.hop, 1), tap_count(axis)
        return y[axis].first * hop + entry(0, axis) - count, (y[axis].size - 1) * hop + count

    spare = x_staging + windows.set_box(f, x_frame, samples_of)
    x_start = f.call(windows.open_box(f.target), x_frame, x_staging)

    of_taps = call + records.STAGING
    of_x = _list_planes(f, last, of_taps, tap_count, x)
    of_y = _list_planes(f, last, of_x, lambda axis: y[axis].size, x)
    _list_planes(f, last, of_y, lambda axis: y[axis].size, y)
    with f.loop(stencil.listed) as n:
        offset = Variable(f, 0)
        with f.loop(last + 1) as axis:
            offset.advance(entry(stencil.phases + n, axis) * x[axis].step)
        f.store(spare + WORD * n, offset.get())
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
        listed=stencil.listed,
        spare=spare,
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
