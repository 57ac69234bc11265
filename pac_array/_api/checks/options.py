"""Turning the options of a call into an `Operation`.

`describe` is the entry point. It runs when a call is not found in the cache. It checks the options,
works out the problem's axes and dtypes, and chooses the engine.
"""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pac_array._api.checks.arguments import Axes, Select, check_choice, check_engine
from pac_array._api.checks.boundaries import check_boundary, check_mode
from pac_array._api.checks.shapes import (
    Alignment,
    align,
    apply_select,
    needed_taps,
    problem_axes,
    summed_axes,
)
from pac_array._arrays.dispatch import HOST, library, namespace, on_device_of_argument, readable
from pac_array._arrays.dtypes import cast, supports
from pac_array._arrays.library import Array
from pac_array._arrays.operations import reversed_conjugate
from pac_array._arrays.windows import fold_period
from pac_array._core.engines import choose_engine
from pac_array._planner.planner import METHODS
from pac_array._problem import Axis, Boundary, Operation, Problem, Shape
from pac_array._values.rules import NAN_POLICIES


class Options(NamedTuple):
    """The options of `convolve`, not yet checked. Its docstring says what they mean.

    The order of the fields is fixed: `convolve` passes them as a plain tuple, and torch graphs
    store that tuple.
    """

    mode: str = "full"
    axes: Axes = None
    boundary: Any = "constant"
    fill_value: Any = 0
    nan_policy: str = "propagate"
    method: str = "auto"
    engine: str = "auto"
    rtol: Any = None
    correlating: bool = False
    """Whether h is to be reversed and conjugated, as in `correlate`."""
    wrapping: bool = False
    """Whether integer overflow wraps around, as in SciPy, instead of raising an error."""
    select: Select | None = None
    """The slices, already turned into their bounds by `as_selection`."""
    sum_axes: tuple[int, ...] | None = None
    rounding_up: bool = False
    """Whether mode "same" starts one output later for an even filter, as `correlate2d` does."""

    def axes_for(self, alignment: Alignment) -> tuple[Axis, ...]:
        """Return the axes of the problem, with `mode`, `select` and `sum_axes` applied."""
        axes = problem_axes(alignment, self.mode, self.correlating, self.rounding_up)
        if self.select:
            axes = apply_select(axes, alignment.convolved, self.select)
        summed = summed_axes(self.sum_axes, axes)
        # A problem marks a summed axis by giving it a single output.
        return tuple(
            axis._replace(outputs=1) if index in summed else axis for index, axis in enumerate(axes)
        )

    def result_shape(self, axes: tuple[Axis, ...]) -> Shape:
        """Return the shape that the user gets: the problem's, with the summed axes dropped."""
        summed = summed_axes(self.sum_axes, axes)
        return tuple(axis.outputs for index, axis in enumerate(axes) if index not in summed)

    def check(self) -> None:
        """Raise if an option is wrong in a way that does not depend on the arrays."""
        check_mode(self.mode)
        check_boundary(self.boundary)
        check_choice("nan_policy", self.nan_policy, NAN_POLICIES)
        check_choice("method", self.method, METHODS)
        check_engine(self.engine)
        if not isinstance(self.fill_value, numbers.Complex | np.bool_):
            raise TypeError(f"fill_value={self.fill_value!r} is not a number. Pass a scalar.")
        if isinstance(self.rtol, bool) or not isinstance(self.rtol, numbers.Real | None):
            raise TypeError(
                f"rtol={self.rtol!r} is not a real number. Pass one such as 1e-8, or None."
            )
        if self.rtol is not None and not 0 <= float(self.rtol) < 1:
            raise ValueError(
                f"rtol={self.rtol!r} is not valid. Pass one from 0 to under 1, or None."
            )
        if self.sum_axes and self.nan_policy == "omit":
            raise ValueError(
                f"sum_axes={self.sum_axes} cannot be used with nan_policy='omit', which weighs "
                "each convolution alone. Leave sum_axes out, and sum the result over those axes."
            )
        takes_boundary = self.mode in ("full", "same")
        if not takes_boundary and (self.boundary != "constant" or self.fill_value != 0):
            raise ValueError(
                f"boundary={self.boundary!r} with fill_value={self.fill_value!r} has no meaning in "
                f"mode={self.mode!r}. Leave both out, or use mode='full' or 'same'."
            )


