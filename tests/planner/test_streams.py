"""The tiers of a stream cover its filter, and no chunk gets much more than its share of work."""

import itertools

import pytest

from pac_array._plan.limits import RUNNING_SUM_TERMS
from pac_array._plan.streams import RowCounts, StreamLayout, StreamProblem
from pac_array._planner.costs.simd import SimdModel
from pac_array._planner.streams import plan_stream

STEREO = RowCounts(inputs=2, outputs=2, terms=1)
MODELS = [SimdModel(64, 32), SimdModel(32, 16), SimdModel(16, 16), SimdModel(16, 32)]


def plan(taps, block, model, dtype="float32"):
    layout = StreamLayout((2,), (2,), (2,), summed=(), chunk_axis=1, result_axis=1)
    return plan_stream(StreamProblem(layout, dtype, block, taps), taps, STEREO, model)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("model", MODELS, ids=lambda model: f"{model[:2]}")
def test_the_tiers_cover_the_filter(model, dtype):
    for taps, block in itertools.product([257, 4096, 4097, 10**6, 2**31], [1, 480, 4096, 10**12]):
        tiers = plan(taps, block, model, dtype).tiers
        ends = [tier.first + tier.partitions * tier.size for tier in tiers]
        assert [tier.first for tier in tiers] == [0, *ends[:-1]]
        assert taps <= ends[-1] < taps + tiers[-1].size
        assert all(tier.first == 2 * tier.size for tier in tiers[1:])
        assert all(1 <= tier.partitions <= RUNNING_SUM_TERMS for tier in tiers)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: f"{model[:2]}")
def test_no_chunk_can_cost_three_times_the_mean(model):
    for taps, block in itertools.product([4000, 24_000, 96_000, 480_000], [64, 128, 480, 1024]):
        head, *later = plan(taps, block, model).tiers
        shares = sum(tier.period_cost(STEREO) * block / tier.size for tier in later)
        # A tier may go beyond its share by one item, and the head may run for one more period.
        tasks = [(*tier.forward, tier.term, *tier.inverse) for tier in later]
        excess = sum(max(task.item_cost for task in of_tier) for of_tier in tasks)
        periods = block / head.size
        mean = shares + max(periods, 1) * head.period_cost(STEREO)
        assert shares + excess + (periods + 1) * head.period_cost(STEREO) < 3 * mean
