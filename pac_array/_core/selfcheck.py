"""The self-check that an engine must pass on its device before it gets a user's data."""

from collections.abc import Callable

import numpy as np

from pac_array._arrays.library import Array
from pac_array._arrays.transfers import to_host
from pac_array._engines.interface import TransformExecutor
from pac_array._engines.portable.executor import PortableExecutor
from pac_array._plan.plan import Plan
from pac_array._planner.costs.model import CostModel
from pac_array._planner.costs.portable import PortableModel
from pac_array._planner.planner import make_plan
from pac_array._problem import Axis, Problem

# These problems, each with its method, cover tiles of several launches, both precisions, packed and
# complex data, boundaries and a batch.
TRIALS = {
    Problem((Axis(12_000, 3000, 14_999),), "float32"): "pac",
    Problem(
        (Axis(3, 1, 3, batch=True), Axis(20, 20, 20), Axis(48, 48, 48)), "complex128", "wrap"
    ): "pac",
    Problem((Axis(100, 5, 100, 2),) * 2, "float32", "reflect"): "direct",
}
TOLERANCE_EPSILONS = 30


def try_out(
    model: CostModel, executor: Callable[[Plan], TransformExecutor], send: Callable[[Array], Array]
) -> None:
    """Raise unless `executor` agrees with the portable engine. `send` copies to its device."""
    rng = np.random.default_rng(0)
    for problem, method in TRIALS.items():
        parts = (rng.standard_normal((2, *problem.shape(role))) for role in ("x", "h"))
        x, h = ((a if problem.is_real else a + 1j * b).astype(problem.dtype) for a, b in parts)
        ours = executor(make_plan(problem, model, method)).convolve(send(x), send(h), None, None)
        expected = PortableExecutor(make_plan(problem, PortableModel())).convolve(x, h, None, None)
        # Subtracting on the device also tests the kernels of the array library itself.
        error = np.abs(to_host(ours - send(expected))).max() / np.abs(expected).max()
        if not error <= TOLERANCE_EPSILONS * np.finfo(problem.dtype).eps:
            raise ArithmeticError(
                f"it differs from the portable engine by {error:.1e} on a {problem.dtype} trial"
            )
