"""Permutation-avoiding FFT convolution for every array library."""

import importlib
from types import ModuleType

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

_DROP_INS = ("nn", "signal")


def __getattr__(name: str) -> ModuleType:
    """Import a module of drop-ins when it is first used."""
    if name not in _DROP_INS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_DROP_INS})
