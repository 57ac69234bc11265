"""Gaussian-process regression on a grid, by conjugate gradients.

A stationary covariance is a Toeplitz matrix, and mode "same" embeds it in a circulant one.
"""

import numpy as np
from scipy.sparse.linalg import cg

from pac_array import Convolver

SMALL, FULL = 24, 400  # points on a side
LENGTH, NOISE = 10.0, 1.0  # The covariance's length in grid steps, and the deviation of the noise.


def covariance(rows, columns):
    r = np.sqrt(3 * (rows**2 + columns**2)) / LENGTH
    return (1 + r) * np.exp(-r)  # Matern 3/2


def inputs(n):
    i, j = np.ogrid[:n, :n]
    field = np.sin(i / 17) * np.cos(j / 11 + i / 40)
    return (field + NOISE * np.random.default_rng(0).standard_normal((n, n)),)


def solve(observed):
    n = len(observed)
    kernel = covariance(*np.ogrid[1 - n : n, 1 - n : n])
    kernel[n - 1, n - 1] += NOISE**2
    system = Convolver(kernel, observed.shape, "same").as_linear_operator()
    weights, _ = cg(system, observed.ravel(), rtol=1e-9)
    return observed - NOISE**2 * weights.reshape(n, n)  # The posterior mean.


def check(mean, observed):
    """The mean is the covariance times the weights. Sum that directly, at some 500 points."""
    weights, (i, j) = (observed - mean) / NOISE**2, np.indices(mean.shape)
    for a, b in list(np.ndindex(mean.shape))[:: max(1, mean.size // 500)]:
        assert abs(np.sum(covariance(i - a, j - b) * weights) - mean[a, b]) < 1e-7


def pictures(mean, observed):
    return {"observed": observed, "posterior mean": mean}
