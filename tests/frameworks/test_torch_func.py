"""Forward mode, `torch.func`, and tensors that hold no values."""

import itertools

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

from pac_array import Convolver, UnorderedFFT, clear_caches, convolve, correlate, fftn, ifftn
from pac_array._arrays.versions import OLDEST_TORCH_FOR_GRAPHS
from pac_array._engines.simd.executor import SimdExecutor
from tests.support.checker import assert_close, random
from tests.support.derivatives import MODE_OPTIONS, leaves
from tests.support.oracle import direct_sum

H = np.array([3.0, 1.0, 0.5])
# Each is a function of x and h, of lengths 6 and 3.
CALLS = {
    "convolve": lambda x, h, **o: convolve(x, h, "same", boundary="reflect", **o),
    "correlate": lambda x, h, **o: correlate(x, h, fill_value=2.0, method="pac", **o),
    "omit": lambda x, h, **o: convolve(
        x + torch.tensor([0, np.nan, 0, 0, 0, 0]), h.exp(), nan_policy="omit", **o
    ),
    "convolver": lambda x, h, **o: Convolver(h, 6, "valid", method="pac", **o)(x),
    "adjoint": lambda x, h, **o: Convolver(h, 6, "same", boundary="edge", **o).adjoint(x),
    "solve": lambda x, h, **o: Convolver(h, 6, "circular", **o).solve(x, regularization=0.1),
    "fftn": lambda x, h, **o: ifftn(fftn(x, **o) ** 2, **o).real * h[0],
    "unordered": lambda x, h, **o: UnorderedFFT(6, **o).forward(x * h[1]).abs(),
}


def differences(call, *inputs):
    """Return the Jacobians by central differences, of calls that torch does not record."""

    def column(which, step):
        moved = (
            [a + sign * step if n == which else a for n, a in enumerate(inputs)] for sign in (1, -1)
        )
        return torch.sub(*itertools.starmap(call, moved)) / 2e-6

    steps = (1e-6 * torch.eye(len(a), dtype=a.dtype) for a in inputs)
    return [
        torch.stack([column(n, step) for step in input_steps], -1)
        for n, input_steps in enumerate(steps)
    ]


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("engine", ["simd", "portable"])
def test_every_transformation(name, engine):
    def call(x, h):
        return CALLS[name](x, h, engine=engine)

    def close(result, expected):
        torch.testing.assert_close(result, expected, rtol=1e-6, atol=1e-6)

    xs, hs = torch.tensor(random((2, 6))), torch.tensor(random((2, 3)))
    (x, dx), (h, dh) = xs, hs
    by_x, by_h = differences(call, x, h)
    for jacobian in torch.func.jacrev, torch.func.jacfwd:
        close(jacobian(call, (0, 1))(x, h), (by_x, by_h))
    close(torch.func.jvp(call, (x, h), (dx, dh))[1], by_x @ dx + by_h @ dh)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(call(forward_ad.make_dual(x, dx), h)).tangent, by_x @ dx)
        close(forward_ad.unpack_dual(call(x, forward_ad.make_dual(h, dh))).tangent, by_h @ dh)
    close(torch.vmap(call)(xs, hs), torch.stack([call(x, h), call(dx, dh)]))
    close(torch.vmap(call, (1, None))(xs.T, h), torch.stack([call(x, h), call(dx, h)]))
    close(torch.vmap(call, (None, 0))(x, hs), torch.stack([call(x, h), call(x, dh)]))

    def loss(h):
        return call(x, h).square().sum()

    close(torch.func.hessian(loss)(h), torch.autograd.functional.hessian(loss, h))


