"""Plans are plain data, so they are tested at sizes that no machine here could hold."""

import math

import pytest

from pac_array._api.checks.shapes import align, problem_axes
from pac_array._planner.costs.portable import PortableModel
from pac_array._planner.costs.simd import SimdModel
from pac_array._planner.planner import make_plan
from pac_array._problem import Problem

MODELS = [SimdModel(64, 32), SimdModel(32, 16), SimdModel(16, 32), PortableModel()]


def plan_for(model, x, h, mode="full", dtype="float64", method="auto"):
    axes = problem_axes(align(x, h, None), mode, correlating=False)
    problem = Problem(axes, dtype, "wrap" if mode == "circular" else "constant")
    return make_plan(problem, model, method)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("n", [10**4, 1_000_003, 2**31 + 11, 10**12 + 39])
def test_any_length_is_padded_little_and_has_small_radices(model, n):
    for mode in ("full", "circular"):
        (tiling,) = plan_for(model, (n,), (n,), mode, method="pac").tilings
        assert math.prod(tiling.radices) == tiling.points
        assert max(tiling.radices) <= 20
        assert tiling.length == n or 2 * n - 1 <= tiling.length <= 2.4 * n


@pytest.mark.parametrize("model", MODELS)
def test_tiles_cover_an_output_past_32_bits(model):
    plan = plan_for(model, (2**17, 2**17 + 1), (40, 40), "same")
    assert plan.method == "overlap-save"
    assert plan.tile_bytes < 2**24
    for tiling in plan.tilings:
        assert 0 <= tiling.tiles * tiling.step - plan.problem.y_shape[tiling.axis] < tiling.step


@pytest.mark.parametrize("model", MODELS)
def test_auto_moves_from_the_direct_sum_to_tiles_to_one_transform(model):
    methods = [plan_for(model, (2**22,), (taps,)).method for taps in (3, 1000, 2**22)]
    assert methods == ["direct", "overlap-save", "pac"]


@pytest.mark.parametrize("model", MODELS)
def test_real_data_takes_about_half_the_points(model):
    assert plan_for(model, (2**19,), (2**19,)).tilings[0].points == 2**19
    plan = plan_for(model, (1000, 1000), (1000, 1000), "circular")
    assert (plan.form, plan.tile_shape, plan.tilings[0].radices[0]) == (
        "hermitian",
        (1000, 1000),
        20,
    )
