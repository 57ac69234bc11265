"""A strided copy between any two dtypes: how rows that are not ready for the kernels get there."""

from typing import Any

import numpy as np
from llvmlite import ir

from pac_array._engines import Reading
from pac_array._engines.simd.builder import INT32, Function, Int, Variable
from pac_array._engines.simd.compiler import compiled
from pac_array._engines.simd.target import Target
from pac_array._engines.simd.vectors import Format, Kernel

# Adding this to a double below 2^51 rounds it, and leaves the integer in its low bits.
_ROUNDER = 1.5 * 2.0**52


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


def _screened(f: Function, vector: Any, reading: Reading, parts: int) -> Any:
    """Read floats, of which `parts` make an element, as a `Reading` says."""
    builder, kind, lanes = f.builder, vector.type, range(vector.type.count)
    tested = builder.fsub(vector, vector) if reading == "finite" else vector
    bad = builder.fcmp_unordered("uno", tested, tested)
    if parts == 2:
        partners = ir.VectorType(INT32, kind.count)([lane ^ 1 for lane in lanes])
        bad = builder.or_(bad, builder.shuffle_vector(bad, bad, partners))
    if reading == "missing":
        return builder.select(bad, kind([float(lane % parts == 0) for lane in lanes]), kind(None))
    return builder.select(bad, kind(None), vector)


def _any_infinite(f: Function, vector: Any) -> Int:
    kind = vector.type
    bits = 64 if kind.element == ir.DoubleType() else 32
    sizes = f.intrinsic(f"llvm.fabs.v{kind.count}f{bits}", kind, vector)
    return f.any(f.builder.fcmp_ordered("==", sizes, kind([np.inf] * kind.count)))


@compiled
def converter(
    target: Target,
    source_dtype: np.dtype[Any],
    target_dtype: np.dtype[Any],
    reading: Reading,
) -> Function:
    """Copy `count` elements between arrays that do not overlap, rounding if the target is int64.

    Return 1 if an infinity was read as zero.
    """
    f = Function(target, 5)
    source, source_stride, result, result_stride, count = f.arguments
    (scalar, _, parts), found = _scalar(source_dtype), Variable(f, 0)

    def move(origin: Int, place: Int, elements: int) -> None:
        kind = ir.VectorType(scalar, elements * parts)
        vector = _native(f, f.builder.load(f.pointer(origin), typ=kind, align=1), source_dtype)
        vector = _cast(f, vector, source_dtype, target_dtype)
        if reading == "finite":
            found.set(found.get() | _any_infinite(f, vector))
        if reading != "all":
            vector = _screened(f, vector, reading, _scalar(target_dtype)[2])
        f.builder.store(_native(f, vector, target_dtype), f.pointer(place), align=1)

    width = max(1, target.vector_bytes // target_dtype.itemsize)
    dense = source_stride.equals(source_dtype.itemsize) & result_stride.equals(
        target_dtype.itemsize
    )
    with f.when(dense & (count >= width)):
        with f.loop(count, step=width) as index:
            first = index.at_most(count - width)  # The last vector overlaps the one before.
            move(
                source + first * source_dtype.itemsize,
                result + first * target_dtype.itemsize,
                width,
            )
        f.leave(found.get())
    with f.loop(count) as index:
        move(source + index * source_stride, result + index * result_stride, 1)
    f.leave(found.get())
    return f


@compiled
def divider(target: Target, dtype: np.dtype[Any], floor: float) -> Function:
    """Divide reals by 1 less those of the source. Under `floor` give NaN, and return 1."""
    k = Kernel(Format(target, dtype.itemsize, target.vector_bytes // dtype.itemsize), 5)
    source, source_stride, result, stride, count = k.arguments
    builder, size, low = k.builder, dtype.itemsize, Variable(k, 0)

    def divide(index: Int, lanes: int) -> None:
        kind, place = ir.VectorType(k.scalar, lanes), k.pointer(result + index * stride)
        lost = builder.load(k.pointer(source + index * source_stride), typ=kind, align=1)
        left = builder.fsub(kind([1.0] * lanes), lost)
        magnitude = k.intrinsic(f"llvm.fabs.v{lanes}f{8 * size}", kind, left)
        small = builder.fcmp_unordered("<", magnitude, kind([floor] * lanes))
        quotient = builder.fdiv(builder.load(place, typ=kind, align=1), left)
        builder.store(builder.select(small, kind([np.nan] * lanes), quotient), place, align=1)
        low.set(low.get() | k.any(small))

    whole = (stride.equals(size) & source_stride.equals(size)).select(count - count % k.lanes, 0)
    with k.loop(whole, step=k.lanes) as index:
        divide(index, k.lanes)
    with k.loop(count, whole) as index:
        divide(index, 1)
    k.leave(low.get())
    return k


@compiled
def channel_converter(target: Target, convert: int, channels: int, *gaps: int) -> Function:
    """Apply a `converter` to elements of several channels, `gaps` bytes apart at its two ends."""
    f = Function(target, 5)
    source, source_stride, result, result_stride, count = f.arguments
    with f.when(
        source_stride.equals(channels * gaps[0]) & result_stride.equals(channels * gaps[1])
    ):
        f.leave(f.call(convert, source, gaps[0], result, gaps[1], count * channels))
    found = Variable(f, 0)
    with f.loop(channels) as channel:
        starts = source + channel * gaps[0], result + channel * gaps[1]
        found.set(
            found.get() | f.call(convert, starts[0], source_stride, starts[1], result_stride, count)
        )
    f.leave(found.get())
    return f
