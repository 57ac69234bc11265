"""The records of a direct sum. As in `runtime/records.py`, every field is a 64-bit integer.

A field that refers to a table or to a kernel holds its address. Python writes the `Stencil`. The
driver writes a `Summation` in the scratch, for each call of a kernel.
"""

from typing import NamedTuple


class Stencil(NamedTuple):
    """How a tile is summed directly.

    Rows with one word for each axis follow this record. First comes the shape of the filter, for
    each phase. Then comes the position in the window of each of the `sparse_samples` samples.
    """

    kernel: int
    terms: int
    """The number of partial sums in a tile, over all summed axes and phases."""
    phases: int
    hop: int
    """The positions of x between two outputs of a row."""
    add_kernel: int
    """The kernel that adds the outputs of one term to the total."""
    min_rows: int
    min_outputs: int
    """The smallest box that the kernel takes, in rows and in outputs of a row."""
    prefetching: int
    staging: int
    """The offset in the scratch at which boxes are staged, after the offsets of their planes."""
    sparse_samples: int
    """The number of samples that a sparse sum reads for each output, or 0."""


class Summation(NamedTuple):
    """The arguments of one call of a direct sum's kernel. A `Patch` of x and one of y follow."""

    rows: int
    row_bytes: int
    """The size of the box of outputs."""
    sample_bytes: int
    """The bytes between two samples."""
    hop: int
    taps: int
    """The address of the filter."""
    tap_columns: int
    tap_rows: int
    """The filter's length along the last axis, and along the axis before that."""
    plane_offsets: int
    """A table with the offset of the samples for each 2-D plane of the filter, last plane first."""
    plane_count: int
    prefetching: int
    sparse_samples: int
    spare: int
    """Room for the kernel. It starts with the offset of each of the `sparse_samples` samples."""
