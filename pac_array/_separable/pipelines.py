"""A chain of passes on NumPy arrays, planned and ready to run."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pac_array._arrays.library import Array
from pac_array._cache import cache
from pac_array._core.engines import engine
from pac_array._engines.interface import PipelineExecutor
from pac_array._plan.pipelines import Pass
from pac_array._planner.direct import SHORT_AXIS
from pac_array._planner.pipelines import plan_pipeline
from pac_array._planner.tilings import MOST_CHANNELS
from pac_array._problem import Shape

BoundPipeline = Callable[[Array, Array, int | None], Array]
"""Takes x, out and workers, like a `BoundCall` that has its filter."""


class WeightedPass(NamedTuple):
    """A pass with its weights."""

    how: Pass
    weights: Array


def _planned(name: str, passes: tuple[Pass, ...], banded: bool) -> PipelineExecutor:
    return engine(name).pipeline(plan_pipeline(passes, engine(name).model(), banded))


def bind_pipeline(
    name: str, summed: Sequence[WeightedPass], bucketed: bool = False
) -> BoundPipeline:
    """Return the passes on the engine of this name.

    If they are `bucketed`, they take any x that `shape_bucket` rounds up to theirs.
    """
    passes, weights = zip(*summed, strict=True)
    pipeline = cache.build(_planned, name, passes, not bucketed)
    prepared, dtype = pipeline.prepare(weights), np.dtype(passes[-1].stored)
    new_result = engine(name).allocator(passes[-1].problem.y_shape, dtype)

    def call(x: Array, out: Array, workers: int | None) -> Array:
        y = new_result() if out is None or np.may_share_memory(x, out) else out
        pipeline.run(x, prepared, y, workers)
        return y

    def call_smaller(x: Array, out: Array, workers: int | None) -> Array:
        usable = out is not None and out.flags.c_contiguous and not np.may_share_memory(x, out)
        y = out if usable else np.empty(x.shape, dtype)
        pipeline.run(np.ascontiguousarray(x), prepared, y, workers)
        return y

    return call_smaller if bucketed else call


@functools.lru_cache(maxsize=256)
def shape_bucket(shape: Shape) -> Shape:
    """Round up to powers of two, but for short axes. The last is then too long to be channels."""
    least = *[0] * (len(shape) - 1), 2 * MOST_CHANNELS
    return tuple(
        [
            n if n <= SHORT_AXIS else max(1 << (n - 1).bit_length(), k)
            for n, k in zip(shape, least, strict=True)
        ]
    )
