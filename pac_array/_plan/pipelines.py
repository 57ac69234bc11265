"""A pipeline as plain data: a list of direct sums, each of which reads the result of the last.

A separable filter runs this way, with one *pass* for each axis. The result is computed one *band*
at a time, so that the arrays between the passes stay in cache.
"""

from typing import Literal, NamedTuple

from pac_array._plan.plan import Plan
from pac_array._problem import Problem, Shape

PassKind = Literal["dense", "sparse", "even", "odd", "box"]
"""How a pass computes one output.

Here s[0] ... s[n - 1] are the samples of the output's window, flattened in C order. The weights w
are supplied when the pipeline is prepared, and p is ``Pass.positions[t]``. Terms are added in the
order of t.

dense   The sum of w[n - 1 - i] * s[i] over the whole window. So w is the filter h.
sparse  The sum of w[t] * s[p].
even    w[0] * s[p] for t = 0, plus the sum of w[t] * (s[p] + s[n - 1 - p]) for t > 0.
odd     The same as "even", with s[p] - s[n - 1 - p].
box     The sum of w[0] * s[i] over the whole window, divided by w[1]. The factor w[0] is a power
        of two that keeps the sum from overflowing.
"""

# The kinds of pass that pair each sample with its mirror image, and the sign of that image.
MIRROR_SIGNS: dict[PassKind, int] = {"even": 1, "odd": -1}


class Pass(NamedTuple):
    """One direct sum of a pipeline. A "box" pass has taps along one axis only."""

    problem: Problem
    result_dtype: str
    """The dtype of the result. A conversion to integers truncates, and wraps around on overflow."""
    kind: PassKind = "dense"
    positions: tuple[int, ...] = ()
    """For each weight, the index of its sample in the flat window. "dense" and "box" have none."""

    @property
    def sample_positions(self) -> list[int]:
        """The indices in `positions`, each followed by that of its mirror image if it has one."""
        if self.kind not in MIRROR_SIGNS:
            return list(self.positions)
        unpaired, *paired = self.positions
        last = self.problem.taps - 1
        indices = [unpaired]
        for index in paired:
            indices += index, last - index
        return indices


class Band(NamedTuple):
    """One box of a pipeline's result, and how to compute it from a box of x."""

    plans: tuple[Plan, ...]
    """For each pass, the plan of just the outputs that this band needs."""
    x_corner: Shape
    """The index in x of the first sample of the box that the first pass reads."""
    y_corner: Shape
    """The index in the result of the first output that the last pass writes."""


class Pipeline(NamedTuple):
    """Passes, each of which reads the result of the one before, and the bands to run them in."""

    passes: tuple[Pass, ...]
    bands: list[Band]
    nanoseconds: float
    """The time that the cost model expects one thread to take for all bands."""
