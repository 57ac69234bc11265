"""Whole jobs: the worked examples."""

import importlib
from typing import Any
from unittest import mock

from bench import baselines
from bench.report import Row, Run, over, progress, publish
from bench.timing import one_thread, race

EXAMPLES = ("poisson", "gaussian_process", "homogenisation", "deblurring", "reverb")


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
