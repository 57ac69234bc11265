"""Inputs for the tests of derivatives."""

from tests.support.checker import BOUNDARIES, MODES, random
from tests.support.needs import torch

WINDOWS = [{"mode": mode} for mode in MODES] + [
    *({"mode": "same", "boundary": boundary} for boundary in BOUNDARIES[1:]),
    {"boundary": "wrap"},
    {"fill_value": 2.0},
]


def leaves(*shapes, dtype="float64"):
    return [
        torch.tensor(random(shape, dtype, n), requires_grad=True) for n, shape in enumerate(shapes)
    ]
