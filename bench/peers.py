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
from pac_array._engines.simd.runtime.memory import aligned_empty

Axes = tuple[int, ...]

# Measuring FFTW's plans for 2^24 points takes minutes, so its wisdom for this CPU is kept.
WISDOM = Path.home() / ".cache" / "pac-array"


class Pair(NamedTuple):
    """The forward transform of one array, and its inverse, which may overwrite the spectrum."""

    forward: Callable[[], Any]
    backward: Callable[[Any], Any]
    gain: int = 1
    """The factor by which a forward and a backward transform together scale the data."""


@functools.cache
def installed(name: str) -> Any:
    """Return a peer's module, or say once that it is missing and return None."""
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"{name} is not installed, so it is left out of the race", file=sys.stderr)
        return None


def _spectrum_for(x: Any, axes: Axes) -> Any:
    """Allocate an aligned spectrum for `x`. For real `x`, the last of `axes` is halved."""
    halved = None if x.dtype.kind == "c" else axes[-1]
    shape = tuple(n // 2 + 1 if axis == halved else n for axis, n in enumerate(x.shape))
    return aligned_empty(shape, np.result_type(x, np.complex64))


def _lengths(x: Any, axes: Axes) -> list[int]:
    return [x.shape[axis] for axis in axes]


def _fftw(x: Any, out: Any, axes: Axes, in_place: bool) -> Pair:
    from bench.report import cpu_name

    pyfftw = installed("pyfftw")
    values = x.copy()
    spectrum = out if in_place else _spectrum_for(x, axes)
    wisdom = WISDOM / f"fftw-{''.join(filter(str.isalnum, cpu_name()))}.pickle"
    if wisdom.exists():
        pyfftw.import_wisdom(pickle.loads(wisdom.read_bytes()))
    options = {"axes": axes, "threads": 1}
    forward = pyfftw.FFTW(x, spectrum, flags=["FFTW_MEASURE"], **options)
    flags = ["FFTW_MEASURE", "FFTW_DESTROY_INPUT"]
    backward = pyfftw.FFTW(spectrum, out, direction="FFTW_BACKWARD", flags=flags, **options)
    WISDOM.mkdir(parents=True, exist_ok=True)
    wisdom.write_bytes(pickle.dumps(pyfftw.export_wisdom()))
    x[...] = values  # Measuring overwrites the arrays.
    gain = math.prod(_lengths(x, axes))
    return Pair(lambda: forward.execute() or spectrum, lambda _: backward.execute() or out, gain)


def _ducc(x: Any, out: Any, axes: Axes) -> Pair:
    fft = installed("ducc0").fft
    lengths = _lengths(x, axes)
    if x.dtype.kind == "c":
        return Pair(
            lambda: fft.c2c(x, axes, out=out),
            lambda s: fft.c2c(s, axes, forward=False, out=s),
            math.prod(lengths),
        )
    spectrum = _spectrum_for(x, axes)
    return Pair(
        lambda: fft.r2c(x, axes, out=spectrum),
        lambda s: fft.c2r(s, axes, lengths[-1], False, out=out, allow_overwriting_input=True),
        math.prod(lengths),
    )


def _mkl(x: Any, out: Any, axes: Axes, in_place: bool) -> Pair:
    fft = installed("mkl_fft")
    spectrum = out if in_place else _spectrum_for(x, axes)
    lengths = _lengths(x, axes)
    real = "" if x.dtype.kind == "c" else "r"
    suffix, along = ("", {"axis": axes[0]}) if len(axes) == 1 else ("n", {"axes": axes})
    forward, backward = (getattr(fft, f"{prefix}{real}fft{suffix}") for prefix in ("", "i"))
    size = [lengths if suffix else lengths[0]] if real else []
    return Pair(
        lambda: forward(x, out=spectrum, **along), lambda s: backward(s, *size, out=out, **along)
    )


def _scipy(x: Any, axes: Axes) -> Pair:
    fft = installed("scipy.fft")
    lengths = _lengths(x, axes)
    forward, backward = (fft.fftn, fft.ifftn) if x.dtype.kind == "c" else (fft.rfftn, fft.irfftn)
    return Pair(lambda: forward(x, None, axes), lambda s: backward(s, lengths, axes, None, True))


def pairs(x: Any, out: Any, axes: Axes = ()) -> dict[str, Pair]:
    """Return each installed library's transforms. A name with a slash is one of several set-ups."""
    by_name = {}
    axes = axes or tuple(range(x.ndim))
    for in_place in (False, True) if x.dtype.kind == "c" else (False,):
        setup = "in place" if in_place else "out of place"
        if installed("pyfftw"):
            by_name[f"FFTW/{setup}"] = _fftw(x, out, axes, in_place)
        if installed("mkl_fft"):
            by_name[f"MKL/{setup}"] = _mkl(x, out, axes, in_place)
    if installed("ducc0"):
        by_name["ducc0"] = _ducc(x, out, axes)
    return {**by_name, "scipy.fft": _scipy(x, axes)}


def convolvers(x: Any, h: Any, out: Any, axes: Axes = ()) -> dict[str, Runner]:
    """Return each library's circular convolution, with the spectrum and the scale stored."""
    axes = axes or tuple(range(x.ndim))
    padding = [(0, x.shape[n] - h.shape[n] if n in axes else 0) for n in range(x.ndim)]
    spectra = {1: _scipy(np.pad(h, padding), axes).forward()}
    points = math.prod(_lengths(x, axes))
    spectra[points] = spectra[1] / points

    def convolver(pair: Pair) -> Runner:
        def run() -> Any:
            spectrum = pair.forward()
            spectrum *= spectra[pair.gain]
            return pair.backward(spectrum)

        return run

    return {name: convolver(pair) for name, pair in pairs(x, out, axes).items()}


def best_setups(times: dict[str, float]) -> dict[str, float]:
    """Keep the fastest set-up of each library."""
    best: dict[str, float] = {}
    for name, seconds in times.items():
        library = name.partition("/")[0]
        best[library] = min(seconds, best.get(library, math.inf))
    return best
