"""The two halves of a convolution on their own: the paper's A^T, and conj(A) / n."""

import math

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
    """The splits of some axes, the merges that undo them, and the gathers between two orders.

    Arrays keep their axes, whatever order the plan lays them out in. A result may be `out`.
    """

    def __init__(self, shape: Shape, splits: Splits, dtype: str, engine_name: str) -> None:
        started = engine(engine_name)
        self._plan = plan = transform_plan(shape, splits, dtype, started.model())
        self._executor = started.executor(plan, None)
        self._order = plan.order if plan.order != tuple(range(len(shape))) else None
        self.nbytes = self._executor.nbytes

    def split(self, x: Array, out: Array = None, workers: int | None = None) -> Array:
        """Return the spectrum in digit-reversed order."""
        if self._order is None:
            return self._executor.forward(x, "x", out, workers)
        return self._restored(self._executor.forward(x, "x", None, workers))

    def merge(self, spectrum: Array, out: Array = None, workers: int | None = None) -> Array:
        """Undo `split`, scale included."""
        return self._executor.inverse(self._arranged(spectrum), out, workers)

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None = None) -> Array:
        """Gather a spectrum from digit-reversed into natural order, or the other way."""
        arranged = self._arranged(cast(spectrum, self._plan.problem.dtype))
        return self._restored(self._executor.permute(arranged, to_natural, workers))

    def _arranged(self, array: Array) -> Array:
        return namespace(array).permute_dims(array, self._order) if self._order else array

    def _restored(self, array: Array) -> Array:
        if self._order is None:
            return array
        return namespace(array).permute_dims(array, tuple(np.argsort(self._order).tolist()))


class Unordered:
    """A transform by `Butterflies` along the `splits`, and in natural order along `rough` axes.

    If another engine chose a radix that this one lacks, that axis is rough, and then gathered.
    """

    def __init__(
        self, shape: Shape, splits: Splits, rough: tuple[int, ...], dtype: str, engine_name: str
    ) -> None:
        empty, largest = 0 in shape, ENGINES[engine_name].largest_radix
        foreign = {axis: own for axis, own in splits if max(own) > largest and not empty}
        splits, rough = tuple(s for s in splits if s[0] not in foreign), (*rough, *foreign)
        self._digits = [foreign.get(axis, ()) for axis in range(len(shape))]
        self._rough, self._dtype, self._engine = () if empty else rough, dtype, engine_name
        self._rough_size = math.prod(shape[axis] for axis in rough)
        self._butterflies = (
            Butterflies(shape, splits, dtype, engine_name) if splits and not empty else None
        )
        self.nbytes = self._butterflies.nbytes if self._butterflies else 0

    def forward(self, x: Array, out: Array = None, workers: int | None = None) -> Array:
        """Return the spectrum, in `out` or in a new array."""
        if self._rough:
            x = digit_reversed(self._convolved(x, workers), self._digits)
        if self._butterflies:
            return self._butterflies.split(x, out, workers)
        return x if self._rough else copy(cast(x, self._dtype))

    def inverse(self, spectrum: Array, out: Array = None, workers: int | None = None) -> Array:
        """Undo `forward`."""
        if self._rough:
            xp, spectrum = namespace(spectrum), cast(spectrum, self._dtype)
            spectrum = digit_reversed(spectrum, [own[::-1] for own in self._digits])
            spectrum = xp.conj(self._convolved(xp.conj(spectrum), workers)) / self._rough_size
        if self._butterflies:
            return self._butterflies.merge(spectrum, out, workers)
        return spectrum if self._rough else copy(cast(spectrum, self._dtype))

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None = None) -> Array:
        """Gather a spectrum into natural order, or out of it. The result may be `spectrum`."""
        if self._butterflies:
            return self._butterflies.permute(spectrum, to_natural, workers)
        return spectrum

    @np.errstate(all="ignore")
    def _convolved(self, x: Array, workers: int | None) -> Array:
        x = cast(x, self._dtype)
        for axis in self._rough:
            x = bluestein(x, axis, self._engine, workers)
        return x
