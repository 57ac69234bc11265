"""The tiles of a direct sum on a GPU: one for each block of threads.

A block stages the window of its tile in shared memory, once for each box of taps that its halo has
room for. The sides are powers of two and the halo ignores the size of h, so few kernels serve all.
"""

import math

from pac_array._math.numbers import ceil_div
from pac_array._plan.launches import THREAD_OUTPUTS, THREADS, WARP
from pac_array._plan.tiles import Tiling
from pac_array._problem import Problem

# The most elements in a window: 36 KiB of the widest dtype, and 48 x 48 for 32 x 32 outputs.
WINDOW_ELEMENTS = 2304
# A longer chain of additions would round worse than a transform does.
LONGEST_HALO = 128


def stencil_tilings(problem: Problem) -> tuple[Tiling, ...]:
    """Cut every axis, in the order of the arrays."""
    steps = _steps(problem)
    halos, growing = [0] * len(steps), [n for n in problem.convolved if problem.h_shape[n] > 1]
    while growing:
        n = min(reversed(growing), key=halos.__getitem__)
        wider = [max(2 * halo, 1) if k == n else halo for k, halo in enumerate(halos)]
        if wider[n] <= LONGEST_HALO and _volume(steps, wider) <= WINDOW_ELEMENTS:
            halos = wider
        else:
            growing.remove(n)
    return tuple(
        Tiling(n, step + halo, step, ceil_div(axis.outputs, step), axis.start, batch=axis.batch)
        for n, (axis, step, halo) in enumerate(zip(problem.axes, steps, halos, strict=True))
    )


def _volume(steps: list[int], halos: list[int]) -> int:
    return math.prod(step + halo for step, halo in zip(steps, halos, strict=True))


def _steps(problem: Problem) -> list[int]:
    """Double one side at a time: those within a warp, those that have taps, and then batches."""
    outputs, steps = problem.y_shape, [1] * len(problem.axes)
    longest = max(problem.convolved, key=outputs.__getitem__)
    steps[longest] = THREAD_OUTPUTS  # The outputs of a thread share their taps.
    while math.prod(steps) < THREADS * THREAD_OUTPUTS:
        short = [n for n in reversed(range(len(steps))) if steps[n] < outputs[n]] or [longest]
        summed = [n for n in short if problem.widths[n] > 1]
        in_warp = math.prod(steps[short[0] :]) < WARP
        steps[short[0] if in_warp or not summed else min(summed, key=steps.__getitem__)] *= 2
    return steps
