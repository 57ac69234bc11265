"""`convolve` and `correlate`, which take a new filter on every call.

Both go through `call`, which keeps one bound call in the cache for each combination of shapes,
dtypes and options. The arguments are therefore checked and planned only the first time. A small
NumPy call goes to a built-in, which `fast_path.py` provides.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Never

from numpy import ndarray  # Looking up `np.ndarray` would add a twentieth to a tiny call.

from pac_array._api import layers
from pac_array._api.builtins import Latest
from pac_array._api.checks.arguments import (
    Axes,
    Slices,
    as_array,
    as_integers,
    as_selection,
    as_workers,
    hides_unknown_keywords,
    refuse_keywords,
    to_device_of,
)
from pac_array._api.checks.options import Options, describe, result_dtypes
from pac_array._api.checks.shapes import align
from pac_array._api.fast_path import CallFamily
from pac_array._arrays.dispatch import HOST, library, on_device_of_argument, placement
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._cache import cache
from pac_array._core.convolution import planned
from pac_array._core.engines import is_provisional
from pac_array._engines.interface import BoundCall
from pac_array._frameworks import bridges
from pac_array._frameworks.entries import ENTRIES, Entry
from pac_array._problem import Operation, Shape

OptionValues = tuple[Any, ...]
"""The fields of `Options` in order, as a plain tuple, which is quicker to build on every call.

Fields at the end may be left out, and then have their defaults.
"""

# Positions in `OptionValues`. `call` relies on `mode` and `axes` being the first two.
_MODE = Options._fields.index("mode")
_AXES = Options._fields.index("axes")
_NAN_POLICY = Options._fields.index("nan_policy")

# A program rarely alternates among more sets of options than this.
MAX_LATEST = 64
_latest = Latest(MAX_LATEST)
cache.on_clear.append(_latest.clear)


@hides_unknown_keywords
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
    **unknown: Never,
) -> Array:
    """Convolve `x` with the filter `h`.

    Parameters
    ----------
    x : array
        The signal: a NumPy, CuPy, torch, JAX, Dask or other Array API array, a list or a scalar.
        A column or a table, as of pandas, is read as a NumPy array, with NaN for its nulls.
    h : array
        The filter. A NumPy array or a list is moved to the library and device of `x`.
    mode : {"full", "same", "valid", "circular"}
        The first three mean what they do in `scipy.signal.fftconvolve`. ``"circular"`` gives
        ``y[i] = sum(h[j] * x[(i - j) % n] for j in ...)``, where n is the length of `x` along the
        axis. So an `h` that is longer than `x` wraps around.
    axes : int or sequence of int, optional
        The axes to convolve; by default all. The others are batch axes, along which `x` and `h`
        broadcast. If `h` has fewer dimensions than `x` and ``h.ndim == len(axes)``, axis i of `h`
        runs along axis ``axes[i]`` of `x`.
    select : slice or tuple of slices, optional
        The outputs to compute, as slices of the result that you would get without `select`. Pass
        one slice for all convolved axes, or one slice for each, in the order of `axes`. Steps must
        be positive.
    sum_axes : int or sequence of int, optional
        Batch axes of the broadcast result to sum over. They are dropped from the result. This lets
        `h` be a matrix of filters, with one transform for each input and each output channel.
    boundary : {"constant", "wrap", "reflect", "symmetric", "edge"}
        How `x` continues past its ends in modes ``"full"`` and ``"same"``, as in `numpy.pad`.
    fill_value : scalar
        The value outside `x` when the boundary is ``"constant"``.
    nan_policy : {"propagate", "omit", "raise", "unchecked"}
        What to do about infs and NaNs. With ``"propagate"``, such a value affects only the outputs
        whose sums contain it. ``"omit"`` treats a NaN or a masked element of `x` as missing, and
        renormalises the filter over the remaining samples. It warns if the taps nearly cancel.
        ``"raise"`` raises an error on non-finite input. ``"unchecked"`` skips the test, and so does
        not wait for a GPU to finish.
    rtol : float, optional
        By default, the error of an output is relative to the largest values near that output. With
        `rtol`, the error is at most ``rtol * sum(abs(h[j] * x[i - j]) for j in ...)``, or the
        rounding error of a direct sum if that is larger. So an output whose terms are all zero is
        zero, and an output whose terms are all non-negative is non-negative.
    method : {"auto", "pac", "overlap-save", "direct", "standard"}
        The algorithm. ``"pac"`` uses one permutation-avoiding transform, and ``"overlap-save"``
        uses many small ones. ``"direct"`` evaluates the sum itself. ``"standard"`` uses a transform
        with its permutations, and is there for comparison. ``"auto"`` chooses by a cost model.
    engine : {"auto", "simd", "cuda", "portable"}
        The code that does the work: generated CPU code (``"simd"``), generated CUDA (``"cuda"``) or
        Array API calls (``"portable"``). An engine that you name is never replaced by another.
    workers : int, optional
        The largest number of threads to use; -1 means every CPU. By default, several threads are
        used when the call is large enough to gain from them. The result is the same to the last
        bit for any number of threads.
    out : array, optional
        Where to put the result. It must have the result's shape and dtype, and may overlap `x`.

    Returns
    -------
    array
        The convolution, in the library and on the device of `x`. It has the dtype that NumPy
        promotes the inputs to, except that integers and bools give the exact result as int64.

    Raises
    ------
    OverflowError
        If an integer result does not fit its dtype. Also if one input holds only integers, and the
        other has missing values or floats beside an integer that float64 would round.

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
    if unknown:
        refuse_keywords(convolve, unknown)
    # These are `OptionValues`, ending with correlating=False and wrapping=False. `selection` adds
    # the last two fields, `select` and `sum_axes`, if either is given.
    options = mode, axes, boundary, fill_value, nan_policy, method, engine, rtol, False, False
    selection = () if select is None and sum_axes is None else as_selection(select, sum_axes)
    return call(x, h, options + selection, workers, out)


