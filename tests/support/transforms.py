"""Compare a transform with the Fourier transform in long double."""

import numpy as np
import scipy.fft

from tests.support.checker import assert_close


def long_double_fft(x, axes=None, inverse=False):
    """Return SciPy's FFT of `x`, or its inverse FFT, in long double."""
    return (scipy.fft.ifftn if inverse else scipy.fft.fftn)(x.astype(np.clongdouble), axes=axes)


def assert_unordered(transform, x, axes, backend):
    """Assert that an `UnorderedFFT` gives the FFT in the order of its `indices`, and inverts it."""
    expected = long_double_fft(x, axes)
    for axis, indices in zip(axes, transform.indices, strict=True):
        expected = expected.take(indices, axis)
    spectrum = transform.forward(backend.send(x))
    assert type(spectrum) is type(backend.send(x))
    assert_close(backend.fetch(spectrum), expected)
    assert_close(backend.fetch(transform.inverse(spectrum)), x)
