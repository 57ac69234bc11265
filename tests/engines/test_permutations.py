"""The paper's claim, on every engine: "pac" makes no permutation, and "standard" makes three."""

import importlib

import numpy as np
import pytest

from pac_array import Convolver, convolve
from tests.support.checker import assert_close, random
from tests.support.oracle import direct_sum

EXECUTORS = {"simd": "SimdExecutor", "portable": "PortableExecutor", "cuda": "CudaExecutor"}
PROBLEMS = [
    ((4096,), (4096,), "complex128", "circular"),
    ((64, 128), (64, 128), "float32", "circular"),
    ((900,), (300,), "float64", "full"),
]


@pytest.fixture
def permutations(each_engine, monkeypatch):
    """Return a list that gains the direction of each permutation: True is into natural order."""
    name = each_engine.engine
    module = importlib.import_module(f"pac_array._engines.{name}.executor")
    executor = getattr(module, EXECUTORS[name])
    permute, directions = executor.permute, []

    def recorded(self, spectrum, to_natural, workers):
        before = each_engine.fetch(spectrum).copy()
        permuted = permute(self, spectrum, to_natural, workers)
        after = each_engine.fetch(permuted)
        assert not np.array_equal(before, after)
        np.testing.assert_array_equal(np.sort(before, axis=None), np.sort(after, axis=None))
        directions.append(to_natural)
        return permuted

    monkeypatch.setattr(executor, "permute", recorded)
    return directions


@pytest.mark.parametrize(("x_shape", "h_shape", "dtype", "mode"), PROBLEMS)
@pytest.mark.parametrize(("method", "expected"), [("pac", []), ("standard", [True, True, False])])
def test_the_permutations_of_one_call(
    each_engine, permutations, method, expected, x_shape, h_shape, dtype, mode
):
    x, h = random(x_shape, dtype), random(h_shape, dtype, seed=1)
    options = {"method": method, "engine": each_engine.engine}
    y = convolve(each_engine.send(x), each_engine.send(h), mode, **options)
    assert permutations == expected
    assert_close(each_engine.fetch(y), direct_sum(x, h, mode))


@pytest.mark.parametrize(("method", "expected"), [("pac", []), ("standard", [True, False])])
def test_a_prepared_filter_is_not_permuted_again(each_engine, permutations, method, expected):
    x, h = (each_engine.send(random(4096, "complex128", seed)) for seed in range(2))
    convolver = Convolver(h, 4096, "circular", method=method, engine=each_engine.engine)
    convolver(x)
    permutations.clear()
    convolver(x)
    assert permutations == expected


@pytest.mark.parametrize("method", ["pac", "standard"])
def test_only_the_standard_method_computes_a_gather(each_engine, monkeypatch, method):
    """With the routine that reorders a spectrum made to raise, only "standard" fails."""

    class PermutedError(Exception):
        pass

    def refuse(*_):
        raise PermutedError

    x, h = random(4096, "complex128"), random(4096, "complex128", seed=1)
    sent = each_engine.send(x), each_engine.send(h)
    module = importlib.import_module(f"pac_array._engines.{each_engine.engine}.executor")
    if each_engine.engine == "simd":
        monkeypatch.setattr(module.permutation, "permute", refuse)
    else:
        monkeypatch.setattr(module, "digit_reversed", refuse)
    options = {"method": method, "engine": each_engine.engine}
    if method == "standard":
        with pytest.raises(PermutedError):
            convolve(*sent, "circular", **options)
    else:
        y = convolve(*sent, "circular", **options)
        assert_close(each_engine.fetch(y), direct_sum(x, h, "circular"))
