"""Which rules an operation's values need."""

from collections.abc import Callable

from pac_array._core.convolution import Convolution, planned
from pac_array._core.pieces import by_pieces
from pac_array._engines import Ready
from pac_array._problem import Operation
from pac_array._values import integers, missing, nonfinite, structure, tolerance

NAN_POLICIES: dict[str, Callable[[Operation, Convolution], Ready]] = {
    "propagate": nonfinite.propagating,
    "omit": missing.omitting,
    "raise": nonfinite.raising,
    "unchecked": tolerance.vouched,
}


def ready(operation: Operation, convolution: Convolution | None = None) -> Ready:
    """Wrap a convolution of the operation's problem, by default the one that is planned for it."""
    convolution = convolution or planned(operation.problem, operation.engine, operation.method)
    rule = integers.exact if operation.exact else NAN_POLICIES[operation.nan_policy]
    if operation.problem.is_empty:
        return convolution.run
    if rule is missing.omitting and not operation.problem.is_plain:
        return by_pieces(operation, ready)
    convolution = tolerance.cheapest(operation, convolution)
    return structure.noticing(operation, convolution.plan.nanoseconds, rule(operation, convolution))
