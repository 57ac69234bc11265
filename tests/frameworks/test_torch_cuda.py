"""torch's CUDA tensors on the cuda engine.

Without a GPU, CPU tensors pose as CUDA ones, and the emulator stands in for torch's streams and
allocator. That runs all of our code, but neither DLPack between the real libraries nor their pools.
"""

import gc
import itertools
import types

import numpy as np
import pytest
import torch

import pac_array
from pac_array import Convolver, UnorderedFFT, convolve, fftn
from pac_array._arrays import dispatch
from pac_array._arrays.libraries import torch_cuda
from pac_array._arrays.libraries.torch import LIBRARY
from pac_array._core import engines
from tests.support.backends import cupy_module, emulated, has_gpu
from tests.support.checker import Backend, assert_close, check, random
from tests.support.emulator import streams
from tests.support.emulator.streams import state
from tests.support.oracle import direct_sum

DEVICE = "cuda" if has_gpu() else "cpu"
TENSORS = Backend(
    "auto", lambda a: torch.asarray(np.array(a), device=DEVICE), lambda t: t.numpy(force=True)
)
send, fetch = TENSORS.send, TENSORS.fetch


@pytest.fixture(autouse=True)
def posing(monkeypatch):
    """Make CPU tensors pose as CUDA tensors, unless there is a GPU.

    Yield torch's emulated state: `stream` is its current stream, and `lent` holds the addresses
    that its allocator has handed out. With a GPU, yield None.
    """
    cupy_module()
    engines.engine("cuda")
    if has_gpu():
        if not torch.cuda.is_available():
            pytest.skip("this build of torch has no CUDA")
        yield None
        return
    torch_state, addresses = types.SimpleNamespace(stream=0, lent=set()), itertools.count(1)

    def allocate(size, device):
        torch_state.lent.add(address := next(addresses))
        return address

    def current_stream(device):
        return types.SimpleNamespace(
            cuda_stream=torch_state.stream, __cuda_stream__=lambda: (0, torch_state.stream)
        )

    posed = LIBRARY._replace(on_host=lambda tensor: False)
    monkeypatch.setitem(dispatch._libraries, torch.Tensor, posed)
    monkeypatch.setattr(torch_cuda, "is_cuda", lambda tensor: True)
    monkeypatch.setattr(torch.Tensor, "get_device", lambda tensor: 0)
    monkeypatch.setattr(torch.cuda, "current_stream", current_stream)
    monkeypatch.setattr(torch.cuda, "synchronize", lambda n: streams.Device(n).synchronize())
    monkeypatch.setattr(torch.cuda, "caching_allocator_alloc", allocate)
    monkeypatch.setattr(torch.cuda, "caching_allocator_delete", torch_state.lent.discard)
    torch_cuda._allocator.cache_clear()
    pac_array.clear_caches()
    state.launches.clear()
    yield torch_state
    pac_array.clear_caches()


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("method", ["pac", "direct"])
def test_tensors_take_the_cuda_engine(method, prepared):
    x, h = random((3, 200), "float32"), random((3, 9), "float32")
    assert Convolver(send(h), x.shape, axes=1, method=method).plan.engine == "cuda"
    options = {"axes": 1, "method": method, "prepared": prepared}
    check(TENSORS, x, h, "same", **options)
    check(TENSORS, (x * 100).astype("i4"), (h * 100).astype("i2"), "same", **options)
    x[1, 7] = np.nan
    check(TENSORS, x, h, "same", **options)


def test_conjugates_half_precision_and_out():
    x, h = random(4096, "complex64"), random(5, "complex64")
    expected = direct_sum(x.conj(), h, "circular")
    for out in (send(x), send(x).conj(), send(np.zeros((4096, 2), x.dtype))[:, 0]):
        assert convolve(send(x).conj(), h, "circular", method="pac", out=out) is out
        assert_close(fetch(out), expected)
    halves = send(np.arange(8.0)).bfloat16()
    assert convolve(halves, halves[1:3]).tolist() == np.convolve(range(8), [1, 2]).tolist()


def test_gradients_and_batches_are_those_of_portable():
    def results(engine):
        x, h = (send(random(n, "float32")).requires_grad_() for n in ((3, 200), (3, 9)))

        def run(x, h):
            return convolve(x, h, "same", engine=engine, method="direct")

        y = torch.vmap(run)(x, h)
        return y, *torch.autograd.grad(y.square().sum(), (x, h))

    for ours, expected in zip(results("cuda"), results("portable"), strict=True):
        assert_close(fetch(ours), fetch(expected))


def test_transforms():
    x = random(256, "complex64")
    tensor, t = send(x).requires_grad_(), UnorderedFFT(256, dtype="complex64", engine="cuda")
    assert_close(fetch(fftn(tensor, engine="cuda")), np.fft.fft(x.astype(complex)))
    (gradient,) = torch.autograd.grad(t.forward(tensor).abs().square().sum(), tensor)
    assert_close(fetch(gradient), 512 * x)


@emulated
@pytest.mark.parametrize("cupy_13", [False, True])
def test_kernels_get_the_tensors_themselves_on_the_stream_of_torch(posing, monkeypatch, cupy_13):
    if cupy_13:
        monkeypatch.delattr(streams.Stream, "from_external")
    x, h = random(4096, "complex64"), random(5, "complex64")
    convolver = Convolver(send(h), 4096, "circular", method="pac", nan_policy="unchecked")
    assert posing.lent
    stream, tensor = streams.Stream(), send(x)
    posing.stream = stream.ptr
    state.addresses.clear()
    y = convolver(tensor)
    assert state.addresses >= {tensor.data_ptr(), y.data_ptr()}
    assert not stream.done
    stream.synchronize()
    assert_close(fetch(y), direct_sum(x, h, "circular"))
    del convolver
    pac_array.clear_caches()
    gc.collect()
    assert not posing.lent


def test_without_cupy_tensors_take_portable(monkeypatch):
    monkeypatch.setattr(torch_cuda, "_cupy", lambda: None)
    pac_array.clear_caches()
    assert Convolver(send(random(9)), 200).plan.engine == "portable"
    with pytest.raises(ValueError, match="if CuPy is installed"):
        convolve(send(random(200)), random(9), engine="cuda")
