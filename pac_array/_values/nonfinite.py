"""The layers for `nan_policy="propagate"` and `"raise"`, which deal with infinities and NaNs.

A direct sum propagates them correctly by itself, with one exception (see `_direct_sum_layer`). In a
transform, one non-finite value makes its whole tile non-finite. So an engine notices almost for
free, and a call on finite data does little here but pass through its layer. The layers call
``run(x, h, out, workers, fallback)``. The fallback `no_retries` asks only for a `NonFinite` report.

The repair has two steps. First convolve with zeros in the place of the non-finite values. Then
*mark* the outputs that depend on those values: set each to the NaN, +inf or -inf that a direct sum
would give. If the engine can retry tiles, both steps touch only the affected tiles. Otherwise they
run on the whole arrays.

A convolution is `swapped` if its plan takes h as the signal and x as the filter.
"""

import cmath
import math
from collections.abc import Iterator, Sequence

import numpy as np

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import cast, supports
from pac_array._arrays.library import Array
from pac_array._arrays.terms import strided
from pac_array._arrays.windows import extended, sliding_reduce
from pac_array._core.convolution import Convolution, planned
from pac_array._engines.interface import BoundCall
from pac_array._engines.retries import NonFinite, RetryPass, no_retries
from pac_array._problem import Box, Operation, Problem
from pac_array._values.tolerance import direct_if_cheaper, with_rtol

# Testing that the taps are finite takes some microseconds. So a direct sum that is quicker than
# this runs first, and its taps are tested only if the engine meets an inf or a NaN.
TRIAL_NANOSECONDS = 50_000
# Outputs are marked in slabs of about this many, so that their masks stay in cache.
SLAB_OUTPUTS = 1 << 18


def _planned(operation: Operation) -> Convolution:
    return planned(operation.problem, operation.engine, operation.method)


def counting_operation(operation: Operation, like: Array, fill: float) -> Operation:
    """Return the operation that counts terms, by convolving arrays of -1, 0 and 1.

    It runs in the highest precision on the device of `like`, up to double. The caller must round
    the result to get exact counts.
    """
    dtype = "float64" if supports(like, "float64") else "float32"
    method = "direct" if operation.method == "direct" else "auto"
    return operation.variant("unchecked", dtype=dtype, fill=fill)._replace(method=method, rtol=None)


def bind_auxiliary(operation: Operation) -> BoundCall:
    """Bind one of the convolutions that `missing.py` makes "omit" of.

    The operation's NaN policy must be "propagate" or "unchecked".
    """
    layer = with_rtol if operation.nan_policy == "unchecked" else propagate_layer
    return layer(operation, direct_if_cheaper(operation, _planned(operation)))


def require_finite(**inputs: Array) -> None:
    """Raise `ValueError` if an input holds an inf or a NaN. Its keyword names it in the message."""
    for name, array in inputs.items():
        xp = namespace(array)
        if array.dtype != xp.bool and not xp.all(xp.isfinite(array)):
            raise ValueError(
                f"{name} holds a NaN or an infinity, and nan_policy='raise'. "
                "Remove it, or use nan_policy='propagate' or 'omit'."
            )


def raise_layer(operation: Operation, convolution: Convolution) -> BoundCall:
    """Return the layer for "raise"."""
    run = with_rtol(operation, convolution)
    fill = np.asarray(operation.problem.fill)
    skips_samples = not convolution.plan.problem.reaches_all  # Some sample may enter no output.

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        # An engine would notice only after writing to `out`, and never in a sample that it skips.
        if out is not None or skips_samples:
            require_finite(x=x, h=h, fill_value=fill)
        y = run(x, h, out, workers, no_retries)
        if type(y) is not NonFinite:
            return y
        require_finite(x=x, h=h, fill_value=fill)
        return _propagate_on_whole_arrays(operation, x, h, workers)  # Finite inputs overflowed.

    return call


