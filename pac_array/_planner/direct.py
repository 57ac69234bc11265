"""Plans for the direct sum.

A tile of a direct sum is a stack of *rows* of outputs. The rows lie along one axis, the *row axis*,
and are computed in vectors. The tile is sized by rules of thumb, so that its window stays in cache,
and the cost model only chooses the row axis. The *halo* is the ``taps - 1`` samples by which a
window is longer than its outputs. `stencils.py` chooses the tiles for a GPU.

Throughout, `widths` is the number of taps along each axis, and 1 along a batch axis.
"""

import math

from pac_array._math.numbers import ceil_div, even_step, round_up
from pac_array._plan.limits import DIRECT_ROWS, uses_dot_products
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Line, Tiling
from pac_array._planner.costs.model import CostModel, real_bytes
from pac_array._planner.costs.simd import MULTIPLY_ADD_NANOSECONDS, ROW_VECTORS
from pac_array._planner.tilings import batch_tiling, channels_of, is_batch
from pac_array._problem import Problem, Shape

# A row of this size is long enough to hide the time of setting it up.
ROW_BYTES = 8192
# The rows of x that one row of outputs reads should fit in this size, to stay in cache. A tall
# filter therefore gets shorter rows, down to `SHORTEST_ROW_BYTES`.
WINDOW_BYTES = 160 << 10
SHORTEST_ROW_BYTES = ROW_BYTES // 8
# A row of strided dot products spans this much of x.
STRIDED_ROW_BYTES = 4 * ROW_BYTES
# The usual number of rows in a tile. A tile of short rows has more, until it fills `TILE_BYTES`.
TILE_ROWS = 32
TILE_BYTES = 16 << 10
# For a box filter, the limit on a row's length is raised to at least this many filter lengths. The
# halo then adds about an eighth.
ROW_BOXES = 8
# A tile takes all of an axis this short, if it has enough rows left. It is then fitted to the
# kernel's groups of rows, like any other axis.
SHORT_AXIS = 8


def least_direct_cost(problem: Problem, model: CostModel) -> float:
    """Return a lower bound on the time of a direct sum: that of its vector multiply-adds alone.

    The bound is 0 for an engine that has no vectors.
    """
    lanes = model.lanes(problem.dtype)
    if lanes == 1:
        return 0
    return MULTIPLY_ADD_NANOSECONDS * problem.taps * math.prod(problem.y_shape) / lanes


def tile_side(axis_count: int, rows: int = TILE_ROWS) -> int:
    """Return the side of a cube with `axis_count` axes that holds about `rows` rows, at least 2."""
    return max(2, round(math.pow(rows, 1 / max(axis_count, 1))))


def direct_plan(problem: Problem, model: CostModel, box_filter: bool = False) -> Plan:
    """Return the cheapest direct sum.

    The row axis is the innermost axis, or the longest, or the one before the channels.

    A `box_filter` is a "box" pass of a pipeline. It spends as long on a sample of the halo as on an
    output, so its tiles are sized in multiples of the filter.
    """
    if model.has_thread_blocks:
        from pac_array._planner.stencils import stencil_tilings  # A CPU program never loads it.

        tilings = stencil_tilings(problem)
        cost = model.direct_cost(problem, tilings, channels=1)
        return Plan(problem, "direct", model.engine, tilings, nanoseconds=cost)
    # A tile has one filter and one term at a time. So it cannot extend along a batch axis on which
    # h varies (`taps` > 1), or which is summed (`terms` > 1).
    tile_axes = [
        index
        for index, axis in enumerate(problem.axes)
        if not axis.batch or axis.taps == axis.terms == 1
    ]
    longest = max(tile_axes, key=problem.y_shape.__getitem__)
    plans = [
        plan_with_row_axis(problem, model, tile_axes, row_axis, channels=1, box_filter=box_filter)
        for row_axis in dict.fromkeys([tile_axes[-1], longest])  # Each axis once.
    ]
    last = len(problem.axes) - 1
    channels = channels_of(problem) if tile_axes[-2:] == [last - 1, last] else 1
    if channels > 1:
        plans.append(plan_with_row_axis(problem, model, tile_axes, last - 1, channels, box_filter))
    return min(plans, key=lambda plan: plan.nanoseconds)


