"""The tables that Python writes and generated code reads. Every field is a 64-bit integer."""

import array
from collections.abc import Iterable
from typing import Any, NamedTuple, get_args

from numpy.typing import NDArray

from pac_array._engines.simd.memory import address_of
from pac_array._problem import Boundary

DOUBTFUL = -1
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


class Holder:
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
    """What to return otherwise. It starts at 0, and a converter may make it `DOUBTFUL`."""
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
    """For each axis a `JobAxis`, and then a `ViewAxis` for each of x, h and y."""
    schedule: int
    """A `Schedule`, or for a direct sum a `Stencil`."""
    ndim: int
    outer: int
    """How many leading axes are batches that a tile is one element thick in."""
    x_view: int = 0
    h_view: int = 0
    y_view: int = 0
    streaming: int = 0
    """Whether each tile is one short run of its array, which the tile before should prefetch."""
    x_leaf: int = 0
    h_leaf: int = 0
    unit_bytes: int = 0
    """The distance between the spectra of two units; 0 when each is used as soon as it is made."""


class JobAxis(NamedTuple):
    """The tiles along one axis."""

    tiles: int
    spectrum_stride: int


class View(NamedTuple):
    """A user's array, as tiles see it."""

    convert: int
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
    ahead: int = 0
    """The bytes from a row in use to what should be prefetched."""
    next_tile: int = 0
    """The bytes from this tile to the one to prefetch: the next, or for a result the same."""


class ViewAxis(NamedTuple):
    """Position i of tile t is element ``origin + t * step + i``."""

    extent: int
    stride: int
    origin: int
    step: int


AXIS_WORDS = len(JobAxis._fields) + 3 * len(ViewAxis._fields)
"""The size of one row of `Binding.axes`."""


class FrameAxis(NamedTuple):
    """A `ViewAxis` aimed at one tile: elements from `low` up to `high` may be touched."""

    corner: int
    low: int
    high: int
    stride: int


class Pending(NamedTuple):
    """A piece of a staged row that has yet to be copied to the result."""

    source: int
    target: int
    elements: int


class Schedule(NamedTuple):
    """How one tile is split.

    The outer pass takes the tile a column at a time through its first `depth` levels. That leaves
    `rows` independent blocks, which `children` calls then finish depth first.
    """

    levels: int
    depth: int
    column_axes: int
    """A `ColumnAxis` for each axis that is not outer."""
    offsets: int
    """For each row of a column, its position along those axes, in the order they are read."""
    groups: int
    """The number of first butterflies in a column."""
    group_rows: int
    segment: int
    """The width of a column, in vectors."""
    segments: int
    row_vectors: int
    lanes: int
    vector_bytes: int
    rows: int
    row_stride: int
    children: int
    child_period: int
    probe: int
    probe_vectors: int
    scale: int
    staging_stride: int
    buffer: int
    """Where in the scratch a column lies between two levels."""
    next_child: int
    """How far ahead of itself the leaf prefetches the work array."""
    x_work: int
    h_work: int
    """Where in the scratch the tiles of x and h lie, if one thread takes them alone."""


class ColumnAxis(NamedTuple):
    """One axis of the outer pass."""

    columns: int
    reach: int
    """The largest offset of a row."""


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


class Stencil(NamedTuple):
    """Which rows of one tile are summed directly. Its `RowSizes` follow it."""

    offsets: int
    """The position of each input row."""
    results: int
    """For each output row, the byte offset of its first input row among the row addresses."""
    result_offsets: int
    result_rows: int
    planes: int
    """For each plane of the filter, how much further its input lies among the row addresses."""
    plane_count: int
    tap_rows: int


class RowSizes(NamedTuple):
    """All of a direct sum that depends on the last axis."""

    kernel: int
    height: int
    """How many output rows the kernel takes at a time."""
    width: int = 0
    result_width: int = 0
    tap_count: int = 0
    staging_stride: int = 0
    addresses: int = 0
    """Where in the scratch the row addresses lie."""


# The layout of a thread's scratch, in bytes. NumPy arrays have at most 64 axes.
TILE, COLUMN = 256, 768
X_FRAME, H_FRAME, Y_FRAME = 1280, 3392, 5504
MAX_ROWS = 64
ROWS, PENDING = 7616, 8128
UNIT_BYTES = 16 << 10  # A unit and its spectrum fit the smallest first-level cache in use.
UNIT_SPECTRUM = 10 << 10
STAGING = UNIT_SPECTRUM + UNIT_BYTES + (2 << 10)
