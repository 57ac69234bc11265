"""Our classes as one would write them on scipy.fft, with spectra stored and real transforms."""

import math
from typing import Any

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator


class Convolver:
    """A stand-in for `pac_array.Convolver` on real data, in mode "same" or from a spectrum."""

    def __init__(self, h: Any, shape: tuple[int, ...], mode: str) -> None:
        assert mode == "same"
        centres = [(k - 1) // 2 for k in h.shape]
        needed = [max(n + k - 1 - c, k) for n, k, c in zip(shape, h.shape, centres, strict=True)]
        self._shape = shape
        self._padded = [scipy.fft.next_fast_len(n, True) for n in needed]
        padded = np.pad(h, [(0, n - k) for n, k in zip(self._padded, h.shape, strict=True)])
        self._spectrum = scipy.fft.rfftn(np.roll(padded, np.negative(centres), range(h.ndim)))
        self._conjugate = self._spectrum.conj()

    @classmethod
    def from_spectrum(
        cls, spectrum: Any, dtype: Any, axes: Any = None, sum_axes: Any = None, shape: Any = None
    ) -> "Convolver":
        """Return a convolver that supports only `solve`, or only calls if `sum_axes` is given."""
        convolver = cls.__new__(cls)
        half = spectrum[..., : spectrum.shape[-1] // 2 + 1]
        convolver._shape = convolver._padded = (
            spectrum.shape[-len(axes) :] if axes else spectrum.shape
        )
        if sum_axes is None:
            convolver._inverse = np.divide(1, half, out=np.zeros_like(half), where=half != 0)
        else:
            convolver._spectrum = half.astype(complex)  # NumPy multiplies like dtypes fastest.
        return convolver

    def _times(self, factor: Any, x: Any) -> Any:
        """Multiply the spectrum of `x` by `factor`, transform back, and crop the padding."""
        axes = range(-len(self._padded), 0)
        spectrum = scipy.fft.rfftn(x, self._padded, axes)
        if factor.ndim == spectrum.ndim:
            spectrum *= factor
        else:  # A matrix of filters. This is quicker than einsum.
            terms = spectrum
            spectrum = factor[:, 0] * spectrum[0]
            for row, column in np.ndindex(len(factor), len(terms) - 1):
                spectrum[row] += factor[row, column + 1] * terms[column + 1]
        y = scipy.fft.irfftn(spectrum, self._padded, axes, overwrite_x=True)
        return y[(..., *map(slice, self._shape))]

    def __call__(self, x: Any, out: Any = None) -> Any:
        return self._times(self._spectrum, x)

    def adjoint(self, y: Any) -> Any:
        return self._times(self._conjugate, y)

    def solve(self, y: Any) -> Any:
        return self._times(self._inverse, y)

    def as_linear_operator(self) -> LinearOperator:
        n = math.prod(self._shape)
        return LinearOperator((n, n), lambda x: self(x.reshape(self._shape)).ravel(), dtype=float)


class StreamingConvolver:
    """Uniformly partitioned overlap-save. Every chunk must have `block_size` samples.

    The delay line holds each past spectrum twice, so that the latest ones are always one slice.
    Arrays have two axes, and every filter has the shape of the first.
    """

    def __init__(self, h: Any, block_size: int, axis: int = -1) -> None:
        self._block = block_size
        self._axis = axis
        self._taps = h.shape[axis]
        self._now = 0
        self._spectra = self._old_spectra = self._transformed(h)
        self._fade_weights = np.empty(0, h.dtype)  # Of the new filter, for the outputs to come.
        channels, frequencies, count = self._spectra.shape
        self._delay_line = np.zeros((channels, frequencies, 2 * count), self._spectra.dtype)
        self._window = np.zeros((channels, 2 * block_size), h.dtype)

    def _transformed(self, h: Any) -> Any:
        h = h.swapaxes(self._axis, -1)
        parts = np.pad(h, [(0, 0), (0, -self._taps % self._block)]).reshape(len(h), -1, self._block)
        spectra = scipy.fft.rfft(parts, 2 * self._block).transpose(0, 2, 1)
        return np.ascontiguousarray(spectra.conj())  # `vecdot` conjugates them back.

    def set_filter(self, h: Any, fade: int) -> None:
        """Start a fade of a whole number of blocks. An earlier one must have ended."""
        self._old_spectra, self._spectra = self._spectra, self._transformed(h)
        self._fade_weights = np.arange(1, fade + 1, dtype=h.dtype) / fade

    def process(self, chunk: Any) -> Any:
        block = self._block
        count = self._spectra.shape[-1]
        self._window[:, :block] = self._window[:, block:]
        self._window[:, block:] = chunk.swapaxes(self._axis, -1)
        self._now = (self._now - 1) % count
        self._delay_line[..., self._now :: count] = scipy.fft.rfft(self._window)[..., None]
        latest = self._delay_line[..., self._now : self._now + count]
        y = scipy.fft.irfft(np.vecdot(self._spectra, latest))[:, block:]
        if len(self._fade_weights):
            old = scipy.fft.irfft(np.vecdot(self._old_spectra, latest))[:, block:]
            y = old + self._fade_weights[:block] * (y - old)
            self._fade_weights = self._fade_weights[block:]
        return y.swapaxes(self._axis, -1)

    def flush(self) -> Any:
        silence = np.zeros_like(self._window[:, self._block :]).swapaxes(self._axis, -1)
        tail = [self.process(silence) for _ in range(self._spectra.shape[-1])]
        return np.concatenate(tail, self._axis).take(range(self._taps - 1), self._axis)
