"""Multiplying and accumulating stored spectra: in a leaf, or as a product of matrices."""

from typing import Any

import numpy as np

from pac_array._engines.simd.jit.builder import CACHE_LINE, WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._engines.simd.runtime.records import Product, Term
from pac_array._math.tracing import Complex
from pac_array._plan.limits import BLOCK_TAPS

Parts = list[Any]
"""The real and the imaginary vector."""


def _slots(k: Kernel) -> list[Any]:
    return [k.slot(k.vector), k.slot(k.vector)]


def _get(k: Kernel, slots: list[Any]) -> Parts:
    return [k.builder.load(slot, typ=k.vector) for slot in slots]


def _put(k: Kernel, slots: list[Any], parts: Parts) -> None:
    for slot, part in zip(slots, parts, strict=True):
        k.builder.store(part, slot)


def _accumulated(k: Kernel, total: Parts, x: Parts, h: Parts, conjugating: bool) -> Parts:
    """Return ``total + x * h``, in four multiply-adds."""
    (a, b), (c, d) = x, h
    d, minus_d = (k.negate(d), d) if conjugating else (d, k.negate(d))
    real, imaginary = k.multiply_add(a, c, total[0]), k.multiply_add(b, c, total[1])
    return [k.multiply_add(b, minus_d, real), k.multiply_add(a, d, imaginary)]


def _read(k: Kernel, start: Int, ahead: Int | None = None) -> Parts:
    if ahead is not None:
        k.prefetch(start + ahead, max(2 * k.vector_bytes, CACHE_LINE))
    return [k.read_real_here(start + part) for part in (0, k.vector_bytes)]


def _write(k: Kernel, start: Int, parts: Parts) -> None:
    for offset, part in zip((0, k.vector_bytes), parts, strict=True):
        k.write_real(start + offset, part)


def list_terms(f: Function, product: Record, column: Int, x: Int, table: Int) -> None:
    """List the `Term`s of a tile whose row is at `x`, after the address of their end."""
    end = Variable(f, table + WORD)
    with f.loop(product.terms) as term:
        offset = product.h_first + f.load(product.h_columns + WORD * column)
        offset += f.load(product.h_terms + WORD * term)
        with f.when((offset >= 0) & (offset < product.h_bytes)):
            own = Record(f, Term, end.advance(WORD * len(Term._fields)))
            own.write(x=term * product.x_term, h=product.h + offset - x)
    f.store(table, end.get())


def summed(k: Kernel, stored: list[Int], table: Int, conjugating: bool) -> list[Complex]:
    """Return the sums of the listed terms, at these places in the first spectrum of the row."""
    sums = [_slots(k) for _ in stored]
    for slots in sums:
        _put(k, slots, [k.vector(None)] * 2)
    with k.loop(k.load(table), table + WORD, WORD * len(Term._fields)) as address:
        term = Record(k, Term, address)
        offsets = term.x, term.h
        for slots, place in zip(sums, stored, strict=True):
            x, h = (_read(k, place + offset) for offset in offsets)
            _put(k, slots, _accumulated(k, _get(k, slots), x, h, conjugating))
    return [Complex.of(k, *_get(k, slots)) for slots in sums]


@compiled
def multiply(format: VectorFormat, conjugating: bool) -> Kernel:
    """Carry out a `Product` from x into y, on the bytes from `first` up to `stop` of each spectrum.

    Some rows by some columns stay in registers while the terms pass by, so that each load serves
    several. Long sums go by blocks, to keep rounding small.
    """
    k, size = Kernel(format, 5), format.complex_bytes
    address, x, y, first, stop = k.arguments
    product = Record(k, Product, address)
    zeros = k.constant(np.zeros(size, np.uint8))
    x_term, h_terms, h_bytes, chunk = (
        product.x_term,
        product.h_terms,
        product.h_bytes,
        product.chunk,
    )
    y_row, y_column, columns = product.y_row, product.y_column, product.columns

    def of_column(column: Int) -> Int:
        return k.load(product.h_columns + WORD * column) + product.h_first

    def block(row: Int, column: Int, height: int, width: int) -> None:
        sums = {index: _slots(k) for index in np.ndindex(height, width)}
        rows = [k.freeze(x + product.x_row * (row + r) + at) for r in range(height)]
        filters, h = [of_column(column + n) for n in range(width)], product.h + at
        # It prefetches h and y for the next columns, and a share of x for the next chunk.
        following, onward = (column + width < columns).choose((column + width, 0), (0, chunk))
        h_ahead = row.equals(0).select(of_column(following) - filters[0] + onward, 0)
        y_ahead, turn = (following - column) * y_column + onward, Variable(k, column // 2)
        turns = (columns + 1) // 2
        for slots in sums.values():
            _put(k, slots, [k.vector(None)] * 2)
        with k.loop(product.terms.at_most(first_term + BLOCK_TAPS), first_term) as term:
            offsets = [one + k.load(h_terms + WORD * term) for one in filters]
            stored = [((n >= 0) & (n < h_bytes)).select(h + n, zeros) for n in offsets]
            factors = [_read(k, place, h_ahead) for place in stored]
            x_ahead = turn.cycle(turns).equals(0).select(chunk, 0)
            for r, of_x in enumerate(rows):
                values = _read(k, of_x + term * x_term, x_ahead)
                for n, factor in enumerate(factors):
                    _put(
                        k,
                        sums[r, n],
                        _accumulated(k, _get(k, sums[r, n]), values, factor, conjugating),
                    )
        places = {(r, n): y + at + (row + r) * y_row + (column + n) * y_column for r, n in sums}
        with k.when(product.adding | first_term):
            for index, slots in sums.items():
                _put(k, slots, list(map(k.add, _get(k, slots), _read(k, places[index]))))
        for index, slots in sums.items():
            k.prefetch(places[index] + y_ahead, max(size, CACHE_LINE))
            _write(k, places[index], _get(k, slots))

    def parts(count: Int, side: int) -> list[tuple[Int, Int | int, int]]:
        return [(count & -side, 0, side), (count, count & -side, 1)]

    with k.loop(stop, first, chunk) as start, k.loop(product.terms, step=BLOCK_TAPS) as first_term:
        for across in parts(columns, 2):
            with k.loop(*across) as column, k.loop(stop.at_most(start + chunk), start, size) as at:
                for down in parts(product.rows, format.target.registers // 8):
                    with k.loop(*down) as row:
                        block(row, column, down[2], across[2])
    return k
