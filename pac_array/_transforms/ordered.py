"""Transforms in natural order, by each algorithm of the paper."""

import math
from typing import NamedTuple

import numpy as np

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import cast
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import resident
from pac_array._cache import cache
from pac_array._core.engines import engine
from pac_array._math.numbers import coprime_factors, prime_factors
from pac_array._math.ordering import good_order, good_places
from pac_array._planner.transforms import Splits, choose_splits
from pac_array._problem import Shape
from pac_array._transforms.chirps import bluestein, rader
from pac_array._transforms.unordered import Unordered

ALGORITHMS = ("auto", "dit", "dif", "prime-factor", "rader", "bluestein")

# At 17 * 2^14 points the general butterfly takes 0.6 of the time of Bluestein's algorithm. A GPU
# has registers for no larger one.
LARGEST_PRIME = 19


def divide_axes(
    shape: Shape, axes: tuple[int, ...], dtype: str, engine_name: str
) -> tuple[Splits, tuple[int, ...]]:
    """Return the splits of the axes that butterflies transform best, and the other axes."""
    model, long = engine(engine_name).model(), [axis for axis in axes if shape[axis] > 1]
    # A larger butterfly pays if there are enough of them to fill the lanes.
    fitting = min(model.largest_prime, math.prod(shape[n] for n in long) // model.lanes(dtype))
    largest = max(LARGEST_PRIME, fitting)
    smooth = tuple(axis for axis in long if prime_factors(shape[axis])[-1] <= largest)
    rough = tuple(axis for axis in long if axis not in smooth)
    return choose_splits(shape, smooth, dtype, model), rough


class Ordered(NamedTuple):
    """How to transform. `splits` are the caller's radices, or None to choose them."""

    axes: tuple[int, ...]
    dtype: str
    engine: str
    algorithm: str = "auto"
    splits: Splits | None = None
    workers: int | None = None

    @np.errstate(all="ignore")
    def forward(self, x: Array) -> Array:
        """Return the transform, in a new array."""
        if self.algorithm == "dit":  # The butterflies A are the merges, conjugated.
            return _conjugate(self.inverse(_conjugate(self._cast(x))), self.size(x))
        if self.algorithm in ("auto", "dif") or self.size(x) == 1 or 0 in x.shape:
            halves = self._halves(tuple(x.shape))
            return halves.permute(halves.forward(x, None, self.workers), True, self.workers)
        x = self._cast(x)
        for axis in (axis for axis in self.axes if x.shape[axis] > 1):
            if self.algorithm == "prime-factor":
                x = self._prime_factor(x, axis)
            else:
                by = rader if self.algorithm == "rader" else bluestein
                x = by(x, axis, self.engine, self.workers)
        return x

    @np.errstate(all="ignore")
    def inverse(self, x: Array) -> Array:
        """Return the inverse transform, in a new array."""
        if self.algorithm not in ("auto", "dit"):
            return _conjugate(self.forward(_conjugate(self._cast(x))), 1) / self.size(x)
        halves = self._halves(tuple(x.shape))
        return halves.inverse(halves.permute(x, False, self.workers), None, self.workers)

    def _cast(self, x: Array) -> Array:
        return cast(x, self.dtype)

    def size(self, x: Array) -> int:
        """Return the number of points in one transform."""
        return math.prod([int(x.shape[axis]) for axis in self.axes])

    def _divided(self, shape: Shape) -> tuple[Splits, tuple[int, ...]]:
        if self.splits is not None:
            return self.splits, ()
        return cache.build(divide_axes, shape, self.axes, self.dtype, self.engine)

    def _halves(self, shape: Shape) -> Unordered:
        return cache.build(Unordered, shape, *self._divided(shape), self.dtype, self.engine)

    def _prime_factor(self, x: Array, axis: int) -> Array:
        """Lay the axis out as a grid, and undo that and the digit reversals in one gather."""
        xp, factors = namespace(x), coprime_factors(x.shape[axis])
        shape = (*x.shape[:axis], *factors, *x.shape[axis + 1 :])
        sides = self._replace(axes=tuple(range(axis, axis + len(factors))))
        grid = xp.reshape(xp.take(x, resident(x, good_order, factors), axis=axis), shape)
        spectrum = sides._halves(shape).forward(grid, None, self.workers)
        split = dict(sides._divided(shape)[0])
        places = resident(x, good_places, tuple(split.get(n, ()) for n in sides.axes), factors)
        return xp.take(xp.reshape(spectrum, x.shape), places, axis=axis)


def _conjugate(x: Array, scale: int = 1) -> Array:
    conjugate = namespace(x).conj(x)
    return conjugate if scale == 1 else conjugate * scale
