"""A `Pipeline` on whole NumPy arrays: the reference for what each way of summing means."""

from collections.abc import Sequence

import numpy as np

from pac_array._arrays.library import Array
from pac_array._arrays.windows import extended
from pac_array._engines.interface import PreparedFilter
from pac_array._plan.pipelines import MIRRORS, Pass, Pipeline


def _summed(x: Array, one: Pass, weights: Array) -> Array:
    problem = one.problem
    padded = extended(x.astype(problem.dtype), problem, problem.fill)

    def samples(place: int) -> Array:
        corner = np.unravel_index(place, problem.h_shape)
        return padded[tuple(slice(a, a + n) for a, n in zip(corner, problem.y_shape, strict=True))]

    def folded(place: int) -> Array:
        if one.kind not in MIRRORS or place == one.places[0]:
            return samples(place)
        return samples(place) + MIRRORS[one.kind] * samples(problem.taps - 1 - place)

    if one.kind == "box":
        return sum(weights[0] * samples(place) for place in range(problem.taps)) / weights[1]
    terms = zip(one.places, weights, strict=True) if one.places else enumerate(weights.flat[::-1])
    return sum(weight * folded(place) for place, weight in terms)


def _stored(y: Array, dtype: str) -> Array:
    if np.dtype(dtype).kind not in "iu":
        return y.astype(dtype, copy=False)
    return np.where(y >= 2.0**63, y - 2.0**64, y).astype(np.int64).astype(dtype)


class PortablePipeline:
    """A `PipelineExecutor` that takes no bands."""

    nbytes = 0

    def __init__(self, pipeline: Pipeline) -> None:
        self._passes = pipeline.passes

    def prepare(self, weights: Sequence[Array]) -> PreparedFilter:
        pairs = zip(self._passes, weights, strict=True)
        return PreparedFilter([np.array(own, one.problem.dtype) for one, own in pairs])

    @np.errstate(all="ignore")
    def run(self, x: Array, prepared: PreparedFilter, y: Array, workers: int | None) -> None:
        for one, weights in zip(self._passes, prepared.values, strict=True):
            x = _stored(_summed(x, one, weights), one.stored)
        y[...] = x
