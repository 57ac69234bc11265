"""The built-in ``process(chunk, out)``, which checks its arrays and runs the driver. It emits code.

The built-in returns the result, which is `out` unless that is None. It declines, and changes
nothing, in these cases:

- `chunk` or `out` is not a plain NumPy array of the stream's dtype and channels.
- The chunk is empty, or longer than `Stream.longest`.
- `out` is read-only or broadcast, or overlaps the chunk without being the very same elements.
- A sample is a NaN, or beyond `Stream.limit`.
- Another thread is in the driver.
"""

from pac_array._engines.simd.entry.builtin import ArrayObject, Builtin
from pac_array._engines.simd.jit.builder import WORD, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import VectorFormat
from pac_array._engines.simd.streams import driver, user_rows
from pac_array._engines.simd.streams.records import Stream, UserRows

_MOST_AXES = 64  # NumPy's limit.


@compiled
def process(format: VectorFormat) -> Builtin:
    """Filter one chunk. The built-in's table is a `Stream`."""
    f = Builtin(format.target, parameters=2)
    chunk_object, out_object = f.objects
    stream = Record(f, Stream, f.table)
    chunk_rows = Record(f, UserRows, stream.chunk)
    result_rows = Record(f, UserRows, stream.result)

    chunk = f.checked_array(chunk_object, chunk_rows.ndim, stream.dtype)
    count = chunk.length(chunk_rows.axis)
    f.require((count > 0) & (count <= stream.longest))
    _require_shape(f, chunk, chunk_rows, count)

    result_object = Variable(f, out_object)
    with f.when(out_object.differs(f.interpreter.none)):
        out = f.checked_array(out_object, result_rows.ndim, stream.dtype)
        _require_shape(f, out, result_rows, count)
        _require_safe_to_write(f, out, chunk, stream)
        f.add_reference(out_object)
    with f.when(f.is_none(out_object)):
        shape = f.reserve(WORD * _MOST_AXES)
        with f.loop(result_rows.ndim) as axis:
            f.store(shape + WORD * axis, _length(f, result_rows, axis, count))
        result_object.set(f.new_array(result_rows.ndim, shape, stream.dtype).object)
    result = ArrayObject(f, result_object.get())

    def decline_when(condition: Int) -> None:
        with f.when(condition):
            f.drop_reference(result.object)
            f.decline()

    decline_when(driver.try_to_enter(f, stream).select(0, 1))
    _aim_rows(f, chunk_rows, chunk)
    _aim_rows(f, result_rows, result)
    is_beyond_limit = f.call(user_rows.exceeds(format), chunk_rows.address, count, stream.limit)
    with f.when(is_beyond_limit.equals(0)), f.without_gil(count > stream.longest_with_gil):
        f.call(driver.advance(format), stream.address, count)
    driver.leave(f, stream)
    decline_when(is_beyond_limit)
    f.return_(result.object)
    return f


def _length(f: Builtin, rows: Record, axis: Int, count: Int) -> Int:
    """Return the length along `axis` of an array that holds `count` samples of these rows."""
    return axis.equals(rows.axis).select(count, f.load(rows.shape + WORD * axis))


def _require_shape(f: Builtin, array: ArrayObject, rows: Record, count: Int) -> None:
    """Decline unless an array, whose `ndim` is right, holds `count` samples of these rows."""
    with f.loop(array.ndim) as axis:
        f.require(array.length(axis).equals(_length(f, rows, axis, count)))


def _require_safe_to_write(
    f: Builtin, out: ArrayObject, chunk: ArrayObject, stream: Record
) -> None:
    """Decline unless `out` can be written while the chunk is read.

    Each step of the driver reads its samples of all rows before it writes their outputs. So `out`
    may be the chunk itself.
    """
    f.require(out.is_writeable)
    with f.loop(out.ndim) as axis:
        f.require(out.stride(axis).differs(0) | out.length(axis).equals(1))
    is_apart = out.span(stream.item_bytes).is_apart_from(chunk.span(stream.item_bytes))
    with f.when(is_apart.select(0, 1)):
        chunk_axis = Record(f, UserRows, stream.chunk).axis
        result_axis = Record(f, UserRows, stream.result).axis
        f.require(out.data.equals(chunk.data))
        f.require(out.ndim.equals(chunk.ndim) & result_axis.equals(chunk_axis))
        with f.loop(out.ndim) as axis:
            f.require(out.length(axis).equals(chunk.length(axis)))
            f.require(out.stride(axis).equals(chunk.stride(axis)))


def _aim_rows(f: Builtin, rows: Record, array: ArrayObject) -> None:
    """Write the address of each row of an array, and the stride of its samples, to `rows`."""
    rows.write(stride=array.stride(rows.axis))
    with f.loop(rows.row_count) as row:
        index = rows.indices + row * (array.ndim + 1) * WORD
        start = Variable(f, array.data + f.load(index + WORD * array.ndim))
        with f.loop(array.ndim) as axis:
            start.advance(f.load(index + WORD * axis) * array.stride(axis))
        f.store(rows.starts + WORD * row, start.get())
