"""Which stages one launch does, and where its values lie in shared memory.

A *pass* is a run of stages. It sees a tile as (blocks, rows, columns), and splits the rows. A
*unit* of threads takes one block and `width` neighbouring columns, so its trips to global memory
are coalesced. The innermost pass has one column: whole blocks, which it takes to single points.

Between two stages the values change threads through shared memory, in Pease's constant geometry:
a split takes its chunks from the top digit of the index and leaves its residues in the lowest. So
one side of an exchange always touches consecutive values, and the other values a radix apart.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._math.numbers import ceil_div, round_up
from pac_array._math.twiddles import stage_twiddles
from pac_array._plan import SHARED_POINTS, Form, Stage, TileAxis, list_stages

# Shared memory holds 8-byte words, and serves this many threads at once if their banks differ.
BANKS = 16
# A block has this many threads, or up to the most if that keeps each to `HELD` values. Past that,
# NVRTC runs out of registers for doubles.
THREADS, MOST_THREADS, HELD = 256, 320, 16


class Pass(NamedTuple):
    """Some consecutive stages, on each of `blocks` blocks of a tile."""

    stages: tuple[Stage, ...]
    blocks: int

    @property
    def rows(self) -> int:
        """The number of rows before the splits."""
        return math.prod(stage.radix for stage in self.stages)

    @property
    def kept(self) -> int:
        """The number of rows after them."""
        return math.prod(stage.kept for stage in self.stages)

    @property
    def columns(self) -> int:
        """The length of a row."""
        return self.stages[-1].rest

    @property
    def width(self) -> int:
        """How many columns a unit takes."""
        if self.columns == 1:
            return 1
        wanted = min(THREADS * self._largest_radix, SHARED_POINTS) // self.rows
        return min(max(wanted // BANKS, 1) * BANKS, round_up(self.columns, BANKS))

    @property
    def units(self) -> int:
        """The number of units in a tile."""
        return self.blocks * ceil_div(self.columns, self.width)

    @property
    def values(self) -> int:
        """The number of values in a unit."""
        return self.rows * self.width

    @property
    def block(self) -> tuple[int, int]:
        """The threads of a unit, and the units of a thread block."""

        def held(threads: int) -> int:
            turns = [ceil_div(self.values // stage.radix, threads) for stage in self.stages]
            return max(
                HELD, *(n * stage.radix for n, stage in zip(turns, self.stages, strict=True))
            )

        fewest = min(round_up(self.values // self._largest_radix, BANKS), THREADS)
        threads = min(range(fewest, MOST_THREADS + 1, BANKS), key=held)
        return threads, max(1, min(THREADS // threads, SHARED_POINTS // self.words))

    @property
    def words(self) -> int:
        """The shared memory of a unit, with room for the padding of `address`."""
        return self.values + BANKS * BANKS * (self.width == 1)

    @property
    def _largest_radix(self) -> int:
        return max(stage.radix for stage in self.stages)

    def chunk(self, radix: int, butterfly: Any, j: int) -> Any:
        """Return which value of the unit is chunk j of a butterfly."""
        return butterfly + j * (self.values // radix)

    def residue(self, radix: int, butterfly: Any, k: int) -> Any:
        """Return which value of the unit is residue k of a butterfly."""
        if self.width == 1:
            return butterfly * radix + k
        return (butterfly // self.width * radix + k) * self.width + butterfly % self.width

    def address(self, radix: int, value: Any) -> Any:
        """Return the word of a value in the exchange that follows a split by `radix`.

        Columns fill whole rounds of the banks. Without columns, the values are dealt into g runs,
        where g is the power of two in the radix. Values a radix apart then lie an odd distance
        apart, and consecutive ones meet runs that start BANKS / g banks apart.
        """
        runs = math.gcd(radix, BANKS)
        if self.width > 1 or runs == 1:
            return value
        length = self.values // runs
        return value % runs * (length + (BANKS // runs - length) % BANKS) + value // runs

    def known(self, index: int) -> int:
        """Count the stages on the axis of stage `index` that earlier passes have done."""
        stage = self.stages[index]
        return len(stage.above) - sum(other.axis == stage.axis for other in self.stages[:index])

    def table_rows(self, index: int) -> list[int]:
        """Return the lengths of a stage's twiddle tables: by block, then within the unit."""
        stage, known = self.stages[index], self.known(index)
        if stage.radix == 1 or not (stage.above or stage.packed):
            return []
        factors = [math.prod(part) for part in (stage.above[:known], stage.above[known:]) if part]
        return factors or [1]


def twiddle_table(one: Pass, dtype: str) -> NDArray[Any]:
    """Return all twiddles of a pass, with those that neighbouring threads read side by side."""
    tables = []
    for index, (_, above, radix, _, _, packed) in enumerate(one.stages):
        factors = stage_twiddles(above, radix, packed=packed, coarse_stages=one.known(index))
        tables += [t.T.ravel() for t in factors if t is not None][: len(one.table_rows(index))]
    return np.concatenate(tables).astype(dtype)


def list_passes(axes: Sequence[TileAxis], form: Form) -> list[Pass]:
    """Group the stages of a tile, from the innermost outwards, as far as shared memory goes."""
    if math.prod(axis.points for axis in axes) <= SHARED_POINTS:
        form = "complex"  # Dropping conjugates would take a launch of its own.
    stages = list_stages(axes, form) or [Stage(0, (), 1, 1, 1, axes[0].packed)]
    groups: list[list[Stage]] = [[]]
    for stage in reversed(stages):
        room = SHARED_POINTS // (1 if len(groups) == 1 else BANKS)
        rows = stage.radix * math.prod(other.radix for other in groups[0])
        if groups[0] and (rows > room or stage.kept < stage.radix):
            groups.insert(0, [])
        groups[0].insert(0, stage)
    passes = [Pass(tuple(groups[0]), 1)]
    for group in groups[1:]:
        passes.append(Pass(tuple(group), passes[-1].blocks * passes[-1].kept))
    return passes
