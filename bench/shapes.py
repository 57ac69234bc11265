"""Awkward shapes and layouts, against the peers and against our own time on easy ones."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, signal

from bench import peers
from bench.circular import NOTE, contest, operands
from bench.oneshot import Case, measure
from bench.report import Ratio, Row, Run, against_peers, progress, publish, size
from bench.timing import Runner, is_right, race, random
from pac_array import Convolver, convolve
from pac_array._engines.simd.runtime.memory import aligned_copy, aligned_empty

FLOATS = ("float32", "float64", "complex64", "complex128")
# Each shape with a neighbour whose last axis fills whole vectors.
ODD = {
    (45,) * 3: (48,) * 3,
    (75,) * 3: (80,) * 3,
    (125, 125): (120, 128),
    (225, 225): (225, 224),
    (250, 250): (250, 256),
    (625, 625): (625, 640),
    (3**8,): (6400,),
}
PRIMES = [(255, 255), (1023, 1023), (1025, 1025), (1009, 1009), (101,) * 3, (127,) * 3]


class Call(NamedTuple):
    """The arguments of one of our calls. `x` and `h` are shapes, and `order` is the layout of x."""

    x: tuple[int, ...]
    h: tuple[int, ...]
    mode: str
    axes: tuple[int, ...] | None = None
    order: str = "C"
    widened: bool = False
    """Whether the data is made complex, in the precision of the row's dtype."""

    def runner(self, dtype: str) -> Runner:
        """Return the call, once its result is checked. A circular one is prepared."""
        data_dtype = np.result_type(dtype, np.complex64).name if self.widened else dtype
        x, h = aligned_copy(random(self.x, data_dtype), data_dtype), random(self.h, data_dtype, 1)
        x = np.asarray(x, order=self.order)
        if self.mode == "circular":
            out = aligned_empty(self.x, data_dtype)
            expected = _circular(x, h, self.axes)
            prepared = Convolver(h, self.x, self.mode, axes=self.axes, workers=1)
            run = functools.partial(prepared, x, out=out)
        else:
            expected = signal.fftconvolve(x, h, self.mode, self.axes)
            run = functools.partial(convolve, x, h, self.mode, axes=self.axes, workers=1)
        if not is_right(run(), expected):
            raise SystemExit(f"{self} gave a wrong result, so nothing is timed")
        return run


def _circular(x: Any, h: Any, axes: tuple[int, ...] | None) -> Any:
    y = fft.ifftn(fft.fftn(x, axes=axes) * fft.fftn(h, axes=axes), axes=axes)
    return y if x.dtype.kind == "c" else y.real


class Contrast(NamedTuple):
    """An awkward call and an easy one. If `by_sample`, each time is divided by the size of x."""

    name: str
    awkward: Call
    easy: Call
    by_sample: bool = True


def _fortran(x: tuple[int, ...], h: tuple[int, ...]) -> Contrast:
    """Contrast Fortran order with C order."""
    name = f"Fortran over C order, {size(x)} by {size(h)}"
    return Contrast(name, Call(x, h, "same", order="F"), Call(x, h, "same"))


def _batch_last(x: tuple[int, ...], h: tuple[int, ...], batch: int, mode: str) -> Contrast:
    """Contrast a batch along the last axis with the same batch along the first."""
    axes = tuple(range(len(x) + 1))
    last = Call((*x, batch), (*h, 1), mode, axes[:-1])
    name = f"batch of {batch} last over first, {size(x)} by {size(h)}, {mode}"
    return Contrast(name, last, Call((batch, *x), (1, *h), mode, axes[1:]))


def _real(shape: tuple[int, ...]) -> Contrast:
    """Contrast real data with complex data of the same shape."""
    call = Call(shape, shape, "circular")
    return Contrast(f"real over complex, circular {size(shape)}", call, call._replace(widened=True))


CONTRASTS = [
    Contrast(
        "10,000 images of 28^2 over one of 2800^2, by 3^2",
        Call((10_000, 28, 28), (1, 3, 3), "same", (1, 2)),
        Call((2800, 2800), (3, 3), "same"),
    ),
    _batch_last((225, 224), (225, 224), 4, "circular"),
    _batch_last((1080, 1920), (21, 21), 3, "same"),
    _fortran((1080, 1920), (5, 5)),
    _fortran((160, 192, 160), (9, 9, 9)),
    Contrast(
        "stereo over one complex signal, 2^21 by 63",
        Call((2**21, 2), (63, 1), "same", (0,)),
        Call((2**21,), (63,), "same", widened=True),
        by_sample=False,
    ),
    *map(_real, [(1024, 1024), (128,) * 3, (256,) * 3]),
]
SHORT_ROWS = Case("float32", (100_000, 32), (1, 5), "same", -1)


def _against_peers(run: Run, shape: tuple[int, ...], dtype: str) -> Row:
    runners = contest(*operands(shape, dtype))
    times = peers.best_setups(race(runners, run.seconds / 2, runners["scipy.fft"]()))
    return {"dtype": dtype, "shape": size(shape), **against_peers(times)}


def _ratio(run: Run, contrast: Contrast, dtype: str) -> float:
    """Return the time of the awkward call divided by that of the easy one."""
    _, awkward, easy, by_sample = contrast
    times = race({"awkward": awkward.runner(dtype), "easy": easy.runner(dtype)}, run.seconds / 2)
    samples = math.prod(awkward.x) / math.prod(easy.x) if by_sample else 1
    return Ratio(times["awkward"] / times["easy"] / samples)


def odd(run: Run) -> None:
    """Circular lengths of small factors, whose last axis does not fill whole vectors."""
    rows = []
    for shape, even in progress([((25, 27), (24, 32))] if run.quick else ODD.items(), "odd"):
        contrast = Contrast("", *(Call(sides, sides, "circular") for sides in (shape, even)))
        for dtype in FLOATS[: 1 if run.quick else None]:
            neighbour = {"neighbour": size(even), "over it": _ratio(run, contrast, dtype)}
            rows.append(_against_peers(run, shape, dtype) | neighbour)
    publish(run, "odd", rows, f"{NOTE}; and the time of a point over that on an even neighbour")


def primes(run: Run) -> None:
    """Circular lengths with a prime factor above 13."""
    cases = [((23, 34), "float64")] if run.quick else itertools.product(PRIMES, FLOATS)
    publish(run, "primes", [_against_peers(run, *case) for case in progress(cases, "primes")], NOTE)


def layouts(run: Run) -> None:
    """Short rows, narrow batches, Fortran order and real data."""
    rows = []
    for contrast in progress([_fortran((40, 50), (3, 3))] if run.quick else CONTRASTS, "layouts"):
        dtypes = FLOATS[: 2 if contrast.easy.widened else None]
        rows.append({"ours": contrast.name} | {d: _ratio(run, contrast, d) for d in dtypes})
    publish(
        run, "layouts", rows, "one thread; our time on an awkward call over ours on an easy one"
    )
    case = SHORT_ROWS._replace(x=(100, 32)) if run.quick else SHORT_ROWS
    cases = [case._replace(dtype=dtype) for dtype in FLOATS]
    rows = [variant.label() | against_peers(measure(variant, run.seconds)) for variant in cases]
    publish(run, "rows", rows, "many short rows, one thread; each peer's time over ours")
