"""A float32 result is SciPy's to two units in the last place, or nearer to the exact value."""

import math
import platform
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
import scipy.ndimage

import pac_array
from pac_array import ndimage
from pac_array._ndimage import images, rounding

LOWEST = np.finfo(np.float32).min
# The name in `numpy.pad` of each of SciPy's modes.
PAD_MODES = {
    "reflect": "symmetric",
    "mirror": "reflect",
    "nearest": "edge",
    "wrap": "wrap",
    "constant": "constant",
}
# Elsewhere SciPy's compiler may fuse a multiply with an add. Where terms cancel, its result is then
# another rounding error of float64 than ours. This is the share of the terms that may differ.
FUSING_ERROR = 0 if platform.machine() in ("x86_64", "AMD64") else 1e-14


def any_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def hostile_image(rng, shape, special=True):
    """Draw float32 data that cancels, overflows or underflows. If `special`, it may hold a NaN."""
    noise = rng.standard_normal(shape)
    ramp = np.indices(shape).sum(0)
    spots = rng.random(shape) < 0.02
    kinds = [
        noise,
        np.full(shape, any_of(rng, 1, 255, 0.1, LOWEST)),
        101325 + 5 * np.sin(ramp / 20),
        1e6 + noise,
        0.25 * ramp,
        0.1 * (-1) ** ramp,
        np.round(2 * noise),
        np.where(ramp < ramp.mean(), LOWEST, noise),
        np.where(spots, 1e10, noise),
        spots * noise,
        noise * 10 ** rng.uniform(-30, 30, shape),
        noise * 1e-42,
        np.sign(noise) * 3e38,
    ]
    if special:
        kinds.append(np.where(rng.random(shape) < 0.005, any_of(rng, np.nan, np.inf), noise))
    return any_of(rng, *kinds).astype(np.float32)


def hostile_weights(rng, shape):
    """Draw weights that sum to zero, are an outer product, are nearly symmetric, and so on."""
    w = rng.standard_normal(shape)
    factors = np.meshgrid(*(rng.standard_normal(n) for n in shape), indexing="ij")
    return any_of(
        rng,
        w,
        np.abs(w) / np.abs(w).sum(),
        w - w.mean(),
        w - np.flip(w),
        np.nextafter((w + np.flip(w)) / 8, w),
        np.round(3 * w),
        np.full(shape, 1 / w.size),
        np.prod(factors, 0),
        np.prod([factor - factor.mean() for factor in factors], 0),
        w * 10 ** rng.uniform(-60, 0, shape),
    )


def draw_options(rng):
    return {"mode": any_of(rng, *PAD_MODES), "cval": any_of(rng, 0, 0.1, -1e6)}


