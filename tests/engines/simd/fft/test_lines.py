"""Every kind of line, prime and layout that the planner may choose, forced one at a time."""

import dataclasses
import itertools
import math
from functools import partial

import numpy as np
import pytest
import scipy.fft

import pac_array
from pac_array import Convolver, UnorderedFFT, convolve, fftn, ifftn
from pac_array._api.checks.shapes import align, problem_axes
from pac_array._core.convolution import Convolution
from pac_array._core.engines import engine
from pac_array._engines.simd import copies
from pac_array._engines.simd.direct import tile
from pac_array._engines.simd.jit.target import forced_target
from pac_array._engines.simd.runtime import memory
from pac_array._math.radices import rader_radices
from pac_array._planner import planner
from pac_array._problem import Problem
from tests.support.backends import BUILDS
from tests.support.checker import SIMD, assert_close, assert_omitted, check, random
from tests.support.guards import guarded
from tests.support.layouts import LAYOUTS
from tests.support.measures import peak_bytes
from tests.support.oracle import direct_sum


@pytest.fixture(params=[(0, "float32"), (1, "complex128")], ids=str)
def dtype(request):
    """Yield one dtype at each of two vector widths.

    Running every dtype at every width would compile too many kernels.
    """
    index, name = request.param
    builds = sorted(BUILDS.values(), key=lambda build: -build.vector_bytes)
    pac_array.clear_caches()
    with forced_target(builds[index]):
        yield name
    pac_array.clear_caches()


def circular(x, h, axes=None):
    """Return the circular convolution by SciPy's FFT in long double."""
    axes = tuple(range(x.ndim)) if axes is None else axes
    lengths = [x.shape[axis] for axis in axes]
    a, b = (scipy.fft.fftn(array.astype(np.clongdouble), lengths, axes) for array in (x, h))
    y = scipy.fft.ifftn(a * b, axes=axes)
    return y if x.dtype.kind == "c" else y.real


def every_plan(x, h, mode, axes):
    """Yield a `Convolution` for the best plans of each arrangement, not only the cheapest plan."""
    shapes = problem_axes(align(x.shape, h.shape, axes), mode, correlating=False)
    problem = Problem(shapes, x.dtype.name, "wrap" if mode == "circular" else "constant")
    model = engine("simd").model()
    for arrangement in planner.list_arrangements(problem, model, "auto", False):
        for search in planner._searches(problem, arrangement, model, "auto", True, None):
            yield Convolution(problem, search.finish())


@pytest.mark.parametrize(
    ("shape", "taps", "mode", "axes"),
    [
        ((15, 45), (15, 45), "circular", None),
        ((3, 5, 7), (2, 5, 7), "circular", None),
        ((3**7,), (3**7,), "circular", None),
        ((17, 2 * 31), (17, 20), "circular", None),
        ((20, 30, 3), (20, 30, 1), "circular", (0, 1)),
        ((9, 40, 4), (9, 40, 4), "circular", (0, 1)),
        ((37, 12, 7), (1, 12, 7), "circular", (1, 2)),
        ((700, 2), (20, 1), "same", (0,)),
        ((90, 37), (8, 37), "full", (0,)),
    ],
    ids=str,
)
def test_every_arrangement(shape, taps, mode, axes, dtype):
    x, h = random(shape, dtype), random(taps, dtype, 1)
    expected = circular(x, h, axes) if mode == "circular" else direct_sum(x, h, mode, axes)
    for convolution, at_end in zip(every_plan(x, h, mode, axes), itertools.cycle([True, False])):
        data, out = guarded(x, at_end), guarded(np.zeros(expected.shape, dtype), at_end)
        assert_close(convolution.run(data, h, out, 1), expected)
        prepared = convolution.prepare(h, 1).run(np.asfortranarray(x), None, None, 1)
        np.testing.assert_array_equal(prepared, out)


