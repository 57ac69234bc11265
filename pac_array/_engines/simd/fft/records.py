"""The records of a transform. As in `runtime/records.py`, every field is a 64-bit integer.

A field that refers to a table or to a kernel holds its address. Python writes a `Schedule`, which
points to the `Level`, `ColumnAxis`, `Segment` and `Lines` records. `Product` and `Term` serve the
sums of products of stored spectra.
"""

from typing import NamedTuple


class Schedule(NamedTuple):
    """How one tile is split.

    The outer pass takes the tile through its first `outer_depth` levels, one column at a time. That
    leaves `children` independent blocks in the work array. Each *descent* then finishes `siblings`
    consecutive children, depth first.
    """

    levels: int
    """A `Level` for each stage, and one for the leaf."""
    last_levels: int
    """The levels for the last descent, which may have fewer siblings."""
    outer_depth: int
    column_axes: int
    """A `ColumnAxis` for each axis that is not outer."""
    patch_offsets: int
    """For each patch of a column, in the order of reading, its position along those axes."""
    groups: int
    """The number of butterflies of the first stage in a column."""
    group_patches: int
    """The number of patches that one of those butterflies reads."""
    vector_bytes: int
    """The size of a complex vector."""
    children: int
    child_bytes: int
    """The size in bytes of one child."""
    siblings: int
    block_period: int
    """Descent d selects its twiddles as block ``d % block_period``."""
    clear: int
    """The kernel that sets blocks to zero."""
    probe: int
    """The kernel that looks for an inf or a NaN in the first `probe_vectors` of a merged block."""
    probe_vectors: int
    scales: int
    """Floats, one to a word: 1 / n, and then each descent's scale. The word before them holds 1.

    A descent whose scale is 0 is skipped, because its conjugate counts twice.
    """
    work_ahead: int
    """How many bytes ahead the leaf prefetches the work array."""
    staging_stride: int
    """The bytes between two staged patches."""
    # The remaining fields are offsets in the scratch.
    patches: int
    staging: int
    buffer: int
    """Where a column lies between two levels of the outer pass."""
    spare: int
    """Room for the butterfly of a large prime, and for the buffered leaf."""
    x_work: int
    h_work: int
    """The work arrays, if one thread takes the tile alone."""


class ColumnAxis(NamedTuple):
    """How the outer pass divides one axis among its columns."""

    segments: int
    """A table of `Segment` records. Each column takes one of them."""
    segment_count: int
    reach: int
    """The largest offset of a patch from the first patch of its column."""
    length: int
    """The length of the whole tile."""


class Segment(NamedTuple):
    """The `size` positions from `first` on that a column's first patch takes along one axis."""

    first: int
    size: int
    offset: int
    """Where those positions start in a block of the work array, in vectors."""
    # Along the last axis, a segment is `runs` runs of `run_points` points, in `vectors` vectors.
    vectors: int = 0
    run_points: int = 0
    runs: int = 0


class Level(NamedTuple):
    """One stage, or the leaf.

    A twiddle is an entry of the `fine` table, times an entry of the `coarse` table if there is one.
    The call for block b starts ``b * fine_step`` and ``b * coarse_step`` bytes into those tables.
    """

    split: int
    merge: int
    vectors: int
    """The vectors in a chunk. The outer pass counts children instead, and the leaf a unit."""
    blocks: int = 1
    """The number of blocks that one call of the kernel takes."""
    recursions: int = 0
    """The number of calls at the next level for each call at this one. It is 0 for the leaf."""
    carry: int = 0
    """Child k of block b is block ``b * carry + k`` of the next level."""
    fine: int = 0
    fine_step: int = 0
    period: int = 1
    """Within one call, the rows of fine twiddles repeat after this many."""
    coarse: int = 0
    coarse_step: int = 0
    lines: int = 0
    """The `Lines` of a buffered leaf."""


class Lines(NamedTuple):
    """The lines of a unit, and the stages that finish them in the buffer of the buffered leaf."""

    line_count: int
    """The number of lines in the unit."""
    scalars: int
    vectors: int
    """The length of one line, in complex numbers and in vectors."""
    levels: int
    """A `Level` for each of `depth` stages."""
    depth: int
    twiddles: int
    """The twiddles of one more stage, which is done together with the product."""
    buffer: int
    """The offset of the buffer from `Schedule.spare`."""


class Product(NamedTuple):
    """One matrix block of a product of matrices, whose entries are spectra.

    The first eight fields change from one matrix block to the next.
    """

    rows: int = 0
    columns: int = 0
    terms: int = 0
    adding: int = 0
    """Whether y already holds the sum of earlier terms."""
    h: int = 0
    h_first: int = 0
    h_columns: int = 0
    h_terms: int = 0
    """Entry (c, t) of H lies ``h_first + h_columns[c] + h_terms[t]`` bytes after `h`."""
    h_bytes: int = 0
    """An entry of H whose offset is not in ``range(h_bytes)`` is zero."""
    # The strides of X and Y, in bytes.
    x_row: int = 0
    x_term: int = 0
    y_row: int = 0
    y_column: int = 0
    """If the leaves add up the terms, Y is never stored, and this stride counts tiles."""
    bytes_per_step: int = 0
    """The kernel takes this many bytes of every spectrum at a time."""


class Term(NamedTuple):
    """The offsets of the two factors of a term from the spectrum that a leaf is given."""

    x: int
    h: int
