"""`pac_array.signal` behaves as `scipy.signal` does."""

import functools
import inspect
import itertools
from fractions import Fraction

import numpy as np
import pytest
import scipy.signal
import scipy.stats

from pac_array import signal
from tests.support.checker import assert_close, assert_own_terms, random
from tests.support.oracle import direct_sum

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning")

CALLS = [
    ("fftconvolve", {}),
    ("oaconvolve", {}),
    *(
        (name, {"method": m})
        for name in ("convolve", "correlate")
        for m in ("auto", "direct", "fft")
    ),
]


def assert_same_behaviour(name, *arguments, **options):
    """Assert that our function `name` gives SciPy's result, or raises the same type of error."""
    ours, theirs = (
        functools.partial(getattr(m, name), *arguments, **options) for m in (signal, scipy.signal)
    )
    try:
        expected = theirs()
    except (ValueError, IndexError) as error:
        with pytest.raises(type(error)):
            ours()
        return
    result = ours()
    assert (type(result), result.dtype, result.shape) == (
        type(expected),
        expected.dtype,
        expected.shape,
    )
    # SciPy transforms each input in its own precision, so the less precise one sets its error.
    eps = max(
        np.finfo(a.dtype if a.dtype.kind in "fc" else float).eps
        for a in map(np.asarray, arguments[:2])
    )
    np.testing.assert_allclose(
        result * 1.0, expected * 1.0, rtol=0, atol=20 * eps * np.abs(expected * 1.0).max(initial=0)
    )


@pytest.mark.parametrize("name", signal.__all__)
def test_signatures(name):
    ours, theirs = (
        inspect.signature(getattr(m, name)).parameters.values() for m in (signal, scipy.signal)
    )
    assert [(p.name, p.default, p.kind) for p in ours] == [
        (p.name, p.default, p.kind) for p in theirs
    ]


@pytest.mark.parametrize(("name", "options"), CALLS, ids=str)
@pytest.mark.parametrize("mode", ["full", "same", "valid", "circular"])
def test_shapes_and_errors(name, options, mode):
    for x, h in [
        ((), ()), ((), (2,)), ((0,), (1,)), ((0, 3), (2, 2)), ((3,), (3, 3)), ((1,), (1,)),
        ((50,), (8,)), ((4,), (9,)), ((5,), (8,)), ((1, 5), (3, 1)), ((2, 3), (3, 2)),
        ((9, 8), (4, 3)), ((3, 4), (6, 7)), ((4, 5, 6), (1, 2, 3)),
    ]:  # fmt: skip
        assert_same_behaviour(
            name, random(x, "complex128"), random(h, "complex128", 1), mode, **options
        )


@pytest.mark.parametrize(("name", "options"), CALLS, ids=str)
def test_result_dtypes(name, options):
    dtypes = ["i1", "u1", "i8", "u8", "f2", ">f4", "f8", "c8", "g"]
    for (x, h), taps in itertools.product(itertools.product(dtypes, repeat=2), (1, 3)):
        assert_same_behaviour(name, np.arange(5).astype(x), np.ones(taps, h), **options)


@pytest.mark.parametrize("name", ["fftconvolve", "oaconvolve"])
@pytest.mark.parametrize("axes", [0, 1, [-1], (1, 0), [], [0, 0], 5, 1.5, [[1]]], ids=str)
def test_axes(name, axes):
    for mode, (x, h) in itertools.product(
        ["full", "same", "valid"], [((1, 9), (4, 2)), ((4, 9), (4, 2)), ((4, 9), (3, 1))]
    ):
        assert_same_behaviour(name, random(x), random(h), mode, axes)


@pytest.mark.parametrize("name", ["convolve", "correlate"])
def test_integers_wrap_and_other_dtypes_behave_as_in_scipy(name):
    for x, h in [
        (np.uint8([200, 200]), np.uint8([2, 2])),
        ([2**62, 2**62 + 1, -3], [5, 2**40]),
        (np.uint64([2**64 - 1, 7]), np.uint64([3, 2**63])),
        ([True, False, False, True], [True, True]),
        ([Fraction(1, 3), Fraction(2)], [Fraction(1, 2), Fraction(1, 7)]),
    ]:
        result, expected = (getattr(m, name)(x, h, method="direct") for m in (signal, scipy.signal))
        assert (result.dtype, result.tolist()) == (expected.dtype, expected.tolist())
        assert getattr(signal, name)(x, h, method="fft").tolist() == expected.tolist()
    assert_same_behaviour(name, ["a"], ["b"])
    assert_same_behaviour(name, [1], [1], method="other")


def test_values_that_scipy_gets_wrong():
    x = [1, 2, np.nan, 4, 5, 6]
    assert np.isnan(scipy.signal.fftconvolve(x, [1, 1])).all()
    assert_close(signal.fftconvolve(x, [1, 1]), direct_sum(x, [1, 1]))
    x, h = random(200, "float32"), random(50)
    assert_close(signal.fftconvolve(x, h), direct_sum(x, h))
    n = [314159265] * 2
    assert scipy.signal.convolve(n, n, method="fft").tolist() != direct_sum(n, n).tolist()
    assert signal.convolve(n, n, method="fft").tolist() == direct_sum(n, n).tolist()


