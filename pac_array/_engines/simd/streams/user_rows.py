"""Reading the rows of a chunk and writing those of a result, with any strides. This emits code.

A row is moved in whole vectors if its samples are consecutive. Two rows are moved together, in
whole vectors too, if they are interleaved: the parts of complex numbers, or stereo frames. All
other samples are moved one by one. No kernel touches the user's memory outside the samples.
"""

from collections.abc import Callable
from typing import Any

from pac_array._engines.simd.jit.builder import WORD, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._engines.simd.streams.records import UserRows
from pac_array._math.tracing import Complex

_Visit = Callable[[Int, Int, Int], None]
"""Emits the work on some samples. It takes their row's number, the number of the first of them
within the visited range, and that sample's address."""


def _visit_rows(
    k: Kernel, rows: Record, first: Int, count: Int, scalar: _Visit, vector: _Visit, pair: _Visit
) -> None:
    """Emit a loop over `count` samples of every row, from sample `first` on.

    `scalar` takes one sample, `vector` takes `k.lanes` consecutive samples, and `pair` takes that
    many samples of a row and of the next row, which are interleaved.
    """
    stride, starts, row_count = rows.stride, rows.starts, rows.row_count
    in_vectors = count & -k.lanes
    next_row = Variable(k, 0)
    with k.while_(lambda: next_row.get() < row_count):
        row = next_row.get()
        start = k.load(starts + WORD * row)
        neighbour = k.load(starts + WORD * (row + 1).at_most(row_count - 1))
        is_dense = stride.equals(k.real_bytes)
        is_pair = stride.equals(2 * k.real_bytes) & neighbour.equals(start + k.real_bytes)
        for applies, visit in [(is_dense, vector), (is_pair, pair)]:
            with k.when(applies), k.loop(in_vectors, step=k.lanes) as sample:
                visit(row, sample, start + (first + sample) * stride)

        next_row.advance(is_pair.select(2, 1))
        first_left = (is_dense | is_pair).select(in_vectors, 0)
        with k.loop(next_row.get(), start=row) as each_row:
            row_start = k.load(starts + WORD * each_row)
            with k.loop(count, start=first_left) as sample:
                scalar(each_row, sample, row_start + (first + sample) * stride)


def _read_scalar(k: Kernel, address: Int) -> Any:
    return k.builder.load(k.pointer(address), typ=k.scalar, align=1)


@compiled
def exceeds(format: VectorFormat) -> Kernel:
    """Return 1 if one of the first `count` samples of a row is a NaN or beyond the limit, else 0.

    The arguments are the address of the `UserRows`, `count`, and the address of the limit.
    """
    k = Kernel(format, 3)
    rows, count, limit_address = k.arguments
    limit = k.broadcast_real(limit_address)
    absolute = f"llvm.fabs.v{k.lanes}f{8 * k.real_bytes}"

    def test(*vectors: Any) -> None:
        for vector in vectors:
            magnitudes = k.intrinsic(absolute, k.vector, vector)
            with k.when(k.any(k.builder.fcmp_unordered(">", magnitudes, limit))):
                k.return_(1)

    _visit_rows(
        k,
        Record(k, UserRows, rows),
        k.number(0),
        count,
        scalar=lambda row, sample, address: test(k.broadcast_real(address)),
        vector=lambda row, sample, address: test(k.read_real(address)),
        pair=lambda row, sample, address: test(
            k.read_real(address), k.read_real(address + k.vector_bytes)
        ),
    )
    return k


@compiled
def copy_rows(format: VectorFormat, reading: bool) -> Kernel:
    """Copy `count` samples of each of the user's rows, from sample `first` on.

    If `reading`, the copy goes from the user's rows to our own rows, and otherwise the other way.
    The arguments are the address of the `UserRows`, `first`, `count`, the address that matches
    sample `first` in our first row, and the bytes from one of our rows to the next.
    """
    k = Kernel(format, 5)
    rows, first, count, our_start, our_stride = k.arguments

    def ours(row: Int, sample: Int) -> Int:
        return our_start + row * our_stride + sample * k.real_bytes

    def source_and_destination(row: Int, sample: Int, address: Int) -> tuple[Int, Int]:
        return (address, ours(row, sample)) if reading else (ours(row, sample), address)

    def scalar(row: Int, sample: Int, address: Int) -> None:
        source, destination = source_and_destination(row, sample, address)
        k.builder.store(_read_scalar(k, source), k.pointer(destination), align=1)

    def vector(row: Int, sample: Int, address: Int) -> None:
        source, destination = source_and_destination(row, sample, address)
        k.write_real(destination, k.read_real(source))

    def pair(row: Int, sample: Int, address: Int) -> None:
        in_first, in_second = ours(row, sample), ours(row + 1, sample)
        if reading:
            both = k.read(address, interleaved=True)
            k.write_real(in_first, both.real.value())
            k.write_real(in_second, both.imag.value())
        else:
            both = Complex.of(k, k.read_real(in_first), k.read_real(in_second))
            k.write(address, both, interleaved=True)

    _visit_rows(k, Record(k, UserRows, rows), first, count, scalar, vector, pair)
    return k
