"""The arguments of `scipy.ndimage`'s filters: their checks, with SciPy's exception types."""

import math
import operator
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._problem import Boundary, Shape
from pac_array._values.images import Filter, Kind, filtered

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
    if isinstance(output, type | np.dtype):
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


def as_axis(axis: Any, ndim: int) -> int:
    """Return a non-negative axis."""
    return int(np.lib.array_utils.normalize_axis_index(axis, ndim))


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
            f"{name}={value!r} does not fit {count} axes. Pass one value, or one for each."
        )
    return values


def centre(origin: Any, taps: int, convolving: bool = False) -> int:
    """Return how far the window of an output starts before it."""
    place = taps // 2 + operator.index(origin)
    if not 0 <= place < taps:
        raise ValueError(
            f"origin={origin} lies outside a filter of {taps} weights. "
            f"Pass one from {-(taps // 2)} to {(taps - 1) // 2}."
        )
    return taps - 1 - place if convolving else place


def make_filter(kind: Kind, shape: Shape, centres: Shape, weights: bytes, mode: Any) -> Filter:
    """Return a filter, with no fill value yet."""
    if not isinstance(mode, str) or mode not in BOUNDARIES:
        raise RuntimeError(
            f"mode={mode!r} is not supported here. Use one of {', '.join(map(repr, BOUNDARIES))}."
        )
    return Filter(
        kind=kind, shape=shape, centres=centres, weights=weights, boundary=BOUNDARIES[mode]
    )


def along(ndim: int, axis: int, taps: int, place: int, weights: bytes, mode: Any) -> Filter:
    """Return a filter of one axis: a mean, if it has no weights."""
    after = ndim - 1 - axis
    shape, centres = (1,) * axis + (taps,) + (1,) * after, (0,) * axis + (place,) + (0,) * after
    return make_filter("line" if weights else "mean", shape, centres, weights, mode)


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
        if np.iscomplexobj(cval):
            raise ValueError(f"cval={cval!r} is complex, and the input is real. Pass a real one.")
        return _from_parts(x, output, [(x, [real], cval)], [(x, [imag], cval)])
    (a, c), (b, d) = (x.real, np.real(cval)), (x.imag, np.imag(cval))
    minus = imag._replace(weights=np.negative(np.frombuffer(imag.weights)).tobytes())
    return _from_parts(
        x, output, [(a, [real], c), (b, [minus], d)], [(a, [imag], c), (b, [real], d)]
    )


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
        return output.holding(x)
    source = x.view(_BYTE) if x.dtype.kind == "b" else x  # SciPy takes bools for bytes.
    if dtype.kind == "b":
        return output.holding(filtered(source, filters, fill, _BYTE, None))
    if out is not None and not (out.flags.forc or _is_distinct(out)):
        out = None
    return output.holding(filtered(source, filters, fill, dtype, out))


def _is_distinct(array: NDArray[Any]) -> bool:
    return all(stride or n == 1 for stride, n in zip(array.strides, array.shape, strict=True))
