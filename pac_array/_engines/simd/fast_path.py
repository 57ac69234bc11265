"""The engine's part of the fast path: binding a `FastPlan` to its arrays in microseconds.

There is no executor and no job here. The views and the kernels do not depend on the sizes, so all
calls of one dtype and boundary share them. A new shape writes only its axes and its `Binding`,
and for a direct sum its `DirectTile`. `FastPathBinder` in `_engines/interface.py` describes the two
public methods. Most arguments here are positional, because keywords would slow each call.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
from pac_array._engines.simd.runtime.axes import (
    UNUSED_AXIS,
    X_EXTENT,
    X_ORIGIN,
    Y_EXTENT,
    Y_VISIBLE,
    axis_table,
    fast_path_table,
    result_axis,
    signal_axis,
)
from pac_array._engines.simd.runtime.calls import (
    NO_PORTION,
    enter,
    entry_point,
    is_worth_sharing,
    thread_count,
)
from pac_array._engines.simd.runtime.memory import addresses
from pac_array._engines.simd.runtime.records import Binding, Table
from pac_array._plan.fast_path import TINY_BYTES, TINY_TAPS, FastPlan
from pac_array._problem import Axis, Boundary, Shape

# An executor transposes the tiles of a Fortran-ordered x. On a call that is longer than this, the
# gain makes up for the time to build the layers.
TRANSPOSING_NANOSECONDS = 50_000


class _DriverArguments(NamedTuple):
    """What a bound call needs to enter the driver."""

    tile: DirectTile | TransformTile
    scratch_bytes: int
    portion: Table
    """The `Portion` that stands for a whole tile."""
    convolving: Table
    """The `Binding` that takes x to y."""
    preparing: Table | None
    """The `Binding` that first takes h to its spectrum. A direct sum has none."""


class SimdBinder:
    """A `FastPathBinder` for one dtype and one boundary. A constant boundary is zeros.

    With `check`, a call that meets an inf or a NaN is handed to the layers.
    """

    def __init__(self, dtype: str, boundary: Boundary, check: bool) -> None:
        self._target = current_target()
        self._dtype_name = dtype
        self._dtype = np.dtype(dtype)
        self._boundary = None if boundary == "constant" else boundary
        self._check = check
        self._views: dict[tuple[Any, ...], Table] = {}
        self._y_view = self._view("y", self._dtype, self._dtype.itemsize)
        self._idle_tiny_tables: list[tuple[Callable[..., int], Table, Table, DirectTile]] = []
        """Results of `_new_tiny_tables` that no thread is using. `sum_once` rewrites them."""

    def _view(self, role: str, dtype: np.dtype[Any], stride: int) -> int:
        """Return the address of the `View` for an array whose last axis has this stride."""
        key = role, dtype, stride == dtype.itemsize
        table = self._views.get(key)
        if table is None:
            boundary = self._boundary if role == "x" else None
            layout = Layout((stride,), dtype)
            view = view_of(self._target, layout, self._dtype, role == "y", boundary)
            table = self._views.setdefault(key, Table([view._replace(ahead=PREFETCH_BYTES)]))
        return table.address

    def bind(
        self,
        axes: Sequence[Axis],
        plan: FastPlan,
        x: Array,
        h: Array,
        composed: Callable[[], BoundCall],
    ) -> tuple[BoundCall, int] | None:
        """Return the bound call and the size of its tables, or None if an executor should run."""
        axis_tiles, _, transform_axes, nanoseconds = plan  # A direct sum has no `transform_axes`.
        dtype = self._dtype
        if not (x.dtype is h.dtype is dtype or (can_convert(x.dtype) and can_convert(h.dtype))):
            return None
        if nanoseconds > TRANSPOSING_NANOSECONDS and abs(x.strides[0]) < abs(x.strides[-1]):
            return None
        table, y_shape, steps, tile_count = fast_path_table(
            axes, axis_tiles, x.strides, h.strides, dtype.itemsize
        )
        if math.prod(y_shape) * dtype.itemsize >= memory.RECYCLED_BYTES.start:
            return None  # An executor has recycled memory for so large a result.
        if transform_axes is None:
            arguments = self._direct_arguments(steps, nanoseconds, table, x, h)
        else:
            arguments = self._transform_arguments(plan, table, x, h)
        if arguments.tile.row_bytes > views.ZEROS.nbytes:
            return None  # The shared views have no row of zeros that long.
        call = self._bound_call(arguments, tile_count, nanoseconds, x, h, y_shape, composed)
        # The bindings hold only the address of the table of axes.
        call.keeps_alive = table  # type: ignore[attr-defined]
        return call, arguments.tile.nbytes

    def _direct_arguments(
        self, steps: Shape, nanoseconds: float, table: Table, x: Array, h: Array
    ) -> _DriverArguments:
        """Bind a direct sum whose tiles have `steps` outputs. `table` is the table of axes."""
        tile = DirectTile(
            self._target, self._dtype_name, steps, h.shape, fast_path=True, nanoseconds=nanoseconds
        )
        binding = Binding(
            axes=table.address,
            program=tile.table.address,
            ndim=x.ndim,
            outer=0,
            loops=x.ndim,
            x_view=self._view("x", x.dtype, x.strides[-1]),
            y_view=self._y_view,
        )
        return _DriverArguments(tile, tile.scratch_bytes, NO_PORTION, Table([binding]), None)

    def _transform_arguments(
        self, plan: FastPlan, table: Table, x: Array, h: Array
    ) -> _DriverArguments:
        """Bind a transform, whose driver is entered once for h and then once for x."""
        _, line, transform_axes, _ = plan
        fast_path = True
        form = "complex" if self._dtype.kind == "c" else "packed"
        tile = cache.build(
            TransformTile, self._target, self._dtype_name, form, line, transform_axes, fast_path
        )
        # The fields `axes`, `program`, `ndim`, `outer` and `loops`. Every axis has one loop.
        common = table.address, tile.table.address, x.ndim, 0, x.ndim
        convolving = Binding(
            *common,
            x_view=self._view("x", x.dtype, x.strides[-1]),
            y_view=self._y_view,
            x_leaf=tile.leaf("convolve"),
            unit_bytes=tile.unit_bytes,
        )
        preparing = Binding(
            *common,
            h_view=self._view("h", h.dtype, h.strides[-1]),
            h_leaf=tile.leaf("prepare"),
            unit_bytes=tile.unit_bytes,
        )
        scratch_bytes = tile.scratch_bytes + 2 * tile.work_bytes  # Work arrays for x and for h.
        return _DriverArguments(
            tile, scratch_bytes, tile.whole_portion, Table([convolving]), Table([preparing])
        )

    def _bound_call(
        self,
        arguments: _DriverArguments,
        tile_count: int,
        nanoseconds: float,
        x: Array,
        h: Array,
        y_shape: Shape,
        composed: Callable[[], BoundCall],
    ) -> BoundCall:
        """Return the call for arrays that are laid out as x and h are.

        From the first time that it needs the layers of ``composed()``, it leaves all calls to them.
        """
        tile, scratch_bytes, portion, convolving, preparing = arguments
        driver = entry_point(tile.driver)
        dtype = self._dtype
        strides = x.strides, h.strides
        h_is_dense = h.dtype is dtype and h.flags.c_contiguous
        always_serial = not is_worth_sharing(nanoseconds)
        layers: BoundCall | None = None

        def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
            nonlocal layers
            serial = always_serial or thread_count(workers, nanoseconds) == 1
            if serial and not layers and (x.strides, h.strides) == strides:
                y = np.empty(y_shape, dtype)
                # The `pointers` are x, h, y, the stored filter and two work arrays, or 0 if unused.
                if preparing:
                    stored_h = np.empty(tile.spectrum_bytes + CACHE_LINE, np.uint8)
                    at_x, at_h, at_y, at_stored = addresses(x, h, y, stored_h)
                    at_stored += -at_stored % CACHE_LINE  # Round up to a cache line.
                    pointers = 0, at_h, 0, at_stored, 0, 0
                    # Transform the one tile of h, with no check for infs and NaNs.
                    enter(driver, scratch_bytes, preparing, portion, False, 0, 1, pointers)
                else:
                    stored_h = h if h_is_dense else np.ascontiguousarray(h, dtype)
                    at_x, at_y, at_stored, _ = addresses(x, y, stored_h)
                pointers = at_x, 0, at_y, at_stored, 0, 0
                check = self._check  # Holding `self` also keeps the views alive.
                failed = enter(
                    driver, scratch_bytes, convolving, portion, check, 0, tile_count, pointers
                )
                if not failed:
                    return y
            layers = layers or composed()
            return layers(x, h, out, workers)

        return call

    def sum_once(self, x: Array, h: Array, outputs: int, start: int) -> Array:
        """Return `outputs` values of a tiny full convolution from `start` on, without binding.

        Binding would take several times as long as the sum, so this rewrites the sizes in the
        tables of one tile. Return None if x has gaps or another dtype, or if the check meets an inf
        or a NaN.
        """
        dtype = self._dtype
        if x.dtype is not dtype or x.strides[0] != dtype.itemsize:
            return None
        try:
            tables = self._idle_tiny_tables.pop()
        except IndexError:
            tables = self._new_tiny_tables()
        driver, binding, axes, tile = tables
        tile.set_taps(h.size)
        words = axes.words
        words[X_EXTENT] = x.size
        words[X_ORIGIN] = start - h.size + 1  # The first sample that the first output reads.
        words[Y_EXTENT] = words[Y_VISIBLE] = outputs

        y = np.empty(outputs, dtype)
        taps = np.ascontiguousarray(h, dtype)
        at_x, at_y, at_taps, _ = addresses(x, y, taps)
        pointers = at_x, 0, at_y, at_taps, 0, 0  # A direct sum has no h view and no work arrays.
        failed = enter(driver, tile.scratch_bytes, binding, NO_PORTION, self._check, 0, 1, pointers)
        self._idle_tiny_tables.append(tables)
        return None if failed else y

    def _new_tiny_tables(self) -> tuple[Callable[..., int], Table, Table, DirectTile]:
        """Return the driver, binding, axes and tile of the largest tiny sum."""
        item = self._dtype.itemsize
        outputs = TINY_BYTES // item
        tile = DirectTile(self._target, self._dtype_name, (outputs,), (TINY_TAPS,), fast_path=True)
        # `sum_once` fills in the sizes.
        x_axis = signal_axis(extent=0, stride=item, origin=0)
        y_axis = result_axis(extent=0, stride=item, skip=0, step=0)
        axes = axis_table([(*x_axis, *UNUSED_AXIS, *y_axis)], loops=[])
        binding = Binding(
            axes=axes.address,
            program=tile.table.address,
            ndim=1,
            outer=0,
            loops=0,
            x_view=self._view("x", self._dtype, item),
            y_view=self._y_view,
        )
        return entry_point(tile.driver), Table([binding]), axes, tile
