"""Hand a call to the module of its framework, without importing a framework that is not in use.

Each module in `FRAMEWORKS` is imported when its first array comes, and offers these functions:

- ``bind(operation, convolution)`` returns a bound call for the framework's arrays.
- ``apply_linear_map(apply, adjoint, dtype, x, out)`` applies a `LinearMap` of NumPy or CuPy arrays
  to the framework's array `x`. Dask's module lacks it, as NumPy cannot view a Dask array.

The functions from `is_captured` on let the public calls cooperate with `torch.compile` and
`torch.export`. *Dynamo* is the part of torch that reads Python bytecode to build a graph.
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
"""The module for each `Library.name` that is a framework."""

P = ParamSpec("P")
T = TypeVar("T")

LinearMap = Callable[[Array, Array], Array]
"""A linear map ``(x, out) -> y``, such as a transform. `out` may be None, and y may be `out`."""


def bind(operation: Operation, convolution: Convolution | None, like: Array) -> BoundCall:
    """Return the bound call of an operation, for arrays in the library of `like`.

    `convolution` may hold a prepared filter. If it is None, the operation is planned as usual.
    """
    module_name = FRAMEWORKS.get(library(like).name)
    if module_name is None:
        return rules.bind(operation, convolution)
    bound_call: BoundCall = importlib.import_module(module_name).bind(operation, convolution)
    return bound_call


def bind_linear_map(
    apply: LinearMap, adjoint: LinearMap, dtype: str, engine: str, like: Array
) -> LinearMap:
    """Adapt `apply`, a linear map of the arrays that `engine` takes, to the library of `like`.

    The map keeps the shape of its input, and returns the complex `dtype`. Gradients use `adjoint`.
    The portable engine needs no adapter, because it computes with the framework's own operations.
    """
    module_name = FRAMEWORKS.get(library(like).name)
    if module_name is None or engine == "portable":
        return apply
    module = importlib.import_module(module_name)
    return functools.partial(module.apply_linear_map, apply, adjoint, dtype)


def is_captured(x: Array) -> bool:
    """Return whether torch is building a graph of the current call, whose first array is `x`.

    Dynamo reads this function too, so it must hold only code that Dynamo can follow.
    """
    torch = sys.modules.get("torch")
    if torch is None:
        return False
    return _is_compiling(torch) or library(x).captured(x)


def _is_compiling(torch: Any) -> bool:
    """Return whether Dynamo is reading this call. The module `torch` may be of any version."""
    try:
        is_dynamo_compiling: Callable[[], bool] = torch.compiler.is_dynamo_compiling
    except AttributeError:  # torch is older than 2.3, or another thread is still importing it.
        return False
    return is_dynamo_compiling()


def capture(recipe: tuple[Any, ...], x: Array, h: Array, out: Array, *eager_call: Any) -> Array:
    """Put a call for which `is_captured` is true into torch's graph, and return its result.

    `recipe` is a key of `ENTRIES` followed by the call's options. `eager_call` is a function
    followed by its arguments, which runs instead if the call cannot become a node of the graph.
    """
    from pac_array._frameworks import torch_ops

    return torch_ops.capture(recipe, x, h, out, *eager_call)


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function that `torch.compile` must not look into.

    The compiler *breaks the graph* there: it ends one graph, runs the function as ordinary Python,
    and starts another graph.
    """

    @functools.wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        torch = sys.modules.get("torch")
        if torch is None or not _is_compiling(torch):
            return function(*arguments, **options)
        from pac_array._frameworks import torch_ops

        result: T = torch_ops.uncompiled(function, *arguments, **options)
        return result

    return run
