"""The digit-reversal gather, which only ordered transforms and the standard method need.

Along the last axis a position is (high, middle, low) digits, and goes to (low, middle, high), each
reversed. For one middle that is a small transposition, so going through a buffer makes every read
and every write a run of whole cache lines. The other axes only decide which row goes where.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from pac_array._cache import cache
from pac_array._engines.simd.jit.builder import WORD, Function, Int
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.calls import entry_point, grain_size, thread_count
from pac_array._engines.simd.runtime.memory import address_of
from pac_array._math.ordering import digit_reversal
from pac_array._threads import share

# A square of this side fits the second-level cache, and its rows are many cache lines long.
RUN = 64
NANOSECONDS_PER_ELEMENT = 3


@compiled
def _gather(target: Target, item: int) -> Function:
    f = Function(target, 12)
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


class _Tables(NamedTuple):
    """Where each row goes, and each run of high, middle and low digits of the last axis."""

    rows: NDArray[np.int64]
    high: NDArray[np.int64]
    middle: NDArray[np.int64]
    low: NDArray[np.int64]

    @classmethod
    def of(cls, shape: tuple[int, ...], radices: Sequence[tuple[int, ...]]) -> "_Tables":
        axes = [digits or (length,) for length, digits in zip(shape, radices, strict=True)]
        rows, digits = np.zeros(1, np.int64), axes[-1]
        for places in map(digit_reversal, axes[:-1]):
            rows = (rows[:, None] * places.size + places).ravel()
        first = _leading(digits)
        last = len(digits) - _leading(digits[first:][::-1])
        return cls(rows, *map(digit_reversal, (digits[:first], digits[first:last], digits[last:])))

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self)


def permute(
    target: Target,
    source: NDArray[Any],
    result: NDArray[Any],
    radices: Sequence[tuple[int, ...]],
    workers: int | None,
) -> None:
    """Move position p of each axis to ``digit_reversal(radices)[p]``, between C-ordered arrays."""
    rows, *tables = cache.build(_Tables.of, source.shape, tuple(radices))
    described = [number for table in tables for number in (address_of(table), table.size)]
    gather = entry_point(_gather(target, source.itemsize), 12)
    arrays = address_of(source), address_of(result)

    def piece(start: int, stop: int) -> int:
        buffer = memory.scratch.borrow(memory.SCRATCH_BYTES)
        gather(*arrays, buffer.address, start, stop, address_of(rows), *described)
        memory.scratch.restore(buffer)
        return 0

    count, nanoseconds = rows.size * tables[1].size, NANOSECONDS_PER_ELEMENT * source.size
    threads = thread_count(workers, nanoseconds)
    share(piece, count, grain_size(count, nanoseconds, threads), threads)
