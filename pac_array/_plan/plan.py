"""How a problem is to be computed, as plain data. The planner writes it and an engine reads it.

The result is cut into tiles. For each tile, an engine loads a window of x, convolves the window
cyclically or sums it directly, and stores the outputs that did not wrap around. Method "pac" has
one tile along every convolved axis, and "overlap-save" has several.

Users see a plan as `Convolver.plan`, so the names of its attributes are fixed.
"""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from pac_array._plan.grid import TileGrid
from pac_array._plan.tiles import Form, Line, Tiling, list_stages
from pac_array._problem import Problem, Role, Shape


@dataclass(frozen=True)
class Plan(TileGrid):
    """The method, engine, tile sizes and radices of one convolution.

    Attributes
    ----------
    method : str
        ``"pac"``, ``"standard"``, ``"overlap-save"`` or ``"direct"``.
    engine : str
        ``"portable"``, ``"simd"`` or ``"cuda"``.
    """

    problem: Problem
    method: str
    engine: str
    tilings: tuple[Tiling, ...]
    """One for each axis, in the order in which a tile is laid out and split."""
    form: Form = "complex"
    """How the samples of a tile become complex points."""
    line: Line = field(default_factory=Line)
    """The part of the last axis that the leaf transforms within one lane."""
    nanoseconds: float = 0.0
    """The time on one thread, as the cost model estimates it."""
    adjoint: bool = False
    """Whether the tiles are correlated with the filter, whose spectrum another plan prepared."""
    brief: bool = False
    """Whether the plan comes from the fast path, which uses a small fixed set of kernels."""
    piece: "Plan | None" = None
    """If the problem is computed in pieces, the plan of one piece. Its tiles are repeated here."""
    passes: tuple[Shape, ...] = ()
    """If a pipeline runs in place of the tiles, the shape of each pass's filter, for display."""

    @functools.cached_property
    def cuts_filter(self) -> bool:
        """Whether h is taken in several parts or phases along some convolved axis."""
        return any(not t.batch and t.blocks * t.spacing > 1 for t in self.tilings)

    def digits(self, to_natural: bool) -> list[tuple[int, ...]]:
        """Return, for each axis of a spectrum, the radices that describe its permutation.

        Indexing the axis with ``digit_reversal(radices)`` puts it into natural order if
        `to_natural`, and otherwise takes it from natural into digit-reversed order.
        """
        return [tiling.radices[::-1] if to_natural else tiling.radices for tiling in self.tilings]

    def spectrum_shape(self, role: Role) -> Shape:
        """Return the shape of the spectra of all tiles of an array, in the order of the tilings.

        Along each axis, the spectra of the tiles follow one another.
        """
        counts = self.tile_counts(role)
        shape = [t.points * count for t, count in zip(self.tilings, counts, strict=True)]
        if self.form == "hermitian":  # The first split drops its conjugate residues.
            first = list_stages([tiling.shape for tiling in self.tilings], self.form)[0]
            shape[first.axis] = shape[first.axis] // first.radix * first.kept
        return tuple(shape)

    @property
    def transform_size(self) -> int:
        """The factor by which all splits followed by all merges scale the data."""
        return math.prod(math.prod(tiling.radices) for tiling in self.tilings)

    @property
    def tile_shape(self) -> Shape:
        """The shape of a tile in samples, in the order of the array's axes."""
        return tuple(tiling.length for tiling in sorted(self.tilings))  # They sort by `axis`.

    @property
    def tile_bytes(self) -> int:
        """The size of one tile's samples."""
        return math.prod(self.tile_shape) * np.dtype(self.problem.dtype).itemsize

    def __str__(self) -> str:
        problem = self.problem
        text = [
            f"{self.method} on {self.engine}, {problem.dtype}: "
            f"x {problem.x_shape} * h {problem.h_shape} -> {problem.y_shape}"
        ]
        if self.passes:
            text.append(f"  passes of {' and '.join(map(str, self.passes))}")
        else:
            size = f"{self.tile_bytes:,} bytes each"
            text.append(f"  {self.tiles} tile(s) of {self.tile_shape}, {size}")
        for tiling in self.tilings:
            if tiling.radices:
                packed = ", real data packed" if tiling.packed else ""
                text.append(f"  axis {tiling.axis}: radices {tiling.radices}{packed}")
        # `blocks` counts the parts of the filter, or the elements of a summed axis.
        terms = math.prod(tiling.blocks * tiling.phases for tiling in self.tilings)
        if terms > 1:
            text.append(f"  each the sum of {terms} terms")
        return "\n".join(text)
