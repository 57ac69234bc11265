"""The cost model of the `simd` engine, which runs generated vector code on the CPU.

Every cost is a time in nanoseconds. The weights are a rounded least-squares fit to the times of
some thousands of plans, scaled to a core of about 3 GHz. The comment on a weight says what it
multiplies. Throughout, `parts` is the number of reals in an element: 1, or 2 for complex data.
A *complex vector* is a vector of real parts with its vector of imaginary parts. A *row* of a tile
lies along its last axis. `_plan/blocking.py` describes the two leaves, and `_plan/matrices.py` the
product of matrices, whose rows are another thing.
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
from pac_array._plan.matrices import CACHED_BYTES, Matrix, count_iterations
from pac_array._plan.tiles import Form, Line, TileAxis, Tiling, list_loops
from pac_array._planner.costs.model import (
    first_radix,
    real_bytes,
    register_stages_cost,
    tile_counts,
    tile_points,
)
from pac_array._problem import Problem

# Reading and writing the user's arrays.
STREAMING_NANOSECONDS = 0.035  # For each byte of x and of y, whatever the method.
CACHED_ARRAY_BYTES = 1 << 20  # A larger array is taken to be in main memory.
WAITING_NANOSECONDS = 0.03  # For each byte that a read from main memory waits for.
RUN_START_BYTES = 512  # A contiguous run of elements starts by waiting for this many bytes.
CACHE_LINE_BYTES = 64  # A lone element waits for at most this many.
TRANSPOSING_NANOSECONDS = 0.06  # For each byte of a tile that is transposed by a copy.
STRIDED_ELEMENT_NANOSECONDS = 1.2  # For each element of a tile that is instead moved on its own.
PHASE_SAMPLE_NANOSECONDS = 0.5  # For each sample that is gathered into a phase.

# The leaf, for each complex vector.
LEAF_SHUFFLE_NANOSECONDS = 2.3  # For each of the log2(lanes) rounds of its transposition.
FUSED_STAGE_SAVING = 1  # Saved if the register leaf also does the stage above it.
LEAF_TWIDDLE_NANOSECONDS = 1.5  # If the buffered leaf multiplies its lines by twiddles.
LARGE_BUFFER_NANOSECONDS = 2  # If the leaf's buffer exceeds `CACHED_BUFFER_BYTES`.
CACHED_BUFFER_BYTES = 32 << 10

# The rest of a tile's transform.
CACHED_TILE_BYTES = 16 << 10  # A tile of up to this size waits for no cache.
DOUBLING_NANOSECONDS = 0.011  # For each byte of the tile, and each doubling past that size.
STEEP_DOUBLING_NANOSECONDS = 0.01  # Likewise, added for the doublings from 256 KiB to 2 MiB.
TILE_ROW_NANOSECONDS = 6  # For each row that is read from the user's array, or written to it.
BOX_NANOSECONDS = 10  # For each box of rows that is used where it lies in that array.
STAGED_BOX_NANOSECONDS = 50  # For each box of rows that is staged.
TRANSFORM_TILE_NANOSECONDS = 50  # For each tile.

# Once for each call that uses transforms.
PREPARING_NANOSECONDS = 7000.0  # If the filter is transformed beforehand, for several tiles.
# The kernels of each large prime take some 50 ms to compile. One call is charged 2 ms of that.
PRIME_NANOSECONDS = 2_000_000

# A product of matrices of spectra.
SPECTRUM_BYTE_NANOSECONDS = 0.02  # For each byte of a spectrum that is loaded or stored in cache.
SPECTRUM_DOUBLING_NANOSECONDS = 0.025  # Added each time that the spectra double past the cache.
SPECTRUM_PRODUCT_NANOSECONDS = 0.7  # For each vector of reals in each term.
MATRIX_BLOCK_NANOSECONDS = 8000  # For each matrix block, and twice more for the call.

# A direct sum whose lanes hold outputs, for each vector of outputs.
MULTIPLY_ADD_NANOSECONDS = 0.3  # For each tap and each of its `parts`.
TAP_NANOSECONDS = 0.9  # For each tap, shared among the vectors that are summed at once.
OUTPUT_VECTOR_NANOSECONDS = 1.4  # Once.
ADDING_TERM_NANOSECONDS = 1.5  # For each term, if the tile is a sum of several.
ROW_VECTORS = 8  # Up to this many vectors of a row are summed at once.

# A direct sum by dot products, for each output.
DOT_VECTOR_NANOSECONDS = 0.45  # For each vector of taps and each of its `parts`.
DOT_ROW_NANOSECONDS = 2  # For each row of the filter.
DOT_OUTPUT_NANOSECONDS = 4  # Once.

# Either kind of direct sum.
STAGED_ROW_NANOSECONDS = 9  # For each row of x that a tile reads.
DIRECT_TILE_NANOSECONDS = 180  # For each term of each tile.


class SimdModel(NamedTuple):
    """The `CostModel` of the `simd` engine. That protocol documents the rest of the fields."""

    vector_bytes: int
    """The size of one of the CPU's vector registers."""
    registers: int
    """The number of those registers."""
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

    def stages_cost(self, radices: tuple[int, ...]) -> float:
        return register_stages_cost(radices)

    def transform_cost(
        self, problem: Problem, tilings: Sequence[Tiling], form: Form, line: Line, prepared: bool
    ) -> float:
        tiles, filters = tile_counts(problem, tilings, prepared)
        without_channels = tilings[:-1] if line.channels > 1 else tilings
        tile = tuple([tiling.shape for tiling in without_channels])
        points = tile_points(tilings, form)
        real_size = real_bytes(problem.dtype)
        tile_bytes = 2 * points * real_size

        one_way = one_way_cost(problem.dtype, tile, form, line, _is_staged(problem, tilings))
        copied_whole = tile_bytes <= SHARED_TILE_BYTES
        one_way += _layout_cost(problem, tilings, copied_whole) / 2  # It prices both ways.
        # `filters` counts the tiles of h that this call transforms, so it is 0 if `prepared`.
        overhead = PREPARING_NANOSECONDS if 0 < filters < tiles else 0
        if not prepared:
            overhead += _compiling_cost(tile)
        overhead += streaming_cost(problem)

        matrix = Matrix.of(list_loops(problem, tilings), points)
        if matrix is None:  # Each tile goes to its spectrum and back, on its own.
            return (2 * tiles + filters) * one_way + overhead + tiles * _phase_cost(tilings)

        # The tiles share their transforms, so each tile of x, h and y is transformed only once.
        x_tiles, h_tiles, y_tiles = matrix.tile_counts
        if prepared:
            h_tiles = 0
        if line.points > 1 and not tile[-1].batch:  # The leaf stores at least `lanes` lines.
            tile_bytes = max(tile_bytes, 2 * line.lanes * line.scalars * real_size)
        products = _matrix_product_cost(matrix, int(tile_bytes), line.lanes * real_size)
        overhead += x_tiles * _phase_cost(tilings) + products
        return (x_tiles + h_tiles + y_tiles) * one_way + overhead

    def direct_cost(self, problem: Problem, tilings: Sequence[Tiling], channels: int) -> float:
        tiles = terms = 1
        for tiling in tilings:
            tiles *= tiling.tiles
            terms *= tiling.blocks * tiling.phases
        output_rows = sample_rows = 1  # The rows of y that one tile writes, and of x that it reads.
        for tiling in tilings[:-1]:
            output_rows *= tiling.step
            sample_rows *= tiling.length
        per_row = _direct_row_cost(problem, tilings, channels, terms, self.lanes(problem.dtype))
        per_term = output_rows * per_row + DIRECT_TILE_NANOSECONDS + _phase_cost(tilings)
        per_term += STAGED_ROW_NANOSECONDS * sample_rows
        if channels == 1:
            per_term += _layout_cost(problem, tilings, copied_whole=True)
        return tiles * terms * per_term + streaming_cost(problem)


