"""The tables of a built-in that convolves. As in `runtime/records.py`, every field is a word.

    Routine, followed by a Step and its Binding for each call of a driver
      -> the one shape that is allowed, or a SizeRule for each axis
      -> a Gather for h, and for integers one for x

An arrow stands for a field that holds a table's address. A field that refers to a dtype holds the
address of that Python object. `shapes.py` explains routines for *one shape* and for *many shapes*.
"""

from typing import NamedTuple

from pac_array._engines.simd.runtime.memory import SCRATCH_BYTES
from pac_array._engines.simd.runtime.records import Binding

# The most axes of a routine for many shapes, which keeps some words on the stack for each axis.
MAX_AXES = 32

# The scratch of a built-in has four parts. `RESIZED_TABLES`, `TAPS` and `SPECTRA` are the offsets
# of the last three, in bytes. Pages that are never touched cost nothing.
DRIVER_BYTES = 4608 << 10  # From offset 0 on, for the drivers.
RESIZED_TABLES = DRIVER_BYTES  # For the tables of one step, if the routine takes many shapes.
TAPS = RESIZED_TABLES + (9 << 10)  # For the copy of h.
TAPS_BYTES = 1 << 20
SPECTRA = TAPS + TAPS_BYTES  # For the spectra of h, or for the two buffers between passes.
SPECTRA_BYTES = SCRATCH_BYTES - SPECTRA

# A *place* is a number by which a `Step` names memory whose address is known only during the call.
# `NOWHERE` starts at address 0, and so takes a whole address as its offset. Only a routine for many
# shapes may use the two buffers. Each has room for as many float64 numbers as y has elements.
NOWHERE, X, Y, SCRATCH, FIRST_BUFFER, SECOND_BUFFER = PLACES = range(6)


class Routine(NamedTuple):
    """What a built-in accepts, and what it then does."""

    x_ndim: int
    x_dtype: int
    x_item_bytes: int
    y_ndim: int
    y_dtype: int
    y_item_bytes: int
    step_count: int
    many_shapes: int = 0
    shapes: int = 0
    """For one shape: the shape of x, its strides, the shape of y and that of h.

    For many shapes: a `SizeRule` for each axis.
    """
    releasing_products: int = 0
    """The GIL is released if the `Shapes.products` of a call is above this."""
    takes_out: int = 1
    may_overlap: int = 0
    """Whether `out` may overlap x, because all of x is read and checked before y is written."""
    h_gather: int = 0
    """The `Gather` that puts the taps in the scratch, or 0 if the steps have a prepared filter."""
    x_gather: int = 0
    """For integers, the `Gather` that converts x in order to find its largest value. Else 0."""
    exact_bits: int = 0
    """For integers, the result is exact if ``max(abs(x)) * max(abs(h)) < 2 ** exact_bits``."""
    most_outputs: int = 0
    most_products: int = 0
    """For many shapes, the limits on the size of y, and on that size times the size of h."""


class Step(NamedTuple):
    """One call of a driver. The driver finds h at `TAPS`, and each other array at its place."""

    driver: int
    portion: int
    check: int
    x_place: int = NOWHERE
    y_place: int = NOWHERE
    spectrum_place: int = NOWHERE
    spectrum_offset: int = 0
    order: int = 0
    """For many shapes, the address of a list: axis i of the binding is axis ``order[i]`` of x."""
    x_item_bytes: int = 0
    y_item_bytes: int = 0
    """For many shapes, the sizes of the elements that the step reads and writes."""
    tiles: int = 0
    """For one shape, the number of tiles."""


STEP_WORDS = len(Step._fields) + len(Binding._fields)
"""The words from one step of a routine to the next."""


class SizeRule(NamedTuple):
    """The sizes that are allowed along one axis, and the outputs that they give.

    The last three fields are those of a `ModeRule`. A prepared filter counts as one tap.
    """

    least_outputs: int
    most_outputs: int
    least_taps: int = 1
    most_taps: int = 1
    samples_per_tap: int = 1
    """There must be at least this many samples for each tap."""
    growth: int = 0
    halves: int = 0
    rounding: int = 0


class Gather(NamedTuple):
    """How to copy an array to the scratch, in C order and in the dtype of the arithmetic.

    A `GatherAxis` follows for each axis of the copy.
    """

    ndim: int
    dtype: int
    source_bytes: int
    """The dtype that the array must have, and the size of its elements."""
    convert: int
    item_bytes: int
    """The size of an element of the copy."""
    conjugates: int


class GatherAxis(NamedTuple):
    """An axis of a copy: its index in the array, and 1 to keep its order or -1 to reverse it."""

    source: int
    direction: int
