"""The filter for a signal that arrives in chunks."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pac_array._api import pickling
from pac_array._api.checks.arguments import Axes, as_eager, as_integers, as_selection, follow
from pac_array._api.checks.options import result_dtypes
from pac_array._api.convolve import convolve
from pac_array._api.convolver import Convolver
from pac_array._api.operators.partitions import Partitioned, State, partition
from pac_array._arrays.dispatch import (
    copy,
    detached,
    device,
    library,
    namespace,
    on_its_device,
    placement,
    scopes,
    stream_safe,
)
from pac_array._arrays.dtypes import cast, dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.operations import zeros
from pac_array._frameworks import bridges
from pac_array._problem import Shape

# A step is mostly Python, and is reckoned at this many samples of one large call.
STEP_SAMPLES = 4096


class _Signal(NamedTuple):
    """What the first chunk fixes."""

    place: Hashable
    channels: Shape
    dtype: str
    """The dtype of the results."""


class _Filters(NamedTuple):
    """The parts of the filter, prepared for one kind of signal."""

    signal: _Signal
    steps: Partitioned
    kept: str
    """The dtype in which samples are remembered."""


class StreamingConvolver:
    """A long filter for a signal that arrives in chunks, with no added latency.

    The first chunk fixes the channels, the library and the dtype of the results, until `flush`.
    Memory is a few times the filter's. It pickles, in the middle of a signal too. One thread at a
    time may use it.

    Parameters
    ----------
    h : array
        The filter, along the last axis. Any axes in front broadcast with the channels.
    block_size : int
        The chunk length to be fastest at. Every other length works too.
    sum_axes : int or sequence of int, optional
        Axes of the broadcast channels to sum over, as in `convolve`.

    Examples
    --------
    >>> from pac_array import StreamingConvolver
    >>> stream = StreamingConvolver([1, 1, 1], block_size=2)
    >>> stream.process([1, 2]), stream.process([3, 4, 5]), stream.flush()
    (array([1, 3]), array([ 6,  9, 12]), array([9, 5]))
    """

    @bridges.uncompiled
    @on_its_device(1)
    def __init__(self, h: Array, /, block_size: int, *, sum_axes: Axes = None) -> None:
        h = copy(as_eager(h, "h", h))
        if h.ndim == 0 or h.shape[-1] == 0:
            raise ValueError(f"h has shape {tuple(h.shape)}. Pass taps along its last axis.")
        xp = namespace(h)
        if h.dtype != xp.bool and not xp.all(xp.isfinite(h)):
            raise ValueError("h holds a NaN or an infinity, which would spoil all. Remove it.")
        if np.iterable(block_size) or as_integers("block_size", block_size)[0] < 1:
            raise ValueError(f"block_size={block_size!r} is not valid. Pass a positive integer.")
        self._h, self._block_size = stream_safe(h), int(block_size)
        self._sum_axes = as_selection(None, sum_axes)[1]
        self._filters: _Filters | None = None
        self._scopes = scopes()
        self._state: State | None = None
        self._plain: Hashable = None
        """The shape and dtype of a NumPy chunk that needs no further check or conversion."""

    def __repr__(self) -> str:
        return f"<StreamingConvolver with h {tuple(self._h.shape)}, blocks of {self._block_size}>"

    def process(self, chunk: Array, /) -> Array:
        """Take the next samples along the last axis, and return as many.

        A chunk that is refused leaves the stream as it was.
        """
        filters, state = self._filters, self._state
        if (
            filters
            and state
            and type(chunk) is np.ndarray
            and (chunk.shape, chunk.dtype) == self._plain
        ):
            self._state, y = self._advance(filters, state, chunk)
            return y
        return self._process_any(chunk)

    @bridges.uncompiled
    @on_its_device(1)
    def _process_any(self, chunk: Array) -> Array:
        chunk = as_eager(chunk, "chunk", self._h)
        filters, state = self._filters_for(chunk), self._state
        if dtype_name(chunk) != filters.kept:
            chunk = _converted(chunk, filters.kept)
        state, y = self._advance(filters, state or self._silence(filters, chunk), chunk)
        own = library(y)
        if not own.readable(y) and own.scope() != self._scopes.get(own.name):
            raise TypeError(
                "chunk is being traced, as by jax.jit or torch.export, and a trace would freeze "
                "the state of this stream. Call process outside it, or make the stream inside it."
            )
        if filters.signal.dtype != filters.kept:
            y = cast(y, filters.signal.dtype)
        self._filters, self._state, self._plain = filters, state, None
        if type(chunk) is np.ndarray and filters.signal.dtype == filters.kept:
            self._plain = chunk.shape, chunk.dtype
        return y

    def flush(self) -> Array:
        """Return the ``taps - 1`` samples that ring on, and be ready for a new signal."""
        like = self._h if self._state is None else self._state.histories[0]
        dtype = self._filters.signal.dtype if self._filters and self._state else None
        shape = (*like.shape[:-1], self._h.shape[-1] - 1)
        silence = on_its_device(2)(zeros)
        y = self.process(silence(shape, dtype or dtype_name(like), like))
        self._state = None
        return y

    def _filters_for(self, chunk: Array) -> _Filters:
        """Check a chunk against the signal so far, and return the filters for it."""
        if chunk.ndim == 0:
            raise ValueError("chunk is a scalar. Pass an array with samples along its last axis.")
        names = dtype_name(chunk), dtype_name(self._h)
        place, channels = placement(chunk, self._h), tuple(chunk.shape[:-1])
        if self._filters is None or self._state is None:
            signal = _Signal(place, channels, result_dtypes(names, chunk)[0])
            same = self._filters is not None and self._filters.signal == signal
            return self._filters if self._filters and same else self._prepare(signal, chunk)
        signal = self._filters.signal
        if channels != signal.channels:
            raise ValueError(
                f"chunk has shape {tuple(chunk.shape)}, and the stream's channels are "
                f"{signal.channels}. Keep them, with samples last, or flush() first."
            )
        if place != signal.place:
            raise TypeError(
                f"chunk is a {type(chunk).__name__} on {device(chunk)}, unlike the earlier "
                "ones. Keep to their library and device, or flush() first."
            )
        if result_dtypes((*names, signal.dtype), chunk)[0] != signal.dtype:
            raise TypeError(
                f"chunk has dtype {names[0]}, which the stream's {signal.dtype} cannot hold. "
                "Convert it, or flush() first."
            )
        return self._filters

    def _prepare(self, signal: _Signal, like: Array) -> _Filters:
        try:
            np.broadcast_shapes(signal.channels, tuple(self._h.shape[:-1]))
        except ValueError:
            raise ValueError(
                f"chunk has shape {tuple(like.shape)}, and its channels do not broadcast with "
                f"those of h, {tuple(self._h.shape)}. Put channels first and samples last."
            ) from None
        exact = signal.dtype.startswith("int")
        kept = signal.dtype if exact else result_dtypes((signal.dtype,), like)[1]
        h, parts = follow(self._h, like), partition(self._h.shape[-1], self._block_size)
        convolvers = [
            Convolver(
                h[..., part.first : part.stop],
                (*signal.channels, part.samples),
                "valid",
                dtype=kept,
                axes=-1,
                sum_axes=self._sum_axes,
                workers=1,  # Waiting for another thread is what makes a chunk late.
            )
            for part in parts
        ]
        return _Filters(signal, Partitioned(parts, convolvers, exact), kept)

    def _silence(self, filters: _Filters, like: Array) -> State:
        shape = (*filters.signal.channels, self._h.shape[-1])
        return filters.steps.start(zeros(shape, filters.kept, like))

    def _advance(self, filters: _Filters, state: State, chunk: Array) -> tuple[State, Array]:
        steps, count = filters.steps, chunk.shape[-1]
        if count <= steps.room(state) and count:
            return steps.step(state, chunk)
        xp, taps = namespace(chunk), self._h.shape[-1]
        if count == 0:
            channels = np.broadcast_shapes(filters.signal.channels, tuple(self._h.shape[:-1]))
            summed = {n % (len(channels) + 1) for n in self._sum_axes or ()}
            shape = *(length for n, length in enumerate(channels) if n not in summed), 0
            return state, zeros(shape, filters.kept, chunk)
        if count // self._block_size * STEP_SAMPLES > 2 * taps + count:
            window = xp.concat([steps.recent(state), chunk], axis=-1)
            y = convolve(
                window[..., 1:], self._h, "valid", axes=-1, sum_axes=self._sum_axes, workers=1
            )
            return steps.start(copy(window[..., count:])), y
        outputs, done = [], 0
        while done < count:
            stop = min(done + steps.room(state), count)
            state, y = steps.step(state, chunk[..., done:stop])
            outputs.append(y)
            done = stop
        return state, xp.concat(outputs, axis=-1)

    def __getstate__(self) -> dict[str, Any]:
        recent = dtype = None
        if self._filters and self._state:
            recent = copy(detached(self._filters.steps.recent(self._state)))
            dtype = self._filters.signal.dtype
        h = detached(self._h)
        return pickling.stored(
            h=h, block_size=self._block_size, recent=recent, dtype=dtype, sum_axes=self._sum_axes
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = pickling.opened(state, "StreamingConvolver")
        StreamingConvolver.__init__(
            self, fields["h"], fields["block_size"], sum_axes=fields["sum_axes"]
        )
        if (recent := fields["recent"]) is not None:
            place = placement(recent, self._h)
            signal = _Signal(place, tuple(recent.shape[:-1]), fields["dtype"])
            self._filters = self._prepare(signal, recent)
            self._state = self._filters.steps.start(recent)


def _converted(chunk: Array, dtype: str) -> Array:
    converted = cast(chunk, dtype)
    if dtype_name(chunk) == f"u{dtype}" and namespace(chunk).any(converted < 0):
        raise OverflowError(f"chunk has values outside {dtype}. Convert it to floats.")
    return converted
