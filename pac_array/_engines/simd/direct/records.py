"""The records of a direct sum. As in `runtime/records.py`, every field is a 64-bit integer.

A field that refers to a table or to a kernel holds its address. Python writes the `Stencil`. The
driver writes a `Summation` in the scratch, for each call of a kernel.

A *row* runs along the last axis of a tile, and a *plane* spans the last two axes. A *sparse* sum
reads only the listed samples of each window.
"""

from typing import NamedTuple


class Stencil(NamedTuple):
    """How a tile is summed directly.

    Rows with one word for each axis follow this record. First comes the shape of the filter, for
    each phase. Then comes the position in the window of each of the `sparse_samples` samples.
    """

    kernel: int
    """The kernel that computes one plane of outputs, given a `Summation`."""
    terms: int
    """The number of terms in a tile, over all summed axes and phases."""
    phases: int
    """The number of phases. Term t has phase ``t % phases``."""
    hop: int
    """The distance in samples between the windows of two neighbouring outputs of a row."""
    add_kernel: int
    """The kernel that adds the outputs of one term to the total, or 0 if there is one term."""
    min_rows: int
    min_outputs: int
    """The smallest box that the kernel takes, in rows and in outputs of a row."""
    prefetching: int
    """Whether the kernel should prefetch."""
    staging: int
    """The offset in the scratch at which boxes are staged, after the offsets of their planes."""
    sparse_samples: int
    """The number of samples that a sparse sum reads for each output, or 0."""


class Summation(NamedTuple):
    """The arguments of one call of a direct sum's kernel.

    Two `Patch` records follow, which hold the addresses of the samples and of the outputs.
    """

    rows: int
    row_bytes: int
    """The plane of outputs has `rows` rows of `row_bytes` bytes each."""
    sample_bytes: int
    """The bytes between two samples of a row."""
    hop: int
    """As in the `Stencil`."""
    taps: int
    """The address of the filter."""
    tap_columns: int
    tap_rows: int
    """The filter's length along the last axis, and along the axis before that."""
    plane_offsets: int
    """A table with the byte offset of each plane of a window, from the start of that window."""
    plane_count: int
    """The number of planes in a window, and so in the filter."""
    prefetching: int
    sparse_samples: int
    """These two are as in the `Stencil`."""
    spare: int
    """Room in the scratch. For a sparse sum it holds each sample's byte offset in a window."""
