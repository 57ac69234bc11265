"""Choose the tiles of a direct sum (a stencil) on a GPU. One thread block sums one tile.

Along each axis a tile has `step` outputs, and a window of ``step + halo`` samples that the thread
block copies into shared memory. That window serves ``halo + 1`` taps. A longer filter is taken in
boxes of that many taps, and the window is filled again for each box.

Unlike in other tilings, `origin` is the sample that tap 0 multiplies in the first output. The
kernel finds the start of a window from there, by subtracting the last tap of the current box.

Steps and halos are compiled into the kernel. To keep the kernels few, both are powers of two, and
a halo does not depend on the number of taps, except that it is 0 along an axis with only one.
"""

import math

from pac_array._math.numbers import ceil_div
from pac_array._plan.launches import THREAD_OUTPUTS, THREADS, WARP
from pac_array._plan.tiles import Tiling
from pac_array._problem import Problem

# The most samples in a window. They take 36 KiB in complex128, and are 48 x 48 for 32 x 32 outputs.
WINDOW_ELEMENTS = 2304
# The taps of a box go into one running sum. A longer one would round worse than a transform does.
LONGEST_HALO = 128


def stencil_tilings(problem: Problem) -> tuple[Tiling, ...]:
    """Return a tiling for every axis of a plain problem, in the order of the arrays' axes."""
    steps = _steps(problem)

    # Double the smallest halo (of equal ones, the last) until no halo can grow.
    halos = [0] * len(steps)
    growing = [n for n in problem.convolved if problem.h_shape[n] > 1]
    while growing:
        n = min(reversed(growing), key=halos.__getitem__)
        wider = halos.copy()
        wider[n] = max(2 * halos[n], 1)
        if wider[n] <= LONGEST_HALO and _window_elements(steps, wider) <= WINDOW_ELEMENTS:
            halos = wider
        else:
            growing.remove(n)

    tilings = []
    for n, axis in enumerate(problem.axes):
        length = steps[n] + halos[n]
        tiles = ceil_div(axis.outputs, steps[n])
        origin = axis.start
        tilings.append(Tiling(n, length, steps[n], tiles, origin, batch=axis.batch))
    return tuple(tilings)


def _window_elements(steps: list[int], halos: list[int]) -> int:
    return math.prod(step + halo for step, halo in zip(steps, halos, strict=True))


def _steps(problem: Problem) -> list[int]:
    """Return the number of a tile's outputs along each axis.

    One side of the tile is doubled at a time, until every thread has `THREAD_OUTPUTS` outputs.
    Among the axes that the tile does not yet cover, the choice falls on

    1. the last axis, until a warp has consecutive outputs;
    2. the shortest side that has several taps, since outputs along it share their samples;
    3. the last axis again, if none of these axes has several taps.

    If the tile covers the whole result, it goes on growing along the longest convolved axis.
    """
    outputs = problem.y_shape
    longest = max(problem.convolved, key=outputs.__getitem__)
    steps = [1] * len(problem.axes)
    steps[longest] = THREAD_OUTPUTS  # A thread's outputs share taps, so they need a convolved axis.
    while math.prod(steps) < THREADS * THREAD_OUTPUTS:
        uncovered = [n for n in reversed(range(len(steps))) if steps[n] < outputs[n]] or [longest]
        last = uncovered[0]  # The list runs from the last axis to the first.
        with_taps = [n for n in uncovered if problem.widths[n] > 1]
        fills_warp = math.prod(steps[last:]) >= WARP
        doubled = min(with_taps, key=steps.__getitem__) if fills_warp and with_taps else last
        steps[doubled] *= 2
    return steps
