"""The loops around the kernels: tiles, the outer pass, and the depth-first recursion.

The driver is compiled once. It reads sizes and kernel addresses from the tables in `records`, and
does no arithmetic on the data itself.
"""

from pac_array._engines.simd import records, windows
from pac_array._engines.simd.builder import WORD, Function, Int, Record, Variable
from pac_array._engines.simd.compiler import compiled
from pac_array._engines.simd.records import Call, ColumnAxis, Level, Portion, Schedule, View
from pac_array._engines.simd.target import Target
from pac_array._engines.simd.windows import frame_axes, job_of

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
    own: tuple[Int | int, ...] = records.UNIT_SPECTRUM, schedule.x_work, schedule.h_work
    for name, place in zip(("spectrum", "x_work", "h_work"), own, strict=True):
        with f.when(getattr(call, name).equals(0)):
            call.write(**{name: address + place})
    with f.loop(call.stop_tile, call.first_tile) as tile:
        spectrum = f.call(windows.aim(target), address, tile)
        for view, frame, work in [
            (job.h_view, records.H_FRAME, call.h_work),
            (job.x_view, records.X_FRAME, call.x_work),
        ]:
            with f.when(view), f.loop(part.stop_entry, part.first_entry) as column:
                f.call(outer_pass(target, True), address, view, address + frame, work, column)

        level = Record(f, Level, schedule.levels)[schedule.depth].address
        with f.loop(part.stop_child, part.first_child) as child:
            offset, block = child * schedule.row_stride, child % schedule.child_period
            f.call(descend(target), address, level, offset, spectrum, block, child)
            with f.when(call.check):
                blocks = schedule.rows // schedule.children
                heads = call.x_work + offset, schedule.row_stride, blocks, schedule.probe_vectors
                with f.when(f.call(schedule.probe, *heads)):
                    f.leave(tile + 1)

        with f.when(job.y_view), f.loop(part.stop_exit, part.first_exit) as column:
            y_frame = address + records.Y_FRAME
            f.call(outer_pass(target, False), address, job.y_view, y_frame, call.x_work, column)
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
    unit_spectrum = spectrum + unit * job.unit_bytes

    # What is read from memory next: the coming tiles, or else the spectrum and the next child.
    def coming(frame: int, otherwise: Int) -> Int:
        return job.streaming.equals(0).select(otherwise, f.load(address + frame + WORD) + offset)

    def finish(leaf: Int, data: Int, frame: int, soon: Int) -> None:
        with f.when(leaf):
            hints = soon, coming(frame, data + schedule.next_child)
            f.call(leaf, data, unit_spectrum, level.vectors, *tables, schedule.scale, *hints)

    with f.when(level.children.equals(0)):
        soon = coming(records.Y_FRAME, unit_spectrum + SPECTRUM_AHEAD)
        finish(job.h_leaf, h, records.H_FRAME, h)
        finish(job.x_leaf, x, records.X_FRAME, soon)
        f.leave()

    stride = level.vectors * schedule.vector_bytes

    def run(view: Int, kernel: Int, data: Int) -> None:
        with f.when(view):
            f.call(kernel, data, stride, data, stride, level.vectors, level.blocks, *tables, 0)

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
    f = Function(target, 5)
    call, view_address, frame, work, column = f.arguments
    view, schedule = Record(f, View, view_address), Record(f, Schedule, job_of(f, call).schedule)
    levels, size = Record(f, Level, schedule.levels), schedule.vector_bytes

    row, first = column // schedule.segments, column % schedule.segments * schedule.segment
    vectors = schedule.segment.at_most(schedule.row_vectors - first)
    place, width = work + (row * schedule.row_vectors + first) * size, vectors * size
    outside = _set_column(f, call, frame, row, first * schedule.lanes, vectors * schedule.lanes)
    with f.when(outside & view.zero_outside):
        if forward:
            item = view.item_bytes
            with f.loop(schedule.rows) as child:
                row_start = place + child * schedule.row_stride
                f.call(view.copy, view.fill, item, row_start, item, width // item)
        f.leave()

    buffer, direct = call + schedule.buffer, schedule.depth.equals(1)

    def first_level() -> None:
        stride = direct.select(schedule.row_stride, schedule.groups * width)
        job = job_of(f, call)
        with f.loop(schedule.groups) as group:
            offsets = schedule.offsets + group * schedule.group_rows * (job.ndim - job.outer) * WORD
            rows = offsets, schedule.group_rows, vectors * schedule.lanes
            staging = call + records.STAGING, schedule.staging_stride
            addresses = call + records.ROWS

            def butterflies() -> None:
                inside = direct.select(place, buffer + group * width)
                kernel = levels.split if forward else levels.merge
                f.call(kernel, addresses, inside, stride, vectors, levels.fine, view.ahead)

            if forward:
                opener = windows.open_rows(target, False)
                f.call(opener, call, view_address, frame, *rows, addresses, *staging)
                butterflies()
            else:
                windows.write_rows(f, call, (*rows, *staging), butterflies)

    def later_levels() -> None:
        with f.loop(schedule.depth, 1) as count:
            index = count if forward else schedule.depth - count
            level, last = levels[index], index.equals(schedule.depth - 1)
            above = buffer, level.vectors * width
            below = last.select(place, buffer), last.select(schedule.row_stride, above[1])
            ends = (level.split, *above, *below) if forward else (level.merge, *below, *above)
            sizes = level.vectors * vectors, level.blocks
            ahead = schedule.rows // level.blocks * schedule.row_stride
            f.call(*ends, *sizes, level.fine, level.period, 0, ahead)

    for step in (first_level, later_levels) if forward else (later_levels, first_level):
        step()
    return f


def _set_column(f: Function, call: Int, frame: Int, row: Int, first: Int, count: Int) -> Int:
    """Store the position of a column, and return 1 if all of its rows lie outside the frame."""
    job = job_of(f, call)
    last = job.ndim - job.outer - 1
    rest, outside = Variable(f, row), Variable(f, 0)
    with f.loop(last + 1) as back:
        index = last - back
        axis = Record(f, ColumnAxis, Record(f, Schedule, job.schedule).column_axes)[index]
        position = Variable(f, first)
        with f.when(back):
            position.set(rest.get() % axis.columns)
            rest.set(rest.get() // axis.columns)
        f.store(call + records.COLUMN + WORD * index, position.get())
        window = frame_axes(f, frame)[index]
        begin = window.corner + position.get()
        end = begin + axis.reach + back.equals(0).select(count, 1)
        outside.set(((begin >= window.high) | (end <= window.low)).select(1, outside.get()))
    return outside.get()
