"""The tables that Python writes and generated code reads. Every field is a 64-bit integer."""

import array
from collections.abc import Iterable
from typing import Any, NamedTuple, get_args

from numpy.typing import NDArray

from pac_array._engines.simd.runtime.memory import address_of
from pac_array._problem import Boundary

UNCERTAIN = -1
BOUNDARIES: tuple[Boundary, ...] = get_args(Boundary)


class Table:
    """Rows of integers at a fixed address."""

    __slots__ = ("address", "nbytes", "words")

    def __init__(self, rows: Iterable[Iterable[int]]) -> None:
        words: list[int] = []
        for row in rows:
            words += row
        self.words = array.array("q", words)
        self.address, count = self.words.buffer_info()
        self.nbytes = 8 * count


class KeepAlive:
    """Keeps tables and arrays alive for the records that point to them."""

    def __init__(self) -> None:
        self._held: list[Table | NDArray[Any]] = []
        self.nbytes = 0

    def keep(self, table: Table | NDArray[Any] | None) -> int:
        """Hold on to a table and return its address, or 0 for none."""
        if table is None:
            return 0
        self._held.append(table)
        self.nbytes += table.nbytes
        return table.address if isinstance(table, Table) else address_of(table)


class Call(NamedTuple):
    """One call into generated code. It lies at the start of the calling thread's scratch."""

    binding: int
    portion: int
    check: int
    """Whether to stop at an inf or a NaN, and return the number of its tile plus 1."""
    outcome: int
    """What to return otherwise. It starts at 0, and a converter may make it `UNCERTAIN`."""
    first_tile: int
    stop_tile: int
    # The addresses. The driver takes the last three from the scratch, unless they are given.
    x: int
    h: int
    y: int
    spectrum: int
    x_work: int
    h_work: int


class Portion(NamedTuple):
    """The part of each tile to do. Threads share a large tile by going through these in turn."""

    first_entry: int = 0
    stop_entry: int = 0
    first_child: int = 0
    stop_child: int = 0
    first_exit: int = 0
    stop_exit: int = 0


class Binding(NamedTuple):
    """A plan bound to the strides and dtypes of its arrays. An absent view is 0."""

    axes: int
    """For each axis a `ViewAxis` of x, h and y; and then a `JobLoop` for each of `loops`."""
    schedule: int
    """A `Schedule`, or for a direct sum a `Stencil`."""
    ndim: int
    outer: int
    """How many leading axes are batches that a tile is one element thick in."""
    loops: int
    x_view: int = 0
    h_view: int = 0
    y_view: int = 0
    streaming: int = 0
    """Whether each tile is one short run of its array, which the tile before should prefetch."""
    block: int = 0
    """Where in the scratch a tile of a crossed view is staged, if one thread takes it alone."""
    whole_spectrum: int = 0
    """Whether the caller sees the spectrum, so that no child may be skipped."""
    unscaled: int = 0
    """Whether the spectra are stored for a product with those of h, which have the scale."""
    summing: int = 0
    """Whether the leaf multiplies and accumulates. The call's h is then its `Product`."""
    x_leaf: int = 0
    h_leaf: int = 0
    unit_bytes: int = 0
    """The distance between the spectra of two units; 0 when each is used as soon as it is made."""


class JobLoop(NamedTuple):
    """One digit of a tile's number, lowest first, and how it moves the spectrum and each array."""

    steps: int
    axis: int
    spectrum: int
    x: int
    h: int
    y: int


class View(NamedTuple):
    """A user's array, as tiles see it."""

    convert: int
    writes: int
    dense: int
    """Whether kernels can use its rows where they lie."""
    item_bytes: int
    """The size of an element once it is converted."""
    boundary: int
    fill: int
    """A row of the value outside the array."""
    copy: int
    """The converter that copies from that row."""
    zero_outside: int
    """Whether a piece of a tile that lies outside the array needs no arithmetic."""
    crossed: int = 0
    """Whether its elements lie closer along another axis, so that a tile is best copied whole."""
    ahead: int = 0
    """The bytes from a box in use to what should be prefetched."""
    next_box: int = 0
    """The same for a staged box, which has been read whole."""
    next_tile: int = 0
    """The bytes from this tile to the one to prefetch: the next, or for a result the same."""


class ViewAxis(NamedTuple):
    """Position i of a tile that the loops moved by m is element ``origin + m + i * spacing``."""

    extent: int
    stride: int
    origin: int
    share: int
    """If not 0, the tile sees only so many elements from m on."""
    spacing: int


AXIS_WORDS = 3 * len(ViewAxis._fields)
"""The size of one row of `Binding.axes`."""


class Frame(NamedTuple):
    """A `View` aimed at one tile. A `FrameAxis` follows for each axis that is not outer."""

    call: int
    view: int
    last: int
    """The index of the last of those axes."""
    base: int
    dense: int
    coming: int
    """An address worth prefetching."""


class FrameAxis(NamedTuple):
    """Position i of the tile is element ``corner + i * spacing``, from `low` up to `high`."""

    corner: int
    spacing: int
    low: int
    high: int
    stride: int
    # The box: its positions, its stride if it is staged, and its stride as it was opened.
    first: int
    size: int
    staged: int
    step: int


