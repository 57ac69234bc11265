"""The kernels of the transforms: the butterflies of one trip, traced on scalars.

A thread with nothing to do must still reach the barriers. It repeats its last neighbour's loads,
and stores nothing.
"""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from pac_array._engines.cuda import windows
from pac_array._engines.cuda.printer import Index, Program, Source
from pac_array._engines.cuda.twiddles import all_powers, read_powers
from pac_array._engines.cuda.windows import Arrays, Frame, Window, every, load, pair
from pac_array._math.butterflies import merge, merge_real, split, split_real
from pac_array._math.numbers import ceil_div
from pac_array._math.tracing import Complex, Real, conjugates
from pac_array._plan.launches import HELD, THREADS, ThreadGroup, holds_twiddles

Action = Literal["split", "merge", "convolve", "correlate", "export", "import"]
"""Outer trips split and merge. The others are innermost, and mean what the simd leaf's do."""

Values = list[list[Complex]]
"""What a thread holds: the values of each of its butterflies."""

Place = tuple[Index, Index | None]
"""A number within the unit, and the condition, if any, that the thread has that one."""


class Side(NamedTuple):
    """How threads hold a unit: so many butterflies, each with `held` chunks or residues."""

    butterflies: int
    held: int
    residues: bool


class _Thread:
    """The code of one unit of a trip, for the thread that runs it."""

    def __init__(self, real_bytes: int, unit: ThreadGroup) -> None:
        self.s, self.unit = Source(real_bytes), unit
        self._thread = Index("threadIdx.x")
        self._last_read: tuple[int, Side] | None = None
        self._holds_twiddles = holds_twiddles(real_bytes)
        self._innermost: Values = []
        """The powers that the last split has read."""
        self.locate()

    def locate(self) -> None:
        """Work out the unit's block, counted through all tiles, and its first column.

        Doing so again costs less than holding them in registers all along.
        """
        s, unit = self.s, self.unit
        self.block, self._live = s.index(s.opaque(Index("blockIdx.x")), "long long"), every([])
        if unit.block[1] > 1:
            number = s.index(self.block * unit.block[1] + s.opaque(Index("threadIdx.y")))
            self._live = s.index(number < s.integer("units"))
            self.block = s.index(number.at_most(s.integer("units") - 1))
        if unit.width > 1:
            self.block, group = windows.unravel(s, self.block, [s.integer("groups")])
            self._first = s.index(group * unit.width)

    def side(self, index: int, residues: bool) -> Side:
        """Return how threads hold the chunks or the residues of a split."""
        radix, kept, _ = self.unit.splits[index]
        return Side(self.unit.butterflies(index), kept if residues else radix, residues)

    def butterflies(self, count: int) -> Iterator[Place]:
        """Yield the thread's share of so many butterflies."""
        threads = self.unit.block[0]
        for turn in range(ceil_div(count, threads)):
            number = self._thread + turn * threads
            if (turn + 1) * threads <= count:
                yield number, None
            else:
                yield self.s.index(number.at_most(count - 1)), number < count

    def places(self, side: Side) -> Iterator[list[Place]]:
        """Yield, for each butterfly, which values of the unit it holds."""
        count, held, residues = side
        for butterfly, active in self.butterflies(count):
            yield [
                (
                    self.unit.residue(held, butterfly, j) if residues else butterfly + j * count,
                    active,
                )
                for j in range(held)
            ]

    def positions(self, side: Side) -> Iterator[tuple[list[Index], Index]]:
        """Yield, for each butterfly, where its values lie in the block, and if they exist."""
        s, width, (count, held, residues) = self.s, self.unit.width, side
        for butterfly, active in self.butterflies(count):
            first, exists = butterfly // width * (held if residues else 1), self._live
            hop: Index | int = 1 if residues else count // width
            if width > 1:
                columns, column = s.integer("columns"), s.index(self._first + butterfly % width)
                first, hop = first * columns + column.at_most(columns - 1), columns * hop
                exists &= column < columns
            first, exists = s.index(first), s.index(exists & active if active else exists)
            yield [first + (hop * j if j else 0) for j in range(held)], exists

    def start(self, block: Index) -> Index:
        """Return where a block begins in a dense array of blocks."""
        rows = block * self.unit.kept
        return self.s.index(rows * self.s.integer("columns") if self.unit.width > 1 else rows)

    def gather(self, side: Side, name: str, start: Index) -> Values:
        """Read the unit from a block of an array."""
        return [[load(self.s, name, start + at) for at in own] for own, _ in self.positions(side)]

    def scatter(self, values: Values, side: Side) -> None:
        """Write the unit to its block of the work array."""
        s, start = self.s, self.start(self.block)
        work = s.parameter(f"{s.pair}*", "work")
        for held, (own, exists) in zip(values, self.positions(side), strict=True):
            for z, at in zip(held, own, strict=True):
                s.emit(f"{work}[{start + at}] = {pair(s, z)};", exists)

    def exchange(self, values: Values, source: Side, target: Side) -> Values:
        """Pass the values through shared memory. Doubles go in two rounds, to halve its size."""
        s, unit, radix = self.s, self.unit, source.held if source.residues else target.held
        word = "float2" if s.real == "float" else "double"
        if self._last_read is None:
            s.emit(f"__shared__ {word} shared[{unit.block[1]}][{unit.values}];")

        def cell(value: Index) -> str:
            return (
                f"shared[{'threadIdx.y' if unit.block[1] > 1 else 0}][{unit.address(radix, value)}]"
            )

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

    def _powers(self, index: int) -> Values:
        own = self.butterflies(self.unit.butterflies(index))
        return [read_powers(self.s, self.unit, index, self.block, number) for number, _ in own]

    def split(self, values: Values) -> Values:
        """Do every split of the trip."""
        for index, (radix, kept, _) in enumerate(self.unit.splits):
            if index:
                values = self.exchange(values, self.side(index - 1, True), self.side(index, False))
            self._innermost = self._powers(index)
            values = [
                split(held, all_powers(powers, radix)) if kept == radix else split_real(held)
                for held, powers in zip(values, self._innermost, strict=True)
            ]
        return values

    def merge(self, values: Values) -> Values:
        """Undo `split`."""
        s, roots = self.s, self._innermost
        if not self._holds_twiddles:
            roots, self._thread = [], s.opaque(Index("threadIdx.x"))
            self.locate()
        for index, (radix, kept, _) in reversed(list(enumerate(self.unit.splits))):
            values = [
                merge(held, all_powers(conjugates(powers), radix))
                if kept == radix
                else merge_real(held, radix)
                for held, powers in zip(values, roots or self._powers(index), strict=True)
            ]
            if index:
                values = self.exchange(values, self.side(index, False), self.side(index - 1, True))
            roots = []
        return values


