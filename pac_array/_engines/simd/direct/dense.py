"""The main kernel of the direct sum: register blocking, with outputs in the lanes. This emits code.

The kernel works on one *register block* at a time: a rectangle of outputs whose sums stay in
registers, the *accumulators*. For each tap it makes a *weight*, which is the tap in every lane. It
then loads the samples that the tap meets, and does one multiply-add for each accumulator. For a
filter of R rows and C columns, with x starting at the first window,

    y[r, c] = sum over i and j of h[i, j] * x[r + R - 1 - i, c + C - 1 - j]

so the first tap meets the last sample of a window. A filter with more axes adds a loop over its 2-D
*planes*. A vector of samples is loaded once for all the output rows whose windows contain it.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from pac_array._engines.simd.direct.accumulators import (
    TAP_REGISTERS,
    NonFiniteProbe,
    loop_with_partial_sums,
)
from pac_array._engines.simd.direct.summation import (
    plane_offset,
    register_blocks,
    summation_at,
    vector_offsets,
)
from pac_array._engines.simd.jit.builder import Int, Record
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat, VectorVariable

DenseArithmetic = Literal["real", "complex", "omitting"]
"""The kind of the products.

"omitting" is real, but skips NaN samples. It then multiplies each output by the sum of all taps,
divided by the sum of the taps that were not skipped.
"""

TapLoop = Literal["few", "many"] | tuple[int, int, int]
"""How the kernel loops over the taps in a row of the filter.

"few"     A plain loop.
"many"    A loop with partial sums, which rounds less.
a tuple   No loop: the kernel is unrolled for (rows of taps, taps in a row, bytes between samples).
          If the first number is 0, the rows of taps are still a loop, of any length.
"""


@compiled
def sum_rows(
    format: VectorFormat, height: int, vectors: int, arithmetic: DenseArithmetic, tap_loop: TapLoop
) -> Kernel:
    """Emit a kernel that computes a plane by register blocks of `height` rows by `vectors` vectors.

    The kernel takes a `Summation`, whose filter must have at least ``height - 1`` rows. It returns
    1 if an output is an inf or a NaN, else 0. Outputs so large that their sum overflows count too.
    """
    k = Kernel(format, 1)
    summation, samples, _ = summation_at(k, k.arguments[0])
    filter_plane = _filter_plane(summation, tap_loop)
    offsets = vector_offsets(k, summation.row_bytes, vectors)
    x_pitch = samples.pitch  # The bytes from one row of x to the next.
    probe = NonFiniteProbe(k)
    register_block = _RegisterBlock(k, height, vectors, arithmetic)
    probe.clear()
    loops = _FilterLoops(k, summation, register_block, filter_plane, tap_loop, offsets, x_pitch)

    with register_blocks(k, height, vectors) as (window, y_rows):
        for accumulator in register_block.accumulators:
            accumulator.clear()
        loops.add_filter(window)
        outputs = []
        for row, vector in np.ndindex(height, vectors):
            output = register_block.output(row, vector)
            k.write_real(y_rows[row] + offsets[vector], output)
            outputs.append(output)
        probe.include(_pairwise_sum(k, outputs))
    k.return_(probe.saw_nonfinite())
    return k


class _FilterPlane(NamedTuple):
    """The shape of one plane of the filter. A Python int is compiled into the kernel."""

    rows: Int | int
    columns: Int | int
    sample_bytes: Int | int
    """The bytes between the samples that two neighbouring taps of a row meet."""


def _filter_plane(summation: Record, tap_loop: TapLoop) -> _FilterPlane:
    """Take each size from `tap_loop` if it is given there, and otherwise from the `Summation`."""
    loaded = _FilterPlane(summation.tap_rows, summation.tap_columns, summation.sample_bytes)
    if isinstance(tap_loop, str):
        return loaded
    rows, columns, sample_bytes = tap_loop
    return _FilterPlane(rows or loaded.rows, columns, sample_bytes)


class _RegisterBlock:
    """The accumulators of one register block, and the arithmetic on them.

    Complex samples stay interleaved. Each vector of outputs then has two accumulators, or *parts*:
    part 0 takes the real parts of the taps, and part 1 their imaginary parts.
    """

    def __init__(self, k: Kernel, height: int, vectors: int, arithmetic: DenseArithmetic) -> None:
        self._k = k
        self.height = height
        self.arithmetic = arithmetic
        self.parts = 2 if arithmetic == "complex" else 1
        self.sums = {index: VectorVariable(k) for index in np.ndindex(height, vectors, self.parts)}
        self.accumulators = list(self.sums.values())

        # "omitting" also adds up the taps that met a sample other than NaN, and all the taps. Both
        # sums make the same additions in the same order, so they are equal if there was no NaN.
        self._present_weight: dict[tuple[int, int], VectorVariable] = {}
        self._total_weight: dict[int, VectorVariable] = {}
        if arithmetic == "omitting":
            for row in range(height):
                for vector in range(vectors):
                    self._present_weight[row, vector] = VectorVariable(k)
                    self.accumulators.append(self._present_weight[row, vector])
                self._total_weight[row] = VectorVariable(k)
                self.accumulators.append(self._total_weight[row])

    def add_products(self, vector: int, x: Any, weights: Mapping[tuple[int, int], Any]) -> None:
        """Add ``x * weights[row, part]`` to vector number `vector` of each row in `weights`."""
        if self.arithmetic != "omitting":
            for (row, part), weight in weights.items():
                self.sums[row, vector, part].add_product(x, weight)
            return
        builder = self._k.builder
        zero = self._k.vector(None)
        is_present = builder.fcmp_ordered("ord", x, x)
        x = builder.select(is_present, x, zero)
        for (row, part), weight in weights.items():
            self.sums[row, vector, part].add_product(x, weight)
            self._present_weight[row, vector].add(builder.select(is_present, weight, zero))

    def add_to_total_weight(self, weights: Mapping[tuple[int, int], Any]) -> None:
        """Count one tap for each row in `weights`. Only "omitting" needs this."""
        if self.arithmetic == "omitting":
            for (row, _), weight in weights.items():
                self._total_weight[row].add(weight)

    def output(self, row: int, vector: int) -> Any:
        """Return one finished vector of outputs."""
        total = self.sums[row, vector, 0].get()
        if self.arithmetic == "omitting":
            present_weight = self._present_weight[row, vector].get()
            return _rescale(self._k, total, present_weight, self._total_weight[row].get())
        if self.arithmetic == "complex":
            return _combine_parts(self._k, total, self.sums[row, vector, 1].get())
        return total


class _SampleRow(NamedTuple):
    """A row in the window of a register block, and the output rows that it contributes to."""

    number: Int | int
    """The row's index, counted from the top of the window."""
    output_rows: range


