"""Planning a pipeline for the `simd` engine: its cost, its bands, and a plan for each pass.

The cost of a pass is counted in taps: the length of the dense filter that would take as long.
`_plan/pipelines.py` defines the kinds of pass: "dense", "box", and those that list their samples.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from pac_array._math.numbers import ceil_div, even_step, round_up
from pac_array._plan.limits import DIRECT_ROWS
from pac_array._plan.pipelines import MIRROR_SIGNS, Band, Pass, PassKind, Pipeline
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Tiling
from pac_array._planner.costs.model import CostModel
from pac_array._planner.costs.simd import ROW_VECTORS, row_sum_cost, streaming_cost
from pac_array._planner.direct import direct_plan, plan_with_row_axis
from pac_array._planner.tilings import is_batch
from pac_array._problem import Problem

# A band of this size stays in the second-level cache, or nearly. Smaller bands would be more
# numerous, and each costs some microseconds of Python.
BAND_BYTES = 512 << 10
CACHE_LINE_BYTES = 64
# In sizing a band, an element of a narrower dtype counts as this many bytes.
LEAST_ITEM_BYTES = 4
# With a multiple of this many rows in a band, an even or odd pass has whole register blocks down
# the columns, and whole vectors in a transposed tile.
PAIRED_ROWS = 24
# A box filter of any length takes as long as this many taps.
BOX_TAPS = 10
# The reading and writing of any pass take as long as this many taps.
PASS_TAPS = 4
# A pass that lists its samples shares no loads between outputs, so a sample costs this many taps.
SPARSE_SAMPLE_TAPS = 1.5
# A sample of an even or odd pass shares its multiplication with another, and costs this many.
PAIRED_SAMPLE_TAPS = 0.75
# Such a pass may still stage its whole window. Each sample of the window costs this many taps.
STAGED_SAMPLE_TAPS = 0.01
# Along a row, the loads of an even or odd pass straddle cache lines. With this many taps, a pass
# into float32 gains 7 % by transposing its tiles, if it has this many rows to fill vectors with.
MIN_TRANSPOSED_TAPS = 41
MIN_TRANSPOSED_ROWS = 32
# A transposed tile has this many outputs along the filter, so that few samples are staged twice.
TRANSPOSED_OUTPUTS = 240


def taps_cost(problem: Problem, model: CostModel, taps: float) -> float:
    """Return the time to compute the outputs of `problem` by passes that cost `taps` in all."""
    parts = 1 if problem.is_real else 2  # The reals in one element.
    vectors = ceil_div(parts * math.prod(problem.y_shape), model.lanes(problem.dtype))
    return row_sum_cost(vectors, ROW_VECTORS, taps, parts) + streaming_cost(problem)


def pipeline_cost(passes: Sequence[Pass], model: CostModel) -> float:
    """Return the time of a pipeline, as if every pass had as many outputs as the last."""
    taps = sum(_equivalent_taps(pass_) + PASS_TAPS for pass_ in passes)
    return taps_cost(passes[-1].problem, model, taps)


def _equivalent_taps(pass_: Pass) -> float:
    """Return the length of the dense filter whose sums would take as long as those of a pass."""
    if pass_.positions:  # It lists its samples. `problem.taps` is the size of its whole window.
        sample_taps = PAIRED_SAMPLE_TAPS if pass_.kind in MIRROR_SIGNS else SPARSE_SAMPLE_TAPS
        return sample_taps * len(pass_.sample_positions) + STAGED_SAMPLE_TAPS * pass_.problem.taps
    if pass_.kind == "box":
        return BOX_TAPS
    return pass_.problem.taps


def plan_pipeline(passes: tuple[Pass, ...], model: CostModel, banded: bool) -> Pipeline:
    """Divide the result into bands, and plan each pass of each band.

    Unless the pipeline is `banded`, the whole result is one band.
    """
    y_shape = passes[-1].problem.y_shape
    band_shape = _band_shape(passes) if banded else y_shape
    slices_by_axis = [
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for length, side in zip(y_shape, band_shape, strict=True)
    ]
    cached_plan = functools.cache(_pass_plan)  # Most bands have the same problems.
    bands = []
    for y_box in itertools.product(*slices_by_axis):
        # Go backwards: the samples that a pass reads are the outputs needed from the pass before.
        needed = y_box
        plans = []
        for pass_ in reversed(passes):
            band_problem, needed, _ = pass_.problem.cropped(needed)  # The boxes of x and of h.
            plans.append(cached_plan(band_problem, model, pass_.kind, pass_.result_dtype))
        plans.reverse()
        x_corner = tuple([interval.start for interval in needed])
        y_corner = tuple([interval.start for interval in y_box])
        bands.append(Band(tuple(plans), x_corner, y_corner))
    return Pipeline(passes, bands, pipeline_cost(passes, model))


def _pass_plan(problem: Problem, model: CostModel, kind: PassKind, result_dtype: str) -> Plan:
    """Return the plan of one pass over one band."""
    ndim = len(problem.axes)
    is_transposed = (
        kind in MIRROR_SIGNS
        and result_dtype == "float32"
        and problem.h_shape[-1] >= MIN_TRANSPOSED_TAPS
        and ndim > 1
        and problem.y_shape[-2] >= MIN_TRANSPOSED_ROWS
    )
    if is_transposed:
        all_axes = list(range(ndim))
        plan = plan_with_row_axis(problem, model, all_axes, ndim - 2, channels=1, box_filter=False)
        outputs = even_step(problem.y_shape[-1], TRANSPOSED_OUTPUTS)
        return _with_step(plan, plan.inner[-2], round_up(outputs, PAIRED_ROWS))
    plan = direct_plan(problem, model, box_filter=kind == "box")
    return _with_odd_pitch(plan) if kind in MIRROR_SIGNS else plan


def _with_odd_pitch(plan: Plan) -> Plan:
    """Lengthen the rows of a filter that runs down the columns, to an odd number of cache lines.

    The rows of a staged window then fall into different sets of the cache. Otherwise they evict one
    another, and a Gaussian of 65 taps on a colour image takes a quarter longer.
    """
    row = plan.inner[-1]
    if not row.batch or row.tiles == 1:
        return plan
    # The planner divides a long row into whole register blocks, of an even number of lines.
    item_bytes = np.dtype(plan.problem.dtype).itemsize * plan.line.channels
    step = row.step + CACHE_LINE_BYTES // math.gcd(CACHE_LINE_BYTES, item_bytes)
    return _with_step(plan, row, step)


def _with_step(plan: Plan, old: Tiling, step: int) -> Plan:
    """Return a direct plan whose tiles have `step` outputs along the axis of the tiling `old`."""
    tiles = ceil_div(plan.problem.y_shape[old.axis], step)
    new = old._replace(length=old.length + step - old.step, step=step, tiles=tiles)
    tilings = tuple(new if tiling is old else tiling for tiling in plan.tilings)
    return dataclasses.replace(plan, tilings=tilings)


def _band_shape(passes: Sequence[Pass]) -> list[int]:
    """Return the shape of a band, so that an array between two passes has about `BAND_BYTES`.

    Leading batch axes are taken one element at a time, while one element exceeds `BAND_BYTES`.
    The next axis is divided, and a band has the whole of every later axis.
    """
    shape = list(passes[-1].problem.y_shape)
    if len(passes) == 1:  # There is no array between passes to keep in cache.
        return shape
    item_bytes = max(
        LEAST_ITEM_BYTES, *[np.dtype(pass_.result_dtype).itemsize for pass_ in passes[:-1]]
    )
    for index in range(len(shape)):
        fitting = BAND_BYTES // (item_bytes * math.prod(shape[index + 1 :]))
        if fitting == 0 and all(is_batch(pass_.problem.axes[index]) for pass_ in passes):
            shape[index] = 1
        else:
            shape[index] = _band_length(passes, index, fitting)
            break
    return shape


def _band_length(passes: Sequence[Pass], index: int, fitting: int) -> int:
    """Return the length of a band along axis `index`, of which `fitting` elements fit the cache."""
    outputs = passes[-1].problem.y_shape[index]
    for pass_ in passes[1:]:
        if pass_.problem.boundary == "wrap" and not is_batch(pass_.problem.axes[index]):
            return outputs  # This pass needs both ends of the result of the pass before.
    all_taps = 0
    # The kernels take rows in groups: of `DIRECT_ROWS`, of the length of a box filter, or of
    # `PAIRED_ROWS`.
    multiple = DIRECT_ROWS
    for pass_ in passes:
        taps = pass_.problem.axes[index].taps
        all_taps += taps
        if pass_.kind == "box":
            multiple = max(multiple, taps)
        elif pass_.kind in MIRROR_SIGNS and taps > 1:
            multiple = PAIRED_ROWS
    # Neighbouring bands both read the samples where their windows overlap, so a band is not made
    # much shorter than the filters.
    longest = max(fitting, all_taps // 2)
    return round_up(even_step(outputs, longest), multiple)
