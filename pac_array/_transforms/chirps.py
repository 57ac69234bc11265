"""Bluestein's and Rader's algorithms, which turn a DFT of awkward length into a convolution.

The convolution is permutation-avoiding, and its filter is transformed once and cached. Both
functions run on each call, on any array library, and give the spectrum in natural order.

Rader's convolution is half as long, but its two gathers cost more than that saves, so Bluestein's
is the default. ``python -m bench algorithms`` compares them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._arrays.dispatch import library, namespace, placement
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import device_table, from_host
from pac_array._arrays.windows import slice_axis
from pac_array._cache import cache
from pac_array._core.convolution import Convolution, plan_convolution
from pac_array._math.ordering import rader_order
from pac_array._math.twiddles import rounded_roots
from pac_array._problem import Axis, Boundary, Problem

# k^2 is computed from the low bits of k and the others separately, so that it stays in 63 bits.
LOW_BITS = 20


def bluestein(x: Array, axis: int, engine_name: str, workers: int | None) -> Array:
    """Return the DFT of a complex array along an axis of any length n.

    Let c[k] = exp(-pi i k^2 / n), the *chirp*. Since 2 j k = j^2 + k^2 - (k - j)^2,

        X[k] = c[k] * sum over j of (x[j] c[j]) * conj(c[k - j]).
    """
    xp = namespace(x)
    n = x.shape[axis]
    chirp = device_table(x, _chirp, n, dtype_name(x))
    later_axes = x.ndim - axis - 1
    chirp = xp.reshape(chirp, (n,) + (1,) * later_axes)
    linear = Axis(n, 2 * n - 1, n, n - 1)  # Tap n - 1 is the one for k - j = 0.
    sums = _convolve(x * chirp, axis, linear, "constant", _chirp_filter, n, engine_name, workers)
    return sums * chirp


def _chirp(n: int, dtype: str) -> NDArray[Any]:
    """Return exp(-pi i k^2 / n), for k from 0 to n - 1."""
    k = np.arange(n)
    high, low = np.divmod(k, 1 << LOW_BITS)
    squares = ((k * high % (2 * n)) << LOW_BITS) + k * low  # Congruent to k^2 modulo 2 n.
    return rounded_roots(squares, 2 * n, dtype)


def _chirp_filter(n: int, dtype: str) -> NDArray[Any]:
    """Return the conjugate of the chirp, for k from 1 - n to n - 1."""
    return _chirp(n, dtype).conj()[abs(np.arange(1 - n, n))]


def rader(x: Array, axis: int, engine_name: str, workers: int | None) -> Array:
    """Return the DFT of a complex array along an axis of prime length n.

    Let g be a primitive root modulo n, and w = exp(-2 pi i / n). X[0] is the sum of x. The other
    frequencies are a circular convolution of length n - 1:

        X[g^b] = x[0] + sum over a of x[g^-a] * w^(g^(b - a)).
    """
    xp = namespace(x)
    n = x.shape[axis]
    samples = xp.take(x, device_table(x, _rader_sample_order, n), axis=axis)
    circular = Axis(n - 1, n - 1, n - 1)
    sums = _convolve(samples, axis, circular, "wrap", _rader_filter, n, engine_name, workers)
    zero_frequency = xp.sum(x, axis=axis, keepdims=True)
    spectrum = xp.concat([zero_frequency, sums + slice_axis(x, axis, 0, 1)], axis=axis)
    return xp.take(spectrum, device_table(x, _rader_frequency_positions, n), axis=axis)


def _rader_filter(prime: int, dtype: str) -> NDArray[Any]:
    """Return w^(g^a), for a from 0 to prime - 2."""
    return rounded_roots(rader_order(prime), prime, dtype)


def _rader_sample_order(prime: int) -> NDArray[np.int64]:
    """Return g^-a modulo the prime, for a from 0 to prime - 2."""
    return np.roll(rader_order(prime)[::-1], 1)


def _rader_frequency_positions(prime: int) -> NDArray[np.int64]:
    """Return the position of each frequency in the sequence 0, g^0, g^1 ... g^(prime - 2)."""
    positions = np.zeros(prime, np.int64)
    positions[rader_order(prime)] = np.arange(1, prime)
    return positions


def _convolve(
    x: Array,
    axis: int,
    convolved_axis: Axis,
    boundary: Boundary,
    make_filter: Callable[[int, str], NDArray[Any]],
    n: int,
    engine_name: str,
    workers: int | None,
) -> Array:
    """Convolve x with ``make_filter(n, dtype)`` along `axis`, which `convolved_axis` describes.

    The convolution is cached with its prepared filter. The key leaves out `convolved_axis`,
    `boundary` and `n`, because `make_filter` and the shape of x determine them.
    """
    dtype = dtype_name(x)
    key = make_filter, placement(x, x), tuple(x.shape), dtype, axis, engine_name
    convolution: Convolution | None = cache.get(key)
    if convolution is None:
        axes = [Axis(length, 1, length, batch=True) for length in x.shape]
        axes[axis] = convolved_axis
        problem = Problem(tuple(axes), dtype, boundary)
        with library(x).outside_trace():  # The filter must outlive any trace that this call is in.
            h = from_host(make_filter(n, dtype).reshape(problem.h_shape), x)
            convolution = plan_convolution(problem, engine_name, "pac", reused=True)
            convolution = convolution.prepare(h, None)
        cache.put(key, convolution, convolution.plan.tile_bytes)
    return convolution.run(x, None, None, workers)
