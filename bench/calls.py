"""Small calls, whose time is mostly that of getting into the arithmetic."""

import ctypes
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal

from bench import images
from bench.report import Ratio, Row, Run, progress, publish
from bench.script import LOOPS
from bench.timing import Runner, is_right, one_thread, race, random
from pac_array import Convolver, clear_caches, convolve, ndimage, signal
from pac_array._engines.simd.jit.builder import Function
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target, current_target

SAMPLES = (30, 100, 300, 1000)
# `np.convolve` has unrolled loops for up to 11 taps.
TAPS = (3, 5, 8, 11, 12, 30)
DTYPES = ("float64", "float32", "complex128")
MODES = ("full", "same", "valid")
# The number of new shapes in each row.
SHAPES = 200
KINDS = ("plain", "out", "integers", "batch", "batch of filters", "channels last")
BATCH = (2, 16)
CHANNELS = (2, 4)

Contest = Mapping[str, Runner]
"""One call by us, under the name "ours", and the same call by each peer."""


@compiled
def _nothing(target: Target) -> Function:
    """Emit a function of one integer that returns at once."""
    return Function(target, 1)


def tiny(run: Run) -> None:
    """Repeated calls on short signals against `np.convolve`, and the fixed cost of a call."""
    rows = []
    for dtype in progress(DTYPES[:1] if run.quick else DTYPES, "tiny"):
        for samples in SAMPLES[:1] if run.quick else SAMPLES:
            cells = {f"{taps} taps": _lowest_ratio(run, dtype, samples, taps) for taps in TAPS}
            rows.append({"dtype": dtype, "samples": samples, **cells})
    publish(
        run, "tiny", rows, "repeated; np.convolve's time over ours, in the worst of three modes"
    )

    x, h = random(8, "float64"), random(3, "float64", 1)
    out = np.empty(10)
    convolver = Convolver(h, x.shape)
    runners = {
        "Convolver, with out": lambda: convolver(x, out=out),
        "Convolver": lambda: convolver(x),
        "convolve": lambda: convolve(x, h),
        "np.convolve": lambda: np.convolve(x, h),
    }
    if not all(is_right(runner(), np.convolve(x, h)) for runner in runners.values()):
        raise SystemExit("a wrong result, so nothing is timed")
    nothing = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(_nothing(current_target()))
    times = race({**runners, "empty ctypes call": lambda: nothing(0)}, run.seconds)
    rows = [
        {
            "call": name,
            "µs": 1e6 * seconds,
            "ctypes calls": Ratio(seconds / times["empty ctypes call"]),
        }
        for name, seconds in times.items()
    ]
    publish(run, "fixed", rows, "8 samples by 3 taps in float64, arithmetic included")


def _lowest_ratio(run: Run, dtype: str, samples: int, taps: int) -> Ratio:
    x, h = random(samples, dtype), random(taps, dtype, 1)
    ratios = []
    for mode in MODES:
        runners = {"ours": partial(convolve, x, h, mode), "np": partial(np.convolve, x, h, mode)}
        times = race(runners, run.seconds / 20, runners["np"]())
        ratios.append(times["np"] / times["ours"])
    return Ratio(min(ratios))


def _new_shapes(count: int, *ranges: tuple[int, int]) -> list[tuple[int, ...]]:
    """Return up to `count` different tuples, with one number from each of the closed ranges."""
    rng = np.random.default_rng(0)
    drawn = [tuple(int(rng.integers(low, high + 1)) for low, high in ranges) for _ in range(count)]
    return list(dict.fromkeys(drawn))


