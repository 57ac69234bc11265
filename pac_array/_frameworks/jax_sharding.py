"""Let the primitives of `jax_ops.py` take arrays that JAX has spread over several devices.

JAX arranges devices in a *mesh* with named axes. A *sharding* says which mesh axis, if any, each
axis of an array is divided along. Its `spec` lists those mesh axes, with None for an undivided
axis, and may leave out trailing Nones. Our primitives need whole arrays, and the type of a traced
array may get in the way of that in two cases:

- With an *explicit* mesh, the type includes the sharding.
- Inside `shard_map`, each device has its own local array, and the type lists the mesh axes along
  which that array *varies*. JAX requires all inputs of a primitive to vary along the same axes.
"""

from typing import Any

import jax

from pac_array._arrays.library import Array
from pac_array._problem import Shape


def result_sharding(x: Array, y_shape: Shape) -> Any:
    """Return a sharding for y: that of x, except that an axis whose length changes is whole."""
    sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
    if not isinstance(sharding, jax.NamedSharding):
        return sharding
    mesh_axes = [
        mesh_axis if x_length == y_length else None
        for mesh_axis, x_length, y_length in zip(sharding.spec, x.shape, y_shape, strict=False)
    ]
    return jax.NamedSharding(sharding.mesh, jax.sharding.PartitionSpec(*mesh_axes))


def bind_unsharded(primitive: Any, *arrays: Array, **parameters: Any) -> Array:
    """Apply a primitive to whole copies of `arrays`, and shard the result like the first array.

    "Bind" is JAX's word for applying a primitive, and has nothing to do with our bound calls.
    """
    if not any(isinstance(array, jax.core.Tracer) for array in arrays):
        # The primitive's eager rule gathers the arrays and places the result by itself.
        return primitive.bind(*arrays, **parameters)
    array_types = [jax.typeof(array) for array in arrays]

    # Inside `shard_map`, make each array vary along every axis that any of them varies along.
    varying = [_varying_axes(array_type) for array_type in array_types]
    all_varying = frozenset[Any]().union(*varying)
    if all_varying:
        arrays = tuple(
            _mark_varying(array, tuple(all_varying - axes))
            for array, axes in zip(arrays, varying, strict=True)
        )

    # With an explicit mesh, give every device a whole copy of each array.
    shardings = [array_type.sharding for array_type in array_types]
    meshes = [sharding.mesh for sharding in shardings if any(sharding.spec)]
    if not meshes:
        return primitive.bind(*arrays, **parameters)
    replicated = jax.NamedSharding(meshes[0], jax.sharding.PartitionSpec())
    y = primitive.bind(*(_reshard(array, replicated) for array in arrays), **parameters)
    if any(shardings[0].spec):
        return _reshard(y, result_sharding(arrays[0], y.shape))
    return y


def _reshard(array: Array, sharding: Any) -> Array:
    """Return the same values, with another sharding over an explicit mesh."""
    if hasattr(jax.sharding, "reshard"):
        return jax.sharding.reshard(array, sharding)
    from jax.experimental.shard import reshard  # Older versions of JAX.

    return reshard(array, sharding)


def _varying_axes(array_type: Any) -> frozenset[Any]:
    """Return the mesh axes along which an array inside `shard_map` varies."""
    manual_axis_type = getattr(array_type, "manual_axis_type", None)
    if manual_axis_type is not None:
        return frozenset(manual_axis_type.varying)
    return frozenset(getattr(array_type, "vma", ()))  # Older versions of JAX.


def _mark_varying(array: Array, axes: tuple[Any, ...]) -> Array:
    """Return the same values, with a type that varies along the mesh axes `axes` too."""
    if not axes:
        return array
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(array, axes, to="varying")
    return jax.lax.pvary(array, axes)  # Older versions of JAX.
