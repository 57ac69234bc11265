"""The outer pass: between a user's array and the work array, a column at a time."""

from collections.abc import Callable

from pac_array._engines.simd.access import windows
from pac_array._engines.simd.access.windows import frame_at, job_of
from pac_array._engines.simd.jit.builder import WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.records import ColumnAxis, Level, Patch, Schedule, Segment


class _Patches:
    """The patches of the column that a frame's box is aimed at, one group at a time."""

    def __init__(self, f: Function, call: Int, frame: Int, inside: Int) -> None:
        self._f, self._call, self._frame, self._inside = f, call, frame, inside
        self._schedule = Record(f, Schedule, job_of(f, call).schedule)
        self._corner = windows.unchecked_address(f, frame)
        self.table = Record(f, Patch, call + self._schedule.patches)

    def _offsets(self, group: Int, index: Int, visit: Callable[[Record, Int, Int], object]) -> None:
        """Go through the axes, with their numbers and a patch's offsets from the corner."""
        f, schedule, (own, _, axes) = self._f, self._schedule, frame_at(self._f, self._frame)
        row = schedule.offsets + (group * schedule.group_patches + index) * (own.last + 1) * WORD
        with f.loop(own.last + 1) as n:
            visit(axes[n], n, f.load(row + WORD * n))

    def _aim(self, group: Int, index: Int) -> Int:
        """Move the box to one patch, and return where that would be staged."""

        def move(axis: Record, n: Int, offset: Int) -> None:
            axis.write(first=self._f.load(self._call + records.COLUMN + WORD * n) + offset)

        self._offsets(group, index, move)
        return self._call + self._schedule.staging + index * self._schedule.staging_stride

    def open(self, group: Int, reading: bool) -> None:
        """Fill in the table."""
        f, (own, view, axes) = self._f, frame_at(self._f, self._frame)
        above, count = axes[(own.last - 1).at_least(0)], self._schedule.group_patches

        def note(start: Int, pitch: Int) -> None:
            coming = start + view.ahead
            self.table[index].write(start=start, pitch=pitch, coming=coming, coming_pitch=pitch)

        with f.when(self._inside), f.loop(count) as index:
            address = Variable(f, self._corner)
            self._offsets(group, index, lambda axis, _, at: address.advance(at * windows.gap(axis)))
            note(address.get(), windows.gap(above))
        with f.when(1 - self._inside), f.loop(count) as index:
            staging = self._aim(group, index)
            start = f.call(windows.open_box(f.target), self._frame, staging)
            note(start, above.step)
            with f.when(start.equals(staging)):
                coming = windows.unchecked_address(f, self._frame) + view.next_box * reading
                self.table[index].write(coming=coming, coming_pitch=windows.gap(above))

    def close(self, group: Int) -> None:
        """Copy those that were staged to the result."""
        f = self._f
        with f.when(1 - self._inside), f.loop(self._schedule.group_patches) as index:
            windows.close_box(f, self._frame, self.table[index].start, self._aim(group, index))


@compiled
def outer_pass(target: Target, forward: bool) -> Function:
    """Take one column from the user's array through the outer levels into `work`, or back.

    Between the levels the column lies in a buffer that stays in cache, so that all of them
    together cost one trip through memory.
    """
    f = Function(target, 4)
    call, frame, work, column = f.arguments
    (own, view, axes), schedule = frame_at(f, frame), Record(f, Schedule, job_of(f, call).schedule)
    levels, grid = Record(f, Level, schedule.levels), Record(f, ColumnAxis, schedule.column_axes)
    size, spare = schedule.vector_bytes, call + schedule.spare

    offset, piece = _set_column(f, call, frame, column)
    inside, outside = windows.lies(f, frame, lambda axis: grid[axis].reach)
    rows = (own.last > 0).select(axes[(own.last - 1).at_least(0)].size, 1)
    vectors, place = rows * piece.vectors, work + offset * size
    width, shape = vectors * size, (rows, piece.lines, piece.line * view.item_bytes)
    with f.when(outside & view.zero_outside):
        if forward:
            f.call(schedule.clear, place, schedule.row_stride, schedule.rows, width)
        f.leave()

    buffer, direct = call + schedule.buffer, schedule.depth.equals(1)
    patches = _Patches(f, call, frame, inside)

    def first_level() -> None:
        stride = direct.select(schedule.row_stride, schedule.groups * width)
        with f.loop(schedule.groups) as group:
            patches.open(group, forward)
            chunks = direct.select(place, buffer + group * width), stride
            kernel = levels.split if forward else levels.merge
            f.call(kernel, patches.table.address, *chunks, *shape, levels.fine, spare)
            if not forward:
                patches.close(group)

    def later_levels() -> None:
        with f.loop(schedule.depth, 1) as done:
            index = done if forward else schedule.depth - done
            level, last = levels[index], index.equals(schedule.depth - 1)
            above = buffer, level.vectors * width
            below = last.select(place, buffer), last.select(schedule.row_stride, above[1])
            ends = (level.split, *above, *below) if forward else (level.merge, *below, *above)
            sizes = level.vectors * vectors, level.blocks
            next_block = schedule.rows // level.blocks * schedule.row_stride
            f.call(*ends, *sizes, level.fine, level.period, 0, next_block, spare)

    for step in (first_level, later_levels) if forward else (later_levels, first_level):
        step()
    return f


def _set_column(f: Function, call: Int, frame: Int, column: Int) -> tuple[Int, Record]:
    """Store the position of a column, and make the box its first patch.

    Return its offset in the work array, and its `Segment` of the last axis.
    """
    grid = Record(f, ColumnAxis, Record(f, Schedule, job_of(f, call).schedule).column_axes)
    rest, offset, last = (Variable(f, value) for value in (column, 0, 0))

    def extent(axis: Int) -> tuple[Int, Int]:
        place, count = rest.get(), grid[axis].piece_count
        rest.set(place // count)
        piece = Record(f, Segment, grid[axis].pieces)[place % count]
        last.set(last.get().equals(0).select(piece.address, last.get()))
        offset.advance(piece.offset)
        f.store(call + records.COLUMN + WORD * axis, piece.first)
        return piece.first, piece.size

    windows.set_box(f, frame, extent)
    return offset.get(), Record(f, Segment, last.get())
