"""The arguments of `scipy.ndimage`'s filters: their checks, with SciPy's exception types."""

import functools
import math
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pac_array._problem import Boundary, Shape
from pac_array._values.images import Filter, filtered

T = TypeVar("T")

BOUNDARIES: dict[str, Boundary] = {
    "reflect": "symmetric",
    "constant": "constant",
    "nearest": "edge",
    "mirror": "reflect",
    "wrap": "wrap",
    "grid-mirror": "symmetric",
    "grid-constant": "constant",
    "grid-wrap": "wrap",
}
# So much of a sum stays in cache while it is squared, added to and rooted.
COMBINED_BYTES = 128 << 10
_BYTE = np.dtype(np.uint8)


class Output(NamedTuple):
    """The dtype of a result, and the user's array for it if there is one."""

    dtype: np.dtype[Any]
    array: NDArray[Any] | None = None

    def holding(self, y: NDArray[Any]) -> NDArray[Any]:
        """Return the result, in the user's array if there is one."""
        if self.array is None or y is self.array:
            return y.astype(self.dtype, copy=False)
        self.array[...] = y
        return self.array


def as_output(output: Any, x: NDArray[Any], is_complex: bool = False) -> Output:
    """Read the argument `output`. If `is_complex`, a real dtype is promoted."""
    if output is None:
        dtype = x.dtype if x.dtype.isnative else x.dtype.newbyteorder("=")
        return Output(np.promote_types(dtype, np.complex64) if is_complex else dtype)
    if isinstance(output, (type, np.dtype)):
        if is_complex and np.dtype(output).kind != "c":
            warnings.warn("promoting specified output dtype to complex", stacklevel=4)
            return Output(np.promote_types(output, np.complex64))
        return Output(np.dtype(output))
    if isinstance(output, str):
        if np.dtype(output).kind not in "iufc":
            raise RuntimeError(
                f"output must have numeric dtype, and is {output!r}. Name one such as 'float64'."
            )
        return Output(np.dtype(output))
    array = np.asarray(output)
    if array.shape != x.shape:
        raise RuntimeError(f"output has shape {array.shape}. Give it the input's, {x.shape}.")
    if not array.flags.writeable:
        raise ValueError("output is read-only. Pass a writable array, or a dtype.")
    return Output(array.dtype, array)


def remembered(translate: Callable[..., T]) -> Callable[..., T]:
    """Keep what a function of plain arguments returns. Checking them is half of a small call."""

    @functools.lru_cache(maxsize=128, typed=True)
    def kept(*arguments: Any) -> T:
        if not _is_plain(arguments):
            raise TypeError("a tensor is hashed by its identity, and can change")
        return translate(*arguments)

    @functools.wraps(translate)
    def call(*arguments: Any) -> T:
        try:
            return kept(*arguments)
        except TypeError:  # An argument cannot be a key. Any other fault comes again.
            pass
        return translate(*arguments)

    return call


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str | np.generic)


def as_axis(axis: Any, ndim: int) -> int:
    """Return a non-negative axis."""
    if not -ndim <= (index := operator.index(axis)) < ndim:
        raise np.exceptions.AxisError(
            f"axis {axis} is out of range for {ndim} dimension(s). "
            f"Pass one from {-ndim} to {ndim - 1}."
        )
    return index % ndim


def as_axes(axes: Any, ndim: int) -> Shape:
    """Return distinct non-negative axes, in the order given. There may be none."""
    if axes is None:
        return tuple(range(ndim))
    if not (np.isscalar(axes) or np.iterable(axes)):
        raise ValueError(f"axes={axes!r} is not valid. Pass an integer, several, or None.")
    found = tuple([as_axis(axis, ndim) for axis in (axes if np.iterable(axes) else [axes])])
    if len(set(found)) < len(found):
        raise ValueError(f"axes must be unique, and are {axes!r}. Name each one once.")
    return found


def for_each(name: str, value: Any, count: int) -> list[Any]:
    """Return an argument's value for each of so many axes."""
    if value is None or isinstance(value, int | float | str) or not np.iterable(value):
        return [value] * count
    values = list(value)
    if len(values) != count:
        raise RuntimeError(
            f"{name}={value!r}: a sequence argument must have length equal to input rank, or to "
            f"that of axes. Pass one value, or {count}."
        )
    return values


def _centre(origin: Any, taps: int, convolving: bool) -> int:
    """Return how far the window of an output starts before it."""
    place = taps // 2 + operator.index(origin)
    if not 0 <= place < taps:
        raise ValueError(
            f"origin={origin} lies outside a filter of {taps} weights. "
            f"Pass one from {-(taps // 2)} to {(taps - 1) // 2}."
        )
    return taps - 1 - place if convolving else place


@remembered
def footprint(
    ndim: int, sides: Shape, axes: Any, origin: Any, mode: Any, convolving: bool
) -> Filter:
    """Return a filter that has no weights yet. Its `sides` go to the axes in rising order."""
    axes = as_axes(axes, ndim)
    if len(sides) != len(axes) or 0 in sides:
        raise RuntimeError(
            f"weights.ndim ({len(sides)}) must match len(axes) ({len(axes)}), and none of its "
            f"sides {sides} be 0. Pass a side for each axis that is filtered."
        )
    shape = tuple(placed(sides, sorted(axes), ndim, 1))
    pairs = zip(placed(for_each("origin", origin, len(axes)), axes, ndim), shape, strict=True)
    centres = tuple(_centre(*pair, convolving) for pair in pairs)
    return Filter("footprint", shape, centres, _boundary(mode))


