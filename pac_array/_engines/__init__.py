"""Engines carry out plans. Each offers an `Executor`, and none imports another."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from pac_array._arrays import Array


@dataclass(frozen=True, eq=False)
class Prepared:
    """A filter as an engine reads it. Plans with one tile shape can share it."""

    values: Array
    """Its spectra, or for a direct sum its taps."""
    idle: list[Any] = field(default_factory=list)
    """The work arrays that its calls have finished with."""


class Convolving(Protocol):
    """One plan, ready to convolve arrays whose shapes have been checked against it.

    Inputs may have any dtype that promotes to the plan's. Where there is an `out`, it has been
    checked too and may overlap the inputs; an executor may fill it and return it, or return a new
    array. With `check`, a convolution returns None if it met an inf or a NaN. It may then have
    written to `out`, but never to an input.
    """

    @property
    def nbytes(self) -> int:
        """The size of the plan's tables."""
        ...

    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, check: bool = False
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
