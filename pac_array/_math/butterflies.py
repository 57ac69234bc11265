"""Every butterfly of the package, as plain arithmetic.

A block of m values is a polynomial modulo z^m - c. A radix-r *split* cuts it into r contiguous
chunks and returns its residues modulo the r factors of z^m - c. A *merge* is the way back.
Splitting down to single values is a DFT that leaves its frequencies in digit-reversed order. In the
notation of `reference.py` that is A^T, and merging all the way is conj(A).

The functions run on anything that has ``+ - *``: rows of a matrix, traced vectors or traced CUDA
scalars. On traced values they emit a kernel.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, TypeVar

from pac_array._math.numbers import prime_factors
from pac_array._math.twiddles import root


class Value(Protocol):
    """What a butterfly needs of its operands."""

    def __add__(self, other: Any, /) -> Self: ...
    def __sub__(self, other: Any, /) -> Self: ...
    def __mul__(self, other: Any, /) -> Self: ...


T = TypeVar("T", bound=Value)

Root = Callable[[int, int], Any]
"""``root(k, n)`` is exp(-2 pi i k / n), in the precision that the butterfly should have."""


def split(chunks: Sequence[T], twiddles: Sequence[Any] = (), root: Root = root) -> list[T]:
    """Reduce a polynomial modulo z^m - c to its residues modulo the r factors of z^m - c.

    `twiddles` are the factors c^(j / r) of the chunks j = 1, ..., r - 1. None are needed if c is 1.
    """
    return dft(_twiddled(chunks, twiddles), sign=+1, root=root)


def merge(residues: Sequence[T], conjugate_twiddles: Sequence[Any] = ()) -> list[T]:
    """Undo `split`, up to a factor r."""
    return _twiddled(dft(residues, sign=-1, root=root), conjugate_twiddles)


def split_real(chunks: Sequence[T]) -> list[T]:
    """Split a real polynomial modulo z^m - 1. Return only the residues 0, ..., r // 2.

    Each dropped residue r - k is the conjugate of residue k.
    """
    return split(chunks)[: len(chunks) // 2 + 1]


def merge_real(residues: Sequence[T], radix: int) -> list[T]:
    """Undo `split_real`, up to a factor r. Only the real parts of the result are meaningful."""
    weighted = [x * weight for x, weight in zip(residues, real_weights(radix), strict=True)]
    zero = residues[0] * 0.0  # It stands in for each dropped residue.
    return merge(weighted + [zero] * (radix - len(residues)))


def real_weights(radix: int) -> list[float]:
    """Return 2 for each kept residue that also stands for its conjugate, and 1 for a real one."""
    return [1.0 if 2 * k % radix == 0 else 2.0 for k in range(radix // 2 + 1)]


def dft(values: Sequence[T], sign: int, root: Root = root) -> list[T]:
    """Multiply by the matrix ``root(sign * j * k, n)``, for any n, by Cooley and Tukey.

    A `sign` of +1 gives the DFT, and -1 gives n times its inverse. Both are in natural order.
    """
    n = len(values)
    if n == 1:
        return list(values)
    if n == 2:
        return [values[0] + values[1], values[0] - values[1]]
    radix = 4 if n % 4 == 0 and n > 4 else prime_factors(n)[0]
    if radix == n:  # n is an odd prime.
        return _odd_dft(values, sign, root)
    rows = [dft(values[j::radix], sign, root) for j in range(radix)]
    columns = []
    for k in range(n // radix):
        twiddled = [y[k] * root(sign * j * k, n) if j * k else y[k] for j, y in enumerate(rows)]
        columns.append(dft(twiddled, sign, root))
    return [column[j] for j in range(radix) for column in columns]


def paired(low: T, high: T) -> tuple[T, T]:
    """Return the sum and the difference of the inputs j and n - j of a DFT of odd length n.

    The DFT multiplies the sum only by cosines, and the difference only by sines.
    """
    return low + high, low - high


def unpaired(even: T, odd: T) -> tuple[T, T]:
    """Return outputs k and n - k, which are ``even + i odd`` and ``even - i odd``.

    `even` adds up input 0 and the terms with cosines. `odd` adds up the terms with sines.
    """
    rotated = odd * 1j
    return even + rotated, even - rotated


def _odd_dft(values: Sequence[T], sign: int, root: Root) -> list[T]:
    """Transform an odd length by its matrix. Pairing j with n - j saves 3/4 of the products."""
    n = len(values)
    half = range(1, n // 2 + 1)
    sums, differences = zip(*(paired(values[j], values[n - j]) for j in half), strict=True)
    results = []
    for k in half:
        roots = [root(sign * j * k, n) for j in half]
        even = _total([values[0], *(x * w.real for x, w in zip(sums, roots, strict=True))])
        odd = _total([x * w.imag for x, w in zip(differences, roots, strict=True)])
        results.append(unpaired(even, odd))
    low, high = zip(*results, strict=True)
    return [_total([values[0], *sums]), *low, *reversed(high)]


def _twiddled(chunks: Sequence[T], twiddles: Sequence[Any]) -> list[T]:
    if not twiddles:
        return list(chunks)
    return [chunks[0], *(x * w for x, w in zip(chunks[1:], twiddles, strict=True))]


def _total(terms: Sequence[T]) -> T:
    return functools.reduce(operator.add, terms)
