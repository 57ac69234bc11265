"""Implicit padding and cropping: finding the rows of a tile in the user's array.

Kernels take one address for each row. A row that lies inside a dense array is used where it is,
and a row outside it is a shared row of the fill value. Any other row (at an edge, strided, or of
another dtype) passes through a staging row in the scratch. All bounds checks are in this file.

A *frame* is a base address, an address worth prefetching, and a `FrameAxis` for each axis that is
not outer.
"""

from collections.abc import Callable

from pac_array._engines.simd import records
from pac_array._engines.simd.builder import LINE, WORD, Function, Int, Record, Variable
from pac_array._engines.simd.compiler import compiled
from pac_array._engines.simd.records import (
    BOUNDARIES,
    Binding,
    Call,
    FrameAxis,
    JobAxis,
    Pending,
    View,
    ViewAxis,
)
from pac_array._engines.simd.target import Target

# After this much of a row, hardware prefetching has caught up.
PREFETCHED_BYTES = 1024


def job_of(f: Function, call: Int) -> Record:
    """Return the binding of a call's job."""
    return Record(f, Binding, Record(f, Call, call).binding)


def frame_axes(f: Function, frame: Int) -> Record:
    """Return the first axis of a frame."""
    return Record(f, FrameAxis, frame + 2 * WORD)


