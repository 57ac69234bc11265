"""`StreamingConvolver.set_filter` mixes convolutions of the whole signal."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pac_array import StreamingConvolver
from tests.support.checker import FLOATS, assert_close, random, typical_norm
from tests.support.needs import jax, torch
from tests.support.operators import fed, is_compiled
from tests.support.oracle import direct_sum


@np.errstate(invalid="ignore")
def expected_outputs(x, h, changes):
    """Return an output for each sample of `x`. Each change is (samples before it, filter, fade).

    Every output is a weighted sum of the filters' outputs. A change fades from the latest weights.
    """
    samples = x.shape[-1]
    weights = np.zeros((1 + len(changes), 1 + samples), np.longdouble)  # Column 0 is the start.
    weights[0] = 1
    for index, (start, _, fade) in enumerate(changes, 1):
        j = np.arange(1, samples - start + 1, dtype=np.longdouble)
        w = np.minimum(1, j / max(fade, 1))
        weights[:, start + 1 :] = (1 - w) * weights[:, start, None]
        weights[index, start + 1 :] = w
        if fade <= 1:  # The new filter counts from here on, even if no output comes from it.
            weights[:, start + 1 :] = np.eye(len(weights))[:, index, None]
    total = 0
    for weight, taps in zip(weights[:, 1:], [h, *(change[1] for change in changes)], strict=True):
        y = direct_sum(x, np.array(taps, ndmin=x.ndim), axes=-1)[..., :samples]
        total = total + np.where(weight == 0, 0, weight * y)
    return total


def test_the_weights_of_a_fade(stream_route):
    stream = StreamingConvolver([1.0, 1, 1], 4)
    first = stream.process([1, 2, 3, 4])
    stream.set_filter([0, 0, 2], fade=4)
    assert [*first, *stream.process([5, 6, 7, 8])] == [1, 3, 6, 9, 10.5, 11.5, 12, 12]


CHANGES = st.lists(
    st.tuples(
        st.sampled_from([1, 30, 64, 500]),  # The samples after the change.
        st.sampled_from([1, 0.5, 0.01]),  # The new length, as a share of the first.
        st.sampled_from([0, 1, 2, 50, 700, 10**12]),
        st.booleans(),  # Whether the stream is pickled afterwards.
    ),
    min_size=1,
    max_size=4,
)


@settings(max_examples=settings().max_examples // 3)
@given(
    st.sampled_from([3, 300, 1500]),
    st.sampled_from([1, 7, 64, 480]),
    st.sampled_from([0, 100, 1700]),
    CHANGES,
    st.sampled_from(FLOATS),
    st.booleans(),
)
def test_any_changes_of_filter(taps, block, start, steps, dtype, with_nan):
    x, h = random((2, start + sum(step[0] for step in steps)), dtype), random((2, taps), dtype, 1)
    if with_nan:  # The stream then takes the array route, and may leave it again.
        x[0, 0] = np.nan
    stream, changes = StreamingConvolver(h, block), []
    length = max(block, 20)
    outputs = [fed(stream, x[:, :start], length)]
    for seed, (samples, share, fade, is_pickled) in enumerate(steps, 2):
        changes.append((start, random((2, max(1, int(share * taps))), dtype, seed), fade))
        stream.set_filter(changes[-1][1], fade=fade)
        outputs.append(fed(stream, x[:, start : start + samples], length))
        start += samples
        if is_pickled:
            stream = pickle.loads(pickle.dumps(stream))
    expected = expected_outputs(x, h, changes)
    scale = typical_norm(x, h, expected, {"axes": -1})
    assert_close(np.concatenate(outputs, axis=-1), expected, scale)


def test_on_every_backend(backend):
    x, h = random((2, 256), "float32"), random((2, 100), "float32", 1)
    changes = [(64, random(40, "float32", 2), 100), (128, random((2, 100), "float32", 3), 70)]
    stream = StreamingConvolver(h, 64)
    outputs = [fed(stream, x[:, :64], 64, backend)]
    stream.set_filter(changes[0][1], fade=100)
    outputs.append(fed(stream, x[:, 64:128], 64, backend))
    stream.set_filter(backend.send(changes[1][1]), fade=70)
    outputs.append(fed(copy.copy(stream), x[:, 128:], 64, backend))
    assert_close(np.concatenate(outputs, axis=-1), expected_outputs(x, h, changes))


@pytest.mark.parametrize("fade", [0, 300, 3000])
def test_a_filter_that_ends_before_the_last_parts(fade, stream_route):
    x, h = random(6000), random(9000, seed=1)
    changes = [(100, random(700, seed=2), fade), (5000, h, 0)]
    stream = StreamingConvolver(h, 64)
    outputs = [fed(stream, x[:100], 64)]
    stream.set_filter(changes[0][1], fade=fade)
    outputs.append(fed(stream, x[100:5000], 64))
    stream.set_filter(h)  # The stream must have kept the history of the first filter.
    outputs.append(fed(stream, x[5000:], 64))
    assert is_compiled(stream) == (stream_route == "compiled")
    assert_close(np.concatenate(outputs), expected_outputs(x, h, changes))


@pytest.mark.parametrize("fade", [500, 150_000])
def test_a_very_long_chunk_during_a_fade(fade, stream_route):
    x, h, new = random(100_200), random(60, seed=1), random(9, seed=2)
    stream = StreamingConvolver(h, 16)
    first = stream.process(x[:100])
    stream.set_filter(new, fade=fade)
    y = np.concatenate([first, fed(stream, x[100:], 100_000)])
    assert_close(y, expected_outputs(x, h, [(100, new, fade)]))


def test_a_nan_has_the_reach_of_the_filters_in_use():
    x, h, new = random(200), random(100, seed=1), random(5, seed=2)
    x[10] = x[70] = np.nan
    stream = StreamingConvolver(h, 8)
    first = fed(stream, x[:30], 8)
    stream.set_filter(new, fade=10)
    y = np.concatenate([first, fed(stream, x[30:], 8)])
    assert np.flatnonzero(np.isnan(y)).tolist() == [*range(10, 39), *range(70, 75)]
    assert_close(y, expected_outputs(x, h, [(30, new, 10)]))


def test_frames_first_with_a_sum_and_a_complex_filter(stream_route):
    x, h, new = random((300, 3), "c16"), random((80, 3), seed=1), random(70, "c16", 2)
    stream = StreamingConvolver(h, 32, axis=0, sum_axes=1)
    first = stream.process(x[:100])
    stream.set_filter(new, fade=90)
    y = np.concatenate([first, *map(stream.process, np.split(x[100:], 5))])
    assert_close(y, expected_outputs(x.T, h.T, [(100, new, 90)]).sum(axis=0))


def test_a_mono_filter_may_become_stereo_and_a_stereo_one_mono(stream_route):
    mono, stereo = random(60, seed=1), random((2, 60), seed=2)
    for x, h, new in [(random((2, 99)), mono, stereo), (random((1, 99)), stereo, mono)]:
        stream = StreamingConvolver(h, 16)
        first = stream.process(x[:, :40])
        stream.set_filter(new, fade=20)
        y = np.concatenate([first, stream.process(x[:, 40:])], axis=-1)
        assert_close(y, expected_outputs(x, h, [(40, new, 20)]))


def test_flush_has_the_first_filters_length_and_ends_a_fade(stream_route):
    x, h, new = random(50), random(30, seed=1), random(4, seed=2)
    stream = StreamingConvolver(h, 8)
    stream.set_filter(new, fade=1000)  # Before a signal, the fade starts with its first output.
    y = np.concatenate([stream.process(x), stream.flush()])
    assert_close(y, expected_outputs(np.pad(x, (0, 29)), h, [(0, new, 1000)]))
    assert_close(stream.process(x), direct_sum(x, new)[:50])


def test_the_stream_keeps_a_copy_of_the_filter():
    stream, new = StreamingConvolver([1.0, 1.0], 2), np.array([2.0, 3.0])
    stream.set_filter(new)
    new[:] = 0
    assert stream.process([1.0, 1.0]).tolist() == [2, 5]


def test_integers_stay_exact_and_cannot_fade():
    x, h, new = random(300, "int16"), random(100, "int64") * 2**40, random(60, "int64", 1) * 2**40
    stream = StreamingConvolver(h, 16)
    fed(stream, x[:150], 16)
    with pytest.raises(TypeError, match=r"fade=8 gives fractions.*fade=0"):
        stream.set_filter(new, fade=8)
    stream.set_filter(new)
    assert_close(fed(stream, x[150:], 16), direct_sum(x, new)[150:300])


def test_a_fade_that_does_not_suit_the_first_chunk_can_be_taken_back():
    stream = StreamingConvolver([1, 1], 2)
    stream.set_filter([[2, 0], [0, 2]], fade=4)
    with pytest.raises(ValueError, match=r"different shapes.*fade=0"):
        stream.process([1.0, 2.0])
    with pytest.raises(TypeError, match="gives fractions"):
        stream.process([[1, 2], [3, 4]])
    stream.set_filter([2, 0])
    assert stream.process([1, 2]).tolist() == [2, 4]


@pytest.mark.parametrize(
    ("new", "fade", "error", "message"),
    [
        (np.ones(21, "f4"), 0, ValueError, "21 taps.*had 20.*padded with zeros"),
        (np.ones((3, 5), "f4"), 0, ValueError, r"channels \(3,\).*do not broadcast"),
        (np.ones((4, 1, 5), "f4"), 0, ValueError, r"would change.*\(2,\) to \(4, 2\)"),
        (np.ones(0, "f4"), 0, ValueError, "Pass taps"),
        (np.float32([1, np.nan]), 0, ValueError, "NaN"),
        (np.ones(5), 0, TypeError, "h has dtype float64.*Convert it"),
        (np.ones(5, "c8"), 0, TypeError, "h has dtype complex64"),
        (["a"], 0, TypeError, "numeric"),
        (np.ones(5, "f4"), -1, ValueError, "fade=-1"),
        (np.ones(5, "f4"), 2**63, ValueError, f"fade={2**63}"),
        (np.ones(5, "f4"), 0.5, TypeError, "fade=0.5.*whole number"),
        (np.ones(5, "f4"), True, TypeError, "fade=True"),
    ],
)
def test_a_refused_filter_leaves_the_stream_as_it_was(new, fade, error, message):
    x, h, second = (random((2, n), "float32", n) for n in (50, 20, 10))
    stream = StreamingConvolver(h, 8)
    outputs = [stream.process(x[:, :13])]
    stream.set_filter(second, fade=30)
    outputs.append(stream.process(x[:, 13:20]))
    with pytest.raises(error, match=message):
        stream.set_filter(new, fade=fade)
    outputs.append(stream.process(x[:, 20:]))
    assert_close(np.concatenate(outputs, axis=-1), expected_outputs(x, h, [(13, second, 30)]))


def test_a_filter_of_another_library_is_refused():
    stream = StreamingConvolver([1.0, 1.0], 2)
    stream.process([1.0, 2.0])
    with pytest.raises(TypeError, match="h is a torch array"):
        stream.set_filter(torch.ones(2))
    assert stream.process([3.0]).tolist() == [5]


def test_gradients_reach_the_signal_and_both_filters():
    def faded(x, old, new):
        stream = StreamingConvolver(old, 4, axis=0)
        first = stream.process(x[:3])
        stream.set_filter(new, fade=4)
        return torch.cat([first, stream.process(x[3:])])

    inputs = [torch.tensor(random(shape), requires_grad=True) for shape in [(8, 2), (3, 2), 2]]
    assert torch.autograd.gradcheck(faded, inputs, fast_mode=True)


def test_a_trace_cannot_change_the_filter_of_a_stream_from_outside_it():
    stream, x = StreamingConvolver(np.ones(2, "f4"), 2), jax.numpy.ones(2, "float32")
    stream.process(x)
    with pytest.raises(TypeError, match="freeze the state"):
        jax.jit(lambda: stream.set_filter(np.zeros(2, "f4")))()
    assert stream.process(x).tolist() == [2, 2]
