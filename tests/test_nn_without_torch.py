"""`pac_array.nn` against its definition, for the platforms on which the tests have no torch."""

import numpy as np
import pytest

from pac_array import nn
from tests.support.checker import assert_close, random


def by_definition(x, h, bias, stride, padding, dilation, groups):
    """Return the layer as a sum over its taps, in double precision."""
    ndim = x.ndim - 2
    x = np.pad(x.astype(float), [(0, 0)] * 2 + [(padding, padding)] * ndim)
    x = x.reshape(len(x), groups, -1, *x.shape[2:])
    h = h.reshape(groups, -1, *h.shape[1:])
    starts = np.subtract(x.shape[3:], dilation * np.subtract(h.shape[3:], 1))
    y = 0
    for tap in np.ndindex(h.shape[3:]):
        box = [
            slice(dilation * k, dilation * k + n, stride) for k, n in zip(tap, starts, strict=True)
        ]
        y = y + np.einsum("bgi...,goi->bgo...", x[..., *box], h[..., *tap])
    return y.reshape(len(y), -1, *y.shape[3:]) + bias.reshape(-1, *[1] * ndim)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("layer", "x_shape", "h_shape", "options"),  # The stride, padding, dilation and groups.
    [
        (nn.conv1d, (2, 3, 900), (4, 3, 201), (1, 100, 1, 1)),
        (nn.conv1d, (2, 4, 90), (6, 2, 7), (2, 5, 3, 2)),
        (nn.conv2d, (1, 4, 20, 17), (4, 1, 3, 5), (1, 2, 2, 4)),
        (nn.conv3d, (1, 2, 6, 7, 8), (3, 2, 2, 3, 2), (2, 1, 1, 1)),
    ],
)
def test_a_layer_is_its_definition(layer, x_shape, h_shape, options, dtype):
    arrays = [random(shape, dtype) for shape in (x_shape, h_shape, h_shape[0])]
    y = layer(*arrays, *options)
    assert y.dtype == dtype
    assert_close(y, by_definition(*arrays, *options))
