"""Whole jobs: the worked examples, and a stream in real time."""

import importlib
import time
from typing import Any
from unittest import mock

import numpy as np
from scipy import signal

from bench import baselines, peers
from bench.report import Ratio, Row, Run, over, progress, publish
from bench.timing import one_thread, race, random, relative_error
from pac_array import StreamingConvolver

EXAMPLES = ("poisson", "gaussian_process", "homogenisation", "deblurring", "reverb")
RATE = 48_000
TAPS = 96_000
BLOCK = 256


def examples(run: Run) -> None:
    """Each example's own code, on pac_array and on scipy.fft, set-up included."""
    with one_thread:
        rows = [_example_row(run, name) for name in progress(EXAMPLES, "examples")]
    publish(run, "examples", rows, "one thread, end to end; scipy.fft's time over ours")


def _example_row(run: Run, name: str) -> Row:
    """Time one example as written, and again with its classes replaced by those of `baselines`."""
    example = importlib.import_module(f"docs.examples.{name}")
    inputs = example.inputs(example.SMALL if run.quick else example.FULL)
    swapped = {n: c for n, c in vars(baselines).items() if n.endswith("Convolver")}

    def on_scipy() -> Any:
        with mock.patch.multiple(example, create=True, **swapped):
            return example.solve(*inputs)

    runners = {"ours": lambda: example.solve(*inputs), "scipy.fft": on_scipy}
    for solve in runners.values():
        example.check(solve(), *inputs)
    times = race(runners, run.seconds)
    return {
        "example": name,
        "ours (s)": times["ours"],
        **over(times, "ours"),
    }


def stream(run: Run) -> None:
    """Stereo float32 at 48 kHz through 96,000 taps, 256 samples at a time."""
    h = random((2, TAPS), "float32")
    x = random((2, BLOCK * (70 if run.quick else 4000)), "float32")
    steps = {
        "ours": StreamingConvolver(h, BLOCK).process,
        "scipy.fft, equal partitions": baselines.StreamingConvolver(h, BLOCK).process,
    }
    if pedalboard := peers.installed("pedalboard"):
        plugin = pedalboard.Convolution(h, sample_rate=RATE)
        steps["pedalboard"] = lambda chunk: plugin.process(chunk, RATE, BLOCK, reset=False)
    for step in steps.values():  # Silence leaves the state as it was, and sets everything up.
        for _ in range(100):
            step(np.zeros((2, BLOCK), "float32"))

    chunks = [chunk.copy() for chunk in np.split(x, x.shape[1] // BLOCK, axis=1)]
    outputs, seconds = ({name: [] for name in steps} for _ in range(2))
    for first in range(0, len(chunks), 64):  # Turns last one period of the longest part.
        for name, step in steps.items():
            for chunk in chunks[first : first + 64]:
                start = time.perf_counter()
                outputs[name].append(step(chunk))
                seconds[name].append(time.perf_counter() - start)

    expected = signal.fftconvolve(x, h, axes=1)[:, : x.shape[1]]
    rows = []
    for name, times in seconds.items():
        y = np.concatenate(outputs[name], axis=1)
        # pedalboard normalises the filter, so its gain is fitted.
        gain = np.vdot(y, expected) / np.vdot(y, y) if name == "pedalboard" else 1
        if not relative_error(gain * y, expected) < 1e-4:
            raise SystemExit(f"{name} gave a wrong result")
        spread = {"mean (ms)": 1e3 * np.mean(times), "slowest (ms)": 1e3 * max(times)}
        rows.append(
            {
                "stream": name,
                "real time over its own": Ratio(BLOCK / RATE / np.mean(times)),
                **spread,
            }
        )
    publish(run, "stream", rows, f"one thread; a chunk lasts {1e3 * BLOCK / RATE:.2f} ms")
