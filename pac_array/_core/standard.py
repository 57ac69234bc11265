"""The textbook route, for comparison: the same butterflies, with the three permutations."""

from typing import Literal

import numpy as np

from pac_array._arrays.dispatch import namespace
from pac_array._arrays.library import Array
from pac_array._engines.interface import PreparedFilter, TransformExecutor
from pac_array._engines.retries import Fallback, NonFinite


class Standard:
    """Convolves through spectra in natural order, with another executor's splits and gather."""

    def __init__(
        self, executor: TransformExecutor, adjoint: bool, prepared: PreparedFilter | None
    ) -> None:
        self._executor, self._adjoint, self._prepared = executor, adjoint, prepared
        self.nbytes = executor.nbytes

    def _spectrum(self, data: Array, role: Literal["x", "h"], workers: int | None) -> Array:
        return self._executor.permute(
            self._executor.forward(data, role, None, workers), True, workers
        )

    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        return PreparedFilter(self._spectrum(h, "h", workers))

    @np.errstate(all="ignore")
    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        prepared = (self._prepared or self.prepare(h, workers)).values
        spectrum, xp = self._spectrum(x, "x", workers), namespace(x)
        factor = xp.conj(prepared) if self._adjoint else prepared
        if np.broadcast_shapes(spectrum.shape, factor.shape) == spectrum.shape:
            spectrum *= factor
        else:
            spectrum = spectrum * factor
        if fallback and not xp.isfinite(xp.sum(spectrum)):
            return NonFinite()
        return self._executor.inverse(
            self._executor.permute(spectrum, False, workers), out, workers
        )
