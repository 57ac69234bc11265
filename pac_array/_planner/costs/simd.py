"""What each engine is good at: its radices, and a model of its time in nanoseconds.

Ratios of costs choose a plan; the scale only decides when threads pay. They count operations and
bytes, with cache sizes that every current core reaches. The weights for `simd` are a rounded
least-squares fit to the times of some thousands of plans, scaled to a core of about 3 GHz.
``python -m bench auto`` shows how well they choose on a given machine.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from pac_array._math.numbers import ceil_div, round_up
from pac_array._math.radices import (
    LARGEST_LOOPED,
    has_looped_butterfly,
    register_radices,
)
from pac_array._plan.blocking import COMMON_RADICES, choose_blocking
from pac_array._plan.limits import DIRECT_ROWS, SHARED_TILE_BYTES, uses_dot_products
from pac_array._plan.matrices import CACHED_BYTES, Matrix, count
from pac_array._plan.tiles import Form, Line, TileAxis, Tiling, list_loops
from pac_array._planner.costs.model import real_bytes, register_stages, tile_counts, tile_points
from pac_array._problem import Problem

# For each byte of x and of y, whatever the method.
STREAMING_NANOSECONDS = 0.035
# The kernels of each large prime take some 50 ms to compile. One call is charged this share.
PRIME_NANOSECONDS = 2_000_000
# For each row of x that a direct sum takes.
STAGED_ROW_NANOSECONDS = 9


def _fetching(problem: Problem, tilings: Sequence[Tiling], copied_whole: bool) -> float:
    """Return what one tile of x and one of y cost for not being one run of a C-ordered array."""
    shape, item = problem.y_shape, real_bytes(problem.dtype) * (1 if problem.is_real else 2)
    stride, in_memory = math.prod(shape[tilings[-1].axis + 1 :]), math.prod(shape) * item > 1 << 20
    if stride == 1 and not in_memory:
        return 0
    run = 1  # The elements that follow one another in the array.
    for tiling in sorted(tilings, reverse=True) if copied_whole or stride == 1 else ():
        run *= min(tiling.step, shape[tiling.axis])
        if tiling.tiles > 1:
            break
    waiting = 0.03 * (512 if run > 1 else min(stride * item, 64)) * in_memory / run
    moving = 0 if stride == 1 else 0.06 * item if run > 1 else 1.2
    elements = math.prod([t.length for t in tilings]) + math.prod([t.step for t in tilings])
    return elements * (waiting + moving)


@functools.lru_cache(maxsize=4096)
def one_way(dtype: str, shape: tuple[TileAxis, ...], form: Form, line: Line, edged: bool) -> float:
    """Return the time to take one tile to its spectrum, or back. An `edged` one is staged."""
    last, lanes, vector_bytes = shape[-1], line.lanes, 2 * line.lanes * real_bytes(dtype)
    upper, own = line.radices_of(last)
    in_leaf_alone = len(own) == sum(len(axis.radices) for axis in shape)
    lines = tile_points(shape, "complex" if in_leaf_alone else form) / line.points
    size = lines * line.vectors * vector_bytes
    in_leaf, finished = register_stages(own), lines
    above = sum(register_stages(axis.radices) for axis in shape) - in_leaf
    if own:  # The leaf transposes, and works on whole groups of lines.
        in_leaf, finished = in_leaf + 2.3 * math.log2(lanes), max(lines, lanes)
    if not line.needs_buffer(last):
        above -= bool(upper) and upper[-1] in COMMON_RADICES and lanes % upper[-1] == 0  # Fused.
    else:
        unit = choose_blocking(shape, form, line, vector_bytes).unit_vectors // line.vectors
        finished = lines * round_up(unit, lanes) / unit
        in_leaf += 1.5 * bool(upper) + 2 * (line.scalars * vector_bytes > 32 << 10)
    arithmetic = lines * line.vectors * above + finished * line.scalars / lanes * in_leaf
    # A byte costs more with each doubling of the tile, most steeply as it leaves the caches.
    doublings = math.log2(size / (16 << 10))
    per_byte = 0.011 * min(max(doublings, 0), 13) + 0.01 * min(max(doublings - 4, 0), 3)
    rows, planes = (math.prod([axis.length for axis in shape[:stop]]) for stop in (-1, -2))
    first = next((axis.radices[0] for axis in shape if axis.radices), 1) << (form == "packed")
    return (
        arithmetic
        + size * per_byte
        + 6 * (rows << last.packed)
        + (50 if edged else 10) * max(planes, 1 if in_leaf_alone else first)
        + 50
    )


def row_sum(vectors: int, sums: int, taps: float, parts: int) -> float:
    """Return the time to sum one row of outputs directly, so many `sums` at a time."""
    return vectors * (taps * (0.3 * parts + 0.9 / sums) + 1.4)


def _gathering(tilings: Sequence[Tiling]) -> float:
    """Return what a tile of x costs if it is a phase of its rows, which are read one by one."""
    return 0.5 * math.prod([t.length for t in tilings]) if tilings[-1].spacing > 1 else 0


def _products(matrix: Matrix, tile_bytes: int, vector_bytes: int) -> float:
    """Return the time of a matrix's sums, with the trips of its spectra to the caches and back."""
    (rows, columns, terms), block = matrix.sides, matrix.block(tile_bytes)
    (of_x, of_h, of_y), passes = matrix.transforms, ceil_div(rows, block.rows)

    def per_byte(spectra: int) -> float:
        return 0.02 + 0.025 * min(max(math.log2(spectra * tile_bytes / CACHED_BYTES), 0), 5)

    held = per_byte(block.rows * (block.terms + block.columns))
    moved = held * of_x * (1 + columns / (1 if matrix.in_leaf else block.columns))
    moved += of_y * terms * 0.02 if matrix.in_leaf else held * of_y * (1 + terms / block.terms)
    moved += of_h * passes * per_byte(columns * terms)
    blocks = count(matrix.groups) * passes * columns / block.columns * terms / block.terms
    return tile_bytes * (moved + of_y * terms * 0.7 / vector_bytes) + 8000 * (blocks + 2)


