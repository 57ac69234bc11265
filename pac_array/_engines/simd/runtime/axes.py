"""Writing the table at `Binding.axes`, which tells a driver where each tile lies in its arrays.

The table has three `ViewAxis` records for each axis, one each for x, h and y. A `JobLoop` follows
for each loop over the tiles, innermost first. No other Python module writes such a table.

The fast path writes such a table for every new shape. A named tuple takes several times as long to
build as a plain one, so the functions here return plain tuples in the order of the record's fields:

    ViewAxis   extent, stride, origin, visible_elements (0 for all), spacing
    JobLoop    steps, axis, spectrum, x, h, y
"""

import itertools
import operator
from collections.abc import Sequence

from pac_array._engines.simd.runtime.records import Table, ViewAxis
from pac_array._plan.fast_path import FastPlan
from pac_array._problem import Axis, Shape

Row = tuple[int, ...]

UNUSED_AXIS: Row = ViewAxis(extent=0, stride=0, origin=0, visible_elements=0, spacing=1)
"""The axis of an array that a job does not have."""


def signal_axis(extent: int, stride: int, origin: int, spacing: int = 1) -> Row:
    """Return a `ViewAxis` of x. The first tile starts at sample `origin`, which may be negative."""
    return extent, stride, origin, 0, spacing


def filter_axis(extent: int, stride: int, part: int = 0, spacing: int = 1) -> Row:
    """Return a `ViewAxis` of h. If h is taken in parts, each tile sees only `part` taps."""
    return extent, stride, 0, part, spacing


def result_axis(extent: int, stride: int, skip: int, step: int) -> Row:
    """Return a `ViewAxis` of y. Each tile drops `skip` positions and stores the next `step`."""
    return extent, stride, -skip, step, 1


def axis_table(axes: Sequence[Row], loops: Sequence[Row]) -> Table:
    """Return the table. Each of `axes` joins the `ViewAxis` records of x, h and y."""
    return Table([*axes, *loops])


def fast_path_table(
    axes: Sequence[Axis],
    plan: FastPlan,
    x_strides: Sequence[int],
    item_bytes: tuple[int, int],
    spectrum_bytes: int,
) -> tuple[Table, Shape, int, int, int]:
    """Write the table of a `FastPlan`. `item_bytes` are the sizes of a tap and of an output.

    y is in C order, and so is h once its axes are in the plan's order. The first tiles in the
    numbering meet each filter once, and the filters are stored `spectrum_bytes` apart.

    Return the table, the shape of y, the stride of y along a tile's rows, and the numbers of tiles
    and of filters. `signal_axis`, `filter_axis` and `result_axis` are inlined here, to save the
    time of their calls.
    """
    h_stride, y_stride = item_bytes
    if plan.line.channels > 1:
        h_stride *= axes[-1].taps
    y_shape = tuple([axis.outputs for axis in axes])
    y_strides = list(itertools.accumulate(y_shape[:0:-1], operator.mul, initial=y_stride))[::-1]
    rows, filter_loops, other_loops = [], [], []
    tile_count = filter_count = 1
    for n in range(len(plan.order) - 1, -1, -1):  # From the innermost axis to the outermost.
        index = plan.order[n]
        samples, taps, outputs, _, is_batch, _ = axes[index]
        _, step, count, origin, skip = plan.axis_tiles[n]
        is_broadcast = is_batch and samples == 1
        of_x = (outputs, 0, 0, 0, 1) if is_broadcast else (samples, x_strides[index], origin, 0, 1)
        of_h = taps, h_stride, 0, 0, 1
        of_y = outputs, y_strides[index], -skip, step, 1
        rows.append(of_x + of_h + of_y)
        if is_batch and taps > 1:  # A `JobLoop` that moves all three arrays.
            filter_loops.append((count, n, filter_count * spectrum_bytes, 1, 1, 1))
            filter_count *= count
        else:  # A `JobLoop` that moves x and y, but not h.
            other_loops.append((count, n, 0, step, 0, step))
        h_stride *= taps
        tile_count *= count
    table = Table(rows[::-1] + filter_loops + other_loops)
    return table, y_shape, y_strides[plan.order[-1]], tile_count, filter_count
