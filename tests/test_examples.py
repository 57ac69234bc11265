"""The worked examples, on harder inputs than their own."""

import numpy as np
import pytest

from pac_array import convolve


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("brightness", [0, 300, 1e6])
@pytest.mark.parametrize("width", [15, 61])
def test_deblurring_counts_on_an_empty_background(width, brightness, dtype):
    from docs.examples import deblurring

    rng = np.random.default_rng(0)
    sharp = np.zeros((128, 128))
    sharp[tuple(rng.integers(40, 88, (2, 5)))] = brightness
    shake = np.eye(width) if width == 15 else rng.random((width, width)) ** 8
    shake /= shake.sum()
    counts = rng.poisson(convolve(sharp, shake, "same").clip(0)).astype(dtype)
    estimate = deblurring.solve(counts, shake.astype(dtype), None)
    assert np.isfinite(estimate).all()
    assert estimate.min() >= 0
    np.testing.assert_allclose(estimate.sum(), counts.sum(), rtol=0.05, atol=1e-9)
    assert np.linalg.norm(estimate - sharp) <= np.linalg.norm(counts - sharp) + 1e-9
