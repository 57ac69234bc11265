"""Every release loads the pickles of earlier ones. Never rewrite the files under pickles/."""

import copy
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

from pac_array import Convolver, StreamingConvolver, UnorderedFFT
from tests.support.checker import assert_close, assert_own_terms, random
from tests.support.needs import torch
from tests.support.oracle import direct_sum

FIXTURES = Path(__file__).parents[1] / "pickles"
H = np.arange(1.0, 13.0).reshape(3, 4)


def load_pickle(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


def test_a_convolver_of_format_1(build):
    convolver, x = load_pickle("convolver-1"), random((3, 40))
    assert (convolver.shape, convolver.dtype, convolver.plan.method) == ((3, 40), "f4", "pac")
    assert_close(convolver(x), direct_sum(x, H, "same", 1, fill_value=2.5))
    with pytest.raises(ValueError, match="nan_policy='raise'"):
        convolver(x * np.nan)


def test_a_spectrum_of_format_1(build):
    x = load_pickle("spectrum-1").solve([1.0, 0, -1, 0])
    assert_close(x, np.array([1e12, 0, -1e12, 0]))


def test_a_stream_of_format_1(build):
    stream, x = load_pickle("stream-1"), np.arange(30.0).reshape(3, 10)
    y = np.concatenate([stream.process(x[:, 7:]), stream.flush()], axis=-1)
    assert_close(y, direct_sum(x, H, axes=1)[:, 7:])


@pytest.mark.parametrize("done", [0, 1, 600, 4200])
def test_a_stream_goes_on_from_where_it_was_stored(done):
    x, h = random(5000), random(8300)
    stream = StreamingConvolver(h, 50)
    for start in range(0, done, 50):
        stream.process(x[start : min(start + 50, done)])
    stream = pickle.loads(pickle.dumps(stream))
    y = np.concatenate([stream.process(x[done:]), stream.flush()])
    assert_close(y, direct_sum(x, h)[done:])


def test_tensors_and_copies():
    x, h = random(30), random(4)
    convolver = Convolver(torch.tensor(h, requires_grad=True), 30, workers=-1)
    for other in (pickle.loads(pickle.dumps(convolver)), copy.deepcopy(convolver)):
        assert_close(other(torch.tensor(x)).numpy(), direct_sum(x, h))


@pytest.mark.parametrize("made", [Convolver(H, (9, 9)), StreamingConvolver(H, 4)], ids=repr)
def test_a_pickle_names_nothing_private_and_an_unknown_format_is_refused(made):
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(made)) if type(word) is str}
    assert {word for word in words if "pac_array" in word} == {"pac_array"}
    blank = type(made).__new__(type(made))
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        blank.__setstate__({**made.__getstate__(), "format": 99})


def test_a_convolver_of_format_2_keeps_its_rtol():
    x = 10.0 ** -np.arange(120.0).reshape(3, 40)
    assert_own_terms(load_pickle("convolver-2")(x), x, H, 1e-9, axes=1)


def test_a_convolver_of_format_3_keeps_its_selection():
    x = random((3, 40))
    expected = direct_sum(x, H, axes=1, select=np.s_[2:-1:3], sum_axes=0)
    assert_close(load_pickle("convolver-3")(x), expected)


def test_a_stream_of_format_3_keeps_its_sum():
    stream, x = load_pickle("stream-3"), np.arange(30.0).reshape(3, 10)
    y = np.concatenate([stream.process(x[:, 7:]), stream.flush()])
    assert_close(y, direct_sum(x, H, axes=1, sum_axes=0)[7:])


def test_a_stream_of_format_4_keeps_its_axis_and_its_fade(build):
    # Its filter changed from H.T to [2, -1] after 5 frames, with fade=8. Then came 2 more frames.
    stream, x = load_pickle("stream-4"), np.arange(36.0).reshape(12, 3)
    y = np.concatenate([stream.process(x[7:]), stream.flush()])
    old, new = (direct_sum(x, h, axes=0)[7:] for h in (H.T, np.array([[2.0], [-1], [0], [0]])))
    weights = np.minimum(1, np.arange(3, 11) / 8)[:, None]
    assert_close(y, (1 - weights) * old + weights * new)
    stream.set_filter(H.T)  # The stream still takes a filter as long as its first.


def test_a_stream_has_the_oldest_format_that_holds_it():
    def version(stream):
        return stream.__getstate__()["format"]

    assert version(StreamingConvolver(H, 4, sum_axes=0)) == 3
    assert version(StreamingConvolver(H, 4, axis=0)) == 4
    stream = StreamingConvolver(H, 4)
    stream.process(np.ones((3, 5)))
    stream.set_filter(-H)
    assert version(stream) == 1
    stream.set_filter(H, fade=6)
    stream.process(np.ones((3, 5)))
    assert version(stream) == 4
    stream.process(np.ones((3, 1)))
    assert version(stream) == 1
    stream.set_filter(H[:, :2])
    assert version(stream) == 4


def test_a_pickle_has_the_oldest_format_that_holds_it():
    options = [{}, {"rtol": 0}, {"select": np.s_[::2]}, {"sum_axes": 0}]
    states = [Convolver(H, (3, 9), axes=1, **extra).__getstate__() for extra in options]
    assert [state["format"] for state in states] == [1, 2, 3, 3]


def test_an_unordered_fft_of_an_earlier_release():
    fft, x = load_pickle("unordered-1"), random((3, 8))
    assert fft.indices[0].tolist() == [0, 4, 2, 6, 1, 5, 3, 7]
    assert_close(fft.forward(x), np.fft.fft(x)[:, fft.indices[0]])


@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize("shape", [64, (6, 10), 1009])
def test_an_unordered_fft_pickles_after_use(shape, engine):
    fft = UnorderedFFT(shape, engine=engine)
    unused = pickle.dumps(fft)
    x = random(fft.shape)
    spectrum = fft.forward(x)
    restored = fft.inverse(spectrum)
    assert pickle.dumps(fft) == unused
    for clone in (pickle.loads(unused), copy.deepcopy(fft)):
        assert np.array_equal(clone.forward(x), spectrum)
        assert np.array_equal(clone.inverse(spectrum), restored)
