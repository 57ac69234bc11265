"""The kernels that do one stage of a transform, and two small helpers. This module emits code.

A split of radix r reads a block as r chunks x[0], ..., x[r - 1], and leaves the r residues

    X[n] = sum over j of x[j] * twiddle[j] * exp(-2 pi i j n / r),    with twiddle[0] = 1.

A merge is the inverse, up to a factor r. The twiddles depend on the block, but not on the position
within a chunk. The lanes run along the last axis of a tile, so every stage above the leaf is the
scalar butterfly of `_math/butterflies.py` applied to whole vectors, with broadcast twiddles.

The butterfly of a large prime is *looped*: `primes.py` emits it as loops, and not unrolled.
`k.vector_bytes` is the size of a real vector, and `complex_bytes` that of a complex one.

Sizes are run-time arguments, so a new shape compiles nothing unless it brings a new radix.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

from llvmlite import ir

from pac_array._engines.simd.fft.primes import ReadValue, WriteValue, looped_dft
from pac_array._engines.simd.jit.builder import Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._engines.simd.runtime.records import Patch
from pac_array._math.butterflies import merge, merge_real, split, split_real
from pac_array._math.radices import has_looped_butterfly, kept_residues
from pac_array._math.tracing import Complex, conjugates
from pac_array._plan.tiles import Form

T = TypeVar("T")

Twiddling = Literal["none", "table", "factored"]
"""Where a kernel gets its twiddles.

