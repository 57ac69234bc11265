"""The list of frameworks. Each has a module, which is imported when its first array comes.

A module offers ``bind(operation, convolution)`` for a convolution. If NumPy or CuPy can view
its arrays, it also offers ``viewed(apply, adjoint, dtype, x, out)`` for a map of such views.
"""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from pac_array._arrays.dispatch import library
from pac_array._arrays.library import Array
from pac_array._core.convolution import Convolution
from pac_array._engines.interface import BoundCall
from pac_array._problem import Operation
from pac_array._values import rules

FRAMEWORKS = {
    "dask": "pac_array._frameworks.dask.convolution",
    "jax": "pac_array._frameworks.jax",
    "torch": "pac_array._frameworks.torch",
}

P = ParamSpec("P")
T = TypeVar("T")

Linear = Callable[[Array, Array], Array]
"""Takes x and out, like a `BoundCall` that has no filter."""


def bind(operation: Operation, convolution: Convolution | None, like: Array) -> BoundCall:
    """Return the operation for arrays in the library of `like`."""
    module = FRAMEWORKS.get(library(like).name)
    layer = importlib.import_module(module).bind if module else rules.bind
    return layer(operation, convolution)


def transform(apply: Linear, adjoint: Linear, dtype: str, engine: str, like: Array) -> Linear:
    """Return a linear map that runs on this engine, for arrays in the library of `like`."""
    module = FRAMEWORKS.get(library(like).name)
    if module is None or engine == "portable":
        return apply
    return functools.partial(importlib.import_module(module).viewed, apply, adjoint, dtype)


def is_captured(x: Array) -> bool:
    """Return whether torch is recording this call in a graph. Its compiler can follow all this."""
    torch = sys.modules.get("torch")
    if torch is None:
        return False
    return bool(torch.compiler.is_dynamo_compiling() or library(x).captured(x))


def capture(recipe: tuple[Any, ...], x: Array, h: Array, out: Array, *again: Any) -> Array:
    """Put a call that `is_captured` in the graph, as `torch_ops.capture` does."""
    from pac_array._frameworks import torch_ops

    return torch_ops.capture(recipe, x, h, out, *again)


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """Keep torch's compiler out of a function."""

    @functools.wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        torch = sys.modules.get("torch")
        if torch is None or not torch.compiler.is_dynamo_compiling():
            return function(*arguments, **options)
        from pac_array._frameworks import torch_ops

        result: T = torch_ops.uncompiled(function, *arguments, **options)
        return result

    return run
