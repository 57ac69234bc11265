"""The built-in ``(x, h, out) -> y`` that carries out a `Routine`. This emits code.

The built-in checks the arrays, finds memory for y, copies h to the scratch, and calls a driver for
each `Step` of the routine. The built-in declines, by returning None, before it writes to `out`,
unless a step meets an inf or a NaN. Then `out` may have been written, but x and h are unchanged.
"""

from pac_array._engines.simd.entry import records
from pac_array._engines.simd.entry.builtin import ArrayObject, Builtin
from pac_array._engines.simd.entry.gathers import gather_array, magnitude_bits
from pac_array._engines.simd.entry.records import Gather, Routine, Step
from pac_array._engines.simd.entry.shapes import Shapes
from pac_array._engines.simd.jit.builder import WORD, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime.records import Call


@compiled
def run_routine(target: Target) -> Builtin:
    """Emit the code that all convolving built-ins share. Each has a `Routine` as its table."""
    f = Builtin(target, parameters=3)
    x_object, h_object, out = f.objects
    routine = Record(f, Routine, f.table)

    x = f.checked_array(x_object, routine.x_ndim, routine.x_dtype)
    h = routine.h_gather.differs(0).select(h_object, 0)
    with f.when(h):
        h_gather = Record(f, Gather, routine.h_gather)
        f.checked_array(h, h_gather.ndim, h_gather.dtype)
    shapes = Shapes(f, routine, x, h)
    y = _result(f, routine, shapes.y_shape, out, x, h)

    has_failed = Variable(f, 0)
    with f.scratch(owned=y.object) as scratch:
        with f.when(h):
            taps_end = f.call(gather_array(target), h, routine.h_gather, scratch + records.TAPS)
            with f.when(routine.x_gather):
                has_failed.set(_may_round(f, routine, x, taps_end, scratch))

        places = f.reserve(WORD * len(records.PLACES))
        starts = f.number(0), x.data, y.data, scratch, *shapes.buffers(scratch)
        for place, address in zip(records.PLACES, starts, strict=True):
            f.store(places + WORD * place, address)
        with (
            f.without_gil(shapes.products > routine.releasing_products),
            f.loop(routine.step_count) as number,
            f.when(has_failed.get().equals(0)),
        ):
            step = Record(f, Step, routine[1].address + number * (WORD * records.STEP_WORDS))
            binding, tiles = shapes.bind(step, scratch)
            has_failed.set(_enter_driver(f, step, binding, tiles, places, scratch))

    with f.when(has_failed.get()):
        f.drop_reference(y.object)
        f.decline()
    f.return_(y.object)
    return f


def _result(
    f: Builtin, routine: Record, y_shape: Int, out: Int, x: ArrayObject, h: Int
) -> ArrayObject:
    """Return a reference to a new array, or to `out` if that is given. Decline an unfit `out`."""
    y = Variable(f, out)
    with f.when(out.differs(f.interpreter.none)):
        f.require(routine.takes_out.differs(0))
        array = f.checked_array(out, routine.y_ndim, routine.y_dtype)
        f.require(array.is_writeable & array.is_c_contiguous)
        f.require_equal(array.shape, y_shape, array.ndim)
        span = array.span(routine.y_item_bytes)
        is_apart = span.is_apart_from(x.span(routine.x_item_bytes))
        f.require(is_apart | routine.may_overlap.differs(0))
        with f.when(h):  # Python would need h again after a NaN.
            h_item_bytes = Record(f, Gather, routine.h_gather).source_bytes
            f.require(span.is_apart_from(ArrayObject(f, h).span(h_item_bytes)))
        f.add_reference(out)
    with f.when(f.is_none(out)):
        y.set(f.new_array(routine.y_ndim, y_shape, routine.y_dtype).object)
    return ArrayObject(f, y.get())


def _may_round(f: Builtin, routine: Record, x: ArrayObject, taps_end: Int, scratch: Int) -> Int:
    """Return 0 if the integers are small enough for an exact result, and else 1.

    The samples are scanned only if their dtype allows values that are too large.
    """
    bits_left = routine.exact_bits - magnitude_bits(f, scratch + records.TAPS, taps_end)
    x_bits = Variable(f, 8 * routine.x_item_bytes)
    with f.when(x_bits.get() > bits_left):
        samples_end = f.call(gather_array(f.target), x.object, routine.x_gather, scratch)
        x_bits.set(magnitude_bits(f, scratch, samples_end))
    return (x_bits.get() > bits_left).select(1, 0)


def _enter_driver(
    f: Builtin, step: Record, binding: Int, tiles: Int, places: Int, scratch: Int
) -> Int:
    """Write the `Call` of a step at the start of the scratch, and return the driver's outcome."""

    def start_of(place: Int) -> Int:
        return f.load(places + WORD * place)

    Record(f, Call, scratch).write(
        binding=binding,
        portion=step.portion,
        check=step.check,
        outcome=0,
        first_tile=0,
        stop_tile=tiles,
        x=start_of(step.x_place),
        h=scratch + records.TAPS,
        y=start_of(step.y_place),
        spectrum=start_of(step.spectrum_place) + step.spectrum_offset,
        x_work=0,
        h_work=0,
    )
    return f.call(step.driver, scratch)
