"""NaNs in the data, under `nan_policy="omit"` and `"propagate"`.

"omit" stays accurate however little of the filter's weight falls on samples that are not NaN. A NaN
adds work only in the tiles that hold it.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pac_array import convolve
from pac_array._values import nonfinite
from tests.support.backends import cupy_backend
from tests.support.checker import METHODS, SIMD, assert_omitted, check, random
from tests.support.measures import peak_bytes
from tests.support.needs import da, dask, jax, torch
from tests.support.values import bell, boxes, calls, computed, wild

nan = np.nan


def holed(x, seed):
    """Return x with scattered NaNs, wide gaps, or both."""
    rng = np.random.default_rng(seed)
    x[rng.random(x.shape) < rng.choice([0, 1e-3, 0.05, 0.9])] = nan
    for box in boxes(rng, x.shape, rng.integers(3)):
        x[box] = nan
    return x


@given(calls(), st.integers(0, 2**16), st.booleans(), st.sampled_from([None, None, None, 1e-6]))
def test_random_calls(call, seed, prepared, rtol):
    backend, x, h, dtype, meaning, how = call
    x, h = holed(10 + random(x, dtype, seed), seed), wild(h, dtype, seed, False)
    if meaning.get("boundary") == "constant" and seed % 3 == 0:
        meaning["fill_value"] = nan
    how["method"] = "direct" if seed % 5 == 0 else how["method"]
    y = computed(backend, x, h, prepared, nan_policy="omit", rtol=rtol, **meaning, **how)
    assert_omitted(y, x, h, **meaning)


@given(calls(), st.integers(0, 2**16), st.booleans())
def test_nans_and_infinities_propagate_from_any_tile(call, seed, prepared):
    backend, x, h, dtype, meaning, how = call
    x = holed(random(x, dtype, seed), seed)
    x.flat[np.random.default_rng(seed).integers(x.size, size=seed % 3)] = (-1) ** seed * np.inf
    if meaning.get("boundary") == "constant" and seed % 5 == 0:
        meaning["fill_value"] = [nan, np.inf][seed % 2]
    check(backend, x, random(h, dtype), prepared=prepared, **meaning, **how)


def disc(side=256, dtype="float32"):
    """Return an image that is NaN outside a disc, and a Gaussian filter.

    Just outside the disc, only the tails of the filter meet samples that are not NaN.
    """
    x = 10 + np.random.default_rng(0).random((side, side)).astype(dtype)
    x[np.hypot(*np.indices(x.shape) - side // 2) > side * 80 / 256] = nan
    return x, bell((17, 17), 2, dtype)


DISC = {"mode": "same", "boundary": "edge"}


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_little_weight_left(host, method, dtype):
    x, h = disc(dtype=dtype)
    assert_omitted(computed(host, x, h, nan_policy="omit", method=method, **DISC), x, h, **DISC)


def test_little_weight_left_on_every_backend(backend):
    x, h = (array[len(array) // 2] for array in disc())
    y = computed(backend, x, h, nan_policy="omit", method="pac", **DISC)
    assert_omitted(y, x, h, **DISC)


def recorded(x, h, **options):
    """Convolve while torch records gradients."""
    return convolve(torch.tensor(x, requires_grad=True), h, **options).detach().numpy()


def on_cuda(x, h, **options):
    return computed(cupy_backend("cuda"), x, h, **options)


ROUTES = {
    "simd": convolve,
    "portable": lambda x, h, **options: convolve(x, h, engine="portable", **options),
    "cuda": on_cuda,
    "gradients": recorded,
    "jit": lambda x, h, **options: np.asarray(jax.jit(lambda x: convolve(x, h, **options))(x)),
    "halos": lambda x, h, **options: convolve(da.from_array(x, 25), h, **options).compute(),
    "both lazy": lambda x, h, **options: convolve(
        da.from_array(x, 2 * x.ndim**4), da.from_array(h, 2), **options
    ).compute(),
}


@pytest.mark.parametrize("route", ROUTES)
def test_little_weight_left_by_every_route(route):
    x, h = disc(64)
    assert_omitted(ROUTES[route](x, h, nan_policy="omit", method="pac", **DISC), x, h, **DISC)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("method", ["pac", "direct"])
def test_a_weight_that_cancels_is_not_finite(route, method):
    x = np.arange(12, dtype="float32")
    x[5] = nan
    y = ROUTES[route](x, np.float32([1, -1, 1]), mode="same", nan_policy="omit", method=method)
    np.testing.assert_allclose(y, [1, 1, 2, 3, nan, 5, nan, 7, 8, 9, 10, -1], rtol=1e-5)


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
@pytest.mark.parametrize("method", ["pac", "overlap-save"])
def test_taps_outside_x_keep_their_weight_where_little_is_left(host, method, mode):
    x, h = 10 + random(200), np.ones(1500)
    x[[0, 100]], h[750] = nan, 1e9
    y = computed(host, x, h, True, mode=mode, method=method, nan_policy="omit")
    assert_omitted(y, x, h, mode)


def test_gradients_under_jit_pass_through_small_weights():
    x, h = (array[len(array) // 2] for array in disc(64))

    def total(x, library):
        return library.nansum(convolve(x, h, nan_policy="omit", method="pac", **DISC))

    tensor = torch.tensor(x, requires_grad=True)
    total(tensor, torch).backward()
    gradient = jax.jit(jax.grad(lambda x: total(x, jax.numpy)))(x)
    np.testing.assert_allclose(gradient, tensor.grad, rtol=1e-4)
    assert np.isclose(tensor.grad.sum(), ((~np.isnan(x)).sum() + 16) * h.sum())


def test_exchanges_refuse_only_a_weight_that_they_cannot_certify():
    x = 10 + random(200)
    x[50:150] = nan

    def lazily(h):
        with dask.config.set({"array.chunk-size": 100}):
            y = convolve(da.from_array(x, 25), da.from_array(h, 10), "same", nan_policy="omit")
        return y.compute()

    assert_omitted(lazily(bell((41,), 15)), x, bell((41,), 15), "same")
    with pytest.raises(ValueError, match=r"too little weight.*h\.compute"):
        lazily(bell((41,), 2))


LARGE = [((2**20,), (5,)), ((2**20,), (1025,)), ((1100, 1000), (33, 33)), ((1100, 1000), (3, 3))]


@pytest.mark.parametrize("policy", ["propagate", "omit"])
@pytest.mark.parametrize("count", [4, 10_000])
@pytest.mark.parametrize(("shape", "taps"), LARGE)
def test_holes_take_at_most_one_more_array_and_threads_change_no_bit(shape, taps, count, policy):
    x, h = random(shape, "float32"), bell(taps, taps[0] / 4, "float32")
    x.flat[np.random.default_rng(0).integers(x.size, size=count)] = nan

    def call(workers):
        return convolve(x, h, "same", nan_policy=policy, workers=workers)

    np.testing.assert_array_equal(call(1), call(3))
    assert peak_bytes(lambda: call(1)) <= 2 * x.nbytes


@pytest.mark.parametrize("method", ["pac", "overlap-save"])
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_holes_in_tiles_that_threads_share(method, dtype):
    x, h = random(2**20, dtype), np.zeros(2**17, dtype)
    h[[0, -1]], x[[7, 600_000]] = 1, nan
    y, lag = convolve(x, h, "valid", method=method), h.size - 1
    reached = np.zeros(y.size, bool)
    reached[:8] = reached[600_000 - lag : 600_001] = True
    np.testing.assert_array_equal(np.isnan(y), reached)
    np.testing.assert_allclose(y[~reached], (x[lag:] + x[:-lag])[~reached], atol=1e-4)
    pairs = np.nanmean([x[lag:], x[:-lag]], axis=0)
    y = convolve(x, h, "valid", method=method, nan_policy="omit")
    np.testing.assert_allclose(y, 2 * pairs, atol=1e-4)


@pytest.mark.parametrize("bad", [nan, np.inf])
def test_only_the_tile_that_holds_a_nonfinite_value_is_scanned(build, monkeypatch, bad):
    sizes, mark = [], nonfinite._mark
    monkeypatch.setattr(nonfinite, "_mark", lambda o, x, *a: sizes.append(x.size) or mark(o, x, *a))
    x = random(200_000)
    x[123_456] = bad
    check(SIMD, x, random(5), method="direct")
    assert not sizes
    check(SIMD, x, random(40), method="overlap-save")
    assert 0 < sum(sizes) < x.size / 10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["float32", ">f8"])
def test_omit_in_place_and_on_channels(build, method, dtype):
    x, h = holed(random((40, 70, 3)).astype(dtype), 11), bell((5, 5, 1), 1, dtype)
    x[3, 4], options = nan, {"mode": "same", "axes": (0, 1)}
    for out in (x.copy(), np.zeros((40, 70, 6), dtype)[..., ::2]):
        out[...] = x
        for source in (out, x):
            assert convolve(source, h, nan_policy="omit", method=method, out=out, **options) is out
            assert_omitted(out, x, h, **options)


def low_pass(taps=413, cutoff=0.1):
    h = np.sinc(cutoff * (np.arange(taps) - taps // 2)) * np.hamming(taps)
    return cutoff * h


def high_pass(taps=413):
    return (np.arange(taps) == taps // 2) - low_pass(taps)


def sine_with(value, dtype="float64"):
    x = np.sin(np.arange(1000) / 30).astype(dtype)
    x[500] = value
    return x


@pytest.mark.parametrize("route", ["simd", "portable", "cuda", "gradients"])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize(
    "how", [{"method": "pac"}, {"method": "direct"}, {"rtol": 1e-4}, {"select": slice(0, None, 3)}]
)
def test_renormalising_taps_that_nearly_cancel_warns_once(route, dtype, how):
    h = high_pass(41).astype(dtype)
    with pytest.warns(RuntimeWarning, match="unsound") as caught:
        ROUTES[route](sine_with(nan, dtype), h, nan_policy="omit", **how)
    assert len(caught) == 1
    assert "tests" in caught[0].filename
    for nothing_missing in 0, np.inf:
        ROUTES[route](sine_with(nothing_missing, dtype), h, nan_policy="omit", **how)


@pytest.mark.parametrize("prepared", [False, True])
def test_a_high_pass_warns_on_every_backend(backend, prepared):
    x, h = sine_with(nan, "float32"), high_pass(41).astype("float32")
    with pytest.warns(RuntimeWarning, match="unsound"):
        computed(backend, x, h, prepared, nan_policy="omit")


@pytest.mark.parametrize("h_chunks", [413, 300])
def test_a_high_pass_warns_when_dask_computes(h_chunks):
    def lazily(x):
        with dask.config.set({"array.chunk-size": "1kiB"}):
            x = da.from_array(x.astype("float32"), h_chunks)
            h = da.from_array(high_pass().astype("float32"), h_chunks)
            return convolve(x, h, nan_policy="omit")

    lazily(sine_with(0)).compute()
    y = lazily(sine_with(nan))
    with pytest.warns(RuntimeWarning, match="unsound") as caught:
        y.compute()
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("h", [high_pass(), [1, -1], [1, 1j, -1, -1j]])
def test_every_kind_of_missing_sample_warns_at_the_line_of_the_call(h):
    x = sine_with(0)
    for call in (
        lambda: convolve(sine_with(nan), h, nan_policy="omit"),
        lambda: convolve(np.ma.masked_equal(sine_with(9), 9), h, nan_policy="omit"),
        lambda: convolve(x, h, fill_value=nan, nan_policy="omit"),
        lambda: convolve(jax.numpy.asarray(sine_with(nan)), h, nan_policy="omit"),
    ):
        with pytest.warns(RuntimeWarning, match="unsound") as caught:
            call()
        where = [(warning.filename, warning.lineno) for warning in caught]
        assert where == [(__file__, call.__code__.co_firstlineno)]
    # These outputs read no fill value.
    convolve(x, h, select=slice(450, 550), fill_value=nan, nan_policy="omit")


def test_only_a_filter_that_meets_a_missing_sample_warns():
    h = np.stack([low_pass(), high_pass()])
    x = np.stack([sine_with(nan), sine_with(0)])
    convolve(x, h, axes=1, nan_policy="omit")
    with pytest.warns(RuntimeWarning, match="unsound"):
        convolve(x[::-1], h, axes=1, nan_policy="omit")


@pytest.mark.parametrize("route", ["simd", "portable", "gradients"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_smoothing_and_sharpening_give_no_warning(route, dtype):
    sharpen = np.where(np.arange(9) == 4, 9, -1)
    for h in bell((41,), 5), low_pass(), -np.sinc(np.arange(-400, 401) / 2), sharpen, np.zeros(3):
        ROUTES[route](sine_with(nan, dtype), h.astype(dtype), nan_policy="omit")
