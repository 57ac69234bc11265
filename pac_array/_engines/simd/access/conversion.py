"""A strided copy between any two dtypes: how boxes that are not ready for the kernels get there.

Every converter takes a `CopyEnd` for the source and one for the result, and then the number of
elements in a row and the number of rows. It returns 1 if it has something to report.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from pac_array._engines.retries import ReadMode
from pac_array._engines.simd.jit.builder import CACHE_LINE, INT32, Function, Int, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat

Dtypes = tuple[np.dtype[Any], np.dtype[Any]]
"""Those of the source and of the result."""

# Adding this to a double below 2^51 rounds it, and leaves the integer in its low bits.
_ROUNDER = 1.5 * 2.0**52


# A row of another page is prefetched so many rows before it is transposed.
ROWS_AHEAD = 16
# Rows that are shorter, such as the margins of a box, are copied a column at a time.
SHORT_ROW = 8
# Elements so far apart are picked from whole vectors.
GAPS = (-1, 2, 3, 4)
# Where elements grow, a loop of one vector would spend as long on counting as on them.
WIDENED_VECTORS = 4


class CopyEnd(NamedTuple):
    """One end of a copy: an address, and the bytes between elements and between rows."""

    start: Int
    stride: Int
    pitch: Int

    def at(self, row: Int | int, index: Int | int) -> Int:
        """Return the address of an element."""
        return self.start + self.pitch * row + self.stride * index


def _arguments(f: Function) -> tuple[CopyEnd, CopyEnd, Int, Int]:
    return CopyEnd(*f.arguments[:3]), CopyEnd(*f.arguments[3:6]), f.arguments[6], f.arguments[7]


def _turned(f: Function, turn: Int) -> tuple[CopyEnd, CopyEnd, Int, Int]:
    """Return the arguments, with rows and columns in each other's place if `turn` holds."""
    own = turn.choose([f.arguments[n] for n in (0, 2, 1, 3, 5, 4, 7, 6)], f.arguments)
    return CopyEnd(*own[:3]), CopyEnd(*own[3:6]), own[6], own[7]


def can_convert(dtype: np.dtype[Any]) -> bool:
    """Return whether `converter` reads this dtype."""
    return dtype.kind in "biu" or dtype.char in "fdFD"


def _scalar(dtype: np.dtype[Any]) -> tuple[Any, int, int]:
    """Return the LLVM type of a dtype's scalars, their bits, and how many make an element."""
    parts = 2 if dtype.kind == "c" else 1
    bits = 8 * dtype.itemsize // parts
    if dtype.kind in "biu":
        return ir.IntType(bits), bits, parts
    return ir.DoubleType() if bits == 64 else ir.FloatType(), bits, parts


def _native(f: Function, vector: Any, dtype: np.dtype[Any]) -> Any:
    """Swap bytes between the dtype's order and the machine's."""
    if dtype.isnative:
        return vector
    count, bits = vector.type.count, _scalar(dtype)[1]
    words = ir.VectorType(ir.IntType(bits), count)
    swapped = f.intrinsic(f"llvm.bswap.v{count}i{bits}", words, f.builder.bitcast(vector, words))
    return f.builder.bitcast(swapped, vector.type)


def _truncated(f: Function, vector: Any, target: np.dtype[Any]) -> Any:
    """Convert reals as C does on x86. Singles come here only if they are small enough for int32."""
    builder, count, bits = f.builder, vector.type.count, 8 * target.itemsize
    wide = vector.type.element == ir.DoubleType() and not np.can_cast(target, np.int32)
    if wide and bits == 64 and target.kind == "u":
        high = builder.fcmp_ordered(">=", vector, vector.type([2.0**63] * count))
        vector = builder.select(high, builder.fsub(vector, vector.type([2.0**64] * count)), vector)
    whole = builder.fptosi(vector, ir.VectorType(ir.IntType(32 << wide), count))
    resize = builder.trunc if bits < 32 << wide else builder.sext
    return resize(whole, ir.VectorType(ir.IntType(bits), count))


