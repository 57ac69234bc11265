"""The cuda engine, through its real launch code: on a GPU if there is one, else on the emulator."""

import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

import pac_array
from pac_array import Convolver, UnorderedFFT, convolve, fftn
from pac_array._arrays import operations
from pac_array._core import engines
from pac_array._planner import planner
from tests.support.backends import cupy_backend, cupy_module, emulated, has_gpu
from tests.support.checker import BOUNDARIES, METHODS, MODES, assert_close, check, random
from tests.support.emulator import kernels
from tests.support.emulator.streams import state
from tests.support.needs import require
from tests.support.oracle import direct_sum
from tests.support.transforms import assert_unordered, long_double_fft


@pytest.fixture(params=[False] if has_gpu() else [False, True], ids=lambda b: f"backwards={b}")
def cuda(request, monkeypatch):
    """The engine, with the emulator's threads in each order."""
    monkeypatch.setattr(state, "backwards", request.param)
    return cupy_backend("cuda")


@pytest.fixture
def cupy():
    """CuPy or its stand-in, with the engine started and the emulator's counters at zero."""
    cupy = cupy_module()
    engines.engine("cuda")
    state.launches.clear()
    state.waits = 0
    return cupy


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_cuda_modes_and_boundaries(cuda, method, dtype):
    x, h = random((3, 200), dtype), random((3, 9), dtype)
    for mode in MODES:
        check(cuda, x, h, mode, axes=1, method=method)
    check(cuda, x, h, "same", axes=1, method=method, fill_value=2)
    for boundary in BOUNDARIES[1:] if method == "direct" or dtype == "float32" else ():
        check(
            cuda,
            x[:, :3],
            h,
            "full",
            axes=1,
            method=method.replace("standard", "pac"),
            boundary=boundary,
        )


@pytest.mark.parametrize(
    ("x", "h", "mode", "axes", "dtype"),
    [
        ((1,), (1,), "full", None, "float64"),
        ((4096,), (5,), "circular", None, "complex64"),
        ((1001,), (5,), "circular", None, "complex128"),
        ((20_250,), (3,), "circular", None, "complex64"),
        ((2**15,), (3,), "circular", None, "float64"),
        ((100, 90), (3, 4), "same", None, "float32"),
        ((144, 80), (3, 2), "circular", None, "float32"),
        ((512, 512), (3, 2), "circular", None, "float32"),
        ((12, 25, 21), (2, 3, 2), "circular", None, "complex128"),
        ((30, 5, 2), (4, 1, 2), "full", 0, "float64"),
        ((1, 40), (37, 6), "same", 1, "complex64"),
    ],
)
def test_cuda_shapes(cuda, x, h, mode, axes, dtype):
    for prepared in (False, True):
        options = {"axes": axes, "method": "pac", "prepared": prepared}
        check(cuda, random(x, dtype), random(h, dtype), mode, **options)


@pytest.mark.parametrize("method", ["overlap-save", "direct"])
def test_cuda_tiles_of_an_image(cuda, method):
    x, h = random((70, 150, 3), "float32"), random((5, 4, 1), "float32")
    check(cuda, x, h, "same", axes=(0, 1), boundary="reflect", method=method)


@pytest.mark.parametrize(
    ("x", "h", "axes", "dtype"),
    [
        ((100, 110), (3, 3), None, "float32"),  # Some tiles touch no edge.
        ((70, 40), (20, 37), None, "complex128"),  # Several boxes of taps.
        ((4000,), (3000,), None, "float32"),  # A sum this long must be taken in parts.
        ((9, 20, 35), (4, 3, 6), None, "float64"),
        ((50, 7, 6), (50, 2, 3), (1, 2), "float32"),  # A tile holds several filters.
        ((2, 1, 45), (1, 5, 4), 2, "float32"),
    ],
)
def test_cuda_stencils(cuda, x, h, axes, dtype):
    for mode in ("full", "valid"):
        check(cuda, random(x, dtype), random(h, dtype), mode, axes=axes, method="direct")


@pytest.mark.parametrize("boundary", ["constant", "symmetric"])
def test_cuda_tiles_within_an_image_and_at_its_edges(cuda, boundary):
    x, h = random((330, 140), "float32"), random((31, 31), "float32")
    check(cuda, x, h, "same", boundary=boundary, method="overlap-save")


@pytest.mark.parametrize("method", ["overlap-save", "direct"])
@pytest.mark.parametrize("shift", [-700, -3, 0, 3, 700])
def test_cuda_sees_that_out_overlaps_borrowed_memory(cupy, method, shift):
    data, h = random(9000, "float32"), random(9, "float32")
    buffer = cupy.asarray(data)
    x = buffer[700:8000]
    out = cupy.from_dlpack(buffer)[700 + shift : 8000 + shift]
    assert convolve(x, h, "same", method=method, out=out) is out
    assert_close(cupy.asnumpy(out), direct_sum(data[700:8000], h, "same"))


