"""Implicit padding and cropping: from a position in a tile to an element of the user's array.

Arrays are dense, with their axes in the order of the plan. Their sizes are parameters, numbered by
axis, so a new shape compiles nothing. All bounds checks are in this file.
"""

import functools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pac_array._engines.cuda.printer import Index, Source
from pac_array._math.tracing import Complex
from pac_array._problem import Boundary


class Arrays(NamedTuple):
    """What a kernel must know of the user's arrays when it is compiled."""

    is_real: bool
    real_bytes: int
    boundary: Boundary
    batches: tuple[bool, ...]
    """For each axis, whether nothing is summed along it."""

    def element(self, s: Source) -> str:
        """Return the C type of an element."""
        return s.real if self.is_real else s.pair


def unravel(s: Source, number: Index, bases: Sequence[Index | int]) -> list[Index]:
    """Return the digits of a number. The first has no base, so there is one more than `bases`."""
    digits = []
    for base in reversed(bases):
        digits.append(s.index(number % base))
        number = s.index(number // base)
    return [number, *reversed(digits)]


def tile_digits(s: Source, tile: Index, count: int) -> list[Index]:
    """Return the number of a tile along each of the first axes."""
    return unravel(s, tile, [s.integer(f"tiles{axis}") for axis in range(1, count)])


def moved(place: list[Index], axis: int, distance: Index | int) -> list[Index]:
    """Return the place that lies so far along one axis."""
    return [at + distance if n == axis else at for n, at in enumerate(place)]


def offset(s: Source, indices: Sequence[Index], name: str) -> Index:
    """Return the sum of the indices times the parameters of this name."""
    terms = (index * s.integer(f"{name}{axis}") for axis, index in enumerate(indices))
    return functools.reduce(operator.add, terms)


def every(conditions: Iterable[Index]) -> Index:
    """Return the condition that all of these hold."""
    return Index(f"({' && '.join(map(str, conditions)) or 'true'})")


def load(s: Source, name: str, at: Index, is_real: bool = False) -> Complex:
    """Read one element of an array."""
    kind = s.real if is_real else s.pair
    return number(s, s.let(kind, f"{s.parameter(f'const {kind}*', name)}[{at}]"), is_real)


def number(s: Source, value: str, is_real: bool) -> Complex:
    """Return a variable as a traced number."""
    return Complex.of(s, value) if is_real else Complex.of(s, f"{value}.x", f"{value}.y")


def pair(s: Source, z: Complex) -> str:
    """Return a complex number as memory holds it."""
    return f"{s.pair}{{{s.operand(z.real.value())}, {s.operand(z.imag.value())}}}"


def _extended(s: Source, index: Index, extent: Index, boundary: Boundary) -> Index:
    """Return the element that stands at `index`. Only far outside does that take a division."""
    if boundary == "edge":
        return s.index(f"{index} < 0 ? 0 : {index.at_most(extent - 1)}")
    mirror = extent * 2 - (2 if boundary == "reflect" else 1)
    reflected = Index(f"{extent} > 1 ? {mirror} : 1")
    periods = {"wrap": extent, "symmetric": extent * 2, "reflect": reflected}
    period, phase = s.index(periods[boundary]), Index(s.let("long long", index))
    s.emit(f"{phase} %= {period};", when=Index(f"{phase} < -{period} || {phase} >= {period}"))
    s.emit(f"{phase} += {period};", when=phase < 0)
    return (
        phase if boundary == "wrap" else s.index(f"{phase < extent} ? {phase} : {mirror - phase}")
    )


class Reader:
    """Reads x in one branch of a kernel. Samples that share an index share its arithmetic."""

    def __init__(self, s: Source, arrays: Arrays, inside: bool) -> None:
        self._s, self._arrays, self.inside = s, arrays, inside
        self._elements: dict[tuple[int, str], Index] = {}

    def sample(self, indices: Sequence[Index]) -> str:
        """Return the expression for x at these indices."""
        s, arrays, indices, conditions = self._s, self._arrays, list(indices), []
        for axis, index in enumerate(indices):
            if self.inside or arrays.batches[axis]:
                continue
            extent, key = s.integer(f"extent{axis}"), (axis, str(index))
            if arrays.boundary == "constant":
                conditions.append(index.within(extent))
                continue
            if key not in self._elements:
                self._elements[key] = _extended(s, s.index(index), extent, arrays.boundary)
            indices[axis] = self._elements[key]
        x = s.parameter(f"const {arrays.element(s)}*", "x")
        sample = f"{x}[{offset(s, indices, 'x_stride')}]"
        if not conditions:
            return sample
        fill = s.parameter(s.real, "fill_real")
        if not arrays.is_real:
            fill = f"{s.pair}{{{fill}, {s.parameter(s.real, 'fill_imag')}}}"
        return f"({every(conditions)} ? {sample} : {fill})"


def readers(
    s: Source, arrays: Arrays, corner: Sequence[Index], lengths: Sequence[Index | int]
) -> Iterator[Reader]:
    """Open two branches in turn: for a window that lies inside x, and for one that may not."""
    inside = every(
        (first >= 0) & (s.integer(f"extent{axis}") >= first + length)
        for axis, (first, length) in enumerate(zip(corner, lengths, strict=True))
        if not arrays.batches[axis]
    )
    with s.block(f"if {inside}"):
        yield Reader(s, arrays, True)
    with s.block("else"):
        yield Reader(s, arrays, False)


class Outputs:
    """The part of y that belongs to one tile."""

    def __init__(self, s: Source, arrays: Arrays, digits: Sequence[Index]) -> None:
        self._s, self._arrays = s, arrays
        steps = [s.integer(f"step{axis}") for axis in range(len(digits))]
        self.corner = [s.index(digit * step) for digit, step in zip(digits, steps, strict=True)]
        self.lengths = [
            s.index(step.at_most(s.integer(f"outputs{axis}") - self.corner[axis]))
            for axis, step in enumerate(steps)
        ]

    def write(self, results: Iterable[tuple[Sequence[Index], Complex, Index]]) -> None:
        """Store each result that is wanted at its place in the part, if that lies within.

        Raise the flag if one is an inf or a NaN.
        """
        s, is_real, kind = self._s, self._arrays.is_real, self._arrays.element(self._s)
        finite = s.let("bool", "true")
        for place, z, wanted in results:
            value = s.let(kind, s.operand(z.real.value()) if is_real else pair(s, z))
            within = map(Index.within, place, self.lengths)
            at = offset(s, list(map(operator.add, self.corner, place)), "y_stride")
            with s.block(f"if {every([wanted, *within])}"):
                s.emit(f"{s.parameter(f'{kind}*', 'y')}[{at}] = {value};")
                for part in [value] if is_real else [f"{value}.x", f"{value}.y"]:
                    s.emit(f"{finite} &= isfinite({part});")
        s.emit(f"*{s.parameter('int*', 'spoilt')} = 1;", Index(f"!{finite}"))


class Frame(NamedTuple):
    """What a kernel must know of the axes of a tile."""

    points: tuple[int, ...] | None
    """None if they are parameters."""
    packed: int | None
    first: int
    """The axis of the first split."""


class Window:
    """One tile's view of the user's arrays, by the butterflies of its first split.

    A butterfly is known by the position of its first chunk. The others follow along one axis.
    """

    def __init__(self, s: Source, arrays: Arrays, frame: Frame, radix: int, tile: Index) -> None:
        self._s, self._arrays, self._frame, self._radix = s, arrays, frame, radix
        self._outer, ndim = sum(arrays.batches), len(arrays.batches)
        self._digits = tile_digits(s, tile, ndim)
        self._points: Sequence[Index | int] = frame.points or [
            s.integer(f"points{axis}") for axis in range(self._outer, ndim)
        ]

    def _places(self, position: Index) -> list[list[list[Index]]]:
        """Return the coordinates of each chunk: one list, or two for the halves of packed data."""
        (_, packed, first), points = self._frame, self._points
        start, hop = unravel(self._s, position, points[1:]), points[first] // self._radix
        chunks = [moved(start, first, hop * j if j else 0) for j in range(self._radix)]
        if packed is None:
            return [[place] for place in chunks]
        return [[place, moved(place, packed, points[packed])] for place in chunks]

    def read(self, positions: Sequence[Index]) -> list[list[Complex]]:
        """Read the chunks of each butterfly from x."""
        s, arrays, outer = self._s, self._arrays, self._outer
        corner = self._digits[:outer] + [
            s.index(s.integer(f"origin{axis}") + digit * s.integer(f"step{axis}"))
            for axis, digit in enumerate(self._digits[outer:], outer)
        ]
        lengths = [n * (1 + (axis == self._frame.packed)) for axis, n in enumerate(self._points)]
        chunks = [chunk for position in positions for chunk in self._places(position)]
        names = [[s.declare(arrays.element(s)) for _ in chunk] for chunk in chunks]
        for reader in readers(s, arrays, corner, [*[1] * outer, *lengths]):
            for own, chunk in zip(names, chunks, strict=True):
                for name, place in zip(own, chunk, strict=True):
                    indices = corner[:outer] + list(map(operator.add, corner[outer:], place))
                    s.emit(f"{name} = {reader.sample(indices)};")
        values = [
            Complex.of(s, *own) if arrays.is_real else number(s, own[0], False) for own in names
        ]
        return [values[n : n + self._radix] for n in range(0, len(values), self._radix)]

    def write(self, butterflies: Iterable[tuple[Index, Sequence[Complex], Index]]) -> None:
        """Write the chunks of each butterfly that exists, less those that wrapped around."""
        s, outer = self._s, self._outer
        skips = [s.integer(f"skip{axis}") for axis in range(outer, len(self._digits))]
        Outputs(s, self._arrays, self._digits).write(
            ([*[Index("0")] * outer, *map(operator.sub, place, skips)], value, exists)
            for position, held, exists in butterflies
            for chunk, z in zip(self._places(position), held, strict=True)
            for place, value in zip(chunk, (z, Complex(z.imag, z.imag)), strict=False)
        )
