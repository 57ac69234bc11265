"""Helpers that treat a `Convolver` as a matrix, and run a `StreamingConvolver` to its end."""

import inspect

import numpy as np

from pac_array import Convolver
from tests.support.checker import SIMD, assert_close, random
from tests.support.oracle import direct_sum


def matrix(h, shape, mode="full", axes=None, sum_axes=None, **options):
    """Return the convolution of a signal of this shape as a dense matrix.

    Column j is the direct sum for an impulse at flat index j. The impulses lie along a new first
    axis, so `axes` and `sum_axes` move up by one.
    """
    axes = [1 + axis for axis in (range(len(shape)) if axes is None else axes)]
    options["sum_axes"] = None if sum_axes is None else 1 + sum_axes
    impulses = np.eye(np.prod(shape), dtype=int).reshape(-1, *shape)
    return direct_sum(impulses, h[None], mode, axes, **options).reshape(len(impulses), -1).T


def assert_adjoint(backend, h, shape, method="auto", **options):
    """Assert that `Convolver.adjoint` multiplies by the conjugate transpose of `matrix`."""
    convolver = Convolver(h, shape, method=method, engine=backend.engine, **options)
    y_shape = convolver(backend.send(np.zeros(shape, h.dtype))).shape
    y = random(y_shape, h.dtype, 2)
    dense = matrix(h, shape, **options)
    result = backend.fetch(convolver.adjoint(backend.send(y)))
    scale = 0 if dense.dtype == object else np.linalg.norm(dense)
    assert_close(result, (dense.conj().T @ y.ravel()).reshape(shape), scale)


def fed(stream, x, length, backend=SIMD):
    """Feed `x` to a stream in chunks of `length`. Return the joined outputs. Time is last."""
    chunks = np.split(x, range(length, x.shape[-1], length), axis=-1)
    return np.concatenate([backend.fetch(stream.process(backend.send(c))) for c in chunks], axis=-1)


def is_compiled(stream):
    """Return whether a stream is in the middle of a signal, and on the compiled route."""
    return inspect.isbuiltin(stream._try_chunk)


def streamed(stream, x, lengths, backend=SIMD, axis=-1):
    """Feed `x` to a stream and flush it. Return all outputs, joined along `axis`.

    The chunks have the given `lengths`, and one more chunk holds the remainder of `x`.
    """
    outputs = []
    for chunk in np.split(x, np.cumsum(lengths, dtype=int), axis=axis):
        outputs.append(backend.fetch(stream.process(backend.send(chunk))))
        assert outputs[-1].shape[axis] == chunk.shape[axis]
    return np.concatenate([*outputs, backend.fetch(stream.flush())], axis=axis)
