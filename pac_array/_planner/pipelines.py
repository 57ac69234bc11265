"""The cost of a chain of passes, and its bands."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from pac_array._math.numbers import ceil_div, even_step, round_up
from pac_array._plan.limits import DIRECT_ROWS
from pac_array._plan.pipelines import Band, Pass, Pipeline
from pac_array._planner.costs.model import CostModel
from pac_array._planner.costs.simd import row_sum, streaming
from pac_array._planner.direct import direct_plan
from pac_array._planner.tilings import is_batch
from pac_array._problem import Problem

# A band stays in the second-level cache, or nearly. Each costs some microseconds of Python.
BAND_BYTES = 512 << 10
# A box of any length takes as long as so many taps, and so do a pass's own reading and writing.
BOX_TAPS, PASS_TAPS = 10, 4
# A listed sum shares no loads, and a tile may have to stage its whole window for it.
LISTED_TAPS, SKIPPED_TAPS = 1.5, 0.01


def taps_cost(problem: Problem, model: CostModel, taps: float) -> float:
    """Return the time of passes with so many taps in all."""
    parts = 1 if problem.is_real else 2
    vectors = ceil_div(parts * math.prod(problem.y_shape), model.lanes(problem.dtype))
    return row_sum(vectors, 8, taps, parts) + streaming(problem)


def pipeline_cost(passes: Sequence[Pass], model: CostModel) -> float:
    """Return the time of a chain."""

    def taps(one: Pass) -> float:
        if one.places:
            return LISTED_TAPS * len(one.samples) + SKIPPED_TAPS * one.problem.taps
        return BOX_TAPS if one.kind == "box" else one.problem.taps

    return taps_cost(passes[-1].problem, model, sum(taps(one) + PASS_TAPS for one in passes))


def _band_shape(passes: Sequence[Pass]) -> list[int]:
    """Take leading batch axes one element at a time, and cut the first axis that is left."""
    shape = list(passes[-1].problem.y_shape)
    item = max((np.dtype(one.stored).itemsize for one in passes[:-1]), default=0)
    for index in range(len(shape) if item else 0):
        axes = [one.problem.axes[index] for one in passes]
        count = BAND_BYTES // (max(item, 4) * math.prod(shape[index + 1 :]))
        if not count and all(map(is_batch, axes)):
            shape[index] = 1
            continue
        later = zip(passes[1:], axes[1:], strict=True)
        if not any(one.problem.boundary == "wrap" and not is_batch(a) for one, a in later):
            count = max(count, sum(axis.taps for axis in axes) // 2)  # The halo is read twice.
            even = even_step(shape[index], count)
            boxes = [a.taps for one, a in zip(passes, axes, strict=True) if one.kind == "box"]
            shape[index] = round_up(even, max([DIRECT_ROWS, *boxes]))
        break
    return shape


def plan_pipeline(passes: tuple[Pass, ...], model: CostModel, banded: bool) -> Pipeline:
    """Follow each band of the result back through the passes. Most of them have the same plans."""
    plan, bands = functools.cache(direct_plan), []
    shape = passes[-1].problem.y_shape
    sides = zip(shape, _band_shape(passes) if banded else shape, strict=True)
    cuts = ([slice(n, min(n + side, end)) for n in range(0, end, side)] for end, side in sides)
    for outputs in itertools.product(*cuts):
        box, plans = outputs, []
        for one in reversed(passes):
            local, box, _ = one.problem.cropped(box)
            plans.append(plan(local, model, one.kind == "box"))
        x_corner, y_corner = (tuple(side.start for side in own) for own in (box, outputs))
        bands.append(Band(tuple(plans[::-1]), x_corner, y_corner))
    return Pipeline(passes, bands, pipeline_cost(passes, model))
