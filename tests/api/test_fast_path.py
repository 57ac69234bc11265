"""The fast path for small calls of new shapes.

It needs few kernels and few Python calls, and gives the same bits as the layers do.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import pac_array
from bench.script import LOOPS
from pac_array import Convolver, convolve, correlate
from pac_array._api.builtins import PAUSED_CALLS
from pac_array._plan.fast_path import tiny_limits
from tests.support.checker import (
    BOUNDARIES,
    FLOATS,
    MODES,
    SIMD,
    assert_close,
    check,
    random,
    typical_norm,
)
from tests.support.guards import guarded
from tests.support.layouts import LAYOUTS
from tests.support.measures import functions_entered
from tests.support.oracle import direct_sum
from tests.support.routes import uses_executor, without_builtins

# Bounds on the sides of x and of h, by the number of dimensions.
LONGEST = {1: (3000, 400), 2: (90, 24), 3: (20, 9)}


def assert_same_bits_without_builtins(calls):
    """Run each call as a new shape, again, and then through an executor."""
    results = [call() for call in calls]
    for call, y in zip(calls, results, strict=True):
        np.testing.assert_array_equal(call(), y, strict=True)
        np.testing.assert_array_equal(call(out=np.empty_like(y)), y)
    with without_builtins():
        for call, y in zip(calls, results, strict=True):
            np.testing.assert_array_equal(call(), y, strict=True)
        assert uses_executor(calls[0])


@pytest.mark.parametrize("ndim", LONGEST)
@pytest.mark.parametrize("dtype", FLOATS)
def test_a_first_call_is_right_and_has_the_same_bits_as_the_layers(build, dtype, ndim):
    rng, (longer, shorter) = np.random.default_rng(ndim), LONGEST[ndim]
    calls = []
    for n in range(24):
        x_shape = rng.integers(1, longer, ndim)
        h_shape = np.minimum(rng.integers(1, shorter // (1 + n % 3), ndim), x_shape)
        shapes = (x_shape, h_shape)[:: -1 if n % 7 == 6 else 1]
        x, h = (guarded(random(shape, dtype, n), n % 2) for shape in shapes)
        options, function = {"mode": MODES[n % 4]}, [convolve, convolve, correlate][n % 3]
        if n % 4 < 2 and n > 8:
            options["boundary"] = BOUNDARIES[n % 5]
        check(build, x, h, correlating=function is correlate, **options)
        calls.append(partial(function, x, h, **options))
    assert_same_bits_without_builtins(calls)


def draw_batched(rng, dtypes):
    """Return x, h and the options of a small call whose batch axes may lie anywhere."""
    convolved = int(rng.integers(1, 3))
    longer, shorter = [(700, 150), (40, 16)][convolved - 1]
    sizes = []  # For each axis: samples, taps, and whether it is convolved.
    for _ in range(convolved):
        samples = int(rng.integers(1, longer))
        sizes.append((samples, min(int(rng.integers(1, shorter)), samples), True))
    for _ in range(rng.integers(1, 3)):
        length = int(rng.choice([1, 2, 3, 5]))
        samples, taps = [(length, 1), (length, 1), (length, length), (1, length)][rng.integers(4)]
        sizes.insert(rng.integers(len(sizes) + 1), (samples, taps, False))
    x_shape, h_shape, is_convolved = zip(*sizes, strict=True)
    options = {"mode": str(rng.choice(MODES)), "axes": tuple(np.flatnonzero(is_convolved).tolist())}
    if options["mode"] in ("full", "same"):
        options["boundary"] = str(rng.choice(["constant", *BOUNDARIES]))
    return random(x_shape, dtypes[0]), random(h_shape, dtypes[1], 1), options


@pytest.mark.parametrize("dtypes", [("f4", "f4"), ("c16", "c16"), ("u1", "f8"), ("i8", "i2")])
def test_batches_are_right_and_have_the_same_bits_as_the_layers(dtypes):
    rng = np.random.default_rng(0)
    calls = []
    for n in range(60):
        x, h, options = draw_batched(rng, dtypes)
        x, h = guarded(x, n % 2, step=1 if n % 5 else -2), guarded(h, n % 2, step=1 + n % 3)
        check(SIMD, x, h, correlating=n % 3 == 0, **options)
        calls.append(partial(correlate if n % 3 == 0 else convolve, x, h, **options))
    assert sum(map(uses_executor, calls)) < len(calls) / 2
    assert_same_bits_without_builtins(calls)


@pytest.mark.parametrize("channels", [2, 3, 8, 17])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_channels_are_transformed_together(build, dtype, channels):
    calls = []
    for x, h in [((1900,), (400,)), ((40, 100), (23, 25))]:
        for filters in 1, channels:
            arrays = random((*x, channels), dtype), random((*h, filters), dtype)
            options = {"mode": "same", "axes": tuple(range(len(x)))}
            check(build, *arrays, correlating=True, **options)
            calls.append(partial(correlate, *arrays, **options))
    assert not uses_executor(calls[0])
    assert_same_bits_without_builtins(calls)


@pytest.mark.parametrize("function", [convolve, correlate])
@pytest.mark.parametrize(
    ("x", "h", "axes", "aligned"),
    [
        ((4, 50), (7,), -1, lambda h: h[None]),
        ((50, 3), (7,), 0, lambda h: h[:, None]),
        ((20, 30, 3), (4, 5), (1, 0), lambda h: h.T[..., None]),
        ((20, 30), (4, 5), (1, 0), lambda h: h),
        ((2, 3, 2000), (3, 300), -1, lambda h: h[None]),
        ((2, 5), (300,), 1, lambda h: h[None]),
    ],
)
def test_a_filter_of_fewer_axes(function, x, h, axes, aligned):
    x, h = random(x, "complex128"), random(h, "complex128")
    expected = direct_sum(x, aligned(h), axes=axes, correlate=function is correlate)
    assert_close(function(x, h, axes=axes), expected)
    assert not uses_executor(partial(function, x, h, axes=axes))


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_planner_and_the_builtin_agree_on_what_is_tiny(dtype):
    signal, image = tiny_limits(np.dtype(dtype).itemsize).values()
    rows = image.outputs // image.side
    sizes = [((signal.outputs + more,), (taps,)) for more in (0, 1) for taps in (1, 96, 97)]
    sizes += [((image.side + more, rows), (2, 3)) for more in (-2, -1, 0, 1)]
    sizes += [((image.side, rows + more), (12, 8 + more)) for more in (0, 1)]
    sizes += [((34, 32), taps) for taps in [(31, 2), (32, 2), (2, 31), (1, 5), (31, 31)]]
    calls = [partial(convolve, random(x, dtype), random(h, dtype), "same") for x, h in sizes]
    assert_same_bits_without_builtins(calls)


@pytest.mark.parametrize(("x", "h"), [((50,), (4,)), ((9, 12), (2, 3)), ((3000,), (500,))])
@pytest.mark.parametrize("where", ["x", "h"])
def test_integers_are_exact_on_both_sides_of_a_builtins_limit(x, h, where):
    declined = []
    for bits in range(14, 57, 3):
        arrays = {"x": random(x, "int64") // 50, "h": random(h, "int64") // 50}
        large = arrays[where]
        large.flat[-1] = (2**bits - 1) * (-1) ** bits
        call = partial(convolve, *arrays.values())
        pac_array.clear_caches()
        assert_close(call(), direct_sum(*arrays.values()))
        declined.append(uses_executor(call))
    assert declined == sorted(declined)
    assert set(declined) == {False, True}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("method", ["direct", "pac", "overlap-save"])
@pytest.mark.parametrize(("x", "h"), [((300,), (9,)), ((20, 24), (3, 5))])
def test_a_convolver_has_the_same_bits_without_builtins(mode, method, x, h):
    def results():
        convolver = Convolver(random(h), x, mode, method=method)
        y = convolver(random(x))
        calls = [partial(convolver, random(x)), partial(convolver.adjoint, y)]
        calls += [
            partial(convolver, random((2, *x), "float32")),
            partial(convolver, random(x).T.copy().T),
        ]
        if mode == "circular":
            calls += [partial(convolver.solve, y, regularization=weight) for weight in (0.5, 2.0)]
        return uses_executor(calls[0]), [call() for call in calls for _ in range(2)]

    by_executor, expected = results()
    assert not by_executor
    with without_builtins():
        by_executor, found = results()
    assert by_executor
    for y, same in zip(found, expected, strict=True):
        np.testing.assert_array_equal(y, same)


@pytest.mark.parametrize("prepared", [False, True])
def test_clean_data_returns_to_the_builtin_after_a_nan(prepared):
    x, h = random(5000), random(200)
    apply = Convolver(h, x.shape) if prepared else lambda x: convolve(x, h)
    pac_array.clear_caches()
    assert np.isnan(apply(x * np.nan)).all()
    assert uses_executor(partial(apply, x))
    for _ in range(PAUSED_CALLS):
        apply(x)
    assert not uses_executor(partial(apply, x))


@pytest.mark.parametrize("samples", [50, 5000])
def test_a_refused_nan_leaves_out_as_it_was(samples):
    x, h, out = random(samples), random(5), np.zeros(samples)
    convolver = Convolver(h, samples, "same", nan_policy="raise")
    for call in partial(convolve, x, h, "same", nan_policy="raise"), partial(convolver, x):
        x[-1] = 1
        call()
        call(out=out.copy())
        x[-1] = np.nan
        with pytest.raises(ValueError, match="x holds a NaN"):
            call(out=out)
        assert not out.any()


@pytest.mark.parametrize(("x", "h"), [((300,), (5,)), ((9000,), (300,)), ((70, 80), (21, 21))])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtypes", [("f8", "f8"), ("u1", "f4"), ("f4", "c16"), ("f2", "f4")])
def test_a_later_call_may_bring_another_layout_or_a_nan(x, h, layout, dtypes):
    x, h, arrange = random(x, dtypes[0]), random(h, dtypes[1]), LAYOUTS[layout]
    pac_array.clear_caches()
    y, expected = convolve(arrange(x), arrange(h)), direct_sum(x, h)
    assert_close(y, expected, typical_norm(x, h, expected, {}))
    for first, second in [(arrange(x), arrange(h))] * 2 + [(x, arrange(h)), (x, h)]:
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


@pytest.mark.parametrize("dtype", ["float64", "int64"])
@pytest.mark.parametrize("has_out", [False, True])
@pytest.mark.parametrize(
    ("shape", "taps", "axes", "most"),
    [
        ((100,), (5,), None, 2),
        ((40, 50), (3, 3), None, 2),
        ((140, 50), (3, 3), None, 75),
        ((4, 100), (4, 5), 1, 75),
    ],
)
def test_a_new_shape_enters_few_functions(shape, taps, axes, most, has_out, dtype):
    pac_array.clear_caches()
    h = random(taps, dtype)
    inputs = (random((*shape[:-1], shape[-1] + more), dtype) for more in range(3))

    def call():
        x = next(inputs)
        convolve(x, h, "same", axes=axes, out=np.empty_like(x) if has_out else None)

    call()
    assert 0 < len(functions_entered(call)) <= most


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
