"""The kernels of direct sums that know more of their filter: lists of terms, and boxes.

Each takes a `Summation`, as `sum_rows` does, and sums as `PassKind` says. None tests for NaNs.
"""

from collections.abc import Sequence
from typing import Any

from pac_array._engines.simd.direct.sums import blocks, summation_at, vector_offsets
from pac_array._engines.simd.jit.builder import CACHE_LINE, WORD, Int, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat

# A shorter box along the rows is quicker to sum from its samples.
FIRST_BOX = 12
# Down the columns of a box, each row is prefetched so many blocks on.
BLOCKS_AHEAD = 2


class _Sums:
    """The vectors of one row of a block, which stay in registers."""

    def __init__(self, k: Kernel, offsets: Sequence[Int | int]) -> None:
        self._k, self._offsets, self._slots = k, offsets, [k.slot(k.vector) for _ in offsets]
        self.set([k.vector(None)] * len(offsets))

    def get(self) -> list[Any]:
        return [self._k.builder.load(slot, typ=self._k.vector) for slot in self._slots]

    def set(self, vectors: Sequence[Any]) -> None:
        for slot, vector in zip(self._slots, vectors, strict=True):
            self._k.builder.store(vector, slot)

    def read(self, start: Int) -> list[Any]:
        start = self._k.freeze(start)
        return [self._k.read_real(start + offset) for offset in self._offsets]

    def add(self, terms: Sequence[Any], weight: Any = 1.0) -> None:
        pairs = zip(terms, self.get(), strict=True)
        self.set([self._k.multiply_add(term, weight, total) for term, total in pairs])

    def write(self, start: Int, vectors: Sequence[Any], divisor: Any = None) -> None:
        for offset, vector in zip(self._offsets, vectors, strict=True):
            quotient = vector if divisor is None else self._k.builder.fdiv(vector, divisor)
            self._k.write_real(start + offset, quotient)


@compiled
def sum_listed(format: VectorFormat, height: int, vectors: int, mirror: int) -> Kernel:
    """Add the listed terms in order. With a `mirror` of 1 or -1, all but the first are pairs.

    Doubles are not fused, so they round as a plain loop does, and truncate to the same integers.
    """
    k = Kernel(format, 1)
    (summation, samples, _), builder = summation_at(k, k.arguments[0]), k.builder
    offsets, count = vector_offsets(k, summation.row_bytes, vectors), 1 + abs(mirror)
    table, weights, pitch = summation.spare, summation.taps, samples.pitch
    terms, fold = (summation.listed - 1) // count, builder.fadd if mirror > 0 else builder.fsub

    def add(weight: Any, entries: list[Int], first: bool = False) -> None:
        starts = [corner + k.load(entry) for entry in entries]
        for sums in rows:
            starts, totals = list(map(k.freeze, starts)), []
            for offset, total in zip(offsets, sums.get(), strict=True):
                x = k.read_real_here(starts[0] + offset)
                x = fold(x, k.read_real(starts[1] + offset)) if starts[1:] else x
                if first or k.real_bytes == 8:
                    product = builder.fmul(x, weight)
                    totals.append(product if first else builder.fadd(total, product))
                else:
                    totals.append(k.multiply_add(x, weight, total))
            sums.set(totals)
            starts = [start + pitch for start in starts]

    with blocks(k, height, vectors) as (corner, places):
        rows, corner = [_Sums(k, offsets) for _ in places], k.freeze(corner)
        add(k.broadcast_real(weights), [table], first=True)
        with k.loop(terms) as term:
            entries = [table + WORD * (1 + count * term + n) for n in range(count)]
            add(k.broadcast_real(weights + (1 + term) * k.real_bytes), entries)
        for sums, place in zip(rows, places, strict=True):
            sums.write(place, sums.get())
    return k


