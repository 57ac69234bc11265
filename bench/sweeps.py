"""Sweeps over many sizes: does "auto" choose well, and is any size unusually slow?"""

import math

import numpy as np

from bench.oneshot import Case, measure
from bench.plots import figure
from bench.report import Ratio, Row, Run, progress, publish
from bench.timing import race
from pac_array import convolve

# A direct sum with more products than this takes seconds, and could not win.
DIRECT_PRODUCTS = 2e9

CHOICES = [
    *(
        Case(dtype, (n,), (taps,), "same")
        for dtype, lengths in [("float64", (1000, 30_000, 10**6)), ("float32", (100_000,))]
        for n in lengths
        for taps in (4, 16, 32, 64, 128, 512, 4000, 30_000, 300_000)
        if taps <= n
    ),
    *(Case("complex128", (100_000,), (taps,), "same") for taps in (4, 16, 64, 4000)),
    *(
        Case("float32", (n, n), (taps, taps), "same")
        for n in (100, 1000)
        for taps in (3, 7, 11, 15, 31, 99)
    ),
    *(Case("float64", (80,) * 3, (taps,) * 3, "same") for taps in (3, 5, 9, 25)),
    *(Case("float32", (5000, 100), (1, taps), "same", -1) for taps in (5, 25, 100)),
]


def auto(run: Run) -> None:
    """The default method against each named one."""
    cases = CHOICES[:2] if run.quick else CHOICES
    rows = [case.label() | _methods_row(run, case) for case in progress(cases, "auto")]
    publish(run, "auto", rows, "one call, one thread; each method's time over the best")
    ratios = [row["auto"] for row in rows]
    print(f"\nauto: worst {max(ratios)}, {sum(r > 1.25 for r in ratios)} of {len(rows)} past 1.25")


def _methods_row(run: Run, case: Case) -> Row:
    x, h = case.arrays()
    methods = ["auto", "pac", "overlap-save"]
    methods += ["direct"] * (x.size * h.size < DIRECT_PRODUCTS)
    runners = {
        m: lambda m=m: convolve(x, h, case.mode, axes=case.axes, method=m, workers=1)
        for m in methods
    }
    times = race(runners, run.seconds / 4, runners["pac"]())
    best = min(seconds for name, seconds in times.items() if name != "auto")
    return {
        "best (ms)": 1e3 * best,
        **{name: Ratio(seconds / best) for name, seconds in times.items()},
    }


def _spread(low: int, high: int, count: int) -> list[int]:
    """Return `count` integers from `low` to `high`, evenly spaced in their logarithm."""
    return np.geomspace(low, high, count).astype(int).tolist()


def sweep(run: Run) -> None:
    """Time per output over dense ranges of size, against the fastest usual call."""
    count, scale = (3, 30) if run.quick else (60, 1)
    panels = {
        "float64, n by n, full": [
            (n, Case("float64", (n,), (n,), "full")) for n in _spread(100, 10**6 // scale, count)
        ],
        "float64, 500,000 by n taps, same": [
            (n, Case("float64", (500_000 // scale,), (n,), "same"))
            for n in _spread(3, 100_000 // scale, count)
        ],
        "float32, n x n by 21 x 21, same": [
            (n, Case("float32", (n, n), (21, 21), "same"))
            for n in _spread(40, 1500 // scale, count)
        ],
    }
    rows = []
    with figure(run.output / "sweep.png", len(panels)) as plots:
        for plot, (title, cases) in zip(plots, panels.items(), strict=True):
            points = []
            for n, case in progress(cases, "sweep"):
                times = measure(case, run.seconds / 20)
                outputs = math.prod(case.x) * (2 if case.mode == "full" else 1)
                ours = times.pop("ours")
                points.append((n, 1e9 * ours / outputs, 1e9 * min(times.values()) / outputs))
            sizes, ours, peers = np.transpose(points)
            plot.loglog(sizes, ours, ".-", label="convolve")
            plot.loglog(sizes, peers, ".-", label="fastest peer")
            plot.set(title=title, xlabel="n", ylabel="ns per output")
            ratios = peers / ours
            worst = {"lowest ratio": Ratio(ratios.min()), "at n": int(sizes[ratios.argmin()])}
            rows.append({"sweep": title, "median ratio": Ratio(np.median(ratios)), **worst})
    publish(run, "sweep", rows, "one call, one thread; the fastest peer's time over ours")
