"""One convolution of floats: a plan joined to its executor.

`Convolution.run` is the innermost bound call, around which the layers are built.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

from pac_array._arrays.dispatch import detached, readable, stream_safe
from pac_array._arrays.library import Array
from pac_array._arrays.operations import reversed_conjugate, zeros
from pac_array._cache import cache
from pac_array._core.engines import engine
from pac_array._core.pieces import Pieces
from pac_array._core.standard import Standard
from pac_array._engines.interface import BuiltinCall, Executor, PreparedFilter
from pac_array._plan.plan import Plan
from pac_array._planner.derived import adjoint_plan, batched_plan, moved_plan
from pac_array._planner.planner import make_plan
from pac_array._problem import Axis, Problem, Shape


def _executor(plan: Plan, prepared: PreparedFilter | None) -> Executor:
    """Return the engine's executor, wrapped if the plan runs in pieces or by "standard"."""
    if plan.piece:  # This is the plan of one piece.
        piece_executor = functools.partial(_executor, plan.piece)
        return Pieces(plan.problem, plan.piece.problem, piece_executor, prepared)
    executor = engine(plan.engine).executor(plan, prepared)
    return Standard(executor, plan.adjoint, prepared) if plan.method == "standard" else executor


class Convolution:
    """A problem with its plan and executor, and perhaps a prepared filter. Threads may share it.

    `run` takes ``(x, h, out, workers)`` and an optional fallback, as `Executor.convolve` does. With
    a prepared filter, only the fallback reads h.
    """

    def __init__(
        self, problem: Problem, plan: Plan, prepared: PreparedFilter | None = None
    ) -> None:
        self.problem = problem
        self.plan = plan
        self._prepared = prepared
        self._executor = _executor(plan, prepared)
        self.nbytes = self._executor.nbytes
        self.is_prepared = prepared is not None
        self.swapped = plan.problem.x_shape != problem.x_shape
        """Whether the plan has x and h exchanged. It means nothing if the problem is empty."""
        convolve = self._executor.convolve
        self.run: Callable[..., Array] = convolve
        if problem.is_empty:
            self.run = lambda x, *_: zeros(problem.y_shape, problem.dtype, x)
        elif self.swapped:
            self.run = lambda x, h, *options: convolve(h, x, *options)
        elif plan.adjoint and prepared is None:
            # An adjoint plan correlates, since it expects the forward problem's filter. Here h is
            # this problem's own filter, so turn it back into that one.
            axes = problem.convolved
            self.run = lambda x, h, *options: convolve(x, reversed_conjugate(h, axes), *options)

    def prepare(self, h: Array, workers: int | None) -> "Convolution":
        """Return this convolution with its filter transformed.

        The plan must be neither swapped nor an adjoint plan, as is true of one planned as `reused`.
        A generating engine needs the values of h, so nothing is prepared while h is being traced.
        """
        # Only a generating engine has this function, which views h as a NumPy or a CuPy array.
        view = engine(self.plan.engine).view
        if (view and not readable(h)) or self.problem.is_empty:
            return self
        prepared = self._executor.prepare(view(h) if view else detached(h), workers)
        # With pieces, `values` is a list that has a `PreparedFilter` for each piece.
        parts = prepared.values if self.plan.piece else [prepared]
        for part in parts:
            stream_safe(part.values)
        return Convolution(self.problem, self.plan, prepared)

    def builtin(self, x: Array, y_shape: Shape, check: bool) -> BuiltinCall | None:
        """Return the built-in that applies the prepared filter to NumPy arrays like x, if any.

        The shapes of x and y may differ from the problem's by axes of length 1. With `check`, the
        built-in declines on meeting an inf or a NaN.
        """
        make_builtin = getattr(self._executor, "builtin", None)  # Only `simd` has built-ins.
        if make_builtin is None or self.problem.is_empty:
            return None
        builtin: BuiltinCall | None = make_builtin(x, y_shape, check)
        return builtin

    def unprepared(self, fill: complex) -> "Convolution":
        """Return a convolution with the same tiles that takes any filter, and has this `fill`.

        A layer uses it on arrays derived from x and h, such as their magnitudes. The value outside
        x changes with x. A swapped plan can have only the fill 0.
        """
        if self._prepared is None and fill == self.problem.fill:
            return self
        problem = dataclasses.replace(self.problem, fill=fill)
        return Convolution(problem, moved_plan(self.plan, problem))

    def moved(self, problem: Problem) -> "Convolution":
        """Return a convolution that keeps the tiles and the filter, but reads another range of x.

        `problem` has the same taps and number of outputs. Its x may have another length, boundary
        and `start`, provided that this convolution reads nothing beyond the ends of its own x.
        """
        return Convolution(problem, moved_plan(self.plan, problem), self._prepared)

    def batched(self, leading: Shape) -> "Convolution":
        """Return this convolution with the same filter, and batch axes of this shape in front."""
        # An empty batch never runs, but its plan needs at least one tile along each axis.
        plan = batched_plan(self.plan, tuple(max(length, 1) for length in leading))
        return Convolution(self.problem.batched(leading), plan, self._prepared)

    def adjoint(self, problem: Problem, h: Array, workers: int | None) -> "Convolution":
        """Return the convolution for `problem`, which is `Problem.adjoint` or that cropped to x.

        `h` is the filter of `problem`: this convolution's filter, reversed and conjugated. It is
        prepared only if the tile does not allow sharing this convolution's prepared spectrum.
        """
        plan = self.plan
        model = engine(plan.engine).model()
        shared = None if self.problem.is_empty else adjoint_plan(plan, problem, model)
        if shared is None:
            separate = plan_convolution(problem, plan.engine, plan.method, reused=True)
            return separate.prepare(h, workers)
        return Convolution(problem, shared, self._prepared)


def plan_convolution(
    problem: Problem, engine_name: str, method: str, reused: bool = False
) -> Convolution:
    """Plan a problem, and return its convolution with no prepared filter.

    `reused` says that the caller will prepare the filter for many calls. The planner then counts
    the filter's transform as free, and x and h are never exchanged.
    """
    to_plan = problem
    if problem.is_empty:  # It never runs, but a `Convolver` must have a plan to show.
        axes = (
            Axis(samples=1, taps=1, outputs=1, batch=a.batch)
            if 0 in (a.samples, a.taps, a.outputs)
            else a
            for a in problem.axes
        )
        to_plan = dataclasses.replace(problem, axes=tuple(axes))
    # Tiles are cut from the signal, so the larger of the two arrays should be the signal. The two
    # can be exchanged only if x is zero outside its extent, as h is.
    h_is_larger = math.prod(problem.h_shape) > math.prod(problem.x_shape)
    if h_is_larger and problem.zero_extended and not reused:
        to_plan = to_plan.swapped()
    return Convolution(problem, make_plan(to_plan, engine(engine_name).model(), method, reused))


def planned(problem: Problem, engine_name: str, method: str) -> Convolution:
    """Return `plan_convolution` from the cache."""
    return cache.build(plan_convolution, problem, engine_name, method)
