"""`select` and `sum_axes`: only some outputs, and sums over channels."""

import numpy as np
import pytest

from pac_array import Convolver, StreamingConvolver, convolve
from pac_array._engines.simd.runtime import calls
from tests.support.checker import METHODS, assert_close, assert_own_terms, check, random
from tests.support.operators import assert_adjoint, matrix, streamed
from tests.support.oracle import direct_sum
from tests.support.selections import SELECTIONS

s = np.s_
MATRIX = {"axes": 2, "sum_axes": 1}


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_result_is_the_whole_one_sliced_and_summed(host, method, dtype):
    for n, (x, h, options) in enumerate(SELECTIONS):
        way = {"prepared": n % 3 == 1, "correlating": n % 3 == 2, "method": method}
        check(host, random(x, dtype), random(h, dtype, 1), **options, **way)


def test_on_every_backend(backend):
    x, h = random((1, 3, 60), "float32"), random((2, 3, 7), "float32")
    check(backend, x, h, select=s[2::3], method="pac", **MATRIX)


def test_products_at_every_vector_width(build):
    for x, h, options in SELECTIONS[6:9]:
        check(build, random(x), random(h, seed=1), method="overlap-save", **options)


def test_slices_mean_what_they_do_in_python():
    x, h = random(7), random(3)
    bounds = None, -20, -9, -2, 0, 1, 8, 9, 20
    for start, stop, step in np.ndindex(9, 9, 3):
        select = slice(bounds[start], bounds[stop], (None, 2, 30)[step])
        assert_close(convolve(x, h, select=select), direct_sum(x, h)[select], 1)


def test_a_sum_of_no_terms_is_zero(host):
    y = convolve(np.ones((2, 0, 5)), np.ones((1, 0, 2)), engine=host.engine, **MATRIX)
    np.testing.assert_array_equal(y, np.zeros((2, 6)))


def test_large_tiles_give_the_same_bits_on_any_threads(monkeypatch):
    monkeypatch.setattr(calls, "THREAD_NANOSECONDS", 1000)
    for x, h, method in [((1, 2, 300_000), (2, 2, 3), "pac"), ((9, 5, 9000), (1, 5, 20), "auto")]:
        x, h = random(x), random(h, seed=1)
        one, three = (convolve(x, h, method=method, workers=n, **MATRIX) for n in (1, 3))
        np.testing.assert_array_equal(one, three)
        assert_close(one, direct_sum(x, h, **MATRIX))


@pytest.mark.parametrize("method", ["overlap-save", "direct"])
def test_special_values_reach_only_their_own_outputs(host, method):
    x, h = random((1, 3, 500)), random((2, 3, 9))
    x[0, 0, 100], x[0, 1, 104], x[0, 2, 300] = np.inf, -np.inf, np.nan
    check(host, x, h, select=s[::5], method=method, **MATRIX)
    options = {"axes": 2, "method": method, "engine": host.engine}
    with pytest.raises(ValueError, match="x holds a NaN"):
        convolve(x, h, select=s[:20], nan_policy="raise", **options)
    x, h = np.where(np.isinf(x), np.nan, x), np.abs(h)
    every_output, selected = (
        convolve(x, h, select=k, nan_policy="omit", **options) for k in (None, s[1::3])
    )
    assert_close(selected, every_output[..., 1::3])


def test_rtol_holds_for_each_selected_sum(host):
    x, h = np.abs(random((1, 2, 900))) * 0.8 ** np.arange(900), np.abs(random((2, 2, 80)))
    y = convolve(x, h, select=s[::3], rtol=1e-8, method="pac", engine=host.engine, **MATRIX)
    assert_own_terms(y, x, h, 1e-8, select=s[::3], **MATRIX)


@pytest.mark.parametrize("method", ["overlap-save", "direct"])
@pytest.mark.parametrize("dtype", ["complex128", "int16"])
def test_the_adjoint(host, method, dtype):
    for options in [
        {"select": s[2:-3:3]},
        {"select": s[4:9], "mode": "same", "boundary": "reflect", "sum_axes": 1},
        {"select": s[::2], "mode": "circular", "sum_axes": 1},
        {"sum_axes": 1},
    ]:
        assert_adjoint(host, random((2, 3, 5), dtype), (1, 3, 24), method, axes=(2,), **options)


def test_a_linear_operator_of_a_matrix_of_filters():
    h, options = random((2, 3, 4)), {"axes": (2,), "sum_axes": 1, "select": s[::2]}
    operator = Convolver(h, (1, 3, 10), **options).as_linear_operator()
    dense = matrix(h, (1, 3, 10), **options)
    assert_close(operator @ np.eye(30), dense)
    assert_close(operator.H @ np.eye(14), dense.T)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_matrix_of_eigenvalues(host, dtype):
    h, x = random((3, 2, 9, 15), dtype), random((4, 2, 9, 15), dtype, 1)
    options = {"axes": (2, 3), "sum_axes": 1, "shape": (2, 9, 15), "engine": host.engine}
    convolver = Convolver.from_spectrum(np.fft.fft2(h), dtype=dtype, **options)
    assert_close(convolver(x), direct_sum(x[:, None], h[None], "circular", (3, 4), sum_axes=2))


@pytest.mark.parametrize("dtype", ["float64", "int16"])
def test_a_stream_through_a_matrix_of_filters(dtype):
    x, h = random((3, 1500), dtype), random((2, 3, 1100), dtype)
    y = streamed(StreamingConvolver(h, 64, sum_axes=1), x, [0, 64, 64, 7, 900])
    assert_close(y, direct_sum(x[None], h, **MATRIX))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"select": s[::-1]}, ValueError, "step -1 along axis 2.*positive step"),
        ({"select": s[::0]}, ValueError, "step 0 along axis 2"),
        ({"select": (s[:], s[:])}, ValueError, r"2 slice.*axes are \(2,\).*one for each"),
        ({"select": 3}, TypeError, "select=3.*Pass a slice"),
        ({"select": s[0.5:]}, TypeError, "not an integer"),
        ({"sum_axes": -1}, ValueError, r"axis -1, which is convolved.*batch axes \(0, 1\)"),
        ({"sum_axes": 3}, ValueError, "axis 3, and the result has 3 dimension"),
        ({"sum_axes": (1, -2)}, ValueError, "axis 1 twice"),
        ({"sum_axes": 1.0}, TypeError, "sum_axes=1.0"),
        ({"sum_axes": 0, "nan_policy": "omit"}, ValueError, "sum the result"),
    ],
)
def test_a_bad_selection_names_the_axis_and_the_fix(options, error, words):
    x, h = np.ones((2, 3, 9)), np.ones((2, 3, 4))
    with pytest.raises(error, match=words):
        convolve(x, h, axes=2, **options)
    with pytest.raises(error, match=words):
        Convolver(h, x.shape, axes=2, **options)


@pytest.mark.parametrize("options", [{"select": s[::2]}, {"sum_axes": 0}], ids=str)
def test_solve_refuses_a_selection(options):
    convolver = Convolver(np.ones((2, 3)), (2, 8), "circular", axes=1, **options)
    with pytest.raises(ValueError, match=f"{next(iter(options))}.*iterative"):
        convolver.solve(convolver(np.ones((2, 8))))
