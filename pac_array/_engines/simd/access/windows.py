"""Implicit padding and cropping: finding a box of a tile in the user's array. This emits code.

Kernels take an address and strides, and check no bounds. All bounds checks are in this file. An
array is *dense* if its rows are contiguous and have the kernels' dtype. A box of a dense array is
used where it is if each of its axes is one evenly spaced run of elements, and its last axis goes
upwards. That holds inside the array, and often within a margin. A box in the constant padding is
read from one shared row of the fill value. Any other box is staged.

    aim_frames  point the frames of x, h and y at a tile
    set_box     choose a box in a frame
    open_box    return its address, and leave its strides in the frame as each axis's `step`
    close_box   copy a staged box to the result

Along each axis, a *position* is an index into the tile and an *element* is an index into the array.
A `FrameAxis` maps position i to element ``corner + i * spacing``. The tile may touch the elements
from `low` up to `high`, and the current box has `size` positions from `first` on. A parameter named
`frame` is the address of a `Frame`, and `header` is then the record at that address.

A *run* is a stretch of positions whose elements go steadily up, go steadily down or stay the same.
With the "reflect" boundary and 4 elements, the indices -2 to 5 read the elements 2 1, 0 1 2 3, 2 1.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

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

# With rows up to this size, filling a whole staged box is quicker than filling each row's margins.
SHORT_ROW_BYTES = 256

_UNLIMITED = 1 << 62  # Longer than any axis.
_FILL_ELEMENT = -1  # Stands for the fill value where the index of an element is expected.
_VIEW_AXIS_BYTES = WORD * len(ViewAxis._fields)
# The table at `Binding.axes` has a row for each axis, with a `ViewAxis` each for x, h and y. The
# `JobLoop` records follow those rows.
_AXIS_ROW_BYTES = WORD * records.AXIS_WORDS


class FrameRecords(NamedTuple):
    """A `Frame`, its `View`, and its first `FrameAxis`. Axis n is ``axes[n]``.

    A field of `axes` itself, such as ``axes.size``, is that of axis 0.
    """

    frame: Record
    view: Record
    axes: Record


def binding_of(f: Function, call: Int) -> Record:
    """Return the `Binding` of the `Call` at the address `call`."""
    return Record(f, Binding, Record(f, Call, call).binding)


def frame_at(f: Function, address: Int) -> FrameRecords:
    """Return the records of the `Frame` at `address`."""
    frame = Record(f, Frame, address)
    view = Record(f, View, frame.view)
    end_of_frame = frame[1].address  # The `FrameAxis` records start there.
    return FrameRecords(frame, view, axes=Record(f, FrameAxis, end_of_frame))


@compiled
def aim_frames(target: Target) -> Function:
    """Emit a function ``(call, tile)`` that sets the call's frames for the tile of that number.

    It returns the address of the tile's stored spectrum, or of its taps in a direct sum.
    """
    f = Function(target, 2)
    address, tile = f.arguments
    call = Record(f, Call, address)
    binding = binding_of(f, address)
    loops = Record(f, JobLoop, binding.axes + binding.ndim * _AXIS_ROW_BYTES)

    # The number of the tile has one mixed-radix digit for each loop. They are kept in the scratch,
    # at the offset `records.TILE`. Each step of a loop also moves on through the stored spectra.
    higher_digits = Variable(f, tile)
    spectrum = Variable(f, call.spectrum)
    with f.loop(binding.loops) as loop:
        number = higher_digits.get()
        radix = loops[loop].steps
        higher_digits.set(number // radix)
        f.store(address + records.TILE + WORD * loop, number % radix)
        spectrum.advance(number % radix * loops[loop].spectrum)

    with f.loop(len(records.FRAMES)) as array:
        view = Record(f, View, f.load(binding.field_address("x_view") + WORD * array))
        with f.when(view.address):  # The address is 0 for an array that the job lacks.
            _aim_frame(f, call, binding, loops, array, view)
    f.return_(spectrum.get())
    return f


def _aim_frame(
    f: Function, call: Record, binding: Record, loops: Record, array: Int, view: Record
) -> None:
    """Write the frame of one array, for the tile whose digits are in `records.TILE`.

    `array` is 0 for x, 1 for h and 2 for y. Every record has their fields in that order.
    """
    frame = Record(f, Frame, call.address + records.X_FRAME + array * records.FRAMES.step)
    frame.write(
        call=call.address,
        view=view.address,
        last_axis=binding.ndim - binding.outer - 1,
        dense=view.dense,
    )
    frame_axes = frame_at(f, frame.address).axes
    is_result = view.writes.differs(0)
    base = Variable(f, f.load(call.field_address("x") + WORD * array))
    with f.loop(binding.ndim) as index:
        axis = Record(
            f, ViewAxis, binding.axes + index * _AXIS_ROW_BYTES + array * _VIEW_AXIS_BYTES
        )
        shift = _tile_shift(f, call, binding, loops, array, index)
        # The first `binding.outer` axes are batch axes along which a tile is one element thick.
        # Such an axis only moves the base, and needs no `FrameAxis`. To save a branch, one is
        # written to slot 0 all the same, where the tile's first axis overwrites it.
        base.advance((index < binding.outer).select(shift * axis.stride, 0))
        frame_axes[(index - binding.outer).at_least(0)].write(
            corner=shift + axis.origin,
            spacing=axis.spacing,
            low=is_result.select(shift, 0),  # A tile may write only its own outputs.
            high=_visible_stop(axis, shift),
            stride=axis.stride,
        )
    # A job whose tiles are single rows prefetches the next tile, which lies `next_tile` bytes after
    # this tile's first element. Such a frame has only one axis, so the others are left out.
    frame.write(
        base=base.get(),
        prefetch_address=base.get() + frame_axes.corner * frame_axes.stride + view.next_tile,
    )


def _visible_stop(axis: Record, shift: Int) -> Int:
    """Return the end of the elements that a tile may touch, if it has moved by `shift` elements.

    That is the end of the array, unless the `ViewAxis` limits a tile to `visible_elements`. Those
    are the tile's own outputs in y, or its own part of a long filter in h. A tile of h needs no
    lower limit, because its positions start at the first tap of its part.
    """
    extent = axis.extent
    is_limited = axis.visible_elements.differs(0)
    return extent.at_most(is_limited.select(shift + axis.visible_elements, _UNLIMITED))


def _tile_shift(
    f: Function, call: Record, binding: Record, loops: Record, array: Int, axis: Int
) -> Int:
    """Return the number of elements by which the loops have moved the tile along `axis`."""
    shift = Variable(f, 0)
    with f.loop(binding.loops) as loop:
        digit = f.load(call.address + records.TILE + WORD * loop)
        step = f.load(loops[loop].field_address("x") + WORD * array)
        shift.advance(loops[loop].axis.equals(axis).select(digit * step, 0))
    return shift.get()


def set_box(f: Function, frame: Int, extent: Callable[[Int], tuple[Int | int, Int]]) -> Int:
    """Choose the box of the frame at `frame`. Return the bytes that it takes if it is staged.

    ``extent(axis)`` gives the first position and the number of positions. The axes are visited from
    the last to the first. A staged box is in C order, with each row padded to whole cache lines.
    """
    header, view, axes = frame_at(f, frame)
    nbytes = Variable(f, view.item_bytes)
    with f.loop(header.last_axis + 1) as axes_done:
        first, count = extent(header.last_axis - axes_done)
        axes[header.last_axis - axes_done].write(
            first=first, size=count, staged_stride=nbytes.get()
        )
        nbytes.set((nbytes.get() * count + (CACHE_LINE - 1)) & -CACHE_LINE)
    return nbytes.get()


def staged_bytes(shape: Sequence[int], item_bytes: int) -> int:
    """Compute in Python the size that `set_box` returns for a box of this shape."""
    return math.prod(shape[:-1]) * round_up(shape[-1] * item_bytes, CACHE_LINE)


def _element(axis: Record, position: Int) -> Int:
    """Return the index into the array of a position. It may be out of bounds."""
    return axis.corner + position * axis.spacing


def position_stride(axis: Record) -> Int:
    """Return the bytes in the array between two neighbouring positions of a `FrameAxis`."""
    return axis.stride * axis.spacing


def locate_box(f: Function, frame: Int, reach: Callable[[Int], Int]) -> tuple[Int, Int]:
    """Locate the box, lengthened by ``reach(axis)`` positions along each axis.

    Return two flags, each 0 or 1. The first says that the array is dense and contains the whole
    box. The second says that the whole box is outside the elements that the tile may touch.
    """
    header, _, axes = frame_at(f, frame)
    in_place = Variable(f, header.dense)
    outside = Variable(f, 0)
    with f.loop(header.last_axis + 1) as index:
        axis = axes[index]
        begin = _element(axis, axis.first)
        end = _element(axis, axis.first + reach(index) + axis.size - 1) + 1
        is_contained = (begin >= axis.low) & (end <= axis.high)
        in_place.set(is_contained.select(in_place.get(), 0))
        is_disjoint = (begin >= axis.high) | (end <= axis.low)
        outside.set(is_disjoint.select(1, outside.get()))
    return in_place.get(), outside.get()


def unchecked_address(f: Function, frame: Int) -> Int:
    """Return where the box would start in the array, with no regard to its bounds.

    Unless `locate_box` finds the box usable in place, the address is only fit for prefetching.
    """
    header, _, axes = frame_at(f, frame)
    address = Variable(f, header.base)
    with f.loop(header.last_axis + 1) as index:
        address.advance(_element(axes[index], axes[index].first) * axes[index].stride)
    return address.get()


class _ElementRun(NamedTuple):
    """The run that starts at some position."""

    element: Int
    """The element at that position, or `_FILL_ELEMENT`."""
    direction: Int
    """1 if the elements go up, -1 if they go down, and 0 if one value repeats."""
    length: Int
    """The number of positions in the run."""


def _run_from(f: Function, axis: Record, boundary: Int, position: Int) -> _ElementRun:
    """Return the run that starts at `position`. `boundary` is an index into `BOUNDARIES`."""

    def boundary_is(name: str) -> Int:
        return boundary.equals(BOUNDARIES.index(name))

    # Only x has a boundary other than "constant". For x, `low` is 0 and `high` is its length.
    low = axis.low
    extent = axis.high
    index = _element(axis, position)
    element = Variable(f, index)
    direction = Variable(f, 1)
    length = Variable(f, extent - index)
    with f.when((index < low) | (index >= extent)):
        # "constant" and "edge" repeat one value, up to the start of the array or without end.
        is_edge = boundary_is("edge")
        nearest = (index < 0).select(0, extent - 1)
        element.set(is_edge.select(nearest, _FILL_ELEMENT))
        direction.set(0)
        length.set((index < low).select(low - index, _UNLIMITED))

        # The others are periodic. A period goes up the array, and unless it wraps, down again.
        # On the way down, index i of the period reads element `mirror - i`.
        with f.when(boundary_is("wrap") | boundary_is("reflect") | boundary_is("symmetric")):
            mirror = boundary_is("reflect").select(2 * extent - 2, 2 * extent - 1)
            period = boundary_is("wrap").select(extent, 2 * extent)
            period = boundary_is("reflect").select(mirror.at_least(1), period)
            in_period = _modulo(index, period)
            is_rising = in_period < extent
            element.set(is_rising.select(in_period, mirror - in_period))
            direction.set(is_rising.select(1, -1))
            length.set(is_rising.select(extent, period) - in_period)
    with f.when(axis.spacing > 1):  # Turn the length from elements into positions.
        length.set((length.get() - 1) // axis.spacing + 1)
    return _ElementRun(element.get(), direction.get(), length.get())


def _modulo(index: Int, period: Int) -> Int:
    """Return Python's ``index % period``. The operator of `Int` takes no negative numbers."""
    remainder = (index < 0).select(-index - 1, index) % period
    return (index < 0).select(period - 1 - remainder, remainder)


