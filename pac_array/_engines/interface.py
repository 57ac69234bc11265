"""What an engine offers to the layers above it.

In every call, `out` is an array for the result or None, and `workers` is the most threads to use,
or None for all available CPUs.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol

from pac_array._arrays.library import Array
from pac_array._engines.retries import Fallback
from pac_array._plan.fast_path import FastPlan
from pac_array._problem import Axis

BoundCall = Callable[[Array, Array, Array, int | None], Array]
"""A function ``(x, h, out, workers) -> y`` whose arguments need no more checks.

It may fill `out` and return it, or ignore `out` and return a new array. Each layer takes a bound
call and returns another, or the same one if the layer has nothing to add.
"""


class PreparedFilter:
    """A filter in the form that an engine reads. Plans with the same shape of tile can share it."""

    def __init__(self, values: Array) -> None:
        self.values = values
        """The spectra of its tiles, or for a direct sum its taps."""
        self.idle: list[Any] = []
        """The work arrays of finished calls. They are kept for the next call with this filter."""


class Executor(Protocol):
    """One plan, for arrays whose shapes have been checked against it.

    The inputs may have any dtype that promotes to the plan's. An `out` has been checked too, and
    may overlap the inputs. The executor may fill `out` and return it, or return a new array.
    """

    @property
    def nbytes(self) -> int:
        """The size of the plan's tables."""
        ...

    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        """Convolve x with `h`, or with the prepared filter if the executor was made with one.

        For an adjoint plan, correlate instead. Without a `fallback`, infs and NaNs are not looked
        for. With one, return a `NonFinite` in place of y after meeting an inf or a NaN. `out` may
        then have been written, but the inputs are unchanged.
        """
        ...

    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        """Transform a filter. The result shares no memory with `h`."""
        ...


class TransformExecutor(Executor, Protocol):
    """An executor that can also stop at the spectrum, if each convolved axis is a single tile."""

    def forward(
        self, data: Array, role: Literal["x", "h"], out: Array, workers: int | None
    ) -> Array:
        """Split `data`, the plan's x or h, into a spectrum of ``plan.spectrum_shape(role)``.

        Along each axis, the frequencies are in the digit-reversed order of that axis's radices.
        """
        ...

    def inverse(self, spectrum: Array, out: Array, workers: int | None) -> Array:
        """Merge a spectrum of shape ``plan.spectrum_shape("y")``, and divide by its length."""
        ...

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None) -> Array:
        """Gather a spectrum from digit-reversed into natural order, or the other way."""
        ...


class PipelineExecutor(Protocol):
    """One `Pipeline`, for NumPy arrays of its shapes that do not overlap."""

    nbytes: int

    def prepare(self, weights: Sequence[Array]) -> PreparedFilter:
        """Copy the weights of each pass."""
        ...

    def run(self, x: Array, prepared: PreparedFilter, y: Array, workers: int | None) -> None:
        """Fill y, which has the dtype that the last pass stores.

        On `simd`, a pipeline of one band that keeps the shape of x also takes smaller arrays. They
        must be in C order, and have the planned number of channels if a plan has channels.
        """
        ...


class FastPathBinder(Protocol):
    """Runs the plans of the fast path with no executor. Either method may decline, with None."""

    def bind(
        self,
        axes: Sequence[Axis],
        plan: FastPlan,
        x: Array,
        h: Array,
        composed: Callable[[], BoundCall],
    ) -> tuple[BoundCall, int] | None:
        """Return the call for arrays that are laid out as x and h are, and the size of its tables.

        The call gives the same bits as the plan's executor. Once it meets another layout, an inf or
        a NaN, or could use threads, it gets the layers from ``composed()``. It then leaves that
        call and every later call to them.
        """
        ...

    def sum_once(self, x: Array, h: Array, outputs: int, start: int) -> Array:
        """Return `outputs` values of a tiny full convolution from `start` on, with no binding."""
        ...