@pytest.mark.parametrize("options", MODE_OPTIONS, ids=str)
def test_forward_mode_gradcheck(options):
    def call(x, h):
        return correlate(x, h, axes=-1, **options)

    inputs = leaves((2, 1, 4), (1, 2, 2), dtype="complex128")
    modes = dict.fromkeys(
        ["check_forward_ad", "check_batched_grad", "check_batched_forward_grad"], True
    )
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True, **modes)
    assert torch.autograd.gradcheck(fftn, inputs[:1], fast_mode=True, **modes)
    assert torch.autograd.gradgradcheck(call, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_a_tangent_is_not_dropped_beside_another():
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(torch.arange(4.0), torch.ones(4))
        tangent = forward_ad.unpack_dual(dual + convolve(dual, [1, 2, 3], "same")).tangent
    assert tangent.tolist() == [4, 7, 7, 6]


def test_integers_stay_exact_under_vmap():
    x, h = random((3, 50), "int64") << 40, random(7, "int64")
    y = torch.vmap(lambda x: convolve(x, h))(torch.tensor(x))
    assert_close(y.numpy(), direct_sum(x, h[None], axes=1))


def _with_gradients(call, x):
    x = x.clone().requires_grad_()
    y = call(x)
    y.abs().sum().backward()
    assert x.grad.isfinite().all()
    return y.detach()


def _with_tangents(call, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(call(forward_ad.make_dual(x, x))).primal


def _after_fakes(call, x):
    with FakeTensorMode() as mode:
        shape = call(mode.from_tensor(x)).shape
    assert shape == x.shape
    return call(x)


# Each entry computes call(x) under one of the modes of torch.
MODES = {
    "eager": lambda call, x: call(x),
    "gradients": _with_gradients,
    "tangents": _with_tangents,
    "inference": lambda call, x: torch.inference_mode()(call)(x),
    "vjp": lambda call, x: torch.func.vjp(call, x)[0],
    "fake": _after_fakes,
    "traced": lambda call, x: make_fx(lambda x: call(x))(x * 0)(x),
    "vmap": lambda call, x: torch.vmap(call)(x[None])[0],
}
if torch.__version__ < OLDEST_TORCH_FOR_GRAPHS:  # `test_torch_versions.py` tests the refusal.
    del MODES["fake"], MODES["traced"]


@pytest.mark.parametrize("engine", ["simd", "portable"])
@pytest.mark.parametrize("first", MODES)
def test_nothing_that_one_mode_leaves_behind_harms_another(first, engine):
    x = torch.tensor(random(101))
    y = direct_sum(x.numpy(), H, "circular")
    transposed = direct_sum(x.numpy(), H, "circular", correlate=True)
    for second in MODES:
        clear_caches()
        convolver = Convolver(H, 101, "circular", method="pac", engine=engine)
        for mode in MODES[first], MODES[second]:
            assert_close(mode(convolver, x).numpy(), y)
            assert_close(mode(convolver.adjoint, x).numpy(), transposed)
            assert_close(mode(convolver.solve, torch.tensor(y.astype(float))).numpy(), x.numpy())
            assert_close(mode(lambda x: convolve(x, H, "circular", engine=engine), x).numpy(), y)
            assert_close(mode(lambda x: fftn(x, engine=engine), x).numpy(), np.fft.fft(x.numpy()))


@pytest.mark.parametrize("dtype", [torch.float16, torch.complex64, torch.int32])
def test_meta_tensors_give_a_shape_and_a_dtype(dtype):
    x, h = (torch.empty(n, dtype=dtype, device="meta") for n in (300, 40))
    expected = convolve(torch.ones(300, dtype=dtype), torch.ones(40, dtype=dtype))
    for y in convolve(x, h), Convolver(h, 300)(x):
        assert (y.is_meta, y.shape, y.dtype) == (True, expected.shape, expected.dtype)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("call", [Convolver(H, 3), lambda x: convolve(x, H), fftn])
def test_jit_trace_is_refused_even_after_a_plain_call(call):
    call(torch.ones(3))
    with pytest.raises(TypeError, match=r"torch\.jit\.trace"):
        torch.jit.trace(lambda x: call(x), torch.ones(3))


def test_out_is_refused_under_a_transformation():
    with pytest.raises(ValueError, match=r"torch\.func"):
        torch.vmap(lambda x: convolve(x, x, out=torch.zeros(5)))(torch.ones(2, 3))


def test_threads_follow_torch_unless_they_are_given(monkeypatch):
    seen, original = [], SimdExecutor.convolve

    def spy(self, x, h, out, workers, *rest):
        seen.append(workers)
        return original(self, x, h, out, workers, *rest)

    clear_caches()
    monkeypatch.setattr(SimdExecutor, "convolve", spy)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 5)
    for workers in None, 3:
        convolve(torch.ones(9), torch.ones(2), workers=workers)
    clear_caches()
    assert seen == [5, 3]
