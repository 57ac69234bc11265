"""`StreamingConvolver`, which filters a signal that arrives a few samples at a time.

Here a *chunk* is the array that the user passes to `process`, and the *channels* are all its axes
but the last. A *signal* is the chunks from the first one up to `flush`.

This module checks and converts the chunks, and cuts them into *steps* of at most `block_size`
samples. The algorithm of a step, non-uniformly partitioned overlap-save, is in
`operators/partitions.py`. It cuts the filter into *parts*, and has a `Convolver` for each.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pac_array._api import pickling
from pac_array._api.checks.arguments import Axes, as_eager, as_integers, as_selection, to_device_of
from pac_array._api.checks.options import result_dtypes
from pac_array._api.convolve import convolve
from pac_array._api.convolver import Convolver
from pac_array._api.operators.operators import lasting_copy
from pac_array._api.operators.partitions import PartitionedFilter, StreamState, partition
from pac_array._arrays.dispatch import (
    copy,
    current_traces,
    detached,
    device,
    library,
    namespace,
    on_device_of_argument,
    placement,
)
from pac_array._arrays.dtypes import cast, dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.operations import zeros
from pac_array._frameworks import bridges
from pac_array._problem import Shape

# The time of a step, which is mostly Python overhead, is estimated as the time that a large
# `convolve` spends on this many samples.
STEP_COST_IN_SAMPLES = 4096


class _SignalFormat(NamedTuple):
    """What the first chunk fixes for the whole signal."""

    location: Hashable
    """The library and the device, as `placement` gives them."""
    channel_shape: Shape
    result_dtype: str


class _StreamSetup(NamedTuple):
    """The filter, prepared for signals of one format."""

    signal: _SignalFormat
    partitioned: PartitionedFilter
    working_dtype: str
    """The dtype of the stored samples and the sums. It may be more precise than the results."""


class StreamingConvolver:
    """A long filter for a signal that arrives in chunks, with no added latency.

    A chunk has its samples along the last axis, and any axes in front are its channels. The first
    chunk fixes the channels, the array library and the dtype of the results, until `flush`.

    The stream needs a few times as much memory as the filter. It can be pickled, even in the middle
    of a signal. Only one thread at a time may use it.

    Parameters
    ----------
    h : array
        The filter, with its taps along the last axis. Any axes in front broadcast with the
        channels.
    block_size : int
        The chunk length to optimise for. Chunks of any other length work too.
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
    @on_device_of_argument(1)
    def __init__(self, h: Array, /, block_size: int, *, sum_axes: Axes = None) -> None:
        h = lasting_copy(as_eager(h, "h", other_input=h))
        if h.ndim == 0 or h.shape[-1] == 0:
            raise ValueError(f"h has shape {tuple(h.shape)}. Pass taps along its last axis.")
        xp = namespace(h)
        if h.dtype != xp.bool and not xp.all(xp.isfinite(h)):
            raise ValueError("h holds a NaN or an infinity, which would spoil all. Remove it.")
        if np.iterable(block_size) or as_integers("block_size", block_size)[0] < 1:
            raise ValueError(f"block_size={block_size!r} is not valid. Pass a positive integer.")
        self._h = h
        self._block_size = int(block_size)
        _, self._sum_axes = as_selection(select=None, sum_axes=sum_axes)
        self._traces_at_creation = current_traces()
        """By library name, the trace of JAX or torch that was in progress when the stream was made.

        A traced chunk is accepted only from that same trace.
        """
        self._setup: _StreamSetup | None = None
        """None until the first chunk. It outlasts `flush`, in case the next signal is alike."""
        self._state: StreamState | None = None
        """The samples and partial sums that later outputs need. None between signals."""
        self._checked_shape_and_dtype: Hashable = None
        """A NumPy chunk of this shape and dtype needs no check and no conversion."""

    def __repr__(self) -> str:
        return f"<StreamingConvolver with h {tuple(self._h.shape)}, blocks of {self._block_size}>"

    def process(self, chunk: Array, /) -> Array:
        """Take the next samples along the last axis, and return the same number of outputs.

        If a chunk raises an error, the stream stays as it was before that chunk.
        """
        setup = self._setup
        state = self._state
        if (
            setup is not None
            and state is not None
            and type(chunk) is np.ndarray
            and (chunk.shape, chunk.dtype) == self._checked_shape_and_dtype
        ):
            self._state, y = self._advance(setup, state, chunk)
            return y
        return self._check_and_process(chunk)

    def flush(self) -> Array:
        """End the signal, and return the last ``h.shape[-1] - 1`` outputs of its convolution.

        The next chunk starts a new signal.
        """
        # The last outputs are those of taps - 1 more samples, all zero. `like` gives those zeros
        # their library, device and channels.
        if self._setup is None or self._state is None:  # No signal has started.
            like = self._h
            dtype = dtype_name(self._h)
        else:
            like = self._state.histories[0]  # The latest samples of the signal.
            dtype = self._setup.signal.result_dtype
        shape = (*like.shape[:-1], self._h.shape[-1] - 1)
        zeros_on_device = on_device_of_argument(2)(zeros)  # Argument 2 is `like`.
        y = self.process(zeros_on_device(shape, dtype, like))
        self._state = None
        return y

    @bridges.uncompiled
    @on_device_of_argument(1)
    def _check_and_process(self, chunk: Array) -> Array:
        """Do `process` for any chunk. The stream is changed only after the last possible error."""
        chunk = as_eager(chunk, "chunk", other_input=self._h)
        setup = self._setup_for(chunk)
        if dtype_name(chunk) != setup.working_dtype:
            chunk = _cast_without_overflow(chunk, setup.working_dtype)
        state = self._state
        if state is None:
            state = self._initial_state(setup, chunk)
        state, y = self._advance(setup, state, chunk)

        y_library = library(y)
        is_traced = not y_library.readable(y)
        if is_traced and y_library.current_trace() != self._traces_at_creation.get(y_library.name):
            raise TypeError(
                "chunk is being traced, as by jax.jit or torch.export, and a trace would freeze "
                "the state of this stream. Call process outside it, or make the stream inside it."
            )
        needs_cast = setup.signal.result_dtype != setup.working_dtype
        if needs_cast:
            y = cast(y, setup.signal.result_dtype)

        self._setup = setup
        self._state = state
        self._checked_shape_and_dtype = None
        if type(chunk) is np.ndarray and not needs_cast:
            self._checked_shape_and_dtype = chunk.shape, chunk.dtype
        return y

    def _setup_for(self, chunk: Array) -> _StreamSetup:
        """Return the setup for a chunk, or raise if the chunk does not fit the signal so far."""
        if chunk.ndim == 0:
            raise ValueError("chunk is a scalar. Pass an array with samples along its last axis.")
        chunk_dtype = dtype_name(chunk)
        h_dtype = dtype_name(self._h)
        location = placement(chunk, self._h)
        channel_shape = tuple(chunk.shape[:-1])

        if self._setup is None or self._state is None:  # The chunk starts a signal.
            result_dtype, _ = result_dtypes((chunk_dtype, h_dtype), chunk)
            signal = _SignalFormat(location, channel_shape, result_dtype)
            if self._setup is not None and self._setup.signal == signal:
                return self._setup
            return self._make_setup(signal, chunk)

        signal = self._setup.signal
        if channel_shape != signal.channel_shape:
            raise ValueError(
                f"chunk has shape {tuple(chunk.shape)}, and the stream's channels are "
                f"{signal.channel_shape}. Keep them, with samples last, or flush() first."
            )
        if location != signal.location:
            raise TypeError(
                f"chunk is a {type(chunk).__name__} on {device(chunk)}, unlike the earlier "
                "ones. Keep to their library and device, or flush() first."
            )
        promoted_dtype, _ = result_dtypes((chunk_dtype, h_dtype, signal.result_dtype), chunk)
        if promoted_dtype != signal.result_dtype:
            raise TypeError(
                f"chunk has dtype {chunk_dtype}, which the stream's {signal.result_dtype} cannot "
                "hold. Convert it, or flush() first."
            )
        return self._setup

    def _make_setup(self, signal: _SignalFormat, chunk: Array) -> _StreamSetup:
        """Cut the filter into parts, and prepare each in the library and device of `chunk`."""
        try:
            np.broadcast_shapes(signal.channel_shape, tuple(self._h.shape[:-1]))
        except ValueError:
            raise ValueError(
                f"chunk has shape {tuple(chunk.shape)}, and its channels do not broadcast with "
                f"those of h, {tuple(self._h.shape)}. Put channels first and samples last."
            ) from None
        exact = signal.result_dtype.startswith("int")
        if exact:  # The samples and the sums stay integers.
            working_dtype = signal.result_dtype
        else:
            _, working_dtype = result_dtypes((signal.result_dtype,), like=chunk)
        h = to_device_of(self._h, chunk)
        parts = partition(self._h.shape[-1], self._block_size)
        convolvers = [
            Convolver(
                h[..., part.first : part.stop],
                shape=(*signal.channel_shape, part.samples),
                mode="valid",
                dtype=working_dtype,
                axes=-1,
                sum_axes=self._sum_axes,
                workers=1,  # Waiting for another thread can make a chunk late.
            )
            for part in parts
        ]
        return _StreamSetup(signal, PartitionedFilter(parts, convolvers, exact), working_dtype)

    def _initial_state(self, setup: _StreamSetup, chunk: Array) -> StreamState:
        """Return the state at the start of a signal, where all the earlier samples are zero."""
        shape = (*setup.signal.channel_shape, self._h.shape[-1])
        return setup.partitioned.start(zeros(shape, setup.working_dtype, chunk))

    def _advance(
        self, setup: _StreamSetup, state: StreamState, chunk: Array
    ) -> tuple[StreamState, Array]:
        """Filter a checked chunk of any length. Return the state after it, and its outputs."""
        partitioned = setup.partitioned
        count = chunk.shape[-1]
        if 0 < count <= partitioned.max_step(state):
            return partitioned.step(state, chunk)
        if count == 0:
            return state, zeros(self._empty_result_shape(setup), setup.working_dtype, chunk)

        # A long chunk is quicker in one `convolve`, after which the state is built anew.
        xp = namespace(chunk)
        taps = self._h.shape[-1]
        cost_of_steps = (count // self._block_size) * STEP_COST_IN_SAMPLES
        cost_of_one_call = 2 * taps + count  # In samples too.
        if cost_of_steps > cost_of_one_call:
            earlier_samples = partitioned.recent_samples(state)  # There are `taps` of them.
            joined = xp.concat([earlier_samples, chunk], axis=-1)
            window = joined[..., 1:]  # The outputs depend on only taps - 1 earlier samples.
            y = convolve(window, self._h, "valid", axes=-1, sum_axes=self._sum_axes, workers=1)
            newest_samples = copy(joined[..., count:])  # A view would keep all of `joined` alive.
            return partitioned.start(newest_samples), y

        outputs = []
        start = 0
        while start < count:
            stop = min(start + partitioned.max_step(state), count)
            state, y = partitioned.step(state, chunk[..., start:stop])
            outputs.append(y)
            start = stop
        return state, xp.concat(outputs, axis=-1)

    def _empty_result_shape(self, setup: _StreamSetup) -> Shape:
        """Return the shape of the result for a chunk of no samples."""
        channel_shape = np.broadcast_shapes(setup.signal.channel_shape, tuple(self._h.shape[:-1]))
        ndim = len(channel_shape) + 1  # A negative axis counts back from the axis of the samples.
        summed = {axis % ndim for axis in self._sum_axes or ()}
        unsummed = [length for axis, length in enumerate(channel_shape) if axis not in summed]
        return (*unsummed, 0)

    def __getstate__(self) -> dict[str, Any]:
        # In the middle of a signal, store the newest samples. They determine the stream's state.
        recent = None
        result_dtype = None
        if self._setup is not None and self._state is not None:
            recent = copy(detached(self._setup.partitioned.recent_samples(self._state)))
            result_dtype = self._setup.signal.result_dtype
        return pickling.state_from_fields(
            h=detached(self._h),
            block_size=self._block_size,
            recent=recent,
            dtype=result_dtype,
            sum_axes=self._sum_axes,
        )

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        fields = pickling.fields_from_state(pickled, "StreamingConvolver")
        StreamingConvolver.__init__(
            self, fields["h"], fields["block_size"], sum_axes=fields["sum_axes"]
        )
        recent = fields["recent"]
        if recent is not None:
            location = placement(recent, self._h)
            signal = _SignalFormat(location, tuple(recent.shape[:-1]), fields["dtype"])
            self._setup = self._make_setup(signal, recent)
            self._state = self._setup.partitioned.start(recent)


def _cast_without_overflow(chunk: Array, dtype: str) -> Array:
    """Cast a chunk to `dtype`. Raise if an unsigned value does not fit, as 2^63 in int64."""
    converted = cast(chunk, dtype)
    is_unsigned_of_same_width = dtype_name(chunk) == f"u{dtype}"
    if is_unsigned_of_same_width and namespace(chunk).any(converted < 0):
        raise OverflowError(f"chunk has values outside {dtype}. Convert it to floats.")
    return converted
