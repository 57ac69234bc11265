"""The four NaN policies."""

import numpy as np
import pytest

from pac_array import Convolver, convolve
from tests.support.checker import BOUNDARIES, METHODS, MODES, assert_close, check, random
from tests.support.needs import long_double
from tests.support.oracle import direct_sum

nan, inf = np.nan, np.inf


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bad", [nan, inf, -inf])
def test_a_nonfinite_sample_reaches_only_its_neighbours(host, method, bad):
    result = check(host, [1, 2, bad, 4, 5, 6], [1, 1], method=method)
    assert_close(result, np.array([1, 3, bad, bad, 9, 11, 6]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_propagation_matches_the_direct_sum(host, method, dtype):
    x, h = random((30, 70), dtype), random((3, 4), dtype)
    x[0, 0], x[9, 9], x[10, 10], x[20, 69], x[25, 5], h[1, 1] = nan, inf, -inf, inf, 0, 0
    for mode in MODES:
        check(host, x, h, mode, method=method, prepared=mode == "full")
    for boundary in BOUNDARIES:
        check(host, x, h, "same", method=method, boundary=boundary)
    check(host, x, h, method=method, fill_value=inf)
    h[2, 3] = -inf
    check(host, x, h, method=method)
    check(host, h, x, method=method)


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_a_nan_is_found_wherever_it_lies(host, method):
    for shape, taps, axes in [
        ((200,), (20,), 0),
        ((40, 24), (9, 1), 0),
        ((6, 32), (6, 32), (0, 1)),
    ]:
        for place in range(0, int(np.prod(shape)), 13):
            x = random(shape)
            x.flat[place] = nan
            with pytest.raises(ValueError, match="x holds a NaN"):
                convolve(
                    x,
                    random(taps),
                    "circular",
                    axes=axes,
                    method=method,
                    engine=host.engine,
                    nan_policy="raise",
                )


def test_policies_on_every_backend(backend):
    x, h = random(40, "float32"), np.float32([1, 2, 1])
    x[7] = nan
    expected = convolve(x, h, nan_policy="omit")
    assert_close(
        backend.fetch(convolve(backend.send(x), h, nan_policy="omit", engine=backend.engine)),
        expected,
    )
    x[20] = inf
    check(backend, x, h, method="pac")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@long_double
def test_large_finite_values_do_not_overflow_in_the_spectrum(host, method, dtype):
    huge = np.finfo(dtype).max / 4
    for x in (np.full(500, huge, dtype), np.resize(np.array([huge, -huge], dtype), 500)):
        check(host, x, np.array([0.5, 0.125], dtype), method=method)


@pytest.mark.parametrize("method", METHODS)
def test_raise_writes_nothing(host, method):
    x, out = random(5000), np.zeros(5000)
    options = {"method": method, "engine": host.engine, "nan_policy": "raise"}
    check(host, x, random(9), method=method, nan_policy="raise")
    with pytest.raises(ValueError, match="h holds a NaN or an infinity"):
        convolve(x, [1, inf], "same", out=out, **options)
    x[-1] = nan
    with pytest.raises(ValueError, match="x holds a NaN"):
        Convolver(random(9), 5000, "same", **options)(x, out=out)
    assert not out.any()


def test_unchecked_lets_a_nan_spread(host):
    x = random(100)
    check(host, x, x, nan_policy="unchecked")
    x[0] = nan
    assert np.isnan(
        convolve(x, [1, 1], method="pac", engine=host.engine, nan_policy="unchecked")
    ).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_omit_renormalises(host, method, boundary):
    x, h = random((20, 40)), 1 + np.abs(random((3, 3)))
    x[0, 0] = x[5, 5] = x[10:15, 20:26] = nan
    valid, fill = ~np.isnan(x), int(boundary == "constant")
    weight = direct_sum(valid * 1.0, h, "same", boundary=boundary, fill_value=fill)
    with np.errstate(invalid="ignore"):
        expected = (
            direct_sum(np.where(valid, x, 0), h, "same", boundary=boundary) * h.sum() / weight
        )
    assert np.isnan(expected).sum() == 3 * 4
    options = {"boundary": boundary, "method": method, "engine": host.engine}
    assert_close(convolve(x, h, "same", nan_policy="omit", **options), expected)


def test_omit_agrees_with_astropy():
    from astropy import convolution as astropy

    x, h = random((20, 30)), 1 + np.abs(random((5, 3)))
    x[0, 1] = x[7, 7] = nan
    for fill in (0.0, 2.0, nan):
        expected = astropy.convolve(x, h, "fill", fill, normalize_kernel=False)
        assert_close(convolve(x, h, "same", fill_value=fill, nan_policy="omit"), expected)


def test_omit_leaves_outputs_alone_that_no_nan_reaches():
    x, edges = np.array([1, 4, 9, nan, 25, 36, 49]), [1.0, -1.0]
    with pytest.warns(RuntimeWarning, match="unsound"):  # That concerns the other outputs.
        y = convolve(x, edges, "valid", nan_policy="omit")
    assert_close(y[[0, 1, 4, 5]], np.array([3, 5, 11, 13]))
