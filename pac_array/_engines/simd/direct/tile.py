"""The direct sum, for short filters: the tables of a tile, and the choice of its kernel."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd.access import windows
from pac_array._engines.simd.direct import structured
from pac_array._engines.simd.direct.driver import sum_tiles
from pac_array._engines.simd.direct.sums import SUMS, Taps, Terms, add_rows, dot_rows, sum_rows
from pac_array._engines.simd.jit.builder import CACHE_LINE, WORD
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.jit.vectors import VectorFormat
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.records import Stencil, Table
from pac_array._math.numbers import ceil_div, even_step, round_up
from pac_array._plan.fast_path import FAST_PATH_VECTORS
from pac_array._plan.limits import BLOCK_TAPS, DIRECT_ROWS, uses_dot_products
from pac_array._plan.pipelines import MIRRORS, PassKind
from pac_array._plan.plan import Plan
from pac_array._problem import Shape

# A quicker call has its arrays in cache, and prefetching would cost it a tenth.
PREFETCHED_NANOSECONDS = 200_000
# A longer call gets a kernel for its very taps, which saves an eighth on short rows.
UNROLLED_NANOSECONDS = 500_000
# A kernel of so many multiply-adds takes some tens of milliseconds to compile.
UNROLLED_TERMS = 220
# With more rows unrolled, LLVM interleaves them until the sums spill.
UNROLLED_ROWS = 4
# One chain of more terms would round by over half the promised error, so rows are summed apart.
CHAINED_TAPS = 1000
# One axis is prefetched this far ahead, and short rows a quarter as far.
AHEAD_BYTES = 8192


@functools.lru_cache(maxsize=256)
def _kernel(
    target: Target, dtype: str, height: int, row: int, taps: Taps, omitting: bool, fast_path: bool
) -> tuple[int, int]:
    """Return the `sum_rows` for rows of so many vectors, and the fewest bytes that it takes."""
    real_bytes, parts = np.finfo(dtype).bits // 8, 2 if dtype.startswith("c") else 1
    most = (
        FAST_PATH_VECTORS[height] if fast_path else SUMS if height == 1 else target.registers // 4
    )
    most //= parts + omitting
    vectors = most if fast_path else even_step(row, most)
    terms: Terms = "omitting" if omitting else "complex" if parts == 2 else "real"
    format = VectorFormat(target, real_bytes, target.vector_bytes // real_bytes)
    if not isinstance(taps, str):
        rows, count, spacing = taps
        terms_in_all = rows * count * height * vectors * parts
        taps = (rows * (rows <= UNROLLED_ROWS), count, spacing)
        taps = "few" if count > 1 and terms_in_all > UNROLLED_TERMS else taps
    least = max(vectors - 1, 1) * target.vector_bytes
    return sum_rows(format, height, vectors, terms, taps), least


def _shortcut(
    format: VectorFormat, summing: PassKind, height: int, row: int, count: int
) -> tuple[int, int]:
    """Do what `_kernel` does for a sum that is not dense. Its rows have `count` taps."""
    down = height > 1 or (summing == "box" and count == 1)
    most = SUMS // 2 if down else SUMS
    vectors = even_step(row, most)
    if summing == "box" and count > 1:
        kernel = structured.box_along(format, vectors, structured.box_radix(count))
    elif summing == "box":
        kernel = structured.box_down(format, vectors)
    else:
        kernel = structured.sum_listed(format, height, vectors, MIRRORS.get(summing, 0))
    return kernel, max(vectors - 1, 1) * format.target.vector_bytes


class WindowTerms(NamedTuple):
    """How a window is summed. For each axis it has the places of the samples that are listed."""

    summing: PassKind = "dense"
    places: Sequence[Any] = ()
    prefetching: bool = True
    """Whether a long call may prefetch."""


DENSE = WindowTerms()


class Phases(NamedTuple):
    """The terms of a tile: so many elements of summed axes, and on each axis every n-th tap."""

    elements: int
    spacings: tuple[int, ...]
    hop: int
    """The stride along the rows, if it is not taken by phases."""

    def each(self, taps: Shape) -> Iterator[tuple[range, ...]]:
        """Yield the taps of each phase."""
        pairs = zip(taps, self.spacings, strict=True)
        return itertools.product(*([range(p, k, n) for p in range(min(k, n))] for k, n in pairs))

    def gather(self, taps: Shape) -> NDArray[Any]:
        """Return the flat indices of each phase's taps, in a row with room for the first's."""
        places = np.arange(math.prod(taps)).reshape(taps)
        rows = [
            places[tuple(slice(r.start, None, r.step) for r in phase)] for phase in self.each(taps)
        ]
        return np.stack([np.resize(row, rows[0].size) for row in rows])


class DirectTile:
    """The `Stencil` of a tile with `steps` outputs and `taps` taps along each axis.

    `nanoseconds` is the time of the whole call.
    """

    def __init__(
        self,
        target: Target,
        dtype: str,
        steps: Shape,
        taps: Shape,
        channels: int = 1,
        omitting: bool = False,
        fast_path: bool = False,
        nanoseconds: float = 0,
        phases: Phases | None = None,
        listing: WindowTerms = DENSE,
    ) -> None:
        counts = [tuple(map(len, phase)) for phase in phases.each(taps)] if phases else [taps]
        terms, hop = (phases.elements * len(counts), phases.hop) if phases else (1, 1)
        taps, fewest = counts[0], counts[-1]
        kind, step, count = np.dtype(dtype), steps[-1], taps[-1]
        item, size = channels * kind.itemsize, target.vector_bytes
        tap_rows, parts = math.prod(fewest[-2:-1]), 2 if kind.kind == "c" else 1
        height = DIRECT_ROWS if tap_rows > 1 and steps[-2] % DIRECT_ROWS == 0 else 1
        format = VectorFormat(target, kind.itemsize // parts, size * parts // kind.itemsize)
        row, (summing, places, prefetching) = ceil_div(step * item, size), listing
        if summing != "dense":
            height = 1 if summing == "box" else height
            kernel, least = _shortcut(format, summing, height, row, count)
        elif channels == 1 and uses_dot_products(step, fewest[-1], size // item, hop):
            width = max(n for n in (1, 2, SUMS // parts) if n <= step)
            sharing = nanoseconds > UNROLLED_NANOSECONDS and hop > 1 and hop * item % size == 0
            apart = hop * item // size if sharing and 4 * hop <= count else 0
            kernel = dot_rows(format, width, parts == 2, count * item > BLOCK_TAPS * size, apart)
            height, least = 1, width * item
        else:
            unrolled = nanoseconds > UNROLLED_NANOSECONDS and not (fast_path or omitting)
            known: Taps = (tap_rows, count, item) if unrolled and taps == fewest else "few"
            known = "many" if count > 2 * BLOCK_TAPS or math.prod(taps) > CHAINED_TAPS else known
            kernel, least = _kernel(target, dtype, height, row, known, omitting, fast_path)
        width, lists = ceil_div(least, item), math.prod(taps[:-2]) + 2 * math.prod(steps[:-2])
        stencil = Stencil(
            kernel=kernel,
            terms=terms,
            phases=len(counts),
            hop=hop,
            add=add_rows(format) if terms > 1 else 0,
            height=height,
            width=width,
            prefetching=prefetching and nanoseconds > PREFETCHED_NANOSECONDS,
            staging=records.STAGING + round_up(WORD * lists, CACHE_LINE),
            listed=len(places[0]) if places else 0,
        )
        self.table = Table([stencil, *counts, *zip(*places, strict=True)])
        outputs = *steps[:-1], max(step, width)
        samples = [n + own - 1 for n, own in zip(outputs, taps, strict=True)]
        samples[-1] += (outputs[-1] - 1) * (hop - 1)
        sums = windows.staged_bytes(outputs, item) * (3 if terms > 1 else 1)
        spare = (
            windows.staged_bytes((2, samples[-1]), item)
            if summing == "box"
            else WORD * stencil.listed
        )
        self.scratch_bytes = stencil.staging + sums + windows.staged_bytes(samples, item) + spare
        self.driver, self.row_bytes = sum_tiles(target, terms > 1), samples[-1] * item
        rows = height * ceil_div(AHEAD_BYTES // 4, height * step * item)
        self.ahead = [*[0] * (len(steps) - 2), rows, 0] if steps[1:] else [AHEAD_BYTES // item]
        self.beyond = [0] * len(steps)
        self.spectrum_bytes, self.nbytes = math.prod(taps) * kind.itemsize, self.table.nbytes

    def set_taps(self, taps: int) -> None:
        """Shorten the filter of a dense 1-D tile in place. The tile must belong to one thread."""
        self.table.words[-1] = taps


def phases_of(plan: Plan) -> Phases | None:
    """Return the terms of the tiles of a direct plan, if they have several."""
    if plan.problem.is_plain:
        return None
    hop = plan.problem.axes[plan.inner[-1].axis].stride // plan.inner[-1].spacing
    spacings = tuple(tiling.spacing for tiling in plan.inner)
    return Phases(math.prod(tiling.blocks for tiling in plan.tilings), spacings, hop)


def direct_tile(
    target: Target,
    plan: Plan,
    nanoseconds: float,
    listing: WindowTerms = DENSE,
    omitting: bool = False,
) -> DirectTile:
    """Return the tile of a direct plan, which is part of a call of so many `nanoseconds`."""
    return DirectTile(
        target=target,
        dtype=plan.problem.dtype,
        steps=tuple(tiling.step for tiling in plan.inner),
        taps=tuple(1 if t.batch else plan.problem.h_shape[t.axis] for t in plan.inner),
        channels=plan.line.channels,
        omitting=omitting,
        fast_path=plan.brief,
        nanoseconds=nanoseconds,
        phases=phases_of(plan),
        listing=listing,
    )
