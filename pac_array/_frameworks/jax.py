"""JAX: on the CPU an operation is one primitive, and elsewhere the portable engine is traced."""

from typing import Any

import jax
import jax.numpy as jnp

from pac_array._arrays.dispatch import readable
from pac_array._arrays.dtypes import cast
from pac_array._arrays.library import Array
from pac_array._arrays.operations import zeros
from pac_array._arrays.terms import strided
from pac_array._arrays.windows import extended
from pac_array._core.convolution import Convolution, planned
from pac_array._engines.interface import BoundCall
from pac_array._frameworks import jax_ops
from pac_array._problem import Operation
from pac_array._values import missing, rules


def bind(operation: Operation, convolution: Convolution | None = None) -> BoundCall:
    """Return the layer for JAX arrays."""
    plain = convolution or planned(operation.problem, operation.engine, operation.method)
    if operation.problem.is_empty:
        return lambda x, *_: zeros(operation.problem.y_shape, operation.dtype, x)
    native = operation.engine == "simd"
    inner = jax_ops.Node.of(operation, plain) if native else rules.bind(operation, plain)

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if operation.exact or (readable(x) and readable(h)):
            return inner(x, h, out, workers)
        if operation.nan_policy == "raise":
            raise ValueError(
                "nan_policy='raise' needs values, which a traced array does not have. Use "
                "nan_policy='unchecked' here, and check the inputs outside the traced function."
            )
        if native:
            return inner(x, h, out, workers)
        if operation.rtol is not None and operation.method != "direct":
            raise ValueError(
                f"rtol={operation.rtol} needs values, which a traced array does not have. "
                "Use method='direct' here, which has that accuracy without reading any."
            )
        if operation.nan_policy == "omit":
            return _omit(operation, x, h)
        return plain.run(x, h, None, workers)

    return call


def _omit(operation: Operation, x: Array, h: Array) -> Array:
    """Trace both ways. The direct sums run only if some weight is too small for the other."""

    def directly() -> Array:
        return missing.quotient(operation, _looped, x, h, None)[0]

    if operation.method == "direct":
        return directly()
    share = missing.least_share(operation.problem.dtype)
    y, doubt = missing.quotient(operation, missing.using(bind, None), x, h, share)
    return jax.lax.cond(jnp.any(doubt), lambda: jnp.where(doubt, directly(), y), lambda: y)


def _looped(operation: Operation, x: Array, h: Array) -> Array:
    """Sum directly, in a graph whose size does not grow with the filter's."""
    problem = operation.problem.unstrided()
    x, h = extended(cast(x, problem.dtype), problem, problem.fill), cast(h, problem.dtype)
    h, taps = jnp.flip(h, problem.convolved), problem.widths
    x_box = [a.samples if a.batch else a.outputs for a in problem.axes]
    h_box = [a.taps if a.batch else 1 for a in problem.axes]

    def add(tap: Array, total: Array) -> Array:
        corner = jnp.unravel_index(tap, taps)
        return total + jax.lax.dynamic_slice(x, corner, x_box) * jax.lax.dynamic_slice(
            h, corner, h_box
        )

    start = jnp.zeros(problem.y_shape, x.dtype)
    return strided(
        jax.lax.fori_loop(0, problem.taps, jax.checkpoint(add), start), operation.problem
    )


def viewed(apply: Any, adjoint: Any, dtype: str, x: Array, out: Array) -> Array:
    """Apply a linear map of complex NumPy arrays."""
    return jax_ops.linear(apply, adjoint, dtype, x)
