"""The buffered leaf, for lines of any length, with or without channels. This module emits code.

It does the job of the register leaf in `leaf.py`, for lines that are not one vector long or need
more than one butterfly. It takes a *group* of as many lines as there are lanes, and then:

1. It transposes the group into a buffer, so that each lane holds one line. A line of m points is a
   polynomial modulo z^m - c. On the way, point j is multiplied by c^(j / m), which makes the
   modulus z^m - 1 in every lane.
2. The lanes then share their twiddles, so ordinary `stage` kernels split the buffer.
3. One kernel does the innermost split, the product with the spectrum, and the innermost merge.
4. The inverses of steps 2 and 1 follow.

A line has ``points * channels`` complex *values*. In the work array it is stored in whole vectors,
of which the last may overlap the one before, so no lane is ever masked. A *dense* line, as in an
exported spectrum, is interleaved and has no such overlap. A line has at least `lanes` values.

`k.vector_bytes` is the size of a real vector, and `complex_bytes` that of a complex one.
"""

from typing import NamedTuple

from pac_array._engines.simd.fft.kernels import Twiddling, block_twiddles, call_stage
from pac_array._engines.simd.fft.leaf import (
    STORED_KINDS,
    LeafKind,
    LeafStep,
    leaf_steps,
    read_stored_spectrum,
)
from pac_array._engines.simd.fft.records import Level, Lines
from pac_array._engines.simd.jit.builder import CACHE_LINE, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._math.butterflies import merge, split
from pac_array._math.tracing import Complex, conjugates


class InnermostStage(NamedTuple):
    """The buffered leaf's last stage, whose split and merge share a kernel with the product."""

    radix: int
    channels: int
    twiddling: Twiddling


@compiled
def buffered_leaf(
    format: VectorFormat, innermost: InnermostStage, twiddling: Twiddling, kind: LeafKind
) -> Function:
    """Finish one unit, a group at a time. `leaf.py` describes the arguments.

    `twiddling` describes the factors of step 1. Each group has one fine vector for each value.

    The `kind` decides which steps are done. "prepare" and "export" stop after the splits, and
    "import" and the `STORED_KINDS` start from a spectrum. "export" and "import" use dense lines.
    """
    f = Function(format.target, 9)
    data, spectrum, level_address, fine, coarse, scale_or_terms, soon, later, spare = f.arguments
    complex_bytes = format.complex_bytes
    level = Record(f, Level, level_address)
    lines = Record(f, Lines, level.lines)
    twiddle_row = Variable(f, 0)
    levels = Record(f, Level, lines.levels)
    buffer = spare + lines.buffer
    values = lines.scalars
    line_bytes = lines.vectors * complex_bytes
    dense_line_bytes = values * (2 * format.real_bytes)

    with f.loop(lines.line_count, step=format.lanes) as first_line:
        work_offset = first_line * line_bytes
        spectrum_offset = first_line * dense_line_bytes
        twiddles = fine + twiddle_row.cycle(level.period) * values * complex_bytes

        def transpose(*, inward: bool, dense: bool) -> None:
            """Move the group into the buffer if `inward`, and else out of it.

            The other end is the exported spectrum if `dense`, and else the work array.
            """
            if dense:
                kernel = _transpose_lines(format, "none", inward, dense)
                start = spectrum + first_line * dense_line_bytes
                pitch = dense_line_bytes
            else:
                kernel = _transpose_lines(format, twiddling, inward, dense)
                start = data + work_offset
                pitch = line_bytes
            # Only a read of the work array prefetches from `later`.
            prefetched = later + work_offset if inward and not dense else start
            lines_left = lines.line_count - first_line
            f.call(kernel, start, pitch, lines_left, values, buffer, twiddles, coarse, prefetched)

        if kind == "import":
            transpose(inward=True, dense=True)
        elif kind not in STORED_KINDS:
            transpose(inward=True, dense=False)
            _run_stages(f, lines, levels, buffer, spare, complex_bytes, forward=True)
        f.call(
            _innermost_kernel(format, innermost, kind),
            buffer,
            spectrum + spectrum_offset,
            values,
            lines.twiddles,
            scale_or_terms,
            soon + spectrum_offset,
        )
        if kind == "export":
            transpose(inward=False, dense=True)
        elif kind != "prepare":
            _run_stages(f, lines, levels, buffer, spare, complex_bytes, forward=False)
            transpose(inward=False, dense=False)
    return f


def _run_stages(
    f: Function,
    lines: Record,
    levels: Record,
    buffer: Int,
    spare: Int,
    complex_bytes: int,
    *,
    forward: bool,
) -> None:
    """Run all stages but the innermost on the buffer: splits in order, or merges in reverse."""
    with f.loop(lines.depth) as count:
        level = levels[count if forward else lines.depth - 1 - count]
        chunk_bytes = level.vectors * complex_bytes
        call_stage(
            f,
            source=buffer,
            source_stride=chunk_bytes,
            result=buffer,
            result_stride=chunk_bytes,
            chunk_vectors=level.vectors,
            blocks=level.blocks,
            fine=level.fine,
            period=level.period,
            spare=spare,
            kernel=level.split if forward else level.merge,
        )


