"""Writing the table at `Binding.axes`, which tells a driver where each tile lies in its arrays.

The table has three `ViewAxis` records for each axis, one each for x, h and y. A `JobLoop` follows
for each loop over the tiles, innermost first. No other Python module knows this layout.

The fast path writes such a table for every new shape. A named tuple takes several times as long to
build as a plain one, so the functions here return plain tuples in the order of the record's fields:

    ViewAxis   extent, stride, origin, visible_elements (0 for all), spacing
    JobLoop    steps, axis, spectrum, x, h, y
"""

from collections.abc import Sequence

from pac_array._engines.simd.runtime.records import AXIS_WORDS, JobLoop, Table, ViewAxis
from pac_array._math.numbers import ceil_div
from pac_array._plan.fast_path import AxisTiles
from pac_array._plan.tiles import Tiling
from pac_array._problem import Axis, Role, Shape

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
    """Return the table. Each of `axes` is the axis of x, that of h and that of y, concatenated."""
    return Table([*axes, *loops])


def fast_path_table(
    axes: Sequence[Axis], tiles: Sequence[AxisTiles], x_strides: Shape, h_strides: Shape, item: int
) -> tuple[Table, Shape, Shape, int]:
    """Write the table of a `FastPlan`, for a y in C order whose elements have `item` bytes.

    Return the table, the shape of y, the outputs of a tile along each axis, and the tile count.
    `signal_axis`, `filter_axis` and `result_axis` are written out here, since each Python call
    counts on this route.
    """
    rows, loops, y_shape, steps = [], [], [], []
    y_stride = item
    tile_count = 1
    for n in range(len(axes) - 1, -1, -1):  # From the last axis to the first.
        samples, taps, outputs, _, _, _ = axes[n]
        _, step, count, origin, skip = tiles[n]
        of_x = samples, x_strides[n], origin, 0, 1
        of_h = taps, h_strides[n], 0, 0, 1
        of_y = outputs, y_stride, -skip, step, 1
        rows.append(of_x + of_h + of_y)
        loops.append((count, n, 0, step, 0, step))  # A `JobLoop` that moves x and y, but not h.
        y_shape.append(outputs)
        steps.append(step)
        y_stride *= outputs
        tile_count *= count
    return Table(rows[::-1] + loops), tuple(y_shape[::-1]), tuple(steps[::-1]), tile_count


def _word_of(role: Role, field: str) -> int:
    """Return the index of one field of a `ViewAxis`, among the words of one axis."""
    return "xhy".index(role) * len(ViewAxis._fields) + ViewAxis._fields.index(field)


# The words that depend on the sizes, for `resized` and for the tiny sums of the fast path.
X_EXTENT, X_STRIDE, X_ORIGIN = (_word_of("x", name) for name in ("extent", "stride", "origin"))
Y_EXTENT, Y_STRIDE, Y_VISIBLE = (
    _word_of("y", name) for name in ("extent", "stride", "visible_elements")
)
_LOOP_STEPS, _LOOP_AXIS = (JobLoop._fields.index(name) for name in ("steps", "axis"))


def resized(
    table: Table, tilings: Sequence[Tiling], shape: Shape, x_strides: Shape, y_strides: Shape
) -> tuple[Table, int]:
    """Return a copy of a table for an x and a y of this `shape`, and the new number of tiles.

    `tilings` are those of the table's axes. Every loop must be over the tiles of one axis.
    """
    table = Table([table.words])
    words = table.words
    start = 0
    for tiling in tilings:
        words[start + X_EXTENT] = words[start + Y_EXTENT] = shape[tiling.axis]
        words[start + X_STRIDE] = x_strides[tiling.axis]
        words[start + Y_STRIDE] = y_strides[tiling.axis]
        start += AXIS_WORDS
    tiles = 1
    for loop_start in range(start, len(words), len(JobLoop._fields)):
        tiling = tilings[words[loop_start + _LOOP_AXIS]]
        words[loop_start + _LOOP_STEPS] = steps = ceil_div(shape[tiling.axis], tiling.step)
        tiles *= steps
    return table, tiles
