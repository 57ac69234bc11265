"""A problem cut into tiles: the part of a plan that says where the data lies.

A `Plan` is such a grid with a method of convolving each tile. A copy and a search for extremes
also go tile by tile, and need only the grid.
"""

import functools
import math

from pac_array._plan.tiles import Line, Loop, Tiling, list_loops
from pac_array._problem import Problem, Role


class TileGrid:
    """A problem with one tiling for each axis. The outermost axis of a tile comes first."""

    def __init__(self, problem: Problem, tilings: tuple[Tiling, ...]) -> None:
        self.problem = problem
        self.tilings = tilings
        self.line = Line()
        """A bare grid has no channels. In a `Plan` that has some, the last tiling is their axis."""

    @functools.cached_property
    def order(self) -> tuple[int, ...]:
        """The axes of the arrays, in the order of the tilings."""
        return tuple(tiling.axis for tiling in self.tilings)

    @functools.cached_property
    def outer(self) -> int:
        """The number of leading batch axes along which a tile is one element thick.

        The last tiling never counts, so that a tile has at least one axis.
        """
        count = 0
        for tiling in self.tilings[:-1]:
            if not (tiling.batch and tiling.length == 1):
                break
            count += 1
        return count

    @property
    def inner(self) -> tuple[Tiling, ...]:
        """The tilings of a tile's own axes, which excludes the outer axes and the channels."""
        if self.line.channels > 1:
            return self.tilings[self.outer : -1]
        return self.tilings[self.outer :]

    @functools.cached_property
    def tiles(self) -> int:
        """The number of tiles of the result."""
        return math.prod(tiling.tiles for tiling in self.tilings)

    @functools.cached_property
    def loops(self) -> list[Loop]:
        """The loops over the tiles and then over the terms of a tile, outermost first."""
        return list_loops(self.problem, self.tilings)

    def loops_of(self, role: Role) -> list[Loop]:
        """Return the loops that move through the array x, h or y, and so visit its tiles."""
        if role != "h":  # `loop.x` and `loop.y` are 0 in a loop that does not move that array.
            return [loop for loop in self.loops if getattr(loop, role)]
        # Along a limb axis, one loop moves h forwards by output and another backwards by term.
        # The forward loop alone visits all of h, so it is kept, and cut short at the end of h.
        taps = [self.problem.h_shape[axis] for axis in self.order]
        forward = sorted((loop for loop in self.loops if loop.h > 0), key=lambda loop: loop.index)
        return [loop._replace(count=min(loop.count, taps[loop.index])) for loop in forward]

    def tile_counts(self, role: Role) -> list[int]:
        """Return how many different tiles one array has, along each tiling."""
        shape = self.problem.shape(role)
        counts = []
        for tiling in self.tilings:
            # A broadcast array repeats its one tile, and so does h along a convolved axis.
            varies = shape[tiling.axis] > 1 if tiling.batch else role != "h"
            counts.append(tiling.tiles if varies else 1)
        return counts