@compiled
def open_box(target: Target) -> Function:
    """Emit a function ``(frame, staging)`` that returns the address of the frame's box.

    The address is in the array, in the row of the fill value, or `staging` itself. In the last case
    the box of an input has been copied there. Each axis's `step` is set to the stride to use.
    """
    f = Function(target, 2)
    address, staging = f.arguments
    frame, view, axes = frame_at(f, address)
    start = Variable(f, frame.base)
    in_place = Variable(f, frame.dense)
    all_fill = Variable(f, 0)
    with f.loop(frame.last_axis + 1) as index:
        axis = axes[index]
        run = _run_from(f, axis, view.boundary, axis.first)
        is_one_run = run.length >= axis.size
        # Kernels take any stride between rows, but the elements of a row must go up.
        has_usable_step = (index < frame.last_axis) | run.direction.equals(1)
        # A negative element is `_FILL_ELEMENT`. One such axis puts the whole box in the padding.
        all_fill.set((is_one_run & (run.element < 0)).select(1, all_fill.get()))
        in_place.set((is_one_run & has_usable_step).select(in_place.get(), 0))
        start.advance(run.element * axis.stride)
        axis.write(step=run.direction * position_stride(axis))
    with f.when(in_place.get().differs(0) & all_fill.get().equals(0)):
        f.return_(start.get())

    reads_fill = all_fill.get().differs(0) & view.writes.equals(0)
    with f.loop(frame.last_axis + 1) as index:
        axes[index].write(step=reads_fill.select(0, axes[index].staged_stride))
    with f.when(reads_fill):
        f.return_(view.fill)
    with f.when(view.writes.equals(0)):
        copy_box(f, address, staging)
    f.return_(staging)
    return f