def _convolutions(kind: str, loop: str, count: int) -> Iterator[Contest]:
    """Yield calls in mode "same", of one kind and with the sizes of one of the `LOOPS`."""
    ndim, sides, taps = LOOPS[loop]
    batch_range = CHANNELS if kind == "channels last" else BATCH
    for batch, *sizes in _new_shapes(count, batch_range, *[sides] * ndim, *[taps] * ndim):
        x_shape, h_shape = sizes[:ndim], sizes[ndim:]
        axes = None
        if kind == "channels last":
            x_shape, h_shape = (*x_shape, batch), (*h_shape, 1)
            axes = tuple(range(ndim))
        elif kind in ("batch", "batch of filters"):
            x_shape, h_shape = (batch, *x_shape), (1 if kind == "batch" else batch, *h_shape)
            axes = tuple(range(1, ndim + 1))
        x, h = random(x_shape, "float64"), random(h_shape, "float64", 1)
        if kind == "integers":
            x, h = (1000 * x).astype(int), (1000 * h).astype(int)
        out = np.zeros_like(x) if kind == "out" else None
        contest = {"ours": partial(convolve, x, h, "same", axes=axes, out=out)}
        if kind != "batch of filters":
            contest["convolve"] = partial(scipy.signal.convolve, x, h, "same")
        if axes:
            contest["fftconvolve"] = partial(scipy.signal.fftconvolve, x, h, "same", axes)
        yield contest


def _image_filters(name: str, dtype: str, sides: tuple[int, int], count: int) -> Iterator[Contest]:
    """Yield calls of one drop-in, with the arguments that the suite "ndimage" gives it."""
    arguments, options = images.CALLS[name]
    modules = (signal, scipy.signal) if name.endswith("2d") else (ndimage, scipy.ndimage)
    if name.endswith("2d"):
        arguments = (np.abs(3 * arguments[0]).astype(dtype), *arguments[1:])
    for shape in _new_shapes(count, sides, sides):
        x = images.image(shape, dtype)
        calls = (partial(getattr(module, name), x, *arguments, **options) for module in modules)
        yield dict(zip(("ours", "SciPy"), calls, strict=True))


def _first_calls(run: Run, contests: list[Contest]) -> Ratio:
    """Return the median over the calls of a peer's time over ours, for the best peer.

    Our caches are cleared before each round, so every call brings us a new shape. Kernels stay.
    """
    for ours, *peers in map(dict.values, contests):
        result = ours()
        for expected in (peer() for peer in peers):
            if not (np.array_equal(result, expected) or is_right(result, expected)):
                raise SystemExit(f"a wrong result for shape {expected.shape}, so nothing is timed")

    names = list(contests[0])
    seconds = np.empty((1 if run.quick else 5, len(contests), len(names)))
    rng = np.random.default_rng(0)
    for of_round in seconds:
        clear_caches()
        for of_call, contest in zip(of_round, contests, strict=True):
            for index in rng.permutation(len(names)):
                of_call[index] = _seconds(contest[names[index]])
    ours, *peers = np.median(seconds, axis=0).T
    return Ratio(min(np.median(peer / ours) for peer in peers))


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


@one_thread
def unseen(run: Run) -> None:
    """Calls that each bring a new shape, against SciPy."""
    count = 3 if run.quick else SHAPES
    rows = list[Row]()
    for kind in progress(KINDS, "unseen"):
        rows.append({"call": kind})
        for loop in ["short"] if run.quick else ["short", "signals", "icons", "images"]:
            loop_count = count if loop in ("short", "icons") else count // 4
            rows[-1][loop] = _first_calls(run, list(_convolutions(kind, loop, loop_count)))
    publish(run, "unseen", rows, "same, float64 or int64; SciPy's time over ours, at the median")

    dtypes = ["float32"] if run.quick else ["uint8", "float32", "float64"]
    rows = []
    for name in progress(images.CALLS, "unseen images"):
        rows.append({"function": name})
        for sides in [(10, 30)] if run.quick else [(10, 30), (30, 100)]:
            contests = (list(_image_filters(name, dtype, sides, count)) for dtype in dtypes)
            ratios = (str(_first_calls(run, each)) for each in contests)
            rows[-1]["sides of {} to {}".format(*sides)] = " / ".join(ratios)
    note = f"SciPy's time over ours at the median, in {' / '.join(dtypes)}"
    publish(run, "unseen_images", rows, note)
