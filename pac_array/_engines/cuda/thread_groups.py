"""Emit what one thread does in a launch: its loads and stores, its butterflies, and the exchanges.

This module runs once for each new kernel, not on each call, and `kernels.py` puts its parts
together.

A launch sees each block as a matrix, with one *row* for each residue that its splits will make, and
one *column* for each point of such a residue. The *innermost* launch splits down to single points,
so it has one column. A thread group takes all rows of one block in ``group.width`` neighbouring
columns. Those points are its *values*, numbered ``row * width + column``. The values are renumbered
at each stage, as in Pease's FFT. With one column, in a stage of B butterflies of radix r,
butterfly b reads chunk j from value ``b + j * B`` and leaves residue k as value ``b * r + k``.

Each of ``group.splits`` has a `radix`, and keeps `kept` residues. That is fewer than the radix only
in the first split of a hermitian tile. `launches.py` lists the parameters of a kernel.

In a group of T threads, thread t does butterflies t, t + T, t + 2T, ... of each stage. The work
may not divide evenly, but a thread with nothing to do must still reach the barriers. So a thread
past the last butterfly, column or group repeats the loads of the last one, and stores nothing.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from pac_array._engines.cuda.printer import ALWAYS, CudaSource, Index
from pac_array._engines.cuda.twiddles import all_powers, load_powers
from pac_array._math.butterflies import merge, merge_real, split, split_real
from pac_array._math.numbers import ceil_div
from pac_array._math.tracing import Complex, conjugates
from pac_array._plan.launches import ThreadGroup, keeps_last_twiddles

ThreadValues = list[list[Complex]]
"""What one thread holds in registers: a list of numbers for each of its butterflies."""


class ValueLayout(NamedTuple):
    """How a group's values are dealt to its threads: as the chunks or the residues of a split."""

    butterflies: int
    """The number of butterflies in the whole group."""
    per_butterfly: int
    """The number of values in one butterfly."""
    are_residues: bool
    """True for residues, which lie in consecutive rows. Chunks lie `butterflies` values apart."""


class BlockPositions(NamedTuple):
    """Where the values of one butterfly lie in device memory."""

    offsets: list[Index]
    """The offset of each value from the start of the group's block."""
    exists: Index
    """The condition that the thread really has this butterfly, and so may store its values."""


