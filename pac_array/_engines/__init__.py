"""Engines carry out plans. Each offers an `Executor`, and none imports another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from pac_array._arrays import Array
from pac_array._plan import Choice
from pac_array._problem import Axis, Box

Ready = Callable[[Array, Array, Array, int | None], Array]
"""Takes x, h, out and workers, all checked. It may fill `out` and return it, or return a new array.

Each layer takes one of these and returns another, or the same one if it has nothing to add.
"""


@dataclass(frozen=True, eq=False)
class Prepared:
    """A filter as an engine reads it. Plans with one tile shape can share it."""

    values: Array
    """Its spectra, or for a direct sum its taps."""
    idle: list[Any] = field(default_factory=list)
    """The work arrays that its calls have finished with."""


Reading = Literal["all", "finite", "known", "missing", "omitting", "whole"]
"""What a sample is read as: itself, 0 for an inf or a NaN, 0 for a NaN, or whether it is a NaN.

"omitting" has a direct sum of short rows leave NaNs out, and scale up by the weight that it lost.
"whole" truncates it, on its way to integers that wrap around.
"""


class Sweep(NamedTuple):
    """Another convolution of the tiles that met an inf or a NaN."""

    reading: Reading
    h: Array = None
    """Another filter than the call's."""
    floor: float = 0.0
    """If not 0, y is divided by 1 less the result, and is NaN where that is smaller than this."""


Remedy = Callable[[Array], Sequence[Sweep]]
"""Takes h, and gives the sweeps that an engine may make. It is asked only if they are needed."""


def no_sweeps(h: Array) -> Sequence[Sweep]:
    """The remedy that has an engine stop."""
    return ()


class Spoilt(NamedTuple):
    """The result of a convolution that met an inf or a NaN."""

    y: Array = None
    """The result after the sweeps, or None if the engine could not finish them."""
    boxes: Sequence[Box] = ()
    """They hold all the outputs that were swept."""
    doubtful: bool = False
    """Whether a sweep met its floor, or read an infinity of x as zero."""


class Convolving(Protocol):
    """One plan, ready to convolve arrays whose shapes have been checked against it.

    Inputs may have any dtype that promotes to the plan's. Where there is an `out`, it has been
    checked too and may overlap the inputs; an executor may fill it and return it, or return a new
    array. With a `remedy`, it returns `Spoilt` if it met an inf or a NaN. It may then have
    written to `out`, but never to an input.
    """

    @property
    def nbytes(self) -> int:
        """The size of the plan's tables."""
        ...

    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, remedy: Remedy | None = None
    ) -> Array:
        """Convolve with `h`, or with the `Prepared` filter if the executor was made with one.

        If the plan is an adjoint, correlate instead.
        """
        ...

    def prepare(self, h: Array, workers: int | None) -> Prepared:
        """Transform a filter. The result shares no memory with `h`."""
        ...


class Executor(Convolving, Protocol):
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


class Chaining(Protocol):
    """A `Chain`, ready to run on NumPy arrays of its shapes that do not overlap."""

    nbytes: int

    def prepare(self, weights: Sequence[Array]) -> Prepared:
        """Copy the weights of each pass."""
        ...

    def run(self, x: Array, prepared: Prepared, y: Array, workers: int | None) -> None:
        """Fill y, which has the dtype that the last pass stores.

        On `simd`, a chain of one band that keeps the shape of x takes smaller arrays too. They must
        be in C order, and if a plan has channels, have as many.
        """
        ...


class Binder(Protocol):
    """Runs brief plans with no executor. It may decline any, by returning None."""

    def bind(
        self,
        axes: Sequence[Axis],
        choice: Choice,
        x: Array,
        h: Array,
        composed: Callable[[], Ready],
    ) -> tuple[Ready, int] | None:
        """Return the call for arrays laid out as these, with the size of its tables.

        It gives the bits that the plan's executor would. From the first call that has another
        layout, wants threads, or meets an inf or a NaN, it leaves all to ``composed()``.
        """
        ...

    def sum_once(self, x: Array, h: Array, outputs: int, start: int) -> Array:
        """Sum a trifling problem of one axis, and keep nothing."""
        ...
