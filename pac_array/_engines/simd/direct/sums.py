"""The kernels of the direct sum: a block of outputs stays in registers while taps pass by."""

import contextlib
import functools
import itertools
import math
from collections.abc import Collection, Iterator
from typing import Any, Literal

import numpy as np

from pac_array._engines.simd.jit.builder import CACHE_LINE, WORD, Function, Int, Record
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._engines.simd.runtime.records import Patch, Summation
from pac_array._plan.limits import BLOCK_TAPS

Terms = Literal["real", "complex", "omitting"]
Taps = Literal["few", "many"] | tuple[int, int, int]
"""How many a row has; or for unrolled loops the rows, the taps in each, and the spacing.

With 0 rows, their number is left open.
"""

# Two multiply-adds start in each cycle and each takes four, so eight sums keep a core busy.
SUMS = 8
# So many vectors of taps fit the registers beside them.
HELD_TAPS = 4


def summation_at(f: Function, address: Int) -> tuple[Record, Record, Record]:
    """Return a `Summation`, and its patches of x and of y."""
    summation = Record(f, Summation, address)
    samples = Record(f, Patch, summation[1].address)
    return summation, samples, samples[1]


def vector_offsets(k: Kernel, size: Int, vectors: int) -> list[Int | int]:
    """Return where the vectors of a block lie. In a short row the last overlaps the one before."""
    offsets: list[Int | int] = [n * k.vector_bytes for n in range(vectors)]
    return [*offsets[:-1], (size - k.vector_bytes).at_most(offsets[-1]) if vectors > 1 else 0]


@contextlib.contextmanager
def blocks(k: Kernel, height: int, vectors: int) -> Iterator[tuple[Int, list[Int]]]:
    """Loop over the blocks of a `Summation`. Yield the corner of each in x, and its rows in y."""
    summation, samples, results = summation_at(k, k.arguments[0])
    size, pitch = summation.row_bytes, samples.pitch

    def rows_of(start: Int, between: Int) -> list[Int]:
        first = start + top * between + column
        return list(itertools.accumulate([first, *[between] * (height - 1)]))

    with (
        k.covering(summation.rows, height) as top,
        k.covering(size, vectors * k.vector_bytes) as column,
    ):
        with k.when(summation.prefetching):
            for patch in samples, results:
                for coming in rows_of(patch.coming, patch.coming_pitch):
                    k.prefetch(coming, vectors * k.vector_bytes)
        yield samples.start + top * pitch + column, rows_of(results.start, results.pitch)


def _period(k: Kernel, taps: Taps) -> int:
    """Return after how many taps the samples lie whole vectors on, or 0 if few taps do."""
    if isinstance(taps, str):
        return 0
    period = k.vector_bytes // math.gcd(k.vector_bytes, taps[2])
    return period if taps[1] > 2 * period and taps[2] <= k.vector_bytes else 0


def _plane_offset(k: Kernel, summation: Record, plane: Int) -> Int:
    return k.load(summation.planes + WORD * (summation.plane_count - 1 - plane))


@contextlib.contextmanager
def _in_blocks(k: Kernel, count: Int, sums: Collection[Any]) -> Iterator[Int]:
    """Loop over terms that are added to `sums`, with the earlier blocks set aside on the stack."""
    earlier = k.reserve(len(sums) * k.vector_bytes)
    places = [earlier + n * k.vector_bytes for n in range(len(sums))]
    for place, slot in zip(places, sums, strict=True):
        k.write_real(place, k.builder.load(slot, typ=k.vector))
    with k.loop(count, step=BLOCK_TAPS) as first:
        for slot in sums:
            k.builder.store(k.vector(None), slot)
        with k.loop(count.at_most(first + BLOCK_TAPS), first) as index:
            yield index
        for place, slot in zip(places, sums, strict=True):
            total = k.add(k.read_real(place), k.builder.load(slot, typ=k.vector))
            k.write_real(place, total)
            k.builder.store(total, slot)


