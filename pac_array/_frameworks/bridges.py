"""The list of frameworks. Each has a module, which is imported when its first array comes.

A module offers ``ready(operation, convolution)`` for a convolution. If its arrays may lie on the
host, it also offers ``viewed(apply, adjoint, x, out)`` for a linear map that takes only NumPy's.
"""

import functools
import importlib
from collections.abc import Callable

from pac_array._arrays import Array, library
from pac_array._core.convolution import Convolution
from pac_array._engines import Ready
from pac_array._problem import Operation
from pac_array._values import rules

FRAMEWORKS = {
    "dask": "pac_array._frameworks.dask.convolution",
    "jax": "pac_array._frameworks.jax",
    "torch": "pac_array._frameworks.torch",
}

Linear = Callable[[Array, Array], Array]
"""Takes x and out, like a `Ready` that has no filter."""


def ready(operation: Operation, convolution: Convolution | None, like: Array) -> Ready:
    """Return the operation for arrays in the library of `like`."""
    module = FRAMEWORKS.get(library(like).name)
    layer = importlib.import_module(module).ready if module else rules.ready
    return layer(operation, convolution)


def transform(apply: Linear, adjoint: Linear, engine: str, like: Array) -> Linear:
    """Return a linear map that runs on this engine, for arrays in the library of `like`."""
    module = FRAMEWORKS.get(library(like).name)
    if module is None or engine != "simd":
        return apply
    return functools.partial(importlib.import_module(module).viewed, apply, adjoint)