def streaming_cost(problem: Problem) -> float:
    """Return the time to read x and write y once, which every method must do."""
    elements = math.prod(problem.x_shape) + math.prod(problem.y_shape)
    parts = 1 if problem.is_real else 2
    return STREAMING_NANOSECONDS * elements * real_bytes(problem.dtype) * parts


def _layout_cost(problem: Problem, tilings: Sequence[Tiling], copied_whole: bool) -> float:
    """Return the extra time to read a tile of x and write a tile of y that are not contiguous.

    The arrays are taken to be in C order, with the shape of y. If the rows of a tile do not lie
    along their innermost axis, the tile must be transposed. A tile that is `copied_whole` can then
    still be read in contiguous runs, because it is small enough to be copied in one go. Any other
    is read one element at a time.
    """
    shape = problem.y_shape
    item_bytes = real_bytes(problem.dtype) * (1 if problem.is_real else 2)
    row_stride = math.prod(shape[tilings[-1].axis + 1 :])  # In elements, along a row of the tile.
    in_main_memory = math.prod(shape) * item_bytes > CACHED_ARRAY_BYTES
    if row_stride == 1 and not in_main_memory:
        return 0

    run = 1  # The number of elements of the tile that follow one another in the array.
    if copied_whole or row_stride == 1:
        for tiling in sorted(tilings, reverse=True):  # The innermost axis comes first.
            run *= min(tiling.step, shape[tiling.axis])
            if tiling.tiles > 1:  # The tile has only a part of this axis, so the run ends.
                break

    waiting = moving = 0.0  # Both are times for one element.
    if in_main_memory:
        awaited = RUN_START_BYTES if run > 1 else min(row_stride * item_bytes, CACHE_LINE_BYTES)
        waiting = WAITING_NANOSECONDS * awaited / run
    if row_stride != 1:
        moving = TRANSPOSING_NANOSECONDS * item_bytes if run > 1 else STRIDED_ELEMENT_NANOSECONDS
    samples = outputs = 1
    for tiling in tilings:
        samples *= tiling.length
        outputs *= tiling.step
    return (samples + outputs) * (waiting + moving)


