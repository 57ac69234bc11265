"""The effective conductivity of a periodic composite, by the scheme of Moulinec and Suquet."""

import numpy as np

from pac_array import Convolver

# Points on a side. They are odd, because the Nyquist wave of an even grid has no real derivative.
SMALL, FULL = 27, 405
# The conductivities of the two materials, and the number of iterations.
SOFT, STIFF, STEPS = 1.0, 4.0, 50


def inputs(n):
    """Return the conductivities of two composites: a laminate, and a disc in another material."""
    i, j = np.indices((n, n)) / n
    phases = i < 0.25, (i - 0.5) ** 2 + (j - 0.5) ** 2 < 0.1
    return [np.where(phase, STIFF, SOFT) for phase in phases]


def green(n):
    """Return the Green operator, which projects a vector field onto the gradient fields.

    It is a 2 x 2 matrix of filters. At the frequency xi, that matrix is xi xi^T / |xi|^2.
    """
    xi = np.array(np.meshgrid(*[np.fft.fftfreq(n)] * 2, indexing="ij"))
    xi /= np.maximum(np.hypot(*xi), 1e-300)
    return Convolver.from_spectrum(
        xi[:, None] * xi, axes=(2, 3), sum_axes=1, shape=(2, n, n), dtype=float
    )


def flux(project, conductivity, load):
    """Return the flux for the mean gradient `load`. `project` is the Green operator."""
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
    """Check the effective conductivity of the laminate.

    It is the harmonic mean across the layers, and the arithmetic mean along them.
    """
    exact = np.diag([1 / np.mean(1 / laminate), np.mean(laminate)])
    np.testing.assert_allclose(fluxes[0].mean(axis=(2, 3)), exact, rtol=1e-9, atol=1e-12)


def pictures(fluxes, _, disc):
    return {"conductivity": disc, "flux under a vertical load": np.hypot(*fluxes[1, 0])}
