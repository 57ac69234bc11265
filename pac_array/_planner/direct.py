"""The tiles of a direct sum."""

import math

from pac_array._math.numbers import ceil_div, even_step, round_up
from pac_array._plan.limits import DIRECT_ROWS, uses_dot_products
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Line, Tiling
from pac_array._planner.costs.model import CostModel, real_bytes
from pac_array._planner.stencils import stencil_tilings
from pac_array._planner.tilings import batch_tiling, channels_of, is_batch
from pac_array._problem import Problem

# Rows are long enough to hide their set-up, and a filter's worth of them stays in cache.
ROW_BYTES, WINDOW_BYTES = 8192, 160 << 10
TILE_ROWS = 32
# A tile of short rows has more of them, up to this size.
TILE_BYTES = 16 << 10
# The halo then adds an eighth to a row.
ROW_BOXES = 8
# An axis this short is never cut while there are rows to spare.
SHORT_AXIS = 8


def least_direct_cost(problem: Problem, model: CostModel) -> float:
    """Return a time that no direct sum beats: two vector multiply-adds in each cycle."""
    lanes = model.lanes(problem.dtype)
    return 0.3 * problem.taps * math.prod(problem.y_shape) / lanes if lanes > 1 else 0


def tile_side(others: int, rows: int = TILE_ROWS) -> int:
    """Return the most outputs of a tile along each of so many axes besides that of its rows."""
    return max(2, round(math.pow(rows, 1 / max(others, 1))))


def direct_plan(problem: Problem, model: CostModel, box: bool = False) -> Plan:
    """Return the best direct sum. Its rows lie along the innermost axis or the longest.

    A `box` spends as long on the halo of a tile as on its outputs, so its tiles are several boxes.
    """
    if model.has_thread_blocks:
        tilings = stencil_tilings(problem)
        cost = model.direct(problem, tilings, 1)
        return Plan(problem, "direct", model.engine, tilings, nanoseconds=cost)
    # A tile is thick along every axis but those on which the filter varies from tile to tile.
    thick = [
        n for n, axis in enumerate(problem.axes) if not axis.batch or axis.taps == axis.terms == 1
    ]
    lasts = dict.fromkeys([thick[-1], max(thick, key=problem.y_shape.__getitem__)])
    plans = [_plan(problem, model, thick, last, 1, box) for last in lasts]
    inner = len(problem.axes) - 1
    if thick[-2:] == [inner - 1, inner] and (channels := channels_of(problem)) > 1:
        plans.append(_plan(problem, model, thick, inner - 1, channels, box))
    return min(plans, key=lambda plan: plan.nanoseconds)


def _plan(
    problem: Problem, model: CostModel, thick: list[int], last: int, channels: int, box: bool
) -> Plan:
    parts = 1 if problem.is_real else 2
    lanes = max(1, model.lanes(problem.dtype) // parts)
    others = [n for n in (thick[:-1] if channels > 1 else thick) if n != last]
    others.sort(key=lambda n: problem.widths[n] > 1)  # Rows that have taps can share their loads.
    item, shape = parts * real_bytes(problem.dtype) * channels, problem.y_shape
    # Several tiles along the rows take eight vectors at a time.
    _, taps, *_, stride = problem.axes[last]
    hop = stride if channels == 1 and uses_dot_products(shape[last], taps, lanes, stride) else 1
    height = problem.widths[others[-1]] if others else 1
    row_bytes = min(max(WINDOW_BYTES // height, ROW_BYTES // 8), ROW_BYTES)
    row = even_step(
        shape[last],
        max(row_bytes // item, lanes, ROW_BOXES * taps * box)
        if hop == 1
        else ceil_div(4 * ROW_BYTES, item * hop),
    )
    row = row if row == shape[last] or hop > 1 else round_up(row, 8 * lanes)
    rows, steps = max(TILE_ROWS, height, TILE_BYTES // (row * item)), dict.fromkeys(others, 1)
    # Axes that have taps share the rows, shortest first, and batches get those that are left.
    summed = sorted((n for n in others if problem.widths[n] > 1), key=shape.__getitem__)
    for done, n in enumerate([*summed, *(n for n in reversed(others) if n not in summed)]):
        side = tile_side(len(summed) - done, rows) if n in summed else rows
        steps[n] = shape[n] if shape[n] <= min(SHORT_AXIS, rows) else even_step(shape[n], side)
        rows = max(rows // steps[n], 1)
    if others and others[-1] in summed:
        step = steps[others[-1]]
        steps[others[-1]] = (
            max(step - step % height, height) if box else round_up(step, DIRECT_ROWS)
        )

    tilings = [batch_tiling(problem, n) for n in range(len(problem.axes)) if n not in thick]
    tilings += [_tiling(problem, index, step) for index, step in steps.items()]
    tilings.append(_tiling(problem, last, row, hop))
    cost = model.direct(problem, tilings, channels)
    if channels > 1:
        tilings.append(batch_tiling(problem, thick[-1], channels))
    return Plan(
        problem,
        "direct",
        model.engine,
        tuple(tilings),
        line=Line(channels=channels),
        nanoseconds=cost,
    )


def _tiling(problem: Problem, index: int, step: int, hop: int = 1) -> Tiling:
    """Cut an axis whose outputs are `hop` positions apart. Any other stride is taken by phases."""
    axis = problem.axes[index]
    spacing = axis.stride // hop
    overlap = 0 if axis.batch else (axis.taps - 1) // spacing
    return Tiling(
        axis=index,
        length=(step - 1) * hop + overlap + 1,
        step=step,
        tiles=ceil_div(axis.outputs, step),
        origin=axis.start - overlap * spacing,
        batch=is_batch(axis),
        phases=min(spacing, axis.taps),
        spacing=spacing,
    )