def use_staged_steps(f: Function, frame: Int) -> None:
    """Give a box of the result the steps of a staged box, even if it could be written in place."""
    header, _, axes = frame_at(f, frame)
    with f.loop(header.last_axis + 1) as index:
        axes[index].write(step=axes[index].staged_stride)


def close_box(f: Function, frame: Int, opened: Int, staging: Int) -> None:
    """Copy a box to the result if it was staged. `opened` is the address that `open_box` gave."""
    with f.when(opened.equals(staging)):
        copy_box(f, frame, staging)


def copy_box(f: Function, frame: Int, staging: Int) -> None:
    """Copy a box from an input array to `staging`, or from `staging` to the result.

    Positions outside an input get the values of its boundary. Those outside the result are dropped.
    """
    header, view, axes = frame_at(f, frame)
    pitch = axes[(header.last_axis - 1).at_least(0)].staged_stride
    item_bytes = view.item_bytes
    is_constant = view.boundary.equals(BOUNDARIES.index("constant"))
    # Prefilling is only a shortcut, for short rows of a dense input. The copy is right without it.
    can_prefill = is_constant & header.dense.differs(0) & (header.last_axis > 0)
    is_prefilled = can_prefill & (pitch <= SHORT_ROW_BYTES) & view.writes.equals(0)
    with f.when(is_prefilled):  # Copy the one row of the fill value to every row of the box.
        box_bytes = axes.size * axes.staged_stride
        rows = box_bytes // pitch
        convert = view.copy
        # Each end is an address, and the bytes between elements and between rows.
        source = view.fill, item_bytes, 0
        destination = staging, item_bytes, pitch
        f.call(convert, *source, *destination, axes[header.last_axis].size, rows)
    copies_fill = is_prefilled.select(0, 1 - view.writes)  # 1 for an input that was not prefilled.
    first_axis = 0
    single_row = 1, 0, 0  # A `_CopyAxis` of one position.
    f.call(copy_runs(f.target), frame, first_axis, header.base, staging, copies_fill, *single_row)


