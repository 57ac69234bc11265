"""Filters with the arithmetic of `scipy.ndimage`: direct sums, each stored in the result's dtype.

An integer result is truncated, so the last bit of a sum can change it by 1. Where that may happen,
the terms are added in doubles and in SciPy's order.
"""

import functools
import math
from typing import Any, Literal, NamedTuple

import numpy as np

from pac_array._arrays.dispatch import HOST
from pac_array._arrays.library import Array
from pac_array._cache import cache
from pac_array._core.convolution import planned
from pac_array._core.engines import choose_engine
from pac_array._plan.pipelines import Pass
from pac_array._problem import Axis, Boundary, Operation, Problem, Shape
from pac_array._separable import structure
from pac_array._separable.pipelines import BoundPipeline, WeightedPass, bind_pipeline, shape_bucket
from pac_array._values import rules

# What transforms must keep, relative to each output's own terms.
RTOL = {"float32": 5e-7, "float64": 1e-12}
# With fewer terms, transforms are not worth planning.
TRANSFORMED_TERMS = 100
# Transforms with `rtol`, or for integers, take so many times as long as plain ones, or less.
CERTIFYING_COST = 3
# A longer line is summed in doubles: in singles it would round by over 1e-6.
SINGLE_TERMS = 512
# Filters that are larger are not remembered.
KEPT_BYTES = 64 << 10
# Up to this size, planning for a new shape would take longer than SciPy does. Shapes share plans.
BUCKETED_SIZE = 1 << 17


FilterKind = Literal["line", "mean", "footprint"]
"""Every weight of a line is a term. A footprint has only those above an epsilon."""


class Filter(NamedTuple):
    """A correlation whose result has the shape of x. Output i has its window from i - centre on."""

    kind: FilterKind
    shape: Shape
    centres: Shape
    boundary: Boundary
    weights: bytes = b""
    """Doubles. A mean has none."""
    fill: float = 0.0

    def weighted(self, weights: Any) -> "Filter":
        """Return this filter with a weight for each place of its window."""
        return Filter(*self[:4], np.asarray(weights, float).tobytes())

    def problem(self, shape: Shape, dtype: str) -> Problem:
        """Return the convolution that it is, for an x of this shape."""
        axes = (
            Axis(n, k, n, k - 1 - centre, batch=k == 1 < math.prod(self.shape))
            for n, k, centre in zip(shape, self.shape, self.centres, strict=True)
        )
        return Problem(tuple(axes), dtype, self.boundary, self.fill)

    def taps(self) -> Array:
        """Return the filter of that convolution."""
        if self.kind == "mean":
            return np.ones(self.shape)
        h = np.frombuffer(self.weights)[::-1].reshape(self.shape)
        return h if self.kind == "line" else np.where(np.abs(h) > np.finfo(float).eps, h, 0)


def _range(dtype: np.dtype[Any]) -> float:
    """Return the largest magnitude of an integer dtype, and infinity for floats."""
    return 2.0 ** (8 * dtype.itemsize) if dtype.kind in "iu" else math.inf


def _bound(largest: float, one: Filter) -> float:
    """Bound the sums of a filter on integers, or return infinity unless they are integers too."""
    h = one.taps()
    whole = structure.is_whole(h) and one.fill.is_integer()
    return max(largest, abs(one.fill)) * max(np.abs(h).sum(), 1) if whole else math.inf


def _in_singles(h: Array) -> Array:
    """Round taps so that their sum is kept, by letting each make up a little for larger ones."""
    taps, owed, slack = h.astype(np.float32), 0.0, 2.0**-22
    for n in np.argsort(-np.abs(h), None) if np.isfinite(taps).all() else ():
        tap = float(h.flat[n])
        taps.flat[n] = tap + min(max(owed, -slack * abs(tap)), slack * abs(tap))
        owed += tap - float(taps.flat[n])
    return taps


def _line(problem: Problem, stored: str, h: Array, finite: bool) -> WeightedPass:
    """Add mirrored samples first, so that what is flat has no slope and symmetry is kept."""
    window, middle, single = h.ravel()[::-1], h.size // 2, problem.dtype == "float32"
    if single and finite and window.any() and not window.all():
        return structure.listed(problem, stored, h)
    before, after = window[:middle], window[:middle:-1]
    how = Pass(problem, stored, "sparse", (h.size - 1, *range(h.size - 1)))
    if middle and h.size % 2 and (before == -after).all():
        how = Pass(problem, stored, "odd", (middle, *range(middle)))
    elif single:  # The sum of a pair could overflow, where SciPy's doubles do not.
        return WeightedPass(Pass(problem, stored), _in_singles(h))
    elif h.size % 2 and (before == after).all():
        how = Pass(problem, stored, "even", (middle, *range(middle)))
    return WeightedPass(how, window[list(how.places)])


class Images(NamedTuple):
    """The arrays that filters are made ready for, and the engine that takes them."""

    shape: Shape
    source: np.dtype[Any]
    result: np.dtype[Any]
    engine: str
    bucketed: bool


