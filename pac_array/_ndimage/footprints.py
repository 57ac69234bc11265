"""Checking the arguments of `scipy.ndimage` that shape and place a filter's window.

`footprint_filter` and `filter_1d` turn the arguments `axes`, `origin` and `mode` into a `Filter`
that has no weights yet. The errors have the types that SciPy raises, which is often RuntimeError.
Throughout, `ndim` is the number of dimensions of x.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from pac_array._api.checks.boundaries import NDIMAGE_BOUNDARIES
from pac_array._ndimage.filters import Filter
from pac_array._problem import Boundary, Shape

T = TypeVar("T")


def cached_by_value(function: Callable[..., T]) -> Callable[..., T]:
    """Cache a function's results, for calls whose arguments are all immutable values.

    The decorated functions check SciPy's arguments, which would otherwise take half the time of a
    small call. They take positional arguments only. A call with a list, an array or a tensor among
    its arguments bypasses the cache.
    """

    @functools.lru_cache(maxsize=128, typed=True)
    def cached(*arguments: Any) -> T:
        if not _is_immutable(arguments):  # Raising keeps the call out of the cache.
            raise TypeError("a tensor is hashed by its identity, and can change")
        return function(*arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        try:
            return cached(*arguments)
        except TypeError:
            # An argument cannot be a key. If `function` itself raised, it raises again below.
            pass
        return function(*arguments)

    return call


def _is_immutable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_immutable, value))
    return value is None or isinstance(value, int | float | str | np.generic)


def as_axis(axis: Any, ndim: int) -> int:
    """Check an axis, and return it as a non-negative index."""
    index = operator.index(axis)
    if not -ndim <= index < ndim:
        raise np.exceptions.AxisError(
            f"axis {axis} is out of range for {ndim} dimension(s). "
            f"Pass one from {-ndim} to {ndim - 1}."
        )
    return index % ndim


def as_axes(axes: Any, ndim: int) -> tuple[int, ...]:
    """Return distinct non-negative axes, in the order given.

    None stands for all axes. Unlike `pac_array.convolve`, SciPy accepts an empty sequence.
    """
    if axes is None:
        return tuple(range(ndim))
    if not (np.isscalar(axes) or np.iterable(axes)):
        raise ValueError(f"axes={axes!r} is not valid. Pass an integer, several, or None.")
    given = axes if np.iterable(axes) else [axes]
    indices = tuple([as_axis(axis, ndim) for axis in given])
    if len(set(indices)) < len(indices):
        raise ValueError(f"axes must be unique, and are {axes!r}. Name each one once.")
    return indices


def per_axis(name: str, value: Any, count: int) -> list[Any]:
    """Return the argument `name` as a list with a value for each of `count` axes.

    A scalar is repeated. A sequence must have that length already.
    """
    if value is None or isinstance(value, int | float | str) or not np.iterable(value):
        return [value] * count
    values = list(value)
    if len(values) != count:
        raise RuntimeError(
            f"{name}={value!r}: a sequence argument must have length equal to input rank, or to "
            f"that of axes. Pass one value, or {count}."
        )
    return values


def zip_axes(axes: Sequence[int], **arguments: Any) -> Iterator[tuple[Any, ...]]:
    """Yield each axis together with its value of each argument.

    ``zip_axes((0, 2), size=(3, 5), mode="wrap")`` yields (0, 3, "wrap") and (2, 5, "wrap").
    """
    columns = [per_axis(name, value, len(axes)) for name, value in arguments.items()]
    return zip(axes, *columns, strict=True)


def spread_over_axes(
    values: Sequence[Any], axes: Sequence[int], ndim: int, default: int = 0
) -> Sequence[Any]:
    """Given a value for each of `axes`, return a value for each of all `ndim` axes.

    The axes that are not named get `default`. If every axis is named, SciPy ignores the order of
    `axes`, so `values` is returned as it is.
    """
    if len(axes) == ndim:
        return values
    return [values[axes.index(axis)] if axis in axes else default for axis in range(ndim)]


@cached_by_value
def footprint_filter(
    ndim: int, weights_shape: Shape, axes: Any, origin: Any, mode: Any, convolving: bool
) -> Filter:
    """Return the filter of `correlate`, or of `convolve` if `convolving`, with no weights yet.

    The dimensions of the weights go to `axes` in increasing order, however `axes` is ordered.
    """
    axes = as_axes(axes, ndim)
    if len(weights_shape) != len(axes) or 0 in weights_shape:
        raise RuntimeError(
            f"weights.ndim ({len(weights_shape)}) must match len(axes) ({len(axes)}), and none of "
            f"its sides {weights_shape} be 0. Pass a side for each axis that is filtered."
        )
    shape = tuple(spread_over_axes(weights_shape, sorted(axes), ndim, default=1))
    origins = spread_over_axes(per_axis("origin", origin, len(axes)), axes, ndim)
    centres = tuple(
        _centre(axis_origin, taps, convolving)
        for axis_origin, taps in zip(origins, shape, strict=True)
    )
    return Filter("footprint", shape, centres, _as_boundary(mode))


@cached_by_value
def filter_1d(
    ndim: int, axis: Any, taps: int, origin: Any, mode: Any, convolving: bool = False
) -> Filter:
    """Return a filter whose window has `taps` samples along `axis`, with no weights yet.

    `convolving` is true for `convolve1d`, and false for a correlation.
    """
    axes = [as_axis(axis, ndim)]
    centre = _centre(origin, taps, convolving)
    shape = tuple(spread_over_axes([taps], axes, ndim, default=1))
    centres = tuple(spread_over_axes([centre], axes, ndim))
    return Filter("1d", shape, centres, _as_boundary(mode))


def _centre(origin: Any, taps: int, convolving: bool) -> int:
    """Return the position in a window of `taps` samples that lies over the output's own sample.

    SciPy's `origin` is the offset of that position from the middle. A convolution reverses the
    weights, and so mirrors the position too.
    """
    centre = taps // 2 + operator.index(origin)
    if not 0 <= centre < taps:
        raise ValueError(
            f"origin={origin} lies outside a filter of {taps} weights. "
            f"Pass one from {-(taps // 2)} to {(taps - 1) // 2}."
        )
    return taps - 1 - centre if convolving else centre


def _as_boundary(mode: Any) -> Boundary:
    """Return our name for the boundary that SciPy calls `mode`."""
    if not isinstance(mode, str) or mode not in NDIMAGE_BOUNDARIES:
        choices = ", ".join(map(repr, NDIMAGE_BOUNDARIES))
        raise RuntimeError(f"mode={mode!r} is not supported here. Use one of {choices}.")
    return NDIMAGE_BOUNDARIES[mode]
