"""Transforms of awkward lengths as permutation-avoiding convolutions: Rader's and Bluestein's.

Rader's convolution is half as long, but its two gathers cost more than that saves, so Bluestein's
is the default. ``python -m bench algorithms`` compares them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._arrays.dispatch import library, namespace, placement
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import resident, send
from pac_array._arrays.windows import slice_axis
from pac_array._cache import cache
from pac_array._core.convolution import Convolution, plan_convolution
from pac_array._math.ordering import rader_order
from pac_array._math.twiddles import rounded_roots
from pac_array._problem import Axis, Problem


def _chirp(n: int, dtype: str) -> NDArray[Any]:
    """Return exp(-pi i k^2 / n)."""
    k = np.arange(n)
    high, low = np.divmod(k, 1 << 20)  # Two halves keep the squares in 63 bits.
    return rounded_roots((k * high % (2 * n) << 20) + k * low, 2 * n, dtype)


def _chirp_filter(n: int, dtype: str) -> NDArray[Any]:
    return _chirp(n, dtype).conj()[abs(np.arange(1 - n, n))]


def _rader_filter(prime: int, dtype: str) -> NDArray[Any]:
    return rounded_roots(rader_order(prime), prime, dtype)


def _rader_samples(prime: int) -> NDArray[np.int64]:
    return np.roll(rader_order(prime)[::-1], 1)


def _rader_places(prime: int) -> NDArray[np.int64]:
    places = np.zeros(prime, np.int64)
    places[rader_order(prime)] = np.arange(1, prime)
    return places


def _convolve(
    x: Array, index: int, axis: Axis, make: Any, n: int, engine: str, workers: int | None
) -> Array:
    """Convolve along one axis with the table ``make(n, dtype)``, which is transformed once."""
    dtype = dtype_name(x)
    key = make, placement(x, x), tuple(x.shape), dtype, index, engine
    convolution: Convolution | None = cache.get(key)
    if convolution is None:
        axes = [axis if k == index else Axis(m, 1, m, batch=True) for k, m in enumerate(x.shape)]
        problem = Problem(tuple(axes), dtype, "constant" if axis.start else "wrap")
        with library(x).lasting():
            h = send(make(n, dtype).reshape(problem.h_shape), x)
            convolution = plan_convolution(problem, engine, "pac", reused=True).prepare(h, None)
        cache.put(key, convolution, convolution.plan.tile_bytes)
    return convolution.run(x, None, None, workers)


def bluestein(x: Array, axis: int, engine: str, workers: int | None) -> Array:
    """Transform any length: 2 j k = j^2 + k^2 - (k - j)^2 makes the sum a convolution of chirps."""
    n, xp = x.shape[axis], namespace(x)
    chirp = resident(x, _chirp, n, dtype_name(x))
    chirp = xp.reshape(chirp, (n, *[1] * (x.ndim - axis - 1)))
    window = Axis(n, 2 * n - 1, n, n - 1)
    return _convolve(x * chirp, axis, window, _chirp_filter, n, engine, workers) * chirp


def rader(x: Array, axis: int, engine: str, workers: int | None) -> Array:
    """Transform a prime length: with j = g^-a and k = g^b, the sum is circular in b - a."""
    n, xp = x.shape[axis], namespace(x)
    samples = xp.take(x, resident(x, _rader_samples, n), axis=axis)
    sums = _convolve(samples, axis, Axis(n - 1, n - 1, n - 1), _rader_filter, n, engine, workers)
    total = xp.sum(x, axis=axis, keepdims=True)
    spectrum = xp.concat([total, sums + slice_axis(x, axis, 0, 1)], axis=axis)
    return xp.take(spectrum, resident(x, _rader_places, n), axis=axis)
