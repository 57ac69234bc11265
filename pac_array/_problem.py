"""What is to be computed, as plain data: the problem, and the caller's choices for it.

Every mode is a range of the full convolution. For 5 samples and 3 taps, "full" is the 7 outputs
from 0 on, "same" the 5 from 1 on, and "valid" the 3 from 2 on. "circular" is the 5 from 0 on, with
the boundary "wrap".
"""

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
"""A start and a stop."""

# The position at which a run that never ends is said to stop.
_ENDLESS = 1 << 62


class Axis(NamedTuple):
    """One axis of ``y[i] = sum_j h[j] * x[start + stride * i - j]``, for i below `outputs`.

    `samples` and `taps` are the lengths of x and h. On a `batch` axis the formula does not apply,
    and the three lengths tell which of three kinds it is:

    - On the usual kind, x and h broadcast: ``Axis(8, 1, 8, batch=True)``.
    - A *summed* axis has one output, which is the sum of the broadcast results.
    - A *limb* axis has ``samples + taps - 1`` outputs. The result for element i of x and element j
      of h is added to output i + j.
    """

    samples: int
    taps: int
    outputs: int
    start: int = 0
    batch: bool = False
    stride: int = 1

    @property
    def span(self) -> int:
        """The number of outputs, counting those that the stride skips between them."""
        return (self.outputs - 1) * self.stride + 1

    @property
    def reach(self) -> tuple[int, int]:
        """The window of all outputs together, as ``(first position, length)``. It may exceed x."""
        return self.start - self.taps + 1, self.span + self.taps - 1

    @property
    def is_summed(self) -> bool:
        """Whether this is a batch axis whose results are added up."""
        return self.batch and self.outputs == 1 and (self.samples, self.taps) != (1, 1)

    @property
    def is_by_limb(self) -> bool:
        """Whether this is a limb axis."""
        return self.batch and 1 < self.samples < self.outputs and self.taps > 1

    @property
    def terms(self) -> int:
        """The greatest number of products that this axis adds up in one output."""
        if not self.batch:
            return self.taps
        if self.is_summed:
            return self.taps if self.samples == 1 else self.samples
        return min(self.samples, self.taps) if self.is_by_limb else 1

    def cropped(self, outputs: Range, boundary: Boundary) -> tuple["Axis", list[Range], Range]:
        """Return the axis that computes only a range of the outputs, and the inputs that it takes.

        The inputs are the ranges of x to concatenate, and the range of h. There are two ranges of x
        if the window wraps around. The axis must have no stride, and be neither summed nor by limb.
        """
        count = outputs[1] - outputs[0]
        if self.batch:
            x = outputs if self.samples > 1 else (0, 1)
            h = outputs if self.taps > 1 else (0, 1)
            return Axis(x[1] - x[0], h[1] - h[0], count, batch=True), [x], h
        part = self._replace(outputs=count, start=self.start + outputs[0])
        ranges, first = part._samples_read(boundary)
        samples = sum(stop - start for start, stop in ranges)
        return part._replace(samples=samples, start=part.start - first), ranges, (0, self.taps)

    def _samples_read(self, boundary: Boundary) -> tuple[list[Range], int]:
        """Return the ranges of x that the outputs depend on, and the position where they start.

        That position is one of the extended x, so with "wrap" it may lie outside x.
        """
        first, count = self.reach
        n = self.samples
        if boundary == "wrap":
            if count >= n:
                return [(0, n)], 0
            start = first % n
            stop = start + count
            return ([(start, stop)] if stop <= n else [(start, n), (0, stop - n)]), first
        # Clip the window to x. If it misses x, keep the nearest sample.
        low = min(max(first, 0), n - 1)
        high = max(min(first + count, n), 1)
        if boundary in ("reflect", "symmetric"):
            # The window may mirror samples that it does not cover. Position p mirrors a sample no
            # lower than 2 * n - 2 - p if it lies after x, and no higher than -p if it lies before.
            low = min(low, max(2 * n - first - count - 1, 0))
            high = max(high, min(1 - first, n))
        return [(low, high)], low


