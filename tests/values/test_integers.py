"""Integer results are exact, or an OverflowError."""

import numpy as np
import pytest

from pac_array import Convolver, convolve
from pac_array._values.rounding import rounding_error
from tests.support.checker import METHODS, MODES, check, random


def integers(shape, bits, dtype="int64", seed=0):
    """Return random integers below 2**bits: from -2**bits, or from 0 if unsigned."""
    low = 0 if np.dtype(dtype).kind == "u" else -(2**bits)
    return np.random.default_rng(seed).integers(low, 2**bits, shape, dtype)


@pytest.mark.parametrize("method", METHODS)
def test_known_traps(host, method):
    n = 314159265
    result = check(host, [n, n], [n, n], method=method)
    assert result.tolist() == [98696043785340225, 197392087570680450, 98696043785340225]
    result = check(host, np.uint8([200, 200]), np.uint8([2, 2]), method=method)
    assert (result.dtype, result.tolist()) == (np.int64, [400, 800, 400])
    assert check(host, [True] * 3, [True] * 2, method=method).tolist() == [1, 2, 2, 1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("x_bits", "h_bits"), [(7, 7), (20, 20), (27, 28), (54, 2), (1, 54)])
def test_any_split_into_limbs(host, method, x_bits, h_bits):
    x, h = integers(300, x_bits), integers(40, h_bits, seed=1)
    for mode in MODES:
        check(host, x, h, mode, method=method, prepared=mode == "same")
    check(host, x, h, "same", method=method, fill_value=1 - 2**x_bits)
    check(host, h, x, method=method)


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", ">i2", "u2", "i4", "u4", "u8"])
def test_every_integer_dtype(host, dtype):
    check(host, random((20, 30), dtype), random((4, 5), "int8"), method="pac")


def test_limbs_on_every_backend(backend):
    check(backend, integers(200, 14, "int32"), integers(30, 10, "int32"), method="pac")
    check(backend, random(50, "bool"), random(9, "uint8"))


@pytest.mark.parametrize("method", METHODS)
def test_the_edges_of_int64(host, method):
    top = 2**63 - 1
    check(host, [top, -top - 1, 0], [1], method=method)
    check(host, [2**62, 2**62 - 1, -(2**62), -(2**62)], [1, 1], method=method)
    check(host, np.uint64([2**64 - 1, 2**64 - 2]), [1, -1], "valid", method=method)
    for x, h in [
        ([2**62, 2**62], [1, 1]),
        ([-top - 1], [-1]),
        ([-top, -2], [1, 1]),
        ([2**32], [2**32]),
        (np.uint64([2**63]), [1]),
    ]:
        out = np.full(len(x) + len(h) - 1, 7)
        with pytest.raises(OverflowError, match="int64"):
            convolve(x, h, method=method, engine=host.engine, out=out)
        assert (out == 7).all()


def test_a_device_without_int64_raises_instead_of_wrapping(backend):
    x = backend.send(np.int32([2**30, 2**30]))
    if backend.fetch(convolve(x, [0, 1], engine=backend.engine)).dtype == np.int64:
        assert backend.fetch(convolve(x, [1, 1], engine=backend.engine))[1] == 2**31
    else:
        with pytest.raises(OverflowError, match="int32"):
            convolve(x, [1, 1], engine=backend.engine)


@pytest.mark.parametrize("method", METHODS)
def test_sums_and_strides_are_exact_or_overflow(host, method):
    x, h = integers((1, 5, 300), 26), integers((2, 5, 40), 27, seed=1)
    check(host, x, h, axes=2, sum_axes=1, select=np.s_[5::3], method=method)
    options = {"axes": 1, "sum_axes": 0, "method": method}
    check(host, [[2**62], [2**62], [-(2**62)]], [[1, 1]], **options)
    with pytest.raises(OverflowError, match="int64"):
        convolve([[2**62], [2**62]], [[1, 1]], engine=host.engine, **options)


@pytest.mark.parametrize(
    "options", [{"sum_axes": 0}, {"select": np.s_[3990:4010]}, {"select": np.s_[::4]}], ids=str
)
def test_the_error_bound_holds_for_sums_of_terms(host, options):
    for x in (np.ones((60, 4000)), np.sign(random((60, 4000)))):
        convolver = Convolver(
            x, x.shape, axes=1, method="overlap-save", engine=host.engine, **options
        )
        y = convolver(x)
        assert np.abs(y - np.round(y)).max() <= rounding_error(convolver.plan) < 0.5


def test_constant_data_at_full_scale_is_exact_when_long(host):
    n, value = 2**17, 2**22 - 1
    x = np.full(n, value)
    overlaps = np.minimum(np.arange(1, 2 * n), np.arange(2 * n - 1, 0, -1))
    np.testing.assert_array_equal(convolve(x, -x, engine=host.engine), -overlaps * value**2)


@pytest.mark.parametrize("n", [64, 1000, 7 * 9 * 1024])
def test_the_error_bound_holds_on_the_worst_data_known(each_engine, n):
    for x in (np.ones(n), np.resize([1.0, -1.0], n), np.sign(random(n))):
        x = each_engine.send(x)
        convolver = Convolver(x, n, "circular", method="pac", engine=each_engine.engine)
        y = each_engine.fetch(convolver(x))
        assert np.abs(y - np.round(y)).max() <= rounding_error(convolver.plan) < 0.5
