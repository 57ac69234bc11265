"""Checks and conversions for the arguments of the public calls, one argument at a time.

An ``as_*`` function returns its argument in the form that the rest of the package expects, and a
``check_*`` function only raises. Each error names the argument, shows its value and says what to
pass instead. A parameter called `name` is the argument's name, for use in those errors.
"""

import inspect
import numbers
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

import array_api_compat as compat
import numpy as np

from pac_array._api.checks.containers import carries_mask, read_array
from pac_array._arrays.dispatch import device, library, namespace, readable
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import from_host
from pac_array._core.engines import ENGINES
from pac_array._machine import available_cpus
from pac_array._problem import Shape

Axes = int | Sequence[int] | None
"""The argument `axes` or `sum_axes`, as the user gives it."""
Slices = slice | tuple[slice, ...] | None
"""The argument `select`, as the user gives it."""
SliceBounds = tuple[int | None, int | None, int | None]
"""The start, stop and step of a slice. Unlike a slice, this can be hashed and written as JSON."""
Select = SliceBounds | tuple[SliceBounds, ...]
"""The checked `select`: one slice for all convolved axes, or a slice for each of them."""

Function = TypeVar("Function", bound=Callable[..., Any])

# For each of our keywords, what other libraries call it. These only improve an error message.
_OTHER_KEYWORDS = {
    "axes": ("axis", "dim", "dims"),
    "boundary": ("borderType", "padding_mode"),
    "engine": ("backend",),
    "fill_value": ("constant_values", "cval", "fillvalue"),
    "mode": ("padding",),
    "nan_policy": ("nan_treatment",),
    "out": ("dst", "output"),
    "workers": ("n_jobs", "nthreads", "num_threads", "threads"),
}
# The same for the values of an option, in lower case.
_OTHER_CHOICES: dict[str, dict[str, tuple[str, ...]]] = {
    "engine": {"cuda": ("cupy", "gpu"), "simd": ("cpu",), "portable": ("numpy",)},
    "method": {
        "pac": ("fft", "fftconvolve"),
        "overlap-save": ("oa", "oaconvolve", "ola", "ols", "overlap-add"),
    },
    "mode": {"circular": ("circ", "cyclic", "periodic")},
    "nan_policy": {"omit": ("ignore", "interpolate", "skip")},
}


def as_array(value: Any, name: str, other_input: Any = None, nan_policy: Any = None) -> Array:
    """Return `value` as an array of numbers or bools.

    An Array API array stays in its library. NumPy reads anything else, such as a list.

    `other_input` is what `value` will be convolved with, or the name of its dtype. It matters only
    for integers that would be rounded to floats, such as 2^70, or 2^60 + 1 beside a null. Those are
    refused if `other_input` holds integers too, and otherwise become floats.

    `nan_policy` is given only for the signal x. If it is "omit", masked elements become NaN. In any
    other case a masked array is refused.
    """
    if type(value) is not np.ndarray:
        # `nan_policy` has not been checked yet, so it may be of any type.
        omitting = isinstance(nan_policy, str) and nan_policy == "omit"
        value = read_array(value, name, other_input, omitting)
    if not dtype_name(value).startswith(("float", "complex", "int", "uint", "bool", "bfloat16")):
        raise TypeError(
            f"{name} has dtype {value.dtype}. Convert it to a numeric dtype or to bool."
        )
    return value


def as_eager(value: Any, name: str, other_input: Any = None) -> Array:
    """Do what `as_array` does, but refuse a Dask array, which is *lazy*: not yet in memory."""
    if type(value) is not np.ndarray and library(value).lazy:
        raise TypeError(
            f"{name} is a Dask array, and is needed in memory here. Pass {name}.compute(), "
            "or use convolve, which takes Dask arrays for both inputs."
        )
    return as_array(value, name, other_input)


def _describe_location(array: Array) -> str:
    """Return a phrase for an error message, such as "a torch array on cuda:0"."""
    package = type(array).__module__.partition(".")[0]
    return f"a {package} array on {device(array)}"


def _same_location(a: Array, b: Array) -> bool:
    """Return whether two arrays share their library and their device.

    A device of None means that the library places the array itself, so it matches any device.
    """
    if namespace(a) is not namespace(b):
        return False
    a_device = device(a)
    b_device = device(b)
    return a_device is None or b_device is None or bool(a_device == b_device)


