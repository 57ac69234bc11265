"""Convolve from Zarr to Zarr on two Dask workers, with data four times their memory limit."""

import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.fft
import zarr
from distributed import Client
from scipy import signal

from bench.report import Ratio, Row, Run, progress, publish, size
from bench.resident import peak_mib
from bench.timing import random
from pac_array import convolve

WORKERS = 2
LIMIT = 640 << 20
# Dask's own exchanges buffer 1 GiB by default, whatever a worker's limit. Workers neither spill,
# pause nor restart, so that a peak shows what a job needs.
SETTINGS = {
    **{f"distributed.p2p.{kind}.buffer": "32 MiB" for kind in ("comm", "storage")},
    **{f"distributed.worker.memory.{n}": False for n in ("target", "spill", "pause", "terminate")},
}
Job = Callable[..., da.Array]


def _written(path: Path, shape: tuple[int, ...], chunks: tuple[int, ...], seed: int) -> Path:
    """Write uniform noise in [-0.5, 0.5) to a Zarr array at `path`, and return the path."""
    data = da.random.default_rng(seed).random(shape, "float32", chunks=chunks) - np.float32(0.5)
    _store(data, path)
    return path


def _store(array: da.Array, path: Path) -> None:
    """Write an array to Zarr, without the lock that `to_zarr` takes.

    Compression and the test for empty chunks are off, since neither helps on random data.
    """
    layout = {"shape": array.shape, "chunks": array.chunksize, "dtype": array.dtype}
    plain = {"compressors": None, "config": {"write_empty_chunks": True}}
    array.store(zarr.create_array(path, **layout, **plain, overwrite=True), lock=False)


def _timed(job: Job, sources: list[Path], target: Path, runs: int = 1) -> tuple[float, float]:
    """Return the seconds that a job takes on a new cluster, and a worker's peak memory in MiB."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with Client(n_workers=WORKERS, threads_per_worker=1, memory_limit=LIMIT, **options) as client:
        inputs = [da.from_zarr(source) for source in sources]
        corners = [array.blocks[(slice(2),) * array.ndim] for array in inputs]
        job(*corners).sum().compute()  # Workers import and compile what the job needs.
        start = time.perf_counter()
        for _ in range(runs):
            _store(job(*inputs), target)
        seconds = (time.perf_counter() - start) / runs
        peaks = client.run(peak_mib)
    return seconds, max(peaks.values())


def _row(sources: list[Path], ours: Job, peer: Job, runs: int = 1) -> Row:
    """Time our job, the peer's job and a plain copy. Stop if the two results differ."""
    targets = [sources[0].with_name(name) for name in ("ours", "peer")]
    our_time, our_peak = _timed(ours, sources, targets[0], runs)
    peer_time, peer_peak = _timed(peer, sources, targets[1])
    y, expected = map(da.from_zarr, targets)
    error, scale = dask.compute(abs(y - expected).max(), abs(expected).max())
    if not error < 1e-5 * scale:
        raise SystemExit(f"the results differ by {error / scale:.1e}")
    copy_time, _ = _timed(lambda x, *_: x, sources, targets[1])
    return {
        "x": size(y.shape),
        "input (GiB)": sum(da.from_zarr(source).nbytes for source in sources) / 2**30,
        "ours (s)": our_time,
        "peer": Ratio(peer_time / our_time),
        "copy": Ratio(copy_time / our_time),
        "our peak (MiB)": our_peak,
        "peer's peak (MiB)": peer_peak,
    }


def _by_dask_fft(x: da.Array, h: da.Array) -> da.Array:
    """Convolve circularly with `dask.array.fft`, using real transforms from scipy.fft.

    Transforming slabs and then pencils needs the fewest exchanges.
    """
    names = "rfftn", "fft", "ifft", "irfftn"
    rfftn, fft, ifft, irfftn = (da.fft.fft_wrap(getattr(scipy.fft, name)) for name in names)
    pencils = {0: -1, 1: -(-x.shape[1] // x.numblocks[0])}
    a, b = (fft(rfftn(array, axes=(1, 2)).rechunk(pencils), axis=0) for array in (x, h))
    return irfftn(ifft(a * b, axis=0).rechunk({0: x.chunks[0], 1: -1}), x.shape[1:], (1, 2))


def cluster(run: Run) -> None:
    """Race a small filter against `map_overlap`, and two large arrays against `dask.array.fft`."""
    h = random((31, 31), "float32")
    rows = []

    def overlapped(x: Any) -> Any:
        options = {"depth": 15, "boundary": 0, "trim": False, "chunks": x.chunks, "meta": x._meta}
        return x.map_overlap(lambda block: signal.fftconvolve(block, h, "valid"), **options)

    side, cube = (64, (16, 32, 32)) if run.quick else (2048, (640, 1024, 1024))
    with (
        tempfile.TemporaryDirectory() as name,
        dask.config.set(SETTINGS | {"temporary-directory": name}),
    ):
        folder = Path(name)
        # A longer run meets more orderings of the tasks, so the small job is run ten times.
        for count, runs in progress([(2, 1)] if run.quick else [(8, 10), (80, 1)], "cluster"):
            x = _written(folder / "x", (count * side, 4 * side), (side, side), 0)
            row = _row([x], lambda x: convolve(x, h, "same"), overlapped, runs)
            rows.append({"job": "31^2 filter, same", **row})
        pair = [_written(folder / n, cube, (4, *cube[1:]), seed) for seed, n in enumerate("xh")]
        row = _row(pair, lambda x, h: convolve(x, h, "circular"), _by_dask_fft)
        rows.append({"job": "both large, circular", **row})
    note = f"float32, {WORKERS} workers of one thread and {LIMIT >> 20} MiB; each time over ours"
    publish(run, "cluster", rows, note)
