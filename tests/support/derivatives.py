"""Inputs for the tests of derivatives."""

from tests.support.checker import BOUNDARIES, MODES, random
from tests.support.needs import torch

# Options that cover every mode and boundary, and a non-zero fill value.
MODE_OPTIONS = [{"mode": mode} for mode in MODES] + [
    *({"mode": "same", "boundary": boundary} for boundary in BOUNDARIES[1:]),
    {"boundary": "wrap"},
    {"fill_value": 2.0},
]


def leaves(*shapes, dtype="float64"):
    """Return a random torch tensor that requires gradients, for each shape."""
    return [
        torch.tensor(random(shape, dtype, n), requires_grad=True) for n, shape in enumerate(shapes)
    ]
