"""A chain of passes on NumPy arrays, planned and ready to run."""

from collections.abc import Callable, Sequence

import numpy as np

from pac_array._arrays import Array
from pac_array._cache import cache
from pac_array._core.engines import engine
from pac_array._engines import Chaining
from pac_array._plan.passes import Pass
from pac_array._planning.passes import chain_plan

Chained = Callable[[Array, Array, int | None], Array]
"""Takes x, out and workers, like a `Ready` that has its filter."""


def _planned(name: str, passes: tuple[Pass, ...]) -> Chaining:
    return engine(name).chain(chain_plan(passes, engine(name).model()))


def chained(name: str, passes: tuple[Pass, ...], weights: Sequence[Array]) -> Chained:
    """Return the passes on the engine of this name, each with its weights."""
    chain = cache.build(_planned, name, passes)
    prepared, last = chain.prepare(weights), passes[-1]
    new_result = engine(name).allocator(last.problem.y_shape, np.dtype(last.stored))

    def call(x: Array, out: Array, workers: int | None) -> Array:
        y = new_result() if out is None or np.may_share_memory(x, out) else out
        chain.run(x, prepared, y, workers)
        return y

    return call
