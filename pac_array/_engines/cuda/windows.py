"""Implicit padding and cropping: from a position in a tile to an element of the user's array.

Arrays are dense, with their axes in the order of the plan. Their sizes are parameters, numbered by
axis, so a new shape on the same tile compiles nothing. All bounds checks are in this file.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

from pac_array._engines.cuda.printer import Index, Source
from pac_array._math.tracing import Complex
from pac_array._problem import Boundary


class Arrays(NamedTuple):
    """What a kernel must know of the user's arrays when it is compiled."""

    is_real: bool
    real_bytes: int
    boundary: Boundary
    batches: int
    """The number of leading axes along which nothing is summed."""


def unravel(s: Source, number: Index, name: str, count: int) -> list[Index]:
    """Return the digits of a number, whose bases are the parameters of this name."""
    digits = []
    for axis in range(count - 1, 0, -1):
        digits.append(s.index(number % s.integer(f"{name}{axis}")))
        number = s.index(number // s.integer(f"{name}{axis}"))
    return [number, *reversed(digits)]


def offset(s: Source, indices: Sequence[Index], name: str) -> Index:
    """Return the sum of the indices times the parameters of this name."""
    terms = (index * s.integer(f"{name}{axis}") for axis, index in enumerate(indices))
    return functools.reduce(operator.add, terms)


def load(s: Source, name: str, at: Index, is_real: bool = False) -> Complex:
    """Read one element of an array."""
    kind = s.real if is_real else s.pair
    return _number(s, s.let(kind, f"{s.parameter(f'const {kind}*', name)}[{at}]"), is_real)


def _number(s: Source, value: str, is_real: bool) -> Complex:
    return Complex.of(s, value) if is_real else Complex.of(s, f"{value}.x", f"{value}.y")


def pair(s: Source, z: Complex) -> str:
    """Return a complex number as memory holds it."""
    return f"{s.pair}{{{s.operand(z.real.value())}, {s.operand(z.imag.value())}}}"


def _extended(s: Source, index: Index, extent: Index, boundary: Boundary) -> Index:
    """Return the element that stands at `index`. Only the margins pay for a division."""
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


def read_sample(s: Source, arrays: Arrays, indices: Sequence[Index]) -> Complex:
    """Read x at any indices, inside it or not."""
    indices, inside = [s.index(index) for index in indices], []
    for axis in range(arrays.batches, len(indices)):
        extent = s.integer(f"extent{axis}")
        if arrays.boundary == "constant":
            inside.append((indices[axis] >= 0) & (indices[axis] < extent))
        else:
            indices[axis] = _extended(s, indices[axis], extent, arrays.boundary)
    at = offset(s, indices, "x_stride")
    if not inside:
        return load(s, "x", at, arrays.is_real)
    kind, fill = s.real, s.parameter(s.real, "fill_real")
    if not arrays.is_real:
        kind, fill = s.pair, f"{s.pair}{{{fill}, {s.parameter(s.real, 'fill_imag')}}}"
    condition, x = functools.reduce(operator.and_, inside), s.parameter(f"const {kind}*", "x")
    return _number(s, s.let(kind, f"{condition} ? {x}[{at}] : {fill}"), arrays.is_real)


def write_result(s: Source, arrays: Arrays, at: Index, z: Complex, when: Index) -> None:
    """Write one element of y, and raise the flag if it is an inf or a NaN."""
    kind = s.real if arrays.is_real else s.pair
    value = s.let(kind, s.operand(z.real.value()) if arrays.is_real else pair(s, z))
    parts = [value] if arrays.is_real else [f"{value}.x", f"{value}.y"]
    spoilt = Index(f"!({' && '.join(f'isfinite({part})' for part in parts)})")
    when = s.index(when)
    s.emit(f"{s.parameter(f'{kind}*', 'y')}[{at}] = {value};", when)
    s.emit(f"*{s.parameter('int*', 'spoilt')} = 1;", when & spoilt)


class Window:
    """One tile's view of the user's arrays. `sides` are its points, and whether they are packed."""

    def __init__(
        self, s: Source, arrays: Arrays, sides: Sequence[tuple[int, bool]], tile: Index
    ) -> None:
        self._s, self._arrays, self._sides = s, arrays, sides
        self.digits = unravel(s, tile, "tiles", arrays.batches + len(sides))

    def _places(self, position: Index) -> list[list[Index]]:
        """Return the coordinates of a point: one list, or two for the halves of packed data."""
        places: list[list[Index]] = [[], []] if any(packed for _, packed in self._sides) else [[]]
        for axis, (points, packed) in enumerate(self._sides):
            behind = math.prod(side for side, _ in self._sides[axis + 1 :])
            coordinate = self._s.index(position // behind % points)
            for half, place in enumerate(places):
                place.append(coordinate + half * packed * points)
        return places

    def read(self, position: Index) -> Complex:
        """Read one point of the tile from x."""
        s, batches, values = self._s, self._arrays.batches, []
        for place in self._places(position):
            indices = [
                s.integer(f"origin{axis}") + self.digits[axis] * s.integer(f"step{axis}") + at
                for axis, at in enumerate(place, batches)
            ]
            values.append(read_sample(s, self._arrays, [*self.digits[:batches], *indices]))
        return values[0] if len(values) == 1 else Complex(values[0].real, values[1].real)

    def write(self, position: Index, z: Complex, when: Index) -> None:
        """Write one point of the tile to y, unless it wrapped around or lies past the end."""
        s, batches = self._s, self._arrays.batches
        for place, value in zip(self._places(position), (z, Complex(z.imag, z.imag)), strict=False):
            indices, wanted = self.digits[:batches], when
            for axis, at in enumerate(place, batches):
                step, kept = s.integer(f"step{axis}"), s.index(at - s.integer(f"skip{axis}"))
                indices.append(s.index(self.digits[axis] * step + kept))
                wanted &= (kept >= 0) & (kept < step) & (indices[-1] < s.integer(f"outputs{axis}"))
            write_result(s, self._arrays, offset(s, indices, "y_stride"), value, wanted)
