"""What the planner needs to know about an engine, and the counts that all cost models share.

A cost model says which radices an engine prefers, and estimates the time of a plan in nanoseconds.
The models count operations and bytes, and assume cache sizes that every current core reaches. Only
the ratios of the times choose a plan. Their scale decides when threads pay.
``python -m bench auto`` shows how well the models choose on a given machine.
"""

import functools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pac_array._math.numbers import prime_factors
from pac_array._math.radices import (
    has_looped_butterfly,
    kept_residues,
    rader_radices,
)
from pac_array._plan.tiles import Form, Line, TileAxis, Tiling
from pac_array._problem import Problem

# The weights of `register_stages_cost`, in nanoseconds for each *complex vector* of a stage, which
# is a vector of real parts with its vector of imaginary parts.
# Every stage costs this much, whatever its radix.
STAGE_NANOSECONDS = 0.5
# Each prime factor p of the radix adds the cost of its butterfly. That is a constant for p = 2,
RADIX_2_NANOSECONDS = 0.7
# ``base + slope * p`` for a small odd prime, whose butterfly is unrolled,
UNROLLED_BASE = 0.55
UNROLLED_SLOPE = 0.32
# ``base + slope * p`` for a larger prime whose butterfly is a product with a p x p matrix,
MATRIX_BASE = 5
MATRIX_SLOPE = 0.23
# and this base plus two inner transforms for a prime that takes Rader's algorithm.
RADER_BASE = 8


class CostModel(Protocol):
    """An engine, as the planner sees it. A model is hashable, since caches use it as a key."""

    def __hash__(self) -> int: ...

    @property
    def engine(self) -> str:
        """The engine's name."""
        ...

    @property
    def largest_prime(self) -> int:
        """The largest prime that the engine has a butterfly for."""
        ...

    @property
    def adds_terms(self) -> bool:
        """Whether the engine itself adds along summed axes, and takes strides in a direct sum.

        If it does not, a problem that is not plain is planned in pieces, and has no limb axis.
        """
        ...

    @property
    def cuts_filters(self) -> bool:
        """Whether the engine's transforms can take a long h in parts, and a stride by phases."""
        ...

    @property
    def has_thread_blocks(self) -> bool:
        """Whether the engine runs on a GPU.

        There a thread block works on a small tile together, and each set of radices needs a kernel
        of its own.
        """
        ...

    def lanes(self, dtype: str) -> int:
        """Return the number of reals in one vector, or 1 if the engine has no vectors."""
        ...

    def radices(self, length: int) -> tuple[int, ...]:
        """Factor a length into the radices that the engine prefers, outermost first."""
        ...

    def stages_cost(self, radices: tuple[int, ...]) -> float:
        """Return the time to take one complex vector through stages of these radices.

        For an engine that has no vectors, it is the cost of one point.
        """
        ...

    def transform_cost(
        self, problem: Problem, tilings: Sequence[Tiling], form: Form, line: Line, prepared: bool
    ) -> float:
        """Return the time of a convolution by transforms.

        `tilings`, `form` and `line` are the fields of the `Plan`. If the filter is `prepared`, its
        transform is not counted.
        """
        ...

    def direct_cost(self, problem: Problem, tilings: Sequence[Tiling], channels: int) -> float:
        """Return the time of a direct sum. `tilings` leaves out the axis of any `channels`."""
        ...


@functools.cache
def real_bytes(dtype: str) -> int:
    """Return the size of one real number of a floating dtype: 4 for float32 and for complex64."""
    return int(np.finfo(dtype).dtype.itemsize)


def tile_points(tilings: Sequence[Tiling | TileAxis], form: Form) -> float:
    """Return the number of complex values in one tile, after any conjugates are dropped."""
    points = math.prod([tiling.points for tiling in tilings])
    if form != "hermitian":
        return points
    radix = first_radix(tilings)
    return points * kept_residues(radix, drops_conjugates=True) / radix


def first_radix(tilings: Sequence[Tiling | TileAxis]) -> int:
    """Return the radix of a tile's first stage, or 1 if it has no stage."""
    for tiling in tilings:
        if tiling.radices:
            return tiling.radices[0]
    return 1


def tile_counts(problem: Problem, tilings: Sequence[Tiling], prepared: bool) -> tuple[int, int]:
    """Return the number of tiles of y, and the number of tiles of h that a call transforms.

    The second number is 0 if the filter is `prepared`. Neither counts the terms of a tile.
    """
    tiles = filters = 1
    for tiling in tilings:
        tiles *= tiling.tiles
        if tiling.batch and problem.h_shape[tiling.axis] > 1:  # Each tile has a filter of its own.
            filters *= tiling.tiles
    if prepared:
        filters = 0
    return tiles, filters


@functools.lru_cache(maxsize=4096)
def register_stages_cost(radices: tuple[int, ...]) -> float:
    """Return `CostModel.stages_cost` for an engine that generates its butterflies as code."""
    return sum(
        STAGE_NANOSECONDS + sum(map(_butterfly_cost, prime_factors(radix))) for radix in radices
    )


def _butterfly_cost(prime: int) -> float:
    """Return the time of a butterfly of prime radix, for each complex vector that it takes."""
    inner_radices = rader_radices(prime)  # Empty unless the prime takes Rader's algorithm.
    if inner_radices:
        # Rader's algorithm is a convolution: a transform and its inverse, shared by `prime` values.
        return (
            RADER_BASE + 2 * register_stages_cost(inner_radices) * math.prod(inner_radices) / prime
        )
    if has_looped_butterfly(prime):  # It is too large to unroll.
        return MATRIX_BASE + MATRIX_SLOPE * prime
    if prime == 2:
        return RADIX_2_NANOSECONDS
    return UNROLLED_BASE + UNROLLED_SLOPE * prime
