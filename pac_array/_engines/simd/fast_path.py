"""The engine's part of the fast path: making a built-in for a `FastPlan`, in microseconds.

There is no executor and no job here. The views, the kernels and most of a routine do not depend on
the sizes, so all calls with one `CallFormat` share them. A new shape writes only its table of axes,
and for a direct sum its `DirectTile`. `FastPathBinder` in `_engines/interface.py` describes the
public methods.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pac_array._arrays.library import Array
from pac_array._cache import BoundedDict, cache
from pac_array._engines.interface import BuiltinCall, CallFormat, ModeRule
from pac_array._engines.simd.access import views
from pac_array._engines.simd.access.conversion import VECTORISED_GAPS, can_convert
from pac_array._engines.simd.access.views import Layout, view_of, with_channels
from pac_array._engines.simd.direct.tile import DirectTile
from pac_array._engines.simd.entry import cpython
from pac_array._engines.simd.entry.records import (
    DRIVER_BYTES,
    SCRATCH,
    SPECTRA,
    SPECTRA_BYTES,
    TAPS,
    TAPS_BYTES,
    SizeRule,
    Step,
    X,
    Y,
)
from pac_array._engines.simd.entry.tables import RoutineBuilder, RoutineTemplate
from pac_array._engines.simd.fft.columns import PREFETCH_BYTES
from pac_array._engines.simd.fft.schedule import TransformTile
from pac_array._engines.simd.jit.builder import WORD
from pac_array._engines.simd.jit.target import current_target
from pac_array._engines.simd.runtime.axes import (
    UNUSED_AXIS,
    fast_path_table,
    result_axis,
    signal_axis,
)
from pac_array._engines.simd.runtime.calls import NO_PORTION, thread_count
from pac_array._engines.simd.runtime.records import Binding, Table
from pac_array._plan.fast_path import (
    TINY_NANOSECONDS,
    WRAP_SAMPLES_PER_TAP,
    FastPlan,
    TinyLimits,
    transform_form,
)
from pac_array._problem import Axis

# An executor transposes the tiles of a Fortran-ordered x. On a call that is longer than this, the
# gain makes up for the time to build the layers.
TRANSPOSING_NANOSECONDS = 50_000
# A binder keeps this many routine templates, of about a kilobyte each. Each shape of a transformed
# tile needs its own template.
MAX_TEMPLATES = 128


def binder_for(format: CallFormat) -> "SimdBinder | None":
    """Return the binder, or None if this process has no built-ins or they cannot read a dtype."""
    is_possible = can_convert(format.x_dtype) and can_convert(format.h_dtype)
    return SimdBinder(format) if is_possible and cpython.is_available() else None


class SimdBinder:
    """A `FastPathBinder` for the calls with one `CallFormat`."""

    threads = staticmethod(thread_count)

    def __init__(self, format: CallFormat) -> None:
        self.format = format
        self._target = current_target()
        self._dtype = np.dtype(format.dtype)
        self._views: dict[tuple[Any, ...], Table] = {}
        self._templates = BoundedDict[RoutineTemplate](MAX_TEMPLATES)
        self._is_exact = format.y_dtype.kind == "i"

    def _view(self, role: str, dtype: np.dtype[Any], stride: int, channels: int = 1) -> int:
        """Return the address of the `View` for an array with this stride along a tile's rows.

        The channels of an element, if it has several, must be adjacent. In h alone, one value may
        serve all channels, and `stride` is then the size of one value.
        """
        item = dtype.itemsize
        channel_stride = 0 if role == "h" and stride == item else item
        gap, remainder = divmod(stride, channels * item)
        if remainder or (gap != 1 and gap not in VECTORISED_GAPS):
            stride = 0  # All other strides share a view.
        key = role, stride, channels
        table = self._views.get(key)
        if table is None:
            has_boundary = role == "x" and self.format.boundary != "constant"
            boundary = self.format.boundary if has_boundary else None
            layout = Layout((channel_stride if channels > 1 else stride,), dtype)
            view = view_of(self._target, layout, self._dtype, role == "y", boundary)
            if channels > 1:
                view = with_channels(self._target, view, channels, channel_stride, stride)
            table = self._views.setdefault(key, Table([view._replace(ahead=PREFETCH_BYTES)]))
        return table.address

    def _new_routine(
        self, order: Sequence[int], is_batch: Sequence[bool], **options: int
    ) -> RoutineBuilder:
        """Start a routine that copies h to the scratch with the problem's axes in this order."""
        format = self.format
        y_ndim = len(format.x_axes)
        x_ndim = y_ndim - format.x_axes.count(None)
        dtypes = format.x_dtype, format.y_dtype
        routine = RoutineBuilder(
            self._target, (x_ndim, y_ndim), dtypes, takes_out=format.takes_out, **options
        )
        routine.keep(self._views)
        gather_axes = [
            (source, -1 if format.reverses_h and not is_batch[index] else 1)
            for index in order
            if (source := format.h_axes[index]) is not None
        ]
        conjugates = format.reverses_h and format.h_dtype.kind == "c"
        routine.gather_h((format.h_dtype, self._dtype), gather_axes, conjugates)
        if self._is_exact:
            routine.bound_integers()
        return routine

    def _convolving(self, driver: int, portion: Table, at_filter: int) -> Step:
        """Return the step that takes x to y. The filter is at offset `at_filter` of the scratch."""
        return Step(
            driver=driver,
            portion=portion.address,
            check=self.format.checks,
            x_place=X,
            y_place=Y,
            spectrum_place=SCRATCH,
            spectrum_offset=at_filter,
        )

    def bind(
        self, axes: Sequence[Axis], plan: FastPlan, x: Array, h: Array, exact_bits: int
    ) -> tuple[BuiltinCall, int] | None:
        """Return the built-in and the size of its tables, or None if an executor should run."""
        format = self.format
        order, outer, _, line, transform_axes, nanoseconds = plan
        strides = x.strides
        if nanoseconds > TRANSPOSING_NANOSECONDS and abs(strides[0]) < abs(strides[-1]):
            return None
        if x.ndim < len(axes):
            strides = [0 if axis is None else strides[axis] for axis in format.x_axes]
        if line.channels > 1 and strides[-1] != x.itemsize:
            return None

        tile = self._tile(axes, plan)
        item_bytes = self._dtype.itemsize, format.y_dtype.itemsize
        table, y_shape, y_row_stride, tile_count, filter_count = fast_path_table(
            axes, plan, strides, item_bytes, tile.spectrum_bytes
        )
        step_sizes = [(tile_count, table.address, tile.table.address)]
        driver_bytes = tile.scratch_bytes
        spectra_bytes = 0
        if isinstance(tile, TransformTile):
            step_sizes.insert(0, (filter_count, table.address, tile.table.address))
            driver_bytes += 2 * tile.work_bytes  # The work arrays of x and of h.
            spectra_bytes = filter_count * tile.spectrum_bytes
        fits = (
            driver_bytes <= DRIVER_BYTES
            and h.size * self._dtype.itemsize <= TAPS_BYTES
            and spectra_bytes <= SPECTRA_BYTES
            and tile.row_bytes
            <= views.ZEROS.nbytes  # The shared views read their zeros from `ZEROS`.
            and not (self._is_exact and WORD * x.size > DRIVER_BYTES)
        )
        if not fits:
            return None

        x_view = self._view("x", format.x_dtype, strides[order[-1]], line.channels)
        y_view = self._view("y", format.y_dtype, y_row_stride, line.channels)
        has_filter_per_channel = line.channels > 1 and axes[-1].taps > 1
        key = transform_axes, x_view, y_view, has_filter_per_channel, outer, *order
        template = self._templates.get(key)
        if template is None:
            template = self._templates.keep(key, self._template(axes, plan, tile, x_view, y_view))
        tables = table, tile
        builtin = template.builtin(x, h.shape, y_shape, nanoseconds, step_sizes, tables, exact_bits)
        return builtin, tile.nbytes

    def _tile(self, axes: Sequence[Axis], plan: FastPlan) -> DirectTile | TransformTile:
        """Return the plan's tile. Most arguments are positional, since keywords take longer."""
        order, outer, axis_tiles, line, transform_axes, nanoseconds = plan
        dtype = self.format.dtype
        fast_path = True
        if transform_axes is not None:
            form = transform_form(dtype)
            return cache.build(
                TransformTile, self._target, dtype, form, line, transform_axes, fast_path
            )
        steps = tuple([step for _, step, _, _, _ in axis_tiles[outer:]])
        taps = tuple([axes[index].taps for index in order[outer:]])
        omitting = False
        return DirectTile(
            self._target, dtype, steps, taps, line.channels, omitting, fast_path, nanoseconds
        )

    def _template(
        self,
        axes: Sequence[Axis],
        plan: FastPlan,
        tile: DirectTile | TransformTile,
        x_view: int,
        y_view: int,
    ) -> RoutineTemplate:
        """Return the routine for all direct sums like this one, or for all plans of this tile.

        The template does not keep the tile alive. Each built-in that is made from it does.
        """
        ndim = len(plan.order)
        channels = plan.line.channels
        order = [*plan.order, ndim] if channels > 1 else plan.order
        routine = self._new_routine(order, [axis.batch for axis in axes])
        # Every axis has one loop. The template fills in `axes` and `program` for each shape.
        binding = Binding(axes=0, program=0, ndim=ndim, outer=plan.outer, loops=ndim)
        if isinstance(tile, DirectTile):
            convolving = self._convolving(tile.driver, NO_PORTION, TAPS)
            routine.add_step(convolving, binding._replace(x_view=x_view, y_view=y_view))
            return routine.template()

        portion = tile.whole_portion
        routine.keep(portion)
        binding = binding._replace(unit_bytes=tile.unit_bytes)
        h_stride = self._dtype.itemsize * (axes[-1].taps if channels > 1 else 1)
        h_view = self._view("h", self._dtype, h_stride, channels)
        routine.add_step(
            Step(
                tile.driver, portion.address, False, spectrum_place=SCRATCH, spectrum_offset=SPECTRA
            ),
            binding._replace(h_view=h_view, h_leaf=tile.leaf("prepare")),
        )
        routine.add_step(
            self._convolving(tile.driver, portion, SPECTRA),
            binding._replace(x_view=x_view, y_view=y_view, x_leaf=tile.leaf("convolve")),
        )
        return routine.template()

    def bind_tiny(self, limits: TinyLimits, mode: ModeRule, exact_bits: int) -> BuiltinCall:
        """Return the built-in for all sizes within the limits, from the tables of the largest."""
        format = self.format
        ndim = len(format.x_axes)
        most_taps = limits.taps[-1]
        tile = DirectTile(
            self._target, format.dtype, (limits.side,) * ndim, (most_taps,) * ndim, fast_path=True
        )
        # The tile's scratch can stage all of x, so `DRIVER_BYTES` also holds x as float64.
        assert tile.scratch_bytes <= DRIVER_BYTES
        assert tile.spectrum_bytes <= TAPS_BYTES
        routine = self._new_routine(
            order=range(ndim),
            is_batch=[False] * ndim,
            exact_bits=exact_bits,
            most_outputs=limits.outputs,
            most_products=limits.products,
        )
        routine.keep(tile)

        # The built-in fills in the sizes and the strides.
        x_axis = signal_axis(extent=0, stride=0, origin=0)
        y_axis = result_axis(extent=0, stride=0, skip=0, step=0)
        binding = Binding(
            axes=routine.table([(*x_axis, *UNUSED_AXIS, *y_axis)] * ndim),
            program=tile.table.address,
            ndim=ndim,
            outer=0,
            loops=0,
            x_view=self._view("x", format.x_dtype, format.x_dtype.itemsize),
            y_view=self._view("y", format.y_dtype, format.y_dtype.itemsize),
        )
        step = self._convolving(tile.driver, NO_PORTION, TAPS)._replace(
            order=routine.table([range(ndim)]),
            x_item_bytes=format.x_dtype.itemsize,
            y_item_bytes=format.y_dtype.itemsize,
        )
        routine.add_step(step, binding)

        rule = SizeRule(
            least_outputs=1,
            most_outputs=limits.side,
            least_taps=limits.taps[0],
            most_taps=most_taps,
            samples_per_tap=WRAP_SAMPLES_PER_TAP if format.boundary == "wrap" else 1,
            **mode._asdict(),
        )
        return routine.for_many_shapes([rule] * ndim, TINY_NANOSECONDS / limits.products)