def to_device_of(h: Array, x: Array) -> Array:
    """Return `h` in the library and on the device of `x`.

    Only a NumPy array is moved. Any other `h` must be there already.
    """
    if isinstance(h, np.ndarray):
        # Even if x is being traced, as by `jax.jit`, the copy of h must have readable values.
        with library(x).outside_trace():
            return from_host(h, x)
    if not _same_location(x, h):
        raise TypeError(
            f"x is {_describe_location(x)} and h is {_describe_location(h)}. "
            "Move one to the other; only a NumPy array or a list as h follows x by itself."
        )
    return h


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Raise unless `value` is one of the strings in `choices`.

    If it is another spelling of one of them, the error says which.
    """
    if isinstance(value, str) and value in choices:
        return
    spelling = str(value).lower().replace("_", "-")
    ours = _our_spelling(spelling, choices, _OTHER_CHOICES.get(name, {}))
    remedy = "Use" if ours is None else f"Write {name}={ours!r} for that, or use"
    raise ValueError(
        f"{name}={value!r} is not known. {remedy} one of {', '.join(map(repr, choices))}."
    )


def _our_spelling(
    word: str, our_words: Iterable[str], other_words: Mapping[str, tuple[str, ...]]
) -> str | None:
    """Return the one of `our_words` that is `word`, or that `other_words` lists it under."""
    for ours in our_words:
        if word == ours or word in other_words.get(ours, ()):
            return ours
    return None


def hides_unknown_keywords(function: Function) -> Function:
    """Decorate a function that ends in ``**unknown: Never`` and passes that to `refuse_keywords`.

    This takes ``**unknown`` out of the signature that `help` and `inspect` show. The annotation
    makes a type checker refuse such keywords. The function is not wrapped, since a wrapper would
    slow every call.
    """
    signature = inspect.signature(function)
    *known, _unknown = signature.parameters.values()
    function.__dict__["__signature__"] = signature.replace(parameters=known)
    return function


def refuse_keywords(function: Callable[..., Any], unknown: Mapping[str, Any]) -> NoReturn:
    """Raise Python's error for a keyword that `function` does not take, and add our spelling."""
    keyword, value = next(iter(unknown.items()))
    parameters = inspect.signature(function).parameters.values()
    keywords = [each.name for each in parameters if each.kind != each.POSITIONAL_ONLY]
    ours = _our_spelling(keyword, keywords, _OTHER_KEYWORDS)
    if ours is None:
        remedy = f"Its keywords are {', '.join(keywords)}."
    elif ours == "axes":  # The values of the other keywords may need translating too.
        remedy = f"Write axes={value!r}."
    else:
        remedy = f"Use the keyword {ours}."
    raise TypeError(
        f"{function.__qualname__}() got an unexpected keyword argument {keyword!r}. {remedy}"
    )


def check_engine(engine: Any) -> None:
    """Raise unless `engine` is "auto" or the name of an engine."""
    check_choice("engine", engine, ("auto", *ENGINES))


def as_integers(name: str, value: Any) -> tuple[int, ...]:
    """Return an integer, or a sequence of integers, as a tuple. Bools are refused."""
    try:
        # The usual types are tested first, because torch's compiler cannot trace `np.iterable`.
        is_sequence = isinstance(value, (tuple, list))
        if not is_sequence and not isinstance(value, int):
            is_sequence = np.iterable(value)
        items = tuple(value) if is_sequence else (value,)
        if not any(isinstance(item, bool) for item in items):
            return tuple(map(operator.index, items))
    except TypeError:
        pass
    raise TypeError(f"{name}={value!r} is not valid. Pass an integer or a sequence of integers.")


def as_selection(select: Any, sum_axes: Any) -> tuple[Select | None, tuple[int, ...] | None]:
    """Return `select` and `sum_axes`, each as None or as a tuple that can be hashed and stored."""
    return (
        None if select is None else _as_select(select),
        None if sum_axes is None else as_integers("sum_axes", sum_axes),
    )


def _as_select(select: Any) -> Select:
    """Replace a slice, or each slice of a tuple, by its bounds."""
    if isinstance(select, slice):
        return _slice_bounds(axis_slice=select, select=select)
    # torch's compiler traces this function, and prefers lists to generators.
    if isinstance(select, tuple) and select and all([isinstance(s, slice) for s in select]):  # noqa: C419
        return tuple([_slice_bounds(axis_slice, select) for axis_slice in select])
    raise TypeError(
        f"select={select!r} is not valid. Pass a slice such as numpy.s_[10:20], "
        "or a tuple with one for each convolved axis."
    )


def _slice_bounds(axis_slice: slice, select: Any) -> SliceBounds:
    """Return the bounds of one slice. The whole argument `select` is only for the error message."""
    try:
        start, stop, step = [
            None if bound is None else operator.index(bound)
            for bound in (axis_slice.start, axis_slice.stop, axis_slice.step)
        ]
    except TypeError:
        raise TypeError(
            f"select={select!r} has a bound that is not an integer. Use integers or None."
        ) from None
    return start, stop, step


