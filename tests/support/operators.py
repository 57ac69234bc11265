"""Convolvers as matrices, and streams as whole convolutions."""

import numpy as np

from pac_array import Convolver
from tests.support.checker import SIMD, assert_close, random
from tests.support.oracle import direct_sum


def matrix(h, shape, mode="full", axes=None, sum_axes=None, **options):
    """Return the convolution as a dense matrix, by the direct sum."""
    axes = [1 + axis for axis in (range(len(shape)) if axes is None else axes)]
    options["sum_axes"] = None if sum_axes is None else 1 + sum_axes
    units = np.eye(np.prod(shape), dtype=int).reshape(-1, *shape)
    return direct_sum(units, h[None], mode, axes, **options).reshape(len(units), -1).T


def assert_adjoint(backend, h, shape, method="auto", **options):
    convolver = Convolver(h, shape, method=method, engine=backend.engine, **options)
    y = random(convolver(backend.send(np.zeros(shape, h.dtype))).shape, h.dtype, 2)
    dense = matrix(h, shape, **options)
    result = backend.fetch(convolver.adjoint(backend.send(y)))
    scale = 0 if dense.dtype == object else np.linalg.norm(dense)
    assert_close(result, (dense.conj().T @ y.ravel()).reshape(shape), scale)


def streamed(stream, x, lengths, backend=SIMD):
    outputs = []
    for chunk in np.split(x, np.cumsum(lengths, dtype=int), axis=-1):
        outputs.append(backend.fetch(stream.process(backend.send(chunk))))
        assert outputs[-1].shape[-1] == chunk.shape[-1]
    return np.concatenate([*outputs, backend.fetch(stream.flush())], axis=-1)
