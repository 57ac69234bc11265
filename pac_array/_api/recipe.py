"""A call with its arguments checked and its plan made: all that does not depend on the values."""

import dataclasses
import functools
import math
import numbers
from typing import Any, NamedTuple, get_args

import numpy as np

from pac_array import _arrays as arrays
from pac_array._api.arguments import Axes, check_choice, check_engine, check_out, deliver
from pac_array._api.shapes import MODES, Alignment, align, problem_axes
from pac_array._arrays import Array
from pac_array._cache import cache
from pac_array._engines import Shortcut
from pac_array._methods.convolution import Convolution, Settings
from pac_array._methods.engines import choose_engine
from pac_array._methods.folding import fold_period
from pac_array._planning.planner import METHODS
from pac_array._problem import Boundary, Problem, Shape

NAN_POLICIES = ("propagate", "omit", "raise", "unchecked")


class Options(NamedTuple):
    """The options of `convolve`, as the user gave them."""

    mode: str = "full"
    axes: Axes = None
    boundary: Any = "constant"
    fill_value: Any = 0
    nan_policy: str = "propagate"
    method: str = "auto"
    engine: str = "auto"
    correlating: bool = False
    wrapping: bool = False

    def check(self) -> None:
        """Raise on an option that is wrong whatever the arrays."""
        check_choice("mode", self.mode, MODES)
        check_choice("boundary", self.boundary, get_args(Boundary))
        check_choice("nan_policy", self.nan_policy, NAN_POLICIES)
        check_choice("method", self.method, METHODS)
        check_engine(self.engine)
        if not isinstance(self.fill_value, numbers.Complex | np.bool_):
            raise TypeError(f"fill_value={self.fill_value!r} is not a number. Pass a scalar.")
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
    return _promoted(names, arrays.supports(like, "float64"), arrays.supports(like, "int64"))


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


class Description(NamedTuple):
    """A checked call, before any engine is chosen."""

    problem: Problem
    alignment: Alignment
    correlating: bool
    dtype: str
    """The dtype of the result."""
    shape: Shape
    """The shape of the result."""

    @property
    def exact(self) -> bool:
        """Whether the result is integers."""
        return self.dtype.startswith("int")

    def arrange_filter(self, h: Array) -> Array:
        """Return h as the problem has it: aligned with x, reversed to correlate, and folded."""
        xp, (_, shape, order, convolved) = arrays.namespace(h), self.alignment
        if h.shape != shape:  # Only an h with fewer dimensions than x is transposed.
            h = xp.reshape(xp.permute_dims(h, order) if order else h, shape)
        if self.correlating:
            h = arrays.reversed_conjugate(h, convolved)
        for axis, taps in enumerate(self.problem.h_shape):
            if taps < shape[axis]:
                h = fold_period(arrays.cast(h, self.problem.dtype), axis, taps)
        return h


def describe(
    x_shape: Shape, h_shape: Shape, dtypes: tuple[str, ...], like: Array, options: Options
) -> Description:
    """Check a call on arrays with these shapes and dtypes, in the library of `like`."""
    options.check()
    alignment = align(x_shape, h_shape, options.axes)
    axes = problem_axes(alignment, options.mode, options.correlating)
    result, working = result_dtypes(dtypes, like)
    boundary: Boundary = "wrap" if options.mode == "circular" else options.boundary
    # Folding a long filter first saves time. It could overflow integers, or hide a tap from "omit".
    if options.mode == "circular" and not result.startswith("int") and options.nan_policy != "omit":
        axes = tuple(a if a.batch else a._replace(taps=min(a.taps, a.samples)) for a in axes)
    fill = _fill(options.fill_value, result) if boundary == "constant" else 0
    problem = Problem(axes, working, boundary, fill)
    shape = problem.y_shape if x_shape or h_shape else ()
    return Description(problem, alignment, options.correlating, result, shape)


def plan_call(
    description: Description, like: Array, options: Options, prepared: bool
) -> Convolution:
    """Choose the engine for arrays like `like`, and plan."""
    problem = description.problem
    engine = choose_engine(options.engine, like, problem.dtype)
    if description.exact and engine == "simd":  # The host has doubles, whatever the library offers.
        problem = dataclasses.replace(problem, dtype="float64")
    settings = Settings(
        engine, options.method, options.nan_policy, description.exact, options.wrapping, prepared
    )
    return cache.build(Convolution, problem, settings)


class Recipe:
    """The last steps around a convolution: the user's `out`, and the result's dtype and shape."""

    def __init__(self, convolution: Convolution, dtype: str, shape: Shape) -> None:
        self.convolution, self.dtype, self.shape = convolution, dtype, shape
        self.nbytes = convolution.nbytes
        problem = convolution.problem
        self._x_shape = problem.x_shape
        self._result_bytes = math.prod(shape) * np.dtype(problem.dtype).itemsize
        # Whether an engine's result is final, so that the engine may write to `out` itself.
        self._final = (
            shape == problem.y_shape and dtype in (problem.dtype, "int64") and 0 not in shape
        )

    def shortcut(self, x: Array, prepared: Any) -> Shortcut | None:
        """Return a function that does `run` for NumPy arrays like `x` in one step, if any does."""
        plain = self._final and type(x) is np.ndarray and x.shape == self._x_shape
        return self.convolution.shortcut(x, prepared) if plain else None

    def run(
        self, x: Array, h: Array, out: Array, workers: int | None, prepared: Any = None
    ) -> Array:
        """Convolve `x` with a filter that `Description.arrange_filter` gave."""
        target = out
        if out is None:
            if self._result_bytes > 1 << 28:
                arrays.require_memory(self._result_bytes, f"a result of shape {self.shape}")
        else:
            check_out(out, self.shape, self.dtype, x, h)
            target = np.asarray(out) if isinstance(out, np.ndarray) else out
        if x.shape != self._x_shape:
            x = arrays.namespace(x).reshape(x, self._x_shape)
        if self._final:
            y = self.convolution(x, h, target, workers, prepared)
            return out if y is target else deliver(y, out)
        y = arrays.cast(self.convolution(x, h, None, workers, prepared), self.dtype)
        return deliver(arrays.namespace(y).reshape(y, self.shape), out)
