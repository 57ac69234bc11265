"""Errors on random data, against the same convolution in long double."""

import numpy as np
import scipy.fft

from bench import peers
from bench.report import Row, Run, progress, publish, size
from bench.timing import random, relative_error
from pac_array import convolve

CASES = [
    *((dtype, (2**k,)) for dtype in ("complex128", "complex64") for k in (10, 16, 20, 24)),
    *((dtype, (10**6,)) for dtype in ("float64", "float32")),
    ("float64", (1024, 1024)),
    ("complex128", (100_003,)),
]


def accuracy(run: Run) -> None:
    """Circular convolution by each engine, scipy.fft and FFTW."""
    if np.finfo(np.longdouble).eps >= np.finfo(float).eps:
        raise SystemExit("this platform's long double is no more precise than double")
    rows = [_row(*case) for case in progress(CASES[:1] if run.quick else CASES, "accuracy")]
    publish(run, "accuracy", rows, "circular, relative L2 error")


def _row(dtype: str, shape: tuple[int, ...]) -> Row:
    x, h = random(shape, dtype), random(shape, dtype, 1)

    def fft_convolve(fft: object, *arrays: np.ndarray) -> np.ndarray:
        y = fft.ifftn(fft.fftn(arrays[0]) * fft.fftn(arrays[1]))
        return y if x.dtype.kind == "c" else y.real

    exact = fft_convolve(scipy.fft, x.astype(np.clongdouble), h.astype(np.clongdouble))
    calls = {e: lambda e=e: convolve(x, h, "circular", engine=e) for e in ("simd", "portable")}
    calls["scipy.fft"] = lambda: fft_convolve(scipy.fft, x, h)
    if peers.installed("pyfftw"):
        calls["FFTW"] = lambda: fft_convolve(peers.installed("pyfftw.interfaces.numpy_fft"), x, h)
    errors = {name: relative_error(call(), exact) for name, call in calls.items()}
    return {"dtype": dtype, "shape": size(shape), **errors}