@compiled
def sum_rows(format: VectorFormat, height: int, vectors: int, terms: Terms, taps: Taps) -> Kernel:
    """Compute `height` rows by `vectors` vectors at a time. Return 1 unless all is finite.

    Each load serves all the output rows that it belongs to, and the first tap meets the last
    sample. Complex rows stay interleaved: they are summed once with the real parts of the taps and
    once with the imaginary parts.
    """
    k, is_complex, omitting = Kernel(format, 1), terms == "complex", terms == "omitting"
    (summation, samples, _), builder = summation_at(k, k.arguments[0]), k.builder
    general = summation.tap_rows, summation.tap_count, summation.spacing
    known = (0, 0, 0) if isinstance(taps, str) else taps
    tap_rows, count, spacing = (a or b for a, b in zip(known, general, strict=True))
    offsets = vector_offsets(k, summation.row_bytes, vectors)
    pitch, parts = samples.pitch, 1 + is_complex
    item, zero, poison = parts * k.real_bytes, k.vector(None), k.slot(k.vector)
    sums = {index: k.slot(k.vector) for index in np.ndindex(height, vectors, parts)}
    if omitting:  # The weight that is left, and the whole weight by the very same additions.
        sums |= {(r, n, 1): k.slot(k.vector) for r in range(height) for n in range(vectors + 1)}
    builder.store(zero, poison)
    period = _period(k, taps) if height == 1 and terms == "real" else 0

    def get(slot: Any) -> Any:
        return builder.load(slot, typ=k.vector)

    def add(term: Any, slot: Any) -> None:
        builder.store(k.add(get(slot), term), slot)

    def pass_over(*inputs: tuple[Int | int, range]) -> None:
        """Pass all taps over some input rows, each of which adds to a range of the output rows."""
        ends = [k.freeze(corner + pitch * row) for row, _ in inputs]
        starts = {
            r: plane_taps + (tap_rows - 1 - row + r) * count * item
            for row, outputs in inputs
            for r in outputs
        }
        starts = (
            {r: k.freeze(start) for r, start in starts.items()} if isinstance(taps, str) else starts
        )

        def add_tap(tap: Int | int) -> None:
            for end, (_, outputs) in zip(ends, inputs, strict=True):
                start = end - tap * spacing
                start = start if isinstance(tap, int) else k.freeze(start)
                weights = {
                    (r, j): k.broadcast_real(starts[r] + tap * item + j * k.real_bytes)
                    for r, j in itertools.product(outputs, range(parts))
                }
                for n in range(vectors):
                    x = k.read_real_here(start + offsets[n])
                    present = builder.fcmp_ordered("ord", x, x) if omitting else None
                    x = builder.select(present, x, zero) if omitting else x
                    for (r, j), weight in weights.items():
                        builder.store(k.multiply_add(x, weight, get(sums[r, n, j])), sums[r, n, j])
                        if omitting:
                            add(builder.select(present, weight, zero), sums[r, n, 1])
                for r in outputs if omitting else ():
                    add(weights[r, 0], sums[r, vectors, 1])

        def add_phase(group: range) -> None:
            """Add taps of the only row that lie whole vectors apart, and so can share loads."""
            weights = {tap: k.broadcast_real(starts[0] + tap * item) for tap in group}
            users: dict[Int | int, list[tuple[int, Any]]] = {}
            for (n, offset), (tap, weight) in itertools.product(
                enumerate(offsets), weights.items()
            ):
                users.setdefault(offset - tap * spacing, []).append((n, weight))
            for offset, own in users.items():
                x = k.read_real_here(ends[0] + offset)
                for n, weight in own:
                    builder.store(k.multiply_add(x, weight, get(sums[0, n, 0])), sums[0, n, 0])

        if period:
            for first, phase in itertools.product(
                range(0, known[1], HELD_TAPS * period), range(period)
            ):
                add_phase(range(first + phase, known[1], period)[:HELD_TAPS])
        elif taps == "many":
            with _in_blocks(k, summation.tap_count, sums.values()) as tap:
                add_tap(tap)
        else:
            k.repeat(add_tap, count)

    with blocks(k, height, vectors) as (origin, places):
        for slot in sums.values():
            builder.store(zero, slot)
        first = origin + (count - 1) * spacing
        with k.loop(summation.plane_count) as plane:
            corner = first + _plane_offset(k, summation, plane)
            plane_taps = summation.taps + plane * tap_rows * count * item
            for r in range(1, height):  # A row above and a row below keep all sums busy.
                pass_over((r - 1, range(r)), (tap_rows + (r - 1), range(r, height)))
            k.repeat(lambda row: pass_over((row, range(height))), tap_rows, height - 1)
        totals = []
        for r, n in np.ndindex(height, vectors):
            total = get(sums[r, n, 0])
            if omitting:
                total = _scaled_up(k, total, get(sums[r, n, 1]), get(sums[r, vectors, 1]))
            totals.append(_join(k, total, get(sums[r, n, 1])) if is_complex else total)
            k.write_real(places[r] + offsets[n], totals[-1])
        while len(totals) > 1:
            totals = [*totals[2:], k.add(*totals[:2])]
        builder.store(k.multiply_add(totals[0], 0.0, get(poison)), poison)
    k.leave(k.any_nan(get(poison)))
    return k


