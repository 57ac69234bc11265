"""The transforms: against the paper's matrices, and against the sum that defines them."""

import functools
import math

import numpy as np
import pytest
import scipy.fft

from pac_array import UnorderedFFT, digit_reversal, fftn, ifftn
from pac_array._engines.simd.runtime.memory import aligned_copy
from tests.support.checker import assert_close, random
from tests.support.layouts import LAYOUTS
from tests.support.needs import torch
from tests.support.transforms import assert_unordered, long_double_fft

RADICES = [(2,) * 5, (4,) * 3, (8, 8), (2, 3), (3, 2, 4), (5, 7, 2), (2, 16), (17, 3)]


def fourier(n):
    """Return the DFT matrix of order n, in long double."""
    k = np.outer(range(n), range(n)) % n
    return np.exp(-2j * np.arccos(np.longdouble(-1)) * k / n)


def paper_matrices(radices):
    """Return A and P of F = A P^T. The paper lists its radices innermost first."""
    n = math.prod(radices)
    a, p, m = np.eye(n), np.eye(n), 1
    for r in reversed(radices):
        m *= r
        twiddles = np.concatenate([fourier(m)[j, : m // r] for j in range(r)])
        butterfly = np.kron(fourier(r), np.eye(m // r)) * twiddles
        shuffle = np.eye(m)[np.arange(m).reshape(-1, r).T.ravel()].T
        a, p = np.kron(np.eye(n // m), butterfly) @ a, np.kron(np.eye(n // m), shuffle) @ p
    return a, p


@pytest.mark.parametrize("radices", RADICES)
def test_the_three_butterfly_operators_are_the_papers(host, radices):
    (a, p), n = paper_matrices(radices), math.prod(radices)
    assert_close((a @ p.T).astype(complex), fourier(n))
    t = UnorderedFFT((n, n), axes=0, radix=radices, engine=host.engine)
    assert_close(t.forward(np.eye(n)), a.T)
    assert_close(t.inverse(np.eye(n)), a.conj() / n)
    assert_close(fftn(p, axes=0, radix=radices, algorithm="dit", engine=host.engine), a)
    np.testing.assert_array_equal(np.eye(n)[t.indices[0]], p.T)
    np.testing.assert_array_equal(t.indices[0], digit_reversal(radices))
    assert np.array_equal(p, p.T) == (radices == radices[::-1])


CASES = [
    ((1,), (0,)),
    ((4096,), (0,)),
    ((1009,), (0,)),
    ((24, 35), (0, 1)),
    ((64, 3), (1, 0)),
    ((3, 40, 5), (1,)),
    ((6, 1, 46), (2, 1, 0)),
    ((2, 32, 32), (1, 2)),
    ((0, 8), (1,)),
]


@pytest.mark.parametrize(("shape", "axes"), CASES)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_unordered_on_every_build(build, shape, axes, dtype):
    t = UnorderedFFT(shape, axes=axes, dtype=dtype)
    assert_unordered(t, random(shape, dtype), axes, build)


@pytest.mark.parametrize(("shape", "axes"), CASES[3:7])
def test_one_order_serves_every_backend(backend, shape, axes):
    t = UnorderedFFT(shape, axes=axes, dtype="complex64", engine=backend.engine)
    assert_unordered(t, random(shape, "complex64"), axes, backend)


@pytest.mark.parametrize(
    ("shape", "radix"), [((2**18,), 2), ((2**18,), 8), ((256, 1024), 4), ((60, 70, 80), None)]
)
def test_large_transforms_in_place(host, shape, radix):
    t, x = UnorderedFFT(shape, radix=radix, engine=host.engine), random(shape, "complex128")
    data = aligned_copy(x, x.dtype)
    assert t.forward(data, out=data) is data
    assert_close(data, long_double_fft(x)[np.ix_(*t.indices)])
    assert t.inverse(data, out=data) is data
    assert_close(data, x)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_changes_no_bit(host, layout):
    t, x = UnorderedFFT((12, 16), engine=host.engine), random((12, 16), "complex128")
    for transform in (t.forward, t.inverse, functools.partial(fftn, engine=host.engine)):
        np.testing.assert_array_equal(transform(LAYOUTS[layout](x)), transform(x))
    out = np.zeros((16, 24), complex).T[::2]
    np.testing.assert_array_equal(t.forward(x, out=out), t.forward(x))


@pytest.mark.parametrize(
    ("algorithm", "shape"),
    [
        *(("dit", shape) for shape in [(64,), (6, 35), (1,), (34,)]),
        *(("dif", shape) for shape in [(64,), (6, 35), (1,), (34,)]),
        *(("prime-factor", shape) for shape in [(6,), (720,), (15, 12), (4 * 101,)]),
        *(("rader", shape) for shape in [(2,), (3,), (257,), (47, 5), (1, 7)]),
        *(("bluestein", shape) for shape in [(1,), (2,), (1000,), (9, 31)]),
        *(("auto", shape) for shape in [(65537,), (3, 1031), (17 * 19, 8)]),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "complex128", "int16", "clongdouble"])
def test_every_algorithm(host, algorithm, shape, dtype):
    x = host.send(random(shape, dtype))
    options = {"algorithm": algorithm, "engine": "auto" if dtype == "clongdouble" else host.engine}
    for transform, inverse in [(fftn, False), (ifftn, True)]:
        y = transform(x, **options)
        assert y.dtype == scipy.fft.fft(x).dtype
        assert not np.shares_memory(x, y)
        assert_close(y, long_double_fft(x, inverse=inverse))


@pytest.mark.parametrize(
    ("algorithm", "n"),
    [("dit", 12), ("dif", 12), ("prime-factor", 12), ("rader", 13), ("auto", 23)],
)
def test_algorithms_on_every_backend(backend, algorithm, n):
    x = random((n, 3), "complex64")
    y = fftn(backend.send(x), axes=0, algorithm=algorithm, engine=backend.engine)
    assert_close(backend.fetch(y), long_double_fft(x, 0))
    assert_close(backend.fetch(ifftn(y, axes=0, algorithm=algorithm, engine=backend.engine)), x)


def test_every_length_up_to_200(host):
    for n in range(1, 201):
        x = random(n, "complex128")
        assert_close(fftn(x, engine=host.engine), fourier(n) @ x)


@pytest.mark.parametrize("engine", ["simd", "portable"])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_gradcheck(engine, dtype):
    t = UnorderedFFT((6, 23), engine=engine)
    x = torch.tensor(random((6, 23), dtype), requires_grad=True)
    for transform in (t.forward, t.inverse, functools.partial(fftn, engine=engine)):
        assert torch.autograd.gradcheck(transform, x, fast_mode=True)


def test_under_jit():
    import jax

    x = random((4, 23), "complex64")
    for _ in range(2):  # The second trace uses what the first one cached.
        assert_close(np.asarray(jax.jit(lambda x: fftn(x))(x)), long_double_fft(x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fftn(np.ones(12), algorithm="rader"), "a prime, and axis 0 has 12"),
        (lambda: fftn(np.ones(16), algorithm="prime-factor"), "coprime"),
        (lambda: ifftn(np.ones(67), algorithm="dit"), "radices up to 64"),
        (lambda: fftn(np.ones(8), algorithm="fast"), "algorithm='fast' is not known"),
        (lambda: fftn(np.ones(7), radix=7, algorithm="rader"), "no meaning"),
        (lambda: fftn(np.ones(8), radix=4), "powers of it"),
        (lambda: fftn(np.ones(8), radix=1), "from 2 to 64"),
        (lambda: fftn(np.ones(8), radix=(2, 3)), "multiplies to 6"),
        (lambda: fftn(np.ones((2, 3)), radix=(2, 3)), "a single axis"),
        (lambda: fftn(np.ones(0)), "nothing to transform"),
        (lambda: fftn(1.0), "nothing to transform"),
        (lambda: UnorderedFFT(8).forward(np.ones(9)), r"x has shape \(9,\)"),
        (lambda: UnorderedFFT(8).inverse(np.ones(8), out=np.ones(9, complex)), "out has shape"),
        (lambda: digit_reversal((2, 0)), "positive"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
