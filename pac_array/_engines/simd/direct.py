"""The direct sum, for short filters: a block of outputs stays in registers while taps pass by."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd import records, windows
from pac_array._engines.simd.builder import LINE, WORD, Function, Record
from pac_array._engines.simd.records import Call, Stencil, Table, View
from pac_array._engines.simd.target import Target, compiled
from pac_array._engines.simd.vectors import Format, Kernel
from pac_array._math.numbers import round_up

# Two multiply-adds start in each cycle and each takes four, so eight sums keep a core busy.
SUMS = 8


@compiled
def sum_row(format: Format, vectors: int, is_complex: bool) -> Kernel:
    """Compute `size` bytes of one output row, `vectors` at a time. Return 1 if one is not finite.

    Samples lie `spacing` bytes apart, and the first tap meets the last.
    Complex rows stay interleaved: they are summed once with the real parts of the taps and once
    with the imaginary parts. The rows at the `coming` addresses are prefetched.
    """
    k = Kernel(format, "sum_row", 10)
    rows, tap_rows, tap_row_count, taps, tap_count, spacing, result, size, *coming = k.arguments
    builder, parts = k.builder, 2 if is_complex else 1
    item, zero = parts * k.real_bytes, k.vector(None)
    sums = [[k.slot(k.vector) for _ in range(parts)] for _ in range(vectors)]
    poison = k.slot(k.vector)
    builder.store(zero, poison)

    def get(slot: Any) -> Any:
        return builder.load(slot, typ=k.vector)

    with k.loop(size, step=vectors * k.vector_bytes) as column:
        for address in coming:
            k.prefetch(address + column, vectors * k.vector_bytes)
        for slot in (slot for pair in sums for slot in pair):
            builder.store(zero, slot)
        with k.loop(tap_row_count) as row:
            samples = k.load(rows + k.load(tap_rows + WORD * row)) + column
            weights = taps + row * tap_count * item
            with k.loop(tap_count) as tap:
                start = k.settled(samples + (tap_count - 1 - tap) * spacing)
                weight = weights + tap * item
                factors = [k.broadcast_real(weight + j * k.real_bytes) for j in range(parts)]
                for index, pair in enumerate(sums):
                    x = k.read_real(start + index * k.vector_bytes)
                    for slot, factor in zip(pair, factors, strict=True):
                        builder.store(k.multiply_add(x, factor, get(slot)), slot)
        totals = [_join(k, *map(get, pair)) if is_complex else get(pair[0]) for pair in sums]
        for index, total in enumerate(totals):
            k.write_real(result + column + index * k.vector_bytes, total)
        while len(totals) > 1:
            totals = [k.add(a, b) for a, b in zip(totals[::2], totals[1::2], strict=True)]
        builder.store(k.multiply_add(totals[0], 0.0, get(poison)), poison)
    k.leave(k.any_nan(get(poison)))
    return k


def _join(k: Kernel, by_real: Any, by_imag: Any) -> Any:
    """Return ``by_real + i * by_imag`` for interleaved complex vectors."""
    swapped = k.shuffle(by_imag, by_imag, (lane ^ 1 for lane in range(k.lanes)))
    return k.multiply_add(swapped, k.vector([-1.0, 1.0] * (k.lanes // 2)), by_real)


@compiled
def sum_tiles(target: Target) -> Function:
    """Carry out a call: find the input rows of each tile, then sum each of its output rows."""
    f = Function(target, "sum_tiles", 1)
    (address,) = f.arguments
    call, job = Record(f, Call, address), windows.job_of(f, address)
    stencil, inner = Record(f, Stencil, job.schedule), job.ndim - job.outer
    rows, staging = address + stencil.addresses, address + records.STAGING
    with f.loop(inner) as axis:
        f.store(address + records.COLUMN + WORD * axis, 0)
    with f.loop(call.stop_tile, call.first_tile) as tile:
        taps = f.call(windows.aim(target), address, tile)
        f.call(
            windows.open_rows(target, False),
            *(address, job.x_view, address + records.X_FRAME),
            *(stencil.offsets, stencil.rows, stencil.width, rows),
            *(staging + stencil.staging_stride, stencil.staging_stride),
        )
        with f.loop(stencil.result_rows) as row:

            def add_up() -> None:
                first = rows + f.load(stencil.results + WORD * row)
                x_view, y_view = (Record(f, View, view) for view in (job.x_view, job.y_view))
                item, result = y_view.item_bytes, f.load(address + records.ROWS)
                shape = stencil.tap_rows, stencil.tap_row_count, taps, stencil.tap_count, item
                newest = f.load(first + f.load(stencil.tap_rows))
                coming = newest + x_view.ahead, result + y_view.ahead
                bad = f.call(
                    stencil.kernel, first, *shape, result, stencil.result_width * item, *coming
                )
                with f.when(bad & call.check):
                    f.leave(1)

            found = stencil.result_offsets + WORD * inner * row, 1, stencil.result_width
            windows.write_rows(f, address, (*found, staging, stencil.staging_stride), add_up)
    return f


def _positions(shape: list[int]) -> NDArray[np.int64]:
    """List the start of every row of an array whose leading axes have this shape."""
    return np.indices((*shape, 1), np.int64).reshape(len(shape) + 1, -1).T


class DirectTile:
    """The `Stencil` of a tile with `steps` outputs and `taps` taps along each axis."""

    def __init__(
        self,
        target: Target,
        dtype: str,
        steps: tuple[int, ...],
        taps: tuple[int, ...],
        channels: int,
    ) -> None:
        kind = np.dtype(dtype)
        parts = 2 if kind.kind == "c" else 1
        real_bytes = kind.itemsize // parts
        format = Format(target, real_bytes, target.vector_bytes // real_bytes)
        vectors = math.gcd(
            steps[-1] * channels * kind.itemsize // target.vector_bytes, SUMS // parts
        )
        *shape, width = (step + count - 1 for step, count in zip(steps, taps, strict=True))
        strides = [WORD * math.prod(shape[axis + 1 :]) for axis in range(len(shape))] + [0]
        results, tap_rows = _positions(list(steps[:-1])), _positions(list(taps[:-1]))[::-1]
        self._tables = [
            np.ascontiguousarray(table)
            for table in (_positions(shape), results @ strides, results, tap_rows @ strides)
        ]
        inputs, firsts, outputs, further = (table.ctypes.data for table in self._tables)
        rows, staging_stride = math.prod(shape), round_up(width * channels * kind.itemsize, LINE)
        addresses = records.STAGING + (rows + 2) * staging_stride
        stencil = Stencil(
            sum_row(format, vectors, parts == 2),
            *(inputs, rows, width),
            *(firsts, outputs, len(results), steps[-1]),
            *(further, len(tap_rows), taps[-1]),
            *(staging_stride, addresses),
        )
        self.table = Table([stencil])
        self.driver = sum_tiles(target)
        self.next_rows = [*[0] * (len(steps) - 2), 1, 0] if len(steps) > 1 else list(steps)
        self.row_bytes = staging_stride
        self.scratch_bytes = addresses + WORD * rows
        self.nbytes = sum(table.nbytes for table in self._tables)
