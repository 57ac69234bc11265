"""Which eigenvalues `solve` counts as zero, and when it warns of that.

pytest makes every `RuntimeWarning` an error, so a test that expects none only has to run.
"""

import gc
import json

import numpy as np
import pytest

from pac_array import Convolver
from tests.support.checker import assert_close, random
from tests.support.needs import da, jax, torch

K = np.fft.fftfreq(4096, 1 / 4096)
SQUARES = (K**2).astype("float32")  # The default cutoff is just over the eigenvalue 1.
SINE = np.sin(2 * np.pi * np.arange(4096) / 4096).astype("float32")


def test_true_eigenvalues_are_dropped_with_a_warning_or_kept_by_rcond(backend):
    operator = Convolver.from_spectrum(
        backend.send(SQUARES), dtype="float32", engine=backend.engine
    )
    y = backend.send(SINE)
    with pytest.warns(RuntimeWarning, match="rcond=0") as caught:
        dropped = operator.solve(y)
    assert [warning.filename for warning in caught] == [__file__]
    assert_close(backend.fetch(operator.solve(y, rcond=0)), SINE)
    for x in dropped, operator.solve(y, rcond=3e-7):
        assert np.abs(backend.fetch(x)).max() < 1e-5


@pytest.mark.parametrize(
    "operator",
    [
        lambda: Convolver(np.float32([1, -2, 1]), 20_000, "circular"),
        lambda: Convolver(np.float16([1, -2, 1]), 256, "circular"),
        lambda: Convolver([1, -4, 6, -4, 1], 40_000, "circular"),
        lambda: Convolver(np.exp(-(np.arange(-40, 41) ** 2) / 32), 256, "circular"),
        lambda: Convolver.from_spectrum((K**4).astype("complex64")),
        lambda: Convolver.from_spectrum(SQUARES[:2048] + np.float32(0.05)),
        lambda: Convolver.from_spectrum(np.stack([SQUARES + 1e6, SQUARES]), axes=1),
    ],
)
def test_a_spectrum_that_runs_through_the_cutoff_warns(operator):
    operator = operator()
    y = np.ones(operator.shape, "float32")
    with pytest.warns(RuntimeWarning, match="rcond"):
        operator.solve(y)
    operator.solve(y, regularization=1e-3)
    with pytest.warns(RuntimeWarning, match="rcond"):
        operator.solve(da.from_array(y))


