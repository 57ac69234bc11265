"""Running image filters on an array of integers or real floats.

`run_filters` runs on each call. It looks up a function that is bound to the filters and to the
array's shape and dtype, and calls it. That function is usually a pipeline of the direct sums from
`passes.py`. A single large filter is computed by transforms instead, if they are quicker. They then
give exact integers, or meet an `rtol` that makes them as accurate as a direct sum.

A filter's `kind` names the routine of SciPy that it imitates. A "1d" filter runs along one axis. A
"mean" is a box filter, and has no weights. A "footprint" runs along any number of axes, and its
zero weights make no terms.
"""

import functools
import math
from typing import Any

import numpy as np

from pac_array._arrays.dispatch import HOST
from pac_array._arrays.library import Array
from pac_array._cache import cache
from pac_array._core.convolution import planned
from pac_array._core.engines import choose_engine
from pac_array._ndimage.filters import Filter
from pac_array._ndimage.passes import (
    ImageSpec,
    as_operation,
    integer_sum_bound,
    magnitude_bound,
    passes_for,
)
from pac_array._problem import Shape
from pac_array._separable import structure
from pac_array._separable.pipelines import BoundPipeline, WeightedPass, bind_pipeline, shape_bucket
from pac_array._values import rules

# For a filter with fewer taps, transforms are not worth planning.
MIN_TRANSFORM_TAPS = 100
# Transforms that meet an `rtol`, or give exact integers, take at most this many times as long as
# plain transforms.
CERTIFYING_COST = 3
# The weights are part of the key in `_bind_cached`, which limits only its number of entries. So a
# call is cached only if the weights of its first filter take fewer bytes than this.
MAX_CACHED_BYTES = 64 << 10
# On an array of up to this many samples, planning for a new shape would take longer than SciPy's
# whole call. Such an array uses the plan of its shape bucket, provided that the engine is `simd`
# and that transforms are out of the question.
MAX_BUCKETED_SIZE = 1 << 17
# A `Filter` holds its weights as float64.
_BYTES_PER_WEIGHT = 8


def run_filters(
    x: Array, filters: tuple[Filter, ...], fill: float, y_dtype: np.dtype[Any], out: Array
) -> Array:
    """Apply `filters` to x one after another, and return the result in `y_dtype`.

    There must be at least one filter, and x must not be empty. `fill` is the value outside x for
    each filter whose boundary is "constant". `out` is None, or an array that may be used for the
    result. The caller must check whether it was.
    """
    if x.ndim == 0:  # With no axis to filter along, the only filter is a footprint of one weight.
        one_weight = filters[0]._replace(shape=(1,), centres=(0,))
        return run_filters(x.reshape(1), (one_weight,), fill, y_dtype, out=None).reshape(())
    engine = _engine()
    weight_bytes = len(filters[0].weights)  # `weights` is a bytes object, and empty for a mean.
    surely_direct = len(filters) > 1 or weight_bytes < _BYTES_PER_WEIGHT * MIN_TRANSFORM_TAPS
    bucketed = surely_direct and x.size <= MAX_BUCKETED_SIZE and engine == "simd"
    shape = shape_bucket(x.shape) if bucketed else x.shape
    bind = _bind_cached if weight_bytes < MAX_CACHED_BYTES else _bind
    run = bind(filters, fill, shape, x.dtype, y_dtype, engine, bucketed)
    return run(x, out, None)  # The default number of workers.


def _bind(
    filters: tuple[Filter, ...],
    fill: float,
    shape: Shape,
    x_dtype: np.dtype[Any],
    y_dtype: np.dtype[Any],
    engine: str,
    bucketed: bool,
) -> BoundPipeline:
    """Return a function ``(x, out, workers) -> y`` that applies `filters`.

    The arguments after `fill` are the fields of `ImageSpec`. They come separately so that a call
    which hits the cache builds no record.
    """
    if filters[0].kind == "footprint" and not filters[0].taps().any():
        # A footprint is always the only filter. This one has no terms, so even a NaN gives zero.
        return lambda x, out, workers: np.zeros(x.shape, y_dtype)
    image = ImageSpec(
        shape=shape, x_dtype=x_dtype, y_dtype=y_dtype, engine=engine, bucketed=bucketed
    )
    filters = tuple(f._replace(fill=fill) if f.boundary == "constant" else f for f in filters)
    passes = passes_for(filters, image)
    by_direct_sums = bind_pipeline(engine, passes, bucketed)
    by_transforms = _bind_transforms(filters[0], passes, image) if len(filters) == 1 else None
    if by_transforms is None:
        return by_direct_sums
    if x_dtype.kind != "f":  # Integer samples are always finite.
        return by_transforms

    def by_transforms_if_safe(x: Array, out: Array, workers: int | None) -> Array:
        # This test fails for a NaN, for an inf, and for samples that could overflow a transform.
        limit = math.sqrt(np.finfo(x.dtype).max)
        if -limit < x.min() and x.max() < limit:
            return by_transforms(x, out, workers)
        return by_direct_sums(x, out, workers)

    return by_transforms_if_safe


def _bind_transforms(
    image_filter: Filter, passes: list[WeightedPass], image: ImageSpec
) -> BoundPipeline | None:
    """Return a function that applies a filter by transforms. It must be given only finite samples.

    Return None if transforms cannot match SciPy's result, or would be slower than `passes`, which
    are the direct sums for the same filter.
    """
    h = image_filter.taps()
    if image.bucketed or np.count_nonzero(h) < MIN_TRANSFORM_TAPS:
        return None
    if image_filter.kind == "mean":  # The time of its pass does not grow with its length.
        return None
    # If samples, taps and fill are integers with small enough sums, transforms can be exact.
    sum_bound = integer_sum_bound(magnitude_bound(image.x_dtype), image_filter)
    exact = sum_bound < structure.EXACT_IN_FLOAT64
    if not exact:
        # A rounded sum that is then truncated to an integer needs SciPy's order of terms.
        if image.y_dtype.kind != "f":
            return None
        if not (np.isfinite(h).all() and math.isfinite(image_filter.fill)):
            return None

    direct_sum_dtype = passes[0].spec.problem.dtype  # The precision that `passes.py` chose.
    working_dtype = "float64" if exact else direct_sum_dtype
    problem = image_filter.problem(image.shape, working_dtype)
    convolution = planned(problem, image.engine, method="auto")
    if CERTIFYING_COST * convolution.plan.nanoseconds > structure.passes_cost(image.engine, passes):
        return None
    operation = as_operation(problem, exact, image.engine)
    bound_call = rules.bind(operation, convolution)
    h = h.astype(operation.dtype)  # That is int64 if `exact`.
    y_dtype = image.y_dtype
    return lambda x, out, workers: bound_call(x, h, None, workers).astype(y_dtype, copy=False)


_bind_cached = functools.lru_cache(maxsize=128)(_bind)


@functools.cache
def _engine() -> str:
    """Return the engine for NumPy arrays: "simd", or "portable" if no code can be generated."""
    return choose_engine("auto", HOST, "float64")


# Clearing the package's cache clears these two as well.
cache.on_clear += [_bind_cached.cache_clear, _engine.cache_clear]
