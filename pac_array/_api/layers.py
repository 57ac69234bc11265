"""The outermost layers of a ready call: the user's shapes, dtype, `out` and device."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pac_array._api.checks.arguments import check_out, deliver
from pac_array._arrays import dispatch
from pac_array._arrays.dispatch import namespace, on_its_device
from pac_array._arrays.dtypes import cast
from pac_array._arrays.library import Array
from pac_array._arrays.operations import require_memory
from pac_array._engines.interface import BoundCall
from pac_array._problem import Operation, Shape


def finished(
    ready: BoundCall,
    operation: Operation,
    x: Array,
    own: Sequence[Shape],
    shape: Shape,
    has_out: bool,
) -> BoundCall:
    """Adapt a layer, which takes and gives its `own` two shapes, to `x` and the user's `shape`."""
    library, problem, dtype = dispatch.library(x), operation.problem, operation.dtype
    if x.shape != own[0]:
        ready = with_inputs(ready, lambda x: namespace(x).reshape(x, own[0]))
    if dtype not in (problem.dtype, "int64") or problem.is_empty:
        ready = _converted(ready, dtype)
    if shape != own[1]:
        ready = _squeezed(ready, own[1], shape)
    if has_out and library.lazy:
        raise TypeError("out cannot be used with a Dask array. Store the lazy result instead.")
    if has_out:
        ready = _delivered(ready, shape, dtype)
    elif not library.lazy:
        nbytes = math.prod(shape) * np.dtype(problem.dtype).itemsize
        require_memory(nbytes, f"a result of shape {shape}", x)
    return ready


def with_inputs(
    ready: BoundCall,
    change_x: Callable[[Array], Array] = lambda x: x,
    change_h: Callable[[Array], Array] = lambda h: h,
) -> BoundCall:
    """Change the inputs first."""
    return lambda x, h, out, workers: ready(change_x(x), change_h(h), out, workers)


def on_device(ready: BoundCall, x: Array) -> BoundCall:
    """Make the device of x current, if it needs that."""
    return ready if dispatch.library(x).current(x) is None else on_its_device(0)(ready)


def _converted(ready: BoundCall, dtype: str) -> BoundCall:
    return lambda x, h, out, workers: cast(ready(x, h, None, workers), dtype)


def _squeezed(ready: BoundCall, own: Shape, shape: Shape) -> BoundCall:
    """Drop axes of length 1 from the result. With them, a NumPy `out` is still the same memory."""

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        target = out.reshape(own) if isinstance(out, np.ndarray) else None
        y = ready(x, h, target, workers)
        return out if y is target else namespace(y).reshape(y, shape)

    return call


def _delivered(ready: BoundCall, shape: Shape, dtype: str) -> BoundCall:
    plain = None if dtype == "bfloat16" else np.dtype(dtype)

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        target = out
        if not (  # The usual `out` is recognised at a glance.
            type(out) is type(x) is np.ndarray
            and out.dtype is plain
            and out.shape == shape
            and out.flags.carray
        ):
            check_out(out, shape, dtype, x, h)
            target = np.asarray(out) if isinstance(out, np.ndarray) else out
        y = ready(x, h, target, workers)
        return out if y is target else deliver(y, out)

    return call
