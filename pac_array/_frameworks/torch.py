"""torch: CPU tensors are viewed with NumPy, and derivatives and batches are convolutions again."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch

from pac_array._arrays import Array, cast, dtype_of, reversed_conjugate, to_host
from pac_array._arrays.terms import stuffed
from pac_array._arrays.torch import LIBRARY
from pac_array._arrays.windows import folded
from pac_array._core.convolution import Convolution
from pac_array._engines import Ready
from pac_array._problem import Operation, Problem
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


# `gradcheck` and ``is_grads_batched`` use an older vmap, which can only loop over an operator.
_is_legacy_batch = torch._C._functorch.is_legacy_batchedtensor
_looped: dict[int, Callable[[Array, Array], Array]] = {}
_operators = torch.library.Library("pac_array", "FRAGMENT")  # type: ignore[no-untyped-call]
_operators.define("looped(Tensor x, Tensor h, int key) -> Tensor")  # type: ignore[no-untyped-call]
for _key in "Autograd", "CompositeExplicitAutograd":
    _operators.impl("looped", lambda x, h, key: _looped[key](x, h), _key)  # type: ignore[no-untyped-call]


def _one_by_one(function: Callable[[Array, Array], Array], x: Array, h: Array) -> Array:
    """Call a function: on each element in turn, if the older vmap is at work."""
    if not (_is_legacy_batch(x) or _is_legacy_batch(h)):
        return function(x, h)
    _looped[id(function)] = function
    try:
        return torch.ops.pac_array.looped(x, h, id(function))
    finally:
        del _looped[id(function)]


@dataclasses.dataclass(frozen=True)  # torch would take a tuple apart.
class _Node:
    """All that a convolution has besides its two tensors."""

    operation: Operation
    plain: Ready
    workers: int | None

    def related(self, problem: Problem, x: Array, h: Array) -> Array:
        """Compute a derivative, which is another problem. It may hold NaNs that x and h did not."""
        policy = self.operation.nan_policy.replace("raise", "propagate")
        operation = self.operation._replace(problem=problem, nan_policy=policy)
        return ready(operation)(x, h, None, self.workers)


def ready(operation: Operation, convolution: Convolution | None = None) -> Ready:
    """Return the layer for tensors."""
    inner, problem = rules.ready(operation, convolution), operation.problem

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if not (LIBRARY.recorded(x) or LIBRARY.recorded(h)):
            return plain(x, h, out, workers)
        if not operation.exact:
            if operation.nan_policy == "omit":
                return missing.by_own_terms(operation, missing.using(ready, workers), x, h)
            x, h = cast(x, problem.dtype), cast(h, problem.dtype)
        return _Convolve.apply(x, h, _Node(operation, plain, workers))  # type: ignore[no-untyped-call]

    def on_host(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        threads = workers or torch.get_num_threads()
        return _on_host(lambda target: inner(to_host(x), to_host(h), target, threads), out)

    def on_device(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if x.is_meta:
            dtype = dtype_of(torch, operation.dtype if operation.exact else problem.dtype)
            return x.new_empty(problem.y_shape, dtype=dtype)
        return inner(x, h, out, workers)

    plain = on_host if operation.engine == "simd" else on_device
    return call


class _Convolve(torch.autograd.Function):
    """The bilinear map, with its rules for reverse mode, forward mode and batches."""

    @staticmethod
    def forward(x: Array, h: Array, node: _Node) -> Array:
        return node.plain(x.detach(), h.detach(), None, node.workers)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        x, h, ctx.node = inputs
        ctx.set_materialize_grads(False)  # Zeros would cost a convolution, and meet infinities.
        ctx.save_for_backward(x, h)
        ctx.save_for_forward(x, h)

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array, ...]:
        (gradient,), (x, h), node = gradients, ctx.saved_tensors, ctx.node
        problem = node.operation.problem

        def of_x(of_y: Array, h: Array) -> Array:
            of_y = stuffed(of_y, problem)
            z = node.related(problem.adjoint(), of_y, reversed_conjugate(h, problem.convolved))
            return folded(z, problem)

        def of_h(of_y: Array, x: Array) -> Array:
            of_y = reversed_conjugate(stuffed(of_y, problem), problem.convolved)
            return reversed_conjugate(node.related(problem.lags(), x, of_y), problem.convolved)

        wanted = [gradient is not None and needed for needed in ctx.needs_input_grad]
        x_gradient = _one_by_one(of_x, gradient, h) if wanted[0] else None
        return x_gradient, _one_by_one(of_h, gradient, x) if wanted[1] else None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Array:
        (dx, dh, *_), (x, h), problem = tangents, ctx.saved_tensors, ctx.node.operation.problem
        terms = [(dataclasses.replace(problem, fill=0), dx, h), (problem, x, dh)]
        known = [term for term in terms if term[1] is not None and term[2] is not None]
        related = ctx.node.related
        parts = [_one_by_one(functools.partial(related, own), a, b) for own, a, b in known]
        return functools.reduce(torch.add, parts)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Array, int]:
        *tensors, node = inputs
        operation, workers = node.operation, node.workers
        x, h = (
            t[None] if n is None else t.movedim(n, 0)
            for t, n in zip(tensors, in_dims, strict=False)
        )
        problem = operation.problem.mapped(len(x), len(h))
        return ready(operation._replace(problem=problem))(x, h, None, workers), 0


def viewed(
    apply: Callable[[Array, Array], Array], adjoint: Any, dtype: str, x: Array, out: Array
) -> Array:
    """Apply a linear map of complex NumPy arrays to a tensor, and record it if need be."""
    return _mapped(apply, adjoint, x, out)


def _mapped(apply: Callable[[Array, Array], Array], adjoint: Any, x: Array, out: Array) -> Array:
    if LIBRARY.captured(x):
        raise TypeError("this transform cannot be exported or traced. Do it before that starts.")
    if _is_legacy_batch(x):
        return _one_by_one(lambda one, _: _mapped(apply, adjoint, one, None), x, x)
    if LIBRARY.recorded(x):
        return _Linear.apply(x, apply, adjoint)  # type: ignore[no-untyped-call]
    return _on_host(lambda target: apply(to_host(x), target), out)


class _Linear(torch.autograd.Function):
    """A transform, with the same rules. It is made for one shape, so a batch is a loop."""

    @staticmethod
    def forward(x: Array, apply: Any, adjoint: Any) -> Array:
        return _mapped(apply, adjoint, x.detach(), None)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        x, ctx.apply_map, ctx.adjoint = inputs
        ctx.is_complex = x.is_complex()

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array, ...]:
        gradient = _mapped(ctx.adjoint, ctx.apply_map, gradients[0], None)
        return gradient if ctx.is_complex else gradient.real, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Array:
        return _mapped(ctx.apply_map, ctx.adjoint, tangents[0], None)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Array, int]:
        x, apply, adjoint = inputs
        return torch.stack([_mapped(apply, adjoint, one, None) for one in x.unbind(in_dims[0])]), 0
