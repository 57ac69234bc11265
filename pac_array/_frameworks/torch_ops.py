"""A whole public call as one torch operator, for `torch.compile`, `torch.export` and fake tensors.

The operator `pac_array::call` takes x, h and a *recipe*: a JSON list of the name of an `Entry`,
followed by its options. When the graph runs, the operator makes the ordinary public call. So no
plan is part of the graph, and a size can be symbolic. The backward graph uses a second operator,
`pac_array::gradient`.

While torch builds a graph it passes *fake tensors*, which have a shape and a dtype but no values.
An operator has several implementations, and torch picks one by *dispatch keys*: flags of the
tensors and of the thread, such as "Autograd".
"""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.fx.experimental import symbolic_shapes

from pac_array._arrays import versions
from pac_array._arrays.dispatch import library
from pac_array._arrays.dtypes import dtype_name, dtype_of
from pac_array._arrays.library import Array
from pac_array._frameworks.entries import ENTRIES, FilterReference

# This must come before any operator is registered, because a failed import runs again on each call.
versions.check_torch_graphs()

# Putting a call into a graph. torch's compiler reads this code, so it must stay simple. The
# exceptions are marked `assume_constant_result`: the compiler runs those, and keeps the result.


def capture(recipe: tuple[Any, ...], x: Array, h: Array, out: Array, *eager_call: Any) -> Array:
    """Put a public call into the graph that torch is building, and return its result.

    `recipe` is the name of an `Entry`, followed by its options. `eager_call` is a function followed
    by its arguments, and makes the same call outside any graph. It is used if the operator cannot
    express the call, provided that torch can *break the graph*: run that one call as ordinary
    Python between two graphs. `torch.compile` can, but an export or a trace cannot.
    """
    in_func_transform = torch._C._are_functorch_transforms_active()
    in_forward_mode = forward_ad._current_level >= 0
    is_transformed = in_func_transform or in_forward_mode
    h_is_convertible = isinstance(h, (Tensor, FilterReference)) or is_plain_numbers(h)
    fits_operator = isinstance(x, Tensor) and h_is_convertible and out is None
    if fits_operator and not is_transformed:
        if isinstance(h, FilterReference):
            h = _constant_tensor(h.find, h.name).to(x.device)
        elif not isinstance(h, Tensor):
            h = torch.as_tensor(np.asarray(h), device=x.device)
        return call(x, h, _encode_recipe(*_specialized(recipe)))  # The operator, defined below.
    # A `captured` tensor is fake or being traced, and then only the compiler can break the graph.
    if torch.compiler.is_dynamo_compiling() or not library(x).captured(x):
        return uncompiled(*eager_call)
    raise TypeError(
        "pac_array cannot enter a graph that torch exports or traces with out=, forward mode, "
        "torch.func, or an h that is not plain numbers. Pass tensors, and do the rest outside it."
    )


