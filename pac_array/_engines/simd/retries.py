"""Finishing a call that met an inf or a NaN. Only the tiles near one get the retry passes.

A tile *fails* if it meets an inf or a NaN. The *ordinary* job is the one that the call began with.
The problem must be plain, so that the jobs number the tiles of y in C order.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pac_array._arrays.library import Array
from pac_array._engines.interface import PreparedFilter
from pac_array._engines.retries import NonFinite
from pac_array._engines.simd.job import Addresses, Job
from pac_array._engines.simd.runtime.memory import Pool
from pac_array._engines.simd.runtime.records import UNCERTAIN
from pac_array._plan.plan import Plan
from pac_array._problem import Box
from pac_array._threads import share

# The retry passes take at most this many bytes of tiles in turn, so that each pass finds the tiles
# in the second-level cache after the pass before.
RUN_BYTES = 256 << 10
# With large tiles they may still take this many tiles in turn, since each failure of the ordinary
# job wastes a third of the time of a tile.
RUN_TILES = 8


class JobCall(NamedTuple):
    """A job with the arguments of one call."""

    job: Job
    addresses: Addresses
    check: bool
    filter: PreparedFilter | None = None
    """The filter that `addresses` points to, which must stay alive."""


def retry_tiles(
    plan: Plan,
    ordinary: JobCall,
    retries: Sequence[JobCall],
    undone: Sequence[range],
    y: Array,
    workers: int | None,
    pool: Pool,
) -> NonFinite:
    """Finish the `undone` ranges of tiles, each of which starts with a tile that failed.

    A failed tile gets all of the `retries`, and the `ordinary` job then goes on to the next
    failure. While that job keeps failing at its first tile, runs of 2, 4, 8 ... tiles are retried
    without trying it. That is safe, because the retry passes give a finite tile the same bits as it
    does.

    Return an empty `NonFinite` if a retry pass fails too.
    """
    longest_run = max(RUN_TILES, RUN_BYTES // plan.tile_bytes)
    retried: list[range] = []
    outcomes: set[int] = set()

    def run(call: JobCall, tiles: range) -> int:
        """Return the outcome, which is a failed tile's number plus 1, or else 0 or `UNCERTAIN`."""
        return call.job.run_in_order(call.addresses, tiles, workers, call.check, pool)

    def finish(index: int, _stop_index: int) -> bool:
        """Finish ``undone[index]``. Return true if a retry pass failed too."""
        start = undone[index].start
        stop = undone[index].stop
        length = 1
        while True:
            tiles = range(start, min(start + length, stop))
            for retry in retries:
                outcome = run(retry, tiles)
                if outcome > 0:
                    return True
                outcomes.add(outcome)
            retried.append(tiles)
            outcome = run(ordinary, range(tiles.stop, stop)) if tiles.stop < stop else 0
            if outcome <= 0:
                return False
            start = outcome - 1
            length = min(2 * length, longest_run) if start == tiles.stop else 1

    if share(finish, len(undone), grain=1, threads=ordinary.job.threads(workers)):
        return NonFinite()
    boxes = [_box_around(plan, tiles) for tiles in _joined(retried)]
    return NonFinite(y, boxes, uncertain=UNCERTAIN in outcomes)


def _joined(ranges: list[range]) -> list[range]:
    """Join the ranges that touch. None of them overlap."""
    starts = {tiles.start for tiles in ranges}
    stops = {tiles.stop for tiles in ranges}
    return list(map(range, sorted(starts - stops), sorted(stops - starts)))


def _box_around(plan: Plan, tiles: range) -> Box:
    """Return a box of outputs that holds a range of tiles, which are numbered in C order."""
    sides = {}
    tiles_per_step = plan.tiles
    spans_several = False  # Once an axis has several tiles, the box takes all of the later axes.
    for tiling in plan.tilings:
        # Find the positions of the first and the last tile along this axis.
        tiles_per_step //= tiling.tiles
        first = tiles[0] // tiles_per_step % tiling.tiles
        last = tiles[-1] // tiles_per_step % tiling.tiles
        outputs = plan.problem.y_shape[tiling.axis]
        if spans_several:
            sides[tiling.axis] = slice(0, outputs)
        else:
            sides[tiling.axis] = slice(first * tiling.step, min((last + 1) * tiling.step, outputs))
            spans_several = first != last
    return tuple(sides[axis] for axis in sorted(sides))
