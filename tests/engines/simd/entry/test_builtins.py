"""A built-in declines whatever is not its own, leaks nothing, and is safe among threads."""

import gc
import pickle
import subprocess
import sys
import threading
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.ndimage

import pac_array
from pac_array import Convolver, convolve, ndimage
from pac_array._api.convolve import _latest
from pac_array._engines.simd.entry import cpython, records
from pac_array._engines.simd.runtime import memory
from pac_array._ndimage import images, named_filters
from tests.support.checker import assert_close, random
from tests.support.guards import guarded
from tests.support.needs import posix
from tests.support.oracle import direct_sum


def of_convolve(x, h, **options):
    pac_array.clear_caches()
    convolve(x, h, **options)
    (builtin,) = _latest.values()
    return builtin, x, h


def of_convolver(x, h, **options):
    convolver = Convolver(h, x.shape, **options)
    convolver(x)
    return convolver._operator._latest["forward"], x, None


def of_bucket(x):
    filters = tuple(named_filters.gaussians(2, None, 1.0, 0, "reflect", None, 4.0))
    return images._bucket_builtin(filters, 0.0, (32, 128), x.dtype, x.dtype), x, None


# Each makes a built-in, and returns it with an x and an h that it takes.
MAKERS = {
    "tiny signal": lambda: of_convolve(random(40), random(3)),
    "tiny image": lambda: of_convolve(random((20, 30)), random((3, 4))),
    "tiny integers": lambda: of_convolve(random(40, "int64"), random(3, "int64")),
    "direct": lambda: of_convolve(random((5, 40)), random((5, 3)), axes=1),
    "transform": lambda: of_convolve(random(9000), random(400)),
    "prepared direct": lambda: of_convolver(random(40), random(3)),
    "prepared transform": lambda: of_convolver(random(256), random(256), mode="circular"),
    "bucket": lambda: of_bucket(random((20, 30))),
}


@pytest.fixture(params=MAKERS)
def made(request):
    return MAKERS[request.param]()


class Subclass(np.ndarray):
    pass


def unfit_arrays(array):
    """Return objects that resemble `array`, but that no built-in made for it may take."""
    return [
        *(1.0, "text", array.tolist(), memoryview(array), array.view(Subclass), np.ma.array(array)),
        *(np.ones_like(array, dtype) for dtype in ("f4", "c16", "u8", "O")),
        array.astype(array.dtype.newbyteorder()),
        *(array[None], array[0, ...], array[:0], array[..., :0]),
        np.broadcast_to(array.flat[0], (1 << 18,) * array.ndim),
    ]


def test_this_interpreter_has_builtins():
    assert cpython.is_available()


@pytest.mark.parametrize("change", [("HEADER_BYTES", cpython.HEADER_BYTES - 8), ("_NUMPY_ABI", 3)])
def test_an_unknown_layout_of_objects_is_noticed(monkeypatch, change):
    assert cpython._interpreter() is not None
    monkeypatch.setattr(cpython, *change)
    assert cpython._interpreter() is None


def test_anything_unfit_is_declined_before_out_is_written(made):
    builtin, x, h = made
    y = builtin(x, h, None)
    out = np.full_like(y, 7)
    assert builtin() is builtin(x, h) is builtin(x, h, None, None) is None
    for unfit in [None, *unfit_arrays(x), np.flip(x), np.repeat(x, 2, axis=-1)[..., ::2]]:
        assert builtin(unfit, h, out) is None
    for unfit in [] if h is None else [None, *unfit_arrays(h)]:
        assert builtin(x, unfit, out) is None

    read_only = out.view()
    read_only.flags.writeable = False
    longer = np.zeros(np.add(y.shape, 1), y.dtype)
    for unfit in [*unfit_arrays(out), read_only, np.flip(out), longer, out[1:]]:
        assert builtin(x, h, unfit) is None
    assert (out == 7).all()
    assert builtin(x, h, out) is out
    np.testing.assert_array_equal(out, y)


def test_an_equal_dtype_is_taken(made):
    builtin, *inputs = made
    unpickled = pickle.loads(pickle.dumps(inputs))
    assert unpickled[0].dtype is not inputs[0].dtype
    np.testing.assert_array_equal(builtin(*unpickled, None), builtin(*inputs, None))


@pytest.mark.parametrize("shift", [-41, -1, 0, 1, 39])
@pytest.mark.parametrize("overlapped", ["x", "h"])
def test_out_may_overlap_an_input(shift, overlapped):
    memory_of_both = random(300)
    x, h = random(40), random(40, seed=1)
    shared = memory_of_both[100:140]
    x, h = (shared, h) if overlapped == "x" else (x, shared)
    x[5] = np.nan if shift == 1 else x[5]
    expected = direct_sum(x, h)
    convolve(random(40), random(40))  # This makes the built-in the latest.
    out = memory_of_both[100 + shift :][:79]
    assert_close(convolve(x, h, out=out), expected)


@pytest.mark.parametrize("method", ["direct", "pac", "overlap-save"])
def test_a_prepared_filter_works_in_place_with_and_without_a_nan(method):
    h = random(9)
    convolver = Convolver(h, 1024, "circular", method=method)
    for value in [1.0, 2.0, np.nan, 3.0]:
        x = random(1024)
        x[700] = value
        expected = direct_sum(x, h, "circular")
        assert_close(convolver(x, out=x), expected)


@pytest.mark.parametrize("at_end", [False, True])
def test_arrays_against_guard_pages(made, at_end):
    builtin, x, h = made
    y = builtin(x, h, None)
    x, out = guarded(x, at_end), guarded(np.zeros_like(y), at_end)
    for spacing in [(1, 0), (-1, 0), (3, 5)]:
        taps = None if h is None else guarded(h, at_end, *spacing)
        np.testing.assert_array_equal(builtin(x, taps, out), y)


