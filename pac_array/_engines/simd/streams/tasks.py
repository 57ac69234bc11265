"""The kernels of a stream's tasks. This module emits code.

Every kernel takes the addresses of a `TaskRecord` and of a `TierState`, and does the task's items
from `first` up to `stop`.

Two periods of P real samples are packed into P points, the older period in the real parts and the
newer in the imaginary parts. That is their residue modulo z^P - i, so a product of spectra is a
negacyclic convolution of length 2 P. With a partition of P taps, only its first half wraps around.
The second half, which is the imaginary parts, is the outputs. No spectrum is ever permuted.

A ring of spectra is stored a bundle at a time: the first bundle of every slot, then the second
bundle of every slot, and so on. A filter's spectra are stored likewise, the last partition first.
A product thus reads both from consecutive addresses.
"""

from typing import NamedTuple

from pac_array._engines.simd.fft.kernels import block_twiddles
from pac_array._engines.simd.fft.leaf import splits_and_merges
from pac_array._engines.simd.fft.products import ComplexAccumulator, read_factor
from pac_array._engines.simd.jit.builder import Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat, VectorVariable
from pac_array._engines.simd.streams.records import TaskRecord, TierState
from pac_array._math.butterflies import merge, split
from pac_array._math.tracing import Complex, conjugates
from pac_array._plan.limits import RUNNING_SUM_TERMS
from pac_array._plan.streams import BUNDLE_VECTORS, bundle_vectors, leaf_shape


class _TaskKernel(NamedTuple):
    """A kernel under construction, with its arguments."""

    k: Kernel
    task: Record
    tier: Record
    first: Int
    stop: Int


def _start_kernel(format: VectorFormat) -> _TaskKernel:
    k = Kernel(format, 4)
    task, tier, first, stop = k.arguments
    return _TaskKernel(k, Record(k, TaskRecord, task), Record(k, TierState, tier), first, stop)


def _twiddles(k: Kernel, radix: int, row: Int) -> list[Complex]:
    """Load the twiddles of one block, each into every lane."""
    twiddle = block_twiddles(k, "table", radix, fine=row, coarse=row)  # `coarse` is not read.
    assert twiddle is not None
    return [twiddle(j) for j in range(1, radix)]


@compiled
def first_split(format: VectorFormat, radix: int) -> Kernel:
    """Pack two periods of a row of the history, and split them into the work array."""
    k, task, tier, first, stop = _start_kernel(format)
    twiddles = _twiddles(k, radix, task.factors)
    older, newer = task.row + tier.older, task.row + tier.newer
    work = task.work
    chunk_bytes = task.length * k.vector_bytes  # In the history, which is real.
    with k.loop(stop * k.vector_bytes, start=first * k.vector_bytes, step=k.vector_bytes) as offset:
        offsets = [offset + j * chunk_bytes for j in range(radix)]
        chunks = [Complex.of(k, k.read_real(older + at), k.read_real(newer + at)) for at in offsets]
        for at, residue in zip(offsets, split(chunks, twiddles), strict=True):
            k.write(work + 2 * at, residue)
    return k


@compiled
def last_merge(format: VectorFormat, radix: int) -> Kernel:
    """Merge the work array, and write only the imaginary parts to a row of the outputs."""
    k, task, tier, first, stop = _start_kernel(format)
    twiddles = conjugates(_twiddles(k, radix, task.factors))
    outputs = task.row + tier.output_offset
    work = task.work
    chunk_bytes = task.length * k.vector_bytes  # In the outputs, which are real.
    with k.loop(stop * k.vector_bytes, start=first * k.vector_bytes, step=k.vector_bytes) as offset:
        offsets = [offset + j * chunk_bytes for j in range(radix)]
        residues = [k.read(work + 2 * at) for at in offsets]
        for at, chunk in zip(offsets, merge(residues, twiddles), strict=True):
            k.write_real(outputs + at, chunk.imag.value())
    return k


