"""What an engine offers to the layers above it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from pac_array._arrays.library import Array
from pac_array._engines.retries import Fallback
from pac_array._plan.fast_path import FastPlan
from pac_array._problem import Axis

BoundCall = Callable[[Array, Array, Array, int | None], Array]
"""Takes x, h, out and workers, all checked. It may fill `out` and return it, or return a new array.

Each layer takes one of these and returns another, or the same one if it has nothing to add.
"""


@dataclass(frozen=True, eq=False)
class PreparedFilter:
    """A filter as an engine reads it. Plans with one tile shape can share it."""

    values: Array
    """Its spectra, or for a direct sum its taps."""
    idle: list[Any] = field(default_factory=list)
    """The work arrays that its calls have finished with."""


class Executor(Protocol):
    """One plan, ready to convolve arrays whose shapes have been checked against it.

    Inputs may have any dtype that promotes to the plan's. Where there is an `out`, it has been
    checked too and may overlap the inputs; an executor may fill it and return it, or return a new
    array. With a `fallback`, it returns `NonFinite` if it met an inf or a NaN. It may then have
    written to `out`, but never to an input.
    """

    @property
    def nbytes(self) -> int:
        """The size of the plan's tables."""
        ...

    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        """Convolve with `h`, or with the `PreparedFilter` filter if the executor was made with one.

        If the plan is an adjoint, correlate instead.
        """
        ...

    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        """Transform a filter. The result shares no memory with `h`."""
        ...


class TransformExecutor(Executor, Protocol):
    """A plan that can also stop halfway, at the spectrum. Its tile is single."""

    def forward(
        self, data: Array, role: Literal["x", "h"], out: Array, workers: int | None
    ) -> Array:
        """Split the tiles of x or h, to an array of ``plan.spectrum_shape(role)``.

        Along each split axis the frequencies are in the digit-reversed order of its radices.
        """
        ...

    def inverse(self, spectrum: Array, out: Array, workers: int | None) -> Array:
        """Merge an array of ``plan.spectrum_shape("y")`` into the result, scale included."""
        ...

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None) -> Array:
        """Gather a spectrum from digit-reversed into natural order, or the other way."""
        ...


class PipelineExecutor(Protocol):
    """A `Pipeline`, ready to run on NumPy arrays of its shapes that do not overlap."""

    nbytes: int

    def prepare(self, weights: Sequence[Array]) -> PreparedFilter:
        """Copy the weights of each pass."""
        ...

    def run(self, x: Array, prepared: PreparedFilter, y: Array, workers: int | None) -> None:
        """Fill y, which has the dtype that the last pass stores.

        On `simd`, a chain of one band that keeps the shape of x takes smaller arrays too. They must
        be in C order, and if a plan has channels, have as many.
        """
        ...


class FastPathBinder(Protocol):
    """Runs brief plans with no executor. It may decline any, by returning None."""

    def bind(
        self,
        axes: Sequence[Axis],
        choice: FastPlan,
        x: Array,
        h: Array,
        composed: Callable[[], BoundCall],
    ) -> tuple[BoundCall, int] | None:
        """Return the call for arrays laid out as these, with the size of its tables.

        It gives the bits that the plan's executor would. From the first call that has another
        layout, wants threads, or meets an inf or a NaN, it leaves all to ``composed()``.
        """
        ...

    def sum_once(self, x: Array, h: Array, outputs: int, start: int) -> Array:
        """Sum a trifling problem of one axis, and keep nothing."""
        ...
