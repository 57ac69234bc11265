"""Implicit padding and cropping: finding a box of a tile in the user's array.

Kernels take an address and strides. A box that lies inside a dense array is used where it is, and
a box outside it is a shared row of the fill value. Any other box (at an edge, strided, or of
another dtype) passes through the scratch: it is *staged*. All bounds checks are in this file.

    aim        point the frames at a tile
    set_box    choose a box in a frame
    open_box   return its address, and leave its strides in the frame
    close_box  copy a staged box to the result
"""

import math
from collections.abc import Callable, Sequence

from pac_array._engines.simd.jit.builder import CACHE_LINE, WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.records import (
    BOUNDARIES,
    Binding,
    Call,
    Frame,
    FrameAxis,
    JobLoop,
    View,
    ViewAxis,
)
from pac_array._math.numbers import round_up

# The margins of shorter rows take longer to fill one by one than the whole box does.
SHORT_ROW_BYTES = 256
_ENDLESS = 1 << 62


def job_of(f: Function, call: Int) -> Record:
    """Return the binding of a call's job."""
    return Record(f, Binding, Record(f, Call, call).binding)


def frame_at(f: Function, address: Int) -> tuple[Record, Record, Record]:
    """Return a frame, its view and its first axis."""
    frame = Record(f, Frame, address)
    return frame, Record(f, View, frame.view), Record(f, FrameAxis, frame[1].address)


