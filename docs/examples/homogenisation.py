"""The effective conductivity of a periodic composite, by the scheme of Moulinec and Suquet.

The operators are real, so one complex field carries two loads: along each axis.
"""

import numpy as np

from pac_array import UnorderedFFT

SMALL, FULL = 32, 512  # points on a side
SOFT, STIFF, STEPS = 1.0, 4.0, 50


def inputs(n):
    """Return a laminate, and a disc in a matrix."""
    i, j = np.indices((n, n)) / n
    phases = i < 0.25, (i - 0.5) ** 2 + (j - 0.5) ** 2 < 0.1
    return [np.where(phase, STIFF, SOFT) for phase in phases]


def flux(conductivity):
    n, reference = len(conductivity), (SOFT + STIFF) / 2
    fft = UnorderedFFT((2, n, n), axes=(1, 2))
    waves = np.fft.fftfreq(n)
    waves[n // 2] = 0  # The Nyquist wave has no real derivative.
    xi = np.array(np.meshgrid(*(waves[order] for order in fft.indices), indexing="ij"))
    xi = xi / np.maximum(np.hypot(*xi), 1e-300) + 0j  # NumPy multiplies like dtypes fastest.
    contrast, load = 1 - conductivity / reference + 0j, np.array([1, 1j])
    gradient = load[:, None, None] * np.ones((n, n))
    for _ in range(STEPS):
        gradient *= contrast
        spectrum = fft.forward(gradient, out=gradient)
        spectrum *= xi  # Project on the gradients, in whatever order the waves lie.
        np.multiply(xi, spectrum[0] + spectrum[1], out=spectrum)
        spectrum[:, 0, 0] = load * n**2  # The mean is first in every order.
        gradient = fft.inverse(spectrum, out=spectrum)
    return conductivity * gradient


def solve(*composites):
    return [flux(conductivity) for conductivity in composites]


def check(fluxes, laminate, _):
    """Layers conduct by the harmonic mean across them, and by the arithmetic mean along them."""
    exact = [1 / np.mean(1 / laminate), 1j * np.mean(laminate)]
    np.testing.assert_allclose(fluxes[0].mean(axis=(1, 2)), exact, rtol=1e-9)


def pictures(fluxes, _, disc):
    return {"conductivity": disc, "flux under a vertical load": np.hypot(*fluxes[1].real)}
