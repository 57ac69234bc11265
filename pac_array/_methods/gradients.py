"""Gradients for torch. They are convolutions and transforms themselves, on the same engine."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch

from pac_array._arrays import Array, cast, reversed_conjugate
from pac_array._methods import nonfinite
from pac_array._methods.folding import fold_adjoint, sum_to_shape
from pac_array._problem import Axis

if TYPE_CHECKING:
    from pac_array._methods.convolution import Convolution


def differentiable(
    convolution: Convolution, x: Array, h: Array, workers: int | None, prepared: Any
) -> Array:
    """Convolve, and record the operation in torch's graph."""
    if convolution.settings.nan_policy == "omit":
        return nonfinite.omit(convolution, x, h, workers)
    dtype = convolution.problem.dtype
    return _Convolve.apply(cast(x, dtype), cast(h, dtype), convolution, workers, [prepared])  # type: ignore[no-untyped-call]


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(
        x: Array, h: Array, convolution: Convolution, workers: int | None, prepared: list[Any]
    ) -> Array:
        return convolution(x.detach(), h.detach(), None, workers, *prepared)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        x, h, ctx.convolution, ctx.workers, _ = inputs
        ctx.save_for_backward(x, h)

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array, ...]:
        (gradient,), (x, h), convolution = gradients, ctx.saved_tensors, ctx.convolution
        problem, x_gradient, h_gradient = convolution.problem, None, None
        policy = convolution.settings.nan_policy.replace("raise", "propagate")
        if ctx.needs_input_grad[0]:
            adjoint = convolution.variant(problem.adjoint(), nan_policy=policy)
            z = adjoint(gradient, reversed_conjugate(h, problem.convolved), workers=ctx.workers)
            x_gradient = fold_adjoint(z, problem)
        if ctx.needs_input_grad[1]:  # Correlate x with the gradient, at the lags that h has.
            axes = tuple(
                axis._replace(taps=axis.outputs)
                if axis.batch
                else Axis(
                    axis.samples, axis.outputs, axis.taps, axis.start - axis.taps + axis.outputs
                )
                for axis in problem.axes
            )
            lags = convolution.variant(dataclasses.replace(problem, axes=axes), nan_policy=policy)
            z = lags(x, reversed_conjugate(gradient, problem.convolved), workers=ctx.workers)
            h_gradient = reversed_conjugate(sum_to_shape(z, h.shape, problem), problem.convolved)
        return x_gradient, h_gradient, None, None, None


def linear(apply: Callable[[Array], Array], adjoint: Callable[[Array], Array], x: Array) -> Array:
    """Apply a linear map that torch cannot see into, and record it in the graph."""
    return _Linear.apply(x, apply, adjoint)  # type: ignore[no-untyped-call]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Array, apply: Callable[[Array], Array], adjoint: Any) -> Array:
        return apply(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        ctx.adjoint = inputs[2]

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array, ...]:
        return ctx.adjoint(*gradients), None, None
