"""The loops around the kernels: tiles, the outer pass, and the depth-first recursion.

The driver is compiled once. It reads sizes and kernel addresses from the tables in `records`, and
does no arithmetic on the data itself.
"""

from collections.abc import Callable

from pac_array._engines.simd import records, windows
from pac_array._engines.simd.builder import WORD, Function, Int, Record, Variable
from pac_array._engines.simd.compiler import compiled
from pac_array._engines.simd.records import (
    Call,
    ColumnAxis,
    Level,
    Patch,
    Piece,
    Portion,
    Schedule,
    View,
)
from pac_array._engines.simd.target import Target
from pac_array._engines.simd.windows import frame_at, job_of

# How far ahead the leaf prefetches the spectrum. Its work on this much outlasts a read from memory.
SPECTRUM_AHEAD = 2048


@compiled
def transform_tiles(target: Target) -> Function:
    """Carry out a call: enter each tile, finish its children, and leave it."""
    f = Function(target, 1)
    (address,) = f.arguments
    call, job = Record(f, Call, address), job_of(f, address)
    schedule = Record(f, Schedule, job.schedule)
    part = Record(f, Portion, call.portion)
    own: tuple[Int | int, ...] = records.STAGING, schedule.x_work, schedule.h_work
    for name, place in zip(("spectrum", "x_work", "h_work"), own, strict=True):
        with f.when(getattr(call, name).equals(0)):
            call.write(**{name: address + place})

    def outer(forward: bool, view: Int, frame: Int, work: Int) -> None:
        """Do the outer pass on one array, or on a copy of its tile if that is crossed."""
        columns = (
            (part.stop_entry, part.first_entry) if forward else (part.stop_exit, part.first_exit)
        )
        with f.when(view):
            whole = job.block.differs(0) & Record(f, View, view).crossed.differs(0)
            shown, block = Variable(f, frame), address + job.block
            with f.when(whole):
                grid = Record(f, ColumnAxis, schedule.column_axes)
                shown.set(windows.show_block(f, frame, block, lambda axis: grid[axis].length))
                if forward:
                    windows.copy_box(f, frame, block)
            with f.loop(*columns) as column:
                f.call(outer_pass(target, forward), address, shown.get(), work, column)
            if not forward:
                with f.when(whole):
                    windows.copy_box(f, frame, block)

    with f.loop(call.stop_tile, call.first_tile) as tile:
        spectrum = f.call(windows.aim(target), address, tile)
        with f.loop(2) as second:
            of_h = job.h_view, address + records.H_FRAME, call.h_work
            of_x = job.x_view, address + records.X_FRAME, call.x_work
            outer(True, *second.differs(0).choose(of_x, of_h))

        with f.loop(part.stop_child, part.first_child) as child:
            first, block = child * schedule.siblings, child % schedule.child_period
            blocks, offset = (
                schedule.siblings.at_most(schedule.rows - first),
                first * schedule.row_stride,
            )
            levels = (blocks < schedule.siblings).select(schedule.last_levels, schedule.levels)
            level = Record(f, Level, levels)[schedule.depth].address
            scale = f.load(
                schedule.scales + job.whole_spectrum.equals(0).select(WORD * (child + 1), 0)
            )
            f.store(address + records.SCALE, scale)
            with f.when(scale):
                f.call(descend(target), address, level, offset, spectrum, block, child)
            with f.when(scale.equals(0) & job.y_view.differs(0)):
                f.call(schedule.clear, call.x_work + offset, 0, 1, schedule.row_stride)
            with f.when(call.check):
                heads = call.x_work + offset, schedule.row_stride, blocks, schedule.probe_vectors
                with f.when(f.call(schedule.probe, *heads)):
                    f.leave(tile + 1)

        outer(False, job.y_view, address + records.Y_FRAME, call.x_work)
    f.leave(call.outcome)
    return f


@compiled
def descend(target: Target) -> Function:
    """Split the block at `offset`, finish each child while it is in cache, and merge it.

    When h is in the call, it is split in step with x, and each unit of its spectrum is used at
    once. `block` selects twiddles, and `unit` counts the calls at this level.
    """
    f = Function(target, 6)
    address, level_address, offset, spectrum, block, unit = f.arguments
    call, job, level = Record(f, Call, address), job_of(f, address), Record(f, Level, level_address)
    schedule = Record(f, Schedule, job.schedule)
    x, h = call.x_work + offset, call.h_work + offset
    tables = (
        level.fine + block * level.fine_step,
        level.period,
        level.coarse + block * level.coarse_step,
    )
    unit_spectrum, spare = spectrum + unit * job.unit_bytes, address + schedule.spare

    # What is read from memory next: the coming tiles, or else the spectrum and the next child.
    def coming(frame: int, otherwise: Int) -> Int:
        return job.streaming.equals(0).select(
            otherwise, frame_at(f, address + frame)[0].coming + offset
        )

    def finish(leaf: Int, data: Int, frame: int, soon: Int) -> None:
        with f.when(leaf):
            hints = soon, coming(frame, data + schedule.next_child)
            twiddles = tables[0], tables[2], address + records.SCALE
            f.call(leaf, data, unit_spectrum, level_address, *twiddles, *hints, spare)

    with f.when(level.children.equals(0)):
        soon = coming(records.Y_FRAME, unit_spectrum + SPECTRUM_AHEAD)
        finish(job.h_leaf, h, records.H_FRAME, h)
        finish(job.x_leaf, x, records.X_FRAME, soon)
        f.leave()

    stride = level.vectors * schedule.vector_bytes

    def run(view: Int, kernel: Int, data: Int) -> None:
        with f.when(view):
            f.call(
                kernel, data, stride, data, stride, level.vectors, level.blocks, *tables, 0, spare
            )

    run(job.h_view, level.split, h)
    run(job.x_view, level.split, x)
    with f.loop(level.children) as child:
        f.recurse(
            address,
            level[1].address,
            offset + child * stride,
            spectrum,
            block * level.carry + child,
            unit * level.children + child,
        )
    run(job.y_view, level.merge, x)
    return f


