"""Carrying out a `Matrix`, a block at a time: split its tiles, multiply, and merge the sums."""

import functools
import itertools
import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd.access.views import Layout
from pac_array._engines.simd.fft.leaf import LeafKind
from pac_array._engines.simd.fft.products import multiply
from pac_array._engines.simd.fft.schedule import TransformTile
from pac_array._engines.simd.jit.builder import WORD
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.job import Job, TileLoops, TileWork
from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.calls import (
    entry_point,
    grain_size,
    is_worth_sharing,
    thread_count,
)
from pac_array._engines.simd.runtime.memory import address_of
from pac_array._engines.simd.runtime.records import Product, Table
from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan.limits import SHARED_TILE_BYTES
from pac_array._plan.matrices import Matrix, count
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import Loop
from pac_array._problem import Shape
from pac_array._threads import share

# The product goes through its spectra by chunks. Those of x together fit the first-level cache.
CHUNK_BYTES, SHORTEST_CHUNK = 16 << 10, 256
# For each byte of each term of each tile, which decides when threads share one product.
NANOSECONDS_PER_BYTE = 0.02

Pair = tuple[int, int]
_write_product = struct.Struct("8q").pack_into


def _offsets(loops: Sequence[Loop], stored: Sequence[Loop], tile_bytes: int) -> NDArray[Any]:
    """Return where each step of some loops finds its spectrum, among those `stored` for h."""
    strides = {(one.index, one.h): count(stored[n + 1 :]) for n, one in enumerate(stored)}
    offsets = np.zeros(1, np.int64)
    for loop in loops:
        stride = strides.get((loop.index, abs(loop.h)), 0) * (-1 if loop.h < 0 else 1)
        offsets = np.add.outer(offsets, np.arange(loop.count) * stride * tile_bytes).ravel()
    return offsets


class _Operand:
    """The tiles of one array, which are numbered by group, by line and along a line.

    A block is whole lines, or goes line by line. Its spectra follow one another.
    """

    def __init__(
        self, job: Job, tile: TransformTile, counts: Pair, block: Pair, turned: bool
    ) -> None:
        self._job, self._size, self._turned = job, tile.spectrum_bytes, turned
        self._lines, self._length = counts[:: -1 if turned else 1]
        self._pitch = block[not turned] * self._size
        self.strides = (self._pitch, self._size)[:: -1 if turned else 1]
        self.nbytes = block[0] * block[1] * self._size
        # A large tile then takes one trip less through memory.
        self._in_place = tile.stores_in_place and tile.work_bytes > SHARED_TILE_BYTES

    def run(
        self,
        arrays: tuple[int, int, int],
        spectra: int,
        group: int,
        sides: tuple[range, range],
        workers: int | None,
        check: bool = False,
    ) -> bool:
        """Split or merge the tiles of a block. Return whether one held an inf or a NaN."""
        lines, along = sides[::-1] if self._turned else sides
        first, size = (group * self._lines + lines.start) * self._length + along.start, len(along)
        runs, size = (1, len(lines) * size) if size == self._length else (len(lines), size)
        for n, k in itertools.product(range(runs), range(size if self._in_place else 1)):
            start, place = first + n * self._length + k, spectra + n * self._pitch + k * self._size
            addresses = *arrays, place - start * self._size, place * self._in_place, 0
            tiles = range(start, start + (1 if self._in_place else size))
            if self._job.run_tiles(addresses, tiles, workers, check):
                return True
        return False


