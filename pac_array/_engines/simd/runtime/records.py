"""The records that Python writes and generated code reads. Every field is a 64-bit integer.

Each named tuple here defines a memory layout. Python builds instances and puts them in a `Table`,
and a kernel reads the fields through `builder.Record`. A field that refers to another record, to an
array or to a kernel holds its address, with 0 for none. Strides and sizes in bytes say so.

    Call -> Binding -> a View for each array
                    -> a ViewAxis for each array and axis, and a JobLoop for each loop over tiles
                    -> Schedule -> Level, ColumnAxis, Segment, Lines       (a transform)
                       or Stencil                                          (a direct sum)

Generated code itself writes `Frame`, `FrameAxis`, `Patch`, `Term` and `Summation`, in the scratch.
"""

import array
import struct
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, get_args

from numpy.typing import NDArray

from pac_array._engines.simd.runtime.memory import address_of
from pac_array._problem import Boundary

UNCERTAIN = -1
"""The outcome of a call in which a converter had something to report. See `NonFinite.uncertain`."""
BOUNDARIES: tuple[Boundary, ...] = get_args(Boundary)


class Table:
    """Rows of integers, one after another, at a fixed address."""

    __slots__ = ("address", "nbytes", "words")

    def __init__(self, rows: Iterable[Iterable[int]]) -> None:
        words: list[int] = []
        for row in rows:
            words += row
        self.words = array.array("q", words)
        self.address, count = self.words.buffer_info()
        self.nbytes = 8 * count


class KeepAlive:
    """Holds the tables and arrays whose addresses are stored in records, and counts their size."""

    def __init__(self) -> None:
        self._held: list[Table | NDArray[Any]] = []
        self.nbytes = 0

    def keep(self, table: Table | NDArray[Any] | None) -> int:
        """Hold on to a table and return its address, or return 0 for None."""
        if table is None:
            return 0
        self._held.append(table)
        self.nbytes += table.nbytes
        return table.address if isinstance(table, Table) else address_of(table)


def field_writer(record: Any, *names: str) -> Callable[..., None]:
    """Return ``write(memory, offset, *values)``, which stores the first fields of a record.

    That is several times as quick as building the named tuple. `names` must list those fields.
    """
    assert names == record._fields[: len(names)]
    return struct.Struct(f"{len(names)}q").pack_into


# Every driver reads the following records.


class Call(NamedTuple):
    """The arguments of one entry into a driver. They lie at the start of the thread's scratch."""

    binding: int
    portion: int
    check: int
    """Whether to stop at a tile that meets an inf or a NaN, and return its number plus 1."""
    outcome: int
    """What the driver returns otherwise. It starts at 0, and a converter may set `UNCERTAIN`."""
    first_tile: int
    stop_tile: int
    x: int
    h: int
    y: int
    # If one of these three addresses is 0, the driver uses a place in the scratch.
    spectrum: int
    """The stored spectra, or for a direct sum the taps."""
    x_work: int
    h_work: int


class Portion(NamedTuple):
    """The part of each tile to transform, as three ranges. Threads share a large tile by portions.

    The entry and the exit are ranges of the columns of the outer pass, on the way in and on the way
    out. Between them lies a range of the descents, which `Schedule` defines.
    """

    first_entry: int = 0
    stop_entry: int = 0
    first_descent: int = 0
    stop_descent: int = 0
    first_exit: int = 0
    stop_exit: int = 0


class Binding(NamedTuple):
    """All that a job's driver needs, apart from the addresses of the arrays."""

    axes: int
    """The table that `runtime/axes.py` writes."""
    program: int
    """The table of the driver: a `Schedule` for a transform, or a `Stencil` for a direct sum."""
    ndim: int
    """The number of axes, not counting the channels."""
    outer: int
    """The number of leading batch axes along which a tile is one element thick."""
    loops: int
    """The number of `JobLoop` records."""
    x_view: int = 0
    h_view: int = 0
    y_view: int = 0
    # Only transforms use the remaining fields.
    streaming: int = 0
    """Whether each tile is one short row of its array, which the previous tile should prefetch."""
    tile_staging: int = 0
    """The offset in the scratch at which a whole tile of a `transposed` view is staged, or 0."""
    whole_spectrum: int = 0
    """Whether the caller sees the spectrum, so that no conjugate child may be skipped."""
    unscaled: int = 0
    """Whether to store spectra without the factor 1 / n, which the spectra of h already have."""
    summing: int = 0
    """Whether the leaf adds up products of stored spectra. `Call.h` is then their `Product`."""
    x_leaf: int = 0
    h_leaf: int = 0
    """The leaf kernels for x and for h."""
    unit_bytes: int = 0
    """The distance between the spectra of two units. It is 0 if each is used as soon as made."""


