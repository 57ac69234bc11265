"""A box filter along the rows, by building long windows out of shorter ones. This emits code.

Let S(m)[i] = x[i] + ... + x[i + m - 1], and let q = m // radix. A window of m samples consists of
`radix` windows of q samples, and m % radix single samples:

    S(m)[i] = S(q)[i] + S(q)[i + q] + ... + S(q)[i + (radix - 1) * q]
              + x[i + radix * q] + ... + x[i + m - 1]

Each *round* computes one S(m) along a whole row. For 101 taps and radix 4, the rounds compute S(6)
from the samples, then S(25), then S(101). A filter of n taps takes about 3 log2(n) additions for
each output. Nothing is subtracted, so a huge or non-finite sample affects only its own windows.

Only `box_radix` emits nothing. It runs in Python when a tile's tables are written.
"""

from pac_array._engines.simd.direct.accumulators import AccumulatorRow
from pac_array._engines.simd.direct.summation import (
    box_filter_weights,
    summation_at,
    vector_offsets,
)
from pac_array._engines.simd.jit.builder import CACHE_LINE, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat

# A window of fewer samples is quicker to sum from the samples than from shorter windows.
MIN_COMPOSED_WINDOW = 12


def box_radix(taps: int) -> int:
    """Return the radix with which `box_along` is quickest for a filter of `taps` taps."""

    def cost_in_loads(window: int, radix: int) -> int:
        if window < MIN_COMPOSED_WINDOW:
            return window
        shorter, single_samples = divmod(window, radix)
        # The store of a round counts as two loads, and so does each single sample.
        return 2 + radix + 2 * single_samples + cost_in_loads(shorter, radix)

    # Of equal costs, the first radix in the list wins.
    return min((4, 5, 3), key=lambda radix: cost_in_loads(taps, radix))


@compiled
def box_along(format: VectorFormat, vectors: int, radix: int) -> Kernel:
    """Emit a kernel that runs a "box" pass along the rows, `vectors` vectors at a time.

    Each output is ``sum(scale * sample) / divisor``. The kernel takes a `Summation`, and does not
    test for infs or NaNs. The rounds alternate between two buffers of one row each, and the last
    round writes y. Below, `x` and `y` are the addresses of rows, and `column` is in bytes.
    """
    k = Kernel(format, 1)
    summation, samples, outputs = summation_at(k, k.arguments[0])
    taps = summation.tap_columns
    sample_bytes = summation.sample_bytes
    row_bytes = summation.row_bytes
    width_bytes = vectors * k.vector_bytes
    scale, divisor = box_filter_weights(k, summation)
    first_power = _first_power(k, taps, radix)
    buffers = _row_buffers(summation, row_bytes, taps, sample_bytes)

    with k.loop(summation.rows) as row:
        x = samples.start + row * samples.pitch
        y = outputs.start + row * outputs.pitch
        # The two rows to prefetch.
        x_upcoming = samples.prefetch_start + row * samples.prefetch_pitch
        y_upcoming = outputs.prefetch_start + row * outputs.prefetch_pitch
        power = Variable(k, first_power.get())  # Each round computes S(taps // power).
        previous_window = Variable(k, 0)
        source = Variable(k, buffers[0])
        with k.while_(lambda: power.get() > 0):
            window = taps // power.get()  # This is m in the formula above.
            shorter = previous_window.get()  # This is q, or 0 in the first round.
            is_last_round = power.get().equals(1)
            # Later rounds read S(window) up to `taps - window` positions past the last output.
            round_bytes = row_bytes + (taps - window) * sample_bytes
            destination = buffers[0] + buffers[1] - source.get()  # The other buffer.
            offsets = vector_offsets(k, round_bytes, vectors)
            with k.covering_loop(round_bytes, width_bytes) as column:
                sums = AccumulatorRow(k, offsets)
                with k.when(shorter):
                    for n in range(radix):
                        sums.add_from(source.get() + column + shorter * sample_bytes * n)
                # Add the single samples. In the first round, they are the whole window.
                window_bytes = window * sample_bytes
                covered_bytes = shorter * sample_bytes * radix
                with k.loop(stop=window_bytes, start=covered_bytes, step=sample_bytes) as offset:
                    sums.add_from(x + column + offset, scale)
                with k.when(is_last_round):
                    k.prefetch(x_upcoming + column, width_bytes)
                    k.prefetch(y_upcoming + column, width_bytes)
                    sums.write(y + column, sums.get(), divisor)
                with k.when(power.get() > 1):
                    sums.write(destination + column, sums.get())
            power.set(power.get() // radix)
            previous_window.set(window)
            source.set(destination)
    return k


def _first_power(k: Kernel, taps: Int, radix: int) -> Variable:
    """Find the least power of `radix` for which ``taps // power < MIN_COMPOSED_WINDOW``."""
    power = Variable(k, 1)
    with k.while_(lambda: taps >= power.get() * MIN_COMPOSED_WINDOW):
        power.set(power.get() * radix)
    return power


def _row_buffers(
    summation: Record, row_bytes: Int, taps: Int, sample_bytes: Int
) -> tuple[Int, Int]:
    """Return two addresses in the kernel's spare room, each with space for a row of samples."""
    first = summation.spare
    second = summation.spare
    x_row_bytes = row_bytes + (taps - 1) * sample_bytes
    second += (x_row_bytes + CACHE_LINE - 1) & -CACHE_LINE  # Round up to whole cache lines.
    return first, second
