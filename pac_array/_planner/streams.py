"""Choosing the tiers of a compiled stream, by a cost model. `_plan/streams.py` defines the words.

A tier of size P starts at tap 2 P, so the sizes of the tiers decide how many partitions each has.
A further tier costs two more transforms for each sample, and saves products. The cheapest sequence
of sizes is found by dynamic programming.

The same costs deal out a tier's work over its period, so they must be roughly right in proportion
to each other. They are rough times in picoseconds, set from profiles of whole streams.
"""

import math
import sys
from typing import NamedTuple

from pac_array._math.numbers import ceil_div, round_up
from pac_array._math.radices import register_radices
from pac_array._plan.limits import RUNNING_SUM_TERMS
from pac_array._plan.streams import (
    BUNDLE_VECTORS,
    RowCounts,
    StreamPlan,
    StreamProblem,
    Task,
    TaskKind,
    Tier,
    bundle_vectors,
    leaf_shape,
)
from pac_array._planner.costs.model import real_bytes
from pac_array._planner.costs.simd import SimdModel

# A smaller transform takes less time than the calls of its kernels.
SMALLEST_PARTITION = 64
# A direct sum is exact on small whole numbers, and keeps the error of each output in proportion to
# its terms. So a filter of up to this many taps is summed directly whatever the cost. `convolve`
# does about the same on long signals. A complex tap takes four real products.
ALWAYS_DIRECT_TAPS = 48
ALWAYS_DIRECT_COMPLEX_TAPS = 32
# A filter of up to `OFTEN_DIRECT_TAPS` taps is summed directly too, if that adds at most the
# allowance to the time of a chunk.
OFTEN_DIRECT_TAPS = 256
DIRECT_ALLOWANCE_NANOSECONDS = 2000
# The head computes a whole period of each row, however short the chunk. On chunks of under half a
# period, with at least `MANY_ROWS` rows of results and at most `MANY_ROWS_TAPS` taps, `convolve`
# takes 0.2 to 0.8 of the head's time.
MANY_ROWS = 512
MANY_ROWS_TAPS = 512
# The terms of a row are added one by one. With 1,000 terms, the error is twice that of `convolve`.
MOST_TERMS = 256

# Arithmetic, for each complex vector.
STAGE_PICOSECONDS = 450  # For each factor of 2 in the radix of a stage.
LEAF_PICOSECONDS = 1400  # For each factor of 2 in the lanes.
PRODUCT_PICOSECONDS = 900  # For each partition.
# Arithmetic of a direct sum, for each real vector.
TAP_PICOSECONDS = 400  # For each tap.
COPY_PICOSECONDS = 700
# Waiting for memory, for each byte that a task reads or writes. Each key is a limit on the bytes
# of the tier's spectra: a first-level cache, a second-level cache, and main memory.
BYTE_PICOSECONDS = {32 << 10: 0, 512 << 10: 5, math.inf: 15}
TASK_PICOSECONDS = 6000  # For each call of a kernel.
STEP_PICOSECONDS = 40_000  # For the driver, each time that it runs the head.
# An ordinary convolution of a long chunk takes about this long for each vector of each row. So does
# a restart of the stream, for each vector of the history.
CONVOLVING_NANOSECONDS = 25
RESTART_NANOSECONDS = 50_000  # The Python code of both.


class _Tiers(NamedTuple):
    """Some consecutive tiers, and their time for each sample."""

    tiers: tuple[Tier, ...]
    sample_nanoseconds: float


