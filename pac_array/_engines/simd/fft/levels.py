"""The `Level` record of each stage: its two kernels, and its twiddles in the layout that they read.

This runs once for each shape of tile. The *children* are the blocks that the outer pass leaves. A
`Stage` has the `earlier_radices` of its axis, and keeps `kept` residues of `child_size` complex
vectors from each split. The *register leaf* is that of `leaf.py`.

A stage of radix r has a row of r - 1 twiddles for each block. The row depends on the block's number
along the stage's axis, which has one digit for each earlier stage of that axis. The driver tracks
the first `coarse_stages` digits, and passes them down as its `block`. A kernel runs through the
other digits by itself, so it cycles through `period` rows of the *fine* table. The layouts are:

- The fine table has a row for every block, and a call starts at byte ``block * fine_step``.
- The twiddles are *factored*. Every call uses the same `period` fine rows, and multiplies them by
  the one row of the *coarse* table at byte ``block * coarse_step``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._cache import cache
from pac_array._engines.simd.fft import kernels
from pac_array._engines.simd.fft.buffered_leaf import InnermostStage
from pac_array._engines.simd.fft.kernels import StageVariant, Twiddling
from pac_array._engines.simd.fft.leaf import first_split_twiddles
from pac_array._engines.simd.fft.records import Level, Lines
from pac_array._engines.simd.jit.vectors import VectorFormat
from pac_array._engines.simd.runtime.memory import aligned_copy
from pac_array._engines.simd.runtime.records import KeepAlive, Table
from pac_array._math.numbers import ceil_div
from pac_array._math.twiddles import stage_twiddles
from pac_array._plan.blocking import COMMON_RADICES, Blocking, RegisterLeaf
from pac_array._plan.tiles import Form, Line, Stage, TileAxis, list_stages

# A larger table of twiddles is factored, at the price of multiplying two rows for each block.
LARGEST_TABLE_BYTES = 128 << 10
# The largest radix that the buffered leaf splits and merges in one kernel with the product.
LARGEST_INNERMOST_RADIX = 16


class _LevelTwiddles(NamedTuple):
    """The tables of one level. They are cached, so tiles with the same first radices share them."""

    coarse: NDArray[Any] | None
    """None unless the twiddles are factored."""
    fine: NDArray[Any]

    @property
    def nbytes(self) -> int:
        """The size that counts against the cache's limit."""
        return self.fine.nbytes + (0 if self.coarse is None else self.coarse.nbytes)


def _interleaved(table: NDArray[Any], format: VectorFormat) -> NDArray[Any]:
    """Round a complex table to the precision of `format`."""
    return table.astype(f"c{2 * format.real_bytes}")


def _planar(table: NDArray[Any], format: VectorFormat) -> NDArray[Any]:
    """Round a complex table, and store each row as its real parts and then its imaginary parts."""
    return aligned_copy(np.stack([table.real, table.imag], axis=-2), f"f{format.real_bytes}")


def broadcast_twiddles(
    above: tuple[int, ...], radix: int, packed: bool, coarse_stages: int, format: VectorFormat
) -> _LevelTwiddles:
    """Return `stage_twiddles` as a stage kernel reads them, one complex number at a time.

    `above` is the earlier radices of the axis. With `coarse_stages` of 0, nothing is factored.
    """
    coarse, fine = stage_twiddles(above, radix, packed=packed, coarse_stages=coarse_stages)
    if coarse is not None:
        coarse = _interleaved(coarse, format)
    return _LevelTwiddles(coarse, _interleaved(fine, format))


def _unfactored_table(stage: Stage, format: VectorFormat) -> NDArray[Any]:
    """Return the twiddles of a stage as one table, with a row for every block."""
    coarse_stages = 0
    return cache.build(
        broadcast_twiddles, stage.earlier_radices, stage.radix, stage.packed, coarse_stages, format
    ).fine


def _twiddling(stage: Stage) -> Twiddling:
    """Return "none" if a stage's twiddles are all 1, and else "table".

    They are all 1 in the first split of an axis that is not packed, and for a radix of 1.
    """
    needs_table = stage.radix > 1 and (stage.earlier_radices or stage.packed)
    return "table" if needs_table else "none"


def _stage_kernels(
    format: VectorFormat, radix: int, twiddling: Twiddling, variant: StageVariant
) -> tuple[int, int]:
    """Return the addresses of the kernel that splits and of the kernel that merges."""
    split = kernels.stage(format, radix, twiddling, forward=True, variant=variant)
    merge = kernels.stage(format, radix, twiddling, forward=False, variant=variant)
    return split, merge


