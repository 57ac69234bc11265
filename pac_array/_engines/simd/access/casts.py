"""Conversions of one LLVM vector between NumPy dtypes, for `conversion.py`. This emits code.

A vector holds *scalars*. A complex element is two scalars, or *parts*, which are interleaved.
Calling an LLVM vector type makes a constant, and ``vector.type(None)`` is a vector of zeros.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from pac_array._engines.retries import ReadMode
from pac_array._engines.simd.jit.builder import INT32, Function, Int

# Adding this to a double below 2^51 in magnitude rounds it, and leaves the integer in its low bits.
_ROUNDER = 1.5 * 2.0**52


def parts_of(dtype: np.dtype[Any]) -> int:
    """Return the number of scalars in an element."""
    return 2 if dtype.kind == "c" else 1


def _scalar_bits(dtype: np.dtype[Any]) -> int:
    return 8 * dtype.itemsize // parts_of(dtype)


def scalar_type(dtype: np.dtype[Any]) -> Any:
    """Return the LLVM type of a dtype's scalars."""
    bits = _scalar_bits(dtype)
    if dtype.kind in "biu":
        return ir.IntType(bits)
    return ir.DoubleType() if bits == 64 else ir.FloatType()


def pick_lanes(f: Function, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    """Return a vector of the given `lanes`, which are numbered through `a` and then through `b`."""
    return f.builder.shuffle_vector(a, b, ir.VectorType(INT32, len(lanes))(list(lanes)))


def swap_if_foreign(f: Function, vector: Any, dtype: np.dtype[Any]) -> Any:
    """Reverse the bytes of each scalar, unless `dtype` has the byte order of this machine."""
    if dtype.isnative:
        return vector
    lanes = vector.type.count
    bits = _scalar_bits(dtype)
    integer_type = ir.VectorType(ir.IntType(bits), lanes)
    integers = f.builder.bitcast(vector, integer_type)
    swapped = f.intrinsic(f"llvm.bswap.v{lanes}i{bits}", integer_type, integers)
    return f.builder.bitcast(swapped, vector.type)


def truncate(f: Function, vector: Any, result: np.dtype[Any]) -> Any:
    """Convert reals to the integer dtype `result` as C does on x86: truncate, then wrap around.

    Single-precision values come here only if they are small enough for int32.
    """
    builder = f.builder
    lanes = vector.type.count
    bits = 8 * result.itemsize
    needs_int64 = vector.type.element == ir.DoubleType() and not np.can_cast(result, np.int32)
    if needs_int64 and bits == 64 and result.kind == "u":
        # The conversion is signed, so a value of 2^63 or more goes through value - 2^64.
        is_high = builder.fcmp_ordered(">=", vector, vector.type([2.0**63] * lanes))
        lowered = builder.fsub(vector, vector.type([2.0**64] * lanes))
        vector = builder.select(is_high, lowered, vector)
    converted_bits = 64 if needs_int64 else 32
    integers = builder.fptosi(vector, ir.VectorType(ir.IntType(converted_bits), lanes))
    # Either instruction is left out if the width is already right.
    resize = builder.trunc if bits < converted_bits else builder.sext
    return resize(integers, ir.VectorType(ir.IntType(bits), lanes))


def cast_vector(f: Function, vector: Any, source: np.dtype[Any], result: np.dtype[Any]) -> Any:
    """Convert elements of `source` to `result`, both in the byte order of this machine.

    `result` is real, complex or int64. For int64 the scalars must be doubles, and are rounded to
    the nearest integer. Imaginary parts are dropped, or added as zeros, as `result` requires.
    """
    builder = f.builder
    lanes = vector.type.count
    if parts_of(source) > parts_of(result):
        vector = pick_lanes(f, vector, vector, range(0, lanes, 2))
        lanes //= 2
    result_type = ir.VectorType(scalar_type(result), lanes)

    if result.kind == "i":
        # Subtracting the bits of the rounder from the bits of the sum leaves the integer.
        rounder = vector.type([_ROUNDER] * lanes)
        rounded = builder.bitcast(builder.fadd(vector, rounder), result_type)
        return builder.sub(rounded, builder.bitcast(rounder, result_type))

    if source.kind == "b":  # Any byte other than 0 counts as 1.
        vector = builder.icmp_unsigned("!=", vector, vector.type(None))
    if source.kind == "i":
        vector = builder.sitofp(vector, result_type)
    elif source.kind in "bu":
        vector = builder.uitofp(vector, result_type)
    elif _scalar_bits(source) < _scalar_bits(result):
        vector = builder.fpext(vector, result_type)
    elif _scalar_bits(source) > _scalar_bits(result):
        vector = builder.fptrunc(vector, result_type)

    if parts_of(source) < parts_of(result):
        interleaved = [lane for n in range(lanes) for lane in (n, lanes + n)]
        vector = pick_lanes(f, vector, result_type(None), interleaved)
    return vector


def replace_nonfinite(f: Function, vector: Any, read_mode: ReadMode, parts: int) -> Any:
    """Apply one of three read modes to elements of `parts` floats each.

        "nonfinite_to_zero"   An inf or a NaN is *bad*, and becomes 0.
        "nan_to_zero"         A NaN is bad, and becomes 0.
        "is_nan"              A NaN is bad, and becomes 1. Any other value becomes 0.

    A complex element is bad as a whole if either of its parts is.
    """
    builder = f.builder
    lanes = range(vector.type.count)
    zeros = vector.type(None)
    # The difference of a value from itself is NaN for an infinity, as well as for a NaN.
    tested = builder.fsub(vector, vector) if read_mode == "nonfinite_to_zero" else vector
    is_bad = builder.fcmp_unordered("uno", tested, tested)  # True where `tested` is NaN.
    if parts == 2:
        partner_is_bad = pick_lanes(f, is_bad, is_bad, [lane ^ 1 for lane in lanes])
        is_bad = builder.or_(is_bad, partner_is_bad)
    if read_mode == "is_nan":
        ones = vector.type([1.0 if lane % parts == 0 else 0.0 for lane in lanes])
        return builder.select(is_bad, ones, zeros)
    return builder.select(is_bad, zeros, vector)


def any_infinite(f: Function, vector: Any) -> Int:
    """Return 1 if a lane is an infinity of either sign, else 0."""
    lanes = vector.type.count
    bits = 64 if vector.type.element == ir.DoubleType() else 32
    magnitudes = f.intrinsic(f"llvm.fabs.v{lanes}f{bits}", vector.type, vector)
    return f.any(f.builder.fcmp_ordered("==", magnitudes, vector.type([np.inf] * lanes)))
