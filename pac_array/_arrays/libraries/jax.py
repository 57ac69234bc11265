"""JAX arrays and tracers."""

import functools
from typing import Any

import jax
import jax.extend.core
import numpy as np

from pac_array._arrays.library import Array, Library

# JAX has moved this function.
_core = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core


def _device(array: Array) -> Any:
    """Return None for an array that is traced or sharded."""
    place = None if isinstance(array, jax.core.Tracer) else array.device
    return None if hasattr(place, "device_set") else place


def _on_host(array: Array) -> bool:
    if not isinstance(array, jax.core.Tracer):
        return all(device.platform == "cpu" for device in array.devices())
    chosen = jax.config.jax_default_device or jax.default_backend()
    return bool(getattr(chosen, "platform", chosen) == "cpu")


def _place(array: Array) -> Any:
    device = _device(array)
    return device or _on_host(array), jax.config.jax_enable_x64


LIBRARY = Library(
    "jax",
    device=_device,
    place=_place,
    lasting=jax.ensure_compile_time_eval,
    readable=lambda array: not isinstance(array, jax.core.Tracer),
    to_host=np.asarray,
    on_host=_on_host,
    scope=lambda: _core.get_opaque_trace_state(None),
    matmul=functools.partial(jax.numpy.matmul, precision="highest"),
)
