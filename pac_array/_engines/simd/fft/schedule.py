"""From the radices of a tile to the tables that the driver walks."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd.access.windows import staged_bytes
from pac_array._engines.simd.fft import driver, kernels, levels
from pac_array._engines.simd.fft.buffered_leaf import buffered_leaf
from pac_array._engines.simd.fft.columns import columns, hints
from pac_array._engines.simd.fft.kernels import Twiddling
from pac_array._engines.simd.fft.leaf import LeafKind, leaf
from pac_array._engines.simd.fft.primes import spare_vectors
from pac_array._engines.simd.jit.builder import CACHE_LINE, WORD
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.jit.vectors import VectorFormat
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.records import (
    ColumnAxis,
    KeepAlive,
    Patch,
    Portion,
    Schedule,
    Segment,
    Table,
)
from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan.blocking import CHILD_BYTES, Blocking, choose_blocking
from pac_array._plan.tiles import Form, Line, TileAxis


class TransformTile:
    """The `Schedule` of one shape of tile, with its twiddles. Plans with that tile share it."""

    def __init__(
        self,
        target: Target,
        dtype: str,
        form: Form,
        line: Line,
        axes: tuple[TileAxis, ...],
        fast_path: bool,
    ) -> None:
        format = VectorFormat(target, np.finfo(dtype).bits // 8, line.lanes)
        self.format, self._form, self._line, self._axes = format, form, line, axes
        held = self._held = KeepAlive()
        cuts, size = choose_blocking(axes, form, line, format.complex_bytes), format.complex_bytes
        self._radices = [radix for axis in axes for radix in axis.radices]
        self._spare_bytes = round_up(
            max(map(spare_vectors, self._radices), default=0) * size, CACHE_LINE
        )
        outer, left = cuts.stages[: cuts.depth], cuts.rows % cuts.siblings
        first = self._levels(cuts, fast_path)
        last = self._levels(cuts._replace(taken=left), fast_path) if left else first

        offsets, grid = columns(axes, outer, line, size)
        entries = math.prod(map(len, grid))
        self.phases = entries, cuts.children, entries
        whole = Portion(stop_entry=entries, stop_child=cuts.children, stop_exit=entries)
        column_axes = [
            ColumnAxis(held.keep(Table(pieces)), len(pieces), reach, axis.length)
            for pieces, reach, axis in zip(grid, offsets[-1, -1].tolist(), axes, strict=True)
        ]
        self._measure(cuts)
        blocks = [stage.rest * size for stage in cuts.stages[cuts.depth - 1 : cuts.unit]]
        schedule = Schedule(
            levels=first,
            last_levels=last,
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
            scales=held.keep(self._scales(cuts)) + WORD,
            next_child=next((n for n in blocks if n <= CHILD_BYTES), 0),
            **self._lay_out_scratch(cuts, offsets, grid),
        )
        self.table, self.whole = Table([schedule]), Table([whole])
        self.driver, self.nbytes = driver.transform_tiles(target), held.nbytes

    def _levels(self, cuts: Blocking, fast_path: bool) -> int:
        """Return the table of all levels, and choose the leaf."""
        format, line, axes, held = self.format, self._line, self._axes, self._held
        inner = range(cuts.depth, len(cuts.stages) - bool(cuts.square and cuts.square.fused > 1))
        stages = [levels.outer_level(cuts, n, self._form, format, held) for n in range(cuts.depth)]
        stages += [levels.inner_level(cuts, n, fast_path, format, held) for n in inner]
        last = levels.leaf_level(cuts, axes, line, fast_path, format, held)
        twiddling: Twiddling = "factored" if last.coarse else "table" if last.fine else "none"
        self.leaf: Callable[[LeafKind], int]
        """Returns the address of a leaf kernel for this tile."""
        if cuts.square:
            self.leaf = partial(leaf, format, cuts.square, twiddling)
        else:
            lines, core = levels.buffered_lines(
                cuts, axes[-1], line, self._spare_bytes, format, held
            )
            self.leaf = partial(buffered_leaf, format, core, twiddling)
            last = last._replace(lines=held.keep(Table([lines])))
        return held.keep(Table([*stages, last]))

    def _measure(self, cuts: Blocking) -> None:
        """Find the sizes of the work array, and of a spectrum: as leaves store it, and dense."""
        line, size = self._line, self.format.complex_bytes
        vectors, line_bytes = cuts.rows * cuts.child_vectors, line.scalars * size // line.lanes
        unit_lines = cuts.unit_vectors // line.vectors
        self.work_bytes = round_up(vectors * size, CACHE_LINE)
        self.dense_bytes = vectors // line.vectors * line_bytes
        self.dense_unit_bytes = unit_lines * line_bytes
        transposed = not cuts.square or cuts.square.vectors > 1
        by_groups = round_up(unit_lines, line.lanes) * line_bytes
        self.unit_bytes = by_groups if transposed else cuts.unit_vectors * size
        self.stored_bytes = ceil_div(vectors, cuts.unit_vectors) * self.unit_bytes
        # An odd number of vectors apart, one frequency of many tiles fills all sets of a cache.
        self.spectrum_bytes = round_up(self.stored_bytes, max(size, CACHE_LINE)) | max(
            size, CACHE_LINE
        )
        self.stores_in_place = bool(cuts.square) and self.stored_bytes == self.work_bytes
        """Whether the work array of a tile can be the very place where its spectrum is stored."""

    def _scales(self, cuts: Blocking) -> NDArray[Any]:
        weights = cuts.weights() if self._form == "hermitian" else [1] * cuts.children
        real_bytes = self.format.real_bytes
        scales = np.zeros((cuts.children + 2, WORD // real_bytes), f"f{real_bytes}")
        size = math.prod(self._radices)
        scales[:, 0] = np.array([size, 1, *weights]) / size
        return scales

    def _lay_out_scratch(
        self, cuts: Blocking, offsets: NDArray[np.int64], grid: list[list[Segment]]
    ) -> dict[str, int]:
        """Size the patches, and return the fields of the `Schedule` that concern the scratch."""
        size, count = self.format.complex_bytes, offsets.shape[1]
        item = self.format.real_bytes * self._line.channels * (2 if self._form == "complex" else 1)
        patch = [max(piece.size for piece in pieces) for pieces in grid]
        self.row_bytes = patch[-1] * item
        self.ahead, self.beyond = hints(offsets, patch, len(grid[-1]) == 1, item)
        self.block_bytes = staged_bytes([axis.length for axis in self._axes], item)
        staging_stride = staged_bytes(patch, item) + CACHE_LINE
        patch_vectors = math.prod(patch[:-1]) * max(piece.vectors for piece in grid[-1])
        parts = {
            "patches": count * WORD * len(Patch._fields),
            "staging": count * staging_stride,
            "buffer": (cuts.depth > 1) * cuts.rows * patch_vectors * size,
            "spare": self._spare_bytes + (not cuts.square) * self._line.scalars * size,
            "x_work": self.work_bytes,
            "h_work": self.work_bytes,
        }
        end, places = (
            records.STAGING + round_up(self.unit_bytes, CACHE_LINE),
            {},
        )  # A unit's spectrum.
        for name, nbytes in parts.items():
            places[name], end = end, end + round_up(nbytes, CACHE_LINE)
        self.scratch_bytes = places["x_work"]
        return {"staging_stride": staging_stride, **places}