def streaming(problem: Problem) -> float:
    """Return the time to bring x in and y out, whatever the method."""
    elements = math.prod(problem.x_shape) + math.prod(problem.y_shape)
    return (
        STREAMING_NANOSECONDS * elements * real_bytes(problem.dtype) * (1 if problem.is_real else 2)
    )


class SimdModel(NamedTuple):
    """The `simd` engine, on a CPU with this many vector registers of this size."""

    vector_bytes: int
    registers: int
    engine: str = "simd"
    largest_prime: int = LARGEST_LOOPED
    adds_terms: bool = True
    cuts_filters: bool = True
    has_thread_blocks: bool = False

    def lanes(self, dtype: str) -> int:
        return self.vector_bytes // real_bytes(dtype)

    def radices(self, length: int) -> tuple[int, ...]:
        # Radix 8 spills out of 16 registers, and is then slower than radix 4.
        return register_radices(length, 8 if self.registers >= 32 else 4)

    def stages(self, radices: tuple[int, ...]) -> float:
        return register_stages(radices)

    def transform(
        self, problem: Problem, tilings: Sequence[Tiling], form: Form, line: Line, prepared: bool
    ) -> float:
        tiles, filters = tile_counts(problem, tilings, prepared)
        shape = tuple([tiling.shape for tiling in tilings[: -1 if line.channels > 1 else None]])
        edged = any(t.origin or t.length != problem.x_shape[t.axis] for t in tilings if not t.batch)
        each = one_way(problem.dtype, shape, form, line, edged)
        points = tile_points(tilings, form)
        tile_bytes = 2 * points * real_bytes(problem.dtype)
        each += _fetching(problem, tilings, tile_bytes <= SHARED_TILE_BYTES) / 2
        setting_up = 7000.0 if 0 < filters < tiles else 0  # It prepares the filter.
        primes = {radix for axis in shape for radix in axis.radices if has_looped_butterfly(radix)}
        setting_up += 0 if prepared else PRIME_NANOSECONDS * len(primes)
        setting_up += streaming(problem)
        matrix = Matrix.of(list_loops(problem, tilings), points)
        if matrix is None:
            return (2 * tiles + filters) * each + setting_up + tiles * _gathering(tilings)
        of_x, of_h, of_y = matrix.transforms
        if line.points > 1 and not shape[-1].batch:  # The leaf stores whole groups of lines.
            tile_bytes = max(tile_bytes, 2 * line.lanes * line.scalars * real_bytes(problem.dtype))
        setting_up += of_x * _gathering(tilings) + _products(
            matrix, int(tile_bytes), line.lanes * real_bytes(problem.dtype)
        )
        return (of_x + of_h * (not prepared) + of_y) * each + setting_up

    def direct(self, problem: Problem, tilings: Sequence[Tiling], channels: int) -> float:
        tiles, last = math.prod([tiling.tiles for tiling in tilings]), tilings[-1]
        parts = 1 if problem.is_real else 2
        rows = math.prod([tiling.step for tiling in tilings[:-1]])
        vectors = ceil_div(last.step * channels * parts, self.lanes(problem.dtype))
        height = DIRECT_ROWS if len(tilings) > 1 and tilings[-2].length > tilings[-2].step else 1
        terms = math.prod([tiling.blocks * tiling.phases for tiling in tilings])
        taps, axis = problem.taps / terms, problem.axes[last.axis]
        row = row_sum(vectors, min(vectors, 8) * height, taps, parts) + 1.5 * vectors * (terms > 1)
        lanes = max(self.lanes(problem.dtype) // parts, 1)
        if channels == 1 and uses_dot_products(
            last.step, axis.taps // last.spacing, lanes, axis.stride // last.spacing
        ):
            row = last.step * (
                4 + taps / axis.taps * (2 + 0.45 * parts * ceil_div(axis.taps, lanes))
            )
        one = rows * row + 180 + _gathering(tilings)
        one += STAGED_ROW_NANOSECONDS * math.prod([tiling.length for tiling in tilings[:-1]])
        one += _fetching(problem, tilings, True) if channels == 1 else 0
        return tiles * terms * one + streaming(problem)
