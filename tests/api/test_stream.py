"""`StreamingConvolver` gives the full convolution, however the signal is cut into chunks."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pac_array import StreamingConvolver
from tests.support.checker import assert_close, random
from tests.support.operators import streamed
from tests.support.oracle import direct_sum


@settings(max_examples=settings().max_examples // 3)
@given(
    st.sampled_from([1, 2, 100, 1025, 2000]),
    st.sampled_from([1, 7, 64, 1000]),
    st.lists(st.sampled_from([0, 1, 7, 64, 65, 300, 2500]), max_size=12),
    st.sampled_from(["float32", "float64", "complex128"]),
)
def test_any_chunks_give_the_whole_convolution(taps, block, lengths, dtype):
    x, h = random(sum(lengths) + 5, dtype), random(taps, dtype, 1)
    assert_close(streamed(StreamingConvolver(h, block), x, lengths), direct_sum(x, h))


@pytest.mark.parametrize("lengths", [[64] * 140, [50] * 100 + [4000] + [3] * 30])
def test_a_filter_in_three_parts(lengths):
    x, h = random(10_000), random(9000, seed=1)
    assert_close(streamed(StreamingConvolver(h, 64), x, lengths), direct_sum(x, h))


@pytest.mark.parametrize(("x", "h"), [((2,), ()), ((2,), (2,)), ((), (2,)), ((3, 1), (2,))])
def test_channels_broadcast(x, h):
    x, h = random((*x, 700)), random((*h, 1100))
    ndim = max(x.ndim, h.ndim)
    expected = direct_sum(np.array(x, ndmin=ndim), np.array(h, ndmin=ndim), axes=-1)
    assert_close(streamed(StreamingConvolver(h, 64), x, [0] + [64] * 10), expected)


def test_on_every_backend(backend):
    x, h = random(600, "float32"), random(1100, "float32")
    result = streamed(StreamingConvolver(h, 64), x, [64] * 9, backend)
    assert result.dtype == "float32"
    assert_close(result, direct_sum(x, h))


def test_integers_are_exact_and_a_nan_stays_in_its_reach():
    x, h = random(700, "int16"), random(1100, "int64") * 2**30
    assert_close(streamed(StreamingConvolver(h, 64), x, [64] * 9), direct_sum(x, h))
    x, h = random(3000), random(1100)
    x[70] = np.nan
    assert_close(streamed(StreamingConvolver(h, 64), x, [64] * 40), direct_sum(x, h))


def test_flush_starts_a_new_signal_and_chunks_may_be_reused():
    h, stream = random(40), StreamingConvolver(random(40), 16)
    for x in (random(64), random((2, 64), "complex128")):
        buffer, outputs = np.empty_like(x[..., :16]), []
        for start in range(0, 64, 16):
            buffer[...] = x[..., start : start + 16]
            outputs.append(stream.process(buffer))
        expected = direct_sum(x, np.array(h, ndmin=x.ndim), axes=-1)
        assert_close(np.concatenate([*outputs, stream.flush()], axis=-1), expected)
    np.testing.assert_array_equal(stream.flush(), np.zeros(39))


@pytest.mark.parametrize(
    ("chunk", "error", "message"),
    [
        (np.ones((3, 8), "f4"), ValueError, r"channels are \(2,\)"),
        (np.ones(8, "f4"), ValueError, r"channels are \(2,\)"),
        (1.0, ValueError, "scalar"),
        (np.ones((2, 8)), TypeError, "dtype float64"),
        (np.ones((2, 8), "c8"), TypeError, "dtype complex64"),
        (np.full((2, 8), "a"), TypeError, "numeric"),
    ],
)
def test_a_refused_chunk_leaves_the_stream_as_it_was(chunk, error, message):
    x, h = random((2, 50), "float32"), random((1, 20), "float32")
    stream = StreamingConvolver(h, 8)
    first = stream.process(x[:, :13])
    with pytest.raises(error, match=message):
        stream.process(chunk)
    y = np.concatenate([first, streamed(stream, x[:, 13:], [])], axis=-1)
    assert_close(y, direct_sum(x, h, axes=-1))


@pytest.mark.parametrize(
    ("h", "block", "message"),
    [([], 4, "taps"), (1.0, 4, "taps"), ([np.inf], 4, "infinity"), ([1.0], 0, "block_size=0")],
)
def test_bad_arguments(h, block, message):
    with pytest.raises(ValueError, match=message):
        StreamingConvolver(h, block)


def test_memory_does_not_grow_with_the_signal():
    stream, chunk = StreamingConvolver(random(5000), 128), random(128)
    stream.process(chunk)
    tracemalloc.start()
    for _ in range(2000):
        stream.process(chunk)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000 * chunk.itemsize
