"""A chain of direct sums as plain data. It is how a separable filter runs: a pass for each axis.

The chain takes the result a *band* at a time, so what lies between two passes stays in cache.
"""

from typing import Literal, NamedTuple

from pac_array._plan.plan import Plan
from pac_array._problem import Problem, Shape

PassKind = Literal["dense", "sparse", "even", "odd", "box"]
"""How a pass adds up the samples s[0] ... s[n - 1] of a window, and which weights w it takes.

dense   every tap of h, which is w
listed  w[t] * s[p], for the t-th of some places p, in that order
even    w[t] * (s[p] + s[n - 1 - p]) likewise, after a first term that is w[0] * s[p]
odd     the same with s[p] - s[n - 1 - p]
box     the sum of all w[0] * s[p], over w[1]. The first is a power of two, against overflow.
"""

MIRRORS: dict[PassKind, int] = {"even": 1, "odd": -1}


class Pass(NamedTuple):
    """One direct sum of a chain. A box has taps along one axis only."""

    problem: Problem
    stored: str
    """The dtype of its result. Integers are truncated, and wrap around."""
    kind: PassKind = "dense"
    places: tuple[int, ...] = ()

    @property
    def samples(self) -> list[int]:
        """The places that its terms read, each followed by its mirror image if it has one."""
        if self.kind not in MIRRORS:
            return list(self.places)
        first, *rest = self.places
        return [first, *(n for place in rest for n in (place, self.problem.taps - 1 - place))]


class Band(NamedTuple):
    """A plan for each pass, which takes a box of x to a box of the result."""

    plans: tuple[Plan, ...]
    x_corner: Shape
    y_corner: Shape


class Pipeline(NamedTuple):
    """Passes, each of which takes the result of the one before."""

    passes: tuple[Pass, ...]
    bands: list[Band]
    nanoseconds: float
