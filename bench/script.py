"""A user's script: convolve arrays whose shapes never repeat, and print the time of each call.

It imports only NumPy and the library under test. ``bench.fresh`` starts it and checks its results.
"""

import sys
import time

import numpy as np

# The number of axes, and the range of the sides of x and of h.
LOOPS = {
    "short": (1, (100, 1000), (3, 100)),
    "signals": (1, (500, 50_000), (3, 500)),
    "icons": (2, (10, 30), (3, 9)),
    "images": (2, (30, 300), (3, 30)),
    "volumes": (3, (10, 50), (3, 9)),
}


def inputs(loop: str, dtype: str, count: int):
    """Yield x and h for each call."""
    ndim, sides, taps = LOOPS[loop]
    rng = np.random.default_rng(0)
    data = rng.standard_normal(2 * sides[1] ** ndim)
    data = (data.view(complex) if dtype.startswith("c") else data).astype(dtype)
    for _ in range(count):
        shapes = (rng.integers(*limits, ndim, endpoint=True) for limits in (sides, taps))
        yield [data[: shape.prod()].reshape(shape) for shape in shapes]


def main(library: str, loop: str, dtype: str, count: str, results: str = "") -> None:
    """Run one loop, and keep its results in a file if one is named."""
    if library == "scipy":
        from scipy.signal import convolve
    else:
        from pac_array import convolve
    seconds = []
    kept = []
    for x, h in inputs(loop, dtype, int(count)):
        start = time.perf_counter()
        y = convolve(x, h, "same")
        seconds.append(time.perf_counter() - start)
        kept += [y] if results else []
    if results:
        np.savez(results, *kept)
    print(*seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
