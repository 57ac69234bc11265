"""`Convolver`, which prepares a filter once for many calls."""

import dataclasses
import pickle

import numpy as np
import pytest

from pac_array import Convolver, StreamingConvolver, UnorderedFFT, clear_caches, convolve, fftn
from tests.support.checker import METHODS, assert_close, check, random, read_only
from tests.support.needs import jax, torch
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


@pytest.mark.parametrize("convert", [np.array, list, torch.tensor, jax.numpy.array])
def test_matmul_is_refused_with_our_spelling(convert):
    op, x = Convolver([1.0, 2.0], 3, "same"), convert([1.0, 2.0, 3.0])
    for product in (lambda: op @ x), (lambda: x @ op):
        with pytest.raises(TypeError, match=r"op\(x\).*adjoint.*as_linear_operator"):
            product()


def test_a_convolver_is_an_ordinary_object_to_numpy_and_to_other_operators():
    class Operator:
        def __rmatmul__(self, other):
            return "composed"

    op = Convolver([1.0, 2.0], 3)
    operators = np.array([op, Convolver([1.0], 3)])
    assert (operators == op).tolist() == [True, False]
    assert op in operators
    assert np.frompyfunc(lambda op: op.shape[0], 1, 1)(op) == 3
    assert op @ Operator() == "composed"


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("h_dtype", ["float64", "int64"])
def test_a_narrow_out_is_told_that_the_filter_widens_the_result(convert, dtype, h_dtype):
    x, out = convert(np.ones(8, dtype)), convert(np.zeros(8, dtype))
    h = np.array([2, 1], h_dtype)
    op = Convolver(h, 8, "circular", dtype=dtype)
    for call in op, op.adjoint, op.solve, lambda x, out: convolve(x, h, "same", out=out):
        with pytest.raises(TypeError, match=f"dtype, {h_dtype}, widens.*twice.*to float32"):
            call(x, out=out)
    assert not out.any()
    assert Convolver(h.astype("float32"), 8, "circular", dtype=dtype)(x, out=out) is out


def test_the_filter_is_not_blamed_for_a_result_that_x_widens():
    for h_dtype in "float32", "float64":
        with pytest.raises(TypeError, match=r"the result's, float64\.$"):
            Convolver(np.ones(2, h_dtype), 8, "same")(np.ones(8), out=np.ones(8, "float32"))


def test_axis_is_refused_with_our_spelling():
    with pytest.raises(TypeError, match="Write axes=-1"):
        Convolver([1.0], 4, axis=-1)
    with pytest.raises(TypeError, match="Write axes=-1"):
        Convolver.from_spectrum([1.0], axis=-1)


def with_adjoint_and_inverse(op):
    return lambda x: op(x) + op.adjoint(x) + op.solve(x)


def stream_in(chunk_length):
    def make(h, engine):
        stream = StreamingConvolver(h, 4)
        return lambda x: torch.cat([*map(stream.process, x.split(chunk_length)), stream.flush()])

    return make


# Each entry takes a filter and an engine, and makes a function of 202 samples.
MAKERS = {
    "convolver": lambda h, engine: with_adjoint_and_inverse(
        Convolver(h, 202, "circular", method="pac", engine=engine)
    ),
    "direct": lambda h, engine: Convolver(h, 202, method="direct", engine=engine),
    "omit": lambda h, engine: Convolver(h, 202, nan_policy="omit", engine=engine),
    "spectrum": lambda h, engine: with_adjoint_and_inverse(
        Convolver.from_spectrum(torch.fft.fft(h, 202), engine=engine)
    ),
    "pickle": lambda h, engine: pickle.loads(pickle.dumps(Convolver(h, 202, engine=engine))),
    "short chunks": stream_in(4),
    "long chunks": stream_in(202),
    "unordered": lambda h, engine: UnorderedFFT(202, engine=engine).forward,
    "tables": lambda h, engine: lambda x: fftn(x, engine=engine),
}


@pytest.mark.parametrize("engine", ["simd", "portable"])
@pytest.mark.parametrize("name", MAKERS)
def test_what_is_made_in_inference_mode_gives_gradients_later(name, engine):
    h = torch.tensor(random(9), requires_grad=True)
    x = torch.tensor(random(202), requires_grad=True)
    clear_caches()
    with torch.inference_mode():
        function = MAKERS[name](h, engine)
        function(x)
    function(x).abs().sum().backward()
    assert h.grad is None
    (expected,) = torch.autograd.grad(MAKERS[name](h.detach(), engine)(x).abs().sum(), x)
    assert_close(x.grad.numpy(), expected.numpy())
