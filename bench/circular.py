"""Prepared circular convolution against FFTW, MKL, ducc0 and scipy.fft."""

import math
from typing import Any

import numpy as np

from bench import peers
from bench.plots import figure
from bench.report import Row, Run, against_peers, progress, publish, size
from bench.timing import Runner, race, random
from pac_array import Convolver
from pac_array._engines.simd.runtime.memory import aligned_copy, aligned_empty

PAPER = [
    *((2**k,) for k in (12, 16, 20, 22, 24)),
    *((256, 256), (1024, 1024), (4096, 4096), (2**20, 2)),
    *((128, 128, 128), (256, 256, 256), (2**20, 2, 2)),
]
EVERYDAY = [
    *(
        ("float64", shape)
        for shape in [(2**20,), (1024, 1024), (1000, 1000), (96,) * 3, (128,) * 3]
    ),
    ("float32", (1024, 1024)),
    ("complex64", (2**16,)),
    ("complex128", (10**6,)),
]
NOTE = "circular, filter prepared, out given, one thread; each peer's time over ours"


def contest(x: Any, h: Any, axes: tuple[int, ...] = ()) -> dict[str, Runner]:
    """Return runners for our prepared circular convolution and for that of each peer."""
    out = aligned_empty(x.shape, x.dtype)
    ours = Convolver(h, x.shape, "circular", axes=axes or None, workers=1)
    return {"ours": lambda: ours(x, out=out), **peers.convolvers(x, h, out, axes)}


def operands(shape: tuple[int, ...], dtype: str) -> tuple[Any, Any]:
    """Return an aligned signal, and a filter as large."""
    return aligned_copy(random(shape, dtype), dtype), random(shape, dtype, 1)


def _row(run: Run, dtype: str, shape: tuple[int, ...]) -> Row:
    x, h = operands(shape, dtype)
    runners = contest(x, h)
    out = runners["ours"]()
    runners["copy"] = lambda: np.copyto(out, x)
    times = race(runners, run.seconds, runners["scipy.fft"]())
    return {"dtype": dtype, "shape": size(shape), **against_peers(peers.best_setups(times))}


def paper(run: Run) -> None:
    """The paper's job: complex128 powers of two in one, two and three dimensions."""
    shapes = [(2**12,), (2**16,), (256, 256), (32, 32, 32)] if run.quick else PAPER
    rows = [_row(run, "complex128", shape) for shape in progress(shapes, "paper")]
    publish(run, "paper", rows, NOTE)
    names = ["ours", *(name for name in ("MKL", "FFTW", "ducc0", "scipy.fft") if name in rows[0])]
    ours = np.array(
        [math.prod(s) / row["ours (ms)"] / 1e3 for s, row in zip(shapes, rows, strict=True)]
    )
    with figure(run.output / "paper.png", width=10) as (plot,):
        for n, name in enumerate(names):
            positions = np.arange(len(rows)) + 0.17 * (n - (len(names) - 1) / 2)
            slower = [row.get(name, math.inf) if n else 1 for row in rows]
            plot.bar(
                positions,
                ours / slower,
                0.17,
                label=name if n else "pac_array",
                alpha=0.55 if n else 1,
            )
        plot.set_xticks(range(len(rows)), [row["shape"] for row in rows], fontsize=8)
        plot.set(
            title="Circular convolution, complex128, one thread: higher is faster",
            ylabel="million points a second",
        )


def prepared(run: Run) -> None:
    """Real data, single precision and lengths that are not powers of two."""
    cases = [("float64", (100, 100)), ("complex64", (2**12,))] if run.quick else EVERYDAY
    publish(run, "prepared", [_row(run, *case) for case in progress(cases, "prepared")], NOTE)


def portable(run: Run) -> None:
    """The portable engine on NumPy against numpy.fft."""
    rows = []
    for shape in progress(
        [(2**12,)] if run.quick else [(2**16,), (2**20,), (1024, 1024)], "portable"
    ):
        rows.append(_portable_row(run, shape))
    publish(run, "portable", rows, "engine='portable', complex128, " + NOTE)


def _portable_row(run: Run, shape: tuple[int, ...]) -> Row:
    x, h = random(shape, "complex128"), random(shape, "complex128", 1)
    ours = Convolver(h, shape, "circular", engine="portable")
    spectrum = np.fft.fftn(h)
    out = np.empty_like(x)

    def with_numpy() -> np.ndarray:
        return np.fft.ifftn(np.multiply(np.fft.fftn(x, out=out), spectrum, out=out), out=out)

    runners = {"ours": lambda: ours(x, out=out), "numpy.fft": with_numpy}
    return {"shape": size(shape), **against_peers(race(runners, run.seconds, with_numpy().copy()))}