@on_device_of_argument(3)  # Argument 3 is `like`.
def describe(
    x_shape: Shape, h: Array, dtypes: tuple[str, ...], like: Array, options: Options
) -> tuple[Operation, Callable[[Array], Array] | None]:
    """Check a call, and return its operation and a function that arranges its filter.

    x itself is not needed. `dtypes` names the dtypes that the result is promoted from, and `like`
    is any array in the library and on the device of x. The returned function turns the user's h
    into the problem's filter (see `_arrange_filter`). It is None if h can be used as it is.
    """
    options.check()
    is_dask = library(like).lazy
    if is_dask:  # Its chunks are NumPy arrays.
        like = HOST
    elif not readable(h):  # h is traced, as by `jax.jit`, so the engine must be able to take h.
        like = h
    alignment = align(x_shape, tuple(h.shape), options.axes)
    axes = options.axes_for(alignment)

    result_dtype, working_dtype = result_dtypes(dtypes, like)
    exact = result_dtype.startswith("int")  # Integers give an exact result.
    engine = choose_engine(options.engine, like, working_dtype)
    if exact and engine == "simd":  # The CPU has float64, even if the array library does not.
        working_dtype = "float64"

    boundary: Boundary = "wrap" if options.mode == "circular" else options.boundary
    fill = _as_fill(options.fill_value, result_dtype) if boundary == "constant" else 0

    # In mode "circular", a filter that is longer than x can be *folded*: taps j and j + samples are
    # added together, which saves time. But those sums could overflow integers, or hide a tap from
    # the policy "omit". Only the axes change here, and `_arrange_filter` changes h to match.
    if options.mode == "circular" and not exact and options.nan_policy != "omit":
        axes = tuple(
            axis if axis.batch else axis._replace(taps=min(axis.taps, axis.samples))
            for axis in axes
        )
    # With `select`, some taps may multiply only the zeros around x. Those taps are dropped, unless
    # the NaN policy has to see the whole filter.
    kept_taps = []  # A range for each axis, or empty if all the taps are kept.
    zero_extended = boundary == "constant" and fill == 0
    if options.select and zero_extended and options.nan_policy not in ("omit", "raise"):
        kept_taps = list(map(needed_taps, axes))
        axes = tuple(
            axis._replace(taps=len(taps), start=axis.start - taps.start)
            for axis, taps in zip(axes, kept_taps, strict=True)
        )

    problem = Problem(axes, working_dtype, boundary, fill)
    operation = Operation(
        problem=problem,
        dtype=result_dtype,
        engine=options.engine if is_dask else engine,  # Each Dask task chooses for itself.
        method=options.method,
        nan_policy=options.nan_policy,
        rtol=None if options.rtol is None or exact else float(options.rtol),
        wrapping=options.wrapping,
    )
    if h.shape == problem.h_shape and not options.correlating:
        return operation, None
    arrange = functools.partial(_arrange_filter, alignment, options.correlating, kept_taps, problem)
    return operation, arrange


def _arrange_filter(
    alignment: Alignment, correlating: bool, kept_taps: list[range], problem: Problem, h: Array
) -> Array:
    """Turn the user's h into the filter of `problem`.

    h is aligned with x, and reversed and conjugated for a correlation. If `kept_taps` is not empty,
    h is then cropped to those ranges, one for each axis. Otherwise h is folded along each axis on
    which the problem has fewer taps, as happens in mode "circular".
    """
    _, aligned_shape, h_order, convolved = alignment
    if h.shape != aligned_shape:
        xp = namespace(h)
        if h_order:  # It is () for a scalar h.
            h = xp.permute_dims(h, h_order)
        h = xp.reshape(h, aligned_shape)
    if correlating:
        h = reversed_conjugate(h, convolved)
    if kept_taps:
        return h[tuple(slice(taps.start, taps.stop) for taps in kept_taps)]
    for axis, taps in enumerate(problem.h_shape):
        if taps < aligned_shape[axis]:
            h = fold_period(cast(h, problem.dtype), axis, taps)
    return h


def result_dtypes(names: tuple[str, ...], like: Array) -> tuple[str, str]:
    """Return (dtype of the result, dtype of the arithmetic) for inputs with the dtypes `names`.

    The dtype of the arithmetic is also called the *working* dtype.

    Floats follow NumPy's promotion, and 16-bit floats are computed in float32. Integers and bools
    give int64, and are computed in float64. If the device of the array `like` lacks one of these
    64-bit dtypes, the dtype of half the width takes its place.
    """
    return _promote(names, supports(like, "float64"), supports(like, "int64"))


@functools.lru_cache(maxsize=1024)
def _promote(names: tuple[str, ...], has_float64: bool, has_int64: bool) -> tuple[str, str]:
    """Do the work of `result_dtypes`, with arguments that can be cached."""
    # NumPy has no bfloat16, so that is promoted as float32 is.
    dtypes = [np.dtype(name.replace("bfloat16", "float32")) for name in names]
    if all(dtype.kind in "biu" for dtype in dtypes):  # Bools, and signed or unsigned integers.
        result = "int64" if has_int64 else "int32"
        working = "float64" if has_float64 else "float32"
        return result, working
    if set(names) == {"bfloat16"}:
        return "bfloat16", "float32"
    result = np.result_type(*dtypes).name
    if not has_float64:
        result = {"float64": "float32", "complex128": "complex64"}.get(result, result)
    working = "float32" if result == "float16" else result
    return result, working


def _as_fill(value: Any, result_dtype: str) -> complex:
    """Return `fill_value` as a Python complex, float or int, whichever suits `result_dtype`.

    Raise if that would drop an imaginary part or a fraction.
    """
    number = value.item() if isinstance(value, np.generic) else value
    if result_dtype.startswith("complex"):
        return complex(number)
    if number.imag == 0:
        if not result_dtype.startswith("int"):
            return float(number.real)
        if math.isfinite(number.real) and number.real == int(number.real):
            return int(number.real)
    raise ValueError(
        f"fill_value={value!r} does not fit the result's dtype, {result_dtype}. "
        "Convert x to one that holds it."
    )
