"""One-shot convolution and correlation."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from pac_array._api import layers
from pac_array._api.checks.arguments import (
    Axes,
    Slices,
    as_array,
    as_integers,
    as_selection,
    as_workers,
    follow,
)
from pac_array._api.checks.options import Options, describe, result_dtypes
from pac_array._api.checks.shapes import align
from pac_array._api.fast_path import CallFamily
from pac_array._arrays.dispatch import HOST, library, on_its_device, placement
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._cache import cache
from pac_array._core.convolution import planned
from pac_array._core.engines import is_provisional
from pac_array._engines.interface import BoundCall
from pac_array._frameworks import bridges
from pac_array._frameworks.entries import ENTRIES, Entry
from pac_array._problem import Operation, Shape


def convolve(
    x: Array,
    h: Array,
    /,
    mode: str = "full",
    *,
    axes: Axes = None,
    select: Slices = None,
    sum_axes: Axes = None,
    boundary: str = "constant",
    fill_value: complex = 0,
    nan_policy: str = "propagate",
    rtol: float | None = None,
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
    select : slice or tuple of slices, optional
        The outputs to compute: one slice for all convolved axes, or one for each in the order of
        `axes`. The result is the one without `select`, sliced so. Steps must be positive.
    sum_axes : int or sequence of int, optional
        Batch axes of the broadcast result, which are summed and dropped. With it `h` can be a
        matrix of filters, and each input and output is transformed once.
    boundary : {"constant", "wrap", "reflect", "symmetric", "edge"}
        How `x` continues past its ends in modes ``"full"`` and ``"same"``, as in `numpy.pad`.
    fill_value : scalar
        The value outside `x` when the boundary is ``"constant"``.
    nan_policy : {"propagate", "omit", "raise", "unchecked"}
        ``"propagate"``: an inf or NaN spoils only the outputs whose sum it enters. ``"omit"``: a
        NaN or a masked element of `x` is missing, and the filter is renormalised around it.
        ``"raise"``: refuse non-finite input. ``"unchecked"``: no test, and no wait for a device.
    rtol : float, optional
        By default an output's error is relative to the largest values near it. With `rtol` it is
        at most `rtol` times the sum of the absolute values of its own terms, or a direct sum's
        rounding if that is more. So zeros stay zero, and non-negative stays non-negative.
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
    >>> convolve([1, 2, 3, 4], [1, 1], select=slice(1, None, 2))
    array([3, 7])
    >>> convolve([[1, 2, 3], [0, 1, 0]], [[1, 1], [10, 20]], axes=1, sum_axes=0)
    array([ 1, 13, 25,  3])
    """
    options = mode, axes, boundary, fill_value, nan_policy, method, engine, rtol, False, False
    more = () if select is None is sum_axes else as_selection(select, sum_axes)
    return call(x, h, options + more, workers, out)


def correlate(
    x: Array,
    h: Array,
    /,
    mode: str = "full",
    *,
    axes: Axes = None,
    select: Slices = None,
    sum_axes: Axes = None,
    boundary: str = "constant",
    fill_value: complex = 0,
    nan_policy: str = "propagate",
    rtol: float | None = None,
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
    options = mode, axes, boundary, fill_value, nan_policy, method, engine, rtol, True, False
    more = () if select is None is sum_axes else as_selection(select, sum_axes)
    return call(x, h, options + more, workers, out)


def clear_caches() -> None:
    """Free the cached plans, twiddle tables and work arrays.

    A `Convolver` keeps what it needs. Compiled kernels stay, in memory and on disk.
    """
    cache.clear()


def call(x: Array, h: Array, options: tuple[Any, ...], workers: int | None, out: Array) -> Array:
    """Convolve with the fields of `Options`. A call that was seen before is ready in the cache."""
    foreign = type(x) is not np.ndarray or type(h) is not np.ndarray
    if foreign and bridges.is_captured(x):
        again = call, x, h, options, workers, out
        return bridges.capture(("convolve", options, workers), x, h, out, *again)
    if workers is not None and not (type(workers) is int and workers > 0):
        workers = as_workers(workers)
    if options[1] is not None and type(options[1]) is not int:
        options = options[0], as_integers("axes", options[1]), *options[2:]
    place = None
    if foreign:
        x, h = as_array(x, "x", h, options[4]), as_array(h, "h", x)
        h = follow(h, x)
        place = placement(x, h)

    key = place, x.shape, h.shape, x.dtype, h.dtype, options, out is None
    try:
        ready: BoundCall | None = cache.get(key)
    except TypeError:  # An option that cannot be hashed; checking it gives the better error.
        Options(*options).check()
        raise
    if ready is None:
        plain = place is None and out is None
        kind_key = (x.ndim, h.ndim, x.dtype, h.dtype, options) if plain else None
        kind: CallFamily | None = cache.get(kind_key)
        if kind and (y := kind.once(x, h)) is not None:
            return y
        made = (kind and kind.ready(x, h)) or _make_ready(x, h, options, out, kind_key)
        ready = made[0] if is_provisional(x) else cache.put(key, *made)
    return ready(x, h, out, workers)


def _make_ready(
    x: Array, h: Array, options: tuple[Any, ...], out: Array, kind_key: Hashable
) -> tuple[BoundCall, int]:
    """Check a call. Return its callable, and the size of its tables."""
    x, h, checked = as_array(x, "x"), as_array(h, "h"), Options(*options)
    dtypes = dtype_name(x), dtype_name(h)
    operation, arrange = describe(tuple(x.shape), h, dtypes, x, checked)
    if kind_key and not cache.get(kind_key) and (kind := CallFamily.of(operation, checked, x, h)):
        cache.put(kind_key, kind)
        if brief := kind.ready(x, h):
            return brief
    shape = (
        checked.result_shape(operation.problem.axes) if x.ndim or h.ndim or checked.select else ()
    )
    return _compose(operation, arrange, x, h, shape, out is not None)


@on_its_device(2)
def _compose(
    operation: Operation,
    arrange: Callable[[Array], Array] | None,
    x: Array,
    h: Array,
    shape: Shape,
    has_out: bool,
) -> tuple[BoundCall, int]:
    """Plan a checked call, and wrap it in the layers that it needs."""
    problem, lazy = operation.problem, library(x).lazy
    convolution = None if lazy else planned(problem, operation.engine, operation.method)
    ready = bridges.bind(operation, convolution, x)
    if arrange:
        ready = layers.with_inputs(ready, change_h=arrange)
    ready = layers.finished(ready, operation, x, (problem.x_shape, problem.y_shape), shape, has_out)
    return layers.on_device(ready, x), convolution.nbytes if convolution else 0


def _result(x: Shape, h: Shape, dtypes: tuple[str, str], options: Any, _: Any) -> tuple[Shape, str]:
    checked = Options(*options)
    checked.check()
    axes = checked.window(align(x, h, checked.axes))
    return checked.result_shape(axes) if x or h or checked.select else (), result_dtypes(
        dtypes, HOST
    )[0]


ENTRIES["convolve"] = Entry(
    lambda x, h, options, workers: call(x, h, options, workers, None), _result
)
