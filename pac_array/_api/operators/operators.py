"""The three linear maps that a filter defines: the convolution, its inverse and its adjoint.

Each map is a convolution again, so each runs on the ordinary engines.

- The inverse of a circular convolution is circular. `inversion.py` computes its filter.
- The adjoint convolves y with the reversed conjugate of h. If the boundary repeats elements of x
  past its ends, as "reflect" does, the adjoint also has outputs outside x. These *margins* are then
  *folded*: each output is added to the element of x that the boundary puts at its position.
  `Problem.folds` says whether a problem's adjoint needs that.

The functions here set a map up, once for each shape. The closures that they return run on each
call.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pac_array._api.builtins import POLICIES_THAT_TAKE_OUT
from pac_array._api.checks.arguments import to_device_of
from pac_array._api.checks.options import Options, describe, result_dtypes
from pac_array._api.layers import with_changed_inputs
from pac_array._api.operators import inversion
from pac_array._arrays.dispatch import copy, detached, library, namespace, stream_safe
from pac_array._arrays.dtypes import cast
from pac_array._arrays.library import Array
from pac_array._arrays.operations import reversed_conjugate
from pac_array._arrays.terms import zero_inserted
from pac_array._arrays.windows import add_at, fold_box, folded
from pac_array._core.convolution import Convolution, plan_convolution
from pac_array._engines.interface import BoundCall, BuiltinCall
from pac_array._frameworks import bridges
from pac_array._problem import Operation, Problem, Shape
from pac_array._separable import structure
from pac_array._values.integers import add_exactly
from pac_array._values.tolerance import direct_if_cheaper

# If x has at least this many elements, the adjoint may compute its margins in separate calls. With
# fewer, those calls cost more than the copy of the result that they save.
MARGIN_OUTPUTS = 1 << 18

ArrayMap = Callable[[Array], Array]


class BoundFilter(NamedTuple):
    """An operation with its prepared filter, for inputs of one library, device and dtype."""

    operation: Operation
    convolution: Convolution
    """The plan and its executor, which holds the prepared filter."""
    h: Array
    """The taps, in the problem's shape, for the layers that need more than the prepared filter."""

    @classmethod
    def prepare(cls, operation: Operation, h: Array, workers: int | None) -> "BoundFilter":
        """Plan the operation, and prepare its filter `h`."""
        problem = operation.problem
        # With `reused`, the planner does not count the time to transform the filter.
        convolution = plan_convolution(problem, operation.engine, operation.method, reused=True)
        # `direct_if_cheaper` only decides here, because its own plan is not for a reused filter.
        rtol_favours_direct_sum = direct_if_cheaper(operation, convolution) is not convolution
        if rtol_favours_direct_sum:
            convolution = plan_convolution(problem, operation.engine, "direct", reused=True)
        return cls(operation, convolution.prepare(h, workers), stream_safe(h))

    def batched(self, batch_shape: Shape) -> "BoundFilter":
        """Return the same prepared filter, for inputs that have these batch axes in front."""
        if not batch_shape:
            return self
        convolution = self.convolution.batched(batch_shape)
        operation = self.operation._replace(problem=convolution.problem)
        h = namespace(self.h).reshape(self.h, convolution.problem.h_shape)
        return BoundFilter(operation, convolution, h)

    def builtin(self, x: Array, y_shape: Shape) -> BuiltinCall | None:
        """Return a built-in for arrays like x, if the call is small and needs no layer."""
        operation = self.operation
        plan = self.convolution.plan
        if type(x) is not np.ndarray or plan.nanoseconds > structure.LEAD_NANOSECONDS:
            return None
        needs_certifying = operation.rtol is not None and plan.method != "direct"
        needs_cast = operation.dtype != operation.problem.dtype
        if needs_certifying or needs_cast or operation.nan_policy not in POLICIES_THAT_TAKE_OUT:
            return None
        return self.convolution.builtin(x, y_shape, check=operation.nan_policy != "unchecked")


def lasting_copy(array: Array) -> Array:
    """Return a copy of the user's array that later calls can use, whatever mode they run in.

    A copy made in torch's inference mode, for one, could never take part in a gradient.
    """
    record = library(array)
    if not record.recorded(array):  # `outside_trace` turns torch's recording back on.
        array = detached(array)
    with record.outside_trace():
        return stream_safe(copy(array))