@compiled
def aim(target: Target) -> Function:
    """Set the frames for tile number `tile`, and return the address of its filter."""
    f = Function(target, 2)
    address, tile = f.arguments
    call, job = Record(f, Call, address), job_of(f, address)
    view_bytes, row_bytes = WORD * len(ViewAxis._fields), WORD * records.AXIS_WORDS
    loops = Record(f, JobLoop, job.axes + job.ndim * row_bytes)
    rest, spectrum = Variable(f, tile), Variable(f, call.spectrum)
    with f.loop(job.loops) as index:
        place, steps = rest.get(), loops[index].steps
        rest.set(place // steps)
        f.store(address + records.TILE + WORD * index, place % steps)
        spectrum.advance(place % steps * loops[index].spectrum)

    with f.loop(len(records.FRAMES)) as number:  # Those of x, h and y follow one another.
        view = Record(f, View, f.load(job.place("x_view") + WORD * number))
        with f.when(view.address):
            frame = Record(f, Frame, address + records.X_FRAME + number * records.FRAMES.step)
            frame.write(
                call=address, view=view.address, last=job.ndim - job.outer - 1, dense=view.dense
            )
            axes, writing = frame_at(f, frame.address)[2], view.writes.differs(0)
            base = Variable(f, f.load(call.place("x") + WORD * number))
            with f.loop(job.ndim) as index:
                axis = Record(f, ViewAxis, job.axes + index * row_bytes + number * view_bytes)
                moved = Variable(f, 0)
                with f.loop(job.loops) as n:
                    digit = f.load(address + records.TILE + WORD * n)
                    step = f.load(loops[n].place("x") + WORD * number)
                    moved.advance(loops[n].axis.equals(index).select(digit * step, 0))
                first = moved.get()
                base.advance((index < job.outer).select(first * axis.stride, 0))
                axes[(index - job.outer).at_least(0)].write(
                    corner=first + axis.origin,
                    spacing=axis.spacing,
                    low=writing.select(first, 0),
                    high=axis.extent.at_most(
                        axis.share.differs(0).select(first + axis.share, _ENDLESS)
                    ),
                    stride=axis.stride,
                )
            frame.write(
                base=base.get(), coming=base.get() + axes.corner * axes.stride + view.next_tile
            )
    f.leave(spectrum.get())
    return f


def set_box(f: Function, frame: Int, extent: Callable[[Int], tuple[Int | int, Int]]) -> Int:
    """Give each axis, last one first, its first position and count. Return the staged bytes."""
    own, view, axes = frame_at(f, frame)
    size = Variable(f, view.item_bytes)
    with f.loop(own.last + 1) as back:
        first, count = extent(own.last - back)
        axes[own.last - back].write(first=first, size=count, staged=size.get())
        size.set((size.get() * count + (CACHE_LINE - 1)) & -CACHE_LINE)
    return size.get()


def staged_bytes(shape: Sequence[int], item: int) -> int:
    """Return what `set_box` does for a box of this shape."""
    return math.prod(shape[:-1]) * round_up(shape[-1] * item, CACHE_LINE)


def _element(axis: Record, position: Int) -> Int:
    return axis.corner + position * axis.spacing


def gap(axis: Record) -> Int:
    """Return the bytes between two positions of a frame's axis, inside the array."""
    return axis.stride * axis.spacing


def lies(f: Function, frame: Int, reach: Callable[[Int], Int]) -> tuple[Int, Int]:
    """Return whether the box, moved on by up to `reach`, is always usable in place; and outside."""
    own, _, axes = frame_at(f, frame)
    inside, outside = Variable(f, own.dense), Variable(f, 0)
    with f.loop(own.last + 1) as index:
        axis = axes[index]
        begin = _element(axis, axis.first)
        end = _element(axis, axis.first + reach(index) + axis.size - 1) + 1
        inside.set(((begin >= axis.low) & (end <= axis.high)).select(inside.get(), 0))
        outside.set(((begin >= axis.high) | (end <= axis.low)).select(1, outside.get()))
    return inside.get(), outside.get()


def unchecked_address(f: Function, frame: Int) -> Int:
    """Return where the box would start. Unless it `lies` inside, that is only for prefetching."""
    own, _, axes = frame_at(f, frame)
    address = Variable(f, own.base)
    with f.loop(own.last + 1) as index:
        address.advance(_element(axes[index], axes[index].first) * axes[index].stride)
    return address.get()


def _run(f: Function, axis: Record, boundary: Int, position: Int) -> tuple[Int, Int, Int]:
    """Return the element that stands at a position, the direction of its run, and the run's length.

    In a run of the fill value the element is -1.
    """

    def named(name: str) -> Int:
        return boundary.equals(BOUNDARIES.index(name))

    low, extent, index = axis.low, axis.high, _element(axis, position)
    element, direction, length = Variable(f, index), Variable(f, 1), Variable(f, extent - index)
    with f.when((index < low) | (index >= extent)):
        element.set(named("edge").select((index < 0).select(0, extent - 1), -1))
        direction.set(0)
        length.set((index < low).select(low - index, _ENDLESS))
        with f.when(named("wrap") | named("reflect") | named("symmetric")):
            mirror = named("reflect").select(2 * extent - 2, 2 * extent - 1)
            period = named("wrap").select(extent, 2 * extent)
            period = named("reflect").select(mirror.at_least(1), period)
            phase = (index < 0).select(-index - 1, index) % period
            phase = (index < 0).select(period - 1 - phase, phase)
            onward = phase < extent
            element.set(onward.select(phase, mirror - phase))
            direction.set(onward.select(1, -1))
            length.set(onward.select(extent, period) - phase)
    with f.when(axis.spacing > 1):
        length.set((length.get() - 1) // axis.spacing + 1)
    return element.get(), direction.get(), length.get()


@compiled
def open_box(target: Target) -> Function:
    """Return the address of a frame's box, `staging` if it is staged, and set its steps."""
    f = Function(target, 2)
    address, staging = f.arguments
    frame, view, axes = frame_at(f, address)
    start, ready, absent = Variable(f, frame.base), Variable(f, frame.dense), Variable(f, 0)
    with f.loop(frame.last + 1) as index:
        axis = axes[index]
        element, direction, length = _run(f, axis, view.boundary, axis.first)
        whole, onward = length >= axis.size, (index < frame.last) | direction.equals(1)
        absent.set((whole & (element < 0)).select(1, absent.get()))
        ready.set((whole & onward).select(ready.get(), 0))
        start.advance(element * axis.stride)
        axis.write(step=direction * gap(axis))
    with f.when(ready.get().differs(0) & absent.get().equals(0)):
        f.leave(start.get())
    filled = absent.get().differs(0) & view.writes.equals(0)
    with f.loop(frame.last + 1) as index:
        axes[index].write(step=filled.select(0, axes[index].staged))
    with f.when(filled):
        f.leave(view.fill)
    with f.when(view.writes.equals(0)):
        copy_box(f, address, staging)
    f.leave(staging)
    return f


def stage_box(f: Function, frame: Int) -> None:
    """Give a box of the result the steps that `open_box` would if it were staged."""
    own, _, axes = frame_at(f, frame)
    with f.loop(own.last + 1) as index:
        axes[index].write(step=axes[index].staged)


def close_box(f: Function, frame: Int, opened: Int, staging: Int) -> None:
    """Finish a box of the result that has been written at the address from `open_box`."""
    with f.when(opened.equals(staging)):
        copy_box(f, frame, staging)


def copy_box(f: Function, frame: Int, staging: Int) -> None:
    """Copy a box between the array and the staging, in the direction of its view."""
    own, view, axes = frame_at(f, frame)
    pitch, item = axes[(own.last - 1).at_least(0)].staged, view.item_bytes
    constant = view.boundary.equals(BOUNDARIES.index("constant")) & own.dense.differs(0)
    at_once = constant & (own.last > 0) & (pitch <= SHORT_ROW_BYTES) & view.writes.equals(0)
    with f.when(at_once):
        rows = axes.size * axes.staged // pitch
        f.call(view.copy, view.fill, item, 0, staging, item, pitch, axes[own.last].size, rows)
    filling = at_once.select(0, 1 - view.writes)
    f.call(copy_runs(f.target), frame, 0, own.base, staging, filling, 1, 0, 0)


def show_block(f: Function, frame: Int, block: Int, length: Callable[[Int], Int]) -> Int:
    """Make a frame's box the whole tile. Return a frame that shows that box staged at `block`."""
    set_box(f, frame, lambda index: (0, length(index)))
    own, _, axes = frame_at(f, frame)
    other, _, others = frame_at(f, own.call + records.BLOCK_FRAME)
    other.write(call=own.call, view=own.view, last=own.last, base=block, dense=1)
    with f.loop(own.last + 1) as index:
        others[index].write(
            corner=0, spacing=1, low=0, high=axes[index].size, stride=axes[index].staged
        )
    return other.address


@compiled
def copy_runs(target: Target) -> Function:
    """Copy a box from axis `index` on, run by run. It starts at `start`, or 0 for the fill value.

    That is left out unless `filling`. A converter takes two axes at once: the last, and `rows`
    along the one where elements lie closest, joined with those before it if they follow on.
    """
    f = Function(target, 8)
    address, index, start, staging, filling, rows, pitch, staged_pitch = f.arguments
    frame, view, axes = frame_at(f, address)
    axis, done, writing = axes[index], Variable(f, 0), view.writes.differs(0)
    with f.while_(lambda: done.get() < axis.size):
        element, direction, length = _run(f, axis, view.boundary, axis.first + done.get())
        count, present = length.at_most(axis.size - done.get()), (element >= 0) & start.differs(0)
        source, step = present.select(start + element * axis.stride, 0), direction * gap(axis)
        step, place = present.select(step, 0), staging + done.advance(count) * axis.staged
        wanted = present | filling.differs(0)
        with f.when(wanted & (index < frame.last)):
            old, new = (rows, present.select(pitch, 0), staged_pitch), (count, step, axis.staged)
            joined = rows.equals(1) | (old[1].equals(count * step) & old[2].equals(count * new[2]))
            closer = (count > 1) & (step.at_least(-step) <= old[1].at_least(-old[1]))
            kept = (joined | closer).choose((joined.select(rows, 1) * count, *new[1:]), old)
            times, *between = closer.choose(old, new)
            with f.loop(joined.select(1, times)) as n:
                onward = source + n * between[0], place + n * between[1], filling
                f.recurse(address, index + 1, *onward, *kept)
        with f.when(wanted & index.equals(frame.last)):
            outside = present.choose((source, step, pitch), (view.fill, view.item_bytes, 0))
            inside = place, view.item_bytes, staged_pitch
            ends = writing.choose((*inside, *outside), (*outside, *inside))
            with f.when(f.call(present.select(view.convert, view.copy), *ends, count, rows)):
                Record(f, Call, frame.call).write(outcome=records.UNCERTAIN)
    return f