def _cast(f: Function, vector: Any, source: np.dtype[Any], target: np.dtype[Any]) -> Any:
    builder, count = f.builder, vector.type.count
    (_, source_bits, source_parts), (scalar, bits, parts) = _scalar(source), _scalar(target)
    if source_parts > parts:
        count //= 2
        reals = ir.VectorType(INT32, count)(list(range(0, 2 * count, 2)))
        vector = builder.shuffle_vector(vector, vector, reals)
    kind = ir.VectorType(scalar, count)
    if target.kind == "i":
        rounder = vector.type([_ROUNDER] * count)
        rounded = builder.bitcast(builder.fadd(vector, rounder), kind)
        return builder.sub(rounded, builder.bitcast(rounder, kind))
    if source.kind == "b":
        vector = builder.icmp_unsigned("!=", vector, vector.type(None))
    if source.kind in "biu":
        vector = (builder.sitofp if source.kind == "i" else builder.uitofp)(vector, kind)
    elif source_bits != bits:
        vector = (builder.fpext if source_bits < bits else builder.fptrunc)(vector, kind)
    if source_parts < parts:
        picks = [k // 2 + count * (k % 2) for k in range(2 * count)]
        vector = builder.shuffle_vector(vector, kind(None), ir.VectorType(INT32, 2 * count)(picks))
    return vector


def _screened(f: Function, vector: Any, read_mode: ReadMode, parts: int) -> Any:
    """Read floats, of which `parts` make an element, as a `ReadMode` says."""
    builder, kind, lanes = f.builder, vector.type, range(vector.type.count)
    tested = builder.fsub(vector, vector) if read_mode == "nonfinite_to_zero" else vector
    bad = builder.fcmp_unordered("uno", tested, tested)
    if parts == 2:
        partners = ir.VectorType(INT32, kind.count)([lane ^ 1 for lane in lanes])
        bad = builder.or_(bad, builder.shuffle_vector(bad, bad, partners))
    if read_mode == "is_nan":
        return builder.select(bad, kind([float(lane % parts == 0) for lane in lanes]), kind(None))
    return builder.select(bad, kind(None), vector)


def _any_infinite(f: Function, vector: Any) -> Int:
    kind = vector.type
    bits = 64 if kind.element == ir.DoubleType() else 32
    sizes = f.intrinsic(f"llvm.fabs.v{kind.count}f{bits}", kind, vector)
    return f.any(f.builder.fcmp_ordered("==", sizes, kind([np.inf] * kind.count)))


class _Copy(Function):
    """A converter under construction."""

    def __init__(self, target: Target, dtypes: Dtypes, read_mode: ReadMode) -> None:
        super().__init__(target, 8)
        self._dtypes, self._reading, self.found = dtypes, read_mode, Variable(self, 0)

    def read(self, address: Int, elements: int, gap: int = 1) -> Any:
        """Load elements of the source that are `gap` of their own size apart, and convert them."""
        (source, result), (scalar, _, parts) = self._dtypes, _scalar(self._dtypes[0])
        kind = ir.VectorType(scalar, elements * parts)
        wanted = np.add.outer(np.arange(elements) * gap * parts, np.arange(parts)).ravel()
        vector, low, high = None, int(wanted.min()), int(wanted.max()) + 1 - kind.count
        for start in sorted({min(n, high) for n in range(low, high + kind.count, kind.count)}):
            place = self.pointer(address + start * (source.itemsize // parts))
            loaded = self.builder.load(place, typ=kind, align=1)
            held = (wanted >= start) & (wanted < start + kind.count)
            picks = np.where(held, wanted - start, np.arange(kind.count) + kind.count).tolist()
            earlier = loaded if vector is None else vector
            vector = self.builder.shuffle_vector(
                loaded, earlier, ir.VectorType(INT32, kind.count)(picks)
            )
        if self._reading == "truncated":
            return _native(self, _truncated(self, vector, result), result)
        vector = _cast(self, _native(self, vector, source), source, result)
        if self._reading == "nonfinite_to_zero":
            self.found.set(self.found.get() | _any_infinite(self, vector))
        if self._reading != "unchanged":
            vector = _screened(self, vector, self._reading, _scalar(result)[2])
        return _native(self, vector, result)

    def write(self, address: Int, vector: Any) -> None:
        """Store what `read` gave."""
        self.builder.store(vector, self.pointer(address), align=1)


@compiled
def converter(target: Target, dtypes: Dtypes, read_mode: ReadMode, gap: int = 1) -> Function:
    """Copy between arrays that do not overlap, rounding to int64 unless it reads the whole part.

    It is quick where the source has this `gap`. It reports an infinity that was read as zero.
    """
    f = _Copy(target, dtypes, read_mode)
    (source, result, count, rows), (before, after) = _arguments(f), [d.itemsize for d in dtypes]
    dense = source.stride.equals(gap * before) & result.stride.equals(after)
    widest = target.vector_bytes * (WIDENED_VECTORS if before < after else 1)
    widths = sorted({size // after for size in (widest, target.vector_bytes, 16) if size > after})
    for width in reversed(widths):
        with f.when(dense & (count >= width)):
            last = count - width  # The last vector overlaps the one before.
            with f.loop(rows) as row:
                origin, place = f.freeze(source.at(row, 0)), f.freeze(result.at(row, 0))
                with f.loop(last, step=width) as first:
                    f.write(
                        place + first * after, f.read(origin + first * (gap * before), width, gap)
                    )
                f.write(place + last * after, f.read(origin + last * (gap * before), width, gap))
            f.leave(f.found.get())
    source, result, count, rows = _turned(f, (count < SHORT_ROW) & (count < rows))
    with f.loop(rows) as row:
        origin, place = f.freeze(source.at(row, 0)), f.freeze(result.at(row, 0))
        with f.loop(count) as n:
            f.write(place + n * result.stride, f.read(origin + n * source.stride, 1))
    f.leave(f.found.get())
    return f


@compiled
def transposer(target: Target, dtypes: Dtypes, read_mode: ReadMode) -> Function:
    """Be a `converter` that is quick where one side is dense along rows and the other across."""
    f = _Copy(target, dtypes, read_mode)
    (before, after), parts = [d.itemsize for d in dtypes], _scalar(dtypes[1])[2]
    source, result, count, rows = _turned(f, f.arguments[2].differs(before))
    crossed = source.pitch.equals(before) & result.stride.equals(after)
    widest = target.vector_bytes // after
    for side in (n for n in (16, 8, 4, 2) if n <= widest):
        zipped = np.arange(2 * side * parts).reshape(2, side, parts).swapaxes(0, 1).reshape(2, -1)
        halves = [ir.VectorType(INT32, side * parts)(picks) for picks in zipped.tolist()]
        with f.when(crossed & (count >= side) & (rows >= side)):
            with f.covering(count, side) as first, f.covering(rows, side) as row:
                starts = list(
                    itertools.accumulate([source.at(row, first), *[source.stride] * (side - 1)])
                )
                for start, end in itertools.product(
                    starts if side == widest else (), (0, side * before - 1)
                ):
                    f.prefetch(start + ROWS_AHEAD * source.stride + end, CACHE_LINE)
                vectors = [f.read(start, side) for start in starts]
                for _ in range(side.bit_length() - 1):
                    pairs = zip(vectors, vectors[side // 2 :], strict=False)
                    vectors = [f.builder.shuffle_vector(*pair, z) for pair in pairs for z in halves]
                places = itertools.accumulate([result.at(row, first), *[result.pitch] * (side - 1)])
                for place, vector in zip(places, vectors, strict=True):
                    f.write(place, vector)
            f.leave(f.found.get())
    f.leave(f.call(converter(target, dtypes, read_mode), *f.arguments))
    return f


@compiled
def divider(target: Target, dtype: np.dtype[Any], floor: float) -> Function:
    """Divide reals by 1 less those of the source. Under `floor` give NaN, and report that."""
    k = Kernel(VectorFormat(target, dtype.itemsize, target.vector_bytes // dtype.itemsize), 8)
    source, result, count, rows = _arguments(k)
    builder, size, low = k.builder, dtype.itemsize, Variable(k, 0)

    def divide(index: Int, lanes: int) -> None:
        kind, place = ir.VectorType(k.scalar, lanes), k.pointer(result.at(row, index))
        lost = builder.load(k.pointer(source.at(row, index)), typ=kind, align=1)
        left = builder.fsub(kind([1.0] * lanes), lost)
        magnitude = k.intrinsic(f"llvm.fabs.v{lanes}f{8 * size}", kind, left)
        small = builder.fcmp_unordered("<", magnitude, kind([floor] * lanes))
        quotient = builder.fdiv(builder.load(place, typ=kind, align=1), left)
        builder.store(builder.select(small, kind([np.nan] * lanes), quotient), place, align=1)
        low.set(low.get() | k.any(small))

    dense = result.stride.equals(size) & source.stride.equals(size)
    whole = dense.select(count - count % k.lanes, 0)
    with k.loop(rows) as row:
        with k.loop(whole, step=k.lanes) as index:
            divide(index, k.lanes)
        with k.loop(count, whole) as index:
            divide(index, 1)
    k.leave(low.get())
    return k


@compiled
def channel_converter(target: Target, convert: int, channels: int, *gaps: int) -> Function:
    """Apply a converter to elements of several channels, `gaps` bytes apart at its two ends."""
    f = Function(target, 8)
    (source, result, count, rows), found = _arguments(f), Variable(f, 0)
    with f.when(
        source.stride.equals(channels * gaps[0]) & result.stride.equals(channels * gaps[1])
    ):
        flat = source.start, gaps[0], source.pitch, result.start, gaps[1], result.pitch
        f.leave(f.call(convert, *flat, count * channels, rows))
    with f.loop(channels) as channel:
        ends = source.start + channel * gaps[0], *source[1:], result.start + channel * gaps[1]
        found.set(found.get() | f.call(convert, *ends, *result[1:], count, rows))
    f.leave(found.get())
    return f
