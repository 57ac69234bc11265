"""The digit-reversal permutation, which only ordered transforms and the standard method need.

`permute` runs on each call, and `_reorder` emits its kernel.

A position along the last axis has one digit for each radix. The digits are divided into three
numbers: high, middle and low. Position (high, middle, low) moves to (low, middle, high), with the
digits of each number reversed. For one value of middle, that is the transposition of a small
matrix. It goes through a buffer, so that the arrays are read and written in runs of consecutive
elements. A *row* is the whole last axis. The other axes only decide which row goes where.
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

# The longest side of the matrix that is transposed. A square of this side fits the second-level
# cache, and its rows are many cache lines long.
LONGEST_SIDE = 64
# The estimated cost of a permutation, which decides how many threads share it.
NANOSECONDS_PER_ELEMENT = 3

_REORDER_ARITY = 12


@compiled
def _reorder(target: Target, item_bytes: int) -> Function:
    """Transpose matrices `start` up to `stop` from `source` to `result`, through `buffer`.

    There is a matrix for each row and each middle, numbered ``row * middles + middle``. The other
    arguments are the `_DigitReversals`: an address for the rows, and then an address and a length
    for each of the other tables. `item_bytes` is the size of an element, a multiple of 8.
    """
    f = Function(target, _REORDER_ARITY)
    source, result, buffer, start, stop, new_rows = f.arguments[:6]
    new_highs, highs, new_middles, middles, new_lows, lows = f.arguments[6:]
    element = ir.VectorType(ir.IntType(64), item_bytes // 8)
    buffer_pitch = (highs + 1) * item_bytes

    def copy(old_address: Int, new_address: Int) -> None:
        value = f.builder.load(f.pointer(old_address), typ=element, align=1)
        f.builder.store(value, f.pointer(new_address), align=1)

    with f.loop(stop=stop, start=start) as matrix:
        row, middle = matrix // middles, matrix % middles
        row_bytes = highs * middles * lows * item_bytes
        corner = source + row * row_bytes + middle * lows * item_bytes
        result_row = result + f.load(new_rows + WORD * row) * row_bytes
        # buffer[low, new high] = source[row, high, middle, low]
        with f.loop(highs) as high:
            buffer_column = buffer + f.load(new_highs + WORD * high) * item_bytes
            with f.loop(lows) as low:
                in_source = corner + (high * middles * lows + low) * item_bytes
                copy(in_source, buffer_column + low * buffer_pitch)
        # result[new row, new low, new middle, :] = buffer[low, :]
        with f.loop(lows) as low:
            new_low = f.load(new_lows + WORD * low)
            run_start = (new_low * middles + f.load(new_middles + WORD * middle)) * highs
            with f.loop(highs) as new_high:
                in_buffer = buffer + low * buffer_pitch + new_high * item_bytes
                copy(in_buffer, result_row + (run_start + new_high) * item_bytes)
    return f


def _radices_in_side(radices: Sequence[int]) -> int:
    """Return the largest count for which ``prod(radices[:count])`` is at most `LONGEST_SIDE`."""
    count = 0
    while count < len(radices) and math.prod(radices[: count + 1]) <= LONGEST_SIDE:
        count += 1
    return count


class _DigitReversals(NamedTuple):
    """The new number of each row, and of each value of the last axis's high, middle and low."""

    rows: NDArray[np.int64]
    high: NDArray[np.int64]
    middle: NDArray[np.int64]
    low: NDArray[np.int64]

    @classmethod
    def of(cls, shape: tuple[int, ...], radices: Sequence[tuple[int, ...]]) -> "_DigitReversals":
        """Make the tables for the `radices` of each axis. An axis with none keeps its order."""
        # A single radix reverses nothing, so it stands in for an axis without radices.
        *leading_axes, last_axis = (
            of_axis or (length,) for length, of_axis in zip(shape, radices, strict=True)
        )
        rows = np.zeros(1, np.int64)
        for new_positions in map(digit_reversal, leading_axes):
            rows = (rows[:, None] * new_positions.size + new_positions).ravel()
        # High takes the first radices that fit a side, and low the last ones that fit another.
        first_middle = _radices_in_side(last_axis)
        first_low = len(last_axis) - _radices_in_side(last_axis[first_middle:][::-1])
        return cls(
            rows=rows,
            high=digit_reversal(last_axis[:first_middle]),
            middle=digit_reversal(last_axis[first_middle:first_low]),
            low=digit_reversal(last_axis[first_low:]),
        )

    @property
    def nbytes(self) -> int:
        """The size that counts against the cache's limit."""
        return sum(table.nbytes for table in self)


def permute(
    target: Target,
    source: NDArray[Any],
    result: NDArray[Any],
    radices: Sequence[tuple[int, ...]],
    workers: int | None,
) -> None:
    """Copy `source` to `result`, moving position p of axis n to ``digit_reversal(radices[n])[p]``.

    Both arrays are in C order, and must not overlap.
    """
    tables = cache.build(_DigitReversals.of, source.shape, tuple(radices))
    rows, *of_last_axis = tables
    table_arguments = [word for table in of_last_axis for word in (address_of(table), table.size)]
    reorder = entry_point(_reorder(target, source.itemsize), _REORDER_ARITY)
    arrays = address_of(source), address_of(result)

    def reorder_matrices(start: int, stop: int) -> int:
        buffer = memory.scratch.borrow(memory.SCRATCH_BYTES)
        reorder(*arrays, buffer.address, start, stop, address_of(rows), *table_arguments)
        memory.scratch.restore(buffer)
        return 0  # Any other value would make `share` stop.

    matrices = rows.size * tables.middle.size
    nanoseconds = NANOSECONDS_PER_ELEMENT * source.size
    threads = thread_count(workers, nanoseconds)
    share(reorder_matrices, matrices, grain_size(matrices, nanoseconds, threads), threads)
