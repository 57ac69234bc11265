"""The cost model of the `portable` engine, which is made of Array API calls.

Each call has a fixed overhead, and makes a pass over memory. All weights are in nanoseconds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pac_array._math.radices import SMALL_PRIME, matrix_radices
from pac_array._plan.tiles import Form, Line, Tiling
from pac_array._planner.costs.model import tile_counts, tile_points
from pac_array._problem import Problem

# A stage is a product with a matrix. For each point it costs ``base + slope * radix``.
STAGE_BASE = 5
STAGE_SLOPE = 0.15
# What a transform costs for each point besides its stages, with one tile and with several.
ONE_TILE_POINT_NANOSECONDS = 6
MANY_TILES_POINT_NANOSECONDS = 10
# For each point of each term after the first: multiplying it and adding it to the sum.
TERM_POINT_NANOSECONDS = 4
# The overhead of one step. A transform has a step for each stage and two for each axis.
STEP_NANOSECONDS = 10_000
# A direct sum adds a shifted copy of x for each tap. This is the overhead of one tap,
TAP_NANOSECONDS = 4000
# and these are the costs of one tap for each real output and for each complex output.
REAL_PRODUCT_NANOSECONDS = 2
COMPLEX_PRODUCT_NANOSECONDS = 5


class PortableModel(NamedTuple):
    """The `CostModel` of the `portable` engine. That protocol documents the fields and methods."""

    engine: str = "portable"
    largest_prime: int = SMALL_PRIME
    adds_terms: bool = True
    cuts_filters: bool = False
    has_thread_blocks: bool = False

    def lanes(self, dtype: str) -> int:
        return 1

    def radices(self, length: int) -> tuple[int, ...]:
        return matrix_radices(length)

    def stages_cost(self, radices: tuple[int, ...]) -> float:
        return sum([STAGE_BASE + STAGE_SLOPE * radix for radix in radices])

    def transform_cost(
        self, problem: Problem, tilings: Sequence[Tiling], form: Form, line: Line, prepared: bool
    ) -> float:
        tiles, filters = tile_counts(problem, tilings, prepared)
        radices: tuple[int, ...] = ()
        terms = 1
        for tiling in tilings:
            radices += tiling.radices
            terms *= tiling.blocks  # The elements of a summed axis, or 1.

        # These costs are for one point of a tile. Each tile goes to its spectrum and back, and each
        # filter only to its spectrum. A further term takes one more tile of x to its spectrum.
        besides_stages = MANY_TILES_POINT_NANOSECONDS if tiles > 1 else ONE_TILE_POINT_NANOSECONDS
        one_way = self.stages_cost(radices) + besides_stages
        first_terms = (2 * tiles + filters) * one_way
        further_terms = (terms - 1) * tiles * (one_way + TERM_POINT_NANOSECONDS)

        # All tiles of an array go through a step together, in the same calls.
        transformed_arrays = 2 if prepared else 3  # x, y, and perhaps h.
        steps = (len(radices) + 2 * len(tilings)) * transformed_arrays
        return tile_points(tilings, form) * (first_terms + further_terms) + STEP_NANOSECONDS * steps

    def direct_cost(self, problem: Problem, tilings: Sequence[Tiling], channels: int) -> float:
        per_output = REAL_PRODUCT_NANOSECONDS if problem.is_real else COMPLEX_PRODUCT_NANOSECONDS
        return problem.taps * (TAP_NANOSECONDS + per_output * math.prod(problem.y_shape))
