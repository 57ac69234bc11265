"""The arithmetic of a transform across chunks, which `exchanges.py` arranges into a graph.

The *top splits* are the first stages of the transform. After them each residue is a smaller
convolution, which one task can do. `plan_top_splits` runs while the graph is built. The methods of
`TopSplits` that take arrays are the tasks, and run on NumPy chunks.

Every array here has an extra first axis of length 1. On that axis x and h may be stacked into one
array, a *pair*. So the *operands* of a task are either x and h, or one pair.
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
    """Each axis that is split, with its radices."""
    tilings: tuple[Tiling, ...]
    """The single tile of each such axis: its length, and where x and y lie in it."""
    operation: Operation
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

        A residue is a sum of n values, where n is the size of the tile, and this is more than 2 n.
        """
        tile_size = math.prod(tiling.length for tiling in self.tilings)
        return 2.0 ** (1 + tile_size.bit_length())

    def residue_count(self, axis: int) -> int:
        """Return the length of an axis after its splits."""
        first_radix, *later_radices = dict(self.splits)[axis]
        is_real = self.data_dtype != self.residue_dtype
        first_axis, _ = self.splits[0]
        drops_conjugates = is_real and axis == first_axis
        return kept_residues(first_radix, drops_conjugates) * math.prod(later_radices)

    def extend(self, chunk: Array, boundary: Boundary | None) -> Array:
        """Extend a chunk to the lengths of the tile. x has a `boundary`, and h has None."""
        for tiling in self.tilings:
            if boundary is None:
                chunk = window(chunk, tiling.axis, 0, tiling.length)
            else:
                chunk = window(chunk, tiling.axis, tiling.origin, tiling.length, boundary)
        return chunk

    def split(self, chunk: Array) -> Array:
        """Return the residues of an extended chunk, divided by `headroom`."""
        return self._butterflies(chunk).split(chunk * (1 / self.headroom), None, self.workers)

    def convolve(self, problem: Problem, *operands: Array) -> Array:
        """Convolve residues along the convolved axes of `problem`, which the chunks hold whole.

        The result is to be divided by `headroom` once. But x and h both are, so one of them is
        multiplied by it first: h, unless that overflows.
        """
        x, h = unpaired(operands)
        axes = []
        for axis, samples, taps in zip(problem.axes, x.shape, h.shape, strict=True):
            if axis.batch:
                axes.append(Axis(samples, taps, max(samples, taps), batch=True))
            else:
                axes.append(axis._replace(samples=samples))
        unchecked = self.operation.nan_policy == "unchecked"
        operation = self.operation._replace(
            problem=Problem(tuple(axes), self.residue_dtype, problem.boundary),
            dtype=self.residue_dtype,
            engine=choose_engine(self.operation.engine, x, self.residue_dtype),
            nan_policy="unchecked" if unchecked else "propagate",
        )
        run = rules.bind(operation)
        true_h = self._at_true_scale(h)
        if true_h is not None:
            return run(x, true_h, None, self.workers)
        with np.errstate(over="ignore"):
            return run(x * self.headroom, h, None, self.workers)

    def convolve_twisted(self, problem: Problem, frequencies: Array, *operands: Array) -> Array:
        """Convolve residues that are rows of length m along the last axis, each modulo z^m - c.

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
                x = window(x, n, *axes[n].reach, problem.boundary)
                axes[n] = axes[n]._replace(start=axes[n].taps - 1)
        m = x.shape[-1]
        rows = self.tilings[0].length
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
            y = butterflies.merge(true_residues, None, self.workers)
        else:  # The residues would overflow, but the outputs may not.
            y = butterflies.merge(residues, None, self.workers)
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
    shape = tuple(lengths.get(axis, 1) for axis in range(max(lengths) + 1))
    model = host_cost_model(operation)
    splits = choose_splits(shape, tuple(lengths), operation.problem.dtype, model)
    return TopSplits(splits, tuple(tilings), operation, workers)
