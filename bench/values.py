"""The cost of NaNs in the data, of `rtol`, and of matching SciPy's accuracy in the drop-ins."""

from functools import partial

import numpy as np
import scipy.signal
from skimage import data

from bench.oneshot import Case
from bench.report import Row, Run, against_peers, over, progress, publish
from bench.timing import is_right, one_thread, race, random
from pac_array import convolve, signal

HOLED = [
    Case(dtype, x, h, "same")
    for x, h in [
        ((2048,) * 2, (9, 9)),
        ((2048,) * 2, (33, 33)),
        ((10**6,), (5,)),
        ((10**6,), (1025,)),
    ]
    for dtype in ("float32", "float64")
]
FEW = 5


def bell(shape: tuple[int, ...], dtype: str) -> np.ndarray:
    """Return a Gaussian filter of sum 1. It is tilted, so that it is no outer product."""
    axes = np.meshgrid(*(np.linspace(-3, 3, n) for n in shape), indexing="ij")
    h = np.exp(-0.45 * sum(axis**2 for axis in axes) - 0.05 * sum(axes) ** 2)
    return (h / h.sum()).astype(dtype)


def _holed(x: np.ndarray, count: int) -> np.ndarray:
    """Return a copy of `x` with `count` NaNs at random positions."""
    x = x.copy()
    x.flat[np.random.default_rng(0).choice(x.size, count, replace=False)] = np.nan
    return x


def missing(run: Run) -> None:
    """Calls on data with NaNs, against the same call on clean data."""
    cases = [Case("float32", (99, 99), (17, 17), "same")] if run.quick else HOLED
    rows = [case.label() | _missing_row(run, case) for case in progress(cases, "missing")]
    publish(run, "missing", rows, "one call, one thread; time over that on clean data")


def _missing_row(run: Run, case: Case) -> Row:
    """Check and time "propagate" and "omit" with a few NaNs and with 1 % of NaNs."""
    x, h = random(case.x, case.dtype), bell(case.h, case.dtype)
    few = _holed(x, FEW)
    many = _holed(x, x.size // 100)
    call = partial(convolve, workers=1)
    runners = {
        "clean": lambda: call(x, h, "same"),
        f"{FEW} NaNs": lambda: call(few, h, "same"),
        "1 % NaNs": lambda: call(many, h, "same"),
        f"omit {FEW}": lambda: call(few, h, "same", nan_policy="omit"),
        "omit 1 %": lambda: call(many, h, "same", nan_policy="omit"),
    }
    for holes, names in [(few, list(runners)[1::2]), (many, list(runners)[2::2])]:
        peer = partial(scipy.signal.fftconvolve, mode="same")
        is_nan = np.isnan(holes) * 1.0
        total = peer(np.nan_to_num(holes), h * 1.0)
        reached = peer(is_nan, np.ones(h.shape)) > 0.5
        propagated, omitted = (runners[name]() for name in names)
        expected = (total / (1 - peer(is_nan, h))).astype(x.dtype)
        if (np.isnan(propagated) != reached).any() or not is_right(omitted, expected):
            raise SystemExit(f"a wrong result for {case}")
        np.testing.assert_allclose(
            propagated[~reached], total[~reached], atol=100 * np.finfo(x.dtype).eps
        )
    times = race(runners, run.seconds)
    return {"clean (ms)": 1e3 * times["clean"], **over(times, "clean")}


def rtol(run: Run) -> None:
    """Calls with ``rtol=1e-8`` against the default call."""
    n, side = (10**4, 1) if run.quick else (10**6, 4)
    noise = random(n, "float64")
    image = random((512 * side,) * 2, "float64")
    photos = {"camera": data.camera() * 1.0, "astronaut": data.astronaut().mean(2)}
    jobs = {
        **{f"noise by {k:,} taps": (noise, random(k, "float64", 1)) for k in (65, 1025, n // 2)},
        **{f"noise image by {k}^2": (image, random((k, k), "float64", 1)) for k in (9, 33)},
        **{
            f"{name} by {k}^2": (np.tile(photo, (side, side)), bell((k, k), "float64"))
            for name, photo in photos.items()
            for k in (9, 33)
        },
        "camera alone by 33^2": (photos["camera"], bell((33, 33), "float64")),
        "noise volume by 15^3": (random((32 * side,) * 3, "f8"), random((15,) * 3, "f8", 1)),
        "half zeros by 1,025 taps": (noise * (np.arange(n) < n // 2), bell((1025,), "float64")),
        "one 1e300 by 33^2": (np.where(image == image.max(), 1e300, image), bell((33, 33), "f8")),
        "300 decades by 1,025 taps": (
            10 ** (-300 * np.abs(noise[: n // 100].repeat(100)) / 4),
            bell((1025,), "f8"),
        ),
    }
    rows = [{"job": name} | _rtol_row(run, *jobs[name]) for name in progress(jobs, "rtol")]
    publish(run, "rtol", rows, "float64, same, one thread; time over the default call's")


def _rtol_row(run: Run, x: np.ndarray, h: np.ndarray) -> Row:
    """Check `rtol` on 200 random outputs and on the 200 smallest, and then time it."""
    call = partial(convolve, x, h, "same", workers=1)
    y = call(rtol=1e-8)
    padded = np.pad(x, [(k // 2, (k - 1) // 2) for k in h.shape])
    for flat in [*np.random.default_rng(0).choice(y.size, 200), *np.argsort(np.abs(y), None)[:200]]:
        index = np.unravel_index(flat, y.shape)
        window = tuple(slice(i, i + k) for i, k in zip(index, h.shape, strict=True))
        terms = padded[window] * np.flip(h)
        if not abs(y[index] - terms.sum()) <= 1e-8 * np.abs(terms).sum():
            raise SystemExit(f"a wrong result for shapes {x.shape} and {h.shape}")
    times = race({"default": call, "rtol": partial(call, rtol=1e-8)}, run.seconds)
    return {"default (ms)": 1e3 * times["default"], **over(times, "default")}


SUMMED = [
    Case("float64", (100,), (5,), "full"),
    Case("float64", (301,), (301,), "full"),
    Case("float64", (2000,), (2000,), "full"),
    Case("float32", (2000,), (2000,), "full"),
    Case("complex128", (2000,), (2000,), "same"),
    Case("float64", (20_000,), (400,), "same"),
    Case("float64", (10**6,), (400,), "same"),
    Case("float64", (10**5,), (10**5 - 100,), "valid"),
    Case("float64", (10**5,), (10**5 - 10,), "valid"),
    Case("float64", (10**6,), (10**6,), "valid"),
    Case("complex64", (10**4,), (10**4,), "valid"),
    Case("float64", (20, 20), (3, 3), "same"),
    Case("float64", (1000, 1000), (2, 2), "same"),
    Case("float64", (300, 300), (300, 300), "valid"),
]


def summed(run: Run) -> None:
    """Time `pac_array.signal.convolve` on calls that `scipy.signal.convolve` sums directly."""
    rows = []
    for case in progress(SUMMED[:2] if run.quick else SUMMED, "summed"):
        x, h = case.arrays()
        assert scipy.signal.choose_conv_method(x, h, case.mode) == "direct", case
        calls = {"ours": signal.convolve, "scipy": scipy.signal.convolve}
        runners = {name: partial(call, x, h, case.mode) for name, call in calls.items()}
        with one_thread:
            rows.append(
                case.label() | against_peers(race(runners, run.seconds, runners["scipy"]()))
            )
    publish(run, "summed", rows, "one thread; scipy.signal.convolve's time over ours")
