"""Convolving a stream with no delay in any array library, by partitioned overlap-save.

A *step* takes a few new samples, and returns an output for each.

The filter is cut into *parts*, which grow longer towards its end. The first part, the *head*, is
applied to the new samples at every step. Each later part holds the taps from some L up to 8 L.
Through those taps, a sample affects no output until L samples later. So the part runs only once
every L samples, and computes its contribution to the next L outputs in advance. The number of
outputs that a part computes in one run is its *hop*.

For 96,000 taps and steps of 256 samples, the parts are:

    taps        0 to  2,048, with a hop of    256 (the head)
    taps    2,048 to 16,384, with a hop of  2,048
    taps   16,384 to 96,000, with a hop of 16,384

Each run of a part is one "valid" convolution of the samples that the part remembers, its *history*.
Time is the last axis of every array. `partition` runs when a stream is set up, and
`PartitionedFilter.advance` runs on every chunk.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.operations import zeros
from pac_array._math.numbers import round_up
from pac_array._values.integers import add_exactly

# The ratio between the ends of consecutive parts. Every part costs about the same for each sample.
# At 96,000 taps, a ratio of 4 was as fast as 8, and 16 was slower.
GROWTH = 8
# The head has at least this many taps, since convolving that many takes less time than the Python
# code of a step.
MIN_HEAD_TAPS = 512


class FilterPart(NamedTuple):
    """The taps ``h[first:stop]``, which give `hop` outputs in each run."""

    first: int
    stop: int
    hop: int
    """For the head, the stream's `block_size`. For a later part, equal to `first`."""


def partition(taps: int, head_hop: int) -> list[FilterPart]:
    """Cut a filter of `taps` taps into parts, each of whose hops divides the next part's hop.

    `head_hop` is the hop of the head. The last part may end at up to twice its usual `stop`, so
    that no short part is left over.
    """
    parts = []
    first = 0
    stop = max(GROWTH * head_hop, round_up(MIN_HEAD_TAPS, head_hop))
    hop = head_hop
    while 2 * stop < taps:
        parts.append(FilterPart(first, stop, hop))
        first = stop
        hop = first
        stop = GROWTH * first
    parts.append(FilterPart(first, taps, hop))
    return parts


class StreamState(NamedTuple):
    """All that a stream remembers. A step makes a new state, so an error leaves the old intact."""

    position: int
    """The number of samples since `PartitionedFilter.start`."""
    histories: tuple[Array, ...]
    """For each part, the `stop` samples that were the newest when that part last ran."""
    pending: tuple[Array, ...]
    """The outputs that were computed in advance, with one array for each convolver after the head.

    ``pending[i - 1]`` covers the current hop of part i. It is the sum of the contributions of part
    i and of all later parts. So the head has to add only ``pending[0]``.
    """


