"""What an engine offers to the layers above it.

In every call, `out` is an array for the result or None, and `workers` is the most threads to use,
or None for all available CPUs.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from pac_array._arrays.library import Array
from pac_array._engines.retries import Fallback
from pac_array._plan.fast_path import FastPlan, TinyLimits
from pac_array._problem import Axis, Boundary

BoundCall = Callable[[Array, Array, Array, int | None], Array]
"""A function ``(x, h, out, workers) -> y`` whose arguments need no more checks.

It may fill `out` and return it, or ignore `out` and return a new array. Each layer takes a bound
call and returns another, or the same one if the layer has nothing to add.
"""

BuiltinCall = Callable[[Array, Array, Array], Array]
"""A generated function ``(x, h, out) -> y`` that checks its own arguments, and uses one thread.

It takes any objects at all. It *declines*, by returning None, unless they are NumPy arrays of the
kind that it was made for. It also declines after meeting an inf or a NaN, if it looks for them.
`out` may then have been written, but x and h are unchanged. Otherwise it returns `out` if that is
given, with the very bits that the executor of the same plan gives.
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
        """Fill y, which has the dtype that the last pass stores."""
        ...

    def bucket_builtin(
        self, x_dtype: np.dtype[Any], prepared: PreparedFilter, most_size: int
    ) -> BuiltinCall | None:
        """Return a built-in that also takes arrays smaller than the planned shape, or None.

        The pipeline must have one band, and every pass must keep the shape. The built-in takes an x
        in C order of up to `most_size` elements, and ignores its h. If a plan has channels, x must
        have the planned number.
        """
        ...


class CallFormat(NamedTuple):
    """All that an engine must know of a call on the fast path, apart from its sizes."""

    dtype: str
    """The dtype of the arithmetic."""
    x_dtype: np.dtype[Any]
    h_dtype: np.dtype[Any]
    y_dtype: np.dtype[Any]
    x_axes: tuple[int | None, ...]
    h_axes: tuple[int | None, ...]
    """For each axis of the problem, its index in x and in h, or None if the array lacks it."""
    boundary: Boundary
    """The fill value of the boundary "constant" is always 0 here."""
    reverses_h: bool
    """Whether h is to be conjugated, and reversed along the convolved axes."""
    checks: bool
    """Whether to decline on meeting an inf or a NaN."""
    takes_out: bool
    """Whether to write to an `out`. If not, a call with `out` is declined."""


class ModeRule(NamedTuple):
    """A mode, as a formula for n samples and k <= n taps.

    There are ``n + growth * (k - 1)`` outputs. The first is output number
    ``(halves * (k - 1) + rounding) // 2`` of the full convolution.
    """

    growth: int
    halves: int
    rounding: int


class CompiledStream(Protocol):
    """One signal through one filter, or through two during a fade, on NumPy arrays.

    Chunks and results have the layout and the dtype of its `StreamProblem`. Other arrays have time
    along the last axis.
    """

    process: Callable[[object, object], Array]
    """Takes a chunk, and `out` or None. Returns the result, or declines by returning None.

    It checks both arguments itself. A call that declines has changed nothing.
    """
    longest_chunk: int
    """`process` declines a longer chunk, an empty one, and one that fails `accepts`."""

    @property
    def fade_left(self) -> int:
        """The number of outputs that the fade has still to give."""
        ...

    def accepts(self, samples: Array) -> bool:
        """Return whether all samples are finite, and too small to overflow in a transform."""
        ...

    def restart(self, recent: Array, fade_left: int) -> None:
        """Forget the signal, and go on with one whose newest samples are `recent`."""
        ...

    def recent_samples(self) -> Array:
        """Return a copy of the newest `StreamProblem.history` samples."""
        ...


class FastPathBinder(Protocol):
    """Makes the built-ins of the fast path, for the calls with one `CallFormat`.

    For integers, a built-in declines unless ``max(abs(x)) * max(abs(h)) < 2 ** exact_bits``.
    """

    format: CallFormat

    def bind(
        self, axes: Sequence[Axis], plan: FastPlan, x: Array, h: Array, exact_bits: int
    ) -> tuple[BuiltinCall, int] | None:
        """Return the built-in for these shapes and the strides of x, and the size of its tables.

        Return None if an executor should run instead.
        """
        ...

    def bind_tiny(self, limits: TinyLimits, mode: ModeRule, exact_bits: int) -> BuiltinCall:
        """Return the built-in for all tiny sizes. x must be in C order, and no shorter than h."""
        ...

    def threads(self, workers: int | None, nanoseconds: float) -> int:
        """Return how many threads an executor would use on `nanoseconds` of work."""
        ...
