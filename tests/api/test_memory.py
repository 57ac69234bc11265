"""Layouts, `out`, and how much memory a call takes."""

import tracemalloc

import numpy as np
import pytest

import pac_array
from pac_array import Convolver, convolve
from pac_array._cache import cache
from pac_array._engines.simd.runtime.memory import aligned_empty
from tests.support.checker import METHODS, assert_close, random
from tests.support.layouts import LAYOUTS
from tests.support.measures import peak_bytes
from tests.support.oracle import direct_sum


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["float32", "complex128", "int64"])
def test_layout_changes_no_bit(host, layout, method, dtype):
    x, h, arrange = random((21, 150), dtype), random((3, 6), dtype), LAYOUTS[layout]
    options = {"mode": "same", "boundary": "reflect", "method": method, "engine": host.engine}
    expected = convolve(x, h, **options)
    out = arrange(np.zeros_like(expected))
    assert convolve(arrange(x), arrange(h), out=out, **options) is out
    np.testing.assert_array_equal(out, expected)


def test_broadcast_inputs_are_read_in_place(host):
    x, h = np.broadcast_to(random(70), (9, 70)), np.broadcast_to(2.0, (2, 3))
    assert_close(convolve(x, h, engine=host.engine), direct_sum(x, h))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("has_nan", [False, True])
@pytest.mark.parametrize("shift", [0, 7, -7])
def test_out_may_overlap_an_input(host, method, has_nan, shift):
    x, h = random(3000), random(9)
    x[2900] = np.nan if has_nan else 1
    for overlaps_x in (True, False):
        buffer = np.zeros(3100)
        inside, out = buffer[50:3050], buffer[50 + shift : 3050 + shift]
        inside[...] = x
        arguments = (inside, h, "same") if overlaps_x else (x, inside[:9], "same")
        expected = direct_sum(*arguments)
        assert convolve(*arguments, method=method, engine=host.engine, out=out) is out
        assert_close(out, expected)


def test_out_on_every_backend(backend):
    x, h = random(40, "float32"), random(5, "float32")
    out = backend.send(np.zeros(44, "float32"))
    if isinstance(out, np.ndarray):
        out = out.copy()
    call = lambda: convolve(backend.send(x), backend.send(h), engine=backend.engine, out=out)  # noqa: E731
    if type(out).__module__.startswith("jax"):
        with pytest.raises(ValueError, match="immutable"):
            call()
    else:
        assert call() is out
        assert_close(backend.fetch(out), direct_sum(x, h))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mode", ["same", "circular"])
def test_the_result_holds_on_to_no_larger_buffer(host, method, mode):
    for dtype in ("float64", "complex128"):
        y = convolve(
            random((30, 40), dtype), random((5, 5), dtype), mode, method=method, engine=host.engine
        )
        assert y.flags.c_contiguous
        assert y.base is None or y.base.nbytes == y.nbytes


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_prepared_call_with_out_allocates_nothing_large(dtype):
    x = random(2**20, dtype)
    convolver, out = Convolver(x, x.shape, "circular", workers=1), np.empty_like(x)
    convolver(x, out=out)
    assert peak_bytes(lambda: convolver(x, out=out)) < 20_000


def test_a_matrix_of_filters_takes_under_twice_its_inputs_and_result():
    x, h = random((8, 1, 16, 16384), "float32"), random((1, 16, 16, 257), "float32")

    def call():
        return convolve(x, h, "same", axes=-1, sum_axes=2, workers=1)

    result = call().nbytes
    pac_array.clear_caches()
    assert peak_bytes(call) - result < 2 * (x.nbytes + h.nbytes + result)


@pytest.mark.parametrize("taps", [9, 500])
@pytest.mark.parametrize("boundary", ["constant", "reflect"])
def test_a_short_filter_streams_between_memory_maps(tmp_path, taps, boundary):
    x = np.memmap(tmp_path / "x", ">i2", "w+", shape=2**22)
    out = np.memmap(tmp_path / "y", "f8", "w+", shape=2**22)
    x[:], h = random(2**22, "int16"), random(taps)

    def call():
        assert convolve(x, h, "same", boundary=boundary, out=out, workers=1) is out

    call()
    assert peak_bytes(call) < 500_000
    assert_close(out[-1000:], direct_sum(x[-2000:], h, "same", boundary=boundary)[-1000:])


def test_an_array_past_two_gibibytes():
    size, h = 2**28 + 12345, random(200)
    x = np.zeros(size)  # Pages that are only read cost no memory.
    x[-500:] = tail = random(500)
    y = convolve(x, h, "same")
    assert_close(y[-1000:], direct_sum(np.r_[np.zeros(500), tail], h, "same"))
    assert not y[: 2**20].any()


@pytest.mark.parametrize("engine", ["simd", "portable"])
def test_a_result_that_cannot_fit_is_refused_with_its_size(engine):
    column, row = np.ones((10**7, 1)), np.ones((1, 10**7))
    with pytest.raises(MemoryError, match=r"[\d,.]+ GiB"):
        convolve(column, row, engine=engine)
    with pytest.raises(MemoryError, match=r"[\d,.]+ GiB"):
        Convolver([1.0, 2.0], 2**42, method="pac", engine=engine)


def test_clear_caches_frees_what_calls_left_behind():
    x = random(2**19)
    convolver = Convolver(x[:100], x.shape)
    expected = convolve(x, x), convolver(x)
    pac_array.clear_caches()
    tracemalloc.start()
    convolve(x, x)
    held = tracemalloc.get_traced_memory()[0]
    assert 2 * x.nbytes < cache.nbytes < held
    pac_array.clear_caches()
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert cache.nbytes == 0
    assert left < 200_000
    np.testing.assert_array_equal(convolver(x), expected[1])


@pytest.mark.parametrize("n", [2**14, 2**18])
@pytest.mark.parametrize("policy", ["propagate", "unchecked"])
@pytest.mark.parametrize("shift", [0, 4, -4, "apart"])
def test_an_aligned_out_is_the_work_array_only_when_that_is_safe(n, policy, shift):
    buffer, h = aligned_empty((3 * n,), complex), random(3, "complex128")
    x, start = buffer[n : 2 * n], 0 if shift == "apart" else n + shift
    convolver = Convolver(h, n, "circular", method="pac", nan_policy=policy)
    data = random(n, "complex128")
    for value in (1, np.nan) if policy == "propagate" else (1,):
        data[7] = value
        x[...] = data
        assert_close(convolver(x, out=buffer[start : start + n]), direct_sum(data, h, "circular"))


def test_the_memory_of_a_large_result_is_reused_only_when_no_view_is_left():
    x = np.ones(2**22)
    first = convolve(x, [1.0], "same")
    view, address = first[5:], first.ctypes.data
    assert first.flags.writeable
    assert first.base.nbytes == first.nbytes
    del first
    second = convolve(x, [2.0], "same")
    assert (view.max(), second.min()) == (1, 2)
    del view
    assert convolve(x, [3.0], "same").ctypes.data == address