class Run(NamedTuple):
    """A stretch of the extended x that is evenly spaced in x itself.

    Position ``position + i`` holds ``x[element + step * i]``, for i below `length`. The step is 1,
    or -1 in a mirrored margin, or 0 in a margin that repeats one value. A *margin* is a part of the
    extended x that lies outside x. The fields are integers, or arrays of them: see `locate`.
    """

    position: Any
    length: Any
    element: Any
    step: Any

    @property
    def elements(self) -> range:
        """The elements of x that the run holds, lowest first."""
        last = self.element + self.step * (self.length - 1)
        return range(min(self.element, last), max(self.element, last) + 1)


def locate(position: Any, extent: int, boundary: Boundary) -> Run:
    """Return the run that starts at `position`, in an x of `extent` samples and this boundary.

    `position` may be a NumPy array, which is why the cases are told apart by arithmetic. Outside x,
    "constant" gives the same run as "edge", and the caller supplies the fill value.
    """
    if boundary in ("constant", "edge"):
        before = position < 0
        after = position >= extent
        inside = 1 - before - after
        # The run stops at 0 if it starts before x, at `extent` if inside, and never if after.
        length = inside * extent - position + after * _ENDLESS
        element = inside * position + after * (extent - 1)
        return Run(position, length, element, step=inside)
    # One period is x, and then for the two mirroring boundaries x backwards. On the way back,
    # position p holds element ``mirror - p``.
    mirror = 2 * extent - (2 if boundary == "reflect" else 1)
    period = {"wrap": extent, "reflect": max(mirror, 1), "symmetric": 2 * extent}[boundary]
    offset = position % period
    backwards = offset >= extent
    length = extent + backwards * (period - extent) - offset
    element = offset + backwards * (mirror - 2 * offset)
    return Run(position, length, element, step=1 - 2 * backwards)


