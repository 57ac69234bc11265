"""The three convolutions that a `Convolver`'s filter defines: itself, its adjoint, its inverse."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pac_array._api.checks.arguments import follow
from pac_array._api.checks.options import Options, describe, result_dtypes
from pac_array._api.layers import with_inputs
from pac_array._api.operators import inversion
from pac_array._arrays.dispatch import copy, namespace, stream_safe
from pac_array._arrays.dtypes import cast
from pac_array._arrays.library import Array
from pac_array._arrays.operations import reversed_conjugate
from pac_array._arrays.terms import zero_inserted
from pac_array._arrays.windows import added, fold, folded
from pac_array._core.convolution import Convolution, plan_convolution
from pac_array._engines.interface import BoundCall
from pac_array._frameworks import bridges
from pac_array._problem import Operation, Problem, Shape
from pac_array._values.integers import add_exactly
from pac_array._values.tolerance import cheapest

# Below this many outputs, a copy of the result is cheap beside the calls for the margins.
MARGIN_OUTPUTS = 1 << 18

Apply = Callable[[Array], Array]


class BoundFilter(NamedTuple):
    """An operation with its filter, for inputs of one library, device and dtype."""

    operation: Operation
    convolution: Convolution
    h: Array

    @classmethod
    def of(cls, operation: Operation, h: Array, workers: int | None) -> "BoundFilter":
        """Plan the operation, and transform its filter."""
        plain = plan_convolution(operation.problem, operation.engine, operation.method, True)
        if cheapest(operation, plain) is not plain:
            plain = plan_convolution(operation.problem, operation.engine, "direct", True)
        return cls(operation, plain.prepare(h, workers), stream_safe(h))

    def batched(self, leading: Shape) -> "BoundFilter":
        """Return the same with batch axes in front."""
        if not leading:
            return self
        convolution = self.convolution.batched(leading)
        h = namespace(self.h).reshape(self.h, convolution.problem.h_shape)
        return BoundFilter(self.operation._replace(problem=convolution.problem), convolution, h)


def bind(
    h: Array,
    shape: Shape,
    dtypes: tuple[str, ...],
    options: Options,
    like: Array,
    workers: int | None,
) -> BoundFilter:
    """Return the convolution itself, for inputs that lie where `like` does."""
    h = follow(h, like)
    operation, arrange = describe(shape, h, dtypes, like, options)
    return BoundFilter.of(operation, arrange(h) if arrange else h, workers)


def invert(
    forward: BoundFilter,
    spectrum: Array,
    regularization: float,
    precision: float,
    workers: int | None,
) -> BoundFilter:
    """Return the regularised inverse of a circular convolution, which is another."""
    operation, problem = forward.operation, forward.operation.problem
    working = result_dtypes((operation.dtype,), forward.h)[1]
    if spectrum is None:
        spectrum = inversion.eigenvalues(forward.h, problem, operation.engine, workers)
    else:
        spectrum = inversion.widened(follow(spectrum, forward.h))
        spectrum = namespace(spectrum).reshape(spectrum, problem.h_shape)
    spectrum = inversion.inverted(spectrum, problem, regularization, precision)
    g = inversion.filter_with(spectrum, problem.convolved, operation.engine, workers)
    g = copy(cast(namespace(g).real(g) if problem.is_real else g, working))
    axes = (
        a._replace(samples=a.outputs, taps=k, outputs=a.samples)
        for a, k in zip(problem.axes, g.shape, strict=True)
    )
    inverse = operation._replace(
        problem=Problem(tuple(axes), working, "wrap"),
        dtype=working if operation.exact else operation.dtype,
        method="standard" if operation.method == "standard" else "auto",
        nan_policy=operation.nan_policy.replace("omit", "propagate"),
        rtol=None,
    )
    return BoundFilter.of(inverse, g, workers)


def adjoint(forward: BoundFilter, like: Array, workers: int | None) -> tuple[BoundCall, Array]:
    """Return the conjugate transpose with its filter. It takes the same spectrum."""
    problem, method = forward.operation.problem, forward.convolution.plan.method
    h = stream_safe(reversed_conjugate(forward.h, problem.convolved))
    policy = forward.operation.nan_policy.replace("omit", "propagate")
    operation = forward.operation._replace(nan_policy=policy, method=method)
    # Folding a large result means a copy, which adds half to the time of a direct sum.
    apart = (
        isinstance(like, np.ndarray)
        and problem.folds
        and problem.reaches_all
        and method == "direct"
    )
    pieces = _pieces(problem, apart and math.prod(problem.x_shape) >= MARGIN_OUTPUTS)
    shared = [forward.convolution.adjoint(pieces[0], h, workers), *[None] * len(pieces[1:])]
    layers = [
        bridges.bind(operation._replace(problem=piece), convolution, like)
        for piece, convolution in zip(pieces, shared, strict=True)
    ]
    ready = _folded(layers, pieces, problem, operation.exact)
    return with_inputs(
        ready, lambda y: zero_inserted(y, problem)
    ) if problem.is_strided else ready, h


def as_matrix(forward: Apply, back: Apply, x_shape: Shape, y_shape: Shape, dtype: str) -> Any:
    """Return a convolution and its adjoint as SciPy's `LinearOperator`."""
    from scipy.sparse.linalg import LinearOperator

    def on_columns(apply: Apply, shape: Shape) -> Apply:
        return lambda m: apply(np.asarray(m).T.reshape(-1, *shape)).reshape(m.shape[1], -1).T

    return LinearOperator(
        (math.prod(y_shape), math.prod(x_shape)),
        matvec=lambda x: forward(np.asarray(x).reshape(x_shape)).reshape(-1),
        rmatvec=lambda y: back(np.asarray(y).reshape(y_shape)).reshape(-1),
        matmat=on_columns(forward, x_shape),
        rmatmat=on_columns(back, y_shape),
        dtype=np.dtype(dtype),
    )


def _pieces(problem: Problem, margins_apart: bool) -> list[Problem]:
    """Cut the adjoint into windows. The first covers x, and any others are slabs around it."""
    whole, margins = problem.adjoint(), []
    axes = list(whole.axes)
    for index in problem.convolved if margins_apart else ():
        (first, count), extent = problem.axes[index].reach, problem.x_shape[index]
        start = axes[index].start - first
        for begin, end in [(first, 0), (extent, first + count), (0, extent)]:
            axes[index] = axes[index]._replace(outputs=end - begin, start=start + begin)
            if end > begin != 0:
                margins.append(dataclasses.replace(whole, axes=tuple(axes)))
    return [dataclasses.replace(whole, axes=tuple(axes)), *margins]


def _folded(
    layers: Sequence[BoundCall], pieces: Sequence[Problem], problem: Problem, exact: bool
) -> BoundCall:
    """Add up the results of some pieces, each on the elements of x that its outputs stand for."""
    if not problem.folds:
        return layers[0]
    fits = len(pieces) > 1  # The first then covers x.

    @np.errstate(all="ignore")
    def add(*results: Array) -> Array:
        if not fits:
            return folded(results[0], problem)
        (x, _), *margins = (fold(z, p, problem) for z, p in zip(results, pieces, strict=True))
        for margin in margins:
            x = added(x, *margin)
        return results[0]

    def call(y: Array, h: Array, out: Array, workers: int | None) -> Array:
        margins = [layer(y, h, None, workers) for layer in layers[1:]]  # Before `out` may spoil y.
        results = layers[0](y, h, out if fits and not exact else None, workers), *margins
        x = add_exactly(add, *results) if exact else add(*results)
        return x if fits or out is not None else copy(x)

    return call
