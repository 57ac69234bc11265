"""One convolution, planned and ready: the path that every public call takes to an engine."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from pac_array import _arrays as arrays
from pac_array._arrays import Array
from pac_array._cache import cache
from pac_array._engines import Convolving, Shortcut
from pac_array._methods import integers, nonfinite
from pac_array._methods.engines import engine
from pac_array._methods.standard import Standard
from pac_array._plan import Plan
from pac_array._planning.derived import adjoint_plan, batched_plan, moved_plan
from pac_array._planning.planner import Request, make_plan
from pac_array._problem import Axis, Problem


class Settings(NamedTuple):
    """The caller's choices, checked, with the engine resolved."""

    engine: str
    method: str = "auto"
    nan_policy: str = "propagate"
    exact: bool = False
    """Whether the data is integers, and the result must be too."""
    wrapping: bool = False
    """Whether an exact result that does not fit is taken modulo 2^64, as SciPy's is."""
    prepared: bool = False
    radix: int | None = None


class Convolution:
    """A problem with its plan and executor. It holds no arrays, and threads may share it."""

    def __init__(self, problem: Problem, settings: Settings, plan: Plan | None = None) -> None:
        self.problem, self.settings = problem, settings
        started = engine(settings.engine)
        self._empty = 0 in problem.y_shape
        # Tiles are cut from the signal, so the larger array had better play that part.
        self._swapped = (
            not settings.prepared
            and problem.zero_extended
            and math.prod(problem.h_shape) > math.prod(problem.x_shape)
        )
        if plan is None:
            axes = [axis if axis.outputs else Axis(1, 1, 1, batch=True) for axis in problem.axes]
            if self._swapped:
                axes = [axis._replace(samples=axis.taps, taps=axis.samples) for axis in axes]
            planned = (
                dataclasses.replace(problem, axes=tuple(axes))
                if self._swapped or self._empty
                else problem
            )
            request = Request(started.model(), settings.method, settings.prepared, settings.radix)
            plan = make_plan(planned, request)
        self.plan = plan
        arrays.require_memory(plan.tile_bytes, f"a transform of shape {plan.tile_shape}")
        executor = started.executor(plan)
        self._executor: Convolving = (
            Standard(executor, plan.adjoint) if plan.method == "standard" else executor
        )
        self.nbytes = executor.nbytes

    def variant(self, problem: Problem | None = None, **settings: Any) -> Convolution:
        """Return a one-shot convolution like this one, with another problem or other settings."""
        changed = self.settings._replace(prepared=False, **settings)
        return cache.build(Convolution, problem or self.problem, changed)

    def moved(self, problem: Problem) -> Convolution:
        """Return the convolution of `moved_plan`. It takes the same prepared filter."""
        if problem == self.problem:
            return self
        plan = moved_plan(self.plan, problem)
        return Convolution(problem, self.settings._replace(prepared=True), plan)

    def batched(self, leading: tuple[int, ...]) -> Convolution:
        """Return this convolution with batch axes in front. It takes the same prepared filter."""
        plan = batched_plan(self.plan, tuple(max(length, 1) for length in leading))
        return Convolution(self.problem.batched(leading), self.settings, plan)

    def adjoint(self) -> Convolution:
        """Return the convolution of `Problem.adjoint`. Unless direct, it takes this spectrum."""
        policy = self.settings.nan_policy.replace("omit", "propagate")
        shares = self.plan.method != "direct" and not self._empty
        settings = self.settings._replace(nan_policy=policy, method=self.plan.method)
        return Convolution(
            self.problem.adjoint(), settings, adjoint_plan(self.plan) if shares else None
        )

    def prepare(self, h: Array, workers: int | None) -> Any:
        """Transform the filter, for calls that pass the result back."""
        if self._empty:
            return None
        if self.settings.engine == "simd":
            h = arrays.to_host(h)
        return self._executor.prepare(arrays.detached(h), workers)

    def shortcut(self, x: Array, prepared: Any) -> Shortcut | None:
        """Return the engine's own way to repeat a prepared call, if this layer adds nothing."""
        offer, policy = getattr(self._executor, "shortcut", None), self.settings.nan_policy
        if offer is None or self._empty or self.settings.exact or policy == "raise":
            return None
        return offer(prepared, x, policy != "unchecked")  # type: ignore[no-any-return]

    def __call__(
        self,
        x: Array,
        h: Array,
        out: Array = None,
        workers: int | None = None,
        prepared: Any = None,
    ) -> Array:
        """Convolve arrays of one library and device. The result may be `out`, or may not."""
        settings = self.settings
        if type(x) is not np.ndarray:
            if arrays.needs_gradient(x) or arrays.needs_gradient(h):
                from pac_array._methods.gradients import differentiable

                return differentiable(self, x, h, workers, prepared)
            if settings.engine == "simd":
                target = arrays.writable_view(out)
                y = self(arrays.to_host(x), arrays.to_host(h), target, workers, prepared)
                return out if y is target else arrays.from_host(y, x)
            traced = arrays.is_traced(x) or arrays.is_traced(h)
            if traced and not (settings.exact or self._empty):
                return nonfinite.convolve_traced(self, x, h, workers, prepared)
        if self._empty:
            return arrays.zeros(self.problem.y_shape, self.problem.dtype, x)
        if settings.exact:
            return integers.convolve_exactly(self, x, h, out, workers, prepared)
        if out is not None and settings.nan_policy == "raise":  # An engine finds out too late.
            nonfinite.require_finite(x=x, h=h, fill_value=np.asarray(self.problem.fill))
        y = self.run(x, h, out, settings.nan_policy != "unchecked", workers, prepared)
        return nonfinite.recover(self, x, h, workers) if y is None else y

    def run(
        self, x: Array, h: Array, out: Array, check: bool, workers: int | None, prepared: Any = None
    ) -> Array:
        """Do the floating-point convolution alone. With `check`, give None on an inf or a NaN."""
        if prepared is not None:
            return self._executor.apply(prepared, x, out, check, workers)
        if self.plan.adjoint:  # Its tiles correlate, so they need h the other way round.
            h = arrays.reversed_conjugate(h, self.problem.convolved)
            return self._executor.apply(self._executor.prepare(h, workers), x, out, check, workers)
        if self._swapped:
            x, h = h, x
        return self._executor.convolve(x, h, out, check, workers)
