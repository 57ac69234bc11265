"""Converters: the strided 2-D copies between dtypes by which boxes are staged. This emits code.

Every converter takes the same eight arguments: a `CopyEnd` for the source, a `CopyEnd` for the
result, the number of columns and the number of rows. It returns 1 if it has something to report,
which makes the outcome of the call `UNCERTAIN`, and otherwise 0.

An end is *dense* along an axis if its elements are adjacent along it. A `ReadMode` says how values
change on the way, as when a NaN is read as zero.

    converter          takes any strides, and is quick along dense rows
    transposer         is quick if one end is dense along its rows and the other down its columns
    divider            divides the result by 1 minus the source, instead of overwriting it
    channel_converter  applies one of these to elements that have several channels
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from pac_array._engines.retries import ReadMode
from pac_array._engines.simd.access import casts
from pac_array._engines.simd.jit.builder import CACHE_LINE, Function, Int, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat

Dtypes = tuple[np.dtype[Any], np.dtype[Any]]
"""The dtype of the source, and that of the result."""

# The columns that a transposer reads lie on different pages. It prefetches this many columns ahead.
COLUMNS_AHEAD = 16
# Rows with fewer elements than this, such as the margins of a box, are copied a column at a time.
SHORT_ROW = 8
# Besides 1, the values of `gap` that `converter` is compiled for. A gap is the stride of the
# source, in elements.
VECTORISED_GAPS = (-1, 2, 3, 4)
# The vectors written in each iteration if the result's elements are larger than the source's. With
# only one, the loop would spend as long on counting as on converting.
WIDENED_VECTORS = 4

_ARITY = 8  # The number of arguments of every converter.
_NARROWEST_VECTOR_BYTES = 16


class CopyEnd(NamedTuple):
    """One end of a copy: an address, and the bytes between elements and between rows."""

    start: Int
    stride: Int
    pitch: Int

    def address(self, row: Int | int, column: Int | int) -> Int:
        """Return the address of an element."""
        return self.start + self.pitch * row + self.stride * column

    def transposed(self) -> "CopyEnd":
        """Return the same memory with its rows as columns."""
        return CopyEnd(self.start, stride=self.pitch, pitch=self.stride)


class _CopyArguments(NamedTuple):
    """The arguments of a converter."""

    source: CopyEnd
    result: CopyEnd
    columns: Int
    rows: Int


def _named(arguments: Sequence[Int]) -> _CopyArguments:
    """Give names to the eight integers that a converter takes."""
    return _CopyArguments(CopyEnd(*arguments[:3]), CopyEnd(*arguments[3:6]), *arguments[6:])


def _transposed_if(f: Function, condition: Int) -> _CopyArguments:
    """Return the arguments of `f`, with rows and columns exchanged if `condition` holds."""
    source, result, columns, rows = _named(f.arguments)
    exchanged = *source.transposed(), *result.transposed(), rows, columns
    return _named(condition.select_each(exchanged, f.arguments))


def can_convert(dtype: np.dtype[Any]) -> bool:
    """Return whether `converter` reads this dtype. It reads no half or extended precision."""
    return dtype.kind in "biu" or dtype.char in "fdFD"


class _ConvertingFunction(Function):
    """A converter under construction."""

    def __init__(self, target: Target, dtypes: Dtypes, read_mode: ReadMode) -> None:
        super().__init__(target, _ARITY)
        self.source_dtype, self.result_dtype = dtypes
        self._read_mode = read_mode
        self.zeroed_infinity = Variable(self, 0)  # Becomes 1 once an infinity is read as zero.

    def read(self, address: Int, elements: int, gap: int = 1) -> Any:
        """Load `elements` elements of the source, `gap` elements apart, as a vector of results."""
        source = self.source_dtype
        result = self.result_dtype
        vector = self._gather(address, elements, gap)
        if self._read_mode == "truncated":  # The source is then a kernel's output, in native order.
            return casts.swap_if_foreign(self, casts.truncate(self, vector, result), result)
        vector = casts.swap_if_foreign(self, vector, source)
        vector = casts.cast_vector(self, vector, source, result)
        if self._read_mode == "nonfinite_to_zero":
            self.zeroed_infinity.set(self.zeroed_infinity.get() | casts.any_infinite(self, vector))
        if self._read_mode != "unchanged":
            vector = casts.replace_nonfinite(self, vector, self._read_mode, casts.parts_of(result))
        return casts.swap_if_foreign(self, vector, result)

    def _gather(self, address: Int, elements: int, gap: int) -> Any:
        """Collect elements that lie `gap` apart, by loading whole vectors and picking lanes.

        No load reaches beyond the lowest or the highest element that is wanted.
        """
        parts = casts.parts_of(self.source_dtype)  # A complex element is two scalars.
        scalar_bytes = self.source_dtype.itemsize // parts
        lanes = elements * parts
        vector_type = ir.VectorType(casts.scalar_type(self.source_dtype), lanes)
        # For each lane, the index of its scalar, counted from `address`.
        wanted = [n * gap * parts + part for n in range(elements) for part in range(parts)]
        last_start = max(wanted) + 1 - lanes
        gathered = None
        for start in [*range(min(wanted), last_start, lanes), last_start]:
            pointer = self.pointer(address + start * scalar_bytes)
            loaded = self.builder.load(pointer, typ=vector_type, align=1)
            # A lane takes its scalar from this load if it is there. Otherwise it keeps its value in
            # `earlier`, whose lanes are numbered from `lanes` on.
            picks = [
                index - start if start <= index < start + lanes else lanes + lane
                for lane, index in enumerate(wanted)
            ]
            earlier = loaded if gathered is None else gathered
            gathered = casts.pick_lanes(self, loaded, earlier, picks)
        return gathered

    def write(self, address: Int, vector: Any) -> None:
        """Store a vector that `read` returned."""
        self.builder.store(vector, self.pointer(address), align=1)


@compiled
def converter(target: Target, dtypes: Dtypes, read_mode: ReadMode, gap: int = 1) -> Function:
    """Emit a converter between arrays that do not overlap. It reports an infinity read as zero.

    It uses vectors if the source's elements are `gap` elements apart and the result's are adjacent.
    An integer result is int64, and is rounded to nearest, unless `read_mode` is "truncated".
    """
    f = _ConvertingFunction(target, dtypes, read_mode)
    arguments = _named(f.arguments)
    source, result, columns, rows = arguments
    source_bytes = f.source_dtype.itemsize
    result_bytes = f.result_dtype.itemsize
    can_use_vectors = source.stride.equals(gap * source_bytes) & result.stride.equals(result_bytes)

    # Try up to three widths, in elements, and use the widest that a row has room for.
    store_bytes = {target.vector_bytes, _NARROWEST_VECTOR_BYTES}
    if source_bytes < result_bytes:
        store_bytes.add(WIDENED_VECTORS * target.vector_bytes)
    widths = [size // result_bytes for size in store_bytes if size > result_bytes]
    for width in sorted(widths, reverse=True):
        with f.when(can_use_vectors & (columns >= width)):
            _copy_by_vectors(f, arguments, width, gap)
            f.return_(f.zeroed_infinity.get())

    has_short_rows = (columns < SHORT_ROW) & (columns < rows)
    _copy_by_elements(f, _transposed_if(f, has_short_rows))
    f.return_(f.zeroed_infinity.get())
    return f


def _copy_by_vectors(
    f: _ConvertingFunction, arguments: _CopyArguments, width: int, gap: int
) -> None:
    """Copy each row `width` elements at a time. The last vector may overlap the one before."""
    source, result, columns, rows = arguments
    last_start = columns - width
    with f.loop(rows) as row:
        source_row = f.freeze(source.address(row, 0))
        result_row = f.freeze(result.address(row, 0))

        def copy_vector(column: Int) -> None:
            destination = result_row + column * f.result_dtype.itemsize
            vector = f.read(source_row + column * (gap * f.source_dtype.itemsize), width, gap)
            f.write(destination, vector)

        with f.loop(last_start, step=width) as column:
            copy_vector(column)
        copy_vector(last_start)


def _copy_by_elements(f: _ConvertingFunction, arguments: _CopyArguments) -> None:
    source, result, columns, rows = arguments
    with f.loop(rows) as row:
        source_row = f.freeze(source.address(row, 0))
        result_row = f.freeze(result.address(row, 0))
        with f.loop(columns) as column:
            destination = result_row + column * result.stride
            f.write(destination, f.read(source_row + column * source.stride, elements=1))


@compiled
def transposer(target: Target, dtypes: Dtypes, read_mode: ReadMode) -> Function:
    """Emit a converter that transposes squares of elements in registers.

    One end must be dense along its rows and the other down its columns. For other strides, and for
    a copy too small for any square, it calls `converter`.
    """
    f = _ConvertingFunction(target, dtypes, read_mode)
    source_bytes = f.source_dtype.itemsize
    result_bytes = f.result_dtype.itemsize
    # Name the axes so that the source, if possible, is dense down its columns.
    needs_exchange = _named(f.arguments).source.pitch.differs(source_bytes)
    arguments = _transposed_if(f, needs_exchange)
    source, result, columns, rows = arguments
    is_transposition = source.pitch.equals(source_bytes) & result.stride.equals(result_bytes)
    widest = target.vector_bytes // result_bytes
    for side in (n for n in (16, 8, 4, 2) if n <= widest):
        with f.when(is_transposition & (columns >= side) & (rows >= side)):
            _copy_by_squares(f, arguments, side, prefetching=side == widest)
            f.return_(f.zeroed_infinity.get())
    f.return_(f.call(converter(target, dtypes, read_mode), *f.arguments))
    return f


def _copy_by_squares(
    f: _ConvertingFunction, arguments: _CopyArguments, side: int, prefetching: bool
) -> None:
    """Load `side` columns of `side` elements at a time, transpose them, and store them as rows."""
    source, result, columns, rows = arguments
    last_byte = side * f.source_dtype.itemsize - 1
    with f.covering_loop(columns, side) as left, f.covering_loop(rows, side) as top:
        corner = source.address(top, left)
        source_columns = list(itertools.accumulate([source.stride] * (side - 1), initial=corner))
        if prefetching:  # A column of the square may straddle two cache lines.
            for start, byte in itertools.product(source_columns, (0, last_byte)):
                f.prefetch(start + COLUMNS_AHEAD * source.stride + byte, CACHE_LINE)
        vectors = _transpose_square(f, [f.read(start, side) for start in source_columns])
        corner = result.address(top, left)
        result_rows = itertools.accumulate([result.pitch] * (side - 1), initial=corner)
        for start, vector in zip(result_rows, vectors, strict=True):
            f.write(start, vector)


def _transpose_square(f: _ConvertingFunction, vectors: list[Any]) -> list[Any]:
    """Transpose n vectors of n elements each, by log2(n) rounds of perfect shuffles.

    Each round interleaves the elements of vectors i and i + n/2, to give vectors 2i and 2i + 1.
    """
    side = len(vectors)
    parts = casts.parts_of(f.result_dtype)
    lanes = np.arange(2 * side * parts).reshape(2, side, parts)  # Axes: vector, element, part.
    # The lanes that interleave the first halves of two vectors, and those for their second halves.
    halves = lanes.swapaxes(0, 1).reshape(2, -1).tolist()
    for _ in range(side.bit_length() - 1):
        pairs = zip(vectors[: side // 2], vectors[side // 2 :], strict=True)
        vectors = [casts.pick_lanes(f, a, b, half) for a, b in pairs for half in halves]
    return vectors


@compiled
def divider(target: Target, dtype: np.dtype[Any], floor: float) -> Function:
    """Emit a converter that computes ``result /= 1 - source`` on reals, for a `RetryPass`.

    Under the NaN policy "omit", `source` is the share of the filter's weight that fell on NaNs.
    Where ``abs(1 - source)`` is below `floor` or is NaN, it writes NaN and reports that.
    """
    real_bytes = dtype.itemsize
    k = Kernel(VectorFormat(target, real_bytes, target.vector_bytes // real_bytes), _ARITY)
    builder = k.builder
    source, result, columns, rows = _named(k.arguments)
    met_floor = Variable(k, 0)

    def divide(row: Int, column: Int, lanes: int) -> None:
        vector_type = ir.VectorType(k.scalar, lanes)
        result_pointer = k.pointer(result.address(row, column))
        lost_weight = builder.load(k.pointer(source.address(row, column)), typ=vector_type, align=1)
        divisor = builder.fsub(vector_type([1.0] * lanes), lost_weight)
        magnitude = k.intrinsic(f"llvm.fabs.v{lanes}f{8 * real_bytes}", vector_type, divisor)
        is_too_small = builder.fcmp_unordered("<", magnitude, vector_type([floor] * lanes))
        quotient = builder.fdiv(builder.load(result_pointer, typ=vector_type, align=1), divisor)
        quotient = builder.select(is_too_small, vector_type([np.nan] * lanes), quotient)
        builder.store(quotient, result_pointer, align=1)
        met_floor.set(met_floor.get() | k.any(is_too_small))

    is_dense = result.stride.equals(real_bytes) & source.stride.equals(real_bytes)
    vector_columns = is_dense.select(columns - columns % k.lanes, 0)
    with k.loop(rows) as row:
        with k.loop(vector_columns, step=k.lanes) as column:
            divide(row, column, k.lanes)
        with k.loop(stop=columns, start=vector_columns) as column:
            divide(row, column, lanes=1)
    k.return_(met_floor.get())
    return k


@compiled
def channel_converter(
    target: Target, convert: int, channels: int, source_gap: int, result_gap: int
) -> Function:
    """Emit a converter that applies the converter `convert` to elements of several `channels`.

    The channels of an element lie `source_gap` bytes apart in the source, and `result_gap` bytes
    apart in the result. Unlike the `gap` of `converter`, these two are not counted in elements.
    """
    f = Function(target, _ARITY)
    source, result, columns, rows = _named(f.arguments)
    has_report = Variable(f, 0)

    # If the channels run on from one element to the next, they simply make the rows longer.
    source_is_flat = source.stride.equals(channels * source_gap)
    result_is_flat = result.stride.equals(channels * result_gap)
    with f.when(source_is_flat & result_is_flat):
        flat_source = source.start, source_gap, source.pitch
        flat_result = result.start, result_gap, result.pitch
        f.return_(f.call(convert, *flat_source, *flat_result, columns * channels, rows))

    with f.loop(channels) as channel:
        channel_source = source._replace(start=source.start + channel * source_gap)
        channel_result = result._replace(start=result.start + channel * result_gap)
        reported = has_report.get()
        reported |= f.call(convert, *channel_source, *channel_result, columns, rows)
        has_report.set(reported)
    f.return_(has_report.get())
    return f
