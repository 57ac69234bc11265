"""The records that Python writes and generated code reads. Every field is a 64-bit integer.

Each named tuple here defines a memory layout. Python builds instances and puts them in a `Table`,
and a kernel reads the fields through `builder.Record`. A field that refers to another record, to an
array or to a kernel holds its address, with 0 for none. Strides and sizes in bytes say so.

    Call -> Binding -> a View for each array
                    -> a ViewAxis for each array and axis, and a JobLoop for each loop over tiles
                    -> the table of the driver, from `fft/records.py` or `direct/records.py`

Every driver reads these records. Generated code itself writes `Frame`, `FrameAxis` and `Patch`, in
the scratch.
"""

import array
import struct
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, get_args

from numpy.typing import NDArray

from pac_array._engines.simd.runtime.memory import address_of
from pac_array._problem import Boundary

UNCERTAIN = -1
"""The outcome of a retry pass that read an infinity as zero, or whose divisor was too small."""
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

    def copy(self) -> "Table":
        """Return a table of the same words at another address."""
        table = Table.__new__(Table)
        table.words = self.words[:]
        table.address, _ = table.words.buffer_info()
        table.nbytes = self.nbytes
        return table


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
    # If one of the next three addresses is 0, the driver uses a place in the scratch.
    spectrum: int
    """The stored spectra, or for a direct sum the taps."""
    x_work: int
    h_work: int
    """The work arrays of x and of h."""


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
    """Whether the caller sees the spectrum. If not, real data may skip conjugate children."""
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
    """Whether a box that lies within the array can be used in place."""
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


# The offsets in a thread's scratch, in bytes. They leave room for NumPy's limit of 64 axes.
SCALE = 128  # The factor that the leaf applies.
TILE = 256  # The digits of the tile's number.
COLUMN = 768  # The position of the current column.
SUMMATION = 1280  # The record that the driver of a direct sum passes to its kernel.
FRAMES = range(1536, 15552, 4672)  # Three frames, each with room for 64 `FrameAxis` records.
X_FRAME, H_FRAME, Y_FRAME = FRAMES
STAGED_TILE_FRAME = FRAMES.stop  # The frame that shows a tile which is staged whole.
TERMS = 20 << 10  # The `Term` records of a tile.
STAGING = 21 << 10  # From here on, each driver has a layout of its own.
