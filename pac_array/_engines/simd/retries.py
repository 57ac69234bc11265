"""Finishing a call that met an inf or a NaN: only the tiles that hold one are done another way."""

from collections.abc import Sequence
from typing import NamedTuple

from pac_array._arrays.library import Array
from pac_array._engines.interface import PreparedFilter
from pac_array._engines.retries import NonFinite
from pac_array._engines.simd.job import Job
from pac_array._engines.simd.runtime.memory import Pool
from pac_array._engines.simd.runtime.records import UNCERTAIN
from pac_array._plan.plan import Plan
from pac_array._problem import Box
from pac_array._threads import share

# Each sweep of so many bytes of tiles finds them in the second-level cache after the one before.
SPAN_BYTES = 256 << 10
# With large tiles, the plain job is tried on one in so many. A failed try costs a third of a tile.
SPAN_TILES = 8


class Route(NamedTuple):
    """A job with the addresses of one call."""

    job: Job
    addresses: tuple[int, ...]
    check: bool
    filter: PreparedFilter | None = None
    """Keeps the spectrum alive."""


def retry_tiles(
    plan: Plan,
    plain: Route,
    sweeps: Sequence[Route],
    left: Sequence[range],
    y: Array,
    workers: int | None,
    pool: Pool,
) -> NonFinite:
    """Finish the tiles that are `left`: by the sweeps where the plain job fails.

    While it keeps failing, ever more tiles are swept untried. That changes no bit of a clean one.
    """
    longest, swept, uncertain = max(SPAN_TILES, SPAN_BYTES // plan.tile_bytes), [], []

    def take(route: Route, start: int, stop: int) -> int:
        return route.job.take(route.addresses, workers, route.check, pool, range(start, stop))

    def finish(index: int, _: int) -> int:
        start, stop, span = left[index].start, left[index].stop, 1
        while start >= 0:
            end = min(start + span, stop)
            for route in sweeps:
                if (outcome := take(route, start, end)) > 0:
                    return 1
                if outcome == UNCERTAIN:
                    uncertain.append(start)
            swept.append((start, end))
            start = take(plain, end, stop) - 1 if end < stop else -1
            span = min(2 * span, longest) if start == end else 1
        return 0

    if share(finish, len(left), 1, plain.job.threads(workers)):
        return NonFinite()
    return NonFinite(y, _boxes(plan, swept), bool(uncertain))


def _boxes(plan: Plan, swept: list[tuple[int, int]]) -> list[Box]:
    """Return a box of outputs around each run of consecutive tiles."""
    starts, stops = ({ends[side] for ends in swept} for side in (0, 1))
    boxes = []
    for start, stop in zip(sorted(starts - stops), sorted(stops - starts), strict=True):
        box, whole, behind = {}, False, plan.tiles
        for tiling in plan.tilings:
            behind //= tiling.tiles
            first, last = start // behind % tiling.tiles, (stop - 1) // behind % tiling.tiles
            outputs = plan.problem.y_shape[tiling.axis]
            end = min((last + 1) * tiling.step, outputs)
            box[tiling.axis] = slice(0, outputs) if whole else slice(first * tiling.step, end)
            whole = whole or first != last
        boxes.append(tuple(box[axis] for axis in sorted(box)))
    return boxes
