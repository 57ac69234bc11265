"""Solve laplacian(u) = f on a periodic cube, for many right-hand sides."""

import numpy as np

from pac_array import Convolver

SMALL, FULL = (24, 2), (96, 100)  # (points on a side, number of right-hand sides)


def inputs(size):
    """Return the right-hand sides f, and the exact solution u for the first of them.

    The solution is a smooth bump. Each f is the one before, shifted by one grid step.
    """
    n, count = size
    grid = np.meshgrid(*[2 * np.pi * np.arange(n) / n] * 3, sparse=True)
    u = np.exp(sum(map(np.sin, grid)))
    f = u * sum(np.cos(t) ** 2 - np.sin(t) for t in grid)
    return [np.roll(f, step, axis=0) for step in range(count)], u - u.mean()


def solve(sources, _):
    """Return u for each f. The eigenvalue of the Laplacian at wave vector k is -|k|^2."""
    n = len(sources[0])
    k = np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * 3, sparse=True)
    laplacian = Convolver.from_spectrum(-sum(c**2 for c in k), dtype=float)
    # `solve` drops the zero eigenvalue at k = 0, so each u has a mean of zero.
    return [laplacian.solve(f) for f in sources]


def check(potentials, _, exact):
    for step, u in enumerate(potentials):
        np.testing.assert_allclose(u, np.roll(exact, step, axis=0), atol=1e-9)


def pictures(potentials, sources, _):
    middle = len(sources[0]) // 4
    return {"source f": sources[0][middle], "potential u": potentials[0][middle]}