@compiled
def dot_rows(
    format: VectorFormat, width: int, is_complex: bool, many: bool, apart: int = 0
) -> Kernel:
    """Do what `sum_rows` does for short rows, `width` outputs at a time, with taps in the lanes.

    A complex output has two sums, of products with the taps and with their parts exchanged. If
    the outputs are known to be whole vectors `apart` in x, a load serves several of them.
    """
    k = Kernel(format, 1)
    (summation, patch, results), builder = summation_at(k, k.arguments[0]), k.builder
    size, tap_rows, parts = summation.row_bytes, summation.tap_rows, 1 + is_complex
    item, lanes, chains = (
        parts * k.real_bytes,
        range(k.lanes),
        min(max(SUMS // (width * parts), 1), 4),
    )
    sums = {index: k.slot(k.vector) for index in np.ndindex(chains, width, parts)}
    length, stride, poison = summation.tap_count * item, k.vector_bytes, k.slot(k.vector)
    builder.store(k.vector(None), poison)
    backwards = [k.lanes - parts - lane // parts * parts + lane % parts for lane in lanes]

    def add(chain: int, at: Int, held: int = 1, done: Int | None = None) -> None:
        """Add the terms of `held` vectors of taps `at` bytes on, but for those before `done`."""
        here, last = k.freeze(samples + at), k.freeze(row_taps + length - stride - at)
        vectors = [k.read_real(last - row * apart * stride) for row in range(held)]
        weights = [
            [k.shuffle(v, v, [n ^ j for n in backwards]) for j in range(parts)] for v in vectors
        ]
        for place in range(width + held - 1):
            x = k.read_real_here(here + (place * apart * stride if apart else firsts[place]))
            for n, j in np.ndindex(width, parts):
                if 0 <= place - n < held:
                    before = builder.load(sums[chain, n, j], typ=k.vector)
                    after = k.multiply_add(x, weights[place - n][j], before)
                    if done is not None:
                        wanted = k.lanes_from((done - at) // k.real_bytes)
                        after = builder.select(wanted, after, before)
                    builder.store(after, sums[chain, n, j])

    hop, plane_count = summation.hop, summation.plane_count
    with k.loop(summation.rows) as top, k.covering(size, width * item) as column:
        firsts = [k.freeze(hop * (n * item)) for n in range(width)]
        for slot in sums.values():
            builder.store(k.vector(None), slot)
        with k.loop(plane_count) as plane, k.loop(tap_rows) as row:
            corner = patch.start + _plane_offset(k, summation, plane) + column * hop
            samples = k.freeze(corner + (top + row) * patch.pitch)
            row_taps = summation.taps + ((plane + 1) * tap_rows - 1 - row) * length
            held, columns = (HELD_TAPS // parts, apart) if apart else (1, 1)
            group = chains * held * columns * stride
            whole = length // group * columns
            with _in_blocks(k, whole, sums.values()) if many else k.loop(whole) as step:
                for chain in range(chains):
                    row_at = (step // columns * chains + chain) * held * columns
                    add(chain, (row_at + step % columns) * stride, held)
            with k.loop(length, length // group * group, stride) as done:
                add(0, done.at_most(length - stride), done=done)
        with k.when(summation.prefetching):
            coming = patch.coming + top * patch.coming_pitch + column * hop
            with k.loop((hop * (width * item)).at_most(length * width), step=CACHE_LINE) as line:
                k.prefetch(coming + line, CACHE_LINE)
        totals = []
        for n, j in np.ndindex(width, parts):
            terms = [builder.load(sums[chain, n, j], typ=k.vector) for chain in range(chains)]
            total = functools.reduce(k.add, terms)
            signs = k.vector([1.0, -1.0] * (k.lanes // 2))
            totals.append(k.multiply(total, signs) if is_complex and j == 0 else total)
        for n, total in enumerate(_lane_sums(k, totals)):
            place = results.start + top * results.pitch + column + n * k.vector_bytes
            builder.store(
                k.shuffle(total, total, lanes[: width * parts]), k.pointer(place), align=1
            )
            builder.store(k.multiply_add(total, 0.0, builder.load(poison, typ=k.vector)), poison)
    k.leave(k.any_nan(builder.load(poison, typ=k.vector)))
    return k


def _lane_sums(k: Kernel, vectors: list[Any]) -> list[Any]:
    """Add up the lanes of each vector. The sums come in order, in as few vectors as hold them."""
    for _ in range(k.lanes.bit_length() - 1):
        vectors = [
            k.add(*(k.shuffle(a, b, range(odd, 2 * k.lanes, 2)) for odd in (0, 1)))
            for a, b in zip(vectors[::2], vectors[1::2] or vectors, strict=True)
        ]
    return vectors


@compiled
def add_rows(format: VectorFormat) -> Kernel:
    """Add `size` bytes of staged terms to their total, or copy them if it is not `begun`."""
    k = Kernel(format, 4)
    total, terms, size, begun = k.arguments
    with k.loop(size, step=k.vector_bytes) as at:
        before = k.builder.select(begun.differs(0).value, k.read_real(total + at), k.vector(None))
        k.write_real(total + at, k.add(before, k.read_real(terms + at)))
    return k


def _scaled_up(k: Kernel, total: Any, left: Any, whole: Any) -> Any:
    """Return ``total / left * whole``, or just `total` where no weight was lost."""
    scaled = k.builder.fmul(k.builder.fdiv(total, left), whole)
    return k.builder.select(k.builder.fcmp_ordered("==", left, whole), total, scaled)


def _join(k: Kernel, by_real: Any, by_imag: Any) -> Any:
    """Return ``by_real + i * by_imag`` for interleaved complex vectors."""
    swapped = k.shuffle(by_imag, by_imag, (lane ^ 1 for lane in range(k.lanes)))
    return k.multiply_add(swapped, k.vector([-1.0, 1.0] * (k.lanes // 2)), by_real)
