"""The `Library` record for JAX arrays, and for the tracers that stand for them under `jax.jit`."""

import functools
from typing import Any

import jax
import jax.extend.core
import numpy as np

from pac_array._arrays.library import Array, Library

# The module that holds `get_opaque_trace_state` depends on the version of JAX.
_core = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core


def _device(array: Array) -> Any:
    """Return the array's device, or None if the array is traced or sharded."""
    if isinstance(array, jax.core.Tracer):
        return None
    device = array.device
    # For an array on several devices, JAX returns its sharding in place of a device.
    is_sharding = hasattr(device, "device_set")
    return None if is_sharding else device


def _on_host(array: Array) -> bool:
    """Return whether the array is on CPUs. A tracer is taken to be on JAX's default device."""
    if not isinstance(array, jax.core.Tracer):
        return all(device.platform == "cpu" for device in array.devices())
    default = jax.config.jax_default_device or jax.default_backend()  # A device, or a platform.
    return bool(getattr(default, "platform", default) == "cpu")


def _device_key(array: Array) -> Any:
    """Return the device, and JAX's 64-bit setting, which decides the dtypes of tables.

    An array with no single device is known only by whether it is on CPUs.
    """
    location = _device(array) or _on_host(array)
    return location, jax.config.jax_enable_x64


LIBRARY = Library(
    name="jax",
    device=_device,
    device_key=_device_key,
    on_host=_on_host,
    to_host=np.asarray,
    readable=lambda array: not isinstance(array, jax.core.Tracer),
    current_trace=lambda: _core.get_opaque_trace_state(None),  # JAX ignores the argument.
    outside_trace=jax.ensure_compile_time_eval,
    matmul=functools.partial(jax.numpy.matmul, precision="highest"),
)
