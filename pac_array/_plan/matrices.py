"""Tiles that share their transforms, as a product of matrices at each frequency.

    Y[group, row, column] = sum over terms of X[group, row, term] * H[group, column, term]

Rows are the tiles along which only x moves, columns those along which only h does, and groups those
along which both do. Each tile of x, of h and of y is then transformed once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pac_array._math.numbers import ceil_div, even_step
from pac_array._plan.limits import BLOCK_TAPS, SHARED_TILE_BYTES
from pac_array._plan.tiles import Loop

# The spectra of one block fit the smallest second-level cache in use.
CACHED_BYTES = 512 << 10
# If they cannot, a block has so many rows anyway: each filter is read from memory once for them.
BLOCK_ROWS = 8
# But it has fewer, before it grows past this.
BLOCK_BYTES = 24 << 20
# On fewer points, transforming x again for each filter is quicker than setting up the blocks.
SHARING_POINTS = 50_000


class Sides(NamedTuple):
    """The size of a product, or of one block of it."""

    rows: int
    columns: int
    terms: int


class Matrix(NamedTuple):
    """The loops of a plan, by what moves along them."""

    groups: list[Loop]
    rows: list[Loop]
    columns: list[Loop]
    terms: list[Loop]

    @classmethod
    def of(cls, loops: Sequence[Loop], points: float) -> "Matrix | None":
        """Sort the loops over tiles of so many points. Return None if they share too little."""
        matrix = cls([], [], [], [])
        for loop in loops:
            kind = matrix.groups if loop.x else matrix.columns
            (matrix.terms if not loop.y else kind if loop.h else matrix.rows).append(loop)
        sharing = matrix.columns and count(loops) * points > SHARING_POINTS
        return matrix if matrix.terms or sharing else None

    @property
    def sides(self) -> Sides:
        """The size of one group."""
        return Sides(count(self.rows), count(self.columns), count(self.terms))

    @property
    def transforms(self) -> tuple[int, int, int]:
        """The number of tiles of x, of h and of y."""
        (rows, columns, terms), groups = self.sides, count(self.groups)
        return groups * rows * terms, groups * columns * terms, groups * rows * columns

    @property
    def in_leaf(self) -> bool:
        """Whether so few sums share a load that each is best made at the leaf that merges it."""
        rows, columns, terms = self.sides
        return not self._by_terms and terms <= BLOCK_TAPS and min(rows, columns, terms) < 4

    @property
    def _by_terms(self) -> bool:
        rows, columns, terms = self.sides
        return terms > 2 and rows * columns < terms * min(rows, BLOCK_ROWS)

    def block(self, tile_bytes: int) -> Sides:
        """Return how much of a group to take at a time, for spectra of this size.

        A block has all the terms, or else all the rows and columns, whichever takes less memory.
        """
        rows, columns, terms = self.sides

        def most(count: int, spectra: int) -> int:
            cached, least = (size // (spectra * tile_bytes) for size in (CACHED_BYTES, BLOCK_BYTES))
            return even_step(count, max(cached, min(least, BLOCK_ROWS, 4 * terms)))

        if self._by_terms:  # A spectrum is read only once, so fewer blocks matter more than cache.
            return Sides(rows, columns, most(terms, ceil_div(rows + columns, 2)))
        if self.in_leaf:  # The results pass through the cache too, though they are not kept.
            rows = most(rows, terms + 1)
            small = tile_bytes <= SHARED_TILE_BYTES // 4
            return Sides(
                rows, even_step(columns, BLOCK_BYTES // (rows * terms * tile_bytes) * small), terms
            )
        columns = even_step(columns, terms + terms // 2)
        return Sides(most(rows, terms + columns), columns, terms)


def count(loops: Sequence[Loop]) -> int:
    """Return the steps of nested loops."""
    return math.prod([loop.count for loop in loops])
