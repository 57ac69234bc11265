"""Carry out a plan with Array API calls, one stage at a time, on all tiles at once.

This module runs on each call. It computes the paper's identity, which `pac_array/reference.py`
states and implements in its simplest form:

    h * x = conj(A) ((A^T h) (A^T x)) / n

A^T is all of the splits (`PortableExecutor.forward`), and conj(A) is all of the merges. Neither
contains a permutation. To that the executor adds mixed radices, real data, boundaries, tiles,
batches and the direct sum.

One array holds all tiles. It has a leading axis for each convolved axis that has several tiles,
with the last such axis first. Then come the axes of a tile in the plan's order, batch axes first.

Along each axis, a `Tiling` describes `tiles` tiles of `length` samples. Tile t starts at sample
``origin + t * step`` of x. After the merges, its `step` positions from `skip` on are outputs.
"""

import itertools
import math
from typing import Any, Literal

import numpy as np

from pac_array._arrays.dispatch import copy, device, namespace
from pac_array._arrays.dtypes import cast
from pac_array._arrays.library import Array
from pac_array._arrays.operations import digit_reversed, require_memory
from pac_array._arrays.terms import contracted, repeated, strided
from pac_array._arrays.windows import extended, slice_axis, window
from pac_array._cache import cache
from pac_array._engines.interface import PreparedFilter
from pac_array._engines.portable.stages import MatrixStage
from pac_array._engines.retries import Fallback, NonFinite
from pac_array._plan.limits import PIECE_OUTPUTS
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import list_stages


