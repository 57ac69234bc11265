"""Undo camera shake in a photograph, by the iteration of Richardson and Lucy."""

import numpy as np
from skimage import data

from pac_array import Convolver, convolve

SMALL, FULL = 128, 512  # pixels on a side
STEPS = 100


def inputs(n):
    """Return the blurred photograph, the filter that blurred it, and the sharp original."""
    sharp = data.camera()[256 - n // 2 :, 256 - n // 2 :][:n, :n].astype("float32") + 1
    shake = np.eye(15, dtype="float32") / 15
    return convolve(sharp, shake, "same"), shake, sharp


def solve(blurred, shake, _):
    """Return the restored photograph. Dividing by `coverage` corrects for the edges."""
    blur = Convolver(shake, blurred.shape, "same")
    estimate, coverage = np.full_like(blurred, blurred.mean()), blur.adjoint(np.ones_like(blurred))
    # On an empty background the estimate tends to zero, and rounding can take it below. This floor
    # keeps it positive, and keeps the ratio from being 0 / 0.
    floor = 1e-6 * blurred.max() or 1e-30
    for _ in range(STEPS):
        estimate *= blur.adjoint(blurred / blur(estimate).clip(floor, np.inf))
        estimate /= coverage
        estimate.clip(floor, np.inf, out=estimate)
    return estimate


def check(estimate, blurred, _, sharp):
    """Check that restoring has at least halved the distance to the sharp original."""
    assert np.linalg.norm(estimate - sharp) < 0.5 * np.linalg.norm(blurred - sharp)


def pictures(estimate, blurred, *_):
    return {"blurred": blurred, "restored": estimate.clip(0, 256)}
