"""One convolution of floats: a plan joined to its executor. Every layer wraps one of these."""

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
from pac_array._engines.interface import Executor, PreparedFilter
from pac_array._plan.plan import Plan
from pac_array._planner.derived import adjoint_plan, batched_plan, moved_plan
from pac_array._planner.planner import make_plan
from pac_array._problem import Axis, Problem, Shape


def _executor(plan: Plan, prepared: PreparedFilter | None) -> Executor:
    if plan.piece:
        piece_executor = functools.partial(_executor, plan.piece)
        return Pieces(plan.problem, plan.piece.problem, piece_executor, prepared)
    executor = engine(plan.engine).executor(plan, prepared)
    return Standard(executor, plan.adjoint, prepared) if plan.method == "standard" else executor


class Convolution:
    """A problem with its plan and executor, and perhaps a prepared filter. Threads may share it.

    `run` takes the arguments of `Executor.convolve`. With a prepared filter it ignores h.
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
        """Whether the plan has x and h exchanged."""
        convolve = self._executor.convolve
        self.run: Callable[..., Array] = convolve
        if problem.is_empty:
            self.run = lambda x, *_: zeros(problem.y_shape, problem.dtype, x)
        elif self.swapped:
            self.run = lambda x, h, *options: convolve(h, x, *options)
        elif plan.adjoint and prepared is None:  # The executor correlates, so undo that in h.
            axes = problem.convolved
            self.run = lambda x, h, *options: convolve(x, reversed_conjugate(h, axes), *options)

    def prepare(self, h: Array, workers: int | None) -> "Convolution":
        """Return this convolution with its filter transformed.

        A generating engine needs the values of h. If h is still being traced, nothing is prepared.
        """
        view = engine(self.plan.engine).view
        if (view and not readable(h)) or self.problem.is_empty:
            return self
        prepared = self._executor.prepare(view(h) if view else detached(h), workers)
        for part in prepared.values if self.plan.piece else [prepared]:
            stream_safe(part.values)
        return Convolution(self.problem, self.plan, prepared)

    def unprepared(self, fill: complex) -> "Convolution":
        """Return a convolution with the same tiles, for any filter and this fill value."""
        if self._prepared is None and fill == self.problem.fill:
            return self
        problem = dataclasses.replace(self.problem, fill=fill)
        return Convolution(problem, moved_plan(self.plan, problem))

    def moved(self, problem: Problem) -> "Convolution":
        """Return the convolution for another problem that fits the same tile and filter."""
        return Convolution(problem, moved_plan(self.plan, problem), self._prepared)

    def batched(self, leading: Shape) -> "Convolution":
        """Return this convolution with batch axes in front, and the same filter."""
        plan = batched_plan(self.plan, tuple(max(length, 1) for length in leading))
        return Convolution(self.problem.batched(leading), plan, self._prepared)

    def adjoint(self, problem: Problem, h: Array, workers: int | None) -> "Convolution":
        """Return the convolution for `problem`, which is `Problem.adjoint` or that cropped to x.

        It shares this convolution's prepared spectrum if the tile allows, and else prepares `h`.
        """
        plan = self.plan
        model = engine(plan.engine).model()
        shared = None if self.problem.is_empty else adjoint_plan(plan, problem, model)
        if shared is None:
            return plan_convolution(problem, plan.engine, plan.method, reused=True).prepare(
                h, workers
            )
        return Convolution(problem, shared, self._prepared)


def plan_convolution(problem: Problem, name: str, method: str, reused: bool = False) -> Convolution:
    """Plan for the engine `name`. If the filter is `reused`, its transform counts as free."""
    to_plan = problem
    if problem.is_empty:  # It never runs, but a `Convolver` must have a plan to show.
        axes = (
            Axis(1, 1, 1, batch=a.batch) if 0 in (a.samples, a.taps, a.outputs) else a
            for a in problem.axes
        )
        to_plan = dataclasses.replace(problem, axes=tuple(axes))
    # Tiles are cut from the signal, so the larger of the two arrays should be the signal.
    h_is_larger = math.prod(problem.h_shape) > math.prod(problem.x_shape)
    if h_is_larger and problem.zero_extended and not reused:
        to_plan = to_plan.swapped()
    return Convolution(problem, make_plan(to_plan, engine(name).model(), method, reused))


def planned(problem: Problem, name: str, method: str) -> Convolution:
    """Return `plan_convolution` from the cache."""
    return cache.build(plan_convolution, problem, name, method)
