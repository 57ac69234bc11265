"""The arithmetic of a transform across chunks, which `exchanges.py` arranges into a graph.

The *top splits* are the first stages of the transform. After them each residue is a smaller
convolution, which one task can do. `plan_top_splits` runs while the graph is built. The methods of
`TopSplits` that take arrays are the tasks, and run on NumPy chunks.

Every array here has an extra first axis. Its length is 1, or 2 in a *pair*, which is x and h
stacked into one array. So the *operands* of a task are either x and h, or one pair.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pac_array._arrays.dispatch import HOST
from pac_array._arrays.library import Array
from pac_array._arrays.windows import slice_axis, window
from pac_array._cache import cache
from pac_array._core.engines import choose_engine, engine
from pac_array._math.radices import kept_residues
from pac_array._math.twiddles import rounded_roots
from pac_array._plan.tiles import Tiling
from pac_array._planner.costs.model import CostModel
from pac_array._planner.transforms import Splits, choose_splits
from pac_array._problem import Axis, Boundary, Operation, Problem
from pac_array._transforms.unordered import Butterflies
from pac_array._values import rules


def unpaired(operands: Sequence[Array]) -> tuple[Array, Array]:
    """Return x and h, whether `operands` holds both of them or one pair."""
    return operands[0][:1], operands[-1][-1:]


class TopSplits(NamedTuple):
    """All the splits of some axes, and the merges that undo them.

    The radices are fixed when the graph is built, so all workers put the residues in one order.
    """

    splits: Splits
    """An ``(axis, radices)`` for each axis that is split, in the order of splitting."""
    tilings: tuple[Tiling, ...]
    """The single tile of each such axis. It holds `length` samples of x from position `origin` on.
    After the merges it holds `step` outputs, from index `skip` on."""
    operation: Operation
    """The operation on the whole arrays."""
    workers: int

    @property
    def data_dtype(self) -> str:
        """The dtype before the splits, which may be real."""
        return self.operation.problem.dtype

    @property
    def residue_dtype(self) -> str:
        """The complex dtype after the splits."""
        return np.result_type(self.data_dtype, np.complex64).name

    @property
    def headroom(self) -> float:
        """The power of two that residues are divided by between tasks, so that none overflows.

        An element of a residue is a sum of n values, where n is the product of the tile's lengths.
        The headroom is more than 2 n.
        """
        tile_size = math.prod(tiling.length for tiling in self.tilings)
        return 2.0 ** (1 + tile_size.bit_length())

    def residue_count(self, axis: int) -> int:
        """Return the length of an axis after its splits.

        The very first split of real data keeps only one of each two conjugate residues.
        """
        first_radix, *later_radices = dict(self.splits)[axis]
        is_real = self.data_dtype != self.residue_dtype
        first_axis, _ = self.splits[0]
        drops_conjugates = is_real and axis == first_axis
        return kept_residues(first_radix, drops_conjugates) * math.prod(later_radices)

    def extend(self, chunk: Array, boundary: Boundary | None) -> Array:
        """Extend a chunk to the lengths of the tile.

        Pass the problem's `boundary` for x. Pass None for h, which gets zeros at its end.
        """
        for tiling in self.tilings:
            if boundary is None:
                chunk = window(chunk, tiling.axis, first=0, count=tiling.length)
            else:
                chunk = window(chunk, tiling.axis, tiling.origin, tiling.length, boundary)
        return chunk

    def split(self, chunk: Array) -> Array:
        """Return the residues of an extended chunk, divided by `headroom`."""
        return self._butterflies(chunk).split(chunk * (1 / self.headroom), workers=self.workers)

    def convolve(self, problem: Problem, *operands: Array) -> Array:
        """Convolve residues along the convolved axes of `problem`, which the chunks hold whole.

        The residues of x and of h have each been divided by `headroom`, but the result must be
        divided by it only once. So h is first scaled back up, or x is if h would overflow.
        """
        x, h = unpaired(operands)
        # `problem` describes the whole arrays. Give it the lengths of these chunks.
        axes = []
        for axis, samples, taps in zip(problem.axes, x.shape, h.shape, strict=True):
            if axis.batch:
                axes.append(Axis(samples, taps, outputs=max(samples, taps), batch=True))
            else:
                axes.append(axis._replace(samples=samples))
        # `convolution.py` applies the user's NaN policy to the inputs, and not to these residues.
        unchecked = self.operation.nan_policy == "unchecked"
        operation = self.operation._replace(
            problem=Problem(tuple(axes), self.residue_dtype, problem.boundary),
            dtype=self.residue_dtype,
            engine=choose_engine(self.operation.engine, x, self.residue_dtype),
            nan_policy="unchecked" if unchecked else "propagate",
        )
        run = rules.bind(operation)  # It takes (x, h, out, workers).
        true_h = self._at_true_scale(h)
        if true_h is not None:
            return run(x, true_h, None, self.workers)
        with np.errstate(over="ignore"):
            return run(x * self.headroom, h, None, self.workers)

    def convolve_twisted(self, problem: Problem, frequencies: Array, *operands: Array) -> Array:
        """Convolve residues that are rows of length m along the last axis, each modulo z^m - c.

        `frequencies` has shape (rows of the chunk, 1), and holds the frequency of each row.

        With r rows in the tile, the row of frequency k has c = exp(-2 pi i k / r). Let w be the
        m-th root exp(-2 pi i k / (m r)) of c. The *twist* multiplies element j of the row by w^j,
        which makes the product modulo z^m - c a circular convolution.
        """
        x, h = unpaired(operands)
        axes = list(problem.axes)
        if problem.boundary != "wrap":
            # The rows need the boundary "wrap", and a problem has one boundary for all axes. So
            # extend the other convolved axes now, after which their outputs read no boundary.
            for n in problem.convolved[:-1]:
                first, count = axes[n].reach  # The positions of x that the outputs read.
                x = window(x, n, first, count, problem.boundary)
                axes[n] = axes[n]._replace(start=axes[n].taps - 1)
        m = x.shape[-1]
        rows = self.tilings[0].length
        # `rounded_roots(k, n)` is exp(-2 pi i k / n).
        twist = rounded_roots(frequencies * np.arange(m), m * rows, self.residue_dtype)
        circular = Problem(tuple(axes), self.residue_dtype, "wrap")
        y = self.convolve(circular, x * twist, h * twist)
        y *= twist.conj()
        return y

    def merge(self, residues: Array) -> Array:
        """Undo `split` on a chunk of the result, and keep only the positions that hold outputs."""
        butterflies = self._butterflies(residues)
        true_residues = self._at_true_scale(residues)
        if true_residues is not None:
            y = butterflies.merge(true_residues, workers=self.workers)
        else:  # The residues would overflow, but the outputs may not.
            y = butterflies.merge(residues, workers=self.workers)
            with np.errstate(over="ignore"):
                y *= self.headroom
        for tiling in self.tilings:
            y = slice_axis(y, tiling.axis, tiling.skip, tiling.skip + tiling.step)
        return np.ascontiguousarray(y)

    def _at_true_scale(self, residues: Array) -> Array:
        """Return ``residues * headroom``, or None if that overflows."""
        with contextlib.suppress(FloatingPointError), np.errstate(all="ignore", over="raise"):
            return residues * self.headroom
        return None

    def _butterflies(self, chunk: Array) -> Butterflies:
        """Return this worker's transform for a chunk, which may be split already."""
        shape = list(chunk.shape)
        for tiling in self.tilings:
            shape[tiling.axis] = tiling.length
        engine_name = choose_engine(self.operation.engine, chunk, self.data_dtype)
        return cache.build(Butterflies, tuple(shape), self.splits, self.data_dtype, engine_name)


def host_cost_model(operation: Operation) -> CostModel:
    """Return the cost model of the engine that this process would use for NumPy chunks."""
    engine_name = choose_engine(operation.engine, HOST, operation.problem.dtype)
    return engine(engine_name).model()


def plan_top_splits(tilings: list[Tiling], operation: Operation, workers: int) -> TopSplits:
    """Choose the radices for the axes and lengths of `tilings`."""
    lengths = {tiling.axis: tiling.length for tiling in tilings}
    # Plan as if for one tile alone, in which the axes that are not split have length 1.
    shape = tuple(lengths.get(axis, 1) for axis in range(max(lengths) + 1))
    model = host_cost_model(operation)
    splits = choose_splits(shape, tuple(lengths), operation.problem.dtype, model)
    return TopSplits(splits, tuple(tilings), operation, workers)