def _passes(filters: tuple[Filter, ...], images: Images) -> list[WeightedPass]:
    """Sum in singles where the result is single or they are exact, and else in doubles."""
    shape, source, result, name, _ = images
    # Wrapping around commutes with sums of integers, so then only the last pass need do it.
    exact = functools.reduce(_bound, filters, _range(source)) < 2**24
    unwrapped, passes = exact and all(one.kind != "mean" for one in filters), list[WeightedPass]()
    for n, one in enumerate(filters, 1):
        h, bound, finite = one.taps(), _bound(_range(source), one), source.kind != "f"
        short = one.kind == "footprint" or h.size <= SINGLE_TERMS
        single = result.char == "f" and np.can_cast(source, np.float32) and short
        single = single and not np.finfo("f").max < max(np.abs(h).sum(), abs(one.fill)) < math.inf
        whole = bound < 2**24 and not (one.kind == "mean" and result.char == "d")
        dtype = "float32" if unwrapped or single or whole else "float64"
        problem = one.problem(shape, dtype)
        stored = dtype if unwrapped and n < len(filters) else result.name
        if one.kind == "mean":
            passes.append(structure.box(problem, stored, h.size))
        elif one.kind == "line":
            passes.append(_line(problem, stored, h, finite and math.isfinite(one.fill)))
        elif result.kind == "f" or bound < 2**52:
            operation = _operation(problem, bound < 2**52, name)
            passes += structure.quickest_passes(operation, stored, h, True)
        else:
            passes.append(structure.listed(problem, stored, h))
        source = result
    return passes


def _operation(problem: Problem, exact: bool, name: str) -> Operation:
    dtype, rtol = ("int64", None) if exact else (problem.dtype, RTOL[problem.dtype])
    return Operation(problem=problem, dtype=dtype, engine=name, nan_policy="unchecked", rtol=rtol)


def _transforming(one: Filter, passes: list[WeightedPass], images: Images) -> BoundPipeline | None:
    """Return a large filter by transforms, if those are quicker. They take finite data."""
    (shape, source, result, name, bucketed), h = images, one.taps()
    if bucketed or one.kind == "mean" or np.count_nonzero(h) < TRANSFORMED_TERMS:
        return None
    exact, finite = _bound(_range(source), one) < 2**52, np.isfinite(h).all()
    if not (exact or (result.kind == "f" and finite and math.isfinite(one.fill))):
        return None
    dtype = "float64" if exact else passes[0].how.problem.dtype
    operation = _operation(one.problem(shape, dtype), exact, name)
    convolution = planned(operation.problem, name, "auto")
    if CERTIFYING_COST * convolution.plan.nanoseconds > structure.cost(name, passes):
        return None
    run, h = rules.bind(operation, convolution), h.astype(operation.dtype)
    return lambda x, out, workers: run(x, h, None, workers).astype(result, copy=False)


def _ready(filters: tuple[Filter, ...], fill: float, *kind: Any) -> BoundPipeline:
    """Take the fields of `Images`."""
    images = Images(*kind)
    if filters[0].kind == "footprint" and not filters[0].taps().any():
        return lambda x, out, workers: np.zeros(x.shape, images.result)
    filters = tuple(f._replace(fill=fill) if f.boundary == "constant" else f for f in filters)
    passes = _passes(filters, images)
    direct = bind_pipeline(images.engine, passes, images.bucketed)
    quick = None if filters[1:] else _transforming(filters[0], passes, images)
    if quick is None or images.source.kind != "f":
        return quick or direct

    def call(x: Array, out: Array, workers: int | None) -> Array:
        moderate = math.sqrt(np.finfo(x.dtype).max)  # A NaN fails, and what could overflow.
        return (quick if -moderate < x.min() and x.max() < moderate else direct)(x, out, workers)

    return call


_remembered = functools.lru_cache(maxsize=128)(_ready)


@functools.cache
def _engine() -> str:
    return choose_engine("auto", HOST, "float64")


cache.on_clear += [_remembered.cache_clear, _engine.cache_clear]


def filtered(
    x: Array, filters: tuple[Filter, ...], fill: float, dtype: np.dtype[Any], out: Array
) -> Array:
    """Apply filters in turn to an array of integers or reals. The result may be `out`."""
    if not x.ndim:
        line = filters[0]._replace(shape=(1,), centres=(0,))
        return filtered(x.reshape(1), (line,), fill, dtype, None).reshape(())
    name, size = _engine(), len(filters[0].weights)
    summed = len(filters) > 1 or size < 8 * TRANSFORMED_TERMS
    bucketed = summed and x.size <= BUCKETED_SIZE and name == "simd"
    shape = shape_bucket(x.shape) if bucketed else x.shape
    ready = _remembered if size < KEPT_BYTES else _ready
    return ready(filters, fill, shape, x.dtype, dtype, name, bucketed)(x, out, None)
