"""What a call costs besides its arithmetic: threads, memory and the checks."""

import subprocess
import sys

import numpy as np

from bench.oneshot import CASES, Case
from bench.report import Ratio, Row, Run, over, progress, publish, size
from bench.timing import race
from pac_array import Convolver, convolve


def threads(run: Run) -> None:
    """Time two threads, and the default number, against one thread."""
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
    gains = {name: Ratio(times["one"] / times[name]) for name in ("two", "default")}
    return {**case.label(), "one (ms)": 1e3 * times["one"], **gains}


IMPORTS = {
    "ours": "from pac_array import convolve",
    "fftconvolve": "from scipy.signal import fftconvolve as convolve",
}


def _in_new_process(name: str, script: str) -> float:
    """Run `script` with the import of library `name` filled in. Return the number it prints."""
    code = f"import numpy as np, time\n{script.format(IMPORTS[name])}"
    return float(subprocess.check_output([sys.executable, "-c", code]))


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
    n = 10**6 if run.quick else 10**7
    rows = []
    for taps in (n, 1000):
        peaks = {f"{k} (MiB)": _in_new_process(k, PEAK.format(n, taps)) for k in IMPORTS}
        rows.append({"x": size(n), "h": size(taps), "result (MiB)": (n + taps) / 2**17, **peaks})
    publish(run, "memory", rows, "float64, full; peak extra memory")


def options(run: Run) -> None:
    """Time the check for non-finite values, a boundary, the adjoint and the inverse."""
    cases = [Case("float32", (99, 99), (9, 9), "same")] if run.quick else [*CASES[2:8:2], CASES[7]]
    n = 2**10 if run.quick else 2**20
    cases += [Case("float64", (n,), (n,), mode) for mode in ("same", "circular")]
    rows = [case.label() | _options_row(run, case) for case in progress(cases, "options")]
    publish(run, "options", rows, "prepared, out given, one thread; time over a default call's")


def _options_row(run: Run, case: Case) -> Row:
    x, h = case.arrays()
    out = np.empty_like(x)

    def make_convolver(**chosen: str) -> Convolver:
        return Convolver(h, case.x, case.mode, workers=1, **chosen)

    plain = make_convolver()
    calls = {
        "default": plain,
        "unchecked": make_convolver(nan_policy="unchecked"),
        "adjoint": plain.adjoint,
    }
    if case.mode == "circular":
        calls["solve"] = plain.solve
    else:
        reflected = make_convolver(boundary="reflect")
        calls |= {"reflect": reflected, "its adjoint": reflected.adjoint}
    for name, forward in [("adjoint", "default"), ("its adjoint", "reflect")]:
        if name in calls:
            y = calls[forward](x).astype(float)
            np.testing.assert_allclose(np.vdot(calls[name](y), x), np.vdot(y, y), rtol=1e-5)
    times = race({k: lambda call=call: call(x, out=out) for k, call in calls.items()}, run.seconds)
    return {"default (ms)": 1e3 * times["default"], **over(times, "default")}