def _phase_cost(tilings: Sequence[Tiling]) -> float:
    """Return the time to gather one tile of x, if its rows are phases of a stride, and else 0."""
    if tilings[-1].spacing == 1:
        return 0
    return PHASE_SAMPLE_NANOSECONDS * math.prod([tiling.length for tiling in tilings])


def _is_staged(problem: Problem, tilings: Sequence[Tiling]) -> bool:
    """Return whether tiles count as staged: along some convolved axis, a tile is not exactly x."""
    for tiling in tilings:
        if not tiling.batch and (tiling.origin or tiling.length != problem.x_shape[tiling.axis]):
            return True
    return False


def _compiling_cost(tile: tuple[TileAxis, ...]) -> int:
    """Return what one call is charged for compiling the kernels of a tile's large primes."""
    primes = {radix for axis in tile for radix in axis.radices if has_looped_butterfly(radix)}
    return PRIME_NANOSECONDS * len(primes)


@functools.lru_cache(maxsize=4096)
def one_way_cost(
    dtype: str, tile: tuple[TileAxis, ...], form: Form, line: Line, staged: bool
) -> float:
    """Return the time to take one tile from the user's array to its spectrum, or back.

    A `staged` tile is copied through the scratch, as it must be where it crosses an edge.
    """
    vector_bytes = 2 * line.lanes * real_bytes(dtype)  # Of a complex vector.
    _, leaf_radices = line.divide_radices(tile[-1])
    all_in_leaf = len(leaf_radices) == sum([len(axis.radices) for axis in tile])
    # The leaf keeps every residue, so conjugates are dropped only by a stage above it.
    lines = tile_points(tile, "complex" if all_in_leaf else form) / line.points
    tile_bytes = lines * line.vectors * vector_bytes

    # The user's array is accessed by rows, and the rows by boxes. There is a box for each plane of
    # the last two axes, or for each chunk of the first split if those are more.
    rows = math.prod([axis.length for axis in tile[:-1]])
    planes = math.prod([axis.length for axis in tile[:-2]])
    if tile[-1].packed:  # The two halves of each row are accessed apart.
        rows *= 2
    chunks = 1
    if not all_in_leaf:
        chunks = first_radix(tile) * (2 if form == "packed" else 1)
    per_box = STAGED_BOX_NANOSECONDS if staged else BOX_NANOSECONDS
    return (
        _arithmetic_cost(tile, form, line, lines, vector_bytes)
        + _cache_miss_cost(tile_bytes)
        + TILE_ROW_NANOSECONDS * rows
        + per_box * max(planes, chunks)
        + TRANSFORM_TILE_NANOSECONDS
    )


def _arithmetic_cost(
    tile: tuple[TileAxis, ...], form: Form, line: Line, lines: float, vector_bytes: int
) -> float:
    """Return the time of all stages of a tile that has `lines` lines, in one direction."""
    lanes = line.lanes
    upper_radices, leaf_radices = line.divide_radices(tile[-1])
    # These are the times for one complex vector, in the leaf and in the stages above it.
    in_leaf = register_stages_cost(leaf_radices)
    above_leaf = sum([register_stages_cost(axis.radices) for axis in tile]) - in_leaf
    # The leaf takes `lanes` lines at a time, and an idle lane costs as much as a line.
    leaf_lines = lines
    if leaf_radices:
        in_leaf += LEAF_SHUFFLE_NANOSECONDS * math.log2(lanes)
        leaf_lines = max(lines, lanes)
    if line.needs_buffer(tile[-1]):
        unit_lines = choose_blocking(tile, form, line, vector_bytes).unit_vectors // line.vectors
        leaf_lines = lines * round_up(unit_lines, lanes) / unit_lines
        # The lines have twiddles only if their axis was split above the leaf.
        buffering = LEAF_TWIDDLE_NANOSECONDS if upper_radices else 0
        if line.scalars * vector_bytes > CACHED_BUFFER_BYTES:
            buffering += LARGE_BUFFER_NANOSECONDS
        in_leaf += buffering
    elif upper_radices and upper_radices[-1] in COMMON_RADICES and lanes % upper_radices[-1] == 0:
        above_leaf -= FUSED_STAGE_SAVING  # The register leaf takes over the stage above it.
    return lines * line.vectors * above_leaf + leaf_lines * line.scalars / lanes * in_leaf