def outer_level(
    blocking: Blocking, index: int, form: Form, format: VectorFormat, keep_alive: KeepAlive
) -> Level:
    """Return the level of stage `index`, which is in the outer pass.

    Its `vectors` is the length of a chunk in children. Stage 0 reads and writes the user's format.
    """
    stage = blocking.stages[index]
    twiddling = _twiddling(stage)
    if index == 0:
        split = kernels.outer_stage(format, stage.radix, twiddling, forward=True, form=form)
        merge = kernels.outer_stage(format, stage.radix, twiddling, forward=False, form=form)
    else:
        variant = StageVariant(out_of_place=index == blocking.outer_depth - 1)
        split, merge = _stage_kernels(format, stage.radix, twiddling, variant)
    fine = _unfactored_table(stage, format)
    return Level(
        split=split,
        merge=merge,
        vectors=stage.child_size // blocking.child_vectors,
        blocks=math.prod(earlier.kept for earlier in blocking.stages[:index]),
        fine=keep_alive.keep(fine),
        period=len(fine),
    )


def inner_level(
    blocking: Blocking, index: int, fast_path: bool, format: VectorFormat, keep_alive: KeepAlive
) -> Level:
    """Return the level of stage `index`, which lies between the outer pass and the leaf."""
    stage = blocking.stages[index]
    block_vectors = stage.radix * stage.child_size
    row_bytes = (stage.radix - 1) * 2 * format.real_bytes
    coarse_stages = blocking.coarse_stages(stage.axis, index)
    period = math.prod(stage.earlier_radices[coarse_stages:])
    worth_factoring = (
        period > 1 and math.prod(stage.earlier_radices) * row_bytes > LARGEST_TABLE_BYTES
    )
    factored_stages = coarse_stages if worth_factoring else 0
    coarse, fine = cache.build(
        broadcast_twiddles,
        stage.earlier_radices,
        stage.radix,
        stage.packed,
        factored_stages,
        format,
    )

    twiddling: Twiddling
    if coarse is not None:
        twiddling = "factored"
    elif fast_path:  # Multiplying even by a table of ones saves compiling two more kernels.
        twiddling = "table"
    else:
        twiddling = _twiddling(stage)
    variant = StageVariant(
        one_vector_chunks=stage.radix in COMMON_RADICES and stage.child_size == 1
    )
    split, merge = _stage_kernels(format, stage.radix, twiddling, variant)

    last_outer_axis = blocking.stages[blocking.outer_depth - 1].axis
    if blocking.siblings > 1 and stage.axis == last_outer_axis:
        # The driver's `block` counts descents, and each uses a row for every block in its siblings.
        fine_step = blocking.siblings * blocking.child_vectors // block_vectors * row_bytes
    elif coarse_stages and coarse is None:  # Each value of `block` has its own `period` rows.
        fine_step = period * row_bytes
    else:  # Every call uses the same fine rows.
        fine_step = 0

    if index >= blocking.first_unit_stage:  # Breadth first: one call does every block of the unit.
        blocks = blocking.unit_vectors // block_vectors
        recursions = 1
        carry = 1
    else:  # Depth first. The driver's `block` gains a digit, or starts afresh on a new axis.
        blocks = 1
        recursions = stage.radix
        carry = stage.radix if stage.earlier_radices else 0
    return Level(
        split=split,
        merge=merge,
        vectors=stage.child_size,
        blocks=blocks,
        recursions=recursions,
        carry=carry,
        fine=keep_alive.keep(fine),
        fine_step=fine_step,
        period=period,
        coarse=keep_alive.keep(coarse),
        coarse_step=0 if coarse is None else row_bytes,
    )


