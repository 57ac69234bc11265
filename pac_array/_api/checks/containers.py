"""Turning a list, a table or a masked array into an array, without silently losing anything.

`numpy.asarray` alone would drop a mask. It would also turn integers into floats, which round those
above 2^53. That happens in ``[1, 2**63]``, in a column with a null, and in a table whose columns
differ in dtype. `read_array` guards against both.

Where the other input of the convolution holds floats, the call promotes any integers to floats, as
NumPy would. So integers are refused only where the other input holds integers too.
"""

import math
import numbers
from collections import UserList, deque
from typing import Any

import array_api_compat as compat
import numpy as np

from pac_array._arrays.dispatch import library, namespace
from pac_array._arrays.dtypes import cast, dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import to_host

_LISTS = list, tuple, range, deque, UserList
# NumPy reads these types as they are. A list of nothing else need not be searched for masks.
_PLAIN_TYPES = {bool, int, float, complex, np.ndarray, *np.sctypeDict.values()}
_NUMPY_TYPES = np.ndarray, np.generic
# The only integer dtypes with values that float64 does not hold.
_WIDE_INTEGERS = "int64", "uint64"


def read_array(value: Any, name: str, other_input: Any, omitting: bool) -> Array:
    """Return the user's argument `value`, which is called `name`, as an array with no mask.

    If `omitting` (the NaN policy is "omit"), masked elements become NaN. Otherwise a masked
    `value` is refused. A null in a column always becomes NaN.

    `other_input` is what `value` will be convolved with, or the name of its dtype. It decides only
    whether integers that floats would round are refused.
    """
    if other_input is value:  # It stands in for an input that is yet to come, perhaps of integers.
        other_input = "int64"
    try:
        data, mask = _data_and_mask(value, name, other_input)
        if isinstance(data, _NUMPY_TYPES) or not _is_array(data):
            data = _as_numpy(data, name, other_input)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    data_library = library(data)
    if data_library.name == "other":
        _check_has_device(data, name)
    # A `numpy.ma` array, or a Dask array that has a mask, counts as masked whatever the mask holds.
    # Any other object counts only if some element is masked.
    is_masked = mask is not None and (
        data_library.lazy or isinstance(value, np.ma.MaskedArray) or bool(mask.any())
    )
    if is_masked:
        if not omitting:
            raise TypeError(
                f"{name} is masked, and its mask would be ignored. Fill it with values, or for "
                "missing samples of x in convolve, correlate or a Convolver, use nan_policy='omit'."
            )
        data = _masked_to_nan(data, mask, name, other_input)
    return data_library.accept(data, name)  # The library's own checks of an argument.


def _is_array(value: Any) -> bool:
    """Return whether `value` is an Array API array. The test for a known library is quicker."""
    return library(value).name != "other" or compat.is_array_api_obj(value)


def _check_has_device(array: Array, name: str) -> None:
    """Raise if an array has a namespace but does not say where it lies, as those of MLX."""
    try:
        compat.device(array)
    except AttributeError:
        array_type = type(array)
        raise TypeError(
            f"{name} has type {array_type.__module__}.{array_type.__name__}, which lacks the "
            f"attribute `device` of the Array API standard. Pass numpy.asarray({name}) instead."
        ) from None


def carries_mask(value: Any) -> bool:
    """Return whether `value` has an attribute `mask` that says which of its elements are missing.

    Such a mask has the shape of the data, except that `numpy.ma` has one False for "none". The
    `mask` of a netCDF4 variable is instead a switch, and that of a pandas object is a method.
    """
    mask = getattr(value, "mask", None)
    if not isinstance(mask, (np.ndarray, np.bool_)):
        return False
    return isinstance(value, np.ma.MaskedArray) or mask.shape == np.shape(_without_mask(value))


def _without_mask(value: Any) -> Any:
    """Return the values, which astropy's `Masked` keeps in `unmasked`, and `numpy.ma` in `data`."""
    return getattr(value, "unmasked", getattr(value, "data", value))


def _data_and_mask(value: Any, name: str, other_input: Any) -> tuple[Any, Any]:
    """Split an object, or a nested list of objects, into its data and its mask.

    The data is a number, an array, or a nested list of those. The mask is true where an element is
    masked. It is None if nothing in `value` carries a mask.
    """
    if isinstance(value, _LISTS):
        if _PLAIN_TYPES.issuperset(map(type, value)):
            return value, None
        items = [_data_and_mask(item, name, other_input) for item in value]
        all_data = [data for data, _ in items]
        if all(mask is None for _, mask in items):
            return all_data, None
        # Give every item a mask of its own shape, so that the masks can be stacked.
        masks = [
            np.broadcast_to(False if mask is None else mask, np.shape(data)) for data, mask in items
        ]
        return all_data, np.array(masks)
    if carries_mask(value):
        return np.asarray(_without_mask(value)), value.mask
    if _is_array(value) or isinstance(value, numbers.Number):
        return library(value).unmasked(value)  # Also (data, mask), as for Dask's masked chunks.
    return _read_container(value, name, other_input)


