"""A whole public call as one operator of torch, for `compile`, `export` and fake tensors.

The operator takes the tensors and a *recipe*: JSON that names an `Entry` and holds its options. It
runs the ordinary call, so no plan is part of the graph, and a size can be symbolic.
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
from torch.fx.experimental.symbolic_shapes import guard_scalar

from pac_array._arrays.dispatch import library
from pac_array._arrays.dtypes import dtype_name, dtype_of
from pac_array._arrays.library import Array
from pac_array._frameworks.entries import ENTRIES, Kept


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _written(*recipe: Any) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, complex):
            return {"real": value.real, "imag": value.imag}
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        raise TypeError(f"the option {value!r} is not valid. Pass a plain number or string.")

    return json.dumps(recipe, default=plain)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _constant(find: Callable[[str], Array], name: str) -> Tensor:
    array = find(name)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))


def _known(value: Any) -> Any:
    """Make options constants, where the compiler has taken them for symbols."""
    if isinstance(value, (tuple, list)):
        return tuple([_known(item) for item in value])
    return guard_scalar(value) if isinstance(value, (int, float)) else value


@functools.lru_cache(maxsize=256)
def _read(recipe: str) -> list[Any]:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    name, *options = frozen(json.loads(recipe, object_hook=lambda parts: complex(**parts)))
    return [ENTRIES[name], *options]


def _dispatch_keys() -> tuple[Any, Any]:
    return torch._C._dispatch_tls_local_include_set(), torch._C._dispatch_tls_local_exclude_set()


with ThreadPoolExecutor(1) as _fresh:
    _EAGER_KEYS = _fresh.submit(_dispatch_keys).result()


@contextlib.contextmanager
def _as_in_eager_mode() -> Iterator[None]:
    """Switch on again what torch leaves out inside an operator: autograd, and lazy conjugates."""
    with torch.inference_mode(False), torch._C._ForceDispatchKeyGuard(*_EAGER_KEYS):
        yield


def _run(x: Tensor, h: Tensor, recipe: str) -> Any:
    entry, *options = _read(recipe)
    return entry.run(x, h, *options)


# By hand, since what `custom_op` generates drops a forward-mode tangent without a word.
_library: Any = torch.library.Library("pac_array", "FRAGMENT")  # type: ignore[no-untyped-call]
_library.define(
    "call(Tensor x, Tensor h, str recipe) -> Tensor", tags=[torch.Tag.pt2_compliant_tag]
)
call = torch.ops.pac_array.call.default


def _computed(x: Tensor, h: Tensor, recipe: str) -> Tensor:
    with _as_in_eager_mode():
        y: Tensor = _run(x.detach(), h.detach(), recipe)
        return y.resolve_conj().contiguous()


@torch.library.register_fake("pac_array::call", lib=_library)  # type: ignore[untyped-decorator]
def _(x: Tensor, h: Tensor, recipe: str) -> Tensor:
    entry, *options = _read(recipe)
    shape, dtype = entry.result(
        tuple(x.shape), tuple(h.shape), (dtype_name(x), dtype_name(h)), *options
    )
    return x.new_empty(shape, dtype=dtype_of(torch, dtype))


@torch.library.custom_op("pac_array::gradient", mutates_args=())
def gradient(of_y: Tensor, x: Tensor, h: Tensor, recipe: str, of_h: bool) -> Tensor:
    """Return the gradient of x or of h, by making the call again with torch recording it."""
    with _as_in_eager_mode(), torch.enable_grad():
        x, h = x.detach().requires_grad_(not of_h), h.detach().requires_grad_(of_h)
        (result,) = torch.autograd.grad(_run(x, h, recipe), h if of_h else x, of_y)
        return result.resolve_conj().contiguous()


@gradient.register_fake
def _(of_y: Tensor, x: Tensor, h: Tensor, recipe: str, of_h: bool) -> Tensor:
    like = h if of_h else x
    return like.new_empty(like.shape)


class _Recorded(torch.autograd.Function):
    """The operator while a graph is recorded, where its gradient must be an operator too."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, h: Tensor, recipe: str) -> Any:
        ctx.save_for_backward(x, h)
        ctx.recipe = recipe
        with torch._C._AutoDispatchBelowAutograd():
            return call(x, h, recipe)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        inputs, wanted = (*gradients, *ctx.saved_tensors, ctx.recipe), ctx.needs_input_grad
        return *(gradient(*inputs, bool(n)) if wanted[n] else None for n in (0, 1)), None


def _differentiable(x: Tensor, h: Tensor, recipe: str) -> Any:
    """Where a finished graph runs, the ordinary call has all the rules."""
    if not library(x).captured(x):
        return _run(x, h, recipe).resolve_conj().contiguous()
    return _Recorded.apply(x, h, recipe)  # type: ignore[no-untyped-call]


_library.impl("call", _computed, "CompositeExplicitAutograd")
_library.impl("call", _differentiable, "Autograd")
_library.impl("call", _run, "FuncTorchDynamicLayerFrontMode")


@torch.compiler.disable(  # type: ignore[no-untyped-call,untyped-decorator]
    reason="this use of pac_array has no operator: making an object, a stream, out=, an x that is "
    "no tensor, forward mode or torch.func. Move it out of the compiled function."
)
def uncompiled(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Break the graph, and call a function as it is."""
    return function(*arguments, **options)


def _is_plain(h: Any) -> bool:
    """Return whether NumPy reads a filter with no mask dropped and no integer rounded."""
    if isinstance(h, (list, tuple)):
        return all([_is_plain(item) for item in h])  # noqa: C419 - the compiler prefers a list
    if isinstance(h, int):
        return abs(h) < 2**53
    return type(h) is np.ndarray or isinstance(h, (float, complex))


def capture(recipe: tuple[Any, ...], x: Array, h: Array, out: Array, *again: Any) -> Array:
    """Put a call in the graph. If that cannot be, make it `again`: a function and its arguments."""
    transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    readable = isinstance(h, (Tensor, Kept)) or _is_plain(h)
    if isinstance(x, Tensor) and readable and out is None and not transformed:
        if isinstance(h, Kept):
            h = _constant(h.find, h.name).to(x.device)
        elif not isinstance(h, Tensor):
            h = torch.as_tensor(np.asarray(h), device=x.device)
        return call(x, h, _written(*_known(recipe)))
    if torch.compiler.is_dynamo_compiling() or not library(x).captured(x):
        return uncompiled(*again)
    raise TypeError(
        "pac_array cannot enter a graph that torch exports or traces with out=, forward mode, "
        "torch.func, or an h that is not plain numbers. Pass tensors, and do the rest outside it."
    )
