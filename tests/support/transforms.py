"""Judging a transform against the Fourier transform in long double."""

import numpy as np
import scipy.fft

from tests.support.checker import assert_close


def long_double_fft(x, axes=None, inverse=False):
    """Transform with another library, in long double."""
    return (scipy.fft.ifftn if inverse else scipy.fft.fftn)(x.astype(np.clongdouble), axes=axes)


def assert_unordered(t, x, axes, backend):
    expected = long_double_fft(x, axes)
    for axis, indices in zip(axes, t.indices, strict=True):
        expected = expected.take(indices, axis)
    spectrum = t.forward(backend.send(x))
    assert type(spectrum) is type(backend.send(x))
    assert_close(backend.fetch(spectrum), expected)
    assert_close(backend.fetch(t.inverse(spectrum)), x)
