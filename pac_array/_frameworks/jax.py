"""JAX: concrete arrays on the CPU are viewed with NumPy, and the portable engine is traced."""

from collections.abc import Callable

from pac_array._arrays import Array, readable, send, to_host
from pac_array._core.convolution import Convolution, Ready
from pac_array._problem import Operation
from pac_array._values import nonfinite, rules


def ready(operation: Operation, convolution: Convolution | None = None) -> Ready:
    """Return the layer for JAX arrays."""
    inner = rules.ready(operation, convolution)
    if operation.engine == "simd":
        return lambda x, h, out, workers: send(inner(to_host(x), to_host(h), None, workers), x)
    if operation.exact or 0 in operation.problem.y_shape:
        return inner
    unchecked = rules.ready(operation._replace(nan_policy="unchecked"), convolution)

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if readable(x) and readable(h):
            return inner(x, h, out, workers)
        if operation.nan_policy == "raise":
            raise ValueError(
                "nan_policy='raise' needs values, which a traced array does not have. Use "
                "nan_policy='unchecked' here, and check the inputs outside the traced function."
            )
        if operation.nan_policy == "omit":
            return nonfinite.omit(operation, ready, x, h, workers)
        return unchecked(x, h, None, workers)

    return call


def viewed(apply: Callable[[Array, Array], Array], adjoint: object, x: Array, out: Array) -> Array:
    """Apply a linear map of NumPy arrays to a concrete array."""
    return send(apply(to_host(x), None), x)
