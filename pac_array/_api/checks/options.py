"""From the options that a user gave to the `Operation` that they mean."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pac_array._api.checks.arguments import Axes, Select, check_choice, check_engine
from pac_array._api.checks.boundaries import check_boundary
from pac_array._api.checks.shapes import (
    MODES,
    Alignment,
    align,
    kept_taps,
    problem_axes,
    selected,
    summed_axes,
)
from pac_array._arrays.dispatch import HOST, library, namespace, on_its_device, readable
from pac_array._arrays.dtypes import cast, supports
from pac_array._arrays.library import Array
from pac_array._arrays.operations import reversed_conjugate
from pac_array._arrays.windows import fold_period
from pac_array._core.engines import choose_engine
from pac_array._planner.planner import METHODS
from pac_array._problem import Axis, Boundary, Operation, Problem, Shape
from pac_array._values.rules import NAN_POLICIES


class Options(NamedTuple):
    """The options of `convolve`, as the user gave them."""

    mode: str = "full"
    axes: Axes = None
    boundary: Any = "constant"
    fill_value: Any = 0
    nan_policy: str = "propagate"
    method: str = "auto"
    engine: str = "auto"
    rtol: Any = None
    correlating: bool = False
    wrapping: bool = False
    select: Select | None = None
    sum_axes: tuple[int, ...] | None = None

    def window(self, alignment: Alignment) -> tuple[Axis, ...]:
        """Return the axes of the problem."""
        axes = problem_axes(alignment, self.mode, self.correlating)
        axes = selected(axes, alignment.convolved, self.select) if self.select else axes
        summed = summed_axes(self.sum_axes, axes)
        return tuple(a._replace(outputs=1) if n in summed else a for n, a in enumerate(axes))

    def result_shape(self, axes: tuple[Axis, ...]) -> Shape:
        """Return the shape that the user gets, which has no summed axes."""
        summed = summed_axes(self.sum_axes, axes)
        return tuple(axis.outputs for n, axis in enumerate(axes) if n not in summed)

    def check(self) -> None:
        """Raise on an option that is wrong whatever the arrays."""
        check_choice("mode", self.mode, MODES)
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
        if self.mode not in ("full", "same") and (
            self.boundary != "constant" or self.fill_value != 0
        ):
            raise ValueError(
                f"boundary={self.boundary!r} with fill_value={self.fill_value!r} has no meaning in "
                f"mode={self.mode!r}. Leave both out, or use mode='full' or 'same'."
            )


@functools.lru_cache(maxsize=1024)
def _promoted(names: tuple[str, ...], has_float64: bool, has_int64: bool) -> tuple[str, str]:
    dtypes = [np.dtype(name.replace("bfloat16", "float32")) for name in names]
    if all(dtype.kind in "biu" for dtype in dtypes):
        return "int64" if has_int64 else "int32", "float64" if has_float64 else "float32"
    result = np.result_type(*dtypes).name
    if not has_float64:
        result = {"float64": "float32", "complex128": "complex64"}.get(result, result)
    working = result.replace("float16", "float32")
    return "bfloat16" if set(names) == {"bfloat16"} else result, working


def result_dtypes(names: tuple[str, ...], like: Array) -> tuple[str, str]:
    """Return the dtypes of the result and of the arithmetic: NumPy's, as far as a device can."""
    return _promoted(names, supports(like, "float64"), supports(like, "int64"))


def _fill(value: Any, result: str) -> complex:
    """Return the fill value as a Python number that the result's dtype can stand for."""
    number = value.item() if isinstance(value, np.generic) else value
    if result.startswith("complex"):
        return complex(number)
    if number.imag == 0 and not result.startswith("int"):
        return float(number.real)
    if number.imag == 0 and math.isfinite(number.real) and number.real == int(number.real):
        return int(number.real)
    raise ValueError(
        f"fill_value={value!r} does not fit the result's dtype, {result}. "
        "Convert x to one that holds it."
    )


def _arranged(
    alignment: Alignment, correlating: bool, kept: list[range], problem: Problem, h: Array
) -> Array:
    """Return h as the problem has it: aligned with x, reversed to correlate, cut, folded."""
    xp, (_, shape, order, convolved) = namespace(h), alignment
    if h.shape != shape:  # Only an h with fewer dimensions than x is transposed.
        h = xp.reshape(xp.permute_dims(h, order) if order else h, shape)
    if correlating:
        h = reversed_conjugate(h, convolved)
    if kept:
        return h[tuple(slice(taps.start, taps.stop) for taps in kept)]
    for axis, taps in enumerate(problem.h_shape):
        if taps < shape[axis]:
            h = fold_period(cast(h, problem.dtype), axis, taps)
    return h


@on_its_device(3)
def describe(
    shape: Shape, h: Array, dtypes: tuple[str, ...], like: Array, options: Options
) -> tuple[Operation, Callable[[Array], Array] | None]:
    """Check a call on an x of this shape, in the library of `like`.

    With the operation comes the function that makes its filter from `h`, if it needs one.
    """
    options.check()
    lazy = library(like).lazy
    like = HOST if lazy else like if readable(h) else h
    alignment = align(shape, tuple(h.shape), options.axes)
    axes = options.window(alignment)
    dtype, working = result_dtypes(dtypes, like)
    exact, engine = dtype.startswith("int"), choose_engine(options.engine, like, working)
    if exact and engine == "simd":  # The host has doubles, whatever the library offers.
        working = "float64"
    # Folding a long filter first saves time. It could overflow integers, or hide a tap from "omit".
    if options.mode == "circular" and not exact and options.nan_policy != "omit":
        axes = tuple(a if a.batch else a._replace(taps=min(a.taps, a.samples)) for a in axes)
    boundary: Boundary = "wrap" if options.mode == "circular" else options.boundary
    fill = _fill(options.fill_value, dtype) if boundary == "constant" else 0
    kept = []
    if (
        options.select
        and (boundary, fill) == ("constant", 0)
        and options.nan_policy not in ("omit", "raise")
    ):
        kept = list(map(kept_taps, axes))
        pairs = zip(axes, kept, strict=True)
        axes = tuple(a._replace(taps=len(taps), start=a.start - taps.start) for a, taps in pairs)
    problem = Problem(axes, working, boundary, fill)
    operation = Operation(
        problem=problem,
        dtype=dtype,
        engine=options.engine if lazy else engine,
        method=options.method,
        nan_policy=options.nan_policy,
        rtol=None if options.rtol is None or exact else float(options.rtol),
        wrapping=options.wrapping,
    )
    if h.shape == problem.h_shape and not options.correlating:
        return operation, None
    return operation, functools.partial(_arranged, alignment, options.correlating, kept, problem)
