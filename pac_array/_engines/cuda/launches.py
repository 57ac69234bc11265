"""The launches that carry out a plan, with every number they take. This needs no device."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from pac_array._cache import cache
from pac_array._engines.cuda.kernels import Action, direct_kernel, pass_kernel
from pac_array._engines.cuda.passes import Pass, list_passes
from pac_array._engines.cuda.printer import Program
from pac_array._engines.cuda.windows import Arrays
from pac_array._math.numbers import ceil_div
from pac_array._plan import Plan
from pac_array._problem import Role


class Launch(NamedTuple):
    """One kernel on a grid of `blocks` thread blocks."""

    kernel: Program
    blocks: int
    numbers: dict[str, np.generic]
    """The arguments that are not arrays, in the types of their parameters."""
    one: Pass | None = None


class Launches(NamedTuple):
    """Launches that follow each other, and the length of the work array that they share."""

    launches: list[Launch]
    work: int


def array_order(plan: Plan) -> tuple[int, ...]:
    """Return the axes as the kernels want them: batches first."""
    if plan.method != "direct":
        return plan.order
    return tuple(sorted(range(len(plan.order)), key=lambda n: not plan.problem.axes[n].batch))


def _strides(shape: Sequence[int], item: int = 1) -> list[int]:
    """Return the strides of a dense array, with 0 where it is broadcast."""
    return [item * math.prod(shape[axis + 1 :]) * (n > 1) for axis, n in enumerate(shape)]


def _launch(
    kernel: Program, units: int, plan: Plan, role: Role, one: Pass | None, **axes: Sequence[int]
) -> Launch:
    problem, order = plan.problem, array_order(plan)
    source, y = ([problem.shape(r)[axis] for axis in order] for r in (role, "y"))
    axes.update(extent=source, x_stride=_strides(source), outputs=y, y_stride=_strides(y))
    fill = complex(problem.fill if role == "x" else 0)
    values = {
        "units": units,
        "zero": 0,
        "scale": 1 / plan.transform_size,
        "fill_real": fill.real,
        "fill_imag": fill.imag,
        **{f"{name}{axis}": n for name, row in axes.items() for axis, n in enumerate(row)},
    }
    types: dict[str, Any] = {"long long": np.int64, "double": np.float64, "float": np.float32}
    numbers = {name: types[kind](values[name]) for name, kind in kernel.parameters if kind in types}
    return Launch(kernel, ceil_div(units, kernel.block[1 if one else 0]), numbers, one)


def _arrays(plan: Plan, role: Role, batches: int) -> Arrays:
    problem = plan.problem
    boundary = problem.boundary if role == "x" else "constant"
    return Arrays(problem.is_real, np.finfo(problem.dtype).bits // 8, boundary, batches)


def direct_job(plan: Plan) -> Launches:
    """Return the one launch of a direct sum."""
    axes = [plan.problem.axes[axis] for axis in array_order(plan)]
    arrays = _arrays(plan, "x", sum(axis.batch for axis in axes))
    kernel, taps = cache.build(direct_kernel, arrays, len(axes)), [axis.taps for axis in axes]
    sizes = {"taps": taps, "start": [axis.start for axis in axes], "h_stride": _strides(taps)}
    return Launches([_launch(kernel, math.prod(plan.problem.y_shape), plan, "x", None, **sizes)], 0)


def transform_job(plan: Plan, role: Literal["x", "h"], action: Action) -> Launches:
    """Return the outer splits of x or h, the innermost pass, and the merges, as `action` needs."""
    tilings, inner = plan.tilings, [tiling.shape for tiling in plan.tilings[plan.outer :]]
    *outer, innermost = list_passes(inner, plan.form)
    points, returns = innermost.blocks * innermost.rows, action not in ("prepare", "export")
    counts = plan.tile_counts("y" if returns else role)
    sizes = {
        "tiles": counts,
        "origin": [tiling.origin * (role == "x") for tiling in tilings],
        "step": [tiling.step for tiling in tilings],
        "skip": [tiling.skip for tiling in tilings],
        "h_stride": _strides(plan.tile_counts("h"), points),
    }
    steps: list[tuple[Pass, Action]] = [(one, "split") for one in outer if action != "import"]
    steps += [(innermost, action), *((one, "merge") for one in reversed(outer) if returns)]
    arrays, tiles = _arrays(plan, role, plan.outer), math.prod(counts)
    sides = tuple((axis.points, axis.packed) for axis in inner)
    launches = []
    for one, step in steps:
        kernel = cache.build(pass_kernel, arrays, sides, one, step)
        launches.append(_launch(kernel, tiles * one.units, plan, role, one, **sizes))
    return Launches(launches, tiles * points if outer or not returns else 0)
