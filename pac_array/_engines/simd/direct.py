"""The direct sum, for short filters: the tables of a tile, and the driver that walks them."""

import functools
import itertools
import math
import struct
from collections.abc import Sequence

import numpy as np

from pac_array._engines.simd import records, windows
from pac_array._engines.simd.builder import LINE, WORD, Function, Record, Variable
from pac_array._engines.simd.compiler import compiled
from pac_array._engines.simd.records import Call, Holder, RowSizes, Stencil, Table, View
from pac_array._engines.simd.sums import SUMS, Terms, dot_rows, sizes_of, sum_rows
from pac_array._engines.simd.target import Target
from pac_array._engines.simd.vectors import Format
from pac_array._plan import BLOCK_TAPS, BRIEF_VECTORS, DIRECT_ROWS, by_dots

_SIZES = WORD * (len(Stencil._fields) + RowSizes._fields.index("width"))
_write_sizes = struct.Struct("5q").pack_into


@compiled
def sum_tiles(target: Target) -> Function:
    """Carry out a call: sum the output rows of each tile, a few at a time."""
    f = Function(target, 1)
    (address,) = f.arguments
    call, job = Record(f, Call, address), windows.job_of(f, address)
    stencil, inner = Record(f, Stencil, job.schedule), job.ndim - job.outer
    sizes = sizes_of(f, stencil)
    rows, staging = address + sizes.addresses, address + records.STAGING
    x_frame = address + records.X_FRAME
    with f.loop(inner) as axis:
        f.store(address + records.COLUMN + WORD * axis, 0)
    with f.loop(call.stop_tile, call.first_tile) as tile:
        taps = f.call(windows.aim(target), address, tile)
        opened = Variable(f, 0)
        with f.loop(stencil.result_rows, step=sizes.height) as row:
            # Input rows are opened as late as can be, so that staged ones are still in cache.
            first = f.load(stencil.results + WORD * row)
            newest = (first + f.load(stencil.planes)) // WORD + stencil.tap_rows - 1
            done, stop = opened.get(), newest + sizes.height
            opened.set(stop)
            place = staging + (sizes.height + done) * sizes.staging_stride
            f.call(
                windows.open_rows(target, False),
                *(address, job.x_view, x_frame, stencil.offsets + WORD * inner * done),
                *(stop - done, sizes.width, rows + WORD * done, place, sizes.staging_stride),
            )

            def add_up() -> None:
                x_view, y_view = (Record(f, View, view) for view in (job.x_view, job.y_view))
                item, position = y_view.item_bytes, stencil.offsets + WORD * inner * newest
                results = address + records.ROWS, sizes.result_width * item
                coming = windows.unchecked_address(f, x_frame, position, inner) + x_view.ahead
                between_rows = windows.frame_axes(f, x_frame)[(inner - 2).at_least(0)].stride
                hints = coming, between_rows, y_view.ahead
                inputs = stencil.address, rows + first, taps, item
                with f.when(f.call(sizes.kernel, *inputs, *results, *hints) & call.check):
                    f.leave(tile + 1)

            found = (
                stencil.result_offsets + WORD * inner * row,
                sizes.height,
                sizes.result_width,
            )
            windows.write_rows(f, address, (*found, staging, sizes.staging_stride), add_up)
    f.leave(call.outcome)
    return f


def row_positions(shape: Sequence[int]) -> Table:
    """List the start of every row of an array whose leading axes have this shape, or of more."""
    return _positions(*[1 << (n - 1).bit_length() for n in shape[:1]], *shape[1:])


@functools.lru_cache(maxsize=256)
def _positions(*shape: int) -> Table:
    return Table(itertools.product(*map(range, shape), [0]))


@functools.lru_cache(maxsize=256)
def _rows(steps: tuple[int, ...], taps: tuple[int, ...]) -> tuple[Holder, int, int, Stencil]:
    """Return the tables for these outputs and taps along all axes but the last.

    With them come the number of input rows, the height, and the `Stencil`.
    """
    shape, held = [step + count - 1 for step, count in zip(steps, taps, strict=True)], Holder()
    tap_rows = taps[-1] if taps else 1
    height = DIRECT_ROWS if tap_rows >= DIRECT_ROWS - 1 and steps[-1] % DIRECT_ROWS == 0 else 1
    results, planes = [0], [0]  # Where they start among the addresses of the input rows.
    for length, step, count in zip(shape, steps, taps, strict=True):
        results = [first * length + WORD * n for first in results for n in range(step)]
        planes = [first * length + WORD * n for first in planes for n in range(count)]
    stencil = Stencil(
        offsets=held.keep(row_positions(shape)),
        results=held.keep(Table([results])),
        result_offsets=held.keep(row_positions(steps)),
        result_rows=len(results),
        planes=held.keep(Table([planes[::tap_rows][::-1]])),
        plane_count=len(planes) // tap_rows,
        tap_rows=tap_rows,
    )
    return held, math.prod(shape), height, stencil


@functools.lru_cache(maxsize=256)
def _kernel(
    target: Target, dtype: str, height: int, row_bytes: int, long: bool, omitting: bool, brief: bool
) -> int:
    """Return the `sum_rows` that has the most sums for rows of this length."""
    real_bytes, parts = np.finfo(dtype).bits // 8, 2 if dtype.startswith("c") else 1
    most = BRIEF_VECTORS[height] if brief else SUMS if height == 1 else target.registers // 4
    vectors = math.gcd(row_bytes // target.vector_bytes, most // (parts + omitting))
    terms: Terms = "omitting" if omitting else "complex" if parts == 2 else "real"
    return sum_rows(
        Format(target, real_bytes, target.vector_bytes // real_bytes), height, vectors, terms, long
    )


class DirectTile:
    """The `Stencil` of a tile with `steps` outputs and `taps` taps along each axis."""

    def __init__(
        self,
        target: Target,
        dtype: str,
        steps: tuple[int, ...],
        taps: tuple[int, ...],
        channels: int = 1,
        omitting: bool = False,
        brief: bool = False,
    ) -> None:
        kind, step, count = np.dtype(dtype), steps[-1], taps[-1]
        self._held, rows, height, of_rows = _rows(steps[:-1], taps[:-1])
        item = channels * kind.itemsize
        if channels == 1 and by_dots(step, count, target.vector_bytes // item):
            parts = 2 if kind.kind == "c" else 1
            format = Format(target, item // parts, target.vector_bytes * parts // item)
            height, kernel = 1, dot_rows(format, 1 if step == 1 else 4 // parts, parts == 2)
        else:
            kernel = _kernel(
                target, dtype, height, step * item, count > 2 * BLOCK_TAPS, omitting, brief
            )
        self._item, self._rows, self._staged = item, rows, rows + height + 1
        self.table = Table([of_rows, RowSizes(kernel, height)])
        self.scratch_bytes, self.driver = self.resize(step, count), sum_tiles(target)
        self.ahead = [*[0] * (len(steps) - 2), height, 0] if len(steps) > 1 else [step]
        self.spectrum_bytes, self.nbytes = math.prod(taps) * kind.itemsize, self._held.nbytes

    def resize(self, step: int, taps: int) -> int:
        """Set the length of the rows, which the kernel must suit. Return the scratch they need."""
        width = step + taps - 1
        self.row_bytes = stride = width * self._item + -width * self._item % LINE
        addresses = records.STAGING + self._staged * stride
        _write_sizes(self.table.words, _SIZES, width, step, taps, stride, addresses)
        return addresses + WORD * self._rows
