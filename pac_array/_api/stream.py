"""`StreamingConvolver`, which filters a signal that arrives a few samples at a time.

Here a *chunk* is the array that the user passes to `process`, and the *channels* are all its axes
but that of time. A *signal* is the chunks from the first one up to `flush`.

This module checks the arguments, and keeps track of the filters and the signal. The chunks are
filtered by a `Route` of `operators/stream_routes.py`. Every method changes the stream only after
its last possible error.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from pac_array._api import pickling
from pac_array._api.checks import streams as checks
from pac_array._api.checks.arguments import Axes, as_eager, as_selection, check_out, copy_to_out
from pac_array._api.checks.options import result_dtypes
from pac_array._api.checks.streams import StreamOptions, shape_with_time
from pac_array._api.operators.operators import lasting_copy
from pac_array._api.operators.stream_routes import Filters, PreparedStream, Route, mixed_filter
from pac_array._arrays.dispatch import (
    copy,
    current_traces,
    detached,
    device,
    library,
    on_device_of_argument,
    placement,
)
from pac_array._arrays.dtypes import cast, dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.operations import zeros
from pac_array._frameworks import bridges
from pac_array._plan.streams import StreamProblem
from pac_array._problem import Shape


class _SignalFormat(NamedTuple):
    """What the first chunk fixes for the whole signal."""

    location: Hashable
    """The library and the device, as `placement` gives them."""
    channels: Shape
    result_dtype: str


class _StreamSetup(NamedTuple):
    """The filters, prepared for signals of one format."""

    signal: _SignalFormat
    prepared: PreparedStream
    like: Array
    """An empty array in the signal's library, and on its device."""


def _decline(chunk: object, out: object, /) -> None:
    """Stand in for `Route.try_chunk` between signals."""


