"""Applying `Filter`s as `scipy.ndimage` does: to real or complex data, and into its `output`.

`images.py` handles only real data and real weights. This module splits a complex call into real
ones, and adds up the results of several for the Laplacian and the gradient's magnitude. It runs on
each call.

A *filtering* is a sequence of filters that are applied one after another. `cval` is SciPy's name
for the value outside x in mode "constant".
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._api.checks.arguments import copy_to_out
from pac_array._arrays.library import Array
from pac_array._ndimage.filters import Filter
from pac_array._ndimage.images import run_filters

# `sum_filterings` squares, adds and takes roots in slices of this size, which stay in cache.
SUM_SLICE_BYTES = 128 << 10
_UINT8 = np.dtype(np.uint8)

RealFiltering = tuple[NDArray[Any], Sequence[Filter], Any]
"""The arguments (x, filters, cval) of one call of `apply_filters` on real data.

A part of a complex result is the sum of the results of one or two such calls, its *summands*.
"""


class Output(NamedTuple):
    """SciPy's argument `output`: the dtype of the result, and the array for it if one was given."""

    dtype: np.dtype[Any]
    array: NDArray[Any] | None = None

    def store(self, y: NDArray[Any]) -> Array:
        """Return `array`, after copying y into it unless y is that array.

        With no `array`, return y converted to `dtype`.
        """
        if self.array is None:
            return y.astype(self.dtype, copy=False)
        return copy_to_out(y, self.array)


def as_output(output: Any, x: NDArray[Any], is_complex: bool = False, depth: int = 1) -> Output:
    """Check the argument `output`, which is None, a dtype, the name of a dtype, or an array.

    None stands for the dtype of x. If `is_complex`, None or a real dtype is promoted to a complex
    dtype. A name or an array is never promoted. As in SciPy, only some filters ask for promotion.

    `depth` counts our functions between the user's code and this one, for the line of the warning.
    """
    if output is None:
        dtype = x.dtype if x.dtype.isnative else x.dtype.newbyteorder("=")
        return Output(np.promote_types(dtype, np.complex64) if is_complex else dtype)
    if isinstance(output, (type, np.dtype)):
        if is_complex and np.dtype(output).kind != "c":
            warnings.warn("promoting specified output dtype to complex", stacklevel=depth + 2)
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


def apply_filters(x: NDArray[Any], filters: Sequence[Filter], cval: Any, output: Output) -> Array:
    """Apply real filters to a real or complex x, one after another. With no filters, copy x."""
    if not filters:
        if output.array is None:
            return x.astype(output.dtype, order="C")
        return output.store(x)
    if x.dtype.kind != "c":
        return _apply_to_real(x, tuple(filters), cval, output)
    real_part = (x.real, filters, np.real(cval))
    imag_part = (x.imag, filters, np.imag(cval))
    return _complex_result(x, output, [real_part], [imag_part])


def apply_complex_filter(
    x: NDArray[Any], real: Filter, imag: Filter, cval: Any, output: Output
) -> Array:
    """Apply the one filter whose weights are those of `real` plus 1j times those of `imag`."""
    if x.dtype.kind != "c":
        return _complex_result(x, output, [(x, [real], cval)], [(x, [imag], cval)])
    # (a + ib)(c + id) = (ac - bd) + i(ad + bc), where x is a + ib and the weights are c + id.
    a, b = x.real, x.imag
    a_cval, b_cval = np.real(cval), np.imag(cval)
    minus_imag = imag.with_weights(-np.frombuffer(imag.weights))
    real_summands = [(a, [real], a_cval), (b, [minus_imag], b_cval)]
    imag_summands = [(a, [imag], a_cval), (b, [real], b_cval)]
    return _complex_result(x, output, real_summands, imag_summands)


