"""Streams of stereo float32 at 48 kHz: their mean time, and how evenly the chunks share it."""

import contextlib
import math
import time
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import signal

from bench import baselines, peers, zita
from bench.plots import figure
from bench.report import Ratio, Row, Run, progress, publish
from bench.timing import random, relative_error
from pac_array import StreamingConvolver
from pac_array._engines.simd.entry import cpython

RATE = 48_000
# The problem of the suite `stream`.
TAPS = 96_000
BLOCK = 256
# The problems of the suite `deadlines`.
ALL_TAPS = 4000, 24_000, 96_000, 480_000
ALL_BLOCKS = 64, 256, 1024
# A turn is a whole number of periods of every partition, and long enough to warm the caches.
TURN_SAMPLES = 1 << 18
LEAST_TIMED_CHUNKS = 40_000  # The 99.9th percentile then has 40 chunks above it.

Step = Callable[[Any], Any]


def _sound(samples: int, block: int) -> Any:
    """Return stereo noise as chunks, with the shape (chunks, 2, block)."""
    return random((samples // block, 2, block), "float32", seed=1)


def _check(name: str, results: Any, chunks: Any, h: Any) -> None:
    """Stop unless `results` are the first outputs of the convolution of `chunks` with `h`."""
    x, y = (np.concatenate(pieces, axis=1) for pieces in (chunks, results))
    expected = signal.fftconvolve(x.astype(float), h, axes=1)[:, : x.shape[1]]
    # pedalboard normalises the filter, so its gain is fitted.
    gain = np.vdot(y, expected) / np.vdot(y, y) if name == "pedalboard" else 1
    if not relative_error(gain * y, expected) < 1e-4:
        raise SystemExit(f"{name} gave a wrong result")


def _time_each(step: Step, chunks: Sequence[Any]) -> Any:
    """Return the seconds that `step` takes on each chunk, with those of reading the clock."""
    clock = time.perf_counter
    seconds = np.zeros(len(chunks))
    for index, chunk in enumerate(chunks):
        start = clock()
        step(chunk)
        seconds[index] = clock() - start
    return seconds


def stream(run: Run) -> None:
    """Each chunk's time through 96,000 taps, 256 samples at a time, against peers in Python."""
    h = random((2, TAPS), "float32")
    steps = {
        "ours": StreamingConvolver(h, BLOCK).process,
        "scipy.fft, equal partitions": baselines.StreamingConvolver(h, BLOCK).process,
    }
    if pedalboard := peers.installed("pedalboard"):
        plugin = pedalboard.Convolution(h, sample_rate=RATE)
        steps["pedalboard"] = lambda chunk: plugin.process(chunk, RATE, BLOCK, reset=False)
    chunks = list(_sound(64 * BLOCK if run.quick else TURN_SAMPLES, BLOCK))
    for name, step in steps.items():
        for _ in range(100):  # Silence leaves the state as it was, and sets everything up.
            step(np.zeros((2, BLOCK), "float32"))
        _check(name, [step(chunk) for chunk in chunks], chunks, h)

    turns = {name: [] for name in steps}
    for _ in range(1 if run.quick else 8):
        for name, step in steps.items():
            turns[name].append(_time_each(step, chunks))
    rows = [
        {
            "stream": name,
            "real time over its own": Ratio(BLOCK / RATE / np.mean(seconds)),
            "mean (µs)": 1e6 * np.mean(seconds),
            "99.9th percentile (µs)": 1e6 * np.percentile(seconds, 99.9),
        }
        for name, seconds in turns.items()
    ]
    publish(run, "stream", rows, f"one thread; a chunk lasts {1e3 * BLOCK / RATE:.2f} ms")


def deadlines(run: Run) -> None:
    """Our mean time against zita-convolver's, and our slowest chunks against our mean."""
    problems = [(taps, block) for taps in ALL_TAPS for block in ALL_BLOCKS]
    if run.quick:
        problems = [(ALL_TAPS[0], ALL_BLOCKS[0])]
    rows = [_deadline_row(run, *problem) for problem in progress(problems, "deadlines")]
    note = "our time on the clock, Python's included; zita-convolver's CPU time in all its threads"
    publish(run, "deadlines", rows, note)
    _plot_chunk_times(run)


class _Turns(NamedTuple):
    """The seconds of a race in which both sides take the same chunks in each turn."""

    ours: Any
    """The time of each chunk, with the shape (turns, chunks)."""
    control: Any
    """Likewise for a checksum that takes about our mean time. Its work never varies, so the spread
    of its times comes from the system's interruptions alone."""
    zita: list[float]
    """The time of each turn. It is empty if zita-convolver is not installed."""


def _bytes_to_checksum(seconds: float) -> bytes:
    """Return as many bytes as `zlib.adler32` takes `seconds` for."""
    sample = bytes(10_000)
    sample_seconds = np.median(_time_each(zlib.adler32, [sample] * 100))
    return bytes(round(len(sample) * seconds / sample_seconds))


def _race(run: Run, h: Any, block: int) -> _Turns:
    """Check both streams on a signal that is longer than the filter, and then time them."""
    turn_samples = 8192 if run.quick else TURN_SAMPLES
    sound = _sound(turn_samples * (h.shape[1] // turn_samples + 2), block)
    turn = sound[: turn_samples // block]
    chunks = list(turn)
    results = np.zeros_like(sound)
    step = StreamingConvolver(h, block).process
    _check("ours", [step(chunk) for chunk in sound], sound, h)
    with contextlib.ExitStack() as stack:
        peer = None
        if zita.library():
            settings = zita.best_settings(h, turn, run.quick)
            peer = stack.enter_context(zita.opened(h, block, settings))
            peer.process(sound, results)
            _check("zita-convolver", results, sound, h)
        checksummed = [_bytes_to_checksum(np.median(_time_each(step, chunks)))] * len(chunks)
        ours, control, theirs = [], [], []
        for _ in range(3 if run.quick else max(math.ceil(LEAST_TIMED_CHUNKS / len(chunks)), 30)):
            _time_each(step, chunks)  # The other side has had the caches, so a turn warms them.
            ours.append(_time_each(step, chunks))
            control.append(_time_each(zlib.adler32, checksummed))
            if peer:
                peer.process(turn, results)
                theirs.append(peer.process(turn, results))
    return _Turns(np.array(ours), np.array(control), theirs)


def _deadline_row(run: Run, taps: int, block: int) -> Row:
    turns = _race(run, random((2, taps), "float32"), block)
    mean = turns.ours.mean()
    row = {"taps": f"{taps:,}", "block": block, "mean (µs)": 1e6 * mean}
    if turns.zita:
        row["zita-convolver"] = Ratio(np.median(turns.zita / turns.ours.sum(axis=1)))
    row["99.9th percentile"] = Ratio(np.percentile(turns.ours, 99.9) / mean)
    row["that of constant work"] = Ratio(np.percentile(turns.control, 99.9) / turns.control.mean())
    # A chunk does the same work in every turn, so its median leaves out the system's interruptions.
    medians = np.median(turns.ours, axis=0)
    row["slowest chunk, uninterrupted"] = Ratio(medians.max() / medians.mean())
    return row


def _plot_chunk_times(run: Run) -> None:
    """Draw the time of each chunk for the longest filter and the shortest block, on both routes."""
    taps, block = ALL_TAPS[0 if run.quick else -1], ALL_BLOCKS[0]
    h = random((2, taps), "float32")
    chunks = list(_sound(8192 if run.quick else TURN_SAMPLES, block))
    streams = {}
    with mock.patch.object(cpython, "is_available", return_value=False):
        streams["array operations, as for other libraries"] = StreamingConvolver(h, block)
        streams["array operations, as for other libraries"].process(chunks[0][:, :0])
    streams["compiled, for NumPy"] = StreamingConvolver(h, block)

    with figure(run.output / "deadlines.png", width=7.5) as (plot,):
        for name, each in streams.items():
            _check(name, [each.process(chunk) for chunk in chunks], chunks, h)
            seconds = _time_each(each.process, chunks)
            plot.plot(np.arange(len(chunks)) * block / RATE, 1e6 * seconds, ".", ms=2, label=name)
        plot.axhline(1e6 * block / RATE, color="black", linestyle="--", label="deadline")
        title = f"Stereo float32 through {taps:,} taps, in chunks of {block} samples"
        plot.set(title=title, xlabel="time in the sound (s)", ylabel="time of a chunk (µs)")
        plot.set_yscale("log")