def runs(first: int, stop: int, extent: int, boundary: Boundary) -> Iterator[Run]:
    """Yield the runs that cover the positions from `first` up to `stop`.

    With the boundary "constant", the positions outside x hold the fill value and are left out.
    """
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
    """The value outside x, if the boundary is "constant"."""

    x_shape: Shape = field(init=False, repr=False, compare=False)
    h_shape: Shape = field(init=False, repr=False, compare=False)
    y_shape: Shape = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        x, h, y, *_ = zip(*self.axes, strict=True)
        self.__dict__.update(x_shape=x, h_shape=h, y_shape=y)  # The class is frozen.

    def shape(self, role: Role) -> Shape:
        """Return the shape of the signal, the filter or the result."""
        if role == "x":
            return self.x_shape
        return self.h_shape if role == "h" else self.y_shape

    @property
    def convolved(self) -> tuple[int, ...]:
        """The indices of the axes that are not batches."""
        return tuple(index for index, axis in enumerate(self.axes) if not axis.batch)

    @property
    def widths(self) -> Shape:
        """The shape of the window of one output."""
        return tuple(1 if axis.batch else axis.taps for axis in self.axes)

    @property
    def taps(self) -> int:
        """The most products in one output, counting those along summed axes and limb axes."""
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
        """Whether some axis has a stride above 1."""
        return any(axis.stride > 1 for axis in self.axes)

    @property
    def reaches_all(self) -> bool:
        """Whether there is no stride, and the window of all outputs together covers all of x."""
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
        """Whether the adjoint has outputs for the margins too, which must then be folded onto x.

        A position in a margin is a copy of a sample, so its gradient is added to that sample's. A
        circular convolution needs no folding, because its adjoint is circular too.
        """
        circular = self.boundary == "wrap" and all(
            a.batch or a.span == a.samples for a in self.axes
        )
        return self.boundary != "constant" and not (circular or self.is_empty)

    def batched(self, leading: Shape) -> "Problem":
        """Return this problem with batch axes in front, along which x and y vary and h does not."""
        axes = (*(Axis(length, 1, length, batch=True) for length in leading), *self.axes)
        return Problem(axes, self.dtype, self.boundary, self.fill)

    def mapped(self, x: int, h: int) -> "Problem":
        """Return this problem with one batch axis in front, of length `x` in x and `h` in h."""
        return replace(self, axes=(Axis(x, h, h if x == 1 else x, batch=True), *self.axes))

    def unstrided(self) -> "Problem":
        """Return the problem that also computes the outputs which the strides skip."""
        return replace(self, axes=tuple(a._replace(outputs=a.span, stride=1) for a in self.axes))

    def piece(self, outputs: float) -> "Problem":
        """Return the plain problem whose results, sliced and added up, give this problem's result.

        A summed axis becomes an ordinary batch axis. Its length is the largest divisor of the full
        length that keeps the piece within `outputs` outputs. Limb axes stay as they are.
        """
        unstrided = self.unstrided()
        axes = list(unstrided.axes)
        room = outputs / math.prod(unstrided.y_shape)  # The factor by which y may still grow.
        for index, axis in reversed(list(enumerate(axes))):
            if not axis.batch or axis.is_by_limb:
                continue
            length = max(axis.samples, axis.taps)
            if axis.is_summed:
                length = max(n for n in divisors(length) if n <= max(room, 1))
                room /= length
            samples, taps = min(axis.samples, length), min(axis.taps, length)
            axes[index] = Axis(samples, taps, length, batch=True)
        return replace(self, axes=tuple(axes))

    def cropped(self, box: Box) -> tuple["Problem", Box, Box]:
        """Return the problem for a box of the outputs, and the boxes of x and h that it takes.

        This problem must be plain.
        """
        axes, x_box, h_box = [], [], []
        for axis, outputs in zip(self.axes, box, strict=True):
            cropped, x_ranges, h_range = axis.cropped((outputs.start, outputs.stop), self.boundary)
            if len(x_ranges) > 1:  # A box cannot wrap around, so it takes the whole axis.
                cropped = cropped._replace(samples=axis.samples, start=axis.start + outputs.start)
                x_ranges = [(0, axis.samples)]
            axes.append(cropped)
            x_box.append(slice(*x_ranges[0]))
            h_box.append(slice(*h_range))
        problem = Problem(tuple(axes), self.dtype, self.boundary, self.fill)
        return problem, tuple(x_box), tuple(h_box)

    def swapped(self) -> "Problem":
        """Return the problem with x and h exchanged, which has the same y if `zero_extended`."""
        return Problem(
            tuple(a._replace(samples=a.taps, taps=a.samples) for a in self.axes), self.dtype
        )

    def lags(self) -> "Problem":
        """Return the problem that correlates x with y, at the lags of the taps.

        That is the gradient for h, ``g[j] = sum_i y[i] * x[start + stride * i - j]`` for real data.
        The new signal is x, and the new result is g reversed. The new filter is y reversed, with
        zeros inserted where a stride skipped outputs.
        """
        axes = tuple(
            a._replace(taps=a.outputs, outputs=a.taps)
            if a.batch
            else Axis(a.samples, taps=a.span, outputs=a.taps, start=a.start - a.taps + a.span)
            for a in self.axes
        )
        return replace(self, axes=axes)

    def adjoint(self) -> "Problem":
        """Return the transposed problem, which is the gradient for x.

        The new signal is y, with zeros inserted where a stride skipped outputs. The new filter is h
        reversed and conjugated. The new result has an output for each sample of x or, if this
        problem `folds`, for each position of `Axis.reach`. A batch axis along which x was broadcast
        becomes a summed axis, and the other way round.
        """
        axes = []
        for axis in self.axes:
            if axis.batch:
                axes.append(axis._replace(samples=axis.outputs, outputs=axis.samples))
                continue
            first, count = axis.reach if self.folds else (0, axis.samples)
            # Position p gets the sum of h[j] * y[p - axis.start + j], and output 0 has p = first.
            start = first - axis.start + axis.taps - 1
            axes.append(Axis(samples=axis.span, taps=axis.taps, outputs=count, start=start))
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
        """Whether the inputs are integers, so that the result must be exact."""
        return self.dtype.startswith("int")

    def variant(self, nan_policy: str, **changes: Any) -> "Operation":
        """Return this operation with another NaN policy, and `changes` to its problem's fields.

        The result takes the floating dtype of the new problem, so it is never `exact`.
        """
        problem = replace(self.problem, **changes)
        return self._replace(problem=problem, dtype=problem.dtype, nan_policy=nan_policy)
