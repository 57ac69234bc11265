"""How the outer pass divides a tile into columns. This runs once for each shape of tile.

The stages of the outer pass combine values that lie a chunk apart, and treat neighbouring positions
alike. So the pass can take a small box of neighbouring positions, a *patch*, from each of the
places that it combines, and finish them without the rest of the tile. Those patches are a *column*.
A *group* is the patches of a column that meet in one butterfly of the first stage.

For example, let the outer pass split 65536 points by 4 and then by 8, which leaves 32 children of
2048 points. With patches of 256 points there are 8 columns. Column c is the 32 patches that start
at ``256 * c + 2048 * n``, and its group g is the four with n = g, g + 8, g + 16 and g + 24.

A patch is part of a row, or several rows if rows are short. Its range along one axis is a
*segment*. In the work array each line is rounded up to whole vectors, so a segment of a row is
described as *runs*, each of which starts a new vector.

The *children* are the blocks that the outer pass leaves. A `Line` is `points` points of `channels`
values each, which makes `scalars` complex numbers in `vectors` vectors.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd.fft.records import Segment
from pac_array._math.numbers import ceil_div, even_step
from pac_array._plan.tiles import Line, Stage, TileAxis

# The size to aim for in a column. It shares the second-level cache with the parts of the user's
# array and of the work array that it comes from and goes to.
COLUMN_BYTES = 256 << 10
# Hardware prefetching works within a page. So a patch is a page long, if the column has room.
LARGEST_PATCH_BYTES = 4096
# A patch is allowed this size even if the column then exceeds `COLUMN_BYTES`.
SMALLEST_PATCH_BYTES = LARGEST_PATCH_BYTES // 4
# Long rows are prefetched this far ahead. Data a whole page ahead would compete for the same set
# of the cache as the data in use.
PREFETCH_BYTES = 512
# In a tile with several axes, a patch of up to this size is prefetched while the one before is
# read. A larger patch is prefetched while its own earlier part is read.
SHORT_PATCH_BYTES = 4 * PREFETCH_BYTES


class ColumnGrid(NamedTuple):
    """The columns of a tile. Each choice of one segment on every axis is a column's first patch."""

    patch_offsets: NDArray[np.int64]
    """Entry [group, patch, axis] is how many positions a patch lies from its column's first."""
    segments: list[list[Segment]]
    """The segments of each axis. Together they cover one child."""


