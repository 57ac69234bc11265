"""Small things about arrays of any library, on top of array-api-compat."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ParamSpec, TypeVar

import array_api_compat as compat
import numpy as np

from pac_array._cache import cache
from pac_array._math.ordering import digit_reversal
from pac_array._problem import Boundary

Array = Any
"""An array of any library. The standard has no static type that they all share."""

HOST = np.empty(0)
"""Stands for any NumPy array, where only the library matters."""

P = ParamSpec("P")
T = TypeVar("T")

_DTYPES = (
    *("float64", "float32", "complex128", "complex64", "bool"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (64, 32, 16, 8)),
    *("float16", "bfloat16"),
)


def namespace(array: Array) -> Any:
    """Return the Array API namespace of an array. NumPy needs no wrapper, which is slow to load."""
    return np if isinstance(array, np.ndarray) else compat.array_namespace(array)


def device(array: Array) -> Any:
    """Return where to put arrays that will meet this one; None if it is traced or sharded."""
    place = None if is_traced(array) else compat.device(array)
    return None if hasattr(place, "device_set") else place


def _location(array: Array) -> Hashable:
    place = device(array)
    return namespace(array), place.id if compat.is_cupy_array(array) else place  # No hash there.


def on_its_device(position: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function run with the device of one argument current, as CuPy requires."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def run(*arguments: P.args, **options: P.kwargs) -> T:
            array: Array = arguments[position] if position < len(arguments) else None
            if type(array) is np.ndarray or not compat.is_cupy_array(array):
                return function(*arguments, **options)
            with array.device:
                return function(*arguments, **options)

        return run

    return decorate


def is_traced(array: Array) -> bool:
    """Return whether this is a JAX tracer, whose values cannot be counted on to exist."""
    return "jax" in sys.modules and isinstance(array, sys.modules["jax"].core.Tracer)


def outside_trace(array: Array) -> contextlib.AbstractContextManager[Any]:
    """Make something to keep: with no JAX tracer of this call, and whatever its torch mode."""
    if compat.is_torch_array(array):
        return sys.modules["torch"].inference_mode(False)  # type: ignore[no-any-return]
    if compat.is_jax_array(array):
        return sys.modules["jax"].ensure_compile_time_eval()  # type: ignore[no-any-return]
    return contextlib.nullcontext()


def placement(x: Array, h: Array) -> Hashable:
    """Return what decides the engine and the dtypes on offer, for arrays that lie together."""
    if isinstance(x, np.ndarray):
        return None
    wide = compat.is_jax_array(x) and sys.modules["jax"].config.jax_enable_x64
    return _location(x), wide, is_traced(x) or is_traced(h)


def needs_gradient(array: Array) -> bool:
    """Return whether torch is recording operations on this array."""
    return getattr(array, "requires_grad", False) and sys.modules["torch"].is_grad_enabled()


def detached(array: Array) -> Array:
    """Return the values of an array, outside any torch graph."""
    return array.detach() if compat.is_torch_array(array) else array


def is_on_host(array: Array) -> bool:
    """Return whether NumPy can view this array's memory."""
    if isinstance(array, np.ndarray):
        return True
    if compat.is_torch_array(array):
        return bool(array.is_cpu)
    return compat.is_jax_array(array) and getattr(device(array), "platform", None) == "cpu"


def to_host(array: Array) -> np.ndarray[Any, Any]:
    """View a host array with NumPy. Only values that NumPy cannot express are copied."""
    if dtype_name(array) == "bfloat16":
        array = cast(array, "float32")
    if compat.is_torch_array(array):
        array = array.detach().resolve_conj().resolve_neg().numpy()
    return np.asarray(array)


def writable_view(out: Array) -> np.ndarray[Any, Any] | None:
    """Return a NumPy view through which a torch tensor can be filled, if there is one."""
    if out is None or not compat.is_torch_array(out) or out.is_conj() or out.is_neg():
        return None
    if not out.is_inference():
        sys.modules["torch"].autograd.graph.increment_version(out)
    return to_host(out)


def from_host(result: np.ndarray[Any, Any], like: Array) -> Array:
    """Hand a fresh NumPy array over to the library of a host array."""
    return (
        sys.modules["torch"].from_numpy(result)
        if compat.is_torch_array(like)
        else send(result, like)
    )


def dtype_name(array: Array) -> str:
    """Return NumPy's name for the dtype of an array, or its own if NumPy has none."""
    dtype = array.dtype
    if isinstance(dtype, np.dtype):
        return _numpy_name(dtype)
    xp = namespace(array)
    return next((name for name in _DTYPES if getattr(xp, name, None) == dtype), str(dtype))


@functools.lru_cache(maxsize=256)
def _numpy_name(dtype: np.dtype[Any]) -> str:
    return dtype.name  # NumPy works this out anew each time, in 5 microseconds.


def supports(array: Array, name: str) -> bool:
    """Return whether the array's device has a dtype."""
    xp = namespace(array)
    return xp is np or name in xp.__array_namespace_info__().dtypes(device=device(array))


def dtype_of(xp: Any, name: str) -> Any:
    """Return the dtype of a namespace that has this name."""
    return np.dtype(name) if xp is np else getattr(xp, name)


