"""The compiled stream: its kernels on every target, its memory, and the evenness of its work."""

import ctypes
import gc
import pickle
import sys
import threading
import weakref

import numpy as np
import pytest

from pac_array import StreamingConvolver
from pac_array._engines.simd.entry import cpython
from pac_array._engines.simd.jit import compiler
from pac_array._engines.simd.streams.records import Stream, TaskRecord, TierState
from tests.support.checker import FLOATS, assert_close, random, read_only
from tests.support.guards import guarded
from tests.support.measures import functions_entered, peak_bytes
from tests.support.operators import fed, is_compiled
from tests.support.oracle import direct_sum


def started(h, block, channels=(2,), **options):
    """Return a stream that has had an empty chunk, and so is compiled."""
    stream = StreamingConvolver(h, block, **options)
    stream.process(np.zeros((*channels, 0), h.dtype))
    assert is_compiled(stream)
    return stream


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_target(build, dtype):
    # A short burst keeps the oracle quick, and still meets every partition of a long filter.
    for taps, block in [(33, 5), (700, 128), (40_000, 64)]:
        burst, h = random(150, dtype), random(taps, dtype, 1)
        x = np.pad(burst, (1000, taps - 1))
        stream = started(h, block, channels=())
        assert_close(fed(stream, x, block), np.pad(direct_sum(burst, h), (1000, 0)))
        assert is_compiled(stream)


def test_a_fade_of_interleaved_rows_on_every_target(build):
    x, old, new = (random(n, "complex64", n) for n in (900, 700, 699))
    stream = started(old, 128, channels=())
    fed(stream, x[:300], 128)
    stream.set_filter(new, fade=500)
    weights = np.minimum(1, np.arange(1, 601) / 500)
    before, after = (direct_sum(x, h)[300:900] for h in (old, new))
    assert_close(fed(stream, x[300:], 77), (1 - weights) * before + weights * after)


@pytest.mark.parametrize("block", [1, 480, 1024, 20_000])
def test_a_restart_fills_every_tier(block):
    burst, h = random(100, "float32"), random(70_000, "float32", 1)
    x = np.pad(burst, (0, len(h) - 1))
    stream, outputs = started(h, block, channels=()), []
    for piece in np.split(x, [50, 9000, 33_333, 60_000]):
        outputs.append(fed(stream, piece, max(block, 100)))
        stream = pickle.loads(pickle.dumps(stream))
    assert_close(np.concatenate(outputs), direct_sum(burst, h))


LAYOUTS = {
    "dense": guarded,
    "strided": lambda array, at_end: guarded(array, at_end, step=2),
    "reversed": lambda array, at_end: guarded(array, at_end, step=-1),
    "unaligned": lambda array, at_end: guarded(array, at_end, gap=3),
    "Fortran": lambda array, at_end: guarded(array.T, at_end).T,
}


@pytest.mark.parametrize("channels", [1, 2, 3])
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_same_bits_and_stays_in_bounds(layout, dtype, channels):
    x, h = random((channels, 213), dtype), random((channels, 300), dtype, 1)
    stream, plain = (started(h, 64, (channels,)) for _ in range(2))
    for index, chunk in enumerate(np.split(x, [64, 128, 129, 130, 147, 164, 180, 196], axis=-1)):
        at_end = index % 2 == 1
        out = LAYOUTS[layout](np.zeros_like(chunk), at_end)
        assert stream._try_chunk(read_only(LAYOUTS[layout](chunk, at_end)), out) is out
        np.testing.assert_array_equal(out, plain.process(chunk.copy()))


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("layout", ["dense", "strided", "Fortran"])
def test_a_nan_is_found_in_every_position(layout, dtype):
    stream, clean = started(random(5, dtype), 64), random((2, 37), dtype)
    for index in range(clean.size * (2 if dtype == "complex128" else 1)):
        chunk = clean.copy()
        chunk.view(chunk.real.dtype).flat[index] = np.nan
        assert stream._try_chunk(LAYOUTS[layout](chunk, True), None) is None


def test_a_broadcast_chunk():
    x, h = np.broadcast_to(np.float32(2), (2, 100)), random((2, 300), "float32")
    assert_close(started(h, 64)._try_chunk(x, None), direct_sum(x, h, axes=-1)[:, :100])


