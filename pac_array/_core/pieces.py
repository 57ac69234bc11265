"""Strides and summed axes for whatever has neither: a sum of plain problems, sliced afterwards."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pac_array._arrays.dispatch import copy
from pac_array._arrays.library import Array
from pac_array._arrays.terms import part, repeated, strided, summed
from pac_array._engines.interface import Executor, PreparedFilter
from pac_array._engines.retries import Fallback, NonFinite, no_retries
from pac_array._plan.limits import PIECE_OUTPUTS
from pac_array._problem import Operation, Problem


def _parts(array: Array, problem: Problem, piece: Problem) -> Iterator[Array]:
    """Yield what each piece takes of an input."""
    axes = [n for n in problem.summed if n not in piece.summed]
    starts = (range(0, problem.axes[n].terms, piece.y_shape[n]) for n in axes)
    for corner in itertools.product(*starts):
        own = array
        for n, start in zip(axes, corner, strict=True):
            own = part(own, n - array.ndim, start, start + piece.y_shape[n])
        yield own


@np.errstate(all="ignore")
def _total(problem: Problem, piece: Problem, results: Iterator[Array]) -> Array:
    """Add up the results of the pieces, by pairs so that rounding stays small."""
    pending: list[Array] = []
    for done, y in enumerate(results, 1):
        if type(y) is NonFinite:
            return NonFinite()
        y = summed(strided(y, problem), problem)
        for _ in range((done & -done).bit_length() - 1):
            y = pending.pop() + y
        pending.append(y)
    y = functools.reduce(operator.add, pending)
    return repeated(copy(y) if piece.y_shape != y.shape else y, problem)


def by_pieces(
    operation: Operation, layer: Callable[[Operation], Callable[..., Array]]
) -> Callable[..., Array]:
    """Return a layer for an operation, from one that takes only plain problems."""
    problem = operation.problem
    piece = problem.piece(PIECE_OUTPUTS)
    run = layer(operation._replace(problem=piece))

    def call(x: Array, h: Array, out: Array, *rest: Any) -> Array:
        pairs = zip(_parts(x, problem, piece), _parts(h, problem, piece), strict=True)
        return _total(problem, piece, (run(*pair, None, *rest) for pair in pairs))

    return call


class Pieces:
    """A `Executor` for a problem, from a function that makes one for its piece."""

    def __init__(
        self,
        problem: Problem,
        piece: Problem,
        make: Callable[[PreparedFilter | None], Executor],
        prepared: PreparedFilter | None,
    ) -> None:
        self._problem, self._piece, self._plain = problem, piece, make(None)
        self._executors = [make(one) for one in prepared.values] if prepared else None
        self.nbytes = self._plain.nbytes

    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        filters = _parts(h, self._problem, self._piece)
        return PreparedFilter([self._plain.prepare(one, workers) for one in filters])

    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        problem, piece = self._problem, self._piece
        executors: Any = self._executors or itertools.repeat(self._plain)
        filters = itertools.repeat(None) if self._executors else _parts(h, problem, piece)
        results = (
            executor.convolve(signal, taps, None, workers, fallback and no_retries)
            for executor, signal, taps in zip(
                executors, _parts(x, problem, piece), filters, strict=False
            )
        )
        return _total(problem, piece, results)
