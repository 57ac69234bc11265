"""The driver of the direct sum: the loops around its kernels. This emits code.

From the outside in, the driver loops over

1. the tiles of the call;
2. the left border, the interior and the right border of the tile's rows, each as a box of y;
3. the terms of the tile, if it has several;
4. the planes of the box. A plane spans the last two axes, and takes one call of the kernel.

From `records.STAGING` on, the scratch holds three lists of planes, the staged box of y (three such
boxes if there are several terms), the staged box of x, and spare room for the kernel. `DirectTile`
computes their size.

In this file `call` is the address of the `Call` record, which is also the start of the scratch.
`x_frame` and `y_frame` are addresses too. `stencil` is the tile's `Stencil` record, whose `hop` is
the distance in samples between the windows of two neighbouring outputs of a row.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from pac_array._engines.simd.access import windows
from pac_array._engines.simd.direct.records import Stencil
from pac_array._engines.simd.direct.summation import SummationRecords, summation_at
from pac_array._engines.simd.jit.builder import WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.records import Call
from pac_array._plan.limits import RUNNING_SUM_TERMS

# If the interior of a row is shorter than this, staging the whole row is quicker than handling its
# two borders separately.
MIN_INTERIOR_BYTES = 2048
# The interior must also be at least this many windows long.
MIN_INTERIOR_WINDOWS = 4


@compiled
def sum_tiles(target: Target, several_terms: bool) -> Function:
    """Emit the driver, which takes the address of a `Call` and computes the tiles that it names.

    If the call asks for a check and a tile meets an inf or a NaN, the driver stops and returns the
    number of that tile plus 1. Otherwise it returns the call's `outcome`.
    """
    f = Function(target, 1)
    (call,) = f.arguments
    call_record = Record(f, Call, call)
    stencil = _stencil_of(f, call)
    y_frame = call + records.Y_FRAME

    with f.loop(stop=call_record.stop_tile, start=call_record.first_tile) as tile:
        # `aim_frames` numbers the terms of all tiles in one sequence. Aim at this tile's first.
        taps = f.call(windows.aim_frames(target), call, tile * stencil.terms)
        nonfinite = Variable(f, 0)
        with _borders_and_interior(f, call, stencil, y_frame) as (first, count):
            y_staging = call + stencil.staging
            y_bytes = _set_output_box(f, call, first, count)
            if several_terms:
                total = _sum_terms(f, call, stencil, y_frame, tile, y_staging, y_bytes, nonfinite)
                windows.copy_box(f, y_frame, total)
            else:
                y_start = f.call(windows.open_box(target), y_frame, y_staging)
                met_nonfinite = nonfinite.get()
                met_nonfinite |= _sum_box(
                    f, call, taps, phase=0, y_start=y_start, x_staging=y_staging + y_bytes
                )
                nonfinite.set(met_nonfinite)
                windows.close_box(f, y_frame, y_start, y_staging)
        with f.when(nonfinite.get() & call_record.check):
            f.return_(tile + 1)
    f.return_(call_record.outcome)
    return f


def _stencil_of(f: Function, call: Int) -> Record:
    return Record(f, Stencil, windows.binding_of(f, call).program)


@contextlib.contextmanager
def _borders_and_interior(
    f: Function, call: Int, stencil: Record, y_frame: Int
) -> Iterator[tuple[Int, Int]]:
    """Emit a loop over up to three parts of the tile's rows. Yield each one's start and length.

    The borders hold the outputs whose windows reach past an end of x, so that the samples of the
    interior can be read in place. If the rows are short, or x must be staged anyway, the whole row
    counts as interior.
    """
    frame, x_view, x_axes = windows.frame_at(f, call + records.X_FRAME)
    x_axis = x_axes[frame.last_axis]
    y_axis = windows.frame_at(f, y_frame).axes[frame.last_axis]
    hop = stencil.hop
    # The tile writes the elements `low` up to `high` of y. Its first window starts at element
    # `corner` of x, which may be negative, and x has `high` elements.
    outputs = y_axis.high - y_axis.low
    filter_shape = stencil[1].address  # It follows the `Stencil` in the table.
    row_taps = f.load(filter_shape + WORD * frame.last_axis)

    def border_outputs(overhang: Int) -> Int:
        """Count the windows that reach outside x, given how far the outermost one does.

        A border that exists is widened to the fewest outputs that the kernel takes.
        """
        exists = overhang > 0
        count = (overhang - 1) // hop + 1
        return exists.select(count.at_least(stencil.min_outputs), 0)

    left_overhang = -x_axis.corner
    right_overhang = x_axis.corner + (outputs - 1) * hop + row_taps - x_axis.high
    left = border_outputs(left_overhang)
    right = border_outputs(right_overhang)
    interior = outputs - left - right

    has_enough_bytes = interior * hop * x_view.item_bytes >= MIN_INTERIOR_BYTES
    has_enough_windows = interior * hop >= MIN_INTERIOR_WINDOWS * row_taps
    # Unless its frame is `dense`, x is strided or has another dtype, and is always staged.
    is_divided = has_enough_bytes & has_enough_windows & frame.dense.differs(0)
    left = is_divided.select(left, 0)
    interior = is_divided.select(interior, outputs)

    # Parts 0, 1 and 2 lie between the positions 0, left, left + interior and outputs.
    with f.loop(3) as part:
        start = (part < 1).select(0, (part < 2).select(left, left + interior))
        stop = (part < 1).select(left, (part < 2).select(left + interior, outputs))
        with f.when(stop - start):
            yield start, stop - start


def _set_output_box(f: Function, call: Int, first: Int, count: Int) -> Int:
    """Set the box of y to `count` outputs of every row of the tile, from position `first` on.

    The box is enlarged to the least height and width that the kernel takes. Outputs beyond the tile
    are dropped when the box is copied to y. Return the bytes that the box takes if it is staged.
    """
    stencil = _stencil_of(f, call)
    frame, _, y_axes = windows.frame_at(f, call + records.Y_FRAME)

    def extent(axis: Int) -> tuple[Int, Int]:
        """Return the first position and the number of positions along `axis`."""
        least = axis.equals(frame.last_axis - 1).select(stencil.min_rows, 1)
        whole_axis = 0, (y_axes[axis].high - y_axes[axis].low).at_least(least)
        is_earlier_axis = axis < frame.last_axis
        part_of_row = first, count.at_least(stencil.min_outputs)
        start, size = is_earlier_axis.select_each(whole_axis, part_of_row)
        return start, size

    return windows.set_box(f, frame.address, extent)


def _sum_terms(
    f: Function,
    call: Int,
    stencil: Record,
    y_frame: Int,
    tile: Int,
    y_staging: Int,
    y_bytes: Int,
    nonfinite: Variable,
) -> Int:
    """Add up all terms of a tile for the box of y, in the scratch. Return the address of the sum.

    `y_staging` has room for three boxes of `y_bytes` each. The error of a running sum grows with
    its length, so `RUNNING_SUM_TERMS` terms at a time go into a partial sum, and that into the
    total. `nonfinite` is set to 1 if a term meets an inf or a NaN.
    """
    total, partial_sum, term_box = (y_staging + n * y_bytes for n in range(3))
    with f.loop(stencil.terms) as term:
        taps = f.call(windows.aim_frames(f.target), call, tile * stencil.terms + term)
        windows.use_staged_steps(f, y_frame)
        phase = term % stencil.phases
        met_nonfinite = nonfinite.get()
        met_nonfinite |= _sum_box(
            f, call, taps, phase, y_start=term_box, x_staging=term_box + y_bytes
        )
        nonfinite.set(met_nonfinite)
        # `stencil.add_kernel` is `add_rows`, which starts a new sum if its last argument is 0.
        f.call(stencil.add_kernel, partial_sum, term_box, y_bytes, term % RUNNING_SUM_TERMS)
        is_full = ((term + 1) % RUNNING_SUM_TERMS).equals(0)
        is_last = (term + 1).equals(stencil.terms)
        with f.when(is_full | is_last):
            f.call(stencil.add_kernel, total, partial_sum, y_bytes, term // RUNNING_SUM_TERMS)
    return total


@compiled
def add_rows(format: VectorFormat) -> Kernel:
    """Emit a kernel ``(total, term, nbytes, has_begun)`` that adds one staged box to another.

    If `has_begun` is 0, the old contents of `total` count as zeros.
    """
    k = Kernel(format, 4)
    total, term, nbytes, has_begun = k.arguments
    zeros = k.vector(None)
    with k.loop(nbytes, step=k.vector_bytes) as offset:
        before = k.builder.select(has_begun.differs(0).value, k.read_real(total + offset), zeros)
        k.write_real(total + offset, k.add(before, k.read_real(term + offset)))
    return k


def _sum_box(
    f: Function, call: Int, taps: Int, phase: Int | int, y_start: Int, x_staging: Int
) -> Int:
    """Compute one term of the box of y. Return 1 if the kernel met an inf or a NaN, else 0.

    `taps` is the address of the term's filter, and `phase` the number of its phase. The outputs go
    to `y_start`. The samples are staged at `x_staging` if they cannot be read in place.
    """
    box = _BoxTerm(f, call, phase)
    x_bytes = windows.set_box(f, box.x_frame, box.sample_extent)
    spare = x_staging + x_bytes
    x_start = f.call(windows.open_box(f.target), box.x_frame, x_staging)
    planes = box.list_planes()
    box.list_sparse_offsets(spare)
    argument = summation_at(f, call + records.SUMMATION)
    tap_rows = box.write_summation(argument.summation, taps, planes, spare)
    x_upcoming = box.upcoming_samples(x_start, x_staging, planes, tap_rows)
    y_upcoming = box.upcoming_outputs(y_start)
    box.write_pitches(argument)

    nonfinite = Variable(f, 0)
    list_bytes = planes.in_y - planes.in_x  # A word for each plane of outputs.
    with f.loop(list_bytes, step=WORD) as entry:
        x_offset = f.load(planes.in_x + entry)
        y_offset = f.load(planes.in_y + entry)
        argument.samples.write(start=x_start + x_offset, prefetch_start=x_upcoming + x_offset)
        argument.outputs.write(start=y_start + y_offset, prefetch_start=y_upcoming + y_offset)
        nonfinite.set(nonfinite.get() | f.call(box.stencil.kernel, argument.summation.address))
    return nonfinite.get()


class _PlaneLists(NamedTuple):
    """The addresses of three lists of byte offsets. Each list ends where the next one starts."""

    in_window: Int
    """For each plane of a window, its offset from the start of that window."""
    in_x: Int
    """For each plane of outputs, the offset of its first window in the box of x."""
    in_y: Int
    """For each plane of outputs, its offset in the box of y."""


class _BoxTerm:
    """One term of the box of y. Its methods are the steps that prepare the kernel's argument.

    Along each axis of a frame, the box has `size` positions from `first` on. They are `step` bytes
    apart where the box was opened, which is in the user's array or in the scratch.
    """

    def __init__(self, f: Function, call: Int, phase: Int | int) -> None:
        self._f = f
        self._call = call
        self._phase = phase
        self.stencil = _stencil_of(f, call)
        self.x_frame = call + records.X_FRAME
        self._y_frame = call + records.Y_FRAME
        frame, self._x_view, self._x_axes = windows.frame_at(f, self.x_frame)
        _, self._y_view, self._y_axes = windows.frame_at(f, self._y_frame)
        self._last_axis = frame.last_axis
        # The axis that counts the rows of a plane. A 1-D tile has none, and uses axis 0.
        self._row_axis = (frame.last_axis - 1).at_least(0)

    def _table_entry(self, row: Int | int, axis: Int) -> Int:
        """Read the table after the `Stencil`, which has a column for each axis.

        It has a row of tap counts for each phase, then a row of positions for each sparse sample.
        """
        table = self.stencil[1].address
        return self._f.load(table + WORD * (axis + row * (self._last_axis + 1)))

    def _tap_count(self, axis: Int) -> Int:
        return self._table_entry(self._phase, axis)

    def sample_extent(self, axis: Int) -> tuple[Int, Int]:
        """Return the first position and the number of the samples that the box of y reads.

        Phase 0 has the most taps. The windows of all phases end at the same position, so those of
        a phase with fewer taps start later.
        """
        hop = axis.equals(self._last_axis).select(self.stencil.hop, 1)
        taps = self._tap_count(axis)
        first_window_end = self._y_axes[axis].first * hop + self._table_entry(row=0, axis=axis)
        return first_window_end - taps, (self._y_axes[axis].size - 1) * hop + taps

    def list_planes(self) -> _PlaneLists:
        """Write the three lists of planes to the scratch. The `step` of every axis must be set."""

        def output_count(axis: Int) -> Int:
            return self._y_axes[axis].size

        in_window = self._call + records.STAGING
        in_x = self._list_offsets(in_window, self._tap_count, self._x_axes)
        in_y = self._list_offsets(in_x, output_count, self._x_axes)
        self._list_offsets(in_y, output_count, self._y_axes)
        return _PlaneLists(in_window, in_x, in_y)

    def _list_offsets(self, table: Int, count: Callable[[Int], Int], axes: Record) -> Int:
        """Write the byte offset of each plane to `table`, in C order. Return the end of the list.

        Each axis before the last two has ``count(axis)`` positions, ``axes[axis].step`` bytes
        apart. The list starts as [0]. Each axis in turn appends shifted copies of the list so far.
        """
        f = self._f
        f.store(table, 0)
        end = Variable(f, table + WORD)
        with f.loop(self._last_axis - 1) as axes_done:
            axis = self._last_axis - 2 - axes_done
            copy_bytes = end.get() - table
            end.set(table + copy_bytes * count(axis))
            with f.loop(stop=end.get(), start=table + copy_bytes, step=WORD) as entry:
                f.store(entry, f.load(entry - copy_bytes) + axes[axis].step)
        return end.get()

    def list_sparse_offsets(self, table: Int) -> None:
        """Write to `table` the byte offset in a window of each sample that a sparse sum reads."""
        f = self._f
        with f.loop(self.stencil.sparse_samples) as sample:
            offset = Variable(f, 0)
            with f.loop(self._last_axis + 1) as axis:
                position = self._table_entry(self.stencil.phases + sample, axis)
                offset.advance(position * self._x_axes[axis].step)
            f.store(table + WORD * sample, offset.get())

    def write_summation(self, summation: Record, taps: Int, planes: _PlaneLists, spare: Int) -> Int:
        """Fill in the `Summation`, and return the number of rows in a plane of the filter."""
        rows = self._y_axes[self._row_axis].size
        tap_rows = self._tap_count(self._row_axis)
        rows = (self._last_axis > 0).select(rows, 1)
        tap_rows = (self._last_axis > 0).select(tap_rows, 1)
        summation.write(
            rows=rows,
            row_bytes=self._y_axes[self._last_axis].size * self._x_view.item_bytes,
            sample_bytes=self._x_view.item_bytes,
            hop=self.stencil.hop,
            taps=taps,
            tap_columns=self._tap_count(self._last_axis),
            tap_rows=tap_rows,
            plane_offsets=planes.in_window,
            prefetching=self.stencil.prefetching,
            plane_count=(planes.in_x - planes.in_window) // WORD,
            sparse_samples=self.stencil.sparse_samples,
            spare=spare,
        )
        return tap_rows

    def upcoming_samples(
        self, x_start: Int, x_staging: Int, planes: _PlaneLists, tap_rows: Int
    ) -> Int:
        """Return the address in x that the kernel prefetches while it computes its first output."""
        # Only the last row of a window's last plane is new. Earlier outputs have read the others.
        last_plane = self._f.load(planes.in_x - WORD)  # The last entry of `planes.in_window`.
        last_row = (tap_rows - 1) * windows.position_stride(self._x_axes[self._row_axis])
        new_samples = last_plane + last_row
        # A box that is read in place is prefetched `ahead` bytes further on. A staged box has been
        # read already, so the box of the next tile is prefetched instead.
        is_staged = x_start.equals(x_staging)
        distance = is_staged.select(self._x_view.next_tile, self._x_view.ahead) + new_samples
        return windows.unchecked_address(self._f, self.x_frame) + distance

    def upcoming_outputs(self, y_start: Int) -> Int:
        """Return the address in y that the kernel prefetches while it computes its first output."""
        # A staged box is still to be copied to y, so its own destination is prefetched.
        is_staged = y_start.equals(self._call + self.stencil.staging)
        distance = is_staged.select(0, self._y_view.ahead)
        return windows.unchecked_address(self._f, self._y_frame) + distance

    def write_pitches(self, argument: SummationRecords) -> None:
        """Set the bytes between rows, both in the opened boxes and in the arrays to prefetch."""
        x_axes = self._x_axes
        y_axes = self._y_axes
        axis = self._row_axis
        argument.samples.write(
            pitch=x_axes[axis].step, prefetch_pitch=windows.position_stride(x_axes[axis])
        )
        argument.outputs.write(pitch=y_axes[axis].step, prefetch_pitch=y_axes[axis].stride)
