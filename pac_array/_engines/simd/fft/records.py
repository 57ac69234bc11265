"""The records of a transform. As in `runtime/records.py`, every field is a 64-bit integer.

A field that refers to a table or to a kernel holds its address. Python writes a `Schedule`, which
points to the `Level`, `ColumnAxis`, `Segment` and `Lines` records. `Product` and `Term` serve the
sums of products of stored spectra, in `products.py`. A "vector" here is always a complex vector.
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
    """A `ColumnAxis` for each axis of the tile. Leading batch axes along which a tile is one
    element thick do not count."""
    patch_offsets: int
    """For each patch of a column, in the order of reading, one word for each of those axes: the
    patch's distance from the column's first patch, in positions."""
    groups: int
    """The number of butterflies of the first stage in a column."""
    group_patches: int
    """The number of patches that one of those butterflies reads."""
    complex_bytes: int
    """The size of a vector."""
    children: int
    child_bytes: int
    """The size in bytes of one child."""
    siblings: int
    block_period: int
    """The number of blocks that the outer pass makes along the last axis that it splits. Descent
    d takes the twiddles of block ``d % block_period``."""
    clear: int
    """The kernel that sets blocks to zero."""
    probe: int
    """The kernel that looks for an inf or a NaN in the first `probe_vectors` of a merged block."""
    probe_vectors: int
    scales: int
    """Floats, one to a word: 1 / N, and then each descent's scale. The word before them holds 1.

    N is the product of the radices, and a scale is usually 1 / N too. But in a hermitian tile two
    children may be conjugates. One then has the scale 2 / N. The other has 0, and is skipped.
    """
    work_ahead: int
    """How many bytes ahead the leaf prefetches the work array."""
    staging_stride: int
    """The bytes between two staged patches."""
    # The remaining fields are offsets in the scratch.
    patches: int
    """A `Patch` record for each of the `group_patches` that are in use."""
    staging: int
    """Room to stage each of those patches."""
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
    """The distance from the first patch of a column to its last, in positions."""
    length: int
    """The length of the whole tile, in positions."""


class Segment(NamedTuple):
    """The `size` positions from `first` on that a column's first patch takes along one axis."""

    first: int
    size: int
    offset: int
    """Where those positions start in a block of the work array, in vectors."""
    # Along the last axis, a segment is `runs` runs of `run_points` points, in `vectors` vectors.
    # A run is a stretch of points that starts a new vector in the work array.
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
    """The stage's two kernels. They are 0 for the leaf, whose kernels belong to the job."""
    vectors: int
    """The length of a chunk, in vectors. In the outer pass it is that length in children. For the
    leaf it is the length of a unit, in vectors."""
    blocks: int = 1
    """The number of blocks that one call of the kernel takes."""
    recursions: int = 0
    """The number of calls at the next level for each call at this one. It is 0 for the leaf."""
    carry: int = 0
    """Call k at the next level, from the call for block b, is for block ``b * carry + k``."""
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
    """The length of one line, in complex numbers."""
    vectors: int
    """The length of one line, in vectors, rounded up."""
    levels: int
    """A `Level` for each of `depth` stages."""
    depth: int
    twiddles: int
    """The twiddles of one more stage, which is done together with the product."""
    buffer: int
    """The offset of the buffer from `Schedule.spare`."""


class Product(NamedTuple):
    """Some rows, columns and terms of ``Y[row, column] = sum of X[row, term] * H[column, term]``.

    The entries are spectra. Such a part of the product is a *matrix block*. The first eight fields
    change from one matrix block to the next.
    """

    rows: int = 0
    columns: int = 0
    terms: int = 0
    adding: int = 0
    """Whether Y already holds the sum of earlier terms."""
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
    """If the leaves add up the terms, Y is never stored. This is then the difference between the
    numbers of two tiles of y in neighbouring columns."""
    bytes_per_step: int = 0
    """`products.multiply` takes this many bytes of every spectrum at a time."""


class Term(NamedTuple):
    """Where the two factors of a term lie, in bytes from the first spectrum of their row of X."""

    x: int
    h: int