def prepare_forward(
    h: Array,
    x_shape: Shape,
    dtypes: tuple[str, ...],
    options: Options,
    like: Array,
    workers: int | None,
) -> BoundFilter:
    """Check the options, and prepare `h` for inputs in the library and on the device of `like`.

    The dtype of the result is promoted from all of `dtypes`.
    """
    h = to_device_of(h, like)
    operation, arrange_h = describe(x_shape, h, dtypes, like, options)
    if arrange_h:
        h = arrange_h(h)
    return BoundFilter.prepare(operation, h, workers)


def prepare_inverse(
    forward: BoundFilter,
    eigenvalues: Array,
    how: inversion.Inversion,
    data_epsilon: float,
    workers: int | None,
) -> BoundFilter:
    """Return the inverse of the circular convolution `forward`, with the options `how` of `solve`.

    `eigenvalues` is the spectrum of `forward` if the user gave that, and else None. `data_epsilon`
    is the machine epsilon of the array that the user gave, be it the spectrum or the filter.
    """
    operation = forward.operation
    problem = operation.problem
    _, working_dtype = result_dtypes((operation.dtype,), like=forward.h)
    if eigenvalues is None:
        spectrum = inversion.spectrum_from_filter(forward.h, problem, operation.engine, workers)
    else:
        spectrum = inversion.as_precise_complex(to_device_of(eigenvalues, forward.h))
        spectrum = namespace(spectrum).reshape(spectrum, problem.h_shape)

    known = inversion.Spectrum(spectrum, data_epsilon, is_computed=eigenvalues is None)
    spectrum = inversion.invert_spectrum(known, problem, how)
    inverse_h = inversion.filter_from_spectrum(
        spectrum, problem.convolved, operation.engine, workers
    )
    if problem.is_real:
        inverse_h = namespace(inverse_h).real(inverse_h)
    inverse_h = copy(cast(inverse_h, working_dtype))

    # The inverse takes y to x, and its filter fills the whole period.
    axes = tuple(
        axis._replace(samples=axis.outputs, taps=taps, outputs=axis.samples)
        for axis, taps in zip(problem.axes, inverse_h.shape, strict=True)
    )
    inverse = operation._replace(
        problem=Problem(axes, working_dtype, boundary="wrap"),
        dtype=working_dtype if operation.exact else operation.dtype,  # Integers solve to floats.
        # The planner chooses a method for the new filter, unless the user asked for "standard".
        method="standard" if operation.method == "standard" else "auto",
        nan_policy=_without_omit(operation.nan_policy),
        rtol=None,
    )
    return BoundFilter.prepare(inverse, inverse_h, workers)


def _without_omit(nan_policy: str) -> str:
    """Return the NaN policy of the adjoint and the inverse, to which "omit" does not apply."""
    return "propagate" if nan_policy == "omit" else nan_policy


def bind_adjoint(
    forward: BoundFilter, like: Array, workers: int | None
) -> tuple[BoundCall, BoundFilter]:
    """Return the bound call of the conjugate transpose, and its filter.

    The call takes that filter's taps as its h. Unless the problem folds or is strided, the call is
    just the convolution by that filter.

    The call takes arrays in the library of `like`. Where the plan allows, it shares the prepared
    spectrum of `forward`.
    """
    problem = forward.operation.problem
    method = forward.convolution.plan.method
    h = stream_safe(reversed_conjugate(forward.h, problem.convolved))
    nan_policy = _without_omit(forward.operation.nan_policy)
    operation = forward.operation._replace(nan_policy=nan_policy, method=method)

    # If x and its margins are computed as one array, x must then be copied out of that array. On a
    # large result, the copy adds 50 % to the time of a direct sum. `reaches_all` says that the
    # forward problem reads all of x, so that all of x is among the adjoint's outputs.
    separate_margins = (
        isinstance(like, np.ndarray)
        and problem.folds
        and problem.reaches_all
        and method == "direct"
        and math.prod(problem.x_shape) >= MARGIN_OUTPUTS
    )
    # A region is the problem for a box of the adjoint's outputs.
    regions = _interior_and_margins(problem) if separate_margins else [problem.adjoint()]

    main_region, *margins = regions
    convolution = forward.convolution.adjoint(main_region, h, workers)
    adjoint = BoundFilter(operation._replace(problem=main_region), convolution, h)
    region_calls = [bridges.bind(adjoint.operation, convolution, like)]
    for margin in margins:  # Given no convolution, `bind` plans one.
        margin_operation = operation._replace(problem=margin)
        region_calls.append(bridges.bind(margin_operation, convolution=None, like=like))

    bound_call = _with_folding(region_calls, regions, problem, operation.exact)
    if problem.is_strided:  # The adjoint of dropping outputs puts zeros in their place.
        bound_call = with_changed_inputs(bound_call, change_x=lambda y: zero_inserted(y, problem))
    return bound_call, adjoint


