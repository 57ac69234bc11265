"""Convolving a stream with no delay, by parts of the filter that grow with their lag.

The head of the filter meets every chunk. The taps from L up to 8 L reach no output sooner than L
samples later, so that part runs once in L samples, and yields its share of the next L outputs. Each
part is an overlap-save step on the samples it remembers, and hands them on to the next.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pac_array._arrays import Array, dtype_name, namespace, zeros
from pac_array._math.numbers import round_up
from pac_array._methods.integers import add_exactly

# Each part costs the same for each sample; a larger ratio means fewer of them, and longer ones.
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
        block = self._parts[0].block
        period = self._parts[1].block if state.tails else 0
        return min(block, period - state.position % period) if period else block

    def step(self, state: State, piece: Array) -> tuple[State, Array]:
        """Return the state after a piece that there is room for, and as many outputs."""
        xp, parts, count = namespace(piece), self._parts, piece.shape[-1]
        pieces = [state.histories[0], piece]
        if count < parts[0].block:
            shape = (*piece.shape[:-1], parts[0].block - count)
            pieces.append(zeros(shape, dtype_name(piece), piece))
        window = xp.concat(pieces, axis=-1)
        y = self._convolvers[0](window[..., 1:])[..., :count]
        if state.tails:
            y = self._add(y, state.tails[0], state.position % parts[1].block)

        position = state.position + count
        histories = [window[..., count : count + parts[0].stop]]
        for part, history in zip(parts[1:], state.histories[1:], strict=True):
            if position % part.block:
                break
            histories.append(xp.concat([history[..., part.block :], histories[-1]], axis=-1))
        ran = len(histories)
        tails = self._tails(position, histories, state.tails[ran - 1 :])
        return State(position, (*histories, *state.histories[ran:]), tails), y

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
        return add_exactly(lambda a, b: a + b, y, share) if self._exact else y + share