def plan_stream(
    problem: StreamProblem, taps: int, rows: RowCounts, model: SimdModel
) -> StreamPlan | None:
    """Return the plan for a filter of `taps` taps, or None if a stream is better not compiled."""
    if rows.terms > MOST_TERMS:
        return None
    block_size = problem.block_size
    search = _TierSearch(taps, block_size, rows, problem.dtype, model)
    best = _quickest(search.direct_plans())
    is_complex = problem.dtype.startswith("complex")
    if taps > (ALWAYS_DIRECT_COMPLEX_TAPS if is_complex else ALWAYS_DIRECT_TAPS):
        transforming = _quickest(search.transform_plans())
        allowance = DIRECT_ALLOWANCE_NANOSECONDS / block_size if taps <= OFTEN_DIRECT_TAPS else 0
        if transforming.sample_nanoseconds + allowance < best.sample_nanoseconds:
            best = transforming
    if rows.outputs >= MANY_ROWS and taps <= MANY_ROWS_TAPS and 2 * block_size < best.tiers[0].size:
        return None

    streaming = sum(search.period_picoseconds(tier) / tier.size for tier in best.tiers) / 1000
    # `convolve` transforms long tiles, or else does the stream's arithmetic without its calls.
    mean_rows = (rows.inputs + rows.outputs * rows.terms) / 2
    convolving = min(
        CONVOLVING_NANOSECONDS * mean_rows / model.lanes(problem.dtype),
        sum(tier.period_cost(rows) / tier.size for tier in best.tiers) / 1000,
    )
    return StreamPlan(best.tiers, streaming, _longest_chunk(problem, streaming, convolving))


def _longest_chunk(problem: StreamProblem, streaming: float, convolving: float) -> int:
    """Return the length past which `convolve` is quicker, given the nanoseconds for each sample.

    `convolve` is taken to save at least a tenth on each sample. That bounds the time that a chunk
    stays in generated code, where Ctrl-C has no effect. The result is at least two block sizes.
    """
    saving = max(streaming - convolving, streaming / 10)
    break_even = (2 * problem.history * convolving + RESTART_NANOSECONDS) / saving
    return min(max(int(break_even), 2 * problem.block_size), sys.maxsize)


def _quickest(plans: list[_Tiers]) -> _Tiers:
    return min(plans, key=lambda plan: plan.sample_nanoseconds)


def _powers_of_two(least: int, reach: int) -> list[int]:
    """Return the powers of two from `least` on, up to the first that is at least `reach`."""
    powers = [least]
    while powers[-1] < reach:
        powers.append(2 * powers[-1])
    return powers


