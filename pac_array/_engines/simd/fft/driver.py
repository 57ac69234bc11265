"""The loops around the kernels: tiles, and the depth-first recursion.

The driver is compiled once. It reads sizes and kernel addresses from the tables in `records`, and
does no arithmetic on the data itself.
"""

from pac_array._engines.simd.access import windows
from pac_array._engines.simd.access.windows import frame_at, job_of
from pac_array._engines.simd.fft.outer import outer_pass
from pac_array._engines.simd.fft.products import list_terms
from pac_array._engines.simd.jit.builder import WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.records import (
    Call,
    ColumnAxis,
    Level,
    Portion,
    Product,
    Schedule,
    View,
)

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

    def outer(phase: str, view: Int, frame: Int, work: Int) -> None:
        """Do the outer pass on one array, or on a copy of its tile if that is crossed."""
        first, stop = (getattr(part, f"{end}_{phase}") for end in ("first", "stop"))
        forward = phase == "entry"
        with f.when(view):
            whole = job.block.differs(0) & Record(f, View, view).crossed.differs(0)
            shown, block = Variable(f, frame), address + job.block
            with f.when(whole):
                grid = Record(f, ColumnAxis, schedule.column_axes)
                shown.set(windows.show_block(f, frame, block, lambda axis: grid[axis].length))
                if forward:
                    windows.copy_box(f, frame, block)
            with f.loop(stop, first) as index:
                f.call(outer_pass(target, forward), address, shown.get(), work, index)
            if not forward:
                with f.when(whole):
                    windows.copy_box(f, frame, block)

    # Where leaves multiply, the same rows are taken for each column while they are in cache.
    columns, pitch, product = Variable(f, 1), Variable(f, 0), Record(f, Product, call.h)
    with f.when(job.summing):
        columns.set(product.columns)
        pitch.set(product.y_column)
    with f.loop(columns.get()) as column, f.loop(call.stop_tile, call.first_tile) as tile:
        spectrum = f.call(windows.aim(target), address, tile + column * pitch.get())
        with f.when(job.summing):
            list_terms(f, product, column, spectrum, address + records.TERMS)
        with f.loop(2) as second:
            of_h = job.h_view, address + records.H_FRAME, call.h_work
            of_x = job.x_view, address + records.X_FRAME, call.x_work
            outer("entry", *second.differs(0).choose(of_x, of_h))

        with f.loop(part.stop_child, part.first_child) as child:
            row, block = child * schedule.siblings, child % schedule.child_period
            blocks = schedule.siblings.at_most(schedule.rows - row)
            offset, weighted = row * schedule.row_stride, job.whole_spectrum.equals(0)
            levels = (blocks < schedule.siblings).select(schedule.last_levels, schedule.levels)
            level = Record(f, Level, levels)[schedule.depth].address
            scale = f.load(schedule.scales + weighted.select(WORD * (child + 1), 0))
            one = f.load(schedule.scales - WORD)
            f.store(address + records.SCALE, job.unscaled.differs(0).select(one, scale))
            with f.when(scale):
                f.call(descend(target), address, level, offset, spectrum, block, child)
            with f.when(scale.equals(0) & job.y_view.differs(0)):
                f.call(schedule.clear, call.x_work + offset, 0, 1, schedule.row_stride)
            with f.when(call.check):
                heads = call.x_work + offset, schedule.row_stride, blocks, schedule.probe_vectors
                with f.when(f.call(schedule.probe, *heads)):
                    f.leave(tile + 1)

        outer("exit", job.y_view, address + records.Y_FRAME, call.x_work)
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
    def coming(view: Int, frame: int, otherwise: Int) -> Int:
        tile = frame_at(f, address + frame)[0].coming
        return (job.streaming.equals(0) | view.equals(0)).select(otherwise, tile + offset)

    def finish(leaf: Int, data: Int, view: Int, frame: int, soon: Int) -> None:
        with f.when(leaf):
            hints = soon, coming(view, frame, data + schedule.next_child)
            factors = job.summing.equals(0).select(records.SCALE, records.TERMS)
            twiddles = tables[0], tables[2], address + factors
            f.call(leaf, data, unit_spectrum, level_address, *twiddles, *hints, spare)

    with f.when(level.children.equals(0)):
        soon = coming(job.y_view, records.Y_FRAME, unit_spectrum + SPECTRUM_AHEAD)
        finish(job.h_leaf, h, job.h_view, records.H_FRAME, h)
        finish(job.x_leaf, x, job.x_view, records.X_FRAME, soon)
        f.leave()

    stride = level.vectors * schedule.vector_bytes

    def run(view: Int, kernel: Int, data: Int) -> None:
        with f.when(view):
            sizes = level.vectors, level.blocks
            f.call(kernel, data, stride, data, stride, *sizes, *tables, 0, spare)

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
