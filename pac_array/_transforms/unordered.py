"""Fourier transforms that leave the spectrum in digit-reversed order, behind `UnorderedFFT`.

They are the two halves of a permutation-avoiding convolution on their own. The forward transform is
the splits, and the inverse is the merges. In the notation of `reference.py` these are A^T and
conj(A) / n. Each class here is instantiated once for a shape, and its methods run on each call.

`splits` has a pair ``(axis, radices)`` for each axis that gets butterflies, in the order in which
the axes are split. For example, ``((0, (4, 2)), (1, (3, 5)))`` transforms an 8 x 15 array.
"""

import math
from typing import Final

import numpy as np

from pac_array._arrays.dispatch import copy, namespace
from pac_array._arrays.dtypes import cast
from pac_array._arrays.library import Array
from pac_array._arrays.operations import digit_reversed
from pac_array._core.engines import ENGINES, engine
from pac_array._planner.transforms import Splits, transform_plan
from pac_array._problem import Shape
from pac_array._transforms.chirps import bluestein


class Butterflies:
    """An engine's splits along some axes, the merges that undo them, and the digit reversals.

    The executor holds a spectrum with its axes in the plan's order. This class transposes to and
    from that order, so its callers always see the axes of `shape`. A method that takes `out` may
    fill and return it, or may return a new array.
    """

    def __init__(self, shape: Shape, splits: Splits, dtype: str, engine_name: str) -> None:
        chosen_engine = engine(engine_name)
        self._plan = plan = transform_plan(shape, splits, dtype, chosen_engine.model())
        self._executor = chosen_engine.executor(plan, None)  # There is no prepared filter.
        self._axis_order = plan.order if plan.order != tuple(range(len(shape))) else None
        """The plan's order of axes, or None if no transposition is needed."""
        self.nbytes = self._executor.nbytes
        """The size of the tables, which the cache counts."""

    def split(self, x: Array, out: Array = None, workers: int | None = None) -> Array:
        """Return the spectrum in digit-reversed order."""
        role: Final = "x"  # The array has the shape of the plan's signal, not that of its filter.
        if self._axis_order is None:
            return self._executor.forward(x, role, out, workers)
        # `out` has its axes in the caller's order, so the executor cannot fill it.
        return self._from_plan_order(self._executor.forward(x, role, None, workers))

    def merge(self, spectrum: Array, out: Array = None, workers: int | None = None) -> Array:
        """Undo `split`, including the division by n."""
        return self._executor.inverse(self._to_plan_order(spectrum), out, workers)

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None = None) -> Array:
        """Gather a spectrum from digit-reversed into natural order, or the other way."""
        transposed = self._to_plan_order(cast(spectrum, self._plan.problem.dtype))
        return self._from_plan_order(self._executor.permute(transposed, to_natural, workers))

    def _to_plan_order(self, array: Array) -> Array:
        if self._axis_order is None:
            return array
        return namespace(array).permute_dims(array, self._axis_order)

    def _from_plan_order(self, array: Array) -> Array:
        if self._axis_order is None:
            return array
        inverse_order = tuple(np.argsort(self._axis_order).tolist())
        return namespace(array).permute_dims(array, inverse_order)


class UnorderedTransform:
    """A transform of any lengths, by `Butterflies` on some axes and Bluestein's on the others.

    The spectrum is digit-reversed along the axes of `splits`, and in natural order along the
    `bluestein_axes`. Any other axis is a batch axis, and is not transformed.

    The splits may have been chosen for another engine, with a radix that this engine lacks. The
    order of the spectrum must not depend on the engine. So such an axis is *emulated*: it is
    transformed by Bluestein's algorithm, and then gathered into digit-reversed order.
    """

    def __init__(
        self,
        shape: Shape,
        splits: Splits,
        bluestein_axes: tuple[int, ...],
        dtype: str,
        engine_name: str,
    ) -> None:
        if 0 in shape:  # An empty array is only copied.
            splits = ()
            bluestein_axes = ()
        largest_radix = ENGINES[engine_name].largest_radix
        emulated = {axis: radices for axis, radices in splits if max(radices) > largest_radix}
        native = tuple((axis, radices) for axis, radices in splits if axis not in emulated)

        self._dtype = dtype
        self._engine_name = engine_name
        self._chirp_axes = (*bluestein_axes, *emulated)
        """All axes that run Bluestein's algorithm: those that were given, and the emulated ones."""
        self._chirp_points = math.prod(shape[axis] for axis in self._chirp_axes)
        self._emulated_radices = [emulated.get(axis, ()) for axis in range(len(shape))]
        """For each axis, its radices if emulated, or else (), which `digit_reversed` skips."""
        self._butterflies = Butterflies(shape, native, dtype, engine_name) if native else None
        self.nbytes = self._butterflies.nbytes if self._butterflies else 0

    def forward(self, x: Array, out: Array = None, workers: int | None = None) -> Array:
        """Return the spectrum, in `out` or in a new array."""
        if self._chirp_axes:
            x = digit_reversed(self._bluestein(x, workers), self._emulated_radices)
        if self._butterflies:
            return self._butterflies.split(x, out, workers)
        return x if self._chirp_axes else copy(cast(x, self._dtype))

    def inverse(self, spectrum: Array, out: Array = None, workers: int | None = None) -> Array:
        """Undo `forward`. The result is in `out` or in a new array."""
        if self._chirp_axes:
            xp = namespace(spectrum)
            spectrum = cast(spectrum, self._dtype)
            # Reversing the radices gives the inverse of a digit reversal.
            reversed_radices = [radices[::-1] for radices in self._emulated_radices]
            spectrum = digit_reversed(spectrum, reversed_radices)
            # The inverse DFT of X is conj(DFT(conj(X))) / n.
            spectrum = xp.conj(self._bluestein(xp.conj(spectrum), workers)) / self._chirp_points
        if self._butterflies:
            return self._butterflies.merge(spectrum, out, workers)
        return spectrum if self._chirp_axes else copy(cast(spectrum, self._dtype))

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None = None) -> Array:
        """Gather a spectrum into natural order, or out of it. No axis may be emulated.

        An emulated axis would not be gathered. `ordered.py`, the only caller, has an engine that
        offers all of its radices. If no axis has butterflies, the result is `spectrum` itself.
        """
        if self._butterflies:
            return self._butterflies.permute(spectrum, to_natural, workers)
        return spectrum

    @np.errstate(all="ignore")  # An inf or a NaN in x passes through without NumPy's warnings.
    def _bluestein(self, x: Array, workers: int | None) -> Array:
        """Return the DFT, in natural order, along the axes that have no butterflies."""
        x = cast(x, self._dtype)
        for axis in self._chirp_axes:
            x = bluestein(x, axis, self._engine_name, workers)
        return x
