"""The outer pass, between a user's array and the work array. This module emits code.

The pass takes one column at a time through all of its stages. Between two stages the column lies
in a buffer that stays in cache, so that all the stages together cost one pass over memory.

The first stage has one butterfly for each *group* of the column's patches. `columns.py` defines
these terms, and writes the tables that are read here. The *children* are the blocks that the outer
pass leaves. They follow one another in the work array, and a column fills the same range of each.

`frame_at` gives a frame's record, its `View`, and a `FrameAxis` for each axis up to `last_axis`. On
each of them, the frame's box is `size` positions from `first` on. The rows of a patch follow one
another along the last axis but one. A tile with a single axis has one row.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from pac_array._engines.simd.access import windows
from pac_array._engines.simd.access.windows import binding_of, frame_at
from pac_array._engines.simd.fft.kernels import call_stage
from pac_array._engines.simd.fft.records import ColumnAxis, Level, Schedule, Segment
from pac_array._engines.simd.jit.builder import WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.records import Patch


@compiled
def outer_pass(target: Target, forward: bool) -> Function:
    """Split column number `index` of the tile of `frame` into `work`, or merge it back.

    `scratch` is the address of the thread's scratch, which starts with the `Call`.
    """
    f = Function(target, 4)
    scratch, frame, work, index = f.arguments
    column = _OuterColumn(f, scratch, frame, work, index)
    schedule = column.schedule

    # A column that is all padding needs no arithmetic if the view is `zero_outside` its array. The
    # residues of an input are then zero, and a result is not wanted.
    with f.when(column.is_outside & column.view.zero_outside):
        if forward:  # Clear the column's `width` bytes in every child.
            f.call(
                schedule.clear,
                column.in_work,
                schedule.child_bytes,
                schedule.children,
                column.width,
            )
        f.return_()

    buffer = scratch + schedule.buffer
    is_only_stage = schedule.outer_depth.equals(1)
    patches = _ColumnPatches(f, scratch, frame, column.is_inside)
    if forward:
        column.first_stage(patches, buffer, is_only_stage, forward)
        column.later_stages(buffer, forward)
    else:
        column.later_stages(buffer, forward)
        column.first_stage(patches, buffer, is_only_stage, forward)
    return f


class _OuterColumn:
    """Finds one column in the user's array and in the work array, and emits its stages."""

    is_inside: Int
    """1 if all its patches can be used where they lie in the user's array, and else 0."""
    is_outside: Int
    """1 if all its patches lie outside the user's array, and else 0."""
    in_work: Int
    """Its address in the first child of the work array."""
    width: Int
    """Its size in each child, in bytes. The buffer holds that many bytes for each child too."""

    def __init__(
        self, f: Function, scratch: Int, frame_address: Int, work: Int, index: Int
    ) -> None:
        self._f = f
        frame, self.view, frame_axes = frame_at(f, frame_address)
        self.schedule = schedule = _schedule_of(f, scratch)
        self._levels = Record(f, Level, schedule.levels)
        column_axes = Record(f, ColumnAxis, schedule.column_axes)
        complex_bytes = schedule.complex_bytes
        self._spare = scratch + schedule.spare

        first_vector, row_segment = _select_column(f, scratch, frame_address, index)
        # The box is the first patch. Lengthened by each axis's `reach`, it spans all the patches.
        self.is_inside, self.is_outside = windows.locate_box(
            f, frame_address, lambda axis: column_axes[axis].reach
        )
        has_row_axis = frame.last_axis > 0
        self._patch_rows = has_row_axis.select(
            frame_axes[(frame.last_axis - 1).at_least(0)].size, 1
        )
        self._patch_vectors = self._patch_rows * row_segment.vectors
        self.in_work = work + first_vector * complex_bytes
        self.width = self._patch_vectors * complex_bytes
        self._runs = row_segment.runs
        self._run_bytes = row_segment.run_points * self.view.item_bytes

    def first_stage(
        self, patches: "_ColumnPatches", buffer: Int, is_only_stage: Int, forward: bool
    ) -> None:
        """Run `kernels.outer_stage` on each group of patches.

        Its residues lie in the buffer, or in the work array if the outer pass has only this stage.
        """
        f = self._f
        schedule = self.schedule
        level = self._levels  # With no index, this is the table's first record.
        stride = is_only_stage.select(schedule.child_bytes, schedule.groups * self.width)
        with f.loop(schedule.groups) as group:
            patches.open(group, reading=forward)
            residues = is_only_stage.select(self.in_work, buffer + group * self.width)
            kernel = level.split if forward else level.merge
            shape = self._patch_rows, self._runs, self._run_bytes
            f.call(kernel, patches.table.address, residues, stride, *shape, level.fine, self._spare)
            if not forward:
                patches.close(group)

    def later_stages(self, buffer: Int, forward: bool) -> None:
        """Run the other stages of the outer pass: the splits in order, or the merges in reverse.

        They work in place in the buffer, except that the last has its residues in the work array.
        """
        f = self._f
        schedule = self.schedule
        with f.loop(stop=schedule.outer_depth, start=1) as count:
            index = count if forward else schedule.outer_depth - count
            level = self._levels[index]
            is_last = index.equals(schedule.outer_depth - 1)
            # In the outer pass, a level counts the length of a chunk in children.
            chunk_stride = level.vectors * self.width
            residues = is_last.select(self.in_work, buffer)
            residue_stride = is_last.select(schedule.child_bytes, chunk_stride)
            kernel = level.split if forward else level.merge
            chunk_vectors = level.vectors * self._patch_vectors
            blocks = level.blocks
            # The last stage prefetches the children of its next block in the work array.
            block_bytes_in_work = schedule.children // level.blocks * schedule.child_bytes
            call_stage(
                f,
                kernel,
                source=buffer if forward else residues,
                source_stride=chunk_stride if forward else residue_stride,
                result=residues if forward else buffer,
                result_stride=residue_stride if forward else chunk_stride,
                chunk_vectors=chunk_vectors,
                blocks=blocks,
                fine=level.fine,
                period=level.period,
                ahead=block_bytes_in_work,
                spare=self._spare,
            )


