"""The `simd` engine as two JAX primitives: `pac_convolve`, and `pac_transform` for a linear map.

A *primitive* is an operation that JAX does not look into. It needs a rule for each thing that JAX
does with it: run it, compile it, differentiate it in forward mode (the JVP), transpose it (which
with the JVP gives reverse mode), and batch it for `vmap`. The last three rules are written with the
same primitive, on other problems.

JAX passes a primitive's arrays to each rule by position, and its other parameters by keyword.

A `JaxNode` is called as ``node(x, h, out, workers)``. JAX's arrays are immutable, so `out` is
ignored, and the rules pass None for it.
"""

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
from pac_array._frameworks.jax_sharding import bind_unsharded, result_sharding
from pac_array._problem import Operation, Problem, Shape
from pac_array._values import missing, rules

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # Then we use `jax.pure_callback`, which is stable but copies its result.
    buffer_callback = None

ResultType = tuple[Shape, str]
"""The shape and the dtype of a result."""


def _host_primitive(
    name: str, result_type: Callable[..., ResultType], compute: Callable[..., None]
) -> Any:
    """Return a primitive that runs NumPy code, both when called eagerly and when compiled.

    ``result_type(**parameters)`` describes the result y. ``compute(y, *inputs, **parameters)``
    takes NumPy arrays and fills y. It must not call JAX, which could hang inside a callback.
    """

    def run_eagerly(*arrays: Array, **parameters: Any) -> Array:
        y = aligned_empty(*result_type(**parameters))  # JAX takes aligned memory without a copy.
        compute(y, *map(to_host, arrays), **parameters)
        x = arrays[0]
        if getattr(x, "committed", False):  # The user has put x on particular devices.
            return jax.device_put(y, result_sharding(x, y.shape))
        return jax.device_put(y)

    def run_as_callback(*arrays: Array, **parameters: Any) -> Array:
        def fill_buffers(context: Any, *buffers: Any) -> None:
            """Take JAX's unused context, then the buffer of y, then those of the inputs."""
            compute(*map(np.asarray, buffers), **parameters)

        def return_new_array(*inputs: Array) -> Array:
            y = np.empty(*result_type(**parameters))
            fill_buffers(None, y, *inputs)
            return y

        y_type = jax.ShapeDtypeStruct(*result_type(**parameters))
        if buffer_callback is None:
            return jax.pure_callback(return_new_array, y_type, *arrays)
        return buffer_callback(fill_buffers, y_type)(*arrays)

    def infer_type(*array_types: Any, **parameters: Any) -> Any:
        shape, dtype = result_type(**parameters)
        return array_types[0].update(shape=shape, dtype=np.dtype(dtype), weak_type=False)

    primitive = Primitive(name)
    primitive.def_impl(run_eagerly)
    primitive.def_abstract_eval(infer_type)
    mlir.register_lowering(primitive, mlir.lower_fun(run_as_callback, multiple_results=False))
    return primitive


