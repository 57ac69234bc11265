"""Generated code stays inside its buffers: any access outside them hits a guard page."""

import collections
import ctypes
import errno
import itertools
import math

import numpy as np
import pytest
import scipy.ndimage

import pac_array
from pac_array import Convolver, convolve, ndimage
from pac_array._engines.simd import executor
from pac_array._engines.simd.access import views
from pac_array._engines.simd.direct import tile
from pac_array._engines.simd.entry import cpython
from pac_array._engines.simd.runtime import calls, memory, records
from pac_array._planner import pipelines
from tests.support.checker import (
    BOUNDARIES,
    FLOATS,
    METHODS,
    assert_close,
    assert_omitted,
    assert_own_terms,
    random,
)
from tests.support.guards import guarded, guarded_bytes, libc
from tests.support.needs import posix
from tests.support.oracle import direct_sum
from tests.support.pipelines import MODE_OPTIONS
from tests.support.selections import SELECTIONS


@pytest.fixture(params=[True, False], ids=["end", "start"])
def at_end(request, build, monkeypatch):
    """Put the engine's own buffers and tables against guard pages too, with no padding.

    Return True if the guard page follows each buffer, and False if it precedes it.
    """

    def empty(shape, dtype, alignment=64):
        size = math.prod(shape) * np.dtype(dtype).itemsize
        return guarded_bytes(size, request.param).view(dtype).reshape(shape)

    monkeypatch.setattr(cpython, "_INTERPRETER", None)  # A built-in has a scratch of a fixed size.
    monkeypatch.setattr(memory, "aligned_empty", empty)
    monkeypatch.setattr(executor, "aligned_empty", empty)
    monkeypatch.setattr(calls, "SCRATCH_BYTES", 0)
    monkeypatch.setattr(calls, "_idle_scratch", collections.deque(maxlen=0))
    monkeypatch.setattr(memory.Pool, "restore", lambda *_: None)
    monkeypatch.setattr(memory.CachedPool, "restore", lambda *_: None)
    keep = records.KeepAlive.keep

    def keep_guarded(tile, table):
        return keep(tile, guarded(table, request.param) if isinstance(table, np.ndarray) else table)

    monkeypatch.setattr(records.KeepAlive, "keep", keep_guarded)
    monkeypatch.setattr(views, "ZEROS", guarded(np.zeros(1, np.uint8), True))
    pac_array.clear_caches()
    return request.param


SHAPES = [
    ((1,), (1,)),
    ((7,), (3,)),
    ((65,), (64,)),
    ((1000,), (9,)),
    ((3, 5), (7, 2)),
    ((20, 67), (4, 5)),
    ((9, 6, 16), (2, 3, 3)),
    ((5, 41, 3), (2, 4, 1)),
]
# The `step` and `gap` arguments of `guarded`.
SPACINGS = [(1, 0), (1, 3), (-1, 0), (3, 1), (-2, 0)]


@pytest.mark.parametrize("method", METHODS)
def test_small_arrays_against_guard_pages(at_end, method):
    variety = zip(itertools.cycle(SPACINGS), itertools.cycle([*BOUNDARIES, "constant"]))
    for (x_shape, h_shape), dtype, mode in itertools.product(
        SHAPES, FLOATS, ["full", "same", "circular"]
    ):
        spacing, boundary = next(variety)
        options = {} if mode == "circular" else {"boundary": boundary}
        x, h = random(x_shape, dtype), random(h_shape, dtype, 1)
        expected = direct_sum(x, h, mode, **options)
        x, h, out = (guarded(a, at_end, *spacing) for a in (x, h, np.zeros(expected.shape, dtype)))
        convolve(x, h, mode, method=method, nan_policy="unchecked", out=out, **options)
        assert_close(out, expected, math.sqrt(out.size))


@pytest.mark.parametrize(
    ("shape", "axes"), [((125 * 3 * 1024,), 0), ((301, 999), (0, 1)), ((500, 37), 0)]
)
@pytest.mark.parametrize("dtype", ["int16", "complex128"])
def test_large_arrays_against_guard_pages(at_end, shape, axes, dtype):
    x, h = random(shape, dtype), random((3, 1 if axes == 0 else 2)[: len(shape)])
    expected = direct_sum(x, h, "circular", axes)
    x, out = guarded(x, at_end), guarded(np.zeros(shape, np.result_type(x, h)), at_end)
    options = {"axes": axes, "method": "pac", "nan_policy": "unchecked"}
    assert_close(convolve(x, h, "circular", out=out, **options), expected)
    assert_close(Convolver(h, shape, "circular", dtype=dtype, **options)(x, out=out), expected)


