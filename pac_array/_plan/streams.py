"""The plan of a compiled stream: non-uniformly partitioned overlap-save, as plain data.

The filter is cut into *partitions*, whose sizes are powers of two. The partitions of one size P
form a *tier*. A tier cuts the signal into *periods* of P samples, and keeps a ring with one
spectrum for each of its partitions (a frequency-domain delay line). A spectrum is the transform of
two consecutive periods. So each period costs one forward transform, one product for each
partition, and one inverse transform.

The first tier, the *head*, starts at tap 0. It does all of that work whenever samples arrive, on
the current period as it stands, so the stream has no latency. A later tier starts at tap 2 P.
Through its taps, the period that has just ended affects no output of the period that now begins.
The tier therefore has P samples of time for its work, and does an equal share with each sample.

For 96,000 taps and chunks of 256 samples, the tiers may be:

    taps      0 to  2,048     8 partitions of   256 (the head)
    taps  2,048 to 16,384    14 partitions of 1,024
    taps 16,384 to 96,000    10 partitions of 8,192

A short filter has only a *direct* head, which computes the sums themselves.

All arithmetic is on *rows* of real numbers: a channel of a real signal, or the real or the
imaginary part of a channel of a complex one. Each row of the result is a sum of *terms*, and a
term is one row of the signal convolved with one row of the filter.
"""

from typing import Literal, NamedTuple

from pac_array._plan.blocking import RegisterLeaf
from pac_array._problem import Shape

# A product and a direct sum keep this many vectors of sums in registers, which hides the latency of
# a multiply-add. Such vectors of a spectrum are a *bundle*.
BUNDLE_VECTORS = 4


class StreamLayout(NamedTuple):
    """The axes of a stream's chunks and results. Channels are the axes other than that of time."""

    chunk_channels: Shape
    all_channels: Shape
    """The channels of a chunk, broadcast with those of the filter."""
    result_channels: Shape
    summed: tuple[int, ...]
    """The axes of `all_channels` that are summed, and so are not among `result_channels`."""
    chunk_axis: int
    result_axis: int
    """The axis of time in a chunk and in a result. Neither is negative."""


class StreamProblem(NamedTuple):
    """What a stream computes, without its filter."""

    layout: StreamLayout
    dtype: str
    """The dtype of the stored samples and of the sums."""
    block_size: int
    history: int
    """The number of past samples to keep. No filter of the stream has more taps."""


class RowCounts(NamedTuple):
    """The numbers of rows of the signal and of the result, and of terms in a row of the result."""

    inputs: int
    outputs: int
    terms: int


TaskKind = Literal["split", "split leaf", "product", "merge leaf", "merge", "window", "direct sum"]
"""What a task does, and what one of its items is.

    "split", "merge"             one stage of a transform       a butterfly on whole vectors
    "split leaf", "merge leaf"   the last splits, first merges  a group of the register leaf
    "product"                    one term, over all partitions  a bundle of frequencies
    "window"                     copy what a direct sum reads   a vector
    "direct sum"                 one term, over all taps        a bundle of outputs
"""


class Task(NamedTuple):
    """A loop over `items` equal items of work on one row, which can pause after any item."""

    kind: TaskKind
    items: int
    item_cost: int
    """The estimated time of an item, in picoseconds."""
    stage: int = 0
    """For a split or a merge, the index into `Tier.radices`."""

    @property
    def cost(self) -> int:
        """The estimated time of all items, in picoseconds."""
        return self.items * self.item_cost


class Tier(NamedTuple):
    """Some partitions of `size` taps each, from tap `first` on, and the tasks of one period."""

    first: int
    size: int
    partitions: int
    lanes: int
    """The length of the tier's vectors. A small transform cannot fill the CPU's widest."""
    radices: tuple[int, ...]
    """The stages above the leaf, outermost first. A direct head has none."""
    forward: tuple[Task, ...]
    """The tasks for each row of the signal."""
    term: Task
    """The task for each term of each row of the result."""
    inverse: tuple[Task, ...]
    """The tasks that finish each row of the result."""

    @property
    def is_direct(self) -> bool:
        """Whether the tier sums directly. Its one partition is then the whole filter."""
        return not self.radices

    def period_cost(self, rows: RowCounts) -> int:
        """Return the estimated time of one period's tasks, in picoseconds."""
        forward = sum(task.cost for task in self.forward)
        inverse = sum(task.cost for task in self.inverse)
        return rows.inputs * forward + rows.outputs * (rows.terms * self.term.cost + inverse)


class StreamPlan(NamedTuple):
    """The tiers of a stream, the head first."""

    tiers: tuple[Tier, ...]
    sample_nanoseconds: float
    """The estimated time for each sample of a long chunk, with all of its channels."""
    longest_chunk: int
    """A longer chunk is quicker in one ordinary convolution, after which the stream restarts."""


def leaf_shape(lanes: int) -> RegisterLeaf:
    """Return the leaf of every tier with these lanes.

    The leaf's radices multiply to lanes^2 / 2. So even the smallest tier, of lanes^2 points, has a
    stage above the leaf, and that stage reads the samples or writes the outputs.
    """
    return RegisterLeaf(vectors=lanes, first_radix=lanes // 2, second_radix=lanes)


def bundle_vectors(lanes: int) -> int:
    """Return the number of vectors in a bundle, which must fit a leaf's group of `lanes`."""
    return min(BUNDLE_VECTORS, lanes)
