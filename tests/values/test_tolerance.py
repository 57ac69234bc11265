"""With `rtol`, the error of each output is at most `rtol` times the sum of its |terms|."""

import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from pac_array import Convolver, convolve, correlate
from pac_array._values import cells
from pac_array._values.bounds import transform_error
from tests.support.backends import cupy_backend
from tests.support.checker import FLOATS, SIMD, assert_own_terms, random
from tests.support.needs import da, dask, jax, long_double, torch
from tests.support.values import TRANSFORMS, bell, calls, computed, wild

BINOMIAL = binom.pmf(np.arange(301), 300, 0.3)


@given(calls(), st.integers(0, 2**16), st.sampled_from([0, 1e-12, 1e-8, 1e-3, 0.9]), st.data())
def test_random_calls(call, seed, rtol, data):
    backend, x, h, dtype, meaning, how = call
    signed, prepared, spoilt = (data.draw(st.booleans()) for _ in range(3))
    x, h = wild(x, dtype, seed, signed), wild(h, dtype, seed + 1, signed)
    if spoilt and seed % 2:
        x.flat[seed % x.size] = np.nan
    y = computed(backend, x, h, prepared, rtol=rtol, **meaning, **how)
    assert_own_terms(y, x, h, rtol, **meaning)


@pytest.mark.parametrize("method", ["auto", *TRANSFORMS])
def test_probabilities(host, method):
    y = computed(host, BINOMIAL, BINOMIAL, rtol=1e-8, method=method)
    np.testing.assert_allclose(y, binom.pmf(np.arange(601), 600, 0.3), rtol=1e-8, atol=1e-320)


def spiked(dtype):
    """Return a positive signal with a run of zeros and a spike of 1e30, and a Gaussian filter."""
    x = 1 + np.abs(random(3000, dtype)).astype(dtype)
    x[1000:1700], x[2500] = 0, 1e30
    return x, bell((21,), 2, dtype)


@pytest.mark.parametrize("mode", ["full", "same", "circular"])
@pytest.mark.parametrize(("shape", "taps"), [((3, 2500), (3, 700)), ((60, 70), (25, 25))])
def test_filters_long_enough_for_every_bound(host, shape, taps, mode):
    axes = (1,) if shape[0] == 3 else (0, 1)
    for seed, dtype in enumerate(FLOATS):
        x, h = wild(shape, dtype, seed, seed > 1), wild(taps, dtype, seed + 9, seed > 1)
        y = computed(host, x, h, mode=mode, axes=axes, rtol=1e-6, method="pac")
        assert_own_terms(y, x, h, 1e-6, mode, axes=axes)


def test_on_every_backend(backend):
    x, h = spiked("float32")
    assert_own_terms(computed(backend, x, h, rtol=0.1, method="overlap-save"), x, h, 0.1)


def test_on_the_cuda_engine():
    x, h = spiked("float64")
    y = computed(cupy_backend("cuda"), x, h, rtol=1e-8, method="overlap-save")
    assert_own_terms(y, x, h, 1e-8)


@pytest.mark.parametrize("dtype", [*FLOATS, "longdouble"])
def test_a_no_data_value_at_the_end_of_the_range(build, dtype):
    x, h = random((200, 300), dtype), bell((9, 9), 2, dtype)
    x[20:30, 40:45] = np.finfo(dtype).min
    y = convolve(x, h, "same", rtol=1e-6, method="overlap-save")
    assert_own_terms(y, x, h, 1e-6, "same")


@pytest.mark.parametrize(("x_scale", "h_scale"), [(1e-305, 1), (1e290, 1e-312), (1e-160, 1e-160)])
def test_values_that_underflow_in_a_transform(host, x_scale, h_scale):
    x, h = np.abs(random(2000)) * x_scale, bell((99,), 9) * h_scale
    assert_own_terms(computed(host, x, h, rtol=1e-8, method="pac"), x, h, 1e-8)


@pytest.mark.parametrize("boundary", ["constant", "reflect"])
def test_correlation_the_adjoint_and_out(boundary):
    x, h = spiked("float64")
    h, options = h * np.arange(21), {"boundary": boundary, "rtol": 1e-9, "method": "overlap-save"}
    y = x.copy()
    assert correlate(y, h, "same", out=y, **options) is y
    assert_own_terms(y, x, h, 1e-9, "same", boundary=boundary, correlate=True)
    adjoint = Convolver(h, x.shape, "same", **options).adjoint(x)
    summed = Convolver(h, x.shape, "same", boundary=boundary, method="direct").adjoint(x)
    np.testing.assert_allclose(adjoint, summed, rtol=1e-9)


