"""Image filters: against OpenCV, and against the SciPy functions that ours stand in for."""

from functools import partial
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal

from bench.report import Ratio, Row, Run, progress, publish, size
from bench.timing import Runner, is_right, one_thread, race, random
from pac_array import convolve, signal
from pac_array import ndimage as ours

GREY = (1080, 1920)
RGB = (1080, 1920, 3)
VOLUME = (160, 192, 160)
SOBEL = np.outer([1, 2, 1], [-1, 0, 1]).astype("float32")


def image(shape: tuple[int, ...], dtype: str) -> Any:
    """Return noise that fills the range of a byte."""
    return (256 * np.random.default_rng(0).random(shape)).astype(dtype)


def _checked(runners: dict[str, Runner], seconds: float) -> dict[str, float]:
    """Race runners whose results agree: integers exactly, and floats to rounding."""
    first, *others = (run() for run in runners.values())
    for other in others:
        agrees = is_right if first.dtype.kind == "f" else np.array_equal
        if first.dtype != other.dtype or not agrees(first, other):
            raise SystemExit(f"{' and '.join(runners)} disagree, so nothing is timed")
    return race(runners, seconds)


@one_thread
def opencv(run: Run) -> None:
    """Gaussians, a box and Sobel's filter against OpenCV, and a volume against SciPy."""
    import cv2

    cv2.setNumThreads(1)
    rows = []
    plane = {"mode": "mirror", "axes": (0, 1)}

    def add(job: str, x: Any, calls: dict[str, Runner], peers: dict[str, Runner]) -> None:
        """Race our `calls` and the `peers`. Add a row for each call, against the fastest peer."""
        times = _checked(calls | peers, run.seconds / 2)
        peer = min(peers, key=times.__getitem__)
        for name in calls:
            rows.append(
                {
                    "job": job,
                    "x": size(x.shape),
                    "call": name,
                    "ours (ms)": 1e3 * times[name],
                    "peer": peer,
                    "fastest peer": Ratio(times[peer] / times[name]),
                }
            )

    for shape in progress([(40, 50, 3)] if run.quick else [GREY, RGB], "opencv"):
        x = image(shape, "float32")
        pixels = image(shape, "uint8")
        by_convolve = partial(convolve, x, mode="same", axes=(0, 1), boundary="reflect")
        for sigma in [1] if run.quick else [1, 2, 4, 8, 15]:
            taps = cv2.getGaussianKernel(8 * sigma + 1, sigma, cv2.CV_32F)
            calls = {
                "gaussian_filter": partial(ours.gaussian_filter, x, sigma, **plane),
                "convolve": partial(by_convolve, taps * taps.T),
            }
            peers = {
                "GaussianBlur": partial(cv2.GaussianBlur, x, (taps.size,) * 2, sigma),
                "sepFilter2D": partial(cv2.sepFilter2D, x, -1, taps, taps),
            }
            add(f"Gaussian, sigma {sigma}", x, calls, peers)
        calls = {
            "uniform_filter": partial(ours.uniform_filter, x, 15, **plane),
            "convolve": partial(by_convolve, np.full((15, 15), 1 / 225, "float32")),
        }
        add("box of 15^2", x, calls, {"blur": partial(cv2.blur, x, (15, 15))})
        calls = {"correlate": partial(ours.correlate, pixels, SOBEL, np.int16, **plane)}
        if pixels.ndim == 2:  # `sobel` would smooth across the channels too.
            calls["sobel"] = partial(ours.sobel, pixels, 1, np.int16, "mirror")
        add(
            "Sobel, uint8 into int16",
            x,
            calls,
            {"filter2D": partial(cv2.filter2D, pixels, cv2.CV_16S, SOBEL)},
        )
        add(
            "Sobel, uint8 into int16",
            x,
            calls,
            {"Sobel": partial(cv2.Sobel, pixels, cv2.CV_16S, 1, 0)},
        )
    x = image((9, 10, 20) if run.quick else VOLUME, "float32")
    for sigma in 1, 3:
        calls, peers = (
            {name: partial(module.gaussian_filter, x, sigma)}
            for name, module in [("gaussian_filter", ours), ("ndimage", scipy.ndimage)]
        )
        add(f"Gaussian, sigma {sigma}", x, calls, peers)
    publish(run, "opencv", rows, "float32 unless named, one thread; the peer's time over ours")


ROW = random(7, "float64")
SQUARE = random((5, 5), "float64")
PLANE = {"axes": (0, 1)}
# The arguments after the image, and the options, of each function.
CALLS: dict[str, tuple[tuple[Any, ...], dict[str, Any]]] = {
    "convolve": ((SQUARE,), PLANE),
    "correlate": ((SQUARE[:3, :3],), PLANE),
    "convolve1d": ((ROW, 0), {}),
    "correlate1d": ((ROW, 1), {}),
    "gaussian_filter": ((2,), PLANE),
    "gaussian_filter1d": ((2, 1), {}),
    "uniform_filter": ((9,), PLANE),
    "uniform_filter1d": ((9, 1), {}),
    "sobel": ((0,), {}),
    "prewitt": ((1,), {}),
    "laplace": ((), PLANE),
    "gaussian_laplace": ((2,), PLANE),
    "gaussian_gradient_magnitude": ((2,), PLANE),
    "convolve2d": ((SQUARE, "same"), {}),
    "correlate2d": ((SQUARE[:3, :3], "same", "symm"), {}),
}


def _ratio(name: str, x: Any, seconds: float) -> float:
    """Return SciPy's time divided by ours, for the function `name` on the image `x`."""
    arguments, options = CALLS[name]
    modules = (ours, scipy.ndimage)
    if name.endswith("2d"):
        arguments = (np.abs(3 * arguments[0]).astype(x.dtype), *arguments[1:])
        modules = (signal, scipy.signal)
    runners = (partial(getattr(module, name), x, *arguments, **options) for module in modules)
    times = _checked(dict(zip(("ours", "SciPy"), runners, strict=True)), seconds)
    return Ratio(times["SciPy"] / times["ours"])


@one_thread
def ndimage(run: Run) -> None:
    """Every drop-in for images against SciPy's own, in three dtypes."""
    rows = list[Row]()
    shapes = [(20, 30)] if run.quick else [(256, 256), GREY, RGB]
    dtypes = ["uint8"] if run.quick else ["uint8", "float32", "float64"]
    for name in progress(CALLS, "ndimage"):
        rows.append({"function": name})
        for shape in (shape for shape in shapes if len(shape) == 2 or not name.endswith("2d")):
            ratios = (_ratio(name, image(shape, dtype), run.seconds / 8) for dtype in dtypes)
            rows[-1][size(shape)] = " / ".join(map(str, ratios))
    publish(run, "ndimage", rows, f"one thread; SciPy's time over ours in {' / '.join(dtypes)}")
