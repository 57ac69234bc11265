"""Run a `Pipeline` on whole NumPy arrays, one pass after another. This runs on each call.

It is the plainest statement of what each `PassKind` computes, and in which order it adds its terms.

    dense       multiplies every sample of the window by a weight
    sparse      does so only for the samples at `Pass.positions`
    even, odd   are sparse too, but first add or subtract the mirror image of each later sample
    box         adds up ``weights[0] * sample`` over the window, and divides by ``weights[1]``
"""

from collections.abc import Sequence

import numpy as np

from pac_array._arrays.library import Array
from pac_array._arrays.windows import extended
from pac_array._engines.interface import PreparedFilter
from pac_array._plan.pipelines import MIRROR_SIGNS, Pass, Pipeline


def _sum_pass(x: Array, pass_: Pass, weights: Array) -> Array:
    """Return the result of one pass, in the dtype of its arithmetic.

    A *position* is a flat index into an output's window, which has the shape of the filter and
    so has ``problem.taps`` samples. The problem must be plain.
    """
    problem = pass_.problem
    padded = extended(x.astype(problem.dtype), problem, problem.fill)

    def samples(position: int) -> Array:
        """Return, for every output, the sample at this position of its window."""
        corner = np.unravel_index(position, problem.h_shape)
        ranges = zip(corner, problem.y_shape, strict=True)
        return padded[tuple(slice(start, start + length) for start, length in ranges)]

    def paired_samples(position: int) -> Array:
        """In an even pass add the mirrored sample, and in an odd pass subtract it.

        The first term of such a pass has no partner.
        """
        if pass_.kind not in MIRROR_SIGNS or position == pass_.positions[0]:
            return samples(position)
        sign = MIRROR_SIGNS[pass_.kind]
        return samples(position) + sign * samples(problem.taps - 1 - position)

    if pass_.kind == "box":
        scale = weights[0]  # A power of two that keeps the sum from overflowing.
        divisor = weights[1]
        return sum(scale * samples(position) for position in range(problem.taps)) / divisor
    if pass_.positions:
        terms = zip(pass_.positions, weights, strict=True)
    else:  # Every tap is used. The last one multiplies the first sample of the window.
        terms = zip(range(weights.size), weights.flat[::-1], strict=True)
    return sum(weight * paired_samples(position) for position, weight in terms)


def _convert(y: Array, dtype: str) -> Array:
    """Convert a pass's result to the dtype that it stores. Integers truncate, and wrap around."""
    if np.dtype(dtype).kind not in "iu":
        return y.astype(dtype, copy=False)
    # Go through int64, from which narrowing wraps. The upper half of uint64 must be wrapped first.
    return np.where(y >= 2.0**63, y - 2.0**64, y).astype(np.int64).astype(dtype)


class PortablePipeline:
    """A `PipelineExecutor` that ignores the bands, so each pass makes a full-size array."""

    nbytes = 0  # It has no tables for the cache to count.

    def __init__(self, pipeline: Pipeline) -> None:
        self._passes = pipeline.passes

    def prepare(self, weights: Sequence[Array]) -> PreparedFilter:
        """Copy the weights of each pass, in the dtype of that pass's arithmetic."""
        pairs = zip(self._passes, weights, strict=True)
        return PreparedFilter([np.array(values, pass_.problem.dtype) for pass_, values in pairs])

    @np.errstate(all="ignore")
    def run(self, x: Array, prepared: PreparedFilter, y: Array, workers: int | None) -> None:
        """Fill y with the result of the last pass."""
        for pass_, weights in zip(self._passes, prepared.values, strict=True):
            x = _convert(_sum_pass(x, pass_, weights), pass_.result_dtype)
        y[...] = x

    def bucket_builtin(self, x_dtype: object, prepared: PreparedFilter, most_size: int) -> None:
        """Return None, since this engine has no built-ins."""
