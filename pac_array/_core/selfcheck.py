"""The trial that an engine passes on a real device before it is trusted with a user's data."""

from collections.abc import Callable

import numpy as np

from pac_array._arrays import Array, namespace
from pac_array._engines import Executor
from pac_array._engines.portable.executor import PortableExecutor
from pac_array._plan import Plan
from pac_array._planning.costs import Model
from pac_array._planning.planner import make_plan
from pac_array._problem import Axis, Problem

# Between them: outer passes, both precisions, packed and complex data, a boundary and a batch.
TRIALS = (
    Problem((Axis(12_000, 3000, 12_000, 1499),), "float32", "reflect"),
    Problem((Axis(3, 1, 3, batch=True), Axis(20, 20, 20), Axis(48, 48, 48)), "complex128", "wrap"),
)
TOLERANCE_EPSILONS = 30


def try_out(
    model: Model, executor: Callable[[Plan], Executor], send: Callable[[Array], Array]
) -> None:
    """Raise unless an executor agrees with the portable one on the device that `send` reaches."""
    rng = np.random.default_rng(0)
    for problem in TRIALS:
        parts = (rng.standard_normal((2, *problem.shape(role))) for role in ("x", "h"))
        x, h = (
            send((a if problem.is_real else a + 1j * b).astype(problem.dtype)) for a, b in parts
        )
        plan, xp = make_plan(problem, model, "pac"), namespace(x)
        ours, expected = (
            run(plan).convolve(x, h, None, None) for run in (executor, PortableExecutor)
        )
        error = float(xp.max(xp.abs(ours - expected)) / xp.max(xp.abs(expected)))
        if not error <= TOLERANCE_EPSILONS * np.finfo(problem.dtype).eps:
            raise ArithmeticError(
                f"it differs from the portable engine by {error:.1e} on a {problem.dtype} trial"
            )
