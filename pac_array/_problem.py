"""What is to be computed, as plain data: every mode is a window of the full convolution."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from pac_array._math.numbers import divisors

Boundary = Literal["constant", "wrap", "reflect", "symmetric", "edge"]
Role = Literal["x", "h", "y"]
Shape = tuple[int, ...]
Box = tuple[slice, ...]
Range = tuple[int, int]


class Axis(NamedTuple):
    """One axis of ``y[i] = sum_j h[j] * x[start + stride * i - j]``, for i below `outputs`.

    On a batch axis `samples` and `taps` broadcast. With one output, it is *summed*. With
    ``samples + taps - 1``, it is *graded*: it holds the coefficients of a product of polynomials.
    """

    samples: int
    taps: int
    outputs: int
    start: int = 0
    batch: bool = False
    stride: int = 1

    @property
    def span(self) -> int:
        """The number of outputs, with those that the stride leaves out between them."""
        return (self.outputs - 1) * self.stride + 1

    @property
    def reach(self) -> tuple[int, int]:
        """The first position of x that the outputs depend on, and the number of such positions."""
        return self.start - self.taps + 1, self.span + self.taps - 1

    @property
    def is_summed(self) -> bool:
        """Whether it is a batch whose results are added up."""
        return self.batch and self.outputs == 1 and (self.samples, self.taps) != (1, 1)

    @property
    def is_by_limb(self) -> bool:
        """Whether it is a batch on which element i of x and element j of h add to output i + j."""
        return self.batch and 1 < self.samples < self.outputs and self.taps > 1

    @property
    def terms(self) -> int:
        """The most products in one output."""
        if self.is_summed:
            return self.taps if self.samples == 1 else self.samples
        return min(self.samples, self.taps) if self.is_by_limb else 1 if self.batch else self.taps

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
        return math.prod([axis.terms for axis in self.axes])

    @property
    def summed(self) -> tuple[int, ...]:
        """The indices of the summed axes."""
        return tuple(index for index, axis in enumerate(self.axes) if axis.is_summed)

    @property
    def is_empty(self) -> bool:
        """Whether there is no output, or no term."""
        return 0 in self.y_shape or 0 in self.x_shape or 0 in self.h_shape

    @property
    def is_strided(self) -> bool:
        """Whether some axis leaves out outputs between those that it gives."""
        return any(axis.stride > 1 for axis in self.axes)

    @property
    def reaches_all(self) -> bool:
        """Whether the outputs depend on every stretch of x."""
        return all(
            a.batch or (a.stride == 1 and a.reach[0] <= 0 and sum(a.reach) >= a.samples)
            for a in self.axes
        )

    @property
    def is_plain(self) -> bool:
        """Whether there is no stride, and all batch axes just broadcast."""
        return all(
            a.outputs == max(a.samples, a.taps) if a.batch else a.stride == 1 for a in self.axes
        )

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
            a.batch or a.span == a.samples for a in self.axes
        )
        return self.boundary != "constant" and not (circular or self.is_empty)

    def batched(self, leading: Shape) -> "Problem":
        """Return this problem with batch axes of these lengths in front."""
        axes = (*(Axis(length, 1, length, batch=True) for length in leading), *self.axes)
        return Problem(axes, self.dtype, self.boundary, self.fill)

    def mapped(self, x: int, h: int) -> "Problem":
        """Return this problem with one batch axis in front, of these lengths in x and h."""
        return replace(self, axes=(Axis(x, h, h if x == 1 else x, batch=True), *self.axes))

    def unstrided(self) -> "Problem":
        """Return the problem that also has the outputs which the strides leave out."""
        return replace(self, axes=tuple(a._replace(outputs=a.span, stride=1) for a in self.axes))

    def piece(self, outputs: float) -> "Problem":
        """Return the plain problem whose results, sliced and added up, make this one's.

        It takes an even share of each summed axis, as large as fits so many `outputs`.
        """
        whole = self.unstrided()
        axes, room = list(whole.axes), outputs / math.prod(whole.y_shape)
        for index, axis in reversed(list(enumerate(axes))):
            if axis.batch and not axis.is_by_limb:
                length = max(axis.samples, axis.taps)
                if axis.is_summed:
                    length = max(n for n in divisors(length) if n <= max(room, 1))
                    room /= length
                axes[index] = Axis(
                    min(axis.samples, length), min(axis.taps, length), length, batch=True
                )
        return replace(self, axes=tuple(axes))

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
        """Return the problem that takes x to h reversed. Its filter is y, stuffed and reversed."""
        axes = tuple(
            a._replace(taps=a.outputs, outputs=a.taps)
            if a.batch
            else Axis(a.samples, a.span, a.taps, a.start - a.taps + a.span)
            for a in self.axes
        )
        return replace(self, axes=axes)

    def adjoint(self) -> "Problem":
        """Return the problem that takes y, stuffed, to x or its reach, with h reversed."""
        axes = []
        for axis in self.axes:
            first, count = axis.reach if self.folds else (0, axis.samples)
            start = first - axis.start + axis.taps - 1
            batch = axis._replace(samples=axis.outputs, outputs=axis.samples)
            axes.append(batch if axis.batch else Axis(axis.span, axis.taps, count, start))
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
