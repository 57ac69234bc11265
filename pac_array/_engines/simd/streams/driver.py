"""The loop that takes a stream through a chunk. This module emits code.

A chunk is cut into *steps*, each of which lies within one period of the head. A step does this:

1. It starts a new period in each tier whose period has ended.
2. It copies the new samples to the history.
3. It runs all tasks of the head, and those items of each later tier that have fallen due.
4. It adds the outputs of the later tiers to those of the head, and mixes two filters in a fade.
5. It copies the sums to the result.

The work of a later tier is dealt out by *credit*. Each sample adds the tier's `rate` to its credit,
and the tier does items, and pays for them, for as long as its credit is positive. The rate is the
cost of a period's tasks divided by the period's length, rounded up. So the last item is done by the
period's last sample, however the signal is cut, and a step does at most one item beyond its share.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pac_array._engines.simd.fft.kernels import clear
from pac_array._engines.simd.jit.builder import INT, WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._engines.simd.streams.records import Stream, TaskRecord, TierState, UserRows
from pac_array._engines.simd.streams.user_rows import copy_rows

_TIER_BYTES = WORD * len(TierState._fields)
_TASK_BYTES = WORD * len(TaskRecord._fields)


@compiled
def run_tasks(target: Target) -> Function:
    """Do all of a task list. The arguments are the addresses of the list and of its `TierState`."""
    f = Function(target, 2)
    tasks, tier = f.arguments
    address = Variable(f, tasks)
    with f.while_(lambda: Record(f, TaskRecord, address.get()).kernel.differs(0)):
        task = Record(f, TaskRecord, address.advance(_TASK_BYTES))
        f.call(task.kernel, task.address, tier, 0, task.items)
    return f


def _run_due_items(f: Function, tier: Record, samples: Int) -> None:
    """Give a tier the credit for some more samples, and let it spend that credit."""
    tier.write(credit=tier.credit + samples * tier.rate)
    with f.while_(lambda: (tier.credit > 0) & Record(f, TaskRecord, tier.task).kernel.differs(0)):
        task = Record(f, TaskRecord, tier.task)
        first, items, item_cost = tier.item, task.items, task.item_cost
        affordable = (tier.credit + item_cost - 1) // item_cost
        stop = (first + affordable).at_most(items)
        is_finished = stop.equals(items)
        tier.write(
            credit=tier.credit - (stop - first) * item_cost,
            task=is_finished.select(task[1].address, task.address),
            item=is_finished.select(0, stop),
        )
        f.call(task.kernel, task.address, tier.address, first, stop)


@compiled
def start_period(format: VectorFormat) -> Kernel:
    """Aim a tier at the period that starts at `position`, which may be negative.

    The arguments are the addresses of the `Stream` and of the `TierState`, and `position`.
    """
    k = Kernel(format, 3)
    stream = Record(k, Stream, k.arguments[0])
    tier = Record(k, TierState, k.arguments[1])
    position = k.arguments[2]
    history_mask = stream.capacity * k.real_bytes - 1
    newer = position - tier.lag
    is_fading = stream.fade_left > 0
    next_slot = tier.slot + 1
    tier.write(
        older=((newer - tier.size) * k.real_bytes) & history_mask,
        newer=(newer * k.real_bytes) & history_mask,
        history_mask=history_mask,
        slot=(next_slot < tier.partitions).select(next_slot, 0),
        output_offset=((position + tier.lag) & tier.output_mask) * k.real_bytes,
        rate=is_fading.select(tier.fading_rate, tier.steady_rate),
        task=is_fading.select(tier.fading_tasks, tier.steady_tasks),
        item=0,
        credit=0,
    )
    return k


def try_to_enter(f: Function, stream: Record) -> Int:
    """Mark the stream as busy. Return the truth value of "the stream was free".

    If so, this thread alone may change the stream's records, until it calls `leave`.
    """
    busy = f.pointer(stream.field_address("busy"))
    return Int(f.builder, f.builder.atomic_rmw("xchg", busy, INT(1), "acquire")).equals(0)


def leave(f: Function, stream: Record) -> None:
    """Mark the stream as free."""
    f.builder.atomic_rmw("xchg", f.pointer(stream.field_address("busy")), INT(0), "release")


@compiled
def restart(format: VectorFormat) -> Kernel:
    """Go back to position 0, which follows the samples at the end of the history's ring.

    The arguments are the address of the `Stream`, and its new `fade_left`. A period of every tier
    starts at position 0. The earlier periods fill the tier's ring of spectra, and the last of them
    also computes the tier's outputs. Return 1 if another thread is in the driver, and else 0.
    """
    k = Kernel(format, 2)
    stream = Record(k, Stream, k.arguments[0])
    with k.when(try_to_enter(k, stream)):
        stream.write(position=0, fade_left=k.arguments[1])
        with (
            _tiers_from(k, stream, Record(k, TierState, stream.tiers)) as tier,
            k.loop(0, start=-tier.partitions) as period,
        ):
            k.call(start_period(format), stream.address, tier.address, period * tier.size)
            tasks = period.equals(-1).select(tier.task, tier.forward_tasks)
            k.call(run_tasks(format.target), tasks, tier.address)
        leave(k, stream)
        k.return_(0)
    k.return_(1)
    return k


@compiled
def advance(format: VectorFormat) -> Kernel:
    """Filter `count` samples. The arguments are the address of the `Stream`, and `count`.

    Both `UserRows` must have been aimed at arrays of that many samples.
    """
    k = Kernel(format, 2)
    stream = Record(k, Stream, k.arguments[0])
    count = k.arguments[1]
    head = Record(k, TierState, stream.tiers)
    done = Variable(k, 0)
    with k.while_(lambda: done.get() < count):
        position = stream.position
        offset = position & (head.size - 1)
        samples = (count - done.get()).at_most(head.size - offset)
        in_history = stream.history + (position & (stream.capacity - 1)) * k.real_bytes

        with k.when(offset.equals(0)):
            with (
                _tiers_from(k, stream, head) as tier,
                k.when((position & (tier.size - 1)).equals(0)),
            ):
                k.call(start_period(format), stream.address, tier.address, position)
            # The rest of the period holds old samples, whose rounding errors must not come back.
            with k.when(samples < head.size):
                rows = Record(k, UserRows, stream.chunk).row_count
                period_bytes = head.size * k.real_bytes
                k.call(clear(format), in_history, stream.history_stride, rows, period_bytes)
        read = copy_rows(format, reading=True)
        k.call(read, stream.chunk, done.get(), samples, in_history, stream.history_stride)

        k.call(run_tasks(format.target), head.task, head.address)
        with _tiers_from(k, stream, head[1]) as tier:
            _run_due_items(k, tier, samples)
        _finish_outputs(k, stream, offset, samples)

        write = copy_rows(format, reading=False)
        sums = head.outputs + offset * k.real_bytes
        k.call(write, stream.result, done.get(), samples, sums, head.output_stride)
        stream.write(
            position=position + samples, fade_left=(stream.fade_left - samples).at_least(0)
        )
        done.advance(samples)
    return k


@contextmanager
def _tiers_from(f: Function, stream: Record, first: Record) -> Iterator[Record]:
    """Emit a loop over the tiers from `first` on."""
    with f.loop(stream.tiers_end, start=first.address, step=_TIER_BYTES) as address:
        yield Record(f, TierState, address)


def _finish_outputs(k: Kernel, stream: Record, offset: Int, samples: Int) -> None:
    """Turn the head's outputs into the stream's, for `samples` samples from `offset` in its period.

    The loops cover whole vectors, and so spoil some outputs outside that range. That is harmless,
    since the head writes its whole period again in the next step.
    """
    head = Record(k, TierState, stream.tiers)
    sums, sum_stride = head.outputs, head.output_stride
    result_rows = Record(k, UserRows, stream.result).row_count
    is_fading = stream.fade_left > 0
    rows = is_fading.select(2 * result_rows, result_rows)
    period_start = stream.position - offset
    first = offset & -k.lanes
    stop = offset + samples

    with _tiers_from(k, stream, head[1]) as tier:
        parts = tier.outputs + (period_start & tier.output_mask) * k.real_bytes
        part_stride = tier.output_stride
        with k.loop(rows) as row, k.loop(stop, start=first, step=k.lanes) as sample:
            total = sums + row * sum_stride + sample * k.real_bytes
            part = parts + row * part_stride + sample * k.real_bytes
            k.write_real(total, k.add(k.read_real(total), k.read_real(part)))

    with k.when(is_fading), k.loop(stop, start=first, step=k.lanes) as sample:
        left_after_first_lane = stream.fade_left - 1 - (sample - offset)
        old_weights = _old_weights(k, left_after_first_lane, stream.fade_length)
        new_weights = k.subtract(1.0, old_weights)
        with k.loop(result_rows) as row:
            new = sums + row * sum_stride + sample * k.real_bytes
            old = new + result_rows * sum_stride
            weighted_old = k.multiply(k.read_real(old), old_weights)
            k.write_real(new, k.multiply_add(k.read_real(new), new_weights, weighted_old))


def _old_weights(k: Kernel, left: Int, length: Int) -> Any:
    """Return the weights of the old filter, ``max(left - lane, 0) / length``, as a vector."""

    def in_every_lane(number: Int) -> Any:
        real = k.builder.sitofp(number.value, k.scalar)
        vector = k.builder.insert_element(k.vector(None), real, INT(0))
        return k.shuffle(vector, vector, [0] * k.lanes)

    lanes = k.vector([float(lane) for lane in range(k.lanes)])
    zeros = k.vector(None)
    remaining = k.subtract(in_every_lane(left), lanes)
    remaining = k.builder.select(k.builder.fcmp_ordered(">", remaining, zeros), remaining, zeros)
    return k.builder.fdiv(remaining, in_every_lane(length))
