"""The transforms on their own."""

import contextlib

import scipy.fft

from bench import peers
from bench.report import Row, Run, against_peers, over, progress, publish, size
from bench.timing import race, random
from pac_array import UnorderedFFT, fftn
from pac_array._engines.simd.runtime.memory import aligned_copy, aligned_empty
from pac_array._transforms.ordered import ALGORITHMS


def unordered(run: Run) -> None:
    """Race a forward and inverse `UnorderedFFT` against each peer's ordered transforms."""
    shapes = [(2**12,)] if run.quick else [(2**20,), (1024, 1024), (128,) * 3]
    rows = [_pair_row(run, shape) for shape in progress(shapes, "unordered")]
    publish(run, "unordered", rows, "complex128, out given, one thread; each peer's time over ours")


def _pair_row(run: Run, shape: tuple[int, ...]) -> Row:
    x = aligned_copy(random(shape, "complex128"), complex)
    out = aligned_empty(shape, complex)
    ours = UnorderedFFT(shape, workers=1)
    runners = {"ours": lambda: ours.inverse(ours.forward(x, out=out), out=out)}
    gains = {"ours": 1}
    for name, pair in peers.pairs(x, out).items():  # A peer's inverse may stay unscaled.
        runners[name] = lambda p=pair: p.backward(p.forward())
        gains[name] = pair.gain
    times = race(runners, run.seconds, x, gains)
    return {"shape": size(shape), **against_peers(peers.best_setups(times))}


LENGTHS = [
    2**16,
    2**20,
    720_720,
    101,
    257,
    12_289,
    65_537,
    786_433,
    100_003,
    17 * 2**14,
    101 * 2**10,
]


def algorithms(run: Run) -> None:
    """`fftn` by every algorithm that fits a length."""
    rows = [_algorithms_row(run, n) for n in progress([60, 61] if run.quick else LENGTHS, "fftn")]
    publish(run, "algorithms", rows, "complex128, one thread; each time over that of 'auto'")


def _algorithms_row(run: Run, n: int) -> Row:
    x = random(n, "complex128")
    runners = {}
    for name in ALGORITHMS:
        with contextlib.suppress(ValueError):
            fftn(x, algorithm=name)
            runners[name] = lambda name=name: fftn(x, algorithm=name, workers=1)
    times = race({**runners, "scipy.fft": lambda: scipy.fft.fft(x)}, run.seconds, scipy.fft.fft(x))
    return {"n": size(n), "auto (ms)": 1e3 * times["auto"], **over(times, "auto")}
