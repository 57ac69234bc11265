"""Group the stages of a tile into GPU launches, and lay out each launch's shared memory.

This is plain data and arithmetic. The cost model counts with it, and the `cuda` engine emits code
from it.

A launch does several consecutive stages, and reads and writes device memory only once. It sees a
tile as an array of shape (blocks, rows, columns). The blocks are those that earlier launches have
made, and the number of rows is the product of the launch's radices. The launch splits each block
until every row is a residue. The *innermost* launch has one column, so it splits down to single
points. The launches before it are the *outer* ones.

A *thread group* is the set of threads that takes all rows of one block, in `width` neighbouring
columns. Neighbouring threads take neighbouring columns, so their loads and stores are coalesced.
A thread block holds one or more thread groups. The *values* of a group are its points, numbered
``row * width + column``.

Between two stages, an *exchange* moves the values from thread to thread through shared memory. The
values are renumbered at each stage, as in Pease's constant-geometry FFT. With one column, in a
stage of B butterflies of radix r, butterfly b

    reads chunk j from value     b + j * B
    leaves residue k as value    b * r + k

So on one side of an exchange, neighbouring threads touch consecutive values, and on the other side
they touch values that are r apart.
"""

import functools
import math
from typing import Any, NamedTuple

from pac_array._math.numbers import ceil_div, round_up
from pac_array._plan.tiles import Form, Stage, TileAxis, list_stages

# The most points in a thread block. At one 8-byte word each they take 32 KiB of shared memory, so
# two thread blocks fit a multiprocessor that has 64 KiB. In double precision, the real parts and
# then the imaginary parts go through the same words.
SHARED_POINTS = 4096
# Shared memory serves 16 threads at once, if their 8-byte words lie in 16 different banks.
BANKS = 16
# The usual number of threads in a thread block.
THREADS = 256
# A thread should hold at most this many values. With more, NVRTC runs out of registers for doubles.
VALUES_PER_THREAD = 16
# A thread block may grow to this many threads, in order to keep to `VALUES_PER_THREAD`.
MOST_THREADS = 320
# The threads of a warp run in step, and should touch neighbouring elements of device memory.
WARP = 32
# The number of outputs that one thread adds up in a direct sum.
THREAD_OUTPUTS = 4
# The most columns that one thread group takes. It divides the usual lengths of a row.
MOST_COLUMNS = 128
# A stage whose blocks have fewer points than this keeps its twiddles as two factors. A single table
# has up to 4 twiddles for each block, so it could be larger than 1/64 of the data.
UNFACTORED_POINTS = 256


def keeps_last_twiddles(real_bytes: int) -> bool:
    """Return whether the twiddles of the last split stay in registers until the first merge.

    There is room for them in single precision only, where a real number has 4 bytes.
    """
    return real_bytes == 4


class TwiddleFactor(NamedTuple):
    """A table that holds the twiddles of one split, or one of two factors of those twiddles.

    A butterfly multiplies chunk j by w^j. The number w is called the butterfly's *root*.
    """

    roots: int
    """The number of different roots that one thread group reads from the table."""
    per_block: bool
    """Whether those roots depend on the group's block. If not, they are common to all blocks."""


class Split(NamedTuple):
    """What a kernel must know of one stage when it is compiled. It describes the merge too."""

    radix: int
    kept: int
    """The number of residues. It is less than the radix if conjugate residues are dropped."""
    factors: tuple[TwiddleFactor, ...]
    """The tables whose product is the twiddles. There is none if all twiddles are 1."""

    @property
    def powers(self) -> list[int]:
        """The exponents 1, 2, 4, ... below the radix. A table holds only these powers of a root.

        The kernel gets the other powers by multiplying these.
        """
        return [1 << bit for bit in range((self.radix - 1).bit_length())]