class _FilterLoops:
    """Emits the loops over the planes, rows and columns of the filter for one register block.

    `offsets` has the byte offset of each vector in a row of the register block, and `x_pitch` is
    the bytes between two rows of x.
    """

    def __init__(
        self,
        k: Kernel,
        summation: Record,
        register_block: _RegisterBlock,
        filter_plane: _FilterPlane,
        tap_loop: TapLoop,
        offsets: Sequence[Int | int],
        x_pitch: Int,
    ) -> None:
        self._k = k
        self._summation = summation
        self._register_block = register_block
        self._plane = filter_plane
        self._tap_loop = tap_loop
        self._offsets = offsets
        self._x_pitch = x_pitch
        self._tap_bytes = register_block.parts * k.real_bytes

    def add_filter(self, window: Int) -> None:
        """Apply every tap to the register block whose window starts at the address `window`.

        Sample row s contributes to the output rows r with ``r <= s < r + tap_rows``. So the first
        and last ``height - 1`` sample rows reach only some of the output rows. They are taken in
        pairs, one from above and one from below, which between them keep every accumulator busy.
        """
        k = self._k
        height = self._register_block.height
        tap_rows, tap_columns, sample_bytes = self._plane
        last_column = window + (tap_columns - 1) * sample_bytes
        with k.loop(self._summation.plane_count) as plane:
            samples = last_column + plane_offset(k, self._summation, plane)
            taps = self._summation.taps + plane * tap_rows * tap_columns * self._tap_bytes

            def add_inner_row(number: Int | int) -> None:
                self._add_rows(samples, taps, [_SampleRow(number, range(height))])

            for edge in range(height - 1):
                above = _SampleRow(edge, range(edge + 1))
                below = _SampleRow(tap_rows + edge, range(edge + 1, height))
                self._add_rows(samples, taps, [above, below])
            k.repeat(add_inner_row, stop=tap_rows, start=height - 1)

    def _add_rows(self, samples: Int, taps: Int, sample_rows: Sequence[_SampleRow]) -> None:
        """Add all the products of `sample_rows`, no two of which may share an output row.

        `taps` is the address of a plane of the filter. `samples` is the address in sample row 0
        that the first tap of a row meets.
        """
        k = self._k
        tap_rows, tap_columns, _ = self._plane
        row_samples = [k.freeze(samples + self._x_pitch * row.number) for row in sample_rows]
        row_taps = {}  # For each output row, the address of the row of taps that applies.
        for row in sample_rows:
            for output_row in row.output_rows:
                tap_row = tap_rows - 1 - row.number + output_row
                row_taps[output_row] = taps + tap_row * tap_columns * self._tap_bytes
        if isinstance(self._tap_loop, str):  # The columns are a loop, and not unrolled.
            row_taps = {output_row: k.freeze(start) for output_row, start in row_taps.items()}

        def add_column(column: Int | int) -> None:
            for row, address in zip(sample_rows, row_samples, strict=True):
                self._add_tap(column, address, {r: row_taps[r] for r in row.output_rows})

        aligned_groups = self._aligned_groups()
        if aligned_groups:  # The height is then 1, so there is one sample row and one output row.
            for columns in aligned_groups:
                self._add_aligned_taps(columns, row_samples[0], row_taps[0])
        elif self._tap_loop == "many":
            count = self._summation.tap_columns
            with loop_with_partial_sums(k, count, self._register_block.accumulators) as column:
                add_column(column)
        else:
            k.repeat(add_column, tap_columns)

    def _add_tap(self, column: Int | int, samples: Int, row_taps: Mapping[int, Int]) -> None:
        """Multiply one row of samples by tap number `column` of each row in `row_taps`.

        `samples` is the address that tap 0 meets, and `row_taps` maps output rows to rows of taps.
        """
        k = self._k
        start = samples - column * self._plane.sample_bytes
        if isinstance(column, Int):  # The column is the counter of a loop, and not a constant.
            start = k.freeze(start)
        weights = {
            (row, part): k.broadcast_real(taps + column * self._tap_bytes + part * k.real_bytes)
            for row, taps in row_taps.items()
            for part in range(self._register_block.parts)
        }
        for vector, offset in enumerate(self._offsets):
            self._register_block.add_products(vector, k.read_real_pinned(start + offset), weights)
        self._register_block.add_to_total_weight(weights)

    def _aligned_groups(self) -> list[range]:
        """Group the columns of the filter so that their samples lie whole vectors apart.

        With 8 lanes and one channel, taps 0, 8, 16 and 24 are such a group, and can share most of
        their loads. A group has at most `TAP_REGISTERS` taps, which stay in registers together.

        Return no groups unless the kernel is unrolled for one real output row, a sample fits in a
        vector, and the row of taps is long enough for a group of three.
        """
        if isinstance(self._tap_loop, str):
            return []
        if self._register_block.height != 1 or self._register_block.arithmetic != "real":
            return []
        _, tap_columns, sample_bytes = self._tap_loop
        vector_bytes = self._k.vector_bytes
        # The fewest columns whose samples span a whole number of vectors.
        period = vector_bytes // math.gcd(vector_bytes, sample_bytes)
        if tap_columns <= 2 * period or sample_bytes > vector_bytes:
            return []
        return [
            range(first + shift, tap_columns, period)[:TAP_REGISTERS]
            for first in range(0, tap_columns, TAP_REGISTERS * period)
            for shift in range(period)
        ]

    def _add_aligned_taps(self, columns: range, samples: Int, taps: Int) -> None:
        """Apply one of the `_aligned_groups`, with one load for all products that share samples.

        `taps` is the address of the row of taps, and `samples` the address that its tap 0 meets.
        """
        k = self._k
        weights = {column: k.broadcast_real(taps + column * self._tap_bytes) for column in columns}
        # For each offset from `samples`, the (vector of outputs, weight) pairs that use it. The
        # offset of the last vector may be an `Int`, which is known only at run time. It then equals
        # no other key, so the loads of that vector are not shared.
        uses: dict[Int | int, list[tuple[int, Any]]] = {}
        for (vector, offset), column in itertools.product(enumerate(self._offsets), columns):
            sample_offset = offset - column * self._plane.sample_bytes
            uses.setdefault(sample_offset, []).append((vector, weights[column]))
        for sample_offset, products in uses.items():
            x = k.read_real_pinned(samples + sample_offset)
            for vector, weight in products:
                self._register_block.sums[0, vector, 0].add_product(x, weight)


def _pairwise_sum(k: Kernel, vectors: list[Any]) -> Any:
    """Add up vectors as a balanced tree, so that few additions wait for one another."""
    while len(vectors) > 1:
        first, second, *others = vectors
        vectors = [*others, k.add(first, second)]
    return vectors[0]


def _rescale(k: Kernel, total: Any, present_weight: Any, total_weight: Any) -> Any:
    """Return ``total / present_weight * total_weight``, or `total` where the weights are equal."""
    scaled = k.builder.fmul(k.builder.fdiv(total, present_weight), total_weight)
    nothing_omitted = k.builder.fcmp_ordered("==", present_weight, total_weight)
    return k.builder.select(nothing_omitted, total, scaled)


def _combine_parts(k: Kernel, by_real: Any, by_imag: Any) -> Any:
    """Return ``by_real + i * by_imag`` for interleaved complex vectors."""
    # Multiplying by i turns each pair of lanes (a, b) into (-b, a).
    swapped = k.shuffle(by_imag, by_imag, (lane ^ 1 for lane in range(k.lanes)))
    return k.multiply_add(swapped, k.vector([-1.0, 1.0] * (k.lanes // 2)), by_real)
