"""Applying filters as `scipy.ndimage` does: to real or complex data, into its `output`."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._api.checks.arguments import deliver
from pac_array._arrays.library import Array
from pac_array._ndimage.images import Filter, filtered

# So much of a sum stays in cache while it is squared, added to and rooted.
COMBINED_BYTES = 128 << 10
_BYTE = np.dtype(np.uint8)


class Output(NamedTuple):
    """The dtype of a result, and the user's array for it if there is one."""

    dtype: np.dtype[Any]
    array: NDArray[Any] | None = None

    def holding(self, y: NDArray[Any]) -> Array:
        """Return the result, in the user's array if there is one."""
        return y.astype(self.dtype, copy=False) if self.array is None else deliver(y, self.array)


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


def apply(x: NDArray[Any], filters: Sequence[Filter], cval: Any, output: Output) -> Array:
    """Apply real filters in turn."""
    if not filters:
        return output.holding(x if output.array is not None else x.astype(output.dtype, "C"))
    if x.dtype.kind != "c":
        return _apply_real(x, tuple(filters), cval, output)
    real, imag = (x.real, filters, np.real(cval)), (x.imag, filters, np.imag(cval))
    return _from_parts(x, output, [real], [imag])


def apply_complex(x: NDArray[Any], real: Filter, imag: Filter, cval: Any, output: Output) -> Array:
    """Apply one filter, given the two parts of its weights."""
    if x.dtype.kind != "c":
        return _from_parts(x, output, [(x, [real], cval)], [(x, [imag], cval)])
    (a, c), (b, d) = (x.real, np.real(cval)), (x.imag, np.imag(cval))
    minus = imag.weighted(-np.frombuffer(imag.weights))
    parts = [(a, [real], c), (b, [minus], d)], [(a, [imag], c), (b, [real], d)]
    return _from_parts(x, output, *parts)


@np.errstate(all="ignore")
def combine(
    x: NDArray[Any],
    terms: Sequence[Sequence[Filter]],
    cval: Any,
    output: Output,
    norm: bool = False,
) -> Array:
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


def _from_parts(x: NDArray[Any], output: Output, *parts: Sequence[tuple[Any, ...]]) -> Array:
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


def _apply_real(x: NDArray[Any], filters: tuple[Filter, ...], cval: Any, output: Output) -> Array:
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
    return output.holding(filtered(source, filters, fill, dtype, out))
