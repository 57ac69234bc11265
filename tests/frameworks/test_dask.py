"""Dask arrays: the result is lazy, is chunked like x, and equals that of arrays in memory."""

import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
from dask.sizeof import sizeof
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

from pac_array import Convolver, convolve, correlate, fftn
from pac_array._core.convolution import Convolution
from pac_array._frameworks.dask import exchanges
from tests.support.checker import BOUNDARIES, MODES, assert_close, random, typical_norm
from tests.support.oracle import direct_sum
from tests.support.selections import SLICES


def refuse(*_, **__):
    """A Dask scheduler that fails if anything is computed."""
    raise AssertionError("building the graph computed something")


def check_lazy(x, h, x_chunks, h_chunks=None, mode="full", correlating=False, **options):
    """Convolve Dask arrays, and compare the result with the direct sum.

    `h` stays in memory if `h_chunks` is None. Each chunk of the result must have the shape that the
    graph declares.
    """
    lazy_x = da.from_array(x, x_chunks)
    lazy_h = h if h_chunks is None else da.from_array(h, h_chunks)
    with dask.config.set(scheduler=refuse):
        y = (correlate if correlating else convolve)(lazy_x, lazy_h, mode, **options)
    expected = direct_sum(x, h, mode, correlate=correlating, **options)
    if y.shape == x.shape and "select" not in options:
        assert y.chunks == tuple(tuple(filter(None, c)) for c in lazy_x.chunks)
    shapes = y.map_blocks(
        lambda c, block_info: np.full(c.shape, c.shape == block_info[None]["chunk-shape"]),
        dtype=bool,
        meta=np.empty((0,) * y.ndim, bool),
    )
    result, as_declared = dask.compute(y, shapes, scheduler="synchronous")
    assert as_declared.all()
    assert (
        result.dtype == y.dtype == ("int64" if expected.dtype == object else np.result_type(x, h))
    )
    if expected.dtype != object and (h_chunks is not None or mode == "circular"):
        result, expected = (np.where(np.isfinite(a), a, np.nan) for a in (result, expected))
    assert_close(result, expected, typical_norm(x, h, expected, options))


