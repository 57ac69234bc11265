"""The bottom of the recursion: the last splits, the product and the first merges, in registers.

The leaf takes `radix` vectors at a time. It splits them in blocks of `fused` vectors, transposes
them so that each lane holds one block, and splits once more with a twiddle for each lane. When the
lanes are a batch, both radices are 1 and only the product is left.

The twiddles of a group are a complex vector for each chunk of the second split but the first, and
then, if `fused` is over 1, a vector that lists those of the first split, block by block. Their
coarse factors are one planar row: that list, and then a number for each of the other vectors.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

from pac_array._engines.simd.builder import LINE, Int, Variable
from pac_array._engines.simd.compiler import compiled
from pac_array._engines.simd.kernels import Twiddling
from pac_array._engines.simd.vectors import Format, Kernel
from pac_array._math.butterflies import merge, split
from pac_array._math.tracing import Complex, Real, conjugates

Leaf = Literal["prepare", "convolve", "correlate", "export", "import"]
"""
"prepare" stores the scaled spectrum as the product will read it. "export" and "import" move it to
and from an interleaved array in digit-reversed order.
"""
Step = Callable[[list[Complex]], list[Complex]]


@compiled
def leaf(format: Format, radix: int, fused: int, twiddling: Twiddling, kind: Leaf) -> Kernel:
    """Finish `count` vectors, and prefetch as many from both `soon` and `later`."""
    k = Kernel(format, 9)
    data, spectrum, count, fine, period, coarse, scale_address, soon, later = k.arguments
    size, row = format.complex_bytes, Variable(k, 0)
    scale, table_vectors = Real(k, k.broadcast_real(scale_address)), radix - 1 + (fused > 1)
    with k.loop(count * size, step=radix * size) as group:
        # A short last group repeats its last block. Stores go backwards, so the true one stays.
        others = (group + j * size for j in range(fused, radix, fused))
        blocks = [group, *(block.at_most((count - fused) * size) for block in others)]
        offsets = [block + j * size for block in blocks for j in range(fused)]
        stored = [group + j * size for j in range(radix)]

        table = fine + row.cycle(period) * (table_vectors * size)
        if twiddling == "factored":
            table = _multiplied(k, fused, table, coarse)
        splits, merges = _butterflies(k, radix, fused, table)
        h = [k.factor(spectrum + at) for at in stored]

        def product(z: list[Complex]) -> list[Complex]:
            factors = conjugates(h) if kind == "correlate" else h
            return [a * b for a, b in zip(z, factors, strict=True)]

        def scaled(z: list[Complex]) -> list[Complex]:
            return [value * scale for value in z]

        # Where the values come from, what is done to them, and where they go.
        routes: dict[Leaf, tuple[Int, list[Step], Int]] = {
            "prepare": (data, [*splits, scaled], spectrum),
            "convolve": (data, [*splits, product, *merges], data),
            "correlate": (data, [*splits, product, *merges], data),
            "export": (data, [*splits, k.transpose], spectrum),
            "import": (spectrum, [scaled, k.transpose, *merges], data),
        }
        source, steps, target = routes[kind]
        z = [k.read(source + at, interleaved=kind == "import") for at in offsets]
        lines = range(0, radix * size, LINE)
        for index, step in enumerate(steps):
            for line in lines[index :: len(steps)]:  # All at once, they would stall the core.
                k.prefetch(soon + group + line, LINE, level=1)
                k.prefetch(later + group + line, LINE)
            z = step(z)
        places = stored if kind == "prepare" else offsets
        for at, value in reversed(list(zip(places, z, strict=True))):
            k.write(target + at, value, interleaved=kind == "export")
    return k


def _multiplied(k: Kernel, fused: int, fine: Int, coarse: Int) -> Int:
    """Put a group's twiddles together from their factors, and return their address on the stack."""
    size, listed = 2 * k.vector_bytes, k.lanes - k.lanes // fused
    factor = partial(k.factor, lanes=listed + k.lanes - 1)
    factors = [
        factor(coarse + (listed + j) * k.real_bytes, broadcast=True) for j in range(k.lanes - 1)
    ]
    factors += [factor(coarse)] if listed else []
    products = k.reserve(len(factors) * size)
    for j, w in reversed(list(enumerate(factors))):  # In the order of their use.
        k.write(products + j * size, k.read(fine + j * size) * w)
    return products


def _butterflies(k: Kernel, radix: int, fused: int, table: Int) -> tuple[list[Step], list[Step]]:
    """Return the steps from vectors to their spectrum, and the steps back."""
    size = 2 * k.vector_bytes
    of_lanes = [k.factor(table + j * size) for j in range(radix - 1)]
    listed = [
        k.factor(table + (radix - 1) * size + j * k.real_bytes, broadcast=True)
        for j in range(radix - radix // fused)
    ]

    def by_block(butterfly: Callable[..., list[Complex]], twiddles: Sequence[Complex]) -> Step:
        return lambda z: [
            value
            for b in range(radix // fused)
            for value in butterfly(z[b * fused :][:fused], twiddles[b * (fused - 1) :][: fused - 1])
        ]

    return (
        [by_block(split, listed), k.transpose, lambda z: split(z, of_lanes)],
        [
            lambda z: merge(z, conjugates(of_lanes)),
            k.transpose,
            by_block(merge, conjugates(listed)),
        ],
    )
