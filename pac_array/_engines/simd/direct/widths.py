"""Loads and stores of float32 by a kernel that sums in float64. This emits code.

Such an array is *narrow*. The kernel converts its elements in registers, which saves staging them.
Distances along a row are given in the bytes of the arithmetic, and are halved in a narrow array.
"""

from typing import Any, NamedTuple, TypeVar

from llvmlite import ir

from pac_array._engines.simd.jit.builder import Int
from pac_array._engines.simd.jit.vectors import Kernel

Bytes = TypeVar("Bytes", Int, int, Int | int)


class Narrow(NamedTuple):
    """Which of a kernel's two arrays are narrow."""

    x: bool = False
    y: bool = False


NEITHER = Narrow()


def array_bytes(nbytes: Bytes, narrow: bool) -> Bytes:
    """Convert a distance in the bytes of the arithmetic to one in the bytes of an array."""
    return nbytes // 2 if narrow else nbytes


def read(k: Kernel, address: Int, narrow: bool) -> Any:
    """Load a vector of the arithmetic's dtype. The address need not be aligned."""
    if not narrow:
        return k.read_real(address)
    singles = ir.VectorType(ir.FloatType(), k.lanes)
    return k.builder.fpext(k.builder.load(k.pointer(address), typ=singles, align=1), k.vector)


def write(k: Kernel, address: Int, vector: Any, narrow: bool) -> None:
    """Store a vector of the arithmetic's dtype, which is rounded if the array is narrow."""
    if narrow:
        vector = k.builder.fptrunc(vector, ir.VectorType(ir.FloatType(), k.lanes))
    k.write_real(address, vector)