def staged_tile_frame(f: Function, frame: Int, staging: Int, length: Callable[[Int], Int]) -> Int:
    """Prepare to stage a whole tile, which has ``length(axis)`` positions along each axis.

    Set the box of `frame` to that tile. Return the address of a second frame, which presents the
    memory at `staging` as a dense array. The caller copies the data, with `copy_box`.
    """
    set_box(f, frame, lambda index: (0, length(index)))
    header, _, axes = frame_at(f, frame)
    staged, _, staged_axes = frame_at(f, header.call + records.STAGED_TILE_FRAME)
    staged.write(
        call=header.call, view=header.view, last_axis=header.last_axis, base=staging, dense=1
    )
    with f.loop(header.last_axis + 1) as index:
        staged_axes[index].write(
            corner=0, spacing=1, low=0, high=axes[index].size, stride=axes[index].staged_stride
        )
    return staged.address


class _CopyAxis(NamedTuple):
    """One axis of a copy: a number of positions, and the bytes between them at either end."""

    length: Int
    array_stride: Int
    staged_stride: Int


@compiled
def copy_runs(target: Target) -> Function:
    """Emit the recursive function that copies a box, one run of one axis at a time.

    Its arguments are
        frame          the address of the frame
        index          the axis to go through; the later axes are done by recursion
        start          the address in the array, or 0 if an earlier axis is in the fill value
        staging        the address in the staged box
        copies_fill    whether to copy the runs of the fill value too, or to skip them
        three more     the `_CopyAxis` of the rows; (1, 0, 0) in the first call

    A converter copies two axes in one call: the last axis, and the rows. The recursion chooses one
    of the earlier axes as the rows, and loops over the others.
    """
    f = Function(target, 8)
    address, index, start, staging, copies_fill = f.arguments[:5]
    rows = _CopyAxis(*f.arguments[5:])
    frame, view, axes = frame_at(f, address)
    axis = axes[index]
    done = Variable(f, 0)
    is_result = view.writes.differs(0)
    with f.while_(lambda: done.get() < axis.size):
        run = _run_from(f, axis, view.boundary, axis.first + done.get())
        count = run.length.at_most(axis.size - done.get())
        in_array = (run.element >= 0) & start.differs(0)
        array_start = in_array.select(start + run.element * axis.stride, 0)
        step = in_array.select(run.direction * position_stride(axis), 0)
        done_before = done.advance(count)  # `advance` returns the value from before the step.
        staged_start = staging + done_before * axis.staged_stride
        is_wanted = in_array | copies_fill.differs(0)

        with f.when(is_wanted & (index < frame.last_axis)):
            # In the padding, every row is the same row of the fill value.
            earlier = rows._replace(array_stride=in_array.select(rows.array_stride, 0))
            new_rows, looped = _choose_rows(earlier, _CopyAxis(count, step, axis.staged_stride))
            with f.loop(looped.length) as n:
                starts = (
                    array_start + n * looped.array_stride,
                    staged_start + n * looped.staged_stride,
                )
                f.recurse(address, index + 1, *starts, copies_fill, *new_rows)

        with f.when(is_wanted & index.equals(frame.last_axis)):
            # Each end is a `CopyEnd`: an address, and the bytes between elements and between rows.
            fill_end = view.fill, view.item_bytes, 0
            array_end = in_array.select_each((array_start, step, rows.array_stride), fill_end)
            staged_end = staged_start, view.item_bytes, rows.staged_stride
            ends = is_result.select_each((*staged_end, *array_end), (*array_end, *staged_end))
            # The fill value already has the kernels' dtype, so it needs only a plain copy.
            convert = in_array.select(view.convert, view.copy)
            has_report = f.call(convert, *ends, count, rows.length)
            with f.when(has_report):  # For example, the converter read an infinity as zero.
                Record(f, Call, frame.call).write(outcome=records.UNCERTAIN)
    return f


def _choose_rows(earlier: _CopyAxis, current: _CopyAxis) -> tuple[_CopyAxis, _CopyAxis]:
    """Given the rows so far and the next axis, return the new rows and the axis to loop over.

    The two become one axis if `earlier` has one position, or if each of its steps spans exactly the
    whole of `current`. The loop then runs once. Otherwise the rows are the axis whose elements lie
    closer together in the array, but never a `current` of one position.
    """
    is_single = earlier.length.equals(1)
    follows_in_array = earlier.array_stride.equals(current.length * current.array_stride)
    follows_if_staged = earlier.staged_stride.equals(current.length * current.staged_stride)
    is_joined = is_single | (follows_in_array & follows_if_staged)
    is_closer = (current.length > 1) & (_abs(current.array_stride) <= _abs(earlier.array_stride))

    takes_current = is_joined | is_closer
    extended = current._replace(length=is_joined.select(earlier.length, 1) * current.length)
    rows = _CopyAxis(*takes_current.select_each(extended, earlier))
    other = _CopyAxis(*is_closer.select_each(earlier, current))
    return rows, other._replace(length=is_joined.select(1, other.length))


def _abs(number: Int) -> Int:
    return number.at_least(-number)