def _cache_miss_cost(tile_bytes: float) -> float:
    """Return the time that one transform of a tile of this size waits for the caches and memory.

    A byte costs more with each doubling of the tile, from 16 KiB to 128 MiB. The rise is steepest
    from 256 KiB to 2 MiB, where the tile leaves the core's own caches.
    """
    doublings = math.log2(tile_bytes / CACHED_TILE_BYTES)
    # 128 MiB is 13 doublings. 256 KiB is 4, and 2 MiB is 3 more.
    gradual = DOUBLING_NANOSECONDS * min(max(doublings, 0), 13)
    steep = STEEP_DOUBLING_NANOSECONDS * min(max(doublings - 4, 0), 3)
    return tile_bytes * (gradual + steep)


def _matrix_product_cost(matrix: Matrix, tile_bytes: int, vector_bytes: int) -> float:
    """Return the time to multiply and add the spectra of a `Matrix`, with their loads and stores.

    `tile_bytes` is the size of one spectrum, and `vector_bytes` that of one vector of reals.
    """
    rows, columns, terms = matrix.sides
    x_tiles, h_tiles, y_tiles = matrix.tile_counts
    block = matrix.block_sides(tile_bytes)
    row_blocks = ceil_div(rows, block.rows)

    def per_byte(spectra: int) -> float:
        """Return the time to move a byte while `spectra` spectra compete for the cache.

        It rises with each doubling past `CACHED_BYTES`, for at most 5 doublings.
        """
        doublings = math.log2(spectra * tile_bytes / CACHED_BYTES)
        return SPECTRUM_BYTE_NANOSECONDS + SPECTRUM_DOUBLING_NANOSECONDS * min(max(doublings, 0), 5)

    # These times are for one byte of every spectrum. A spectrum of x is stored once, and loaded for
    # each column or block of columns. A spectrum of h is loaded for each block of rows.
    in_block = per_byte(block.rows * (block.terms + block.columns))
    if matrix.in_leaf:
        moving_x = in_block * x_tiles * (1 + columns)
        moving_y = y_tiles * terms * SPECTRUM_BYTE_NANOSECONDS
    else:
        moving_x = in_block * x_tiles * (1 + columns / block.columns)
        moving_y = in_block * y_tiles * (1 + terms / block.terms)
    moving_h = h_tiles * row_blocks * per_byte(columns * terms)
    multiplying = y_tiles * terms * SPECTRUM_PRODUCT_NANOSECONDS / vector_bytes

    blocks = (
        count_iterations(matrix.groups) * row_blocks * columns / block.columns * terms / block.terms
    )
    overhead = MATRIX_BLOCK_NANOSECONDS * (blocks + 2)
    return tile_bytes * (moving_x + moving_y + moving_h + multiplying) + overhead


def row_sum_cost(vectors: int, vectors_at_once: int, taps: float, parts: int) -> float:
    """Return the time of a direct sum of `taps` taps for a row of `vectors` vectors of outputs."""
    per_tap = MULTIPLY_ADD_NANOSECONDS * parts + TAP_NANOSECONDS / vectors_at_once
    return vectors * (taps * per_tap + OUTPUT_VECTOR_NANOSECONDS)


def _direct_row_cost(
    problem: Problem, tilings: Sequence[Tiling], channels: int, terms: int, real_lanes: int
) -> float:
    """Return the time of one row of a direct sum's tile, for one of the tile's `terms` terms."""
    row = tilings[-1]
    axis = problem.axes[row.axis]
    parts = 1 if problem.is_real else 2
    lanes = max(real_lanes // parts, 1)
    taps = problem.taps / terms  # Those of one term, over all axes.
    # A stride is taken either by phases, whose samples are `spacing` apart, or within the tile.
    phase_taps = axis.taps // row.spacing
    stride_in_tile = axis.stride // row.spacing
    if channels == 1 and uses_dot_products(row.step, phase_taps, lanes, stride_in_tile):
        filter_rows = taps / axis.taps
        multiplying = DOT_VECTOR_NANOSECONDS * parts * ceil_div(axis.taps, lanes)
        per_output = DOT_OUTPUT_NANOSECONDS + filter_rows * (DOT_ROW_NANOSECONDS + multiplying)
        return row.step * per_output

    vectors = ceil_div(row.step * channels * parts, real_lanes)
    # Neighbouring rows share samples if the filter has several taps along the axis before the last.
    rows_share_samples = len(tilings) > 1 and tilings[-2].length > tilings[-2].step
    rows_at_once = DIRECT_ROWS if rows_share_samples else 1
    cost = row_sum_cost(vectors, min(vectors, ROW_VECTORS) * rows_at_once, taps, parts)
    if terms > 1:
        cost += ADDING_TERM_NANOSECONDS * vectors
    return cost
