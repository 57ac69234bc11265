"""Bluestein's and Rader's algorithms, which turn a DFT of awkward length into a convolution.

They serve lengths with a prime factor that is too large for a butterfly. `bluestein` and `rader`
run on each call, on any array library, and give the spectrum in natural order. The filter depends
only on the length, so it is prepared once and cached. So are the tables: ``device_table(x, make,
*arguments)`` is ``make(*arguments)``, kept on the device of x.

Rader's convolution is half as long as Bluestein's. But it needs a gather before and after, which
cost more than the shorter length saves. So Bluestein's algorithm is the default.
``python -m bench algorithms`` compares the two.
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

# `_chirp` writes k as high * 2^LOW_BITS + low, because k * k could overflow int64.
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
    # Tap n - 1 is the one for k - j = 0, so X[0] is output n - 1 of the full convolution.
    linear = Axis(samples=n, taps=2 * n - 1, outputs=n, start=n - 1)
    sums = _convolve(x * chirp, axis, linear, "constant", _chirp_filter, n, engine_name, workers)
    return sums * chirp


def _chirp(n: int, dtype: str) -> NDArray[Any]:
    """Return exp(-pi i k^2 / n), for k from 0 to n - 1."""
    k = np.arange(n)
    high, low = np.divmod(k, 1 << LOW_BITS)
    # k^2 = k * high * 2^LOW_BITS + k * low. Only k^2 modulo 2 n matters, so reduce before shifting.
    squares = ((k * high % (2 * n)) << LOW_BITS) + k * low
    return rounded_roots(squares, 2 * n, dtype)  # exp(-2 pi i squares / (2 n))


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
    circular = Axis(samples=n - 1, taps=n - 1, outputs=n - 1)
    sums = _convolve(samples, axis, circular, "wrap", _rader_filter, n, engine_name, workers)
    zero_frequency = xp.sum(x, axis=axis, keepdims=True)
    first_sample = slice_axis(x, axis, start=0, stop=1)
    spectrum = xp.concat([zero_frequency, sums + first_sample], axis=axis)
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
    location = placement(x, x)  # The library and device of the signal, and of the filter to come.
    key = make_filter, location, tuple(x.shape), dtype, axis, engine_name
    convolution: Convolution | None = cache.get(key)
    if convolution is None:
        axes = [Axis(samples=length, taps=1, outputs=length, batch=True) for length in x.shape]
        axes[axis] = convolved_axis
        problem = Problem(tuple(axes), dtype, boundary)
        with library(x).outside_trace():  # The filter must outlive any trace that this call is in.
            h = from_host(make_filter(n, dtype).reshape(problem.h_shape), x)
            convolution = plan_convolution(problem, engine_name, "pac", reused=True)
            convolution = convolution.prepare(h, workers=None)
        # The prepared spectrum is counted as one tile.
        cache.put(key, convolution, nbytes=convolution.plan.tile_bytes)
    return convolution.run(x, None, None, workers)  # No h, since it is prepared, and no `out`.
