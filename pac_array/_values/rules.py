"""Choose the layers that an operation's values need, and wrap its convolution in them.

Integers get the layer of `integers.py`. Floats get the layer of their NaN policy, which also
applies `rtol`. This runs once for each bound call.
"""

from collections.abc import Callable

from pac_array._core.convolution import Convolution, planned
from pac_array._core.pieces import by_pieces
from pac_array._engines.interface import BoundCall
from pac_array._problem import Operation
from pac_array._separable import structure
from pac_array._values import integers, missing, nonfinite, tolerance

NAN_POLICIES: dict[str, Callable[[Operation, Convolution], BoundCall]] = {
    "propagate": nonfinite.propagate_layer,
    "omit": missing.omit_layer,
    "raise": nonfinite.raise_layer,
    "unchecked": tolerance.with_rtol,
}
"""For each `nan_policy`, the function that makes its layer."""


def bind(operation: Operation, convolution: Convolution | None = None) -> BoundCall:
    """Return the bound call for an operation, with the layers for values and for structure.

    `convolution` computes the operation's problem, perhaps with a prepared filter. By default it is
    planned here.
    """
    convolution = convolution or planned(operation.problem, operation.engine, operation.method)
    # An operation is `exact` if its inputs are integers.
    layer = integers.exact_layer if operation.exact else NAN_POLICIES[operation.nan_policy]
    if operation.problem.is_empty:  # There is no term, so the result is zeros or has no outputs.
        return convolution.run
    if layer is missing.omit_layer and not operation.problem.is_plain:
        return by_pieces(operation, bind)  # The layer for "omit" takes only plain problems.
    convolution = tolerance.direct_if_cheaper(operation, convolution)
    inner = layer(operation, convolution)
    return structure.with_structure_detection(operation, convolution.plan.nanoseconds, inner)
