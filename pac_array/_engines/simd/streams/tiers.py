"""The memory and the task lists of one tier. This runs once for each filter of a stream.

A task list is an array of `TaskRecord` records. The list of a period has the forward tasks
of each row of the signal, and then the terms and the inverse tasks of each row of the result. The
tasks run one after another, so all rows share one work array.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._cache import cache
from pac_array._engines.simd.fft import levels
from pac_array._engines.simd.jit.builder import CACHE_LINE
from pac_array._engines.simd.jit.vectors import VectorFormat
from pac_array._engines.simd.runtime.calls import entry_point
from pac_array._engines.simd.runtime.memory import address_of, aligned_copy, aligned_empty
from pac_array._engines.simd.runtime.records import KeepAlive, Table
from pac_array._engines.simd.streams import driver, tasks
from pac_array._engines.simd.streams.records import TaskRecord, TierState
from pac_array._engines.simd.streams.wiring import Wiring
from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan.streams import Task, Tier, leaf_shape

TaskList = NDArray[np.int64]
_FIELDS = len(TaskRecord._fields)


def zeroed_rows(count: int, length: int, dtype: Any) -> NDArray[Any]:
    """Return `count` rows of `length` zeros, whose pages have all been touched.

    The rows lie an odd number of cache lines apart, so that they do not evict one another.
    """
    itemsize = np.dtype(dtype).itemsize
    cache_lines = ceil_div(length * itemsize, CACHE_LINE) | 1
    rows = aligned_empty((count, cache_lines * CACHE_LINE // itemsize), dtype)
    rows.fill(0)
    return rows[:, :length]


def _row_addresses(rows: NDArray[Any]) -> NDArray[np.int64]:
    return address_of(rows) + rows.strides[0] * np.arange(len(rows), dtype=np.int64)


def _records(kernel: int, task: Task, **fields: Any) -> TaskList:
    """Return the records of a task, with one for each element of the broadcast `fields`."""
    record = TaskRecord(kernel, task.items, task.item_cost, **fields)
    records = np.empty((*np.broadcast(*fields.values()).shape, _FIELDS), np.int64)
    for index, value in enumerate(record):
        records[..., index] = value
    return records


def _task_list(*parts: TaskList) -> TaskList:
    """Join arrays of records into one list, and end it."""
    end = np.array([TaskRecord()], np.int64)
    return np.concatenate([*(part.reshape(-1, _FIELDS) for part in parts), end])


class TierTables:
    """A tier that is ready to run on `history`, whose rows are the rings of the signal.

    `state` is its first `TierState`, whose addresses are valid for as long as this object lives.
    """

    def __init__(
        self, tier: Tier, format: VectorFormat, wiring: Wiring, history: NDArray[Any]
    ) -> None:
        self._tier = tier
        self._format = format._replace(lanes=tier.lanes)
        self._dtype = history.dtype
        self._keep = KeepAlive().keep
        filters, result_rows, _ = wiring.filter_of_term.shape
        is_head = tier.first == 0
        ring_length = tier.size if is_head else 2 * tier.size
        outputs = zeroed_rows(filters * result_rows, ring_length, self._dtype)
        output_rows = _row_addresses(outputs).reshape(filters, result_rows)

        make_tasks = self._direct_tasks if tier.is_direct else self._transform_tasks
        forward, by_filter = make_tasks(wiring, _row_addresses(history), output_rows)
        fading_counts = wiring.counts._replace(outputs=filters * result_rows)
        self.state = TierState(
            size=tier.size,
            partitions=tier.partitions,
            lag=0 if is_head else tier.size,
            outputs=self._keep(outputs),
            output_stride=outputs.strides[0],
            output_mask=ring_length - 1,
            steady_tasks=self._keep(_task_list(forward, by_filter[0])),
            steady_rate=ceil_div(tier.period_cost(wiring.counts), tier.size),
            fading_tasks=self._keep(_task_list(forward, by_filter)),
            fading_rate=ceil_div(tier.period_cost(fading_counts), tier.size),
            forward_tasks=self._keep(_task_list(forward)),
        )

    def _kept_rows(self, count: int, length: int) -> NDArray[np.int64]:
        """Allocate rows of zeros that live as long as the tier, and return their addresses."""
        rows = zeroed_rows(count, length, self._dtype)
        self._keep(rows)
        return _row_addresses(rows)

    def _direct_tasks(
        self, wiring: Wiring, history_rows: NDArray[np.int64], output_rows: NDArray[np.int64]
    ) -> tuple[TaskList, TaskList]:
        """Return the tasks of a direct head: those for the signal, and those for each filter."""
        tier, format = self._tier, self._format
        taps = aligned_copy(wiring.filter_rows, self._dtype)
        self._keep(taps)
        earlier_samples = round_up(taps.shape[1] - 1, tier.lanes)
        windows = self._kept_rows(len(history_rows), earlier_samples + tier.size)
        forward = _records(tasks.window(format), tier.forward[0], work=windows, row=history_rows)
        sums = _records(
            tasks.direct_sum(format),
            tier.term,
            work=windows[wiring.input_of_term] + earlier_samples * format.real_bytes,
            row=output_rows[..., None],
            factors=_row_addresses(taps)[wiring.filter_of_term],
            length=taps.shape[1],
            adding=np.arange(wiring.counts.terms) > 0,
        )
        return forward, sums

    def _transform_tasks(
        self, wiring: Wiring, history_rows: NDArray[np.int64], output_rows: NDArray[np.int64]
    ) -> tuple[TaskList, TaskList]:
        """Return the tasks of a tier that transforms: for the signal, and for each filter."""
        tier = self._tier
        (work,) = self._kept_rows(1, 2 * tier.size)
        rings = self._kept_rows(len(history_rows), 2 * tier.size * tier.partitions)
        spectra = self._filter_spectra(wiring.filter_rows, work)
        products = _records(
            tasks.product(self._format),
            tier.term,
            work=work,
            row=rings[wiring.input_of_term],
            factors=_row_addresses(spectra)[wiring.filter_of_term],
            adding=np.arange(wiring.counts.terms) > 0,
        )
        forward = self._transform(tier.forward, work, history_rows, rings)
        inverse = self._transform(tier.inverse, work, output_rows, np.zeros_like(output_rows))
        return forward, np.concatenate([products, inverse], axis=-2)

    def _transform(
        self,
        steps: Sequence[Task],
        work: int,
        sample_rows: NDArray[np.int64],
        rings: NDArray[np.int64],
    ) -> TaskList:
        """Return the records that transform each row. The tasks of one row lie along axis -2.

        The outermost stage reads or writes `sample_rows`, and a forward leaf writes to `rings`.
        """
        format = self._format
        records = []
        for task in steps:
            if task.kind in ("split leaf", "merge leaf"):
                kernel = tasks.leaf(format, forward=task.kind == "split leaf")
                fields = {"row": rings, "factors": self._leaf_twiddles()}
            else:
                above = self._tier.radices[: task.stage]
                radix = self._tier.radices[task.stage]
                if above:
                    kernel = tasks.inner_stage(format, radix, forward=task.kind == "split")
                else:
                    outermost = tasks.first_split if task.kind == "split" else tasks.last_merge
                    kernel = outermost(format, radix)
                twiddles = cache.build(levels.broadcast_twiddles, above, radix, True, 0, format)
                fields = {
                    "row": sample_rows,
                    "factors": self._keep(twiddles.fine),
                    "length": task.items // len(twiddles.fine),  # `fine` has an entry per block.
                }
            records.append(_records(kernel, task, work=work, **fields))
        return np.stack(records, axis=-2)

    def _leaf_twiddles(self) -> int:
        """Return the address of the leaf's twiddle table, which has an entry for each group."""
        tier = self._tier
        shape = leaf_shape(tier.lanes)
        above = (*tier.radices, shape.first_radix) if shape.first_radix > 1 else tier.radices
        groups = tier.size // tier.lanes**2
        packed, coarse_stages = True, 0
        arguments = shape, above, packed, coarse_stages, groups, self._format
        return self._keep(cache.build(levels.register_leaf_twiddles, *arguments).fine)

    def _filter_spectra(self, filter_rows: NDArray[Any], work: int) -> NDArray[Any]:
        """Return the spectra of the tier's partitions, with a row for each row of the filter.

        A partition is transformed as the older of two periods, of which the newer is all zeros.
        """
        tier = self._tier
        tier_taps = tier.partitions * tier.size
        padded = zeroed_rows(len(filter_rows), tier_taps + tier.size, self._dtype)
        taps = filter_rows[:, tier.first : tier.first + tier_taps]
        padded[:, : taps.shape[1]] = taps
        spectra = zeroed_rows(len(filter_rows), 2 * tier_taps, self._dtype)
        self._keep(spectra)

        forward = self._transform(tier.forward, work, *map(_row_addresses, (padded, spectra)))
        task_list = _task_list(forward)
        run_tasks = entry_point(driver.run_tasks(self._format.target), arity=2)
        period_bytes = tier.size * self._format.real_bytes
        blank = TierState._make([0] * len(TierState._fields))
        for partition in range(tier.partitions):
            state = blank._replace(
                partitions=tier.partitions,
                older=partition * period_bytes,
                newer=tier.partitions * period_bytes,
                slot=tier.partitions - 1 - partition,
            )
            table = Table([state])
            run_tasks(address_of(task_list), table.address)
        with np.errstate(all="ignore"):  # Tiny values may underflow.
            spectra *= 1 / tier.size  # The splits and the merges leave a factor of that size.
        return spectra
