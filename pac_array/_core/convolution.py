"""One convolution of floats, planned and ready to run. Every other layer wraps this one."""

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
        make = functools.partial(_executor, plan.piece)
        return Pieces(plan.problem, plan.piece.problem, make, prepared)
    plain = engine(plan.engine).executor(plan, prepared)
    return Standard(plain, plan.adjoint, prepared) if plan.method == "standard" else plain


class Convolution:
    """A problem with its plan and executor, and perhaps its filter. Threads may share it.

    `run` is `Executor.convolve`. With a `prepared` filter it does not look at its argument h.
    """

    def __init__(
        self, problem: Problem, plan: Plan, prepared: PreparedFilter | None = None
    ) -> None:
        self.problem, self.plan, self._prepared = problem, plan, prepared
        self._executor = executor = _executor(plan, prepared)
        self.nbytes, run = executor.nbytes, executor.convolve
        self.is_prepared = prepared is not None
        self.swapped = plan.problem.x_shape != problem.x_shape
        """Whether the plan has h in the place of x."""
        self.run: Callable[..., Array] = run
        if problem.is_empty:
            self.run = lambda x, *_: zeros(problem.y_shape, problem.dtype, x)
        elif self.swapped:
            self.run = lambda x, h, *rest: run(h, x, *rest)
        elif plan.adjoint and prepared is None:  # Its tiles correlate, so h goes the other way.
            axes = problem.convolved
            self.run = lambda x, h, *rest: run(x, reversed_conjugate(h, axes), *rest)

    def prepare(self, h: Array, workers: int | None) -> "Convolution":
        """Return this convolution with its filter transformed, if the engine can see that yet."""
        view = engine(self.plan.engine).view
        if (view and not readable(h)) or self.problem.is_empty:
            return self
        prepared = self._executor.prepare((view or detached)(h), workers)
        for one in prepared.values if self.plan.piece else [prepared]:
            stream_safe(one.values)
        return Convolution(self.problem, self.plan, prepared)

    def unprepared(self, fill: complex) -> "Convolution":
        """Return the same plan for any filter, with this fill value."""
        if self._prepared is None and fill == self.problem.fill:
            return self
        problem = dataclasses.replace(self.problem, fill=fill)
        return Convolution(problem, moved_plan(self.plan, problem))

    def moved(self, problem: Problem) -> "Convolution":
        """Return the convolution of `moved_plan`, with the same filter."""
        return Convolution(problem, moved_plan(self.plan, problem), self._prepared)

    def batched(self, leading: Shape) -> "Convolution":
        """Return this convolution with batch axes in front, and the same filter."""
        plan = batched_plan(self.plan, tuple(max(length, 1) for length in leading))
        return Convolution(self.problem.batched(leading), plan, self._prepared)

    def adjoint(self, problem: Problem, h: Array, workers: int | None) -> "Convolution":
        """Return `Problem.adjoint` or its part on x, with filter `h`. It may share the spectrum."""
        plan, model = self.plan, engine(self.plan.engine).model()
        shared = None if self.problem.is_empty else adjoint_plan(plan, problem, model)
        if shared is None:
            return plan_convolution(problem, plan.engine, plan.method, True).prepare(h, workers)
        return Convolution(problem, shared, self._prepared)


def plan_convolution(problem: Problem, name: str, method: str, reused: bool = False) -> Convolution:
    """Plan for the engine of this name. A filter that is `reused` will be prepared."""
    shaped = problem
    if problem.is_empty:  # It never runs, but a `Convolver` shows its plan.
        axes = (Axis(1, 1, 1, batch=a.batch) if 0 in a[:3] else a for a in problem.axes)
        shaped = dataclasses.replace(problem, axes=tuple(axes))
    # Tiles are cut from the signal, so the larger array had better play that part.
    larger = math.prod(problem.h_shape) > math.prod(problem.x_shape)
    if larger and problem.zero_extended and not reused:
        shaped = shaped.swapped()
    return Convolution(problem, make_plan(shaped, engine(name).model(), method, reused))


def planned(problem: Problem, name: str, method: str) -> Convolution:
    """Return `plan_convolution` from the cache."""
    return cache.build(plan_convolution, problem, name, method)