ODD = [(45, 45, 45), (125, 125), (250, 250), (625, 625), (3**8,), (3**11,), (255, 255), (127, 101)]


@pytest.mark.parametrize(
    "shape", [*ODD, (1023, 205), (1009, 211), (302, 401), (4 * 131, 257), (43, 47, 53)], ids=str
)
def test_odd_grids_are_not_padded(shape, dtype):
    x, h = random(shape, dtype), random(shape, dtype, 1)
    convolver, expected = Convolver(h, shape, "circular"), circular(x, h)
    assert convolver.plan.tile_shape == shape
    assert_close(convolver(x), expected)
    assert_close(convolve(x, h, "circular", method="pac"), expected)
    assert_close(convolver.adjoint(x), circular(x, np.roll(np.flip(h.conj()), 1, range(h.ndim))))


# 17 and 59 use the DFT matrix. 61 and 257 use Rader's convolution, and 167 uses it with padding.
@pytest.mark.parametrize("prime", [17, 59, 61, 257, 167])
def test_a_large_prime_on_the_first_middle_and_last_axis(prime, dtype):
    assert bool(rader_radices(prime)) == (prime not in (17, 59))
    for shape in [(prime, 32), (2, prime, 16), (16, prime)]:
        x, h = random(shape, dtype), random(shape, dtype, 1)
        pac_convolutions = [c for c in every_plan(x, h, "circular", None) if c.plan.method == "pac"]
        plan = pac_convolutions[0].plan
        tilings = [
            t._replace(length=prime, origin=0, skip=0, radices=(prime,))
            if shape[t.axis] == prime
            else t
            for t in plan.tilings
        ]
        line = plan.line._replace(points=prime) if shape[-1] == prime else plan.line
        plan = dataclasses.replace(plan, tilings=tuple(tilings), line=line)
        assert plan.tile_shape == shape
        assert_close(Convolution(plan.problem, plan).run(x, h, None, 1), circular(x, h))


@pytest.mark.parametrize("shape", [(45, 75), (3**7,), (31, 127), (6, 10, 7), (101 * 64,)], ids=str)
def test_transforms_of_odd_grids(shape, dtype):
    dtype = np.result_type(dtype, np.complex64)
    x, fft = random(shape, dtype), UnorderedFFT(shape, dtype=dtype)
    expected = scipy.fft.fftn(x.astype(np.clongdouble))
    assert_close(fft.forward(x), expected[np.ix_(*fft.indices)])
    assert_close(fft.inverse(fft.forward(x)), x)
    assert_close(fftn(x), expected)
    assert_close(ifftn(fftn(x)), x)


def test_an_order_with_large_primes_holds_on_every_engine(backend):
    shape = 3 * 67, 128
    x, fft = random(shape, "complex64"), UnorderedFFT(shape, dtype="complex64")
    assert "67" in repr(fft)
    fft._engine = backend.engine
    spectrum = fft.forward(backend.send(x))
    assert_close(backend.fetch(spectrum), np.fft.fftn(x.astype(complex))[np.ix_(*fft.indices)])
    assert_close(backend.fetch(fft.inverse(spectrum)), x)


@pytest.mark.parametrize("shape", [(45, 45), (127, 67)], ids=str)
def test_integers_and_nans_on_odd_grids(build, shape):
    check(build, random(shape, "int32") << 12, random((9, 40), "int16"), "circular", method="pac")
    x, h = random(shape), np.abs(random((20, 20)))
    x[-1, -1] = np.nan
    check(build, x, h, "circular", method="pac")
    assert_omitted(convolve(x, h, "circular", method="pac", nan_policy="omit"), x, h, "circular")


@pytest.mark.parametrize("channels", [2, 3, 4, 37])
def test_channels_share_a_tile_but_no_rounding_and_no_nan(build, channels):
    x, h = random((6000, channels), "float32"), random((200, 1), "float32")
    x[:, 0] *= 1e20
    x[3000, -1] = np.nan
    options = {"axes": 0, "method": "overlap-save"}
    y, expected = convolve(x, h, "same", **options), direct_sum(x, h, "same", 0)
    for channel in range(channels):
        assert_close(y[:, channel], expected[:, channel])


