"""Copying a small array into the scratch, and bounding its values there. This emits code.

A built-in copies h on every call. The copy takes some nanoseconds, and lets h have any strides and
dtype. It also reverses and conjugates h for a correlation.
"""

from pac_array._engines.simd.entry.builtin import ArrayObject
from pac_array._engines.simd.entry.records import Gather, GatherAxis
from pac_array._engines.simd.jit.builder import WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target

# The parts of a float64, read as a word. In the last word of a complex64 or a complex128,
# `_SIGN_BIT` is the sign of the imaginary part.
_SIGN_BIT = -(1 << 63)
_MAGNITUDE_BITS = (1 << 63) - 1
_EXPONENT_UNIT = 1 << 52
_EXPONENT_BIAS = 1023


@compiled
def gather_array(target: Target) -> Function:
    """Emit a function ``(array, gather, start)`` that carries out a `Gather` on a NumPy array.

    The copy begins at `start`, and its end is returned. The array must not be empty, and the copy
    must fit.
    """
    f = Function(target, 3)
    array_address, gather_address, start = f.arguments
    array = ArrayObject(f, array_address)
    gather = Record(f, Gather, gather_address)
    axes = Record(f, GatherAxis, gather[1].address)

    def length_and_stride(index: Int) -> tuple[Int, Int]:
        axis = axes[index]
        return array.length(axis.source), array.stride(axis.source) * axis.direction

    # A converter copies a plane, which spans the last two axes.
    first = Variable(f, array.data)
    planes = Variable(f, 1)
    with f.loop(gather.ndim) as index:
        length, stride = length_and_stride(index)
        first.advance((axes[index].direction < 0).select((1 - length) * stride, 0))
        planes.set(planes.get() * (index < gather.ndim - 2).select(length, 1))
    columns, column_stride = length_and_stride(gather.ndim - 1)
    rows, row_stride = length_and_stride((gather.ndim - 2).at_least(0))
    rows = (gather.ndim > 1).select(rows, 1)

    row_bytes = columns * gather.item_bytes
    end = Variable(f, start)
    with f.loop(planes.get()) as plane:
        source = Variable(f, first.get())
        higher_digits = Variable(f, plane)
        with f.loop(gather.ndim - 2) as axes_done:
            length, stride = length_and_stride(gather.ndim - 3 - axes_done)
            source.advance(higher_digits.get() % length * stride)
            higher_digits.set(higher_digits.get() // length)
        source_end = source.get(), column_stride, row_stride
        result_end = end.advance(rows * row_bytes), gather.item_bytes, row_bytes
        f.call(gather.convert, *source_end, *result_end, columns, rows)

    with f.when(gather.conjugates):
        last_word = start + gather.item_bytes - WORD
        with f.loop(stop=end.get(), start=last_word, step=gather.item_bytes) as word:
            f.store(word, f.load(word) + _SIGN_BIT)  # The addition flips the bit.
    f.return_(end.get())
    return f


def magnitude_bits(f: Function, start: Int, stop: Int) -> Int:
    """Return the least b >= 1 such that all float64 numbers between two addresses are under 2^b.

    With the sign bits cleared, floats compare as their bit patterns do.
    """
    largest = Variable(f, 0)
    with f.loop(stop=stop, start=start, step=WORD) as address:
        largest.set(largest.get().at_least(f.load(address) & _MAGNITUDE_BITS))
    return (largest.get() // _EXPONENT_UNIT - _EXPONENT_BIAS + 1).at_least(1)
