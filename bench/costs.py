"""What a call costs besides its arithmetic: threads, start-up, memory and the checks."""

import statistics
import subprocess
import sys
import time

import numpy as np
from scipy import signal

from bench.oneshot import CASES, Case
from bench.report import Row, Run, progress, publish, size
from bench.timing import is_right, race, random
from pac_array import Convolver, convolve


def threads(run: Run) -> None:
    """Two threads, and the default, against one."""
    sizes = [2**12] if run.quick else [2**14, 2**16, 2**17, 2**18, 2**20, 2**22]
    cases = [Case("complex128", (n,), (n,), "circular") for n in sizes]
    cases += [] if run.quick else [CASES[2], CASES[6], CASES[10]]
    rows = [_threads_row(run, case) for case in progress(cases, "threads")]
    publish(run, "threads", rows, "one call; the time of one thread over each")


def _threads_row(run: Run, case: Case) -> Row:
    x, h = case.arrays()

    def call(workers: int | None) -> np.ndarray:
        return convolve(x, h, case.mode, axes=case.axes, workers=workers)

    runners = {"one": lambda: call(1), "two": lambda: call(2), "default": lambda: call(None)}
    times = race(runners, run.seconds, call(1))
    gains = {name: times["one"] / times[name] for name in ("two", "default")}
    return {**case.label(), "one (ms)": 1e3 * times["one"], **gains}


IMPORTS = {
    "ours": "from pac_array import convolve",
    "fftconvolve": "from scipy.signal import fftconvolve as convolve",
}


def _in_new_process(name: str, script: str) -> float:
    """Run a script that prints one number."""
    code = f"import numpy as np, time\n{script.format(IMPORTS[name])}"
    return float(subprocess.check_output([sys.executable, "-c", code]))


FIRST_CALL = """
x, h, start = np.random.rand(100_000), np.random.rand(1000), time.perf_counter()
{}
y = convolve(x, h)
seconds = time.perf_counter() - start
assert np.isclose(y.sum(), x.sum() * h.sum())
print(seconds)
"""


def _new_shapes(count: int, longest: int, seed: int) -> dict[str, float]:
    """Time calls whose shapes never repeat, so that no plan is found in a cache."""
    rng, data = np.random.default_rng(seed), random(2 * longest, "float64")
    seconds = dict.fromkeys(IMPORTS, 0.0)
    calls = {"ours": lambda x, h: convolve(x, h, workers=1), "fftconvolve": signal.fftconvolve}
    for n in rng.choice(np.arange(longest // 100, longest), count, replace=False):
        x, h, results = data[:n], data[n : n + rng.integers(2, n)], []
        for name, call in calls.items():
            start = time.perf_counter()
            results.append(call(x, h))
            seconds[name] += (time.perf_counter() - start) / count
        if not is_right(*results):
            raise SystemExit(f"a wrong result for shapes {x.shape} and {h.shape}")
    return seconds


def latency(run: Run) -> None:
    """The first call, calls whose shape is always new, and a tiny call."""
    rounds = [
        {name: _in_new_process(name, FIRST_CALL) for name in IMPORTS}
        for _ in range(1 if run.quick else 5)
    ]
    first = {name: statistics.median(times[name] for times in rounds) for name in IMPORTS}
    found = {"import and first call": first}
    for longest in [2000] if run.quick else [2000, 20_000, 200_000]:
        count = 20 if run.quick else 1000
        _new_shapes(count, longest, 0)  # The same kinds of shape, so that the kernels exist.
        found[f"new shapes, up to {longest:,} samples"] = _new_shapes(count, longest, 1)
    x, h = random(100, "float64"), random(10, "float64")
    tiny = {"ours": lambda: convolve(x, h), "fftconvolve": lambda: signal.fftconvolve(x, h)}
    found["100 samples, 10 taps"] = race(tiny, run.seconds, np.convolve(x, h))
    rows = [
        {"call": name, "ours (ms)": 1e3 * t["ours"], "fftconvolve": t["fftconvolve"] / t["ours"]}
        for name, t in found.items()
    ]
    publish(run, "latency", rows, "float64, one thread; fftconvolve's time over ours")


PEAK = """
from bench.resident import peak_mib
{{}}
x, h = np.random.rand({}), np.random.rand({})
convolve(x[:5000], h[:5000])
before = peak_mib()
y = convolve(x, h)
print(peak_mib() - before)
"""


def memory(run: Run) -> None:
    """The growth of a fresh process's peak resident memory during one call, result included."""
    n, rows = 10**6 if run.quick else 10**7, []
    for taps in (n, 1000):
        peaks = {f"{k} (MiB)": _in_new_process(k, PEAK.format(n, taps)) for k in IMPORTS}
        rows.append({"x": size(n), "h": size(taps), "result (MiB)": (n + taps) / 2**17, **peaks})
    publish(run, "memory", rows, "float64, full; peak extra memory")


def options(run: Run) -> None:
    """The check for non-finite values, a boundary, the adjoint and the inverse."""
    cases = [Case("float32", (99, 99), (9, 9), "same")] if run.quick else [*CASES[2:8:2], CASES[7]]
    n = 2**10 if run.quick else 2**20
    cases += [Case("float64", (n,), (n,), mode) for mode in ("same", "circular")]
    rows = [case.label() | _options_row(run, case) for case in progress(cases, "options")]
    publish(run, "options", rows, "prepared, out given, one thread; time over a default call's")


def _options_row(run: Run, case: Case) -> Row:
    x, h = case.arrays()
    out = np.empty_like(x)

    def made(**chosen: str) -> Convolver:
        return Convolver(h, case.x, case.mode, workers=1, **chosen)

    plain = made()
    calls = {"default": plain, "unchecked": made(nan_policy="unchecked"), "adjoint": plain.adjoint}
    if case.mode == "circular":
        calls["solve"] = plain.solve
    else:
        reflected = made(boundary="reflect")
        calls |= {"reflect": reflected, "its adjoint": reflected.adjoint}
    for name, forward in [("adjoint", "default"), ("its adjoint", "reflect")]:
        if name in calls:
            y = calls[forward](x).astype(float)
            np.testing.assert_allclose(np.vdot(calls[name](y), x), np.vdot(y, y), rtol=1e-5)
    times = race({k: lambda call=call: call(x, out=out) for k, call in calls.items()}, run.seconds)
    base = times.pop("default")
    return {"default (ms)": 1e3 * base, **{name: t / base for name, t in times.items()}}