class PortableExecutor:
    """A `TransformExecutor` for any Array API array. It ignores `out` and `workers`."""

    def __init__(self, plan: Plan, prepared: PreparedFilter | None = None) -> None:
        self._plan = plan
        self._prepared = prepared
        self._complex_dtype = np.result_type(plan.problem.dtype, np.complex64).name
        self._convolved = [(n, tiling) for n, tiling in enumerate(plan.tilings) if not tiling.batch]
        """The tilings of the convolved axes, each with its index in ``plan.tilings``."""

        # Each split multiplies the number of blocks along its axis by the residues that it keeps.
        # In the end a block is a point. A direct sum has no stages.
        self._stages: list[MatrixStage] = []
        blocks = [1] * len(self._convolved)
        for stage in list_stages([tiling.shape for _, tiling in self._convolved], plan.form):
            matrix_stage = cache.build(MatrixStage, self._complex_dtype, stage, blocks[stage.axis])
            self._stages.append(matrix_stage)
            blocks[stage.axis] *= stage.kept
        self._spectrum_shape = blocks
        """The shape of one tile's spectrum along the convolved axes."""

        self._terms_at_once = PIECE_OUTPUTS // (plan.tiles * math.prod(plan.tile_shape))
        """How many terms of a summed axis to multiply before adding them up.

        The products then have about `PIECE_OUTPUTS` elements, which bounds the memory.
        """
        self.nbytes = sum(stage.nbytes for stage in self._stages)

    @np.errstate(all="ignore")
    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        """Return (A^T h) / n, or for a direct sum a copy of the taps."""
        if self._plan.method == "direct":
            return PreparedFilter(copy(cast(h, self._plan.problem.dtype)))
        return PreparedFilter(self.forward(h, "h", out=None, workers=workers) * self._scale())

    @np.errstate(all="ignore")
    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        """Convolve, or correlate if the plan is an adjoint.

        With a `fallback`, return an empty `NonFinite` if the result has an inf or a NaN. This
        engine makes no retry passes, so it never calls the fallback.
        """
        xp = namespace(x)
        problem = self._plan.problem
        prepared = self._prepared or self.prepare(h, workers)
        if self._plan.method == "direct":
            y = self._sum_directly(cast(x, problem.dtype), prepared.values)
        else:
            # The paper's identity: h * x = conj(A) ((A^T h) (A^T x)) / n. Both spectra are in the
            # same digit-reversed order, so they are multiplied as they are. `prepare` applied 1/n.
            h_spectrum = xp.conj(prepared.values) if self._plan.adjoint else prepared.values
            axes = [problem.axes[n] for n in self._plan.order]
            # `contracted` is the pointwise product, added up along any summed axes. The spectrum of
            # x and the product get no names, so that each is freed as soon as it has been used.
            y = self._merge_tiles(
                contracted(
                    self.forward(x, "x", out=None, workers=workers),
                    h_spectrum,
                    axes,
                    self._terms_at_once,
                )
            )
        y = repeated(y, problem)  # Expand any batch axis along which both x and h are broadcast.
        if fallback and not xp.all(xp.isfinite(y)):
            return NonFinite()
        return y

    @np.errstate(all="ignore")
    def forward(
        self, data: Array, role: Literal["x", "h"], out: Array, workers: int | None
    ) -> Array:
        """Apply A^T to each tile of x or h, which gives its spectrum in digit-reversed order."""
        data = self._cut_tiles(cast(data, self._plan.problem.dtype), role)
        leading_shape = data.shape[: data.ndim - len(self._convolved)]
        for stage in self._stages:
            data = stage.split(data)
        if not self._stages:  # The result must not be a view of the input.
            data = copy(data)
        return namespace(data).reshape(data, (*leading_shape, *self._spectrum_shape))

    @np.errstate(all="ignore")
    def inverse(self, spectrum: Array, out: Array, workers: int | None) -> Array:
        """Apply conj(A) / n, which undoes `forward`."""
        return self._merge_tiles(cast(spectrum, self._complex_dtype) * self._scale())

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None) -> Array:
        """Gather a spectrum from digit-reversed into natural order, or the other way."""
        return digit_reversed(spectrum, self._plan.digits(to_natural))

    def _scale(self) -> Any:
        """Return 1/n as a Python float, which promotes no array. Long doubles get a long double."""
        is_long_double = np.finfo(self._complex_dtype).bits > 64
        numerator = np.longdouble(1) if is_long_double else 1.0
        return numerator / self._plan.transform_size

    def _cut_tiles(self, data: Array, role: Literal["x", "h"]) -> Array:
        """Return the tiles of x, or h padded with zeros to one tile, as complex numbers."""
        plan = self._plan
        problem = plan.problem
        xp = namespace(data)
        require_memory(plan.tile_bytes, f"a transform of shape {plan.tile_shape}", data)
        data = xp.permute_dims(data, plan.order)
        for index, tiling in self._convolved:
            axis = data.ndim - len(plan.tilings) + index  # It follows the leading axes made so far.
            # `window` takes `count` positions from `first` on, and pads where the array ends.
            if role == "h":
                data = window(data, axis, first=0, count=tiling.length)
                continue
            covered = (tiling.tiles - 1) * tiling.step + tiling.length
            data = window(data, axis, tiling.origin, covered, problem.boundary, problem.fill)
            if tiling.tiles > 1:  # Gather the overlapping tiles onto a new leading axis.
                starts = xp.arange(tiling.tiles, device=device(data))[:, None] * tiling.step
                positions = starts + xp.arange(tiling.length, device=device(data))
                shape = (*data.shape[:axis], tiling.tiles, tiling.length, *data.shape[axis + 1 :])
                data = xp.take(data, xp.reshape(positions, (-1,)), axis=axis)
                data = xp.moveaxis(xp.reshape(data, shape), axis, 0)

        for index, tiling in self._convolved:
            if tiling.packed:  # The two halves of this axis become the real and imaginary parts.
                axis = data.ndim - len(plan.tilings) + index
                real = slice_axis(data, axis, 0, tiling.points)
                imag = slice_axis(data, axis, tiling.points, 2 * tiling.points)
                return cast(real, self._complex_dtype) + cast(imag, self._complex_dtype) * 1j
        return cast(data, self._complex_dtype)

    def _merge_tiles(self, data: Array) -> Array:
        """Apply conj(A) to the spectrum of each tile, and join the tiles' outputs into y."""
        plan = self._plan
        problem = plan.problem
        xp = namespace(data)
        leading_shape = data.shape[: data.ndim - len(self._convolved)]
        for stage in reversed(self._stages):
            data = stage.merge(data)
        data = xp.reshape(data, (*leading_shape, *(tiling.points for _, tiling in self._convolved)))

        # Turn the points back into real samples, if the problem is real.
        for index, tiling in self._convolved:
            if tiling.packed:
                data = xp.concat([xp.real(data), xp.imag(data)], axis=index - len(plan.tilings))
        if problem.is_real and plan.form != "packed":
            data = xp.real(data)

        # Keep the positions of each tile that did not wrap around, and lay the tiles end to end.
        for index, tiling in reversed(self._convolved):
            axis = data.ndim - len(plan.tilings) + index
            data = slice_axis(data, axis, tiling.skip, tiling.skip + tiling.step)
            if tiling.tiles > 1:  # Move the leading axis in front of this one, and fuse the two.
                axis -= 1
                data = xp.moveaxis(data, 0, axis)
                data = xp.reshape(data, (*data.shape[:axis], -1, *data.shape[axis + 2 :]))
            data = slice_axis(data, axis, 0, problem.y_shape[tiling.axis])
        inverse_order = tuple(map(plan.order.index, range(data.ndim)))
        data = xp.permute_dims(data, inverse_order)

        # Do not return a view that is transposed, or that is part of a larger array. The real part
        # of a complex array is such a view.
        is_whole_tile = not problem.is_real and plan.tile_shape == problem.y_shape
        if is_whole_tile and plan.order == tuple(range(data.ndim)):
            return data
        return copy(data)

    def _sum_directly(self, x: Array, h: Array) -> Array:
        """Add up one shifted slice of x for each tap, times that tap."""
        problem = self._plan.problem
        convolved = problem.convolved
        terms_at_once = PIECE_OUTPUTS // math.prod(problem.y_shape)
        x = extended(x, problem, problem.fill)  # Padded or cropped to the samples that are read.
        total = None
        for tap_index in itertools.product(*(range(problem.h_shape[n]) for n in convolved)):
            samples = x
            tap = h  # It keeps the batch axes of h.
            for axis, j in zip(convolved, tap_index, strict=True):
                # `span` counts the outputs as if there were no stride. `strided` then picks them.
                first = problem.h_shape[axis] - 1 - j
                samples = slice_axis(samples, axis, first, first + problem.axes[axis].span)
                h_axis = axis - x.ndim + h.ndim  # The two arrays are aligned at their last axes.
                tap = slice_axis(tap, h_axis, j, j + 1)
            term = contracted(strided(samples, problem), tap, problem.axes, terms_at_once)
            total = term if total is None else total + term
        return total