def test_without_built_ins_the_array_route_serves(monkeypatch):
    monkeypatch.setattr(cpython, "is_available", lambda: False)
    x, h = random(200), random(70, seed=1)
    stream = StreamingConvolver(h, 32)
    assert_close(fed(stream, x, 32), direct_sum(x, h)[:200])
    assert not is_compiled(stream)


def test_the_chunks_after_a_change_of_filter_only_run_the_built_in():
    stream, chunk = started(random((2, 20_000), "float32"), 64), random((2, 64), "float32")
    stream.set_filter(random((2, 9000), "float32", 1), fade=3000)
    kernels, out = len(compiler._symbols_by_name), np.empty_like(chunk)

    def play():
        for _ in range(100):
            stream.process(chunk, out=out)
        stream.process(out, out=out)

    assert peak_bytes(play) < chunk.nbytes
    assert set(functions_entered(play)) == {"StreamingConvolver.process"}
    assert len(compiler._symbols_by_name) == kernels


def test_no_reference_and_no_memory_leaks():
    stream = started(random(300, "float32"), 64)
    chunk, out = random((2, 64), "float32"), np.empty((2, 64), "float32")
    declined = [(np.full_like(chunk, np.nan), None), (np.full_like(chunk, np.inf), out)]
    declined += [(chunk, out[:1]), (chunk[:1], out), (chunk, chunk[:, ::-1]), ([1.0], None)]

    def play():
        for _ in range(500):
            stream.process(chunk)
            stream.process(chunk, out=out)
            for arguments in declined:
                assert stream._try_chunk(*arguments) is None

    watched = chunk, out, chunk.dtype, declined[0][0]
    gc.collect()
    counts = list(map(sys.getrefcount, watched))
    assert peak_bytes(play) < 4 * chunk.nbytes
    assert list(map(sys.getrefcount, watched)) == counts


def test_set_filter_itself_frees_the_old_memory():
    stream = started(random(3000), 64)
    memory = weakref.ref(stream._setup.prepared.compiled._history)
    gc.disable()
    try:
        built_in = stream._try_chunk
        stream.set_filter(random(3000, seed=1), fade=100)
        assert memory() is not None  # Another thread might still be in the built-in.
        del built_in
        assert memory() is None
    finally:
        gc.enable()


def test_threads_that_share_a_stream_corrupt_no_memory():
    h, chunk = random((2, 5000), "float32"), random((2, 3001), "float32")
    stream = started(h, 64)
    built_in, compiled = stream._try_chunk, stream._setup.prepared.compiled
    taken = []

    def play():
        taken.extend(built_in(chunk, None) is not None for _ in range(1000))

    threads = [threading.Thread(target=play) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    # Each call either declined or took the whole chunk, so the signal is that chunk repeated.
    assert Stream(*compiled._table.words).position == sum(taken) * chunk.shape[-1]
    expected = direct_sum(np.tile(chunk, 3)[:, :6066], h, "valid", axes=-1)[:, -64:]
    assert_close(stream.process(chunk[:, :64]), expected)


def read_record(layout, address):
    return layout(*(ctypes.c_int64 * len(layout._fields)).from_address(address))


def cost_of_last_chunk(stream, previous):
    """Return the counted cost of the items that the later tiers did in the latest chunk.

    `previous` maps each tier to its progress before that chunk, and is updated.
    """
    header = Stream(*stream._setup.prepared.compiled._table.words)
    total = 0
    for address in range(header.tiers, header.tiers_end, 8 * len(TierState._fields))[1:]:
        tier = read_record(TierState, address)
        tasks = range(tier.steady_tasks, tier.task, 8 * len(TaskRecord._fields))
        finished = [read_record(TaskRecord, task) for task in tasks]
        current = read_record(TaskRecord, tier.task)
        progress = sum(task.items * task.item_cost for task in finished)
        progress += tier.item * current.item_cost
        total += progress - previous.get(address, 0)
        is_period_over = header.position % tier.size == 0
        assert not (is_period_over and current.kernel)
        previous[address] = 0 if is_period_over else progress
    return total


@pytest.mark.parametrize(("taps", "block"), [(24_000, 64), (480_000, 64), (480_000, 256)])
def test_the_driver_deals_out_the_work_evenly(taps, block):
    stream, chunk = started(random((2, taps), "float32"), block), random((2, block), "float32")
    previous, costs = {}, []
    for _ in range(min(taps, 1 << 16) // block):
        stream.process(chunk)
        costs.append(cost_of_last_chunk(stream, previous))
    assert max(costs) < 2 * np.mean(costs)
