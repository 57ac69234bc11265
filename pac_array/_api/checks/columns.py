"""Reading the tables and columns of pandas, polars, pyarrow and astropy, for `containers.py`.

A *column* has one dtype, and may hold *nulls*, which are missing values. A *table* is columns side
by side. These libraries give NumPy floats if a column has a null, or if the dtypes of a table
differ. That rounds large integers, so the functions here get at the values before it happens.
"""

import functools
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray


def is_instance(value: Any, module_name: str, *class_names: str) -> bool:
    """Return whether `value` is of one of these classes, without importing their module."""
    value_type: type = type(value)
    return _is_subclass(value_type, module_name, class_names)


@functools.lru_cache(maxsize=1024)
def _is_subclass(value_type: type, module_name: str, class_names: tuple[str, ...]) -> bool:
    module = sys.modules.get(module_name)  # No subclass can exist before the module does.
    return any(issubclass(value_type, getattr(module, name, ())) for name in class_names)


def columns_of(value: Any) -> list[Any] | None:
    """Return the columns of a table. Return None if `value` is no table, or can be read whole."""
    if is_instance(value, "pandas", "DataFrame"):
        dtypes = set(value.dtypes)
        is_one_numpy_array = len(dtypes) == 1 and isinstance(dtypes.pop(), np.dtype)
        return None if is_one_numpy_array else [column for _, column in value.items()]
    if is_instance(value, "polars", "Series") and value.dtype == sys.modules["polars"].Struct:
        return columns_of(value.struct.unnest())
    if is_instance(value, "polars", "DataFrame"):
        if any(dtype.is_float() for dtype in value.dtypes):
            # polars reads decimals as floats when they stand beside floats.
            polars = sys.modules["polars"]
            value = value.cast({polars.Decimal: polars.Float64})
        return list(value.get_columns())
    if is_instance(value, "pyarrow", "Table", "RecordBatch"):
        return list(value.columns)
    if is_instance(value, "astropy.table", "Table"):
        return list(value.itercols())
    return None


def split_nulls(value: Any) -> tuple[NDArray[Any], NDArray[np.bool_]] | None:
    """Return a column's values without its nulls, in their own dtype, and where the nulls are.

    Both arrays are flat. Return None if `value` is no column, or has no null. The NaN of a pandas
    column with a NumPy dtype is an ordinary value.
    """
    if is_instance(value, "pandas", "Series", "Index"):
        if isinstance(value.dtype, np.dtype):
            return None
        value = value.array
    if is_instance(value, "pandas.api.extensions", "ExtensionArray"):
        is_null = np.asarray(value.isna())
        if is_null.any():
            return np.asarray(value[~is_null]), is_null
    if is_instance(value, "polars", "Series"):
        if value.dtype == sys.modules["polars"].Array:  # Each row is an array of a fixed shape.
            value = value.reshape((-1,))
        if value.null_count():
            return np.asarray(value.drop_nulls()), np.asarray(value.is_null())
    if is_instance(value, "pyarrow", "Array", "ChunkedArray"):
        if is_instance(value.type, "pyarrow", "DictionaryType"):
            value = value.cast(value.type.value_type)
        if value.null_count:
            return np.asarray(value.drop_null()), np.asarray(value.is_null())
    return None