@compiled
def _transpose_lines(
    format: VectorFormat, twiddling: Twiddling, inward: bool, dense: bool
) -> Kernel:
    """Transpose a group of lines into the `buffer` if `inward`, and else out of it.

    Line n lies at ``start + n * pitch``, and vector j of the buffer is value j of every line. Its
    twiddles are vector j at `fine`, times complex number j at `coarse` if they are factored. On the
    way in, the kernel prefetches as many bytes from `prefetched` on as the buffer holds.

    If `lines_left` is less than the lanes, the last line is repeated. The repeats get the wrong
    twiddles, so vectors are stored last to first, and the true line overwrites them.
    """
    k = Kernel(format, 8)
    start, pitch, lines_left, values, buffer, fine, coarse, prefetched = k.arguments
    complex_bytes = format.complex_bytes
    value_bytes = 2 * k.real_bytes
    line_starts = [k.freeze(start + (lines_left - 1).at_most(n) * pitch) for n in range(k.lanes)]

    def twiddle(j: Int) -> Complex:
        factor = k.deferred_factor(fine + j * complex_bytes)
        if twiddling == "factored":
            factor = k.broadcast(coarse + j * value_bytes) * factor
        return factor

    # Each step transposes a square of lanes x lanes values. The last may overlap the one before.
    with k.loop(values, step=k.lanes) as position:
        first = position.at_most(values - k.lanes)
        # In the work array, the overlapping last vector has a place of its own after the others.
        offset = (first if dense else position) * value_bytes
        in_lines = [line_start + offset for line_start in line_starts]
        in_buffer = [buffer + first * complex_bytes + n * complex_bytes for n in range(k.lanes)]
        sources, results = (in_lines, in_buffer) if inward else (in_buffer, in_lines)
        cache_lines = range(0, k.lanes * complex_bytes, CACHE_LINE)
        prefetches = [prefetched + position * complex_bytes + n for n in cache_lines]
        if not inward:
            prefetches = []

        twiddled = twiddling != "none"
        if not twiddled and not dense:
            _transpose_by_parts(k, sources, results, prefetches)
        else:
            z = [k.read(source, interleaved=dense and inward) for source in sources]
            if twiddled and not inward:
                z = [value * twiddle(first + n).conjugate() for n, value in enumerate(z)]
            z = k.transpose(z)
            for n in reversed(range(k.lanes)):
                if twiddled and inward:
                    z[n] *= twiddle(first + n)
                k.write(results[n], z[n], interleaved=dense and not inward)
                for address in prefetches[n :: k.lanes]:
                    k.prefetch(address, CACHE_LINE)
    return k


def _transpose_by_parts(
    k: Kernel, sources: list[Int], results: list[Int], prefetches: list[Int]
) -> None:
    """Transpose the real parts and then the imaginary parts, which takes half the registers.

    One of the `prefetches` follows each store, for as long as they last.
    """
    pending = list(prefetches)
    for part in (0, k.vector_bytes):
        vectors = k.transpose_reals([k.read_real(source + part) for source in sources])
        for n in reversed(range(k.lanes)):
            k.write_real(results[n] + part, vectors[n])
            if pending:
                k.prefetch(pending.pop(0), CACHE_LINE)


@compiled
def _innermost_kernel(format: VectorFormat, innermost: InnermostStage, kind: LeafKind) -> Kernel:
    """Do the last split, the product and the first merge on the `vectors` vectors of a `buffer`.

    That is for the `kind` "convolve". `leaf_steps` gives the steps of the other kinds. The group's
    `spectrum` is laid out as the buffer is. Each block takes the next row of the twiddles at
    `fine`, which are never factored.
    """
    k = Kernel(format, 6)
    buffer, spectrum, vectors, fine, scale_or_terms, soon = k.arguments
    radix, channels, twiddling = innermost
    complex_bytes = format.complex_bytes
    point_bytes = channels * complex_bytes
    next_row = Variable(k, fine)
    with k.loop(vectors * complex_bytes, step=radix * point_bytes) as block:
        row = next_row.advance(2 * k.real_bytes * (radix - 1))
        twiddle = block_twiddles(k, twiddling, radix, fine=row, coarse=row)  # `coarse` is not read.
        twiddles = [twiddle(j) for j in range(1, radix)] if twiddle else []
        splits: list[LeafStep] = [lambda z: split(z, twiddles)]
        merges: list[LeafStep] = [lambda z: merge(z, conjugates(twiddles))]
        with k.loop(stop=block + point_bytes, start=block, step=complex_bytes) as channel_start:
            offsets = [channel_start + j * point_bytes for j in range(radix)]
            in_spectrum = [spectrum + offset for offset in offsets]
            steps = leaf_steps(k, kind, splits, merges, in_spectrum, scale_or_terms)
            if kind in STORED_KINDS:
                z = read_stored_spectrum(k, kind, in_spectrum, scale_or_terms)
            else:
                z = [k.read(buffer + offset) for offset in offsets]
            for index, step in enumerate(steps):
                for offset in offsets[index :: len(steps)]:  # The steps share the prefetches.
                    k.prefetch(soon + offset, complex_bytes, level=1)
                z = step(z)
            result = spectrum if kind == "prepare" else buffer
            for offset, value in zip(offsets, z, strict=True):
                k.write(result + offset, value)
    return k
