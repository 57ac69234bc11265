"""The two routes by which a stream filters a chunk, and the changes from one to the other.

- The *compiled route* is an engine's `CompiledStream`. It serves NumPy arrays of floats.
- The *array route* is the `PartitionedFilter` of `partitions.py`, and serves every array.

A transform would spread an inf or a NaN to outputs that the sample does not reach. So the compiled
route declines such a sample, and any that is large enough to overflow. The array route then takes
over at least until the sample has left the history. Both routes hand very long chunks to
`convolve`.

Either route can start from the newest samples alone. That is also how a pickle resumes, and how a
new filter comes to know the whole signal. Chunks and results have time along the user's axis. All
other arrays have it last.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pac_array._api.checks.arguments import to_device_of
from pac_array._api.checks.streams import shape_with_time, with_time_last
from pac_array._api.convolve import convolve
from pac_array._api.convolver import Convolver
from pac_array._api.operators.partitions import PartitionedFilter, StreamState, partition
from pac_array._arrays.dispatch import copy, device, namespace
from pac_array._arrays.dtypes import cast, dtype_name, dtype_of
from pac_array._arrays.library import Array
from pac_array._arrays.operations import zeros
from pac_array._core.engines import choose_engine, engine
from pac_array._engines.interface import CompiledStream
from pac_array._plan.streams import StreamProblem

# The array route's time for `block_size` samples is mostly Python overhead. It is taken as the time
# that a large `convolve` spends on this many samples.
STEP_COST_IN_SAMPLES = 4096
# A change of route takes as long as several blocks on the array route. So that route is kept for
# this many blocks more than necessary, lest frequent NaNs cause a change at every chunk.
LINGERING_BLOCKS = 32


class Filters(NamedTuple):
    """A stream's filter, and the one that it fades from over `fade_length` outputs, if any."""

    new: Array
    old: Array = None
    fade_length: int = 0

    @property
    def arrays(self) -> list[Array]:
        """The new filter, and then the old one if there is one."""
        return [self.new] if self.old is None else [self.new, self.old]


class Route(Protocol):
    """A signal in progress on one of the two routes, with the state that its next chunk needs."""

    @property
    def fade_left(self) -> int:
        """The number of outputs that the fade has still to give."""
        ...

    def try_chunk(self, chunk: object, out: object, /) -> Array:
        """Filter an unchecked chunk and return the result, or else decline by returning None."""
        ...

    def advance(self, chunk: Array) -> tuple[Route, Array]:
        """Filter a checked chunk in the working dtype. Return the route after it, and its outputs.

        After an error the route is as it was. If the chunk is traced, this route stays valid too.
        """
        ...

    def recent_samples(self) -> Array:
        """Return the newest `StreamProblem.history` samples."""
        ...


