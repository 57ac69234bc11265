"""`convolve` with its defaults against whichever of the usual calls is best."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal

from bench.peers import installed
from bench.report import Row, Run, against_peers, progress, publish, size
from bench.timing import Runner, race, random
from pac_array import convolve


class Case(NamedTuple):
    """The arguments of one call. `x` and `h` are shapes."""

    dtype: str
    x: tuple[int, ...]
    h: tuple[int, ...]
    mode: str
    axes: int | tuple[int, ...] | None = None

    def arrays(self) -> tuple[Any, Any]:
        """Return random inputs."""
        return random(self.x, self.dtype), random(self.h, self.dtype, 1)

    def label(self) -> Row:
        """Return the cells that name the case."""
        mode = self.mode + ("" if self.axes is None else f", axes={self.axes}")
        return {"dtype": self.dtype, "x": size(self.x), "h": size(self.h), "mode": mode}


CASES = [
    Case("float64", (2**19,), (2**19,), "full"),
    Case("float64", (1_000_003,), (250_007,), "full"),
    *(Case("float64", (2**22,), (taps,), "same") for taps in (1025, 65, 9)),
    Case("float64", (1664,), (65,), "full"),
    *(Case("float32", (2048, 2048), (taps, taps), "same") for taps in (31, 5)),
    Case("float64", (512, 512), (512, 512), "full"),
    Case("float32", (128,) * 3, (15,) * 3, "same"),
    Case("float32", (256, 16384), (256, 16384), "full", -1),
]
QUICK = [CASES[5], Case("float32", (200, 200), (9, 9), "same")]

# np.convolve is left out where its direct sum would take seconds, and could not win.
DIRECT_PRODUCTS = 5e9
# scipy.ndimage is left out above this many taps, because its sum is not vectorised.
NDIMAGE_TAPS = 50


def usual_calls(case: Case, x: Any, h: Any) -> dict[str, Runner]:
    """Return the peers that apply to a case."""
    calls = {
        "fftconvolve": lambda: signal.fftconvolve(x, h, case.mode, case.axes),
        "oaconvolve": lambda: signal.oaconvolve(x, h, case.mode, case.axes),
    }
    if x.ndim == 1 and h.size <= x.size and x.size * h.size < DIRECT_PRODUCTS:
        calls["np.convolve"] = lambda: np.convolve(x, h, case.mode)
    axes = np.arange(x.ndim) if case.axes is None else np.atleast_1d(case.axes) % x.ndim
    if case.mode != "same" or h.size != math.prod(h.shape[axis] for axis in axes):
        return calls
    if h.size <= NDIMAGE_TAPS:
        origin = [n % 2 - 1 for n in h.shape]
        calls["ndimage"] = lambda: ndimage.convolve(x, h, mode="constant", origin=origin)
    cv2 = installed("cv2")
    channels = x.ndim == 3 and h.shape[2] == 1 and x.shape[2] <= 4
    if cv2 and x.dtype.kind == "f" and (x.ndim <= 2 or channels):
        cv2.setNumThreads(1)
        image = np.atleast_2d(x)
        flipped = np.atleast_2d(np.flip(h[..., 0] if channels else h)).copy()
        calls["cv2.filter2D"] = lambda: cv2.filter2D(
            image, -1, flipped, borderType=cv2.BORDER_CONSTANT
        ).reshape(x.shape)
    return calls


def measure(
    case: Case, seconds: float, arrange: Callable[[Any], Any] = np.asarray
) -> dict[str, float]:
    """Race `convolve` against the peers on one case. `arrange` lays x out in memory."""
    x, h = case.arrays()
    x = arrange(x)
    calls = usual_calls(case, x, h)
    ours = {"ours": lambda: convolve(x, h, case.mode, axes=case.axes, workers=1)}
    return race(ours | calls, seconds, calls["fftconvolve"]())


def oneshot(run: Run) -> None:
    """One call, with nothing prepared."""
    cases = progress(QUICK if run.quick else CASES, "oneshot")
    rows = [case.label() | against_peers(measure(case, run.seconds)) for case in cases]
    publish(run, "oneshot", rows, "one call, one thread; each peer's time over ours")
