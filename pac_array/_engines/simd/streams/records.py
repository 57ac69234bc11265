"""The records of a compiled stream. As in `runtime/records.py`, every field is a 64-bit integer.

    Stream -> a UserRows for the chunk and one for the result
           -> a TierState for each tier -> its task lists, each a run of TaskRecords

Python writes them all. The driver then changes the fields that are marked as its own. Offsets and
strides are in bytes, and lengths are in samples.
"""

from typing import NamedTuple


class Stream(NamedTuple):
    """All that the built-in needs. It is the built-in's table."""

    dtype: int
    """The address of NumPy's dtype object for the chunks and the results."""
    item_bytes: int
    chunk: int
    result: int
    """The addresses of the `UserRows` of the chunk and of the result."""
    limit: int
    """The address of a real number. A chunk with a sample of greater magnitude is declined."""
    longest: int
    """A longer chunk is declined."""
    longest_with_gil: int
    """A longer chunk releases the GIL."""
    history: int
    """A ring of the latest `capacity` samples for each row of the signal."""
    history_stride: int
    capacity: int
    """A power of two."""
    tiers: int
    tiers_end: int
    """The addresses of the first `TierState`, which is the head's, and of the end of the last."""
    fade_length: int
    # The driver's own fields.
    fade_left: int = 0
    """The number of outputs that the fade has still to give."""
    position: int = 0
    """The number of samples so far."""
    busy: int = 0
    """1 while a thread is in the driver, and otherwise 0."""


class UserRows(NamedTuple):
    """Where the rows lie in a chunk, or in a result."""

    ndim: int
    axis: int
    """The axis of time."""
    shape: int
    """The address of `ndim` lengths. The length along the axis of time is not used."""
    row_count: int
    indices: int
    """For each row, ``ndim + 1`` words: the index of the row's first sample, and then an offset
    within that sample, which is 0 unless the row is an imaginary part."""
    starts: int
    """Room for the address of each row in the current call."""
    # The driver's own field.
    stride: int = 0
    """The distance between two samples in the current call."""


class TierState(NamedTuple):
    """One tier, and how far it has come in the current period."""

    size: int
    partitions: int
    lag: int
    """The number of samples from the start of the newer transformed period to that of the current
    period. It is 0 for the head, and `size` for a later tier."""
    outputs: int
    """A ring of outputs for each row of the result. During a fade, the old filter's rows follow."""
    output_stride: int
    output_mask: int
    """The length of that ring, minus 1. The head's holds one period, and a later tier's two."""
    steady_tasks: int
    steady_rate: int
    """The first `TaskRecord` of a period, and the cost of all its tasks for each sample."""
    fading_tasks: int
    fading_rate: int
    """The same during a fade, with the tasks of both filters."""
    forward_tasks: int
    """A task list that only transforms the signal. A restart fills the ring of spectra with it."""
    # The driver's own fields, which it sets when a period starts.
    older: int = 0
    newer: int = 0
    """The offsets, in a row of the history, of the two periods that are transformed."""
    history_mask: int = 0
    """The size of such a row in bytes, minus 1."""
    slot: int = 0
    """The index, in the ring, of those two periods' spectrum. The next slot holds the oldest."""
    output_offset: int = 0
    """Where this period's tasks write in a row of `outputs`."""
    rate: int = 0
    task: int = 0
    item: int = 0
    """The address of the `TaskRecord` to go on with, and the first item that it has not done."""
    credit: int = 0
    """The cost that has fallen due, minus that of the items done."""


class TaskRecord(NamedTuple):
    """One task on one row. A record whose kernel is 0 ends a task list."""

    kernel: int = 0
    items: int = 0
    item_cost: int = 0
    work: int = 0
    """The memory that the task reads or writes besides `row`: usually the tier's work array."""
    row: int = 0
    """The task's row of the history, of the ring of spectra or of the outputs, if it has one."""
    factors: int = 0
    """The twiddles, the spectra of one row of the filter, or its taps."""
    length: int = 0
    """For a stage, the vectors in a chunk of a block. For a direct sum, the number of taps."""
    adding: int = 0
    """Whether the task adds its term to an earlier one."""
