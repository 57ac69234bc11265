"""A bound call is built once, and has only the layers that it needs."""

import numpy as np
import pytest

from pac_array import Convolver, convolve
from tests.support.checker import FLOATS, random
from tests.support.measures import functions_entered


@pytest.mark.parametrize("method", ["auto", "direct", "pac", "overlap-save"])
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(("x", "h"), [((100,), (5,)), ((900,), (200,)), ((40, 50), (3, 3))])
def test_a_repeated_small_call_enters_few_functions(x, h, dtype, method):
    x, h = random(x, dtype), random(h, dtype)
    assert 0 < len(functions_entered(lambda: convolve(x, h, method=method))) <= 10
    convolver, out = Convolver(h, x.shape, "circular", method=method), np.empty_like(x)
    for apply in (convolver, convolver.adjoint, convolver.solve):
        assert 0 < len(functions_entered(lambda apply=apply: apply(x, out=out))) <= 10


def test_a_layer_with_nothing_to_add_is_absent():
    x, h = random(100), random(5)
    checked = functions_entered(lambda: convolve(x, h, method="pac"))
    unchecked = functions_entered(lambda: convolve(x, h, method="pac", nan_policy="unchecked"))
    assert len(unchecked) == len(checked) - 1
