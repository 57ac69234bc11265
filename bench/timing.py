"""Racing several ways to compute one result."""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any
from unittest import mock

import numpy as np

Runner = Callable[[], Any]

# A batch of calls lasts at least this long, so that the clock and a cold start do not count.
BATCH_SECONDS = 0.005

one_thread = mock.patch.dict("os.environ", OMP_NUM_THREADS="1")
"""A context or a decorator, for calls that take no `workers`."""


def random(shape: int | tuple[int, ...], dtype: str, seed: int = 0) -> Any:
    """Return standard normal data."""
    rng, real = np.random.default_rng(seed), np.finfo(dtype).dtype
    data = rng.standard_normal(shape, real)
    return data + 1j * rng.standard_normal(shape, real) if np.dtype(dtype).kind == "c" else data


def relative_error(result: Any, expected: Any) -> float:
    """Return the relative L2 error."""
    return float(np.linalg.norm((result - expected).ravel()) / np.linalg.norm(expected.ravel()))


def is_right(result: Any, expected: Any) -> bool:
    """Return whether a result agrees with the expected one, to rounding."""
    limit = 1000 * np.finfo(expected.dtype).eps
    return result.shape == expected.shape and relative_error(result, expected) < limit


def race(
    runners: Mapping[str, Runner],
    seconds: float,
    expected: Any = None,
    gains: Mapping[str, int] | None = None,
) -> dict[str, float]:
    """Return each runner's median time, from rounds in which all take turns.

    There are at least three rounds, and more while `seconds` last. Each result is first compared
    with `expected`, if that is given, times its entry in `gains`; "copy" and "peak" compute no
    result. If the first runner is wrong the benchmark stops, and any other is named and left out.
    """
    calls: dict[str, int] = {}
    for name, run in runners.items():
        if expected is None or name in ("copy", "peak"):
            run()
        elif not is_right(run() / gains[name] if gains else run(), expected):
            if not calls:
                raise SystemExit(f"{name} gave a wrong result, so nothing is timed")
            print(f"\n{name} gave a wrong result for shape {expected.shape}, so it is left out")
            continue
        calls[name] = math.ceil(BATCH_SECONDS / _time(run, 1))
    times: dict[str, list[float]] = {name: [] for name in calls}
    deadline, rounds, rng = time.perf_counter() + seconds, 0, np.random.default_rng(0)
    while rounds < 3 or time.perf_counter() < deadline:
        for name in rng.permutation(list(calls)):  # Each leaves the caches in another state.
            times[name].append(_time(runners[name], calls[name]))
        rounds += 1
    return {name: statistics.median(values) for name, values in times.items()}


def _time(run: Runner, calls: int) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        run()
    return (time.perf_counter() - start) / calls


def geometric_mean(values: Iterable[float]) -> float:
    """Return the mean that suits ratios."""
    return statistics.geometric_mean(values)
