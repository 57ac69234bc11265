"""Turning what a user passed into an array, without losing a mask or a digit on the way."""

import math
import numbers
from typing import Any

import array_api_compat as compat
import numpy as np

from pac_array._arrays.dispatch import library, namespace
from pac_array._arrays.dtypes import cast, dtype_name
from pac_array._arrays.library import Array

_PLAIN = {bool, int, float, complex, np.ndarray, *np.sctypeDict.values()}


def carries_mask(value: Any) -> bool:
    """Return whether an object has a mask as `numpy.ma` and astropy have."""
    return isinstance(getattr(value, "mask", None), np.ndarray | np.bool_ | bool)


def _unmasked(value: Any) -> tuple[Any, Any]:
    """Return the data of an object or a nested list, and its mask, or None if it has none."""
    if isinstance(value, list | tuple):
        if _PLAIN.issuperset(map(type, value)):
            return value, None
        pairs = [_unmasked(item) for item in value]
        if all(mask is None for _, mask in pairs):
            return value, None
        masks = [np.broadcast_to(mask is not None and mask, np.shape(a)) for a, mask in pairs]
        return [data for data, _ in pairs], np.array(masks)
    if carries_mask(value):
        return np.asarray(getattr(value, "unmasked", getattr(value, "data", value))), value.mask
    return library(value).unmasked(value)


def _holds_integers(value: Any) -> bool:
    if isinstance(value, list | tuple | range):
        return all(map(_holds_integers, value))
    if isinstance(value, str):
        return value.startswith(("int", "uint", "bool"))
    if compat.is_array_api_obj(value):
        return _holds_integers(dtype_name(value))
    return isinstance(value, numbers.Integral)


def _as_numpy(value: Any, name: str, meets: Any) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "fO" or not array.size or not _holds_integers(value):
        return array
    whole = np.array([int(n) for n in np.array(value, object).flat], object).reshape(array.shape)
    low, high = whole.min(), whole.max()
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return whole.astype(dtype)
    if _holds_integers(meets):
        raise OverflowError(
            f"{name} has integers from {low} to {high}, which no 64-bit dtype holds. "
            "Convert it to floats for an approximate result."
        )
    return whole.astype(float)


def read(value: Any, name: str, meets: Any, omitting: bool) -> Array:
    """Return an array. If `omitting`, its masked elements become NaN, and else they are refused."""
    try:
        data, mask = _unmasked(value)
        if isinstance(data, np.ndarray | np.generic) or not compat.is_array_api_obj(data):
            data = _as_numpy(data, name, meets)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    own = library(data)
    if mask is not None and (own.lazy or isinstance(value, np.ma.MaskedArray) or _any(mask)):
        if not omitting:
            raise TypeError(
                f"{name} is masked, and its mask would be ignored. Fill it with values, or for "
                "missing samples of x in convolve, correlate or a Convolver, use nan_policy='omit'."
            )
        if _holds_integers(data):
            data = cast(data, np.result_type(dtype_name(data), np.float32).name)
        data = namespace(data).where(mask, math.nan, data)
    return own.accept(data, name)


def _any(mask: Any) -> bool:
    return bool(mask if isinstance(mask, bool) else mask.any())
