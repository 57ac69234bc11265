"""Roots of unity, with every angle reduced in integers.

Block b of a stage is a polynomial modulo z^m - exp(-2 pi i t_b). Its radix-r split multiplies
chunk j by exp(-2 pi i t_b j / r), and child k has the angle (t_b + k) / r, in turns.

An axis of n points starts from t = 0, which is the modulus z^n - 1. An axis of packed real data
starts from t = 3/4, which is z^n - i. To keep the numerators whole, angles count quarter turns.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from pac_array._math.ordering import digit_reversal

_QUARTER_TURNS = np.array([1, -1j, -1, 1j])
_HALF_PI = np.arccos(np.longdouble(0))


def roots(k: ArrayLike, n: int, real: DTypeLike = np.float64) -> NDArray[Any]:
    """Return exp(-2 pi i k / n), computed in the real dtype `real`.

    Sine and cosine only see angles up to pi / 4.
    """
    # k / n turns are the nearest whole number of quarter turns, plus an angle of up to 1/8 turn.
    quarters, remainder = np.divmod(np.asarray(k, np.int64) % n * 8 + n, 2 * n)
    angle = (n - remainder).astype(real) / (2 * n) * _HALF_PI.astype(real)
    return np.asarray((np.cos(angle) + 1j * np.sin(angle)) * _QUARTER_TURNS[quarters % 4])


def table_precision(dtype: str) -> np.dtype[Any]:
    """Return the real dtype to compute the roots for `dtype` in: double precision at least."""
    return np.result_type(np.finfo(dtype).dtype, np.float64)


def rounded_roots(k: ArrayLike, n: int, dtype: str) -> NDArray[Any]:
    """Return `roots` in a complex dtype."""
    return roots(k, n, table_precision(dtype)).astype(dtype)


@functools.lru_cache(maxsize=4096)
def root(k: int, n: int) -> complex:
    """Return exp(-2 pi i k / n) as a Python number, so that it promotes no array."""
    return complex(roots(k, n, np.longdouble))


class Twiddles(NamedTuple):
    """The twiddles of one stage, as one table or as the product of two.

    Chunk j of block b is multiplied by ``fine[b, j - 1]``. With a `coarse` table, chunk j of block
    ``a * len(fine) + b`` is multiplied by ``coarse[a, j - 1] * fine[b, j - 1]``.
    """

    coarse: NDArray[Any] | None
    fine: NDArray[Any]


def stage_twiddles(
    above: Sequence[int],
    radix: int,
    *,
    packed: bool = False,
    coarse_stages: int = 0,
    real: DTypeLike = np.float64,
    powers: Sequence[int] | None = None,
) -> Twiddles:
    """Return the twiddles of a split by `radix`, after splits of the axis by the radices `above`.

    A block's number has one digit for each of the splits `above`. If `coarse_stages` is not 0, that
    many leading digits index the coarse table, and the other digits index the fine table. `powers`
    lists the chunks j to tabulate, which by default are all but chunk 0.
    """
    chunks = np.arange(1, radix) if powers is None else np.array(powers, np.int64)

    def table(quarters: Any) -> Any:
        """Return a row of twiddles for each angle ``t = quarters / (4 * prod(above))``."""
        return roots(quarters[:, None] * chunks, 4 * math.prod(above) * radix, real)

    # Block b has the angle (start / 4 + digit_reversal(above)[b]) / prod(above).
    start = 3 if packed else 0
    outer, inner = above[:coarse_stages], above[coarse_stages:]
    if not outer:
        return Twiddles(coarse=None, fine=table(start + 4 * digit_reversal(inner)))
    return Twiddles(
        coarse=table(start + 4 * digit_reversal(outer)),
        fine=table(4 * math.prod(outer) * digit_reversal(inner)),
    )
