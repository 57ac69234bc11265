"""The digit-reversal gather, which only ordered transforms and the standard method need.

Along the last axis a position is (high, middle, low) digits, and goes to (low, middle, high), each
reversed. For one middle that is a small transposition, so going through a buffer makes every read
and every write a run of whole cache lines. The other axes only decide which row goes where.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from pac_array._engines.simd import memory
from pac_array._engines.simd.builder import WORD, Function, Int
from pac_array._engines.simd.job import entry_point, piece_size, thread_count
from pac_array._engines.simd.target import Target, compiled
from pac_array._math.ordering import digit_reversal
from pac_array._threads import share

# Runs of up to 64 elements were the fastest of 8 to 256 from 2^16 to 2^24 points.
RUN = 64
NANOSECONDS_PER_ELEMENT = 3


@compiled
def _gather(target: Target, item: int) -> Function:
    f = Function(target, "gather", 12)
    source, result, buffer, start, stop, rows, *tables = f.arguments
    high, highs, middle, middles, low, lows = tables
    element, pitch = ir.VectorType(ir.IntType(64), item // 8), (highs + 1) * item

    def move(origin: Int, place: Int) -> None:
        value = f.builder.load(f.pointer(origin), typ=element, align=1)
        f.builder.store(value, f.pointer(place), align=1)

    with f.loop(stop, start) as index:
        row, m, row_bytes = index // middles, index % middles, highs * middles * lows * item
        origin = source + row * row_bytes + m * lows * item
        place = result + f.load(rows + WORD * row) * row_bytes
        with f.loop(highs) as a:
            column = buffer + f.load(high + WORD * a) * item
            with f.loop(lows) as b:
                move(origin + (a * middles * lows + b) * item, column + b * pitch)
        with f.loop(lows) as b:
            first = (f.load(low + WORD * b) * middles + f.load(middle + WORD * m)) * highs
            with f.loop(highs) as a:
                move(buffer + b * pitch + a * item, place + (first + a) * item)
    return f


def _leading(radices: Sequence[int]) -> int:
    """Count the leading radices that make one run."""
    return sum(math.prod(radices[: count + 1]) <= RUN for count in range(len(radices)))


def permute(
    target: Target,
    source: NDArray[Any],
    result: NDArray[Any],
    radices: Sequence[Sequence[int]],
    workers: int | None,
) -> None:
    """Move position p of each axis to ``digit_reversal(radices)[p]``, between C-ordered arrays."""
    rows = np.zeros(1, np.int64)
    for length, digits in zip(source.shape[:-1], radices, strict=False):
        places = digit_reversal(digits or (length,))
        rows = (rows[:, None] * length + places).ravel()
    digits = tuple(radices[-1]) or source.shape[-1:]
    first = _leading(digits)
    last = len(digits) - _leading(digits[first:][::-1])
    tables = [digit_reversal(part) for part in (digits[:first], digits[first:last], digits[last:])]
    described = [number for table in tables for number in (table.ctypes.data, table.size)]
    gather = entry_point(_gather(target, source.itemsize), 12)
    arrays = source.ctypes.data, result.ctypes.data

    def piece(start: int, stop: int) -> int:
        buffer = memory.scratch.borrow(memory.SCRATCH_BYTES)
        gather(*arrays, buffer.address, start, stop, rows.ctypes.data, *described)
        memory.scratch.restore(buffer)
        return 0

    count, nanoseconds = rows.size * tables[1].size, NANOSECONDS_PER_ELEMENT * source.size
    threads = thread_count(workers, nanoseconds)
    share(piece, count, piece_size(count, nanoseconds, threads), threads)
