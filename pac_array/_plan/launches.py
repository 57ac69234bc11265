"""Which stages one launch on a GPU does, and where its values lie in shared memory.

A *trip* is a run of stages, for which the data leaves device memory once. It sees a tile as
(blocks, rows, columns), and splits the rows. A *unit* of threads takes one block and `width`
neighbouring columns, so its loads and stores are coalesced. The innermost trip has one column:
whole blocks, which it takes to single points.

Between two stages the values change threads through shared memory, in Pease's constant geometry:
a split takes its chunks from the top digit of the index and leaves its residues in the lowest. So
one side of an exchange always touches consecutive values, and the other values a radix apart.
"""

import functools
import math
from typing import Any, NamedTuple

from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan.tiles import Form, Stage, TileAxis, list_stages

# The points that a thread block holds. They take 32 KiB, so two blocks fit every multiprocessor.
SHARED_POINTS = 4096
# Shared memory holds 8-byte words, and serves this many threads at once if their banks differ.
BANKS = 16
# A block has this many threads, or up to the most if that keeps each to `HELD` values. Past that,
# NVRTC runs out of registers for doubles.
THREADS, MOST_THREADS, HELD = 256, 320, 16
# So many threads run in step, and should touch neighbouring elements.
WARP = 32
# The outputs of a direct sum that one thread takes.
THREAD_OUTPUTS = 4
# No more columns than this go to one unit. It divides the usual lengths of a row.
WIDEST = 128
# With shorter blocks, a stage's twiddles are two tables: one would be over 1/64 of the data.
UNFACTORED_POINTS = 256


def holds_twiddles(real_bytes: int) -> bool:
    """Return whether registers have room for those of the last split, until it is merged."""
    return real_bytes == 4


class Factor(NamedTuple):
    """A table of twiddles, with so many rows for a unit. Each block may have its own."""

    rows: int
    by_block: bool


class Split(NamedTuple):
    """A stage as its code sees it. Its twiddles are the product of the `factors`."""

    radix: int
    kept: int
    factors: tuple[Factor, ...]

    @property
    def powers(self) -> list[int]:
        """The powers of a butterfly's root that a table holds. The others are products of these."""
        return [1 << bit for bit in range((self.radix - 1).bit_length())]


class ThreadGroup(NamedTuple):
    """The share of a trip that some threads do together. All other sizes are run-time data."""

    splits: tuple[Split, ...]
    width: int

    @property
    def rows(self) -> int:
        """The number of rows before the splits."""
        return math.prod(split.radix for split in self.splits)

    @property
    def kept(self) -> int:
        """The number of rows after them."""
        return math.prod(split.kept for split in self.splits)

    @property
    def values(self) -> int:
        """The number of values that pass through shared memory."""
        return self.kept * self.width

    def butterflies(self, index: int) -> int:
        """Return how many butterflies a split has."""
        return self.values // self.splits[index].kept

    def held(self, threads: int) -> int:
        """Return the most values that one of so many threads holds."""
        return max(
            ceil_div(self.butterflies(n), threads) * split.radix
            for n, split in enumerate(self.splits)
        )

    @property
    def block(self) -> tuple[int, int]:
        """The threads of a unit, and the units of a thread block."""
        fewest = min(round_up(min(map(self.butterflies, range(len(self.splits)))), BANKS), THREADS)
        threads = min(range(fewest, MOST_THREADS + 1, BANKS), key=lambda n: max(self.held(n), HELD))
        return threads, max(1, min(THREADS // threads, SHARED_POINTS // self.values))

    def twiddle_loads(self, real_bytes: int, both_ways: bool) -> int:
        """Count those of a thread that splits, and perhaps merges too."""
        loads = [
            len(split.powers)
            * sum(
                ceil_div(self.butterflies(n), self.block[0]) ** (f.rows > 1) for f in split.factors
            )
            for n, split in enumerate(self.splits)
        ]
        return sum(loads) + both_ways * sum(loads[: -1 if holds_twiddles(real_bytes) else None])

    def table_start(self, by_block: bool, index: int | None = None) -> int:
        """Count the twiddles before those of a split: among the common ones, or in a block's."""
        return sum(
            len(split.powers) * factor.rows
            for split in self.splits[:index]
            for factor in split.factors
            if factor.by_block == by_block
        )

    def residue(self, kept: int, butterfly: Any, k: int) -> Any:
        """Return which value is residue k of a butterfly that has so many."""
        if self.width == 1:
            return butterfly * kept + k
        return (butterfly // self.width * kept + k) * self.width + butterfly % self.width

    def address(self, radix: int, value: Any) -> Any:
        """Return the word of a value in the exchange that follows a split by `radix`.

        Columns fill whole rounds of the banks. Without columns, g values a radix apart would share
        a bank, where g is the power of two in the radix. They lie in rounds that differ modulo g,
        so shuffling each group of g words by its round parts them.
        """
        group = math.gcd(radix, BANKS)
        return value if self.width > 1 or group == 1 else value ^ (value // BANKS % group)


class LaunchPlan(NamedTuple):
    """Some consecutive stages, on each of `blocks` blocks of a tile."""

    stages: tuple[Stage, ...]
    unit: ThreadGroup
    blocks: int
    period: int
    """After so many blocks, their twiddles repeat."""

    @property
    def columns(self) -> int:
        """The length of a row."""
        return self.stages[-1].rest

    @property
    def twiddles(self) -> int:
        """The length of its table."""
        return self.unit.table_start(False) + self.period * self.unit.table_start(True)


def _unit(stages: list[Stage]) -> ThreadGroup:
    splits = []
    for index, stage in enumerate(stages):
        own = [other.kept for other in stages[:index] if other.axis == stage.axis]
        rows, by_block = math.prod(own), len(stage.above) > len(own)
        factors: tuple[Factor, ...] = (Factor(rows, by_block),)
        if stage.radix == 1 or not (stage.above or stage.packed):
            factors = ()
        elif by_block and own and stage.radix * stage.rest < UNFACTORED_POINTS:
            factors = Factor(1, True), Factor(rows, False)
        splits.append(Split(stage.radix, stage.kept, factors))
    radices = [stage.radix for stage in stages]
    wanted = min(THREADS * max(radices), SHARED_POINTS) // math.prod(radices)
    width = min(max(wanted // BANKS, 1) * BANKS, WIDEST)
    return ThreadGroup(tuple(splits), width if stages[-1].rest > 1 else 1)


@functools.lru_cache(maxsize=1024)
def plan_launches(axes: tuple[TileAxis, ...], form: Form) -> list[LaunchPlan]:
    """Group the stages of a tile, from the innermost outwards, as far as shared memory goes."""
    if math.prod(axis.points for axis in axes) <= SHARED_POINTS:
        form = "complex"  # Only a trip with columns can drop conjugates.
    stages = list_stages(axes, form) or [Stage(0, (), 1, 1, 1, axes[0].packed)]
    groups: list[list[Stage]] = [[]]
    for stage in reversed(stages):
        room = SHARED_POINTS // (1 if len(groups) == 1 else BANKS)
        if groups[0] and stage.radix * math.prod(other.radix for other in groups[0]) > room:
            groups.insert(0, [])
        groups[0].insert(0, stage)
    trips, done = [], list[Stage]()
    for group in groups:
        period = math.prod(stage.kept for stage in done if stage.axis == group[0].axis)
        trips.append(
            LaunchPlan(tuple(group), _unit(group), math.prod(s.kept for s in done), period)
        )
        done += group
    return trips
