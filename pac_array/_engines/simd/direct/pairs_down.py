"""An "even" or "odd" pass down the columns, which keeps samples in registers. This emits code.

For a filter of n = 2 m + 1 rows, with x starting at the first window,

    y[r] = w[0] * x[r + m] + sum over t < m of w[1 + t] * (x[r + t] + mirror * x[r + n - 1 - t])

The terms are added in the order of t, so the bits are those of `sparse.py`. That kernel loads two
samples for each term of each output. Here, a term of `HEIGHT` neighbouring outputs reads `HEIGHT`
upper rows and `HEIGHT` lower rows. The next term reads the same rows but for one of each, so it
takes only two loads for all those outputs.
"""

from typing import Any

from pac_array._engines.simd.direct import widths
from pac_array._engines.simd.direct.sparse import Folder, add_product
from pac_array._engines.simd.direct.summation import (
    register_blocks,
    row_bytes_of,
    summation_at,
    vector_offsets,
)
from pac_array._engines.simd.jit.builder import Int, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat, VectorVariable

# Each row of outputs takes three registers: its sum, an upper sample and a lower one. Four rows and
# a weight fit in the 16 registers of AVX2.
HEIGHT = 4
# The widths of a register block. Its columns are summed in turn, and use up whole cache lines.
VECTORS = (4, 3)
# A taller filter reads each sample so often that x is better converted once, as it is staged.
MAX_NARROW_TAP_ROWS = 81


@compiled
def pairs_down(format: VectorFormat, vectors: int, mirror: int, narrow: widths.Narrow) -> Kernel:
    """Emit a kernel for a filter of one column. `mirror` is 1 for "even", and -1 for "odd".

    Its register block is `HEIGHT` rows by `vectors` vectors, which it sums one column at a time.
    The kernel takes a `Summation`, and does not test for infs or NaNs.
    """
    k = Kernel(format, 1)
    summation, samples, _ = summation_at(k, k.arguments[0])
    offsets = vector_offsets(k, row_bytes_of(summation, narrow), vectors)
    pitch = samples.pitch
    taps = summation.taps
    pairs = summation.tap_rows // 2
    folder = Folder(k, summation, mirror)
    with register_blocks(k, HEIGHT, vectors, narrow) as (window, y_rows):
        for offset in offsets:
            top = window + widths.array_bytes(offset, narrow.x)
            sums = _sum_column(k, top, pitch, taps, pairs, folder, narrow.x)
            for y_row, total in zip(y_rows, sums, strict=True):
                widths.write(k, y_row + widths.array_bytes(offset, narrow.y), total, narrow.y)
    return k


def _sum_column(
    k: Kernel, top: Int, pitch: Int, taps: Int, pairs: Int, folder: Folder, narrow_x: bool
) -> list[Any]:
    """Return `HEIGHT` vectors of outputs, one below the other.

    `top` is the address of the first output's window, whose rows are `pitch` bytes apart.
    """

    def read_rows(start: Int, count: int) -> list[Any]:
        return [widths.read(k, start + row * pitch, narrow_x) for row in range(count)]

    def holding(vectors: list[Any]) -> list[VectorVariable]:
        variables = [VectorVariable(k) for _ in vectors]
        assign(variables, vectors)
        return variables

    def assign(variables: list[VectorVariable], vectors: list[Any]) -> None:
        for variable, vector in zip(variables, vectors, strict=True):
            variable.set(vector)

    middle = top + pairs * pitch
    bottom = middle + pairs * pitch
    middle_weight = k.broadcast_real(taps)
    sums = holding([k.builder.fmul(x, middle_weight) for x in read_rows(middle, HEIGHT)])
    # The rows that the next term shares with the one before, and the addresses of its new rows.
    kept_upper = holding(read_rows(top, HEIGHT - 1))
    kept_lower = holding(read_rows(bottom + pitch, HEIGHT - 1))
    new_upper = Variable(k, top + (HEIGHT - 1) * pitch)
    new_lower = Variable(k, bottom)

    def add_term(term: Int) -> None:
        upper = [*(row.get() for row in kept_upper), *read_rows(new_upper.get(), 1)]
        lower = [*read_rows(new_lower.get(), 1), *(row.get() for row in kept_lower)]
        weight = k.broadcast_real(taps + (1 + term) * k.real_bytes)
        for total, above, below in zip(sums, upper, lower, strict=True):
            total.set(add_product(k, total.get(), folder.fold(above, below), weight))
        assign(kept_upper, upper[1:])
        assign(kept_lower, lower[:-1])
        new_upper.set(k.freeze(new_upper.get() + pitch))
        new_lower.set(k.freeze(new_lower.get() - pitch))

    # After `HEIGHT` terms every kept row has been replaced, so the unrolled loop moves no register.
    unrolled = pairs & -HEIGHT
    with k.loop(unrolled, step=HEIGHT) as first:
        for n in range(HEIGHT):
            add_term(first + n)
    with k.loop(stop=pairs, start=unrolled) as term:
        add_term(term)
    return [total.get() for total in sums]
