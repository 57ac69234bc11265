"""Describing a user's array to generated code: its `View` record, from its strides and dtype.

This module runs in Python, once for each new layout of the arrays. `runtime/records.py`
describes the fields of a `View` and of a `ViewAxis`.
"""

import cmath
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pac_array._engines.retries import ReadMode
from pac_array._engines.simd.access.conversion import (
    VECTORISED_GAPS,
    channel_converter,
    converter,
    divider,
    transposer,
)
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime.axes import Row, filter_axis, result_axis, signal_axis
from pac_array._engines.simd.runtime.memory import address_of
from pac_array._engines.simd.runtime.records import BOUNDARIES, Table, View
from pac_array._plan.grid import TileGrid
from pac_array._plan.tiles import Loop, Tiling
from pac_array._problem import Boundary, Role, Shape

ZEROS = np.zeros(1 << 16, np.uint8)
"""The row that kernels read outside an array, unless they need a longer row or another value."""


class Layout(NamedTuple):
    """All that a job needs to know of an array besides its shape, which the problem fixes."""

    strides: tuple[int, ...]
    dtype: np.dtype[Any]
    read_mode: ReadMode = "unchanged"
    """How the elements are changed as they are converted."""
    floor: float = 0.0
    """If not 0, storing r divides the array by 1 - r, or stores NaN if ``abs(1 - r) < floor``."""

    @classmethod
    def dense(cls, shape: Shape, dtype: Any) -> "Layout":
        """Return the layout in C order with no gaps."""
        dtype = np.dtype(dtype)
        strides = itertools.accumulate(shape[:0:-1], operator.mul, initial=dtype.itemsize)
        return cls(tuple(strides)[::-1], dtype)

    def span(self, shape: Shape) -> tuple[int, int]:
        """Return the offsets from the array's address to its lowest byte, and past its highest."""
        reaches = [(n - 1) * stride for n, stride in zip(shape, self.strides, strict=True)]
        low = sum(reach for reach in reaches if reach < 0)
        high = sum(reach for reach in reaches if reach > 0)
        return low, high + self.dtype.itemsize

    def is_dense(self, shape: Shape) -> bool:
        """Return whether the array is in C order with no gaps."""
        axes = zip(shape, self.strides, self.dense(shape, self.dtype).strides, strict=True)
        return all(stride == dense or length == 1 for length, stride, dense in axes)


class Accesses(Protocol):
    """How the kernels of a tile go through an array."""

    row_bytes: int
    """The longest row that a kernel reads at once."""
    ahead: list[int]
    """How many positions beyond its box a kernel prefetches, along each axis of the tile."""
    beyond: list[int]
    """How many positions further on the next box lies, along each axis of the tile."""


def view_of(
    target: Target, layout: Layout, dtype: np.dtype[Any], writing: bool, boundary: Boundary | None
) -> View:
    """Return the view of an array whose elements the kernels take as `dtype`.

    `layout` has one stride for each axis of the tile. Without a `boundary`, the array is zero
    outside its extent.
    """
    # An axis with stride 0 is broadcast or has one element, so it is never the closest.
    *outer_distances, distance = [abs(stride) or math.inf for stride in layout.strides]
    transposed = min(outer_distances, default=distance) < distance < math.inf
    dtypes = (dtype, layout.dtype) if writing else (layout.dtype, dtype)  # From, and to.
    # An input whose last stride is one of a few multiples of its element size, the *gap*, has a
    # converter that picks its elements from whole vectors. This list holds that gap, or nothing.
    gaps = [
        n
        for n in VECTORISED_GAPS
        if n * layout.dtype.itemsize == layout.strides[-1] and not writing
    ]
    if transposed and not gaps:
        convert = transposer(target, dtypes, layout.read_mode)
    else:
        convert = converter(target, dtypes, layout.read_mode, *gaps)
    # The comparison with this layout also requires the default read mode and floor.
    usable_in_place = Layout((*layout.strides[:-1], dtype.itemsize), dtype)
    return View(
        convert=divider(target, dtype, layout.floor) if layout.floor else convert,
        writes=writing,
        dense=layout == usable_in_place,
        item_bytes=dtype.itemsize,
        boundary=BOUNDARIES.index(boundary or "constant"),
        fill=address_of(ZEROS),
        copy=converter(target, (dtype, dtype), "unchanged"),
        zero_outside=boundary is None,
        transposed=transposed,
    )


def with_channels(
    target: Target, view: View, channels: int, channel_stride: int, position_stride: int
) -> View:
    """Make the channels of a position one element of a view, which runs along the channels."""
    size = view.item_bytes
    source_gap, result_gap = (size, channel_stride) if view.writes else (channel_stride, size)
    return view._replace(
        convert=channel_converter(target, view.convert, channels, source_gap, result_gap),
        copy=channel_converter(target, view.copy, channels, size, size),
        dense=view.dense and position_stride == channels * size,
        item_bytes=channels * size,
    )


