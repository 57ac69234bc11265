"""Brief calls of shapes never seen before, which have no time to be composed layer by layer.

What does not depend on the sizes is checked once for each kind of call. The engine then binds the
planner's choice straight to the arrays. The layers are composed only if the data needs them.
"""

from pac_array._api.checks.options import Options
from pac_array._api.checks.shapes import window
from pac_array._api.layers import with_inputs
from pac_array._arrays.library import Array
from pac_array._core.engines import engine
from pac_array._engines.interface import BoundCall, FastPathBinder
from pac_array._plan.fast_path import TINY_TAPS
from pac_array._planner.fast_path import Menu, menu, suits
from pac_array._problem import Axis, Operation, Problem
from pac_array._separable import structure
from pac_array._values import rules

# Making a trifling call ready costs what this many of them save by it.
REPEATS = 8


class CallFamily:
    """Calls on NumPy arrays that differ from a checked one in their sizes alone."""

    def __init__(
        self, operation: Operation, options: Options, offer: Menu, binder: FastPathBinder
    ) -> None:
        self._operation, self._menu, self._binder = operation, offer, binder
        self._mode, self._correlating = options.mode, options.correlating
        self._boundary, self._latest = operation.problem.boundary, ((0, 0), 0)

    @classmethod
    def of(cls, operation: Operation, options: Options, x: Array, h: Array) -> "CallFamily | None":
        """Return the kind of a call, if it needs no layer but the one for NaNs."""
        problem, started = operation.problem, engine(operation.engine)
        plain = operation.dtype == problem.dtype and problem.fill == 0 and operation.rtol is None
        whole = 0 < x.ndim == h.ndim == len(problem.convolved) and not options.select
        if not (plain and whole and started.binder and operation.method in ("auto", "direct")):
            return None
        offer = menu(started.model(), problem.dtype, x.ndim)
        check = operation.nan_policy != "unchecked"
        binder = started.binder(problem.dtype, problem.boundary, check)
        return cls(operation, options, offer, binder) if offer else None

    def once(self, x: Array, h: Array) -> Array:
        """Return the result of a trifling call with nothing kept, or None to have it made ready."""
        n, k = x.size, h.size
        if x.ndim > 1 or not 0 < k <= n or (self._boundary == "wrap" and 4 * k > n):
            return None
        sizes, repeats = self._latest
        self._latest = (n, k), repeats + 1 if sizes == (n, k) else 0
        outputs, start = window(self._mode, n, k, self._correlating)
        if self._latest[1] >= REPEATS or k > TINY_TAPS or outputs > self._menu.tiny_outputs:
            return None
        return self._binder.sum_once(x, _reversed(h) if self._correlating else h, outputs, start)

    def ready(self, x: Array, h: Array) -> tuple[BoundCall, int] | None:
        """Return what composing would, or None for sizes that are wrong or not brief."""
        mode, boundary, operation = self._mode, self._boundary, self._operation
        swapped, axes = h.size > x.size and boundary == "constant", []
        if not (x.size and h.size):
            return None
        for n, k in zip(x.shape, h.shape, strict=True):
            if mode == "valid" and (k < n if swapped else n < k):
                return None
            axes.append(Axis(n, k, *window(mode, n, k, self._correlating)))
        planned = (
            [Axis(k, n, outputs, start) for n, k, outputs, start, _, _ in axes] if swapped else axes
        )
        choice = suits(planned, boundary == "wrap") and self._menu.choose(
            planned, boundary == "constant", operation.method
        )
        if not choice:
            return None

        def sized() -> Operation:
            problem = Problem(tuple(axes), operation.dtype, boundary, operation.problem.fill)
            return operation._replace(problem=problem)

        def composed() -> BoundCall:
            ready = rules.bind(sized())
            return _exchanged(ready) if swapped else ready

        h = _reversed(h) if self._correlating else h
        x, h = (h, x) if swapped else (x, h)
        bound = self._binder.bind(planned, choice, x, h, composed)
        if bound and choice.nanoseconds > structure.LEAD_NANOSECONDS and not swapped:
            bound = (
                structure.with_structure_detection(sized(), choice.nanoseconds, bound[0]),
                bound[1],
            )
        if bound is None or not (swapped or self._correlating):
            return bound
        ready = _exchanged(bound[0]) if swapped else bound[0]
        return with_inputs(ready, change_h=_reversed) if self._correlating else ready, bound[1]


def _exchanged(ready: BoundCall) -> BoundCall:
    return lambda x, h, out, workers: ready(h, x, out, workers)


def _reversed(h: Array) -> Array:
    h = h[(slice(None, None, -1),) * h.ndim]
    return h.conj() if h.dtype.kind == "c" else h
