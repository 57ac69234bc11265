"""Turning image filters into the passes of a pipeline that rounds as `scipy.ndimage` does.

SciPy sums each filter in float64 and stores the sum in the result's dtype, which the next filter
then reads. An integer result is truncated, so the last bit of a sum can change it by 1. A float32
result shows the last bits of a sum whose terms cancel. For both, we too add the terms in float64,
and in SciPy's order. We sum in float32, which is faster, only if every sum is an integer that
float32 holds exactly.

Means are the exception. SciPy keeps a running sum along each row, which carries a NaN or the
rounding error of a huge sample to the end of the row. We sum each window from its own samples.

A filter's *working* dtype is that of its sums, and `stored` is the dtype of its result. A filter's
`kind` is "1d", "mean" (a box filter) or "footprint" (any number of axes, and no term for a zero
weight). This module runs when filters are bound, and not on each call.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from pac_array._arrays.library import Array
from pac_array._ndimage.filters import Filter
from pac_array._plan.pipelines import Pass
from pac_array._problem import Operation, Problem, Shape
from pac_array._separable import structure
from pac_array._separable.pipelines import WeightedPass
from pac_array._separable.structure import EXACT_IN_FLOAT32, EXACT_IN_FLOAT64

# The `rtol` that transforms or separable passes must meet to replace a direct sum, for each dtype
# of the arithmetic. An output's error is measured against the sum of the magnitudes of its terms.
# Only `signal.convolve2d` rounds sums in float32, as SciPy's does.
RTOL = {"float32": 5e-7, "float64": 1e-12}
# Two mirrored weights that differ by more than this fraction never count as equal.
MIRROR_RTOL = RTOL["float64"] / 2


class ImageSpec(NamedTuple):
    """What filters are bound to: the shape and dtypes of the arrays, and the engine."""

    shape: Shape
    x_dtype: np.dtype[Any]
    y_dtype: np.dtype[Any]
    engine: str


def passes_for(filters: tuple[Filter, ...], image: ImageSpec) -> list[WeightedPass]:
    """Return the passes that apply `filters` one after another."""
    is_float32 = image.y_dtype.name == "float32"
    if is_float32 and filters[0].kind == "mean":  # Means are never mixed with other filters.
        return _float32_means(filters, image.shape)
    # SciPy wraps integers around after each filter. Wrapping commutes with sums of integer
    # products, so if all sums are exact in float32, only the last pass has to wrap. The arrays
    # between the passes then stay in float32. This fails for a mean, which divides.
    final_bound = functools.reduce(integer_sum_bound, filters, magnitude_bound(image.x_dtype))
    stays_in_float32 = final_bound < EXACT_IN_FLOAT32 and all(f.kind != "mean" for f in filters)

    passes: list[WeightedPass] = []
    input_dtype = image.x_dtype
    for index, image_filter in enumerate(filters):
        h = image_filter.taps()
        sum_bound = integer_sum_bound(magnitude_bound(input_dtype), image_filter)
        # Even if its sum is exact, a mean would round in float32 when it divides.
        is_float_mean = image_filter.kind == "mean" and image.y_dtype.kind == "f"
        fits_float32 = stays_in_float32 or (sum_bound < EXACT_IN_FLOAT32 and not is_float_mean)
        working_dtype = "float32" if fits_float32 else "float64"
        is_last = index == len(filters) - 1
        stored = "float32" if stays_in_float32 and not is_last else image.y_dtype.name
        problem = image_filter.problem(image.shape, working_dtype)

        exact = sum_bound < EXACT_IN_FLOAT64  # Every sum is an integer, and is not rounded.
        if image_filter.kind == "mean":
            passes.append(structure.box_pass(problem, stored, divisor=h.size))
        elif image_filter.kind == "1d":
            finite_input = input_dtype.kind != "f" and math.isfinite(image_filter.fill)
            passes.append(_pass_1d(problem, stored, h, finite_input))
        elif exact or image.y_dtype.name == "float64":
            # A footprint whose sums are exact, or are stored as they are. So any order of terms
            # will do, and h may be split into factors.
            operation = as_operation(problem, exact, image.engine)
            passes += structure.quickest_passes(operation, stored, h, skip_zeros=True)
        else:  # A sparse pass adds the terms of a footprint in SciPy's order.
            passes.append(structure.sparse_pass(problem, stored, h))
        input_dtype = image.y_dtype
    return passes


def as_operation(problem: Problem, exact: bool, engine: str) -> Operation:
    """Return the operation for a filter's problem: in integers if `exact`, else within `RTOL`."""
    return Operation(
        problem=problem,
        dtype="int64" if exact else problem.dtype,
        engine=engine,
        nan_policy="unchecked",
        rtol=None if exact else RTOL[problem.dtype],
    )