def leaf_level(
    blocking: Blocking,
    axes: tuple[TileAxis, ...],
    line: Line,
    fast_path: bool,
    format: VectorFormat,
    keep_alive: KeepAlive,
) -> Level:
    """Return the level of the leaf, with the twiddles that differ from lane to lane.

    A row of its fine table serves one *group*: the `lanes` lines that the leaf takes at a time. The
    twiddles are factored whenever the driver tracks some digits of the last axis.
    """
    level = Level(split=0, merge=0, vectors=blocking.unit_vectors)
    axis = axes[-1]
    register_leaf = blocking.register_leaf
    above, _ = line.divide_radices(axis)  # These radices split the last axis into lines.
    if register_leaf and register_leaf.vectors == 1:  # The leaf has nothing to split.
        return level
    if not register_leaf and not above and not axis.packed:  # The twiddles are all 1.
        return level

    # The twiddles of the lines repeat with each row of the tile. Those of the groups repeat once a
    # whole number of groups is a whole number of rows, unless the unit ends sooner.
    coarse_stages = blocking.coarse_stages(len(axes) - 1, blocking.first_unit_stage)
    distinct_lines = math.prod(above[coarse_stages:])
    unit_groups = ceil_div(level.vectors // line.vectors, line.lanes)
    period = min(math.lcm(distinct_lines, line.lanes) // line.lanes, unit_groups)
    arguments = above, axis.packed, coarse_stages, period, format
    if register_leaf:
        coarse, fine = cache.build(register_leaf_twiddles, register_leaf, *arguments)
    else:
        coarse, fine = cache.build(_buffered_leaf_twiddles, line, *arguments)

    level = level._replace(fine=keep_alive.keep(fine), period=period)
    if coarse is not None:
        return level._replace(coarse=keep_alive.keep(coarse), coarse_step=coarse[0].nbytes)
    if fast_path and register_leaf and len(axes) == 1:
        # Longer 1-D tiles need the leaf for factored twiddles anyway. With a coarse row of ones,
        # this tile uses the same kernel.
        ones = np.ones((1, first_split_twiddles(register_leaf) + register_leaf.second_radix - 1))
        return level._replace(coarse=keep_alive.keep(_planar(ones, format)))
    return level


def register_leaf_twiddles(
    shape: RegisterLeaf,
    above: tuple[int, ...],
    packed: bool,
    coarse_stages: int,
    period: int,
    format: VectorFormat,
) -> _LevelTwiddles:
    """Return the twiddles of `period` groups, in the layout that `leaf.py` describes.

    `above` is the radices of the last axis before the leaf's second split. If the leaf has a first
    split, its radix is the last of them. `np.resize` repeats a table's rows to fill all groups.
    """
    lanes, first_radix, second_radix = shape  # A group has one vector for each lane.
    second = stage_twiddles(above, second_radix, packed=packed, coarse_stages=coarse_stages)
    fine = np.resize(second.fine, (period, lanes, second_radix - 1)).swapaxes(1, 2)
    coarse_parts = [second.coarse]
    if first_radix > 1:
        first = stage_twiddles(above[:-1], first_radix, packed=packed, coarse_stages=coarse_stages)
        count = first_split_twiddles(shape)
        last_vector = np.ones((period, 1, lanes), complex)
        last_vector[:, 0, :count] = np.resize(first.fine, (period, count))
        fine = np.concatenate([fine, last_vector], axis=1)
        blocks_in_group = lanes // first_radix
        coarse_parts = [first.coarse] * blocks_in_group + coarse_parts
    if second.coarse is None:
        return _LevelTwiddles(None, _planar(fine, format))
    coarse = np.hstack([part for part in coarse_parts if part is not None])
    return _LevelTwiddles(_planar(coarse, format), _planar(fine, format))


def _buffered_leaf_twiddles(
    line: Line,
    above: tuple[int, ...],
    packed: bool,
    coarse_stages: int,
    period: int,
    format: VectorFormat,
) -> _LevelTwiddles:
    """Return the factors that the buffered leaf applies as it transposes its lines.

    They are the twiddles of a split of a whole line into its points, after the radices `above`. For
    each of a line's `scalars` values, a group has one fine vector and a unit one coarse number.
    """

    def for_each_value(table: NDArray[Any]) -> NDArray[Any]:
        """Put the twiddle 1 of point 0 before each row, and repeat each for every channel."""
        return np.pad(table, [(0, 0), (1, 0)], constant_values=1).repeat(line.channels, axis=1)

    twiddles = stage_twiddles(above, line.points, packed=packed, coarse_stages=coarse_stages)
    by_line = np.resize(for_each_value(twiddles.fine), (period, line.lanes, line.scalars))
    fine = _planar(by_line.swapaxes(1, 2), format)
    if twiddles.coarse is None:
        return _LevelTwiddles(None, fine)
    return _LevelTwiddles(_interleaved(for_each_value(twiddles.coarse), format), fine)


def buffered_leaf_stages(
    blocking: Blocking,
    axis: TileAxis,
    line: Line,
    buffer_offset: int,
    format: VectorFormat,
    keep_alive: KeepAlive,
) -> tuple[Lines, InnermostStage]:
    """Return the stages of the buffered leaf: the record that it reads, and its innermost stage.

    `axis` is the tile's last axis. The buffer starts `buffer_offset` bytes into the spare memory.
    """
    _, radices = line.divide_radices(axis)
    if radices[-1] > LARGEST_INNERMOST_RADIX:
        radices += (1,)  # The innermost kernel then does only the product.
    # In the buffer, a line is transformed like a tile of its own.
    line_axis = axis._replace(points=line.points, radices=radices, packed=False)
    *stages, innermost = list_stages([line_axis], "complex")

    levels = []
    for stage in stages:
        split, merge = _stage_kernels(format, stage.radix, _twiddling(stage), StageVariant())
        blocks = math.prod(stage.earlier_radices)
        level = Level(
            split=split,
            merge=merge,
            vectors=stage.child_size * line.channels,
            blocks=blocks,
            fine=keep_alive.keep(_unfactored_table(stage, format)),
            period=blocks,
        )
        levels.append(level)
    lines = Lines(
        line_count=blocking.unit_vectors // line.vectors,
        scalars=line.scalars,
        vectors=line.vectors,
        levels=keep_alive.keep(Table(levels)),
        depth=len(levels),
        twiddles=keep_alive.keep(_unfactored_table(innermost, format)),
        buffer=buffer_offset,
    )
    return lines, InnermostStage(innermost.radix, line.channels, _twiddling(innermost))
