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
"""A context manager or decorator that keeps calls with no `workers` option to one thread."""


def random(shape: int | tuple[int, ...], dtype: str, seed: int = 0) -> Any:
    """Return standard normal data."""
    rng = np.random.default_rng(seed)
    real = np.finfo(dtype).dtype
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
    """Return each runner's median time in seconds, from rounds in which all take turns.

    There are at least three rounds, and more until `seconds` have passed.

    If `expected` is given, each result is first divided by its entry in `gains`, if any, and
    compared with `expected`. The runners "copy" and "peak" compute no result and are not compared.
    If the first runner is wrong, the benchmark stops. Any other wrong runner is reported and left
    out.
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
    deadline = time.perf_counter() + seconds
    rounds = 0
    rng = np.random.default_rng(0)
    while rounds < 3 or time.perf_counter() < deadline:
        for name in rng.permutation(list(calls)):  # A runner affects the caches of the next.
            times[name].append(_time(runners[name], calls[name]))
        rounds += 1
    return {name: statistics.median(values) for name, values in times.items()}


def _time(run: Runner, calls: int) -> float:
    """Return the mean seconds of one call, over `calls` calls."""
    start = time.perf_counter()
    for _ in range(calls):
        run()
    return (time.perf_counter() - start) / calls


def geometric_mean(values: Iterable[float]) -> float:
    """Return the mean that suits ratios."""
    return statistics.geometric_mean(values)
