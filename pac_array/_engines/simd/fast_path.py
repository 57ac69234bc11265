"""Binding a brief plan to arrays in microseconds: all that does not depend on sizes is shared."""

import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pac_array._arrays.library import Array
from pac_array._cache import cache
from pac_array._engines.interface import BoundCall
from pac_array._engines.simd.access import views
from pac_array._engines.simd.access.conversion import can_convert
from pac_array._engines.simd.access.views import Layout, view_of
from pac_array._engines.simd.direct.tile import DirectTile
from pac_array._engines.simd.fft.columns import PREFETCH_BYTES
from pac_array._engines.simd.fft.schedule import TransformTile
from pac_array._engines.simd.jit.builder import CACHE_LINE
from pac_array._engines.simd.jit.target import current_target
from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.calls import NO_PORTION, enter, entry_point, thread_count
from pac_array._engines.simd.runtime.memory import addresses
from pac_array._engines.simd.runtime.records import AXIS_WORDS, Binding, Table
from pac_array._plan.fast_path import TINY_BYTES, TINY_TAPS, FastPlan
from pac_array._problem import Axis, Boundary

# On a longer call, transposing the tiles of a Fortran-ordered x makes up for composing the layers.
CROSSED_NANOSECONDS = 50_000

_write_axis = struct.Struct(f"{AXIS_WORDS}q").pack_into