@st.composite
def calls(draw, dtypes, large):
    """Draw (x, h, chunks of x, chunks of h, options). `h` is chunked only if `large`."""
    ndim, mode = draw(st.integers(1, 3)), draw(st.sampled_from(MODES))
    axes = draw(st.lists(st.integers(0, ndim - 1), min_size=1, unique=True))
    longest = {1: 60, 2: 14, 3: 7}[ndim]
    x = [draw(st.integers(1, longest)) for _ in range(ndim)]
    h = [draw(st.integers(1, n if mode == "valid" else longest)) for n in x]
    for axis in set(range(ndim)) - set(axes):
        x[axis], h[axis] = draw(st.sampled_from([(x[axis], 1), (1, h[axis]), (h[axis],) * 2]))

    def chunks(shape):
        edges = [sorted(draw(st.lists(st.integers(0, n), max_size=4 // ndim))) for n in shape]
        return [tuple(np.diff([0, *c, n]).tolist()) for c, n in zip(edges, shape, strict=True)]

    options = {"mode": mode, "axes": axes, "correlating": draw(st.booleans())}
    if mode in ("full", "same"):
        options["boundary"] = draw(st.sampled_from(BOUNDARIES))
        options["fill_value"] = draw(st.sampled_from([0, 0, 1]))
    if draw(st.integers(0, 2)) == 0:
        options["select"] = tuple(draw(SLICES) for _ in axes)
    if (batches := sorted(set(range(ndim)) - set(axes))) and draw(st.booleans()):
        options["sum_axes"] = draw(st.sampled_from(batches))
    arrays = [random(shape, draw(st.sampled_from(dtypes)), n) for n, shape in enumerate((x, h))]
    return *arrays, chunks(x), chunks(h) if large else None, options


@pytest.mark.parametrize("large", [False, True])
@settings(max_examples=settings().max_examples // 2)
@given(st.data())
def test_random_calls(large, data):
    x, h, *chunks, options = data.draw(calls(["float64", "float32", "complex128"], large))
    for array in data.draw(st.lists(st.sampled_from([x, x, h]), max_size=2)):
        array.flat[data.draw(st.integers(0, array.size - 1))] = np.nan
    check_lazy(x, h, *chunks, **options)


@pytest.mark.parametrize(
    "options",
    [{"mode": "valid"}, {"mode": "circular"}, *({"boundary": edge} for edge in BOUNDARIES)],
    ids=str,
)
@pytest.mark.parametrize("large", [False, True])
def test_uneven_chunks_and_a_filter_longer_than_a_chunk(large, options):
    check_lazy(random(96), random(45), [(5, 30, 1, 36, 24)], 20 if large else None, **options)
    x, h = random((12, 10), "complex128"), random((9, 7))
    check_lazy(x, h, (4, 10), (3, 7) if large else None, **options)


@pytest.mark.parametrize("h_chunks", [None, (2, 2, 20)])
@pytest.mark.parametrize("dtype", ["float64", "int16"])
def test_a_matrix_of_filters_with_a_stride(h_chunks, dtype):
    x, h = random((1, 5, 96), dtype), random((3, 5, 45), dtype)
    check_lazy(x, h, (1, 2, 30), h_chunks, axes=2, select=np.s_[7:-9:4], sum_axes=1)
    convolver = Convolver(h, x.shape, axes=2, select=np.s_[7:-9:4], sum_axes=1)
    y = convolver(da.from_array(x, (1, 2, 30)))
    assert_close(convolver.adjoint(y).compute(), convolver.adjoint(convolver(x)))


@pytest.mark.parametrize("chunks", [(0, 0, 6, 0), (2, 0, 4), (3, 3, 0)])
@pytest.mark.parametrize("x_chunks", [(20,), (0, 3, 0, 5, 4, 4, 4, 0)])
def test_empty_chunks_survive_every_reversal(x_chunks, chunks):
    options = {"correlating": True, "boundary": "symmetric"}
    check_lazy(random(20), random(6), [x_chunks], [chunks], **options)
    convolver = Convolver(random(6), 20, "same", boundary="symmetric")
    lazy = convolver.adjoint(da.from_array(random(20), [x_chunks]))
    assert_close(lazy.compute(), convolver.adjoint(random(20)))


@pytest.mark.parametrize("h_chunks", [None, 10])
def test_integers_are_exact_or_overflow(h_chunks):
    check_lazy(random(30, "int64") * (2**40 + 1), random(20, "int8"), 15, h_chunks, fill_value=-3)
    check_lazy(random((6, 8), "bool"), random((6, 8), "uint8"), (3, 8), h_chunks and 3, "circular")
    h = np.full(20, 4, "int8")
    y = convolve(da.full(30, 2**60, chunks=15), h if h_chunks is None else da.from_array(h, 10))
    with pytest.raises(OverflowError, match="outside int64"):
        y.compute()


@pytest.mark.parametrize("large", [False, True])
def test_nan_policies(large):
    x, h = random(200), 1 + random(30) ** 2
    x[[3, 4, 90]] = np.nan
    lazy = da.from_array(x, 25), da.from_array(h, 10) if large else h
    for fill in (0, np.nan):
        options = {"mode": "same", "nan_policy": "omit", "fill_value": fill}
        np.testing.assert_allclose(
            convolve(*lazy, **options), convolve(x, h, **options), atol=1e-12
        )
    check_lazy(x, h, 25, 10 if large else None, fill_value=np.nan)
    with pytest.raises(ValueError, match="x holds a NaN"):
        convolve(*lazy, nan_policy="raise").compute()


def test_the_filter_is_in_the_graph_once_and_prepared_once_for_a_chunk_shape(monkeypatch):
    prepare, shapes = Convolution.prepare, []
    monkeypatch.setattr(
        Convolution, "prepare", lambda c, *a: shapes.append(c.problem.y_shape) or prepare(c, *a)
    )
    x, h = random((120, 100)), random((15, 15), seed=99)
    y = convolve(da.from_array(x, 40), h, "same", boundary="reflect")
    stored = [v for v in dict(y.dask).values() if getattr(v, "shape", None) == h.shape]
    assert len(stored) == 1
    expected = direct_sum(x, h, "same", boundary="reflect")
    h[...] = 0
    assert_close(y.compute(), expected)
    assert sorted(shapes) == [(40, 20), (40, 40)]


def test_batches_need_no_communication():
    x = da.ones((8, 100), chunks=(2, 100))
    assert len(convolve(x, np.ones(9), axes=1).dask) == 2 * x.npartitions + 1


@pytest.mark.parametrize(("shape", "chunks", "count"), [((4096,), 256, 4), ((64, 64), (8, 64), 2)])
def test_x_takes_four_exchanges_or_two(monkeypatch, shape, chunks, count):
    x, h = (da.random.default_rng(n).normal(size=shape, chunks=chunks) for n in range(2))
    exchange, changed, moved, sizes = exchanges._exchanged, [], [], []

    def record(array, chunks):
        result = exchange(array, chunks)
        changed.append(result is not array)
        moved.append(changed[-1] and x.name in array.dask.layers)
        return result

    monkeypatch.setattr(exchanges, "_exchanged", record)
    y = convolve(x, h, "circular")
    assert sum(moved) == sum(changed) == count  # h moves in the same exchanges.
    with dask.callbacks.Callback(posttask=lambda _, value, *__: sizes.append(sizeof(value))):
        y.persist(optimize_graph=False, scheduler="synchronous")
    assert max(sizes) <= 4 * x.nbytes // x.npartitions  # One complex chunk of x and one of h.


def tasks(chunks, large):
    """Return the number of tasks for an x of `chunks` chunks, and an h as long if `large`."""
    x = da.ones(chunks * 4096, chunks=4096)
    return len(convolve(x, x + 1 if large else np.ones(99), "circular").dask)


def test_the_graph_of_halos_grows_in_proportion():
    assert tasks(512, False) <= 4 * tasks(128, False)


def test_a_convolver_takes_dask_arrays():
    x, h = random((2, 60)), random(7, "int8")
    convolver = Convolver(h, 60, "same", boundary="reflect")
    circular = Convolver(h, 60, "circular")
    for apply in (convolver, convolver.adjoint, circular.solve):
        for data in (x, (100 * x).astype(int)):
            result = apply(da.from_array(data, 25))
            assert isinstance(result, da.Array)
            np.testing.assert_allclose(result, apply(data), rtol=1e-12)


X = da.ones(10, chunks=5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: convolve(X[X > 0], [1]), ValueError, r"x.compute_chunk_sizes\(\)"),
        (lambda: convolve(X, X[X > 0]), ValueError, r"h.compute_chunk_sizes\(\)"),
        (lambda: convolve(np.ones(3), X), TypeError, "h is a dask array"),
        (lambda: convolve(X, [1], out=X), TypeError, "out cannot be used"),
        (lambda: convolve(X, [1], engine="cuda"), ValueError, "takes CuPy"),
        (lambda: convolve(da.ma.masked_less(X, 0), [1]), TypeError, "masked"),
        (lambda: Convolver(X, 10), TypeError, r"h.compute\(\)"),
        (lambda: fftn(X), TypeError, r"x.compute\(\)"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as started:
        yield started


def test_the_graph_of_exchanges_grows_in_proportion_on_a_cluster(cluster):
    with Client(cluster):
        assert tasks(512, True) <= 4.1 * tasks(128, True)


@pytest.mark.parametrize("large", [False, True])
def test_a_worker_is_killed_in_the_middle_of_a_run(cluster, large, tmp_path):
    x, h, mark = random((64, 48)), random((64, 48) if large else (5, 5)), tmp_path / "killed"

    def die_once(chunk, block_id):
        if block_id[0] == 5 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return chunk

    with Client(cluster) as client, dask.config.set({"array.rechunk.method": "p2p"}):
        client.wait_for_workers(2)
        lazy = da.from_array(x, (8, 48)).map_blocks(die_once, meta=np.empty((0, 0)))
        y = convolve(lazy, da.from_array(h, (8, 48)) if large else h, "circular").compute()
    assert mark.exists()
    assert_close(y, direct_sum(x, h, "circular"))


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(("shape", "chunks"), [((4000,), 1000), ((40, 50), (10, 50))])
@pytest.mark.parametrize("mode", ["full", "circular"])
def test_exchanges_neither_overflow_nor_underflow_before_the_result_does(
    mode, shape, chunks, dtype
):
    huge, tiny = np.finfo(dtype).max / 300, np.finfo(dtype).tiny * 1e7
    for a, b in [(huge, 1e-6), (1e-6, huge), (huge, 0.05), (tiny**0.5, tiny**0.5)]:
        x, h = np.full(shape, a, dtype), np.full(shape, b, dtype)
        y = convolve(da.from_array(x, chunks), da.from_array(h, chunks), mode).compute()
        ones = convolve(np.ones(shape, int), np.ones(shape, int), mode)
        assert_close(y, ones * np.longdouble(x.real.flat[0]) * h.flat[0])


def test_dask_query_planning_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(da, "array_expr_enabled", lambda: True, raising=False)
    with pytest.raises(TypeError, match=r"array\.query-planning"):
        convolve(da.ones(100, chunks=10), np.ones(3))
