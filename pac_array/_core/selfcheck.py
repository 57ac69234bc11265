"""The self-check that an engine must pass on its device before it gets a user's data.

Only the `cuda` engine takes it, once, when it starts.
"""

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
from pac_array._problem import Axis, Problem, Role

# These problems, each with its method, cover tiles of several launches, both precisions, packed and
# complex data, boundaries and a batch.
_LONG_FULL = Axis(samples=12_000, taps=3000, outputs=14_999)
_BATCH = Axis(samples=3, taps=1, outputs=3, batch=True)
_CIRCULAR = [Axis(samples=n, taps=n, outputs=n) for n in (20, 48)]
_CENTRED = Axis(samples=100, taps=5, outputs=100, start=2)
TRIALS = {
    Problem((_LONG_FULL,), "float32"): "pac",
    Problem((_BATCH, *_CIRCULAR), "complex128", boundary="wrap"): "pac",
    Problem((_CENTRED, _CENTRED), "float32", boundary="reflect"): "direct",
}
# The largest error that passes, in machine epsilons times the largest magnitude of the result.
TOLERANCE_EPSILONS = 30


def _random(rng: "np.random.Generator", problem: Problem, role: Role) -> Array:
    """Return a random x or h for a problem."""
    real, imaginary = rng.standard_normal((2, *problem.shape(role)))
    values = real if problem.is_real else real + 1j * imaginary
    return values.astype(problem.dtype)


def try_out(
    model: CostModel, executor: Callable[[Plan], TransformExecutor], send: Callable[[Array], Array]
) -> None:
    """Raise unless `executor` agrees with the portable engine.

    `executor` makes the engine's executor for a plan, and `send` copies an array to its device. The
    caller quotes the error in a message that names the engine, which is the "it" of the error.
    """
    rng = np.random.default_rng(0)
    for problem, method in TRIALS.items():
        x = _random(rng, problem, "x")
        h = _random(rng, problem, "h")
        on_trial = executor(make_plan(problem, model, method))
        result = on_trial.convolve(send(x), send(h), out=None, workers=None)
        portable = PortableExecutor(make_plan(problem, PortableModel()))
        expected = portable.convolve(x, h, out=None, workers=None)
        # Subtracting on the device also tests the kernels of the array library itself.
        error = np.abs(to_host(result - send(expected))).max() / np.abs(expected).max()
        if not error <= TOLERANCE_EPSILONS * np.finfo(problem.dtype).eps:  # A NaN fails too.
            raise ArithmeticError(
                f"it differs from the portable engine by {error:.1e} on a {problem.dtype} trial"
            )
