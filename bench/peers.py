"""Other FFT libraries at their best: one thread, plans measured, buffers allocated and aligned."""

import functools
import importlib
import math
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.timing import Runner
from pac_array._engines.simd.memory import aligned_empty

# Measuring FFTW's plans for 2^24 points takes minutes, so what it learns on this CPU is kept.
WISDOM = Path.home() / ".cache" / "pac-array"


class Pair(NamedTuple):
    """The transform of one array, and the way back, which may overwrite the spectrum."""

    forward: Callable[[], Any]
    backward: Callable[[Any], Any]
    gain: int = 1
    """The factor by which the two scale the data."""


@functools.cache
def installed(name: str) -> Any:
    """Return a peer's module, or say once that it is missing and return None."""
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"{name} is not installed, so it is left out of the race", file=sys.stderr)
        return None


def _spectrum_for(x: Any) -> Any:
    shape = x.shape if x.dtype.kind == "c" else (*x.shape[:-1], x.shape[-1] // 2 + 1)
    return aligned_empty(shape, np.result_type(x, np.complex64))


def _fftw(x: Any, out: Any, in_place: bool) -> Pair:
    from bench.report import cpu_name

    pyfftw, values = installed("pyfftw"), x.copy()
    spectrum = out if in_place else _spectrum_for(x)
    wisdom = WISDOM / f"fftw-{''.join(filter(str.isalnum, cpu_name()))}.pickle"
    if wisdom.exists():
        pyfftw.import_wisdom(pickle.loads(wisdom.read_bytes()))
    options = {"axes": range(x.ndim), "threads": 1}
    forward = pyfftw.FFTW(x, spectrum, flags=["FFTW_MEASURE"], **options)
    flags = ["FFTW_MEASURE", "FFTW_DESTROY_INPUT"]
    backward = pyfftw.FFTW(spectrum, out, direction="FFTW_BACKWARD", flags=flags, **options)
    WISDOM.mkdir(parents=True, exist_ok=True)
    wisdom.write_bytes(pickle.dumps(pyfftw.export_wisdom()))
    x[...] = values  # Measuring overwrites the arrays.
    return Pair(lambda: forward.execute() or spectrum, lambda _: backward.execute() or out, x.size)


def _ducc(x: Any, out: Any) -> Pair:
    fft, axes = installed("ducc0").fft, tuple(range(x.ndim))
    if x.dtype.kind == "c":
        return Pair(lambda: fft.c2c(x, out=out), lambda s: fft.c2c(s, forward=False, out=s), x.size)
    spectrum = _spectrum_for(x)
    return Pair(
        lambda: fft.r2c(x, out=spectrum),
        lambda s: fft.c2r(s, axes, x.shape[-1], False, out=out, allow_overwriting_input=True),
        x.size,
    )


def _mkl(x: Any, out: Any, in_place: bool) -> Pair:
    fft, spectrum = installed("mkl_fft"), out if in_place else _spectrum_for(x)
    if x.dtype.kind == "c":
        forward, backward = (fft.fft, fft.ifft) if x.ndim == 1 else (fft.fftn, fft.ifftn)
        return Pair(lambda: forward(x, out=spectrum), lambda s: backward(s, out=out))
    if x.ndim == 1:
        return Pair(lambda: fft.rfft(x, out=spectrum), lambda s: fft.irfft(s, x.size, out=out))
    axes = tuple(range(x.ndim))
    return Pair(lambda: fft.rfftn(x, out=spectrum), lambda s: fft.irfftn(s, x.shape, axes, out=out))


def _scipy(x: Any) -> Pair:
    fft = installed("scipy.fft")
    if x.dtype.kind == "c":
        return Pair(lambda: fft.fftn(x), lambda s: fft.ifftn(s, overwrite_x=True))
    return Pair(lambda: fft.rfftn(x), lambda s: fft.irfftn(s, x.shape, overwrite_x=True))


def pairs(x: Any, out: Any) -> dict[str, Pair]:
    """Return each installed library's transforms. A name with a slash is one of several set-ups."""
    found = {}
    for in_place in (False, True) if x.dtype.kind == "c" else (False,):
        setup = "in place" if in_place else "out of place"
        if installed("pyfftw"):
            found[f"FFTW/{setup}"] = _fftw(x, out, in_place)
        if installed("mkl_fft"):
            found[f"MKL/{setup}"] = _mkl(x, out, in_place)
    if installed("ducc0"):
        found["ducc0"] = _ducc(x, out)
    return {**found, "scipy.fft": _scipy(x)}


def convolvers(x: Any, h: Any, out: Any) -> dict[str, Runner]:
    """Return each library's circular convolution, with the spectrum and the scale stored."""
    spectra = {1: _scipy(h).forward()}
    spectra[x.size] = spectra[1] / x.size

    def convolver(pair: Pair) -> Runner:
        def run() -> Any:
            spectrum = pair.forward()
            spectrum *= spectra[pair.gain]
            return pair.backward(spectrum)

        return run

    return {name: convolver(pair) for name, pair in pairs(x, out).items()}


def best_setups(times: dict[str, float]) -> dict[str, float]:
    """Keep the fastest set-up of each library."""
    best: dict[str, float] = {}
    for name, seconds in times.items():
        library = name.partition("/")[0]
        best[library] = min(seconds, best.get(library, math.inf))
    return best
