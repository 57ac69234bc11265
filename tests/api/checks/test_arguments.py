"""Bad input gets an error that names it, before anything is written."""

import inspect

import array_api_strict
import numpy as np
import pytest

from pac_array import Convolver, UnorderedFFT, convolve, correlate, fftn, ifftn, signal
from tests.support.checker import read_only
from tests.support.needs import long_double, torch

X, H = np.ones((4, 6)), np.ones((2, 3))


@pytest.mark.parametrize(
    ("x", "h", "options", "error", "words"),
    [
        (X, H, {"mode": "ful"}, ValueError, "mode='ful'.*'full'"),
        (X, H, {"mode": ["full"]}, ValueError, r"mode=\['full'\]"),
        (X, H, {"method": "fft"}, ValueError, "method='fft'.*'pac'"),
        (X, H, {"engine": "gpu"}, ValueError, "engine='gpu'.*'simd'"),
        (X, H, {"boundary": "Reflect"}, ValueError, "boundary='Reflect'.*one of 'constant'"),
        (X, H, {"boundary": "nearest"}, ValueError, "'nearest'.*ndimage means by it, use 'edge'"),
        (X, H, {"boundary": "mirror"}, ValueError, "'mirror'.*ndimage means by it, use 'reflect'"),
        (X, H, {"boundary": "symm"}, ValueError, "signal means by it, use 'symmetric'"),
        (X, H, {"boundary": "BORDER_REFLECT"}, ValueError, "OpenCV means by it, use 'symmetric'"),
        (X, H, {"boundary": "replicate"}, ValueError, "OpenCV means by it, use 'edge'"),
        (X, H, {"boundary": 4}, ValueError, "boundary=4.*OpenCV means by it, use 'reflect'"),
        (X, H, {"nan_policy": None}, ValueError, "nan_policy=None"),
        (X, H, {"mode": "valid", "boundary": "wrap"}, ValueError, "boundary='wrap'.*mode='valid'"),
        (X, H, {"mode": "circular", "fill_value": 1}, ValueError, "fill_value=1"),
        (X, H, {"fill_value": "a"}, TypeError, "fill_value='a'"),
        (X, H, {"fill_value": 1j}, ValueError, "fill_value=1j.*float64"),
        ([1], [1], {"fill_value": 0.5}, ValueError, "fill_value=0.5.*int64"),
        (X, H, {"axes": 2}, ValueError, "axes=.*from -2 to 1"),
        (X, H, {"axes": ()}, ValueError, r"axes=\(\)"),
        (X, H, {"axes": (1, -1)}, ValueError, "twice"),
        (X, H, {"axes": 1.0}, TypeError, "axes=1.0"),
        (X, H, {"axes": 1}, ValueError, "batch axis 0"),
        (X, H, {"workers": 0}, ValueError, "workers=0"),
        (X, H, {"workers": -10_000}, ValueError, "workers=-10000"),
        (X, H, {"workers": 1.5}, TypeError, "workers=1.5"),
        (np.ones((5, 5, 3)), H, {}, ValueError, r"3 dimensions and h has 2.*axes=\(0, 1\)"),
        (H, H.T, {"mode": "valid"}, ValueError, r"mode='valid'.*\(2, 3\) and \(3, 2\)"),
        ([], [1.0], {}, ValueError, "x is empty"),
        (X, np.ones((2, 0)), {}, ValueError, "h is empty along convolved axis 1"),
        ([[1], [1, 2]], [1], {}, ValueError, "x is not a rectangular"),
        (np.array(["a"]), H[0], {}, TypeError, "x has dtype <U1"),
        (X, H.astype(object), {}, TypeError, "h has dtype object"),
        (X, None, {}, TypeError, "h has dtype object"),
        (np.ma.ones(3), [1], {}, TypeError, "masked.*nan_policy='omit'"),
        pytest.param(
            X.astype("g"),
            H,
            {"engine": "simd"},
            ValueError,
            "engine='simd'.*'portable'",
            marks=long_double,
        ),
    ],
)
def test_bad_arguments(x, h, options, error, words):
    out = np.full((5, 8), 7.0)
    with pytest.raises(error, match=words):
        convolve(x, h, out=out, **options)
    assert (out == 7).all()


@pytest.mark.parametrize(
    ("out", "error", "words"),
    [
        (np.zeros((5, 7)), ValueError, r"out has shape \(5, 7\).*\(5, 8\)"),
        (np.zeros((5, 8), "f4"), TypeError, "out has dtype float32.*float64"),
        (read_only(np.zeros((5, 8))), ValueError, "read-only"),
        (np.lib.stride_tricks.as_strided(np.zeros(8), (5, 8), (0, 8)), ValueError, "broadcast"),
        ([[0.0] * 8] * 5, TypeError, "out is a list"),
    ],
)
def test_bad_out(out, error, words):
    for call in (lambda: convolve(X, H, out=out), lambda: Convolver(H, X.shape)(X, out=out)):
        with pytest.raises(error, match=words):
            call()
    assert not np.asarray(out).any()


