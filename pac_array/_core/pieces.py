"""Strides and summed axes, for an executor or a layer that takes only plain problems.

The problem is computed as a sum of *pieces*. Each piece is the same plain problem, on another slice
of the summed axes. It computes every output, and the strides are applied afterwards by slicing.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pac_array._arrays.dispatch import copy
from pac_array._arrays.library import Array
from pac_array._arrays.terms import repeated, slice_batch, strided, summed
from pac_array._engines.interface import Executor, PreparedFilter
from pac_array._engines.retries import Fallback, NonFinite, no_retries
from pac_array._plan.limits import PIECE_OUTPUTS
from pac_array._problem import Operation, Problem


def _parts(array: Array, problem: Problem, piece: Problem) -> Iterator[Array]:
    """Yield the slice of x or of h that each piece takes.

    Along a summed axis, which has `terms` elements, each piece takes the next ``piece.y_shape[n]``.
    """
    axes = [n for n in problem.summed if n not in piece.summed]
    starts = (range(0, problem.axes[n].terms, piece.y_shape[n]) for n in axes)
    for corner in itertools.product(*starts):
        sliced = array
        for n, start in zip(axes, corner, strict=True):
            sliced = slice_batch(sliced, n - array.ndim, start, start + piece.y_shape[n])
        yield sliced


@np.errstate(all="ignore")
def _total(problem: Problem, piece: Problem, results: Iterator[Array]) -> Array:
    """Add up the results of the pieces. Pairwise summation keeps the rounding small.

    Return an empty `NonFinite` as soon as a piece returns any `NonFinite`.
    """
    pending: list[Array] = []  # Sums of 2^k results, one for each set bit of `done`.
    for done, y in enumerate(results, 1):
        if type(y) is NonFinite:
            return NonFinite()
        y = summed(strided(y, problem), problem)  # Apply the strides, and sum within the piece.
        # As in a binary counter, each carry joins two sums of equally many results.
        trailing_zeros = (done & -done).bit_length() - 1
        for _ in range(trailing_zeros):
            y = pending.pop() + y
        pending.append(y)
    y = functools.reduce(operator.add, pending)
    if y.shape != piece.y_shape:  # It may be a strided view of a much larger array.
        y = copy(y)
    return repeated(y, problem)  # Expand any batch axis along which neither x nor h varies.


def by_pieces(
    operation: Operation, layer: Callable[[Operation], Callable[..., Array]]
) -> Callable[..., Array]:
    """Return the call for any operation, given a `layer` that binds only plain ones."""
    problem = operation.problem
    piece = problem.piece(PIECE_OUTPUTS)
    run = layer(operation._replace(problem=piece))

    def call(x: Array, h: Array, out: Array, *options: Any) -> Array:
        pairs = zip(_parts(x, problem, piece), _parts(h, problem, piece), strict=True)
        # No piece is given `out`, so each returns a new array.
        results = (run(x_part, h_part, None, *options) for x_part, h_part in pairs)
        return _total(problem, piece, results)

    return call


class Pieces:
    """An `Executor` for a `problem` that is not plain.

    `make` takes the prepared filter of one piece, or None, and returns an executor for `piece`.
    """

    def __init__(
        self,
        problem: Problem,
        piece: Problem,
        make: Callable[[PreparedFilter | None], Executor],
        prepared: PreparedFilter | None,
    ) -> None:
        self._problem = problem
        self._piece = piece
        self._unprepared = make(None)
        # A prepared filter is a list, with the `PreparedFilter` of each piece.
        self._prepared = [make(part) for part in prepared.values] if prepared else None
        self.nbytes = self._unprepared.nbytes

    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        filters = _parts(h, self._problem, self._piece)
        return PreparedFilter([self._unprepared.prepare(taps, workers) for taps in filters])

    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        signals = _parts(x, self._problem, self._piece)
        # Pair the executor of each piece with its taps, which a prepared executor does not need.
        if self._prepared:
            filters = ((executor, None) for executor in self._prepared)
        else:
            filters = ((self._unprepared, taps) for taps in _parts(h, self._problem, self._piece))
        # A piece only reports an inf or a NaN, and the caller then redoes the whole sum.
        fallback = no_retries if fallback else None
        results = (
            executor.convolve(signal, taps, out=None, workers=workers, fallback=fallback)
            for signal, (executor, taps) in zip(signals, filters, strict=False)
        )
        return _total(self._problem, self._piece, results)