@np.errstate(all="ignore")
def sum_filterings(
    x: NDArray[Any],
    filterings: Sequence[Sequence[Filter]],
    cval: Any,
    output: Output,
    norm: bool = False,
) -> Array:
    """Apply each filtering to x, and return the sum of the results. With no filterings, copy x.

    If `norm`, return the square root of the sum of their squares instead. As in SciPy, squares and
    sums are in the output's dtype, so integers may wrap around.
    """
    if not filterings:
        return apply_filters(x, [], cval, output)
    # The total can be built in the user's array if that has a flat view and does not overlap x.
    out = output.array
    can_fill = out is not None and out.flags.c_contiguous and not np.may_share_memory(x, out)
    total = apply_filters(x, filterings[0], cval, output if can_fill else Output(output.dtype))
    flat_total = total.reshape(-1)
    root_dtype = np.promote_types(total.dtype, np.float32)  # Roots of integers are truncated.
    slice_length = SUM_SLICE_BYTES // total.itemsize

    summand = None  # The second filtering allocates this array, and later ones reuse it.
    for index, filters in enumerate(filterings):
        is_first = index == 0
        is_last = index == len(filterings) - 1
        if not is_first:
            summand = apply_filters(x, filters, cval, Output(output.dtype, summand))
            flat_summand = summand.reshape(-1)
        elif norm:  # The first result is in `total` already, and only needs to be squared.
            flat_summand = flat_total
        else:
            continue
        for start in range(0, total.size, slice_length):
            total_slice = flat_total[start : start + slice_length]
            summand_slice = flat_summand[start : start + slice_length]
            if norm:
                summand_slice *= summand_slice
            if not is_first:
                total_slice += summand_slice
            if norm and is_last:
                np.sqrt(total_slice, out=total_slice, dtype=root_dtype, casting="unsafe")
    return output.store(total)


def _complex_result(
    x: NDArray[Any],
    output: Output,
    real_summands: Sequence[RealFiltering],
    imag_summands: Sequence[RealFiltering],
) -> Array:
    """Return the array whose real and imaginary parts are each a sum of real filterings.

    The filterings read views of x, so the result is built in a new array if `output` overlaps x.
    """
    if output.dtype.kind != "c":
        raise RuntimeError(
            f"output must have complex dtype for complex data, and has {output.dtype}. "
            "Pass one such as complex128."
        )
    y = output.array
    if y is None or np.may_share_memory(x, y):
        y = np.empty(x.shape, output.dtype)
    for part, summands in (y.real, real_summands), (y.imag, imag_summands):
        apply_filters(*summands[0], Output(part.dtype, part))
        # As in SciPy, a later summand is not rounded to less than the precision of x.
        summand_dtype = np.promote_types(part.dtype, x.real.dtype)
        for summand in summands[1:]:
            with np.errstate(all="ignore"):
                part += apply_filters(*summand, Output(summand_dtype))
    return output.store(y)


def _apply_to_real(
    x: NDArray[Any], filters: tuple[Filter, ...], cval: Any, output: Output
) -> Array:
    """Check the dtypes and `cval`, and apply at least one filter to an x that is not complex."""
    y_dtype, out = output
    for name, dtype in ("input", x.dtype), ("output", y_dtype):
        if dtype.kind not in "biu" and dtype.char not in "fd":
            raise RuntimeError(
                f"{name} has dtype {dtype}, which is not supported. Use bool, integers, float32 or "
                "float64; complex data gives a complex output."
            )
    try:
        fill = math.ldexp(cval, 0)  # Converts as `float` does, but refuses a string.
    except TypeError:
        raise TypeError(f"cval={cval!r} is not valid for real data. Pass a real number.") from None
    if not x.size:
        return output.store(np.empty(x.shape, y_dtype))
    # SciPy treats bools as bytes, both in the input and in the result.
    if x.dtype.kind == "b":
        x = x.view(_UINT8)
    if y_dtype.kind == "b":
        return output.store(run_filters(x, filters, fill, _UINT8, out=None))
    return output.store(run_filters(x, filters, fill, y_dtype, out))
