"""The candidates for a tile's `Line`, which is the part of its last axis that the leaf transforms.

The length of the tile's last axis must be a multiple of the line's. An axis that is padded can
follow the line. A *periodic* axis, which is a circular convolution with no padding, keeps its
length, so the line must follow the axis.

A line is ``Line(lanes, points, channels)``. It holds ``points * channels`` complex numbers, which
are called its `scalars`.
"""

import functools
import math

from pac_array._math.numbers import divisors, round_up
from pac_array._plan.tiles import Line

# A line of this many points fills whole vectors, whatever the numbers of lanes and of channels.
FILLING_POINTS = 32
# If a line has more complex numbers, the leaf's transposed lines do not fit the first-level cache.
CACHED_SCALARS = 256
# `periodic_lines` ranks lines by the share of their work that is wasted. It adds these penalties:
# the first if a line is not the whole axis, and the second for each `CACHED_SCALARS` by which the
# line exceeds `CACHED_SCALARS`.
PARTIAL_AXIS_PENALTY = 0.1
UNCACHED_PENALTY = 0.2
# This many of the best-ranked lines are passed on to the cost model.
RANKED_LINES = 3


def padded_line(lanes: int, channels: int) -> Line:
    """Return a line that fills its vectors well, for an axis that may be padded to any length."""
    if lanes % channels == 0:  # The line can be exactly one vector.
        return Line(lanes, lanes // channels, channels)
    if channels >= 2 * lanes:  # The channels of one point fill most of their vectors.
        return Line(lanes, 1, channels)
    return Line(lanes, FILLING_POINTS, channels)


@functools.lru_cache(maxsize=1024)
def periodic_lines(lanes: int, channels: int, length: int, rows: int) -> list[Line]:
    """Return the most promising lines for a last axis that must keep its `length`.

    `rows` is the product of the tile's other lengths. A line may use fewer lanes than `lanes`.
    """
    row_scalars = length * channels
    if lanes % channels == 0 and row_scalars % lanes == 0:
        return [padded_line(lanes, channels)]  # Lines of exactly one vector divide the axis.
    used_lanes = fitting_lanes(lanes, row_scalars)

    def waste(line: Line) -> float:
        # Above the leaf, a line is rounded up to whole vectors. In the leaf, the number of lines is
        # rounded up to a multiple of the lanes. Each ratio is 1 if no lane is idle.
        line_count = rows * length // line.points
        above_leaf = line.vectors * used_lanes / line.scalars
        in_leaf = round_up(line_count, used_lanes) / line_count
        partial_axis = PARTIAL_AXIS_PENALTY if line.points < length else 0
        uncached = UNCACHED_PENALTY * max(line.scalars / CACHED_SCALARS - 1, 0)
        return above_leaf + in_leaf + partial_axis + uncached

    at_least_one_vector = [
        Line(used_lanes, points, channels)
        for points in divisors(length)
        if points * channels >= used_lanes
    ]
    lines = sorted(at_least_one_vector, key=waste)[:RANKED_LINES]
    # A line of exactly one narrower vector is also worth costing, since its leaf needs no buffer.
    dividing_lanes = math.gcd(row_scalars, used_lanes)
    if dividing_lanes % channels == 0:
        lines.append(Line(dividing_lanes, dividing_lanes // channels, channels))
    return lines


def fitting_lanes(lanes: int, scalars: int) -> int:
    """Return the widest vector that `scalars` values fill: a power of two, up to `lanes`."""
    return min(lanes, 1 << (scalars.bit_length() - 1))
