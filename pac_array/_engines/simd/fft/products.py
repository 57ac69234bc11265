"""Sums of products of stored spectra. This module emits code.

When tiles share their transforms, each frequency needs a product of two matrices:

    Y[row, column] = sum over terms of X[row, term] * H[column, term]

In a layer of a neural network, for example, the rows are the images and their tiles, the columns
are the output channels, and the terms are the input channels. `_plan/matrices.py` sorts a plan's
tiles that way. "Column" in this module always means a column of Y.

A `Product` record says where the spectra lie. Its fields here are strides and tables of offsets:

    X[row, term]    lies row * x_row + term * x_term bytes after x
    Y[row, column]  lies row * y_row + column * y_column bytes after y
    H[column, term] lies h_first + h_columns[column] + h_terms[term] bytes after Product.h

An offset outside ``range(h_bytes)`` means that the entry is zero. That happens on an axis of limbs,
where term i of column k needs limb k - i of the filter, which may not exist. The limbs are the
outermost axis of the stored H, so the offset of a missing limb lies outside all of H.

There are two ways to sum:

- `multiply` computes and stores all of Y, whose spectra are merged afterwards.
- A leaf calls `sum_terms` for the few vectors that it is about to merge, so Y is never stored.
  Before each tile, the driver calls `list_terms` to tell the leaf where the factors are.
"""

from typing import Any, NamedTuple

import numpy as np

from pac_array._engines.simd.fft.records import Product, Term
from pac_array._engines.simd.jit.builder import CACHE_LINE, WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat, VectorVariable
from pac_array._math.tracing import Complex
from pac_array._plan.limits import RUNNING_SUM_TERMS

# `multiply` keeps a *panel* of sums in registers: a few rows of this many columns.
PANEL_COLUMNS = 2
# Each row of a panel gets 8 vector registers: 4 for its two complex sums, and 4 for the factors.
REGISTERS_PER_PANEL_ROW = 8

_TERM_BYTES = WORD * len(Term._fields)


class PlanarVector(NamedTuple):
    """The two LLVM values of a complex vector."""

    real: Any
    imag: Any


def read_factor(k: Kernel, address: Int, ahead: Int | None = None) -> PlanarVector:
    """Load a complex vector, and prefetch the one that lies `ahead` bytes further on.

    A distance of 0 fetches nothing new, so it turns the prefetch off without a branch.
    """
    if ahead is not None:
        k.prefetch(address + ahead, max(2 * k.vector_bytes, CACHE_LINE))
    return PlanarVector(*(k.read_real_pinned(address + part) for part in (0, k.vector_bytes)))


class ComplexAccumulator:
    """A running sum of complex vectors. It has no value until it is cleared."""

    def __init__(self, k: Kernel) -> None:
        self._k = k
        self._real = VectorVariable(k)
        self._imag = VectorVariable(k)

    def clear(self) -> None:
        self._real.clear()
        self._imag.clear()

    def get(self) -> PlanarVector:
        return PlanarVector(self._real.get(), self._imag.get())

    def _set(self, real: Any, imag: Any) -> None:
        self._real.set(real)
        self._imag.set(imag)

    def add_product(self, x: PlanarVector, h: PlanarVector, conjugating: bool) -> None:
        """Add x * h, or x * conj(h) if `conjugating`, in four multiply-adds."""
        k = self._k
        total = self.get()
        h_imag, minus_h_imag = h.imag, k.negate(h.imag)
        if conjugating:
            h_imag, minus_h_imag = minus_h_imag, h_imag
        real = k.multiply_add(x.real, h.real, total.real)
        imag = k.multiply_add(x.imag, h.real, total.imag)
        real = k.multiply_add(x.imag, minus_h_imag, real)
        imag = k.multiply_add(x.real, h_imag, imag)
        self._set(real, imag)

    def add_stored(self, address: Int) -> None:
        """Add the complex vector at `address`."""
        k = self._k
        total = self.get()
        stored = read_factor(k, address)
        self._set(k.add(total.real, stored.real), k.add(total.imag, stored.imag))

    def store(self, address: Int) -> None:
        """Write the sum to `address`."""
        for offset, part in zip((0, self._k.vector_bytes), self.get(), strict=True):
            self._k.write_real(address + offset, part)


