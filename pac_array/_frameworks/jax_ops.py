"""The `simd` engine as two primitives of JAX, each with its rules side by side."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from pac_array._arrays.dtypes import cast, dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.terms import zero_inserted
from pac_array._arrays.transfers import to_host
from pac_array._arrays.windows import folded
from pac_array._cache import cache
from pac_array._core.convolution import Convolution
from pac_array._engines.interface import BoundCall
from pac_array._engines.simd.runtime.memory import aligned_empty
from pac_array._problem import Operation, Problem, Shape
from pac_array._values import missing, rules

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # The stable callback copies its result.
    buffer_callback = None

Fill = Callable[..., None]
"""Takes NumPy arrays, the result first, and writes that. It must not call JAX, which could hang."""


def _primitive(name: str, result: Callable[..., tuple[Shape, str]], fill: Fill) -> Any:
    """Return a primitive that runs on the host, whether it is called at once or compiled."""

    def at_once(*arrays: Array, **options: Any) -> Array:
        y, x = aligned_empty(*result(**options)), arrays[0]  # Aligned, JAX takes it with no copy.
        fill(y, *map(to_host, arrays), **options)
        return jax.device_put(y, _sharding(x, y.shape) if getattr(x, "committed", False) else None)

    def compiled(*arrays: Array, **options: Any) -> Array:
        def in_place(_: Any, *buffers: Any) -> None:
            fill(*map(np.asarray, buffers), **options)

        def returned(*inputs: Array) -> Array:
            y = np.empty(*result(**options))
            in_place(None, y, *inputs)
            return y

        kind = jax.ShapeDtypeStruct(*result(**options))
        if buffer_callback is None:
            return jax.pure_callback(returned, kind, *arrays)
        return buffer_callback(in_place, kind)(*arrays)

    def abstract(*arrays: Any, **options: Any) -> Any:
        shape, dtype = result(**options)
        return arrays[0].update(shape=shape, dtype=np.dtype(dtype), weak_type=False)

    primitive = Primitive(name)
    primitive.def_impl(at_once)
    primitive.def_abstract_eval(abstract)
    mlir.register_lowering(primitive, mlir.lower_fun(compiled, multiple_results=False))
    return primitive


def _sharding(x: Array, shape: Shape) -> Any:
    """Return where a result goes: it is sharded as x is, along the axes that keep their length."""
    sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
    if not isinstance(sharding, jax.NamedSharding):
        return sharding
    parts = zip(sharding.spec, x.shape, shape, strict=False)
    spec = jax.sharding.PartitionSpec(*(part if a == b else None for part, a, b in parts))
    return jax.NamedSharding(sharding.mesh, spec)


def _bind(primitive: Any, *arrays: Array, **options: Any) -> Array:
    """Apply a primitive to whole arrays, typed as an explicit mesh or `shard_map` needs."""
    if not any(isinstance(array, jax.core.Tracer) for array in arrays):
        return primitive.bind(*arrays, **options)
    kinds = [jax.typeof(array) for array in arrays]
    varying = [_varying(kind) for kind in kinds]
    if everywhere := frozenset[Any]().union(*varying):
        pairs = zip(arrays, varying, strict=True)
        arrays = tuple(_vary(array, tuple(everywhere - own)) for array, own in pairs)
    meshes = [kind.sharding.mesh for kind in kinds if any(kind.sharding.spec)]
    if not meshes:
        return primitive.bind(*arrays, **options)
    whole = jax.NamedSharding(meshes[0], jax.sharding.PartitionSpec())
    y = primitive.bind(*(jax.sharding.reshard(array, whole) for array in arrays), **options)
    return (
        jax.sharding.reshard(y, _sharding(arrays[0], y.shape)) if any(kinds[0].sharding.spec) else y
    )


def _varying(kind: Any) -> frozenset[Any]:
    """Return the axes of a `shard_map` along which a value differs. JAX has renamed them."""
    manual = getattr(kind, "manual_axis_type", None)
    return frozenset(manual.varying if manual is not None else getattr(kind, "vma", ()))


def _vary(array: Array, axes: tuple[Any, ...]) -> Array:
    if not axes:
        return array
    return (
        jax.lax.pcast(array, axes, to="varying")
        if hasattr(jax.lax, "pcast")
        else jax.lax.pvary(array, axes)
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Node:
    """All that a convolution has besides its two arrays. It may hold a prepared filter."""

    operation: Operation
    convolution: Convolution | None
    run: BoundCall

    @classmethod
    def of(cls, operation: Operation, convolution: Convolution | None = None) -> "Node":
        """Plan the operation, unless that is done."""
        return cls(operation, convolution, rules.bind(operation, convolution))

    def __repr__(self) -> str:
        problem = self.operation.problem
        return f"{problem.x_shape} * {problem.h_shape} -> {problem.y_shape}"

    def __call__(self, x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if not self.operation.exact:
            dtype = self.operation.problem.dtype
            x, h = (a if dtype_name(a) == dtype else cast(a, dtype) for a in (x, h))
        return _bind(_convolve, x, h, node=self, workers=workers)

    def related(self, problem: Problem) -> "Node":
        """Return the node of another problem, with the same choices."""
        if problem == self.operation.problem:
            return self
        return _node(self.operation._replace(problem=problem))


def _node(operation: Operation) -> Node:
    return cache.build(Node.of, operation)


def _result(node: Node, workers: int | None) -> tuple[Shape, str]:
    operation = node.operation
    return (
        operation.problem.y_shape,
        operation.dtype if operation.exact else operation.problem.dtype,
    )


def _fill(y: Array, x: Array, h: Array, node: Node, workers: int | None) -> None:
    result = node.run(x, h, None if node.operation.exact else y, workers)
    if result is not y:
        y[...] = result
        if node.operation.exact and not np.array_equal(y, result):
            raise OverflowError(
                f"an exact result from {result.min()} to {result.max()} does not fit {y.dtype}. "
                "Convert an input to floats, or enable 64-bit integers in JAX."
            )


def _jvp(primals: Any, tangents: Any, node: Node, workers: int | None) -> tuple[Array, Array]:
    (x, h), (dx, dh), operation = primals, tangents, node.operation
    if operation.nan_policy == "omit":  # A quotient of convolutions, which each have this rule.
        quotient = functools.partial(missing.by_own_terms, operation, missing.using(_node, workers))
        return tuple(jax.jvp(quotient, (x, h), tuple(map(ad.instantiate_zeros, tangents))))
    y, linear = node(x, h, None, workers), dataclasses.replace(operation.problem, fill=0)
    terms = [] if type(dx) is ad.Zero else [node.related(linear)(dx, h, None, workers)]
    if type(dh) is not ad.Zero:
        terms.append(_node(operation)(x, dh, None, workers))
    return y, functools.reduce(jnp.add, terms)


def _transpose(of_y: Array, x: Any, h: Any, node: Node, workers: int | None) -> tuple[Any, Any]:
    """JAX's transposes do not conjugate."""
    problem = node.operation.problem
    of_y = zero_inserted(ad.instantiate_zeros(of_y), problem)

    def apply(related: Problem, signal: Array, taps: Array) -> Array:
        unprepared = _node(node.operation._replace(problem=related))
        return unprepared(signal, jnp.flip(taps, problem.convolved), None, workers)

    if ad.is_undefined_primal(x):
        return folded(apply(problem.adjoint(), of_y, h), problem), None
    return None, jnp.flip(apply(problem.lags(), x, of_y), problem.convolved)


