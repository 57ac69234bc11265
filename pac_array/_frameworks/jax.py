"""The layer for JAX arrays, which chooses how an operation enters JAX's trace.

With the `simd` engine, which serves the CPU, the operation is one primitive of `jax_ops.py`. That
primitive sees real values when it runs. With the portable engine, JAX traces each array operation,
so under `jax.jit` no Python code can branch on the values of x or h.
"""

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
    """Return the bound call of an operation for JAX arrays, which may be traced.

    `convolution` may hold a prepared filter. If it is None, the operation is planned here.
    """
    convolution = convolution or planned(operation.problem, operation.engine, operation.method)
    if operation.problem.is_empty:
        return lambda x, *_: zeros(operation.problem.y_shape, operation.dtype, like=x)
    is_primitive = operation.engine == "simd"
    inner: BoundCall
    if is_primitive:
        inner = jax_ops.JaxNode.of(operation, convolution)
    else:
        inner = rules.bind(operation, convolution)

    def call(x: Array, h: Array, out: Array, workers: int | None) -> Array:
        # A traced array is not `readable`. The layer for integers (an exact operation) takes one
        # all the same, since the dtype bounds the values.
        if operation.exact or (readable(x) and readable(h)):
            return inner(x, h, out, workers)
        if operation.nan_policy == "raise":
            raise ValueError(
                "nan_policy='raise' needs values, which a traced array does not have. Use "
                "nan_policy='unchecked' here, and check the inputs outside the traced function."
            )
        if is_primitive:
            return inner(x, h, out, workers)

        # JAX is tracing the portable engine, so the layers that read values cannot be used.
        if operation.rtol is not None and operation.method != "direct":
            raise ValueError(
                f"rtol={operation.rtol} needs values, which a traced array does not have. "
                "Use method='direct' here, which has that accuracy without reading any."
            )
        if operation.nan_policy == "omit":
            return _omit_traced(operation, x, h)
        # "propagate" cannot look for NaNs either, so it runs as "unchecked" does, with no layer.
        return convolution.run(x, h, None, workers)

    return call


def _omit_traced(operation: Operation, x: Array, h: Array) -> Array:
    """Apply ``nan_policy="omit"`` to traced arrays.

    Each output is scaled by sum(h) over its *weight*, which is the sum of the taps that meet no NaN
    (see `_values/missing.py`). Where the weight is too small for the accuracy of a transform, the
    output is uncertain and must be summed directly. The graph holds both methods, and runs the
    direct sums only if some output is uncertain.
    """

    def by_direct_sums() -> Array:
        return missing.quotient(operation, _direct_sum_in_loop, x, h, floor_share=None).y

    if operation.method == "direct":
        return by_direct_sums()
    least_share = missing.least_weight_share(operation.problem.dtype)
    convolve = missing.convolve_with(bind, workers=None)
    y, uncertain, _ = missing.quotient(operation, convolve, x, h, least_share)
    return jax.lax.cond(
        jnp.any(uncertain), lambda: jnp.where(uncertain, by_direct_sums(), y), lambda: y
    )


def _direct_sum_in_loop(operation: Operation, x: Array, h: Array) -> Array:
    """Sum directly, with a JAX loop over the taps, so that the graph does not grow with h.

    The problem must have no summed axis, and "omit" allows none.
    """
    problem = operation.problem.unstrided()
    # With x extended by its boundary and h flipped, y[i] is the sum over j of h[j] * x[i + j].
    x = extended(cast(x, problem.dtype), problem, problem.fill)
    h = jnp.flip(cast(h, problem.dtype), problem.convolved)
    # Each step multiplies one tap by a box of x that is as large as y. Batch axes are taken whole.
    x_box = [axis.samples if axis.batch else axis.outputs for axis in problem.axes]
    h_box = [axis.taps if axis.batch else 1 for axis in problem.axes]

    def add_tap(tap_number: Array, total: Array) -> Array:
        # `widths` is the shape of h with 1 on each batch axis. Its product is `problem.taps`.
        corner = jnp.unravel_index(tap_number, problem.widths)
        samples = jax.lax.dynamic_slice(x, corner, x_box)
        tap = jax.lax.dynamic_slice(h, corner, h_box)
        return total + samples * tap

    # With `checkpoint`, a gradient slices x again instead of storing a box for every tap.
    initial = jnp.zeros(problem.y_shape, x.dtype)
    y = jax.lax.fori_loop(0, problem.taps, jax.checkpoint(add_tap), initial)
    return strided(y, operation.problem)


def apply_linear_map(apply: Any, adjoint: Any, dtype: str, x: Array, out: Array) -> Array:
    """Apply a linear map of complex NumPy arrays to `x`. JAX cannot write to `out`."""
    return jax_ops.apply_linear_map(apply, adjoint, dtype, x)