@compiled
def inner_stage(format: VectorFormat, radix: int, forward: bool) -> Kernel:
    """Split the blocks of the work array in place if `forward`, and else merge them.

    With chunks of n vectors, item i is the butterfly on vector ``i % n`` of block ``i // n``.
    """
    k, task, _, first, stop = _start_kernel(format)
    complex_bytes = format.complex_bytes
    work, table, chunk_vectors = task.work, task.factors, task.length
    chunk_bytes = chunk_vectors * complex_bytes
    stop_block = (stop + chunk_vectors - 1) // chunk_vectors
    with k.loop(stop_block, start=first // chunk_vectors) as block:
        twiddles = _twiddles(k, radix, table + block * (2 * k.real_bytes * (radix - 1)))
        earlier_items = block * chunk_vectors
        block_start = work + earlier_items * (radix * complex_bytes)
        low = block_start + (first - earlier_items).at_least(0) * complex_bytes
        high = block_start + (stop - earlier_items).at_most(chunk_vectors) * complex_bytes
        with k.loop(high, start=low, step=complex_bytes) as address:
            addresses = [address + j * chunk_bytes for j in range(radix)]
            values = [k.read(at) for at in addresses]
            values = split(values, twiddles) if forward else merge(values, conjugates(twiddles))
            for at, value in zip(addresses, values, strict=True):
                k.write(at, value)
    return k


@compiled
def leaf(format: VectorFormat, forward: bool) -> Kernel:
    """Finish the splits of the work array into a ring if `forward`, and else start its merges."""
    k, task, tier, first, stop = _start_kernel(format)
    shape = leaf_shape(format.lanes)
    complex_bytes = format.complex_bytes
    twiddle_vectors = shape.second_radix if shape.first_radix > 1 else shape.second_radix - 1
    bundle = bundle_vectors(format.lanes)
    work, table = task.work, task.factors
    in_slot = task.row + tier.slot * (bundle * complex_bytes)
    bundle_stride = tier.partitions * (bundle * complex_bytes)
    with k.loop(stop, start=first) as group:
        group_start = work + group * (shape.vectors * complex_bytes)
        addresses = [group_start + j * complex_bytes for j in range(shape.vectors)]
        twiddles = table + group * (twiddle_vectors * complex_bytes)
        splits, merges = splits_and_merges(k, shape, twiddles)
        values = [k.read(address) for address in addresses]
        for step in splits if forward else merges:
            values = step(values)
        if forward:
            first_bundle = in_slot + group * (shape.vectors // bundle) * bundle_stride
            addresses = [
                first_bundle + (j // bundle) * bundle_stride + (j % bundle) * complex_bytes
                for j in range(shape.vectors)
            ]
        for address, value in zip(addresses, values, strict=True):
            k.write(address, value)
    return k


@compiled
def product(format: VectorFormat) -> Kernel:
    """Sum the products of a ring's spectra with those of the partitions, into the work array.

    The oldest spectrum comes first, since the last taps of a filter are usually its smallest.
    """
    k, task, tier, first, stop = _start_kernel(format)
    complex_bytes = format.complex_bytes
    offsets = range(0, bundle_vectors(format.lanes) * complex_bytes, complex_bytes)
    bundle_bytes = offsets.stop
    ring, spectra, work, adding = task.row, task.factors, task.work, task.adding
    bundle_stride = tier.partitions * bundle_bytes
    newest = tier.slot * bundle_bytes
    sums = [ComplexAccumulator(k) for _ in offsets]
    with k.loop(stop, start=first) as bundle:
        x_start = ring + bundle * bundle_stride
        h_start = spectra + bundle * bundle_stride
        for total in sums:
            total.clear()
        in_ring = Variable(k, newest)
        with k.loop(h_start + bundle_stride, start=h_start, step=bundle_bytes) as h:
            following = in_ring.get() + bundle_bytes
            in_ring.set(following.equals(bundle_stride).select(0, following))
            x = x_start + in_ring.get()
            for total, offset in zip(sums, offsets, strict=True):
                factors = read_factor(k, x + offset), read_factor(k, h + offset)
                total.add_product(*factors, conjugating=False)
        result = work + bundle * bundle_bytes
        with k.when(adding):
            for total, offset in zip(sums, offsets, strict=True):
                total.add_stored(result + offset)
        for total, offset in zip(sums, offsets, strict=True):
            total.store(result + offset)
    return k


@compiled
def window(format: VectorFormat) -> Kernel:
    """Copy the vectors that end with the current period out of a row of the history's ring."""
    k, task, tier, first, stop = _start_kernel(format)
    row, work, mask = task.row, task.work, tier.history_mask
    start = tier.newer + tier.size * k.real_bytes - task.items * k.vector_bytes
    with k.loop(stop * k.vector_bytes, start=first * k.vector_bytes, step=k.vector_bytes) as offset:
        k.write_real(work + offset, k.read_real(row + ((start + offset) & mask)))
    return k


@compiled
def direct_sum(format: VectorFormat) -> Kernel:
    """Convolve a window with the taps. `TaskRecord.work` is the period's start in the window.

    The products are added in groups of `RUNNING_SUM_TERMS`, to keep the rounding error small.
    """
    k, task, _, first, stop = _start_kernel(format)
    offsets = range(0, BUNDLE_VECTORS * k.vector_bytes, k.vector_bytes)
    bundle_bytes = offsets.stop
    samples, outputs, taps, adding = task.work, task.row, task.factors, task.adding
    filter_bytes = task.length * k.real_bytes
    group_bytes = RUNNING_SUM_TERMS * k.real_bytes
    sums = [VectorVariable(k) for _ in offsets]
    with (
        k.loop(stop * bundle_bytes, start=first * bundle_bytes, step=bundle_bytes) as bundle,
        k.loop(filter_bytes, step=group_bytes) as group,
    ):
        for total in sums:
            total.clear()
        group_stop = filter_bytes.at_most(group + group_bytes)
        with k.loop(group_stop, start=group, step=k.real_bytes) as delay:
            tap = k.broadcast_real(taps + delay)
            delayed = samples + bundle - delay
            for total, offset in zip(sums, offsets, strict=True):
                total.add_product(k.read_real(delayed + offset), tap)
        with k.when(adding | group):  # If either is not 0, the outputs already hold a sum.
            for total, offset in zip(sums, offsets, strict=True):
                total.add(k.read_real(outputs + bundle + offset))
        for total, offset in zip(sums, offsets, strict=True):
            k.write_real(outputs + bundle + offset, total.get())
    return k
