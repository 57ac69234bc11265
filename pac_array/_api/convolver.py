"""The prepared filter."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pac_array import _arrays as arrays
from pac_array._api.arguments import (
    Axes,
    as_array,
    as_dtype,
    as_integers,
    as_shape,
    as_workers,
    follow,
)
from pac_array._api.recipe import Description, Options, Recipe, describe, plan_call
from pac_array._arrays import Array
from pac_array._methods.convolution import Convolution
from pac_array._plan import Plan
from pac_array._problem import Shape

# Calls with more combinations of batch shape, dtype and library than this are set up afresh.
MAX_BINDINGS = 64


class _Filter(NamedTuple):
    """The filter, prepared for one library, device and result dtype."""

    description: Description
    convolution: Convolution
    h: Array
    prepared: Any


class _Binding(NamedTuple):
    """All that a call with one shape and dtype of input needs."""

    recipe: Recipe
    h: Array
    prepared: Any


class Convolver:
    """A filter that is transformed once and applied many times.

    Threads may share one. Changing `h` afterwards has no effect on it.

    Parameters
    ----------
    h : array
        The filter.
    shape : int or sequence of int
        The shape of the `x` to come. A call may add leading batch axes.
    mode : {"full", "same", "valid", "circular"}
        As in `convolve`, like `axes`, `boundary`, `fill_value`, `nan_policy`, `method`, `engine`
        and `workers`.
    dtype : dtype, optional
        The dtype of the `x` to come; by default that of `h`. An `x` that would lose its imaginary
        part or precision is computed at the promoted dtype.

    Examples
    --------
    >>> import numpy as np
    >>> from pac_array import Convolver
    >>> smooth = Convolver([0.25, 0.5, 0.25], 4, "same")
    >>> smooth(np.array([0.0, 4.0, 0.0, 0.0]))
    array([1., 2., 1., 0.])
    >>> smooth.plan.method
    'direct'
    """

    def __init__(
        self,
        h: Array,
        /,
        shape: int | Sequence[int],
        mode: str = "full",
        *,
        dtype: Any = None,
        axes: Axes = None,
        boundary: str = "constant",
        fill_value: complex = 0,
        nan_policy: str = "propagate",
        method: str = "auto",
        engine: str = "auto",
        workers: int | None = None,
    ) -> None:
        self._h = arrays.copy(as_array(h, "h"))
        self._shape = as_shape(shape)
        self._dtype = arrays.dtype_name(self._h) if dtype is None else as_dtype(dtype)
        axes = None if axes is None else as_integers("axes", axes)
        self._options = Options(mode, axes, boundary, fill_value, nan_policy, method, engine)
        self._workers = as_workers(workers)
        self._filters: dict[Hashable, _Filter] = {}
        self._bindings: dict[Hashable, _Binding] = {}
        self._home = self._filter(self._h, self._dtype)

    @property
    def shape(self) -> Shape:
        """The shape of `x`."""
        return self._shape

    @property
    def dtype(self) -> Any:
        """The dtype of `x`, in the library of `h`."""
        return arrays.dtype_of(arrays.namespace(self._h), self._dtype)

    @property
    def plan(self) -> Plan:
        """The method, engine, sizes and radices, for an `x` in the library of `h`. It prints."""
        return self._home.convolution.plan

    def __repr__(self) -> str:
        return (
            f"<Convolver of x {self._shape} {self._dtype} with h {tuple(self._h.shape)}, "
            f"{self._options.mode!r}, {self.plan.method} on {self.plan.engine}>"
        )

    def __call__(self, x: Array, /, *, out: Array = None) -> Array:
        """Convolve `x` with the filter. With `out`, nothing that grows with `x` is allocated."""
        place = None
        if type(x) is not np.ndarray:
            x = as_array(x, "x")
            place = arrays.placement(x, self._h)
        key = place, x.shape, x.dtype
        recipe, h, prepared = self._bindings.get(key) or self._remember(key, self._bind(x))
        return recipe.run(x, h, out, self._workers, prepared)

    def _remember(self, key: Hashable, binding: _Binding) -> _Binding:
        if len(self._bindings) >= MAX_BINDINGS:
            self._bindings.clear()
        self._bindings[key] = binding
        return binding

    def _filter(self, like: Array, dtype: str) -> _Filter:
        """Return the filter for inputs of this dtype that lie where `like` does."""
        dtypes = dtype, self._dtype, arrays.dtype_name(self._h)
        description = describe(self._shape, tuple(self._h.shape), dtypes, like, self._options)
        key = arrays.placement(like, self._h), description.dtype
        if key not in self._filters:
            with arrays.outside_trace(like):
                h = description.arrange_filter(follow(self._h, like))
                traced = h if arrays.is_traced(h) else like
                convolution = plan_call(description, traced, self._options, prepared=True)
                self._filters[key] = _Filter(
                    description, convolution, h, convolution.prepare(h, self._workers)
                )
        return self._filters[key]

    def _batched(self, array: Array, name: str, shape: Shape) -> tuple[_Filter, Shape]:
        """Return the filter for an input that must end in `shape`, with its leading axes."""
        leading = tuple(array.shape[: max(array.ndim - len(shape), 0)])
        if tuple(array.shape[len(leading) :]) != shape:
            raise ValueError(
                f"{name} has shape {tuple(array.shape)}, and this Convolver takes {shape}, with "
                "any batch axes in front. Make another Convolver for the new shape."
            )
        found = self._filter(array, arrays.dtype_name(as_array(array, name)))
        if leading:
            h = arrays.namespace(found.h).reshape(
                found.h, (1,) * len(leading) + tuple(found.h.shape)
            )
            found = found._replace(convolution=found.convolution.batched(leading), h=h)
        return found, leading

    def _bind(self, x: Array) -> _Binding:
        with arrays.outside_trace(x):
            (description, convolution, h, prepared), leading = self._batched(x, "x", self._shape)
        return _Binding(
            Recipe(convolution, description.dtype, leading + description.shape), h, prepared
        )