def as_shape(value: Any) -> Shape:
    """Return the argument `shape` as a tuple of one or more lengths."""
    shape = as_integers("shape", value)
    if not shape or min(shape) < 0:
        raise ValueError(f"shape={value!r} is not valid. Pass one or more non-negative lengths.")
    return shape


def as_axes(axes: Axes, ndim: int) -> tuple[int, ...]:
    """Return distinct non-negative axes, in the order given. None stands for all `ndim` axes."""
    if axes is None:
        return tuple(range(ndim))
    given = as_integers("axes", axes)
    if not given or not all(-ndim <= axis < ndim for axis in given):
        raise ValueError(
            f"axes={axes!r} does not fit {ndim} dimension(s). "
            f"Name at least one axis, from {-ndim} to {ndim - 1}."
        )
    non_negative = tuple(axis % ndim for axis in given)
    if len(set(non_negative)) < len(non_negative):
        raise ValueError(f"axes={axes!r} names an axis twice. Name each one once.")
    return non_negative


def as_dtype(dtype: Any) -> str:
    """Return the name, such as "float32", of a numeric or bool dtype of any library."""
    # NumPy also takes any object with an attribute `dtype`, such as `jax.numpy.float32`.
    numpy_reads_it = isinstance(dtype, str | type | np.dtype) or hasattr(dtype, "dtype")
    # The dtypes of other libraries print as "torch.float32" and the like.
    specifier = dtype if numpy_reads_it else str(dtype).rpartition(".")[2]
    if str(specifier) == "bfloat16":  # NumPy has no such dtype.
        return "bfloat16"
    try:
        numpy_dtype = np.dtype(specifier)
    except TypeError:
        numpy_dtype = None
    # The kinds are bool, signed integer, unsigned integer, float and complex.
    if numpy_dtype is None or numpy_dtype.kind not in "biufc":
        raise TypeError(f"dtype={dtype!r} is not a numeric dtype. Pass one such as 'float64'.")
    return numpy_dtype.name


def as_workers(workers: Any) -> int | None:
    """Return a positive number of threads, or None to let the engine choose.

    A negative `workers` counts back from the number of CPUs: -1 is all of them.
    """
    if workers is None:
        return None
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
        raise TypeError(
            f"workers={workers!r} is not an integer. Pass a number of threads, or None."
        )
    threads = int(workers)
    if threads < 0:
        threads += available_cpus() + 1
    if threads < 1:
        raise ValueError(
            f"workers={workers} leaves no thread. Pass a positive number, "
            f"-1 to -{available_cpus()} to count back from all CPUs, or None."
        )
    return threads


def check_out(out: Any, shape: Shape, dtype: str, *inputs: Array) -> None:
    """Raise unless `out` can take a result of this shape and dtype.

    `inputs` are the arrays that the result is computed from. The first is x, whose library and
    device `out` must share.
    """
    x = inputs[0]
    is_array = isinstance(out, np.ndarray) or (
        compat.is_array_api_obj(out) and not isinstance(out, np.generic)
    )
    if not is_array or carries_mask(out) or not _same_location(x, out):
        raise TypeError(
            f"out is a {type(out).__name__}, and must be {_describe_location(x)}, as the input is."
        )
    if tuple(out.shape) != shape:
        raise ValueError(f"out has shape {tuple(out.shape)}, and must have the result's, {shape}.")
    if dtype_name(out) != dtype:
        raise TypeError(f"out has dtype {dtype_name(out)}, and must have the result's, {dtype}.")
    if any(library(array).recorded(array) for array in (out, *inputs)):
        raise ValueError(
            "out cannot be used while torch records gradients or runs a torch.func transform. "
            "Use the returned tensor."
        )
    strides = library(out).strides(out)  # Empty if the library does not show its strides.
    is_empty = 0 in shape
    is_broadcast = not is_empty and any(
        stride == 0 and length > 1 for stride, length in zip(strides, shape, strict=False)
    )
    # An `out` that is not `readable` is being traced, and has no memory to write to.
    if is_broadcast or not readable(out) or not compat.is_writeable_array(out):
        raise ValueError(
            "out is read-only, immutable or broadcast. Pass a writable array, or no out."
        )


def copy_to_out(result: Array, out: Array) -> Array:
    """Copy `result` into `out` and return `out`. If `out` is None, return `result` itself."""
    if out is None or result is out:
        return result
    out[...] = result
    return out
