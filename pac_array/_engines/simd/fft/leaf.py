"""The register leaf, and the steps that it shares with the buffered leaf. This module emits code.

A leaf is the bottom of the recursion: the last splits, the product with the filter's spectrum, and
the first merges. The register leaf does all of that in registers, for lines that are one vector
long. It takes a *group* of as many lines as there are lanes, and does these steps:

1. The first split cuts blocks of `first_radix` vectors into lines, with broadcast twiddles.
2. A transposition puts each line in one lane, so that vector j holds value j of every line.
3. The second split cuts the lines into single points, with a different twiddle in each lane.
4. The product follows, and then the inverses of steps 3, 2 and 1.

A `RegisterLeaf` gives the two radices, and the number of `vectors` in a group. A `first_radix` of 1
leaves out step 1. If the lanes are a batch, a group is one vector and only the product is left.

The fine twiddles of a group are `second_radix` - 1 complex vectors for the second split. If
`first_radix` > 1, one more vector follows, whose lanes list the twiddles of the first split, block
by block. The coarse twiddles of a unit are one planar row: a factor for each entry of that list,
and then one factor for each vector of the second split.

Both leaves finish one unit in a call, and take these arguments:

    data             the address of the unit in the work array
    spectrum         the address of the unit's part of the spectrum
    level            the address of the leaf's `Level`
    fine, coarse     the addresses of the unit's twiddles
    scale_or_terms   the address of the scale, or for a sum the table of `products.list_terms`
    soon, later      where to prefetch a unit's worth of bytes, into the first-level cache and
                     into the second
    spare            temporary memory, which only the buffered leaf uses

`k.vector_bytes` is the size of a real vector, and `complex_bytes` that of a complex one.
`k.deferred_factor` is a planar complex vector that is loaded anew for each multiplication by it, so
that it holds no register in between.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

from pac_array._engines.simd.fft.kernels import Twiddling
from pac_array._engines.simd.fft.products import sum_terms
from pac_array._engines.simd.fft.records import Level
from pac_array._engines.simd.jit.builder import CACHE_LINE, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._math.butterflies import merge, split
from pac_array._math.tracing import Complex, Real, conjugates
from pac_array._plan.blocking import RegisterLeaf

LeafKind = Literal[
    "prepare", "convolve", "correlate", "export", "import", "restore", "sum", "conjugate sum"
]
"""What a leaf does.

    "prepare"         splits, scales, and stores the spectrum in the layout that a product reads
    "convolve"        splits, multiplies by a prepared spectrum, and merges
    "correlate"       the same, with the conjugate of the prepared spectrum
    "restore"         merges a spectrum that is stored as "prepare" stores it
    "sum"             merges a sum of products of prepared spectra
    "conjugate sum"   the same, with the conjugates of the spectra of h
    "export"          splits, and writes the spectrum interleaved, in digit-reversed order
    "import"          reads such an interleaved spectrum, scales it, and merges
