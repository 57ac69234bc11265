"""The direct sum as dot products, with consecutive taps in the lanes. This emits code.

`dense.py` puts consecutive outputs in the lanes. That fails if a row has too few outputs to fill
them, and is slow if a large stride separates the windows. Here each output is the dot product of
its window with the reversed filter. It has a whole vector as its accumulator, and the lanes of that
vector are added up at the end. A row of the filter must be at least one vector long.

A *row* runs along the last axis, and a *plane* spans the last two axes. The *hop* is the distance
in samples between the windows of two neighbouring outputs of a row.

Complex numbers stay interleaved, and a complex output has two accumulators, or *parts*. Part 0
collects (x.real * h.real, x.imag * h.imag), and part 1 (x.real * h.imag, x.imag * h.real).
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pac_array._engines.simd.direct.accumulators import (
    ACCUMULATORS,
    TAP_REGISTERS,
    NonFiniteProbe,
    loop_with_partial_sums,
)
from pac_array._engines.simd.direct.summation import plane_offset, summation_at
from pac_array._engines.simd.jit.builder import CACHE_LINE, Int
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat, VectorVariable

# The most independent running sums that one output is divided into.
MAX_RUNNING_SUMS = 4


@compiled
def dot_rows(
    format: VectorFormat, width: int, is_complex: bool, partial_sums: bool, hop_vectors: int = 0
) -> Kernel:
    """Emit a kernel that computes a plane, `width` consecutive outputs of a row at a time.

    The kernel takes a `Summation`, and returns 1 if an output is an inf or a NaN, else 0. `width`
    is a power of two. With `partial_sums`, each row of taps is added up by partial sums, which
    round less. If `hop_vectors` is not 0, the windows of neighbouring outputs must start exactly
    that many vectors apart, and one load of samples serves several outputs.
    """
    k = Kernel(format, 1)
    summation, samples, outputs = summation_at(k, k.arguments[0])
    row_bytes = summation.row_bytes
    tap_rows = summation.tap_rows
    products = _DotProducts(k, width, is_complex, hop_vectors)
    item_bytes = products.parts * k.real_bytes
    group_bytes = width * item_bytes
    tap_row_bytes = summation.tap_columns * item_bytes
    probe = NonFiniteProbe(k)
    probe.clear()
    hop = summation.hop
    plane_count = summation.plane_count

    # `column` is a byte offset in a row of y, so ``column * hop`` is the matching offset in x.
    with k.loop(summation.rows) as y_row, k.covering_loop(row_bytes, group_bytes) as column:
        window_offsets = [k.freeze(hop * (n * item_bytes)) for n in range(width)]
        products.clear()
        with k.loop(plane_count) as plane, k.loop(tap_rows) as window_row:
            corner = samples.start + plane_offset(k, summation, plane) + column * hop
            row_samples = k.freeze(corner + (y_row + window_row) * samples.pitch)
            # The first row of a window meets the last row of the filter's plane.
            row_taps = summation.taps + ((plane + 1) * tap_rows - 1 - window_row) * tap_row_bytes
            row = _DotOperands(row_samples, window_offsets, row_taps, tap_row_bytes)
            products.add_row(row, partial_sums)

        with k.when(summation.prefetching):
            upcoming = samples.prefetch_start + y_row * samples.prefetch_pitch + column * hop
            # Prefetch as much as these outputs advance in x, but no more than their windows hold.
            upcoming_bytes = (hop * group_bytes).at_most(tap_row_bytes * width)
            with k.loop(upcoming_bytes, step=CACHE_LINE) as offset:
                k.prefetch(upcoming + offset, CACHE_LINE)

        for n, vector in enumerate(products.outputs()):
            address = outputs.start + y_row * outputs.pitch + column + n * k.vector_bytes
            # A few outputs fill only the first lanes of a vector, and only those are stored.
            used_lanes = range(min(width * products.parts, k.lanes))
            k.builder.store(k.shuffle(vector, vector, used_lanes), k.pointer(address), align=1)
            probe.include(vector)
    k.return_(probe.saw_nonfinite())
    return k


class _DotOperands(NamedTuple):
    """One row of the filter, and the samples that it meets for each output."""

    samples: Int
    """The address of the first sample for the first output."""
    window_offsets: Sequence[Int]
    """For each output, the bytes from `samples` to its own first sample."""
    taps: Int
    """The address of the row of taps."""
    nbytes: Int
    """The size of the row of taps."""


class _DotProducts:
    """The accumulators of `width` outputs, and the loops that add a row of the filter to them.

    If the outputs are too few to keep the core busy, each is divided into several running sums.
    """

    def __init__(self, k: Kernel, width: int, is_complex: bool, hop_vectors: int) -> None:
        self._k = k
        self._width = width
        self._hop_vectors = hop_vectors
        self.parts = 2 if is_complex else 1
        sums_that_fit = max(ACCUMULATORS // (width * self.parts), 1)
        self._running_sums = min(sums_that_fit, MAX_RUNNING_SUMS)
        shape = self._running_sums, width, self.parts
        self._accumulators = {index: VectorVariable(k) for index in np.ndindex(shape)}

    def clear(self) -> None:
        for accumulator in self._accumulators.values():
            accumulator.clear()

    def add_row(self, row: _DotOperands, partial_sums: bool) -> None:
        """Add the products of one row of the filter.

        Write the vectors of the reversed taps row by row into a matrix with `hop_vectors` columns,
        or one column if that is 0. The vectors in a column then lie one hop apart, and can share
        their samples. Each step gives every running sum `depth` consecutive vectors of one column.
        The ``running_sums * depth`` matrix rows of a step are a *slab*. The steps go across the
        columns of a slab, and then down to the next slab.
        """
        k = self._k
        depth = TAP_REGISTERS // self.parts if self._hop_vectors else 1
        columns = self._hop_vectors or 1
        slab_bytes = self._running_sums * depth * columns * k.vector_bytes
        steps = row.nbytes // slab_bytes * columns
        if partial_sums:
            loop = loop_with_partial_sums(k, steps, self._accumulators.values())
        else:
            loop = k.loop(steps)
        with loop as step:
            for running_sum in range(self._running_sums):
                matrix_row = (step // columns * self._running_sums + running_sum) * depth
                offset = (matrix_row * columns + step % columns) * k.vector_bytes
                self._add_vectors(row, running_sum, offset, depth)

        # The taps after the last whole slab go one vector at a time. The final vector is moved
        # back to end with the row, so its first lanes may have been added already.
        tail_start = row.nbytes // slab_bytes * slab_bytes
        with k.loop(stop=row.nbytes, start=tail_start, step=k.vector_bytes) as done_bytes:
            offset = done_bytes.at_most(row.nbytes - k.vector_bytes)
            self._add_vectors(row, running_sum=0, offset=offset, depth=1, done_bytes=done_bytes)

    def _add_vectors(
        self,
        row: _DotOperands,
        running_sum: int,
        offset: Int,
        depth: int,
        done_bytes: Int | None = None,
    ) -> None:
        """Add the products of `depth` vectors of taps, `hop_vectors` apart, to every output.

        The first vector starts `offset` bytes into the reversed row of taps. Taps in the first
        `done_bytes` of that reversed row are left out. Output n multiplies vector t of the taps by
        load n + t of the samples, so ``width + depth - 1`` loads serve ``width * depth`` products.
        """
        k = self._k
        hop_bytes = self._hop_vectors * k.vector_bytes
        samples = k.freeze(row.samples + offset)
        taps = k.freeze(row.taps + row.nbytes - k.vector_bytes - offset)
        tap_vectors = [k.read_real(taps - t * hop_bytes) for t in range(depth)]
        weights = [self._reversed_for_each_part(vector) for vector in tap_vectors]

        for load in range(self._width + depth - 1):
            load_offset = load * hop_bytes if hop_bytes else row.window_offsets[load]
            x = k.read_real_pinned(samples + load_offset)
            for output, part in np.ndindex(self._width, self.parts):
                if not 0 <= load - output < depth:
                    continue
                accumulator = self._accumulators[running_sum, output, part]
                before = accumulator.get()
                after = k.multiply_add(x, weights[load - output][part], before)
                if done_bytes is not None:
                    is_new = k.lanes_from((done_bytes - offset) // k.real_bytes)
                    after = k.builder.select(is_new, after, before)
                accumulator.set(after)

    def _reversed_for_each_part(self, taps: Any) -> list[Any]:
        """Reverse a vector of taps. For part 1, also swap each real and imaginary part."""
        k = self._k
        # Reverse the order of the taps, but keep the two lanes of a complex tap in their order.
        backwards = np.arange(k.lanes).reshape(-1, self.parts)[::-1].ravel().tolist()
        return [
            k.shuffle(taps, taps, [lane ^ part for lane in backwards]) for part in range(self.parts)
        ]

    def outputs(self) -> list[Any]:
        """Return the finished outputs in order, packed into as few vectors as hold them."""
        k = self._k
        totals = []
        for output, part in np.ndindex(self._width, self.parts):
            sums = [self._accumulators[n, output, part].get() for n in range(self._running_sums)]
            total = functools.reduce(k.add, sums)
            if self.parts == 2 and part == 0:  # The real part subtracts x.imag * h.imag.
                total = k.multiply(total, k.vector([1.0, -1.0] * (k.lanes // 2)))
            totals.append(total)
        return _lane_sums(k, totals)


def _lane_sums(k: Kernel, vectors: list[Any]) -> list[Any]:
    """Add up the lanes of each vector, and return the sums in order, packed into vectors.

    Each of the log2(lanes) rounds adds neighbouring lanes, and so turns two vectors into one. Once
    only one vector is left, it is paired with itself.
    """
    even_lanes = range(0, 2 * k.lanes, 2)
    odd_lanes = range(1, 2 * k.lanes, 2)
    for _ in range(k.lanes.bit_length() - 1):
        if len(vectors) == 1:
            vectors = vectors * 2
        vectors = [
            k.add(k.shuffle(a, b, even_lanes), k.shuffle(a, b, odd_lanes))
            for a, b in zip(vectors[::2], vectors[1::2], strict=True)
        ]
    return vectors
