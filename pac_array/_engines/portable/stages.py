"""Do one stage of a transform on a whole array, as a product with the matrix of its butterfly.

The butterfly is linear, so running it on the identity gives its matrix. A split reshapes the data
to (blocks, radix, points in a chunk), multiplies each chunk by its twiddle, and applies the matrix
across the chunks with one ``matmul``, which is one pass over memory. The tables are made once, with
NumPy. `MatrixStage.split` and `MatrixStage.merge` run on each call.

The twiddles take one of four forms:

    none               The first stage of an axis needs none, unless the axis is packed.
    one table          It has a row for each block, and multiplies the data.
    one table, folded  It multiplies the matrix instead, so that each block has its own matrix.
    two factors        The blocks form a grid, and block (a, b) takes coarse[a] * fine[b]. The
                       coarse factor is folded, and the fine one multiplies the data.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._arrays.dispatch import library, namespace
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import device_table
from pac_array._cache import cache
from pac_array._math import butterflies
from pac_array._math.twiddles import roots, stage_twiddles, table_precision
from pac_array._plan.tiles import Stage

# A twiddle table with more entries than this is kept as two factors.
TABLE_ENTRIES = 1 << 14
# If chunks have at least this many points, a matrix for each block is small beside the data. A
# single table of twiddles is then folded into the matrices.
FOLDED_CHUNK = 256


class MatrixStage:
    """The splits of one `stage`, and the merges that undo them, in the complex `dtype`.

    `blocks` is the number of blocks that earlier stages have made along the same axis. A split
    keeps ``stage.kept`` residues, which is fewer than the radix if their conjugates are dropped.
    """

    def __init__(self, dtype: str, stage: Stage, blocks: int) -> None:
        self._arguments = dtype, stage, blocks  # The key of this stage's tables on other devices.
        radix = stage.radix
        self._radix = radix
        self._kept = stage.kept
        self._chunk_points = stage.child_size
        precision = table_precision(dtype)

        factors = _twiddle_factors(stage, blocks, precision)
        self._block_grid = tuple(map(len, factors)) or (1,)
        """The shape that the blocks are given: one axis for each factor."""
        has_long_chunks = self._chunk_points >= FOLDED_CHUNK
        self._is_folded = len(factors) == 2 or (len(factors) == 1 and has_long_chunks)
        """Whether the first factor is part of the matrices."""

        # Shape the tables to broadcast against data of shape (..., *block_grid, radix, points).
        matrix = _butterfly_matrix(radix, precision)[: stage.kept]
        if self._is_folded:  # Scale column j by the twiddle of chunk j, for each row of the factor.
            matrix = matrix * factors[0].reshape(-1, *[1] * len(factors), radix)
        for n, factor in enumerate(factors):
            later_axes = [1] * (len(factors) - 1 - n)
            factors[n] = factor.reshape(-1, *later_axes, radix, 1)

        # A merge is the conjugate transpose. A residue whose conjugate was dropped counts twice.
        weights = np.array(butterflies.real_weights(radix) if stage.kept < radix else [1] * radix)
        self.split_tables = [table.astype(dtype) for table in (matrix, *factors)]
        """The matrix, and then each factor of the twiddles."""
        self.merge_tables = [
            table.conj().astype(dtype) for table in (matrix.mT * weights, *factors)
        ]
        self.nbytes = sum(table.nbytes for table in self.split_tables + self.merge_tables)

    def split(self, data: Array) -> Array:
        """Split every block of `data`, which may have any shape and is read in C order.

        The residues come in C order too. The caller must give them the shape that it needs.
        """
        matrix, *factors = self._tables_on_device(data, for_split=True)
        shape = (-1, *self._block_grid, self._radix, self._chunk_points)
        data = namespace(data).reshape(data, shape)
        return self._apply_matrix(matrix, self._twiddled(data, factors))

    def merge(self, data: Array) -> Array:
        """Undo `split`, up to a factor of the radix."""
        matrix, *factors = self._tables_on_device(data, for_split=False)
        shape = (-1, *self._block_grid, self._kept, self._chunk_points)
        data = namespace(data).reshape(data, shape)
        return self._twiddled(self._apply_matrix(matrix, data), factors)

    def _tables_on_device(self, data: Array, for_split: bool) -> Sequence[Array]:
        """Return `split_tables` or `merge_tables`, on the device of `data`."""
        tables = self.split_tables if for_split else self.merge_tables
        if isinstance(data, np.ndarray):
            return tables
        return [
            device_table(data, _table, self._arguments, for_split, n) for n in range(len(tables))
        ]

    def _twiddled(self, data: Array, factors: Sequence[Array]) -> Array:
        """Multiply by the factor that is not folded into the matrices. There is at most one."""
        unfolded = factors[1:] if self._is_folded else factors
        return data * unfolded[0] if unfolded else data

    def _apply_matrix(self, matrix: Array, data: Array) -> Array:
        """Return ``matrix @ data``."""
        if isinstance(data, np.ndarray):  # Older NumPy rounds a strided product differently.
            data = np.ascontiguousarray(data)
        matmul = library(data).matmul
        if self._chunk_points > 1:
            return matmul(matrix, data)

        # Each chunk is one point, so a block is a single column vector. Stack the blocks that share
        # a matrix as rows instead, since one large product is far faster than many small ones.
        xp = namespace(data)
        if self._is_folded:  # There are two factors, and `matrix` is (coarse, 1, rows, columns).
            product = matmul(data[..., 0], xp.matrix_transpose(matrix[:, 0, ...]))
        else:
            product = matmul(xp.reshape(data, (-1, data.shape[-2])), xp.matrix_transpose(matrix))
        return xp.reshape(product, (*data.shape[:-2], -1, 1))


def _butterfly_matrix(radix: int, precision: np.dtype[Any]) -> NDArray[Any]:
    """Return the matrix whose row k gives residue k from the chunks, before any twiddles."""

    def root(k: int, n: int) -> Any:
        """Return exp(-2 pi i k / n) as a NumPy scalar."""
        return roots(k, n, precision)[()]

    identity = np.eye(radix, dtype=np.result_type(precision, 1j))
    return np.stack(butterflies.split(list(identity), root=root))


def _twiddle_factors(stage: Stage, blocks: int, precision: np.dtype[Any]) -> list[NDArray[Any]]:
    """Return no table, one table, or the coarse and the fine factor. Each has `radix` columns."""
    if not (stage.earlier_radices or stage.packed):
        return []
    # The coarse factor stands for the first half of the earlier stages.
    needs_two_factors = blocks * stage.radix > TABLE_ENTRIES
    coarse_stages = (len(stage.earlier_radices) + 1) // 2 if needs_two_factors else 0
    tables = stage_twiddles(
        stage.earlier_radices,
        stage.radix,
        packed=stage.packed,
        coarse_stages=coarse_stages,
        real=precision,
    )
    # Those tables leave out the twiddle of chunk 0, which is 1. The coarse table may be None.
    factors = [np.insert(table, 0, values=1, axis=1) for table in tables if table is not None]
    # If conjugate residues were dropped, the last rows belong to blocks that do not exist.
    rows = blocks // math.prod(map(len, factors[1:]))
    factors[0] = factors[0][:rows]
    return factors


def _table(arguments: tuple[str, Stage, int], for_split: bool, index: int) -> NDArray[Any]:
    """Return one table of ``MatrixStage(*arguments)``, for `device_table` to cache."""
    stage = cache.build(MatrixStage, *arguments)
    tables = stage.split_tables if for_split else stage.merge_tables
    return tables[index]