class PreparedStream:
    """The filters, ready for signals of one layout and dtype, in the library and device of `like`.

    It serves one signal at a time. `may_compile` says whether the compiled route may be used.
    """

    def __init__(
        self, problem: StreamProblem, filters: Filters, like: Array, may_compile: bool
    ) -> None:
        self.problem = problem
        self.fade_length = filters.fade_length
        self.filters = [to_device_of(h, like) for h in filters.arrays]
        self.compiled: CompiledStream | None = None
        if may_compile and isinstance(like, np.ndarray) and 0 not in problem.layout.all_channels:
            make_stream = engine(choose_engine("auto", like, problem.dtype)).stream
            if make_stream is not None:
                self.compiled = make_stream(problem, self.filters, filters.fade_length)

    @functools.cached_property
    def partitioned(self) -> list[PartitionedFilter]:
        """Each filter for the array route, which is prepared when that route is first taken."""
        return [self._partition(h) for h in self.filters]

    def _partition(self, h: Array) -> PartitionedFilter:
        problem = self.problem
        parts = partition(problem.history, problem.block_size)
        taps = h.shape[-1]
        convolvers = []
        for part in parts:
            if part.first < taps:
                part_taps = h[..., part.first : min(part.stop, taps)]
                convolver = Convolver(
                    part_taps,
                    shape=(*problem.layout.chunk_channels, part_taps.shape[-1] + part.hop - 1),
                    mode="valid",
                    dtype=problem.dtype,
                    axes=-1,
                    sum_axes=problem.layout.summed or None,
                    workers=1,  # Waiting for another thread can make a chunk late.
                )
                convolvers.append(convolver)
        # Starting a signal runs the later parts. Run the head too, so that no chunk has to compile.
        convolvers[0](zeros(convolvers[0].shape, problem.dtype, h))
        return PartitionedFilter(parts, convolvers, taps, exact=problem.dtype.startswith("int"))

    def start(self, recent: Array, fade_left: int) -> Route:
        """Return the quickest route for a signal whose newest samples are `recent`."""
        return self.start_compiled(recent, fade_left) or self.start_on_arrays(recent, fade_left)

    def start_compiled(self, recent: Array, fade_left: int) -> Route | None:
        """Return the compiled route, or None if there is none or it declines these samples."""
        if self.compiled is None or not self.compiled.accepts(recent):
            return None
        self.compiled.restart(recent, fade_left)
        return _CompiledRoute(self, self.compiled)

    def start_on_arrays(self, recent: Array, fade_left: int) -> _ArrayRoute:
        """Return the array route."""
        in_use = self.partitioned[: 2 if fade_left else 1]
        states = tuple(partitioned.start(recent) for partitioned in in_use)
        return _ArrayRoute(self, states, fade_left, self.samples_to_linger)

    @property
    def samples_to_linger(self) -> int:
        """The samples that the array route filters before it tries the compiled route again."""
        return self.problem.history + LINGERING_BLOCKS * self.problem.block_size

    def convolve_long_chunk(self, route: Route, chunk: Array) -> tuple[Route, Array]:
        """Do `route.advance` by one `convolve` for each filter, and then start a route anew."""
        layout = self.problem.layout
        samples = with_time_last(chunk, layout.chunk_axis)
        count = samples.shape[-1]
        joined = namespace(chunk).concat([route.recent_samples(), samples], axis=-1)
        results = []
        for h, outputs in zip(self.filters, [count, min(count, route.fade_left)], strict=False):
            if outputs:
                first_output = self.problem.history
                window = joined[..., first_output - (h.shape[-1] - 1) : first_output + outputs]
                sum_axes = layout.summed or None
                results.append(convolve(window, h, "valid", axes=-1, sum_axes=sum_axes, workers=1))
        y = self.result_from(results, route.fade_left)
        newest_samples = copy(joined[..., count:])  # A view would keep all of `joined` alive.
        return self.start(newest_samples, max(route.fade_left - count, 0)), y

    def result_from(self, results: Sequence[Array], fade_left: int) -> Array:
        """Mix the outputs of the filters in use, and move time to the user's axis."""
        y = results[0]
        if len(results) > 1:
            y = _crossfade(y, results[1], fade_left, self.fade_length)
        axis = self.problem.layout.result_axis
        return y if axis == y.ndim - 1 else copy(namespace(y).moveaxis(y, -1, axis))

    def empty_result(self, like: Array) -> Array:
        """Return the result for a chunk of no samples."""
        layout = self.problem.layout
        shape = shape_with_time(layout.result_channels, layout.result_axis, 0)
        return zeros(shape, self.problem.dtype, like)