"none": they are all 1. "table": it reads them from the *fine* table. "factored": each is an entry
of the fine table times an entry of the *coarse* table, which keeps both tables small.
"""


class StageVariant(NamedTuple):
    """The special forms of the `stage` kernel. The default works in place, on any chunk size."""

    out_of_place: bool = False
    """Whether the results go to another address. The last stage of the outer pass needs that: it
    splits from the buffer of a column into the work array, and merges back."""
    one_vector_chunks: bool = False
    """Whether each chunk is one vector, so that its offset in the block is a constant."""


def _hoisted(radix: int, indices: range, emit: Callable[[Any], T]) -> Callable[[Any], T]:
    """Call `emit` for all `indices` here, ahead of a loop, and return a lookup of the results.

    A looped butterfly has too many indices for that. It gets `emit` itself, to call in its loops.
    """
    if has_looped_butterfly(radix):
        return emit
    results = {j: emit(j) for j in indices}
    return results.__getitem__


def block_twiddles(
    k: Kernel, twiddling: Twiddling, radix: int, fine: Int, coarse: Int
) -> ReadValue | None:
    """Return a function that gives the twiddle of chunk j >= 1 in every lane; None if all are 1.

    `fine` and `coarse` point to the block's row in each table, which is `radix` - 1 complex
    numbers. `coarse` is read only if the twiddles are factored.
    """
    if twiddling == "none":
        return None

    def twiddle(j: Int | int) -> Complex:
        offset = 2 * k.real_bytes * (j - 1)
        value = k.broadcast(fine + offset)
        if twiddling == "factored":
            value *= k.broadcast(coarse + offset)
        return value

    return _hoisted(radix, range(1, radix), twiddle)


def _butterfly(
    k: Kernel,
    radix: int,
    read: ReadValue,
    write: WriteValue,
    twiddle: ReadValue | None,
    *,
    forward: bool,
    real: bool,
    spare: Int,
) -> None:
    """Emit one split if `forward`, and else one merge, with its reads and writes.

    `twiddle` is a result of `block_twiddles`. If the chunks are `real`, only the residues up to
    ``radix // 2`` exist, and the twiddles are all 1. `spare` is the temporary memory of a looped
    butterfly.
    """
    if has_looped_butterfly(radix):

        def twiddled(j: Int | int, z: Complex) -> Complex:
            is_chunk_zero = isinstance(j, int)  # `looped_dft` traces every other index.
            if twiddle is None or is_chunk_zero:
                return z
            return z * (twiddle(j) if forward else twiddle(j).conjugate())

        if forward:
            looped_dft(k, radix, forward, real, lambda j: twiddled(j, read(j)), write, spare)
        else:
            looped_dft(k, radix, forward, real, read, lambda j, z: write(j, twiddled(j, z)), spare)
        return

    inputs = radix if forward else kept_residues(radix, real)
    values = [read(j) for j in range(inputs)]
    twiddles = [twiddle(j) for j in range(1, radix)] if twiddle else []
    if real:
        results = split_real(values) if forward else merge_real(values, radix)
    else:
        results = split(values, twiddles) if forward else merge(values, conjugates(twiddles))
    for j, z in enumerate(results):
        write(j, z)


def call_stage(
    f: Function,
    kernel: Int,
    *,
    source: Int,
    source_stride: Int,
    result: Int,
    result_stride: Int,
    chunk_vectors: Int,
    blocks: Int,
    fine: Int,
    period: Int,
    coarse: Int | int = 0,
    ahead: Int | int = 0,
    spare: Int,
) -> None:
    """Emit a call of a `stage` kernel, on consecutive `blocks` with chunks of `chunk_vectors`.

    Chunk j of block b is read at ``source + (b * radix + j) * source_stride``. It is written back
    there, unless the kernel is `out_of_place`. Then `result` and `result_stride` give its new
    address, and the kernel prefetches the work array `ahead` bytes further on.

    Block b takes row ``b % period`` of the table at `fine`. All blocks take the one row at
    `coarse`. `spare` is the temporary memory of a looped butterfly.
    """
    addresses = source, source_stride, result, result_stride
    f.call(kernel, *addresses, chunk_vectors, blocks, fine, period, coarse, ahead, spare)


@compiled
def stage(
    format: VectorFormat, radix: int, twiddling: Twiddling, forward: bool, variant: StageVariant
) -> Kernel:
    """Split some blocks if `forward`, and else merge them. `call_stage` gives the arguments."""
    k = Kernel(format, 11)
    source, source_stride, result, result_stride = k.arguments[:4]
    chunk_vectors, blocks, fine, period, coarse, ahead, spare = k.arguments[4:]
    complex_bytes = format.complex_bytes
    twiddle_row_bytes = 2 * k.real_bytes * (radix - 1)

    def chunk_addresses(start: Int, stride: Int, block: Int) -> Callable[[Any], Int]:
        """Return a function that gives the address of chunk j of `block`."""
        if variant.one_vector_chunks:
            return lambda j: start + block * (radix * complex_bytes) + j * complex_bytes
        return _hoisted(
            radix, range(radix), lambda j: k.freeze(start + (block * radix + j) * stride)
        )

    twiddle_row = Variable(k, 0)
    with k.loop(blocks) as block:
        row_number = twiddle_row.cycle(period)  # It is block % period, with no division.
        fine_row = fine + row_number * twiddle_row_bytes
        twiddle = block_twiddles(k, twiddling, radix, fine_row, coarse)
        inputs = chunk_addresses(source, source_stride, block)
        outputs = chunk_addresses(result, result_stride, block) if variant.out_of_place else inputs

        def butterfly_at(offset: Int | int) -> None:
            """Emit the butterfly on the vectors that lie `offset` bytes into each chunk."""

            def read(j: Int | int) -> Complex:
                if variant.out_of_place:
                    in_work_array = outputs(j) if forward else inputs(j)
                    k.prefetch(in_work_array + offset + ahead, complex_bytes)
                elif has_looped_butterfly(radix):  # The CPU cannot prefetch so many chunks itself.
                    k.prefetch(inputs(j) + offset + complex_bytes, complex_bytes)
                return k.read(inputs(j) + offset)

            def write(j: Int | int, z: Complex) -> None:
                k.write(outputs(j) + offset, z)

            _butterfly(k, radix, read, write, twiddle, forward=forward, real=False, spare=spare)

        if variant.one_vector_chunks:
            butterfly_at(0)
        else:
            with k.loop(chunk_vectors * complex_bytes, step=complex_bytes) as offset:
                butterfly_at(offset)
    return k


class _PatchRow(NamedTuple):
    """The address of one row of a patch, and the address to prefetch while that row is in use."""

    start: Int
    prefetched: Int


@compiled
def outer_stage(
    format: VectorFormat, radix: int, twiddling: Twiddling, forward: bool, form: Form
) -> Kernel:
    """Do a tile's first split, out of patches in the user's format, or its last merge into them.

    The user's format is interleaved if the `form` is "complex", and real otherwise. `patch_table`
    has a `Patch` for each chunk. Packed data has two, the real part first. A patch is `rows` rows,
    and each row is `runs` consecutive *runs* of `run_bytes`. A run is taken in whole vectors, of
    which the last may overlap the one before.

    Residue j is planar. Its vectors follow one another from ``work + j * residue_stride`` on.
    The first stage has one block, so `fine` is one row of twiddles, which are never factored.
    """
    k = Kernel(format, 8)
    patch_table, work, residue_stride, rows, runs, run_bytes, fine, spare = k.arguments
    patches = Record(k, Patch, patch_table)
    patches_per_chunk = 2 if form == "packed" else 1
    real = form == "hermitian"
    user_vector_bytes = format.complex_bytes if form == "complex" else k.vector_bytes
    looped = has_looped_butterfly(radix)

    twiddle = block_twiddles(k, twiddling, radix, fine, coarse=fine)  # `coarse` is not read.
    next_work_offset = Variable(k, 0)
    residues = range(kept_residues(radix, real))
    residue_start = _hoisted(radix, residues, lambda j: k.freeze(work + j * residue_stride))

    def rows_of_chunk(j: Int | int, row: Int) -> list[_PatchRow]:
        of_chunk = [patches[patches_per_chunk * j + n] for n in range(patches_per_chunk)]
        return [
            _PatchRow(
                start=k.freeze(patch.start + row * patch.pitch),
                prefetched=k.freeze(patch.prefetch_start + row * patch.prefetch_pitch),
            )
            for patch in of_chunk
        ]

    with k.loop(rows) as row:
        chunk_rows = _hoisted(radix, range(radix), lambda j: rows_of_chunk(j, row))
        with k.loop(runs) as run, k.covering_loop(run_bytes, user_vector_bytes) as offset_in_run:
            user_offset = k.freeze(run * run_bytes + offset_in_run)
            work_offset = next_work_offset.advance(format.complex_bytes)

            def user_addresses(j: Int | int) -> list[Int]:
                """Return this vector's address in each patch of chunk j, and emit a prefetch."""
                patch_rows = chunk_rows(j)
                for patch_row in patch_rows:
                    address = patch_row.prefetched + user_offset
                    k.prefetch(address, user_vector_bytes, level=2 if looped else 1)
                return [patch_row.start + user_offset for patch_row in patch_rows]

            def residue_address(j: Int | int) -> Int:
                if looped:  # The CPU cannot prefetch so many residues itself.
                    address = residue_start(j) + work_offset + 2 * format.complex_bytes
                    k.prefetch(address, format.complex_bytes)
                return residue_start(j) + work_offset

            def read(j: Int | int) -> Complex:
                if forward:
                    return _read_user_format(k, form, user_addresses(j))
                return k.read(residue_address(j))

            def write(j: Int | int, z: Complex) -> None:
                if forward:
                    k.write(residue_address(j), z)
                else:
                    _write_user_format(k, form, user_addresses(j), z)

            _butterfly(k, radix, read, write, twiddle, forward=forward, real=real, spare=spare)
    return k


