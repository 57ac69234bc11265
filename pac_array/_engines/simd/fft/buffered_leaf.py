"""The leaf for lines that are not one vector long: any length, with or without channels.

It takes `lanes` lines at a time and *turns* them into a buffer, so that each lane holds one line.
If the lines are residues with twiddles of their own, it multiplies those in on the way. The rest is
ordinary stages with broadcast twiddles, of which the last is one kernel with the product.

A line is stored in whole vectors. The last overlaps the one before, so no lane is ever masked.
"""

from typing import NamedTuple

from pac_array._engines.simd.fft.kernels import Twiddling, block_twiddles
from pac_array._engines.simd.fft.leaf import STORED, LeafKind, leaf_steps, stored_values
from pac_array._engines.simd.jit.builder import CACHE_LINE, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._engines.simd.runtime.records import Level, Lines
from pac_array._math.butterflies import merge, split
from pac_array._math.tracing import Complex, conjugates


class Core(NamedTuple):
    """The last stage of a turned line."""

    radix: int
    channels: int
    twiddling: Twiddling


@compiled
def buffered_leaf(
    format: VectorFormat, core: Core, twiddling: Twiddling, kind: LeafKind
) -> Function:
    """Finish a unit, as `leaf` does."""
    f, size = Function(format.target, 9), format.complex_bytes
    data, spectrum, level_address, fine, coarse, scale, soon, later, spare = f.arguments
    level = Record(f, Level, level_address)
    lines, row = Record(f, Lines, level.lines), Variable(f, 0)
    stages, buffer, scalars = Record(f, Level, lines.stages), spare + lines.buffer, lines.scalars
    pitch, dense_pitch = lines.vectors * size, scalars * (2 * format.real_bytes)

    def run(forward: bool) -> None:
        with f.loop(lines.depth) as count:
            one = stages[count if forward else lines.depth - 1 - count]
            chunks = buffer, one.vectors * size
            sizes = one.vectors, one.blocks, one.fine, one.period, 0, 0, spare
            f.call(one.split if forward else one.merge, *chunks, *chunks, *sizes)

    def move(forward: bool, dense: bool) -> None:
        kernel = _turn(format, "none" if dense else twiddling, forward, dense)
        where = (spectrum + first * dense_pitch, dense_pitch) if dense else (data + offset, pitch)
        ahead = where[0] if dense or not forward else later + offset
        f.call(kernel, *where, lines.total - first, scalars, buffer, table, coarse, ahead)

    with f.loop(lines.total, step=format.lanes) as first:
        offset, stored = first * pitch, first * dense_pitch
        table = fine + row.cycle(level.period) * scalars * size
        if kind not in STORED:
            move(True, kind == "import")
        if kind not in ("import", *STORED):
            run(True)
        product = buffer, spectrum + stored, scalars, lines.twiddles, scale, soon + stored
        f.call(_core(format, core, kind), *product)
        if kind not in ("prepare", "export"):
            run(False)
        if kind != "prepare":
            move(False, kind == "export")
    return f


@compiled
def _turn(format: VectorFormat, twiddling: Twiddling, forward: bool, dense: bool) -> Kernel:
    """Transpose up to `lanes` lines into the buffer, or back. `dense` ones are interleaved."""
    k, size = Kernel(format, 8), format.complex_bytes
    start, pitch, count, scalars, buffer, fine, coarse, ahead = k.arguments
    # A short group repeats its last line. Stores go backwards, so the true one stays.
    lines = [k.freeze(start + (count - 1).at_most(n) * pitch) for n in range(k.lanes)]

    def twiddle(index: Int) -> Complex:
        own = k.factor(fine + index * size)
        if twiddling == "factored":
            own = k.broadcast(coarse + index * (2 * k.real_bytes)) * own
        return own

    with k.loop(scalars, step=k.lanes) as column:
        first = column.at_most(scalars - k.lanes)
        at = (first if dense else column) * (2 * k.real_bytes)
        places = [line + at for line in lines]
        slots = [buffer + first * size + n * size for n in range(k.lanes)]
        sources, targets = (places, slots) if forward else (slots, places)
        hints = [
            ahead + column * size + line for line in range(0, k.lanes * size, CACHE_LINE)
        ] * forward
        if twiddling == "none" and not dense:  # One part at a time takes half the registers.
            for part in (0, k.vector_bytes):
                vectors = k.transpose_reals([k.read_real(source + part) for source in sources])
                for target, vector in reversed(list(zip(targets, vectors, strict=True))):
                    k.write_real(target + part, vector)
                    if hints:
                        k.prefetch(hints.pop(0), CACHE_LINE)
        else:
            z = [k.read(source, interleaved=dense and forward) for source in sources]
            if twiddling != "none" and not forward:
                z = [value * twiddle(first + n).conjugate() for n, value in enumerate(z)]
            for n, value in reversed(list(enumerate(k.transpose(z)))):
                value = value * twiddle(first + n) if twiddling != "none" and forward else value
                k.write(targets[n], value, interleaved=dense and not forward)
                for hint in hints[n :: k.lanes]:
                    k.prefetch(hint, CACHE_LINE)
    return k


@compiled
def _core(format: VectorFormat, core: Core, kind: LeafKind) -> Kernel:
    """Do the last split, the product and the first merge, on `count` vectors of a buffer."""
    k, size, (radix, channels, twiddling) = Kernel(format, 6), format.complex_bytes, core
    data, spectrum, count, fine, scale, soon = k.arguments
    table = Variable(k, fine)
    with k.loop(count * size, step=radix * channels * size) as block:
        row = table.advance(2 * k.real_bytes * (radix - 1))
        twiddle = block_twiddles(k, twiddling, radix, row, row)
        twiddles = [twiddle(j) for j in range(1, radix)] if twiddle else []
        with k.loop(block + channels * size, block, size) as first:
            offsets = [first + j * channels * size for j in range(radix)]
            stored = [spectrum + at for at in offsets]
            steps = leaf_steps(
                k,
                kind,
                [lambda z: split(z, twiddles)],
                [lambda z: merge(z, conjugates(twiddles))],
                stored,
                scale,
            )
            z = (
                stored_values(k, kind, stored, scale)
                if kind in STORED
                else [k.read(data + at) for at in offsets]
            )
            for index, step in enumerate(steps):
                for at in offsets[index :: len(steps)]:
                    k.prefetch(soon + at, size, level=1)
                z = step(z)
            for at, value in zip(offsets, z, strict=True):
                k.write((spectrum if kind == "prepare" else data) + at, value)
    return k
