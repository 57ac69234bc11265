"""The kernels: the butterflies of one pass, traced on scalars, and the direct sum.

A thread with nothing to do must still reach the barriers. It repeats its last neighbour's loads,
and stores nothing.
"""

import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from pac_array._engines.cuda import windows
from pac_array._engines.cuda.passes import THREADS, Pass
from pac_array._engines.cuda.printer import Index, Program, Source
from pac_array._engines.cuda.windows import Arrays, Window, load, pair
from pac_array._math.butterflies import merge, merge_real, split, split_real
from pac_array._math.numbers import ceil_div
from pac_array._math.tracing import Complex, Real

Action = Literal["split", "merge", "prepare", "convolve", "correlate", "export", "import"]
"""Outer passes split and merge. The others are innermost, and mean what the simd leaf's do."""

Values = list[list[Complex]]
"""What a thread holds: the values of each of its butterflies."""


class Side(NamedTuple):
    """How threads hold the values of a unit: as the chunks or as the residues of a radix."""

    radix: int
    residues: bool
    held: int
    """The values of one butterfly."""


class _Unit:
    """The code of one unit of a pass, for the thread that runs it."""

    def __init__(self, arrays: Arrays, sides: tuple[tuple[int, bool], ...], one: Pass) -> None:
        self.s = s = Source(arrays.real_bytes)
        self.one, self._threads = one, one.block[0]
        unit = s.index(f"(long long)blockIdx.x * {one.block[1]} + threadIdx.y")
        self._live = s.index(unit < s.integer("units"))
        unit = s.index(unit.at_most(s.integer("units") - 1))
        self._tile, groups = s.index(unit // one.units), one.units // one.blocks
        small = math.prod(points for points, _ in sides) < 1 << 31
        inside = s.index(unit % one.units, "unsigned" if small else "long long")
        self._block, self._first = s.index(inside // groups), s.index(inside % groups * one.width)
        self._thread = Index("threadIdx.x")
        self.window = Window(s, arrays, sides, self._tile)
        self._last_read: tuple[int, Side] | None = None

    def butterflies(self, radix: int) -> Iterator[tuple[Index, Index | None]]:
        """Yield the thread's butterflies, each with the condition, if any, that it has that one."""
        count = self.one.values // radix
        for turn in range(ceil_div(count, self._threads)):
            number = self._thread + turn * self._threads
            if (turn + 1) * self._threads <= count:
                yield number, None
            else:
                yield self.s.index(number.at_most(count - 1)), number < count

    def places(self, side: Side) -> Iterator[list[tuple[Index, Index | None]]]:
        """Yield, for each butterfly, which values of the unit it holds."""
        which = self.one.residue if side.residues else self.one.chunk
        for butterfly, active in self.butterflies(side.radix):
            yield [(which(side.radix, butterfly, j), active) for j in range(side.held)]

    def _position(self, value: Index) -> tuple[Index, Index]:
        """Return where a value lies in its tile, and whether it exists."""
        one, exists = self.one, self._live
        position = (self._block * one.rows + value // one.width) * one.columns
        if one.width > 1:
            column = self.s.index(self._first + value % one.width)
            if one.columns % one.width:
                column, exists = column.at_most(one.columns - 1), exists & (column < one.columns)
            position += column
        return self.s.index(position), exists

    def in_tiles(self, position: Index) -> Index:
        """Return the index of a position in an array of all tiles."""
        return self._tile * (self.one.blocks * self.one.kept * self.one.columns) + position

    def gather(self, side: Side, read: Callable[[Index], Complex]) -> Values:
        """Read the unit from global memory."""
        return [[read(self._position(v)[0]) for v, _ in places] for places in self.places(side)]

    def scatter(self, values: Values, side: Side, write: Callable[..., None]) -> None:
        """Write the unit to global memory."""
        for held, places in zip(values, self.places(side), strict=True):
            for z, (value, active) in zip(held, places, strict=True):
                position, exists = self._position(value)
                write(position, z, exists & active if active else exists)

    def read_work(self, position: Index) -> Complex:
        """Read a point of the work array."""
        return load(self.s, "work", self.in_tiles(position))

    def write_work(self, position: Index, z: Complex, when: Index) -> None:
        """Write a point of the work array."""
        s = self.s
        work = s.parameter(f"{s.pair}*", "work")
        s.emit(f"{work}[{self.in_tiles(position)}] = {pair(s, z)};", when)

    def exchange(self, values: Values, source: Side, target: Side) -> Values:
        """Pass the values through shared memory. Doubles go in two rounds, to halve its size."""
        s, one, radix = self.s, self.one, source.radix if source.residues else target.radix
        word = "float2" if s.real == "float" else "double"
        if self._last_read is None:
            s.emit(f"__shared__ {word} shared[{one.block[1]}][{one.words}];")

        def cell(value: Index) -> str:
            return f"shared[threadIdx.y][{one.address(radix, value)}]"

        def carry(part: Callable[[Complex], str]) -> list[list[str]]:
            if self._last_read not in (None, (radix, source)):  # Else it reuses its own cells.
                s.barrier()
            for held, places in zip(values, self.places(source), strict=True):
                for z, (value, active) in zip(held, places, strict=True):
                    s.emit(f"{cell(value)} = {part(z)};", active)
            s.barrier()
            self._thread = s.opaque(Index("threadIdx.x"))
            self._last_read = radix, target
            return [[s.let(word, cell(v)) for v, _ in places] for places in self.places(target)]

        if word == "float2":
            pairs = carry(lambda z: pair(s, z))
            return [[Complex.of(s, f"{v}.x", f"{v}.y") for v in held] for held in pairs]
        real = carry(lambda z: s.operand(z.real.value()))
        imag = carry(lambda z: s.operand(z.imag.value()))
        return [
            [Complex.of(s, *parts) for parts in zip(*held, strict=True)]
            for held in zip(real, imag, strict=True)
        ]

    def _twiddles(self, index: int, butterfly: Index) -> list[Complex]:
        one, radix = self.one, self.one.stages[index].radix
        start = sum(sum(one.table_rows(n)) * (one.stages[n].radix - 1) for n in range(index))
        numbers = [self._block] * bool(one.known(index)) + [butterfly // one.width]
        product: list[Complex] = []
        for rows, number in zip(one.table_rows(index), numbers, strict=False):
            row = self.s.index(number % rows + start)
            factors = [load(self.s, "twiddles", row + j * rows) for j in range(radix - 1)]
            product = [a * b for a, b in zip(product, factors, strict=True)] if product else factors
            start += rows * (radix - 1)
        return product

    def side(self, index: int, residues: bool) -> Side:
        """Return how threads hold the chunks or the residues of a stage."""
        stage = self.one.stages[index]
        return Side(stage.radix, residues, stage.kept if residues else stage.radix)

    def split(self, values: Values) -> Values:
        """Do every split of the pass."""
        for index, stage in enumerate(self.one.stages):
            if index:
                values = self.exchange(values, self.side(index - 1, True), self.side(index, False))
            values = [
                split(held, self._twiddles(index, butterfly))
                if stage.kept == stage.radix
                else split_real(held)
                for held, (butterfly, _) in zip(values, self.butterflies(stage.radix), strict=True)
            ]
        return values

    def merge(self, values: Values) -> Values:
        """Undo `split`."""
        for index, stage in reversed(list(enumerate(self.one.stages))):
            values = [
                merge(held, [w.conjugate() for w in self._twiddles(index, butterfly)])
                if stage.kept == stage.radix
                else merge_real(held, stage.radix)
                for held, (butterfly, _) in zip(values, self.butterflies(stage.radix), strict=True)
            ]
            if index:
                values = self.exchange(values, self.side(index, False), self.side(index - 1, True))
        return values


def _combine(a: Values, b: Values, times: Callable[[Complex, Complex], Complex]) -> Values:
    return [list(map(times, *held)) for held in zip(a, b, strict=True)]


def pass_kernel(
    arrays: Arrays, sides: tuple[tuple[int, bool], ...], one: Pass, action: Action
) -> Program:
    """Return the kernel of one pass. The outermost reads x or writes y; the others use `work`.

    A prepared spectrum lies as the threads hold it: residue k of all butterflies side by side.
    """
    unit = _Unit(arrays, sides, one)
    s, top, bottom = unit.s, unit.side(0, False), unit.side(-1, True)
    outermost = one.stages[0].rest * one.stages[0].radix == math.prod(n for n, _ in sides)
    stored, in_order = bottom._replace(residues=False), Side(1, False, 1)

    def scaled(values: Values) -> Values:
        scale = Real(s, s.parameter(s.real, "scale"))
        return [[z * scale for z in held] for held in values]

    if action == "merge":
        values = unit.gather(bottom, unit.read_work)
    elif action == "import":
        values = unit.gather(in_order, lambda at: load(s, "spectrum", unit.in_tiles(at)))
        values = scaled(unit.exchange(values, in_order, bottom))
    else:
        values = unit.split(unit.gather(top, unit.window.read if outermost else unit.read_work))

    if action == "split":
        unit.scatter(values, bottom, unit.write_work)
    elif action == "prepare":
        unit.scatter(scaled(values), stored, unit.write_work)
    elif action == "export":
        unit.scatter(unit.exchange(values, bottom, in_order), in_order, unit.write_work)
    else:
        if action in ("convolve", "correlate"):
            first = s.index(windows.offset(s, unit.window.digits, "h_stride"))
            h = unit.gather(stored, lambda at: load(s, "spectrum", first + at))
            conjugated = action == "correlate"
            values = _combine(values, h, lambda a, b: a * (b.conjugate() if conjugated else b))
        unit.scatter(unit.merge(values), top, unit.window.write if outermost else unit.write_work)
    return s.finish(f"pac_{action}", one.block)


def direct_kernel(arrays: Arrays, ndim: int) -> Program:
    """Return the kernel in which each thread adds up one output."""
    s = Source(arrays.real_bytes)
    number = s.index(f"(long long)blockIdx.x * {THREADS} + threadIdx.x")
    s.emit("return;", when=number >= s.integer("units"))
    outputs = windows.unravel(s, number, "outputs", ndim)
    total = [s.let(s.real, 0) for _ in range(1 if arrays.is_real else 2)]

    def add_up(samples: list[Index], taps: list[Index]) -> None:
        axis = len(taps)
        if axis < ndim:
            with s.loop(s.integer(f"taps{axis}")) as tap:
                sample = s.integer(f"start{axis}") + outputs[axis] - tap
                add_up([*samples, sample], [*taps, tap])
            return
        weight = load(s, "spectrum", windows.offset(s, taps, "h_stride"), arrays.is_real)
        term = windows.read_sample(s, arrays, samples) * weight
        for name, part in zip(total, (term.real, term.imag), strict=False):
            s.emit(f"{name} += {part.value()};")

    add_up(outputs[: arrays.batches], outputs[: arrays.batches])
    windows.write_result(s, arrays, number, Complex.of(s, *total), Index("true"))
    return s.finish("pac_direct", (THREADS, 1))
