"""The lines worth costing for the last axis of a tile: how much of it the leaf should finish."""

import functools
import math

from pac_array._math.numbers import divisors, round_up
from pac_array._plan.tiles import Line

# A longer line does not fit the first-level cache once it is turned.
TURNED_SCALARS = 256
# So many lengths of line are costed in full.
CANDIDATES = 3


def padded_line(lanes: int, channels: int) -> Line:
    """Return a line that fills its vectors, for an axis whose length is free."""
    if lanes % channels == 0:
        return Line(lanes, lanes // channels, channels)
    return Line(lanes, 1 if channels >= 2 * lanes else 32, channels)


@functools.lru_cache(maxsize=1024)
def periodic_lines(lanes: int, channels: int, length: int, rows: int) -> list[Line]:
    """Return the most promising lines for so many `rows` that must keep their length."""
    if lanes % channels == 0 and length * channels % lanes == 0:
        return [padded_line(lanes, channels)]
    width = min(lanes, 1 << (length * channels).bit_length() - 1)
    lines = [Line(width, n, channels) for n in divisors(length) if n * channels >= width]

    def waste(line: Line) -> float:
        count = rows * length // line.points
        idle = line.vectors * width / line.scalars + round_up(count, width) / count
        return idle + 0.1 * (line.points < length) + 0.2 * max(line.scalars / TURNED_SCALARS - 1, 0)

    narrow = math.gcd(length * channels, width)
    square = [Line(narrow, narrow // channels, channels)] if narrow % channels == 0 else []
    return sorted(lines, key=waste)[:CANDIDATES] + square
