"""The arithmetic of the engine: the butterflies, traced on vectors.

Lanes run along the last axis of a tile, so every split above the leaf is the scalar butterfly
applied to whole vectors, with broadcast twiddles. Sizes are run-time arguments: a new shape
compiles nothing unless it brings a new radix.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from pac_array._engines.simd.builder import WORD, Int, Variable
from pac_array._engines.simd.compiler import compiled
from pac_array._engines.simd.vectors import Format, Kernel
from pac_array._math.butterflies import merge, merge_real, split, split_real
from pac_array._math.tracing import Complex, conjugates
from pac_array._plan import Form, kept_residues

Twiddling = Literal["none", "table", "factored"]


class Variant(NamedTuple):
    """The kind of a stage. By default it works in place."""

    moving: bool = False
    """Whether it goes between a column and its rows, and prefetches the rows `ahead` bytes on."""
    single: bool = False
    """Whether a chunk is one vector, so that no address needs computing."""


def _block_twiddles(
    k: Kernel, twiddling: Twiddling, radix: int, fine: Int, coarse: Int
) -> list[Complex]:
    offsets = [2 * k.real_bytes * j for j in range(radix - 1) if twiddling != "none"]
    if twiddling == "factored":
        return [k.broadcast(fine + j) * k.broadcast(coarse + j) for j in offsets]
    return [k.broadcast(fine + j) for j in offsets]


@compiled
def stage(
    format: Format, radix: int, twiddling: Twiddling, forward: bool, variant: Variant
) -> Kernel:
    """Split or merge consecutive blocks, each `radix` chunks of `count` vectors.

    Block b takes row ``b % period`` of the fine twiddles.
    """
    k = Kernel(format, 10)
    source, source_stride, target, target_stride, count, blocks, *tables, ahead = k.arguments
    (fine, period, coarse), size = tables, format.complex_bytes
    row = Variable(k, 0)

    def chunks(start: Int, stride: Int) -> list[Int]:
        if variant.single:
            return [start + block * (radix * size) + j * size for j in range(radix)]
        return [k.settled(start + (block * radix + j) * stride) for j in range(radix)]

    def butterfly(column: Int | int) -> None:
        for address in (outputs if forward else inputs) if variant.moving else ():
            k.prefetch(address + column + ahead, size)
        values = [k.read(address + column) for address in inputs]
        results = split(values, twiddles) if forward else merge(values, conjugates(twiddles))
        for address, z in zip(outputs, results, strict=True):
            k.write(address + column, z)

    with k.loop(blocks) as block:
        table = fine + row.cycle(period) * (2 * k.real_bytes * (radix - 1))
        twiddles = _block_twiddles(k, twiddling, radix, table, coarse)
        inputs = chunks(source, source_stride)
        outputs = chunks(target, target_stride) if variant.moving else inputs
        if variant.single:
            butterfly(0)
        else:
            with k.loop(count * size, step=size) as column:
                butterfly(column)
    return k


@compiled
def outer_stage(
    format: Format, radix: int, twiddling: Twiddling, forward: bool, form: Form
) -> Kernel:
    """Do the first split out of rows in the user's format, or the last merge into them.

    `rows` holds an address for each chunk; packed data has two, the real part first. The same
    places `ahead` bytes further on are prefetched.
    """
    k = Kernel(format, 6)
    rows, work, stride, count, table, ahead = k.arguments
    twiddles = _block_twiddles(k, twiddling, radix, table, table)
    parts = 2 if form == "packed" else 1
    row_bytes = format.complex_bytes if form == "complex" else k.vector_bytes
    starts = [k.load(rows + WORD * j) for j in range(parts * radix)]
    children = [work + j * stride for j in range(kept_residues(radix, form == "hermitian"))]
    with k.loop(count) as column:
        outside = [start + column * row_bytes for start in starts]
        inside = [child + column * format.complex_bytes for child in children]
        for address in outside:
            k.prefetch(address + ahead, row_bytes, level=1)
        places = [outside[j : j + parts] for j in range(0, len(outside), parts)]
        if forward:
            chunks = [_read_outside(k, form, place) for place in places]
            residues = split_real(chunks) if form == "hermitian" else split(chunks, twiddles)
            for address, z in zip(inside, residues, strict=True):
                k.write(address, z)
        else:
            residues = [k.read(address) for address in inside]
            if form == "hermitian":
                chunks = merge_real(residues, radix)
            else:
                chunks = merge(residues, conjugates(twiddles))
            for place, z in zip(places, chunks, strict=True):
                _write_outside(k, form, place, z)
    return k


def _read_outside(k: Kernel, form: Form, place: Sequence[Int]) -> Complex:
    if form == "complex":
        return k.read(place[0], interleaved=True)
    return Complex.of(k, *map(k.read_real, place))


def _write_outside(k: Kernel, form: Form, place: Sequence[Int], z: Complex) -> None:
    if form == "complex":
        k.write(place[0], z, interleaved=True)
    else:
        for address, part in zip(place, (z.real, z.imag), strict=False):
            k.write_real(address, part.value())


@compiled
def probe(format: Format) -> Kernel:
    """Return 1 if the first `count` vectors of any of `blocks` blocks hold an inf or a NaN.

    Every value of a merged block depends on all that went into it, so this sees one anywhere.
    """
    k = Kernel(format, 4)
    data, stride, blocks, count = k.arguments
    found = Variable(k, 0)
    with k.loop(blocks) as block, k.loop(2 * count) as column:
        vector = k.read_real(data + block * stride + column * k.vector_bytes)
        found.set(found.get() | k.any_nan(k.subtract(vector, vector)))
    k.leave(found.get())
    return k
