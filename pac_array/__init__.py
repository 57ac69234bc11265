"""Permutation-avoiding FFT convolution for every array library."""

from pac_array import ndimage as ndimage
from pac_array import nn as nn
from pac_array import reference as reference
from pac_array import signal as signal
from pac_array._api.convolve import clear_caches, convolve, correlate
from pac_array._api.convolver import Convolver
from pac_array._api.stream import StreamingConvolver
from pac_array._api.transforms import UnorderedFFT, digit_reversal, fftn, ifftn

__version__ = "0.1.0"

__all__ = [
    "Convolver",
    "StreamingConvolver",
    "UnorderedFFT",
    "clear_caches",
    "convolve",
    "correlate",
    "digit_reversal",
    "fftn",
    "ifftn",
]

# Pickles name a class by its module, and only the public one is promised to stay.
Convolver.__module__ = StreamingConvolver.__module__ = __name__