def _read_user_format(k: Kernel, form: Form, addresses: Sequence[Int]) -> Complex:
    """Load a vector that is interleaved, or packed at two addresses, or real."""
    if form == "complex":
        return k.read(addresses[0], interleaved=True)
    return Complex.of(k, *map(k.read_real, addresses))


def _write_user_format(k: Kernel, form: Form, addresses: Sequence[Int], z: Complex) -> None:
    """Store a vector as `_read_user_format` loads it. A hermitian tile drops the imaginary part."""
    if form == "complex":
        k.write(addresses[0], z, interleaved=True)
        return
    k.write_real(addresses[0], z.real.value())
    if form == "packed":
        k.write_real(addresses[1], z.imag.value())


@compiled
def clear(format: VectorFormat) -> Kernel:
    """Zero the first `nbytes` of each of `blocks` blocks, which lie `stride` bytes apart."""
    k = Kernel(format, 4)
    data, stride, blocks, nbytes = k.arguments
    with k.loop(blocks) as block, k.loop(nbytes, step=k.vector_bytes) as offset:
        k.write_real(data + block * stride + offset, 0.0)
    return k


@compiled
def probe(format: VectorFormat) -> Kernel:
    """Return 1 if the first `vectors` vectors of any of `blocks` blocks hold an inf or a NaN.

    Every point of a merged block depends on all the points that went into it. So a test of the
    first point, in each channel, finds an inf or a NaN anywhere in the block. The blocks start at
    `data`, and lie `stride` bytes apart.
    """
    k = Kernel(format, 4)
    data, stride, blocks, vectors = k.arguments
    builder = k.builder
    # v - v is zero if v is finite, and a NaN otherwise. The bitwise OR of those keeps any NaN.
    bits_type = ir.VectorType(ir.IntType(8 * k.real_bytes), k.lanes)
    all_bits = k.slot(bits_type)
    zeros = bits_type(None)
    builder.store(zeros, all_bits)
    with k.loop(blocks) as block, k.loop(vectors) as index:
        bits = builder.load(all_bits, typ=bits_type)
        for part in (0, k.vector_bytes):
            v = k.read_real(data + block * stride + index * format.complex_bytes + part)
            bits = builder.or_(bits, builder.bitcast(k.subtract(v, v), bits_type))
        builder.store(bits, all_bits)
    bits = builder.load(all_bits, typ=bits_type)
    k.return_(k.any_nan(builder.bitcast(bits, k.vector)))
    return k
