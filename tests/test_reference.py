"""`pac_array.reference` is right on every array library, and on NumPy it judges the engines."""

import numpy as np
import pytest

from pac_array import UnorderedFFT, convolve, digit_reversal, reference
from tests.support.checker import FLOATS, PORTABLE, assert_close, random
from tests.support.needs import da
from tests.support.oracle import direct_sum
from tests.support.transforms import long_double_fft

BOTH = [reference.convolve, reference.standard_convolve]
SHAPES = [
    (2, (2,)),
    (2, (1024,)),
    (2, (8, 1, 32)),
    (2, (4, 2, 8, 4)),
    (4, (1024,)),
    (4, (16, 64)),
    (4, (4, 16, 4)),
    (8, (512,)),
    (8, (64, 8)),
    (8, (8, 8, 8)),
]
LARGE_SHAPES = [(2, (2**15,)), (4, (256, 64)), (8, (8, 64, 64))]


def check_reference(function, backend, radix, shape, dtype):
    x, h = random(shape, dtype), random(shape, dtype, seed=1)
    sent = backend.send(x)
    y = function(sent, backend.send(h), radix=radix)
    assert type(y) is type(sent)
    assert (y.dtype, y.device) == (sent.dtype, sent.device)
    assert_close(backend.fetch(y), direct_sum(x, h, "circular"))


@pytest.mark.parametrize("function", BOTH)
@pytest.mark.parametrize(("radix", "shape"), [(2, (1,)), *SHAPES])
@pytest.mark.parametrize("dtype", FLOATS)
def test_it_equals_the_direct_sum(function, radix, shape, dtype):
    check_reference(function, PORTABLE, radix, shape, dtype)


@pytest.mark.parametrize(("radix", "shape"), [(2, (4, 2, 4)), (4, (16, 4)), (8, (64,))])
def test_it_runs_on_every_library(backend, radix, shape):
    for function in BOTH:
        for dtype in ("float32", "complex128" if backend.double else "complex64"):
            check_reference(function, backend, radix, shape, dtype)


# When Dask gathers by a lazy index, it casts an empty complex array to integers.
@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning:dask")
@pytest.mark.parametrize("function", BOTH)
def test_it_stays_lazy_on_dask(function):
    x, h = random((16, 4)), random((16, 4), seed=1)
    y = function(da.from_array(x, (8, 4)), da.from_array(h), radix=4)
    assert_close(y.compute(), direct_sum(x, h, "circular"))


def test_a_real_and_a_complex_input_give_the_promoted_dtype():
    x, h = random(16, "float64"), random(16, "complex64", seed=1)
    for function in BOTH:
        y = function(x, h)
        assert y.dtype == np.complex128
        assert_close(y, direct_sum(x, h, "circular"))


@pytest.mark.parametrize(("radix", "shape"), SHAPES + LARGE_SHAPES)
def test_its_butterflies_and_its_permutation_make_the_fourier_transform(radix, shape):
    x = random(shape, "complex128")
    unordered = reference._unordered_fft(x, radix)
    assert_close(reference._permute(unordered, radix), long_double_fft(x))
    assert_close(reference._unordered_ifft(unordered, radix), x)


@pytest.mark.parametrize("radix", [2, 4, 8])
def test_its_permutation_is_the_digit_reversal(radix):
    permuted = reference._permute(np.arange(radix**3), radix)
    np.testing.assert_array_equal(permuted, digit_reversal([radix] * 3))


@pytest.mark.parametrize(("function", "count"), list(zip(BOTH, [0, 3], strict=True)))
def test_the_number_of_permutations(monkeypatch, function, count):
    permute, calls = reference._permute, []
    monkeypatch.setattr(reference, "_permute", lambda *a: calls.append(a) or permute(*a))
    function(random(16), random(16))
    assert len(calls) == count


@pytest.mark.parametrize(("radix", "shape"), LARGE_SHAPES)
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_it_judges_each_engines_unordered_spectrum(each_engine, radix, shape, dtype):
    x = random(shape, dtype)
    transform = UnorderedFFT(shape, dtype=dtype, radix=radix, engine=each_engine.engine)
    spectrum = each_engine.fetch(transform.forward(each_engine.send(x)))
    assert spectrum.dtype == dtype
    assert_close(spectrum, reference._unordered_fft(x.astype(complex), radix))


@pytest.mark.parametrize(("radix", "shape"), LARGE_SHAPES)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(("method", "judge"), list(zip(["pac", "standard"], BOTH, strict=True)))
def test_it_judges_each_engines_circular_result(each_engine, method, judge, radix, shape, dtype):
    x, h = random(shape, dtype), random(shape, dtype, seed=1)
    options = {"method": method, "engine": each_engine.engine}
    y = convolve(each_engine.send(x), each_engine.send(h), "circular", **options)
    double = np.result_type(dtype, float)
    assert_close(each_engine.fetch(y), judge(x.astype(double), h.astype(double), radix=radix))


@pytest.mark.parametrize("function", BOTH)
@pytest.mark.parametrize(
    ("x", "h", "radix", "error", "message"),
    [
        (np.ones(9), np.ones(9), 3, ValueError, "radix=3 is not valid. Use 2, 4 or 8"),
        (np.ones(8), np.ones(8), 2.0, ValueError, "radix=2.0 is not valid"),
        (np.ones(8), np.ones(8), 4, ValueError, r"shape \(8,\).*radix=4.*'circular'"),
        (np.ones((4, 0)), np.ones((4, 0)), 2, ValueError, r"shape \(4, 0\)"),
        (np.ones(8), np.ones(4), 2, ValueError, r"\(8,\) and \(4,\).*'circular'"),
        (np.ones(8), np.ones(8, "int32"), 2, TypeError, "h has dtype int32"),
        ([1.0, 2.0], np.ones(2), 2, TypeError, "x is a list"),
    ],
)
def test_it_refuses_what_the_paper_does_not_cover(function, x, h, radix, error, message):
    with pytest.raises(error, match=message):
        function(x, h, radix=radix)