class SimdBinder:
    """A `FastPathBinder` for one dtype, and one boundary, which is zeros if it is constant."""

    def __init__(self, dtype: str, boundary: Boundary, check: bool) -> None:
        self._target, self._name, self._dtype = current_target(), dtype, np.dtype(dtype)
        self._boundary, self._check = None if boundary == "constant" else boundary, check
        self._views: dict[tuple[Any, ...], Table] = {}
        self._idle: list[tuple[Any, ...]] = []

    def _view(self, role: str, dtype: np.dtype[Any], stride: int) -> int:
        key = role, dtype, stride == dtype.itemsize
        table = self._views.get(key)
        if table is None:
            layout, boundary = Layout((stride,), dtype), self._boundary if role == "x" else None
            view = view_of(self._target, layout, self._dtype, role == "y", boundary)
            table = self._views.setdefault(key, Table([view._replace(ahead=PREFETCH_BYTES)]))
        return table.address

    def bind(
        self,
        axes: Sequence[Axis],
        choice: FastPlan,
        x: Array,
        h: Array,
        composed: Callable[[], BoundCall],
    ) -> tuple[BoundCall, int] | None:
        dtype, (covers, line, shape, nanoseconds) = self._dtype, choice
        layouts, rows, stride, tiles = (x.strides, h.strides), [], dtype.itemsize, 1
        loops = []
        if not (x.dtype is h.dtype is dtype or (can_convert(x.dtype) and can_convert(h.dtype))):
            return None
        if nanoseconds > CROSSED_NANOSECONDS and abs(x.strides[0]) < abs(x.strides[-1]):
            return None
        for n in range(len(axes) - 1, -1, -1):
            (samples, taps, outputs, _, _, _), (_, step, count, origin, skip) = axes[n], covers[n]
            of_x, of_h = (samples, x.strides[n], origin, 0, 1), (taps, h.strides[n], 0, 0, 1)
            rows.append((*of_x, *of_h, outputs, stride, -skip, step, 1))
            loops.append((count, n, 0, step, 0, step))
            stride, tiles = stride * outputs, tiles * count
        table, y_shape = Table(rows[::-1] + loops), tuple([axis.outputs for axis in axes])
        x_view, y_view = (
            self._view("x", x.dtype, x.strides[-1]),
            self._view("y", dtype, dtype.itemsize),
        )

        tile: DirectTile | TransformTile
        if shape is None:
            steps = tuple([cover[1] for cover in covers])
            tile = DirectTile(
                self._target, self._name, steps, h.shape, fast_path=True, nanoseconds=nanoseconds
            )
            portion, scratch_bytes, leaves, preparing = NO_PORTION, tile.scratch_bytes, (0, 0), None
        else:
            form = "complex" if dtype.kind == "c" else "packed"
            tile = cache.build(TransformTile, self._target, self._name, form, line, shape, True)
            portion, scratch_bytes = tile.whole, tile.scratch_bytes + 2 * tile.work_bytes
            leaves = tile.leaf("convolve"), tile.unit_bytes
        if tile.row_bytes > views.ZEROS.nbytes or stride >= memory.RECYCLED_BYTES.start:
            return None
        shared = table.address, tile.table.address, len(axes), 0, len(axes)
        applying = Table(
            [Binding(*shared, x_view=x_view, y_view=y_view, x_leaf=leaves[0], unit_bytes=leaves[1])]
        )
        if isinstance(tile, TransformTile):
            h_view, leaf = self._view("h", h.dtype, h.strides[-1]), tile.leaf("prepare")
            preparing = Table([Binding(*shared, h_view=h_view, h_leaf=leaf, unit_bytes=leaves[1])])
        run, other, quick = entry_point(tile.driver), None, thread_count(2, nanoseconds) == 1
        h_is_ready, check = h.dtype is dtype and h.flags.c_contiguous, self._check

        def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
            nonlocal other
            alone = quick or thread_count(workers, nanoseconds) == 1
            if alone and not other and (x.strides, h.strides) == layouts:
                y = np.empty(y_shape, dtype)
                if preparing:
                    values = np.empty(tile.spectrum_bytes + CACHE_LINE, np.uint8)
                    at_x, at_h, at_y, spectrum = addresses(x, h, y, values)
                    spectrum += -spectrum % CACHE_LINE
                    places = 0, at_h, 0, spectrum, 0, 0
                    enter(run, scratch_bytes, preparing, portion, False, 0, 1, places)
                else:
                    values = h if h_is_ready else np.ascontiguousarray(h, dtype)
                    at_x, at_y, spectrum, _ = addresses(x, y, values)
                places = at_x, 0, at_y, spectrum, 0, 0
                if not enter(run, scratch_bytes, applying, portion, check, 0, tiles, places):
                    return y
            other = other or composed()
            return other(x, h, out, workers)

        call.held = self, table, tile  # type: ignore[attr-defined]  # The bindings point there.
        return call, tile.nbytes

    def sum_once(self, x: Array, h: Array, outputs: int, start: int) -> Array:
        """Even binding would take several times as long, so rewrite the tables of one tile."""
        dtype, taps, item = self._dtype, h.size, self._dtype.itemsize
        if x.dtype is not dtype or x.strides[0] != item:
            return None
        try:
            idle = self._idle.pop()
        except IndexError:
            idle = self._row_tables()
        run, binding, axis, tile = idle
        tile.set_taps(taps)
        of_x, of_y = (x.size, item, start - taps + 1, 0, 1), (outputs, item, 0, outputs, 1)
        _write_axis(axis.words, 0, *of_x, 0, 0, 0, 0, 1, *of_y)
        y, values = np.empty(outputs, dtype), np.ascontiguousarray(h, dtype)
        at_x, at_y, spectrum, _ = addresses(x, y, values)
        places = at_x, 0, at_y, spectrum, 0, 0
        spoilt = enter(run, tile.scratch_bytes, binding, NO_PORTION, self._check, 0, 1, places)
        self._idle.append(idle)
        return None if spoilt else y

    def _row_tables(self) -> tuple[Any, ...]:
        dtype, axis = self._dtype, Table([[0] * AXIS_WORDS])
        most = (TINY_BYTES // dtype.itemsize,), (TINY_TAPS,)
        tile = DirectTile(self._target, self._name, *most, fast_path=True)
        x_view, y_view = (self._view(role, dtype, dtype.itemsize) for role in "xy")
        binding = Binding(axis.address, tile.table.address, 1, 0, 0, x_view=x_view, y_view=y_view)
        return entry_point(tile.driver), Table([binding]), axis, tile