class GroupThread:
    """Emits the code of one thread of a thread group. All threads run the same code.

    ``threadIdx.x`` numbers the threads in a group, and ``threadIdx.y`` numbers the groups in a
    thread block.
    """

    block: Index
    """The number of the group's block, counted through all tiles."""
    _group_exists: Index
    """The condition that the group is not a spare one in the last thread block."""
    _first_column: Index
    """The first of the group's columns. It is not set if the group has only one."""

    def __init__(self, real_bytes: int, group: ThreadGroup) -> None:
        self.code = CudaSource(real_bytes)
        self._group = group
        self._real_bytes = real_bytes
        self._thread = Index("threadIdx.x")
        self._last_read: tuple[int, ValueLayout] | None = None
        """The arguments of `_words` in the latest read of shared memory, if there has been one."""
        self._last_powers: ThreadValues = []
        """What `_load_powers` returned for the latest split."""
        self.locate()

    # Which values the thread has

    def locate(self) -> None:
        """Emit the code that finds the group's block and its first column.

        A long kernel does this again when it needs the two numbers, which is cheaper than keeping
        them in registers all along. `opaque` stops the compiler from reusing the earlier results.
        """
        code = self.code
        group_number = code.let_index(code.opaque(Index("blockIdx.x")), "long long")
        self._group_exists = ALWAYS
        groups_per_thread_block = self._group.groups_per_thread_block
        if groups_per_thread_block > 1:
            in_thread_block = code.opaque(Index("threadIdx.y"))
            group_number = code.let_index(group_number * groups_per_thread_block + in_thread_block)
            groups_in_launch = code.int_parameter("thread_groups")
            self._group_exists = code.let_index(group_number < groups_in_launch)
            group_number = code.let_index(group_number.at_most(groups_in_launch - 1))
        if self._group.width == 1:
            self.block = group_number
        else:
            groups_per_block = code.int_parameter("groups")
            self.block, group_in_block = code.unravel(group_number, [groups_per_block])
            self._first_column = code.let_index(group_in_block * self._group.width)

    def _forget_thread_index(self) -> None:
        """Make the compiler recompute what depends on the thread's number, to free registers."""
        self._thread = self.code.opaque(Index("threadIdx.x"))

    def chunk_layout(self, index: int) -> ValueLayout:
        """Return the layout of the inputs of ``splits[index]``, which its merge gives back."""
        radix = self._group.splits[index].radix
        return ValueLayout(self._group.butterflies(index), radix, are_residues=False)

    def residue_layout(self, index: int) -> ValueLayout:
        """Return the layout of the outputs of ``splits[index]``, which its merge takes."""
        kept = self._group.splits[index].kept
        return ValueLayout(self._group.butterflies(index), kept, are_residues=True)

    def _butterflies(self, count: int) -> Iterator[tuple[Index, Index | None]]:
        """Yield the number of each butterfly that the thread does, out of `count` in the group.

        With each comes the condition that the thread really has it, or None if every thread does.
        """
        threads = self._group.threads
        for turn in range(ceil_div(count, threads)):
            butterfly = self._thread + turn * threads
            if (turn + 1) * threads <= count:
                yield butterfly, None
            else:
                yield self.code.let_index(butterfly.at_most(count - 1)), butterfly < count

    # Device memory

    def positions(self, layout: ValueLayout) -> Iterator[BlockPositions]:
        """Yield where the values of each of the thread's butterflies lie in the group's block."""
        code = self.code
        width = self._group.width
        for butterfly, is_active in self._butterflies(layout.butterflies):
            # Find the first value and the distance to the next, counted in rows.
            distance: Index | int
            if layout.are_residues:
                first = butterfly // width * layout.per_butterfly
                distance = 1
            else:
                first = butterfly // width
                distance = layout.butterflies // width

            exists = self._group_exists
            if width > 1:  # Convert the rows to points.
                columns = code.int_parameter("columns")
                column = code.let_index(self._first_column + butterfly % width)
                first = first * columns + column.at_most(columns - 1)
                distance = columns * distance
                exists &= column < columns
            if is_active is not None:
                exists &= is_active

            first = code.let_index(first)
            others = [first + distance * j for j in range(1, layout.per_butterfly)]
            yield BlockPositions([first, *others], code.let_index(exists))

    def block_start(self, block: Index) -> Index:
        """Return the index at which a block starts in the work array or in a spectrum."""
        start = block * self._group.kept_rows  # The rows of dropped conjugates take no room.
        if self._group.width > 1:
            start *= self.code.int_parameter("columns")
        return self.code.let_index(start)

    def load(self, array: str, layout: ValueLayout, start: Index | None = None) -> ThreadValues:
        """Read the thread's values from the kernel's array parameter that is named `array`.

        They come from the group's own block, or else from the block that begins at `start`.
        """
        if start is None:
            start = self.block_start(self.block)
        return [
            [self.code.load(array, start + offset) for offset in offsets]
            for offsets, _ in self.positions(layout)
        ]

    def store(self, values: ThreadValues, layout: ValueLayout) -> None:
        """Write the thread's values to the group's block of the work array."""
        code = self.code
        start = self.block_start(self.block)
        work = code.parameter(f"{code.complex_type}*", "work")
        for numbers, (offsets, exists) in zip(values, self.positions(layout), strict=True):
            for z, offset in zip(numbers, offsets, strict=True):
                code.emit(f"{work}[{start + offset}] = {code.complex_text(z)};", when=exists)

    # Shared memory

    def exchange(self, values: ThreadValues, old: ValueLayout, new: ValueLayout) -> ThreadValues:
        """Pass the group's values through shared memory, from the layout `old` to `new`.

        One of the two layouts is of residues. A word of shared memory has 8 bytes, so in double
        precision the real parts go first and the imaginary parts second. That halves the memory.
        """
        code = self.code
        if code.real_type == "float":
            words = self._exchange_words(values, old, new, "float2", code.complex_text)
            return [[code.traced(word, is_real=False) for word in names] for names in words]
        reals = self._exchange_words(values, old, new, "double", code.real_text)
        imags = self._exchange_words(values, old, new, "double", code.imag_text)
        return [
            [Complex.of(code, real, imag) for real, imag in zip(*names, strict=True)]
            for names in zip(reals, imags, strict=True)
        ]

    def _exchange_words(
        self,
        values: ThreadValues,
        old: ValueLayout,
        new: ValueLayout,
        word_type: str,
        word_of: Callable[[Complex], str],
    ) -> list[list[str]]:
        """Exchange ``word_of(z)`` for each value z, and return the variables that are read back."""
        code = self.code
        group = self._group
        kept = old.per_butterfly if old.are_residues else new.per_butterfly
        if self._last_read is None:  # The first exchange declares the shared memory.
            extents = f"[{group.groups_per_thread_block}][{group.values}]"
            code.emit(f"__shared__ {word_type} shared{extents};")
        elif self._last_read != (kept, old):
            # Other threads may still be reading. No barrier is needed if the layout is the same,
            # since each thread then overwrites only the words that it has read itself.
            code.barrier()

        for numbers, (words, is_active) in zip(values, self._words(kept, old), strict=True):
            for z, word in zip(numbers, words, strict=True):
                code.emit(f"{word} = {word_of(z)};", when=is_active)
        code.barrier()
        self._forget_thread_index()
        self._last_read = kept, new
        return [
            [code.let(word_type, word) for word in words] for words, _ in self._words(kept, new)
        ]

    def _words(self, kept: int, layout: ValueLayout) -> Iterator[tuple[list[str], Index | None]]:
        """Yield the words of shared memory that hold each of the thread's butterflies.

        With each list comes the condition of `_butterflies`. `kept` is the number of residues in a
        butterfly on the exchange's side of residues. `shared_address` needs it to shuffle the words
        so that neighbouring threads use different banks.
        """
        group = self._group
        memory = "shared[threadIdx.y]" if group.groups_per_thread_block > 1 else "shared[0]"
        count = layout.per_butterfly
        for butterfly, is_active in self._butterflies(layout.butterflies):
            if layout.are_residues:
                values = [group.residue_value(count, butterfly, k) for k in range(count)]
            else:
                values = [butterfly + j * layout.butterflies for j in range(count)]
            yield [f"{memory}[{group.shared_address(kept, value)}]" for value in values], is_active

    # Butterflies

    def _load_powers(self, index: int) -> ThreadValues:
        """Load w, w^2, w^4, ... for each of the thread's butterflies in ``splits[index]``.

        The butterfly multiplies its chunk j by the twiddle w^j.
        """
        return [
            load_powers(self.code, self._group, index, self.block, butterfly)
            for butterfly, _ in self._butterflies(self._group.butterflies(index))
        ]

    def split(self, values: ThreadValues) -> ThreadValues:
        """Do all splits of the launch, from the chunks of the first to the residues of the last."""
        for index, (radix, kept, _) in enumerate(self._group.splits):
            if index > 0:
                previous = self.residue_layout(index - 1)
                values = self.exchange(values, previous, self.chunk_layout(index))
            self._last_powers = self._load_powers(index)
            if kept < radix:  # The first split of a hermitian tile, which has no twiddles.
                values = [split_real(chunks) for chunks in values]
            else:
                values = [
                    split(chunks, all_powers(powers, radix))
                    for chunks, powers in zip(values, self._last_powers, strict=True)
                ]
        return values

    def merge(self, values: ThreadValues) -> ThreadValues:
        """Undo `split`, up to a factor of the product of the radices."""
        # In single precision the twiddles of the last split are still in registers. Doubles leave
        # no room for them, nor for the thread's indices, so all of those are computed again.
        if keeps_last_twiddles(self._real_bytes):
            reusable = self._last_powers  # Empty if this kernel has done no split.
        else:
            reusable = []
            self._forget_thread_index()
            self.locate()

        last = len(self._group.splits) - 1
        for index in range(last, -1, -1):
            radix, kept, _ = self._group.splits[index]
            can_reuse = index == last and reusable
            stage_powers = reusable if can_reuse else self._load_powers(index)
            if kept < radix:
                values = [merge_real(residues, radix) for residues in values]
            else:
                values = [
                    merge(residues, all_powers(conjugates(powers), radix))
                    for residues, powers in zip(values, stage_powers, strict=True)
                ]
            if index > 0:
                previous = self.residue_layout(index - 1)
                values = self.exchange(values, self.chunk_layout(index), previous)
        return values
