"""Permutation-avoiding FFT convolution for every array library."""

import importlib
from typing import TYPE_CHECKING

from pac_array import nn as nn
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

# These modules are imported on first use, which shortens the start of every other program.
_LAZY_MODULES = ("ndimage", "reference", "signal")

if TYPE_CHECKING:
    from pac_array import ndimage as ndimage
    from pac_array import reference as reference
    from pac_array import signal as signal
else:

    def __getattr__(name):
        if name not in _LAZY_MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module(f"{__name__}.{name}")

    def __dir__():
        return sorted({*globals(), *_LAZY_MODULES})