@hides_unknown_keywords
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
    **unknown: Never,
) -> Array:
    """Cross-correlate `x` with `h`. This is `convolve` with `h` reversed and conjugated.

    The arguments are those of `convolve`. In mode ``"circular"`` the result is
    ``y[k] = sum(x[(j + k) % n] * conj(h[j]) for j in ...)``, where n is the length of `x`.

    Examples
    --------
    >>> from pac_array import correlate
    >>> correlate([1, 2, 3, 4], [1, 10], "valid")
    array([21, 32, 43])
    """
    if unknown:
        refuse_keywords(correlate, unknown)
    # As in `convolve`, but ending with correlating=True and wrapping=False.
    options = mode, axes, boundary, fill_value, nan_policy, method, engine, rtol, True, False
    selection = () if select is None and sum_axes is None else as_selection(select, sum_axes)
    return call(x, h, options + selection, workers, out)


def clear_caches() -> None:
    """Free the cached plans, twiddle tables and work arrays.

    An existing `Convolver` keeps what it needs. Compiled kernels stay, in memory and on disk.
    """
    cache.clear()


def call(x: Array, h: Array, options: OptionValues, workers: int | None, out: Array) -> Array:
    """Make the call: by the latest built-in if that takes it, and otherwise by a bound call."""
    needs_conversion = type(x) is not ndarray or type(h) is not ndarray
    if needs_conversion and bridges.is_captured(x):
        # torch is building a graph, and this call becomes a node of it. Some calls cannot, such as
        # one with `out`. `torch.compile` then runs the function and arguments in `eager_call`.
        recipe = "convolve", options, workers
        eager_call = call, x, h, options, workers, out
        return bridges.capture(recipe, x, h, out, *eager_call)

    if workers is not None and not (type(workers) is int and workers > 0):
        workers = as_workers(workers)
    axes = options[_AXES]
    if axes is not None and type(axes) is not int:  # A list cannot be part of a cache key.
        options = options[_MODE], as_integers("axes", axes), *options[_AXES + 1 :]
    location = None  # The library and device of the arrays, or None for NumPy.
    if needs_conversion:
        # Integers may be rounded to floats only if the other input holds floats. So each
        # conversion is shown the other input, as the user gave it.
        given_x = x
        x = as_array(given_x, "x", h, options[_NAN_POLICY])
        h = as_array(h, "h", given_x)
        h = to_device_of(h, x)
        location = placement(x, h)

    try:
        builtin = _latest.get(options)
    except TypeError:  # An option cannot be hashed. Checking the options gives a better error.
        Options(*options).check()
        raise
    if builtin is not None and location is None:
        y = builtin(x, h, out)
        if y is not None:
            return y

    key = location, x.shape, h.shape, x.dtype, h.dtype, options, out is None
    bound_call: BoundCall | None = cache.get(key)
    if bound_call is not None:
        return bound_call(x, h, out, workers)
    return _first_call(x, h, options, workers, out, key, is_numpy=location is None)


