"""Checks on what users pass. Each error names the argument, its value and the remedy."""

import numbers
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import array_api_compat as compat
import numpy as np

from pac_array._api.checks.containers import carries_mask, read
from pac_array._arrays.dispatch import device, library, namespace, readable
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import send
from pac_array._core.engines import ENGINES
from pac_array._machine import available_cpus
from pac_array._problem import Shape

Axes = int | Sequence[int] | None
Slices = slice | tuple[slice, ...] | None
Bounds = tuple[int | None, int | None, int | None]
Select = Bounds | tuple[Bounds, ...]


def as_array(value: Any, name: str, meets: Any = None, nan_policy: Any = None) -> Array:
    """Return an array of numbers: as it is if it has an Array API, else as NumPy reads it.

    `meets` is the other input, or the name of its dtype. Only an x has a `nan_policy`.
    """
    if type(value) is not np.ndarray:
        value = read(value, name, meets, isinstance(nan_policy, str) and nan_policy == "omit")
    kind = dtype_name(value)
    if not kind.startswith(("float", "complex", "int", "uint", "bool", "bfloat16")):
        raise TypeError(
            f"{name} has dtype {value.dtype}. Convert it to a numeric dtype or to bool."
        )
    return value


def as_eager(value: Any, name: str, meets: Any = None) -> Array:
    """Return an array that is in memory."""
    if type(value) is not np.ndarray and library(value).lazy:
        raise TypeError(
            f"{name} is a Dask array, and is needed in memory here. Pass {name}.compute(), "
            "or use convolve, which takes Dask arrays for both inputs."
        )
    return as_array(value, name, meets)


def _describe(array: Array) -> str:
    return f"a {type(array).__module__.partition('.')[0]} array on {device(array)}"


def _together(a: Array, b: Array) -> bool:
    if namespace(a) is not namespace(b):
        return False
    first, second = device(a), device(b)
    return first is None or second is None or bool(first == second)


def follow(h: Array, x: Array) -> Array:
    """Return `h` in the library and on the device of `x`."""
    if isinstance(h, np.ndarray):
        with library(x).lasting():  # It stays a constant, whose values can be read.
            return send(h, x)
    if not _together(x, h):
        raise TypeError(
            f"x is {_describe(x)} and h is {_describe(h)}. Move one to the other; "
            "only a NumPy array or a list as h follows x by itself."
        )
    return h


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Raise unless `value` is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name}={value!r} is not known. Use one of {', '.join(map(repr, choices))}."
        )


def as_integers(name: str, value: Any) -> tuple[int, ...]:
    """Return one integer, or several, as a tuple."""
    try:
        several = isinstance(value, (tuple, list))  # torch's compiler cannot follow NumPy's test.
        several = several or (not isinstance(value, int) and np.iterable(value))
        items = tuple(value) if several else (value,)
        if not any(isinstance(item, bool) for item in items):
            return tuple(map(operator.index, items))
    except TypeError:
        pass
    raise TypeError(f"{name}={value!r} is not valid. Pass an integer or a sequence of integers.")


def as_selection(select: Any, sum_axes: Any) -> tuple[Select | None, tuple[int, ...] | None]:
    """Return these two arguments in a form that can be hashed and stored."""
    return (
        None if select is None else _as_select(select),
        None if sum_axes is None else as_integers("sum_axes", sum_axes),
    )


def _as_select(select: Any) -> Select:
    if isinstance(select, slice):
        return _bounds(select, select)
    if not (isinstance(select, tuple) and select and all([isinstance(s, slice) for s in select])):  # noqa: C419
        raise TypeError(
            f"select={select!r} is not valid. Pass a slice such as numpy.s_[10:20], "
            "or a tuple with one for each convolved axis."
        )
    return tuple([_bounds(one, select) for one in select])


def _bounds(one: slice, select: Any) -> Bounds:
    try:
        start, stop, step = [
            None if n is None else operator.index(n) for n in (one.start, one.stop, one.step)
        ]
    except TypeError:
        raise TypeError(
            f"select={select!r} has a bound that is not an integer. Use integers or None."
        ) from None
    return start, stop, step


def as_shape(value: Any) -> Shape:
    """Return the argument `shape`."""
    shape = as_integers("shape", value)
    if not shape or min(shape) < 0:
        raise ValueError(f"shape={value!r} is not valid. Pass one or more non-negative lengths.")
    return shape


def as_axes(axes: Axes, ndim: int) -> tuple[int, ...]:
    """Return distinct non-negative axes, in the order given; all of them for None."""
    if axes is None:
        return tuple(range(ndim))
    given = as_integers("axes", axes)
    if not given or not all(-ndim <= axis < ndim for axis in given):
        raise ValueError(
            f"axes={axes!r} does not fit {ndim} dimension(s). "
            f"Name at least one axis, from {-ndim} to {ndim - 1}."
        )
    result = tuple(axis % ndim for axis in given)
    if len(set(result)) < len(result):
        raise ValueError(f"axes={axes!r} names an axis twice. Name each one once.")
    return result


def as_dtype(dtype: Any) -> str:
    """Return the name of a dtype of any library."""
    # Other libraries' dtypes print as "torch.float32" and the like.
    foreign = not isinstance(dtype, str | type | np.dtype) and not hasattr(dtype, "dtype")
    name = str(dtype).rpartition(".")[2] if foreign else dtype
    if str(name) == "bfloat16":
        return "bfloat16"
    try:
        known = np.dtype(name)
    except TypeError:
        known = np.dtype(object)
    if known.kind not in "biufc":
        raise TypeError(f"dtype={dtype!r} is not a numeric dtype. Pass one such as 'float64'.")
    return known.name


def as_workers(workers: Any) -> int | None:
    """Return a number of threads, or None to leave it to the engine."""
    if workers is None:
        return None
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
        raise TypeError(
            f"workers={workers!r} is not an integer. Pass a number of threads, or None."
        )
    count = int(workers) if int(workers) >= 0 else available_cpus() + 1 + int(workers)
    if count < 1:
        raise ValueError(
            f"workers={workers} leaves no thread. Pass a positive number, "
            f"-1 to -{available_cpus()} to count back from all CPUs, or None."
        )
    return count


def check_out(out: Any, shape: Shape, dtype: str, *inputs: Array) -> None:
    """Raise unless `out` can take a result of this shape and dtype, computed from `inputs`."""
    x = inputs[0]
    is_array = isinstance(out, np.ndarray) or (
        compat.is_array_api_obj(out) and not isinstance(out, np.generic)
    )
    if not is_array or carries_mask(out) or not _together(x, out):
        raise TypeError(
            f"out is a {type(out).__name__}, and must be {_describe(x)}, as the input is."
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
    strides = library(out).strides(out)
    repeats = 0 not in shape and any(s == 0 and n > 1 for s, n in zip(strides, shape, strict=False))
    if repeats or not readable(out) or not compat.is_writeable_array(out):
        raise ValueError(
            "out is read-only, immutable or broadcast. Pass a writable array, or no out."
        )


def deliver(result: Array, out: Array) -> Array:
    """Return the result, in `out` if there is one."""
    if out is None or result is out:
        return result
    out[...] = result
    return out


def check_engine(name: Any) -> None:
    """Raise unless this is the name of an engine."""
    check_choice("engine", name, ("auto", *ENGINES))
