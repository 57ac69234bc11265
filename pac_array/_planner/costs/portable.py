"""The cost model of the `portable` engine."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pac_array._math.radices import SMALL_PRIME, matrix_radices
from pac_array._plan.tiles import Form, Line, Tiling
from pac_array._planner.costs.model import tile_counts, tile_points
from pac_array._problem import Problem


class PortableModel(NamedTuple):
    """The `portable` engine: each operation is a call and a trip through memory."""

    engine: str = "portable"
    largest_prime: int = SMALL_PRIME
    adds_terms: bool = True
    cuts_filters: bool = False
    has_thread_blocks: bool = False

    def lanes(self, dtype: str) -> int:
        return 1

    def radices(self, length: int) -> tuple[int, ...]:
        return matrix_radices(length)

    def stages(self, radices: tuple[int, ...]) -> float:
        return sum(5 + 0.15 * radix for radix in radices)

    def transform(
        self, problem: Problem, tilings: Sequence[Tiling], form: Form, line: Line, prepared: bool
    ) -> float:
        tiles, filters = tile_counts(problem, tilings, prepared)
        radices = tuple(radix for tiling in tilings for radix in tiling.radices)
        per_point = self.stages(radices) + (10 if tiles > 1 else 6)
        calls = (len(radices) + 2 * len(tilings)) * (2 if prepared else 3)
        terms = math.prod([tiling.blocks for tiling in tilings])
        per_point = (2 * tiles + filters) * per_point + (terms - 1) * tiles * (per_point + 4)
        return tile_points(tilings, form) * per_point + 10_000 * calls

    def direct(self, problem: Problem, tilings: Sequence[Tiling], channels: int) -> float:
        per_output = 2 if problem.is_real else 5
        return problem.taps * (4000 + per_output * math.prod(problem.y_shape))
