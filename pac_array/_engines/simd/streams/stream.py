"""`SimdStream`, which owns the memory of a compiled stream and makes its built-in.

All memory is allocated and touched here, so that a chunk meets no page fault. It is never resized
or replaced: another filter gets another `SimdStream`. The built-in keeps that memory alive.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd.entry import cpython
from pac_array._engines.simd.entry.builtin import RELEASING_NANOSECONDS
from pac_array._engines.simd.jit.target import current_target
from pac_array._engines.simd.jit.vectors import VectorFormat
from pac_array._engines.simd.runtime.calls import entry_point
from pac_array._engines.simd.runtime.records import KeepAlive, Table
from pac_array._engines.simd.streams import driver
from pac_array._engines.simd.streams.process import process
from pac_array._engines.simd.streams.records import Stream, UserRows
from pac_array._engines.simd.streams.tiers import TierTables, zeroed_rows
from pac_array._engines.simd.streams.wiring import Wiring, parts_of, row_indices
from pac_array._plan.streams import StreamPlan, StreamProblem
from pac_array._problem import Shape

_FADE_LEFT = Stream._fields.index("fade_left")
_POSITION = Stream._fields.index("position")


class SimdStream:
    """A `CompiledStream` of the `simd` engine. That protocol documents the methods."""

    def __init__(
        self, problem: StreamProblem, plan: StreamPlan, wiring: Wiring, fade_length: int
    ) -> None:
        target = current_target()
        layout = problem.layout
        dtype = np.dtype(problem.dtype)
        real = np.finfo(dtype).dtype
        self._problem = problem
        self._format = VectorFormat(target, real.itemsize, target.vector_bytes // real.itemsize)
        self._has_old_filter = len(wiring.filter_of_term) > 1
        self.longest_chunk = plan.longest_chunk

        # The head clears a period ahead. A later tier reads two periods while a third is written.
        largest = plan.tiers[-1].size
        least_capacity = max(problem.history + plan.tiers[0].size, 3 * largest)
        capacity = 1 << (least_capacity - 1).bit_length()
        self._history = zeroed_rows(wiring.counts.inputs, capacity, real)
        tiers = [TierTables(tier, self._format, wiring, self._history) for tier in plan.tiers]
        tier_states = Table(tier.state for tier in tiers)
        self._limit = _sample_limit(wiring, largest)

        keep_alive = KeepAlive()
        keep = keep_alive.keep
        stream = Stream(
            dtype=id(dtype),
            item_bytes=dtype.itemsize,
            chunk=_user_rows(layout.chunk_channels, layout.chunk_axis, dtype, keep_alive),
            result=_user_rows(layout.result_channels, layout.result_axis, dtype, keep_alive),
            limit=keep(np.array([self._limit], real)),
            longest=plan.longest_chunk,
            longest_with_gil=int(RELEASING_NANOSECONDS / plan.sample_nanoseconds),
            history=keep(self._history),
            history_stride=self._history.strides[0],
            capacity=capacity,
            tiers=keep(tier_states),
            tiers_end=tier_states.address + tier_states.nbytes,
            fade_length=fade_length,
        )
        self._table = Table([stream])
        # The built-in must not hold `self`. A cycle would leave the memory to the garbage
        # collector, which might free it in the middle of a later chunk.
        owned = dtype, keep_alive, tiers
        self.process = cpython.make_builtin(process(self._format), self._table, owned)

    @property
    def fade_left(self) -> int:
        return self._table.words[_FADE_LEFT]

    def recent_samples(self) -> NDArray[Any]:
        problem = self._problem
        capacity = self._history.shape[1]
        stop = self._table.words[_POSITION] % capacity
        wrapped = max(problem.history - stop, 0)  # This many samples lie at the end of the ring.
        recent = np.empty((*problem.layout.chunk_channels, problem.history), problem.dtype)
        rows = self._as_rows(recent)
        history = self._history.reshape(*rows.shape[:-1], capacity)
        rows[..., :wrapped] = history[..., capacity - wrapped :]
        rows[..., wrapped:] = history[..., stop + wrapped - problem.history : stop]
        return recent

    def accepts(self, samples: NDArray[Any]) -> bool:
        reals = self._as_rows(np.ascontiguousarray(samples, self._problem.dtype))
        return bool(-self._limit <= reals.min() and reals.max() <= self._limit)

    def restart(self, recent: NDArray[Any], fade_left: int) -> None:
        problem = self._problem
        rows = self._as_rows(np.ascontiguousarray(recent, problem.dtype))
        newest = rows.reshape(len(self._history), problem.history)
        self._history[:, : -problem.history] = 0
        self._history[:, -problem.history :] = newest
        restart = entry_point(driver.restart(self._format), arity=2)
        is_busy = restart(self._table.address, fade_left if self._has_old_filter else 0)
        if is_busy:
            raise RuntimeError("another thread is using this stream. Give each thread its own.")

    def _as_rows(self, samples: NDArray[Any]) -> NDArray[Any]:
        """View an array in C order, with time last, as reals of shape (channels, parts, time)."""
        shape = -1, samples.shape[-1], parts_of(self._problem.dtype)
        return samples.view(self._history.dtype).reshape(shape).swapaxes(1, 2)


def _user_rows(channels: Shape, axis: int, dtype: np.dtype[Any], keep_alive: KeepAlive) -> int:
    """Return the address of the `UserRows` of arrays with these channels."""
    shape = (*channels[:axis], 0, *channels[axis:])
    indices = row_indices(channels, axis, dtype.name)
    rows = UserRows(
        ndim=len(shape),
        axis=axis,
        shape=keep_alive.keep(Table([shape])),
        row_count=len(indices),
        indices=keep_alive.keep(indices),
        starts=keep_alive.keep(np.zeros(len(indices), np.int64)),
    )
    return keep_alive.keep(Table([rows]))


def _sample_limit(wiring: Wiring, largest_size: int) -> float:
    """Return a magnitude of the samples up to which no value in a transform can overflow.

    With a period of P, no frequency of the signal exceeds 2 P times that magnitude. The products
    and the merges multiply the bound by at most the sum of the magnitudes of the taps. If the
    spectra of the filter may themselves have overflowed, the result is negative.
    """
    rows = wiring.filter_rows
    room = float(np.finfo(rows.dtype).max) / 4  # The 4 covers the sums within a complex product.
    largest_tap = max(float(rows.max()), -float(rows.min()))
    gain = largest_tap * rows.shape[1] * wiring.counts.terms
    if not math.isfinite(gain) or gain > room:
        return -1.0
    return float(rows.dtype.type(room / max(gain, 1) / (2 * largest_size)))
