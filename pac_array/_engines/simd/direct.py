"""The direct sum, for short filters: a block of outputs stays in registers while taps pass by."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd import records, windows
from pac_array._engines.simd.builder import LINE, WORD, Function, Int, Record, Variable
from pac_array._engines.simd.records import Call, Holder, Stencil, Table, View
from pac_array._engines.simd.target import Target, compiled
from pac_array._engines.simd.vectors import Format, Kernel
from pac_array._math.numbers import round_up
from pac_array._plan import DIRECT_ROWS

# Two multiply-adds start in each cycle and each takes four, so eight sums keep a core busy.
SUMS = 8


@compiled
def sum_rows(format: Format, height: int, vectors: int, is_complex: bool) -> Kernel:
    """Compute `size` bytes of `height` output rows, `vectors` at a time. Return 1 unless finite.

    Each load serves all the output rows that it belongs to. Samples lie `spacing` bytes apart, and
    the first tap meets the last. Complex rows stay interleaved: they are summed once with the real
    parts of the taps and once with the imaginary parts. The `coming` rows are prefetched.
    """
    k = Kernel(format, "sum_rows", 9)
    stencil_address, rows, taps, spacing, results, size, *hints = k.arguments
    coming, coming_stride, result_ahead = hints
    stencil, builder, parts = Record(k, Stencil, stencil_address), k.builder, 1 + is_complex
    item, zero, poison = parts * k.real_bytes, k.vector(None), k.slot(k.vector)
    sums = {index: k.slot(k.vector) for index in np.ndindex(height, vectors, parts)}
    count, tap_rows = stencil.tap_count, stencil.tap_rows
    builder.store(zero, poison)

    def get(slot: Any) -> Any:
        return builder.load(slot, typ=k.vector)

    def add_rows(*inputs: tuple[Int | int, range]) -> None:
        """Pass all taps over some input rows, each of which adds to a range of the output rows."""
        ends = [
            k.load(plane_rows + row * WORD) + column + (count - 1) * spacing for row, _ in inputs
        ]
        starts = {
            r: k.settled(plane_taps + (tap_rows - 1 - row + r) * count * item)
            for row, outputs in inputs
            for r in outputs
        }
        with k.loop(count) as tap:
            for end, (_, outputs) in zip(ends, inputs, strict=True):
                start = k.settled(end - tap * spacing)
                weights = {
                    (r, j): k.broadcast_real(starts[r] + tap * item + j * k.real_bytes)
                    for r, j in itertools.product(outputs, range(parts))
                }
                for n in range(vectors):
                    x = k.read_real_here(start + n * k.vector_bytes)
                    for (r, j), weight in weights.items():
                        slot = sums[r, n, j]
                        builder.store(k.multiply_add(x, weight, get(slot)), slot)

    with k.loop(size, step=vectors * k.vector_bytes) as column:
        for r in range(height):
            for row in coming + r * coming_stride, k.load(results + r * WORD) + result_ahead:
                k.prefetch(row + column, vectors * k.vector_bytes)
        for slot in sums.values():
            builder.store(zero, slot)
        with k.loop(stencil.plane_count) as plane:
            plane_rows = rows + k.load(stencil.planes + WORD * plane)
            plane_taps = taps + plane * tap_rows * count * item
            for r in range(1, height):  # A row above and a row below keep all sums busy.
                add_rows((r - 1, range(r)), (tap_rows + (r - 1), range(r, height)))
            with k.loop(tap_rows, height - 1) as row:
                add_rows((row, range(height)))
        totals = []
        for r, n in np.ndindex(height, vectors):
            pair = [get(sums[r, n, j]) for j in range(parts)]
            totals.append(_join(k, *pair) if is_complex else pair[0])
            k.write_real(k.load(results + r * WORD) + column + n * k.vector_bytes, totals[-1])
        while len(totals) > 1:
            totals = [*totals[2:], k.add(*totals[:2])]
        builder.store(k.multiply_add(totals[0], 0.0, get(poison)), poison)
    k.leave(k.any_nan(get(poison)))
    return k


def _join(k: Kernel, by_real: Any, by_imag: Any) -> Any:
    """Return ``by_real + i * by_imag`` for interleaved complex vectors."""
    swapped = k.shuffle(by_imag, by_imag, (lane ^ 1 for lane in range(k.lanes)))
    return k.multiply_add(swapped, k.vector([-1.0, 1.0] * (k.lanes // 2)), by_real)


@compiled
def sum_tiles(target: Target) -> Function:
    """Carry out a call: sum the output rows of each tile, a few at a time."""
    f = Function(target, "sum_tiles", 1)
    (address,) = f.arguments
    call, job = Record(f, Call, address), windows.job_of(f, address)
    stencil, inner = Record(f, Stencil, job.schedule), job.ndim - job.outer
    rows, staging = address + stencil.addresses, address + records.STAGING
    x_frame = address + records.X_FRAME
    with f.loop(inner) as axis:
        f.store(address + records.COLUMN + WORD * axis, 0)
    with f.loop(call.stop_tile, call.first_tile) as tile:
        taps = f.call(windows.aim(target), address, tile)
        opened = Variable(f, 0)
        with f.loop(stencil.result_rows, step=stencil.height) as row:
            # Input rows are opened as late as can be, so that staged ones are still in cache.
            first = f.load(stencil.results + WORD * row)
            newest = (first + f.load(stencil.planes)) // WORD + stencil.tap_rows - 1
            done, stop = opened.get(), newest + stencil.height
            opened.set(stop)
            place = staging + (stencil.height + done) * stencil.staging_stride
            f.call(
                windows.open_rows(target, False),
                *(address, job.x_view, x_frame, stencil.offsets + WORD * inner * done),
                *(stop - done, stencil.width, rows + WORD * done, place, stencil.staging_stride),
            )

            def add_up() -> None:
                x_view, y_view = (Record(f, View, view) for view in (job.x_view, job.y_view))
                item, position = y_view.item_bytes, stencil.offsets + WORD * inner * newest
                results = address + records.ROWS, stencil.result_width * item
                coming = windows.unchecked_address(f, x_frame, position, inner) + x_view.ahead
                between_rows = windows.frame_axes(f, x_frame)[(inner - 2).at_least(0)].stride
                hints = coming, between_rows, y_view.ahead
                inputs = stencil.address, rows + first, taps, item
                with f.when(f.call(stencil.kernel, *inputs, *results, *hints) & call.check):
                    f.leave(1)

            found = (
                stencil.result_offsets + WORD * inner * row,
                stencil.height,
                stencil.result_width,
            )
            windows.write_rows(f, address, (*found, staging, stencil.staging_stride), add_up)
    return f


def _positions(shape: list[int]) -> NDArray[np.int64]:
    """List the start of every row of an array whose leading axes have this shape."""
    return np.indices((*shape, 1), np.int64).reshape(len(shape) + 1, -1).T.copy()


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
        tap_rows = taps[-2] if len(taps) > 1 else 1
        height = DIRECT_ROWS if tap_rows >= DIRECT_ROWS - 1 and steps[-2] % DIRECT_ROWS == 0 else 1
        most = (SUMS if height == 1 else target.registers // 4) // parts
        vectors = math.gcd(steps[-1] * channels * kind.itemsize // target.vector_bytes, most)
        *shape, width = (step + count - 1 for step, count in zip(steps, taps, strict=True))
        strides = [WORD * math.prod(shape[axis + 1 :]) for axis in range(len(shape))] + [0]
        results = _positions(list(steps[:-1]))
        planes = _positions(list(taps[:-1]))[::tap_rows][::-1]
        held, rows = Holder(), math.prod(shape)
        staging_stride = round_up(width * channels * kind.itemsize, LINE)
        addresses = records.STAGING + (rows + height + 1) * staging_stride
        stencil = Stencil(
            kernel=sum_rows(format, height, vectors, parts == 2),
            offsets=held.keep(_positions(shape)),
            width=width,
            results=held.keep(results @ strides),
            result_offsets=held.keep(results),
            result_rows=len(results),
            result_width=steps[-1],
            height=height,
            planes=held.keep(planes @ strides),
            plane_count=len(planes),
            tap_rows=tap_rows,
            tap_count=taps[-1],
            staging_stride=staging_stride,
            addresses=addresses,
        )
        self.table = Table([stencil])
        self.driver = sum_tiles(target)
        self.ahead = [*[0] * (len(steps) - 2), height, 0] if len(steps) > 1 else list(steps)
        self.spectrum_bytes = math.prod(taps) * kind.itemsize
        self.row_bytes = staging_stride
        self.scratch_bytes = addresses + WORD * rows
        self._held, self.nbytes = held, held.nbytes
