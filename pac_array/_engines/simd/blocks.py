"""Carrying out a `Matrix`, a block at a time: split its tiles, multiply, and merge the sums."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd import memory
from pac_array._engines.simd.builder import WORD
from pac_array._engines.simd.job import Job, Steps, entry_point, piece_size, thread_count
from pac_array._engines.simd.memory import address_of
from pac_array._engines.simd.products import multiply
from pac_array._engines.simd.records import Product, Table
from pac_array._engines.simd.schedule import TransformTile
from pac_array._engines.simd.target import Target
from pac_array._engines.simd.views import Layout
from pac_array._math.numbers import ceil_div
from pac_array._plan import SHARED_TILE_BYTES, Loop, Plan
from pac_array._plan.matrices import Matrix, count
from pac_array._threads import share

# The product goes through its spectra by chunks. Those of x together fit the first-level cache.
CHUNK_BYTES = 16 << 10
# For each byte of each term of each tile, which decides when threads share one product.
NANOSECONDS_PER_BYTE = 0.02


def _offsets(loops: Sequence[Loop], stored: Sequence[Loop], tile_bytes: int) -> NDArray[Any]:
    """Return where each step of some loops finds its spectrum, among those `stored` for h."""
    strides = {(one.index, one.h): count(stored[n + 1 :]) for n, one in enumerate(stored)}
    offsets = np.zeros(1, np.int64)
    for loop in loops:
        stride = strides.get((loop.index, abs(loop.h)), 0) * (-1 if loop.h < 0 else 1)
        offsets = np.add.outer(offsets, np.arange(loop.count) * stride * tile_bytes).ravel()
    return offsets


class _Operand:
    """The job for the tiles of one array, numbered by group and by its two sides.

    A block has the whole of one side, or goes line by line. Its spectra follow one another.
    """

    def __init__(
        self,
        job: Job,
        place: int,
        counts: tuple[int, int],
        block: tuple[int, int],
        tile_bytes: int,
        turned: bool,
    ) -> None:
        self._job, self._place, self._tile_bytes, self._turned = job, place, tile_bytes, turned
        self._lines, self._length = counts[:: -1 if turned else 1]
        self._pitch = block[not turned] * tile_bytes
        self.strides = (self._pitch, tile_bytes)[:: -1 if turned else 1]
        self.nbytes = block[0] * block[1] * tile_bytes

    def run(
        self,
        array: int,
        spectra: int,
        group: int,
        sides: tuple[range, range],
        workers: int | None,
        check: bool,
    ) -> bool:
        """Split or merge the tiles of a block. Return whether one held an inf or a NaN."""
        lines, along = sides[:: -1 if self._turned else 1]
        first = (group * self._lines + lines.start) * self._length + along.start
        runs, size = (
            (1, len(lines) * len(along)) if len(along) == self._length else (len(lines), len(along))
        )
        addresses = [0] * 6
        addresses[self._place] = array
        for n in range(runs):
            start = first + n * self._length
            addresses[3] = spectra + n * self._pitch - start * self._tile_bytes
            if self._job.run_tiles(addresses, range(start, start + size), workers, check):
                return True
        return False


class Blocks:
    """A plan's matrix, bound to the strides and dtypes of its arrays.

    Without a layout for h, all of its spectra are stored beforehand.
    """

    def __init__(
        self,
        target: Target,
        plan: Plan,
        matrix: Matrix,
        tile: TransformTile,
        arrays: Mapping[str, Layout],
    ) -> None:
        size, sides = tile.spectrum_bytes, matrix.sides
        block = matrix.block(size)
        self._plan, self._tile, self._sides, self._block = plan, tile, sides, block
        self._groups, each = count(matrix.groups), plan.nanoseconds / sum(matrix.transforms)

        def operand(steps: Steps, place: int, first: int, second: int) -> _Operand:
            turned = block[second] < sides[second]
            inner = (matrix[1:][n] for n in (first, second)[:: -1 if turned else 1])
            loops = [*matrix.groups, *itertools.chain(*inner)]
            job = Job(target, plan, tile, steps, arrays, loops, each)
            pairs = (sides[first], sides[second]), (block[first], block[second])
            return _Operand(job, place, *pairs, size, turned)

        self._x = operand(Steps("x", "prepare", "x"), 0, 0, 2)
        self._y = operand(Steps(None, "restore", "y"), 2, 0, 1)
        self._h = operand(Steps("h", "prepare", "h"), 0, 1, 2) if "h" in arrays else None
        if self._h:
            self._h_offsets = [
                np.arange(n) * stride for n, stride in zip(block[1:], self._h.strides, strict=True)
            ]
            self._h_bytes = self._h.nbytes
        else:
            stored = plan.loops_of("h")
            parts = matrix.columns, matrix.terms, matrix.groups
            self._h_offsets = [_offsets(loops, stored, size) for loops in parts]
            self._h_bytes = count(stored) * size
        self._multiply = entry_point(multiply(tile.format, plan.adjoint), 3)
        self._nbytes = self._x.nbytes + self._y.nbytes + (self._h.nbytes if self._h else 0)

    def run(self, x: int, h: int, y: int, workers: int | None, check: bool) -> bool:
        """Run on these addresses: for h, that of its array or of its spectra.

        With `check`, stop at an inf or a NaN, and return whether there was one.
        """
        items = self._groups * ceil_div(self._sides.rows, self._block.rows)
        threads = thread_count(workers, self._plan.nanoseconds)
        apart = items >= threads and self._tile.work_bytes <= SHARED_TILE_BYTES

        def piece(start: int, stop: int) -> int:
            spectra = memory.spectra.borrow(self._nbytes)
            inner = 1 if apart else workers
            spoilt = any(
                self._rows(item, (x, h, y), spectra.address, inner, check)
                for item in range(start, stop)
            )
            memory.spectra.restore(spectra)
            return spoilt

        if threads == 1 or not apart:
            return bool(piece(0, items))
        return share(piece, items, piece_size(items, self._plan.nanoseconds, threads), threads)

    def _rows(
        self, item: int, arrays: tuple[int, int, int], at_x: int, workers: int | None, check: bool
    ) -> bool:
        """Finish the rows of one block, in all columns."""
        (x, h, y), sides, block = arrays, self._sides, self._block
        group, index = divmod(item, ceil_div(sides.rows, block.rows))
        rows = range(sides.rows)[index * block.rows :][: block.rows]
        at_y, (of_columns, of_terms, *_) = at_x + self._x.nbytes, map(address_of, self._h_offsets)
        at_h = at_y + self._y.nbytes if self._h else h
        for columns in _ranges(sides.columns, block.columns):
            for terms in _ranges(sides.terms, block.terms):
                if columns.start == 0:
                    self._x.run(x, at_x, group, (rows, terms), workers, False)
                if self._h:
                    self._h.run(h, at_h, group, (columns, terms), workers, False)
                product = Product(
                    rows=len(rows),
                    columns=len(columns),
                    terms=len(terms),
                    adding=terms.start,
                    chunk=max(CHUNK_BYTES // (block.rows * block.terms) // 256, 1) * 256,
                    x=at_x,
                    x_row=self._x.strides[0],
                    x_term=self._x.strides[1],
                    h=at_h,
                    h_bytes=self._h_bytes,
                    h_first=0 if self._h else int(self._h_offsets[2][group]),
                    h_columns=of_columns + (0 if self._h else WORD * columns.start),
                    h_terms=of_terms + (0 if self._h else WORD * terms.start),
                    y=at_y,
                    y_row=self._y.strides[0],
                    y_column=self._y.strides[1],
                )
                self._product(product, workers)
            if self._y.run(y, at_y, group, (rows, columns), workers, check):
                return True
        return False

    def _product(self, product: Product, workers: int | None) -> None:
        table, size, chunk = Table([product]), self._tile.stored_bytes, product.chunk
        nanoseconds = NANOSECONDS_PER_BYTE * size * math.prod(product[:3])
        threads, chunks = thread_count(workers, nanoseconds), ceil_div(size, chunk)

        def piece(start: int, stop: int) -> int:
            return self._multiply(table.address, start * chunk, min(stop * chunk, size))

        if (grain := piece_size(chunks, nanoseconds, threads)) == chunks:
            piece(0, chunks)
        else:
            share(piece, chunks, grain, threads)


def _ranges(count: int, size: int) -> list[range]:
    return [range(start, min(start + size, count)) for start in range(0, count, size)]
