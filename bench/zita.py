"""zita-convolver at its best: measured FFTW plans, its quickest partitioning, and one CPU.

The driver in `zita.cpp` is built with g++ on first use. It needs Debian's `libzita-convolver-dev`,
or the same library from elsewhere.
"""

import contextlib
import ctypes
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

LARGEST_PARTITION = 8192  # The library takes no larger one.
# A partitioning with more partitions than this is never the quickest, and is not tried.
MOST_PARTITIONS = 256
# The library's threads finish their last period within this time.
SETTLING_SECONDS = 0.002


class Settings(NamedTuple):
    """The arguments of `Convproc::configure` that decide the partitions."""

    largest_partition: int
    density: float
    """The weight of products against transforms. 0 stands for one filter for each channel."""


@functools.cache
def library() -> Any:
    """Return the built driver, or say once that it cannot be built and return None."""
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "zita.so")
        source = Path(__file__).with_suffix(".cpp")
        flags = "-std=c++17", "-O3", "-march=native", "-shared", "-fPIC"
        command = ["g++", *flags, source, "-o", built, "-lzita-convolver"]
        try:
            subprocess.run(command, check=True, capture_output=True)
            driver = ctypes.CDLL(str(built))
        except (OSError, subprocess.CalledProcessError):
            print("zita-convolver or g++ is not installed, so it is left out", file=sys.stderr)
            return None
    address, integer = ctypes.c_void_p, ctypes.c_int
    driver.open_stream.argtypes = address, integer, integer, integer, integer, ctypes.c_float
    driver.open_stream.restype = address
    driver.process_chunks.argtypes = address, address, address, integer
    driver.close_stream.argtypes = (address,)
    return driver


class Stream:
    """A running convolver. Make one with `opened`."""

    def __init__(self, address: int) -> None:
        self._address = address

    def process(self, chunks: Any, results: Any) -> float:
        """Filter float32 chunks of shape (chunks, channels, block) in C order, into `results`.

        Return the CPU time in seconds, with that of the library's threads.
        """
        addresses = self._address, chunks.ctypes.data, results.ctypes.data
        process_chunks = library().process_chunks
        start = time.process_time()
        process_chunks(*addresses, len(chunks))
        # The threads may still be at work. Their time counts, and that of this wait does not.
        wait_start = time.thread_time()
        time.sleep(SETTLING_SECONDS)
        waiting = time.thread_time() - wait_start
        return time.process_time() - start - waiting


@contextlib.contextmanager
def _on_one_cpu() -> Iterator[None]:
    """Keep this thread, and the threads that it starts, on one CPU, if the system can do that.

    Waking a thread on another CPU made the library's CPU time up to three times as long.
    """
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cpus)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cpus)


@contextlib.contextmanager
def opened(h: Any, block: int, settings: Settings) -> Iterator[Stream]:
    """Yield a stream through the float32 filters `h`, of shape (channels, taps) in C order."""
    with _on_one_cpu():
        address = library().open_stream(h.ctypes.data, *h.shape, block, *settings)
        if not address:
            raise SystemExit(f"zita-convolver refused blocks of {block} with {settings}")
        try:
            yield Stream(address)
        finally:
            library().close_stream(address)


def best_settings(h: Any, chunks: Any, quick: bool) -> Settings:
    """Return the settings that filter `chunks` in the least CPU time. If `quick`, try none."""
    block = chunks.shape[-1]
    taps = h.shape[-1]
    if quick:
        return Settings(LARGEST_PARTITION, 0.0)
    sizes = [block << shift for shift in range((LARGEST_PARTITION // block).bit_length())]
    sizes = [size for size in sizes if taps / MOST_PARTITIONS <= size < taps]
    results = np.zeros_like(chunks)

    def seconds(settings: Settings) -> float:
        with opened(h, block, settings) as stream:
            return min(stream.process(chunks, results) for _ in range(4))

    return min((Settings(size, density) for size in sizes for density in (0.0, 1.0)), key=seconds)
