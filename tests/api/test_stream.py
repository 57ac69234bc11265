"""`StreamingConvolver` gives the full convolution, however the signal is cut into chunks."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pac_array import StreamingConvolver
from tests.support.checker import FLOATS, assert_close, random
from tests.support.operators import fed, is_compiled, streamed
from tests.support.oracle import direct_sum


@settings(max_examples=settings().max_examples // 3)
@given(
    st.sampled_from([1, 2, 49, 100, 257, 1025, 2000]),
    st.sampled_from([1, 7, 64, 480, 1000]),
    st.lists(st.sampled_from([0, 1, 7, 64, 65, 300, 2500]), max_size=12),
    st.sampled_from(FLOATS),
)
def test_any_chunks_give_the_whole_convolution(taps, block, lengths, dtype):
    x, h = random(sum(lengths) + 5, dtype), random(taps, dtype, 1)
    assert_close(streamed(StreamingConvolver(h, block), x, lengths), direct_sum(x, h))


@pytest.mark.parametrize("lengths", [[64] * 140, [50] * 100 + [4000] + [3] * 30])
def test_a_filter_in_three_parts(lengths, stream_route):
    x, h = random(10_000), random(9000, seed=1)
    assert_close(streamed(StreamingConvolver(h, 64), x, lengths), direct_sum(x, h))


@pytest.mark.parametrize(("x", "h"), [((2,), ()), ((2,), (2,)), ((), (2,)), ((3, 1), (2,))])
def test_channels_broadcast(x, h, stream_route):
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


def test_memory_does_not_grow_with_the_signal(stream_route):
    stream, chunk = StreamingConvolver(random(5000), 128), random(128)
    stream.process(chunk)
    tracemalloc.start()
    for _ in range(2000):
        stream.process(chunk)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000 * chunk.itemsize


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("taps", [20, 700])
@pytest.mark.parametrize(
    ("x_channels", "h_channels", "sum_axes"),
    [((3,), (2, 3), 1), ((2, 1), (2, 3), (0, -2)), ((5,), (), 0), ((1,), (2, 3), 0)],
)
def test_channels_are_summed(x_channels, h_channels, sum_axes, taps, dtype):
    x, h = random((*x_channels, 300), dtype), random((*h_channels, taps), dtype, 1)
    ndim = max(x.ndim, h.ndim)
    padded = np.array(x, ndmin=ndim), np.array(h, ndmin=ndim)
    y = streamed(StreamingConvolver(h, 64, sum_axes=sum_axes), x, [0, 64, 7, 100])
    assert_close(y, direct_sum(*padded, axes=-1, sum_axes=sum_axes))


@pytest.mark.parametrize("taps", [20, 700])
@pytest.mark.parametrize(("x_dtype", "h_dtype"), [("c8", "f4"), ("f4", "c8"), ("i2", "f4")])
def test_mixed_dtypes(x_dtype, h_dtype, taps):
    x, h = random((2, 400), x_dtype), random((2, taps), h_dtype, 1)
    y = streamed(StreamingConvolver(h, 64), x, [64] * 6)
    assert y.dtype == np.result_type(x, h)
    assert_close(y, direct_sum(x, h, axes=-1))


@pytest.mark.parametrize("dtype", ["float16", "longdouble", ">f4"])
def test_unusual_dtypes(dtype):
    x, h = random(200, dtype), random(60, dtype, 1)
    y = streamed(StreamingConvolver(h, 32), x, [32] * 6)
    assert y.dtype == np.dtype(dtype).newbyteorder("=")
    assert_close(y, direct_sum(x, h))


def test_a_chunk_of_another_byte_order_stays_on_the_compiled_route():
    stream = StreamingConvolver([1.0, 1.0], 2)
    assert stream.process(np.array([1, 2], np.dtype(float).newbyteorder())).tolist() == [1, 3]
    assert is_compiled(stream)


@pytest.mark.parametrize("channels", [0, 600])
def test_no_channel_and_very_many(channels):
    x, h = random((channels, 6)), random((1, 3))
    y = streamed(StreamingConvolver(h, 2), x, [2, 2])
    assert_close(y, direct_sum(x, h, axes=-1) if channels else np.zeros((0, 8)))


def test_a_sum_over_very_many_channels_keeps_its_accuracy():
    x, h = random((10_000, 64), "float32"), random((10_000, 2), "float32", 1)
    y = StreamingConvolver(h, 64, sum_axes=0).process(x)
    assert_close(y, direct_sum(x, h, axes=1, sum_axes=0)[:64])


@pytest.mark.parametrize("block", [1, 64, 4096])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_short_filter_is_exact_on_whole_numbers_beside_a_huge_sample(dtype, block):
    x, h = random(300, "int8").astype(dtype), random(32, "int8").astype(dtype)
    x[100] = 1e20
    y = fed(StreamingConvolver(h, block), x, 50)
    unreached = np.r_[:100, 132:300]
    np.testing.assert_array_equal(y[unreached], direct_sum(x, h)[unreached])


def test_a_very_long_chunk_between_short_ones(stream_route):
    x, h = random((2, 100_000), "float32"), random((2, 60), "float32", 1)
    stream = StreamingConvolver(h, 16)
    y = np.concatenate([fed(stream, x[:, :99], 16), fed(stream, x[:, 99:], 99_800)], axis=-1)
    assert is_compiled(stream) == (stream_route == "compiled")
    assert_close(y, direct_sum(x, h, axes=-1)[:, :100_000])


@pytest.mark.parametrize("taps", [5, 600])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("values", [[np.nan], [np.inf], [np.inf, -np.inf]], ids=str)
def test_a_non_finite_sample_spoils_only_its_reach_and_the_stream_recovers(values, dtype, taps):
    x, h = random((2, 3000), dtype), random((2, taps), dtype, 1)
    x[1, 333 : 333 + len(values)] = values
    stream = StreamingConvolver(h, 16)
    before = fed(stream, x[:, :350], 16)
    assert not is_compiled(stream)
    after = fed(stream, x[:, 350:], 16)
    assert is_compiled(stream)
    assert_close(np.concatenate([before, after], axis=-1), direct_sum(x, h, axes=-1)[:, :3000])


@pytest.mark.parametrize(
    ("x_scale", "h_scale"), [(1e38, 1e-4), (1e-4, 1e38), (1e-30, 1e30), (1e30, 1.0)]
)
def test_no_transform_overflows_if_the_result_does_not(x_scale, h_scale):
    x, h = np.full(1500, x_scale, "float32"), np.full(1100, h_scale, "float32")
    y = streamed(StreamingConvolver(h, 64), x, [64] * 20)
    assert np.isfinite(y).all()
    assert_close(y, direct_sum(x, h))


def test_an_old_loud_sound_leaves_no_rounding_error_behind():
    # The loud samples leave the filter's reach long before the history's ring overwrites them.
    x, h = random(4100, "float32"), random(1030, "float32", 1)
    x[:2000] *= 1e15
    y = fed(StreamingConvolver(h, 64), x, 23)
    assert_close(y[3650:], direct_sum(x[2000:], h)[1650:2100])


def test_frames_first():
    stream = StreamingConvolver([1, 1], 2, axis=0)
    assert stream.process([[1, 10], [2, 20]]).tolist() == [[1, 10], [3, 30]]
    assert stream.flush().tolist() == [[2, 20]]


def test_frames_first_on_every_backend(backend):
    x, h = random((200, 2), "float32"), random((90, 2), "float32", 1)
    stream = StreamingConvolver(backend.send(h), 64, axis=0)
    assert_close(streamed(stream, x, [64, 0, 64], backend, axis=0), direct_sum(x, h, axes=0))


@pytest.mark.parametrize("dtype", ["float32", "complex128", "int16"])
@pytest.mark.parametrize(
    ("x_shape", "h_shape", "axis", "sum_axes", "result_axis"),
    [
        ((150, 3), (70,), 0, None, 0),
        ((150, 1), (70, 2), 0, None, 0),
        ((2, 150, 3), (70,), 1, 0, 0),
        ((2, 150, 3), (2, 70, 1), 1, 2, 1),
        ((150, 3), (2, 70, 3), -2, None, 1),
        ((150, 2, 1), (70, 2, 3), 0, -2, 0),
    ],
)
def test_any_axis(x_shape, h_shape, axis, sum_axes, result_axis, dtype, stream_route):
    x, h = random(x_shape, dtype), random(h_shape, dtype, 1)
    stream = StreamingConvolver(h, 32, axis=axis, sum_axes=sum_axes)
    outputs = [*map(stream.process, np.split(x, [0, 32, 64, 69], axis)), stream.flush()]
    assert all(y.flags.c_contiguous for y in outputs[1:3])
    if h.ndim == 1:
        h = h.reshape([-1 if n == axis else 1 for n in range(x.ndim)])
    expected = direct_sum(np.array(x, ndmin=h.ndim), h, axes=axis, sum_axes=sum_axes)
    assert_close(np.concatenate(outputs, result_axis), expected)


@pytest.mark.parametrize(("h_shape", "axis", "shape"), [((4,), 1, (1, 3)), ((4, 2), 0, (3, 2))])
def test_flush_without_a_signal_along_any_axis(h_shape, axis, shape):
    y = StreamingConvolver(np.ones(h_shape), 8, axis=axis).flush()
    np.testing.assert_array_equal(y, np.zeros(shape), strict=True)


@pytest.mark.parametrize(
    ("h_shape", "options", "x_shape", "error", "message"),
    [
        ((4,), {"axis": 1.0}, (8,), TypeError, "axis=1.0.*one integer"),
        ((4,), {"axis": (0,)}, (8,), TypeError, r"axis=\(0,\).*one integer"),
        ((4, 2), {"axis": 2}, (8,), ValueError, r"h has shape \(4, 2\).*axis 2"),
        ((4,), {"axis": -3}, (8, 2), ValueError, r"chunk has shape \(8, 2\).*axis -3"),
        ((4, 2), {"axis": 0}, (8,), ValueError, "same number of dimensions"),
        ((2, 4), {}, (8, 2), ValueError, "do not broadcast.*another axis"),
        ((4,), {"axis": 0, "sum_axes": 0}, (8, 2), ValueError, "axis 0, which is convolved"),
    ],
)
def test_an_axis_that_does_not_fit(h_shape, options, x_shape, error, message):
    with pytest.raises(error, match=message):
        StreamingConvolver(np.ones(h_shape), 8, **options).process(np.ones(x_shape))


def test_out_on_every_backend(backend):
    x, h = random((2, 128), "float32"), random(70, "float32", 1)
    stream = StreamingConvolver(h, 64)
    for start in (0, 64):
        chunk = backend.send(x[:, start : start + 64])
        out = np.empty((2, 64), "float32") if type(chunk) is np.ndarray else chunk * 0
        if type(chunk).__module__.startswith("jax"):
            with pytest.raises(ValueError, match="immutable"):
                stream.process(chunk, out=out)
            continue
        assert stream.process(chunk, out=out) is out
        assert_close(backend.fetch(out), direct_sum(x, h[None], axes=-1)[:, start : start + 64])


OVERLAPS = {
    "the same": lambda memory: memory[:, 10:210],
    "earlier": lambda memory: memory[:, :200],
    "later": lambda memory: memory[:, 20:220],
    "channels swapped": lambda memory: memory[::-1, 10:210],
    "reversed": lambda memory: memory[:, 10:210][:, ::-1],
    "another stride": lambda memory: memory[:, 10:410:2],
}


@pytest.mark.parametrize("dtype", ["float32", "int64"])
@pytest.mark.parametrize("overlap", OVERLAPS)
def test_out_may_overlap_the_chunk(overlap, dtype, stream_route):
    x, h = random((2, 600), dtype), random((2, 300), dtype, 1)
    stream, memory, outputs = StreamingConvolver(h, 64), np.zeros((2, 410), dtype), []
    for chunk in np.split(x, 3, axis=-1):
        memory[:, 10:210] = chunk
        outputs.append(stream.process(memory[:, 10:210], out=OVERLAPS[overlap](memory)).copy())
    assert_close(np.concatenate(outputs, axis=-1), direct_sum(x, h, axes=-1)[:, :600])


@pytest.mark.parametrize(
    ("out", "error", "message"),
    [
        (np.zeros((2, 7), "f4"), ValueError, r"out has shape \(2, 7\)"),
        (np.zeros((3, 8), "f4"), ValueError, r"out has shape \(3, 8\)"),
        (np.zeros(16, "f4"), ValueError, r"out has shape \(16,\)"),
        (np.zeros((2, 8)), TypeError, "out has dtype float64"),
        (np.zeros((2, 8), "f4").tolist(), TypeError, "out is a list"),
        (np.frombuffer(bytes(64), "f4").reshape(2, 8), ValueError, "read-only"),
        (np.ndarray((2, 8), "f4", bytearray(32), strides=(0, 4)), ValueError, "broadcast"),
    ],
)
def test_a_refused_out_leaves_the_stream_as_it_was(out, error, message, stream_route):
    x, h = random((2, 50), "float32"), random((1, 20), "float32")
    stream = StreamingConvolver(h, 8)
    first = stream.process(x[:, :13])
    with pytest.raises(error, match=message):
        stream.process(x[:, :8], out=out)
    assert not np.any(out)
    y = np.concatenate([first, streamed(stream, x[:, 13:], [])], axis=-1)
    assert_close(y, direct_sum(x, h, axes=-1))
