"""`Convolver`, which prepares a filter once for many calls."""

import dataclasses

import pytest

from pac_array import Convolver
from tests.support.checker import METHODS, assert_close, check, random, read_only
from tests.support.oracle import direct_sum


@pytest.mark.parametrize("method", METHODS)
def test_on_every_backend(backend, method):
    check(
        backend, random(96, "float32"), random(5, "float32"), "same", method=method, prepared=True
    )


def test_a_numpy_filter_serves_every_backend(backend):
    x, h = random(96, "float32"), random(5, "float32")
    result = Convolver(h, 96, engine=backend.engine)(backend.send(x))
    assert type(result) is type(backend.send(x))
    assert_close(backend.fetch(result), direct_sum(x, h))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("leading", [(1,), (3,), (2, 3), (0,)])
def test_a_call_may_add_leading_axes(host, method, leading):
    x, h = random((*leading, 2, 100)), random((2, 7))
    convolver = Convolver(h, (2, 100), axes=1, method=method, engine=host.engine)
    assert_close(convolver(x), direct_sum(x, h.reshape((1,) * len(leading) + h.shape), axes=-1))


@pytest.mark.parametrize("method", METHODS)
def test_changing_the_filter_later_has_no_effect(host, method):
    x, h = random(50), random(4)
    convolver, before = Convolver(h, 50, method=method, engine=host.engine), h.copy()
    h[:] = 0
    assert_close(convolver(x), direct_sum(x, before))
    assert_close(convolver(x * 1j), direct_sum(x * 1j, before))


@pytest.mark.parametrize(
    ("h", "dtype", "x", "result"),
    [
        ("f4", None, "f4", "f4"),
        ("f4", None, "f8", "f8"),
        ("f4", None, "c8", "c8"),
        ("f4", None, "u1", "f4"),
        ("f4", "f8", "f4", "f8"),
        ("f8", "f4", "f4", "f8"),
        ("i2", None, "u1", "i8"),
        ("i2", None, "f4", "f4"),
    ],
)
def test_nothing_is_lost_to_the_declared_dtype(h, dtype, x, result):
    convolver = Convolver(random(30, h), 200, dtype=dtype)
    y = convolver(random(200, x))
    assert (convolver.dtype, y.dtype) == (dtype or h, result)
    assert_close(y, direct_sum(random(200, x), random(30, h)))


def test_the_plan_is_frozen_and_prints():
    plan = Convolver(random(1024), 1024, "circular").plan
    assert (plan.engine, plan.method) == ("simd", "pac")
    for word in ("pac on simd", "(1024,)", "radices", "bytes"):
        assert word in str(plan)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.method = "direct"


@pytest.mark.parametrize("method", METHODS)
def test_a_repeated_call_still_checks_layout_out_and_nans(method):
    h, data = random(9), random(800)
    convolver, x = Convolver(h, 400, "same", method=method), data[:400]
    convolver(x)
    assert_close(convolver(data[::2]), direct_sum(data[::2], h, "same"))
    with pytest.raises(ValueError, match="out has shape"):
        convolver(x, out=data)
    with pytest.raises(ValueError, match="read-only"):
        convolver(x, out=read_only(x))
    for x[5] in (1.0, float("nan")):
        expected = direct_sum(x, h, "same")
        assert_close(convolver(x, out=data[3:403]), expected)
