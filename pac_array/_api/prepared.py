"""A convolution whose filter is ready, and the recipes that bring its result to the user."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import array_api_compat as compat
import numpy as np

from pac_array import _arrays as arrays
from pac_array._api.arguments import check_out, deliver
from pac_array._api.lazy import LazyRecipe
from pac_array._api.recipe import Recipe
from pac_array._arrays import Array
from pac_array._methods.convolution import Convolution
from pac_array._methods.folding import divide_adjoint, fold_adjoint
from pac_array._methods.integers import add_exactly
from pac_array._problem import Problem, Shape

# Below this many outputs, a copy of the result is cheap beside the calls for the margins.
MARGIN_OUTPUTS = 1 << 18


class Runnable(Protocol):
    """Any kind of recipe."""

    def run(self, x: Array, h: Array, out: Array, workers: int | None, spectrum: Any, /) -> Array:
        """Return the result, in `out` if there is one."""
        ...


class Prepared(NamedTuple):
    """A convolution with its filter transformed, and the dtype and shape of its result."""

    convolution: Convolution
    h: Array
    spectrum: Any
    dtype: str
    shape: Shape
    folding: Problem | None = None
    """For a result that has yet to be folded back to x, the problem whose x that is."""

    def batched(self, leading: Shape) -> "Prepared":
        """Return the same with batch axes in front."""
        h = arrays.namespace(self.h).reshape(self.h, (1,) * len(leading) + tuple(self.h.shape))
        return self._replace(
            convolution=self.convolution.batched(leading),
            h=h,
            shape=leading + self.shape,
            folding=self.folding and self.folding.batched(leading),
        )


def _recipe(prepared: Prepared, lazy: bool) -> Recipe | LazyRecipe:
    convolution = prepared.convolution
    if lazy:
        return LazyRecipe(convolution.problem, convolution.settings, prepared.dtype, prepared.shape)
    return Recipe(convolution, prepared.dtype, prepared.shape)


class _FoldingRecipe:
    """A `Recipe` for a result that is first computed over all that x was extended to."""

    def __init__(self, prepared: Prepared, problem: Problem, lazy: bool) -> None:
        self._dtype, self._shape, convolution = prepared.dtype, prepared.shape, prepared.convolution
        self._exact = convolution.settings.exact
        dtype = prepared.dtype if self._exact else convolution.problem.dtype
        self._extended = _recipe(
            prepared._replace(dtype=dtype, shape=convolution.problem.y_shape), lazy
        )
        self._fold = functools.partial(fold_adjoint, problem=problem)

    def run(self, y: Array, h: Array, out: Array, workers: int | None, spectrum: Any) -> Array:
        if out is not None:
            check_out(out, self._shape, self._dtype, y, h)
        z = self._extended.run(y, h, None, workers, spectrum)
        with np.errstate(all="ignore"):
            x = add_exactly(self._fold, z) if self._exact else self._fold(z)
        x = arrays.namespace(x).reshape(arrays.cast(x, self._dtype), self._shape)
        return arrays.copy(x) if out is None else deliver(x, out)


class _MarginRecipe:
    """The same for a direct sum on NumPy, where a copy of the result would cost half as much again.

    The part on x goes straight to its place, and each margin is a small convolution of its own.
    """

    def __init__(self, prepared: Prepared, problem: Problem) -> None:
        inner, margins = divide_adjoint(problem)
        self._inner = Recipe(prepared.convolution.variant(inner), prepared.dtype, prepared.shape)
        self._margins = [(m, prepared.convolution.variant(m.problem)) for m in margins]
        self._problem = problem

    @np.errstate(all="ignore")
    def run(self, y: Array, h: Array, out: Array, workers: int | None, spectrum: Any) -> Array:
        slabs = [convolution(y, h, None, workers) for _, convolution in self._margins]
        x = self._inner.run(y, h, out, workers)
        for (margin, _), slab in zip(self._margins, slabs, strict=True):
            margin.add(slab, np.asarray(x), self._problem)
        return x


def recipe_for(prepared: Prepared, like: Array) -> Runnable:
    """Return the recipe for inputs in the library of `like`."""
    problem, lazy = prepared.folding, compat.is_dask_array(like)
    if problem is None:
        return _recipe(prepared, lazy)
    by_margins = (
        isinstance(like, np.ndarray)
        and prepared.convolution.plan.method == "direct"
        and prepared.dtype == problem.dtype
        and prepared.shape == problem.x_shape
        and all(axis.samples == axis.outputs for axis in problem.axes if axis.batch)
        and math.prod(prepared.shape) >= MARGIN_OUTPUTS
    )
    return (
        _MarginRecipe(prepared, problem) if by_margins else _FoldingRecipe(prepared, problem, lazy)
    )
