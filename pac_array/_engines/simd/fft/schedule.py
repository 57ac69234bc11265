"""From the radices of a tile to the tables that the driver walks.

This runs once for each shape of tile. It joins the cache blocking of `_plan/blocking.py`, the
columns of `columns.py` and the levels of `levels.py` in one `Schedule`, and works out how much
memory the tile needs.

The *children* are the blocks that the outer pass leaves. A *group* is the patches that meet in one
butterfly of the first stage. A spectrum is *stored* in the layout that the leaf multiplies by, or
*exported* as an ordinary complex array. `complex_bytes` is the size of a complex vector.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd.access.windows import staged_bytes
from pac_array._engines.simd.fft import driver, kernels, levels
from pac_array._engines.simd.fft.buffered_leaf import buffered_leaf
from pac_array._engines.simd.fft.columns import ColumnGrid, column_grid, prefetch_distances
from pac_array._engines.simd.fft.kernels import Twiddling
from pac_array._engines.simd.fft.leaf import LeafKind, leaf
from pac_array._engines.simd.fft.primes import spare_vectors
from pac_array._engines.simd.fft.records import ColumnAxis, Schedule
from pac_array._engines.simd.jit.builder import CACHE_LINE, WORD
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.jit.vectors import VectorFormat
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.records import KeepAlive, Patch, Portion, Table
from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan.blocking import CHILD_BYTES, Blocking, choose_blocking
from pac_array._plan.tiles import Form, Line, TileAxis


class TransformTile:
    """The `Schedule` of one shape of tile, with its twiddles. All plans with that tile share it.

    A tile for the `fast_path` multiplies by some twiddles that are 1, and so needs fewer kernels.
    """

    table: Table
    """The `Schedule`."""
    driver: int
    """The address of the driver that walks the schedule."""
    leaf: Callable[[LeafKind], int]
    """Returns the address of this tile's leaf kernel of some kind, and compiles it if need be."""
    step_sizes: tuple[int, int, int]
    """The number of items in each step of the driver: columns in, descents, and columns out."""
    whole_portion: Table
    """The `Portion` that has all of those items."""
    nbytes: int
    """The size of the tables and twiddles that the schedule points to."""

    work_bytes: int
    """The size of a work array."""
    unit_bytes: int
    """The size of one unit's spectrum, as a leaf stores it."""
    stored_bytes: int
    """The size of the tile's spectrum, as the leaves store it."""
    spectrum_bytes: int
    """The distance between the stored spectra of consecutive tiles."""
    dense_unit_bytes: int
    dense_bytes: int
    """The sizes of an exported spectrum, which has no padding: of one unit, and of the tile."""
    stores_in_place: bool
    """Whether the work array of a tile can be the very memory in which its spectrum is stored."""

    scratch_bytes: int
    """The size of a thread's scratch, without the work arrays that may follow it."""
    staged_tile_bytes: int
    """The further scratch that it takes to stage a whole tile in the user's format, which is
    interleaved or real."""
    row_bytes: int
    """The size of the longest row of a patch, in the user's format."""
    ahead: list[int]
    """How many positions ahead the first stage prefetches, along each axis."""
    beyond: list[int]
    """How many positions away the next patch lies, along each axis."""

    def __init__(
        self,
        target: Target,
        dtype: str,
        form: Form,
        line: Line,
        axes: tuple[TileAxis, ...],
        fast_path: bool,
    ) -> None:
        self.format = VectorFormat(target, np.finfo(dtype).bits // 8, line.lanes)
        self._form = form
        self._line = line
        self._axes = axes
        self._fast_path = fast_path
        self._keep_alive = KeepAlive()
        self._radices = [radix for axis in axes for radix in axis.radices]
        complex_bytes = self.format.complex_bytes
        butterfly_vectors = max(map(spare_vectors, self._radices), default=0)
        # The temporary memory for the butterfly of a large prime. It is 0 if there is none.
        self._butterfly_bytes = round_up(butterfly_vectors * complex_bytes, CACHE_LINE)

        blocking = choose_blocking(axes, form, line, complex_bytes)
        grid = column_grid(axes, blocking.stages[: blocking.outer_depth], line, complex_bytes)
        self._set_spectrum_sizes(blocking)
        self.table = Table([self._schedule(blocking, grid)])
        columns = math.prod(map(len, grid.segments))
        self.step_sizes = columns, blocking.descents, columns
        everything = Portion(stop_entry=columns, stop_descent=blocking.descents, stop_exit=columns)
        self.whole_portion = Table([everything])
        self.driver = driver.transform_tiles(target)
        self.nbytes = self._keep_alive.nbytes

    def _schedule(self, blocking: Blocking, grid: ColumnGrid) -> Schedule:
        """Write all the tables, and return the record that points to them."""
        line = self._line
        keep = self._keep_alive.keep  # It holds on to a table, and returns its address.
        complex_bytes = self.format.complex_bytes
        usual_levels = last_levels = self._write_levels(blocking)
        last_siblings = blocking.children % blocking.siblings
        if last_siblings:  # The last descent has a smaller unit, and so needs its own levels.
            last_levels = self._write_levels(blocking._replace(siblings_in_unit=last_siblings))

        groups, group_patches, _ = grid.patch_offsets.shape
        farthest_patch = grid.patch_offsets[-1, -1].tolist()
        column_axes = [
            ColumnAxis(keep(Table(segments)), len(segments), reach, axis.length)
            for segments, reach, axis in zip(grid.segments, farthest_patch, self._axes, strict=True)
        ]
        last_outer = blocking.stages[blocking.outer_depth - 1]
        # The test for infs and NaNs must see one point of every element of the batch or channels.
        is_batch = self._axes[-1].batch
        probe_vectors = line.vectors if is_batch else ceil_div(line.channels, line.lanes)
        return Schedule(
            levels=usual_levels,
            last_levels=last_levels,
            outer_depth=blocking.outer_depth,
            column_axes=keep(Table(column_axes)),
            patch_offsets=keep(grid.patch_offsets),
            groups=groups,
            group_patches=group_patches,
            complex_bytes=complex_bytes,
            children=blocking.children,
            child_bytes=blocking.child_vectors * complex_bytes,
            siblings=blocking.siblings,
            block_period=math.prod(last_outer.earlier_radices) * last_outer.radix,
            clear=kernels.clear(self.format),
            probe=kernels.probe(self.format),
            probe_vectors=probe_vectors,
            scales=keep(self._scales(blocking)) + WORD,  # It points to 1 / N, after the 1.
            work_ahead=_work_prefetch_bytes(blocking, complex_bytes),
            **self._lay_out_scratch(blocking, grid),
        )

    def _write_levels(self, blocking: Blocking) -> int:
        """Return the address of a table of all levels, the leaf's last. Also set `self.leaf`."""
        format = self.format
        line = self._line
        axes = self._axes
        keep_alive = self._keep_alive
        register_leaf = blocking.register_leaf  # It is None if the tile needs the buffered leaf.
        stop = len(blocking.stages)
        if register_leaf and register_leaf.first_radix > 1:
            stop -= 1  # The leaf takes over the last stage.
        outer_levels = [
            levels.outer_level(blocking, index, self._form, format, keep_alive)
            for index in range(blocking.outer_depth)
        ]
        inner_levels = [
            levels.inner_level(blocking, index, self._fast_path, format, keep_alive)
            for index in range(blocking.outer_depth, stop)
        ]
        leaf_level = levels.leaf_level(blocking, axes, line, self._fast_path, format, keep_alive)

        twiddling: Twiddling
        if leaf_level.coarse:
            twiddling = "factored"
        elif leaf_level.fine:
            twiddling = "table"
        else:
            twiddling = "none"
        if register_leaf:
            self.leaf = partial(leaf, format, register_leaf, twiddling)
        else:
            lines, innermost = levels.buffered_leaf_stages(
                blocking, axes[-1], line, self._butterfly_bytes, format, keep_alive
            )
            self.leaf = partial(buffered_leaf, format, innermost, twiddling)
            leaf_level = leaf_level._replace(lines=keep_alive.keep(Table([lines])))
        return keep_alive.keep(Table([*outer_levels, *inner_levels, leaf_level]))

    def _set_spectrum_sizes(self, blocking: Blocking) -> None:
        """Set the sizes of the work array, and of a spectrum as it is stored and as exported."""
        line = self._line
        register_leaf = blocking.register_leaf
        complex_bytes = self.format.complex_bytes
        tile_vectors = blocking.children * blocking.child_vectors
        self.work_bytes = round_up(tile_vectors * complex_bytes, CACHE_LINE)

        # A line is `line.scalars` complex numbers. The work array rounds it up to whole vectors.
        dense_line_bytes = line.scalars * complex_bytes // line.lanes
        unit_lines = blocking.unit_vectors // line.vectors
        self.dense_bytes = tile_vectors // line.vectors * dense_line_bytes
        self.dense_unit_bytes = unit_lines * dense_line_bytes

        if register_leaf and register_leaf.vectors == 1:  # The leaf only multiplies.
            self.unit_bytes = blocking.unit_vectors * complex_bytes
        else:  # The leaf transposes its lines, and always stores `lanes` of them at a time.
            self.unit_bytes = round_up(unit_lines, line.lanes) * dense_line_bytes
        self.stored_bytes = ceil_div(tile_vectors, blocking.unit_vectors) * self.unit_bytes
        self.stores_in_place = register_leaf is not None and self.stored_bytes == self.work_bytes

        # Spectra lie an odd number of vectors apart, or of cache lines if those are longer. The
        # same frequency of many tiles then spreads over all the sets of a cache.
        step = max(complex_bytes, CACHE_LINE)
        odd_steps = ceil_div(self.stored_bytes, step) | 1
        self.spectrum_bytes = odd_steps * step

    def _scales(self, blocking: Blocking) -> NDArray[Any]:
        """Return the table 1, 1 / N, and then weight / N for each descent, with a word for each.

        N is the product of the radices, which is the factor that the splits and merges leave. A
        weight is 1, except that of two conjugate children in a hermitian tile, one may count twice
        and the other not at all.
        """
        is_hermitian = self._form == "hermitian"
        weights = blocking.hermitian_weights() if is_hermitian else [1] * blocking.descents
        real_bytes = self.format.real_bytes
        scales = np.zeros((blocking.descents + 2, WORD // real_bytes), f"f{real_bytes}")
        n = math.prod(self._radices)
        scales[:, 0] = np.array([n, 1, *weights]) / n
        return scales

    def _lay_out_scratch(self, blocking: Blocking, grid: ColumnGrid) -> dict[str, int]:
        """Set the sizes that depend on the patches, and divide up a thread's scratch.

        Return the fields of the `Schedule` that describe the scratch.
        """
        complex_bytes = self.format.complex_bytes
        # An item is one position of the tile in the user's format, with all of its channels.
        reals_per_element = 2 if self._form == "complex" else 1
        item_bytes = self.format.real_bytes * reals_per_element * self._line.channels
        patch_shape = [max(segment.size for segment in segments) for segments in grid.segments]
        self.row_bytes = patch_shape[-1] * item_bytes
        self.ahead, self.beyond = prefetch_distances(grid, patch_shape, item_bytes)
        self.staged_tile_bytes = staged_bytes([axis.length for axis in self._axes], item_bytes)

        group_patches = grid.patch_offsets.shape[1]
        staging_stride = staged_bytes(patch_shape, item_bytes) + CACHE_LINE
        row_vectors = max(segment.vectors for segment in grid.segments[-1])
        column_bytes = blocking.children * math.prod(patch_shape[:-1]) * row_vectors * complex_bytes
        leaf_buffer_bytes = 0 if blocking.register_leaf else self._line.scalars * complex_bytes
        sizes = {
            "patches": group_patches * WORD * len(Patch._fields),
            "staging": group_patches * staging_stride,
            "buffer": column_bytes if blocking.outer_depth > 1 else 0,
            "spare": self._butterfly_bytes + leaf_buffer_bytes,
            "x_work": self.work_bytes,
            "h_work": self.work_bytes,
        }
        # These parts follow the fixed start of the scratch, and room for one unit's spectrum.
        end = records.STAGING + round_up(self.unit_bytes, CACHE_LINE)
        offsets = {}
        for field, nbytes in sizes.items():
            offsets[field] = end
            end += round_up(nbytes, CACHE_LINE)
        self.scratch_bytes = offsets["x_work"]
        return {"staging_stride": staging_stride, **offsets}


def _work_prefetch_bytes(blocking: Blocking, complex_bytes: int) -> int:
    """Return how many bytes ahead of its own position the leaf prefetches the work array.

    The candidates are the sizes of a child and of the blocks that each depth-first stage leaves.
    The result is the largest that fits the second-level cache, or 0 if none does. The next block of
    that size then arrives while the present one is finished.
    """
    for stage in blocking.stages[blocking.outer_depth - 1 : blocking.first_unit_stage]:
        if stage.child_size * complex_bytes <= CHILD_BYTES:
            return stage.child_size * complex_bytes
    return 0
