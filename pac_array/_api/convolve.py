"""One-shot convolution and correlation."""

from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from pac_array import _arrays as arrays
from pac_array._api.arguments import Axes, as_array, as_integers, as_workers, follow
from pac_array._api.lazy import convolve_lazily
from pac_array._api.recipe import Description, Options, Recipe, describe, plan_call
from pac_array._arrays import Array
from pac_array._cache import cache


def convolve(
    x: Array,
    h: Array,
    /,
    mode: str = "full",
    *,
    axes: Axes = None,
    boundary: str = "constant",
    fill_value: complex = 0,
    nan_policy: str = "propagate",
    method: str = "auto",
    engine: str = "auto",
    workers: int | None = None,
    out: Array = None,
) -> Array:
    """Convolve `x` with the filter `h`.

    Parameters
    ----------
    x : array
        A NumPy, CuPy, torch, JAX, Dask or other Array API array, a list or a scalar.
    h : array
        The filter. A NumPy array or a list follows `x` to its library and device.
    mode : {"full", "same", "valid", "circular"}
        The first three are those of `scipy.signal.fftconvolve`. In ``"circular"`` the period is
        the shape of `x` and the origin is index 0; a longer `h` is folded.
    axes : int or sequence of int, optional
        The axes to convolve; by default all. The others are batches, and broadcast. If `h` has
        just as many dimensions as there are `axes`, it runs along them in the order given.
    boundary : {"constant", "wrap", "reflect", "symmetric", "edge"}
        How `x` continues past its ends in modes ``"full"`` and ``"same"``, as in `numpy.pad`.
    fill_value : scalar
        The value outside `x` when the boundary is ``"constant"``.
    nan_policy : {"propagate", "omit", "raise", "unchecked"}
        ``"propagate"``: an inf or NaN spoils only the outputs whose sum it enters. ``"omit"``: a
        NaN in `x` is a missing sample, and the filter is renormalised around it. ``"raise"``:
        refuse non-finite input. ``"unchecked"``: no test, and no wait for a device.
    method : {"auto", "pac", "overlap-save", "direct", "standard"}
        One permutation-avoiding transform, many small ones, the plain sum, or for comparison the
        transform with its permutations. ``"auto"`` chooses by a cost model.
    engine : {"auto", "simd", "cuda", "portable"}
        Generated CPU code, generated CUDA, or the Array API. A named engine never falls back.
    workers : int, optional
        The most threads to use; -1 is every CPU. By default, as many as pay. The result does not
        depend on it, to the last bit.
    out : array, optional
        Where to put the result. It must have the result's shape and dtype, and may overlap `x`.

    Returns
    -------
    array
        In the library and on the device of `x`, with the dtype that NumPy promotes the inputs to.
        Integers and bools give the exact result as int64.

    Raises
    ------
    OverflowError
        If an integer result does not fit.

    Examples
    --------
    >>> from pac_array import convolve
    >>> convolve([1, 2, 3, 4], [1, 1])
    array([1, 3, 5, 7, 4])
    >>> convolve([1, 2, 3, 4], [1, 1], "circular")
    array([5, 3, 5, 7])
    >>> convolve([1.0, 2.0, 3.0, 4.0], [1, 1, 1], "same", boundary="edge")
    array([ 4.,  6.,  9., 11.])
    """
    options = mode, axes, boundary, fill_value, nan_policy, method, engine, False, False
    return call(x, h, options, workers, out)


def correlate(
    x: Array,
    h: Array,
    /,
    mode: str = "full",
    *,
    axes: Axes = None,
    boundary: str = "constant",
    fill_value: complex = 0,
    nan_policy: str = "propagate",
    method: str = "auto",
    engine: str = "auto",
    workers: int | None = None,
    out: Array = None,
) -> Array:
    """Cross-correlate `x` with `h`: `convolve`, with `h` reversed and conjugated.

    The arguments are those of `convolve`. In mode ``"circular"`` the result is
    ``y[k] = sum(x[j + k] * conj(h[j]) for j in ...)``.

    Examples
    --------
    >>> from pac_array import correlate
    >>> correlate([1, 2, 3, 4], [1, 10], "valid")
    array([21, 32, 43])
    """
    options = mode, axes, boundary, fill_value, nan_policy, method, engine, True, False
    return call(x, h, options, workers, out)


def clear_caches() -> None:
    """Free the cached plans, twiddle tables and work arrays.

    A `Convolver` keeps what it needs. Compiled kernels stay; they take a few kilobytes each.
    """
    cache.clear()


class _Known(NamedTuple):
    """A call that has been seen before."""

    description: Description
    recipe: Recipe
    h_is_ready: bool

    @property
    def nbytes(self) -> int:
        return self.recipe.nbytes


@arrays.on_its_device(0)
def call(x: Array, h: Array, options: tuple[Any, ...], workers: int | None, out: Array) -> Array:
    """Convolve with the fields of `Options`. A call that was seen before skips to its recipe."""
    if workers is not None:
        workers = as_workers(workers)
    if options[1] is not None:
        options = options[0], as_integers("axes", options[1]), *options[2:]
    place = None
    if type(x) is not np.ndarray or type(h) is not np.ndarray:
        x = as_array(x, "x")
        if compat.is_dask_array(x):
            return convolve_lazily(x, h, Options(*options), workers, out)
        h = follow(as_array(h, "h"), x)
        place = arrays.placement(x, h)

    key = place, x.shape, h.shape, x.dtype, h.dtype, options
    try:
        known: _Known | None = cache.get(key)
    except TypeError:  # An option that cannot be hashed; checking it gives the better error.
        known = None
    if known is None:
        known = _learn(as_array(x, "x"), as_array(h, "h"), Options(*options))
        cache.put(key, known)
    if not known.h_is_ready:
        h = known.description.arrange_filter(h)
    return known.recipe.run(x, h, out, workers)


def _learn(x: Array, h: Array, options: Options) -> _Known:
    dtypes = arrays.dtype_name(x), arrays.dtype_name(h)
    description = describe(tuple(x.shape), tuple(h.shape), dtypes, x, options)
    convolution = plan_call(description, h if arrays.is_traced(h) else x, options, prepared=False)
    recipe = Recipe(convolution, description.dtype, description.shape)
    return _Known(
        description, recipe, h.shape == description.problem.h_shape and not options.correlating
    )
