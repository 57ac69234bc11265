"""The effective conductivity of a periodic composite, by the scheme of Moulinec and Suquet."""

import numpy as np

from pac_array import Convolver

SMALL, FULL = 27, 405  # points on a side: odd, since a Nyquist wave has no real derivative
SOFT, STIFF, STEPS = 1.0, 4.0, 50


def inputs(n):
    """Return a laminate, and a disc in a matrix."""
    i, j = np.indices((n, n)) / n
    phases = i < 0.25, (i - 0.5) ** 2 + (j - 0.5) ** 2 < 0.1
    return [np.where(phase, STIFF, SOFT) for phase in phases]


def green(n):
    """Return the projection of a vector field on the gradients: a 2 x 2 matrix of filters."""
    xi = np.array(np.meshgrid(*[np.fft.fftfreq(n)] * 2, indexing="ij"))
    xi /= np.maximum(np.hypot(*xi), 1e-300)
    return Convolver.from_spectrum(
        xi[:, None] * xi, axes=(2, 3), sum_axes=1, shape=(2, n, n), dtype=float
    )


def flux(project, conductivity, load):
    contrast, load = 1 - 2 * conductivity / (SOFT + STIFF), load[:, None, None]
    gradient = load * np.ones_like(contrast)
    polarisation = np.empty_like(gradient)
    for _ in range(STEPS):
        np.multiply(contrast, gradient, out=polarisation)
        gradient = project(polarisation, out=gradient)
        gradient += load
    return conductivity * gradient


def solve(*composites):
    """Return the flux in each composite, under a unit load along each axis."""
    project = green(len(composites[0]))
    return np.array([[flux(project, one, load) for load in np.eye(2)] for one in composites])


def check(fluxes, laminate, _):
    """Layers conduct by the harmonic mean across them, and by the arithmetic mean along them."""
    exact = np.diag([1 / np.mean(1 / laminate), np.mean(laminate)])
    np.testing.assert_allclose(fluxes[0].mean(axis=(2, 3)), exact, rtol=1e-9, atol=1e-12)


def pictures(fluxes, _, disc):
    return {"conductivity": disc, "flux under a vertical load": np.hypot(*fluxes[1, 0])}
