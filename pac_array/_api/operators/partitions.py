"""Convolving a stream with no delay, by parts of the filter that grow with their lag.

The head of the filter meets every chunk. The taps from L up to 8 L reach no output sooner than L
samples later, so that part runs once in L samples, and yields its share of the next L outputs. Each
part is an overlap-save step on the samples it remembers, and hands them on to the next.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.operations import zeros
from pac_array._math.numbers import round_up
from pac_array._values.integers import add_exactly

# Each part costs about the same for each sample. At 96,000 taps, 4 was as fast and 16 slower.
GROWTH = 8
# A head this long takes less time than the Python around it.
SHORTEST_HEAD = 512


class Part(NamedTuple):
    """The taps from `first` up to `stop`, which give `block` outputs at a time."""

    first: int
    stop: int
    block: int

    @property
    def samples(self) -> int:
        """How many samples these outputs depend on."""
        return self.stop - self.first + self.block - 1


def partition(taps: int, block: int) -> list[Part]:
    """Cut a filter into parts. The last takes up to twice its share, to leave no small rest."""
    parts, first, stop = [], 0, max(GROWTH * block, round_up(SHORTEST_HEAD, block))
    while 2 * stop < taps:
        parts.append(Part(first, stop, first or block))
        first, stop = stop, GROWTH * stop
    return [*parts, Part(first, taps, first or block)]


class State(NamedTuple):
    """Where a stream stands. It is replaced and never changed, so an error leaves it whole."""

    position: int
    histories: tuple[Array, ...]
    """For each part, the last `stop` samples as of its latest run."""
    tails: tuple[Array, ...]
    """For each part after the head, what it and the later ones add to its current block."""


class Partitioned:
    """The steps of a stream. Each of `convolvers` takes a part's samples to its outputs."""

    def __init__(
        self, parts: Sequence[Part], convolvers: Sequence[Callable[[Array], Array]], exact: bool
    ) -> None:
        self._parts, self._convolvers, self._exact = parts, convolvers, exact
        self._block, self._period = parts[0].block, parts[1].block if parts[1:] else 0

    def start(self, recent: Array) -> State:
        """Return the state after these samples, of which there are as many as taps."""
        histories = tuple(recent[..., recent.shape[-1] - part.stop :] for part in self._parts)
        return State(0, histories, self._tails(0, histories, ()))

    def recent(self, state: State) -> Array:
        """Return the samples that `start` needs to go on from a state."""
        xp, pieces = namespace(state.histories[0]), [state.histories[-1]]
        lags = [0, *(state.position % part.block for part in self._parts[1:])]
        for index in reversed(range(len(lags) - 1)):
            first = self._parts[index].stop - (lags[index + 1] - lags[index])
            pieces.append(state.histories[index][..., first:])
        return xp.concat(pieces, axis=-1)[..., lags[-1] :]

    def room(self, state: State) -> int:
        """Return how many samples the next step can take."""
        return (
            min(self._block, self._period - state.position % self._period)
            if self._period
            else self._block
        )

    def step(self, state: State, piece: Array) -> tuple[State, Array]:
        """Return the state after a piece that there is room for, and as many outputs."""
        (position, histories, tails), xp, count = state, namespace(piece), piece.shape[-1]
        pieces = [histories[0], piece]
        if count < self._block:
            pieces.append(zeros((*piece.shape[:-1], self._block - count), dtype_name(piece), piece))
        window = xp.concat(pieces, axis=-1)
        y = self._convolvers[0](window[..., 1:])
        y = y if count == self._block else y[..., :count]
        fresh = [window[..., count : count + self._parts[0].stop]]
        if tails:
            y = self._add(y, tails[0], position % self._period)

        position += count
        if tails and position % self._period == 0:
            for part, history in zip(self._parts[1:], histories[1:], strict=True):
                if position % part.block == 0:
                    fresh.append(xp.concat([history[..., part.block :], fresh[-1]], axis=-1))
            tails = self._tails(position, fresh, tails[len(fresh) - 1 :])
        return State(position, (*fresh, *histories[len(fresh) :]), tails), y

    def _tails(
        self, position: int, histories: Sequence[Array], later: tuple[Array, ...]
    ) -> tuple[Array, ...]:
        """Run the parts that have these new histories, in front of the `later` ones' tails."""
        for index in range(len(histories) - 1, 0, -1):
            tail = self._convolvers[index](histories[index][..., 1:])
            if later:
                tail = self._add(tail, later[0], position % self._parts[index + 1].block)
            later = (tail, *later)
        return later

    def _add(self, y: Array, tail: Array, offset: int) -> Array:
        share = tail[..., offset : offset + y.shape[-1]]
        if self._exact:
            return add_exactly(lambda a, b: a + b, y, share)
        y += share  # It is a fresh result, so no state has it yet.
        return y
