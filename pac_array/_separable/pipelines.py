"""Bind a pipeline of direct sums to its weights, as a function on NumPy arrays.

`_plan/pipelines.py` defines the passes, `_planner/pipelines.py` chooses the bands, and an engine
runs them. This module joins the three. Only the function that it returns runs on each call.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pac_array._arrays.library import Array
from pac_array._cache import cache
from pac_array._core.engines import engine
from pac_array._engines.interface import BuiltinCall, PipelineExecutor
from pac_array._plan.pipelines import Pass
from pac_array._planner.direct import SHORT_AXIS
from pac_array._planner.pipelines import plan_pipeline
from pac_array._planner.tilings import MOST_CHANNELS
from pac_array._problem import Shape

BoundPipeline = Callable[[Array, Array, int | None], Array]
"""A function ``(x, out, workers) -> y``. It is like a `BoundCall` that already has its filter."""


class WeightedPass(NamedTuple):
    """A pass with its weights.

    `Pass` itself holds no weights, so that filters of the same structure share a planned pipeline.
    """

    spec: Pass
    """The problem, the kind of sum and the dtype of the result."""
    weights: Array
    """The numbers that the pass multiplies by. See `PassKind` in `_plan/pipelines.py`."""


def _make_executor(engine_name: str, passes: tuple[Pass, ...], banded: bool) -> PipelineExecutor:
    pipeline = plan_pipeline(passes, engine(engine_name).model(), banded)
    return engine(engine_name).pipeline(pipeline)


def bind_pipeline(engine_name: str, weighted_passes: Sequence[WeightedPass]) -> BoundPipeline:
    """Return a function that runs the passes in order, and fills `out` where it can."""
    passes, weights = zip(*weighted_passes, strict=True)
    banded = True
    executor = cache.build(_make_executor, engine_name, passes, banded)
    prepared = executor.prepare(weights)
    dtype = np.dtype(passes[-1].result_dtype)
    new_result = engine(engine_name).allocator(passes[-1].problem.y_shape, dtype)

    def call(x: Array, out: Array, workers: int | None) -> Array:
        y = new_result() if out is None or np.may_share_memory(x, out) else out
        executor.run(x, prepared, y, workers)
        return y

    return call


def bind_bucket(
    engine_name: str,
    weighted_passes: Sequence[WeightedPass],
    x_dtype: np.dtype[Any],
    most_size: int,
) -> BuiltinCall | None:
    """Return the built-in that runs the passes on any x of one shape bucket, or None if none can.

    The passes must be for a shape from `shape_bucket`, and each must give a result of that shape.
    The built-in takes an x in C order, of at most `most_size` elements.
    """
    passes, weights = zip(*weighted_passes, strict=True)
    banded = False
    executor = cache.build(_make_executor, engine_name, passes, banded)
    return executor.bucket_builtin(x_dtype, executor.prepare(weights), most_size)


def shape_bucket(shape: Shape) -> Shape:
    """Round a shape up, so that arrays of similar shapes can share one planned pipeline.

    Lengths up to `SHORT_AXIS` stay, and the others go up to a power of two: (100, 200, 3) becomes
    (128, 256, 3). The planner may take a last axis of up to `MOST_CHANNELS` as channels, and such a
    plan fits only that exact length. So a last axis that is rounded is also made longer than that.
    """
    bucket = []
    for length in shape:
        bucket.append(length if length <= SHORT_AXIS else 1 << (length - 1).bit_length())
    if SHORT_AXIS < bucket[-1] <= MOST_CHANNELS:
        bucket[-1] = 2 * MOST_CHANNELS
    return tuple(bucket)
