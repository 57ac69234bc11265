"""The bottom of the recursion: the last splits, the product and the first merges, in registers.

This leaf is for lines of one vector, and takes as many at a time as there are lanes. It splits them
in blocks of `fused` vectors, transposes them so that each lane holds one line, and splits once more
with a twiddle for each lane. When the lanes are a batch, only the product is left.

The twiddles of a group are a complex vector for each chunk of the second split but the first, and
then, if `fused` is over 1, a vector that lists those of the first split, block by block. Their
coarse factors are one planar row: that list, and then a number for each of the other vectors.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

from pac_array._engines.simd.fft.kernels import Twiddling
from pac_array._engines.simd.fft.products import summed
from pac_array._engines.simd.jit.builder import CACHE_LINE, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._engines.simd.runtime.records import Level
from pac_array._math.butterflies import merge, split
from pac_array._math.tracing import Complex, Real, conjugates
from pac_array._plan.blocking import RegisterLeaf

LeafKind = Literal[
    "prepare", "convolve", "correlate", "export", "import", "restore", "sum", "conjugate sum"
]
"""
"prepare" stores the scaled spectrum as the product will read it, and "restore" merges one from
there. The two sums merge a sum of products of such spectra, whose terms are listed in place of the
scale. "export" and "import" move it to and from an interleaved array in digit-reversed order.
"""
SUMMING = ("sum", "conjugate sum")
STORED = ("restore", *SUMMING)
Step = Callable[[list[Complex]], list[Complex]]


def leaf_steps(
    k: Kernel, kind: LeafKind, splits: list[Step], merges: list[Step], stored: list[Int], scale: Int
) -> list[Step]:
    """Return what a kind of leaf does to its values. The spectrum is `stored` at these places."""
    h = [k.factor(place) for place in stored]

    def product(z: list[Complex]) -> list[Complex]:
        factors = conjugates(h) if kind == "correlate" else h
        return [a * b for a, b in zip(z, factors, strict=True)]

    def scaled(z: list[Complex]) -> list[Complex]:
        factor = Real(k, k.broadcast_real(scale))
        return [value * factor for value in z]

    others: dict[LeafKind, list[Step]] = {
        "prepare": [*splits, scaled],
        "export": splits,
        "import": [scaled, *merges],
    }
    return merges if kind in STORED else others.get(kind, [*splits, product, *merges])


def stored_values(k: Kernel, kind: LeafKind, stored: list[Int], terms: Int) -> list[Complex]:
    """Return the spectrum that a leaf of a `STORED` kind merges."""
    return (
        list(map(k.read, stored)) if kind == "restore" else summed(k, stored, terms, kind != "sum")
    )


@compiled
def leaf(
    format: VectorFormat, square: RegisterLeaf, twiddling: Twiddling, kind: LeafKind
) -> Kernel:
    """Finish the unit of a `Level`, and prefetch as much from both `soon` and `later`."""
    k, (vectors, fused, radix) = Kernel(format, 9), square
    data, spectrum, level_address, fine, coarse, scale, soon, later, _ = k.arguments
    level, size, row = Record(k, Level, level_address), format.complex_bytes, Variable(k, 0)
    count, period, table_vectors = level.vectors, level.period, radix - 1 + (fused > 1)
    with k.loop(count * size, step=vectors * size) as group:
        # A short last group repeats its last block. Stores go backwards, so the true one stays.
        others = (group + j * size for j in range(fused, vectors, fused))
        blocks = [group, *(block.at_most((count - fused) * size) for block in others)]
        offsets = [block + j * size for block in blocks for j in range(fused)]
        stored = [spectrum + group + j * size for j in range(vectors)]

        table = fine + row.cycle(period) * (table_vectors * size)
        if twiddling == "factored":
            table = _multiplied(k, square, table, coarse)
        splits, merges = _butterflies(k, square, table)
        splits += [k.transpose] * (kind == "export")
        merges[:0] = [k.transpose] * (kind == "import")
        steps = leaf_steps(k, kind, splits, merges, stored, scale)
        source = spectrum if kind == "import" else data
        if kind in STORED:
            z = stored_values(k, kind, stored, scale)
        else:
            z = [k.read(source + at, interleaved=kind == "import") for at in offsets]
        lines = range(0, vectors * size, CACHE_LINE)
        for index, step in enumerate(steps):
            for line in lines[index :: len(steps)]:  # All at once, they would stall the core.
                k.prefetch(soon + group + line, CACHE_LINE, level=1)
                if kind not in STORED:
                    k.prefetch(later + group + line, CACHE_LINE)
            z = step(z)
        target = spectrum if kind == "export" else data
        places = stored if kind == "prepare" else [target + at for at in offsets]
        for place, value in reversed(list(zip(places, z, strict=True))):
            k.write(place, value, interleaved=kind == "export")
    return k


def _multiplied(k: Kernel, square: RegisterLeaf, fine: Int, coarse: Int) -> Int:
    """Put a group's twiddles together from their factors, and return their address on the stack."""
    size, listed, others = 2 * k.vector_bytes, k.lanes - k.lanes // square.fused, square.radix - 1
    factor = partial(k.factor, lanes=listed + others)
    factors = [factor(coarse + (listed + j) * k.real_bytes, broadcast=True) for j in range(others)]
    factors += [factor(coarse)] if listed else []
    products = k.reserve(len(factors) * size)
    for j, w in reversed(list(enumerate(factors))):  # In the order of their use.
        k.write(products + j * size, k.read(fine + j * size) * w)
    return products


def _butterflies(k: Kernel, square: RegisterLeaf, table: Int) -> tuple[list[Step], list[Step]]:
    """Return the steps from vectors to their spectrum, and the steps back."""
    size, (vectors, fused, radix) = 2 * k.vector_bytes, square
    of_lanes = [k.factor(table + j * size) for j in range(radix - 1)]
    listed = [
        k.factor(table + (radix - 1) * size + j * k.real_bytes, broadcast=True)
        for j in range(vectors - vectors // fused)
    ]

    def by_channel(butterfly: Callable[..., list[Complex]], twiddles: Sequence[Complex]) -> Step:
        channels = vectors // radix
        return lambda z: [
            value
            for point in zip(
                *(butterfly(z[c::channels], twiddles) for c in range(channels)), strict=True
            )
            for value in point
        ]

    def by_block(butterfly: Callable[..., list[Complex]], twiddles: Sequence[Complex]) -> Step:
        return lambda z: [
            value
            for b in range(vectors // fused)
            for value in butterfly(z[b * fused :][:fused], twiddles[b * (fused - 1) :][: fused - 1])
        ]

    return (
        [by_block(split, listed), k.transpose, by_channel(split, of_lanes)],
        [by_channel(merge, conjugates(of_lanes)), k.transpose, by_block(merge, conjugates(listed))],
    )