def _batch(arrays: Any, axes: Any, node: Node, workers: int | None) -> tuple[Array, int]:
    x, h = (
        a[None] if n is None else jnp.moveaxis(a, n, 0) for a, n in zip(arrays, axes, strict=True)
    )
    operation = node.operation._replace(problem=node.operation.problem.mapped(len(x), len(h)))
    shared = node.convolution if axes[1] is None else None
    kept = shared and shared.is_prepared and Node.of(operation, shared.batched((len(x),)))
    return (kept or _node(operation))(x, h, None, workers), 0


_convolve = _primitive("pac_convolve", _result, _fill)
ad.primitive_jvps[_convolve] = _jvp
ad.primitive_transposes[_convolve] = _transpose
batching.primitive_batchers[_convolve] = _batch


def linear(apply: Any, adjoint: Any, dtype: str, x: Array) -> Array:
    """Apply a linear map of complex NumPy arrays, which keeps their shape."""
    return _bind(_linear, cast(x, dtype), maps=(apply, adjoint), kind=(x.shape, dtype), batch=0)


def _fill_linear(y: Array, x: Array, maps: Any, kind: Any, batch: int) -> None:
    """The map is made for one shape, so this loops over any `batch` axes in front."""
    for index in np.ndindex(x.shape[:batch]):
        if (result := maps[0](x[index], target := y[index])) is not target:
            target[...] = result


def _transpose_linear(of_y: Array, x: Any, maps: Any, **options: Any) -> list[Array]:
    return [jnp.conj(_bind(_linear, jnp.conj(of_y), maps=maps[::-1], **options))]


def _batch_linear(arrays: Any, axes: Any, maps: Any, kind: Any, batch: int) -> tuple[Array, int]:
    x = jnp.moveaxis(arrays[0], axes[0], 0)
    return _bind(_linear, x, maps=maps, kind=(x.shape, kind[1]), batch=batch + 1), 0


_linear = _primitive("pac_transform", lambda kind, **_: kind, _fill_linear)
ad.deflinear2(_linear, _transpose_linear)
batching.primitive_batchers[_linear] = _batch_linear