def exact_output(x, weights, index, mode, cval):
    """Return one output of a centred correlation with real or complex weights, as two fractions."""
    widths = [(n // 2, (n - 1) // 2) for n in weights.shape]
    fill = {"constant_values": cval} if mode == "constant" else {}
    padded = np.pad(x.astype(complex), widths, PAD_MODES[mode], **fill)
    window = padded[tuple(slice(i, i + n) for i, n in zip(index, weights.shape, strict=True))]
    real = imag = Fraction(0)
    for sample, weight in zip(window.flat, weights.flat, strict=True):
        a, b, c, d = map(Fraction, (sample.real, sample.imag, weight.real, weight.imag))
        real += a * c + b * d
        imag += b * c - a * d
    return real, imag


@np.errstate(all="ignore")
def assert_meets_rule(name, x, *arguments, window=None, **options):
    """Check each output. One may differ from SciPy's only if `window` gives the exact weights."""
    ours = getattr(ndimage, name)(x, *arguments, **options)
    theirs = getattr(scipy.ndimage, name)(x, *arguments, **options)
    assert ours.dtype == theirs.dtype
    assert ours.real.dtype == np.float32
    slack = 0
    if FUSING_ERROR:
        peak = np.abs(x[np.isfinite(x)].astype(complex)).max(initial=abs(options.get("cval", 0)))
        slack = FUSING_ERROR * peak * 100
    for part, (y, expected) in enumerate([(ours.real, theirs.real), (ours.imag, theirs.imag)]):
        last_place = np.abs(expected - np.nextafter(expected, np.float32(0)), dtype=float)
        is_close = (
            np.abs(y.astype(float) - expected) <= 2 * np.maximum(last_place, 2.0**-149) + slack
        )
        is_close &= np.isfinite(expected)
        differing = np.argwhere(~(is_close | (y == expected) | (np.isnan(y) & np.isnan(expected))))
        assert window is not None or not differing.size, (name, options)
        for index in map(tuple, differing[:: len(differing) // 20 + 1]):  # Fractions are slow.
            exact = exact_output(x, window, index, options["mode"], options["cval"])[part]
            our_error = abs(Fraction(float(y[index])) - exact)
            if np.isfinite(expected[index]):
                assert our_error <= abs(Fraction(float(expected[index])) - exact), (name, index)


def assert_random_call(seed):
    rng = np.random.default_rng(seed)
    name = ndimage.__all__[seed % len(ndimage.__all__)]
    shape = any_of(rng, (300,), (23, 70), (40, 37), (20, 21, 3), (9, 10, 11))
    options = draw_options(rng)
    is_mean = name.startswith("uniform")
    x = hostile_image(rng, shape, special=not is_mean)
    variant = rng.integers(6)
    if variant == 0:
        x = x.astype(np.complex64)
        x.imag = hostile_image(rng, shape, special=False)
    elif variant == 1:
        wide = x * (1 + 1e-9 * rng.random(shape)) / 2
        x = any_of(rng, wide, rng.integers(0, 256, shape).astype(any_of(rng, "u1", "i4")))
        options["output"] = np.float32
    axis = int(rng.integers(len(shape)))

    if is_mean:
        sizes = [any_of(rng, 2, 3, 7, 16) for _ in shape]
        arguments = [sizes]
        if name.endswith("1d"):
            arguments = [sizes[axis], axis]
            sizes = [size if n == axis else 1 for n, size in enumerate(sizes)]
        options["window"] = np.full(sizes, Fraction(1, math.prod(sizes)))
    elif name.startswith("co"):
        sides = [any_of(rng, 2, 3, 5) for _ in shape]
        if name.endswith("1d"):
            sides = [any_of(rng, 2, 3, 8, 9, 31)]
        weights = hostile_weights(rng, sides)
        if variant in (0, 2) and rng.random() < 0.5:
            weights = weights + 1j * hostile_weights(rng, sides)
        arguments = [weights, axis] if name.endswith("1d") else [weights]
        if name.endswith("1d") and weights.size % 2:  # SciPy takes tiny weights to be symmetric.
            window = weights if name == "correlate1d" else weights[::-1].conj()
            options["window"] = window.reshape([-1 if n == axis else 1 for n in range(x.ndim)])
    elif name.startswith("gaussian"):
        arguments = [any_of(rng, 0.2, 0.7, 1, 3)]
        options["truncate"] = any_of(rng, 4, 12)
        if "filter" in name:
            options["order"] = any_of(rng, 0, 0, 1, 2, 3)
    else:
        arguments = [] if name == "laplace" else [axis]
    assert_meets_rule(name, x, *arguments, **options)


def test_small_images():
    for seed in range(520):
        assert_random_call(seed)


def test_images_in_bands(small_bands):
    for seed in range(520, 780):
        assert_random_call(seed)


def test_where_no_code_can_be_generated(monkeypatch):
    monkeypatch.setattr(images, "_engine", lambda: "portable")
    for seed in range(780, 1040):
        assert_random_call(seed)


@pytest.mark.parametrize("engine", ["simd", "portable"])
@pytest.mark.parametrize("transforms_cost", [0, 1e9], ids=["transforms", "factors"])
def test_large_filters_by_shortcuts(engine, transforms_cost, monkeypatch):
    monkeypatch.setattr(images, "_engine", mock.Mock(return_value=engine))
    monkeypatch.setattr(images, "CERTIFYING_COST", transforms_cost)
    monkeypatch.setattr(images, "ROUNDING_NANOSECONDS", -math.inf)
    spies = {
        (module, name): mock.Mock(wraps=getattr(module, name))
        for module, name in [(images, "_sum_magnitudes"), (rounding, "_sum_outputs")]
    }
    for (module, name), spy in spies.items():
        monkeypatch.setattr(module, name, spy)
    pac_array.clear_caches()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        name, shape, sides = any_of(
            rng,
            ("correlate", (40, 60), (11, 12)),
            ("correlate", (40, 60), (11, 12)),
            ("correlate1d", (900,), (121,)),
        )
        x = hostile_image(rng, shape)
        weights = hostile_weights(rng, sides)
        if seed % 5 == 0:
            x = x.astype(np.complex64)
            x.imag = hostile_image(rng, shape)
            weights = weights * any_of(rng, 1, 1 + 1j)
        is_ignored = (np.abs(weights.real) <= np.finfo(float).eps) & (name == "correlate")
        window = np.where(is_ignored, 0, weights)
        assert_meets_rule(name, x, weights, window=window, **draw_options(rng))
    assert all(spy.called for spy in spies.values())
    pac_array.clear_caches()


@pytest.mark.parametrize("shape", [(131, 1403), (70, 701, 3)])
@pytest.mark.parametrize("sigma", [0.5, 2.3, 6])
def test_wide_images_and_long_gaussians(shape, sigma):
    """These reach the kernels that read float32 in place, divided rows, and transposed tiles."""
    rng = np.random.default_rng(int(sigma))
    x = (1e4 + rng.standard_normal(shape)).astype(np.float32)
    for order, cval in ((0, 2), 0.1), ((1, 1), 2):
        assert_meets_rule(
            "gaussian_filter", x, sigma, order, mode="constant", cval=cval, axes=(0, 1)
        )
    assert_meets_rule("gaussian_filter", x[::-1, ::-1], sigma, axes=(1, 0))


@pytest.mark.parametrize("shape", [(30, 30), (400, 400)])
@pytest.mark.parametrize("value", [1, 255, LOWEST])
def test_a_flat_image_keeps_its_value(shape, value):
    x = np.full(shape, value, np.float32)
    for sigma in 1, 2, 3:
        assert (ndimage.gaussian_filter(x, sigma) == value).all()
    for size in 3, 7, 25:
        assert (ndimage.uniform_filter(x, size) == value).all()
        assert (ndimage.correlate(x, np.full((size, size), size**-2.0)) == value).all()
    assert not ndimage.laplace(x).any()


def test_the_lowest_float_does_not_overflow():
    x = np.ones((30, 30), np.float32)
    x[:15] = LOWEST
    assert np.isfinite(ndimage.gaussian_filter(x, 2)).all()
    assert not ndimage.laplace(x)[:14].any()


def test_the_laplacian_of_a_large_offset_is_scipys():
    i, j = np.indices((60, 80))
    x = (101325 + 5 * np.sin(j / 20) + 3 * np.cos(i / 15)).astype(np.float32)
    np.testing.assert_array_equal(ndimage.laplace(x), scipy.ndimage.laplace(x))


def test_a_tap_below_the_range_of_float32_passes_on_an_infinity():
    x = np.ones(9, np.float32)
    x[4] = np.inf
    assert (ndimage.gaussian_filter1d(x, 0.2, radius=4) == np.inf).all()


def test_complex128_data_is_not_rounded_before_its_terms_cancel():
    x = np.full(9, 0.1 + 0.1j) + 1e-9 * np.arange(9)
    assert_meets_rule("convolve1d", x, [1 + 1j], output=np.complex64)