@torch.compiler.disable(  # type: ignore[no-untyped-call,untyped-decorator]
    reason="this use of pac_array has no operator: making an object, a stream, out=, an x that is "
    "no tensor, forward mode or torch.func. Move it out of the compiled function."
)
def uncompiled(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Break the graph, and call `function` as ordinary Python."""
    return function(*arguments, **options)


def is_plain_numbers(h: Any) -> bool:
    """Return whether ``np.asarray(h)`` is sure to drop no mask and to round no integer."""
    if isinstance(h, (list, tuple)):
        return all([is_plain_numbers(item) for item in h])  # noqa: C419 - torch prefers a list
    if isinstance(h, int):
        return abs(h) < 2**53  # A double holds these exactly.
    return type(h) is np.ndarray or isinstance(h, (float, complex))


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _constant_tensor(find: Callable[[str], Array], name: str) -> Tensor:
    """Copy the NumPy array that a `FilterReference` refers to into a constant of the graph."""
    array = find(name)
    native_dtype = array.dtype.newbyteorder("=")  # torch takes no other byte order.
    return torch.from_numpy(array.astype(native_dtype))


def _specialized(value: Any) -> Any:
    """Replace each symbol in nested options by its value, and tie the graph to that value.

    The compiler may take a Python number for a symbol, which JSON cannot hold.
    """
    if isinstance(value, (tuple, list)):
        return tuple([_specialized(item) for item in value])
    return symbolic_shapes.guard_scalar(value) if isinstance(value, (int, float)) else value


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _encode_recipe(*recipe: Any) -> str:
    """Encode the name of an entry and its options as JSON."""

    def encodable(value: Any) -> Any:
        if isinstance(value, complex):
            return {"real": value.real, "imag": value.imag}
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        raise TypeError(f"the option {value!r} is not valid. Pass a plain number or string.")

    return json.dumps(recipe, default=encodable)


# Running a recipe.


@functools.lru_cache(maxsize=256)
def _decode_recipe(recipe: str) -> list[Any]:
    """Undo `_encode_recipe`. Return the `Entry`, followed by its options."""

    def lists_to_tuples(value: Any) -> Any:
        return tuple(map(lists_to_tuples, value)) if isinstance(value, list) else value

    # JSON has objects only where `_encode_recipe` met a complex number.
    decoded = json.loads(recipe, object_hook=lambda parts: complex(**parts))
    name, *options = lists_to_tuples(decoded)
    return [ENTRIES[name], *options]


def _run_recipe(x: Tensor, h: Tensor, recipe: str) -> Any:
    """Make the ordinary public call that `recipe` describes."""
    entry, *options = _decode_recipe(recipe)
    return entry.run(x, h, *options)


def _dispatch_keys() -> tuple[Any, Any]:
    """Return the dispatch keys that this thread has switched on, and those it has switched off."""
    return torch._C._dispatch_tls_local_include_set(), torch._C._dispatch_tls_local_exclude_set()


# Record the dispatch keys of eager mode. This thread may be importing the module in the middle of a
# trace, so ask a new thread, which has torch's defaults.
with ThreadPoolExecutor(1) as _new_thread:
    _EAGER_KEYS = _new_thread.submit(_dispatch_keys).result()


@contextlib.contextmanager
def _as_in_eager_mode() -> Iterator[None]:
    """Restore what torch switches off inside an operator: autograd, and lazy conjugation."""
    with torch.inference_mode(False), torch._C._ForceDispatchKeyGuard(*_EAGER_KEYS):
        yield


# The operator `pac_array::call`. It is not made with `custom_op`, because the code that `custom_op`
# generates silently drops a forward-mode tangent.

_operators: Any = torch.library.Library("pac_array", "FRAGMENT")  # type: ignore[no-untyped-call]
_operators.define(
    "call(Tensor x, Tensor h, str recipe) -> Tensor", tags=[torch.Tag.pt2_compliant_tag]
)
call = torch.ops.pac_array.call.default


def _call_without_autograd(x: Tensor, h: Tensor, recipe: str) -> Tensor:
    """Compute y, in the contiguous layout that `_call_fake` has promised to the compiler."""
    with _as_in_eager_mode():
        y: Tensor = _run_recipe(x.detach(), h.detach(), recipe)
        return y.resolve_conj().contiguous()


@torch.library.register_fake("pac_array::call", lib=_operators)  # type: ignore[untyped-decorator]
def _call_fake(x: Tensor, h: Tensor, recipe: str) -> Tensor:
    """Return a fake tensor with the shape and dtype of y."""
    entry, *options = _decode_recipe(recipe)
    dtypes = dtype_name(x), dtype_name(h)
    shape, dtype = entry.result_type(tuple(x.shape), tuple(h.shape), dtypes, *options)
    return x.new_empty(shape, dtype=dtype_of(torch, dtype))


def _call_with_autograd(x: Tensor, h: Tensor, recipe: str) -> Any:
    """Compute y so that it can be differentiated."""
    if library(x).captured(x):
        return _CapturedCall.apply(x, h, recipe)  # type: ignore[no-untyped-call]
    # A finished graph is running on real tensors, and the ordinary call has all the rules.
    return _run_recipe(x, h, recipe).resolve_conj().contiguous()


class _CapturedCall(torch.autograd.Function):
    """The operator while torch builds a graph, in which each gradient must be an operator too."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, h: Tensor, recipe: str) -> Any:
        ctx.save_for_backward(x, h)
        ctx.recipe = recipe
        with torch._C._AutoDispatchBelowAutograd():  # Or `call` would come back to this class.
            return call(x, h, recipe)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (y_gradient,) = gradients
        x, h = ctx.saved_tensors
        x_gradient = h_gradient = None
        if ctx.needs_input_grad[0]:
            x_gradient = gradient(y_gradient, x, h, ctx.recipe, of_h=False)
        if ctx.needs_input_grad[1]:
            h_gradient = gradient(y_gradient, x, h, ctx.recipe, of_h=True)
        return x_gradient, h_gradient, None


# torch tries these keys from the last to the first. The first serves every device.
_operators.impl("call", _call_without_autograd, "CompositeExplicitAutograd")
_operators.impl("call", _call_with_autograd, "Autograd")
_operators.impl("call", _run_recipe, "FuncTorchDynamicLayerFrontMode")  # Under `torch.func`.


# The operator `pac_array::gradient`. The names of its parameters are part of its schema.


@torch.library.custom_op("pac_array::gradient", mutates_args=())
def gradient(of_y: Tensor, x: Tensor, h: Tensor, recipe: str, of_h: bool) -> Tensor:
    """Given `of_y`, the gradient of y, return the gradient of h if `of_h`, and otherwise that of x.

    It makes the call again with autograd recording, and differentiates that.
    """
    with _as_in_eager_mode(), torch.enable_grad():
        x = x.detach().requires_grad_(not of_h)
        h = h.detach().requires_grad_(of_h)
        y = _run_recipe(x, h, recipe)
        (result,) = torch.autograd.grad(y, h if of_h else x, of_y)
        return result.resolve_conj().contiguous()


@gradient.register_fake
def _gradient_fake(of_y: Tensor, x: Tensor, h: Tensor, recipe: str, of_h: bool) -> Tensor:
    like = h if of_h else x
    return like.new_empty(like.shape)