"""
# The kinds that add up products.
SUMMING_KINDS = ("sum", "conjugate sum")
# The kinds that start from prepared spectra, and so read nothing from the work array.
STORED_KINDS = ("restore", *SUMMING_KINDS)

LeafStep = Callable[[list[Complex]], list[Complex]]
"""Emits one step of a leaf: it takes the vectors in registers, and returns their new values."""
_SplitOrMerge = Callable[[Sequence[Complex], Sequence[Complex]], list[Complex]]


def leaf_steps(
    k: Kernel,
    kind: LeafKind,
    splits: list[LeafStep],
    merges: list[LeafStep],
    in_spectrum: list[Int],
    scale: Int,
) -> list[LeafStep]:
    """Return the steps that a leaf of this `kind` does between its loads and its stores.

    `in_spectrum` has the address of each vector's factor in the prepared spectrum, and `scale` is
    the address of a real number.
    """
    h = [k.deferred_factor(address) for address in in_spectrum]

    def times_h(z: list[Complex]) -> list[Complex]:
        factors = conjugates(h) if kind == "correlate" else h
        return [value * factor for value, factor in zip(z, factors, strict=True)]

    def times_scale(z: list[Complex]) -> list[Complex]:
        factor = Real(k, k.broadcast_real(scale))
        return [value * factor for value in z]

    if kind in STORED_KINDS:
        return merges
    if kind == "prepare":
        return [*splits, times_scale]
    if kind == "export":
        return splits
    if kind == "import":
        return [times_scale, *merges]
    return [*splits, times_h, *merges]


def read_stored_spectrum(
    k: Kernel, kind: LeafKind, in_spectrum: list[Int], terms: Int
) -> list[Complex]:
    """Return the vectors that a leaf in `STORED_KINDS` merges: read as they are, or summed."""
    if kind == "restore":
        return [k.read(address) for address in in_spectrum]
    return sum_terms(k, in_spectrum, terms, conjugating=kind == "conjugate sum")


@compiled
def leaf(format: VectorFormat, shape: RegisterLeaf, twiddling: Twiddling, kind: LeafKind) -> Kernel:
    """Finish one unit, a group at a time. The module's docstring describes the arguments."""
    k = Kernel(format, 9)
    data, spectrum, level_address, fine, coarse, scale_or_terms, soon, later, _ = k.arguments
    level = Record(k, Level, level_address)
    complex_bytes = format.complex_bytes
    group_bytes = shape.vectors * complex_bytes
    # The fine twiddles of one group take this many vectors.
    twiddle_vectors = shape.second_radix if shape.first_radix > 1 else shape.second_radix - 1

    twiddle_row = Variable(k, 0)
    unit_vectors = level.vectors
    period = level.period
    with k.loop(unit_vectors * complex_bytes, step=group_bytes) as group:
        offsets = _group_offsets(shape, group, unit_vectors, complex_bytes)
        in_spectrum = [spectrum + group + j * complex_bytes for j in range(shape.vectors)]
        row_number = twiddle_row.cycle(period)  # It is the group's number modulo `period`.
        twiddles = fine + row_number * (twiddle_vectors * complex_bytes)
        if twiddling == "factored":
            twiddles = _multiply_twiddles(k, shape, twiddles, coarse)
        splits, merges = splits_and_merges(k, shape, twiddles)
        # In an exported spectrum each line lies along the lanes again.
        if kind == "export":
            splits.append(k.transpose)
        if kind == "import":
            merges.insert(0, k.transpose)
        steps = leaf_steps(k, kind, splits, merges, in_spectrum, scale_or_terms)

        if kind in STORED_KINDS:
            z = read_stored_spectrum(k, kind, in_spectrum, scale_or_terms)
        elif kind == "import":
            z = [k.read(spectrum + offset, interleaved=True) for offset in offsets]
        else:
            z = [k.read(data + offset) for offset in offsets]

        # The prefetches are spread over the steps. All at once, they would stall the core.
        cache_lines = range(0, group_bytes, CACHE_LINE)
        for index, step in enumerate(steps):
            for cache_line in cache_lines[index :: len(steps)]:
                k.prefetch(soon + group + cache_line, CACHE_LINE, level=1)
                if kind not in STORED_KINDS:
                    k.prefetch(later + group + cache_line, CACHE_LINE)
            z = step(z)

        if kind == "prepare":
            addresses = in_spectrum
        elif kind == "export":
            addresses = [spectrum + offset for offset in offsets]
        else:
            addresses = [data + offset for offset in offsets]
        for j in reversed(range(shape.vectors)):  # `_group_offsets` explains this order.
            k.write(addresses[j], z[j], interleaved=kind == "export")
    return k


