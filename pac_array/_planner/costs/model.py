"""What the planner needs to know of an engine, and the counts that all models share."""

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


class CostModel(Protocol):
    """An engine, as the planner sees it."""

    def __hash__(self) -> int: ...

    @property
    def engine(self) -> str:
        """The engine's name."""
        ...

    @property
    def largest_prime(self) -> int:
        """The largest that it has a butterfly for."""
        ...

    @property
    def adds_terms(self) -> bool:
        """Whether it sums over batch axes itself, and takes strides in a direct sum."""
        ...

    @property
    def cuts_filters(self) -> bool:
        """Whether it takes h in blocks and phases."""
        ...

    @property
    def has_thread_blocks(self) -> bool:
        """Whether blocks of threads share small tiles, and each set of radices is a kernel."""
        ...

    def lanes(self, dtype: str) -> int:
        """Return how many reals one instruction takes; 1 if the engine has no vectors."""
        ...

    def radices(self, length: int) -> tuple[int, ...]:
        """Factor a smooth length."""
        ...

    def stages(self, radices: tuple[int, ...]) -> float:
        """Return the time of these splits, for one complex vector."""
        ...

    def transform(
        self, problem: Problem, tilings: Sequence[Tiling], form: Form, line: Line, prepared: bool
    ) -> float:
        """Return the time of a convolution by transforms."""
        ...

    def direct(self, problem: Problem, tilings: Sequence[Tiling], channels: int) -> float:
        """Return the time of a direct sum."""
        ...


@functools.cache
def real_bytes(dtype: str) -> int:
    """Return the size of one real of a floating dtype."""
    return int(np.finfo(dtype).dtype.itemsize)


def tile_points(tilings: Sequence[Tiling | TileAxis], form: Form) -> float:
    """Return the complex numbers in one tile."""
    points = math.prod([tiling.points for tiling in tilings])
    if form != "hermitian":
        return points
    radix = next((tiling.radices[0] for tiling in tilings if tiling.radices), 1)
    return points * kept_residues(radix, True) / radix


def tile_counts(problem: Problem, tilings: Sequence[Tiling], prepared: bool) -> tuple[int, int]:
    """Return the number of tiles, and the number of filters to transform for them."""
    tiles = filters = 1
    for tiling in tilings:
        tiles *= tiling.tiles
        if tiling.batch and problem.h_shape[tiling.axis] > 1:
            filters *= tiling.tiles
    return tiles, 0 if prepared else filters


@functools.lru_cache(maxsize=4096)
def register_stages(radices: tuple[int, ...]) -> float:
    """Return the time of these splits in registers, for one complex vector."""

    def operations(prime: int) -> float:
        if inner := rader_radices(prime):
            return 8 + 2 * register_stages(inner) * math.prod(inner) / prime
        if has_looped_butterfly(prime):
            return 5 + 0.23 * prime
        return 0.7 if prime == 2 else 0.55 + 0.32 * prime

    return sum(0.5 + sum(map(operations, prime_factors(radix))) for radix in radices)
