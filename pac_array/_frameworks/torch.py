"""torch: NumPy or CuPy views the tensors, and derivatives and batches are convolutions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch

from pac_array._arrays.dispatch import on_its_device
from pac_array._arrays.dtypes import cast, dtype_of
from pac_array._arrays.libraries.torch import LIBRARY
from pac_array._arrays.library import Array
from pac_array._arrays.operations import reversed_conjugate
from pac_array._arrays.terms import zero_inserted
from pac_array._arrays.transfers import to_cuda, to_host
from pac_array._arrays.windows import folded
from pac_array._core.convolution import Convolution
from pac_array._engines.interface import BoundCall
from pac_array._problem import Operation, Problem, Shape
from pac_array._values import missing, rules


def _fillable(out: Array) -> bool:
    """Return whether a view of `out` can take the result. If so, tell autograd of the change."""
    if out is None or out.is_conj() or out.is_neg():
        return False
    if not out.is_inference():
        torch.autograd.graph.increment_version(out)
    return True


def _on_host(run: Callable[[Array], Array], out: Array) -> Array:
    """Call a function of a NumPy `out`, so that it fills the tensor `out` if that has a view."""
    target = to_host(out) if _fillable(out) else None
    y = run(target)
    return out if y is target else torch.from_numpy(y)


@on_its_device(0)
def _on_cuda(
    x: Array, run: Callable[[Array], Array], out: Array, shape: Shape, dtype: str
) -> Array:
    """Do the same with CuPy. The result is torch's own, or it could not track its streams."""
    if not _fillable(out):
        out = x.new_empty(shape, dtype=dtype_of(torch, dtype))
    if (y := run(target := to_cuda(out))) is not target:
        target[...] = y
    return out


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
    plain: BoundCall
    workers: int | None

    def related(self, problem: Problem, x: Array, h: Array) -> Array:
        """Compute a derivative, which is another problem. It may hold NaNs that x and h did not."""
        policy = self.operation.nan_policy.replace("raise", "propagate")
        operation = self.operation._replace(problem=problem, nan_policy=policy)
        return bind(operation)(x, h, None, self.workers)


def bind(operation: Operation, convolution: Convolution | None = None) -> BoundCall:
    """Return the layer for tensors."""
    inner, problem = rules.bind(operation, convolution), operation.problem
    dtype = operation.dtype if operation.exact else problem.dtype

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if not (LIBRARY.recorded(x) or LIBRARY.recorded(h)):
            return plain(x, h, out, workers)
        if not operation.exact:
            if operation.nan_policy == "omit":
                return missing.by_own_terms(operation, missing.using(bind, workers), x, h)
            x, h = cast(x, problem.dtype), cast(h, problem.dtype)
        return _Convolve.apply(x, h, _Node(operation, plain, workers))  # type: ignore[no-untyped-call]

    def on_host(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        threads = workers or torch.get_num_threads()
        return _on_host(lambda target: inner(to_host(x), to_host(h), target, threads), out)

    def on_cuda(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        def run(target: Array) -> Array:
            return inner(to_cuda(x), to_cuda(h), target, workers)

        return _on_cuda(x, run, out, problem.y_shape, dtype)

    def portable(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if x.is_meta:
            return x.new_empty(problem.y_shape, dtype=dtype_of(torch, dtype))
        return inner(x, h, out, workers)

    plain = {"simd": on_host, "cuda": on_cuda, "portable": portable}[operation.engine]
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
            of_y = zero_inserted(of_y, problem)
            z = node.related(problem.adjoint(), of_y, reversed_conjugate(h, problem.convolved))
            return folded(z, problem)

        def of_h(of_y: Array, x: Array) -> Array:
            of_y = reversed_conjugate(zero_inserted(of_y, problem), problem.convolved)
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
        return bind(operation._replace(problem=problem))(x, h, None, workers), 0


def viewed(
    apply: Callable[[Array, Array], Array], adjoint: Any, dtype: str, x: Array, out: Array
) -> Array:
    """Apply a linear map of complex NumPy or CuPy arrays to a tensor, and record it if need be."""
    if LIBRARY.captured(x):
        raise TypeError("this transform cannot be exported or traced. Do it before that starts.")
    if _is_legacy_batch(x):
        return _one_by_one(lambda one, _: viewed(apply, adjoint, dtype, one, None), x, x)
    if LIBRARY.recorded(x):
        return _Linear.apply(x, apply, adjoint, dtype)  # type: ignore[no-untyped-call]
    if LIBRARY.on_cuda(x):
        return _on_cuda(x, lambda target: apply(to_cuda(x), target), out, x.shape, dtype)
    return _on_host(lambda target: apply(to_host(x), target), out)


class _Linear(torch.autograd.Function):
    """A transform, with the same rules. It is made for one shape, so a batch is a loop."""

    @staticmethod
    def forward(x: Array, apply: Any, adjoint: Any, dtype: str) -> Array:
        return viewed(apply, adjoint, dtype, x.detach(), None)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        x, ctx.apply_map, ctx.adjoint, ctx.dtype = inputs
        ctx.is_complex = x.is_complex()

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array, ...]:
        gradient = viewed(ctx.adjoint, ctx.apply_map, ctx.dtype, gradients[0], None)
        return gradient if ctx.is_complex else gradient.real, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Array:
        return viewed(ctx.apply_map, ctx.adjoint, ctx.dtype, tangents[0], None)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Array, int]:
        x, apply, adjoint, dtype = inputs
        return torch.stack(
            [viewed(apply, adjoint, dtype, one, None) for one in x.unbind(in_dims[0])]
        ), 0