@compiled
def box_down(format: VectorFormat, vectors: int) -> Kernel:
    """Sum a box of n rows, with two additions for each output and no subtraction.

    The windows of n outputs in a column all hold one row. So each is a sum from that row up, which
    the first sweep leaves in y, and a sum from the next row down.
    """
    k = Kernel(format, 1)
    summation, samples, results = summation_at(k, k.arguments[0])
    n, rows, size, block = (
        summation.tap_rows,
        summation.rows,
        summation.row_bytes,
        vectors * k.vector_bytes,
    )
    offsets, x_pitch, y_pitch = vector_offsets(k, size, vectors), samples.pitch, results.pitch
    scale, divisor = (k.broadcast_real(summation.taps + j * k.real_bytes) for j in range(2))

    def add(sums: _Sums, row: Int) -> None:
        k.prefetch(x + row * x_pitch + BLOCKS_AHEAD * block, block, 1)
        sums.add(sums.read(x + row * x_pitch), scale)

    with k.loop(rows, step=n) as top, k.covering(size, block) as column:
        x, y = samples.start + top * x_pitch + column, results.start + top * y_pitch + column
        count, above = n.at_most(rows - top), _Sums(k, offsets)
        with k.loop(n, count) as row:
            add(above, row)
        with k.loop(count) as back:
            add(above, row := count - 1 - back)
            above.write(y + row * y_pitch, above.get())
        above.write(y, above.get(), divisor)
        below = _Sums(k, offsets)
        with k.loop(count, 1) as row:
            add(below, n - 1 + row)
            totals = list(map(k.add, below.get(), below.read(y + row * y_pitch)))
            below.write(y + row * y_pitch, totals, divisor)
    return k


def box_radix(n: int) -> int:
    """Return the radix with which `box_along` is quickest. A level's store costs two loads."""

    def loads(n: int, radix: int) -> int:
        return n if n < FIRST_BOX else 2 + radix + 2 * (n % radix) + loads(n // radix, radix)

    return min((4, 5, 3), key=lambda radix: loads(n, radix))


@compiled
def box_along(format: VectorFormat, vectors: int, radix: int) -> Kernel:
    """Sum a box of n samples of a row, with about 3 log2(n) additions and no subtraction.

    Each level sums boxes of m samples: `radix` of the level before, and m mod `radix` samples.
    """
    k = Kernel(format, 1)
    summation, samples, results = summation_at(k, k.arguments[0])
    n, spacing, size = summation.tap_count, summation.spacing, summation.row_bytes
    scale, divisor = (k.broadcast_real(summation.taps + j * k.real_bytes) for j in range(2))
    top, block = Variable(k, 1), vectors * k.vector_bytes
    with k.while_(lambda: n >= top.get() * FIRST_BOX):
        top.set(top.get() * radix)
    buffers = (
        summation.spare,
        summation.spare + ((size + (n - 1) * spacing + CACHE_LINE - 1) & -CACHE_LINE),
    )

    with k.loop(summation.rows) as row:
        x, y = samples.start + row * samples.pitch, results.start + row * results.pitch
        x_coming = samples.coming + row * samples.coming_pitch
        y_coming = results.coming + row * results.coming_pitch
        share, before, source = Variable(k, top.get()), Variable(k, 0), Variable(k, buffers[0])
        with k.while_(lambda: share.get() > 0):
            m, shorter, final = n // share.get(), before.get(), share.get().equals(1)
            length, other = size + (n - m) * spacing, buffers[0] + buffers[1] - source.get()
            offsets = vector_offsets(k, length, vectors)
            with k.covering(length, block) as column:
                sums = _Sums(k, offsets)
                with k.when(shorter):
                    for part in range(radix):
                        sums.add(sums.read(source.get() + column + shorter * spacing * part))
                with k.loop(m * spacing, shorter * spacing * radix, spacing) as at:
                    sums.add(sums.read(x + column + at), scale)
                with k.when(final):
                    k.prefetch(x_coming + column, block)
                    k.prefetch(y_coming + column, block)
                    sums.write(y + column, sums.get(), divisor)
                with k.when(share.get() > 1):
                    sums.write(other + column, sums.get())
            share.set(share.get() // radix)
            before.set(m)
            source.set(other)
    return k
