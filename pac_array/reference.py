"""The paper's two convolutions, written for reading, against the Array API standard alone.

Venkovic and Anzt, "Permutation-Avoiding FFT-Based Convolution" (arXiv 2506.12718), start from the
Cooley-Tukey factorisation of the Fourier matrix of order n = r^t, where r is the radix::

    F = A P = P A^T           A = B_t ... B_2 B_1

P is the digit-reversal permutation. Stage B_q cuts each block of r^q values into r chunks, and
multiplies the block by ``(F_r kron I) Omega``. Omega is the diagonal matrix of twiddles, and F_r is
the r-point DFT across the chunks. The pointwise product (.) works in any order, and P P = I, so all
three permutations cancel::

    conv(h, x) = conj(A) P ((P A^T h) . (P A^T x)) / n        standard_convolve
               = conj(A)   ((  A^T h) . (  A^T x)) / n        convolve

In more dimensions, A and P act along every axis. The engines of the package compute the same A^T
and conj(A) much faster, from stages whose twiddles are constant within a chunk. They share no code
with this module, and the tests compare them with it.
"""

import math
from typing import Any

from array_api_compat import array_namespace, device, is_array_api_obj

__all__ = ["convolve", "standard_convolve"]

Array = Any

_S = math.sqrt(0.5)
# exp(-2 pi i k / 8) for k = 0 ... 7. These are all the entries of F_2, F_4 and F_8.
_EIGHTH_ROOTS = (1, _S - _S * 1j, -1j, -_S - _S * 1j, -1, -_S + _S * 1j, 1j, _S + _S * 1j)


def convolve(x: Array, h: Array, /, *, radix: int = 2) -> Array:
    """Convolve circularly along every axis, with no permutation.

    Parameters
    ----------
    x, h : array
        Real or complex floating-point arrays of one library and one shape. Every length is a
        power of `radix`. An inf or a NaN in either array spreads to the whole result.
    radix : {2, 4, 8}
        The size of a butterfly.

    Examples
    --------
    >>> import numpy as np
    >>> from pac_array import reference
    >>> reference.convolve(np.array([1.0, 2, 3, 4]), np.array([1.0, 1, 0, 0]))
    array([5., 3., 5., 7.])
    """
    x, h = _checked(x, h, radix)
    product = _unordered_fft(h, radix) * _unordered_fft(x, radix)
    return _real_if(x, _unordered_ifft(product, radix))


def standard_convolve(x: Array, h: Array, /, *, radix: int = 2) -> Array:
    """Compute the same as `convolve` the textbook way, with three permutations."""
    x, h = _checked(x, h, radix)
    h_spectrum = _permute(_unordered_fft(h, radix), radix)
    x_spectrum = _permute(_unordered_fft(x, radix), radix)
    product = _permute(h_spectrum * x_spectrum, radix)
    return _real_if(x, _unordered_ifft(product, radix))


def _unordered_fft(x: Array, radix: int) -> Array:
    """Return A^T x = B_1^T ... B_t^T x, which is the spectrum of x in digit-reversed order."""
    xp = array_namespace(x)
    shape = x.shape
    x = xp.astype(x, xp.result_type(x.dtype, xp.complex64))
    for axis, length in enumerate(shape):
        for size in reversed(_block_sizes(length, radix)):
            # The four axes are the block, the chunk, the element of the chunk, and all later axes.
            blocks = xp.reshape(x, (-1, radix, size // radix, math.prod(shape[axis + 1 :])))
            x = _twiddles(blocks) * _butterfly(blocks, conjugate=False)
    return xp.reshape(x, shape)


def _unordered_ifft(y: Array, radix: int) -> Array:
    """Return conj(A) y / n = conj(B_t ... B_1) y / n, which undoes `_unordered_fft`."""
    xp = array_namespace(y)
    shape = y.shape
    for axis, length in enumerate(shape):
        for size in _block_sizes(length, radix):
            blocks = xp.reshape(y, (-1, radix, size // radix, math.prod(shape[axis + 1 :])))
            y = _butterfly(xp.conj(_twiddles(blocks)) * blocks, conjugate=True)
    return xp.reshape(y, shape) / math.prod(shape)


def _permute(x: Array, radix: int) -> Array:
    """Return P x. Along each axis, the base-r digits of every index are reversed."""
    xp = array_namespace(x)
    for axis, length in enumerate(x.shape):
        digit = xp.arange(radix, device=device(x))
        index = digit[:1]
        for size in _block_sizes(length, radix):
            # Each position gains a lowest digit, which is the highest digit of the index there.
            index = xp.reshape(index[:, None] + digit * (size // radix), (size,))
        x = xp.take(x, index, axis=axis)
    return x


def _butterfly(blocks: Array, conjugate: bool) -> Array:
    """Multiply the r chunks of each block by F_r, whose entries are exp(-2 pi i j k / r)."""
    radix = blocks.shape[1]
    roots = [root.conjugate() if conjugate else root for root in _EIGHTH_ROOTS[:: 8 // radix]]
    chunks = [blocks[:, k, ...] for k in range(radix)]
    rows = [sum(chunks[k] * roots[(j * k) % radix] for k in range(radix)) for j in range(radix)]
    return array_namespace(blocks).stack(rows, axis=1)


def _twiddles(blocks: Array) -> Array:
    """Return Omega: exp(-2 pi i j k / m) for element k of chunk j, in blocks of m values."""
    xp = array_namespace(blocks)
    _, radix, chunk_length, _ = blocks.shape
    j = xp.arange(radix, device=device(blocks))[:, None, None]
    k = xp.arange(chunk_length, device=device(blocks))[None, :, None]
    return xp.exp(xp.astype(j * k, blocks.dtype) * (-2j * math.pi / (radix * chunk_length)))


def _block_sizes(length: int, radix: int) -> list[int]:
    """Return r, r^2, ..., r^t = length: the sizes of the blocks of stages B_1 ... B_t."""
    return [radix**q for q in range(1, length.bit_length()) if radix**q <= length]


def _real_if(x: Array, y: Array) -> Array:
    """Return y, without its imaginary part if x is real."""
    xp = array_namespace(y)
    return xp.real(y) if xp.isdtype(x.dtype, "real floating") else y


def _checked(x: Array, h: Array, radix: int) -> tuple[Array, Array]:
    """Refuse what the paper does not cover, and return x and h in their common dtype."""
    advice = "pac_array.convolve(x, h, 'circular') has no such limit."
    if type(radix) is not int or radix not in (2, 4, 8):
        raise ValueError(f"radix={radix!r} is not valid. Use 2, 4 or 8.")
    for name, array in ("x", x), ("h", h):
        if not is_array_api_obj(array):
            raise TypeError(f"{name} is a {type(array).__name__}, not an array. {advice}")
        if not array_namespace(array).isdtype(array.dtype, ("real floating", "complex floating")):
            raise TypeError(f"{name} has dtype {array.dtype}, not a floating-point one. {advice}")
    if x.shape != h.shape:
        raise ValueError(f"x and h differ in shape: {x.shape} and {h.shape}. {advice}")
    if any(length not in (1, *_block_sizes(length, radix)) for length in x.shape):
        raise ValueError(
            f"x has shape {x.shape}. Each length must be a power of {radix=}. {advice}"
        )
    xp = array_namespace(x, h)
    dtype = xp.result_type(x.dtype, h.dtype)
    return xp.astype(x, dtype), xp.astype(h, dtype)