@pytest.mark.parametrize("name", ["convolve", "correlate"])
def test_small_outputs_are_as_accurate_as_scipys(name):
    law, impulse = scipy.stats.binom.pmf(np.arange(301), 300, 0.3), np.eye(1, 1000, 400)[0]
    for x, h in [(law, law), (impulse, np.hanning(50)), (impulse.astype(int) << 52, law[:200])]:
        y = getattr(signal, name)(x, h)
        assert_own_terms(y, x, h, 0, correlate=name == "correlate")


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_whatever_scipy_sums_directly_is_summed_directly(mode, ndim):
    rng, agreed = np.random.default_rng(ndim), []
    for shapes in np.exp(rng.uniform(0, 16 / ndim, (3000, 2, ndim))).astype(int).tolist():
        x, h = (np.broadcast_to(1.0, shape) for shape in shapes)
        theirs = scipy.signal.choose_conv_method(x, h, mode) == "direct"
        ours = signal._scipy_sums_directly(x, h, mode)
        assert ours or not theirs, shapes
        agreed.append(ours == theirs)
    assert np.mean(agreed) > 0.95


@pytest.mark.parametrize("name", ["convolve2d", "correlate2d"])
@pytest.mark.parametrize("dtype", ["uint8", "int64", "float32", "complex128"])
def test_matrices_in_every_mode_and_boundary(name, dtype):
    shapes = [((9, 12), (3, 4)), ((9, 12), (2, 5)), ((3, 4), (6, 7)), ((30, 40), (11, 12))]
    edges = [("fill", 0), ("fill", 3), ("wrap", 0), ("symm", 0)]
    for (x, h), mode, edge in itertools.product(shapes, ["full", "same", "valid"], edges):
        x, h = random(x, dtype), random(h, dtype, 1)
        y, expected = (getattr(m, name)(x, h, mode, *edge) for m in (signal, scipy.signal))
        if (name, mode) == ("correlate2d", "valid") and h.size > x.size:
            expected = expected.conj()  # SciPy's valid result disagrees with its full one.
        assert y.dtype == expected.dtype
        assert_close(y, expected, np.sqrt(y.size * h.size))


def test_a_large_matrix_keeps_the_guarantees_of_a_direct_sum():
    x, h = np.abs(random((150, 200))) * 0.5 ** np.arange(200), np.abs(random((21, 21)))
    x[:, 50:90] = 0
    assert_own_terms(signal.convolve2d(x, h, "same"), x, h, 1e-12, "same")


@pytest.mark.parametrize("name", ["convolve2d", "correlate2d"])
@pytest.mark.parametrize("mode", ["full", "same"])
def test_special_values_reach_what_they_do_in_scipy(name, mode):
    x, h = random((9, 12)), random((4, 3))
    x[4, 5], h[1, 1] = np.nan, 0
    for h[0, 0] in (1, np.inf):
        assert_close(*(getattr(module, name)(x, h, mode) for module in (signal, scipy.signal)))


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        (([1], [1]), {}),
        (([[True]], [[True]]), {}),
        (([[1, 2]], [[1]]), {"mode": "circular"}),
        (([[1, 2]], [[1]]), {"boundary": "edge"}),
        (([[1, 2]], [[1, 1]]), {"fillvalue": [1, 2]}),
        (([[1, 2]], [[1, 1]]), {"fillvalue": 1j}),
        (([[1, 2]], [[1, 1]]), {"fillvalue": [1.5]}),
        ((np.ones((2, 3)), np.ones((3, 2))), {"mode": "valid"}),
        ((np.ones((2, 3)), np.ones((0, 2))), {}),
    ],
)
def test_odd_matrices(arguments, options):
    assert_same_behaviour("convolve2d", *arguments, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *CALLS,
        ("convolve2d", {}),
        ("convolve2d", {"fillvalue": 2}),
        ("correlate2d", {"fillvalue": 2}),
    ],
    ids=str,
)
@pytest.mark.parametrize("mode", ["full", "same", "valid"])
def test_empty_and_crossed_shapes(name, options, mode):
    shapes = list(itertools.product([0, 1, 3], repeat=2))
    for x, h in itertools.product(shapes, repeat=2):
        assert_same_behaviour(name, random(x), random(h, seed=1), mode, **options)


@pytest.mark.parametrize("name", ["convolve2d", "correlate2d"])
def test_an_empty_image_gives_sums_of_the_fill(name):
    for h, fill in ([[200, 100], [3, 4]], 2), ([[1j, 2], [3, 4]], 2j), ([[np.inf, 1], [1, 1]], 0):
        h = np.array(h, "uint8" if fill == 2 else None)
        assert_same_behaviour(name, np.zeros((0, 3), h.dtype), h, fillvalue=fill)
    for boundary in "wrap", "symm":  # SciPy divides by zero here, which ends the process.
        with pytest.raises(ValueError, match=r"in1 has shape \(0, 3\).*boundary='fill'"):
            getattr(signal, name)(np.zeros((0, 3)), np.ones((3, 3)), boundary=boundary)


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
def test_lags_name_the_outputs_of_correlate(mode):
    for n, k in itertools.product(range(1, 7), repeat=2):
        x, h, lags = random(n), random(k), signal.correlation_lags(n, k, mode)
        assert_close(scipy.signal.correlate(x, h, mode), direct_sum(x, h[::-1])[lags + k - 1], 1)
        if not (mode == "same" and n % 2 > k % 2):  # SciPy's lags are 1 too large there.
            np.testing.assert_array_equal(lags, scipy.signal.correlation_lags(n, k, mode))