class PartitionedFilter:
    """A filter in parts, with the functions that take a stream from one state to the next.

    ``convolvers[i]`` is the "valid" convolution that gives ``parts[i].hop`` outputs. The filter has
    `taps` taps, and may end before the parts do. A part that it does not reach has no convolver,
    and only keeps its history. `exact` says that the data is integers, whose sums must be checked
    for overflow.
    """

    def __init__(
        self,
        parts: Sequence[FilterPart],
        convolvers: Sequence[Callable[[Array], Array]],
        taps: int,
        exact: bool,
    ) -> None:
        self._parts = parts
        self._convolvers = convolvers
        self._unreached = [1 + max(part.stop - taps, 0) for part in parts]
        """For each part, the number of the oldest samples in its history that no tap reaches."""
        self._exact = exact
        self._head_hop = parts[0].hop
        self._second_hop = parts[1].hop if len(parts) > 1 else 0
        """The hop of the part after the head, or 0 if there is no such part."""

    def start(self, recent: Array) -> StreamState:
        """Return the state of a stream whose newest samples are `recent`, one for each tap."""
        length = recent.shape[-1]
        histories = tuple(recent[..., length - part.stop :] for part in self._parts)
        pending = self._run_later_parts(position=0, histories=histories, pending_of_idle_parts=())
        return StreamState(position=0, histories=histories, pending=pending)

    def recent_samples(self, state: StreamState) -> Array:
        """Return the newest samples, as many as the taps. From these, `start` resumes the stream.

        The history of the last part is long enough, but it lacks the samples that have come since
        that part ran. The histories of the earlier parts supply those.
        """
        xp = namespace(state.histories[0])
        # For each part, the number of samples that have come since it ran. That is 0 for the head.
        ages = [0, *(state.position % part.hop for part in self._parts[1:])]
        oldest_to_newest = [state.histories[-1]]
        for index in reversed(range(len(self._parts) - 1)):
            newer_count = ages[index + 1] - ages[index]
            first_newer = self._parts[index].stop - newer_count
            oldest_to_newest.append(state.histories[index][..., first_newer:])
        # The last history has gained ages[-1] newer samples, so drop that many of the oldest.
        return xp.concat(oldest_to_newest, axis=-1)[..., ages[-1] :]

    def advance(self, state: StreamState, samples: Array) -> tuple[StreamState, Array]:
        """Take one or more new samples, in steps. Return the new state, and an output for each."""
        count = samples.shape[-1]
        if count <= self._max_step(state):
            return self._step(state, samples)
        outputs = []
        start = 0
        while start < count:
            stop = min(start + self._max_step(state), count)
            state, y = self._step(state, samples[..., start:stop])
            outputs.append(y)
            start = stop
        return state, namespace(samples).concat(outputs, axis=-1)

    def _max_step(self, state: StreamState) -> int:
        """Return the most samples that the next step can take.

        That is one hop of the head, or fewer if a later part is due to run before then.
        """
        if self._second_hop == 0:
            return self._head_hop
        until_next_run = self._second_hop - state.position % self._second_hop
        return min(self._head_hop, until_next_run)

    def _step(self, state: StreamState, new_samples: Array) -> tuple[StreamState, Array]:
        """Take at most `_max_step` new samples. Return the new state, and an output for each."""
        position, histories, pending = state
        xp = namespace(new_samples)
        count = new_samples.shape[-1]

        # The head always computes a full hop, so a short step is padded with zeros.
        to_join = [histories[0], new_samples]
        if count < self._head_hop:
            padding_shape = (*new_samples.shape[:-1], self._head_hop - count)
            to_join.append(zeros(padding_shape, dtype_name(new_samples), new_samples))
        joined = xp.concat(to_join, axis=-1)
        y = self._convolvers[0](joined[..., self._unreached[0] :])
        if count < self._head_hop:
            y = y[..., :count]
        new_histories = [joined[..., count : count + self._parts[0].stop]]
        if pending:  # It is empty if the head has all the taps.
            y = self._add_pending(y, pending[0], position % self._second_hop)

        position += count
        if self._second_hop and position % self._second_hop == 0:
            # Each hop divides the next, so the parts that are due are the first few. The samples
            # that have come since a part ran are exactly the new history of the part before it.
            for part, history in zip(self._parts[1:], histories[1:], strict=True):
                if position % part.hop == 0:
                    still_needed = history[..., part.hop :]
                    new_histories.append(xp.concat([still_needed, new_histories[-1]], axis=-1))
            pending_of_idle_parts = pending[len(new_histories) - 1 :]
            pending = self._run_later_parts(position, new_histories, pending_of_idle_parts)
        # The parts that did not run keep their histories.
        histories = (*new_histories, *histories[len(new_histories) :])
        return StreamState(position, histories, pending), y

    def _run_later_parts(
        self, position: int, histories: Sequence[Array], pending_of_idle_parts: tuple[Array, ...]
    ) -> tuple[Array, ...]:
        """Run the parts after the head that are due, and return the new `StreamState.pending`.

        `histories` are those of the head and of the parts that are due. The parts after those are
        idle, and keep their pending outputs. The parts run last to first, because each adds in the
        pending outputs of the next.
        """
        pending = pending_of_idle_parts
        for index in range(min(len(histories), len(self._convolvers)) - 1, 0, -1):
            outputs = self._convolvers[index](histories[index][..., self._unreached[index] :])
            if pending:
                offset = position % self._parts[index + 1].hop
                outputs = self._add_pending(outputs, pending[0], offset)
            pending = (outputs, *pending)
        return pending

    def _add_pending(self, y: Array, pending: Array, offset: int) -> Array:
        """Add the outputs of `pending` from `offset` on to `y`, which may be overwritten."""
        contribution = pending[..., offset : offset + y.shape[-1]]
        if self._exact:
            return add_exactly(lambda a, b: a + b, y, contribution)
        with np.errstate(invalid="ignore"):  # Infinities of opposite signs rightly give a NaN.
            y += contribution  # y has just been computed, so it belongs to no state yet.
        return y
