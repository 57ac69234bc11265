"""Turning a list, a scalar or a masked array into an array, without silently losing anything.

`numpy.asarray` alone would drop a mask. It would also turn some lists of large Python integers,
such as ``[1, 2**63]``, into floats, which round them. `read_array` guards against both.
"""

import math
import numbers
from typing import Any

import array_api_compat as compat
import numpy as np

from pac_array._arrays.dispatch import library, namespace
from pac_array._arrays.dtypes import cast, dtype_name
from pac_array._arrays.library import Array

# A list whose items all have one of these exact types need not be searched for masks.
_MASKLESS_TYPES = {bool, int, float, complex, np.ndarray, *np.sctypeDict.values()}


def read_array(value: Any, name: str, other_input: Any, omitting: bool) -> Array:
    """Return the user's argument `value`, which is called `name`, as an array with no mask.

    If `omitting` (the NaN policy is "omit"), masked elements become NaN. Otherwise a masked
    `value` is refused. `other_input` is what `value` will be convolved with, or the name of its
    dtype. It decides only whether integers past 64 bits are refused (see `_as_numpy`).
    """
    try:
        data, mask = _data_and_mask(value)
        if isinstance(data, np.ndarray | np.generic) or not compat.is_array_api_obj(data):
            data = _as_numpy(data, name, other_input)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    data_library = library(data)
    # A `numpy.ma` array, or a Dask array that has a mask, counts as masked whatever the mask holds.
    # Any other object counts only if some element is masked.
    is_masked = mask is not None and (
        data_library.lazy or isinstance(value, np.ma.MaskedArray) or _any_masked(mask)
    )
    if is_masked:
        if not omitting:
            raise TypeError(
                f"{name} is masked, and its mask would be ignored. Fill it with values, or for "
                "missing samples of x in convolve, correlate or a Convolver, use nan_policy='omit'."
            )
        if _holds_integers(data):  # Only floats can hold a NaN.
            data = cast(data, np.result_type(dtype_name(data), np.float32).name)
        data = namespace(data).where(mask, math.nan, data)
    return data_library.accept(data, name)  # The library's own checks of an argument.


def carries_mask(value: Any) -> bool:
    """Return whether `value` has an attribute `mask` like those of `numpy.ma` and astropy."""
    return isinstance(getattr(value, "mask", None), np.ndarray | np.bool_ | bool)


def _any_masked(mask: Any) -> bool:
    return bool(mask if isinstance(mask, bool) else mask.any())


def _data_and_mask(value: Any) -> tuple[Any, Any]:
    """Split an object, or a nested list of objects, into its data and its mask.

    The mask is true where an element is masked. It is None if nothing in `value` carries a mask.
    """
    if isinstance(value, list | tuple):
        if _MASKLESS_TYPES.issuperset(map(type, value)):
            return value, None
        items = [_data_and_mask(item) for item in value]
        if all(mask is None for _, mask in items):
            return value, None
        # Give every item a mask of its own shape, so that the masks can be stacked.
        masks = [
            np.broadcast_to(False if mask is None else mask, np.shape(data)) for data, mask in items
        ]
        return [data for data, _ in items], np.array(masks)
    if carries_mask(value):
        # astropy's `Masked` keeps its values in `unmasked`, and `numpy.ma` keeps them in `data`.
        data = getattr(value, "unmasked", getattr(value, "data", value))
        return np.asarray(data), value.mask
    return library(value).unmasked(value)  # Also (data, mask), as for Dask's masked chunks.


def _holds_integers(value: Any) -> bool:
    """Return whether a number, nested list, array or dtype name holds only integers or bools."""
    if isinstance(value, list | tuple | range):
        return all(map(_holds_integers, value))
    if isinstance(value, str):
        return value.startswith(("int", "uint", "bool"))
    if compat.is_array_api_obj(value):
        return _holds_integers(dtype_name(value))
    return isinstance(value, numbers.Integral)


def _as_numpy(value: Any, name: str, other_input: Any) -> Array:
    """Do what `numpy.asarray` does, but keep integers exact whenever int64 or uint64 holds them.

    Larger integers become floats, unless `other_input` holds integers too. The user would then
    expect an exact result, so OverflowError is raised.
    """
    array = np.asarray(value)
    is_float_or_object = array.dtype.kind in "fO"
    if not is_float_or_object or not array.size or not _holds_integers(value):
        return array
    # NumPy has made floats or objects of integers. Read them again, as Python integers.
    elements = [int(element) for element in np.array(value, object).flat]
    integers = np.array(elements, object).reshape(array.shape)
    low, high = integers.min(), integers.max()
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return integers.astype(dtype)
    if _holds_integers(other_input):
        raise OverflowError(
            f"{name} has integers from {low} to {high}, which no 64-bit dtype holds. "
            "Convert it to floats for an approximate result."
        )
    return integers.astype(float)
