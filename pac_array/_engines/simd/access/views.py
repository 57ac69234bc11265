"""A user's array as generated code sees it: its `View`, from its strides and dtype."""

import cmath
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pac_array._engines.retries import ReadMode
from pac_array._engines.simd.access.conversion import (
    GAPS,
    channel_converter,
    converter,
    divider,
    transposer,
)
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime.memory import address_of
from pac_array._engines.simd.runtime.records import BOUNDARIES, Table, View, ViewAxis
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Loop
from pac_array._problem import Boundary, Role, Shape

ZEROS = np.zeros(1 << 16, np.uint8)
_COMPLEX = {"float32": "complex64", "float64": "complex128"}


class Layout(NamedTuple):
    """All that a job needs to know of an array, whose shape the plan fixes."""

    strides: tuple[int, ...]
    dtype: np.dtype[Any]
    read_mode: ReadMode = "unchanged"
    floor: float = 0.0
    """As in a `RetryPass`: how x is read, and how y is written."""

    @classmethod
    def dense(cls, shape: Shape, dtype: Any) -> "Layout":
        """Return the layout in C order with no gaps."""
        kind = np.dtype(dtype)
        strides = itertools.accumulate(shape[:0:-1], operator.mul, initial=kind.itemsize)
        return cls(tuple(strides)[::-1], kind)

    def span(self, shape: Shape) -> tuple[int, int]:
        """Return the first byte and the end of the array, relative to its address."""
        reach = [(n - 1) * stride for n, stride in zip(shape, self.strides, strict=True)]
        return sum(min(r, 0) for r in reach), sum(max(r, 0) for r in reach) + self.dtype.itemsize

    def is_dense(self, shape: Shape) -> bool:
        """Return whether the array is in C order with no gaps."""
        sides = zip(shape, self.strides, self.dense(shape, self.dtype).strides, strict=True)
        return all(stride == dense or n == 1 for n, stride, dense in sides)


def _axes(plan: Plan, role: Role, strides: tuple[int, ...]) -> list[ViewAxis]:
    shape, axes = plan.problem.shape(role), []
    for tiling in plan.tilings:
        extent, stride = shape[tiling.axis], strides[tiling.axis]
        if tiling.batch:  # An array of length 1 is broadcast.
            extent, stride = plan.problem.y_shape[tiling.axis], stride * (extent > 1)
        block = (tiling.skip + 1) * tiling.spacing if tiling.blocks > 1 else 0
        placements = {
            "x": (tiling.origin, 0, tiling.spacing),
            "h": (0, block, tiling.spacing),
            "y": (-tiling.skip, tiling.step, 1),
        }
        axes.append(ViewAxis(extent, stride, *placements[role]))
    return axes


def _read(value: complex, read_mode: ReadMode) -> complex:
    bad = not cmath.isfinite(value) if read_mode == "nonfinite_to_zero" else cmath.isnan(value)
    return float(bad) if read_mode == "is_nan" else 0 if bad and read_mode != "unchanged" else value


def view_of(
    target: Target, layout: Layout, dtype: np.dtype[Any], writing: bool, boundary: Boundary | None
) -> View:
    """Return the view of an array with the strides of a tile's axes, as elements of `dtype`.

    It is zero outside, unless it has a `boundary`.
    """
    dtypes = (dtype, layout.dtype) if writing else (layout.dtype, dtype)
    *gaps, last = [abs(stride) or math.inf for stride in layout.strides]
    crossed = min(gaps, default=last) < last < math.inf
    gap = [n for n in GAPS if n * layout.dtype.itemsize == layout.strides[-1] and not writing]
    kind = target, dtypes, layout.read_mode
    convert = transposer(*kind) if crossed and not gap else converter(*kind, *gap)
    return View(
        convert=divider(target, dtype, layout.floor) if layout.floor else convert,
        writes=writing,
        dense=layout == Layout((*layout.strides[:-1], dtype.itemsize), dtype),
        item_bytes=dtype.itemsize,
        boundary=BOUNDARIES.index(boundary or "constant"),
        fill=address_of(ZEROS),
        copy=converter(target, (dtype, dtype), "unchanged"),
        zero_outside=boundary is None,
        crossed=crossed,
    )


class ViewTables:
    """The `View` of one array of a plan, for a tile with rows of `row_bytes`, and its axes."""

    def __init__(
        self,
        target: Target,
        plan: Plan,
        role: Role,
        layout: Layout,
        row_bytes: int,
        hints: tuple[Sequence[int], Sequence[int]],
        loops: Sequence[Loop],
    ) -> None:
        problem, axes = plan.problem, _axes(plan, role, layout.strides)
        widened = plan.form == "complex" and plan.method != "direct"
        dtype = np.dtype(_COMPLEX.get(problem.dtype, problem.dtype) if widened else problem.dtype)
        boundary = problem.boundary if role == "x" and not problem.zero_extended else None
        channel = axes.pop() if plan.line.channels > 1 else None
        *strides, gap = [a.stride * a.spacing for a in axes[plan.outer :]]
        strides = [n * (a.extent > 1) for n, a in zip(strides, axes[plan.outer :], strict=False)]
        own = layout._replace(strides=(*strides, channel.stride if channel else gap))
        view = view_of(target, own, dtype, role == "y", boundary)
        if view.crossed:
            row_bytes = max(
                row_bytes, plan.tilings[len(axes) - 1].length * plan.line.channels * dtype.itemsize
            )
        if (boundary and problem.fill != 0) or row_bytes > ZEROS.nbytes:
            fill = _read(problem.fill if boundary else 0, layout.read_mode)
            self._fill = np.full(row_bytes // dtype.itemsize, fill, dtype)
            view = view._replace(fill=address_of(self._fill))
        if channel:
            size = dtype.itemsize
            gaps = (channel.stride, size)[:: -1 if role == "y" else 1]
            view = view._replace(
                convert=channel_converter(target, view.convert, plan.line.channels, *gaps),
                copy=channel_converter(target, view.copy, plan.line.channels, size, size),
                dense=view.dense and gap == plan.line.channels * size,
                item_bytes=plan.line.channels * size,
            )
        ahead, beyond = (
            sum([a.stride * a.spacing * n for a, n in zip(axes[plan.outer :], hint, strict=True)])
            for hint in hints
        )
        moves = [
            axes[loop.index].stride * getattr(loop, role) for loop in loops[-1:] if role != "y"
        ]
        if moves and gap < 0:  # It is prefetched upwards, from its other end.
            moves.append(gap * plan.tilings[len(axes) - 1].length)
        self.axes = axes
        self.view = view._replace(
            ahead=0 if view.crossed else ahead, next_box=beyond, next_tile=sum(moves)
        )
        self.table = Table([self.view])
