"""Our JAX primitives, under every transformation and on several devices."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from pac_array import (
    Convolver,
    StreamingConvolver,
    UnorderedFFT,
    clear_caches,
    convolve,
    correlate,
    fftn,
    ifftn,
)
from pac_array._engines.simd.executor import SimdExecutor
from pac_array._frameworks import jax_ops
from tests.support.backends import jax_x64
from tests.support.checker import assert_close, assert_own_terms, random
from tests.support.oracle import direct_sum

H, HOLES = np.array([3.0, 1.0, 0.5]), np.array([0, np.nan, 0, 0, 0, 0])
CALLS = {
    "convolve": lambda x, h: convolve(x, h, "same", boundary="reflect"),
    "correlate": lambda x, h: correlate(x * (1 + 2j), h + 1j * h[::-1], fill_value=2.0).imag,
    "batches": lambda x, h: convolve(x.reshape(2, 1, 3), h[None, :, None] * H, "valid", axes=-1),
    "omit": lambda x, h: convolve(jnp.add(x, HOLES), jnp.exp(h), nan_policy="omit"),
    "prepared": lambda x, h: Convolver(H, 6, "circular", method="pac")(x) * h[0],
    "adjoint": lambda x, h: Convolver(h, 6, "same", boundary="edge", method="pac").adjoint(x),
    "solve": lambda x, h: Convolver(h, 6, "circular").solve(x, regularization=0.1),
    "fftn": lambda x, h: ifftn(fftn(x) ** 2 * 1j).imag * h[0],
    "unordered": lambda x, h: UnorderedFFT(6).forward(x * h[1]).imag,
}


@pytest.fixture(autouse=True)
def double():
    with jax_x64(True):
        yield


@pytest.mark.parametrize("name", CALLS)
def test_every_transformation(name):
    call, xs, hs = CALLS[name], jnp.asarray(random((2, 6))), jnp.asarray(random((2, 3)))
    x, h = xs[0], hs[0]
    rows = np.array([call(*pair) for pair in zip(xs, hs, strict=True)])
    assert "pac_" in str(jax.make_jaxpr(call)(x, h))

    @jax.jit  # One compilation for all of them.
    def batched(xs, hs):
        return (
            jax.vmap(jax.jit(call), (1, 0))(xs.T, hs),
            jax.lax.scan(lambda _, pair: (None, call(*pair)), None, (xs, hs))[1],
            [jax.vmap(call, (0, None))(xs, hs[0])[0], jax.vmap(call, (None, 0))(xs[1], hs)[1]],
        )

    for result in batched(xs, hs):
        np.testing.assert_allclose(result, rows, rtol=1e-12, atol=1e-12)
    check_grads(jax.jit(call), (x, h), order=1, eps=1e-6)


def test_higher_derivatives_without_jit():
    call, x, h = CALLS["convolve"], jnp.asarray(random(6)), jnp.asarray(random(3))
    check_grads(call, (x, h), order=2, eps=1e-6)
    for a, b in zip(*(f(call, (0, 1))(x, h) for f in (jax.jacfwd, jax.jacrev)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-12)


def test_gradients_through_a_scan():
    def loss(x, h):
        return jax.lax.scan(lambda x, _: (convolve(x, h, "same"), None), x, length=3)[0]

    check_grads(jax.jit(loss), (random(9), random(3)), order=1, eps=1e-6)


@pytest.mark.parametrize("stable", [False, True])
def test_values_mean_the_same_under_jit(monkeypatch, stable):
    if stable:
        monkeypatch.setattr(jax_ops, "buffer_callback", None)
    x, h = np.exp(30 * random(900)), np.exp(random(200))
    y = jax.jit(lambda x: convolve(x, h, method="pac", rtol=1e-8))(x)
    assert_own_terms(np.asarray(y), x, h, 1e-8)
    x, integers = random(900), random(90, "int64") << 40
    x[500] = np.nan
    assert_close(np.asarray(jax.jit(lambda x: convolve(x, h, method="pac"))(x)), direct_sum(x, h))
    y = jax.jit(convolve)(integers, np.array([3, -1]))
    assert_close(np.asarray(y), direct_sum(integers, np.array([3, -1])))


@pytest.mark.parametrize("engine", ["simd", "portable"])
def test_a_known_filter_bounds_integers(engine):
    jax.config.update("jax_enable_x64", False)
    y = jax.jit(lambda x: convolve(x, [1, 1, 1], engine=engine))(jnp.uint8([1, 2, 255]))
    assert y.tolist() == [1, 3, 258, 257, 255]


def test_integers_that_do_not_fit_are_refused():
    jax.config.update("jax_enable_x64", False)
    x = jnp.int32([2**20, 2**20])
    with pytest.raises(OverflowError, match="does not fit"):
        convolve(x, x)
    with pytest.raises(Exception, match="does not fit"):
        jax.jit(convolve)(x, x).block_until_ready()


@pytest.mark.parametrize("library", [np, jnp])
def test_a_convolver_keeps_its_spectrum_in_any_order_of_modes(monkeypatch, library):
    x, h = random(64), random(64, seed=1)
    original, spectra = SimdExecutor.convolve, []

    def spy(self, *arguments):
        spectra.append(self._prepared_address)
        return original(self, *arguments)

    monkeypatch.setattr(SimdExecutor, "convolve", spy)
    modes = [
        lambda call: call,
        lambda call: jax.jit(lambda x: call(x)),
        lambda call: lambda x: jax.jit(jax.vmap(call))(x[None])[0],
        lambda call: lambda x: jax.jvp(call, (x,), (x,))[1],
    ]
    for pair in itertools.permutations(modes, 2):
        convolver = Convolver(library.asarray(h), 64, "circular")
        with jax.checking_leaks():
            for mode in pair:
                y = mode(convolver)(jnp.asarray(x))
                assert_close(np.asarray(y), direct_sum(x, h, "circular"))
    clear_caches()
    assert len(spectra) > 20
    assert all(spectra)


def test_a_stream_can_be_traced_only_if_it_is_made_inside_the_trace():
    stream, x = StreamingConvolver([1.0, 1, 1], 2), jnp.arange(1.0, 5)
    with pytest.raises(TypeError, match="freeze the state"):
        jax.jit(stream.process)(x[:2])
    assert [*stream.process(x[:2]), *stream.process(x[2:])] == [1, 3, 6, 9]

    def make_and_process(x):
        inner = StreamingConvolver([1.0, 1, 1], 2)
        return jnp.concat([inner.process(x[:2]), inner.process(x[2:])])

    assert jax.jit(make_and_process)(x).tolist() == [1, 3, 6, 9]


SHARDED = """
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from pac_array import Convolver, convolve, fftn
from tests.support.checker import assert_close, random
from tests.support.oracle import direct_sum

