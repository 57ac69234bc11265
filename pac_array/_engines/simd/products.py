"""The kernels that multiply and accumulate stored spectra, whatever order they lie in."""

import itertools
from typing import Any

import numpy as np

from pac_array._engines.simd.builder import LINE, WORD, Int, Record, Variable
from pac_array._engines.simd.compiler import compiled
from pac_array._engines.simd.records import Product
from pac_array._engines.simd.vectors import Format, Kernel
from pac_array._plan import BLOCK_TAPS

Parts = list[Any]
"""The real and the imaginary vector."""


def _accumulated(k: Kernel, total: Parts, x: Parts, h: Parts, conjugating: bool) -> Parts:
    """Return ``total + x * h``, in four multiply-adds."""
    (a, b), (c, d) = x, h
    d, minus_d = (k.negate(d), d) if conjugating else (d, k.negate(d))
    real, imaginary = k.multiply_add(a, c, total[0]), k.multiply_add(b, c, total[1])
    return [k.multiply_add(b, minus_d, real), k.multiply_add(a, d, imaginary)]


def _read(k: Kernel, start: Int, ahead: Int | None = None) -> Parts:
    if ahead is not None:
        k.prefetch(start + ahead, max(2 * k.vector_bytes, LINE))
    return [k.read_real(start + part) for part in (0, k.vector_bytes)]


def _write(k: Kernel, start: Int, parts: Parts) -> None:
    for offset, part in zip((0, k.vector_bytes), parts, strict=True):
        k.write_real(start + offset, part)


@compiled
def multiply_unit(format: Format, conjugating: bool) -> Kernel:
    """Do what `multiply` does for one row and one column, whose result stays in the first cache."""
    k, size = Kernel(format, 6), format.complex_bytes
    address, x, y, first, stop, column = k.arguments
    product, begun = Record(k, Product, address), Variable(k, 0)
    with k.loop(product.terms) as term:
        offset = product.h_first + k.load(product.h_columns + WORD * column)
        offset += k.load(product.h_terms + WORD * term)
        with k.when((offset >= 0) & (offset < product.h_bytes)):
            of_x, of_h = k.settled(x + term * product.x_term), k.settled(product.h + offset)
            for adding in True, False:
                with k.when(begun.get().equals(adding)), k.loop(stop, first, size) as at:
                    total = _read(k, y + at) if adding else [0.0, 0.0]
                    factors = _read(k, of_x + at), _read(k, of_h + at)
                    _write(k, y + at, _accumulated(k, total, *factors, conjugating))
            begun.set(1)
    return k


@compiled
def multiply(format: Format, conjugating: bool) -> Kernel:
    """Carry out a `Product` from x into y, on the bytes from `first` up to `stop` of each spectrum.

    Some rows by some columns stay in registers while the terms pass by, so that each load serves
    several. Long sums go by blocks, to keep rounding small.
    """
    k, size = Kernel(format, 5), format.complex_bytes
    address, x, y, first, stop = k.arguments
    product, builder = Record(k, Product, address), k.builder
    zeros = k.constant(np.zeros(size, np.uint8))
    x_term, h_terms, h_bytes, ahead = (
        product.x_term,
        product.h_terms,
        product.h_bytes,
        product.ahead,
    )

    def get(slots: list[Any]) -> Parts:
        return [builder.load(slot, typ=k.vector) for slot in slots]

    def put(slots: list[Any], parts: Parts) -> None:
        for slot, part in zip(slots, parts, strict=True):
            builder.store(part, slot)

    def block(row: Int, column: Int, height: int, width: int) -> None:
        sums = {at: [k.slot(k.vector), k.slot(k.vector)] for at in np.ndindex(height, width)}
        rows = [k.settled(x + product.x_row * (row + r)) for r in range(height)]
        columns = [
            k.load(product.h_columns + WORD * (column + n)) + product.h_first for n in range(width)
        ]
        corner = k.settled(y + product.y_row * row + product.y_column * column)
        h, adding, steps = product.h, product.adding | first_term, (product.y_row, product.y_column)
        with k.loop(stop.at_most(start + product.chunk), start, size) as at:
            for slots in sums.values():
                put(slots, [k.vector(None)] * 2)
            with k.loop(last_term, first_term) as term:
                offsets = [one + k.load(h_terms + WORD * term) for one in columns]
                of_h = [((n >= 0) & (n < h_bytes)).select(h + at + n, zeros) for n in offsets]
                factors = [_read(k, place, ahead) for place in of_h]
                for r, of_x in enumerate(rows):
                    values = _read(k, of_x + (term * x_term + at), ahead)
                    for n, factor in enumerate(factors):
                        put(
                            sums[r, n],
                            _accumulated(k, get(sums[r, n]), values, factor, conjugating),
                        )
            places = {(r, n): corner + at + r * steps[0] + n * steps[1] for r, n in sums}
            with k.when(adding):
                for index, slots in sums.items():
                    put(slots, list(map(k.add, get(slots), _read(k, places[index]))))
            for index, slots in sums.items():
                k.prefetch(places[index] + ahead, max(size, LINE))
                _write(k, places[index], get(slots))

    def parts(count: Int, side: int) -> list[tuple[Int, Int | int, int]]:
        return [(count & -side, 0, side), (count, count & -side, 1)]

    with (
        k.loop(stop, first, product.chunk) as start,
        k.loop(product.terms, step=BLOCK_TAPS) as first_term,
    ):
        last_term = product.terms.at_most(first_term + BLOCK_TAPS)
        sides = parts(product.columns, 2), parts(product.rows, format.target.registers // 8)
        for across, down in itertools.product(*sides):
            with k.loop(*across) as column, k.loop(*down) as row:
                block(row, column, down[2], across[2])
    return k