@remembered
def line(
    ndim: int, axis: Any, taps: int, origin: Any, mode: Any, convolving: bool = False
) -> Filter:
    """Return a filter along one axis that has no weights yet."""
    axes, place = [as_axis(axis, ndim)], _centre(origin, taps, convolving)
    shape, centres = placed([taps], axes, ndim, 1), placed([place], axes, ndim)
    return Filter("line", tuple(shape), tuple(centres), _boundary(mode))


def placed(values: Sequence[Any], axes: Sequence[int], ndim: int, other: int = 0) -> Sequence[Any]:
    """Return a value for every axis. If all are named, SciPy pays no heed to their order."""
    if len(axes) == ndim:
        return values
    return [values[axes.index(n)] if n in axes else other for n in range(ndim)]


def _boundary(mode: Any) -> Boundary:
    if not isinstance(mode, str) or mode not in BOUNDARIES:
        raise RuntimeError(
            f"mode={mode!r} is not supported here. Use one of {', '.join(map(repr, BOUNDARIES))}."
        )
    return BOUNDARIES[mode]


def apply(x: NDArray[Any], filters: Sequence[Filter], cval: Any, output: Output) -> NDArray[Any]:
    """Apply real filters in turn."""
    if not filters:
        return output.holding(x if output.array is not None else x.astype(output.dtype, "C"))
    if x.dtype.kind != "c":
        return _apply_real(x, tuple(filters), cval, output)
    return _from_parts(
        x, output, [(x.real, filters, np.real(cval))], [(x.imag, filters, np.imag(cval))]
    )


def apply_complex(
    x: NDArray[Any], real: Filter, imag: Filter, cval: Any, output: Output
) -> NDArray[Any]:
    """Apply one filter, given the two parts of its weights."""
    if x.dtype.kind != "c":
        return _from_parts(x, output, [(x, [real], cval)], [(x, [imag], cval)])
    (a, c), (b, d) = (x.real, np.real(cval)), (x.imag, np.imag(cval))
    minus = imag.weighted(-np.frombuffer(imag.weights))
    return _from_parts(
        x, output, [(a, [real], c), (b, [minus], d)], [(a, [imag], c), (b, [real], d)]
    )


@np.errstate(all="ignore")
def combine(
    x: NDArray[Any],
    terms: Sequence[Sequence[Filter]],
    cval: Any,
    output: Output,
    norm: bool = False,
) -> NDArray[Any]:
    """Add up the results of several filterings, or take their norm, in the output's dtype."""
    if not terms:
        return apply(x, [], cval, output)
    out, fresh = output.array, Output(output.dtype)
    usable = out is not None and out.flags.c_contiguous and not np.may_share_memory(x, out)
    total = term = apply(x, terms[0], cval, output if usable else fresh)
    working = np.promote_types(total.dtype, np.float32)
    for n, filters in enumerate(terms):
        if n:
            term = apply(x, filters, cval, Output(output.dtype, None if term is total else term))
        sums, parts = total.reshape(-1), term.reshape(-1)
        step = COMBINED_BYTES // total.itemsize
        for start in range(0, total.size if n or norm else 0, step):
            own, part = sums[start : start + step], parts[start : start + step]
            if norm:
                part *= part
            if n:
                own += part
            if norm and n == len(terms) - 1:
                np.sqrt(own, own, dtype=working, casting="unsafe")
    return output.holding(total)


def _from_parts(x: NDArray[Any], output: Output, *parts: Sequence[tuple[Any, ...]]) -> NDArray[Any]:
    """Make each part of a complex result the sum of some real filterings."""
    if output.dtype.kind != "c":
        raise RuntimeError(
            f"output must have complex dtype for complex data, and has {output.dtype}. "
            "Pass one such as complex128."
        )
    y = output.array
    if y is None or np.may_share_memory(x, y):
        y = np.empty(x.shape, output.dtype)
    for part, ((data, filters, cval), *rest) in zip((y.real, y.imag), parts, strict=True):
        apply(data, filters, cval, Output(part.dtype, part))
        for data, filters, cval in rest:
            with np.errstate(all="ignore"):
                part += apply(data, filters, cval, Output(part.dtype))
    return output.holding(y)


def _apply_real(
    x: NDArray[Any], filters: tuple[Filter, ...], cval: Any, output: Output
) -> NDArray[Any]:
    dtype, out = output
    for name, own in ("input", x.dtype), ("output", dtype):
        if own.kind not in "biu" and own.char not in "fd":
            raise RuntimeError(
                f"{name} has dtype {own}, which is not supported. Use bool, integers, float32 or "
                "float64; complex data gives a complex output."
            )
    try:
        fill = math.ldexp(cval, 0)
    except TypeError:
        raise TypeError(f"cval={cval!r} is not valid for real data. Pass a real number.") from None
    if not x.size:
        return output.holding(np.empty(x.shape, dtype))
    source = x.view(_BYTE) if x.dtype.kind == "b" else x  # SciPy takes bools for bytes.
    if dtype.kind == "b":
        return output.holding(filtered(source, filters, fill, _BYTE, None))
    if out is not None and not (out.flags.forc or _is_distinct(out)):
        out = None
    return output.holding(filtered(source, filters, fill, dtype, out))


def _is_distinct(array: NDArray[Any]) -> bool:
    return all(stride or n == 1 for stride, n in zip(array.strides, array.shape, strict=True))