def propagate_layer(operation: Operation, convolution: Convolution) -> BoundCall:
    """Return the layer for "propagate"."""
    if convolution.plan.method == "direct":
        return _direct_sum_layer(operation, convolution)
    run = with_rtol(operation, convolution)

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        result = run(x, h, out, workers, _retry_with_zeros)
        if type(result) is not NonFinite:
            return result
        if result.y is None:
            return _propagate_on_whole_arrays(operation, x, h, workers)
        _mark_retried_tiles(operation, convolution, result, x, h, workers)
        return result.y

    return call


def _retry_with_zeros(h: Array) -> Sequence[RetryPass]:
    """The `Fallback` that has an engine redo the affected tiles with only their finite samples."""
    return [RetryPass("nonfinite_to_zero")]


def _direct_sum_layer(operation: Operation, convolution: Convolution) -> BoundCall:
    """Return the layer for "propagate" around a direct sum.

    A direct sum is wrong only if a non-finite tap meets the zeros around x. Those zeros are not
    terms of the convolution, but their products with that tap are NaN.
    """
    run = convolution.run
    if not operation.problem.zero_extended:  # Any other boundary or fill value does make terms.
        return run
    run_first = convolution.plan.nanoseconds < TRIAL_NANOSECONDS

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if run_first:
            y = run(x, h, out, workers, no_retries)
            if type(y) is not NonFinite:
                return y
        xp = namespace(x)
        taps = cast(x if convolution.swapped else h, operation.problem.dtype)
        if xp.all(xp.isfinite(taps)):
            return run(x, h, out, workers)
        return _propagate_on_whole_arrays(operation, x, h, workers)

    return call


def _mark_retried_tiles(
    operation: Operation,
    convolution: Convolution,
    report: NonFinite,
    x: Array,
    h: Array,
    workers: int | None,
) -> None:
    """Mark the outputs of `report.y` in place, within the boxes that the engine retried.

    An engine retries only plain problems. The plan's filter is finite here, since the retry pass
    would otherwise have failed too.
    """
    problem = convolution.plan.problem
    if convolution.swapped:
        x, h = h, x
    saw_infinity = report.uncertain  # That is what the flag means after "nonfinite_to_zero".
    for box in report.boxes:
        for slab in _slabs(box, problem):
            # The problem of just these outputs, and the boxes of x and h that it reads.
            slab_problem, x_box, h_box = problem.cropped(slab)
            slab_operation = operation._replace(problem=slab_problem)
            _mark(slab_operation, x[x_box], h[h_box], report.y[slab], saw_infinity, workers)