def plan_with_row_axis(
    problem: Problem,
    model: CostModel,
    tile_axes: list[int],
    row_axis: int,
    channels: int,
    box_filter: bool,
) -> Plan:
    """Return the direct sum whose tiles extend along `tile_axes`, with rows along `row_axis`.

    If `channels` is above 1, the last of `tile_axes` holds the channels, and lies within the rows.
    """
    parts = 1 if problem.is_real else 2  # The reals in one element.
    lanes = max(1, model.lanes(problem.dtype) // parts)  # The elements in one vector.
    item_bytes = parts * real_bytes(problem.dtype) * channels  # One position of a row.
    widths = problem.widths

    # The rows are stacked along the other axes of the tile. The axes that have taps come last,
    # because neighbouring rows along such an axis can share their loads of x.
    without_channels = tile_axes[:-1] if channels > 1 else tile_axes
    stacked_axes = [index for index in without_channels if index != row_axis]
    stacked_axes.sort(key=lambda index: widths[index] > 1)
    filter_rows = widths[stacked_axes[-1]] if stacked_axes else 1

    along_rows = problem.axes[row_axis]
    taps, outputs, stride = along_rows.taps, along_rows.outputs, along_rows.stride
    if stride > 1 and channels == 1 and uses_dot_products(outputs, taps, lanes, stride):
        hop = stride  # Dot products step over the stride, and need no phases: see `_direct_tiling`.
        row_step = even_step(outputs, ceil_div(STRIDED_ROW_BYTES, item_bytes * stride))
    else:
        hop = 1
        box_taps = taps if box_filter else 0
        row_step = _row_step(outputs, item_bytes, lanes, filter_rows, box_taps)
    # With at least as many rows as the filter, the halo at most doubles a 2-D tile's window.
    rows = max(TILE_ROWS, filter_rows, TILE_BYTES // (row_step * item_bytes))
    steps = _stacked_steps(problem.y_shape, widths, stacked_axes, rows, box_filter)

    outer_axes = [index for index in range(len(problem.axes)) if index not in tile_axes]
    tilings = [batch_tiling(problem, index) for index in outer_axes]
    tilings += [_direct_tiling(problem, index, steps[index]) for index in stacked_axes]
    tilings.append(_direct_tiling(problem, row_axis, row_step, hop))
    cost = model.direct_cost(problem, tilings, channels)  # It takes channels as a count.
    if channels > 1:
        tilings.append(batch_tiling(problem, tile_axes[-1], channels))
    line = Line(channels=channels)  # A direct sum has no leaf, and uses only this field.
    return Plan(problem, "direct", model.engine, tuple(tilings), line=line, nanoseconds=cost)


def _row_step(outputs: int, item_bytes: int, lanes: int, filter_rows: int, box_taps: int) -> int:
    """Return the length of a tile's rows, along an axis that has `outputs` outputs in all.

    `filter_rows` is the filter's length along the innermost stacked axis. `box_taps` is the length
    of a box filter along the row axis, or 0 for any other filter.
    """
    row_bytes = min(max(WINDOW_BYTES // filter_rows, SHORTEST_ROW_BYTES), ROW_BYTES)
    longest = max(row_bytes // item_bytes, lanes, ROW_BOXES * box_taps)
    if outputs <= longest:
        return outputs
    # The kernel sums `ROW_VECTORS` vectors at a time.
    return round_up(even_step(outputs, longest), ROW_VECTORS * lanes)


def _stacked_steps(
    y_shape: Shape, widths: Shape, stacked_axes: list[int], rows: int, box_filter: bool
) -> dict[int, int]:
    """Return a tile's number of outputs along each of `stacked_axes`, for about `rows` rows in all.

    Each of the n axes that have taps gets about ``rows ** (1 / n)`` outputs, so that the halo is
    small. The axis with the fewest outputs is sized first, and leaves to the others what it cannot
    use. The axes without taps get the rows that are left then, innermost first.
    """
    with_taps = [index for index in stacked_axes if widths[index] > 1]
    with_taps.sort(key=y_shape.__getitem__)
    without_taps = [index for index in reversed(stacked_axes) if widths[index] <= 1]
    steps = {}
    for done, index in enumerate(with_taps + without_taps):
        outputs = y_shape[index]
        if outputs <= min(SHORT_AXIS, rows):
            steps[index] = outputs
        elif widths[index] > 1:
            steps[index] = even_step(outputs, tile_side(len(with_taps) - done, rows))
        else:
            steps[index] = even_step(outputs, rows)
        rows = max(rows // steps[index], 1)
    if with_taps:
        # The kernel takes the rows of the innermost stacked axis in groups: of the filter's length
        # for a box filter, and else of `DIRECT_ROWS`.
        innermost = stacked_axes[-1]
        if box_filter:
            whole_boxes = max(steps[innermost] // widths[innermost], 1)
            steps[innermost] = whole_boxes * widths[innermost]
        else:
            steps[innermost] = round_up(steps[innermost], DIRECT_ROWS)
    return steps


def _direct_tiling(problem: Problem, index: int, step: int, hop: int = 1) -> Tiling:
    """Return the tiling of axis `index` into tiles of `step` outputs.

    A tile holds every `spacing`-th sample of x, and the windows of consecutive outputs start `hop`
    of those samples apart, so ``hop * spacing`` is the stride. Dot products use ``hop = stride``.
    All other kernels use ``hop = 1``, and take one phase at a time.
    """
    axis = problem.axes[index]
    spacing = axis.stride // hop
    halo = 0 if axis.batch else (axis.taps - 1) // spacing  # That of the longest phase.
    return Tiling(
        axis=index,
        length=(step - 1) * hop + halo + 1,
        step=step,
        tiles=ceil_div(axis.outputs, step),
        origin=axis.start - halo * spacing,
        batch=is_batch(axis),  # That includes a convolved axis with one tap and no shift.
        phases=min(spacing, axis.taps),
        spacing=spacing,
    )
