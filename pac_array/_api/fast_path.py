"""The top of the fast path, which binds small NumPy calls of new shapes in microseconds.

Checking, planning and building the layers would take longer than the arithmetic of such a call. So
whatever does not depend on the sizes is checked once, and kept as a `CallFamily`. The family has
one built-in for all its tiny calls. For any other new shape it picks tiles from the planner's
menus, and the engine makes a built-in for those tiles. The layers are built only if that built-in
declines, for example because of a NaN.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pac_array._api import layers
from pac_array._api.builtins import POLICIES_THAT_TAKE_OUT, BuiltinFirst, Latest
from pac_array._api.checks.options import Options
from pac_array._api.checks.shapes import align, mode_range
from pac_array._arrays.library import Array
from pac_array._arrays.operations import reversed_conjugate
from pac_array._core.engines import engine
from pac_array._engines.interface import (
    BoundCall,
    BuiltinCall,
    CallFormat,
    FastPathBinder,
    ModeRule,
)
from pac_array._plan.fast_path import FastPlan
from pac_array._planner.fast_path import FastPlanner, expanded_plan, fast_planner
from pac_array._problem import Axis, Operation, Problem
from pac_array._separable import structure
from pac_array._values.rounding import direct_rounding_error, exact_bits, rounding_error


class CallFamily:
    """All calls on NumPy arrays that have the same dtypes, numbers of axes and options.

    `operation` comes from the first such call. The later calls differ from it only in their sizes.
    `planner` is the planner's part of the fast path, and `binder` is the engine's part.
    """

    def __init__(
        self, operation: Operation, options: Options, planner: FastPlanner, binder: FastPathBinder
    ) -> None:
        self._operation = operation
        self._options = options
        self._planner = planner
        self._binder = binder
        self._is_batch = [axis.batch for axis in operation.problem.axes]
        self._is_exact = operation.exact
        self._mode_range = functools.partial(
            mode_range,
            options.mode,
            correlating=options.correlating,
            rounding_up=options.rounding_up,
        )

    @classmethod
    def of(cls, operation: Operation, options: Options, x: Array, h: Array) -> "CallFamily | None":
        """Return the family of a checked call, or None if no call like it can take the fast path.

        The call must have no `select`, `sum_axes`, fill value or `rtol`, and x must have all the
        axes. Its result must not be of 16-bit floats. The engine must have a fast path, and the
        method must be "auto" or "direct".
        """
        problem = operation.problem
        call_engine = engine(operation.engine)
        if options.select or options.sum_axes or problem.fill != 0 or operation.rtol is not None:
            return None
        if not 0 < h.ndim <= x.ndim or operation.dtype not in (problem.dtype, "int64"):
            return None
        if not call_engine.binder or operation.method not in ("auto", "direct"):
            return None
        format = CallFormat(
            dtype=problem.dtype,
            x_dtype=x.dtype,
            h_dtype=h.dtype,
            y_dtype=np.dtype(operation.dtype),
            x_axes=tuple(range(x.ndim)),
            h_axes=_axes_of_h(x.ndim, h.ndim, options),
            boundary=problem.boundary,
            reverses_h=options.correlating,
            checks=not operation.exact and operation.nan_policy != "unchecked",
            takes_out=operation.nan_policy in POLICIES_THAT_TAKE_OUT,
        )
        planner = fast_planner(call_engine.model(), problem.dtype)
        binder = call_engine.binder(format)
        return cls(operation, options, planner, binder) if planner and binder else None

    @functools.cached_property
    def tiny(self) -> BuiltinCall | None:
        """The built-in that takes every tiny call, or None if the family has no such calls."""
        limits = self._planner.tiny_limits.get(len(self._is_batch))
        format = self._binder.format
        if limits is None or any(self._is_batch) or format.h_axes != format.x_axes:
            return None
        most_taps = limits.taps[-1] ** len(self._is_batch)
        error = direct_rounding_error(format.dtype, most_taps)
        bits = exact_bits(error) if self._is_exact else 0
        return self._binder.bind_tiny(limits, self._mode_rule(), bits)

    def _mode_rule(self) -> ModeRule:
        """Read the formula of `mode_range` off its results for filters of two and of three taps."""
        samples = 3
        outputs, start_of_two = self._mode_range(samples, 2)
        _, halves = self._mode_range(samples, 3)
        rounding = 2 * start_of_two - halves > 0
        return ModeRule(growth=outputs - samples, halves=halves, rounding=rounding)

    @functools.cached_property
    def _swapped_binder(self) -> FastPathBinder | None:
        """The binder for the calls whose plan takes h as the signal."""
        format = self._binder.format
        make_binder = engine(self._operation.engine).binder
        assert make_binder
        swapped = format._replace(
            x_dtype=format.h_dtype,
            h_dtype=format.x_dtype,
            x_axes=format.h_axes,
            h_axes=format.x_axes,
            reverses_h=False,
            # The built-in may get a conjugated copy of h, and so miss that `out` overlaps h.
            takes_out=format.takes_out and not format.reverses_h,
        )
        return make_binder(swapped)

    def bind(
        self,
        x: Array,
        h: Array,
        has_out: bool,
        make_layers: Callable[[Array, Array, Array], BoundCall],
        latest: Latest,
        key: object,
    ) -> tuple[BoundCall, int] | None:
        """Return the bound call for arrays of these shapes, and the size of its tables in bytes.

        Return None if the shapes do not suit the fast path, or are invalid. The caller then builds
        the layers, or raises the error. The last three arguments are those of `BuiltinFirst`.
        """
        format = self._binder.format
        # Tiles are cut from the signal, so the larger array should play that part. The two arrays
        # may be swapped only if x is extended by zeros, as h is.
        zero_extended = format.boundary == "constant"
        swapped = zero_extended and h.size > x.size
        axes = self._plan_axes(x, h, swapped)
        if axes is None:
            return None
        plan = self._planner.choose(axes, format.boundary, zero_extended, self._operation.method)
        if plan is None:
            return None

        bits = self._exact_bits(axes, plan) if self._is_exact else 0
        if swapped:
            bound = self._bind_swapped(axes, plan, x, h, bits)
        else:
            bound = self._binder.bind(axes, plan, x, h, bits)
        if bound is None:
            return None
        builtin, table_bytes = bound
        if plan.nanoseconds <= structure.LEAD_NANOSECONDS and not (swapped and format.reverses_h):
            return BuiltinFirst(builtin, make_layers, latest, key), table_bytes

        bound_call = self._with_threads(BuiltinFirst(builtin, make_layers), plan.nanoseconds)
        if not swapped:
            bound_call = self._with_structure_detection(bound_call, axes, plan, x, has_out)
        return bound_call, table_bytes

    def _plan_axes(self, x: Array, h: Array, swapped: bool) -> list[Axis] | None:
        """Return the axes of the problem after any swap, or None if the shapes may be invalid."""
        if x.size == 0 or h.size == 0:
            return None
        is_valid_mode = self._options.mode == "valid"
        h_shape = h.shape
        axes = []
        per_axis = zip(x.shape, self._binder.format.h_axes, self._is_batch, strict=True)
        for samples, h_axis, is_batch in per_axis:
            taps = 1 if h_axis is None else h_shape[h_axis]
            signal_length, filter_length = (taps, samples) if swapped else (samples, taps)
            if is_batch:
                if samples != taps and 1 not in (samples, taps):
                    return None
                outputs, start = max(samples, taps), 0
            elif is_valid_mode and filter_length > signal_length:
                return None
            else:
                outputs, start = self._mode_range(samples, taps)
            axes.append(Axis(signal_length, filter_length, outputs, start, is_batch))
        return axes

    def _problem(self, axes: Sequence[Axis]) -> Problem:
        first = self._operation.problem
        return Problem(tuple(axes), first.dtype, first.boundary, first.fill)

    def _exact_bits(self, axes: Sequence[Axis], plan: FastPlan) -> int:
        """Return the bits that a sample and a tap may have together, for an exact result."""
        if plan.tile is None:
            taps = math.prod([axis.terms for axis in axes])
            return exact_bits(direct_rounding_error(self._binder.format.dtype, taps))
        whole_plan = expanded_plan(self._problem(axes), plan, self._operation.engine)
        return exact_bits(rounding_error(whole_plan))

    def _bind_swapped(
        self, axes: Sequence[Axis], plan: FastPlan, x: Array, h: Array, bits: int
    ) -> tuple[BuiltinCall, int] | None:
        """Return the result of `FastPathBinder.bind` for a plan that takes h as the signal."""
        is_reversed = self._binder.format.reverses_h
        signal = self._reversed_conjugate(h) if is_reversed else h
        binder = self._swapped_binder
        bound = binder.bind(axes, plan, signal, x, bits) if binder else None
        if bound is None:
            return None
        builtin, table_bytes = bound
        if is_reversed:
            return lambda x, h, out: builtin(self._reversed_conjugate(h), x, out), table_bytes
        return lambda x, h, out: builtin(h, x, out), table_bytes

    def _reversed_conjugate(self, h: Array) -> Array:
        """Return the filter g such that convolving with g is correlating with h."""
        per_axis = zip(self._binder.format.h_axes, self._is_batch, strict=True)
        convolved = [axis for axis, is_batch in per_axis if axis is not None and not is_batch]
        return reversed_conjugate(h, tuple(convolved))

    def _with_threads(self, inner: BuiltinFirst, nanoseconds: float) -> BoundCall:
        """Send a call to the layers if it would gain from threads, which a built-in cannot use."""

        def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
            is_serial = self._binder.threads(workers, nanoseconds) == 1
            return (inner if is_serial else inner.by_layers)(x, h, out, workers)

        return call

    def _with_structure_detection(
        self, inner: BoundCall, axes: Sequence[Axis], plan: FastPlan, x: Array, has_out: bool
    ) -> BoundCall:
        """Add the layer that runs a separable filter as a pipeline."""
        operation = self._operation._replace(problem=self._problem(axes))
        h_order = [axis for axis in self._binder.format.h_axes if axis is not None]

        def arrange_h(h: Array) -> Array:
            h = self._reversed_conjugate(h) if self._options.correlating else h
            return h.transpose(h_order).reshape(operation.problem.h_shape)

        bound_call = structure.with_structure_detection(
            operation, plan.nanoseconds, inner, arrange_h
        )
        if not has_out:
            return bound_call
        y_shape = operation.problem.y_shape
        return layers.adapt_to_user(bound_call, operation, x, (x.shape, y_shape), y_shape, has_out)


def _axes_of_h(x_ndim: int, h_ndim: int, options: Options) -> tuple[int | None, ...]:
    """Return, for each axis of x, the axis of h that runs along it, or None if there is none."""
    lengths = range(2, 2 + h_ndim)  # A filter whose axes can be told apart by their lengths.
    aligned = align((1,) * x_ndim, tuple(lengths), options.axes).h_shape
    return tuple(lengths.index(length) if length in lengths else None for length in aligned)
