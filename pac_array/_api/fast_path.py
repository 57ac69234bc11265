"""The top of the fast path, which binds small NumPy calls of new shapes in microseconds.

Checking, planning and building the layers would take longer than the arithmetic of such a call. So
whatever does not depend on the sizes is checked once, and kept as a `CallFamily`. For each new
shape, the family picks tiles from the planner's menu, and the engine binds those tiles straight to
the arrays. The layers are built only if a call turns out to need them, for example for a NaN.
"""

from pac_array._api.checks.options import Options
from pac_array._api.checks.shapes import mode_range
from pac_array._api.layers import with_changed_inputs
from pac_array._arrays.library import Array
from pac_array._core.engines import engine
from pac_array._engines.interface import BoundCall, FastPathBinder
from pac_array._plan.fast_path import TINY_TAPS
from pac_array._planner.fast_path import Menu, menu_for, suits_fast_path
from pac_array._problem import Axis, Operation, Problem
from pac_array._separable import structure
from pac_array._values import rules

# A tiny call gets a bound call once its sizes have repeated this many times in a row. Making the
# bound call takes as long as it then saves in this many calls.
REPEATS = 8
# With the boundary "wrap", the fast path needs at least this many samples for each tap. The
# planner's `suits_fast_path` has the same limit.
MIN_WRAP_SAMPLES_PER_TAP = 4


class CallFamily:
    """All calls on NumPy arrays that have the same dtypes, number of axes and options.

    `operation` comes from the first such call. The later calls differ from it only in their sizes.
    `tile_menu` is the planner's part of the fast path, and `binder` is the engine's part.
    """

    def __init__(
        self, operation: Operation, options: Options, tile_menu: Menu, binder: FastPathBinder
    ) -> None:
        self._operation = operation
        self._menu = tile_menu
        self._binder = binder
        self._mode = options.mode
        self._correlating = options.correlating
        self._boundary = operation.problem.boundary
        self._last_sizes = (0, 0)
        """The numbers of samples and taps in the last 1-D call that `sum_tiny` considered."""
        self._repeats = 0
        """How many times in a row those sizes have come again."""

    @classmethod
    def of(cls, operation: Operation, options: Options, x: Array, h: Array) -> "CallFamily | None":
        """Return the family of a checked call, or None if no call like it can take the fast path.

        The call must convolve every axis, with no `select`, fill value or `rtol`. Its result must
        have the dtype of the arithmetic, which rules out integers and 16-bit floats. The engine
        must have a fast path, and the method must be "auto" or "direct".
        """
        problem = operation.problem
        call_engine = engine(operation.engine)
        if operation.dtype != problem.dtype or problem.fill != 0 or operation.rtol is not None:
            return None
        convolves_every_axis = 0 < x.ndim == h.ndim == len(problem.convolved)
        if not convolves_every_axis or options.select:
            return None
        if not call_engine.binder or operation.method not in ("auto", "direct"):
            return None
        tile_menu = menu_for(call_engine.model(), problem.dtype, x.ndim)
        if tile_menu is None:
            return None
        check_finite = operation.nan_policy != "unchecked"
        binder = call_engine.binder(problem.dtype, problem.boundary, check_finite)
        return cls(operation, options, tile_menu, binder)

    def sum_tiny(self, x: Array, h: Array) -> Array:
        """Return the result of a tiny call, without making a bound call for it.

        A tiny call is 1-D, with no more taps than samples, at most `TINY_TAPS` taps, and at most
        `Menu.tiny_outputs` outputs. Return None if the caller should make a bound call instead: if
        the call is not tiny, if its sizes have repeated `REPEATS` times, or if the engine declines.
        The engine declines an x that is strided or needs a cast, and a sum in which it finds a NaN.
        """
        samples = x.size
        taps = h.size
        if x.ndim > 1 or not 0 < taps <= samples:
            return None
        if self._boundary == "wrap" and MIN_WRAP_SAMPLES_PER_TAP * taps > samples:
            return None

        sizes = samples, taps
        self._repeats = self._repeats + 1 if sizes == self._last_sizes else 0
        self._last_sizes = sizes
        outputs, start = mode_range(self._mode, samples, taps, self._correlating)
        if self._repeats >= REPEATS or taps > TINY_TAPS or outputs > self._menu.tiny_outputs:
            return None
        if self._correlating:
            h = _reversed_conjugate(h)
        return self._binder.sum_once(x, h, outputs, start)

    def bind(self, x: Array, h: Array) -> tuple[BoundCall, int] | None:
        """Return the bound call for arrays of these shapes, and the size of its tables in bytes.

        Return None if the shapes do not suit the fast path, or are invalid. The ordinary route then
        plans the call, or raises the error.
        """
        mode = self._mode
        boundary = self._boundary
        operation = self._operation
        if x.size == 0 or h.size == 0:
            return None
        # Tiles are cut from the signal, so the larger array should play that part. The two arrays
        # may be swapped only if x is extended by zeros, as h is.
        zero_extended = boundary == "constant"
        swapped = zero_extended and h.size > x.size

        axes = []
        for samples, taps in zip(x.shape, h.shape, strict=True):
            # "valid" needs one array to be at least as long as the other along every axis.
            filter_is_longer = samples > taps if swapped else taps > samples
            if mode == "valid" and filter_is_longer:
                return None
            outputs, start = mode_range(mode, samples, taps, self._correlating)
            axes.append(Axis(samples, taps, outputs, start))
        plan_axes = axes  # `axes` are the user's, and `plan_axes` are those after any swap.
        if swapped:
            plan_axes = [Axis(axis.taps, axis.samples, axis.outputs, axis.start) for axis in axes]
        if not suits_fast_path(plan_axes, boundary == "wrap"):
            return None
        plan = self._menu.choose(plan_axes, zero_extended, operation.method)
        if plan is None:
            return None

        def resized_operation() -> Operation:
            """Return the family's operation, with the sizes of this call."""
            problem = Problem(tuple(axes), operation.dtype, boundary, operation.problem.fill)
            return operation._replace(problem=problem)

        def composed() -> BoundCall:
            """Build the layers after all. If `swapped`, the engine passes h first and x second."""
            layered = rules.bind(resized_operation())
            return _with_swapped_inputs(layered) if swapped else layered

        if self._correlating:
            h = _reversed_conjugate(h)
        if swapped:
            x, h = h, x
        from_engine = self._binder.bind(plan_axes, plan, x, h, composed)
        if from_engine is None:
            return None

        bound_call, table_bytes = from_engine
        if swapped:
            bound_call = _with_swapped_inputs(bound_call)
        elif plan.nanoseconds > structure.LEAD_NANOSECONDS:
            # The plan takes longer than setting up a pipeline, so a separable filter might gain.
            bound_call = structure.with_structure_detection(
                resized_operation(), plan.nanoseconds, bound_call
            )
        if self._correlating:
            bound_call = with_changed_inputs(bound_call, change_h=_reversed_conjugate)
        return bound_call, table_bytes


def _with_swapped_inputs(inner: BoundCall) -> BoundCall:
    return lambda x, h, out, workers: inner(h, x, out, workers)


def _reversed_conjugate(h: Array) -> Array:
    """Reverse a NumPy filter along every axis and conjugate it, so that convolving correlates."""
    h = h[(slice(None, None, -1),) * h.ndim]
    return h.conj() if h.dtype.kind == "c" else h
