"""From the channels of a stream to its rows, and to the terms that join them.

This runs once for each filter. A complex channel is two rows, the real part first. A real filter
joins each part of the signal to the same part of the result. A complex filter a + i b has the three
rows a, b and -b, which make a matrix of real filters:

    real part of y = a * real part of x + (-b) * imaginary part of x
    imaginary part of y = b * real part of x + a * imaginary part of x
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._plan.streams import RowCounts, StreamProblem
from pac_array._problem import Shape


class Wiring(NamedTuple):
    """The rows of one filter or of two, and the terms of each row of the result.

    Row o of the result through filter n is the sum over t of row ``input_of_term[o, t]`` of the
    signal convolved with ``filter_rows[filter_of_term[n, o, t]]``.
    """

    counts: RowCounts
    filter_rows: NDArray[Any]
    input_of_term: NDArray[np.int64]
    filter_of_term: NDArray[np.int64]


def wire(problem: StreamProblem, filters: Sequence[NDArray[Any]]) -> Wiring:
    """Return the wiring of some filters, each with its taps last. Zeros pad them to one length."""
    layout = problem.layout
    channels = np.broadcast_shapes(*(h.shape[:-1] for h in filters))

    def by_term(shape: Shape) -> NDArray[np.int64]:
        """Return the flat index into `shape` of each term of each channel of the result."""
        numbers = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), layout.all_channels)
        summed_last = np.moveaxis(numbers, layout.summed, range(-len(layout.summed), 0))
        return summed_last.reshape(math.prod(layout.result_channels), -1)

    def by_part(channel_of_term: NDArray[np.int64], rows: int, parts: Any) -> NDArray[np.int64]:
        """Replace each channel, which has `rows` rows, by the matrix `parts` of its rows."""
        split: NDArray[np.int64] = (
            rows * channel_of_term[:, None, :, None] + np.array(parts)[:, None, :]
        )
        return split.reshape(len(channel_of_term) * len(parts), -1)

    signal_parts = parts_of(problem.dtype)
    is_filter_complex = any(h.dtype.kind == "c" for h in filters)
    filter_parts = 3 if is_filter_complex else 1
    if is_filter_complex:
        inputs_of_part, filters_of_part = [[0, 1], [0, 1]], [[0, 2], [1, 0]]
    else:
        inputs_of_part, filters_of_part = [[0], [1]][:signal_parts], [[0], [0]][:signal_parts]

    taps = max(h.shape[-1] for h in filters)
    rows = np.zeros((len(filters), *channels, filter_parts, taps), np.finfo(problem.dtype).dtype)
    for of_filter, h in zip(rows, filters, strict=True):
        of_filter[..., 0, : h.shape[-1]] = h.real
        if h.dtype.kind == "c":
            of_filter[..., 1, : h.shape[-1]] = h.imag
            of_filter[..., 2, : h.shape[-1]] = -h.imag

    input_of_term = by_part(by_term(layout.chunk_channels), signal_parts, inputs_of_part)
    first_rows = np.arange(len(filters)) * math.prod(channels) * filter_parts
    in_one_filter = by_part(by_term(channels), filter_parts, filters_of_part)
    return Wiring(
        counts=RowCounts(math.prod(layout.chunk_channels) * signal_parts, *input_of_term.shape),
        filter_rows=rows.reshape(-1, taps),
        input_of_term=input_of_term,
        filter_of_term=first_rows[:, None, None] + in_one_filter,
    )


def parts_of(dtype: str) -> int:
    """Return the number of rows in a channel."""
    return 2 if dtype.startswith("complex") else 1


def row_indices(channels: Shape, axis: int, dtype: str) -> NDArray[np.int64]:
    """Return `UserRows.indices` for an array with these channels, and time along `axis`."""
    shape = (*channels[:axis], 1, *channels[axis:], parts_of(dtype))
    indices = np.indices(shape, np.int64).reshape(len(shape), -1).T.copy()
    indices[:, -1] *= np.finfo(dtype).dtype.itemsize
    return indices
