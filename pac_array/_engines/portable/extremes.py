"""The least and the greatest magnitude in each cell of an array."""

import math
from typing import Any

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import cast
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import to_host
from pac_array._arrays.windows import extended
from pac_array._problem import Problem, Shape


def cell_extremes(x: Array, problem: Problem, cell: Shape, workers: int | None) -> tuple[Any, Any]:
    """Return two NumPy tables, for the outputs of a problem with one tap: a window of x.

    The window is whole cells, which are one element thick along batch axes. A NaN counts as the
    greatest of all. The magnitude of a complex number may be that of its larger part.
    """
    xp = namespace(x)
    sizes = xp.abs(extended(cast(x, problem.dtype), problem, problem.fill))
    shape = [
        n for length, side in zip(sizes.shape, cell, strict=True) for n in (length // side, side)
    ]
    sizes, axes = xp.reshape(sizes, tuple(shape)), tuple(range(1, len(shape), 2))
    missing = xp.isnan(sizes)
    least = xp.min(xp.where(missing, xp.full_like(sizes, math.inf), sizes), axis=axes)
    least = xp.where(xp.all(missing, axis=axes), xp.full_like(least, math.nan), least)
    return to_host(least), to_host(xp.max(sizes, axis=axes))
