"""The arithmetic of the engine: the butterflies, traced on vectors.

Lanes run along the last axis of a tile, so every split above the leaf is the scalar butterfly
applied to whole vectors, with broadcast twiddles. Sizes are run-time arguments: a new shape
compiles nothing unless it brings a new radix.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

from llvmlite import ir

from pac_array._engines.simd.fft.primes import Read, Write, looped_dft
from pac_array._engines.simd.jit.builder import Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._engines.simd.runtime.records import Patch
from pac_array._math.butterflies import merge, merge_real, split, split_real
from pac_array._math.radices import has_looped_butterfly, kept_residues
from pac_array._math.tracing import Complex, conjugates
from pac_array._plan.tiles import Form

T = TypeVar("T")
Twiddling = Literal["none", "table", "factored"]


class Variant(NamedTuple):
    """The kind of a stage. By default it works in place."""

    moving: bool = False
    """Whether it goes between a column and its rows, and prefetches the rows `ahead` bytes on."""
    single: bool = False
    """Whether a chunk is one vector, so that no address needs computing."""


def _hoisted(radix: int, indices: range, make: Callable[[Any], T]) -> Callable[[Any], T]:
    """Return `make`, done here for all indices. A looped butterfly has too many for that."""
    return make if has_looped_butterfly(radix) else {j: make(j) for j in indices}.__getitem__


def block_twiddles(
    k: Kernel, twiddling: Twiddling, radix: int, fine: Int, coarse: Int
) -> Read | None:
    """Return the twiddle of each chunk but the first."""

    def twiddle(j: Int | int) -> Complex:
        at = 2 * k.real_bytes * (j - 1)
        own = k.broadcast(fine + at)
        return own * k.broadcast(coarse + at) if twiddling == "factored" else own

    return None if twiddling == "none" else _hoisted(radix, range(1, radix), twiddle)


def _butterfly(
    k: Kernel,
    radix: int,
    forward: bool,
    real: bool,
    ends: tuple[Read, Write],
    twiddle: Read | None,
    spare: Int,
) -> None:
    """Read, split or merge, and write. Of `real` chunks only half the residues are kept."""
    read, write = ends
    if has_looped_butterfly(radix):

        def twiddled(j: Int | int, z: Complex) -> Complex:
            if twiddle is None or isinstance(j, int):  # Only chunk 0 is not in a loop.
                return z
            return z * (twiddle(j) if forward else twiddle(j).conjugate())

        if forward:
            looped_dft(k, radix, True, real, lambda j: twiddled(j, read(j)), write, spare)
        else:
            looped_dft(k, radix, False, real, read, lambda j, z: write(j, twiddled(j, z)), spare)
        return
    values = [read(j) for j in range(kept_residues(radix, real and not forward))]
    twiddles = [twiddle(j) for j in range(1, radix)] if twiddle else []
    if real:
        results = split_real(values) if forward else merge_real(values, radix)
    else:
        results = split(values, twiddles) if forward else merge(values, conjugates(twiddles))
    for j, z in enumerate(results):
        write(j, z)


@compiled
def stage(
    format: VectorFormat, radix: int, twiddling: Twiddling, forward: bool, variant: Variant
) -> Kernel:
    """Split or merge consecutive blocks, each `radix` chunks of `count` vectors.

    Block b takes row ``b % period`` of the fine twiddles.
    """
    k = Kernel(format, 11)
    source, source_stride, target, target_stride, count, blocks, *tables, ahead, spare = k.arguments
    (fine, period, coarse), size = tables, format.complex_bytes
    row = Variable(k, 0)

    def chunks(start: Int, stride: Int) -> Callable[[Any], Int]:
        if variant.single:
            return lambda j: start + block * (radix * size) + j * size
        return _hoisted(
            radix, range(radix), lambda j: k.freeze(start + (block * radix + j) * stride)
        )

    def butterfly(column: Int | int) -> None:
        def read(j: Int | int) -> Complex:
            if variant.moving:
                k.prefetch((outputs if forward else inputs)(j) + column + ahead, size)
            elif has_looped_butterfly(radix):  # Hardware does not follow so many streams.
                k.prefetch(inputs(j) + column + size, size)
            return k.read(inputs(j) + column)

        ends = read, lambda j, z: k.write(outputs(j) + column, z)
        _butterfly(k, radix, forward, False, ends, twiddle, spare)

    with k.loop(blocks) as block:
        table = fine + row.cycle(period) * (2 * k.real_bytes * (radix - 1))
        twiddle = block_twiddles(k, twiddling, radix, table, coarse)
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
    format: VectorFormat, radix: int, twiddling: Twiddling, forward: bool, form: Form
) -> Kernel:
    """Do the first split out of patches in the user's format, or the last merge into them.

    There is a `Patch` for each chunk; packed data has two, the real part first. Each has so many
    `rows`, of so many `lines` of `line_bytes`. The last vector of a line overlaps the one before.
    """
    k = Kernel(format, 8)
    table, work, stride, rows, lines, line_bytes, fine, spare = k.arguments
    twiddle, patches = block_twiddles(k, twiddling, radix, fine, fine), Record(k, Patch, table)
    parts, real = 2 if form == "packed" else 1, form == "hermitian"
    size, done = format.complex_bytes if form == "complex" else k.vector_bytes, Variable(k, 0)
    children = _hoisted(
        radix, range(kept_residues(radix, real)), lambda j: k.freeze(work + j * stride)
    )

    def row_of(j: Int | int) -> list[tuple[Int, Int]]:
        own = [patches[parts * j + n] for n in range(parts)]
        return [
            (k.freeze(p.start + row * p.pitch), k.freeze(p.coming + row * p.coming_pitch))
            for p in own
        ]

    def outside(j: Int | int) -> list[Int]:
        found = starts(j)
        for _, coming in found:
            k.prefetch(coming + at, size, level=2 if has_looped_butterfly(radix) else 1)
        return [start + at for start, _ in found]

    def child(j: Int | int) -> Int:
        if has_looped_butterfly(radix):  # Hardware does not follow so many streams.
            k.prefetch(children(j) + inside + 2 * format.complex_bytes, format.complex_bytes)
        return children(j) + inside

    with k.loop(rows) as row:
        starts = _hoisted(radix, range(radix), row_of)
        with k.loop(lines) as line, k.covering(line_bytes, size) as column:
            at, inside = k.freeze(line * line_bytes + column), done.advance(format.complex_bytes)
            ends: tuple[Read, Write] = (
                (
                    lambda j: _read_outside(k, form, outside(j)),
                    lambda j, z: k.write(child(j), z),
                )
                if forward
                else (
                    lambda j: k.read(child(j)),
                    lambda j, z: _write_outside(k, form, outside(j), z),
                )
            )
            _butterfly(k, radix, forward, real, ends, twiddle, spare)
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
def clear(format: VectorFormat) -> Kernel:
    """Set the first `size` bytes of some blocks to zero."""
    k = Kernel(format, 4)
    data, stride, blocks, size = k.arguments
    with k.loop(blocks) as block, k.loop(size, step=k.vector_bytes) as column:
        k.write_real(data + block * stride + column, 0.0)
    return k


@compiled
def probe(format: VectorFormat) -> Kernel:
    """Return 1 if the first `count` vectors of any of `blocks` blocks hold an inf or a NaN.

    Every value of a merged block depends on all that went into it, so this sees one anywhere.
    """
    k = Kernel(format, 4)
    data, stride, blocks, count = k.arguments
    words = ir.VectorType(ir.IntType(8 * k.real_bytes), k.lanes)
    builder, found = k.builder, k.slot(words)
    builder.store(words(None), found)
    with k.loop(blocks) as block, k.loop(count) as column:
        bits = builder.load(found, typ=words)
        for part in (0, k.vector_bytes):
            vector = k.read_real(data + block * stride + column * format.complex_bytes + part)
            bits = builder.or_(bits, builder.bitcast(k.subtract(vector, vector), words))
        builder.store(bits, found)
    k.leave(k.any_nan(builder.bitcast(builder.load(found, typ=words), k.vector)))
    return k
