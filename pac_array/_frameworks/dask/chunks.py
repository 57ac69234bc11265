"""Arithmetic on the chunks of one axis."""

import bisect
import itertools
from collections.abc import Iterator

from pac_array._problem import Problem

Chunks = tuple[int, ...]


def edges(chunks: Chunks) -> list[int]:
    """Return where each chunk starts, and where the last one ends."""
    return [0, *itertools.accumulate(chunks)]


def overlaps(starts: list[int], low: int, high: int) -> Iterator[tuple[int, tuple[int, int]]]:
    """Yield each chunk that holds elements from `low` up to `high`, and its own range of them."""
    for index in range(bisect.bisect_right(starts, low) - 1, bisect.bisect_left(starts, high)):
        first, stop = starts[index : index + 2]
        yield index, (max(low, first) - first, min(high, stop) - first)


def resized(chunks: Chunks, length: int) -> Chunks:
    """Return these chunks cut short at `length`, or continued at their largest size."""
    if length == sum(chunks):
        return chunks
    if len(chunks) == 1 and length <= 2 * chunks[0]:  # An axis in one piece stays so.
        return (length,)
    starts = [start for start in edges(chunks)[:-1] if start < length]
    if length > sum(chunks):
        starts[-1:] = range(starts[-1], length, max(chunks))
    return tuple(b - a for a, b in itertools.pairwise([*starts, length]))


def result_chunks(problem: Problem, x_chunks: tuple[Chunks, ...]) -> tuple[Chunks, ...]:
    """Return the chunks of y: those of x, as far as its shape allows."""
    return tuple(
        (axis.outputs,) if axis.samples == 1 < axis.outputs else resized(chunks, axis.outputs)
        for axis, chunks in zip(problem.axes, x_chunks, strict=True)
    )