class JobLoop(NamedTuple):
    """One of the nested loops over the tiles, and so one digit of a tile's number."""

    steps: int
    axis: int
    spectrum: int
    """The bytes that one step adds to `Call.spectrum`."""
    # The elements that one step moves each array along `axis`.
    x: int
    h: int
    y: int


class View(NamedTuple):
    """A user's array, as the tiles see it."""

    convert: int
    """The converter that copies between the array and a staged box."""
    writes: int
    """Whether the array is the result."""
    dense: int
    """Whether its rows are contiguous and of the kernels' dtype, so they need no staging."""
    item_bytes: int
    """The size of an element after conversion, with all of its channels."""
    boundary: int
    """An index into `BOUNDARIES`."""
    fill: int
    """A row of the value that lies outside the array."""
    copy: int
    """The converter that copies from that row."""
    zero_outside: int
    """Whether the array is zero outside its extent, so that a box there needs no arithmetic."""
    transposed: int = 0
    """Whether its elements lie closest along another axis than the tile's last."""
    # The distances to prefetch at, in bytes.
    ahead: int = 0
    """From a box that is used in place."""
    next_box: int = 0
    """From a staged box, which has already been read, to the next box."""
    next_tile: int = 0
    """From this tile to the next one. It is 0 for the result."""


class ViewAxis(NamedTuple):
    """One axis of a `View`.

    If the loops have moved a tile by m elements, its position i is element
    ``origin + m + i * spacing`` of the array.
    """

    extent: int
    stride: int
    """In bytes."""
    origin: int
    visible_elements: int
    """If not 0, the tile sees only the elements from m up to ``m + visible_elements``."""
    spacing: int


AXIS_WORDS = 3 * len(ViewAxis._fields)
"""The words for one axis in `Binding.axes`: a `ViewAxis` each for x, h and y."""


class Frame(NamedTuple):
    """A `View` that is aimed at one tile. A `FrameAxis` follows for each axis that is not outer."""

    call: int
    view: int
    last_axis: int
    """The index of the last `FrameAxis`."""
    base: int
    """The address of element 0 along all of those axes."""
    dense: int
    prefetch_address: int
    """The address of the tile to prefetch."""


class FrameAxis(NamedTuple):
    """One axis of a `Frame`. Position i of the tile is element ``corner + i * spacing``."""

    corner: int
    spacing: int
    low: int
    high: int
    """The tile may touch the elements from `low` up to `high`."""
    stride: int
    # The current box covers `size` positions from `first` on.
    first: int
    size: int
    staged_stride: int
    """The stride of the box in bytes, if it is staged."""
    step: int
    """The stride of the box in bytes, as it was really opened."""


class Patch(NamedTuple):
    """Where a kernel finds some rows in the user's format, and which rows it should prefetch."""

    start: int
    pitch: int
    """The bytes from one row to the next."""
    prefetch_start: int
    prefetch_pitch: int


# The driver of a transform reads the following records.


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


# The driver of a direct sum reads the following records.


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


# The offsets in a thread's scratch, in bytes. They leave room for NumPy's limit of 64 axes.
SCALE = 128  # The factor that the leaf applies.
TILE = 256  # The digits of the tile's number.
COLUMN = 768  # The position of the current column.
SUMMATION = 1280
FRAMES = range(1536, 15552, 4672)
X_FRAME, H_FRAME, Y_FRAME = FRAMES
BLOCK_FRAME = FRAMES.stop  # The frame that shows a tile which is staged whole.
TERMS = 20 << 10  # The `Term` records of a tile.
STAGING = 21 << 10  # From here on, each driver has a layout of its own.
