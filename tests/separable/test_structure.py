"""`convolve` detects outer products, boxes and zero taps, and still gives the same result."""

import functools
import itertools

import numpy as np
import pytest

from pac_array import Convolver, convolve, correlate
from tests.support.checker import (
    FLOATS,
    SIMD,
    assert_close,
    assert_own_terms,
    check,
    random,
)
from tests.support.layouts import LAYOUTS
from tests.support.needs import jax, torch
from tests.support.oracle import direct_sum
from tests.support.pipelines import MODE_OPTIONS


def outer(*factors):
    """Return the outer product of 1-D filters."""
    return functools.reduce(np.multiply.outer, factors)


@pytest.mark.parametrize("dtype", [*FLOATS, "int16"])
def test_an_outer_product_is_a_pass_for_each_axis(pipelines_run, dtype):
    x, h = random((50, 70), dtype), outer(random(6, dtype), random(9, dtype, 1))
    for n, options in enumerate(MODE_OPTIONS):
        check(SIMD, x, h, prepared=n % 3 == 1, correlating=n % 3 == 2, **options)
    assert list(map(len, pipelines_run)) == [2] * len(MODE_OPTIONS)


@pytest.mark.parametrize(
    ("x", "h", "axes"),
    [
        ((30, 40, 3), (5, 6, 1), (0, 1)),
        ((3, 30, 90), (1, 5, 6), (1, 2)),
        ((12, 14, 40), (3, 4, 5), None),
        ((20, 9, 30), (5, 1, 6), None),
    ],
    ids=str,
)
@pytest.mark.parametrize("boundary", ["constant", "wrap"])
def test_batches_and_volumes(pipelines_run, x, h, axes, boundary):
    x, h = random(x), outer(*(random(n, seed=k) for k, n in enumerate(h)))
    check(SIMD, x, h, axes=axes, boundary=boundary)
    assert len(pipelines_run[0]) == sum(n > 1 for n in h.shape)


@pytest.mark.parametrize(("dtype", "tap"), [("float32", 0.1), ("float64", -3), ("uint8", 1)])
def test_a_box_of_any_size(build, pipelines_run, dtype, tap):
    for rows, columns in (11, 12), (15, 47), (16, 51), (33, 200):
        x, h = random((40, 210), dtype), np.full((rows, columns), tap, dtype)
        down = direct_sum(x, h[:, :1], "same", boundary="edge").astype(np.longdouble)
        expected = direct_sum(down, np.ones((1, columns)), "same", boundary="edge")
        assert_close(convolve(x, h, "same", boundary="edge"), expected)
    assert pipelines_run == [["box", "box"]] * 4


def test_the_rounds_of_a_long_box_do_not_overwrite_each_other(build, pipelines_run):
    for n, size in itertools.product([108, 109, 192, 300, 325], range(400, 416)):
        x = random(size, "uint8")
        y = convolve(x, np.ones(n, "uint8"), "valid")
        np.testing.assert_array_equal(y, np.convolve(x, np.ones(n), "valid"))
    assert pipelines_run == [["box"]] * 80


def test_zero_taps_are_skipped_only_where_no_nan_must_pass(pipelines_run):
    h = np.zeros((7, 8), "int8")
    h[0, 1], h[3, 3], h[6, 2] = 5, -7, 100
    for dtype in ("bool", "uint8", "int32"):
        check(SIMD, random((30, 50), dtype), h)
    x = random((30, 50))
    check(SIMD, x, h, nan_policy="unchecked")
    assert pipelines_run == [["sparse"]] * 4
    x[10, 10] = np.nan
    check(SIMD, x, h)
    check(SIMD, random((30, 50), "int64") << 48, h)
    assert len(pipelines_run) == 4