def _interior_and_margins(problem: Problem) -> list[Problem]:
    """Divide the outputs of the adjoint of `problem` into boxes, and return a problem for each.

    The first box is x itself. The others are the margins before and after x along each convolved
    axis. A margin spans only x along the earlier axes, and all the outputs along the later axes, so
    each corner belongs to exactly one margin.
    """
    adjoint = problem.adjoint()
    axes = list(adjoint.axes)
    margins = []
    for index in problem.convolved:
        axis = adjoint.axes[index]
        samples = problem.x_shape[index]
        # The adjoint has an output for each of `count` positions of the extended x, from position
        # `first` on. A negative position lies before x.
        first, count = problem.axes[index].reach
        start_of_x = axis.start - first  # The `start` that makes position 0 the first output.
        before_x = first, 0
        after_x = samples, first + count
        for begin, end in (before_x, after_x):
            if end > begin:
                axes[index] = axis._replace(outputs=end - begin, start=start_of_x + begin)
                margins.append(dataclasses.replace(adjoint, axes=tuple(axes)))
        axes[index] = axis._replace(outputs=samples, start=start_of_x)
    interior = dataclasses.replace(adjoint, axes=tuple(axes))
    return [interior, *margins]


def _with_folding(
    region_calls: Sequence[BoundCall], regions: Sequence[Problem], problem: Problem, exact: bool
) -> BoundCall:
    """Return the call that computes each region of an adjoint, and folds the margins onto x.

    `regions` is either the whole adjoint of `problem` alone, or its interior followed by its
    margins. `exact` says that the data is integers, whose sums must be checked for overflow.
    """
    main_call, *margin_calls = region_calls
    if not problem.folds:
        return main_call
    separate_margins = len(regions) > 1

    @np.errstate(all="ignore")  # NumPy must not warn of an overflow, or of inf - inf.
    def fold_onto_x(*results: Array) -> Array:
        """Take the result of each region, and return an array with the shape of x."""
        if not separate_margins:
            return folded(results[0], problem)
        # `fold_box` returns a box of values, and the position of its corner in x.
        boxes = [
            fold_box(result, region, problem)
            for result, region in zip(results, regions, strict=True)
        ]
        interior, _ = boxes[0]
        for values, corner in boxes[1:]:
            interior = add_at(interior, values, corner)
        return results[0]  # `interior` is a NumPy view of this array, and was changed in place.

    def call(y: Array, h: Array, out: Array, workers: int | None) -> Array:
        # The margins come first, because `out` may overlap y.
        margins = [margin_call(y, h, None, workers) for margin_call in margin_calls]
        # Only the interior has the shape of `out`. Integers are added up in a new array.
        main_out = out if separate_margins and not exact else None
        main = main_call(y, h, main_out, workers)
        x = add_exactly(fold_onto_x, main, *margins) if exact else fold_onto_x(main, *margins)
        if separate_margins or out is not None:  # An outer layer copies x to `out` if need be.
            return x
        return copy(x)  # x may be a view into the larger array that includes the margins.

    return call


def as_scipy_operator(
    forward: ArrayMap, adjoint: ArrayMap, x_shape: Shape, y_shape: Shape, dtype: str
) -> Any:
    """Return a convolution and its adjoint as a `LinearOperator` on flattened arrays."""
    from scipy.sparse.linalg import LinearOperator

    def on_columns(apply: ArrayMap, input_shape: Shape) -> ArrayMap:
        """Return the function that maps all the columns of a matrix, as one batch."""

        def apply_to_matrix(matrix: Array) -> Array:
            batch = np.asarray(matrix).T.reshape(-1, *input_shape)
            return apply(batch).reshape(matrix.shape[1], -1).T

        return apply_to_matrix

    return LinearOperator(
        (math.prod(y_shape), math.prod(x_shape)),
        matvec=lambda x: forward(np.asarray(x).reshape(x_shape)).reshape(-1),
        rmatvec=lambda y: adjoint(np.asarray(y).reshape(y_shape)).reshape(-1),
        matmat=on_columns(forward, x_shape),
        rmatmat=on_columns(adjoint, y_shape),
        dtype=np.dtype(dtype),
    )