def test_arrays_of_two_libraries_are_refused():
    with pytest.raises(TypeError, match=r"x is a numpy array.*h is a torch array"):
        convolve(X, torch.ones(2, 3))
    test_bad_out(torch.zeros(5, 8, dtype=torch.float64), TypeError, "out is a Tensor")


def test_arrays_on_two_devices_are_refused():
    x = array_api_strict.ones(5, device=array_api_strict.Device("device1"))
    with pytest.raises(TypeError, match=r"device1.*CPU_DEVICE"):
        convolve(x, array_api_strict.ones(2))
    with pytest.raises(ValueError, match="engine='simd' cannot"):
        convolve(x, x, engine="simd")


@pytest.mark.parametrize(
    ("shape", "options", "error", "words"),
    [
        ((4, -6), {}, ValueError, "shape="),
        ((), {}, ValueError, "shape="),
        (4.0, {}, TypeError, "shape=4.0"),
        ((4, 6), {"dtype": "text"}, TypeError, "dtype='text'"),
        ((4, 6), {"mode": "cyclic"}, ValueError, "mode='cyclic'"),
    ],
)
def test_bad_convolver(shape, options, error, words):
    with pytest.raises(error, match=words):
        Convolver(H, shape, **options)


@pytest.mark.parametrize("shape", [(6,), (6, 4), (4, 6, 1)])
def test_a_convolver_refuses_another_shape(shape):
    with pytest.raises(ValueError, match=r"x has shape.*takes \(4, 6\)"):
        Convolver(H, X.shape)(np.ones(shape))


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"method": "fft"}, "Write method='pac'"),
        ({"method": "FFT"}, "Write method='pac'"),
        ({"method": "overlap_add"}, "Write method='overlap-save'"),
        ({"method": "overlap_save"}, "Write method='overlap-save'"),
        ({"engine": "gpu"}, "Write engine='cuda'"),
        ({"nan_policy": "interpolate"}, "Write nan_policy='omit'"),
        ({"mode": "SAME"}, "Write mode='same'"),
        ({"mode": "cyclic"}, "Write mode='circular'"),
        ({"mode": "nearest"}, "mode='same' and boundary='edge'"),
        ({"mode": "reflect"}, "mode='same' and boundary='symmetric'"),
    ],
    ids=str,
)
def test_another_spelling_of_a_choice_gets_ours(option, words):
    for call, arguments in ((convolve, (X, H)), (correlate, (X, H)), (Convolver, (H, X.shape))):
        with pytest.raises(ValueError, match=words):
            call(*arguments, **option)


def test_a_drop_in_suggests_no_choice_that_it_lacks():
    with pytest.raises(ValueError, match="mode") as error:
        signal.convolve(X, H, mode="cyclic")
    assert "circular" not in str(error.value)


CALLS_WITH_AXES = {convolve: (X, H), correlate: (X, H), fftn: (X,), ifftn: (X,), UnorderedFFT: (4,)}


@pytest.mark.parametrize("call", CALLS_WITH_AXES)
@pytest.mark.parametrize(
    ("keyword", "words"),
    [
        ("axis", "Write axes=-1"),
        ("dim", "Write axes=-1"),
        ("n_jobs", "Use the keyword workers"),
        ("colour", "Its keywords are .*axes, .*workers"),
    ],
)
def test_another_spelling_of_a_keyword_gets_ours(call, keyword, words):
    with pytest.raises(TypeError, match=rf"^{call.__name__}\(\) got an .* '{keyword}'. {words}"):
        call(*CALLS_WITH_AXES[call], **{keyword: -1})


def test_only_a_keyword_that_the_call_takes_is_suggested():
    with pytest.raises(TypeError, match="Use the keyword fill_value"):
        convolve(X, H, cval=1)
    with pytest.raises(TypeError, match="Its keywords are axes"):
        fftn(X, cval=1)


@pytest.mark.parametrize("call", CALLS_WITH_AXES)
def test_the_signature_shows_only_what_a_call_takes(call):
    signature = inspect.signature(call)
    signature.bind(*CALLS_WITH_AXES[call], axes=0)
    with pytest.raises(TypeError, match="axis"):
        signature.bind(*CALLS_WITH_AXES[call], axis=0)


def test_keywords_under_torch_compile():
    x = torch.ones(2, 5)
    compiled = torch.compile(convolve, fullgraph=True, backend="eager")
    assert torch.equal(compiled(x, x, axes=-1), convolve(x, x, axes=-1))
    with pytest.raises(TypeError, match="Write axes=-1"):
        torch.compile(lambda x: convolve(x, x, axis=-1), backend="eager")(x)
