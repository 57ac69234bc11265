"""From the radices of a tile to the tables that the driver walks.

The stages of all axes form one list, cut in three by the size of their blocks. The *outer pass*
takes the first stages a column at a time, until blocks fit the second-level cache. The middle
stages go depth first. A block that fits the first-level cache is a *unit*: it goes breadth first,
down to the leaf.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd import driver, kernels, records
from pac_array._engines.simd.builder import LINE
from pac_array._engines.simd.kernels import Shape, Twiddling
from pac_array._engines.simd.leaf import Leaf, leaf
from pac_array._engines.simd.memory import address_of, aligned_copy
from pac_array._engines.simd.records import UNIT_BYTES, ColumnAxis, Level, Schedule, Table
from pac_array._engines.simd.target import Target
from pac_array._engines.simd.vectors import Format
from pac_array._math.numbers import ceil_div, round_up
from pac_array._math.twiddles import stage_twiddles
from pac_array._plan import Form, Stage, TileAxis, list_stages

# The outer pass goes on until blocks are this small. Half of this measured the same.
CHILD_BYTES = 512 << 10
# A column shares the second-level cache with the rows that it is read from and written to.
COLUMN_BYTES = 256 << 10
# Hardware prefetching works within a page. So a row of a column is a page long, if it fits.
SEGMENT_BYTES = 4096
# Long rows are prefetched this far ahead. A page ahead is the same set of the cache.
PREFETCH_BYTES = 512
# More rows would be under half a page each. Larger children take another trip through memory.
MAX_COLUMN_ROWS = 128
# A larger twiddle table is kept as two factors, at the price of a product for each block.
TABLE_BYTES = 128 << 10
# Variants of the kernels for other radices are not worth compiling.
COMMON_RADICES = (4, 8)


class TransformTile:
    """The `Schedule` of one shape of tile, with its twiddles. Plans with that tile share it."""

    def __init__(
        self, target: Target, dtype: str, form: Form, lanes: int, tilings: tuple[TileAxis, ...]
    ) -> None:
        self.form, self.tilings = form, tilings
        self.complex = np.result_type(dtype, np.complex64)
        self.format = Format(target, self.complex.itemsize // 2, lanes)
        self.leaf_radix = 1 if tilings[-1].batch else lanes
        self._tables: list[Any] = []
        self._stages = stages = self._list_stages()
        size = self.format.complex_bytes

        depth = 1
        while (
            depth < len(stages)
            and stages[depth - 1].rest * size > CHILD_BYTES
            and math.prod(stage.kept for stage in stages[: depth + 1]) <= MAX_COLUMN_ROWS
        ):
            depth += 1
        rows, child = math.prod(stage.kept for stage in stages[:depth]), stages[depth - 1].rest
        self.dense_bytes = rows * child * size
        self.children = 1 if self.dense_bytes <= UNIT_BYTES else rows
        self.row_stride = child * size
        self.work_bytes = round_up(self.dense_bytes, LINE)

        # The leaf also does the stage before its own, if the blocks of that fit its registers.
        last = stages[-1]
        inner = len(stages) > depth and last.axis == len(tilings) - 1
        fits = last.radix in COMMON_RADICES and self.leaf_radix % last.radix == 0
        self._fused = last.radix if inner and fits else 1

        levels = [self._outer_level(index, depth) for index in range(depth)]
        levels += self._inner_levels(depth, rows // self.children)
        self.table = Table([self._schedule(levels, depth, rows)])
        self.driver = driver.transform_tiles(target)
        self.nbytes = sum(table.nbytes for table in self._tables)

    def leaf(self, kind: Leaf) -> int:
        """Return the address of a leaf kernel for this tile."""
        return leaf(self.format, self.leaf_radix, self._fused, self._leaf_twiddling, kind)

    def _keep(self, table: Table | NDArray[Any] | None) -> int:
        """Hold on to a table and return its address."""
        if table is None:
            return 0
        self._tables.append(table)
        return table.address if isinstance(table, Table) else address_of(table)

    def _keep_twiddles(self, table: NDArray[Any] | None) -> int:
        return self._keep(None if table is None else table.astype(self.complex))

    def _keep_planar(self, table: NDArray[Any]) -> int:
        planar = np.stack([table.real, table.imag], axis=-2)
        return self._keep(aligned_copy(planar, f"f{self.format.real_bytes}"))

    def _radices(self, axis: int) -> tuple[int, ...]:
        """Return the radices of an axis, without the leaf's."""
        radices = self.tilings[axis].radices
        return radices[:-1] if axis == len(self.tilings) - 1 and self.leaf_radix > 1 else radices

    def _list_stages(self) -> list[Stage]:
        """Return the stages above the leaf, with their `rest` counted in vectors."""
        lanes, points = self.format.lanes, math.prod(tiling.points for tiling in self.tilings)
        stages = list_stages(self.tilings, self.form)[: -1 if self.leaf_radix > 1 else None]
        stages = stages or [Stage(0, (), 1, 1, points, False)]  # Something has to read the input.
        return [stage._replace(rest=stage.rest // lanes) for stage in stages]

    def _twiddling(self, stage: Stage) -> Twiddling:
        trivial = stage.radix == 1 or not (stage.above or stage.packed)
        return "none" if trivial else "table"

    def _outer_level(self, index: int, depth: int) -> Level:
        stage, twiddling = self._stages[index], self._twiddling(self._stages[index])
        split, merge = (
            kernels.stage(
                self.format,
                stage.radix,
                twiddling,
                forward,
                Shape(moving=index == depth - 1),
            )
            if index
            else kernels.outer_stage(self.format, stage.radix, twiddling, forward, self.form)
            for forward in (True, False)
        )
        _, fine = stage_twiddles(stage.above, stage.radix, packed=stage.packed)
        columns = stage.rest // self._stages[depth - 1].rest
        blocks = math.prod(stage.kept for stage in self._stages[:index])
        return Level(
            split, merge, columns, blocks, fine=self._keep_twiddles(fine), period=len(fine)
        )

    def _inner_levels(self, depth: int, blocks: int) -> list[Level]:
        """Return the levels below the outer pass, which hands over `blocks` blocks at a time."""
        stages, size = self._stages, self.format.complex_bytes
        unit = depth
        while unit < len(stages) and stages[unit - 1].rest * size > UNIT_BYTES:
            unit += 1
        unit_vectors = blocks * stages[unit - 1].rest
        self.units = self.dense_bytes // (unit_vectors * size)
        self.unit_spectrum_bytes = round_up(unit_vectors, self.leaf_radix) * size
        self.spectrum_bytes = self.units * self.unit_spectrum_bytes

        def known(axis: int, index: int) -> int:
            """Count the stages of an axis whose digits the driver's `block` holds at a level."""
            stop = min(index, unit) if self.children > 1 else 0
            return sum(stage.axis == axis for stage in stages[:stop])

        levels = []
        for index, stage in list(enumerate(stages))[depth : len(stages) - (self._fused > 1)]:
            shape = Shape(single=stage.radix in COMMON_RADICES and stage.rest == 1)
            level = self._inner_level(stage, known(stage.axis, index), shape)
            if index < unit:
                levels.append(
                    level._replace(children=stage.radix, carry=stage.radix * bool(stage.above))
                )
            else:
                levels.append(level._replace(blocks=blocks, children=1, carry=1))
                blocks *= stage.radix
        return [*levels, self._leaf_level(unit_vectors, known(len(self.tilings) - 1, unit))]

    def _inner_level(self, stage: Stage, known: int, shape: Shape) -> Level:
        row = (stage.radix - 1) * self.complex.itemsize
        period = math.prod(stage.above[known:])
        factored = period > 1 and math.prod(stage.above) * row > TABLE_BYTES
        coarse, fine = stage_twiddles(
            stage.above,
            stage.radix,
            packed=stage.packed,
            coarse_stages=known * factored,
        )
        twiddling = self._twiddling(stage) if coarse is None else "factored"
        return Level(
            kernels.stage(self.format, stage.radix, twiddling, True, shape),
            kernels.stage(self.format, stage.radix, twiddling, False, shape),
            stage.rest,
            fine=self._keep_twiddles(fine),
            fine_step=period * row if known and coarse is None else 0,
            period=period,
            coarse=self._keep_twiddles(coarse),
            coarse_step=0 if coarse is None else row,
        )

    def _leaf_level(self, vectors: int, known: int) -> Level:
        """Return the leaf's level, with the twiddles laid out as the `leaf` module describes."""
        radix, fused, above = self.leaf_radix, self._fused, self._radices(len(self.tilings) - 1)
        self._leaf_twiddling: Twiddling = "none" if radix == 1 else "factored" if known else "table"
        if radix == 1:
            return Level(0, 0, vectors)
        twiddles = partial(stage_twiddles, packed=self.tilings[-1].packed, coarse_stages=known)
        second, listed = twiddles(above, radix), radix - radix // fused
        firsts = [twiddles(above[:-1], fused)] if listed else []

        # Each lane takes one block, and the blocks repeat with every row of the tile.
        period = min(math.lcm(len(second.fine), radix) // radix, ceil_div(vectors, radix))
        fine = np.ones((period, radix - 1 + len(firsts), radix), complex)
        fine[:, : radix - 1] = np.resize(second.fine, (period, radix, radix - 1)).swapaxes(1, 2)
        for first in firsts:
            fine[:, -1, :listed] = np.resize(first.fine, (period, listed))
        level = Level(0, 0, vectors, fine=self._keep_planar(fine), period=period)
        if second.coarse is None:
            return level
        splits = [*firsts * (radix // fused), second]
        coarse = np.hstack([split.coarse for split in splits if split.coarse is not None])
        step = coarse.shape[1] * self.complex.itemsize
        return level._replace(coarse=self._keep_planar(coarse), coarse_step=step)

    def _schedule(self, levels: list[Level], depth: int, rows: int) -> Schedule:
        outer, lanes, size = self._stages[:depth], self.format.lanes, self.format.complex_bytes
        offsets, columns = self._column(outer)
        row_vectors = columns[-1] // lanes
        widest = max(1, min(SEGMENT_BYTES, COLUMN_BYTES // rows) // size)
        segments = ceil_div(row_vectors, widest)
        segment = ceil_div(row_vectors, segments)
        self.columns = math.prod(columns[:-1]) * ceil_div(row_vectors, segment)

        self.row_bytes = segment * size
        parts = 1 if self.form == "complex" else 2  # In the user's format, a real row is half.
        self.ahead = [0] * len(columns)
        """How far from its rows the outer stage prefetches: along them, or the next ones."""
        if self.row_bytes > 4 * PREFETCH_BYTES or len(columns) == 1:
            self.ahead[-1] = PREFETCH_BYTES * parts // self.complex.itemsize
        elif len(offsets) > 1:
            self.ahead = offsets[1, 0].tolist()
        else:
            self.ahead[-2] = 1

        staging_stride = round_up(self.row_bytes // parts, LINE) + LINE
        buffer = records.STAGING + (offsets.shape[1] + 1) * staging_stride
        self.scratch_bytes = round_up(buffer + (depth > 1) * rows * self.row_bytes, LINE)
        reach = offsets.max(axis=(0, 1)).tolist()
        block_bytes = (stage.rest * size for stage in self._stages[depth - 1 :])
        size_of_transform = math.prod(math.prod(tiling.radices) for tiling in self.tilings)
        return Schedule(
            levels=self._keep(Table(levels)),
            depth=depth,
            column_axes=self._keep(Table(map(ColumnAxis, columns, reach))),
            offsets=self._keep(offsets),
            groups=offsets.shape[0],
            group_rows=offsets.shape[1],
            segment=segment,
            segments=ceil_div(row_vectors, segment),
            row_vectors=row_vectors,
            lanes=lanes,
            vector_bytes=size,
            rows=rows,
            row_stride=self.row_stride,
            children=self.children,
            child_period=math.prod(outer[-1].above) * outer[-1].radix,
            probe=kernels.probe(self.format),
            probe_vectors=self.tilings[-1].points // lanes if self.tilings[-1].batch else 1,
            scale=self._keep_twiddles(np.array([1 / size_of_transform])),
            staging_stride=staging_stride,
            buffer=buffer,
            next_child=next(n for n in block_bytes if n <= CHILD_BYTES),
        )

    def _column(self, outer: list[Stage]) -> tuple[NDArray[np.int64], list[int]]:
        """Return the position of each row in each group of a column, and the grid of columns."""
        columns, unit = (
            [tiling.points for tiling in self.tilings],
            np.eye(len(self.tilings), dtype=np.int64),
        )
        digits = []
        for stage in outer:
            columns[stage.axis] //= stage.radix
            digits.append(np.arange(stage.radix)[:, None] * columns[stage.axis] * unit[stage.axis])
        halves = [
            unit[axis] * t.points * [[0], [1]] for axis, t in enumerate(self.tilings) if t.packed
        ]
        offsets = np.zeros_like(unit[:1])
        for digit in [*digits[1:], digits[0], *halves]:
            offsets = (offsets[:, None] + digit).reshape(-1, len(unit))
        return offsets.reshape(-1, outer[0].radix << len(halves), len(unit)), columns
