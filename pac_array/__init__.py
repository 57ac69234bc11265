"""Permutation-avoiding FFT convolution for every array library."""

from pac_array._api.convolve import clear_caches, convolve, correlate
from pac_array._api.convolver import Convolver

__version__ = "0.1.0"

__all__ = ["Convolver", "clear_caches", "convolve", "correlate"]