# The primitive for a convolution. Its arrays are x and h, and its parameters `node` and `workers`.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class JaxNode:
    """One convolution in a JAX graph, without its arrays. It is a bound call for JAX arrays."""

    operation: Operation
    convolution: Convolution | None
    """The convolution that the caller supplied, if any. It may hold a prepared filter."""
    run_on_host: BoundCall
    """The bound call for NumPy arrays, which the primitive runs."""

    @classmethod
    def of(cls, operation: Operation, convolution: Convolution | None = None) -> "JaxNode":
        """Return a new node. If `convolution` is None, the operation is planned as usual."""
        return cls(operation, convolution, rules.bind(operation, convolution))

    def __repr__(self) -> str:
        problem = self.operation.problem
        return f"{problem.x_shape} * {problem.h_shape} -> {problem.y_shape}"

    def __call__(self, x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if not self.operation.exact:  # Integer inputs of an exact operation keep their dtypes.
            dtype = self.operation.problem.dtype
            if dtype_name(x) != dtype:
                x = cast(x, dtype)
            if dtype_name(h) != dtype:
                h = cast(h, dtype)
        return bind_unsharded(_convolve_primitive, x, h, node=self, workers=workers)

    def for_problem(self, problem: Problem) -> "JaxNode":
        """Return a node for `problem` with the same engine, method, NaN policy and `rtol`.

        If the problem is unchanged, that is this node, with any prepared filter that it holds.
        """
        if problem == self.operation.problem:
            return self
        return _unprepared_node(self.operation._replace(problem=problem))


def _unprepared_node(operation: Operation) -> JaxNode:
    """Return a cached node that holds no prepared filter, and so takes any h."""
    return cache.build(JaxNode.of, operation)


def _convolve_result_type(node: JaxNode, workers: int | None) -> ResultType:
    operation = node.operation
    dtype = operation.dtype if operation.exact else operation.problem.dtype
    return operation.problem.y_shape, dtype


def _convolve_on_host(y: Array, x: Array, h: Array, node: JaxNode, workers: int | None) -> None:
    """Fill y. Integers are computed in int64 and then checked, since y may be int32."""
    exact = node.operation.exact
    result = node.run_on_host(x, h, None if exact else y, workers)
    if result is not y:
        y[...] = result
        if exact and not np.array_equal(y, result):
            raise OverflowError(
                f"an exact result from {result.min()} to {result.max()} does not fit {y.dtype}. "
                "Convert an input to floats, or enable 64-bit integers in JAX."
            )


def _convolve_jvp(
    primals: Any, tangents: Any, node: JaxNode, workers: int | None
) -> tuple[Array, Array]:
    """Return y and its tangent, ``conv(dx, h) + conv(x, dh)``. A zero tangent adds no term."""
    x, h = primals
    dx, dh = tangents
    operation = node.operation
    if operation.nan_policy == "omit":
        # Then y is a quotient of ordinary convolutions, and JAX can differentiate that formula.
        convolve = missing.convolve_with(_unprepared_node, workers)
        quotient = functools.partial(missing.quotient_with_rtol, operation, convolve)
        return tuple(jax.jvp(quotient, (x, h), tuple(map(ad.instantiate_zeros, tangents))))

    y = node(x, h, None, workers)
    terms = []
    if type(dx) is not ad.Zero:
        zero_filled = dataclasses.replace(operation.problem, fill=0)  # A constant has no tangent.
        terms.append(node.for_problem(zero_filled)(dx, h, None, workers))
    if type(dh) is not ad.Zero:  # `node` may hold h prepared, and would then ignore dh.
        terms.append(_unprepared_node(operation)(x, dh, None, workers))
    return y, functools.reduce(jnp.add, terms)


def _convolve_transpose(
    cotangent: Array, x: Any, h: Any, node: JaxNode, workers: int | None
) -> tuple[Any, Any]:
    """Return the cotangents of x and h, given that of y.

    JAX asks about one argument, which it marks as undefined. We return None for the other. Unlike
    an adjoint, a transpose in JAX does not conjugate.
    """
    problem = node.operation.problem
    # Put zeros where a stride skipped outputs.
    cotangent = zero_inserted(ad.instantiate_zeros(cotangent), problem)

    def correlate(derived: Problem, signal: Array, taps: Array) -> Array:
        derived_node = _unprepared_node(node.operation._replace(problem=derived))
        return derived_node(signal, jnp.flip(taps, problem.convolved), None, workers)

    if ad.is_undefined_primal(x):
        # The result may reach past the ends of x. `folded` adds those margins to the samples that
        # the boundary copied there.
        with_margins = correlate(problem.adjoint(), cotangent, h)
        return folded(with_margins, problem), None
    reversed_taps = correlate(problem.lags(), x, cotangent)
    return None, jnp.flip(reversed_taps, problem.convolved)


def _convolve_batched(
    arrays: Any, mapped_axes: Any, node: JaxNode, workers: int | None
) -> tuple[Array, int]:
    """Convolve with the axis of `vmap` as a first batch axis. Return y and that axis, which is 0.

    `mapped_axes` says where each array has that axis, with None for an array that lacks it.
    """
    x, h = arrays
    x_axis, h_axis = mapped_axes
    x = x[None] if x_axis is None else jnp.moveaxis(x, x_axis, 0)
    h = h[None] if h_axis is None else jnp.moveaxis(h, h_axis, 0)
    problem = node.operation.problem.mapped(len(x), len(h))  # A length of 1 broadcasts.
    operation = node.operation._replace(problem=problem)
    if h_axis is None and node.convolution is not None and node.convolution.is_prepared:
        # The whole batch shares h, so the prepared filter still serves.
        batched_node = JaxNode.of(operation, node.convolution.batched((len(x),)))
    else:
        batched_node = _unprepared_node(operation)
    return batched_node(x, h, None, workers), 0


_convolve_primitive = _host_primitive("pac_convolve", _convolve_result_type, _convolve_on_host)
ad.primitive_jvps[_convolve_primitive] = _convolve_jvp
ad.primitive_transposes[_convolve_primitive] = _convolve_transpose
batching.primitive_batchers[_convolve_primitive] = _convolve_batched


# The primitive for a transform. Its array is x, and its parameters are `maps` (the linear map and
# its adjoint), `result_type`, and `batch_ndim` (the number of leading axes that `vmap` has added).


def apply_linear_map(apply: Any, adjoint: Any, dtype: str, x: Array) -> Array:
    """Apply a linear map to the JAX array `x`, as a primitive.

    ``apply(x, out)`` and its `adjoint` map NumPy arrays of the complex `dtype` to the same shape.
    """
    return bind_unsharded(
        _transform_primitive,
        cast(x, dtype),
        maps=(apply, adjoint),
        result_type=(x.shape, dtype),
        batch_ndim=0,
    )


def _transform_on_host(
    y: Array, x: Array, maps: Any, result_type: ResultType, batch_ndim: int
) -> None:
    """Fill y. The map is planned for one shape, so the batch axes need a loop."""
    apply, _ = maps
    for index in np.ndindex(x.shape[:batch_ndim]):
        target = y[index]
        result = apply(x[index], target)
        if result is not target:
            target[...] = result


def _transform_transpose(cotangent: Array, x: Any, maps: Any, **parameters: Any) -> list[Array]:
    """Return the cotangent of x. The transpose of a map is ``conj(adjoint(conj(cotangent)))``."""
    apply, adjoint = maps
    conjugate = bind_unsharded(
        _transform_primitive, jnp.conj(cotangent), maps=(adjoint, apply), **parameters
    )
    return [jnp.conj(conjugate)]


def _transform_batched(
    arrays: Any, mapped_axes: Any, maps: Any, result_type: ResultType, batch_ndim: int
) -> tuple[Array, int]:
    """Transform with the axis of `vmap` in front. Return y and that axis, which is 0."""
    x = jnp.moveaxis(arrays[0], mapped_axes[0], 0)
    _, dtype = result_type
    y = bind_unsharded(
        _transform_primitive, x, maps=maps, result_type=(x.shape, dtype), batch_ndim=batch_ndim + 1
    )
    return y, 0


_transform_primitive = _host_primitive(
    "pac_transform", lambda result_type, **_: result_type, _transform_on_host
)
ad.deflinear2(_transform_primitive, _transform_transpose)  # A linear map is its own JVP.
batching.primitive_batchers[_transform_primitive] = _transform_batched