class ThreadGroup(NamedTuple):
    """The work of one thread group. It is compiled in, and the other sizes are kernel arguments."""

    splits: tuple[Split, ...]
    width: int
    """The number of columns that the group takes: a multiple of `BANKS`, or 1 if innermost."""

    @property
    def rows(self) -> int:
        """The number of rows before the splits."""
        return math.prod(split.radix for split in self.splits)

    @property
    def kept_rows(self) -> int:
        """The number of rows after the splits. It is below `rows` if conjugates are dropped."""
        return math.prod(split.kept for split in self.splits)

    @property
    def values(self) -> int:
        """The number of values that pass through shared memory in an exchange."""
        return self.kept_rows * self.width

    def butterflies(self, index: int) -> int:
        """Return the number of butterflies that the group does in ``splits[index]``."""
        return self.values // self.splits[index].kept

    def values_per_thread(self, threads: int) -> int:
        """Return the most values that a thread holds in any split, in a group of `threads`."""
        return max(
            ceil_div(self.butterflies(index), threads) * split.radix
            for index, split in enumerate(self.splits)
        )

    @property
    def threads(self) -> int:
        """The number of threads in the group, which is a multiple of `BANKS`.

        The search starts from one thread for each butterfly of the split that has the fewest, or
        from `THREADS` if that is less. It takes the first count that keeps to `VALUES_PER_THREAD`,
        or else the count that comes nearest.
        """
        fewest_butterflies = min(map(self.butterflies, range(len(self.splits))))
        fewest_threads = min(round_up(fewest_butterflies, BANKS), THREADS)
        counts = range(fewest_threads, MOST_THREADS + 1, BANKS)
        # All counts that keep to the limit tie, and `min` returns the first of them.
        return min(counts, key=lambda count: max(self.values_per_thread(count), VALUES_PER_THREAD))

    @property
    def groups_per_thread_block(self) -> int:
        """The number of such groups that fit the threads and the memory of a thread block."""
        return max(1, min(THREADS // self.threads, SHARED_POINTS // self.values))

    def twiddle_loads(self, real_bytes: int, also_merges: bool) -> int:
        """Count the twiddles that one thread loads for all splits, and perhaps for all merges."""
        threads = self.threads
        loads_by_split = []
        for index, split in enumerate(self.splits):
            butterflies = ceil_div(self.butterflies(index), threads)
            # If a factor has only one root, a single load serves all of the thread's butterflies.
            roots = sum(butterflies if factor.roots > 1 else 1 for factor in split.factors)
            loads_by_split.append(len(split.powers) * roots)
        loads = sum(loads_by_split)
        if not also_merges:
            return loads
        if keeps_last_twiddles(real_bytes):
            return 2 * loads - loads_by_split[-1]
        return 2 * loads

    def count_twiddles(self, per_block: bool, before: int | None = None) -> int:
        """Count the twiddles of one block if `per_block`, and else those common to all blocks.

        With `before`, count only those of ``splits[:before]``. The result is then the offset of
        the twiddles of ``splits[before]`` in that part of the launch's table.
        """
        return sum(
            len(split.powers) * factor.roots
            for split in self.splits[:before]
            for factor in split.factors
            if factor.per_block == per_block
        )

    def residue_value(self, kept: int, butterfly: Any, k: int) -> Any:
        """Return the number of the value that is residue `k` of a butterfly with `kept` residues.

        `butterfly` may be an integer, a NumPy array or a traced integer.
        """
        if self.width == 1:
            return butterfly * kept + k
        row = butterfly // self.width * kept + k
        return row * self.width + butterfly % self.width

    def shared_address(self, radix: int, value: Any) -> Any:
        """Return the word of shared memory for a value, in the exchange after a split by `radix`.

        The address avoids bank conflicts. Word a lies in bank ``a % BANKS``, and in *round*
        ``a // BANKS``. With columns, `BANKS` neighbouring threads touch one whole round, so the
        value's number will do. With one column they touch values that are `radix` apart, and sets
        of g = gcd(radix, BANKS) of those values would share a bank. The rounds of such a set all
        differ modulo g, so an XOR with the round modulo g sends them to g different banks.
        """
        sharing = math.gcd(radix, BANKS)
        if self.width > 1 or sharing == 1:
            return value
        return value ^ (value // BANKS % sharing)


class LaunchPlan(NamedTuple):
    """The consecutive stages that one launch does, on every block of a tile."""

    stages: tuple[Stage, ...]
    group: ThreadGroup
    blocks: int
    """The number of blocks in a tile before these stages."""
    period: int
    """The number of those blocks along the axis of the first stage.

    Blocks b and b + period have the same twiddles.
    """

    @property
    def columns(self) -> int:
        """The number of points in a row."""
        return self.stages[-1].child_size

    @property
    def twiddle_count(self) -> int:
        """The length of the launch's table of twiddles."""
        common = self.group.count_twiddles(per_block=False)
        return common + self.period * self.group.count_twiddles(per_block=True)


def _thread_group(stages: list[Stage]) -> ThreadGroup:
    """Choose the twiddle tables and the width of the thread group that does these stages."""
    splits = []
    for index, stage in enumerate(stages):
        # A butterfly's root depends on all earlier splits of its axis. The splits of this launch
        # give the group several roots. Any splits of earlier launches make the roots vary by block.
        kept_on_axis = [earlier.kept for earlier in stages[:index] if earlier.axis == stage.axis]
        roots = math.prod(kept_on_axis)
        per_block = len(stage.earlier_radices) > len(kept_on_axis)
        factors: tuple[TwiddleFactor, ...]
        if stage.radix == 1 or not (stage.earlier_radices or stage.packed):
            # The first split of an axis has no twiddles, unless the axis is packed.
            factors = ()
        elif per_block and kept_on_axis and stage.radix * stage.child_size < UNFACTORED_POINTS:
            # One root for each block, times roots that are common to all blocks.
            factors = TwiddleFactor(1, per_block=True), TwiddleFactor(roots, per_block=False)
        else:
            factors = (TwiddleFactor(roots, per_block),)
        splits.append(Split(stage.radix, stage.kept, factors))

    if stages[-1].child_size == 1:  # This is the innermost launch.
        return ThreadGroup(tuple(splits), width=1)
    # Aim at one butterfly of the largest radix for each thread, as far as shared memory allows.
    radices = [stage.radix for stage in stages]
    columns = min(THREADS * max(radices), SHARED_POINTS) // math.prod(radices)
    width = min(max(columns // BANKS, 1) * BANKS, MOST_COLUMNS)
    return ThreadGroup(tuple(splits), width)


@functools.lru_cache(maxsize=1024)
def plan_launches(axes: tuple[TileAxis, ...], form: Form) -> list[LaunchPlan]:
    """Return the launches that split a tile, outermost first.

    They are filled from the last stage backwards, each with as many stages as fit shared memory.
    The innermost may have `SHARED_POINTS` rows. An outer launch has at least `BANKS` columns, so
    it may have ``SHARED_POINTS // BANKS`` rows.
    """
    if math.prod(axis.points for axis in axes) <= SHARED_POINTS:
        form = "complex"  # The tile takes one launch, and only outer ones can drop conjugates.
    stages = list_stages(axes, form)
    if not stages:  # A tile of one point still needs a launch.
        stages = [
            Stage(axis=0, earlier_radices=(), radix=1, kept=1, child_size=1, packed=axes[0].packed)
        ]

    stages_by_launch: list[list[Stage]] = [[]]
    most_rows = SHARED_POINTS
    for stage in reversed(stages):
        filling = stages_by_launch[0]
        rows = stage.radix * math.prod(later.radix for later in filling)
        if filling and rows > most_rows:
            stages_by_launch.insert(0, [stage])
            most_rows = SHARED_POINTS // BANKS
        else:
            filling.insert(0, stage)

    launches = []
    earlier: list[Stage] = []
    for launch_stages in stages_by_launch:
        blocks = math.prod(stage.kept for stage in earlier)
        period = math.prod(stage.kept for stage in earlier if stage.axis == launch_stages[0].axis)
        group = _thread_group(launch_stages)
        launches.append(LaunchPlan(tuple(launch_stages), group, blocks, period))
        earlier += launch_stages
    return launches
