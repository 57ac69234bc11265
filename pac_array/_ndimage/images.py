"""Running image filters on an array of integers or real floats.

`run_filters` runs on each call. It looks up a function that is bound to the filters and to the
array's dtype and shape, or its shape bucket, and calls it. That function is usually a pipeline of
the direct sums from `passes.py`. A single large filter is computed by transforms instead, if they
are quicker. They then give exact integers, or meet an `rtol` that makes them as accurate as a
direct sum. For a float32 result, a large filter may be computed as for float64, and then be rounded
by `rounding.py`.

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
from pac_array._engines.interface import BuiltinCall
from pac_array._ndimage.filters import Filter
from pac_array._ndimage.passes import (
    ImageSpec,
    as_operation,
    integer_sum_bound,
    magnitude_bound,
    passes_for,
)
from pac_array._ndimage.rounding import (
    ROUNDING_NANOSECONDS,
    Shortcut,
    largest_sample,
    with_certified_rounding,
)
from pac_array._problem import Shape
from pac_array._separable import structure
from pac_array._separable.pipelines import (
    BoundPipeline,
    bind_bucket,
    bind_pipeline,
    shape_bucket,
)
from pac_array._values import bounds, rules

# For a filter with fewer taps, transforms are not worth planning.
MIN_TRANSFORM_TAPS = 100
# Transforms that meet an `rtol`, or give exact integers, take at most this many times as long as
# plain transforms.
CERTIFYING_COST = 3
# The two caches here limit only their number of entries, and the weights are part of their keys. So
# a call is cached only if the weights of its first filter take fewer bytes than the second limit.
MAX_CACHED_CALLS = 128
MAX_CACHED_BYTES = 64 << 10
# On an array of up to this many samples, planning for a new shape would take longer than SciPy's
# whole call. Such an array may use the plan of its shape bucket.
MAX_BUCKETED_SIZE = 1 << 17
# A `Filter` holds its weights as float64.
_BYTES_PER_WEIGHT = 8
# Larger samples could overflow a transform in float64.
_LARGEST_TRANSFORMED = 1e154
_FLOAT64 = np.dtype(np.float64)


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
    weight_bytes = len(filters[0].weights)  # `weights` is a bytes object, and empty for a mean.
    if weight_bytes >= MAX_CACHED_BYTES:
        return _bind(filters, fill, x.shape, x.dtype, y_dtype)(x, out, None)

    surely_direct = len(filters) > 1 or weight_bytes < _BYTES_PER_WEIGHT * MIN_TRANSFORM_TAPS
    if surely_direct and x.size <= MAX_BUCKETED_SIZE:
        builtin = _bucket_builtin(filters, fill, shape_bucket(x.shape), x.dtype, y_dtype)
        if builtin is not None:
            y = builtin(x, None, out)
            if y is None:  # x is not in C order, or the built-in cannot fill `out`.
                y = builtin(np.ascontiguousarray(x), None, None)
            return y
    run = _bind_cached(filters, fill, x.shape, x.dtype, y_dtype)
    return run(x, out, None)  # The default number of workers.


@functools.lru_cache(maxsize=MAX_CACHED_CALLS)
def _bucket_builtin(
    filters: tuple[Filter, ...],
    fill: float,
    bucket: Shape,
    x_dtype: np.dtype[Any],
    y_dtype: np.dtype[Any],
) -> BuiltinCall | None:
    """Return the built-in that applies `filters` to the arrays of a shape bucket, if one can."""
    if _has_no_terms(filters):
        return None
    image = ImageSpec(bucket, x_dtype, y_dtype, _engine())
    passes = passes_for(_with_fill(filters, fill), image)
    return bind_bucket(image.engine, passes, x_dtype, MAX_BUCKETED_SIZE)


def _has_no_terms(filters: tuple[Filter, ...]) -> bool:
    """Return whether the filters are a footprint of zeros, which is then the only filter."""
    return filters[0].kind == "footprint" and not filters[0].taps().any()


def _with_fill(filters: tuple[Filter, ...], fill: float) -> tuple[Filter, ...]:
    return tuple(f._replace(fill=fill) if f.boundary == "constant" else f for f in filters)


def _bind(
    filters: tuple[Filter, ...],
    fill: float,
    shape: Shape,
    x_dtype: np.dtype[Any],
    y_dtype: np.dtype[Any],
) -> BoundPipeline:
    """Return a function ``(x, out, workers) -> y`` that applies `filters` to one shape."""
    if _has_no_terms(filters):  # Even a NaN gives zero.
        return lambda x, out, workers: np.zeros(x.shape, y_dtype)
    engine = _engine()
    image = ImageSpec(shape, x_dtype, y_dtype, engine)
    filters = _with_fill(filters, fill)
    passes = passes_for(filters, image)
    by_direct_sums = bind_pipeline(engine, passes)
    if len(filters) > 1 or not _may_take_shortcut(filters[0], image):
        return by_direct_sums
    direct_nanoseconds = structure.passes_cost(engine, passes)
    if y_dtype.name == "float32" and not _is_exact(filters[0], image):
        shortcut = _float64_shortcut(filters[0], image)
        if shortcut.nanoseconds + ROUNDING_NANOSECONDS * math.prod(shape) > direct_nanoseconds:
            return by_direct_sums
        sum_magnitudes = functools.partial(_sum_magnitudes, filters[0])
        return with_certified_rounding(shortcut, passes[0], by_direct_sums, sum_magnitudes)

    shortcut = _transforms(filters[0], image)
    if shortcut.nanoseconds > direct_nanoseconds:
        return by_direct_sums

    def by_transforms_if_safe(x: Array, out: Array, workers: int | None) -> Array:
        if x.dtype.kind != "f" or shortcut.accepts(largest_sample(x)):  # Integers are always safe.
            return shortcut.run(x, None, workers).astype(y_dtype, copy=False)
        return by_direct_sums(x, out, workers)

    return by_transforms_if_safe


def _is_exact(image_filter: Filter, image: ImageSpec) -> bool:
    """Return whether the samples, taps and fill are integers whose sums float64 holds exactly."""
    sum_bound = integer_sum_bound(magnitude_bound(image.x_dtype), image_filter)
    return sum_bound < structure.EXACT_IN_FLOAT64


def _may_take_shortcut(image_filter: Filter, image: ImageSpec) -> bool:
    """Return whether a filter is large, and another order of its terms can match SciPy's result."""
    h = image_filter.taps()
    # The time of a mean's pass does not grow with its length.
    if image_filter.kind == "mean" or np.count_nonzero(h) < MIN_TRANSFORM_TAPS:
        return False
    if _is_exact(image_filter, image):
        return True
    # A rounded sum that is then truncated to an integer needs SciPy's order of terms.
    is_finite = np.isfinite(h).all() and math.isfinite(image_filter.fill)
    return bool(is_finite) and image.y_dtype.kind == "f"


