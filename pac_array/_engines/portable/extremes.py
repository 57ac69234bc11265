"""Find the least and the greatest magnitude in each cell of an array, with Array API calls.

The error bounds of `_values/` use these extremes to certify whole cells. This runs on each call
that needs such a bound.
"""

import math

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import cast
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import to_host
from pac_array._arrays.windows import extended
from pac_array._problem import Problem, Shape


def cell_extremes(
    x: Array, problem: Problem, cell: Shape, workers: int | None
) -> tuple[Array, Array]:
    """Return the least and the greatest magnitudes, as NumPy arrays with an entry for each cell.

    `problem` has a single tap, so its outputs are just a window of x, with the boundary applied.
    That window consists of whole cells of the shape `cell`, which is 1 along batch axes.
    `workers` is ignored.

    A NaN counts as greater than any number. So a cell's greatest magnitude is NaN if any of its
    elements is, and its least magnitude is NaN only if all are. For a complex number this function
    takes the modulus, but another engine's may take the larger of the two parts.
    """
    xp = namespace(x)
    magnitudes = xp.abs(extended(cast(x, problem.dtype), problem, problem.fill))

    # Reshape to (cells along axis 0, cell[0], cells along axis 1, cell[1], ...).
    shape: list[int] = []
    for length, side in zip(magnitudes.shape, cell, strict=True):
        shape += length // side, side
    magnitudes = xp.reshape(magnitudes, tuple(shape))
    within_cell = tuple(range(1, len(shape), 2))

    is_nan = xp.isnan(magnitudes)
    # `min` would return NaN for a cell with any NaN, so it gets infinities in their place.
    least = xp.min(
        xp.where(is_nan, xp.full_like(magnitudes, math.inf), magnitudes), axis=within_cell
    )
    least = xp.where(xp.all(is_nan, axis=within_cell), xp.full_like(least, math.nan), least)
    greatest = xp.max(magnitudes, axis=within_cell)
    return to_host(least), to_host(greatest)
