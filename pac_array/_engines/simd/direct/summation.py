"""The argument of every kernel of the direct sum, and the loop over its outputs. This emits code.

A *row* runs along the last axis of a tile, and a *plane* spans the last two axes. One call of a
kernel computes one plane of outputs. Its only argument is the address of a `Summation` record.

Most kernels work on one *register block* at a time. That is a rectangle of outputs, `height` rows
by `vectors` vectors, whose sums stay in registers while all the taps are applied.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from pac_array._engines.simd.direct.records import Summation
from pac_array._engines.simd.direct.widths import NEITHER, Narrow, array_bytes
from pac_array._engines.simd.jit.builder import WORD, Function, Int, Record
from pac_array._engines.simd.jit.vectors import Kernel
from pac_array._engines.simd.runtime.records import Patch


class SummationRecords(NamedTuple):
    """The three consecutive records that describe one call of a kernel."""

    summation: Record
    """The `Summation`: the sizes of the plane, and the taps."""
    samples: Record
    """The `Patch` of x: where the window of the first output starts, and the bytes between rows."""
    outputs: Record
    """The `Patch` of y: where the first output goes, and the bytes between rows."""


def summation_at(f: Function, address: Int) -> SummationRecords:
    """Return the `Summation` at `address`, and the two `Patch` records that follow it."""
    summation = Record(f, Summation, address)
    samples = Record(f, Patch, summation[1].address)  # Index 1 is what follows a record.
    return SummationRecords(summation, samples, outputs=samples[1])


def plane_offset(k: Kernel, summation: Record, plane: Int) -> Int:
    """Return the byte offset in x of the samples that plane number `plane` of the filter meets.

    A convolution reverses the filter, so its first plane meets the last plane of the window.
    """
    return k.load(summation.plane_offsets + WORD * (summation.plane_count - 1 - plane))


def box_filter_weights(k: Kernel, summation: Record) -> tuple[Any, Any]:
    """Load the scale and the divisor of a box filter, each into every lane of a vector.

    An output is ``sum(scale * sample) / divisor``. The scale is a power of two that keeps the sum
    from overflowing. These two numbers are stored in place of the taps.
    """
    scale, divisor = (k.broadcast_real(summation.taps + n * k.real_bytes) for n in range(2))
    return scale, divisor


def vector_offsets(k: Kernel, row_bytes: Int, vectors: int) -> list[Int | int]:
    """Return the byte offset of each vector in one row of a register block.

    If `row_bytes` is less than `vectors` whole vectors, the last vector is moved back to end with
    the row, and so overlaps the one before. A row must have at least `shortest_row_bytes`.
    """
    offsets: list[Int | int] = [n * k.vector_bytes for n in range(vectors)]
    if vectors > 1:
        offsets[-1] = (row_bytes - k.vector_bytes).at_most(offsets[-1])
    return offsets


def shortest_row_bytes(vector_bytes: int, vectors: int) -> int:
    """Return the size of the shortest row that contains all the vectors of `vector_offsets`."""
    return max(vectors - 1, 1) * vector_bytes


def row_bytes_of(summation: Record, narrow: Narrow) -> Int:
    """Return the length of a row in the bytes of the arithmetic. The driver counts those of x."""
    row_bytes: Int = summation.row_bytes
    return row_bytes * 2 if narrow.x else row_bytes


@contextlib.contextmanager
def register_blocks(
    k: Kernel, height: int, vectors: int, narrow: Narrow = NEITHER
) -> Iterator[tuple[Int, list[Int]]]:
    """Emit the loops over the register blocks of the kernel's plane, with their prefetches.

    Yield the address in x where the window of the register block starts, and the address in y of
    each of its rows. Along each axis the last register block may overlap the one before. The plane
    must have at least `height` rows, and neighbouring outputs must have neighbouring windows.
    """
    summation, samples, outputs = summation_at(k, k.arguments[0])
    row_bytes = row_bytes_of(summation, narrow)
    x_pitch = samples.pitch
    width_bytes = vectors * k.vector_bytes

    with (
        k.covering_loop(summation.rows, height) as top,
        k.covering_loop(row_bytes, width_bytes) as column,
    ):

        def row_addresses(plane_start: Int, pitch: Int, is_narrow: bool) -> list[Int]:
            """Locate the register block's rows, in a plane whose rows are `pitch` bytes apart."""
            first_row = plane_start + top * pitch + array_bytes(column, is_narrow)
            return list(itertools.accumulate([pitch] * (height - 1), initial=first_row))

        with k.when(summation.prefetching):
            for patch, is_narrow in zip((samples, outputs), narrow, strict=True):
                for address in row_addresses(patch.prefetch_start, patch.prefetch_pitch, is_narrow):
                    k.prefetch(address, array_bytes(width_bytes, is_narrow))
        window = samples.start + top * x_pitch + array_bytes(column, narrow.x)
        yield window, row_addresses(outputs.start, outputs.pitch, narrow.y)
