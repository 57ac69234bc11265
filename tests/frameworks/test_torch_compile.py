"""`torch.compile`, `torch.export` and fake tensors."""

import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode

import pac_array.torch  # noqa: F401
from pac_array import (
    Convolver,
    StreamingConvolver,
    UnorderedFFT,
    convolve,
    correlate,
    fftn,
    ifftn,
    nn,
)
from pac_array._arrays.libraries import torch as torch_library
from pac_array._core.convolution import plan_convolution
from pac_array._engines.simd.executor import SimdExecutor
from pac_array._frameworks import torch_ops
from pac_array._problem import Axis, Problem
from tests.support.checker import assert_close, random
from tests.support.derivatives import leaves
from tests.support.oracle import direct_sum

H = np.array([3.0, 1.0, 0.5])
CIRCULAR, EDGED = Convolver(H, 6, "circular"), Convolver(torch.tensor(H), 6, boundary="edge")
FFT = UnorderedFFT(6)
CALLS = {
    "convolve": lambda x, h: convolve(x, h, "same", boundary="reflect", axes=[0]),
    "correlate": lambda x, h: correlate(x + 0j, h, fill_value=2j).abs(),
    "constants": lambda x, h: convolve(convolve(x.float(), [1.0, 2.0]), H) * h[0],
    "selected": lambda x, h: convolve(
        x.view(3, 2), h[:, None], axes=0, select=slice(1, None, 2), sum_axes=1
    ),
    "layer": lambda x, h: nn.conv1d(x.view(1, 1, 6), h.view(1, 1, 3), h[:1], 2, 3, 2),
    "omit": lambda x, h: convolve(x.log(), h.exp(), nan_policy="omit"),
    "convolver": lambda x, h: EDGED.adjoint(EDGED(x[None]) * h[1]),
    "solve": lambda x, h: CIRCULAR.solve(x * h[0], regularization=0.1),
    "fftn": lambda x, h: ifftn(fftn(x) ** 2).real * h[0],
    "unordered": lambda x, h: FFT.inverse(FFT.forward(x) ** 2 * h[1]).real,
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


class Module(torch.nn.Module):
    def __init__(self, call):
        super().__init__()
        self.call = call

    def forward(self, x, h):
        return self.call(x, h)


def assert_same(captured, call, *inputs):
    """Assert that the captured graph and the eager call give the same values and gradients."""
    results = [function(*inputs) for function in (captured, call)]
    torch.testing.assert_close(*results, equal_nan=True)
    gradients = (torch.autograd.grad(y.nan_to_num().square().sum(), inputs) for y in results)
    torch.testing.assert_close(*gradients, equal_nan=True)


@pytest.mark.parametrize("name", CALLS)
def test_a_whole_graph_follows_new_inputs_and_has_gradients(name):
    call, example = CALLS[name], tuple(leaves(6, 3))
    call(*example)
    for captured in (
        torch.compile(call, fullgraph=True, dynamic=True, backend="aot_eager"),
        torch.export.export(Module(call), example).module(),
        make_fx(call)(*example),
    ):
        assert_same(captured, call, *example)
        assert_same(captured, call, *((a.detach() * 2 + 1).requires_grad_() for a in example))


def test_the_default_compiler():
    x, h = random(2000, "float32"), random(301, "float32")
    y = torch.compile(convolve, fullgraph=True)(torch.tensor(x), torch.tensor(h))
    assert_close(y.numpy(), direct_sum(x, h))


@pytest.mark.parametrize("mode", ["full", "same", "valid", "circular"])
def test_one_graph_serves_every_size(mode):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    def call(x, h):
        return correlate(x, h, mode, axes=-1)

    def tensors(batch, n, k):
        return torch.tensor(random((batch, n))), torch.tensor(random((1, k)))

    compiled, free = (
        torch.compile(call, fullgraph=True, dynamic=True, backend=backend),
        torch.export.Dim.AUTO,
    )
    shapes = {0: free, 1: free}, {1: free}
    exported = torch.export.export(Module(call), tensors(3, 50, 7), dynamic_shapes=shapes).module()
    for sizes in (3, 50, 7), (4, 301, 40), (2, 99, 12):
        x, h = tensors(*sizes)
        for captured in compiled, exported:
            assert_close(
                captured(x, h).numpy(), direct_sum(x.numpy(), h.numpy(), mode, -1, correlate=True)
            )
    assert len(graphs) == 1


def test_a_compiled_convolver_keeps_its_spectrum(monkeypatch):
    convolver, x = Convolver(random(50), 50, "circular", method="pac"), torch.tensor(random(50))
    compiled = torch.compile(lambda x: convolver(x), fullgraph=True, backend="aot_eager")
    expected = compiled(x)
    monkeypatch.setattr(SimdExecutor, "prepare", None)
    assert torch.equal(compiled(x), expected)


def test_gradients_reach_the_filter_of_a_compiled_convolver():
    x, h = leaves(6, 3)
    convolver = Convolver(h, 6, method="pac")
    compiled = torch.compile(lambda x: convolver(x), fullgraph=True, backend="aot_eager")
    assert_same(lambda x, h: compiled(x), convolve, x, h)


def _streamed(x, h):
    stream = StreamingConvolver(h, 2)
    return torch.cat([stream.process(x[:2]), stream.process(x[2:]), stream.flush()])


BREAKS = {
    "object": lambda x, h: Convolver(h, 6)(x),
    "stream": _streamed,
    "out": lambda x, h: convolve(x, h, out=torch.empty(8, dtype=x.dtype)),
    "vmap": lambda x, h: torch.vmap(convolve, (0, None))(x[None], h),
    "jvp": lambda x, h: torch.func.jvp(convolve, (x, h), (x, h))[1],
}


@pytest.mark.parametrize("name", BREAKS)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_has_no_operator_breaks_the_graph_and_says_so(name):
    call, (x, h) = BREAKS[name], (torch.tensor(random(n)) for n in (6, 3))
    with pytest.raises(torch._dynamo.exc.Unsupported, match="pac_array has no operator"):
        torch.compile(call, fullgraph=True, backend="eager")(x, h)
    torch.compiler.reset()
    compiled = torch.compile(call, backend="eager")
    for scale in 1, 2:
        torch.testing.assert_close(compiled(x * scale, h), call(x * scale, h))


@pytest.mark.parametrize("name", ["convolve", "solve", "fftn"])
def test_an_exported_program_has_every_derivative(name):
    call, (x, h) = CALLS[name], leaves(6, 3)
    exported = torch.export.export(Module(call), (x, h)).module()
    assert torch.autograd.gradcheck(exported, (x, h), check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(exported, (x, h), fast_mode=True)
    for jacobian in torch.func.jacfwd, torch.func.jacrev:
        torch.testing.assert_close(*(jacobian(f, (0, 1))(x, h) for f in (exported, call)))


def test_options_may_change_between_compiled_calls():
    def call(x, value):
        return convolve(x, x, fill_value=value) + CIRCULAR.solve(x, regularization=value).sum()

    compiled = torch.compile(call, fullgraph=True, dynamic=True, backend="eager")
    x = torch.tensor(random(6))
    for value in 2.0, 3.5:
        with torch.inference_mode():
            torch.testing.assert_close(compiled(x, value), call(x, value))


def test_an_exported_program_runs_in_another_process(tmp_path):
    x, h = (torch.tensor(random(n)) for n in (6, 3))
    torch.export.save(torch.export.export(Module(CALLS["solve"]), (x, h)), tmp_path / "p.pt2")
    torch.save((x * 2, h, CALLS["solve"](x * 2, h)), tmp_path / "data")
    script = """import torch, pac_array.torch
x, h, y = torch.load("data")
torch.testing.assert_close(torch.export.load("p.pt2").module()(x, h), y)"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_a_graph_drops_no_mask_and_rounds_no_integer():
    x = torch.ones(3, dtype=torch.int64)
    for h in np.ma.array([1, 2], mask=[0, 1]), [2**63 + 1, -1]:
        with pytest.raises(TypeError, match="not plain numbers"):
            torch.export.export(Module(lambda x, _, h=h: convolve(x, h)), (x, x))


def test_opcheck():
    options = "same", None, "reflect", 0, "propagate", "auto", "auto", None, True, False
    recipe = torch_ops._encode_recipe("convolve", options, None)
    x, h = leaves((5, 9), (2, 3), dtype="complex128")
    torch.library.opcheck(torch_ops.call, (x, h, recipe))
    torch.library.opcheck(torch_ops.gradient, (x.detach(), x.detach(), h.detach(), recipe, True))


def test_fake_tensors_have_no_values_and_leave_nothing_behind():
    convolver, x = Convolver(H, 6, "circular", method="pac"), random(6)
    with FakeTensorMode():
        fake = torch.empty(2, 6, dtype=torch.int16)
        results = convolver(fake), convolver.solve(fake), convolve(fake, [[1, 2]]), fftn(fake)
    real = torch.ones(2, 6, dtype=torch.int16)
    expected = convolver(real), convolver.solve(real), convolve(real, [[1, 2]]), fftn(real)
    assert [(y.shape, y.dtype) for y in results] == [(y.shape, y.dtype) for y in expected]
    assert_close(convolver(torch.tensor(x)).numpy(), direct_sum(x, H, "circular"))


class Operations(TorchDispatchMode):
    """Records the name and result dtype of each torch operation, except views and transfers."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        # Transfers from the CPU do not count, because a real device would keep its tables.
        sent = any(getattr(a, "is_cpu", False) for a in arguments)
        if not (function.is_view or "view" in str(function) or sent):
            self.seen.append((str(function), result.dtype))
        return result


@pytest.mark.parametrize("precision", ["ieee", "tf32"])
def test_an_accelerator_takes_few_operations_and_never_a_rounded_product(request, precision):
    settings = torch.backends.cuda.matmul
    if hasattr(settings, "fp32_precision"):
        setting, value = "fp32_precision", precision
    else:  # torch 2.8
        setting, value = "allow_tf32", precision == "tf32"
    request.addfinalizer(partial(setattr, settings, setting, getattr(settings, setting)))
    setattr(settings, setting, value)
    n, x = 2**20, torch.empty(2**20, dtype=torch.complex64, device="meta")
    run = plan_convolution(Problem((Axis(n, n, n),), "complex64", "wrap"), "portable", "pac").run
    with Operations() as operations:
        run(x, x, None, None)
    products = {dtype for name, dtype in operations.seen if "mm" in name}
    assert products == {torch.complex128 if precision == "tf32" else torch.complex64}
    assert len(operations.seen) < 100


@pytest.mark.parametrize(
    ("device", "widens"), [("cuda", True), ("xpu", True), ("mps", False), ("cpu", False)]
)
def test_tf32_widens_no_product_on_a_device_that_it_does_not_concern(monkeypatch, device, widens):
    class Matrix:
        def __getattr__(self, name):
            return name == f"is_{device}"

        def __matmul__(self, other):
            return "plain"

    monkeypatch.setattr(torch.backends.cuda, "matmul", SimpleNamespace(allow_tf32=True))
    monkeypatch.setattr(torch_library, "widened_matmul", lambda a, b: "widened")
    assert torch_library.LIBRARY.matmul(Matrix(), Matrix()) == ("widened" if widens else "plain")