class StreamingConvolver:
    """A long filter for a signal that arrives in chunks, with no added latency.

    A chunk has its samples along `axis`, and its other axes are its channels. The first chunk fixes
    the channels, the array library and the dtype of the results, until `flush`.

    On NumPy arrays of floats, every chunk of `block_size` samples takes about the same time.

    The stream needs several times as much memory as the filter. It can be pickled, even in the
    middle of a signal. Only one thread at a time may use it.

    Parameters
    ----------
    h : array
        The filter. A 1-D `h` serves every channel. Any other `h` has its taps along `axis`, and its
        other axes broadcast with the channels.
    block_size : int
        The chunk length to optimise for. Chunks of any other length work too.
    sum_axes : int or sequence of int, optional
        Axes of the broadcast channels to sum over, as in `convolve`.
    axis : int
        The axis of time. Pass 0 for chunks of shape (frames, channels).

    Examples
    --------
    >>> from pac_array import StreamingConvolver
    >>> stream = StreamingConvolver([1, 1, 1], block_size=2)
    >>> stream.process([1, 2]), stream.process([3, 4, 5]), stream.flush()
    (array([1, 3]), array([ 6,  9, 12]), array([9, 5]))
    """

    @bridges.uncompiled
    @on_device_of_argument(1)
    def __init__(
        self, h: Array, /, block_size: int, *, sum_axes: Axes = None, axis: int = -1
    ) -> None:
        axis = checks.as_integer("axis", axis, "Pass one integer, the axis of time.")
        h = lasting_copy(checks.as_filter(h, axis, other_input=h))
        _, sum_axes = as_selection(select=None, sum_axes=sum_axes)
        options = StreamOptions(checks.as_block_size(block_size), axis, sum_axes)
        self._initialise(options, tuple(h.shape), Filters(h))

    def _initialise(self, options: StreamOptions, first_shape: Shape, filters: Filters) -> None:
        self._options = options
        self._first_shape = first_shape
        """The shape of the first filter. Like every filter here, it has its taps last."""
        self._filters = filters
        self._traces_at_creation = current_traces()
        """By library name, the trace of JAX or torch that was in progress when the stream was made.

        A traced chunk is accepted only from that same trace.
        """
        self._setup: _StreamSetup | None = None
        """None until the first chunk. It outlasts `flush`, in case the next signal is alike."""
        self._follow(None)

    def _follow(self, route: Route | None, checked_chunk: Hashable = None) -> None:
        """Go on by this route, or with None, end the signal."""
        self._route = route
        self._try_chunk: Callable[[object, object], Array] = route.try_chunk if route else _decline
        self._checked_chunk = checked_chunk
        """A NumPy chunk of this shape and dtype is known to fit the signal."""

    def __repr__(self) -> str:
        *channels, taps = self._filters.new.shape
        axis = self._options.axis % (len(channels) + 1)
        shape = shape_with_time(tuple(channels), axis, taps)
        return f"<StreamingConvolver with h {shape}, blocks of {self._options.block_size}>"

    def process(self, chunk: Array, /, *, out: Array = None) -> Array:
        """Take the next samples along `axis`, and return the same number of outputs.

        If a chunk raises an error, the stream and `out` stay as they were before that chunk.

        Parameters
        ----------
        chunk : array
            The samples.
        out : array, optional
            An array of the result's shape and dtype, which is filled and returned. It may overlap
            `chunk`.
        """
        y = self._try_chunk(chunk, out)
        if y is None:
            return self._check_and_process(chunk, out)
        return y

    @bridges.uncompiled
    @on_device_of_argument(1)
    def set_filter(self, h: Array, /, *, fade: int = 0) -> None:
        """Change the filter, at once or by a crossfade.

        Output j = 1, 2, ... after this call is ``(1 - w) * old + w * new``, where
        ``w = min(1, j / fade)``. Both `old` and `new` are convolutions of the whole signal so far.
        If an earlier fade is unfinished, `old` is its mix of filters at this moment.

        This call prepares all that the next chunks need, and so takes much longer than a chunk. If
        it raises an error, the stream stays as it was.

        Parameters
        ----------
        h : array
            The new filter, with no more taps than the first. During a signal, it must not change
            the shape or the dtype of the results.
        fade : int
            The length of the crossfade, in samples. 0 changes the filter at once. Integer results
            cannot be faded.

        Examples
        --------
        >>> from pac_array import StreamingConvolver
        >>> stream = StreamingConvolver([1.0, 1.0, 1.0], block_size=4)
        >>> stream.process([1, 2, 3, 4])
        array([1., 3., 6., 9.])
        >>> stream.set_filter([0.0, 0.0, 2.0], fade=4)
        >>> stream.process([5, 6, 7, 8])
        array([10.5, 11.5, 12. , 12. ])
        """
        setup, route = self._setup, self._route
        fade = checks.as_fade(fade)
        other_input = setup.signal.result_dtype if setup and route else h
        h = checks.as_filter(h, self._options.axis, other_input)
        h = lasting_copy(checks.fitted_to_first_filter(h, self._first_shape))
        # The one output of a fade of 1 is the new filter's already.
        filters = Filters(h, self._audible_filter(), fade) if fade > 1 else Filters(h)
        if setup is None or route is None:
            self._filters, self._setup = filters, None
        else:
            self._check_fit_to_signal(h, setup)
            self._resume(route.recent_samples(), setup.signal, filters, filters.fade_length)

    def flush(self) -> Array:
        """End the signal, and return the last outputs of its convolution.

        Their number is the length of the first filter, minus 1. The next chunk starts a new signal,
        with the latest filter and no fade.
        """
        # The last outputs are those of more samples, all zero.
        axis = self._options.axis
        if self._setup is None or self._route is None:  # No signal has started.
            self._end_signal()
            like = self._filters.new
            dtype = dtype_name(like)
            channels = tuple(like.shape[:-1]) or (1,) * max(axis, -1 - axis)
        else:
            like = self._setup.like
            _, channels, dtype = self._setup.signal
        shape = shape_with_time(channels, axis % (len(channels) + 1), self._first_shape[-1] - 1)
        zeros_on_device = on_device_of_argument(2)(zeros)  # Argument 2 is `like`.
        y = self.process(zeros_on_device(shape, dtype, like))
        self._end_signal()
        return y

    def _end_signal(self) -> None:
        self._follow(None)
        if self._filters.old is not None:
            self._filters, self._setup = Filters(self._filters.new), None

    @bridges.uncompiled
    @on_device_of_argument(1)
    def _check_and_process(self, chunk: Array, out: Array) -> Array:
        """Do `process` for any chunk."""
        setup, route = self._setup, self._route
        is_known = type(chunk) is np.ndarray and (chunk.shape, chunk.dtype) == self._checked_chunk
        if setup is None or not is_known:
            chunk = as_eager(chunk, "chunk", other_input=self._filters.new)
            setup = self._setup_for(chunk)
        checked_chunk = (chunk.shape, chunk.dtype) if type(chunk) is np.ndarray else None
        problem = setup.prepared.problem
        result_dtype = setup.signal.result_dtype
        if out is not None:
            layout = problem.layout
            count = chunk.shape[layout.chunk_axis]
            shape = shape_with_time(layout.result_channels, layout.result_axis, count)
            check_out(out, shape, result_dtype, chunk, *self._filters.arrays)

        if dtype_name(chunk) != problem.dtype:
            chunk = checks.cast_without_overflow(chunk, problem.dtype)
        if route is None:  # All the samples before a signal are zero.
            silence = zeros((*setup.signal.channels, problem.history), problem.dtype, chunk)
            route = setup.prepared.start(silence, self._filters.fade_length)
        route, y = route.advance(chunk)
        if checked_chunk is None:  # A NumPy array is never traced.
            self._check_trace(y, "chunk")
        if result_dtype != problem.dtype:
            y = cast(y, result_dtype)
        y = copy_to_out(y, out)
        self._setup = setup
        self._follow(route, checked_chunk)
        return y

    def _check_trace(self, array: Array, name: str) -> None:
        """Raise if an array is being traced, unless the stream was made within that same trace."""
        record = library(array)
        is_traced = not record.readable(array)
        if is_traced and record.current_trace() != self._traces_at_creation.get(record.name):
            raise TypeError(
                f"{name} is being traced, as by jax.jit or torch.export, and a trace would freeze "
                "the state of this stream. Use the stream outside it, or make the stream inside it."
            )

    def _setup_for(self, chunk: Array) -> _StreamSetup:
        """Return the setup for a chunk, or raise if the chunk does not fit the signal so far."""
        channels = checks.chunk_channels(chunk, self._options.axis)
        chunk_dtype = dtype_name(chunk)
        location = placement(chunk, self._filters.new)

        if self._setup is None or self._route is None:  # The chunk starts a signal.
            dtypes = chunk_dtype, *map(dtype_name, self._filters.arrays)
            result_dtype, _ = result_dtypes(dtypes, chunk)
            signal = _SignalFormat(location, channels, result_dtype)
            if self._setup is not None and self._setup.signal == signal:
                return self._setup
            return self._make_setup(signal, self._filters, chunk)

        signal = self._setup.signal
        if channels != signal.channels:
            raise ValueError(
                f"chunk has shape {tuple(chunk.shape)}, and the stream's channels are "
                f"{signal.channels}, besides axis={self._options.axis}. "
                "Keep them, or flush() first."
            )
        if location != signal.location:
            raise TypeError(
                f"chunk is a {type(chunk).__name__} on {device(chunk)}, unlike the earlier "
                "ones. Keep to their library and device, or flush() first."
            )
        checks.check_dtype_fits("chunk", chunk_dtype, signal.result_dtype, chunk)
        return self._setup

    def _check_fit_to_signal(self, h: Array, setup: _StreamSetup) -> None:
        """Raise if a new filter would change the shape or the dtype of the signal's results."""
        layout = checks.stream_layout(setup.signal.channels, tuple(h.shape[:-1]), self._options)
        expected = setup.prepared.problem.layout.all_channels
        if layout.all_channels != expected:
            raise ValueError(
                f"h has the channels {tuple(h.shape[:-1])}, and would change those of the signal "
                f"from {expected} to {layout.all_channels}. Keep them, or flush() first."
            )
        checks.check_dtype_fits("h", dtype_name(h), setup.signal.result_dtype, setup.like)

    def _make_setup(self, signal: _SignalFormat, filters: Filters, like: Array) -> _StreamSetup:
        """Prepare the filters for signals of one format, in the library and device of `like`."""
        layout, *old_layout = (
            checks.stream_layout(signal.channels, tuple(h.shape[:-1]), self._options)
            for h in filters.arrays
        )
        if old_layout and old_layout != [layout]:
            raise ValueError(
                f"chunk has the channels {signal.channels}, for which the two filters of the fade "
                "give results of different shapes. Call set_filter with fade=0."
            )
        exact = signal.result_dtype.startswith("int")
        if exact and filters.old is not None:
            raise TypeError(
                f"fade={filters.fade_length} gives fractions, and this stream's results are exact "
                "integers. Call set_filter with fade=0, or make the stream with a filter of floats."
            )
        # Exact samples and sums stay integers. Floats may be summed in a more precise dtype.
        dtype = signal.result_dtype if exact else result_dtypes((signal.result_dtype,), like)[1]
        problem = StreamProblem(layout, dtype, self._options.block_size, self._first_shape[-1])
        may_compile = not exact and dtype == signal.result_dtype
        prepared = PreparedStream(problem, filters, like, may_compile)
        return _StreamSetup(signal, prepared, zeros((0,), dtype, like))

    @on_device_of_argument(1)
    def _resume(
        self, recent: Array, signal: _SignalFormat, filters: Filters, fade_left: int
    ) -> None:
        """Go on with a signal whose newest samples are `recent`, through these filters."""
        setup = self._make_setup(signal, filters, recent)
        self._check_trace(setup.like, "this call")  # It is a new array, so any trace records it.
        route = setup.prepared.start(recent, fade_left)
        self._filters, self._setup = filters, setup
        self._follow(route, self._checked_chunk)

    def _fade_left(self) -> int:
        """Return the number of outputs that a fade has still to give."""
        return self._filters.fade_length if self._route is None else self._route.fade_left

    def _audible_filter(self) -> Array:
        """Return the filter that gave the latest output, which during a fade is a mix of two."""
        fade_left = self._fade_left()
        if fade_left == 0:
            return self._filters.new
        if fade_left == self._filters.fade_length or self._setup is None:
            return self._filters.old
        return mixed_filter(self._setup.prepared, fade_left)

    def __getstate__(self) -> dict[str, Any]:
        # In the middle of a signal, store the newest samples. They determine the stream's state.
        recent = None
        result_dtype = None
        if self._setup is not None and self._route is not None:
            recent = copy(detached(self._route.recent_samples()))
            result_dtype = self._setup.signal.result_dtype
        filters, options = self._filters, self._options
        fade_left = self._fade_left()
        return pickling.state_from_fields(
            h=detached(filters.new),
            block_size=options.block_size,
            recent=recent,
            dtype=result_dtype,
            sum_axes=options.sum_axes,
            axis=None if options.axis == -1 else options.axis,
            first_shape=None if self._first_shape == filters.new.shape else self._first_shape,
            fade=(detached(filters.old), filters.fade_length, fade_left) if fade_left else None,
        )

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        fields = pickling.fields_from_state(pickled, "StreamingConvolver")
        axis = -1 if fields["axis"] is None else fields["axis"]
        old, fade_length, fade_left = fields["fade"] or (None, 0, 0)
        kept = on_device_of_argument(0)(lasting_copy)
        filters = Filters(kept(fields["h"]), None if old is None else kept(old), fade_length)
        first_shape = fields["first_shape"] or tuple(filters.new.shape)
        options = StreamOptions(fields["block_size"], axis, fields["sum_axes"])
        self._initialise(options, first_shape, filters)
        recent = fields["recent"]
        if recent is not None:
            location = placement(recent, filters.new)
            signal = _SignalFormat(location, tuple(recent.shape[:-1]), fields["dtype"])
            self._resume(recent, signal, filters, fade_left)