def laplacian(ndim, weights):
    """Return the sum over the axes of the second difference `weights`."""
    h = np.zeros((len(weights),) * ndim)
    for axis in range(ndim):
        np.moveaxis(h, axis, -1)[(len(weights) // 2,) * (ndim - 1)] += weights
    return h


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64", "complex64", "longdouble"])
@pytest.mark.parametrize("shape", [(2100,), (150, 210), (30, 45, 15), (15,) * 4], ids=str)
def test_a_clean_null_space_gives_no_warning(dtype, shape):
    if dtype == "float16":  # On a larger grid, it does lose true eigenvalues.
        shape = (10,) * min(len(shape), 3)
    ndim = len(shape)
    second, fourth = np.array([1, -2, 1]), np.array([-1, 16, -30, 16, -1]) / 12
    filters = [laplacian(ndim, weights) for weights in (second, second * 0.7, fourth, fourth / 3)]
    filters += [np.ones((width,) * ndim) / width**ndim for width in (2, 5)]
    y = np.ones(shape, dtype)
    for h in [*filters, np.zeros((1,) * ndim)]:
        Convolver(h.astype(dtype), shape, "circular").solve(y)
    Convolver.from_spectrum(np.fft.fftn(filters[1], shape, range(ndim))).solve(y)


def test_a_clean_null_space_gives_no_warning_on_any_backend(backend):
    for h in np.float32([-1, 16, -30, 16, -1]) / 12, np.full(5, 0.2, "float32"):
        operator = Convolver(backend.send(h), 600, "circular", engine=backend.engine)
        operator.solve(backend.send(np.ones(600, "float32")))


@pytest.mark.parametrize("regularization", [0, 0.5])
@pytest.mark.parametrize("rcond", [0, 0.25, np.float32(0.3), 1, 7])
def test_rcond_drops_the_eigenvalues_up_to_its_share(host, rcond, regularization):
    spectrum, y = np.array([8, 0, 2j, -1, 4, 2.25]), random(6, "complex128")
    gains = [
        np.conj(value) / (abs(value) ** 2 + regularization) if abs(value) > rcond * 8 else 0
        for value in spectrum
    ]
    operator = Convolver.from_spectrum(spectrum, engine=host.engine)
    operator.solve(y, regularization=regularization, rcond=0.6)  # This must not be reused.
    x = operator.solve(y, regularization=regularization, rcond=rcond)
    np.testing.assert_allclose(x, np.fft.ifft(gains * np.fft.fft(y)), atol=1e-14)


def test_rcond_of_a_filter_bank_is_that_of_its_matrix():
    h, y = random((3, 4)), random((3, 12), seed=1)
    operator = Convolver(h, (1, 12), "circular", axes=1)
    dense = operator.as_linear_operator() @ np.eye(12)
    expected = np.linalg.pinv(dense, 0.7) @ y.ravel()
    np.testing.assert_allclose(operator.solve(y, rcond=0.7)[0], expected, atol=1e-13)


def test_rcond_zero_keeps_an_eigenvalue_whose_square_underflows():
    x = Convolver.from_spectrum([0, 1e-200, 1, 1e-200], dtype=float).solve([1, 0, -1, 0], rcond=0)
    assert_close(x / 1e200, np.array([1.0, 0, -1, 0]))


def test_gradients_pass_through_rcond():
    def solve(spectrum, y):
        return Convolver.from_spectrum(spectrum * torch.tensor([1, 0, 1, 1])).solve(y, rcond=0.1)

    spectrum = torch.tensor([3, 1, 0.01, 2j], dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(solve, (spectrum, torch.tensor(random(4), requires_grad=True)))


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_rcond_under_jit(engine):
    def solve(spectrum, y, **options):
        return Convolver.from_spectrum(spectrum, dtype="float32", engine=engine).solve(y, **options)

    assert_close(np.asarray(jax.jit(lambda *a: solve(*a, rcond=0))(SQUARES, SINE)), SINE)
    assert np.abs(jax.jit(solve)(SQUARES, SINE)).max() < 1e-5  # Traced values give no warning.
    with pytest.warns(RuntimeWarning, match="rcond"):
        jax.jit(lambda y: solve(SQUARES, y))(SINE)


@pytest.mark.parametrize("on_torch", [False, True])
def test_rcond_under_torch_compile(on_torch):
    spectrum = torch.tensor(SQUARES) if on_torch else SQUARES
    operator = Convolver.from_spectrum(spectrum, dtype="float32")
    solve = torch.compile(
        lambda y, rcond: operator.solve(y, rcond=rcond), fullgraph=True, backend="aot_eager"
    )
    y = torch.tensor(SINE)
    assert_close(solve(y, 0.0).numpy(), SINE)
    assert solve(y, 3e-7).abs().max() < 1e-5
    with pytest.warns(RuntimeWarning, match="rcond") as caught:
        solve(y, None)
    assert caught.pop(RuntimeWarning).filename == __file__


def test_an_exported_solve_keeps_the_given_eigenvalues():
    operators = [Convolver.from_spectrum(SQUARES.astype(float), dtype="float32")]

    class Solver(torch.nn.Module):
        def forward(self, y):
            return operators[0].solve(y, rcond=0)

    program = torch.export.export(Solver(), (torch.tensor(SINE),))
    operators.clear()
    gc.collect()
    x = program.module()(torch.tensor(SINE)).numpy()
    assert x.dtype == "float32"
    assert_close(x, SINE)


def test_a_saved_graph_with_only_a_regularization_still_runs():
    import pac_array.torch  # noqa: F401 - It registers the operator.

    operator = Convolver([2.0], 4, "circular")
    _, *recipe = operator._operator._recipe
    saved = json.dumps(["convolver", 4.0, "gone", *recipe])
    x = torch.ops.pac_array.call(torch.ones(4).double(), torch.tensor([2.0]).double(), saved)
    assert_close(x.numpy(), np.full(4, 0.25))


@pytest.mark.parametrize(
    ("rcond", "error"),
    [(-1, ValueError), (np.nan, ValueError), (np.inf, ValueError), ("0", TypeError)],
)
def test_a_bad_rcond(rcond, error):
    with pytest.raises(error, match="rcond="):
        Convolver([1.0], 4, "circular").solve(np.ones(4), rcond=rcond)


@pytest.mark.parametrize("bad", [np.inf, -np.inf, np.nan, complex(1, np.inf)])
def test_an_eigenvalue_that_is_not_finite_is_refused(backend, bad):
    spectrum = np.ones((2, 3), "complex64" if isinstance(bad, complex) else "float32")
    spectrum[1, 2] = bad
    with pytest.raises(ValueError, match=r"spectrum\[1, 2\] is .*(inf|nan).*finite"):
        Convolver.from_spectrum(backend.send(spectrum), engine=backend.engine)