@pytest.mark.parametrize(
    "call",
    [
        lambda: convolve(random(2048, "complex128"), random(96, "complex128"), "same"),
        lambda: convolve(random((129, 31), "complex128"), random((2, 31), "complex128"), "valid"),
        lambda: convolve(random((60, 200, 3)), random((5, 5)), axes=(0, 1)),
        lambda: convolve(random((16, 2000)), random((16, 500)), axes=1),
        lambda: convolve(random(100_000, "int64"), random(3, "int64")),
        lambda: convolve(random((200, 200)), random((60, 60))),
        lambda: ndimage.gaussian_filter(random((33, 65, 61)), 2),
    ],
)
def test_the_parts_of_the_scratch_do_not_run_into_one_another(call):
    expected = call()
    scratch = memory.Buffer(2 * memory.SCRATCH_BYTES)
    marks = np.asarray(scratch.view)
    marks[:] = 0xFF  # Whatever is read before it is written is a NaN.
    memory.idle_scratch.append(scratch)
    np.testing.assert_array_equal(call(), expected)
    assert memory.idle_scratch.pop() is scratch
    assert (marks[:64] != 0xFF).any()
    for end in records.DRIVER_BYTES, records.TAPS, records.SPECTRA:
        assert (marks[end - 64 : end] == 0xFF).all()
    assert (marks[memory.SCRATCH_BYTES - 64 :] == 0xFF).all()


def test_no_way_out_leaks_a_reference_or_memory(made):
    builtin, x, h = made
    out = builtin(x, h, None)
    failing = np.full_like(x, np.nan if x.dtype.kind == "f" else 2**62)
    unfit = out[1:]
    calls = [(x, None), (x, out), (failing, None), (failing, out), (x, unfit), (unfit[1:], None)]

    def exercise(rounds):
        for _ in range(rounds):
            for first, last in calls:
                builtin(first, h, last)
            memory.idle_scratch.clear()  # The next call has to make a scratch.

    def references():
        watched = x, h, out, failing, unfit, x.dtype, out.dtype, None, np.ndarray, builtin
        return np.array([sys.getrefcount(each) for each in watched])

    tracemalloc.start()
    try:
        exercise(5)
        gc.collect()
        references_before, (bytes_before, _) = references(), tracemalloc.get_traced_memory()
        exercise(300)
        gc.collect()
        references_after, (bytes_after, _) = references(), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    # A mistake would move a count by 300 or more. Other code may take a few references to None.
    assert np.abs(references_after - references_before).max() < 30
    assert bytes_after - bytes_before < 300 * 16


def test_a_result_and_a_builtin_die_with_their_last_reference():
    gc.disable()
    try:
        builtin, x, h = MAKERS["prepared transform"]()  # Its `Convolver` is gone already.
        pac_array.clear_caches()
        for _ in range(10):
            np.full(1000, np.nan)  # This would overwrite tables that had been freed.
        y = builtin(x, h, None)
        assert_close(y, direct_sum(x, random(256), "circular"))
        watched = weakref.ref(y), weakref.ref(builtin.__self__)
        del y, builtin
        assert [reference() for reference in watched] == [None, None]
    finally:
        gc.enable()


def test_a_lack_of_memory_for_the_scratch_raises_and_frees_the_result(made, monkeypatch):
    builtin, x, h = made
    out = builtin(x, h, None)
    references = sys.getrefcount(out)

    def refuse(*arguments):
        raise MemoryError("no scratch")

    memory.idle_scratch.clear()
    with monkeypatch.context() as patch:
        patch.setattr(memory, "aligned_empty", refuse)
        with pytest.raises(MemoryError, match="no scratch"):
            builtin(x, h, out)
    assert sys.getrefcount(out) == references
    assert builtin(x, h, out) is out


def test_threads_share_a_builtin(made):
    builtin, x, h = made
    inputs = [x * n for n in range(1, 5)]
    expected = [builtin(each, h, None) for each in inputs]
    start = threading.Barrier(4, timeout=60)

    def always_matches(index):
        start.wait()
        matches = []
        for count in range(300):
            if count % 50 == index:
                pac_array.clear_caches()
            matches.append(np.array_equal(builtin(inputs[index], h, None), expected[index]))
        return all(matches)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(always_matches, range(4)))


def test_threads_alternate_among_the_latest_builtins():
    cases = [(random(30 + n, dtype), random(3, dtype)) for n, dtype in enumerate("fdFD")]
    cases += [(random(5000), random(200)), (random(3), random(30))]
    image = random((20, 30))
    expected = [convolve(x, h) for x, h in cases]

    def matches(index):
        x, h = cases[index % len(cases)]
        crop = image[: 9 + index % 11]
        blurred = ndimage.correlate1d(crop, [1, 2, 1]), scipy.ndimage.correlate1d(crop, [1, 2, 1])
        return np.array_equal(convolve(x, h), expected[index % len(cases)]) and np.allclose(
            *blurred
        )

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(matches, range(1200)))


@posix
def test_a_long_call_lets_other_threads_run_and_builtins_survive_the_exit():
    script = """
import sys, threading
import numpy as np
from pac_array import convolve

x, h = np.ones(20_000), np.ones(300)
convolve(x, h)
sys.setswitchinterval(1000)  # Only a call that releases the GIL lets the main thread go on.
def forever():
    y = convolve(x, h)
    while True:
        convolve(x, h, out=y)
threading.Thread(target=forever, daemon=True).start()
for _ in range(20):
    convolve(x, h)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
