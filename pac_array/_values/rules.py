"""Which rules an operation's values need."""

from collections.abc import Callable

from pac_array._core.convolution import Convolution, planned
from pac_array._core.pieces import by_pieces
from pac_array._engines.interface import BoundCall
from pac_array._problem import Operation
from pac_array._separable import structure
from pac_array._values import integers, missing, nonfinite, tolerance

NAN_POLICIES: dict[str, Callable[[Operation, Convolution], BoundCall]] = {
    "propagate": nonfinite.propagating,
    "omit": missing.omitting,
    "raise": nonfinite.raising,
    "unchecked": tolerance.certified,
}


def bind(operation: Operation, convolution: Convolution | None = None) -> BoundCall:
    """Wrap a convolution of the operation's problem, by default the one that is planned for it."""
    convolution = convolution or planned(operation.problem, operation.engine, operation.method)
    rule = integers.exact if operation.exact else NAN_POLICIES[operation.nan_policy]
    if operation.problem.is_empty:
        return convolution.run
    if rule is missing.omitting and not operation.problem.is_plain:
        return by_pieces(operation, bind)
    convolution = tolerance.cheapest(operation, convolution)
    return structure.with_structure_detection(
        operation, convolution.plan.nanoseconds, rule(operation, convolution)
    )