def _schedule_of(f: Function, scratch: Int) -> Record:
    """Return the `Schedule` of the job whose `Call` starts the scratch."""
    return Record(f, Schedule, binding_of(f, scratch).program)


def _select_column(f: Function, scratch: Int, frame: Int, index: Int) -> tuple[Int, Record]:
    """Make the box of `frame` the first patch of column `index`.

    The patch's position is also kept in the scratch, at `records.COLUMN`, as the box moves later.
    The digits of `index` pick one `Segment` of each axis, and the lowest digit is the last axis's.
    Return the column's offset within a child, in vectors, and its `Segment` of the last axis.
    """
    column_axes = Record(f, ColumnAxis, _schedule_of(f, scratch).column_axes)
    digits_left = Variable(f, index)
    first_vector = Variable(f, 0)
    row_segment = Variable(f, 0)

    def first_and_size(axis: Int) -> tuple[Int, Int]:
        digits = digits_left.get()
        count = column_axes[axis].segment_count
        digits_left.set(digits // count)
        segment = Record(f, Segment, column_axes[axis].segments)[digits % count]
        is_last_axis = row_segment.get().equals(0)  # `set_box` visits the last axis first.
        row_segment.set(is_last_axis.select(segment.address, row_segment.get()))
        first_vector.advance(segment.offset)
        f.store(scratch + records.COLUMN + WORD * axis, segment.first)
        return segment.first, segment.size

    windows.set_box(f, frame, first_and_size)
    return first_vector.get(), Record(f, Segment, row_segment.get())


class _ColumnPatches:
    """Emits the code that finds a column's patches in the user's array, a group at a time.

    The box of the frame must be the column's first patch, as `_select_column` leaves it. If the
    column `is_inside` the array, no patch needs a bounds check. Otherwise each patch is opened as a
    box, and may be staged.
    """

    table: Record
    """A `Patch` for each patch of the open group. It lies in the scratch."""

    def __init__(self, f: Function, scratch: Int, frame: Int, is_inside: Int) -> None:
        self._f = f
        self._scratch = scratch
        self._frame = frame
        self._is_inside = is_inside
        self._schedule = _schedule_of(f, scratch)
        self._first_patch = windows.unchecked_address(f, frame)
        self.table = Record(f, Patch, scratch + self._schedule.patches)

    def open(self, group: Int, reading: bool) -> None:
        """Fill in the `table` for one group. If `reading`, also copy the staged patches in."""
        f = self._f
        frame, view, axes = frame_at(f, self._frame)
        row_axis = axes[(frame.last_axis - 1).at_least(0)]
        count = self._schedule.group_patches

        def write_patch(index: Int, start: Int, pitch: Int) -> None:
            """Record where a patch starts, and the bytes from one of its rows to the next."""
            upcoming = start + view.ahead  # `View.ahead` is the prefetch distance, in bytes.
            self.table[index].write(
                start=start, pitch=pitch, prefetch_start=upcoming, prefetch_pitch=pitch
            )

        with f.when(self._is_inside), f.loop(count) as index:
            address = Variable(f, self._first_patch)
            with self._loop_over_axes(group, index) as (_, axis, offset):
                address.advance(offset * windows.position_stride(axis))
            write_patch(index, address.get(), windows.position_stride(row_axis))

        with f.when(1 - self._is_inside), f.loop(count) as index:
            staging = self._move_box(group, index)
            # This returns `staging` if the patch is staged, and sets each axis's `step` in bytes.
            start = f.call(windows.open_box(f.target), self._frame, staging)
            write_patch(index, start, row_axis.step)
            with f.when(start.equals(staging)):
                # Prefetch the array itself: the next box of an input, or this box of a result.
                boxes_ahead = 1 if reading else 0
                upcoming = windows.unchecked_address(f, self._frame) + view.next_box * boxes_ahead
                self.table[index].write(
                    prefetch_start=upcoming, prefetch_pitch=windows.position_stride(row_axis)
                )

    def close(self, group: Int) -> None:
        """Copy the staged patches of one group to the result."""
        f = self._f
        with f.when(1 - self._is_inside), f.loop(self._schedule.group_patches) as index:
            start = self.table[index].start
            staging = self._move_box(group, index)
            windows.close_box(f, self._frame, start, staging)

    @contextmanager
    def _loop_over_axes(self, group: Int, index: Int) -> Iterator[tuple[Int, Record, Int]]:
        """Emit a loop over the axes of patch `index` of a group.

        Yield the number of the axis, its `FrameAxis`, and the number of positions along it from the
        column's first patch to this patch.
        """
        f = self._f
        schedule = self._schedule
        frame, _, axes = frame_at(f, self._frame)
        all_offsets = schedule.patch_offsets
        patch = group * schedule.group_patches + index
        offsets = all_offsets + patch * (frame.last_axis + 1) * WORD
        with f.loop(frame.last_axis + 1) as number:
            yield number, axes[number], f.load(offsets + WORD * number)

    def _move_box(self, group: Int, index: Int) -> Int:
        """Move the box to patch `index` of a group, and return where that patch would be staged."""
        with self._loop_over_axes(group, index) as (number, axis, offset):
            column_start = self._f.load(self._scratch + records.COLUMN + WORD * number)
            axis.write(first=column_start + offset)
        return self._scratch + self._schedule.staging + index * self._schedule.staging_stride
