"""From the radices of a tile to the tables that the driver walks."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd import driver, kernels, levels, records
from pac_array._engines.simd.builder import LINE, WORD
from pac_array._engines.simd.cuts import Cuts, cut
from pac_array._engines.simd.kernels import Twiddling
from pac_array._engines.simd.leaf import Leaf, leaf
from pac_array._engines.simd.lines import line_leaf
from pac_array._engines.simd.records import (
    ColumnAxis,
    Holder,
    Level,
    Patch,
    Portion,
    Schedule,
    Table,
)
from pac_array._engines.simd.target import Target
from pac_array._engines.simd.vectors import Format
from pac_array._engines.simd.windows import staged_bytes
from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan import CHILD_BYTES, Form, Line, Stage, TileAxis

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
        line: Line,
        axes: tuple[TileAxis, ...],
        brief: bool,
    ) -> None:
        format, held = Format(target, np.finfo(dtype).bits // 8, line.lanes), Holder()
        cuts, size = cut(axes, form, line, format), format.complex_bytes
        largest = max([radix for axis in axes for radix in axis.radices], default=1)
        spare_bytes = round_up(largest * size, LINE)
        stages = self._levels(cuts, axes, form, line, brief, spare_bytes, format, held)

        outer, item = cuts.stages[: cuts.depth], 2 * format.real_bytes * line.channels
        offsets, grid = _column(axes, outer, line, size, cuts.rows)
        entries = math.prod([axis.pieces for axis in grid])
        self.phases = entries, cuts.children, entries
        self.whole = Table(
            [Portion(stop_entry=entries, stop_child=cuts.children, stop_exit=entries)]
        )
        tile_lines = cuts.rows * cuts.child_vectors // line.vectors
        self.units = cuts.rows * cuts.child_vectors // cuts.unit_vectors
        self.dense_bytes = tile_lines * line.points * item
        self.work_bytes = round_up(tile_lines * line.vectors * size, LINE)
        unit_bytes = cuts.unit_vectors * size
        if not cuts.square or cuts.square.vectors > 1:
            unit_bytes = round_up(tile_lines // self.units, line.lanes) * line.points * item
        self.spectrum_bytes = self.units * unit_bytes

        item //= 1 if form == "complex" else 2  # In the user's format, a real row is half as long.
        self.row_bytes, band = grid[-1].thickness * item, math.prod(a.thickness for a in grid[:-1])
        self.ahead, self.beyond = _ahead(offsets, grid, item)
        self.block_bytes = staged_bytes([axis.length for axis in axes], item)
        staging_stride = band * round_up(self.row_bytes, LINE) + LINE
        column_bytes = cuts.rows * band * grid[-1].piece_bytes
        # The scratch: a unit's spectrum, the patches and their staging, a column, and spare room.
        patches = records.STAGING + round_up(unit_bytes, LINE)
        staging = patches + round_up(offsets.shape[1] * WORD * len(Patch._fields), LINE)
        buffer = staging + offsets.shape[1] * staging_stride
        spare = buffer + (cuts.depth > 1) * round_up(column_bytes, LINE)
        self.scratch_bytes = spare + spare_bytes + round_up(line.scalars * size, LINE)

        blocks = [stage.rest * size for stage in cuts.stages[cuts.depth - 1 : cuts.unit]]
        scale = 1 / math.prod([radix for axis in axes for radix in axis.radices])
        schedule = Schedule(
            levels=held.keep(Table(stages)),
            depth=cuts.depth,
            column_axes=held.keep(Table(grid)),
            offsets=held.keep(offsets),
            groups=offsets.shape[0],
            group_patches=offsets.shape[1],
            line_points=line.points,
            line_vectors=line.vectors,
            flat=line.scalars % line.lanes == 0,
            vector_bytes=size,
            rows=cuts.rows,
            row_stride=cuts.child_vectors * size,
            children=cuts.children,
            child_period=math.prod(outer[-1].above) * outer[-1].radix,
            clear=kernels.clear(format),
            probe=kernels.probe(format),
            probe_vectors=line.vectors if axes[-1].batch else ceil_div(line.channels, line.lanes),
            scale=held.keep(np.array([scale], f"f{format.real_bytes}")),
            next_child=next((n for n in blocks if n <= CHILD_BYTES), 0),
            staging_stride=staging_stride,
            patches=patches,
            staging=staging,
            buffer=buffer,
            spare=spare,
            x_work=self.scratch_bytes,
            h_work=self.scratch_bytes + self.work_bytes,
        )
        self.table, self.driver = Table([schedule]), driver.transform_tiles(target)
        self._held, self.nbytes = held, held.nbytes

    def _levels(
        self,
        cuts: Cuts,
        axes: tuple[TileAxis, ...],
        form: Form,
        line: Line,
        brief: bool,
        spare_bytes: int,
        format: Format,
        held: Holder,
    ) -> list[Level]:
        """Return all levels, and choose the leaf."""
        inner = range(cuts.depth, len(cuts.stages) - bool(cuts.square and cuts.square.fused > 1))
        stages = [levels.outer_level(cuts, n, form, format, held) for n in range(cuts.depth)]
        stages += [levels.inner_level(cuts, n, brief, format, held) for n in inner]
        last = levels.leaf_level(cuts, axes, line, brief, format, held)
        twiddling: Twiddling = "factored" if last.coarse else "table" if last.fine else "none"
        self.leaf: Callable[[Leaf], int]
        """Returns the address of a leaf kernel for this tile."""
        if cuts.square:
            self.leaf = partial(leaf, format, cuts.square, twiddling)
            return [*stages, last]
        lines, core = levels.turned_lines(cuts, axes[-1], line, spare_bytes, format, held)
        self.leaf = partial(line_leaf, format, core, twiddling)
        return [*stages, last._replace(lines=held.keep(Table([lines])))]


def _column(
    axes: tuple[TileAxis, ...], outer: list[Stage], line: Line, size: int, rows: int
) -> tuple[NDArray[np.int64], list[ColumnAxis]]:
    """Return the position of each patch in each group of a column, and the grid of columns."""
    positions, digits = [axis.points for axis in axes], []
    for stage in outer:
        positions[stage.axis] //= stage.radix
        digits.append((stage.axis, positions[stage.axis], stage.radix))
    halves = [(n, axis.points, 2) for n, axis in enumerate(axes) if axis.packed]
    found = [[0] * len(axes)]
    for n, step, count in [*digits[1:], digits[0], *halves]:
        found = [[*at[:n], at[n] + j * step, *at[n + 1 :]] for at in found for j in range(count)]
    offsets = np.array(found, np.int64).reshape(-1, outer[0].radix << len(halves), len(axes))

    # A patch is some lines of a row; or, if rows are short, some rows.
    room, stride, grid = (
        min(SEGMENT_BYTES, COLUMN_BYTES // rows),
        line.vectors * size,
        list[ColumnAxis](),
    )
    for n in reversed(range(len(axes))):
        unit, reach = 1 if grid else line.points, int(offsets[-1, -1, n])
        count = positions[n] // unit
        pieces = ceil_div(count, max(room // stride, 1)) if len(grid) < 2 else count
        piece = ceil_div(count, pieces)
        grid.append(
            ColumnAxis(
                positions=positions[n],
                pieces=ceil_div(count, piece),
                thickness=piece * unit,
                piece_bytes=piece * stride,
                reach=reach,
                length=axes[n].length,
            )
        )
        stride *= count
    return offsets, grid[::-1]


def _ahead(
    offsets: NDArray[np.int64], grid: list[ColumnAxis], item: int
) -> tuple[list[int], list[int]]:
    """Return how far from a patch the outer stage prefetches, and where the next patch lies."""
    *others, last = grid
    along = [*[0] * len(others), PREFETCH_BYTES // item]
    beyond = [*[0] * len(others), last.thickness]
    if others and last.pieces == 1:
        along[-2:] = ceil_div(PREFETCH_BYTES, last.thickness * item), 0
        beyond[-2:] = others[-1].thickness, 0
    if len(offsets) > 1:
        beyond = list(offsets[1, 0].tolist())
    patch_bytes = item * math.prod(axis.thickness for axis in grid)
    return along if patch_bytes > 2 * PREFETCH_BYTES or not others else beyond, beyond
