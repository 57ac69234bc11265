"""The method "standard": the textbook convolution, which exists for comparison.

It uses an engine's own butterflies, and adds the three permutations that "pac" avoids: one for the
spectrum of h, one for that of x, and one before the inverse. See `reference.standard_convolve`.
"""

from typing import Literal

import numpy as np

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.library import Array
from pac_array._engines.interface import PreparedFilter, TransformExecutor
from pac_array._engines.retries import Fallback, NonFinite


class Standard:
    """An `Executor` that multiplies spectra in natural order.

    `executor` does the transforms. If its plan is an `adjoint` plan, the spectrum of h is
    conjugated.
    """

    def __init__(
        self, executor: TransformExecutor, adjoint: bool, prepared: PreparedFilter | None
    ) -> None:
        self._executor = executor
        self._adjoint = adjoint
        self._prepared = prepared
        self.nbytes = executor.nbytes

    def _spectrum(self, data: Array, role: Literal["x", "h"], workers: int | None) -> Array:
        """Return the spectrum of x or of h, in natural order."""
        unordered = self._executor.forward(data, role, out=None, workers=workers)
        return self._executor.permute(unordered, to_natural=True, workers=workers)

    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        return PreparedFilter(self._spectrum(h, "h", workers))

    @np.errstate(all="ignore")
    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        h_spectrum = (self._prepared or self.prepare(h, workers)).values
        spectrum = self._spectrum(x, "x", workers)
        xp = namespace(x)
        factor = xp.conj(h_spectrum) if self._adjoint else h_spectrum
        if np.broadcast_shapes(spectrum.shape, factor.shape) == spectrum.shape:
            spectrum *= factor
        else:  # h has a batch axis along which x is broadcast.
            spectrum = spectrum * factor
        # The sum is finite only if every element is.
        if fallback and not xp.isfinite(xp.sum(spectrum)):
            return NonFinite()
        unordered = self._executor.permute(spectrum, to_natural=False, workers=workers)
        return self._executor.inverse(unordered, out, workers)
