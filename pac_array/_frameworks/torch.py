"""torch: CPU tensors are viewed with NumPy, and gradients are convolutions on the same engine."""

from collections.abc import Callable
from typing import Any

import torch

from pac_array._arrays import Array, cast, reversed_conjugate, to_host
from pac_array._arrays.torch import LIBRARY
from pac_array._arrays.windows import fold, sum_to_shape
from pac_array._core.convolution import Convolution
from pac_array._engines import Ready
from pac_array._problem import Axis, Operation
from pac_array._values import missing, rules


def _on_host(run: Callable[[Array], Array], out: Array) -> Array:
    """Call a function of a NumPy `out`, so that it fills the tensor `out` if that has a view."""
    target = None
    if out is not None and not (out.is_conj() or out.is_neg()):
        if not out.is_inference():
            torch.autograd.graph.increment_version(out)
        target = to_host(out)
    y = run(target)
    return out if y is target else torch.from_numpy(y)


def ready(operation: Operation, convolution: Convolution | None = None) -> Ready:
    """Return the layer for tensors."""
    inner, dtype = rules.ready(operation, convolution), operation.problem.dtype

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if LIBRARY.recorded(x) or LIBRARY.recorded(h):
            if operation.nan_policy == "omit":
                return missing.by_own_terms(operation, missing.using(ready, workers), x, h)
            return _Convolve.apply(cast(x, dtype), cast(h, dtype), operation, plain, workers)  # type: ignore[no-untyped-call]
        return plain(x, h, out, workers)

    def on_host(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        return _on_host(lambda target: inner(to_host(x), to_host(h), target, workers), out)

    plain = on_host if operation.engine == "simd" else inner
    return call


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(x: Array, h: Array, _: Operation, plain: Ready, workers: int | None) -> Array:
        return plain(x.detach(), h.detach(), None, workers)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        x, h, ctx.operation, _, ctx.workers = inputs
        ctx.save_for_backward(x, h)

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array, ...]:
        (gradient,), (x, h), operation = gradients, ctx.saved_tensors, ctx.operation
        problem, x_gradient, h_gradient = operation.problem, None, None
        policy, axes = operation.nan_policy.replace("raise", "propagate"), problem.convolved
        if ctx.needs_input_grad[0]:
            adjoint = operation._replace(problem=problem.adjoint(), nan_policy=policy)
            z = ready(adjoint)(gradient, reversed_conjugate(h, axes), None, ctx.workers)
            x_gradient, _ = fold(z, adjoint.problem, problem)
        if ctx.needs_input_grad[1]:  # Correlate x with the gradient, at the lags that h has.
            lags = tuple(
                a._replace(taps=a.outputs)
                if a.batch
                else Axis(a.samples, a.outputs, a.taps, a.start - a.taps + a.outputs)
                for a in problem.axes
            )
            correlate = ready(operation.variant(policy, axes=lags))
            z = correlate(x, reversed_conjugate(gradient, axes), None, ctx.workers)
            h_gradient = reversed_conjugate(sum_to_shape(z, h.shape, problem), axes)
        return x_gradient, h_gradient, None, None, None


def viewed(apply: Callable[[Array, Array], Array], adjoint: Any, x: Array, out: Array) -> Array:
    """Apply a linear map of complex NumPy arrays to a tensor, and record it if need be."""
    if LIBRARY.recorded(x):
        return _Linear.apply(x, apply, adjoint)  # type: ignore[no-untyped-call]
    return _on_host(lambda target: apply(to_host(x), target), out)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Array, apply: Any, adjoint: Any) -> Array:
        return viewed(apply, adjoint, x.detach(), None)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        x, ctx.apply_map, ctx.adjoint = inputs
        ctx.is_complex = x.is_complex()

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array, ...]:
        gradient = viewed(ctx.adjoint, ctx.apply_map, gradients[0], None)
        return gradient if ctx.is_complex else gradient.real, None, None