@pytest.mark.parametrize(
    ("shape", "taps", "kept"),
    [
        ((10**5,), (30_000,), 1),
        ((10**5,), (30_000,), 0.5),
        ((600, 600), (33, 33), 1),
    ],
)
def test_noise_and_a_run_of_zeros_leave_little_to_sum(monkeypatch, shape, taps, kept):
    shares, recompute = [0], cells.Cells.recompute

    def spy(self, uncertain, *rest):
        shares.append(uncertain.mean())
        return recompute(self, uncertain, *rest)

    monkeypatch.setattr(cells.Cells, "recompute", spy)
    x = random(shape) * (np.random.default_rng(0).random(shape) < kept)
    x[len(x) // 2 :] = 0
    y = convolve(x, random(taps), "same", rtol=1e-8)
    assert not y[len(x) // 2 + taps[0] // 2 :].any()
    assert 0 < max(shares) < 0.03


@pytest.mark.parametrize("n", [16, 1000, 3**8, 7 * 9 * 1024, 2**18, (149, 19), (61, 17)], ids=str)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@long_double
def test_the_error_of_a_transform_on_the_worst_data_known(each_engine, n, dtype):
    shape, n, backend = n, np.prod(n), each_engine
    k, spike = np.arange(n), np.eye(1, n, n // 3)[0]
    waves = [np.cos(2 * np.pi * k * (n // 7) / n), np.cos(np.pi * (k * k % (2 * n)) / n)]
    for x in (np.ones(n) / 3, np.ones(n) * 0.7, (-1.0) ** k, np.sign(random(n)), *waves):
        for h in (x[::-1], spike):
            x, h = (array.astype(dtype).reshape(shape) for array in (x, h))
            convolver = Convolver(
                backend.send(h), shape, "circular", method="pac", engine=backend.engine
            )
            a, b = (scipy.fft.fftn(array.astype(np.clongdouble)) for array in (x, h))
            error = np.abs(backend.fetch(convolver(backend.send(x))) - scipy.fft.ifftn(a * b)).max()
            assert (
                error <= transform_error(convolver.plan) * np.abs(x).max() * np.linalg.norm(h) / 3
            )


@pytest.mark.parametrize("h_chunks", [None, 50])
def test_dask(h_chunks):
    h = BINOMIAL if h_chunks is None else da.from_array(BINOMIAL, h_chunks)
    y = convolve(da.from_array(BINOMIAL, 70), h, rtol=1e-8, method="pac")
    assert_own_terms(y.compute(), BINOMIAL, BINOMIAL, 1e-8)


def test_rtol_holds_for_gradients_too():
    x = torch.tensor(BINOMIAL, requires_grad=True)
    torch.log(convolve(x, BINOMIAL, rtol=1e-8, method="pac"))[400].backward()
    expected = np.r_[np.zeros(100), BINOMIAL[:99:-1]] / binom.pmf(400, 600, 0.3)
    np.testing.assert_allclose(x.grad, expected, rtol=1e-7)


def test_it_is_refused_where_no_value_can_be_read():
    x, h = spiked("float32")
    with pytest.raises(ValueError, match=r"rtol=0\.001 needs values.*method='direct'"):
        jax.jit(lambda x: convolve(x, h, rtol=1e-3, engine="portable"))(x)
    y = jax.jit(lambda x: convolve(x, h, rtol=1e-3, method="direct", engine="portable"))(x)
    assert_own_terms(np.asarray(y), x, h, 1e-3)
    lazy = da.from_array(BINOMIAL, 70)
    with dask.config.set({"array.chunk-size": 1000}), pytest.raises(ValueError, match="all of h"):
        convolve(lazy, lazy, rtol=1e-8)


@pytest.mark.parametrize(
    ("rtol", "error"),
    [
        (-1, ValueError),
        (1, ValueError),
        (np.nan, ValueError),
        ("1", TypeError),
        (False, TypeError),
        ([0.1], TypeError),
    ],
)
def test_a_bad_rtol(rtol, error):
    convolve([1.0], [1.0], rtol=0.5)
    with pytest.raises(error, match="rtol="):
        convolve([1.0], [1.0], rtol=rtol)


def test_the_plan_is_direct_where_rtol_makes_transforms_slower():
    assert [Convolver(BINOMIAL, 2000, rtol=r).plan.method == "direct" for r in (None, 0.1)] == [
        False,
        True,
    ]


def test_integers_stay_exact_and_threads_change_no_bit():
    assert convolve([2**60, 1], [1, 1], rtol=0.1).tolist() == [2**60, 2**60 + 1, 1]
    x, h = wild((2**21,), "float64", 5, True), bell((300,), 30)
    alone, shared = (computed(SIMD, x, h, rtol=1e-8, workers=n) for n in (1, 3))
    np.testing.assert_array_equal(alone, shared)