@pytest.mark.parametrize(
    ("shape", "taps"), [((40, 3100), (4, 3)), ((70, 2100), (1, 2)), ((7, 8, 1100), (2, 3, 2))]
)
@pytest.mark.parametrize(("boundary", "spacing"), [("constant", (1, 0)), ("reflect", (-1, 0))])
def test_direct_sums_of_many_tiles_against_guard_pages(at_end, shape, taps, boundary, spacing):
    x, h = random(shape), random(taps, seed=1)
    expected = direct_sum(x, h, "same", boundary=boundary)
    x, out = guarded(x, at_end, *spacing), guarded(np.zeros(shape), at_end)
    assert_close(convolve(x, h, "same", boundary=boundary, method="direct", out=out), expected)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("spacing", [(1, 0), (-1, 0)])
def test_retry_passes_cell_extremes_and_dot_products_against_guard_pages(at_end, spacing, dtype):
    for shape, taps, mode in [
        ((700,), (40,), "same"),
        ((21, 75), (4, 9), "full"),
        ((303,), (301,), "valid"),
    ]:
        x, h = random(shape, dtype), np.abs(random(taps, dtype)).astype(dtype)
        x, h = guarded(x, at_end, *spacing), guarded(h, at_end)
        assert_own_terms(convolve(x, h, mode, method="pac", rtol=1e-4), x, h, 1e-4, mode)
        x[..., -3:] = np.nan
        for method in ("direct", "overlap-save"):
            assert_close(convolve(x, h, mode, method=method), direct_sum(x, h, mode))
            assert_omitted(convolve(x, h, mode, method=method, nan_policy="omit"), x, h, mode)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_strides_and_sums_against_guard_pages(at_end, dtype):
    spacings = itertools.cycle(SPACINGS)
    for (x, h, options), method in itertools.product(SELECTIONS[::2], ["overlap-save", "direct"]):
        x, h, spacing = random(x, dtype), random(h, dtype, 1), next(spacings)
        expected = direct_sum(x, h, **options)
        x, h, out = (guarded(a, at_end, *spacing) for a in (x, h, np.zeros(expected.shape, dtype)))
        convolve(x, h, method=method, nan_policy="unchecked", out=out, **options)
        assert_close(out, expected)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_strides_of_whole_vectors_against_guard_pages(at_end, dtype, monkeypatch):
    monkeypatch.setattr(tile, "UNROLLED_NANOSECONDS", 0)
    for taps, stride in [(64, 16), (161, 16), (1000, 16), (130, 32)]:
        x, h = guarded(random(2500, dtype), at_end), guarded(random(taps, dtype), at_end)
        y = convolve(x, h, "valid", select=np.s_[::stride], method="direct")
        assert_close(y, direct_sum(x, h, "valid")[::stride])


def test_passes_against_guard_pages(at_end, monkeypatch):
    monkeypatch.setattr(pipelines, "BAND_BYTES", 20_000)
    filter_guarded_images(at_end)


@pytest.mark.parametrize("is_at_end", [False, True])
def test_shape_buckets_against_guard_pages(is_at_end):
    filter_guarded_images(is_at_end)


def filter_guarded_images(at_end):
    jobs = [("gaussian_filter", 1.2), ("uniform_filter", 3), ("uniform_filter", 53), ("sobel", -1)]
    shapes = [(1, 1), (9, 130), (35, 700), (20, 33, 3)]
    for shape, dtype, (name, first) in itertools.product(shapes, ["float32", "uint8"], jobs):
        x = guarded(random(shape, dtype), at_end)
        out = guarded(np.zeros_like(x), at_end)
        getattr(ndimage, name)(x, first, output=out)
        np.testing.assert_allclose(out, getattr(scipy.ndimage, name)(x, first), atol=1e-5)


@pytest.mark.parametrize("options", MODE_OPTIONS[2:], ids=str)
def test_the_modes_of_an_outer_product_against_guard_pages(at_end, pipelines_run, options):
    x, h = random((30, 90)), np.outer(random(6), random(9))
    assert_close(convolve(guarded(x, at_end), h, **options), direct_sum(x, h, **options))
    assert pipelines_run


@posix
def test_the_guard_pages_are_forbidden():
    inside = guarded_bytes(10, at_end=True)

    def readable(address):
        return libc.access(ctypes.c_void_p(address), 0) == 0 or ctypes.get_errno() != errno.EFAULT

    inside[-1] = 0
    assert readable(inside.ctypes.data + 9)
    assert not readable(inside.ctypes.data + 10)
