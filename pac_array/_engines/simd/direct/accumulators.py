"""The accumulators of the direct sum: vectors that hold running sums. This emits code."""

import contextlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from pac_array._engines.simd.jit.builder import Int
from pac_array._engines.simd.jit.vectors import Kernel, VectorVariable
from pac_array._plan.limits import RUNNING_SUM_TERMS

# Two multiply-adds start in each cycle and each takes four cycles, so eight independent
# accumulators keep a core busy.
ACCUMULATORS = 8
# The number of vectors of taps that fit in the registers beside those accumulators.
TAP_REGISTERS = 4


class NonFiniteProbe(VectorVariable):
    """Detects an inf or a NaN without a branch, by adding up ``0 * output``.

    That product is 0 for a finite output and NaN for any other.
    """

    def include(self, outputs: Any) -> None:
        """Add a vector of outputs to those that are tested."""
        self.add_product(outputs, 0.0)

    def saw_nonfinite(self) -> Int:
        """Return 1 if an included output was an inf or a NaN, else 0."""
        return self._k.any_nan(self.get())


class AccumulatorRow:
    """The accumulators for some vectors of outputs in one row. They start at zero.

    `offsets` has the byte offset of each of those vectors from the first. The methods take and
    return lists with a vector for each accumulator, and `start` is an address.
    """

    def __init__(self, k: Kernel, offsets: Sequence[Int | int]) -> None:
        self._k = k
        self._offsets = offsets
        self._accumulators = [VectorVariable(k) for _ in offsets]
        for accumulator in self._accumulators:
            accumulator.clear()

    def get(self) -> list[Any]:
        return [accumulator.get() for accumulator in self._accumulators]

    def set(self, vectors: Sequence[Any]) -> None:
        for accumulator, vector in zip(self._accumulators, vectors, strict=True):
            accumulator.set(vector)

    def read(self, start: Int) -> list[Any]:
        """Load the vectors at `start` plus each offset. The accumulators do not change."""
        start = self._k.freeze(start)
        return [self._k.read_real(start + offset) for offset in self._offsets]

    def add_from(self, start: Int, weight: Any = 1.0) -> None:
        """Add `weight` times the vectors at `start` plus each offset to the accumulators."""
        pairs = zip(self.read(start), self.get(), strict=True)
        self.set([self._k.multiply_add(term, weight, total) for term, total in pairs])

    def write(self, start: Int, vectors: Sequence[Any], divisor: Any = None) -> None:
        """Store `vectors` at `start` plus each offset, divided by `divisor` if one is given."""
        for offset, vector in zip(self._offsets, vectors, strict=True):
            quotient = vector if divisor is None else self._k.builder.fdiv(vector, divisor)
            self._k.write_real(start + offset, quotient)


@contextlib.contextmanager
def loop_with_partial_sums(
    k: Kernel, count: Int, accumulators: Collection[VectorVariable]
) -> Iterator[Int]:
    """Emit a loop over ``range(count)`` whose body adds to `accumulators`, with less rounding.

    The error of a running sum grows with its length. So the accumulators restart from zero every
    `RUNNING_SUM_TERMS` iterations, and each such partial sum is added to a total on the stack.
    After the loop the accumulators hold those totals, which include the values they had before it.
    """
    stack = k.reserve(len(accumulators) * k.vector_bytes)
    total_addresses = [stack + n * k.vector_bytes for n in range(len(accumulators))]
    for address, accumulator in zip(total_addresses, accumulators, strict=True):
        k.write_real(address, accumulator.get())

    with k.loop(count, step=RUNNING_SUM_TERMS) as first:
        for accumulator in accumulators:
            accumulator.clear()
        with k.loop(stop=count.at_most(first + RUNNING_SUM_TERMS), start=first) as index:
            yield index
        for address, accumulator in zip(total_addresses, accumulators, strict=True):
            total = k.add(k.read_real(address), accumulator.get())
            k.write_real(address, total)
            accumulator.set(total)
