"""One stage on a whole array: reshape to (blocks, radix, rest) and run the butterfly across.

The butterfly is linear, so running it on the identity gives a matrix, and one ``matmul`` then does
the stage in a single trip through memory.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pac_array._arrays.dispatch import library, namespace
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import resident
from pac_array._cache import cache
from pac_array._math import butterflies
from pac_array._math.twiddles import roots, stage_twiddles, table_precision
from pac_array._plan.tiles import Stage

# Past this many entries, a twiddle table is kept as two factors, of which one joins the matrices.
TABLE_ENTRIES = 1 << 14
# With chunks this long, a matrix for each block, twiddles included, is small beside the data.
FOLDED_CHUNK = 256


class WholeStage:
    """A split of all `blocks` blocks of its axis, and the merge that undoes it."""

    def __init__(self, dtype: str, stage: Stage, blocks: int) -> None:
        self._key = dtype, stage, blocks
        _, above, radix, kept, rest, packed = stage
        self._radix, self._kept, self._rest = radix, kept, rest
        real = table_precision(dtype)

        def root(k: int, n: int) -> Any:
            return roots(k, n, real)[()]

        identity = list(np.eye(radix, dtype=np.result_type(real, 1j)))
        matrix = np.stack(butterflies.split(identity, root=root))[:kept]
        weights = np.array(butterflies.real_weights(radix) if kept < radix else [1] * radix)

        factors = []
        if above or packed:
            halves = (len(above) + 1) // 2 if blocks * radix > TABLE_ENTRIES else 0
            tables = stage_twiddles(above, radix, packed=packed, coarse_stages=halves, real=real)
            factors = [np.insert(table, 0, 1, axis=1) for table in tables if table is not None]
            factors[0] = factors[0][: blocks // math.prod(map(len, factors[1:]))]
        self._grid = tuple(map(len, factors)) or (1,)
        self._folded = int(len(factors) == 2 or (len(factors) == 1 and rest >= FOLDED_CHUNK))
        """How many of the factors are part of the matrices."""
        if self._folded:
            matrix = matrix * factors[0].reshape(-1, *[1] * len(factors), radix)
        factors = [
            table.reshape(-1, *[1] * (len(factors) - 1 - n), radix, 1)
            for n, table in enumerate(factors)
        ]
        self.tables = {
            True: [table.astype(dtype) for table in (matrix, *factors)],
            False: [table.conj().astype(dtype) for table in (matrix.mT * weights, *factors)],
        }
        self.nbytes = sum(table.nbytes for tables in self.tables.values() for table in tables)

    def _tables_near(self, data: Array, forward: bool) -> Sequence[Array]:
        """Return the matrix and the twiddle factors, on the device of `data`."""
        if isinstance(data, np.ndarray):
            return self.tables[forward]
        count = len(self.tables[forward])
        return [resident(data, _table, self._key, forward, index) for index in range(count)]

    def split(self, data: Array) -> Array:
        """Split every block. The result is in C order but has an arbitrary shape."""
        xp, (matrix, *factors) = namespace(data), self._tables_near(data, True)
        data = xp.reshape(data, (-1, *self._grid, self._radix, self._rest))
        return self._multiply(matrix, _scaled(data, factors[self._folded :]))

    def merge(self, data: Array) -> Array:
        """Undo `split`, up to a factor of the radix."""
        xp, (matrix, *factors) = namespace(data), self._tables_near(data, False)
        data = xp.reshape(data, (-1, *self._grid, self._kept, self._rest))
        return _scaled(self._multiply(matrix, data), factors[self._folded :])

    def _multiply(self, matrix: Array, data: Array) -> Array:
        if isinstance(data, np.ndarray):  # Older NumPy rounds a strided product differently.
            data = np.ascontiguousarray(data)
        matmul = library(data).matmul
        if self._rest > 1:
            return matmul(matrix, data)
        xp = namespace(data)  # One large product is far faster than many with a vector.
        if not self._folded:
            product = matmul(xp.reshape(data, (-1, data.shape[-2])), xp.matrix_transpose(matrix))
        else:
            product = matmul(data[..., 0], xp.matrix_transpose(matrix[:, 0, ...]))
        return xp.reshape(product, (*data.shape[:-2], -1, 1))


def _table(stage: tuple[Any, ...], forward: bool, index: int) -> Any:
    return cache.build(WholeStage, *stage).tables[forward][index]


def _scaled(data: Array, factors: Sequence[Array]) -> Array:
    if len(factors) == 2:
        coarse, fine = factors
        return data * (coarse * fine)
    return data * factors[0] if factors else data
