"""The direct sum, for short filters: the tables of a tile, and the driver that walks them."""

import math

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd import records, windows
from pac_array._engines.simd.builder import LINE, WORD, Function, Record, Variable
from pac_array._engines.simd.compiler import compiled
from pac_array._engines.simd.records import Call, Holder, Stencil, Table, View
from pac_array._engines.simd.sums import BLOCK, SUMS, Terms, dot_rows, sum_rows
from pac_array._engines.simd.target import Target
from pac_array._engines.simd.vectors import Format
from pac_array._math.numbers import round_up
from pac_array._plan import DIRECT_ROWS, by_dots


@compiled
def sum_tiles(target: Target) -> Function:
    """Carry out a call: sum the output rows of each tile, a few at a time."""
    f = Function(target, 1)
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
                    f.leave(tile + 1)

            found = (
                stencil.result_offsets + WORD * inner * row,
                stencil.height,
                stencil.result_width,
            )
            windows.write_rows(f, address, (*found, staging, stencil.staging_stride), add_up)
    f.leave(call.outcome)
    return f


def row_positions(shape: list[int]) -> NDArray[np.int64]:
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
        omitting: bool,
    ) -> None:
        kind = np.dtype(dtype)
        parts = 2 if kind.kind == "c" else 1
        real_bytes = kind.itemsize // parts
        format = Format(target, real_bytes, target.vector_bytes // real_bytes)
        tap_rows = taps[-2] if len(taps) > 1 else 1
        height = DIRECT_ROWS if tap_rows >= DIRECT_ROWS - 1 and steps[-2] % DIRECT_ROWS == 0 else 1
        most = (SUMS if height == 1 else target.registers // 4) // (parts + omitting)
        vectors = math.gcd(steps[-1] * channels * kind.itemsize // target.vector_bytes, most)
        terms: Terms = "omitting" if omitting else "complex" if parts == 2 else "real"
        if channels == 1 and by_dots(steps[-1], taps[-1], format.lanes // parts):
            height, kernel = 1, dot_rows(format, 1 if steps[-1] == 1 else 4 // parts, parts == 2)
        else:
            kernel = sum_rows(format, height, vectors, terms, taps[-1] > 2 * BLOCK)
        *shape, width = (step + count - 1 for step, count in zip(steps, taps, strict=True))
        strides = [WORD * math.prod(shape[axis + 1 :]) for axis in range(len(shape))] + [0]
        results = row_positions(list(steps[:-1]))
        planes = row_positions(list(taps[:-1]))[::tap_rows][::-1]
        held, rows = Holder(), math.prod(shape)
        staging_stride = round_up(width * channels * kind.itemsize, LINE)
        addresses = records.STAGING + (rows + height + 1) * staging_stride
        stencil = Stencil(
            kernel=kernel,
            offsets=held.keep(row_positions(shape)),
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
