"""Gaussian-process regression on a grid, by conjugate gradients.

The covariance of two points depends only on their offset. So the covariance matrix is Toeplitz, and
multiplying by it is a convolution in mode "same", which an FFT computes as a larger circular one.
"""

import numpy as np
from scipy.sparse.linalg import cg

from pac_array import Convolver

SMALL, FULL = 24, 400  # points on a side
# The length scale of the covariance in grid steps, and the standard deviation of the noise.
LENGTH, NOISE = 10.0, 1.0


def covariance(rows, columns):
    """Return the Matern 3/2 covariance of two points that are `rows` and `columns` apart."""
    r = np.sqrt(3 * (rows**2 + columns**2)) / LENGTH
    return (1 + r) * np.exp(-r)


def inputs(n):
    """Return noisy observations of a smooth field on an n x n grid."""
    i, j = np.ogrid[:n, :n]
    field = np.sin(i / 17) * np.cos(j / 11 + i / 40)
    return (field + NOISE * np.random.default_rng(0).standard_normal((n, n)),)


def solve(observed):
    """Solve (covariance + NOISE^2 I) weights = observed, and return the posterior mean."""
    n = len(observed)
    kernel = covariance(*np.ogrid[1 - n : n, 1 - n : n])
    kernel[n - 1, n - 1] += NOISE**2
    system = Convolver(kernel, observed.shape, "same").as_linear_operator()
    weights, _ = cg(system, observed.ravel(), rtol=1e-9)
    return observed - NOISE**2 * weights.reshape(n, n)  # This equals covariance @ weights.


def check(mean, observed):
    """Check that the mean equals covariance @ weights, by direct sums at about 500 points."""
    weights, (i, j) = (observed - mean) / NOISE**2, np.indices(mean.shape)
    for a, b in list(np.ndindex(mean.shape))[:: max(1, mean.size // 500)]:
        assert abs(np.sum(covariance(i - a, j - b) * weights) - mean[a, b]) < 1e-7


def pictures(mean, observed):
    return {"observed": observed, "posterior mean": mean}