@pytest.mark.parametrize(
    ("shape", "taps", "axes"),
    [((70, 28, 28), (1, 3, 3), (1, 2)), ((500, 32), (1, 5), 1), ((40, 5, 3), (40, 2, 2), (1, 2))],
    ids=str,
)
def test_short_rows_give_the_same_bits_unrolled(monkeypatch, shape, taps, axes, dtype):
    x, h, results = random(shape, dtype), random(taps, dtype), []
    for threshold, boundary in itertools.product((0, math.inf), ("constant", "reflect")):
        monkeypatch.setattr(tile, "UNROLLED_NANOSECONDS", threshold)
        options = {"axes": axes, "boundary": boundary, "method": "direct", "prepared": True}
        results.append(check(SIMD, x, h, "same", **options))
    np.testing.assert_array_equal(results[:2], results[2:])


@pytest.mark.parametrize(
    ("shape", "taps"), [((5, 333), (1, 27)), ((200, 3), (19, 1)), ((40, 99), (9, 2))], ids=str
)
@pytest.mark.parametrize("real", ["float32", "float64"])
def test_unrolled_sums_of_longer_filters(build, monkeypatch, shape, taps, real):
    monkeypatch.setattr(tile, "UNROLLED_NANOSECONDS", 0)
    check(build, random(shape, real), random(taps, real), method="direct", prepared=True)


@pytest.mark.parametrize(
    ("shape", "taps", "mode", "axes", "copied"),
    [
        ((70, 300), (5, 5), "same", None, False),
        ((200, 150), (30, 30), "same", None, False),
        ((520, 540), (520, 540), "circular", None, True),
        ((40, 50, 70), (3, 3, 3), "same", None, True),
        ((300, 200, 3), (3, 3, 1), "full", (0, 1), True),
        ((9, 60, 5, 70), (9, 60, 5, 70), "circular", (1, 2, 3), True),
    ],
    ids=str,
)
def test_any_order_of_the_axes_changes_no_bit(shape, taps, mode, axes, copied, dtype):
    x, h = random(shape, dtype), random(taps, "float32")
    expected, plan = convolve(x, h, mode, axes=axes), Convolver(h, shape, mode, axes=axes).plan
    assert copies.is_scattered(plan, np.zeros(shape, "float32", "F")) == copied
    for order in list(itertools.permutations(range(x.ndim)))[-3:]:
        data, taps, out = (
            guarded(a.transpose(order), True).transpose(np.argsort(order))
            for a in (x, h, np.zeros_like(expected))
        )
        np.testing.assert_array_equal(convolve(data, taps, mode, axes=axes, out=out), expected)
    for arrange in LAYOUTS.values():
        np.testing.assert_array_equal(convolve(arrange(x.T).T, h, mode, axes=axes), expected)
    integers = random(shape, "int16")
    results = [convolve(np.asarray(integers, order=order), h, mode, axes=axes) for order in "CF"]
    np.testing.assert_array_equal(*results)


def test_a_copied_input_with_a_nan_may_be_its_own_result():
    x, h = np.asfortranarray(random((512, 512))), random((40, 40))
    x[100, 200] = np.nan
    expected = convolve(x.copy(), h, "circular", method="pac")
    np.testing.assert_array_equal(convolve(x, h, "circular", method="pac", out=x), expected)


def test_the_memory_of_a_copy_is_used_again():
    shapes = (512, 512), (384, 400)
    calls = [
        partial(Convolver(x, x.shape, "circular"), np.asfortranarray(x), out=np.empty_like(x))
        for x in map(random, shapes)
    ]
    for call in calls:
        call()
    assert memory.idle_copies["x"]
    assert peak_bytes(lambda: [call() for call in calls]) < 50_000