def _first_call(
    x: Array,
    h: Array,
    options: OptionValues,
    workers: int | None,
    out: Array,
    key: Hashable,
    is_numpy: bool,
) -> Array:
    """Make a call whose shapes are new. Unless it is tiny, cache its bound call under `key`."""
    bound = None
    family = _family(x, h, options) if is_numpy else None
    if family and family.tiny:
        y = family.tiny(x, h, out)
        if y is not None:
            _latest.keep(options, family.tiny)
            return y
    if family:
        make_layers = functools.partial(_layers_alone, options)
        bound = family.bind(x, h, out is not None, make_layers, _latest, options)
    bound_call, table_bytes = bound or _check_and_bind(x, h, options, out)
    # If a better engine has so far lacked the memory to start, choose again on the next call.
    if not is_provisional(x):
        cache.put(key, bound_call, table_bytes)
    return bound_call(x, h, out, workers)


def _family(x: Array, h: Array, option_values: OptionValues) -> CallFamily | None:
    """Return the family of a NumPy call, or None. A family's first call checks the arguments."""
    key = x.ndim, h.ndim, x.dtype, h.dtype, option_values
    known: list[CallFamily | None] | None = cache.get(key)
    if known is None:
        options = Options(*option_values)
        operation, _ = _describe(x, h, options)
        known = [CallFamily.of(operation, options, x, h)]
        if not is_provisional(x):
            cache.put(key, known)
    return known[0]


def _describe(
    x: Array, h: Array, options: Options
) -> tuple[Operation, Callable[[Array], Array] | None]:
    """Check all the arguments but `out`, and return the result of `describe`."""
    # `call` has not checked the dtypes if both arrays are NumPy's.
    dtypes = dtype_name(as_array(x, "x")), dtype_name(as_array(h, "h"))
    return describe(tuple(x.shape), h, dtypes, x, options)


def _check_and_bind(
    x: Array, h: Array, option_values: OptionValues, out: Array
) -> tuple[BoundCall, int]:
    """Check the arguments. Return the layers' bound call, and the size of its tables in bytes."""
    options = Options(*option_values)
    operation, arrange_h = _describe(x, h, options)
    # Two scalars are convolved as arrays of length 1. Their result is a scalar again, unless
    # `select` slices it.
    is_scalar = x.ndim == 0 and h.ndim == 0 and not options.select
    result_shape = () if is_scalar else options.result_shape(operation.problem.axes)
    return _plan_and_wrap(operation, arrange_h, x, result_shape, has_out=out is not None)


def _layers_alone(options: OptionValues, x: Array, h: Array, out: Array) -> BoundCall:
    """Return the layers' bound call, which takes over when a built-in declines."""
    bound_call, _ = _check_and_bind(x, h, options, out)
    return bound_call


@on_device_of_argument(2)
def _plan_and_wrap(
    operation: Operation,
    arrange_h: Callable[[Array], Array] | None,
    x: Array,
    result_shape: Shape,
    has_out: bool,
) -> tuple[BoundCall, int]:
    """Plan an operation and add its layers. Return the bound call and the bytes of its tables.

    `arrange_h` turns the user's `h` into the problem's filter. It is None if they are the same.
    """
    problem = operation.problem
    # A Dask array has no plan as a whole: the tasks of its graph make their own.
    convolution = None if library(x).lazy else planned(problem, operation.engine, operation.method)
    bound_call = bridges.bind(operation, convolution, x)
    if arrange_h:
        bound_call = layers.with_changed_inputs(bound_call, change_h=arrange_h)
    inner_shapes = problem.x_shape, problem.y_shape
    bound_call = layers.adapt_to_user(bound_call, operation, x, inner_shapes, result_shape, has_out)
    bound_call = layers.with_current_device(bound_call, x)
    table_bytes = convolution.nbytes if convolution else 0
    return bound_call, table_bytes


def _run_in_graph(x: Array, h: Array, options: OptionValues, workers: int | None) -> Array:
    """Make the call that a node of a torch graph stands for."""
    return call(x, h, options, workers, out=None)


def _result_in_graph(
    x_shape: Shape,
    h_shape: Shape,
    dtypes: tuple[str, str],
    option_values: OptionValues,
    workers: int | None,
) -> tuple[Shape, str]:
    """Return the shape and dtype that `_run_in_graph` will give, without planning the call.

    `dtypes` names the dtypes of x and h.
    """
    options = Options(*option_values)
    options.check()
    axes = options.axes_for(align(x_shape, h_shape, options.axes))
    is_scalar = not (x_shape or h_shape or options.select)
    shape = () if is_scalar else options.result_shape(axes)
    dtype, _ = result_dtypes(dtypes, HOST)
    return shape, dtype


ENTRIES["convolve"] = Entry(_run_in_graph, _result_in_graph)
