"""JAX arrays and tracers."""

from typing import Any

import array_api_compat as compat
import jax
import numpy as np

from pac_array._arrays.library import Array, Library


def _device(array: Array) -> Any:
    """Return None for an array that is traced or sharded."""
    place = None if isinstance(array, jax.core.Tracer) else compat.device(array)
    return None if hasattr(place, "device_set") else place


LIBRARY = Library(
    "jax",
    device=_device,
    place=lambda array: (_device(array), jax.config.jax_enable_x64),
    lasting=jax.ensure_compile_time_eval,
    readable=lambda array: not isinstance(array, jax.core.Tracer),
    to_host=np.asarray,
    on_host=lambda array: getattr(_device(array), "platform", None) == "cpu",
)