def _slabs(box: Box, problem: Problem) -> Iterator[Box]:
    """Divide a box of outputs into slabs, along its first axis that is longer than 1."""
    lengths = [side.stop - side.start for side in box]
    axis = next((n for n, length in enumerate(lengths) if length > 1), 0)
    overlap = problem.widths[axis] - 1  # The samples that the windows of two slabs share.
    least_thickness = 4 * overlap + 1  # Reading the overlap twice then adds under a quarter.
    thickness = max(SLAB_OUTPUTS // math.prod(lengths[axis + 1 :]), least_thickness)
    for start in range(box[axis].start, box[axis].stop, thickness):
        stop = min(start + thickness, box[axis].stop)
        yield *box[:axis], slice(start, stop), *box[axis + 1 :]


def _mark(
    operation: Operation, x: Array, h: Array, y: Array, saw_infinity: bool, workers: int | None
) -> None:
    """Mark, in place, the outputs that depend on a non-finite sample or fill value.

    The arrays are NumPy's, and h is finite. `saw_infinity` is false if the engine met only NaNs.
    """
    problem = operation.problem
    finite = np.isfinite(x)
    box = _affected_box(problem, finite)
    if box is None:
        return
    box_problem, x_box, _ = problem.cropped(box)
    x = x[x_box]
    y = y[box]
    x_nonfinite = ~finite[x_box]

    signs_matter = problem.is_real and (
        cmath.isinf(problem.fill) or (saw_infinity and np.isinf(x).any())
    )
    if signs_matter:  # An affected output may be +inf or -inf.
        y[...] = _marked_copy(operation._replace(problem=box_problem), x, h, y, workers)
        return

    # Every affected output is NaN. If the cause is a lone sample that no boundary repeats, and
    # there is no batch axis, then the affected outputs are the whole box.
    fill_nonfinite = not cmath.isfinite(problem.fill)
    finite_constant = problem.boundary == "constant" and not fill_nonfinite
    if finite_constant and y.ndim == len(problem.convolved) and np.count_nonzero(x_nonfinite) == 1:
        y[...] = math.nan
    else:
        _set_to_nan(y, _dependent_outputs(x_nonfinite, box_problem, fill_nonfinite))


def _affected_box(problem: Problem, finite: Array) -> Box | None:
    """Return a box around the outputs that depend on a non-finite value, or None if none does.

    `finite` is the mask of the finite samples. A tile often has just one sample that is not, and
    the box is then much smaller than the tile.
    """
    box = [slice(0, outputs) for outputs in problem.y_shape]
    if not cmath.isfinite(problem.fill):
        return tuple(box)
    for n in problem.convolved:
        axis = problem.axes[n]
        other_axes = tuple(k for k in range(finite.ndim) if k != n)
        # One byte for each position along the axis, which is 0 if a sample there is not finite.
        flags = (finite.all(other_axes) if other_axes else finite).tobytes()
        first, last = flags.find(0), flags.rfind(0)
        if first < 0:
            return None
        # Every boundary but "constant" repeats the samples near an end, which then reach further
        # outputs. In that case the box keeps the whole axis.
        far_from_ends = axis.taps <= first and last < axis.samples - axis.taps
        if problem.boundary == "constant" or far_from_ends:
            start = max(first - axis.start, 0)
            stop = min(last - axis.start + axis.taps, axis.outputs)
            box[n] = slice(start, stop)
    if any(side.start >= side.stop for side in box):
        return None
    return tuple(box)


def _dependent_outputs(samples: Array, problem: Problem, with_fill: bool) -> Array:
    """Return a mask of the outputs that depend on a sample in the mask `samples`.

    If `with_fill` is true, the outputs that depend on the fill value are included.
    """
    xp = namespace(samples)
    with_margins = extended(samples, problem, fill=with_fill)
    unstrided = sliding_reduce(xp.logical_or, with_margins, problem.widths)  # Over each window.
    outputs = strided(unstrided, problem)
    return xp.any(outputs, axis=problem.summed, keepdims=True) if problem.summed else outputs


def _set_to_nan(y: Array, mask: Array) -> None:
    """Set a NumPy array to NaN wherever `mask` is true.

    A float with all of its bits set is a NaN, so a bitwise or does it. A masked copy takes five
    times as long if the mask has short runs.
    """
    if mask.all():
        y[...] = math.nan
        return
    all_bits = np.negative(mask.view(np.int8))  # -1 where the mask is true, and 0 elsewhere.
    parts = [y.real, y.imag] if y.dtype.kind == "c" else [y]
    for part in parts:
        bits = part.view(f"i{part.itemsize}")
        bits |= all_bits


@np.errstate(all="ignore")
def _propagate_on_whole_arrays(
    operation: Operation, x: Array, h: Array, workers: int | None
) -> Array:
    """Do both steps of the repair with no help from the engine, for any array library."""
    problem = operation.problem
    xp = namespace(x)
    x, h = cast(x, problem.dtype), cast(h, problem.dtype)
    finite_x = xp.where(xp.isfinite(x), x, xp.zeros_like(x))
    finite_h = xp.where(xp.isfinite(h), h, xp.zeros_like(h))
    finite_fill = problem.fill if cmath.isfinite(problem.fill) else 0
    finite_operation = operation.variant("unchecked", fill=finite_fill)
    y = _convolve_without_overflow(finite_operation, finite_x, finite_h, workers)
    return _marked_copy(operation, x, h, y, workers)


@np.errstate(all="ignore")
def _marked_copy(operation: Operation, x: Array, h: Array, y: Array, workers: int | None) -> Array:
    """Return a marked copy of y, which is the convolution of the finite values of x and h.

    A real output is +inf if all of its non-finite terms are +inf, and likewise for -inf. Any other
    output with a non-finite term is NaN. So convolutions count the non-finite terms of each output
    twice: once as 1 each, and once with their signs, where a term that is NaN has sign 0. The
    output is +inf or -inf if the two counts are equal or opposite. A term whose sample and tap are
    both non-finite enters each count twice, which changes nothing.
    """
    problem = operation.problem
    fill = problem.fill
    xp = namespace(x)
    x_nonfinite, h_nonfinite = ~xp.isfinite(x), ~xp.isfinite(h)
    fill_nonfinite = not cmath.isfinite(fill)
    signs_matter = problem.is_real and (
        cmath.isinf(fill) or xp.any(xp.isinf(x)) or xp.any(xp.isinf(h))
    )
    if not (signs_matter or xp.any(h_nonfinite)):  # Then a sliding "or" of the mask is enough.
        affected = _dependent_outputs(x_nonfinite, problem, fill_nonfinite)
        return xp.where(affected, xp.full_like(y, math.nan), y)

    def count(x: Array, h: Array, fill: float) -> Array:
        counting = _planned(counting_operation(operation, like=x, fill=fill))
        return xp.round(counting.run(x, h, None, workers))  # There is no `out`.

    counts = []
    signed_counts = []
    if fill_nonfinite or xp.any(x_nonfinite):  # The terms whose sample is not finite.
        counts.append(count(x_nonfinite, xp.ones_like(h_nonfinite), float(fill_nonfinite)))
        if signs_matter:
            fill_sign = _sign(fill.real) if fill_nonfinite else 0.0
            signed_counts.append(count(_signs(x, x_nonfinite), _signs(h), fill_sign))
    if xp.any(h_nonfinite):  # The terms whose tap is not finite. Zeros around x make no term.
        counts.append(count(xp.ones_like(x_nonfinite), h_nonfinite, float(fill != 0)))
        if signs_matter:
            signed_counts.append(count(_signs(x), _signs(h, h_nonfinite), _sign(fill.real)))

    terms = sum(counts)
    marks = xp.full_like(y, math.nan)
    if signed_counts:
        signed_terms = sum(signed_counts)
        marks = xp.where(signed_terms == terms, xp.full_like(y, math.inf), marks)
        marks = xp.where(signed_terms == -terms, xp.full_like(y, -math.inf), marks)
    return xp.where(terms == 0, y, marks)


def _sign(value: float) -> float:
    """Return the sign of a number, or 0 for a NaN."""
    if value > 0:
        return 1.0
    return -1.0 if value < 0 else 0.0


def _signs(array: Array, mask: Array = None) -> Array:
    """Return the signs of an array as int8, with 0 for a NaN and wherever `mask` is false."""
    signs = cast(array > 0, "int8") - cast(array < 0, "int8")
    return signs if mask is None else signs * cast(mask, "int8")


def _convolve_without_overflow(
    operation: Operation, x: Array, h: Array, workers: int | None
) -> Array:
    """Convolve finite arrays. A spectrum can overflow where y does not, so scale down if needed."""
    convolution = _planned(operation)
    if operation.rtol is not None or convolution.plan.method == "direct":
        # A direct sum, or a result certified for `rtol`, overflows only where the true sum does.
        return with_rtol(operation, convolution)(x, h, None, workers)
    y = convolution.run(x, h, None, workers, no_retries)
    if type(y) is not NonFinite:
        return y

    # Divide x and h each by about its largest magnitude, and multiply y back. Each such scale is
    # applied as two equal factors, since the scale itself could overflow.
    xp = namespace(x)
    fill = operation.problem.fill

    def root_of_scale(array: Array, fill_magnitude: float = 0.0) -> float:
        """Return a power of two, above 1, near the square root of the largest magnitude."""
        root = float(xp.sqrt(xp.max(xp.abs(array * 0.5))))  # Halved, or a modulus could overflow.
        _, exponent = math.frexp(max(root, math.sqrt(fill_magnitude), 1.0))
        return math.ldexp(1, exponent)

    x_root = root_of_scale(x, abs(fill))
    h_root = root_of_scale(h)
    scaled = _planned(operation.variant("unchecked", fill=fill / x_root / x_root))
    y = scaled.run(x / x_root / x_root, h / h_root / h_root, None, workers)
    return y * x_root * x_root * h_root * h_root