def magnitude_bound(dtype: np.dtype[Any]) -> float:
    """Return a bound on the magnitudes in an integer dtype: 2^bits. For floats return infinity."""
    return 2.0 ** (8 * dtype.itemsize) if dtype.kind in "iu" else math.inf


def integer_sum_bound(sample_bound: float, image_filter: Filter) -> float:
    """Bound the sums of a filter over integer samples whose magnitudes are up to `sample_bound`.

    The result is infinity if a tap or the fill value is not an integer. A finite result therefore
    also says that every sum is an integer.
    """
    h = image_filter.taps()
    if not (structure.has_integer_taps(h) and image_filter.fill.is_integer()):
        return math.inf
    gain: float = max(np.abs(h).sum(), 1)
    return max(sample_bound, abs(image_filter.fill)) * gain


def _float32_means(means: tuple[Filter, ...], shape: Shape) -> list[WeightedPass]:
    """Return passes that add up a whole box in float64, and divide and round only at the end.

    Sums of float32 samples are exact in float64, unless their magnitudes differ by a factor of
    millions. So the result is the float32 nearest to the mean, and SciPy's cannot be nearer.
    """
    passes = []
    count = 1  # The samples that the earlier passes have added up.
    for index, mean in enumerate(means):
        problem = mean._replace(fill=count * mean.fill).problem(shape, "float64")
        count *= problem.taps
        if index < len(means) - 1:
            passes.append(structure.box_pass(problem, "float64", divisor=1))
        else:
            passes.append(structure.box_pass(problem, "float32", divisor=count))
    return passes


def _pass_1d(problem: Problem, stored: str, h: Array, finite_input: bool) -> WeightedPass:
    """Return the pass of a 1-D filter, whose result has the dtype `stored`.

    If the weights are symmetric or antisymmetric, SciPy first adds or subtracts each pair of
    mirrored samples, and multiplies afterwards. That gives a flat signal a slope of exactly zero,
    and keeps a symmetric signal symmetric. In float64 the pass follows SciPy term by term. In
    float32 the sums are exact, so the quickest pass will do. A pass of kind "even" adds the pairs,
    and one of kind "odd" subtracts them. A "sparse" pass takes its terms singly, in a given order.

    `finite_input` promises that no sample is an inf or a NaN, so a zero weight adds nothing.
    """
    weights = h.ravel()[::-1]
    in_float32 = problem.dtype == "float32"
    if in_float32 and finite_input and weights.any() and not weights.all():
        return structure.sparse_pass(problem, stored, h)

    middle = h.size // 2
    # `order` lists the positions of the window in the order in which SciPy adds their terms. A pair
    # is listed by its left position.
    order = (middle, *range(middle))
    if not in_float32 and _is_mirrored(weights, 1, stored):
        direct_sum = Pass(problem, stored, "even", order)
    elif middle > 0 and _is_mirrored(weights, -1, stored):
        direct_sum = Pass(problem, stored, "odd", order)
    elif in_float32:
        return WeightedPass(Pass(problem, stored, "dense"), h)
    else:  # With no symmetry, SciPy starts from the last weight.
        last = h.size - 1
        order = (last, *range(last))
        direct_sum = Pass(problem, stored, "sparse", order)
    return WeightedPass(direct_sum, weights[list(order)])


@np.errstate(all="ignore")
def _is_mirrored(weights: Array, sign: int, stored: str) -> bool:
    """Return whether there is a middle weight, and the others equal `sign` times their images.

    SciPy lets the two differ by an epsilon, however small they are, and then uses the left one for
    both. We do so only within `MIRROR_RTOL`: of the largest weight if the result is float32, and
    otherwise of the weight itself.
    """
    if weights.size % 2 == 0:
        return False
    middle = weights.size // 2
    left = weights[:middle]
    images = sign * weights[:middle:-1]
    scale = np.abs(weights).max() if stored == "float32" else np.abs(left)
    tolerance = np.minimum(np.finfo(float).eps, MIRROR_RTOL * scale)
    return bool(((left == images) | (np.abs(left - images) <= tolerance)).all())
