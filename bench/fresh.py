"""Fresh processes on shapes never seen before, against `scipy.signal.convolve`."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from bench import script
from bench.report import Ratio, Row, Run, progress, publish
from bench.timing import is_right

CASES = [
    ("short", "float64"),
    *(("signals", dtype) for dtype in ("float64", "complex64")),
    ("icons", "float32"),
    *(("images", dtype) for dtype in ("float32", "complex128")),
    *(("volumes", dtype) for dtype in ("float32", "complex128")),
]


def _run_script(kernels: Path, *arguments: str) -> tuple[float, np.ndarray]:
    """Run `bench.script` in a new process, with its kernel cache in the folder `kernels`.

    Return the seconds of the whole process, and those of each of its calls.
    """
    environment = {**os.environ, "PAC_ARRAY_CACHE_DIR": str(kernels), "OMP_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed library has its bytecode.
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, script.__file__, *arguments], env=environment)
    return time.perf_counter() - start, np.array(output.split(), float)


def _row(run: Run, loop: str, dtype: str, folder: Path) -> Row:
    """Check one loop of `bench.script` against SciPy, and then time it.

    Each round runs three processes: ours with a filled kernel cache, SciPy's, and ours with an
    empty cache.
    """
    arguments = (loop, dtype, "5" if run.quick else "200")
    stored = folder / "stored"
    for library in ("ours", "scipy"):
        _run_script(stored, library, *arguments, str(folder / f"{library}.npz"))
    with np.load(folder / "ours.npz") as ours, np.load(folder / "scipy.npz") as theirs:
        if not all(is_right(ours[name], theirs[name]) for name in theirs):
            raise SystemExit(f"a wrong result in the loop over {loop}")

    rounds = [
        [
            _run_script(stored, "ours", *arguments),
            _run_script(stored, "scipy", *arguments),
            _run_script(folder / f"empty {n}", "ours", *arguments),
        ]
        for n in range(1 if run.quick else 9)
    ]
    warm, theirs = (np.median([round_[n][1] for round_ in rounds], axis=0) for n in (0, 1))
    return {
        "loop": loop,
        "dtype": dtype,
        "kernels": len(list(stored.iterdir())),
        "median call (ms)": 1e3 * np.median(warm),
        "median call": Ratio(np.median(theirs) / np.median(warm)),
        "calls lost (%)": 100 * np.mean(warm > theirs),
        "longest later (ms)": 1e3 * warm[1:].max(),
        "script": Ratio(statistics.median(round_[1][0] / round_[0][0] for round_ in rounds)),
        "empty cache": Ratio(statistics.median(round_[1][0] / round_[2][0] for round_ in rounds)),
    }


def fresh(run: Run) -> None:
    """Scripts of 200 calls that each bring a new shape."""
    rows = []
    for case in progress(CASES[:1] if run.quick else CASES, "fresh"):
        with tempfile.TemporaryDirectory() as folder:
            rows.append(_row(run, *case, Path(folder)))
    publish(run, "fresh", rows, "same, one thread; scipy.signal.convolve's time over ours")
