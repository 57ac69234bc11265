"""The direct sum over a list of samples, which skips zero taps and folds pairs. This emits code.

It runs the "sparse", "even" and "odd" passes of `PassKind`. The driver lists the byte offset, from
the start of a window, of each sample to be read. With s[n] the n-th listed sample and w the taps,

    sparse   y = w[0] * s[0] + w[1] * s[1] + w[2] * s[2] + ...
    even     y = w[0] * s[0] + w[1] * (s[1] + s[2]) + w[2] * (s[3] + s[4]) + ...
    odd      y = w[0] * s[0] + w[1] * (s[1] - s[2]) + w[2] * (s[3] - s[4]) + ...

Outputs lie in the lanes. They are computed one *register block* at a time, which is a rectangle of
outputs whose sums stay in registers.
"""

import itertools
from collections.abc import Sequence
from typing import Any

from pac_array._engines.simd.direct import widths
from pac_array._engines.simd.direct.accumulators import AccumulatorRow
from pac_array._engines.simd.direct.summation import register_blocks, summation_at, vector_offsets
from pac_array._engines.simd.jit.builder import INT, WORD, Int, Record
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat


@compiled
def sum_sparse(
    format: VectorFormat, height: int, vectors: int, mirror: int, narrow_y: bool = False
) -> Kernel:
    """Emit a kernel that adds the terms in the order of the list.

    `mirror` is 0 for "sparse", 1 for "even" and -1 for "odd". The register block is `height` rows
    by `vectors` vectors. The kernel takes a `Summation`, and does not test for infs or NaNs. With
    `narrow_y`, it rounds sums of float64 to a y of float32.
    """
    k = Kernel(format, 1)
    summation, samples, _ = summation_at(k, k.arguments[0])
    offsets = vector_offsets(k, summation.row_bytes, vectors)
    sample_list = summation.spare  # The address of the driver's list, with a word for each sample.
    taps = summation.taps
    x_pitch = samples.pitch  # The bytes from one row of x to the next.
    samples_per_term = 2 if mirror else 1
    folder = Folder(k, summation, mirror) if mirror else None
    later_terms = (summation.sparse_samples - 1) // samples_per_term

    # `window` is the address of the register block's first sample, and `y_rows` those of its rows.
    with register_blocks(k, height, vectors, widths.Narrow(y=narrow_y)) as (window, y_rows):
        rows = [AccumulatorRow(k, offsets) for _ in y_rows]
        window = k.freeze(window)

        def add_term(weight: Any, entries: Sequence[Int], is_first: bool) -> None:
            """Add one term to every row. `entries` holds one or two addresses in the list."""
            starts = [window + k.load(entry) for entry in entries]
            for row in rows:
                starts = [k.freeze(start) for start in starts]
                totals = []
                for offset, total in zip(offsets, row.get(), strict=True):
                    x = k.read_real_pinned(starts[0] + offset)
                    if folder and not is_first:
                        x = folder.fold(x, k.read_real(starts[1] + offset))
                    if is_first:
                        totals.append(k.builder.fmul(x, weight))
                    else:
                        totals.append(add_product(k, total, x, weight))
                row.set(totals)
                starts = [start + x_pitch for start in starts]

        add_term(k.broadcast_real(taps), [sample_list], is_first=True)
        with k.loop(later_terms) as term:
            entries = [
                sample_list + WORD * (1 + samples_per_term * term + n)
                for n in range(samples_per_term)
            ]
            weight = k.broadcast_real(taps + (1 + term) * k.real_bytes)
            add_term(weight, entries, is_first=False)
        for row, y_row in zip(rows, y_rows, strict=True):
            for offset, total in zip(offsets, row.get(), strict=True):
                widths.write(k, y_row + widths.array_bytes(offset, narrow_y), total, narrow_y)
    return k


class Folder:
    """Emits ``x + mirror * partner`` for a sample and its mirror image. `mirror` is 1 or -1.

    A term takes two additions and one multiplication, so on x86 the adders are busier than the
    multipliers. There, half of the folds are multiply-adds by 1 or -1, which give the same bits.
    """

    def __init__(self, k: Kernel, summation: Record, mirror: int) -> None:
        self._k = k
        self._mirror = mirror
        # A plane has at least one row. Given a constant, LLVM would make an addition again.
        sign = k.builder.sitofp((summation.rows.at_most(1) * mirror).value, k.scalar)
        in_lane_0 = k.builder.insert_element(k.vector(None), sign, INT(0))
        self._sign = k.shuffle(in_lane_0, in_lane_0, [0] * k.lanes)
        is_x86 = k.target.triple.startswith("x86")
        # A multiply-add overwrites an operand. In `pairs_down.py`, only the first and the last of
        # four rows have a sample that is not needed again.
        self._multiplies = itertools.cycle([is_x86, False, False, is_x86])

    def fold(self, x: Any, partner: Any) -> Any:
        """Return the folded vector."""
        k = self._k
        if next(self._multiplies):
            return k.multiply_add(partner, self._sign, x)
        return k.builder.fadd(x, partner) if self._mirror > 0 else k.builder.fsub(x, partner)


def add_product(k: Kernel, total: Any, x: Any, weight: Any) -> Any:
    """Return ``total + x * weight``, as a fused multiply-add only in single precision.

    Unfused, doubles round as they do in SciPy's loop. An image filter then gives the same
    integers as SciPy, and the same float32 values even where its terms cancel.
    """
    if k.real_bytes == 8:
        return k.builder.fadd(total, k.builder.fmul(x, weight))
    return k.multiply_add(x, weight, total)
