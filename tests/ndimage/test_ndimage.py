"""`pac_array.ndimage` behaves as `scipy.ndimage` does, whose direct sums are the oracle here."""

import inspect
import itertools
import platform
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
import scipy.ndimage

import pac_array
from pac_array import ndimage
from pac_array._api.checks.boundaries import NDIMAGE_BOUNDARIES
from pac_array._engines.simd.runtime import calls
from pac_array._ndimage import images
from tests.support.checker import assert_own_terms, random
from tests.support.layouts import LAYOUTS
from tests.support.measures import peak_bytes
from tests.support.needs import torch

DTYPES = ["f4", "f8", "u1", "i2", "f4", "f8", "u1", "u2", "i1", "i4", "u4", "i8", "?", "c8", "c16"]
LONGEST = {1: 3000, 2: 150, 3: 30, 4: 10}
SIZES = {"uniform_filter": (1, 2, 3, 15, 50), "gaussian_filter": (0, 0.1, 0.1, 0.6, 1, 3)}
# Elsewhere SciPy's compiler may fuse a multiply with an add, which moves a last bit.
SAME_ROUNDING = platform.machine() in ("x86_64", "AMD64")


def with_wrapping(routine):
    """Make one of SciPy's C routines store an integer result in the same way on every platform.

    SciPy casts a float64 sum with C's cast, which is undefined outside the range of the result. A
    negative sum wraps around to an unsigned type on x86, and becomes 0 on ARM. So the routine
    stores its sums in float64 here, and they go through int64, from which narrowing always wraps.
    """

    def call(x, *arguments):
        (y,) = (a for a in arguments[1:] if isinstance(a, np.ndarray))
        if y.dtype.kind == "f":
            routine(x, *arguments)
            return
        sums = np.empty(y.shape)
        routine(x, *(sums if a is y else a for a in arguments))
        integers = np.where(sums >= 2.0**63, sums - 2.0**64, sums).astype(np.int64)
        (y.view("u1") if y.dtype == bool else y)[...] = integers

    return call


def scipy_result(name, *arguments, **options):
    """Call SciPy's function `name`, with integers that wrap around after each of its passes."""
    routines = scipy.ndimage._filters._nd_image
    wrapping = {
        routine: with_wrapping(getattr(routines, routine))
        for routine in ("correlate", "correlate1d", "uniform_filter1d")
    }
    with np.errstate(all="ignore"), mock.patch.multiple(routines, **wrapping):
        return getattr(scipy.ndimage, name)(*arguments, **options)


def assert_like_scipy(name, x, *arguments, arrange=np.array, **options):
    """Compare our function `name` with SciPy's. `arrange` lays out our copy of `x` in memory."""
    expected = scipy_result(name, x, *arguments, **options)
    y = getattr(ndimage, name)(arrange(x), *arguments, **options)
    assert (y.shape, y.dtype) == (expected.shape, expected.dtype)
    if y.dtype.kind in "biu":
        differing = y != (expected.view("u1") != 0 if y.dtype == bool else expected)
        assert differing.sum() <= (0 if SAME_ROUNDING else 0.02 * y.size + 1)
        return
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(np.isfinite(y), finite)
    np.testing.assert_array_equal(y[~finite].real, expected[~finite].real)
    gain = np.abs(arguments[0]).sum() if name.startswith("co") else 4.0 ** (x.ndim - 1)
    largest = np.abs(x[np.isfinite(x)].astype(complex)).max(initial=abs(options.get("cval", 0)))
    allowed = 8 * np.finfo(y.dtype).eps * gain * largest
    assert np.abs(y[finite] - expected[finite]).max(initial=0) <= allowed


def weights(rng, shape):
    """Draw weights with one of the structures that are summed in different ways.

    They are general, integer, symmetric, antisymmetric, constant, or an outer product.
    """
    w = rng.standard_normal(shape)
    product = np.prod(np.meshgrid(*(rng.normal(size=n) for n in shape), indexing="ij"), 0)
    integer_product = np.prod(
        np.meshgrid(*(rng.integers(-2, 3, n) for n in shape), indexing="ij"), 0
    )
    kinds = w, np.round(w), w + np.flip(w), w - np.flip(w), np.ones(shape), 0 * w + 0.3
    return [*kinds, product, integer_product][rng.integers(8)]


