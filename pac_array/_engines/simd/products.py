"""The kernel that multiplies and accumulates stored spectra, whatever order they lie in."""

import itertools

import numpy as np

from pac_array._engines.simd.builder import LINE, WORD, Int, Record
from pac_array._engines.simd.compiler import compiled
from pac_array._engines.simd.records import Product
from pac_array._engines.simd.vectors import Format, Kernel
from pac_array._plan import BLOCK_TAPS


@compiled
def multiply(format: Format, conjugating: bool) -> Kernel:
    """Carry out a `Product` on the bytes from `first` up to `stop` of each spectrum.

    Some rows by some columns stay in registers while the terms pass by, so that each load serves
    several of them. Long sums are added to the result in parts, which keeps their rounding small.
    """
    k, size = Kernel(format, 3), format.complex_bytes
    address, first, stop = k.arguments
    product, builder, zeros = (
        Record(k, Product, address),
        k.builder,
        k.constant(np.zeros(size // 4, "f4")),
    )
    x_term, h_terms, h_bytes, chunk = (
        product.x_term,
        product.h_terms,
        product.h_bytes,
        product.chunk,
    )

    def read(start: Int, ahead: Int) -> list[object]:
        k.prefetch(ahead, max(size, LINE))
        return [k.read_real(start + part) for part in (0, k.vector_bytes)]

    def add_term(sums: dict[tuple[int, ...], object], x: list[Int], h: list[Int], at: Int) -> None:
        factors = []
        for offset in h:
            stored = (offset >= 0) & (offset < h_bytes)
            start = stored.select(offset + at, zeros)
            factors.append(read(start, start + chunk))
        for r, start in enumerate(x):
            a, b = read(start, start + chunk)
            for n, (c, d) in enumerate(factors):
                d, minus_d = (k.negate(d), d) if conjugating else (d, k.negate(d))
                for part, u, v in [(0, a, c), (1, b, c), (0, b, minus_d), (1, a, d)]:
                    slot = sums[r, n, part]
                    builder.store(k.multiply_add(u, v, builder.load(slot, typ=k.vector)), slot)

    def block(row: Int, column: Int, height: int, width: int) -> None:
        sums = {index: k.slot(k.vector) for index in np.ndindex(height, width, 2)}
        x = [k.settled(product.x + (row + r) * product.x_row) for r in range(height)]
        h = [
            k.load(product.h_columns + WORD * (column + n)) + product.h_first for n in range(width)
        ]
        y = {
            (r, n): k.settled(
                product.y + (row + r) * product.y_row + (column + n) * product.y_column
            )
            for r, n in np.ndindex(height, width)
        }
        with k.loop(stop.at_most(start + chunk), start, size) as at:
            for slot in sums.values():
                builder.store(k.vector(None), slot)
            h_at = product.h + at
            with k.loop(last_term, first_term) as term:
                x_at, moved = term * x_term + at, k.load(h_terms + WORD * term)
                add_term(sums, [one + x_at for one in x], [one + moved for one in h], h_at)
            places = {(r, n, p): y[r, n] + at + p * k.vector_bytes for r, n, p in sums}
            with k.when(product.adding | first_term):
                for index, slot in sums.items():
                    total = k.add(builder.load(slot, typ=k.vector), k.read_real(places[index]))
                    builder.store(total, slot)
            for index, slot in sums.items():
                k.write_real(places[index], builder.load(slot, typ=k.vector))

    def parts(count: Int, side: int) -> list[tuple[Int, Int | int, int]]:
        return [(count & -side, 0, side), (count, count & -side, 1)]

    with (
        k.loop(stop, first, chunk) as start,
        k.loop(product.terms, step=BLOCK_TAPS) as first_term,
    ):
        last_term = product.terms.at_most(first_term + BLOCK_TAPS)
        sides = parts(product.columns, 2), parts(product.rows, format.target.registers // 8)
        for columns, rows in itertools.product(*sides):
            with k.loop(*columns) as column, k.loop(*rows) as row:
                block(row, column, rows[2], columns[2])
    return k