def list_terms(f: Function, product: Record, column: Int, row_address: Int, table: Int) -> None:
    """Write the `Term`s of one tile of y to `table`, leaving out those for which h is zero.

    The tile is in `column`, and its row of X starts at `row_address`. A `Term` holds the distances
    from there to its spectra of X and of H, so that `sum_terms` reaches both from one address. The
    first word of the table is the address of the table's end, and the terms follow that word.
    """
    end = Variable(f, table + WORD)
    with f.loop(product.terms) as term:
        h_offset = product.h_first + f.load(product.h_columns + WORD * column)
        h_offset += f.load(product.h_terms + WORD * term)
        with f.when((h_offset >= 0) & (h_offset < product.h_bytes)):
            entry = Record(f, Term, end.advance(_TERM_BYTES))
            entry.write(x=term * product.x_term, h=product.h + h_offset - row_address)
    f.store(table, end.get())


def sum_terms(k: Kernel, addresses: list[Int], table: Int, conjugating: bool) -> list[Complex]:
    """Return some vectors of a spectrum of Y, summed over the terms that `list_terms` wrote.

    `addresses` are those of the same vectors in the first spectrum of the tile's row of X.
    """
    sums = [ComplexAccumulator(k) for _ in addresses]
    for total in sums:
        total.clear()
    with k.loop(stop=k.load(table), start=table + WORD, step=_TERM_BYTES) as entry:
        term = Record(k, Term, entry)
        x_offset, h_offset = term.x, term.h
        for total, address in zip(sums, addresses, strict=True):
            x = read_factor(k, address + x_offset)
            h = read_factor(k, address + h_offset)
            total.add_product(x, h, conjugating)
    return [Complex.of(k, *total.get()) for total in sums]


@compiled
def multiply(format: VectorFormat, conjugating: bool) -> Kernel:
    """Compute the `Product` at `product_address` from the spectra at `x`, into those at `y`.

    If `Product.adding` is set, the result is added to Y. If `conjugating`, H is conjugated.

    Only the bytes from `first` up to `stop` of each spectrum are done, so that threads can share
    the frequencies. They are done a *slice* of `Product.bytes_per_step` bytes at a time, which
    keeps X in cache.

    The innermost step is a *panel*: a few rows by a few columns of Y, at one vector of frequencies.
    Its sums stay in registers while the terms pass by, so each load serves several products. A long
    sum is added to Y in parts of `RUNNING_SUM_TERMS` terms, to keep its rounding error small.
    """
    k = Kernel(format, 5)
    product_address, x, y, first, stop = k.arguments
    product = Record(k, Product, product_address)
    panels = _ProductPanels(k, product, x, y, conjugating)
    panel_rows = format.target.registers // REGISTERS_PER_PANEL_ROW
    with (
        k.loop(stop=stop, start=first, step=panels.slice_bytes) as slice_start,
        k.loop(product.terms, step=RUNNING_SUM_TERMS) as first_term,
    ):
        for first_column, stop_column, width in _panel_ranges(panels.columns, PANEL_COLUMNS):
            with (
                k.loop(stop=stop_column, start=first_column, step=width) as column,
                k.loop(
                    stop=stop.at_most(slice_start + panels.slice_bytes),
                    start=slice_start,
                    step=format.complex_bytes,
                ) as offset,
            ):
                for first_row, stop_row, height in _panel_ranges(product.rows, panel_rows):
                    with k.loop(stop=stop_row, start=first_row, step=height) as row:
                        panels.compute(row, column, height, width, offset, first_term)
    return k


def _panel_ranges(count: Int, side: int) -> list[tuple[Int | int, Int, int]]:
    """Return two ranges (start, stop, step) that cover `count`: by steps of `side`, and then of 1.

    `side` is a power of two, so ``count & -side`` rounds `count` down to a multiple of it.
    """
    return [(0, count & -side, side), (count & -side, count, 1)]


class _PanelPrefetch(NamedTuple):
    """What one panel prefetches. Distances are in bytes, from the vectors that the panel uses."""

    h_ahead: Int
    y_ahead: Int
    x_turn: Variable
    """A counter that goes up by 1 with each term, modulo `x_turns`. The panel prefetches X only
    for the terms at which it is 0."""
    x_turns: Int
    """The number of groups of `PANEL_COLUMNS` columns. They all read the same X. So each group
    prefetches only every `x_turns`-th term of the next slice, starting at a different term."""


