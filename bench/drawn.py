"""Problems drawn at random, so that the library cannot have been tuned for them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from bench import peers
from bench.circular import contest
from bench.oneshot import Case, measure
from bench.report import Ratio, Row, Run, progress, publish, table
from bench.timing import race

COUNT = 200
POINTS = (1 << 8, 1 << 21)
# A call quicker than this is mostly Python overhead, in our library and in the peers.
TINY_MILLISECONDS = 0.02

LAYOUTS: dict[str, Callable[[Any], Any]] = {
    "C": np.asarray,
    "Fortran": np.asfortranarray,
    "cropped": lambda x: np.pad(x, 1)[(slice(1, -1),) * x.ndim],
    "strided": lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
}


def draw(rng: np.random.Generator, most_points: int) -> tuple[Case, str]:
    """Return a problem and the layout of its x. Sizes are uniform in their logarithm."""

    def between(low: float, high: float) -> int:
        return round(math.exp(rng.uniform(math.log(low), math.log(max(low, high)))))

    ndim = int(rng.integers(1, 4))
    points = between(POINTS[0], most_points)
    dtype = str(rng.choice(["float32", "float64", "complex64", "complex128"]))
    mode = str(rng.choice(["full", "same", "valid", "circular"]))
    batch_position = rng.choice(["none", "first", "last"], p=[0.5, 0.25, 0.25])
    batch = 1 if batch_position == "none" else between(2, min(points / 6**ndim, 5000))
    shares = rng.dirichlet([8] * ndim)
    x = [max(3, round((points / batch) ** share)) for share in shares]
    if rng.random() < 0.5:  # Users who can choose take sizes with small factors.
        x = [next_fast_len(n) for n in x]
    reach = rng.random()
    h = [round(2 * (n / 2) ** reach) for n in x]
    if mode == "circular" and rng.random() < 0.5:
        h = x
    axes = None
    filters = 1 if rng.random() < 0.75 else batch
    if batch_position == "first":
        x = [batch, *x]
        h = [filters, *h]
        axes = tuple(range(1, ndim + 1))
    elif batch_position == "last":
        x = [*x, batch]
        h = [*h, filters]
        axes = tuple(range(ndim))
    layout = str(rng.choice(list(LAYOUTS), p=[0.55, 0.25, 0.1, 0.1]))
    return Case(dtype, tuple(x), tuple(h), mode, axes), layout


def _row(case: Case, layout: str, seconds: float) -> Row:
    if case.mode == "circular":
        x, h = case.arrays()
        runners = contest(LAYOUTS[layout](x), h, case.axes or ())
        times = peers.best_setups(race(runners, seconds, runners["scipy.fft"]()))
    else:
        times = measure(case, seconds, LAYOUTS[layout])
    ours = times.pop("ours")
    peer = min(times, key=times.__getitem__)
    cells = {"layout": layout, "ours (ms)": 1e3 * ours, "peer": peer}
    return case.label() | cells | {"fastest peer": Ratio(times[peer] / ours)}


def drawn(run: Run) -> None:
    """Seeded random problems, each against the fastest peer that applies."""
    rng = np.random.default_rng(run.seed)
    count, points = (6, 2000) if run.quick else (COUNT, POINTS[1])
    cases = [draw(rng, points) for _ in range(count)]
    rows = [_row(*case, run.seconds / 10) for case in progress(cases, "drawn")]
    rows.sort(key=lambda row: row["fastest peer"])
    note = f"seed {run.seed}, one thread, circular ones prepared; the fastest peer's time over ours"
    publish(run, "drawn", rows, note, show=False)
    lost = [row for row in rows if row["fastest peer"] < 1]
    serious = sum(row["ours (ms)"] > TINY_MILLISECONDS for row in lost)
    print(
        f"lost {len(lost) / count:.1%}, and {serious / count:.1%} on calls of over "
        f"{1e3 * TINY_MILLISECONDS:.0f} microseconds. The ten worst:\n\n{table(rows[:10])}"
    )
