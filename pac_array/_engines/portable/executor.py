"""Plans carried out breadth first, on all tiles at once."""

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
from pac_array._engines.portable.stages import WholeStage
from pac_array._engines.retries import Fallback, NonFinite
from pac_array._plan.limits import PIECE_OUTPUTS
from pac_array._plan.plan import Plan
from pac_array._plan.tiles import list_stages


class PortableExecutor:
    """An `TransformExecutor` for any Array API array. It leaves `out` and `workers` to the caller.

    Tiles are held as one array: an axis for each tiling that has several along a convolved axis,
    then the axes of the plan, in its order.
    """

    def __init__(self, plan: Plan, prepared: PreparedFilter | None = None) -> None:
        self._plan, self._prepared = plan, prepared
        self._convolved = [(n, t) for n, t in enumerate(plan.tilings) if not t.batch]
        self._complex = np.result_type(plan.problem.dtype, np.complex64).name
        self._stages: list[WholeStage] = []
        self._spectrum_shape = [1] * len(self._convolved)
        for stage in list_stages([tiling.shape for _, tiling in self._convolved], plan.form):
            blocks = self._spectrum_shape[stage.axis]
            self._stages.append(cache.build(WholeStage, self._complex, stage, blocks))
            self._spectrum_shape[stage.axis] *= stage.kept
        self._room = PIECE_OUTPUTS // (plan.tiles * math.prod(plan.tile_shape))
        self.nbytes = sum(stage.nbytes for stage in self._stages)

    @np.errstate(all="ignore")
    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        if self._plan.method == "direct":
            return PreparedFilter(copy(cast(h, self._plan.problem.dtype)))
        return PreparedFilter(self.forward(h, "h", None, workers) * self._scale())

    @np.errstate(all="ignore")
    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        xp, prepared = namespace(x), (self._prepared or self.prepare(h, workers)).values
        problem = self._plan.problem
        if self._plan.method == "direct":
            y = self._sum_directly(cast(x, self._plan.problem.dtype), prepared)
        else:
            spectrum = xp.conj(prepared) if self._plan.adjoint else prepared
            axes = [problem.axes[n] for n in self._plan.order]
            y = self._merge(
                contracted(self.forward(x, "x", None, workers), spectrum, axes, self._room)
            )
        y = repeated(y, problem)
        return NonFinite() if fallback and not xp.all(xp.isfinite(y)) else y

    @np.errstate(all="ignore")
    def forward(
        self, data: Array, role: Literal["x", "h"], out: Array, workers: int | None
    ) -> Array:
        data = self._load(cast(data, self._plan.problem.dtype), role)
        leading = data.shape[: data.ndim - len(self._convolved)]
        for stage in self._stages:
            data = stage.split(data)
        if not self._stages:
            data = copy(data)
        return namespace(data).reshape(data, (*leading, *self._spectrum_shape))

    @np.errstate(all="ignore")
    def inverse(self, spectrum: Array, out: Array, workers: int | None) -> Array:
        return self._merge(cast(spectrum, self._complex) * self._scale())

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None) -> Array:
        return digit_reversed(spectrum, self._plan.digits(to_natural))

    def _scale(self) -> Any:
        long_double = np.finfo(self._complex).bits > 64
        return (np.longdouble(1) if long_double else 1.0) / self._plan.transform_size

    def _load(self, data: Array, role: Literal["x", "h"]) -> Array:
        """Cut an array into complex tiles."""
        plan, xp = self._plan, namespace(data)
        require_memory(plan.tile_bytes, f"a transform of shape {plan.tile_shape}", data)
        data = xp.permute_dims(data, plan.order)
        for index, tiling in self._convolved:
            axis = data.ndim - len(plan.tilings) + index
            if role == "h":
                data = window(data, axis, 0, tiling.length)
                continue
            reach = (tiling.tiles - 1) * tiling.step + tiling.length
            data = window(
                data, axis, tiling.origin, reach, plan.problem.boundary, plan.problem.fill
            )
            if tiling.tiles > 1:
                starts = xp.arange(tiling.tiles, device=device(data))[:, None] * tiling.step
                places = xp.reshape(starts + xp.arange(tiling.length, device=device(data)), (-1,))
                shape = (*data.shape[:axis], tiling.tiles, tiling.length, *data.shape[axis + 1 :])
                data = xp.moveaxis(xp.reshape(xp.take(data, places, axis=axis), shape), axis, 0)
        for index, tiling in self._convolved:
            if tiling.packed:
                axis, half = data.ndim - len(plan.tilings) + index, tiling.points
                low, high = slice_axis(data, axis, 0, half), slice_axis(data, axis, half, 2 * half)
                return cast(low, self._complex) + cast(high, self._complex) * 1j
        return cast(data, self._complex)

    def _merge(self, data: Array) -> Array:
        """Merge tiles of spectra, and put together the parts that did not wrap around."""
        plan, xp = self._plan, namespace(data)
        leading = data.shape[: data.ndim - len(self._convolved)]
        for stage in reversed(self._stages):
            data = stage.merge(data)
        data = xp.reshape(data, (*leading, *(tiling.points for _, tiling in self._convolved)))
        for index, tiling in self._convolved:
            if tiling.packed:
                data = xp.concat([xp.real(data), xp.imag(data)], axis=index - len(plan.tilings))
        if plan.problem.is_real and plan.form != "packed":
            data = xp.real(data)

        for index, tiling in reversed(self._convolved):
            axis = data.ndim - len(plan.tilings) + index
            data = slice_axis(data, axis, tiling.skip, tiling.skip + tiling.step)
            if tiling.tiles > 1:
                axis -= 1
                data = xp.moveaxis(data, 0, axis)
                data = xp.reshape(data, (*data.shape[:axis], -1, *data.shape[axis + 2 :]))
            data = slice_axis(data, axis, 0, plan.problem.y_shape[tiling.axis])
        data = xp.permute_dims(data, tuple(map(plan.order.index, range(data.ndim))))
        whole = not plan.problem.is_real and plan.tile_shape == plan.problem.y_shape
        return data if whole and plan.order == tuple(range(data.ndim)) else copy(data)

    def _sum_directly(self, x: Array, h: Array) -> Array:
        problem = self._plan.problem
        x, total = extended(x, problem, problem.fill), None
        for taps in itertools.product(*(range(problem.h_shape[n]) for n in problem.convolved)):
            samples, weight = x, h
            for index, tap in zip(problem.convolved, taps, strict=True):
                first = problem.h_shape[index] - 1 - tap
                samples = slice_axis(samples, index, first, first + problem.axes[index].span)
                weight = slice_axis(weight, index - x.ndim + h.ndim, tap, tap + 1)
            room = PIECE_OUTPUTS // math.prod(problem.y_shape)
            term = contracted(strided(samples, problem), weight, problem.axes, room)
            total = term if total is None else total + term
        return total