@compiled
def outer_pass(target: Target, forward: bool) -> Function:
    """Take one column from the user's array through the outer levels into `work`, or back.

    Between the levels the column lies in a buffer that stays in cache, so that all of them
    together cost one trip through memory.
    """
    f = Function(target, 4)
    call, frame, work, column = f.arguments
    (own, view, axes), schedule = frame_at(f, frame), Record(f, Schedule, job_of(f, call).schedule)
    levels, size, spare = (
        Record(f, Level, schedule.levels),
        schedule.vector_bytes,
        call + schedule.spare,
    )

    offset, piece = _set_column(f, call, frame, column)
    grid = Record(f, ColumnAxis, schedule.column_axes)
    inside, outside = windows.lies(f, frame, lambda axis: grid[axis].reach)
    corner = windows.unchecked_address(f, frame)
    above = axes[(own.last - 1).at_least(0)]
    rows = (own.last > 0).select(above.size, 1)
    vectors, place = rows * piece.vectors, work + offset * size
    width, shape = vectors * size, (rows, piece.lines, piece.line * view.item_bytes)
    with f.when(outside & view.zero_outside):
        if forward:
            f.call(schedule.clear, place, schedule.row_stride, schedule.rows, width)
        f.leave()

    buffer, direct = call + schedule.buffer, schedule.depth.equals(1)
    patches, count, ahead = (
        Record(f, Patch, call + schedule.patches),
        schedule.group_patches,
        view.ahead,
    )

    def each_axis(group: Int, index: Int, visit: Callable[[Int, Int], object]) -> None:
        """Go through the offsets of one patch from the column's corner."""
        offsets = schedule.offsets + (group * count + index) * (own.last + 1) * WORD
        with f.loop(own.last + 1) as axis:
            visit(axis, f.load(offsets + WORD * axis))

    def aim_at(group: Int, index: Int) -> Int:
        """Move the box to one patch, and return where that would be staged."""
        column = call + records.COLUMN
        each_axis(group, index, lambda n, at: axes[n].write(first=f.load(column + WORD * n) + at))
        return call + schedule.staging + index * schedule.staging_stride

    def open_patches(group: Int) -> None:
        def note(start: Int, pitch: Int) -> None:
            patches[index].write(start=start, pitch=pitch, coming=start + ahead, coming_pitch=pitch)

        with f.when(inside), f.loop(count) as index:
            address = Variable(f, corner)
            each_axis(group, index, lambda axis, at: address.advance(at * axes[axis].stride))
            note(address.get(), above.stride)
        with f.when(1 - inside), f.loop(count) as index:
            staging = aim_at(group, index)
            start = f.call(windows.open_box(target), frame, staging)
            note(start, above.step)
            with f.when(start.equals(staging)):
                coming = windows.unchecked_address(f, frame) + (view.next_box if forward else 0)
                patches[index].write(coming=coming, coming_pitch=above.stride)

    def first_level() -> None:
        stride = direct.select(schedule.row_stride, schedule.groups * width)
        with f.loop(schedule.groups) as group:
            open_patches(group)
            chunks = direct.select(place, buffer + group * width), stride
            kernel = levels.split if forward else levels.merge
            f.call(kernel, patches.address, *chunks, *shape, levels.fine, spare)
            if not forward:
                with f.when(1 - inside), f.loop(count) as index:
                    windows.close_box(f, frame, patches[index].start, aim_at(group, index))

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

    Return its offset in the work array, and its `Piece` of the last axis.
    """
    grid = Record(f, ColumnAxis, Record(f, Schedule, job_of(f, call).schedule).column_axes)
    rest, offset, last = (Variable(f, value) for value in (column, 0, 0))

    def extent(axis: Int) -> tuple[Int, Int]:
        place, count = rest.get(), grid[axis].piece_count
        rest.set(place // count)
        piece = Record(f, Piece, grid[axis].pieces)[place % count]
        last.set(last.get().equals(0).select(piece.address, last.get()))
        offset.advance(piece.offset)
        f.store(call + records.COLUMN + WORD * axis, piece.first)
        return piece.first, piece.size

    windows.set_box(f, frame, extent)
    return offset.get(), Record(f, Piece, last.get())
