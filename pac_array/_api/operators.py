"""What a `Convolver` keeps: its filter for each library and dtype, and a recipe for each input."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import array_api_compat as compat
import numpy as np

from pac_array import _arrays as arrays
from pac_array._api.arguments import as_array, follow
from pac_array._api.lazy import check_chunks
from pac_array._api.prepared import Prepared, Runnable, recipe_for
from pac_array._api.recipe import Options, Recipe, describe, plan_call, result_dtypes
from pac_array._arrays import HOST, Array
from pac_array._engines import Shortcut
from pac_array._methods import inversion
from pac_array._methods.convolution import Convolution
from pac_array._problem import Problem, Shape

# Calls with more combinations of batch shape, dtype and library than this are set up afresh.
MAX_BINDINGS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Filter:
    """The checked arguments of a `Convolver`, and the three convolutions that they define."""

    h: Array
    shape: Shape
    dtype: str
    options: Options
    workers: int | None
    eigenvalues: Array = None
    _prepared: dict[Hashable, Prepared] = dataclasses.field(default_factory=dict)

    def key(self, like: Array, dtype: str) -> Hashable:
        """Return what inputs must have in common to share a prepared filter."""
        return arrays.placement(like, self.h), result_dtypes(self._dtypes(dtype), like)

    def _dtypes(self, dtype: str) -> tuple[str, ...]:
        return dtype, self.dtype, arrays.dtype_name(self.h)

    def forward(self, like: Array, dtype: str) -> Prepared:
        """Return the convolution itself, for inputs of this dtype that lie where `like` does."""
        key = self.key(like, dtype)
        if key not in self._prepared:
            shapes = self.shape, tuple(self.h.shape)
            description = describe(*shapes, self._dtypes(dtype), like, self.options)
            h = description.arrange_filter(follow(self.h, like))
            traced = h if arrays.is_traced(h) else like
            convolution = plan_call(description, traced, self.options, prepared=True)
            spectrum = convolution.prepare(h, self.workers)
            self._prepared[key] = Prepared(
                convolution, h, spectrum, description.dtype, description.shape
            )
        return self._prepared[key]

    def adjoint(self, like: Array, dtype: str) -> Prepared:
        """Return the conjugate transpose, which takes the same spectrum."""
        forward = self.forward(like, dtype)
        problem, convolution = forward.convolution.problem, forward.convolution.adjoint()
        h = arrays.reversed_conjugate(forward.h, problem.convolved)
        shares = convolution.plan.adjoint
        spectrum = forward.spectrum if shares else convolution.prepare(h, self.workers)
        return self._backward(convolution, h, spectrum, forward.dtype, problem)

    def inverse(self, regularization: float, like: Array, dtype: str) -> Prepared:
        """Return the regularised inverse of a circular convolution, which is another."""
        forward = self.forward(like, dtype)
        problem, settings = forward.convolution.problem, forward.convolution.settings
        exact, engine = settings.exact, self.options.engine
        working = result_dtypes((forward.dtype,), like)[1]
        if self.eigenvalues is None:
            spectrum = inversion.eigenvalues(forward.h, problem, engine, self.workers)
            precision = inversion.epsilon(self.h)
        else:
            spectrum = inversion.widened(follow(self.eigenvalues, like))
            precision = inversion.epsilon(self.eigenvalues)
        spectrum = inversion.inverted(spectrum, problem, regularization, precision)
        g = inversion.filter_with(spectrum, problem.convolved, engine, self.workers)
        g = arrays.namespace(g).real(g) if problem.is_real else g
        g = arrays.copy(arrays.cast(g, working))

        axes = tuple(
            axis._replace(samples=axis.outputs, taps=taps)
            for axis, taps in zip(problem.axes, g.shape, strict=True)
        )
        settings = settings._replace(
            exact=False,
            method="standard" if settings.method == "standard" else "auto",
            nan_policy=settings.nan_policy.replace("omit", "propagate"),
        )
        convolution = Convolution(Problem(axes, working, "wrap"), settings)
        prepared = convolution.prepare(g, self.workers)
        return self._backward(
            convolution, g, prepared, working if exact else forward.dtype, problem
        )

    def _backward(
        self, convolution: Convolution, h: Array, spectrum: Any, dtype: str, problem: Problem
    ) -> Prepared:
        folds = problem.folds or convolution.problem.y_shape != problem.x_shape
        return Prepared(convolution, h, spectrum, dtype, self.shape, problem if folds else None)


class Operator:
    """One of a filter's convolutions, for an argument called `name` that ends in `shape`."""

    def __init__(
        self, filter: Filter, prepare: Callable[[Array, str], Prepared], name: str, shape: Shape
    ) -> None:
        self._filter, self._prepare, self._name, self._shape = filter, prepare, name, shape
        self._workers = filter.workers
        self._prepared: dict[Hashable, Prepared] = {}
        self._bindings: dict[Hashable, tuple[Runnable, Array, Any]] = {}
        self._shortcuts: dict[Hashable, Shortcut | None] = {}

    def apply(self, x: Array, out: Array) -> Array:
        """Convolve. An input like one seen before goes straight to its shortcut or its recipe."""
        shortcut = type(x) is np.ndarray and self._shortcuts.get((None, x.shape, x.dtype))
        y = shortcut(x, out) if shortcut else None
        return self._by_recipe(x, out) if y is None else y

    @arrays.on_its_device(1)
    def _by_recipe(self, x: Array, out: Array) -> Array:
        place = None
        if type(x) is not np.ndarray:
            x = as_array(x, self._name)
            place = arrays.placement(x, self._filter.h)
        key = place, x.shape, x.dtype
        binding = self._bindings.get(key)
        if binding is None:
            with arrays.outside_trace(x):
                binding = self._bind(x)
            if len(self._bindings) >= MAX_BINDINGS:
                self._bindings.clear()
                self._shortcuts.clear()
            self._bindings[key] = binding
            if isinstance(binding[0], Recipe):
                self._shortcuts[key] = binding[0].shortcut(x, binding[2])
        recipe, h, spectrum = binding
        return recipe.run(x, h, out, self._workers, spectrum)

    def _bind(self, x: Array) -> tuple[Runnable, Array, Any]:
        lazy = compat.is_dask_array(x)
        if lazy:
            check_chunks(x, self._name)
        leading = tuple(x.shape[: max(x.ndim - len(self._shape), 0)])
        if tuple(x.shape[len(leading) :]) != self._shape:
            raise ValueError(
                f"{self._name} has shape {tuple(x.shape)}, and this Convolver takes {self._shape}, "
                "with any batch axes in front. Make another Convolver for the new shape."
            )
        dtype = arrays.dtype_name(as_array(x, self._name))
        like = HOST if lazy else x
        key = self._filter.key(like, dtype)
        if key not in self._prepared:
            self._prepared[key] = self._prepare(like, dtype)
        prepared = self._prepared[key].batched(leading) if leading else self._prepared[key]
        return recipe_for(prepared, x), prepared.h, prepared.spectrum