def column_grid(
    axes: tuple[TileAxis, ...], outer_stages: list[Stage], line: Line, complex_bytes: int
) -> ColumnGrid:
    """Divide a tile into columns. `complex_bytes` is the size of a complex vector."""
    # Each stage repeats all patches along its axis. A repeat is (axis, step in positions, count).
    child_shape = [axis.points for axis in axes]
    repeats = []
    for stage in outer_stages:
        child_shape[stage.axis] //= stage.radix
        repeats.append((stage.axis, child_shape[stage.axis], stage.radix))
    # On a packed axis, the imaginary parts are another patch, half the axis further on.
    packing = [(index, axis.points, 2) for index, axis in enumerate(axes) if axis.packed]

    # The repeats of the first stage and of the packing form a group. They come last, so that the
    # patches of a group are consecutive.
    offsets = [[0] * len(axes)]
    for index, step, count in [*repeats[1:], repeats[0], *packing]:
        offsets = [
            [*offset[:index], offset[index] + j * step, *offset[index + 1 :]]
            for offset in offsets
            for j in range(count)
        ]
    group_patches = outer_stages[0].radix * 2 ** len(packing)
    patch_offsets = np.array(offsets, np.int64).reshape(-1, group_patches, len(axes))

    children = math.prod(stage.kept for stage in outer_stages)
    patch_bytes = min(LARGEST_PATCH_BYTES, max(COLUMN_BYTES // children, SMALLEST_PATCH_BYTES))
    return ColumnGrid(patch_offsets, _segments(child_shape, line, patch_bytes // complex_bytes))


def _segments(child_shape: list[int], line: Line, patch_vectors: int) -> list[list[Segment]]:
    """Return the segments of each axis of a child, for patches of about `patch_vectors`."""
    *leading_lengths, row_points = child_shape
    row_lines = row_points // line.points
    segments = [_row_segments(row_lines, line, patch_vectors)]
    stride = row_lines * line.vectors  # The vectors from one position of an axis to the next.
    # A patch takes as many rows as fit, and one position of each axis before those.
    longest = patch_vectors // stride
    for length in reversed(leading_lengths):
        parts = _even_parts(length, longest)
        segments.insert(0, [Segment(first, size, first * stride) for first, size in parts])
        stride *= length
        longest = 1
    return segments


def _even_parts(count: int, longest: int) -> list[tuple[int, int]]:
    """Divide ``range(count)`` into parts of about equal size, and return each start and size.

    No part is longer than `longest`, or than 1 if `longest` is 0.
    """
    size = even_step(count, longest)
    return [(first, min(size, count - first)) for first in range(0, count, size)]


def _row_segments(row_lines: int, line: Line, patch_vectors: int) -> list[Segment]:
    """Divide a row of `row_lines` lines into segments of about `patch_vectors` vectors."""
    if line.scalars % line.lanes == 0:  # Lines that fill their vectors join up into one run.
        runs = 1
        return _divided_runs(runs, row_lines * line.points, line, patch_vectors)
    if line.vectors > 2 * patch_vectors:  # Each line is a run, and too long for one patch.
        return _divided_runs(row_lines, line.points, line, patch_vectors)
    # Each line is a run, and a segment is some whole lines.
    points = line.points
    vectors = line.vectors
    return [
        Segment(
            first=first * points,
            size=count * points,
            offset=first * vectors,
            vectors=count * vectors,
            run_points=points,
            runs=count,
        )
        for first, count in _even_parts(row_lines, patch_vectors // vectors)
    ]


def _divided_runs(runs: int, run_points: int, line: Line, patch_vectors: int) -> list[Segment]:
    """Divide each of a row's `runs` runs of `run_points` into segments of about `patch_vectors`.

    A segment must start where both a vector and a point start. A *step* is the distance between two
    such places. The last segment of a run also takes whatever is left after the last whole step.
    """
    step_vectors = math.lcm(line.channels, line.lanes) // line.lanes
    step_points = step_vectors * line.lanes // line.channels
    run_vectors = ceil_div(run_points * line.channels, line.lanes)
    parts = _even_parts(max(run_points // step_points, 1), patch_vectors // step_vectors)
    last_part_start, _ = parts[-1]
    segments = []
    for run in range(runs):
        for first_step, steps in parts:
            first = first_step * step_points
            size = run_points - first if first_step == last_part_start else steps * step_points
            segment = Segment(
                first=run * run_points + first,
                size=size,
                offset=run * run_vectors + first_step * step_vectors,
                vectors=ceil_div(size * line.channels, line.lanes),
                run_points=size,
                runs=1,
            )
            segments.append(segment)
    return segments


def prefetch_distances(
    grid: ColumnGrid, patch_shape: list[int], item_bytes: int
) -> tuple[list[int], list[int]]:
    """Return how far ahead the first stage prefetches, and how far away the next patch lies.

    Each is a number of positions along every axis. `patch_shape` is the shape of the largest patch,
    and `item_bytes` is the size of one position in the user's format.
    """
    *leading_sizes, row_size = patch_shape
    ahead = [0] * len(patch_shape)
    to_next_patch = [0] * len(patch_shape)
    takes_whole_rows = len(grid.segments[-1]) == 1
    if leading_sizes and takes_whole_rows:
        ahead[-2] = ceil_div(PREFETCH_BYTES, row_size * item_bytes)
        to_next_patch[-2] = leading_sizes[-1]
    else:
        ahead[-1] = PREFETCH_BYTES // item_bytes
        to_next_patch[-1] = row_size
    if len(grid.patch_offsets) > 1:  # The next group comes before the next column.
        to_next_patch = grid.patch_offsets[1, 0].tolist()
    if leading_sizes and item_bytes * math.prod(patch_shape) <= SHORT_PATCH_BYTES:
        ahead = to_next_patch
    return ahead, to_next_patch
