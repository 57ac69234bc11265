"""torch's autograd and JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch

from pac_array import Convolver, convolve, correlate
from pac_array._engines.simd.executor import SimdExecutor
from tests.support.backends import jax_x64
from tests.support.checker import METHODS, assert_close, random
from tests.support.derivatives import MODE_OPTIONS, leaves
from tests.support.oracle import direct_sum


@pytest.mark.parametrize("options", MODE_OPTIONS, ids=str)
@pytest.mark.parametrize("engine", ["simd", "portable"])
def test_gradcheck(options, engine):
    for function, shapes, dtype, axes in [
        (convolve, [(6,), (3,)], "complex128", None),
        (correlate, [(3,), (8,)], "float64", None),
        (convolve, [(3, 4), (2, 3)], "float64", None),
        (correlate, [(2, 1, 4), (1, 2, 2)], "complex128", -1),
    ]:

        def call(x, h, function=function, axes=axes):
            return function(x, h, axes=axes, engine=engine, **options)

        assert torch.autograd.gradcheck(call, leaves(*shapes, dtype=dtype), fast_mode=True)
        assert torch.autograd.gradgradcheck(call, leaves(*shapes, dtype=dtype), fast_mode=True)


SELECTED = [
    {"select": np.s_[2:-1:3], "sum_axes": 1},
    {"select": np.s_[::2], "mode": "same", "boundary": "reflect"},
    {"select": np.s_[1:4], "mode": "circular", "sum_axes": (0, 1)},
    {"select": np.s_[-2:], "fill_value": 2.0},
]


@pytest.mark.parametrize("options", SELECTED, ids=str)
def test_gradcheck_of_strides_and_sums(options, host):
    def call(x, h):
        return correlate(x, h, axes=2, engine=host.engine, **options)

    for dtype in ("float64", "complex128"):
        inputs = leaves((1, 3, 9), (2, 3, 4), dtype=dtype)
        assert torch.autograd.gradcheck(call, inputs, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


@pytest.mark.parametrize("options", SELECTED, ids=str)
def test_jax_and_torch_agree_on_mapped_gradients_of_strides_and_sums(options, host):
    def loss(x, h):
        return (convolve(x, h, axes=2, engine=host.engine, **options) ** 2).sum()

    x, h = random((2, 1, 3, 9)), random((2, 3, 4))
    mapped = torch.vmap(torch.func.grad(loss, (0, 1)), (0, None))(*map(torch.tensor, (x, h)))
    with jax_x64(True):
        traced = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (0, None)))(x, h)
    for n, signal in enumerate(x):
        inputs = [torch.tensor(a, requires_grad=True) for a in (signal, h)]
        for k, gradient in enumerate(torch.autograd.grad(loss(*inputs), inputs)):
            assert_close(mapped[k][n].numpy(), gradient.numpy())
            assert_close(np.asarray(traced[k])[n], gradient.numpy())


def test_the_gradient_of_a_short_filter_computes_only_its_own_lags(monkeypatch):
    plans, original = [], SimdExecutor.convolve

    def spy(self, *arguments):
        plans.append(self._plan)
        return original(self, *arguments)

    x, (h,) = torch.tensor(random((4, 50_000))), leaves((1, 201))
    loss = convolve(x, h, axes=1).square().sum()
    monkeypatch.setattr(SimdExecutor, "convolve", spy)
    loss.backward()
    (plan,) = plans
    assert plan.problem.y_shape == (1, 201)
    assert plan.tile_shape[1] < 10_000


@pytest.mark.parametrize("method", METHODS)
def test_gradients_of_mixed_dtypes_and_prepared_filters(method):
    (x,), (h,) = leaves(40), leaves(4, dtype="complex128")
    assert torch.autograd.gradcheck(
        lambda x, h: Convolver(h, 40, method=method)(x), (x, h), fast_mode=True
    )


def test_gradients_pass_around_missing_samples():
    holes = torch.tensor([0, 0, np.nan, 0, 0, 0])
    assert torch.autograd.gradcheck(
        lambda x, h: convolve(x + holes, h.exp(), nan_policy="omit"), leaves(6, 3)
    )


def test_cpu_tensors_reach_the_simd_engine_without_a_copy(monkeypatch):
    seen, original = [], SimdExecutor.convolve

    def spy(self, x, h, *rest):
        y = original(self, x, h, *rest)
        seen.append({array.ctypes.data for array in (x, h, y)})
        return y

    monkeypatch.setattr(SimdExecutor, "convolve", spy)
    x, h = leaves(500, 20)
    y, gradient = convolve(x, h), torch.ones(519, dtype=torch.float64)
    y.backward(gradient)
    assert seen[0] == {x.data_ptr(), h.data_ptr(), y.data_ptr()}
    assert gradient.data_ptr() in seen[1]
    assert {x.data_ptr(), gradient.data_ptr()} <= seen[2] | seen[1]


def test_out_is_refused_while_gradients_are_recorded():
    with pytest.raises(ValueError, match="gradients"):
        convolve(*leaves(5, 2), out=torch.zeros(6, dtype=torch.float64))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_tensors(dtype):
    x, h = (torch.tensor(random(n)).to(dtype) for n in (300, 40))
    assert torch.equal(convolve(x, h), convolve(x.float(), h.float()).to(dtype))


@pytest.fixture(params=["float32", "float64"])
def jax_dtype(request):
    with jax_x64(request.param == "float64"):
        yield request.param


@pytest.mark.parametrize("method", METHODS)
def test_jit_vmap_and_grad(jax_dtype, method, host):
    x, h, weights = random((3, 48), jax_dtype), random(5, jax_dtype), random(52, jax_dtype)

    def call(x, h):
        return convolve(x, h, method=method, engine=host.engine)

    assert_close(
        np.asarray(jax.jit(jax.vmap(call, (0, None)))(x, h)), direct_sum(x, h[None], axes=1)
    )
    loss = jax.jit(jax.grad(lambda x, h: jnp.vdot(weights, call(x, h)), (0, 1)))
    for gradient, other in zip(loss(x[0], h), (h, x[0]), strict=True):
        assert_close(np.asarray(gradient), direct_sum(weights, other, "valid", correlate=True))


def test_a_concrete_signal_with_a_traced_filter(jax_dtype):
    x = jnp.asarray(random(20, jax_dtype))
    gradient = jax.grad(lambda h: convolve(x, h).sum())(jnp.ones(3))
    assert_close(np.asarray(gradient), np.full(3, np.asarray(x, np.longdouble).sum()), 20**0.5)


@pytest.mark.parametrize("library", [np, jnp])
def test_a_convolver_keeps_no_tracer(jax_dtype, library):
    x, h = random((2, 64), jax_dtype), random(64, jax_dtype)
    convolver, expected = (
        Convolver(library.asarray(h), 64, "circular"),
        direct_sum(x, h[None], "circular", 1),
    )
    with jax.checking_leaks():
        for call in (
            jax.jit(convolver),
            jax.jit(lambda x: convolver(x)),
            jax.vmap(convolver),
            convolver,
        ):
            assert_close(np.asarray(call(jnp.asarray(x))), expected)


def test_policies_and_integers_under_jit():
    x, h = jnp.array([1, 2, np.nan, 4]), [1.0, 1.0]
    omitted = jax.jit(lambda x: convolve(x, h, "valid", nan_policy="omit"))(x)
    assert_close(np.asarray(omitted), np.array([3, 4, 8]))
    with pytest.raises(ValueError, match="traced"):
        jax.jit(lambda x: convolve(x, h, nan_policy="raise"))(x)
    squared = jax.jit(lambda x: convolve(x, x, engine="portable"))
    assert squared(jnp.uint8([200, 200])).tolist() == [40000, 80000, 40000]
    with pytest.raises(OverflowError, match="cannot be promised"):
        squared(jnp.int32([200, 200]))
