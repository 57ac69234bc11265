"""From the arguments of `scipy.ndimage` to a `Filter`, with SciPy's exception types."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from pac_array._api.checks.boundaries import NDIMAGE
from pac_array._ndimage.images import Filter
from pac_array._problem import Boundary, Shape

T = TypeVar("T")


def remembered(translate: Callable[..., T]) -> Callable[..., T]:
    """Keep what a function of plain arguments returns. Checking them is half of a small call."""

    @functools.lru_cache(maxsize=128, typed=True)
    def kept(*arguments: Any) -> T:
        if not _is_plain(arguments):
            raise TypeError("a tensor is hashed by its identity, and can change")
        return translate(*arguments)

    @functools.wraps(translate)
    def call(*arguments: Any) -> T:
        try:
            return kept(*arguments)
        except TypeError:  # An argument cannot be a key. Any other fault comes again.
            pass
        return translate(*arguments)

    return call


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str | np.generic)


def as_axis(axis: Any, ndim: int) -> int:
    """Return a non-negative axis."""
    if not -ndim <= (index := operator.index(axis)) < ndim:
        raise np.exceptions.AxisError(
            f"axis {axis} is out of range for {ndim} dimension(s). "
            f"Pass one from {-ndim} to {ndim - 1}."
        )
    return index % ndim


def as_axes(axes: Any, ndim: int) -> Shape:
    """Return distinct non-negative axes, in the order given. There may be none."""
    if axes is None:
        return tuple(range(ndim))
    if not (np.isscalar(axes) or np.iterable(axes)):
        raise ValueError(f"axes={axes!r} is not valid. Pass an integer, several, or None.")
    found = tuple([as_axis(axis, ndim) for axis in (axes if np.iterable(axes) else [axes])])
    if len(set(found)) < len(found):
        raise ValueError(f"axes must be unique, and are {axes!r}. Name each one once.")
    return found


def for_each(name: str, value: Any, count: int) -> list[Any]:
    """Return an argument's value for each of so many axes."""
    if value is None or isinstance(value, int | float | str) or not np.iterable(value):
        return [value] * count
    values = list(value)
    if len(values) != count:
        raise RuntimeError(
            f"{name}={value!r}: a sequence argument must have length equal to input rank, or to "
            f"that of axes. Pass one value, or {count}."
        )
    return values


def _centre(origin: Any, taps: int, convolving: bool) -> int:
    """Return how far the window of an output starts before it."""
    place = taps // 2 + operator.index(origin)
    if not 0 <= place < taps:
        raise ValueError(
            f"origin={origin} lies outside a filter of {taps} weights. "
            f"Pass one from {-(taps // 2)} to {(taps - 1) // 2}."
        )
    return taps - 1 - place if convolving else place


@remembered
def footprint(
    ndim: int, sides: Shape, axes: Any, origin: Any, mode: Any, convolving: bool
) -> Filter:
    """Return a filter that has no weights yet. Its `sides` go to the axes in rising order."""
    axes = as_axes(axes, ndim)
    if len(sides) != len(axes) or 0 in sides:
        raise RuntimeError(
            f"weights.ndim ({len(sides)}) must match len(axes) ({len(axes)}), and none of its "
            f"sides {sides} be 0. Pass a side for each axis that is filtered."
        )
    shape = tuple(placed(sides, sorted(axes), ndim, 1))
    pairs = zip(placed(for_each("origin", origin, len(axes)), axes, ndim), shape, strict=True)
    centres = tuple(_centre(*pair, convolving) for pair in pairs)
    return Filter("footprint", shape, centres, _boundary(mode))


@remembered
def line(
    ndim: int, axis: Any, taps: int, origin: Any, mode: Any, convolving: bool = False
) -> Filter:
    """Return a filter along one axis that has no weights yet."""
    axes, place = [as_axis(axis, ndim)], _centre(origin, taps, convolving)
    shape, centres = placed([taps], axes, ndim, 1), placed([place], axes, ndim)
    return Filter("line", tuple(shape), tuple(centres), _boundary(mode))


def placed(values: Sequence[Any], axes: Sequence[int], ndim: int, other: int = 0) -> Sequence[Any]:
    """Return a value for every axis. If all are named, SciPy pays no heed to their order."""
    if len(axes) == ndim:
        return values
    return [values[axes.index(n)] if n in axes else other for n in range(ndim)]


def _boundary(mode: Any) -> Boundary:
    if not isinstance(mode, str) or mode not in NDIMAGE:
        raise RuntimeError(
            f"mode={mode!r} is not supported here. Use one of {', '.join(map(repr, NDIMAGE))}."
        )
    return NDIMAGE[mode]
