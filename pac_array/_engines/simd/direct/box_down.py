"""A box filter down the columns, by suffix and prefix sums (van Herk's method). This emits code.

A box filter of n taps adds up n consecutive rows. The outputs are taken in groups of n rows. With
rows counted from the top of a group, the window of every output in it contains row n - 1, so

    y[r] = (x[r] + ... + x[n - 1]) + (x[n] + ... + x[n - 1 + r])

An upward loop computes the first sums, the suffixes, and leaves them in y. A downward loop adds the
second sums, the prefixes. Each sample thus goes into two running sums, whatever n is. Nothing is
subtracted, so a huge or non-finite sample affects only the windows that contain it.
"""

from pac_array._engines.simd.direct.accumulators import AccumulatorRow
from pac_array._engines.simd.direct.summation import (
    box_filter_weights,
    summation_at,
    vector_offsets,
)
from pac_array._engines.simd.jit.builder import Int
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat

# A *strip* is the columns that are summed side by side. Each row of x is prefetched this many
# strips to the right of the one being summed.
STRIPS_AHEAD = 2


@compiled
def box_down(format: VectorFormat, vectors: int) -> Kernel:
    """Emit a kernel that runs a "box" pass down the columns, `vectors` vectors side by side.

    Each output is ``sum(scale * sample) / divisor``. The kernel takes a `Summation`, and does not
    test for infs or NaNs. Below, `x` and `y` are addresses, and `column` and the pitches (the
    distances between rows) are in bytes.
    """
    k = Kernel(format, 1)
    summation, samples, outputs = summation_at(k, k.arguments[0])
    taps = summation.tap_rows
    row_count = summation.rows
    row_bytes = summation.row_bytes
    width_bytes = vectors * k.vector_bytes
    offsets = vector_offsets(k, row_bytes, vectors)
    x_pitch = samples.pitch
    y_pitch = outputs.pitch
    scale, divisor = box_filter_weights(k, summation)

    with k.loop(row_count, step=taps) as top, k.covering_loop(row_bytes, width_bytes) as column:
        x = samples.start + top * x_pitch + column
        y = outputs.start + top * y_pitch + column
        group_rows = taps.at_most(row_count - top)

        def add_samples(sums: AccumulatorRow, row: Int) -> None:
            """Add `scale` times one row of x to `sums`."""
            upcoming = x + row * x_pitch + STRIPS_AHEAD * width_bytes
            k.prefetch(upcoming, width_bytes, level=1)
            sums.add_from(x + row * x_pitch, scale)

        suffix = AccumulatorRow(k, offsets)
        # In a short last group, some rows belong to every suffix and have no output of their own.
        with k.loop(stop=taps, start=group_rows) as row:
            add_samples(suffix, row)
        with k.loop(group_rows) as rows_done:
            row = group_rows - 1 - rows_done
            add_samples(suffix, row)
            suffix.write(y + row * y_pitch, suffix.get())
        suffix.write(y, suffix.get(), divisor)  # Row 0 has no prefix, so it is finished.

        prefix = AccumulatorRow(k, offsets)
        with k.loop(stop=group_rows, start=1) as row:
            add_samples(prefix, taps - 1 + row)
            prefixes = prefix.get()
            suffixes = suffix.read(y + row * y_pitch)  # The upward loop left them in y.
            totals = [k.add(a, b) for a, b in zip(prefixes, suffixes, strict=True)]
            prefix.write(y + row * y_pitch, totals, divisor)
    return k
