"""How a problem is to be computed, as plain data. Planning writes it and an engine carries it out.

The output is cut into tiles. For each one an engine loads a window of x, convolves it cyclically
(or sums it directly), and stores the part that did not wrap around. The methods differ in the
tiles: "pac" has one along every convolved axis, "overlap-save" has several.
"""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from pac_array._plan.tiles import Form, Line, Loop, Tiling, list_loops, list_stages
from pac_array._problem import Problem, Role, Shape


@dataclass(frozen=True)
class Plan:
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
    line: Line = field(default_factory=Line)
    nanoseconds: float = 0.0
    """What the cost model expects one thread to take."""
    adjoint: bool = False
    """Whether tiles are correlated with a spectrum that another plan prepared."""
    brief: bool = False
    """Whether it keeps to a small fixed set of kernels."""
    piece: "Plan | None" = None
    """The plan that is really run, for a `Problem.piece`. The other fields are copies of its."""
    passes: tuple[Shape, ...] = ()
    """If a chain of direct sums is run in its place, the shape of each one's filter."""

    @functools.cached_property
    def order(self) -> tuple[int, ...]:
        """The axes of the arrays, in the order of the tilings."""
        return tuple(tiling.axis for tiling in self.tilings)

    @functools.cached_property
    def outer(self) -> int:
        """The number of leading tilings that are batches taken one element at a time."""
        thin = [tiling.batch and tiling.length == 1 for tiling in self.tilings[:-1]]
        return [*thin, False].index(False)

    @property
    def inner(self) -> tuple[Tiling, ...]:
        """The tilings of the axes that a tile has: not the outer ones, nor the channels."""
        return self.tilings[self.outer : -1 if self.line.channels > 1 else None]

    @functools.cached_property
    def loops(self) -> list[Loop]:
        """What `list_loops` gives."""
        return list_loops(self.problem, self.tilings)

    def loops_of(self, role: Role) -> list[Loop]:
        """Return the loops over the tiles that one array has."""
        if role != "h":
            return [loop for loop in self.loops if getattr(loop, role)]
        taps = [self.problem.h_shape[axis] for axis in self.order]
        own = sorted((loop for loop in self.loops if loop.h > 0), key=lambda loop: loop.index)
        return [loop._replace(count=min(loop.count, taps[loop.index])) for loop in own]

    @functools.cached_property
    def cuts_filter(self) -> bool:
        """Whether h is cut into blocks or phases along an axis that is convolved."""
        return any(not t.batch and t.blocks * t.spacing > 1 for t in self.tilings)

    def tile_counts(self, role: Role) -> list[int]:
        """Return, for each tiling, how many tiles an array has. A broadcast one repeats its own."""
        shape = self.problem.shape(role)
        return [
            t.tiles if (shape[t.axis] > 1 if t.batch else role != "h") else 1 for t in self.tilings
        ]

    def digits(self, to_natural: bool) -> list[tuple[int, ...]]:
        """Return the radices whose digit reversal gathers each axis of a spectrum."""
        return [tiling.radices[:: -1 if to_natural else 1] for tiling in self.tilings]

    def spectrum_shape(self, role: Role) -> Shape:
        """Return the shape of an array's spectrum, in the order of the tilings."""
        counts = self.tile_counts(role)
        shape = [t.points * count for t, count in zip(self.tilings, counts, strict=True)]
        if self.form == "hermitian":
            first = list_stages([tiling.shape for tiling in self.tilings], self.form)[0]
            shape[first.axis] = shape[first.axis] // first.radix * first.kept
        return tuple(shape)

    @functools.cached_property
    def tiles(self) -> int:
        """The number of tiles."""
        return math.prod(tiling.tiles for tiling in self.tilings)

    @property
    def transform_size(self) -> int:
        """The factor by which all splits followed by all merges scale the data."""
        return math.prod(math.prod(tiling.radices) for tiling in self.tilings)

    @property
    def tile_shape(self) -> Shape:
        """The shape of a tile in samples, in the order of the array's axes."""
        return tuple(tiling.length for tiling in sorted(self.tilings))

    @property
    def tile_bytes(self) -> int:
        """The size of one tile's samples."""
        return math.prod(self.tile_shape) * np.dtype(self.problem.dtype).itemsize

    def __str__(self) -> str:
        problem = self.problem
        lines = [
            f"{self.method} on {self.engine}, {problem.dtype}: "
            f"x {problem.x_shape} * h {problem.h_shape} -> {problem.y_shape}",
            f"  passes of {' and '.join(map(str, self.passes))}"
            if self.passes
            else f"  {self.tiles} tile(s) of {self.tile_shape}, {self.tile_bytes:,} bytes each",
        ]
        for tiling in self.tilings:
            if tiling.radices:
                packed = ", real data packed" if tiling.packed else ""
                lines.append(f"  axis {tiling.axis}: radices {tiling.radices}{packed}")
        if (terms := math.prod(tiling.blocks * tiling.phases for tiling in self.tilings)) > 1:
            lines.append(f"  each the sum of {terms} terms")
        return "\n".join(lines)
