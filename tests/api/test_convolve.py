"""Shapes, modes, boundaries and dtypes, on every backend."""

import numpy as np
import pytest

from pac_array import Convolver, convolve, correlate
from tests.support.checker import (
    BOUNDARIES,
    FLOATS,
    METHODS,
    MODES,
    SIMD,
    assert_close,
    check,
    random,
)
from tests.support.layouts import LAYOUTS
from tests.support.oracle import direct_sum


def widest(backend, kind="float"):
    """Return the most precise "float" or "complex" dtype that the backend has."""
    return {"float": ("float32", "float64"), "complex": ("complex64", "complex128")}[kind][
        backend.double
    ]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mode", MODES)
def test_every_method_and_mode_on_every_backend(backend, method, mode):
    dtypes = "float32", widest(backend, "complex")
    for dtype in {"full": dtypes[:1], "valid": dtypes[1:]}.get(mode, dtypes):
        check(backend, random((12, 48), dtype), random((2, 3), dtype), mode, method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(
    ("x", "h"),
    [
        ((1,), (1,)),
        ((700,), (33,)),
        ((5,), (23,)),
        ((64, 2), (9, 2)),
        ((7, 6, 20), (3, 1, 4)),
        ((3, 4, 2, 5), (2, 2, 2, 2)),
    ],
)
def test_shapes(host, method, dtype, x, h):
    for mode in MODES:
        check(host, random(x, dtype), random(h, dtype, 1), mode, method=method)
        check(host, random(x, dtype), random(h, dtype, 1), mode, method=method, correlating=True)
        check(host, random(x, dtype), random(h, dtype, 1), mode, method=method, prepared=True)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("mode", ["full", "circular"])
def test_every_length_up_to_512(host, dtype, mode):
    for n in range(1, 513):
        check(host, random(n, dtype), random(n, dtype, 1), mode, method="pac")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_boundaries(host, method, boundary):
    fill = 2.5 if boundary == "constant" else 0
    for x, h in [((200,), (8,)), ((3,), (20,)), ((1,), (4,)), ((20, 32), (5, 4)), ((2, 3), (7, 9))]:
        for mode in ("full", "same"):
            check(
                host, random(x), random(h), mode, method=method, boundary=boundary, fill_value=fill
            )


@pytest.mark.parametrize("boundary", ["constant", "reflect"])
def test_boundaries_and_correlation_on_every_backend(backend, boundary):
    dtype = widest(backend, "complex")
    options = {"boundary": boundary, "fill_value": 1j if boundary == "constant" else 0}
    check(backend, random(30, dtype), random(4, dtype), "same", correlating=True, **options)


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize(
    ("x", "h", "axes"),
    [
        ((5, 90), (1, 7), -1),
        ((5, 90), (5, 7), 1),
        ((1, 90), (4, 7), 1),
        ((90, 37), (7, 1), 0),
        ((90, 37), (7, 37), 0),
        ((300, 12), (300, 12), 1),
        ((20, 30, 3), (4, 5, 1), (0, 1)),
        ((3, 20, 1, 18), (1, 4, 2, 5), (3, 1)),
    ],
)
def test_batches_broadcast(host, method, x, h, axes):
    for mode in MODES:
        for dtype, prepared in [("float32", False), ("complex128", True)]:
            check(
                host,
                random(x, dtype),
                random(h, dtype, 1),
                mode,
                axes=axes,
                method=method,
                prepared=prepared,
            )


def test_a_filter_with_fewer_dimensions_runs_along_the_axes_in_order():
    x, h = random((9, 3, 11)), random((4, 4))
    assert_close(convolve(x, h, axes=(0, 2)), direct_sum(x, h[:, None], axes=(0, 2)))
    assert_close(convolve(x, h, axes=(2, 0)), direct_sum(x, h.T[:, None], axes=(0, 2)))


def test_axes_counted_from_the_end_broadcast_any_dimensions():
    x, bank = random(50), random((3, 5))
    assert_close(convolve(x, bank, axes=-1), direct_sum(x[None], bank, axes=1))


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize(
    ("x", "h", "options", "expected"),
    [
        ([True] * 4, [0.25, 0.25], {}, [0.25, 0.5, 0.5, 0.5, 0.25]),
        ([1, 2, 3], [1, 2, 3, 4, 5], {"mode": "same"}, [10, 16, 22]),
        ([1, 2, 3, 4], [1, 1], {"mode": "same"}, [1, 3, 5, 7]),
        ([1, 2], [2, 3, 4, 5], {"mode": "valid"}, [7, 10, 13]),
        ([1], [1, -1], {"mode": "same"}, [1]),
        ([1, 2, 3, 4], [1, 1], {"mode": "circular"}, [5, 3, 5, 7]),
        ([1, 2, 3], [1, 1, 1, 1, 2], {"mode": "circular"}, [13, 10, 13]),
        ([1, 2, 3, 4], [1, 1, 1], {"mode": "same"}, [3, 6, 9, 7]),
        ([1, 2, 3, 4], [1, 1, 1], {"mode": "same", "boundary": "wrap"}, [7, 6, 9, 8]),
        ([1, 2, 3, 4], [1, 1, 1], {"mode": "same", "boundary": "reflect"}, [5, 6, 9, 10]),
        ([1, 2, 3, 4], [1, 1, 1], {"mode": "same", "boundary": "symmetric"}, [4, 6, 9, 11]),
        ([1, 2, 3, 4], [1, 1, 1], {"mode": "same", "boundary": "edge"}, [4, 6, 9, 11]),
    ],
)
def test_known_answers(host, method, x, h, options, expected):
    for signal in (x, np.array(x, ">f8")):
        result = convolve(signal, h, method=method, engine=host.engine, **options)
        assert result.dtype.isnative
        assert_close(result, np.array(expected))


def test_correlation_follows_its_definition():
    assert correlate([1, 2], [2, 3, 4, 5], "valid").tolist() == [14, 11, 8]
    for taps in (3, 12):
        x, h = random(5, "complex128"), random(taps, "complex128")
        expected = [sum(x[(j + k) % 5] * h[j].conj() for j in range(taps)) for k in range(5)]
        assert_close(correlate(x, h, "circular"), np.array(expected))


def test_scalars():
    assert convolve(2, 3.5).shape == ()
    assert convolve(2, 3.5) == 7
    assert convolve([1, 2], 3).tolist() == [3, 6]


@pytest.mark.parametrize("dtype", ["float32", "int32"])
def test_an_empty_batch_gives_an_empty_result(backend, dtype):
    x, h = np.ones((0, 5), dtype), np.ones((1, 3), dtype)
    for prepared in (False, True):
        assert check(backend, x, h, axes=1, prepared=prepared).shape == (0, 7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("x", "h"),
    [
        ("f2", "f2"),
        ("f2", "f4"),
        ("f4", "f8"),
        ("f8", "c8"),
        ("c8", "f4"),
        ("u1", "f4"),
        ("i8", "f4"),
        ("?", "c16"),
        ("f8", "i2"),
    ],
)
def test_dtypes_are_promoted_before_any_arithmetic(host, method, x, h):
    check(host, random(150, x), random(21, h), method=method)


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("dtype", ["longdouble", "clongdouble"])
def test_long_double_keeps_its_precision(host, method, dtype):
    x, h = random(105, dtype) / 3, random(11, dtype) / 7
    for mode in ("full", "circular"):
        check(host._replace(engine="auto"), x, h, mode, method=method)


def test_a_numpy_filter_follows_x(backend):
    x, h = random(40, "float32"), random(5, "float32")[::-1]
    result = convolve(backend.send(x), h, engine=backend.engine)
    assert result.device == backend.send(x).device
    assert_close(backend.fetch(result), direct_sum(x, h))
    result = backend.fetch(convolve(backend.send(x), [0.5, 0.25], engine=backend.engine))
    assert result.dtype == widest(backend)
    assert_close(result, direct_sum(x, [0.5, 0.25]))


@pytest.mark.parametrize("dtype", ["uint8", "float32", "complex128"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_interleaved_channels_are_summed_in_one_row(dtype, layout):
    x, h = random((7, 150, 3), dtype), random((2, 5, 1), "float32")
    assert Convolver(h, x.shape, "same", axes=(0, 1), method="direct").plan.line.channels == 3
    for boundary in BOUNDARIES:
        options = {"axes": (0, 1), "boundary": boundary, "fill_value": 2, "method": "direct"}
        check(SIMD._replace(send=LAYOUTS[layout]), x, h, "same", **options)