@pytest.mark.parametrize(
    "h", [outer([1, 0, -2, 3, 1], [2, 1, 0, 1, -1, 4]), np.ones((12, 13))], ids=["zeros", "box"]
)
def test_special_values_go_where_a_direct_sum_takes_them(pipelines_run, h):
    x = random((40, 90))
    x[5, 5], x[20, 40], x[21, 42], x[30, 70] = np.nan, np.inf, -np.inf, np.inf
    check(SIMD, x, h)
    huge = np.full((40, 90), 3e38, "float32")
    check(SIMD, huge, (h / np.abs(h).sum() / 2).astype("float32"), "valid")
    assert len(pipelines_run) == 2


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_filter_is_separated_only_if_it_is_an_outer_product_to_rounding(pipelines_run, dtype):
    x, r = random((40, 50), dtype), np.arange(-8, 9, dtype=dtype) ** 2
    bell = np.exp(-np.add.outer(r, r) / np.array(8.3, dtype))
    check(SIMD, x, bell)
    assert len(pipelines_run) == 1
    for place, factor in [((8, 7), 1 + 500 * np.finfo(dtype).eps), ((0, 0), 0), ((0, 0), np.nan)]:
        h = bell.copy()
        h[place] *= factor
        check(SIMD, x, h)
    assert len(pipelines_run) == 1


def test_small_outputs_and_integer_values_are_as_accurate_as_in_a_direct_sum(pipelines_run):
    x, h = np.abs(random((40, 90))) * 0.1 ** np.arange(90), outer(np.hanning(9), np.hanning(11))
    assert_own_terms(convolve(x, h, rtol=1e-12), x, h, 1e-12)
    x, h = random((40, 90), "int8") * 1.0, outer([1, 4, 6, 4, 1], [3, 7, 9, 7, 3]) * 1.0
    np.testing.assert_array_equal(convolve(x, h, method="direct"), direct_sum(x, h))
    assert len(pipelines_run) == 2


def test_no_bit_depends_on_layout_threads_or_out(pipelines_run):
    x, h = random((60, 150), "float32"), np.ones((13, 14), "float32")
    expected = convolve(x, h, "same", workers=1)
    for arrange in LAYOUTS.values():
        arranged = arrange(x)
        np.testing.assert_array_equal(convolve(arranged, h, "same", workers=3), expected)
        np.testing.assert_array_equal(convolve(arranged, h, "same", out=arranged), expected)
    assert len(pipelines_run) == 1 + 2 * len(LAYOUTS)


def test_structure_is_detected_again_when_a_filter_changes_in_place(pipelines_run):
    x, h = random((40, 50)), outer(random(6), random(7))
    for change in (0, 1, 0):
        h[0, 0] += change
        h *= 2
        assert_close(convolve(x, h), direct_sum(x, h))
    assert len(pipelines_run) == 1


def test_adjoints_gradients_and_jit_take_the_passes_too(pipelines_run):
    x, h = random((40, 50), "float32"), outer(random(5, "float32"), random(7, "float32"))
    expected, convolver = direct_sum(x, h, "same", correlate=True), Convolver(h, x.shape, "same")
    assert_close(convolver.adjoint(x), expected)
    tensor = torch.tensor(x, requires_grad=True)
    convolver(tensor).backward(torch.tensor(x))
    assert_close(tensor.grad.numpy(), expected)
    assert_close(np.asarray(jax.jit(convolver)(x)), direct_sum(x, h, "same"))
    assert len(pipelines_run) == 4


def test_integers_that_a_device_cannot_hold_are_not_wrapped(pipelines_run):
    x, h = jax.numpy.full((40, 50), 2**15 - 1, "int16"), np.full((9, 9), 2**14, "int16")
    with pytest.raises(OverflowError, match="int32"):
        convolve(x, h)
    assert_close(np.asarray(convolve(x, h >> 10)), direct_sum(x, h >> 10))
    assert len(pipelines_run) == 2


def test_a_plan_shows_its_passes_where_they_are_quicker():
    bell = outer(np.hanning(17), np.hanning(17)).astype("float32")
    large, small = (Convolver(bell, shape, "same").plan for shape in [(2000, 2000), (40, 40)])
    assert (large.method, large.passes, small.passes) == ("direct", ((17, 1), (1, 17)), ())
    assert "passes of (17, 1) and (1, 17)" in str(large)


@pytest.mark.parametrize("function", [convolve, correlate])
@pytest.mark.parametrize("has_out", [False, True])
def test_an_outer_product_of_fewer_axes_than_x(pipelines_run, function, has_out):
    x, h = random((60, 70, 2)), np.outer(random(9), random(8, seed=1))
    expected = direct_sum(x, h.T[..., None], axes=(0, 1), correlate=function is correlate)
    out = np.empty(expected.shape) if has_out else None
    y = function(x, h, axes=(1, 0), out=out)
    assert_close(y, expected)
    assert (y is out) == has_out
    assert pipelines_run