class _ProductPanels:
    """Emits the panels of `multiply`. The most used fields of `product` are loaded only once."""

    def __init__(self, k: Kernel, product: Record, x: Int, y: Int, conjugating: bool) -> None:
        self._k = k
        self._product = product
        self._x = x
        self._y = y
        self._conjugating = conjugating
        self._complex_bytes = 2 * k.vector_bytes
        self._zeros = k.constant(np.zeros(self._complex_bytes, np.uint8))
        self._x_term = product.x_term
        self._h_terms = product.h_terms
        self._h_bytes = product.h_bytes
        self.slice_bytes = product.bytes_per_step
        self._y_row = product.y_row
        self._y_column = product.y_column
        self.columns = product.columns

    def compute(
        self, row: Int, column: Int, height: int, width: int, offset: Int, first_term: Int
    ) -> None:
        """Sum up to `RUNNING_SUM_TERMS` terms into the panel whose corner is Y[row, column].

        The panel's vector of frequencies lies `offset` bytes into each spectrum.
        """
        k, product = self._k, self._product
        sums = {(r, c): ComplexAccumulator(k) for r in range(height) for c in range(width)}
        x_rows = [k.freeze(self._x + product.x_row * (row + r) + offset) for r in range(height)]
        h_columns = [self._h_offset(column + c) for c in range(width)]
        h = product.h + offset
        prefetch = self._plan_prefetch(row, column, width, h_columns[0])

        for total in sums.values():
            total.clear()
        with k.loop(
            stop=product.terms.at_most(first_term + RUNNING_SUM_TERMS), start=first_term
        ) as term:
            h_values = self._read_h(h, h_columns, term, prefetch.h_ahead)
            turn = prefetch.x_turn.cycle(prefetch.x_turns)
            x_ahead = turn.equals(0).select(self.slice_bytes, 0)
            for r, x_row in enumerate(x_rows):
                x_value = read_factor(k, x_row + term * self._x_term, x_ahead)
                for c, h_value in enumerate(h_values):
                    sums[r, c].add_product(x_value, h_value, self._conjugating)

        in_y = {
            (r, c): self._y + offset + (row + r) * self._y_row + (column + c) * self._y_column
            for r, c in sums
        }
        # If either integer is not 0, Y already holds a sum: from an earlier call, or from this one.
        with k.when(product.adding | first_term):
            for index, total in sums.items():
                total.add_stored(in_y[index])
        for index, total in sums.items():
            k.prefetch(in_y[index] + prefetch.y_ahead, max(self._complex_bytes, CACHE_LINE))
            total.store(in_y[index])

    def _h_offset(self, column: Int) -> Int:
        """Return the offset of a column of H from `Product.h`. Each term adds its own to that."""
        return self._k.load(self._product.h_columns + WORD * column) + self._product.h_first

    def _read_h(self, h: Int, h_columns: list[Int], term: Int, ahead: Int) -> list[PlanarVector]:
        """Load H[column, term] for each of the panel's columns, or zeros if it is not stored.

        `h` is `Product.h`, moved to the panel's frequencies. `h_columns` come from `_h_offset`.
        """
        k = self._k
        offsets = [of_column + k.load(self._h_terms + WORD * term) for of_column in h_columns]
        addresses = []
        for offset in offsets:
            is_stored = (offset >= 0) & (offset < self._h_bytes)
            addresses.append(is_stored.select(h + offset, self._zeros))
        return [read_factor(k, address, ahead) for address in addresses]

    def _plan_prefetch(self, row: Int, column: Int, width: int, h_column: Int) -> _PanelPrefetch:
        """Work out what the panel at Y[row, column] prefetches. `h_column` is its offset in H.

        H and Y are prefetched for the next columns. After the last columns, those are the first
        columns in the next slice. Only the panels of row 0 prefetch H, which all rows share.
        X is prefetched for the next slice, and the columns take turns at its terms.
        """
        has_more_columns = column + width < self.columns
        next_column = has_more_columns.select(column + width, 0)
        next_offset = has_more_columns.select(0, self.slice_bytes)
        is_first_row = row.equals(0)
        to_next_h = self._h_offset(next_column) - h_column + next_offset
        return _PanelPrefetch(
            h_ahead=is_first_row.select(to_next_h, 0),
            y_ahead=(next_column - column) * self._y_column + next_offset,
            x_turn=Variable(self._k, column // PANEL_COLUMNS),
            x_turns=(self.columns + (PANEL_COLUMNS - 1)) // PANEL_COLUMNS,
        )
