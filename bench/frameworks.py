"""Time calls from torch and JAX against the same call on NumPy, and against their own FFTs."""

import contextlib
import os
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from bench.oneshot import Case
from bench.report import Ratio, Row, Run, over, progress, publish, size
from bench.timing import is_right, race, random
from pac_array import convolve

CASES = [
    Case("float32", (2**18,), (2**18,), "full"),
    Case("float32", (10**6,), (65,), "same"),
    *(Case("float32", (1024, 1024), (taps, taps), "same") for taps in (5, 31)),
]
LAYER = 8, 128, 4096


@contextlib.contextmanager
def _one_core() -> Iterator[None]:
    """Keep the threads that start in this context on one core. JAX has no setting for that."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _row(run: Run, case: Case) -> Row:
    """Time one case from NumPy, torch and JAX, both eager and compiled."""
    import jax
    import jax.scipy.signal
    import torch

    def ours(x: Any, h: Any) -> Any:
        return convolve(x, h, case.mode, workers=1)

    def waited(call: Any) -> Any:
        """Return a runner that calls `call` on the JAX arrays and waits for the result."""
        return lambda: np.asarray(call(*jax_arrays))

    arrays = case.arrays()
    jax_arrays = [*map(jax.numpy.asarray, arrays)]
    tensors = [*map(torch.from_numpy, arrays)]
    expected = ours(*arrays)
    jitted = waited(jax.jit(ours))
    waited(ours)()
    start = time.perf_counter()
    jitted()
    first_jit_seconds = time.perf_counter() - start
    compiled = torch.compile(ours, fullgraph=True, backend="eager" if run.quick else "inductor")
    runners = {
        "NumPy": lambda: ours(*arrays),
        "torch": lambda: ours(*tensors).numpy(),
        "torch.compile": lambda: compiled(*tensors).numpy(),
        "JAX": waited(ours),
        "jax.jit": jitted,
        "peer": waited(jax.jit(lambda x, h: jax.scipy.signal.fftconvolve(x, h, case.mode))),
    }
    times = race(runners, run.seconds, expected)
    torch.compiler.reset()
    peer = times.pop("peer")
    lead = {
        "first jit call (s)": first_jit_seconds,
        "jax.scipy over jit": Ratio(peer / times["jax.jit"]),
    }
    return case.label() | {"NumPy (ms)": 1e3 * times["NumPy"]} | over(times, "NumPy") | lead


def _training_row(run: Run) -> Row:
    """Time the forward and backward pass of a long convolution against `torch.fft`."""
    import torch

    shape = (2, 3, 64) if run.quick else LAYER
    shapes = (shape, (1, *shape[1:]))
    n = 2 * shape[-1]
    x, h = (torch.from_numpy(random(dims, "float32")).requires_grad_() for dims in shapes)
    y_gradient = torch.from_numpy(random((*shape[:-1], n - 1), "float32", 1))

    def by_torch() -> Any:
        return torch.fft.irfft(torch.fft.rfft(x, n) * torch.fft.rfft(h, n), n)[..., :-1]

    runners = {
        "ours": lambda: torch.autograd.grad(convolve(x, h, axes=-1), (x, h), y_gradient),
        "torch.fft": lambda: torch.autograd.grad(by_torch(), (x, h), y_gradient),
    }
    for mine, theirs in zip(*(runner() for runner in runners.values()), strict=True):
        if not is_right(mine.numpy(), theirs.numpy()):
            raise SystemExit("ours gave a wrong gradient, so nothing is timed")
    times = race(runners, run.seconds)
    return {
        "x": size(shapes[0]),
        "h": size(shapes[1]),
        "ours (ms)": 1e3 * times["ours"],
        **over(times, "ours"),
    }


def frameworks(run: Run) -> None:
    """Eager and compiled calls, and the forward and backward pass of a long convolution."""
    cases = [Case("float32", (300,), (9,), "same")] if run.quick else CASES
    with _one_core():
        import torch

        torch.set_num_threads(1)
        rows = [_row(run, case) for case in progress(cases, "frameworks")]
        publish(run, "frameworks", rows, "one core; each call's time over that on NumPy")
        publish(
            run, "training", [_training_row(run)], "forward and backward; torch's time over ours"
        )
