"""Index arithmetic for the chunks into which Dask divides each axis of an array."""

import bisect
import itertools
from collections.abc import Iterator

from pac_array._problem import Problem, Range

Chunks = tuple[int, ...]
"""The lengths of the chunks along one axis."""


def chunk_edges(chunks: Chunks) -> list[int]:
    """Return where each chunk starts, and where the last one ends: (4, 4, 2) gives 0, 4, 8, 10."""
    return [0, *itertools.accumulate(chunks)]


def overlaps(edges: list[int], start: int, stop: int) -> Iterator[tuple[int, Range]]:
    """Find the elements ``start:stop`` of an axis, whose `chunk_edges` are `edges`.

    Yield the index of each chunk that holds some of them, and their range within that chunk.
    """
    first_index = bisect.bisect_right(edges, start) - 1
    stop_index = bisect.bisect_left(edges, stop)
    for index in range(first_index, stop_index):
        chunk_start, chunk_stop = edges[index : index + 2]
        yield index, (max(start, chunk_start) - chunk_start, min(stop, chunk_stop) - chunk_start)


def _resized(chunks: Chunks, length: int) -> Chunks:
    """Adapt `chunks` to an axis of a new `length`, with each chunk starting where it did.

    A shorter axis cuts the chunks off. A longer axis continues with chunks of the largest length,
    from the start of the last chunk. So (4, 4, 2) becomes (4, 1) for a length of 5, and
    (4, 4, 4, 3) for 15.
    """
    if length == sum(chunks):
        return chunks
    if len(chunks) == 1 and length <= 2 * chunks[0]:  # An undivided axis may double and stay so.
        return (length,)
    starts = [start for start in chunk_edges(chunks)[:-1] if start < length]
    if length > sum(chunks):
        last_start = starts.pop()
        starts.extend(range(last_start, length, max(chunks)))
    return tuple(stop - start for start, stop in itertools.pairwise([*starts, length]))


def result_chunks(problem: Problem, x_chunks: tuple[Chunks, ...]) -> tuple[Chunks, ...]:
    """Return the chunks of y, which follow those of x as far as the shape of y allows.

    An axis on which x has one sample and y has several outputs is a single chunk.
    """
    return tuple(
        (axis.outputs,) if axis.samples == 1 < axis.outputs else _resized(chunks, axis.outputs)
        for axis, chunks in zip(problem.axes, x_chunks, strict=True)
    )