if hasattr(jax, "shard_map"):
    shard_map = jax.shard_map
else:  # JAX 0.6.0
    from jax.experimental.shard_map import shard_map

x, h = random((8, 256), "float32"), random(33, "float32")
expected = direct_sum(x, h[None], "same", -1)
for kind in AxisType.Auto, AxisType.Explicit:
    mesh = jax.make_mesh((2,), ("i",), axis_types=(kind,))
    for spec in P("i"), P(None, "i"):
        sharded = jax.device_put(x, NamedSharding(mesh, spec))
        for call in lambda x: convolve(x, h, "same", axes=-1), Convolver(h, 256, "same"):
            for form in call, jax.jit(call):
                assert_close(np.asarray(form(sharded)), expected)
            assert call(sharded).sharding.is_equivalent_to(sharded.sharding, 2)
            gradient = jax.jit(jax.grad(lambda x: (call(x) * x).sum()))
            assert_close(np.asarray(gradient(sharded)), np.asarray(gradient(x)))
        assert_close(np.asarray(jax.jit(fftn)(sharded)), np.fft.fftn(x.astype(float)))
    specs = {"mesh": mesh, "in_specs": (P("i"), P()), "out_specs": P("i")}
    local = shard_map(lambda x, h: convolve(x, h, "same", axes=-1), **specs)
    rows = jax.device_put(x, NamedSharding(mesh, P("i")))
    assert_close(np.asarray(jax.jit(local)(rows, h)), expected)
    of_h = jax.jit(jax.grad(lambda h: local(rows, h).sum()))(h)
    whole = jax.grad(lambda h: convolve(jax.numpy.asarray(x), h, "same", axes=-1).sum())(h)
    assert_close(np.asarray(of_h), np.asarray(whole))
"""


def test_arrays_on_two_devices():
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    root = Path(__file__).parents[2]
    subprocess.run(
        [sys.executable, "-c", SHARDED], env=environment, cwd=root, check=True, timeout=200
    )