class Patch(NamedTuple):
    """Rows of the user's format as a kernel finds them, and rows for it to prefetch."""

    start: int
    pitch: int
    coming: int
    coming_pitch: int


class Schedule(NamedTuple):
    """How one tile is split.

    The outer pass takes the tile a column at a time through its first `depth` levels. That leaves
    `rows` independent blocks, which are finished depth first, so many `siblings` at a time.
    """

    levels: int
    last_levels: int
    """Those for the last call, which may have fewer siblings."""
    depth: int
    column_axes: int
    """A `ColumnAxis` for each axis that is not outer."""
    offsets: int
    """For each patch of a column, its position along those axes, in the order they are read."""
    groups: int
    """The number of first butterflies in a column."""
    group_patches: int
    vector_bytes: int
    rows: int
    row_stride: int
    siblings: int
    child_period: int
    clear: int
    probe: int
    probe_vectors: int
    scales: int
    """In a word each: the plain scale (after a 1), then each child's, or 0 if it is skipped."""
    next_child: int
    """How far ahead of itself the leaf prefetches the work array."""
    staging_stride: int
    # Places in the scratch.
    patches: int
    staging: int
    buffer: int
    """Where a column lies between two levels."""
    spare: int
    x_work: int
    h_work: int
    """Where the tiles of x and h lie, if one thread takes them alone."""


class ColumnAxis(NamedTuple):
    """One axis of the outer pass."""

    pieces: int
    piece_count: int
    reach: int
    """The largest offset of a patch."""
    length: int
    """That of the whole tile."""


class Segment(NamedTuple):
    """The positions along one axis that a column takes, and how many vectors on they lie."""

    first: int
    size: int
    offset: int
    # Along the last axis: its length in vectors, which hold so many `lines` of a `line`'s points.
    vectors: int = 0
    line: int = 0
    lines: int = 0


class Level(NamedTuple):
    """One stage. A call for block b takes its twiddles at ``b * step`` in each table."""

    split: int
    merge: int
    vectors: int
    """The length of a chunk; in the outer pass, in columns; for the leaf, of the whole unit."""
    blocks: int = 1
    children: int = 0
    """How many calls finish the blocks of this level; 0 for the leaf."""
    carry: int = 0
    """Child k of block b is block ``b * carry + k`` of the next level."""
    fine: int = 0
    fine_step: int = 0
    period: int = 1
    coarse: int = 0
    coarse_step: int = 0
    lines: int = 0
    """The `Lines` of a leaf that turns them."""


class Lines(NamedTuple):
    """The lines of a unit, and the stages that finish them once they are turned."""

    total: int
    scalars: int
    vectors: int
    stages: int
    """A `Level` for each of `depth` stages."""
    depth: int
    twiddles: int
    """Those of one more stage, which goes with the product."""
    buffer: int
    """Where they are turned to, counted from the spare part of the scratch."""


class Product(NamedTuple):
    """One block of a product of matrices of spectra. The first eight fields are its own."""

    rows: int = 0
    columns: int = 0
    terms: int = 0
    adding: int = 0
    """Whether y holds the sum of earlier terms."""
    h: int = 0
    h_first: int = 0
    h_columns: int = 0
    h_terms: int = 0
    """Two tables of offsets from `h`, which add to `h_first`."""
    h_bytes: int = 0
    """The spectra of h are zero outside these."""
    x_row: int = 0
    x_term: int = 0
    y_row: int = 0
    y_column: int = 0
    """Where leaves multiply, y is never stored, and this counts tiles."""
    chunk: int = 0
    """So many bytes of all spectra are done at a time."""


class Term(NamedTuple):
    """How far the two factors of a term lie from the spectrum that a leaf is given."""

    x: int
    h: int


class Stencil(NamedTuple):
    """How a tile is summed directly. The taps along each axis follow it, for each phase.

    Then comes the place in the window of each `listed` sample, likewise along each axis.
    """

    kernel: int
    terms: int
    phases: int
    hop: int
    """The positions of x between two outputs of a row."""
    add: int
    """The kernel that adds one term's outputs to the others'."""
    height: int
    """The fewest output rows that the kernel takes."""
    width: int
    """The fewest outputs in a row."""
    prefetching: int
    staging: int
    """Where in the scratch the boxes are staged, after the lists of planes."""
    listed: int


class Summation(NamedTuple):
    """One call of a direct sum's kernel. A `Patch` of x and one of y follow it."""

    rows: int
    row_bytes: int
    spacing: int
    """The bytes between two samples."""
    hop: int
    taps: int
    tap_count: int
    tap_rows: int
    planes: int
    """For each plane of the filter, last one first, how much further its samples lie."""
    plane_count: int
    prefetching: int
    listed: int
    spare: int
    """Room for the kernel. It starts with the offset of each `listed` sample."""


# The layout of a thread's scratch, in bytes. NumPy arrays have at most 64 axes.
SCALE, TILE, COLUMN, SUMMATION = 128, 256, 768, 1280
X_FRAME, H_FRAME, Y_FRAME = FRAMES = range(1536, 15552, 4672)
BLOCK_FRAME, TERMS, STAGING = FRAMES.stop, 20 << 10, 21 << 10
