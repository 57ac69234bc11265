"""The layer for torch tensors in eager mode. Compiled graphs come here through `torch_ops.py`.

The `simd` and `cuda` engines work on NumPy and CuPy views of the tensors, which autograd cannot
follow. So if torch is *recording* a tensor (for reverse mode, forward mode or `torch.func`), the
call goes through an `autograd.Function`. Its rules for gradients, tangents and `vmap` are
convolutions too, and each of them calls `bind` again. The None that they pass to a bound call is
its `out`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch

from pac_array._arrays.dispatch import on_device_of_argument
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

# Convolutions.


def bind(operation: Operation, convolution: Convolution | None = None) -> BoundCall:
    """Return the bound call of an operation for tensors.

    `convolution` may hold a prepared filter. If it is None, the operation is planned as usual.
    """
    inner = rules.bind(operation, convolution)
    problem = operation.problem
    # The dtype that `inner` returns. An exact operation has integer inputs and an integer result.
    dtype = operation.dtype if operation.exact else problem.dtype

    def on_host(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        threads = workers or torch.get_num_threads()
        return _run_with_numpy(lambda target: inner(to_host(x), to_host(h), target, threads), out)

    def on_cuda(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        def run(target: Array) -> Array:
            return inner(to_cuda(x), to_cuda(h), target, workers)

        return _run_with_cupy(x, run, out, problem.y_shape, dtype)

    def portable(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if x.is_meta:  # Such a tensor has a shape, but no values.
            return x.new_empty(problem.y_shape, dtype=dtype_of(torch, dtype))
        return inner(x, h, out, workers)

    run_unrecorded = {"simd": on_host, "cuda": on_cuda, "portable": portable}[operation.engine]

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if not (LIBRARY.recorded(x) or LIBRARY.recorded(h)):
            return run_unrecorded(x, h, out, workers)
        if not operation.exact:
            if operation.nan_policy == "omit":
                # Then y is a quotient of ordinary convolutions, and torch can record that formula.
                convolve = missing.convolve_with(bind, workers)
                return missing.quotient_with_rtol(operation, convolve, x, h)
            # Cast outside the `Function`, so that autograd casts the gradients back.
            x = cast(x, problem.dtype)
            h = cast(h, problem.dtype)
        node = _TorchNode(operation, run_unrecorded, workers)
        return _ConvolveFunction.apply(x, h, node)  # type: ignore[no-untyped-call]

    return call


@dataclasses.dataclass(frozen=True)  # Not a named tuple, which torch would take apart.
class _TorchNode:
    """One convolution in an autograd graph, without its tensors."""

    operation: Operation
    run_unrecorded: BoundCall
    """The bound call for tensors that torch is not recording."""
    workers: int | None

    def derivative(self, problem: Problem, x: Array, h: Array) -> Array:
        """Compute `problem`, which is a derivative of this node, with the node's engine and method.

        The NaN policy "raise" is dropped, because a gradient may hold NaNs that the inputs did not.
        """
        nan_policy = self.operation.nan_policy
        if nan_policy == "raise":
            nan_policy = "propagate"
        operation = self.operation._replace(problem=problem, nan_policy=nan_policy)
        return bind(operation)(x, h, None, self.workers)


class _ConvolveFunction(torch.autograd.Function):
    """A convolution, with its rules for reverse mode, forward mode and `vmap`."""

    @staticmethod
    def forward(x: Array, h: Array, node: _TorchNode) -> Array:
        return node.run_unrecorded(x.detach(), h.detach(), None, node.workers)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        x, h, ctx.node = inputs
        # Ask for None in place of zeros, which would cost a convolution and turn an inf into NaN.
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(x, h)
        ctx.save_for_forward(x, h)

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array, ...]:
        """Return the gradients of x and h, which are correlations with the gradient of y.

        Both first put zeros in that gradient where a stride skipped outputs. The third result is
        for the argument `node`, which has no gradient.
        """
        (y_gradient,) = gradients
        x, h = ctx.saved_tensors
        node = ctx.node
        problem = node.operation.problem

        def gradient_of_x(y_gradient: Array, h: Array) -> Array:
            signal = zero_inserted(y_gradient, problem)
            taps = reversed_conjugate(h, problem.convolved)
            # The result may reach past the ends of x. `folded` adds those margins to the samples
            # that the boundary copied there.
            with_margins = node.derivative(problem.adjoint(), signal, taps)
            return folded(with_margins, problem)

        def gradient_of_h(y_gradient: Array, x: Array) -> Array:
            taps = reversed_conjugate(zero_inserted(y_gradient, problem), problem.convolved)
            # Correlate x with the gradient of y at the lag of each tap, from the last tap on.
            by_lag = node.derivative(problem.lags(), x, taps)
            return reversed_conjugate(by_lag, problem.convolved)

        x_gradient = h_gradient = None
        if y_gradient is not None and ctx.needs_input_grad[0]:
            x_gradient = _call_unbatched(gradient_of_x, y_gradient, h)
        if y_gradient is not None and ctx.needs_input_grad[1]:
            h_gradient = _call_unbatched(gradient_of_h, y_gradient, x)
        return x_gradient, h_gradient, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Array:
        """Return the tangent of y, ``conv(dx, h) + conv(x, dh)``. A zero tangent comes as None."""
        dx, dh, *_ = tangents
        x, h = ctx.saved_tensors
        node = ctx.node
        problem = node.operation.problem
        terms = []
        if dx is not None:
            zero_filled = dataclasses.replace(problem, fill=0)  # A constant has no tangent.
            terms.append(_call_unbatched(functools.partial(node.derivative, zero_filled), dx, h))
        if dh is not None:
            terms.append(_call_unbatched(functools.partial(node.derivative, problem), x, dh))
        return functools.reduce(torch.add, terms)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Array, int]:
        """Convolve with the mapped axis as a first batch axis. Return y and that axis, which is 0.

        `in_dims` says where each input has the mapped axis, with None for an input that lacks it.
        """
        x, h, node = inputs
        x_axis, h_axis, _ = in_dims
        x = x[None] if x_axis is None else x.movedim(x_axis, 0)
        h = h[None] if h_axis is None else h.movedim(h_axis, 0)
        problem = node.operation.problem.mapped(len(x), len(h))  # A length of 1 broadcasts.
        batched_call = bind(node.operation._replace(problem=problem))
        return batched_call(x, h, None, node.workers), 0


# Transforms.


def apply_linear_map(
    apply: Callable[[Array, Array], Array], adjoint: Any, dtype: str, x: Array, out: Array
) -> Array:
    """Apply a linear map to the tensor `x`, and record it for autograd if need be.

    ``apply(x, out)`` and its `adjoint` take NumPy or CuPy arrays. They keep the shape, and return
    the complex `dtype`.
    """
    if LIBRARY.captured(x):
        raise TypeError("this transform cannot be exported or traced. Do it before that starts.")
    if _is_legacy_batch(x):  # See "The legacy vmap" below. Its loop needs two tensors.

        def apply_to_item(item: Array, unused: Array) -> Array:
            return apply_linear_map(apply, adjoint, dtype, item, out=None)

        return _call_unbatched(apply_to_item, x, x)
    if LIBRARY.recorded(x):
        return _LinearMapFunction.apply(x, apply, adjoint, dtype)  # type: ignore[no-untyped-call]
    if LIBRARY.on_cuda(x):
        return _run_with_cupy(x, lambda target: apply(to_cuda(x), target), out, x.shape, dtype)
    return _run_with_numpy(lambda target: apply(to_host(x), target), out)


class _LinearMapFunction(torch.autograd.Function):
    """A linear map, with its rules for reverse mode, forward mode and `vmap`."""

    @staticmethod
    def forward(x: Array, apply: Any, adjoint: Any, dtype: str) -> Array:
        return apply_linear_map(apply, adjoint, dtype, x.detach(), out=None)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        x, ctx.apply_map, ctx.adjoint, ctx.dtype = inputs
        ctx.x_is_complex = x.is_complex()

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array, ...]:
        """Apply the adjoint to the gradient of y. A real x takes the real part of the result."""
        x_gradient = apply_linear_map(ctx.adjoint, ctx.apply_map, ctx.dtype, gradients[0], out=None)
        if not ctx.x_is_complex:
            x_gradient = x_gradient.real
        return x_gradient, None, None, None  # `apply`, `adjoint` and `dtype` have no gradient.

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Array:
        return apply_linear_map(ctx.apply_map, ctx.adjoint, ctx.dtype, tangents[0], out=None)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Array, int]:
        """Loop over the mapped axis, since the map is planned for one shape. Stack on axis 0."""
        x, apply, adjoint, dtype = inputs
        items = x.unbind(in_dims[0])
        results = [apply_linear_map(apply, adjoint, dtype, item, out=None) for item in items]
        return torch.stack(results), 0


# Running an engine on views of tensors. In both functions, ``run(target)`` returns the result, and
# may have written it to `target`, which is a view of `out`.


def _run_with_numpy(run: Callable[[Array], Array], out: Array) -> Array:
    """Return the result of `run` as a tensor. That tensor is `out`, if `run` could fill it."""
    target = to_host(out) if _claim_for_writing(out) else None
    y = run(target)
    return out if y is target else torch.from_numpy(y)


@on_device_of_argument(position=0)
def _run_with_cupy(
    x: Array, run: Callable[[Array], Array], out: Array, shape: Shape, dtype: str
) -> Array:
    """Return the result of `run` in `out`, or else in a new tensor on the device of `x`.

    torch must allocate the result itself, or it could not track the streams that use it.
    """
    if not _claim_for_writing(out):
        out = x.new_empty(shape, dtype=dtype_of(torch, dtype))
    target = to_cuda(out)
    y = run(target)
    if y is not target:
        target[...] = y
    return out


def _claim_for_writing(out: Array) -> bool:
    """Return whether `out` can be written through a view. If so, tell autograd that it changes.

    A tensor that torch has flagged as conjugated or negated has no view.
    """
    if out is None or out.is_conj() or out.is_neg():
        return False
    if not out.is_inference():
        torch.autograd.graph.increment_version(out)
    return True


# The legacy vmap. `gradcheck` and ``is_grads_batched=True`` use this older form of `vmap`, which
# ignores the rules above. All it can do is loop over a registered operator. So we register the
# operator `looped`, which calls the Python function that is stored under its argument `key`.

_is_legacy_batch = torch._C._functorch.is_legacy_batchedtensor
_looped_functions: dict[int, Callable[[Array, Array], Array]] = {}


def _call_unbatched(function: Callable[[Array, Array], Array], x: Array, h: Array) -> Array:
    """Return ``function(x, h)``. Under the legacy vmap, call it once for each item of the batch."""
    if not (_is_legacy_batch(x) or _is_legacy_batch(h)):
        return function(x, h)
    key = id(function)
    _looped_functions[key] = function
    try:
        return torch.ops.pac_array.looped(x, h, key)
    finally:
        del _looped_functions[key]


def _run_looped(x: Array, h: Array, key: int) -> Array:
    return _looped_functions[key](x, h)


_operators: Any = torch.library.Library("pac_array", "FRAGMENT")  # type: ignore[no-untyped-call]
_operators.define("looped(Tensor x, Tensor h, int key) -> Tensor")
# Use the same function with autograd and without it.
_operators.impl("looped", _run_looped, "Autograd")
_operators.impl("looped", _run_looped, "CompositeExplicitAutograd")