class _CompiledRoute:
    """The `Route` of a `CompiledStream`, which changes its state in place."""

    def __init__(self, prepared: PreparedStream, compiled: CompiledStream) -> None:
        self._prepared = prepared
        self._compiled = compiled
        self.try_chunk = compiled.process
        self.recent_samples = compiled.recent_samples

    @property
    def fade_left(self) -> int:
        return self._compiled.fade_left

    def advance(self, chunk: Array) -> tuple[Route, Array]:
        prepared = self._prepared
        chunk = np.asarray(chunk, prepared.problem.dtype)  # It may have had another byte order.
        y = self._compiled.process(chunk, None)
        if y is not None:
            return self, y
        if chunk.size == 0:
            return self, prepared.empty_result(chunk)
        if chunk.shape[prepared.problem.layout.chunk_axis] > self._compiled.longest_chunk:
            return prepared.convolve_long_chunk(self, chunk)
        return prepared.start_on_arrays(self.recent_samples(), self.fade_left).advance(chunk)


class _ArrayRoute(NamedTuple):
    """The `Route` of one `PartitionedFilter`, or of two during a fade. A chunk makes a new one."""

    prepared: PreparedStream
    states: tuple[StreamState, ...]
    """The state for the new filter, and that for the old one if `fade_left` is not 0."""
    fade_left: int
    samples_to_linger: int

    def try_chunk(self, chunk: object, out: object, /) -> None:
        return None

    def recent_samples(self) -> Array:
        return self.prepared.partitioned[0].recent_samples(self.states[0])

    def advance(self, chunk: Array) -> tuple[Route, Array]:
        prepared = self.prepared
        problem = prepared.problem
        samples = with_time_last(chunk, problem.layout.chunk_axis)
        count = samples.shape[-1]
        if count == 0:
            return self, prepared.empty_result(chunk)
        cost_of_steps = (count // problem.block_size) * STEP_COST_IN_SAMPLES
        cost_of_one_call = 2 * problem.history + count  # In samples too.
        if count > problem.block_size and cost_of_steps > cost_of_one_call:
            return prepared.convolve_long_chunk(self, chunk)

        states, results = [], []
        for partitioned, state in zip(prepared.partitioned, self.states, strict=False):
            state, outputs = partitioned.advance(state, samples)
            states.append(state)
            results.append(outputs)
        y = prepared.result_from(results, self.fade_left)

        fade_left = max(self.fade_left - count, 0)
        in_use = tuple(states if fade_left else states[:1])
        route = _ArrayRoute(prepared, in_use, fade_left, self.samples_to_linger - count)
        if route.samples_to_linger > 0 or prepared.compiled is None:
            return route, y
        compiled = prepared.start_compiled(route.recent_samples(), fade_left)
        return compiled or route._replace(samples_to_linger=prepared.samples_to_linger), y


def _crossfade(new: Array, old: Array, fade_left: int, fade_length: int) -> Array:
    """Mix the next outputs of a fade. `old` need not go on past the fade's end.

    The last output of the fade, and every later one, is the new filter's alone. So a NaN in the old
    filter's output does not spoil it.
    """
    xp = namespace(new)
    mixed = min(new.shape[-1], fade_left - 1)
    real = {"complex64": "float32", "complex128": "float64"}.get(dtype_name(new), dtype_name(new))
    earlier = xp.arange(mixed, dtype=dtype_of(xp, real), device=device(new))
    old_weights = (float(fade_left - 1) - earlier) / float(fade_length)
    with np.errstate(invalid="ignore"):  # Infinities of opposite signs rightly give a NaN.
        faded = (1 - old_weights) * new[..., :mixed] + old_weights * old[..., :mixed]
    return xp.concat([faded, new[..., mixed:]], axis=-1)


def mixed_filter(prepared: PreparedStream, fade_left: int) -> Array:
    """Return the one filter that gives the latest output of a fade, in the working dtype."""
    taps = max(h.shape[-1] for h in prepared.filters)
    dtype = prepared.problem.dtype

    def padded(h: Array) -> Array:
        padding = zeros((*h.shape[:-1], taps - h.shape[-1]), dtype, h)
        return namespace(h).concat([cast(h, dtype), padding], axis=-1)

    new, old = map(padded, prepared.filters)
    old_weight = fade_left / prepared.fade_length
    return (1 - old_weight) * new + old_weight * old