def _group_offsets(
    shape: RegisterLeaf, group: Int, unit_vectors: Int, complex_bytes: int
) -> list[Int]:
    """Return the offset in the unit of each vector of the group that starts at byte `group`.

    A short last group is filled up with repeats of the unit's last block. The repeats get the wrong
    twiddles, so the leaf stores its vectors last to first, and the true block overwrites them.
    """
    radix = shape.first_radix
    blocks = [group]
    for j in range(radix, shape.vectors, radix):
        block = group + j * complex_bytes
        last_block = (unit_vectors - radix) * complex_bytes
        blocks.append(block.at_most(last_block))
    return [block + j * complex_bytes for block in blocks for j in range(radix)]


def first_split_twiddles(shape: RegisterLeaf) -> int:
    """Return the number of twiddles in a group's first split: `first_radix` - 1 for each block."""
    return shape.vectors // shape.first_radix * (shape.first_radix - 1)


def _multiply_twiddles(k: Kernel, shape: RegisterLeaf, fine: Int, coarse: Int) -> Int:
    """Multiply a group's fine twiddles by the unit's coarse ones, and store them on the stack.

    Return the address of the products, which are laid out as the fine twiddles are.
    """
    complex_bytes = 2 * k.vector_bytes
    first_count = first_split_twiddles(shape)
    second_count = shape.second_radix - 1
    row_length = first_count + second_count  # The coarse imaginary parts start this many reals on.
    factors = [
        k.deferred_factor(
            coarse + (first_count + j) * k.real_bytes, broadcast=True, lanes=row_length
        )
        for j in range(second_count)
    ]
    if first_count:
        factors.append(k.deferred_factor(coarse, lanes=row_length))
    products = k.reserve(len(factors) * complex_bytes)
    for j in reversed(range(len(factors))):  # This is the order in which the splits use them.
        k.write(products + j * complex_bytes, k.read(fine + j * complex_bytes) * factors[j])
    return products


def splits_and_merges(
    k: Kernel, shape: RegisterLeaf, twiddles: Int
) -> tuple[list[LeafStep], list[LeafStep]]:
    """Return the steps from a group's vectors to their spectrum, and the steps back.

    `twiddles` is the address of the group's twiddles, laid out as the fine ones are.
    """
    complex_bytes = 2 * k.vector_bytes
    second_count = shape.second_radix - 1
    # The twiddles of the second split, and those of the first, which share the vector after them.
    second = [k.deferred_factor(twiddles + j * complex_bytes) for j in range(second_count)]
    first = [
        k.deferred_factor(
            twiddles + second_count * complex_bytes + j * k.real_bytes, broadcast=True
        )
        for j in range(first_split_twiddles(shape))
    ]
    splits: list[LeafStep] = [
        partial(_on_each_block, split, shape.first_radix, first),
        k.transpose,
        partial(_on_each_channel, split, shape.second_radix, second),
    ]
    merges: list[LeafStep] = [
        partial(_on_each_channel, merge, shape.second_radix, conjugates(second)),
        k.transpose,
        partial(_on_each_block, merge, shape.first_radix, conjugates(first)),
    ]
    return splits, merges


def _on_each_block(
    butterfly: _SplitOrMerge, radix: int, twiddles: list[Complex], z: list[Complex]
) -> list[Complex]:
    """Apply `butterfly` to each `radix` consecutive vectors, with the next `radix` - 1 twiddles."""
    results = []
    for block in range(len(z) // radix):
        values = z[block * radix : (block + 1) * radix]
        block_twiddles = twiddles[block * (radix - 1) : (block + 1) * (radix - 1)]
        results += butterfly(values, block_twiddles)
    return results


def _on_each_channel(
    butterfly: _SplitOrMerge, radix: int, twiddles: list[Complex], z: list[Complex]
) -> list[Complex]:
    """Apply `butterfly` to each channel. Point j of channel c is ``z[j * channels + c]``."""
    channels = len(z) // radix
    results = list(z)
    for channel in range(channels):
        results[channel::channels] = butterfly(z[channel::channels], twiddles)
    return results