def _transforms(image_filter: Filter, image: ImageSpec) -> Shortcut:
    """Return the shortcut by transforms. Its result is int64 if it is exact, and else float64."""
    problem = image_filter.problem(image.shape, "float64")
    convolution = planned(problem, image.engine, method="auto")
    operation = as_operation(problem, _is_exact(image_filter, image), image.engine)
    bound_call = functools.cache(lambda: rules.bind(operation, convolution))  # It may go unused.
    taps = image_filter.taps()
    h = taps.astype(operation.dtype)
    # The layer for `rtol` sums some outputs directly, so their error counts too.
    error = bounds.transform_error(convolution.plan) * math.hypot(*taps.ravel().tolist())
    return Shortcut(
        run=lambda x, out, workers: bound_call()(x, h, None, workers),
        nanoseconds=CERTIFYING_COST * convolution.plan.nanoseconds,
        error=error + _direct_error(taps),
        limit=_LARGEST_TRANSFORMED,
    )


def _float64_shortcut(image_filter: Filter, image: ImageSpec) -> Shortcut:
    """Return the quicker way to a float64 result: transforms, or passes such as the factors'."""
    passes = passes_for((image_filter,), image._replace(y_dtype=_FLOAT64))
    nanoseconds = structure.passes_cost(image.engine, passes)
    transforms = _transforms(image_filter, image)
    if transforms.nanoseconds < nanoseconds:
        return transforms
    error = _direct_error(image_filter.taps())
    return Shortcut(bind_pipeline(image.engine, passes), nanoseconds, error)


@np.errstate(all="ignore")
def _direct_error(h: Array) -> float:
    """Return the `Shortcut.error` of float64 passes: an epsilon for each tap along each axis."""
    epsilons = sum(h.shape) + structure.TOTAL_EPSILONS
    return float(epsilons * np.finfo(float).eps * np.abs(h).sum())


def _sum_magnitudes(image_filter: Filter, x: Array) -> Array:
    """Return, in float64, the sum of the magnitudes of the terms of each output."""
    magnitudes = image_filter.with_weights(np.abs(np.frombuffer(image_filter.weights)))
    fill = abs(image_filter.fill)
    return run_filters(np.abs(x, dtype=float), (magnitudes,), fill, _FLOAT64, out=None)


_bind_cached = functools.lru_cache(maxsize=MAX_CACHED_CALLS)(_bind)


@functools.cache
def _engine() -> str:
    """Return the engine for NumPy arrays: "simd", or "portable" if no code can be generated."""
    return choose_engine("auto", HOST, "float64")


# Clearing the package's cache clears these as well.
cache.on_clear += [_bind_cached.cache_clear, _bucket_builtin.cache_clear, _engine.cache_clear]
