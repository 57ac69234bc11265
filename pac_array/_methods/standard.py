"""The textbook route, for comparison: the same butterflies, with the three permutations."""

from typing import Literal

import numpy as np

from pac_array._arrays import Array, namespace
from pac_array._engines import Executor


class Standard:
    """Convolves through spectra in natural order, with another executor's splits and gather."""

    def __init__(self, executor: Executor, adjoint: bool) -> None:
        self._executor, self._adjoint = executor, adjoint
        self.nbytes = executor.nbytes

    def _spectrum(self, data: Array, role: Literal["x", "h"], workers: int | None) -> Array:
        return self._executor.permute(
            self._executor.forward(data, role, None, workers), True, workers
        )

    def convolve(self, x: Array, h: Array, out: Array, check: bool, workers: int | None) -> Array:
        return self.apply(self.prepare(h, workers), x, out, check, workers)

    def prepare(self, h: Array, workers: int | None) -> Array:
        return self._spectrum(h, "h", workers)

    @np.errstate(all="ignore")
    def apply(
        self, prepared: Array, x: Array, out: Array, check: bool, workers: int | None
    ) -> Array:
        spectrum, xp = self._spectrum(x, "x", workers), namespace(x)
        factor = xp.conj(prepared) if self._adjoint else prepared
        if np.broadcast_shapes(spectrum.shape, factor.shape) == spectrum.shape:
            spectrum *= factor
        else:
            spectrum = spectrum * factor
        if check and not xp.isfinite(xp.sum(spectrum)):
            return None
        return self._executor.inverse(
            self._executor.permute(spectrum, False, workers), out, workers
        )
