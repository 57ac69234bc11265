"""A Convolver as a matrix: its adjoint, its inverse, and SciPy's solvers."""

import numpy as np
import pytest
import scipy.sparse.linalg

from pac_array import Convolver
from pac_array._api.operators import operators
from tests.support.checker import BOUNDARIES, METHODS, SIMD, assert_close, random
from tests.support.needs import torch
from tests.support.operators import assert_adjoint, matrix
from tests.support.oracle import direct_sum

SETTINGS = [
    *({"mode": mode, "boundary": edge} for mode in ("full", "same") for edge in BOUNDARIES),
    {"mode": "valid"},
    {"mode": "circular"},
]


@pytest.mark.parametrize("options", SETTINGS, ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_the_adjoint_is_the_conjugate_transpose(host, method, options):
    for shape, taps, dtype in [
        ((200,), (8,), "float64"),
        ((64,), (64,), "complex128"),
        ((5,), (13,), "complex64"),
        ((17,), (4,), "int16"),
        ((1,), (3,), "float64"),
        ((12, 16), (3, 4), "float64"),
        ((11, 9), (2, 1), "complex128"),
    ]:
        assert_adjoint(host, random(taps, dtype), shape, method, **options)


@pytest.mark.parametrize("options", [SETTINGS[0], SETTINGS[7], SETTINGS[-1]], ids=str)
def test_the_adjoint_on_every_backend(backend, options):
    assert_adjoint(backend, random(5, "float32"), (48,), "pac", **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("shape", "taps"), [((1, 20), (3, 4)), ((3, 20), (1, 4)), ((9, 16), (3, 16))]
)
def test_the_adjoint_sums_over_broadcast_axes(host, method, shape, taps):
    axes = (0,) if shape[0] == 9 else (1,)
    assert_adjoint(host, random(taps), shape, method, mode="same", axes=axes, boundary="edge")


@pytest.mark.parametrize("boundary", ["constant", "reflect"])
def test_the_adjoint_takes_batches_out_and_nans(host, boundary):
    h, y = random(9), random((2, 300))
    convolver = Convolver(h, 300, "same", boundary=boundary, method="pac", engine=host.engine)
    expected = y @ matrix(h, (300,), "same", boundary=boundary)
    y[1, 100], expected[1, 96:105] = np.nan, np.nan
    assert convolver.adjoint(y, out=y) is y
    assert_close(y, expected)


def test_a_folded_integer_adjoint_never_wraps():
    with pytest.raises(OverflowError, match="outside int64"):
        Convolver([1, 0, 0], 2, "same", boundary="edge").adjoint([2**62, 2**62])


@pytest.mark.parametrize("regularization", [0.0, 0.3])
@pytest.mark.parametrize(
    ("shape", "taps", "axes", "dtype"),
    [
        ((32,), (5,), None, "float64"),
        ((17,), (40,), None, "complex128"),
        ((6, 10), (3, 3), None, "float64"),
        ((2, 12), (2, 3), (1,), "float64"),
        ((1, 12), (3, 4), (1,), "complex128"),
        ((9,), (2,), None, "int8"),
    ],
)
def test_solve_is_regularised_least_squares(host, shape, taps, axes, dtype, regularization):
    h = random(taps, dtype)
    convolver = Convolver(h, shape, "circular", axes=axes, engine=host.engine)
    a = matrix(h, shape, "circular", axes).astype(complex)
    y = random(convolver(np.zeros(shape)).shape, dtype, 1)
    normal = a.conj().T @ a + regularization * np.eye(a.shape[1])
    x = convolver.solve(y, regularization=regularization)
    assert (x.shape, x.dtype) == (shape, dtype.replace("int8", "float64"))
    error = np.linalg.norm(x.ravel() - np.linalg.solve(normal, a.conj().T @ y.ravel()))
    assert error <= 2e-15 * np.linalg.cond(normal) * np.linalg.norm(x)


@pytest.mark.parametrize("scale", [1, 0.1, 1e-25, 1e25])
def test_solve_gives_a_singular_problem_its_least_norm_solution(backend, scale):
    h, x = np.array([1, -2, 1], "f4") * np.float32(scale), random(30, "float32")
    convolver = Convolver(backend.send(h), 30, "circular", engine=backend.engine)
    y = direct_sum(x, h, "circular").astype("f4") + np.float32(scale)
    np.testing.assert_allclose(
        backend.fetch(convolver.solve(backend.send(y))), x - x.mean(), atol=1e-4
    )


def test_each_regularization_gets_its_own_answer():
    convolver = Convolver([2.0], 4, "circular")
    for regularization, gain in [(0, 1 / 2), (4, 1 / 4), (0, 1 / 2), (np.float32(12), 1 / 8)]:
        assert_close(convolver.solve(np.ones(4), regularization=regularization), np.full(4, gain))


@pytest.mark.parametrize("axes", [None, (1,)])
@pytest.mark.parametrize("real", [False, True])
def test_from_spectrum(backend, axes, real):
    dtype = "float32" if real else "complex64"
    h, x = random((4, 23), dtype) / 8, random((4, 23), dtype, 1)
    h[(0, 0) if axes is None else (..., 0)] += 4
    spectrum = backend.send(np.fft.fftn(h, axes=axes or (0, 1)))
    options = {"axes": axes, "dtype": dtype if real else None, "engine": backend.engine}
    convolver = Convolver.from_spectrum(spectrum, **options)
    y = convolver(backend.send(x))
    assert backend.fetch(y).dtype == dtype
    assert_close(backend.fetch(y), direct_sum(x, h, "circular", axes))
    assert_close(backend.fetch(convolver.solve(y)), x)


def test_given_eigenvalues_are_inverted_as_they_are():
    eigenvalues = np.array([0, 1e-12, 1, 1e-12])
    x = Convolver.from_spectrum(eigenvalues, dtype=float).solve([1.0, 0, -1, 0])
    assert_close(x, np.array([1e12, 0, -1e12, 0]))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_the_linear_operator(dtype):
    h = random((2, 3), dtype)
    operator, dense = Convolver(h, (4, 5)).as_linear_operator(), matrix(h, (4, 5))
    assert (operator.shape, operator.dtype) == (dense.shape, dtype)
    assert_close(operator @ np.eye(20), dense)
    assert_close(operator.H @ np.eye(35), dense.conj().T)
    x = random(20, dtype)
    solution = scipy.sparse.linalg.lsqr(operator, operator @ x, atol=0, btol=0, iter_lim=200)[0]
    np.testing.assert_allclose(solution, x, atol=1e-9)


def test_gradients_pass_through_the_adjoint_and_the_inverse():
    h, y = (torch.tensor(random(n), requires_grad=True) for n in (3, 10))

    def adjoint(h, y):
        return Convolver(h, 10, "same", boundary="reflect", method="pac").adjoint(y)

    def solve(h, y):
        return Convolver(h, 10, "circular").solve(y, regularization=0.1)

    assert torch.autograd.gradcheck(adjoint, (h, y))
    assert torch.autograd.gradcheck(solve, (h, y))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Convolver([1.0], 4).solve(np.ones(4)), ValueError, "needs mode='circular'"),
        (lambda: Convolver([1.0, 2], 4).adjoint(np.ones(4)), ValueError, r"y has shape \(4,\)"),
        (lambda: Convolver.from_spectrum([1, 2, 3], dtype=float), ValueError, "not Hermitian"),
        (lambda: Convolver.from_spectrum([]), ValueError, "at least one eigenvalue"),
        (lambda: Convolver([1], 4, fill_value=1).as_linear_operator(), ValueError, "not linear"),
        *(
            (
                lambda bad=bad: Convolver([1.0], 4, "circular").solve(
                    np.ones(4), regularization=bad
                ),
                error,
                "regularization=",
            )
            for bad, error in [(-1, ValueError), (np.nan, ValueError), (1j, TypeError)]
        ),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("options", SETTINGS[1:5] + SETTINGS[6:10], ids=str)
def test_the_adjoint_of_a_large_direct_sum_computes_its_margins_separately(monkeypatch, options):
    monkeypatch.setattr(operators, "MARGIN_OUTPUTS", 0)
    for shape, taps in [((30,), (4,)), ((3,), (9,)), ((9, 8), (3, 2)), ((4, 5, 3), (3, 1, 4))]:
        assert_adjoint(SIMD, random(taps), shape, "direct", **options)
