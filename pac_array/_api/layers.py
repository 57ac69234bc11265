"""The outermost layers of a bound call, which see to the user's shapes, dtype, `out` and device.

Each function takes a bound call, `inner`, and returns a bound call that wraps it. The functions run
once for each new shape, and the wrappers that they return run on every call.
"""

import math
from collections.abc import Callable

import numpy as np

from pac_array._api.checks.arguments import check_out, copy_to_out
from pac_array._api.checks.options import result_dtypes
from pac_array._arrays import dispatch
from pac_array._arrays.dispatch import namespace, on_device_of_argument
from pac_array._arrays.dtypes import cast, dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.operations import require_memory
from pac_array._engines.interface import BoundCall
from pac_array._problem import Operation, Shape


def adapt_to_user(
    inner: BoundCall,
    operation: Operation,
    x: Array,
    inner_shapes: tuple[Shape, Shape],
    result_shape: Shape,
    has_out: bool,
    h_dtype: str | None = None,
) -> BoundCall:
    """Return a bound call that takes arrays like `x`, and gives the user's shape and dtype.

    `inner_shapes` are the shapes of the input and the result of `inner`. They differ from
    ``x.shape`` and `result_shape` only by axes of length 1, such as the summed axes of the result.
    `has_out` says whether the calls will pass an `out`. If they will not, a result that is too
    large for the memory is refused here. `h_dtype` is the dtype of the user's filter, for an error
    message. By default it is that of each call's h.
    """
    inner_x_shape, inner_y_shape = inner_shapes
    is_dask = dispatch.library(x).lazy
    problem = operation.problem

    bound_call = inner
    if x.shape != inner_x_shape:
        bound_call = with_changed_inputs(
            bound_call, change_x=lambda x: namespace(x).reshape(x, inner_x_shape)
        )
    # `inner` gives the dtype of the arithmetic, or int64 for integers. Any other result, such as
    # float16, needs a cast. So does an empty problem, whose zeros are floats even for integers.
    if operation.dtype not in (problem.dtype, "int64") or problem.is_empty:
        bound_call = _with_result_dtype(bound_call, operation.dtype)
    if result_shape != inner_y_shape:
        bound_call = _with_result_shape(bound_call, inner_y_shape, result_shape)

    if has_out and is_dask:
        raise TypeError("out cannot be used with a Dask array. Store the lazy result instead.")
    if has_out:
        bound_call = _with_out(bound_call, result_shape, operation.dtype, h_dtype)
    elif not is_dask:
        result_bytes = math.prod(result_shape) * np.dtype(problem.dtype).itemsize
        require_memory(result_bytes, f"a result of shape {result_shape}", x)
    return bound_call


def with_changed_inputs(
    inner: BoundCall,
    change_x: Callable[[Array], Array] = lambda x: x,
    change_h: Callable[[Array], Array] = lambda h: h,
) -> BoundCall:
    """Pass ``change_x(x)`` and ``change_h(h)`` to `inner`, in place of x and h."""
    return lambda x, h, out, workers: inner(change_x(x), change_h(h), out, workers)


def with_current_device(inner: BoundCall, x: Array) -> BoundCall:
    """Make the device of the input current during each call, if arrays like `x` need that."""
    if dispatch.library(x).device_context(x) is None:
        return inner
    on_device_of_x = on_device_of_argument(0)
    return on_device_of_x(inner)


def _with_result_dtype(inner: BoundCall, dtype: str) -> BoundCall:
    """Cast the result to `dtype`. `inner` computes in another dtype, so it is given no `out`."""
    return lambda x, h, out, workers: cast(inner(x, h, None, workers), dtype)


def _with_result_shape(inner: BoundCall, inner_shape: Shape, result_shape: Shape) -> BoundCall:
    """Reshape the result from `inner_shape` to `result_shape`, which drops axes of length 1.

    Adding such axes to a NumPy `out` never copies it, so `inner` can still write there. An `out` of
    another library is left for `_with_out` to fill.
    """

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        inner_out = out.reshape(inner_shape) if isinstance(out, np.ndarray) else None
        y = inner(x, h, inner_out, workers)
        return out if y is inner_out else namespace(y).reshape(y, result_shape)

    return call


def _with_out(inner: BoundCall, shape: Shape, dtype: str, h_dtype: str | None) -> BoundCall:
    """Check `out` on each call, and copy the result into it if `inner` did not write there."""
    numpy_dtype = None if dtype == "bfloat16" else np.dtype(dtype)  # NumPy has no bfloat16.

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        # The usual `out` is spared the slower `check_out`. The flag `carray` means C order,
        # aligned and writable.
        passes_quick_test = (
            type(out) is np.ndarray
            and type(x) is np.ndarray
            and out.dtype is numpy_dtype
            and out.shape == shape
            and out.flags.carray
        )
        inner_out = out
        if not passes_quick_test:
            try:
                check_out(out, shape, dtype, x, h)
            except TypeError as error:
                advice = _advice_on_widening(out, x, h_dtype or dtype_name(h), dtype)
                raise TypeError(f"{error}{advice}") from None
            if isinstance(out, np.ndarray):
                inner_out = np.asarray(out)  # View a subclass as an ordinary array.
        y = inner(x, h, inner_out, workers)
        return out if y is inner_out else copy_to_out(y, out)

    return call


def _advice_on_widening(out: Array, x: Array, h_dtype: str, dtype: str) -> str:
    """Return what to add to the refusal of an `out` that suits x, but not the more precise filter.

    `dtype` is that of the result. For any other `out` there is nothing to add.
    """
    if type(out) is not type(x):
        return ""
    out_dtype = dtype_name(out)
    if (out_dtype, dtype) not in (("float32", "float64"), ("complex64", "complex128")):
        return ""
    dtype_with_x, _ = result_dtypes((out_dtype, dtype_name(x)), like=x)
    dtype_with_h, _ = result_dtypes((out_dtype, h_dtype), like=x)
    if dtype_with_x != out_dtype or dtype_with_h != dtype:
        return ""
    narrow_dtype = "complex64" if h_dtype.startswith("complex") else "float32"
    return (
        f" The filter's dtype, {h_dtype}, widens the result, which takes about twice the time. To "
        f"avoid that, convert the filter to {narrow_dtype}, and give a Convolver no wider dtype."
    )