class ViewTables:
    """The `View` of one array of a job, and its `ViewAxis` for each axis but the channels.

    The kernels take the elements as `dtype`. `loops` are the job's loops, outermost first.
    """

    def __init__(
        self,
        target: Target,
        grid: TileGrid,
        role: Role,
        layout: Layout,
        dtype: np.dtype[Any],
        accesses: Accesses,
        loops: Sequence[Loop],
    ) -> None:
        self._grid = grid
        self._role = role
        self._dtype = dtype
        self._extents, self._strides = _extents_and_strides(grid, role, layout)
        # The tilings are `grid.outer` batch axes, the axes of a tile, and perhaps the channels.
        axes = range(grid.outer + len(grid.inner))
        self.axes = [self._axis(n, grid.tilings[n]) for n in axes]
        # The bytes between two positions, along each axis of a tile.
        self._distances = [self._strides[n] * grid.tilings[n].spacing for n in axes[grid.outer :]]

        has_boundary = role == "x" and not grid.problem.zero_extended
        boundary = grid.problem.boundary if has_boundary else None
        tile_layout = layout._replace(strides=self._tile_strides())
        view = view_of(target, tile_layout, dtype, writing=role == "y", boundary=boundary)
        if grid.line.channels > 1:
            channel_stride = self._strides[-1]
            view = with_channels(
                target, view, grid.line.channels, channel_stride, self._distances[-1]
            )
        fill = _as_read(grid.problem.fill, layout.read_mode) if has_boundary else 0
        self.view = view._replace(
            fill=self._fill_row(fill, accesses.row_bytes, view),
            ahead=0 if view.transposed else self._offset(accesses.ahead),
            next_box=self._offset(accesses.beyond),
            next_tile=self._next_tile(loops),
        )
        self.table = Table([self.view])

    def _axis(self, index: int, tiling: Tiling) -> Row:
        """Return the `ViewAxis` for the tiling at this index."""
        extent = self._extents[index]
        stride = self._strides[index]
        if self._role == "x":
            return signal_axis(extent, stride, tiling.origin, tiling.spacing)
        if self._role == "y":
            return result_axis(extent, stride, tiling.skip, tiling.step)
        # A long filter is taken in `blocks` parts, each of `skip` + 1 positions.
        part = (tiling.skip + 1) * tiling.spacing if tiling.blocks > 1 else 0
        return filter_axis(extent, stride, part, tiling.spacing)

    def _tile_strides(self) -> tuple[int, ...]:
        """Return the strides that decide the converter. An axis of one element has stride 0."""
        *outer_distances, last = self._distances
        extents = self._extents[self._grid.outer :]
        strides = [d if n > 1 else 0 for d, n in zip(outer_distances, extents, strict=False)]
        if self._grid.line.channels > 1:  # The converter runs along the channels.
            last = self._strides[-1]
        return *strides, last

    def _fill_row(self, fill: complex, row_bytes: int, view: View) -> int:
        """Return the address of a row of the fill value that is long enough for the kernels."""
        if view.transposed:  # The whole tile is staged at once.
            row_bytes = max(row_bytes, self._grid.inner[-1].length * view.item_bytes)
        if fill == 0 and row_bytes <= ZEROS.nbytes:
            return view.fill
        self._fill = np.full(row_bytes // self._dtype.itemsize, fill, self._dtype)
        return address_of(self._fill)

    def _offset(self, positions: Sequence[int]) -> int:
        """Return the bytes that a move by some positions along each axis of a tile covers."""
        return sum(map(operator.mul, self._distances, positions))

    def _next_tile(self, loops: Sequence[Loop]) -> int:
        """Return the bytes from a tile of an input to its next tile, or 0 for the result."""
        if self._role == "y" or not loops:
            return 0
        innermost = loops[-1]
        offset: int = self._strides[innermost.index] * getattr(innermost, self._role)
        if self._distances[-1] < 0:  # Prefetching goes upwards, so start from the other end.
            offset += self._distances[-1] * self._grid.inner[-1].length
        return offset


def _extents_and_strides(grid: TileGrid, role: Role, layout: Layout) -> tuple[list[int], list[int]]:
    """Return an array's extents and strides in the order of the tilings, broadcast as y is."""
    shape = grid.problem.shape(role)
    extents, strides = [], []
    for tiling in grid.tilings:
        extent = shape[tiling.axis]
        stride = layout.strides[tiling.axis]
        if tiling.batch:
            stride = stride if extent > 1 else 0
            extent = grid.problem.y_shape[tiling.axis]
        extents.append(extent)
        strides.append(stride)
    return extents, strides


def _as_read(value: complex, read_mode: ReadMode) -> complex:
    """Return what a converter with this mode makes of a value of x."""
    if read_mode == "unchanged":
        return value
    if read_mode == "is_nan":
        return float(cmath.isnan(value))
    if read_mode == "nonfinite_to_zero":
        return value if cmath.isfinite(value) else 0
    return 0 if cmath.isnan(value) else value  # The mode is "nan_to_zero".
