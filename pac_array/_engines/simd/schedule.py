"""From the radices of a tile to the tables that the driver walks."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pac_array._engines.simd import driver, kernels, levels, records
from pac_array._engines.simd.builder import LINE, WORD
from pac_array._engines.simd.columns import columns, hints
from pac_array._engines.simd.kernels import Twiddling
from pac_array._engines.simd.leaf import Leaf, leaf
from pac_array._engines.simd.lines import line_leaf
from pac_array._engines.simd.primes import spare_vectors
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
from pac_array._plan import Form, Line, TileAxis
from pac_array._plan.cuts import CHILD_BYTES, Cuts, cut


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
        cuts, size = cut(axes, form, line, format.complex_bytes), format.complex_bytes
        radices = [radix for axis in axes for radix in axis.radices]
        spare_bytes = round_up(max(map(spare_vectors, radices), default=0) * size, LINE)
        stages = final = self._levels(cuts, axes, form, line, brief, spare_bytes, format, held)
        if left := cuts.rows % cuts.siblings:
            fewer = cuts._replace(rows=left, siblings=left)
            final = self._levels(fewer, axes, form, line, brief, spare_bytes, format, held)

        outer, item = cuts.stages[: cuts.depth], 2 * format.real_bytes * line.channels
        offsets, grid = columns(axes, outer, line, size)
        entries, patch = math.prod(map(len, grid)), [max(p.size for p in pieces) for pieces in grid]
        self.phases = entries, cuts.children, entries
        self.whole = Table(
            [Portion(stop_entry=entries, stop_child=cuts.children, stop_exit=entries)]
        )
        tile_lines = cuts.rows * cuts.child_vectors // line.vectors
        units, unit_lines = (
            ceil_div(cuts.rows * cuts.child_vectors, cuts.unit_vectors),
            cuts.unit_vectors // line.vectors,
        )
        self.dense_bytes = tile_lines * line.points * item
        self.work_bytes = round_up(tile_lines * line.vectors * size, LINE)
        unit_bytes = cuts.unit_vectors * size
        if not cuts.square or cuts.square.vectors > 1:
            unit_bytes = round_up(unit_lines, line.lanes) * line.points * item
        self.spectrum_bytes, self.unit_bytes = units * unit_bytes, unit_bytes
        self.dense_unit_bytes = unit_lines * line.points * item

        item //= 1 if form == "complex" else 2  # In the user's format, a real row is half as long.
        self.row_bytes, band = patch[-1] * item, math.prod(patch[:-1])
        self.ahead, self.beyond = hints(offsets, patch, len(grid[-1]) == 1, item)
        self.block_bytes = staged_bytes([axis.length for axis in axes], item)
        staging_stride = band * round_up(self.row_bytes, LINE) + LINE
        column_bytes = cuts.rows * band * max(piece.vectors for piece in grid[-1]) * size
        # The scratch: a unit's spectrum, the patches and their staging, a column, and spare room.
        patches = records.STAGING + round_up(unit_bytes, LINE)
        staging = patches + round_up(offsets.shape[1] * WORD * len(Patch._fields), LINE)
        buffer = staging + offsets.shape[1] * staging_stride
        spare = buffer + (cuts.depth > 1) * round_up(column_bytes, LINE)
        self.scratch_bytes = spare + spare_bytes + round_up(line.scalars * size, LINE)

        blocks = [stage.rest * size for stage in cuts.stages[cuts.depth - 1 : cuts.unit]]
        weights = cuts.weights() if form == "hermitian" else [1] * cuts.children
        scales = np.zeros((cuts.children + 1, WORD // format.real_bytes), f"f{format.real_bytes}")
        scales[:, 0] = np.array([1, *weights]) / math.prod(radices)
        column_axes = [
            ColumnAxis(held.keep(Table(pieces)), len(pieces), reach, axis.length)
            for pieces, reach, axis in zip(grid, offsets[-1, -1].tolist(), axes, strict=True)
        ]
        schedule = Schedule(
            levels=held.keep(Table(stages)),
            last_levels=held.keep(Table(final)),
            depth=cuts.depth,
            column_axes=held.keep(Table(column_axes)),
            offsets=held.keep(offsets),
            groups=offsets.shape[0],
            group_patches=offsets.shape[1],
            vector_bytes=size,
            rows=cuts.rows,
            row_stride=cuts.child_vectors * size,
            siblings=cuts.siblings,
            child_period=math.prod(outer[-1].above) * outer[-1].radix,
            clear=kernels.clear(format),
            probe=kernels.probe(format),
            probe_vectors=line.vectors if axes[-1].batch else ceil_div(line.channels, line.lanes),
            scales=held.keep(scales),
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
