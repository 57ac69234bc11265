"""Filters with the arithmetic of `scipy.ndimage`: direct sums, each stored in the result's dtype.

An integer result is truncated, so the last bit of a sum can change it by 1. Where that may happen,
the terms are added in doubles and in SciPy's order.
"""

import functools
import math
from typing import Any, Literal, NamedTuple

import numpy as np

from pac_array._arrays import HOST, Array
from pac_array._cache import cache
from pac_array._core.chains import Chained, chained
from pac_array._core.convolution import planned
from pac_array._core.engines import choose_engine
from pac_array._plan.passes import Pass
from pac_array._problem import Axis, Boundary, Operation, Problem, Shape
from pac_array._values import rules, structure
from pac_array._values.structure import Summed

# What transforms must keep, relative to each output's own terms.
RTOL = {"float32": 5e-7, "float64": 1e-12}
# With fewer terms, transforms are not worth planning.
TRANSFORMED_TERMS = 100
# Transforms with `rtol`, or for integers, take so many times as long as plain ones, or less.
VOUCHING = 3
# A longer line is summed in doubles: in singles it would round by over 1e-6.
SINGLE_TERMS = 512
# Filters that are larger are not remembered.
KEPT_BYTES = 64 << 10


Kind = Literal["line", "mean", "footprint"]
"""Every weight of a line is a term. A footprint has only those above an epsilon."""


class Filter(NamedTuple):
    """A correlation whose result has the shape of x. Output i has its window from i - centre on."""

    kind: Kind
    shape: Shape
    centres: Shape
    weights: bytes
    """Doubles. A mean has none."""
    boundary: Boundary
    fill: float = 0.0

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


def _line(problem: Problem, stored: str, h: Array, finite: bool) -> Summed:
    """Add mirrored samples first, so that what is flat has no slope and symmetry is kept."""
    window, middle = h.ravel()[::-1], h.size // 2
    places, is_odd = (middle, *range(middle)), h.size % 2 and middle
    if finite and window.any() and not window.all() and problem.dtype == "float32":
        return structure.listed(problem, stored, h)
    if is_odd and (window == -window[::-1]).all():
        return Summed(Pass(problem, stored, "odd", places), window[list(places)])
    if problem.dtype == "float32":  # A pair could overflow, where SciPy's doubles do not.
        return Summed(Pass(problem, stored), h)
    if is_odd and (window == window[::-1]).all():
        return Summed(
            Pass(problem, stored, "even", places), np.r_[window[middle] / 2, window[:middle]]
        )
    places = h.size - 1, *range(h.size - 1)
    return Summed(Pass(problem, stored, "listed", places), window[list(places)])


def _passes(
    filters: tuple[Filter, ...],
    shape: Shape,
    source: np.dtype[Any],
    result: np.dtype[Any],
    name: str,
) -> list[Summed]:
    # Wrapping around commutes with sums of integers, so then only the last pass need do it.
    exact = functools.reduce(_bound, filters, _range(source)) < 2**24
    unwrapped, passes = exact and all(one.kind != "mean" for one in filters), list[Summed]()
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


def _transforming(
    one: Filter, passes: list[Summed], source: np.dtype[Any], result: np.dtype[Any], name: str
) -> Chained | None:
    """Return a large filter by transforms, if those are quicker. They take finite data."""
    h, first, exact = one.taps(), passes[0].how.problem, _bound(_range(source), one) < 2**52
    if np.count_nonzero(h) < TRANSFORMED_TERMS or not (exact or result.kind == "f"):
        return None
    operation = _operation(
        one.problem(first.x_shape, "float64" if exact else first.dtype), exact, name
    )
    convolution = planned(operation.problem, name, "auto")
    dear = VOUCHING * convolution.plan.nanoseconds > structure.cost(name, passes)
    if dear or one.kind == "mean" or not (np.isfinite(h).all() and math.isfinite(one.fill)):
        return None
    run, h = rules.ready(operation, convolution), h.astype(operation.dtype)
    return lambda x, out, workers: run(x, h, None, workers).astype(result, copy=False)


def _ready(
    filters: tuple[Filter, ...],
    fill: float,
    shape: Shape,
    source: np.dtype[Any],
    result: np.dtype[Any],
) -> Chained:
    if not shape:
        (weight,) = filters[0].taps().flat
        return lambda x, out, workers: np.array(x * weight if weight else 0).astype(result)
    filters = tuple(
        one._replace(fill=fill) if one.boundary == "constant" else one for one in filters
    )
    if filters[0].kind == "footprint" and not filters[0].taps().any():
        return lambda x, out, workers: np.zeros(shape, result)
    name = choose_engine("auto", HOST, "float64")
    passes = _passes(filters, shape, source, result, name)
    direct = chained(name, *zip(*passes, strict=True))
    quick = None if filters[1:] else _transforming(filters[0], passes, source, result, name)
    if quick is None or source.kind != "f":
        return quick or direct

    def call(x: Array, out: Array, workers: int | None) -> Array:
        moderate = math.sqrt(np.finfo(x.dtype).max)  # A NaN fails, and what could overflow.
        return (quick if -moderate < x.min() and x.max() < moderate else direct)(x, out, workers)

    return call


_remembered = functools.lru_cache(maxsize=128)(_ready)
cache.on_clear.append(_remembered.cache_clear)


def filtered(
    x: Array, filters: tuple[Filter, ...], fill: float, dtype: np.dtype[Any], out: Array
) -> Array:
    """Apply filters in turn to an array of integers or reals. The result may be `out`."""
    ready = _remembered if len(filters[0].weights) < KEPT_BYTES else _ready
    return ready(filters, fill, x.shape, x.dtype, dtype)(x, out, None)