def draw_call(rng):
    """Return the name of a function, its arguments and its options."""

    def any_of(*choices):
        return choices[rng.integers(len(choices))]

    def origin(taps):
        return int(rng.integers(taps)) - taps // 2

    def modes(count):
        return any_of(
            any_of(*NDIMAGE_BOUNDARIES), [any_of(*NDIMAGE_BOUNDARIES) for _ in range(count)]
        )

    name, dtype, ndim = any_of(*ndimage.__all__), any_of(*DTYPES), any_of(1, 2, 2, 2, 3, 4)
    shape = [any_of(1, 2, 3, *rng.integers(4, LONGEST[ndim], 6).tolist()) for _ in range(ndim)]
    x, axis = random(shape, dtype, rng.integers(99)), int(rng.integers(-ndim, ndim))
    axes = any_of(None, tuple(rng.permutation(ndim)[: rng.integers(ndim) + 1].tolist()))
    count, options = (
        len(axes or shape),
        {"mode": any_of(*NDIMAGE_BOUNDARIES), "cval": any_of(0, 2, -2.5)},
    )
    if dtype[0] == "f" and "uniform" not in name and rng.random() < 0.3:
        x.flat[rng.integers(x.size, size=2)] = any_of(np.nan, np.inf)
    elif dtype[0] != "c" and rng.random() < 0.3:
        options["output"] = np.dtype(any_of("f4", "f8", "i2", "u1"))
    taps = any_of(1, 2, 3, 5, int(rng.integers(6, 140)))
    if name in ("convolve", "correlate"):
        sides = [
            int(rng.integers(min(2 * shape[n], 30 // count))) + 1
            for n in sorted(axes or range(ndim))
        ]
        first = weights(rng, sides)
        options |= {"axes": axes} if axes else {"origin": list(map(origin, sides))}
    elif name == "gaussian_filter1d":
        first, options = any_of(0.5, 4), options | {"axis": axis, "order": any_of(0, 1, 2, 3)}
    elif name.endswith("1d"):
        first = taps if name.startswith("uniform") else weights(rng, [taps])
        options |= {"axis": axis, "origin": origin(taps)}
    elif name in ("sobel", "prewitt"):
        first, options["mode"] = axis, modes(ndim)
    else:
        options |= {"axes": axes, "mode": modes(count)}
        sizes = SIZES.get(name, (0, 0.6, 1, 3))
        first = 0.8 if name.endswith("magnitude") else [any_of(*sizes) for _ in range(count)]
    return name, (x,) if name == "laplace" else (x, first), options


def assert_random_calls(seeds):
    for seed, arrange in zip(seeds, itertools.cycle([np.array, *LAYOUTS.values()])):
        name, arguments, options = draw_call(np.random.default_rng(seed))
        assert_like_scipy(name, *arguments, arrange=arrange, **options)


def test_random_calls():
    assert_random_calls(range(300))


def test_random_calls_in_bands(small_bands):
    assert_random_calls(range(300, 500))


def test_random_calls_where_no_code_can_be_generated(monkeypatch):
    monkeypatch.setattr(images, "_engine", lambda: "portable")
    assert_random_calls(range(500, 650))


@pytest.mark.parametrize("name", ndimage.__all__)
def test_the_signature_is_scipys(name):
    def parameters(module):
        declared = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in declared]

    assert parameters(ndimage) == parameters(scipy.ndimage)


@pytest.mark.parametrize("dtype", ["f4", "u1", "c16"])
@pytest.mark.parametrize("name", ["convolve", "correlate", "convolve1d", "correlate1d"])
def test_complex_weights(name, dtype):
    w = random(4 if name.endswith("1d") else (3, 4), "complex128")
    cval = 2 - 1j if dtype == "c16" else 2
    assert_like_scipy(name, random((9, 30), dtype), w, mode="constant", cval=cval, origin=-1)


@pytest.mark.parametrize(
    "options", [{"truncate": 2.5}, {"radius": (1, 7)}, {"order": (1, 2)}], ids=str
)
def test_the_options_of_gaussians(options):
    x = random((30, 40))
    assert_like_scipy("gaussian_filter", x, (2, 1.5), **options)
    if "order" not in options:
        assert_like_scipy("gaussian_laplace", x, 2, **options)


@pytest.mark.parametrize("shape", [(20, 30), (400, 400)])
@pytest.mark.parametrize("dtype", ["f4", "u1", "c16"])
def test_the_output_may_be_the_input_or_have_any_layout(shape, dtype):
    x = random(shape, dtype)
    for call in (ndimage.sobel, ndimage.laplace, ndimage.uniform_filter):
        expected, same = call(x), x.copy()
        assert call(same, output=same) is same
        np.testing.assert_array_equal(same, expected)
        for layout in ("fortran", "swapped"):
            out = LAYOUTS[layout](np.zeros_like(x))
            assert call(x, output=out) is out
            np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_what_is_flat_stays_flat_and_zeros_stay_zero(dtype):
    x = np.zeros((90, 200), dtype)
    x[:, 100:] = 1
    for size in (3, 49):
        y = ndimage.uniform_filter(x, size)
        assert (y[:, :70] == 0).all()
        assert (y[:, 130:] == 1).all()
    slope = ndimage.gaussian_gradient_magnitude(0.1 + x, 2)
    assert not slope[:, 120:].any()
    assert ndimage.gaussian_filter(x, 3).min() == 0


def test_single_precision_weights_keep_their_sum():
    x = np.random.default_rng(0).random((300, 300), "f4") + np.float32(100)
    for sigma in (0.7, 1, 2, 5):
        assert (
            abs(ndimage.gaussian_filter(x, sigma).mean(dtype=float) / x.mean(dtype=float) - 1)
            < 1e-8
        )


def test_an_enormous_no_data_value_stays_finite_and_local():
    x = random((60, 200), "f4")
    x[:, 100:] = -3e38
    for y in (ndimage.uniform_filter(x, 15), ndimage.gaussian_filter(x, 2)):
        assert np.isfinite(y).all()
        assert np.abs(y[:, :90]).max() < 2


def test_a_nan_reaches_only_the_means_whose_windows_hold_it():
    x = np.ones((40, 90))
    x[20, 30] = np.nan
    reached = np.zeros(x.shape, bool)
    reached[13:28, 23:38] = True
    np.testing.assert_array_equal(np.isnan(ndimage.uniform_filter(x, 15)), reached)


def test_a_large_footprint_is_transformed_with_the_guarantees_of_a_sum(monkeypatch):
    monkeypatch.setattr(images, "CERTIFYING_COST", 0)
    pac_array.clear_caches()
    disc = np.hypot(*np.indices((15, 15)) - 7) < 7.5
    x = np.abs(random((60, 120))) * 0.7 ** np.arange(120)
    x[:, 40:70] = 0
    w, transformed = disc * np.abs(random((15, 15))), mock.Mock(wraps=images.rules.bind)
    monkeypatch.setattr(images.rules, "bind", transformed)
    assert_own_terms(ndimage.convolve(x, w), x, w, 1e-12, "same", boundary="symmetric")
    x[30, 20] = np.nan
    assert_like_scipy("convolve", x, w)
    assert_like_scipy("correlate", random((60, 120), "u1"), disc, mode="constant", cval=3)
    assert transformed.call_count == 2


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_no_intermediate_is_as_large_as_the_image(dtype, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    x = np.ones((4000, 2000), dtype)
    out = np.empty_like(x)
    for call in (
        lambda: ndimage.gaussian_filter(x, 1, output=out),
        lambda: ndimage.sobel(x, 1, out),
    ):
        call()
        pac_array.clear_caches()
        assert peak_bytes(call) - calls.SCRATCH_BYTES < x.nbytes / 4


def test_an_argument_that_changes_in_place_is_read_again():
    x, sigma = random((20, 20)), torch.tensor(1.0)
    ndimage.gaussian_filter1d(x, sigma)
    sigma += 1
    np.testing.assert_array_equal(
        ndimage.gaussian_filter1d(x, sigma), ndimage.gaussian_filter1d(x, 2)
    )


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "u8"])
@pytest.mark.parametrize("weight", [1, 1.25])
def test_a_negative_sum_wraps_around_on_every_platform(dtype, weight):
    y = ndimage.correlate1d(np.array([3, 0, 0], dtype), [0, -weight, 0])
    assert y.tolist() == [np.iinfo(dtype).max - 2, 0, 0]


def test_identical_passes_are_each_run():
    assert_like_scipy("gaussian_filter", random((6, 7, 8)), 0.1)


def test_scalars_empty_arrays_and_weights_that_are_all_zero():
    assert_like_scipy("correlate", np.array(2.5), 3)
    assert_like_scipy("sobel", np.zeros((0, 4), "u1"))
    assert_like_scipy("gaussian_filter", random((3, 4)), 0, output=np.int8)
    assert_like_scipy("convolve", np.full((3, 4), np.nan), [[0, 1e-17]])
    big = np.uint64([2**63 + 2**12, 2**62])
    assert_like_scipy("correlate1d", big, [1])


X = np.ones((4, 5))


@pytest.mark.parametrize(
    ("name", "arguments", "options", "words"),
    [
        ("convolve", (X, [1, 2]), {}, "weights.ndim"),
        ("convolve", (X, [[]]), {}, "weights.ndim"),
        ("convolve", (X, X), {"mode": ["wrap"] * 2}, "mode="),
        ("correlate", (X, X), {"origin": 2}, "origin=2.*from -2 to 1"),
        ("correlate", (X, X), {"origin": 0.0}, "integer"),
        ("correlate", (X, X), {"axes": (0, 0)}, "unique"),
        ("correlate1d", (X, []), {}, "weights has shape"),
        ("correlate1d", (X, [1], 2), {}, "axis 2"),
        ("correlate1d", (X, [1j]), {"cval": 1j}, "cval=1j"),
        ("correlate1d", (X, [1]), {"cval": None}, "cval=None"),
        ("correlate1d", (X.astype("f2"), [1]), {}, "input has dtype float16"),
        ("correlate1d", (X + Fraction(1), [1]), {}, "input has dtype object"),
        ("correlate1d", (X, [1]), {"output": complex}, "output has dtype complex128"),
        ("correlate1d", (X, [1]), {"output": "bool"}, "numeric dtype"),
        ("correlate1d", (X, [1]), {"output": X.T}, "output has shape"),
        ("correlate1d", (X, [1]), {"output": np.broadcast_to(0.0, X.shape)}, "read-only"),
        ("gaussian_filter", (X + 1j, 1), {"output": float}, "complex dtype"),
        ("gaussian_filter", (X, (1, 2, 3)), {}, r"sigma=\(1, 2, 3\)"),
        ("gaussian_filter", (X, 1), {"mode": "symmetric"}, "mode='symmetric'.*'reflect'"),
        ("gaussian_filter1d", (X, 0), {}, "sigma=0"),
        ("gaussian_filter1d", (X, 1), {"radius": 1.5}, "Radius"),
        ("gaussian_filter1d", (X, 1), {"order": -1}, "order=-1"),
        ("gaussian_laplace", (X, 1), {"size": 3}, "size"),
        ("uniform_filter1d", (X, 0), {}, "size=0"),
    ],
)
def test_a_bad_argument_raises_the_same_error_type_as_scipy(name, arguments, options, words):
    with pytest.raises(Exception) as theirs:  # noqa: PT011
        getattr(scipy.ndimage, name)(*arguments, **options)
    with pytest.raises(theirs.type, match=words):
        getattr(ndimage, name)(*arguments, **options)


@pytest.mark.parametrize(
    ("name", "argument"),
    [
        ("uniform_filter", 3),
        ("uniform_filter1d", 3),
        ("gaussian_filter1d", 1),
        ("correlate", X),
        ("convolve", 1j * X),
        ("correlate1d", [1j]),
        ("convolve1d", [1]),
    ],
)
def test_a_real_output_dtype_is_promoted_for_complex_data(name, argument):
    with pytest.warns(UserWarning, match="promoting") as caught:
        assert getattr(ndimage, name)(X + 1j, argument, output=np.float32).dtype == np.complex64
    assert [warning.filename for warning in caught] == [__file__]