@compiled
def aim(target: Target) -> Function:
    """Set the frames for tile number `tile`, and return the address of its filter."""
    f = Function(target, 2)
    address, tile = f.arguments
    call, job = Record(f, Call, address), job_of(f, address)
    job_bytes, view_bytes = WORD * len(JobAxis._fields), WORD * len(ViewAxis._fields)
    row_bytes = WORD * records.AXIS_WORDS
    rest, spectrum = Variable(f, tile), Variable(f, call.spectrum)
    with f.loop(job.ndim) as back:
        index = job.ndim - 1 - back
        axis = Record(f, JobAxis, job.axes + index * row_bytes)
        place, tiles = rest.get(), axis.tiles
        rest.set(place // tiles)
        f.store(address + records.TILE + WORD * index, place % tiles)
        spectrum.advance(place % tiles * axis.spectrum_stride)

    for view, data, frame, number in [
        (job.x_view, call.x, address + records.X_FRAME, 0),
        (job.h_view, call.h, address + records.H_FRAME, 1),
        (job.y_view, call.y, address + records.Y_FRAME, 2),
    ]:
        writing, own = number == 2, job.axes + job_bytes + number * view_bytes
        with f.when(view):
            base = Variable(f, data)
            with f.loop(job.ndim) as index:
                axis = Record(f, ViewAxis, own + index * row_bytes)
                first = f.load(address + records.TILE + WORD * index) * axis.step
                base.advance((index < job.outer).select(first * axis.stride, 0))
                frame_axes(f, frame)[(index - job.outer).at_least(0)].write(
                    corner=first + axis.origin,
                    low=first if writing else 0,
                    high=axis.extent.at_most(first + axis.step) if writing else axis.extent,
                    stride=axis.stride,
                )
            f.store(frame, base.get())
            start = base.get() + frame_axes(f, frame).corner * frame_axes(f, frame).stride
            f.store(frame + WORD, start + Record(f, View, view).next_tile)
    f.leave(spectrum.get())
    return f


def unchecked_address(f: Function, frame: Int, position: Int, axes: Int) -> Int:
    """Return where a listed position of the tile would lie in the array: for prefetching only."""
    address = Variable(f, f.load(frame))
    with f.loop(axes) as index:
        axis = frame_axes(f, frame)[index]
        address.advance((axis.corner + f.load(position + WORD * index)) * axis.stride)
    return address.get()


def _is(boundary: Int, name: str) -> Int:
    return boundary.equals(BOUNDARIES.index(name))


def _extend(index: Int, extent: Int, boundary: Int) -> tuple[Int, Int, Int]:
    """Return the element that stands at `index`, the direction of its run, and the run's length."""
    mirror = _is(boundary, "reflect").select(2 * extent - 2, 2 * extent - 1)
    period = _is(boundary, "wrap").select(extent, 2 * extent)
    period = _is(boundary, "reflect").select(mirror.at_least(1), period)
    phase = (index < 0).select(period - 1 - (-index - 1) % period, index % period)
    onward = phase < extent
    element = onward.select(phase, mirror - phase)
    length = onward.select(extent, period) - phase

    flat = _is(boundary, "edge") & ((index < 0) | (index >= extent))
    return (
        flat.select(index.at_least(0).at_most(extent - 1), element),
        flat.select(0, onward.select(1, -1)),
        flat.select((index < 0).select(-index, 1 << 62), length),
    )


@compiled
def stage_row(target: Target) -> Function:
    """Copy `count` elements of a row into `staging`, from `first` on, run by run.

    Return whether the converter had something to report.
    """
    f = Function(target, 6)
    view_address, axis_address, row, first, count, staging = f.arguments
    view, axis = Record(f, View, view_address), Record(f, FrameAxis, axis_address)
    item, stride, extent = view.item_bytes, axis.stride, axis.high
    done, found = Variable(f, 0), Variable(f, 0)
    with f.while_(lambda: done.get() < count):
        index, left = first + done.get(), count - done.get()
        place = staging + done.get() * item
        inside = (index >= 0) & (index < extent)
        with f.when(inside):
            run = left.at_most(extent - index)
            found.advance(f.call(view.convert, row + index * stride, stride, place, item, run))
            done.advance(run)
        outside = (index < 0) | (index >= extent)
        with f.when(outside & _is(view.boundary, "constant")):
            run = (index < 0).select(left.at_most(-index), left)
            f.call(view.copy, view.fill, item, place, item, run)
            done.advance(run)
        with f.when(outside & view.boundary.differs(BOUNDARIES.index("constant"))):
            element, direction, length = _extend(index, extent, view.boundary)
            run = left.at_most(length)
            source = row + element * stride, direction * stride
            found.advance(f.call(view.convert, *source, place, item, run))
            done.advance(run)
    f.leave(found.get())
    return f


@compiled
def open_rows(target: Target, writing: bool) -> Function:
    """Find `rows` rows of `count` elements, and list their addresses at `addresses`.

    Row r starts at the frame's corner, plus the current column, plus row r of `offsets`. When
    writing, every row outside the frame is the first staging row, which nobody reads, and the
    result is the number of pieces that `flush_rows` must copy afterwards.
    """
    f = Function(target, 9)
    call, view_address, frame, offsets, rows, count, addresses, staging, staging_stride = (
        f.arguments
    )
    view, job, axes = Record(f, View, view_address), job_of(f, call), frame_axes(f, frame)
    last = job.ndim - job.outer - 1
    constant = _is(view.boundary, "constant")
    nowhere = staging if writing else view.fill
    pieces = Variable(f, 0)

    def position(axis: Int, row: Int) -> Int:
        offset = f.load(offsets + WORD * (row * (last + 1) + axis))
        return axes[axis].corner + f.load(call + records.COLUMN + WORD * axis) + offset

    with f.loop(rows) as row:
        start, missing = Variable(f, f.load(frame)), Variable(f, 0)
        with f.loop(last) as axis:
            index = Variable(f, position(axis, row))
            with f.when((index.get() < axes[axis].low) | (index.get() >= axes[axis].high)):
                missing.set(constant.select(1, 0))
                if not writing:
                    with f.when(missing.get().equals(0)):
                        index.set(_extend(index.get(), axes[axis].high, view.boundary)[0])
            start.advance(index.get() * axes[axis].stride)

        first, low, high = position(last, row), axes[last].low, axes[last].high
        stride = axes[last].stride
        absent = missing.get().differs(0) | (constant & ((first >= high) | (first + count <= low)))
        ready = view.dense.differs(0) & (first >= low) & (first + count <= high)
        f.store(addresses + WORD * row, absent.select(nowhere, start.get() + first * stride))
        with f.when((absent | ready).select(0, 1)):
            place = staging + (row + 1) * staging_stride
            f.store(addresses + WORD * row, place)
            # Kernels prefetch near the staged row, so the array's own lines are asked for here.
            wanted = start.get() + first * stride + (0 if writing else view.ahead)
            with f.loop((count * stride).at_most(PREFETCHED_BYTES), step=LINE) as line:
                f.prefetch(wanted + line, LINE)
            if writing:
                begin = first.at_least(low)
                Record(f, Pending, call + records.PENDING)[pieces.advance(1)].write(
                    source=place + (begin - first) * view.item_bytes,
                    target=start.get() + begin * stride,
                    elements=(first + count).at_most(high) - begin,
                )
            else:
                found = view_address, axes[last].address, start.get(), first, count, place
                with f.when(f.call(stage_row(target), *found)):
                    Record(f, Call, call).write(outcome=records.DOUBTFUL)
    f.leave(pieces.get())
    return f


def write_rows(
    f: Function, call: Int, rows: tuple[Int | int, ...], write: Callable[[], None]
) -> None:
    """Emit `write` between finding rows of the result and copying the staged ones out.

    `rows` holds the offsets, the number of rows, their length, the staging and its stride.
    """
    job, frame = job_of(f, call), call + records.Y_FRAME
    view = Record(f, View, job.y_view)
    found = (*rows[:3], call + records.ROWS, *rows[3:])
    pieces = f.call(open_rows(f.target, True), call, view.address, frame, *found)
    write()
    stride = frame_axes(f, frame)[job.ndim - job.outer - 1].stride
    with f.loop(pieces) as index:
        piece = Record(f, Pending, call + records.PENDING)[index]
        ends = piece.source, view.item_bytes, piece.target, stride
        with f.when(f.call(view.convert, *ends, piece.elements)):
            Record(f, Call, call).write(outcome=records.DOUBTFUL)