def _read_container(value: Any, name: str, other_input: Any) -> tuple[Any, Any]:
    """Do `_data_and_mask` for an object that is no list, number or array. The data is NumPy's."""
    from pac_array._api.checks.columns import columns_of, is_instance, split_nulls

    if is_instance(value, "astropy.nddata", "NDData"):
        # NumPy cannot read it. Its mask is optional, and may be anything that broadcasts.
        data = np.asarray(value.data)
        if value.mask is None:
            return data, None
        return data, np.broadcast_to(np.asarray(value.mask, bool), data.shape)
    if is_instance(value, "xarray", "DataArray", "Variable"):
        wrapped = value.data  # It may be masked, or a column with nulls.
        return _read_container(wrapped, name, other_input)
    if is_instance(value, "netCDF4._netCDF4", "_Variable"):
        # It spans the files of an `MFDataset`. NumPy would read it row by row, and drop the masks.
        return _data_and_mask(value[:], name, other_input)

    columns = columns_of(value)
    if columns:
        data, mask = _data_and_mask(columns, name, other_input)
        # A list puts the columns along axis 0, and a table has its rows there.
        table = _as_numpy(data, name, other_input).swapaxes(0, 1)
        return table, None if mask is None else mask.swapaxes(0, 1)
    values_and_nulls = split_nulls(value)
    if values_and_nulls is not None:
        values, is_null = values_and_nulls
        _check_floats_hold(values, name, other_input)
        return _nulls_to_nan(value, values, is_null), None

    array = np.asanyarray(value)  # A netCDF4 variable shows its mask only now.
    if carries_mask(array):
        return _data_and_mask(array, name, other_input)
    return array, None


def _nulls_to_nan(column: Any, values: Array, is_null: Array) -> Array:
    """Return a column as NumPy floats. `values` and `is_null` are what `split_nulls` gives."""
    array = np.asarray(column)
    is_numeric = values.dtype.kind in "biufc"
    if array.dtype.kind == "f" or not is_numeric:
        return array
    # The library has made objects, as of bools, or has lost the nulls, as pyarrow does with the
    # chunks of a dictionary.
    floats = np.full(is_null.shape, math.nan, np.result_type(values, np.float32))
    floats[~is_null] = values
    return floats.reshape(array.shape)


def _masked_to_nan(data: Array, mask: Array, name: str, other_input: Any) -> Array:
    """Return `data` as floats, with NaN where `mask` is true."""
    xp = namespace(data)
    dtype = dtype_name(data)
    if dtype in _WIDE_INTEGERS:
        data = xp.where(mask, 0, data)  # A masked element may hold anything.
        if not library(data).lazy:
            _check_floats_hold(to_host(data), name, other_input)
        elif _holds_integers(other_input):  # Each Dask task checks its own chunk.
            data = data.map_blocks(_checked_chunk, name, dtype=dtype)
    if _holds_integers(dtype):  # Only floats can hold a NaN.
        data = cast(data, np.result_type(dtype, np.float32).name)
    return xp.where(mask, math.nan, data)


def _checked_chunk(chunk: Array, name: str) -> Array:
    _check_floats_hold(chunk, name, other_input="int64")
    return chunk


def _holds_integers(value: Any) -> bool:
    """Return whether an argument, or a dtype name, holds only integers, bools and nulls."""
    if isinstance(value, _LISTS):
        return all(map(_holds_integers, value))
    if isinstance(value, str):
        return value.startswith(("int", "uint", "bool"))
    if value is None or isinstance(value, float):
        return False
    if isinstance(value, numbers.Number):
        return isinstance(value, numbers.Integral)
    if _is_array(value):
        return _holds_integers(dtype_name(value))

    from pac_array._api.checks.columns import columns_of, split_nulls

    columns = columns_of(value)
    if columns:
        return _holds_integers(columns)
    data, _ = split_nulls(value) or _data_and_mask(value, "the other input", other_input=None)
    return _holds_integers(data)


def _rounded_integer(data: Any) -> int | None:
    """Return an integer of a number, array or nested list that float64 does not hold, or None."""
    if isinstance(data, _LISTS):
        for item in data:
            rounded = None if isinstance(item, (float, np.floating)) else _rounded_integer(item)
            if rounded is not None:
                return rounded
        return None
    if isinstance(data, int):
        return None if data == float(data) else data  # Python compares the two exactly.
    integers = np.asarray(data)
    if dtype_name(integers) not in _WIDE_INTEGERS:
        return None
    with np.errstate(invalid="ignore"):  # The largest integers are rounded out of their range.
        restored = integers.astype(np.float64).astype(integers.dtype)
    # Such a cast may also give the largest integer back, which float64 does not hold.
    is_rounded = (restored != integers) | (integers == np.iinfo(integers.dtype).max)
    return int(integers[is_rounded][0]) if is_rounded.any() else None


def _check_floats_hold(data: Any, name: str, other_input: Any) -> None:
    """Raise if float64 would round an integer of `data`, and `other_input` holds integers."""
    rounded = _rounded_integer(data)
    if rounded is not None and _holds_integers(other_input):
        raise OverflowError(
            f"{name} has the integer {rounded} among floats or missing values, and float64 would "
            "round it. Pass only integers, with any gaps filled, for an exact result. "
            "Convert it to floats for an approximate one."
        )


def _as_numpy(value: Any, name: str, other_input: Any) -> Array:
    """Do what `numpy.asarray` does for a number, an array or a nested list, but mind its integers.

    Integers alone stay exact whenever int64 or uint64 holds them. Otherwise they become floats,
    unless `other_input` holds integers too. The user would then expect nothing to be rounded, so
    OverflowError is raised.
    """
    array = np.asarray(value)
    if array is value or array.dtype.kind not in "fcO" or not array.size:
        return array
    if not _holds_integers(value):
        if array.dtype.char in "dD":  # NumPy has promoted any integers to float64 or complex128.
            _check_floats_hold(value, name, other_input)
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
