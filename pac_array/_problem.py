"""What is to be computed, as plain data: every mode is a window of the full convolution."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

Boundary = Literal["constant", "wrap", "reflect", "symmetric", "edge"]
Role = Literal["x", "h", "y"]
Shape = tuple[int, ...]
Box = tuple[slice, ...]
Range = tuple[int, int]


class Axis(NamedTuple):
    """One axis of ``y[i] = sum_j h[j] * x[start + i - j]``, for i below `outputs`.

    On a batch axis nothing is summed, and `samples` and `taps` broadcast to `outputs`.
    """

    samples: int
    taps: int
    outputs: int
    start: int = 0
    batch: bool = False

    @property
    def reach(self) -> tuple[int, int]:
        """The first position of x that the outputs depend on, and the number of such positions."""
        return self.start - self.taps + 1, self.outputs + self.taps - 1

    def cropped(self, outputs: Range, boundary: Boundary) -> tuple["Axis", list[Range], Range]:
        """Return the axis for some outputs, the ranges of x to join for it, and the range of h."""
        count = outputs[1] - outputs[0]
        if self.batch:
            x, h = (outputs if n > 1 else (0, 1) for n in (self.samples, self.taps))
            return Axis(x[1] - x[0], h[1] - h[0], count, batch=True), [x], h
        part = self._replace(outputs=count, start=self.start + outputs[0])
        ranges, first = part._needed(boundary)
        local = part._replace(samples=sum(b - a for a, b in ranges), start=part.start - first)
        return local, ranges, (0, self.taps)

    def _needed(self, boundary: Boundary) -> tuple[list[Range], int]:
        """Return the ranges of x that the outputs depend on, and the position of the first."""
        (first, count), n = self.reach, self.samples
        if boundary == "wrap":
            if count >= n:
                return [(0, n)], 0
            stop = first % n + count
            return [(first % n, min(stop, n)), (0, stop - n)][: 1 + (stop > n)], first
        low, high = min(max(first, 0), n - 1), max(min(first + count, n), 1)
        if boundary in ("reflect", "symmetric"):  # A margin may mirror elements further in.
            low, high = min(low, max(2 * n - first - count - 1, 0)), max(high, min(1 - first, n))
        return [(low, high)], low


class Run(NamedTuple):
    """From `position` on, the extended x is its elements from `element` on, `step` apart."""

    position: Any
    length: Any
    element: Any
    step: Any

    @property
    def elements(self) -> range:
        """The elements that it holds, lowest first."""
        last = self.element + self.step * (self.length - 1)
        return range(min(self.element, last), max(self.element, last) + 1)


def locate(position: Any, extent: int, boundary: Boundary) -> Run:
    """Return the run from a position on, as `numpy.pad` has it. It takes NumPy arrays too."""
    if boundary in ("constant", "edge"):
        before, after = position < 0, position >= extent
        inside = 1 - before - after
        length = inside * extent - position + after * (1 << 62)
        return Run(position, length, inside * position + after * (extent - 1), inside)
    mirror = 2 * extent - (2 if boundary == "reflect" else 1)
    period = {"wrap": extent, "reflect": max(mirror, 1), "symmetric": 2 * extent}[boundary]
    phase = position % period
    back = phase >= extent
    length = extent + back * (period - extent) - phase
    return Run(position, length, phase + back * (mirror - 2 * phase), 1 - 2 * back)


def runs(first: int, stop: int, extent: int, boundary: Boundary) -> Iterator[Run]:
    """Describe the positions from `first` up to `stop` of an axis, less any constant fill."""
    if boundary == "constant":
        first, stop = max(first, 0), min(stop, extent)
    while first < stop:
        run = locate(first, extent, boundary)
        yield run._replace(length=min(run.length, stop - first))
        first += run.length


@dataclass(frozen=True)
class Problem:
    """A convolution without its arrays. Outside its extent, x continues as `boundary` says."""

    axes: tuple[Axis, ...]
    dtype: str
    """The floating dtype of the arithmetic and of the result."""
    boundary: Boundary = "constant"
    fill: complex = 0

    x_shape: Shape = field(init=False, repr=False, compare=False)
    h_shape: Shape = field(init=False, repr=False, compare=False)
    y_shape: Shape = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        x, h, y, *_ = zip(*self.axes, strict=True)
        self.__dict__.update(x_shape=x, h_shape=h, y_shape=y)

    def shape(self, role: Role) -> Shape:
        """Return the shape of the signal, the filter or the result."""
        return self.x_shape if role == "x" else self.h_shape if role == "h" else self.y_shape

    @property
    def convolved(self) -> tuple[int, ...]:
        """The indices of the axes that are not batches."""
        return tuple(index for index, axis in enumerate(self.axes) if not axis.batch)

    @property
    def widths(self) -> Shape:
        """How many positions of x an output depends on, along each axis."""
        return tuple(1 if axis.batch else axis.taps for axis in self.axes)

    @property
    def taps(self) -> int:
        """The number of terms in each output."""
        return math.prod(self.widths)

    @property
    def is_real(self) -> bool:
        """Whether the data is real."""
        return not self.dtype.startswith("c")

    @property
    def zero_extended(self) -> bool:
        """Whether x is zero outside its extent."""
        return self.boundary == "constant" and self.fill == 0

    @property
    def folds(self) -> bool:
        """Whether the adjoint gives values outside x, which belong to the elements they mirror."""
        circular = self.boundary == "wrap" and all(
            a.batch or a.outputs == a.samples for a in self.axes
        )
        return self.boundary != "constant" and not circular

    def batched(self, leading: Shape) -> "Problem":
        """Return this problem with batch axes of these lengths in front."""
        axes = (*(Axis(length, 1, length, batch=True) for length in leading), *self.axes)
        return Problem(axes, self.dtype, self.boundary, self.fill)

    def cropped(self, box: Box) -> tuple["Problem", Box, Box]:
        """Return the problem for a box of the outputs, and the boxes of x and h that it takes."""
        axes, x, h = [], [], []
        for axis, own in zip(self.axes, box, strict=True):
            local, ranges, taps = axis.cropped((own.start, own.stop), self.boundary)
            if ranges[1:]:  # A box cannot wrap around, so it takes the whole axis.
                local = local._replace(samples=axis.samples, start=axis.start + own.start)
                ranges = [(0, axis.samples)]
            axes.append(local)
            x.append(slice(*ranges[0]))
            h.append(slice(*taps))
        return Problem(tuple(axes), self.dtype, self.boundary, self.fill), tuple(x), tuple(h)

    def swapped(self) -> "Problem":
        """Return the problem with x and h in each other's place, both extended by zeros."""
        return Problem(
            tuple(a._replace(samples=a.taps, taps=a.samples) for a in self.axes), self.dtype
        )

    def lags(self) -> "Problem":
        """Return the problem that takes x to h reversed, with y reversed as the filter."""
        axes = tuple(
            a._replace(taps=a.outputs)
            if a.batch
            else Axis(a.samples, a.outputs, a.taps, a.start - a.taps + a.outputs)
            for a in self.axes
        )
        return replace(self, axes=axes)

    def adjoint(self) -> "Problem":
        """Return the problem that takes y to x, or to its reach, with h reversed and conjugated."""
        axes = []
        for axis in self.axes:
            first, count = axis.reach if self.folds else (0, axis.samples)
            start = first - axis.start + axis.taps - 1
            transposed = Axis(axis.outputs, axis.taps, count, start)
            axes.append(axis._replace(samples=axis.outputs) if axis.batch else transposed)
        return Problem(tuple(axes), self.dtype, "constant" if self.folds else self.boundary)


class Operation(NamedTuple):
    """A checked call: its problem, and the caller's choices for it."""

    problem: Problem
    dtype: str
    """The dtype of the user's result. It may be narrower than the problem's, or an integer."""
    engine: str
    method: str = "auto"
    nan_policy: str = "propagate"
    rtol: float | None = None
    wrapping: bool = False
    """Whether an exact result that does not fit is taken modulo 2^64, as SciPy's is."""

    @property
    def exact(self) -> bool:
        """Whether the data is integers, and the result must be too."""
        return self.dtype.startswith("int")

    def variant(self, nan_policy: str, **changes: Any) -> "Operation":
        """Return a floating-point operation like this one, with these changes to its problem."""
        problem = replace(self.problem, **changes)
        return self._replace(problem=problem, dtype=problem.dtype, nan_policy=nan_policy)
