"""Tiles that share their transforms, described as a product of matrices at each frequency.

If several filters apply to one signal, or a tile of y is a sum of terms, the same spectrum is
needed many times. With X, H and Y for the spectra of the tiles of x, h and y, the work is then

    Y[group, row, column] = sum over terms of X[group, row, term] * H[group, column, term]

and each tile of x, of h and of y is transformed only once. In a layer of a neural network, for
example, the rows are the images and their tiles, the columns are the output channels, and the terms
are the input channels. The groups are independent products, such as those along a batch axis on
which both x and h vary.

All the spectra together may be large, so the product is computed one *matrix block* at a time: some
of the rows, columns and terms of one group. This module only finds those sizes, for the cost model
and for `_engines/simd/matrices.py`, which runs the product.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pac_array._math.numbers import ceil_div, even_step
from pac_array._plan.limits import RUNNING_SUM_TERMS, SHARED_TILE_BYTES
from pac_array._plan.tiles import Loop

# The spectra of a matrix block should fit in this size, the smallest second-level cache in use.
CACHED_BYTES = 512 << 10
# Even if they do not fit, a matrix block has this many rows, because all of its rows share one
# reading of the filters' spectra from memory.
BLOCK_ROWS = 8
# It has fewer rows than `BLOCK_ROWS` if its spectra would otherwise exceed this size.
BLOCK_BYTES = 24 << 20
# If all tiles together have at most this many points, transforming x again for each filter is
# quicker than setting up the matrix blocks.
SHARING_POINTS = 50_000
# With fewer rows, columns or terms than this, few sums share each load of a spectrum.
SHARING_SIDE = 4


class Sides(NamedTuple):
    """The numbers of rows, columns and terms in a matrix product, or in one matrix block."""

    rows: int
    columns: int
    terms: int


class Matrix(NamedTuple):
    """The loops of a plan, sorted into the four indices of the product."""

    groups: list[Loop]
    """The loops that move through x, h and y."""
    rows: list[Loop]
    """The loops that move through y but not h."""
    columns: list[Loop]
    """The loops that move through h and y but not x."""
    terms: list[Loop]
    """The loops that stay on one tile of y."""

    @classmethod
    def of(cls, loops: Sequence[Loop], points: float) -> "Matrix | None":
        """Sort the loops of a plan whose tiles have `points` points each.

        Return None if the tiles are better convolved one by one: no terms are added up, and too
        little would be saved by sharing the spectra of x.
        """
        matrix = cls([], [], [], [])
        for loop in loops:  # `loop.x`, `loop.h` or `loop.y` is 0 if that array does not move.
            if not loop.y:
                matrix.terms.append(loop)
            elif not loop.h:
                matrix.rows.append(loop)
            elif not loop.x:
                matrix.columns.append(loop)
            else:
                matrix.groups.append(loop)
        sharing_pays = matrix.columns and count_iterations(loops) * points > SHARING_POINTS
        return matrix if matrix.terms or sharing_pays else None

    @property
    def sides(self) -> Sides:
        """The size of the product in one group."""
        return Sides(
            count_iterations(self.rows),
            count_iterations(self.columns),
            count_iterations(self.terms),
        )

    @property
    def tile_counts(self) -> tuple[int, int, int]:
        """The numbers of tiles of x, of h and of y, each of which is transformed once."""
        rows, columns, terms = self.sides
        groups = count_iterations(self.groups)
        return groups * rows * terms, groups * columns * terms, groups * rows * columns

    @property
    def in_leaf(self) -> bool:
        """Whether the leaf computes each sum of products just before it merges that sum.

        Y is then never stored. Otherwise a separate kernel multiplies a whole matrix block, which
        is quicker if many sums share each load.
        """
        if self._divides_terms:
            return False
        rows, columns, terms = self.sides
        return terms <= RUNNING_SUM_TERMS and min(rows, columns, terms) < SHARING_SIDE

    @property
    def _divides_terms(self) -> bool:
        """Whether a matrix block takes only some of the terms, and so all the rows and columns.

        It does if there are over two terms, and all of a group's Y takes less memory than the X of
        up to `BLOCK_ROWS` rows.
        """
        rows, columns, terms = self.sides
        return terms > 2 and rows * columns < terms * min(rows, BLOCK_ROWS)

    def block_sides(self, tile_bytes: int) -> Sides:
        """Return the size of a matrix block, if the spectrum of a tile takes `tile_bytes`.

        A matrix block has either all the terms, or all the rows and columns, whichever takes less
        memory.
        """
        rows, columns, terms = self.sides

        def share_of(total: int, spectra_each: int) -> int:
            """Return how many of `total` rows or terms to take, if each has `spectra_each` spectra.

            That is as many as fit the cache, or if that is fewer, `BLOCK_ROWS` of them. This floor
            is lowered to keep within `BLOCK_BYTES`, and to 4 if there is only one term.
            """
            bytes_each = spectra_each * tile_bytes
            fitting_cache = CACHED_BYTES // bytes_each
            at_least = min(BLOCK_BYTES // bytes_each, BLOCK_ROWS, 4 * terms)
            return even_step(total, max(fitting_cache, at_least))

        if self._divides_terms:
            # Each spectrum is read only once, so having few matrix blocks matters more than fitting
            # the cache. Only half of the `rows + columns` spectra of a term are counted.
            return Sides(rows, columns, share_of(terms, ceil_div(rows + columns, 2)))
        if self.in_leaf:
            # A row has `terms` spectra of X. Its sum is not stored, but passes through the cache.
            block_rows = share_of(rows, terms + 1)
            # Large tiles go one column at a time. Otherwise the spectra that a matrix block reads,
            # counted once for each of its columns, add up to about `BLOCK_BYTES` at most.
            block_columns = 1
            if tile_bytes <= SHARED_TILE_BYTES // 4:
                block_columns = even_step(columns, BLOCK_BYTES // (block_rows * terms * tile_bytes))
            return Sides(block_rows, block_columns, terms)
        # A row has `terms` spectra of X, and up to 1.5 times as many of Y.
        block_columns = even_step(columns, terms + terms // 2)
        return Sides(share_of(rows, terms + block_columns), block_columns, terms)


def count_iterations(loops: Sequence[Loop]) -> int:
    """Return the total number of iterations of these loops, nested in one another."""
    return math.prod([loop.count for loop in loops])