class BlockedProduct:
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
        size, sides, in_leaf = tile.spectrum_bytes, matrix.sides, matrix.in_leaf
        block, each = matrix.block(size), plan.nanoseconds / sum(matrix.transforms)
        self._plan, self._tile, self._groups = plan, tile, count(matrix.groups)
        self._rows, self._columns, self._terms = map(_ranges, sides, block)

        def job(steps: TileWork, first: int, second: int) -> Job:
            loops = [*matrix.groups, *matrix[1 + first], *matrix[1 + second]]
            return Job(target, plan, tile, steps, arrays, TileLoops(loops, loops, size, each))

        def operand(steps: TileWork, *pair: int) -> _Operand:
            (first, second), turned = pair, block[pair[1]] < sides[pair[1]]
            counts = (sides[first], sides[second]), (block[first], block[second])
            return _Operand(job(steps, *pair[:: -1 if turned else 1]), tile, *counts, turned)

        leaf: LeafKind = "restore" if not in_leaf else "conjugate sum" if plan.adjoint else "sum"
        merging = TileWork(None, leaf, "y")
        self._x = operand(TileWork("x", "prepare", "x"), 0, 2)
        self._h = operand(TileWork("h", "prepare", "h"), 1, 2) if "h" in arrays else None
        self._y: Job | _Operand
        y_strides: Shape
        if in_leaf:
            walk = TileLoops(
                loops=[*matrix.groups, *matrix.columns, *matrix.rows],
                stored=matrix.rows,
                spectrum_bytes=self._x.strides[0],
                nanoseconds=each * block.columns,
            )
            self._y, y_bytes, y_strides = (
                Job(target, plan, tile, merging, arrays, walk),
                0,
                (0, sides.rows),
            )
        else:
            self._y = operand(merging, 0, 1)
            y_bytes, y_strides = self._y.nbytes, self._y.strides
            self._multiply = entry_point(multiply(tile.format, plan.adjoint), 5)
        if self._h:
            self._offsets = [
                np.arange(n) * stride for n, stride in zip(block[1:], self._h.strides, strict=True)
            ]
            h_bytes = self._h.nbytes
        else:
            stored = plan.loops_of("h")
            parts = matrix.columns, matrix.terms, matrix.groups
            self._offsets = [_offsets(loops, stored, size) for loops in parts]
            h_bytes = count(stored) * size
        self._tables = [address_of(table) for table in self._offsets[:2]]
        chunk = round_up(ceil_div(CHUNK_BYTES, block.rows * block.terms), SHORTEST_CHUNK)
        self._product = Product(
            h_bytes=h_bytes,
            x_row=self._x.strides[0],
            x_term=self._x.strides[1],
            y_row=y_strides[0],
            y_column=y_strides[1],
            chunk=chunk,
        )
        self._sizes = (
            self._x.nbytes,
            y_bytes,
            self._h.nbytes if self._h else 0,
        )

    def run(self, x: int, h: int, y: int, workers: int | None, check: bool) -> bool:
        """Run on these addresses: for h, that of its array or of its spectra.

        With `check`, stop at an inf or a NaN, and return whether there was one.
        """
        items, threads = (
            self._groups * len(self._rows),
            thread_count(workers, self._plan.nanoseconds),
        )
        apart = items >= threads and self._tile.work_bytes <= SHARED_TILE_BYTES

        def piece(start: int, stop: int) -> int:
            spectra, product = memory.spectra.borrow(sum(self._sizes)), Table([self._product])
            rest = (x, h, y), spectra.address, product, 1 if apart else workers, check
            spoilt = any(self._finish_rows(item, *rest) for item in range(start, stop))
            memory.spectra.restore(spectra)
            return spoilt

        if threads == 1 or not apart:
            return bool(piece(0, items))
        return share(piece, items, grain_size(items, self._plan.nanoseconds, threads), threads)

    def _finish_rows(
        self,
        item: int,
        arrays: tuple[int, int, int],
        at_x: int,
        product: Table,
        workers: int | None,
        check: bool,
    ) -> bool:
        """Finish the rows of one block, in all columns."""
        (x, h, y), (of_columns, of_terms), stored = arrays, self._tables, not self._h
        group, rows = item // len(self._rows), self._rows[item % len(self._rows)]
        at_y = at_x + self._sizes[0]
        at_h = (h, int(self._offsets[2][group])) if stored else (at_y + self._sizes[1], 0)
        for columns in self._columns:
            for terms in self._terms:
                if columns.start == 0:
                    self._x.run((x, 0, 0), at_x, group, (rows, terms), workers)
                if self._h:
                    self._h.run((h, 0, 0), at_h[0], group, (columns, terms), workers)
                sides = len(rows), len(columns), len(terms)
                tables = (
                    of_columns + WORD * columns.start * stored,
                    of_terms + WORD * terms.start * stored,
                )
                _write_product(product.words, 0, *sides, terms.start, *at_h, *tables)
                if isinstance(self._y, _Operand):
                    self._share((product.address, at_x, at_y), sides, workers)
            if isinstance(self._y, _Operand):
                spoilt = self._y.run((0, 0, y), at_y, group, (rows, columns), workers, check)
            else:
                first = (group * self._columns[-1].stop + columns.start) * self._rows[-1].stop
                addresses = 0, product.address, y, at_x - rows.start * self._x.strides[0], 0, 0
                tiles = range(first + rows.start, first + rows.stop)
                spoilt = bool(self._y.run_tiles(addresses, tiles, workers, check))
            if spoilt:
                return True
        return False

    def _share(self, places: Shape, sides: Shape, workers: int | None) -> None:
        """Multiply one block. If that takes long, threads each take some frequencies."""
        size, chunk, kernel = self._tile.stored_bytes, self._product.chunk, self._multiply
        nanoseconds = NANOSECONDS_PER_BYTE * size * math.prod(sides)
        if not is_worth_sharing(nanoseconds):
            kernel(*places, 0, size)
        else:
            threads = thread_count(workers, nanoseconds)
            grain = grain_size(ceil_div(size, chunk), nanoseconds, threads) * chunk
            share(functools.partial(kernel, *places), size, grain, threads)


def _ranges(count: int, size: int) -> list[range]:
    return [range(start, min(start + size, count)) for start in range(0, count, size)]