def test_cuda_integers_and_non_finite_values(cuda):
    check(cuda, random(200, "int64") * 2**30, random(9, "int16"), method="pac")
    x = random(200)
    x[[5, 100]] = np.nan, np.inf
    check(cuda, x, random(9), method="pac")


@pytest.mark.parametrize("method", ["pac", "direct"])
def test_cuda_adds_up_pieces_and_takes_strides(cuda, method, monkeypatch):
    monkeypatch.setattr(planner, "PIECE_OUTPUTS", 1300)  # Two of the six terms at a time.
    x, h = random((1, 6, 200), "float32"), random((3, 6, 9), "float32")
    for prepared in (False, True):
        options = {"axes": 2, "select": np.s_[3::4], "sum_axes": 1, "prepared": prepared}
        check(cuda, x, h, method=method, **options)


def test_cuda_views_out_and_adjoints(cuda):
    x, h = random((3, 400), "float32"), random(9, "float32")
    convolver = Convolver(h, 200, "same", method="pac")
    data, expected = cuda.send(x), direct_sum(x[:, ::-2], h[None], "same", 1)
    for out in (cuda.send(np.zeros((3, 200), "f4")), data[:, ::2]):
        assert convolver(data[:, ::-2], out=out) is out
        assert_close(cuda.fetch(out), expected)
    adjoint = convolver.adjoint(cuda.send(x[:, :200]))
    assert_close(cuda.fetch(adjoint), direct_sum(x[:, :200], h[None, ::-1], "same", 1))


@pytest.mark.parametrize(
    ("shape", "axes", "radix", "dtype"),
    [
        ((2**14,), (0,), 4, "complex64"),
        ((3, 60), (1,), (3, 20), "complex128"),
        ((10, 3, 6), (2, 0), None, "complex64"),
        ((7,), (0,), None, "complex128"),
    ],
)
def test_cuda_transforms(cuda, shape, axes, radix, dtype):
    t = UnorderedFFT(shape, axes=axes, radix=radix, dtype=dtype, engine="cuda")
    assert_unordered(t, random(shape, dtype), axes, cuda)


def test_cuda_leaves_a_large_radix_to_portable_on_the_device(cupy):
    x = random(64, "complex128")
    assert_close(cupy.asnumpy(fftn(cupy.asarray(x), radix=64)), long_double_fft(x))
    assert not state.launches
    with pytest.raises(ValueError, match="radices up to 20"):
        fftn(cupy.asarray(x), radix=64, engine="cuda")


@emulated
def test_cuda_takes_the_device_of_its_input(cupy):
    x, h = random(200, "float32"), random(9, "float32")
    for number in (0, 1):
        with cupy.cuda.Device(number):
            sent = cupy.asarray(x)
        convolver = Convolver(h, 200, "circular")
        results = convolve(sent, h, "circular"), convolver(sent), convolver.solve(sent), fftn(sent)
        assert [y.device.id for y in results] == [number] * 4
        assert_close(cupy.asnumpy(results[0]), direct_sum(x, h, "circular"))


@emulated
@pytest.mark.parametrize(("n", "launches"), [(64, 1), (4096, 1), (2**20, 3)])
def test_cuda_launches_and_waits(cupy, n, launches):
    x, h = cupy.asarray(random(n, "complex64")), random(n, "complex64", 1)
    convolver = Convolver(cupy.asarray(h), n, "circular", method="pac", nan_policy="unchecked")
    assert convolver.plan.engine == "cuda"
    state.launches.clear()
    state.waits = 0
    y = convolver(x)
    assert (len(state.launches), state.waits) == (launches, 0)
    assert_close(
        cupy.asnumpy(y),
        long_double_fft(long_double_fft(cupy.asnumpy(x)) * long_double_fft(h), inverse=True),
    )


BARRIER = "__syncthreads();"


def without_barrier(number):
    """Return a function that removes one barrier from a kernel's source, counting from 0."""

    def edit(source):
        parts = source.split(BARRIER)
        return BARRIER.join(parts[: number + 1]) + BARRIER.join(parts[number + 1 :])

    return edit


@emulated
def test_cuda_emulator_catches_the_removal_of_any_barrier(cupy, monkeypatch):
    x, h = random(512, "complex64"), random(5, "complex64")
    convolver = Convolver(cupy.asarray(h), 512, "circular", method="pac", nan_policy="unchecked")

    def is_right(backwards):
        monkeypatch.setattr(state, "backwards", backwards)
        y = cupy.asnumpy(convolver(cupy.asarray(x)))
        return np.allclose(y, direct_sum(x, h, "circular"), atol=1e-4)

    assert all(map(is_right, (False, True)))
    barriers = state.launches[-1].count(BARRIER)
    assert barriers >= 4
    for number in range(barriers):
        monkeypatch.setattr(state, "edit", without_barrier(number))
        assert not all(map(is_right, (False, True)))


