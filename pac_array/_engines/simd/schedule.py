"""From the radices of a tile to the tables that the driver walks."""

import math

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd import driver, kernels, levels, records
from pac_array._engines.simd.builder import LINE
from pac_array._engines.simd.cuts import CHILD_BYTES, cut
from pac_array._engines.simd.kernels import Twiddling
from pac_array._engines.simd.leaf import Leaf, leaf
from pac_array._engines.simd.records import ColumnAxis, Holder, Portion, Schedule, Table
from pac_array._engines.simd.target import Target
from pac_array._engines.simd.vectors import Format
from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan import Form, Stage, TileAxis

# A column shares the second-level cache with the rows that it is read from and written to.
COLUMN_BYTES = 256 << 10
# Hardware prefetching works within a page. So a row of a column is a page long, if it fits.
SEGMENT_BYTES = 4096
# Long rows are prefetched this far ahead. A page ahead is the same set of the cache.
PREFETCH_BYTES = 512


class TransformTile:
    """The `Schedule` of one shape of tile, with its twiddles. Plans with that tile share it."""

    def __init__(
        self,
        target: Target,
        dtype: str,
        form: Form,
        lanes: int,
        axes: tuple[TileAxis, ...],
        brief: bool,
    ) -> None:
        format, held = Format(target, np.finfo(dtype).bits // 8, lanes), Holder()
        cuts, size = cut(axes, form, format), format.complex_bytes
        outer, inner = cuts.stages[: cuts.depth], len(cuts.stages) - (cuts.fused > 1)
        stages = [levels.outer_level(cuts, n, form, format, held) for n in range(cuts.depth)]
        stages += [
            levels.inner_level(cuts, n, brief, format, held) for n in range(cuts.depth, inner)
        ]
        stages.append(levels.leaf_level(cuts, axes, brief, format, held))

        offsets, columns = _column(axes, outer)
        row_vectors, parts = columns[-1] // lanes, 1 if form == "complex" else 2
        widest = max(1, min(SEGMENT_BYTES, COLUMN_BYTES // cuts.rows) // size)
        segment = ceil_div(row_vectors, ceil_div(row_vectors, widest))
        entries = math.prod(columns[:-1]) * ceil_div(row_vectors, segment)
        self.phases, self.row_bytes = (entries, cuts.children, entries), segment * size
        self.whole = Table(
            [Portion(stop_entry=entries, stop_child=cuts.children, stop_exit=entries)]
        )
        self.ahead = _ahead(offsets, self.row_bytes, 2 * format.real_bytes // parts)
        self.units = cuts.rows * cuts.child_vectors // cuts.unit_vectors
        self.dense_bytes = cuts.rows * cuts.child_vectors * size
        self.work_bytes = round_up(self.dense_bytes, LINE)
        self.spectrum_bytes = self.units * round_up(cuts.unit_vectors, cuts.leaf_radix) * size

        # In the user's format, a real row is half as long.
        staging_stride = round_up(self.row_bytes // parts, LINE) + LINE
        buffer = records.STAGING + (offsets.shape[1] + 1) * staging_stride
        self.scratch_bytes = round_up(buffer + (cuts.depth > 1) * cuts.rows * self.row_bytes, LINE)
        blocks = (stage.rest * size for stage in cuts.stages[cuts.depth - 1 :])
        scale = 1 / math.prod([radix for axis in axes for radix in axis.radices])
        reach = offsets[-1, -1].tolist()
        schedule = Schedule(
            levels=held.keep(Table(stages)),
            depth=cuts.depth,
            column_axes=held.keep(Table(map(ColumnAxis, columns, reach))),
            offsets=held.keep(offsets),
            groups=offsets.shape[0],
            group_rows=offsets.shape[1],
            segment=segment,
            segments=ceil_div(row_vectors, segment),
            row_vectors=row_vectors,
            lanes=lanes,
            vector_bytes=size,
            rows=cuts.rows,
            row_stride=cuts.child_vectors * size,
            children=cuts.children,
            child_period=math.prod(outer[-1].above) * outer[-1].radix,
            probe=kernels.probe(format),
            probe_vectors=axes[-1].points // lanes if axes[-1].batch else 1,
            scale=held.keep(np.array([scale], f"f{format.real_bytes}")),
            staging_stride=staging_stride,
            buffer=buffer,
            next_child=next(n for n in blocks if n <= CHILD_BYTES),
            x_work=self.scratch_bytes,
            h_work=self.scratch_bytes + self.work_bytes,
        )
        self.table, self.driver = Table([schedule]), driver.transform_tiles(target)
        self._held, self.nbytes = held, held.nbytes
        twiddling: Twiddling = "factored" if stages[-1].coarse else "table"
        self._leaf = format, cuts.leaf_radix, cuts.fused, twiddling if stages[-1].fine else "none"

    def leaf(self, kind: Leaf) -> int:
        """Return the address of a leaf kernel for this tile."""
        return leaf(*self._leaf, kind)


def _column(axes: tuple[TileAxis, ...], outer: list[Stage]) -> tuple[NDArray[np.int64], list[int]]:
    """Return the position of each row in each group of a column, and the grid of columns."""
    columns, digits = [axis.points for axis in axes], []
    for stage in outer:
        columns[stage.axis] //= stage.radix
        digits.append((stage.axis, columns[stage.axis], stage.radix))
    halves = [(n, axis.points, 2) for n, axis in enumerate(axes) if axis.packed]
    rows = [[0] * len(axes)]
    for n, step, count in [*digits[1:], digits[0], *halves]:
        rows = [[*row[:n], row[n] + j * step, *row[n + 1 :]] for row in rows for j in range(count)]
    offsets = np.array(rows, np.int64).reshape(-1, outer[0].radix << len(halves), len(axes))
    return offsets, columns


def _ahead(offsets: NDArray[np.int64], row_bytes: int, item_bytes: int) -> list[int]:
    """Return how far from its rows the outer stage prefetches: along them, or the next ones."""
    others = offsets.shape[-1] - 1
    if row_bytes > 4 * PREFETCH_BYTES or not others:
        return [*[0] * others, PREFETCH_BYTES // item_bytes]
    return list(offsets[1, 0].tolist()) if len(offsets) > 1 else [*[0] * (others - 1), 1, 0]
