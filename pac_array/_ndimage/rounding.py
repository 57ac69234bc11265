"""Rounding the float64 result of a large filter to float32, by Ziv's test. This runs on each call.

Transforms and separable passes do not round as SciPy's direct sum does. In float64 the difference
is far below the last place of float32, except in an output whose terms cancel. So an output y with
an error of at most E is *certified* if y - E and y + E round to the same float32, which is then the
float32 nearest to the exact value. The *uncertain* outputs are summed again in SciPy's order.

E is first one bound for the whole image, from its largest sample. If that leaves too many outputs
uncertain, each output gets its own bound, from the magnitudes of its terms. If there are still too
many, the whole image is summed directly.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pac_array._arrays.library import Array
from pac_array._arrays.windows import extended
from pac_array._ndimage.passes import RTOL
from pac_array._plan.pipelines import MIRROR_SIGNS
from pac_array._separable.pipelines import BoundPipeline, WeightedPass

# The time for each output to find the largest sample, and to test the rounding.
ROUNDING_NANOSECONDS = 3
# A term takes about 30 times as long in `_sum_outputs` as in a pass. So with a larger share of
# uncertain outputs, the whole direct sum is quicker.
MAX_UNCERTAIN_SHARE = 1 / 30
# `_sum_outputs` gathers about this many samples at a time, which stay in cache.
GATHERED_SAMPLES = 1 << 15


class Shortcut(NamedTuple):
    """A way to compute a filter that is quicker than its direct sum, and has the same `RTOL`."""

    run: BoundPipeline
    nanoseconds: float
    error: float
    """No output errs by more than this times the largest magnitude of a sample or of the fill."""
    limit: float = math.inf
    """If this is finite, every sample must be finite and of a smaller magnitude."""

    def accepts(self, peak: float) -> bool:
        """Return whether `run` may be given an x for which `largest_sample` returned `peak`."""
        return peak <= self.limit


def largest_sample(x: Array) -> float:
    """Return the largest magnitude in a real x, or infinity if x holds a NaN."""
    least = float(x.min())
    return math.inf if math.isnan(least) else max(-least, float(x.max()))


def with_certified_rounding(
    shortcut: Shortcut,
    direct_sum: WeightedPass,
    by_direct_sum: BoundPipeline,
    sum_magnitudes: Callable[[Array], Array],
) -> BoundPipeline:
    """Return a function that rounds the float64 result of `shortcut` to float32.

    `direct_sum` is the pass that follows SciPy term by term, and `by_direct_sum` runs it.
    ``sum_magnitudes(x)`` returns the sum of the magnitudes of each output's terms.
    """
    fill = abs(direct_sum.spec.problem.fill)

    @np.errstate(all="ignore")
    def call(x: Array, out: Array, workers: int | None) -> Array:
        peak = largest_sample(x)
        if not shortcut.accepts(peak):
            return by_direct_sum(x, out, workers)
        most_uncertain = MAX_UNCERTAIN_SHARE * x.size
        unrounded = shortcut.run(x, None, workers)
        error = shortcut.error * max(peak, fill)
        y, uncertain = _round(unrounded, error)
        if not math.isfinite(error) or np.count_nonzero(uncertain) > most_uncertain:
            own_errors = RTOL["float64"] * sum_magnitudes(x)
            y, uncertain = _round(unrounded, np.fmin(own_errors, error))
        indices = np.flatnonzero(uncertain)
        if indices.size > most_uncertain:
            return by_direct_sum(x, out, workers)
        if indices.size:
            y.flat[indices] = _sum_outputs(x, direct_sum, indices)
        return y

    return call


def _round(unrounded: Array, error: Array) -> tuple[Array, Array]:
    """Return the outputs in float32, and a mask of those that `error` leaves uncertain.

    An inf or a NaN is certain, since a shortcut gives one only where the direct sum does.
    """
    y = np.empty(unrounded.shape, np.float32)
    highest = np.add(unrounded, error, out=np.empty_like(y))
    np.subtract(unrounded, error, out=y)
    uncertain = y < highest
    y[...] = unrounded
    return y, uncertain


def _sum_outputs(x: Array, direct_sum: WeightedPass, indices: Array) -> Array:
    """Compute the outputs at these flat indices, with the bits that the pass would give them.

    The pass must list its samples, and so be "sparse", "even" or "odd".
    """
    spec, weights = direct_sum
    problem = spec.problem
    if problem.fill:  # The dtype of x may not hold the fill value.
        x = x.astype(float)
    padded = extended(x, problem, problem.fill)
    samples = padded.ravel()
    # The flat index in `padded` of each output's window, and the offset of each listed sample.
    outputs = np.unravel_index(indices, problem.y_shape)
    corners: Array = np.ravel_multi_index(outputs, padded.shape)
    coordinates = np.unravel_index(spec.sample_positions, problem.h_shape)
    offsets = np.ravel_multi_index(coordinates, padded.shape)

    sums = []
    step = max(GATHERED_SAMPLES // offsets.size, 1)
    for start in range(0, corners.size, step):
        terms = samples.take(corners[start : start + step, None] + offsets).astype(float)
        if spec.kind in MIRROR_SIGNS:  # One unpaired sample, and then pairs.
            pairs = terms[:, 1::2] + MIRROR_SIGNS[spec.kind] * terms[:, 2::2]
            terms = np.concatenate([terms[:, :1], pairs], axis=1)
        terms *= weights
        # Unlike `sum`, `cumsum` adds strictly from left to right.
        sums.append(terms.cumsum(axis=1)[:, -1].copy())
    return np.concatenate(sums)
