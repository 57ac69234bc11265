"""Running a plan whose tiles share their transforms, as a blocked product of matrices.

At each frequency, with the rows, columns, terms and groups of `_plan/matrices.py`::

    Y[group, row, column] = sum over terms of X[group, row, term] * H[group, column, term]

X, H and Y hold the spectra of the tiles. In a layer of a neural network, the rows are the images
and their tiles, the columns are the output channels, and the terms are the input channels.

The product goes one *matrix block* at a time: a range of rows, of columns and of terms, whose
spectra fit a cache. The tiles of x and h are split into a buffer of spectra. Then either one kernel
multiplies the whole matrix block and its sums are merged, or, if `Matrix.in_leaf`, the leaf of each
tile of y adds up its own terms just before it merges them. This module runs on each call.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd.access.views import Layout
from pac_array._engines.simd.fft.leaf import LeafKind
from pac_array._engines.simd.fft.products import multiply
from pac_array._engines.simd.fft.records import Product
from pac_array._engines.simd.fft.schedule import TransformTile
from pac_array._engines.simd.jit.builder import WORD
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.job import Job, TileLoops
from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.calls import (
    entry_point,
    grain_size,
    is_worth_sharing,
    thread_count,
)
from pac_array._engines.simd.runtime.memory import addresses
from pac_array._engines.simd.runtime.records import Table, field_writer
from pac_array._engines.simd.transform_job import TileTask, transform_job
from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan.limits import SHARED_TILE_BYTES
from pac_array._plan.matrices import Matrix, count_iterations
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Loop
from pac_array._threads import share

# The product takes a slice of the frequencies at a time. The slices of all spectra of x in a matrix
# block add up to this size, which fits the first-level cache.
SLICES_BYTES = 16 << 10
SHORTEST_SLICE_BYTES = 256
# The time for each byte of each term of each tile, which decides when threads share one product.
NANOSECONDS_PER_BYTE = 0.02

_write_matrix_block = field_writer(
    Product, "rows", "columns", "terms", "adding", "h", "h_first", "h_columns", "h_terms"
)


class _Dimension(NamedTuple):
    """The rows, the columns or the terms of the product."""

    loops: list[Loop]
    """The loops of the plan that make up this dimension."""
    size: int
    block_size: int
    """How much of `size` one matrix block takes."""

    @property
    def ranges(self) -> list[range]:
        """The part of this dimension that each matrix block takes."""
        starts = range(0, self.size, self.block_size)
        return [range(start, min(start + self.block_size, self.size)) for start in starts]


class _Operand:
    """One of the matrices X, H and Y: the job that splits or merges its tiles, by matrix blocks.

    The job numbers the tiles in C order by group, major index and minor index. The dimension
    `second` is the minor one, unless a matrix block takes only part of it, in which case `first`
    is. The spectra of a matrix block lie in a buffer in the same order.
    """

    def __init__(
        self,
        make_job: Callable[[TileLoops], Job],
        tile: TransformTile,
        groups: list[Loop],
        first: _Dimension,
        second: _Dimension,
    ) -> None:
        self._is_transposed = second.block_size < second.size
        major, minor = (second, first) if self._is_transposed else (first, second)
        self._major_size = major.size
        self._minor_size = minor.size
        size = self._spectrum_bytes = tile.spectrum_bytes
        pitch = self._pitch = minor.block_size * size  # The bytes from one major index to the next.
        loops = [*groups, *major.loops, *minor.loops]
        self._job = make_job(TileLoops(loops, stored=loops, entry_bytes=size))
        self.strides = (size, pitch) if self._is_transposed else (pitch, size)
        """The bytes between two spectra in the buffer, along the first and the second dimension."""
        self.nbytes = major.block_size * pitch
        # A large tile that is transformed where its spectrum lies saves one pass over memory.
        self._in_place = tile.stores_in_place and tile.work_bytes > SHARED_TILE_BYTES

    def run(
        self,
        source: int,
        result: int,
        buffer: int,
        group: int,
        ranges: tuple[range, range],
        workers: int | None,
        check: bool = False,
    ) -> bool:
        """Split a matrix block from the array `source` into the buffer, or merge it into `result`.

        `source`, `result` and `buffer` are addresses, and one of the first two is 0. `ranges` are
        those of the first and the second dimension. With `check`, stop at a tile that holds an inf
        or a NaN, and return whether there was one.
        """
        major, minor = ranges[::-1] if self._is_transposed else ranges
        first_tile = (group * self._major_size + major.start) * self._minor_size + minor.start
        # The matrix block is `runs` runs of `length` tiles with consecutive numbers.
        runs = len(major)
        length = len(minor)
        if length == self._minor_size:  # The runs touch, and so form one.
            length *= runs
            runs = 1
        at_once = 1 if self._in_place else length
        for run in range(runs):
            for index in range(0, length, at_once):
                tile = first_tile + run * self._minor_size + index
                place = buffer + run * self._pitch + index * self._spectrum_bytes
                # The driver finds a spectrum by its tile's number, as if all of them were stored.
                spectrum_of_tile_zero = place - tile * self._spectrum_bytes
                work = place if self._in_place else 0
                job_addresses = source, 0, result, spectrum_of_tile_zero, work, 0  # There is no h.
                if self._job.run_tiles(job_addresses, range(tile, tile + at_once), workers, check):
                    return True
        return False


class _ProductCall(NamedTuple):
    """The addresses and options of one call, with the buffers of one thread."""

    x: int
    h: int
    y: int
    x_spectra: int
    y_spectra: int
    h_spectra: int
    product: Table
    """This thread's `Product` record, which describes the current matrix block to the kernels."""
    workers: int | None
    check: bool


