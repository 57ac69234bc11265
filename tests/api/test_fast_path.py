"""The fast path for small calls of new shapes.

It needs few kernels and few Python calls, and gives the same bits as the layers do.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import pac_array
from bench.script import LOOPS
from pac_array import convolve, correlate
from pac_array._api.fast_path import REPEATS
from tests.support.checker import (
    BOUNDARIES,
    FLOATS,
    MODES,
    assert_close,
    check,
    random,
    typical_norm,
)
from tests.support.guards import guarded
from tests.support.layouts import LAYOUTS
from tests.support.measures import functions_entered
from tests.support.oracle import direct_sum

# Bounds on the sides of x and of h, by the number of dimensions.
LONGEST = {1: (3000, 400), 2: (90, 24), 3: (20, 9)}


@pytest.mark.parametrize("ndim", LONGEST)
@pytest.mark.parametrize("dtype", FLOATS)
def test_a_first_call_is_right_and_has_the_same_bits_as_the_layers(build, dtype, ndim):
    rng, (longer, shorter) = np.random.default_rng(ndim), LONGEST[ndim]
    for n in range(24):
        x_shape = rng.integers(1, longer, ndim)
        h_shape = np.minimum(rng.integers(1, shorter // (1 + n % 3), ndim), x_shape)
        shapes = (x_shape, h_shape)[:: -1 if n % 7 == 6 else 1]
        x, h = (guarded(random(shape, dtype, n), n % 2) for shape in shapes)
        options, function = {"mode": MODES[n % 4]}, [convolve, convolve, correlate][n % 3]
        if n % 4 < 2 and n > 8:
            options["boundary"] = BOUNDARIES[n % 5]
        y = check(build, x, h, correlating=function is correlate, **options)
        # A call with `out` goes through the layers, and a repeated call becomes a bound call.
        np.testing.assert_array_equal(function(x, h, out=np.empty_like(y), **options), y)
        for _ in range(REPEATS + 2):
            np.testing.assert_array_equal(function(x, h, **options), y)


@pytest.mark.parametrize(("x", "h"), [((300,), (5,)), ((9000,), (300,)), ((70, 80), (21, 21))])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtypes", [("f8", "f8"), ("u1", "f4"), ("f4", "c16"), ("f2", "f4")])
def test_a_later_call_may_bring_another_layout_or_a_nan(x, h, layout, dtypes):
    x, h, arrange = random(x, dtypes[0]), random(h, dtypes[1]), LAYOUTS[layout]
    pac_array.clear_caches()
    y, expected = convolve(arrange(x), arrange(h)), direct_sum(x, h)
    assert_close(y, expected, typical_norm(x, h, expected, {}))
    for first, second in [(arrange(x), arrange(h))] * (REPEATS + 1) + [(x, arrange(h)), (x, h)]:
        np.testing.assert_array_equal(convolve(first, second), y)
    if x.dtype.kind == "f":
        pac_array.clear_caches()
        x.flat[100] = np.nan
        for _ in range(2):
            assert_close(convolve(x, h), direct_sum(x, h))
            with pytest.raises(ValueError, match="x holds a NaN"):
                convolve(x, h, nan_policy="raise")


@pytest.mark.parametrize(
    ("x", "h", "words"),
    [
        ((0, 4), (1, 2), "x is empty"),
        ((4, 4), (2, 0), "h is empty"),
        ((9, 2), (3, 3), "at least"),
        ((2, 4), (3, 3), "at least"),
        ((0,), (2,), "x is empty"),
        ((2,), (0,), "h is empty"),
    ],
)
def test_bad_sizes_are_refused_after_good_ones_of_the_same_call_family(x, h, words):
    convolve(np.ones((5,) * len(x)), np.ones((3,) * len(x)), "valid")
    with pytest.raises(ValueError, match=words):
        convolve(np.ones(x), np.ones(h), "valid")


@pytest.mark.parametrize(("shape", "taps", "most"), [((100,), (5,), 10), ((40, 50), (3, 3), 45)])
def test_a_new_shape_enters_few_functions(shape, taps, most):
    convolve(random(shape), random(taps))
    shapes = iter([(*shape[:-1], shape[-1] + more) for more in (1, 2)])
    assert 0 < len(functions_entered(lambda: convolve(random(next(shapes)), random(taps)))) <= most


def test_threads_bring_new_shapes_of_one_call_family_at_once():
    data = random(900)

    def matches(n):
        return np.allclose(
            convolve(data[:n], data[: 2 + n % 9]), np.convolve(data[:n], data[: 2 + n % 9])
        )

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(matches, [*range(20, 900)] * 3))


@pytest.mark.parametrize("loop", LOOPS)
def test_a_script_of_new_shapes_needs_few_kernels(tmp_path, loop):
    script = Path(__file__).parents[2] / "bench" / "script.py"
    environment = {**os.environ, "PAC_ARRAY_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, script, "ours", loop, "float32", "200"]
    subprocess.run(command, env=environment, check=True, capture_output=True)
    assert 0 < len(list(tmp_path.iterdir())) <= 25
