"""Discrete Fourier transforms in natural order, behind `fftn` and `ifftn`. They run on each call.

The algorithms are:

- "dif", Cooley and Tukey's decimation in frequency: the splits, and then a digit reversal.
- "dit", decimation in time: a digit reversal, and then the merges, conjugated.
- "prime-factor", Good and Thomas's: a length with coprime factors is transformed as a grid.
- "rader" and "bluestein", the convolutions of `chirps.py`.
- "auto": the splits going forward and the merges going back, each with its digit reversal. An axis
  that has too large a prime factor gets Bluestein's algorithm.

"dit" is written only as an inverse, and the others but "auto" only as forward transforms. The
missing direction follows from

    forward(x) = n * conj(inverse(conj(x))).
"""

import math
from typing import NamedTuple

import numpy as np

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import cast
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import device_table
from pac_array._cache import cache
from pac_array._core.engines import engine
from pac_array._math.numbers import coprime_factors, prime_factors
from pac_array._math.ordering import good_order, good_places
from pac_array._planner.transforms import Splits, choose_splits
from pac_array._problem import Shape
from pac_array._transforms.chirps import bluestein, rader
from pac_array._transforms.unordered import UnorderedTransform

ALGORITHMS = ("auto", "dit", "dif", "prime-factor", "rader", "bluestein")

# Prime factors up to this one always get butterflies. At 17 * 2^14 points, the general butterfly
# takes 0.6 of the time of Bluestein's algorithm. A GPU has registers for no larger butterfly.
LARGEST_PRIME = 19


def divide_axes(
    shape: Shape, axes: tuple[int, ...], dtype: str, engine_name: str
) -> tuple[Splits, tuple[int, ...]]:
    """Divide `axes` between butterflies and Bluestein's algorithm. An axis of length 1 has neither.

    Return a pair ``(axis, radices)`` for each axis that gets butterflies, and the axes that get
    Bluestein's algorithm.
    """
    model = engine(engine_name).model()
    long_axes = [axis for axis in axes if shape[axis] > 1]
    points = math.prod(shape[axis] for axis in long_axes)
    # A prime p above `LARGEST_PRIME` gets butterflies too, if the engine has them, and if the
    # points / p butterflies of its stage are enough to fill the lanes of a vector.
    paying_prime = min(model.largest_prime, points // model.lanes(dtype))
    largest_prime = max(LARGEST_PRIME, paying_prime)
    split_axes = tuple(
        axis for axis in long_axes if prime_factors(shape[axis])[-1] <= largest_prime
    )
    bluestein_axes = tuple(axis for axis in long_axes if axis not in split_axes)
    return choose_splits(shape, split_axes, dtype, model), bluestein_axes


class OrderedTransform(NamedTuple):
    """A transform in natural order along some axes, for arrays of any shape and library."""

    axes: tuple[int, ...]
    dtype: str
    """The complex dtype of the arithmetic and of the result."""
    engine: str
    algorithm: str = "auto"
    """One of `ALGORITHMS`. The caller has checked that it suits the lengths of the axes."""
    splits: Splits | None = None
    """The radices of each axis, or None to let `divide_axes` choose them."""
    workers: int | None = None

    @np.errstate(all="ignore")
    def forward(self, x: Array) -> Array:
        """Return the transform, in a new array."""
        if self.algorithm == "dit":
            return _conjugate(self.inverse(_conjugate(cast(x, self.dtype))), scale=self.size(x))
        # With one point or an empty array there is nothing to compute, and this route just copies.
        if self.algorithm in ("auto", "dif") or self.size(x) == 1 or 0 in x.shape:
            unordered = self._unordered(tuple(x.shape))
            spectrum = unordered.forward(x, workers=self.workers)
            return unordered.permute(spectrum, to_natural=True, workers=self.workers)

        x = cast(x, self.dtype)
        for axis in self.axes:
            if x.shape[axis] == 1:
                continue
            if self.algorithm == "prime-factor":
                x = self._prime_factor(x, axis)
            elif self.algorithm == "rader":
                x = rader(x, axis, self.engine, self.workers)
            else:
                x = bluestein(x, axis, self.engine, self.workers)
        return x

    @np.errstate(all="ignore")
    def inverse(self, x: Array) -> Array:
        """Return the inverse transform, divided by `size`, in a new array."""
        if self.algorithm not in ("auto", "dit"):
            return _conjugate(self.forward(_conjugate(cast(x, self.dtype)))) / self.size(x)
        unordered = self._unordered(tuple(x.shape))
        spectrum = unordered.permute(x, to_natural=False, workers=self.workers)
        return unordered.inverse(spectrum, workers=self.workers)

    def size(self, x: Array) -> int:
        """Return the number of points in one transform."""
        return math.prod([int(x.shape[axis]) for axis in self.axes])

    def _divide_axes(self, shape: Shape) -> tuple[Splits, tuple[int, ...]]:
        """Return the result of `divide_axes`. If `splits` was given, no axis gets Bluestein's."""
        if self.splits is not None:
            return self.splits, ()
        return cache.build(divide_axes, shape, self.axes, self.dtype, self.engine)

    def _unordered(self, shape: Shape) -> UnorderedTransform:
        """Return the same transform without its permutation, for arrays of one shape."""
        splits, bluestein_axes = self._divide_axes(shape)
        return cache.build(
            UnorderedTransform, shape, splits, bluestein_axes, self.dtype, self.engine
        )

    def _prime_factor(self, x: Array, axis: int) -> Array:
        """Transform one axis by the prime-factor algorithm.

        One gather lays the axis out as a grid whose sides are its coprime factors. The grid is
        transformed along each side. A second gather undoes both the grid and the digit reversals.
        """
        xp = namespace(x)
        factors = coprime_factors(x.shape[axis])
        grid_shape = (*x.shape[:axis], *factors, *x.shape[axis + 1 :])
        grid_axes = tuple(range(axis, axis + len(factors)))
        sample_order = device_table(x, good_order, factors)  # Cached on the device of x.
        grid = xp.reshape(xp.take(x, sample_order, axis=axis), grid_shape)

        grid_transform = self._replace(axes=grid_axes)
        spectrum = grid_transform._unordered(grid_shape).forward(grid, workers=self.workers)

        splits, _ = grid_transform._divide_axes(grid_shape)
        radices_by_axis = dict(splits)
        # A side that Bluestein's algorithm transformed has no radices, and is in natural order.
        radices = tuple(radices_by_axis.get(n, ()) for n in grid_axes)
        positions = device_table(x, good_places, radices, factors)  # Of each frequency.
        return xp.take(xp.reshape(spectrum, x.shape), positions, axis=axis)


def _conjugate(x: Array, scale: int = 1) -> Array:
    conjugate = namespace(x).conj(x)
    return conjugate if scale == 1 else conjugate * scale