class BlockedProduct:
    """A plan's `Matrix`, bound to the layouts of its arrays, which are keyed by "x", "h" and "y".

    Without a layout for h, all spectra of h are stored beforehand.
    """

    def __init__(
        self,
        target: Target,
        plan: Plan,
        matrix: Matrix,
        tile: TransformTile,
        layouts: Mapping[str, Layout],
    ) -> None:
        self._plan = plan
        self._tile = tile
        self._groups = count_iterations(matrix.groups)
        loops = matrix.rows, matrix.columns, matrix.terms
        block = matrix.block_sides(tile.spectrum_bytes)
        rows, columns, terms = map(_Dimension, loops, matrix.sides, block)
        self._row_ranges = rows.ranges
        self._column_ranges = columns.ranges
        self._term_ranges = terms.ranges
        tile_nanoseconds = plan.nanoseconds / sum(matrix.tile_counts)

        def job(task: TileTask, loops: TileLoops, nanoseconds: float = tile_nanoseconds) -> Job:
            return transform_job(target, plan, tile, task, layouts, (loops, nanoseconds))

        def operand(task: TileTask, first: _Dimension, second: _Dimension) -> _Operand:
            return _Operand(functools.partial(job, task), tile, matrix.groups, first, second)

        self._x = operand(TileTask(source="x", leaf="prepare", spectrum="x"), rows, terms)
        self._h = None
        if "h" in layouts:
            self._h = operand(TileTask(source="h", leaf="prepare", spectrum="h"), columns, terms)
        self._y: Job | _Operand
        if matrix.in_leaf:
            # The job's "spectrum" is the row of X that a tile sums. It is given one range of rows,
            # and its driver repeats them for each column of the matrix block.
            leaf: LeafKind = "conjugate sum" if plan.adjoint else "sum"
            task = TileTask(source=None, leaf=leaf, spectrum="y")
            y_loops = [*matrix.groups, *matrix.columns, *matrix.rows]
            tile_loops = TileLoops(y_loops, stored=matrix.rows, entry_bytes=self._x.strides[0])
            self._y = job(task, tile_loops, tile_nanoseconds * columns.block_size)
            y_strides = 0, rows.size  # Y is not stored, and the stride of a column counts tiles.
            self._y_bytes = 0
        else:
            self._y = operand(TileTask(source=None, leaf="restore", spectrum="y"), rows, columns)
            y_strides = self._y.strides
            self._y_bytes = self._y.nbytes
            self._multiply = entry_point(multiply(tile.format, plan.adjoint), arity=5)

        slice_bytes = ceil_div(SLICES_BYTES, rows.block_size * terms.block_size)
        self._product = Product(
            h_bytes=self._locate_h(matrix, columns, terms),
            x_row=self._x.strides[0],
            x_term=self._x.strides[1],
            y_row=y_strides[0],
            y_column=y_strides[1],
            bytes_per_step=round_up(slice_bytes, SHORTEST_SLICE_BYTES),
        )
        self._buffer_bytes = self._x.nbytes + self._y_bytes + (self._h.nbytes if self._h else 0)

    def _locate_h(self, matrix: Matrix, columns: _Dimension, terms: _Dimension) -> int:
        """Tabulate the offsets of the spectra of h, by column and by term.

        Return the bytes that these spectra take together.
        """
        if self._h:  # The spectra are those of one matrix block, in the buffer.
            column_stride, term_stride = self._h.strides
            self._column_offsets = np.arange(columns.block_size) * column_stride
            self._term_offsets = np.arange(terms.block_size) * term_stride
            return self._h.nbytes
        stored = self._plan.loops_of("h")
        size = self._tile.spectrum_bytes
        self._column_offsets = _stored_offsets(columns.loops, stored, size)
        self._term_offsets = _stored_offsets(terms.loops, stored, size)
        self._group_offsets = _stored_offsets(matrix.groups, stored, size)
        return count_iterations(stored) * size

    def run(self, x: int, h: int, y: int, workers: int | None, check: bool) -> bool:
        """Run on these addresses. `h` is the address of the filter or of its stored spectra.

        With `check`, stop at an inf or a NaN, and return whether there was one.
        """
        # An item is one range of rows of one group. If there are too few items, or the tiles are
        # large, the items go in turn and the threads share the work within each.
        items = self._groups * len(self._row_ranges)
        nanoseconds = self._plan.nanoseconds
        threads = thread_count(workers, nanoseconds)
        shares_items = items >= threads and self._tile.work_bytes <= SHARED_TILE_BYTES

        def run_items(start: int, stop: int) -> bool:
            buffer = memory.spectra.borrow(self._buffer_bytes)
            y_spectra = buffer.address + self._x.nbytes
            call = _ProductCall(
                x=x,
                h=h,
                y=y,
                x_spectra=buffer.address,
                y_spectra=y_spectra,
                h_spectra=y_spectra + self._y_bytes,
                product=Table([self._product]),
                workers=1 if shares_items else workers,
                check=check,
            )
            met_nonfinite = any(self._run_item(call, item) for item in range(start, stop))
            memory.spectra.restore(buffer)
            return met_nonfinite

        if threads == 1 or not shares_items:
            return run_items(0, items)
        return share(run_items, items, grain_size(items, nanoseconds, threads), threads)

    def _run_item(self, call: _ProductCall, item: int) -> bool:
        """Compute all columns of one range of rows. Return whether that met an inf or a NaN."""
        group, index = divmod(item, len(self._row_ranges))
        rows = self._row_ranges[index]
        for columns in self._column_ranges:
            for terms in self._term_ranges:
                # With several ranges of columns there is only one range of terms, so the spectra
                # of x stay in the buffer. The splits have no result (0) and are not checked, since
                # any inf or NaN shows in the merges.
                if columns.start == 0:
                    self._x.run(call.x, 0, call.x_spectra, group, (rows, terms), call.workers)
                if self._h:
                    self._h.run(call.h, 0, call.h_spectra, group, (columns, terms), call.workers)
                self._write_product(call, group, rows, columns, terms)
                if isinstance(self._y, _Operand):
                    self._multiply_spectra(call, len(rows) * len(columns) * len(terms))
            if self._merge(call, group, rows, columns):
                return True
        return False

    def _write_product(
        self, call: _ProductCall, group: int, rows: range, columns: range, terms: range
    ) -> None:
        """Write the fields of the `Product` that change from one matrix block to the next."""
        h_columns, h_terms, _, _ = addresses(self._column_offsets, self._term_offsets)
        if self._h:
            h = call.h_spectra
            h_first = 0
        else:  # The tables of offsets cover all of H, so skip to this matrix block.
            h = call.h
            h_first = int(self._group_offsets[group])
            h_columns += WORD * columns.start
            h_terms += WORD * terms.start
        sizes = len(rows), len(columns), len(terms)
        adding = terms.start > 0  # Y already holds the sum of the earlier terms.
        offset = 0
        _write_matrix_block(
            call.product.words, offset, *sizes, adding, h, h_first, h_columns, h_terms
        )

    def _multiply_spectra(self, call: _ProductCall, products: int) -> None:
        """Multiply one matrix block, which has `products` products of two spectra.

        The kernel takes a range of the bytes of every spectrum, so threads can share the
        frequencies.
        """
        size = self._tile.stored_bytes
        operands = call.product.address, call.x_spectra, call.y_spectra
        nanoseconds = NANOSECONDS_PER_BYTE * size * products
        if not is_worth_sharing(nanoseconds):
            self._multiply(*operands, 0, size)
            return
        threads = thread_count(call.workers, nanoseconds)
        slice_bytes = self._product.bytes_per_step
        grain = grain_size(ceil_div(size, slice_bytes), nanoseconds, threads) * slice_bytes
        share(functools.partial(self._multiply, *operands), size, grain, threads)

    def _merge(self, call: _ProductCall, group: int, rows: range, columns: range) -> bool:
        """Merge the tiles of y of a matrix block. Return whether one held an inf or a NaN."""
        workers = call.workers
        check = call.check
        if isinstance(self._y, _Operand):
            source = 0
            return self._y.run(
                source, call.y, call.y_spectra, group, (rows, columns), workers, check
            )
        # The leaves add up the terms. The job numbers its tiles by group, column and row.
        column_count = self._column_ranges[-1].stop
        row_count = self._row_ranges[-1].stop
        first_tile = (group * column_count + columns.start) * row_count
        spectrum_of_row_zero = call.x_spectra - rows.start * self._x.strides[0]
        # Such a job has no x, and takes the `Product` in place of h.
        job_addresses = 0, call.product.address, call.y, spectrum_of_row_zero, 0, 0
        tiles = range(first_tile + rows.start, first_tile + rows.stop)
        return bool(self._y.run_tiles(job_addresses, tiles, workers, check))


def _stored_offsets(loops: Sequence[Loop], stored: Sequence[Loop], size: int) -> NDArray[Any]:
    """Return the offset of the spectrum of h at each step of some nested `loops`.

    The spectra have `size` bytes, and lie in the order of the `stored` loops. A loop that does not
    move h adds nothing, and the loop over the limbs of x moves h backwards.
    """
    # A stored loop is known by its axis and by the elements that each step moves h.
    strides = {
        (loop.index, loop.h): size * count_iterations(stored[n + 1 :])
        for n, loop in enumerate(stored)
    }
    offsets = np.zeros(1, np.int64)
    for loop in loops:
        stride = strides.get((loop.index, abs(loop.h)), 0)
        if loop.h < 0:
            stride = -stride
        offsets = np.add.outer(offsets, np.arange(loop.count) * stride).ravel()
    return offsets