TINY = """extern "C" __global__ void __launch_bounds__(4, 1) tiny(float* y, long long n) {
  if (threadIdx.x < n) __syncthreads();
  y[threadIdx.x] = n;
}
"""
Y, N = np.zeros(4, "f4"), np.int64(4)


@pytest.mark.parametrize(
    ("grid", "block", "arguments", "message"),
    [
        ((1,), (4, 1), (Y,), "takes 2 arguments"),
        ((1,), (4, 1), (Y, 4), "long long got 4"),
        ((1,), (4, 1), (Y, np.int32(4)), "long long got"),
        ((1,), (4, 1), (np.zeros(4), N), r"float\* got"),
        ((1,), (4, 1), (np.zeros(8, "f4")[::2], N), "not contiguous"),
        ((2**31,), (4, 1), (Y, N), "limits"),
        ((1, 2**16), (4, 1), (Y, N), "limits"),
        ((0,), (4, 1), (Y, N), "empty"),
        ((1,), (4, 2), (Y, N), "launch bounds"),
        ((1,), (4, 1), (Y, np.int64(2)), "diverged"),
    ],
)
def test_cuda_emulator_refuses_a_bad_launch(grid, block, arguments, message):
    kernels.launch(TINY, "tiny", (1,), (4, 1), (Y, N), False)
    assert Y.tolist() == [4] * 4
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        kernels.launch(TINY, "tiny", grid, block, arguments, False)


@pytest.fixture
def unstarted(cupy, monkeypatch):
    """A process in which no engine has been tried yet."""
    for name, empty in {"_started": {}, "_postponed": set(), "_warned": set()}.items():
        monkeypatch.setattr(engines, name, empty)
    pac_array.clear_caches()
    yield
    pac_array.clear_caches()


@emulated
@pytest.mark.parametrize(
    ("edit", "message"),
    [(without_barrier(0), "differs from the portable"), (lambda s: s + "#error", "g\\+\\+")],
    ids=["wrong", "does not compile"],
)
def test_cuda_that_fails_its_trial_is_not_used(cupy, unstarted, monkeypatch, edit, message):
    x, h = random(50), random(4)
    monkeypatch.setattr(state, "edit", edit)
    with pytest.raises(RuntimeError, match=message):
        convolve(cupy.asarray(x), h, engine="cuda")
    state.launches.clear()
    with pytest.warns(RuntimeWarning, match="cuda engine could not start"):
        y = convolve(cupy.asarray(x), h)
    assert_close(cupy.asnumpy(y), direct_sum(x, h))
    assert not state.launches


@emulated
@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("CUDA_ERROR_OUT_OF_MEMORY: out of memory")], ids=repr
)
def test_cuda_that_lacked_memory_for_its_trial_is_tried_again(cupy, unstarted, monkeypatch, error):
    x, h = random(50), random(4)
    with monkeypatch.context() as full:
        full.setattr(state, "edit", mock.Mock(side_effect=error))
        with pytest.warns(RuntimeWarning, match="cuda engine could not start"):
            assert_close(cupy.asnumpy(convolve(cupy.asarray(x), h)), direct_sum(x, h))
    assert not state.launches
    assert_close(cupy.asnumpy(convolve(cupy.asarray(x), h)), direct_sum(x, h))
    state.launches.clear()
    convolve(cupy.asarray(x), h)
    assert len(state.launches) == 1


@pytest.mark.parametrize("engine", ["cuda", "portable"])
def test_a_device_is_not_held_to_the_memory_of_the_host(cupy, monkeypatch, engine):
    x, h = random(4096, "complex64"), random(5, "complex64")
    monkeypatch.setattr(operations, "memory_bytes", lambda: 1000)
    pac_array.clear_caches()
    check(cupy_backend(engine), x, h, "circular", method="pac")
    assert_close(cupy.asnumpy(fftn(cupy.asarray(x[:256]), engine=engine)), long_double_fft(x[:256]))
    with pytest.raises(MemoryError):
        convolve(x, h, method="pac", engine=engine.replace("cuda", "simd"))


@emulated
def test_cuda_without_a_device_harms_nothing():
    require("cupy")
    script = """
import cupy, pac_array, pytest
assert pac_array.convolve([1, 2], [1, 1]).tolist() == [1, 3, 2]
with pytest.raises(ValueError, match="takes CuPy arrays"):
    pac_array.convolve([1, 2], [1, 1], engine="cuda")
with pytest.raises(RuntimeError, match="could not start"):
    pac_array.UnorderedFFT(8, engine="cuda")
"""
    subprocess.run([sys.executable, "-W", "error::RuntimeWarning", "-c", script], check=True)