def cast(array: Array, name: str) -> Array:
    """Return the array in the dtype of this name, without a copy if it has it."""
    xp = namespace(array)
    return xp.astype(array, dtype_of(xp, name), copy=False)


def copy(array: Array) -> Array:
    """Return an array with the same values that shares no memory."""
    if isinstance(array, np.ndarray):
        return array.copy()
    if compat.is_torch_array(array):  # Its `asarray` would leave the autograd graph.
        return array.clone(memory_format=sys.modules["torch"].contiguous_format)
    return namespace(array).asarray(array, copy=True)


def send(host: np.ndarray[Any, Any], like: Array) -> Array:
    """Put a NumPy array on the device of another, narrowed if the device has no 64-bit dtypes."""
    xp = namespace(like)
    if xp is np:
        return host
    narrow = {"float64": "f4", "complex128": "c8", "int64": "i4", "uint64": "u4"}
    dtype = host.dtype.newbyteorder("=")
    if dtype.name in narrow and not supports(like, dtype.name):
        dtype = np.dtype(narrow[dtype.name])
    result = host.astype(dtype, order="C")
    if dtype.kind in "iu" and dtype.itemsize < host.itemsize and not np.array_equal(result, host):
        raise OverflowError(
            f"integers from {host.min()} to {host.max()} do not fit {dtype}, the widest on "
            f"device {device(like)}. Convert them to floats, or use a device with 64-bit integers."
        )
    return xp.asarray(result, device=device(like))


def resident(like: Array, make: Callable[..., np.ndarray[Any, Any]], *arguments: Hashable) -> Array:
    """Return the table ``make(*arguments)`` on the device of an array, sending it only once."""
    key = _location(like), make, *arguments
    table = cache.get(key)
    if table is None:
        table = send(make(*arguments), like)
        if not is_traced(table):
            cache.put(key, table)
    return table


def digit_reversed(array: Array, radices: Sequence[tuple[int, ...]]) -> Array:
    """Gather each axis in the digit-reversed order of its radices. Without any it stays."""
    for axis, digits in enumerate(radices):
        if digits:
            array = namespace(array).take(array, resident(array, digit_reversal, digits), axis=axis)
    return array


def zeros(shape: tuple[int, ...], dtype: str, like: Array) -> Array:
    """Return zeros on the device of an array."""
    xp = namespace(like)
    return xp.zeros(shape, dtype=dtype_of(xp, dtype), device=device(like))


def reversed_conjugate(array: Array, axes: tuple[int, ...]) -> Array:
    """Return the filter that turns a convolution into a correlation."""
    xp = namespace(array)
    flipped = xp.flip(array, axis=axes)
    return xp.conj(flipped) if dtype_name(array).startswith("complex") else flipped


@functools.cache
def _memory_bytes() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return sys.maxsize


def require_memory(nbytes: int, what: str) -> None:
    """Raise at once for an array that cannot fit. The system might promise it, and then kill us."""
    if nbytes > _memory_bytes():
        raise MemoryError(
            f"{what} takes {nbytes / 2**30:,.1f} GiB, and this machine has "
            f"{_memory_bytes() / 2**30:,.1f} GiB. Check the shapes and axes; with a short filter, "
            "pass a memory-mapped out; or use Dask arrays."
        )


def cut(array: Array, axis: int, start: int, stop: int) -> Array:
    """Slice one axis."""
    return array[(slice(None),) * axis + (slice(start, stop), ...)]


def is_plain(out: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    """Return whether `out` is a writable C-ordered NumPy array of just this shape and dtype."""
    return (
        type(out) is np.ndarray and out.dtype is dtype and out.shape == shape and out.flags.carray
    )


def extension(first: int, count: int, extent: int, boundary: Boundary) -> np.ndarray[Any, Any]:
    """Return which elements stand at `count` positions from `first` on, as `numpy.pad` has it."""
    index = np.arange(first, first + count)
    if boundary == "edge":
        return np.clip(index, 0, extent - 1)
    if boundary == "wrap":
        return index % extent
    mirror = 2 * extent - (2 if boundary == "reflect" else 1)
    phase = index % (max(mirror, 1) if boundary == "reflect" else 2 * extent)
    return np.where(phase < extent, phase, mirror - phase)


def window(
    array: Array,
    axis: int,
    first: int,
    count: int,
    boundary: Boundary = "constant",
    fill: complex = 0,
) -> Array:
    """Return `count` positions of one axis from `first` on, which may lie outside the array."""
    xp, extent = namespace(array), array.shape[axis]
    if first >= 0 and first + count <= extent:
        return cut(array, axis, first, first + count)
    if boundary != "constant":
        return xp.take(array, send(extension(first, count, extent, boundary), array), axis=axis)

    def margin(length: int) -> Array:
        shape = (*array.shape[:axis], length, *array.shape[axis + 1 :])
        return xp.full(shape, fill, dtype=array.dtype, device=device(array))

    before = min(max(-first, 0), count)
    middle = cut(array, axis, *(min(max(end, 0), extent) for end in (first, first + count)))
    after = count - before - middle.shape[axis]
    return xp.concat([margin(before), middle, margin(after)], axis=axis)
