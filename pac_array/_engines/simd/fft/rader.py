"""The cyclic convolution inside Rader's algorithm for a prime p. This module emits code.

With g a primitive root of p and w = exp(-2 pi i / p), the filter is the fixed sequence

    t[n] = w^(g^-n),    n = 0, ..., p - 2.

`primes.py` explains why convolving with t gives a DFT. The convolution is itself done without a
permutation: splits all the way down, a product with the spectrum of t, and merges. If p - 1 has a
large prime factor, the data is padded with zeros to a length of at least 2p - 3.

Each value is a complex vector, and its lanes are independent problems.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd.jit.builder import Int
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._math.butterflies import merge, split
from pac_array._math.ordering import rader_order
from pac_array._math.radices import rader_radices
from pac_array._math.tracing import Complex, conjugates
from pac_array._math.twiddles import roots, stage_twiddles
from pac_array._plan.blocking import UNIT_BYTES


def inverse_powers(prime: int) -> NDArray[np.int64]:
    """Return g^-n modulo `prime` for n = 0, ..., prime - 2, where `rader_order` gives g^n."""
    return np.roll(rader_order(prime)[::-1], 1)


def _filter_spectrum(
    prime: int, radices: tuple[int, ...], twiddles: list[NDArray[Any]]
) -> NDArray[Any]:
    """Return the spectrum of t, divided by its length, in the order that splits by `radices` leave.

    `twiddles` has a table for each stage, with a row for each block. All of this is computed in
    long double precision.
    """
    length = math.prod(radices)
    taps = roots(inverse_powers(prime), prime, np.longdouble)
    values = np.zeros(length, np.clongdouble)
    # Position length - n must hold t[p - 1 - n], so that a padded convolution still has the period
    # p - 1. Without padding, the two assignments agree.
    values[length - prime + 2 :] = taps[1:]
    values[: prime - 1] = taps
    for radix, table in zip(radices, twiddles, strict=True):
        blocks = values.reshape(len(table), radix, -1)
        chunks = list(blocks.swapaxes(0, 1))
        residues = split(chunks, list(table.T[..., None]), partial(roots, real=np.longdouble))
        values = np.stack(residues, axis=1).ravel()
    return values / length


@compiled
def rader_convolution(format: VectorFormat, prime: int) -> Kernel:
    """Convolve the p - 1 complex vectors at `data` with t, in place.

    There must be room at `data` for the padded length, which is the product of `rader_radices`.
    The sum of the inputs, which is frequency 0 of their spectrum, is stored at `total`.
    """
    k = Kernel(format, 2)
    data, total = k.arguments
    data_bytes = (prime - 1) * format.complex_bytes
    padded_bytes = math.prod(rader_radices(prime)) * format.complex_bytes
    with k.loop(stop=padded_bytes, start=data_bytes, step=k.vector_bytes) as offset:
        k.write_real(data + offset, 0.0)
    _RaderStages(k, prime, data, total).convolve_blocks(depth=0, first=0, stop=1)
    return k


class _RaderStages:
    """Emits the stages of `rader_convolution`. Its tables become part of the machine code."""

    def __init__(self, k: Kernel, prime: int, data: Int, total: Int) -> None:
        self._k = k
        self._data = data
        self._total = total
        self._radices = radices = rader_radices(prime)
        self._complex_bytes = 2 * k.vector_bytes
        self._number_bytes = 2 * k.real_bytes
        twiddles = [
            stage_twiddles(radices[:depth], radix, real=np.longdouble).fine
            for depth, radix in enumerate(radices)
        ]
        dtype = f"c{self._number_bytes}"
        self._twiddles = [k.constant(table.astype(dtype)) for table in twiddles]
        self._spectrum = k.constant(_filter_spectrum(prime, radices, twiddles).astype(dtype))

    def convolve_blocks(self, depth: int, first: Int | int, stop: Int | int) -> None:
        """Split blocks `first` up to `stop` of stage `depth`, finish their residues, and merge.

        To finish a block is to do this at the next depth. The residues of a block that exceeds
        the first-level cache are finished one by one. Those of smaller blocks go through each stage
        together.
        """
        radix = self._radices[depth]
        if depth == len(self._radices) - 1:
            self._stage(depth, first, stop, splits=True, merges=True)
            return
        self._stage(depth, first, stop, splits=True, merges=False)
        block_bytes = math.prod(self._radices[depth:]) * self._complex_bytes
        if block_bytes > UNIT_BYTES:
            with self._k.loop(stop=stop * radix, start=first * radix) as residue:
                self.convolve_blocks(depth + 1, residue, residue + 1)
        else:
            self.convolve_blocks(depth + 1, first * radix, stop * radix)
        self._stage(depth, first, stop, splits=False, merges=True)

    def _stage(
        self, depth: int, first: Int | int, stop: Int | int, *, splits: bool, merges: bool
    ) -> None:
        """Split or merge some blocks. The last stage does both, with the product in between."""
        k = self._k
        radix = self._radices[depth]
        chunk_vectors = math.prod(self._radices[depth + 1 :])
        chunk_bytes = chunk_vectors * self._complex_bytes
        with k.loop(stop=stop, start=first) as block:
            row = self._twiddles[depth] + block * ((radix - 1) * self._number_bytes)
            twiddles = []
            if depth > 0:  # The twiddles of the first stage are all 1.
                twiddles = [k.broadcast(row + j * self._number_bytes) for j in range(radix - 1)]
            with k.loop(chunk_vectors) as position:
                index = block * (radix * chunk_vectors) + position
                start = k.freeze(self._data + index * self._complex_bytes)
                z = [k.read(start + j * chunk_bytes) for j in range(radix)]
                if splits:
                    z = split(z, twiddles)
                if splits and merges:
                    with k.when(block.equals(0)):  # Its residue 0 is frequency 0.
                        k.write(self._total, z[0])
                    z = self._times_spectrum(z, block)
                if merges:
                    z = merge(z, conjugates(twiddles))
                for j, value in enumerate(z):
                    k.write(start + j * chunk_bytes, value)

    def _times_spectrum(self, z: list[Complex], block: Int) -> list[Complex]:
        """Multiply the residues of a block of the last stage by their part of t's spectrum."""
        k = self._k
        factors = self._spectrum + block * (len(z) * self._number_bytes)
        return [value * k.broadcast(factors + j * self._number_bytes) for j, value in enumerate(z)]