class _TierSearch:
    """Makes and prices the tiers for one filter length, block size and dtype."""

    def __init__(
        self, taps: int, block_size: int, rows: RowCounts, dtype: str, model: SimdModel
    ) -> None:
        self._taps = taps
        self._block_size = block_size
        self._rows = rows
        self._model = model
        self._real_bytes = real_bytes(dtype)
        self._lanes = model.lanes(dtype)
        self._cheapest_from: dict[int, _Tiers] = {}

    def direct_plans(self) -> list[_Tiers]:
        """Return a plan with a direct head for each period that may suit the block size."""
        lanes = self._lanes
        bundle_samples = BUNDLE_VECTORS * lanes
        plans = []
        for size in _powers_of_two(bundle_samples, min(self._block_size, 16 * bundle_samples)):
            window_vectors = (round_up(self._taps - 1, lanes) + size) // lanes
            bundle_cost = BUNDLE_VECTORS * self._taps * TAP_PICOSECONDS
            head = Tier(
                first=0,
                size=size,
                partitions=1,
                lanes=lanes,
                radices=(),
                forward=(Task("window", window_vectors, COPY_PICOSECONDS),),
                term=Task("direct sum", size // bundle_samples, bundle_cost),
                inverse=(),
            )
            plans.append(_Tiers((head,), self._sample_nanoseconds(head)))
        return plans

    def transform_plans(self) -> list[_Tiers]:
        """Return the cheapest plan for each size of a head that transforms."""
        sizes = _powers_of_two(SMALLEST_PARTITION, min(self._block_size, 4 * self._taps))
        return [self._cheapest(first=0, size=size) for size in sizes]

    def _cheapest(self, first: int, size: int) -> _Tiers:
        """Return the cheapest tiers for the taps from `first` on, of which the first has `size`.

        A tier has at most `RUNNING_SUM_TERMS` partitions, which bounds the error of their sum.
        """
        plans = []
        remaining = ceil_div(self._taps - first, size)
        if remaining <= RUNNING_SUM_TERMS:
            last = self._tier(first, size, remaining)
            plans.append(_Tiers((last,), self._sample_nanoseconds(last)))
        for next_size in _powers_of_two(2 * size, self._taps):
            count = (2 * next_size - first) // size
            if count >= remaining or count > RUNNING_SUM_TERMS:
                break
            if next_size not in self._cheapest_from:
                self._cheapest_from[next_size] = self._cheapest(2 * next_size, next_size)
            rest = self._cheapest_from[next_size]
            tier = self._tier(first, size, count)
            nanoseconds = self._sample_nanoseconds(tier) + rest.sample_nanoseconds
            plans.append(_Tiers((tier, *rest.tiers), nanoseconds))
        return _quickest(plans)

    def _tier(self, first: int, size: int, count: int) -> Tier:
        """Return a tier that transforms, with the costs of its tasks."""
        lanes = self._lanes
        while lanes * lanes > size:
            lanes //= 2
        leaf = leaf_shape(lanes)
        radices = _stage_radices(size // (leaf.first_radix * lanes), self._model.registers)
        vectors = size // lanes
        rows = self._rows
        spectra = count * (rows.inputs + rows.outputs * rows.terms)
        waiting = _byte_picoseconds(spectra * 2 * size * self._real_bytes)
        vector_wait = waiting * 2 * lanes * self._real_bytes

        def stage(kind: TaskKind, index: int) -> Task:
            radix = radices[index]
            butterfly_cost = radix * (STAGE_PICOSECONDS * _log2(radix) + vector_wait)
            return Task(kind, vectors // radix, butterfly_cost, index)

        splits = [stage("split", index) for index in range(len(radices))]
        merges = [stage("merge", index) for index in reversed(range(len(radices)))]
        group_cost = lanes * (LEAF_PICOSECONDS * _log2(lanes) + 2 * vector_wait)
        bundle = bundle_vectors(lanes)
        bundle_cost = bundle * count * (PRODUCT_PICOSECONDS + 2 * vector_wait)
        return Tier(
            first=first,
            size=size,
            partitions=count,
            lanes=lanes,
            radices=radices,
            forward=(*splits, Task("split leaf", vectors // lanes, group_cost)),
            term=Task("product", vectors // bundle, bundle_cost),
            inverse=(Task("merge leaf", vectors // lanes, group_cost), *merges),
        )

    def period_picoseconds(self, tier: Tier) -> int:
        """Return the time of a tier's tasks for one period, with the calls of their kernels."""
        rows = self._rows
        tasks = rows.inputs * len(tier.forward) + rows.outputs * (rows.terms + len(tier.inverse))
        driver = STEP_PICOSECONDS if tier.first == 0 else 0
        return tier.period_cost(rows) + tasks * TASK_PICOSECONDS + driver

    def _sample_nanoseconds(self, tier: Tier) -> float:
        """Return the time that a tier takes for each sample, in chunks of the block size."""
        period_cost = self.period_picoseconds(tier)
        if tier.first > 0:  # Each chunk also resumes one task.
            return (period_cost / tier.size + TASK_PICOSECONDS / self._block_size) / 1000
        # The head runs once for each period that a chunk touches.
        block = self._block_size
        periods_touched = (block + tier.size - math.gcd(block, tier.size)) / tier.size
        return period_cost * periods_touched / block / 1000


def _log2(power_of_two: int) -> int:
    return power_of_two.bit_length() - 1


def _byte_picoseconds(tier_bytes: int) -> int:
    """Return the wait for each byte in a tier whose spectra take `tier_bytes`."""
    return next(wait for most, wait in BYTE_PICOSECONDS.items() if tier_bytes <= most)


def _stage_radices(length: int, registers: int) -> tuple[int, ...]:
    """Factor a power of two into stages. A radix of 8 would spill out of 16 registers."""
    return register_radices(length, 8 if registers >= 32 else 4)
