"""The tables of a tile that is summed directly, and the choice of its kernel.

This is plain Python, which emits no code itself. The fast path builds a `DirectTile` for each new
shape of a small call, so that constructor is timed in microseconds.

A *row* runs along the last axis of the tile, and a *plane* spans the last two axes. A kernel
computes a *register block* of outputs at a time: `height` rows by `vectors` vectors, whose sums
stay in registers. `ACCUMULATORS` such registers keep a core busy. The *hop* is the distance in
samples between the windows of two neighbouring outputs of a row.

The tile's table is a `Stencil` record, followed by the shape of the filter for each phase, and by
the coordinates of each sample that a sparse sum reads.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pac_array._engines.simd.access import windows
from pac_array._engines.simd.direct import pairs_down
from pac_array._engines.simd.direct.accumulators import ACCUMULATORS
from pac_array._engines.simd.direct.box_along import box_along, box_radix
from pac_array._engines.simd.direct.box_down import box_down
from pac_array._engines.simd.direct.dense import DenseArithmetic, TapLoop, sum_rows
from pac_array._engines.simd.direct.dot_products import dot_rows
from pac_array._engines.simd.direct.driver import add_rows, sum_tiles
from pac_array._engines.simd.direct.records import Stencil
from pac_array._engines.simd.direct.sparse import sum_sparse
from pac_array._engines.simd.direct.summation import shortest_row_bytes
from pac_array._engines.simd.direct.widths import NEITHER, Narrow
from pac_array._engines.simd.jit.builder import CACHE_LINE, WORD
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.jit.vectors import VectorFormat
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.records import Table
from pac_array._math.numbers import ceil_div, even_step, round_up
from pac_array._plan.fast_path import FAST_PATH_VECTORS
from pac_array._plan.limits import DIRECT_ROWS, RUNNING_SUM_TERMS, uses_dot_products
from pac_array._plan.pipelines import MIRROR_SIGNS, PassKind
from pac_array._plan.plan import Plan
from pac_array._problem import Shape

# A call quicker than this has its arrays in cache, and prefetching would slow it by 10 %.
PREFETCHED_NANOSECONDS = 200_000
# A call longer than this may get a kernel that is compiled for its exact number of taps, which
# saves an eighth of the time on short rows.
UNROLLED_NANOSECONDS = 500_000
# The most multiply-adds in an unrolled kernel, which then takes tens of milliseconds to compile.
MAX_UNROLLED_PRODUCTS = 220
# If more rows of taps are unrolled, LLVM interleaves them until the accumulators spill.
MAX_UNROLLED_ROWS = 4
# One running sum over more taps than this would use up over half of the rounding error that the
# library promises. A larger filter therefore has each of its rows summed separately.
MAX_RUNNING_SUM_TAPS = 1000
# The distance by which a 1-D tile prefetches. A tile with more axes prefetches whole rows, at
# least a quarter as far.
AHEAD_BYTES = 8192


class WindowTerms(NamedTuple):
    """How a pass of a pipeline adds up the samples of a window."""

    pass_kind: PassKind = "dense"
    positions: Sequence[Any] = ()
    """The samples that a sparse sum reads: ``positions[axis][n]`` is a coordinate of the n-th.

    The coordinates are within an output's window. A dense sum and a box filter have none.
    """
    prefetching: bool = True
    """Whether the kernel may prefetch, which it then does in a long call."""
    may_be_narrow: Narrow = NEITHER
    """The arrays that hold float32 while the sums are in float64. A kernel may convert them."""


DENSE = WindowTerms()
"""The ordinary direct sum, in which every sample of the window has a tap."""


class Phases(NamedTuple):
    """The terms of a tile of a problem that is not plain: `elements` terms for each phase."""

    elements: int
    """The product of the lengths of the summed axes, or 1 if there are none."""
    spacings: tuple[int, ...]
    """For each axis, the distance between two taps of the same phase."""
    hop: int
    """The stride along the rows if the kernel applies it, or 1 if the phases do."""

    def tap_ranges(self, taps: Shape) -> Iterator[tuple[range, ...]]:
        """Yield the taps of each phase of a filter of shape `taps`, as a range along each axis.

        For 5 taps and spacing 2, the phases are taps 0, 2, 4 and taps 1, 3. The first phase has the
        most taps along every axis, and the last phase has the fewest.
        """
        phases_by_axis = [
            [range(first, count, spacing) for first in range(min(count, spacing))]
            for count, spacing in zip(taps, self.spacings, strict=True)
        ]
        return itertools.product(*phases_by_axis)

    def tap_indices(self, taps: Shape) -> NDArray[Any]:
        """Return a matrix with a row for each phase, which holds the flat indices of its taps.

        A phase with fewer taps than the first is padded with repeats, which no kernel reads.
        """
        flat_indices = np.arange(math.prod(taps)).reshape(taps)
        phases = []
        for ranges in self.tap_ranges(taps):
            slices = tuple(slice(along.start, None, along.step) for along in ranges)
            phases.append(flat_indices[slices])
        return np.stack([np.resize(phase, phases[0].size) for phase in phases])


_KernelChoice = tuple[int, int, int]
"""``(kernel, min_rows, min_outputs)``: an address, and the smallest box that the kernel takes."""


class DirectTile:
    """The table and the driver for tiles of ``steps[axis]`` outputs and ``taps[axis]`` taps.

    Each position holds `channels` elements of `dtype`. With `omitting`, NaN samples are left out of
    the sums. With `fast_path`, the kernel comes from a small fixed set. `nanoseconds` is the
    estimated time of the whole call, which decides whether to prefetch and whether to unroll.
    `phases` is None for a plain problem.

    A job reads these attributes:

        driver, table    the address of the driver, and the table that the driver reads
        nbytes           the size of that table
        scratch_bytes    the scratch that each thread needs
        spectrum_bytes   the size of one term's taps, which stand where a transform has a spectrum
        row_bytes        the longest row of x that the kernel reads
        narrow           the arrays that the kernel takes as float32, though `dtype` is float64
        ahead, beyond    the distances to prefetch at: see `_set_prefetch_distances`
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
        window_terms: WindowTerms = DENSE,
    ) -> None:
        self._target = target
        self._steps = steps
        self._set_terms(taps, phases)
        element = np.dtype(dtype)
        self._item_bytes = channels * element.itemsize
        pass_kind, positions, may_prefetch, may_be_narrow = window_terms
        self.narrow = NEITHER

        lanes = target.vector_bytes // self._item_bytes
        row_outputs = steps[-1]
        row_taps = self._fewest_taps[-1]
        if pass_kind != "dense":
            choice = self._structured_kernel(element, pass_kind, may_be_narrow)
        elif channels == 1 and uses_dot_products(row_outputs, row_taps, lanes, self._hop):
            choice = self._dot_product_kernel(element, nanoseconds)
        else:
            choice = self._dense_kernel(dtype, omitting, fast_path, nanoseconds)
        kernel, min_rows, min_outputs = choice

        # The driver keeps a word in the scratch for each plane of the filter, and two for each
        # plane of outputs. Boxes are staged after those words.
        plane_entries = math.prod(self._most_taps[:-2]) + 2 * math.prod(steps[:-2])
        several_terms = self._terms > 1
        stencil = Stencil(
            kernel=kernel,
            terms=self._terms,
            phases=len(self._phase_taps),
            hop=self._hop,
            add_kernel=add_rows(_vector_format(target, element)) if several_terms else 0,
            min_rows=min_rows,
            min_outputs=min_outputs,
            prefetching=may_prefetch and nanoseconds > PREFETCHED_NANOSECONDS,
            staging=records.STAGING + round_up(WORD * plane_entries, CACHE_LINE),
            sparse_samples=len(positions[0]) if positions else 0,
        )
        self.table = Table([stencil, *self._phase_taps, *zip(*positions, strict=True)])
        self.nbytes = self.table.nbytes
        self.driver = sum_tiles(target, several_terms)
        self.spectrum_bytes = math.prod(self._most_taps) * element.itemsize
        self._set_scratch_size(stencil, pass_kind)
        self._set_prefetch_distances(min_rows)

    def _set_terms(self, taps: Shape, phases: Phases | None) -> None:
        """Count the terms of the tile, and the taps of each phase along each axis."""
        if phases is None:
            self._phase_taps = [taps]
            self._terms = 1
            self._hop = 1
        else:
            self._phase_taps = [tuple(map(len, phase)) for phase in phases.tap_ranges(taps)]
            self._terms = phases.elements * len(self._phase_taps)
            self._hop = phases.hop
        # The shapes of the phases with the most and the fewest taps.
        self._most_taps = self._phase_taps[0]
        self._fewest_taps = self._phase_taps[-1]

    def _register_block_height(self) -> int:
        """Return the rows of a register block: `DIRECT_ROWS` if they can share loads, else 1.

        Rows share loads if the filter has several rows. The height must also divide the tile's.
        """
        has_tap_rows = len(self._fewest_taps) > 1 and self._fewest_taps[-2] > 1
        return DIRECT_ROWS if has_tap_rows and self._steps[-2] % DIRECT_ROWS == 0 else 1

    def _dense_kernel(
        self, dtype: str, omitting: bool, fast_path: bool, nanoseconds: float
    ) -> _KernelChoice:
        """Choose among the kernels of `dense.py`, which have outputs in the lanes.

        Their loop over a row of taps is a plain one ("few"), uses partial sums of
        `RUNNING_SUM_TERMS` taps ("many"), or is unrolled for the sizes in a tuple.
        """
        taps = self._most_taps
        item_bytes = self._item_bytes
        may_unroll = nanoseconds > UNROLLED_NANOSECONDS and not (fast_path or omitting)
        tap_loop: TapLoop
        if taps[-1] > 2 * RUNNING_SUM_TERMS or math.prod(taps) > MAX_RUNNING_SUM_TAPS:
            tap_loop = "many"
        elif may_unroll and taps == self._fewest_taps:  # One kernel has to serve every phase.
            tap_rows = taps[-2] if len(taps) > 1 else 1
            tap_loop = tap_rows, taps[-1], item_bytes
        else:
            tap_loop = "few"
        height = self._register_block_height()
        row_vectors = ceil_div(self._steps[-1] * item_bytes, self._target.vector_bytes)
        kernel, least_bytes = _fitted_sum_rows(
            self._target, dtype, height, row_vectors, tap_loop, omitting, fast_path
        )
        return kernel, height, ceil_div(least_bytes, item_bytes)

    def _dot_product_kernel(self, element: np.dtype[Any], nanoseconds: float) -> _KernelChoice:
        """Choose among the kernels of `dot_products.py`, which have taps in the lanes."""
        vector_bytes = self._target.vector_bytes
        row_taps = self._most_taps[-1]
        is_complex = element.kind == "c"
        # The kernel computes `width` outputs at a time. A complex output takes two accumulators.
        widest = ACCUMULATORS // 2 if is_complex else ACCUMULATORS
        width = max(n for n in (1, 2, widest) if n <= self._steps[-1])
        # Each lane has a running sum, with one term for each vector of taps.
        partial_sums = row_taps * self._item_bytes > RUNNING_SUM_TERMS * vector_bytes

        # Outputs can share loads if their windows start whole vectors apart and mostly overlap.
        # That needs a kernel for this very hop, which only a long call repays.
        hop_bytes = self._hop * self._item_bytes
        can_share = self._hop > 1 and hop_bytes % vector_bytes == 0 and 4 * self._hop <= row_taps
        is_long = nanoseconds > UNROLLED_NANOSECONDS
        hop_vectors = hop_bytes // vector_bytes if can_share and is_long else 0

        format = _vector_format(self._target, element)
        kernel = dot_rows(format, width, is_complex, partial_sums, hop_vectors)
        min_rows = 1
        return kernel, min_rows, width

    def _structured_kernel(
        self, element: np.dtype[Any], pass_kind: PassKind, may_be_narrow: Narrow
    ) -> _KernelChoice:
        """Choose the kernel for a box filter, or for a sparse, even or odd one. Set `narrow`."""
        format = _vector_format(self._target, element)
        vector_bytes = self._target.vector_bytes
        row_vectors = ceil_div(self._steps[-1] * self._item_bytes, vector_bytes)
        row_taps = self._most_taps[-1]
        height = 1
        tap_rows = self._most_taps[-2] if len(self._steps) > 1 else 1
        # An even or odd filter has taps along one axis only.
        if pass_kind in MIRROR_SIGNS and tap_rows > 1 and self._steps[-2] >= pairs_down.HEIGHT:
            height = pairs_down.HEIGHT
            # Take the width whose last register block overlaps the one before it least.
            vectors = min(row_vectors, min(pairs_down.VECTORS, key=lambda n: -row_vectors % n))
            narrow_x = may_be_narrow.x and tap_rows <= pairs_down.MAX_NARROW_TAP_ROWS
            self.narrow = may_be_narrow._replace(x=narrow_x)
            kernel = pairs_down.pairs_down(format, vectors, MIRROR_SIGNS[pass_kind], self.narrow)
        elif pass_kind != "box":
            height = self._register_block_height()
            vectors = even_step(row_vectors, ACCUMULATORS // 2 if height > 1 else ACCUMULATORS)
            mirror = MIRROR_SIGNS.get(pass_kind, 0)  # 1 if even, -1 if odd, and 0 if sparse.
            self.narrow = may_be_narrow._replace(x=False)
            kernel = sum_sparse(format, height, vectors, mirror, self.narrow.y)
        elif row_taps > 1:  # A box filter has taps along one axis only.
            vectors = even_step(row_vectors, ACCUMULATORS)
            kernel = box_along(format, vectors, box_radix(row_taps))
        else:
            vectors = even_step(row_vectors, ACCUMULATORS // 2)
            kernel = box_down(format, vectors)
        least_bytes = shortest_row_bytes(vector_bytes, vectors)
        return kernel, height, ceil_div(least_bytes, self._item_bytes)

    def _set_scratch_size(self, stencil: Stencil, pass_kind: PassKind) -> None:
        """Set `scratch_bytes` and `row_bytes`, for the case that x and y are both staged.

        From ``stencil.staging`` on, the scratch holds the box of y, the box of x, and spare room
        for the kernel.
        """
        item_bytes = self._item_bytes
        y_shape = *self._steps[:-1], max(self._steps[-1], stencil.min_outputs)
        x_shape = [
            outputs + taps - 1 for outputs, taps in zip(y_shape, self._most_taps, strict=True)
        ]
        x_shape[-1] += (y_shape[-1] - 1) * (self._hop - 1)  # The samples that the hops skip.
        y_bytes = windows.staged_bytes(y_shape, item_bytes)
        if self._terms > 1:
            y_bytes *= 3  # The total, a partial sum and one term.
        x_bytes = windows.staged_bytes(x_shape, item_bytes)
        if pass_kind == "box":  # The two row buffers of `box_along`.
            spare_bytes = windows.staged_bytes((2, x_shape[-1]), item_bytes)
        else:  # The offsets of the samples of a sparse sum.
            spare_bytes = WORD * stencil.sparse_samples
        self.scratch_bytes = stencil.staging + y_bytes + x_bytes + spare_bytes
        self.row_bytes = x_shape[-1] * item_bytes

    def _set_prefetch_distances(self, height: int) -> None:
        """Set `ahead`, the number of positions by which the kernel prefetches along each axis.

        `height` is that of a register block. `beyond` is the distance to the next box within a
        tile, which the driver of a direct sum does not use.
        """
        ndim = len(self._steps)
        self.ahead = [0] * ndim
        self.beyond = [0] * ndim
        if ndim == 1:
            self.ahead[0] = AHEAD_BYTES // self._item_bytes
        else:
            height_bytes = height * self._steps[-1] * self._item_bytes
            self.ahead[-2] = height * ceil_div(AHEAD_BYTES // 4, height_bytes)


def _vector_format(target: Target, element: np.dtype[Any]) -> VectorFormat:
    """Return the format of the target's widest vectors for a real or complex dtype."""
    real_bytes = element.itemsize // 2 if element.kind == "c" else element.itemsize
    return VectorFormat(target, real_bytes, target.vector_bytes // real_bytes)


@functools.lru_cache(maxsize=256)
def _fitted_sum_rows(
    target: Target,
    dtype: str,
    height: int,
    row_vectors: int,
    tap_loop: TapLoop,
    omitting: bool,
    fast_path: bool,
) -> tuple[int, int]:
    """Return a `sum_rows` kernel, and the size in bytes of the shortest row that it takes.

    Its register block fits the registers. Except on the fast path, its width also divides a row of
    `row_vectors` vectors about evenly. If `tap_loop` asks for too much unrolling, the kernel keeps
    some or all of its loops.
    """
    element = np.dtype(dtype)
    parts = 2 if element.kind == "c" else 1
    arithmetic: DenseArithmetic = "complex" if parts == 2 else "real"
    accumulators_per_vector = parts
    if omitting:
        arithmetic = "omitting"
        accumulators_per_vector += 1  # For the weight of the samples that are not NaN.

    if fast_path:
        vectors = FAST_PATH_VECTORS[height] // accumulators_per_vector
    else:
        # Three rows take three quarters of the registers, and leave the rest for samples and taps.
        accumulators_per_row = ACCUMULATORS if height == 1 else target.registers // 4
        vectors = even_step(row_vectors, accumulators_per_row // accumulators_per_vector)

    if not isinstance(tap_loop, str):
        tap_rows, row_taps, sample_bytes = tap_loop
        products = tap_rows * row_taps * height * vectors * parts
        if row_taps > 1 and products > MAX_UNROLLED_PRODUCTS:
            tap_loop = "few"
        elif tap_rows > MAX_UNROLLED_ROWS:
            tap_loop = 0, row_taps, sample_bytes  # With 0, the rows of taps stay a loop.

    kernel = sum_rows(_vector_format(target, element), height, vectors, arithmetic, tap_loop)
    return kernel, shortest_row_bytes(target.vector_bytes, vectors)


def phases_of(plan: Plan) -> Phases | None:
    """Return the terms of each tile of a direct plan, or None if its problem is plain."""
    if plan.problem.is_plain:
        return None
    # `plan.inner` has a tiling for each axis of the tile. A tiling's `blocks` is the number of
    # elements that are added up along a batch axis, and otherwise 1. Its `spacing` is the stride if
    # that is taken by phases, and otherwise 1.
    row_tiling = plan.inner[-1]
    elements = math.prod(tiling.blocks for tiling in plan.tilings)
    spacings = tuple(tiling.spacing for tiling in plan.inner)
    hop = plan.problem.axes[row_tiling.axis].stride // row_tiling.spacing
    return Phases(elements, spacings, hop)


def direct_tile(
    target: Target,
    plan: Plan,
    nanoseconds: float,
    window_terms: WindowTerms = DENSE,
    omitting: bool = False,
) -> DirectTile:
    """Return the tile of a direct plan, whose axes are those of the tilings in ``plan.inner``.

    `nanoseconds` is the estimated time of the whole call, which may run other plans too.
    """
    h_shape = plan.problem.h_shape
    return DirectTile(
        target=target,
        dtype=plan.problem.dtype,
        steps=tuple(tiling.step for tiling in plan.inner),
        taps=tuple(1 if tiling.batch else h_shape[tiling.axis] for tiling in plan.inner),
        channels=plan.line.channels,
        omitting=omitting,
        fast_path=plan.brief,
        nanoseconds=nanoseconds,
        phases=phases_of(plan),
        window_terms=window_terms,
    )
