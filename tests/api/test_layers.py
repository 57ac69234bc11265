"""A call is composed once, of only the layers that it needs."""

import sys
from pathlib import Path

import numpy as np
import pytest

import pac_array
from pac_array import Convolver, convolve
from tests.checker import FLOATS, random


def functions_passed(call):
    """Return the names of the package's functions that the second of two calls enters."""
    names, root = [], str(Path(pac_array.__file__).parent)

    def record(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(root):
            names.append(frame.f_code.co_qualname)

    call()
    sys.setprofile(record)
    try:
        call()
    finally:
        sys.setprofile(None)
    return names


@pytest.mark.parametrize("method", ["auto", "direct", "pac", "overlap-save"])
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(("x", "h"), [((100,), (5,)), ((900,), (200,)), ((40, 50), (3, 3))])
def test_a_repeated_small_call_passes_few_functions(x, h, dtype, method):
    x, h = random(x, dtype), random(h, dtype)
    assert 0 < len(functions_passed(lambda: convolve(x, h, method=method))) <= 10
    convolver, out = Convolver(h, x.shape, "circular", method=method), np.empty_like(x)
    for apply in (convolver, convolver.adjoint, convolver.solve):
        assert 0 < len(functions_passed(lambda apply=apply: apply(x, out=out))) <= 10


def test_a_layer_with_nothing_to_add_is_absent():
    x, h = random(100), random(5)
    checked = functions_passed(lambda: convolve(x, h, method="pac"))
    unchecked = functions_passed(lambda: convolve(x, h, method="pac", nan_policy="unchecked"))
    assert len(unchecked) == len(checked) - 1
