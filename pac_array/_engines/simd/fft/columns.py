"""How the outer pass cuts a tile into columns.

A *column* is one patch from each of the blocks that the outer stages combine. A *patch* is part of
a row; or, if rows are short, some rows.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd.runtime.records import Segment
from pac_array._math.numbers import ceil_div, even_step
from pac_array._plan.tiles import Line, Stage, TileAxis

# A column shares the second-level cache with the rows that it is read from and written to.
COLUMN_BYTES = 256 << 10
# Hardware prefetching works within a page. So a patch is a page long, if it fits.
SEGMENT_BYTES = 4096
# Long rows are prefetched this far ahead. A page ahead is the same set of the cache.
PREFETCH_BYTES = 512


def columns(
    axes: tuple[TileAxis, ...], outer: list[Stage], line: Line, vector_bytes: int
) -> tuple[NDArray[np.int64], list[list[Segment]]]:
    """Return the position of each patch in each group of a column, and the pieces of each axis."""
    positions, digits = [axis.points for axis in axes], []
    for stage in outer:
        positions[stage.axis] //= stage.radix
        digits.append((stage.axis, positions[stage.axis], stage.radix))
    halves = [(n, axis.points, 2) for n, axis in enumerate(axes) if axis.packed]
    found = [[0] * len(axes)]
    for n, step, count in [*digits[1:], digits[0], *halves]:
        found = [[*at[:n], at[n] + j * step, *at[n + 1 :]] for at in found for j in range(count)]
    offsets = np.array(found, np.int64).reshape(-1, outer[0].radix << len(halves), len(axes))

    rows = math.prod(stage.kept for stage in outer)
    room = min(SEGMENT_BYTES, max(COLUMN_BYTES // rows, SEGMENT_BYTES // 4)) // vector_bytes
    grid = [_row_pieces(positions[-1] // line.points, line, room)]
    stride = positions[-1] // line.points * line.vectors
    for count in reversed(positions[:-1]):
        cut = _even(count, room // stride if len(grid) == 1 else 1)
        grid.append([Segment(first, size, first * stride) for first, size in cut])
        stride *= count
    return offsets, grid[::-1]


def _even(count: int, most: int) -> list[tuple[int, int]]:
    """Return the start and the size of about equal parts."""
    size = even_step(count, most)
    return [(first, min(size, count - first)) for first in range(0, count, size)]


def _row_pieces(lines: int, line: Line, room: int) -> list[Segment]:
    """Cut a row into pieces of about `room` vectors."""
    points, vectors = line.points, line.vectors
    if line.scalars % line.lanes and vectors <= 2 * room:
        return [
            Segment(
                first * points,
                n * points,
                first * vectors,
                vectors=n * vectors,
                line=points,
                lines=n,
            )
            for first, n in _even(lines, room // vectors)
        ]
    if line.scalars % line.lanes == 0:  # Lines that fill their vectors are as good as one.
        lines, points, vectors = 1, lines * points, lines * vectors
    # A line is cut where a vector and an element both start. Its last part takes what is left.
    width = math.lcm(line.channels, line.lanes) // line.lanes
    unit, pieces = width * line.lanes // line.channels, []
    parts = _even(max(points // unit, 1), room // width)
    for n, (first, count) in itertools.product(range(lines), parts):
        size = points - first * unit if first == parts[-1][0] else count * unit
        own = ceil_div(size * line.channels, line.lanes)
        start = n * points + first * unit, size, n * vectors + first * width
        pieces.append(Segment(*start, vectors=own, line=size, lines=1))
    return pieces


def hints(
    offsets: NDArray[np.int64], patch: list[int], whole_rows: bool, item: int
) -> tuple[list[int], list[int]]:
    """Return how far from a patch the outer stage prefetches, and where the next patch lies."""
    *others, row = patch
    along, beyond = ([*[0] * len(others), n] for n in (PREFETCH_BYTES // item, row))
    if others and whole_rows:
        along[-2:], beyond[-2:] = (ceil_div(PREFETCH_BYTES, row * item), 0), (others[-1], 0)
    if len(offsets) > 1:
        beyond = list(offsets[1, 0].tolist())
    return along if item * math.prod(patch) > 4 * PREFETCH_BYTES or not others else beyond, beyond