def _scaled(s: Source, values: Values) -> Values:
    scale = Real(s, s.parameter(s.real, "scale"))
    return [[z * scale for z in held] for held in values]


def _multiplied(thread: _Thread, values: Values, batches: int, conjugated: bool) -> Values:
    """Multiply by the filter's spectrum; or, with the parameter ``preparing``, store it and stop.

    It lies as the threads hold it: residue k of all butterflies side by side.
    """
    s, stored, block = thread.s, thread.side(-1, False), thread.block
    if not conjugated:
        with s.block(f"if ({s.integer('preparing')})"):
            thread.scatter(_scaled(s, values), stored)
            s.emit("return;")
    start = thread.start(block % s.integer("blocks"))
    if batches:
        digits = windows.tile_digits(s, s.index(block // s.integer("batch_blocks")), batches)
        start = s.index(start + windows.offset(s, digits, "h_stride"))
    return [
        [a * b for a, b in zip(held, conjugates(h) if conjugated else h, strict=True)]
        for held, h in zip(values, thread.gather(stored, "spectrum", start), strict=True)
    ]


def trip_kernel(arrays: Arrays, frame: Frame | None, unit: ThreadGroup, action: Action) -> Program:
    """Return the kernel of one trip. With a `frame` it reads x or writes y, and else `work`."""
    thread = _Thread(arrays.real_bytes, unit)
    s, top, bottom = thread.s, thread.side(0, False), thread.side(-1, True)
    in_order = Side(unit.values, 1, False)

    if action == "merge":
        values = thread.gather(bottom, "work", thread.start(thread.block))
    elif action == "import":
        values = thread.gather(in_order, "spectrum", thread.start(thread.block))
        values = _scaled(s, thread.exchange(values, in_order, bottom))
    elif frame:
        window = Window(s, arrays, frame, top.held, thread.block)
        values = thread.split(window.read([own[0] for own, _ in thread.positions(top)]))
    else:
        values = thread.split(thread.gather(top, "work", thread.start(thread.block)))

    if action == "split":
        thread.scatter(values, bottom)
    elif action == "export":
        thread.scatter(thread.exchange(values, bottom, in_order), in_order)
    else:
        if action in ("convolve", "correlate"):
            values = _multiplied(thread, values, sum(arrays.batches), action == "correlate")
        values = thread.merge(values)
        thread.locate()
        if frame:
            butterflies = zip(thread.positions(top), values, strict=True)
            window = Window(s, arrays, frame, top.held, thread.block)
            window.write((own[0], held, exists) for (own, exists), held in butterflies)
        else:
            thread.scatter(values, top)
    bucketed = unit.block[0] <= THREADS and unit.held(unit.block[0]) <= HELD
    return s.finish(f"pac_{action}", unit.block, 2 if bucketed else 1)
