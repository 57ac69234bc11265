"""The launches that carry out a plan, with every number they take. This needs no device."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from pac_array._cache import cache
from pac_array._engines.cuda.direct import direct_kernel
from pac_array._engines.cuda.kernels import Action, trip_kernel
from pac_array._engines.cuda.printer import Program
from pac_array._engines.cuda.windows import Arrays, Frame
from pac_array._math.numbers import ceil_div
from pac_array._plan.launches import LaunchPlan, plan_launches
from pac_array._plan.plan import Plan
from pac_array._problem import Role

Task = Literal["prepare", "convolve", "correlate", "export", "import"]

_SCALARS: dict[str, Any] = {"long long": np.int64, "double": np.float64, "float": np.float32}


class Launch(NamedTuple):
    """One kernel on a grid of `blocks` thread blocks."""

    kernel: Program
    blocks: int
    numbers: dict[str, np.generic]
    """The arguments that are not arrays, in the types of their parameters."""
    trip: LaunchPlan | None = None


class Launches(NamedTuple):
    """Launches that follow each other, and the length of the work array that they share."""

    launches: list[Launch]
    work: int


def _strides(shape: Sequence[int], item: int = 1) -> list[int]:
    """Return the strides of a dense array, with 0 where it is broadcast."""
    return [item * math.prod(shape[axis + 1 :]) * (n > 1) for axis, n in enumerate(shape)]


def _numbers(plan: Plan, role: Role, **axes: Sequence[int]) -> dict[str, Any]:
    """Return what a kernel may ask for, to read the array in this role and to write y."""
    problem, tilings = plan.problem, plan.tilings
    source, y = ([problem.shape(r)[axis] for axis in plan.order] for r in (role, "y"))
    axes.update(
        extent=source,
        x_stride=_strides(source),
        outputs=y,
        y_stride=_strides(y),
        origin=[tiling.origin * (role == "x") for tiling in tilings],
        step=[tiling.step for tiling in tilings],
        skip=[tiling.skip for tiling in tilings],
        points=[tiling.points for tiling in tilings],
    )
    fill = complex(problem.fill if role == "x" else 0)
    return {
        "zero": 0,
        "scale": 1 / plan.transform_size,
        "fill_real": fill.real,
        "fill_imag": fill.imag,
        **{f"{name}{axis}": n for name, row in axes.items() for axis, n in enumerate(row)},
    }


def _launch(kernel: Program, units: int, trip: LaunchPlan | None, **values: Any) -> Launch:
    values["units"] = units
    scalars = [(name, _SCALARS[kind]) for name, kind in kernel.parameters if kind in _SCALARS]
    numbers = {name: scalar(values[name]) for name, scalar in scalars}
    return Launch(kernel, ceil_div(units, kernel.block[1]), numbers, trip)


def _arrays(plan: Plan, role: Role) -> Arrays:
    problem, batches = plan.problem, tuple(tiling.batch for tiling in plan.tilings)
    boundary = problem.boundary if role == "x" else "constant"
    return Arrays(problem.is_real, np.finfo(problem.dtype).bits // 8, boundary, batches)


def direct_job(plan: Plan) -> Launches:
    """Return the one launch of a direct sum."""
    steps, taps = tuple(tiling.step for tiling in plan.tilings), plan.problem.h_shape
    kernel = cache.build(direct_kernel, _arrays(plan, "x"), steps, plan.tile_shape)
    tiles = [tiling.tiles for tiling in plan.tilings]
    numbers = _numbers(plan, "x", tiles=tiles, taps=taps, h_stride=_strides(taps))
    return Launches([_launch(kernel, plan.tiles, None, **numbers)], 0)


def transform_job(plan: Plan, role: Literal["x", "h"], task: Task) -> Launches:
    """Return the outer splits of x or h, the innermost trip, and the merges, as the task needs."""
    inner = tuple(tiling.shape for tiling in plan.inner)
    *outer, innermost = plan_launches(inner, plan.form)
    points, returns = innermost.blocks * innermost.unit.rows, task not in ("prepare", "export")
    counts = plan.tile_counts("y" if returns else role)
    numbers = _numbers(plan, role, tiles=counts, h_stride=_strides(plan.tile_counts("h"), points))
    numbers["preparing"] = task == "prepare"
    numbers["batch_blocks"] = math.prod(counts[plan.outer :]) * innermost.blocks
    steps: list[tuple[LaunchPlan, Action]] = [(trip, "split") for trip in outer if task != "import"]
    steps.append((innermost, "convolve" if task == "prepare" else task))
    steps += [(trip, "merge") for trip in reversed(outer) if returns]

    first = (outer or [innermost])[0]
    frame = Frame(
        None if outer else tuple(axis.points for axis in inner),
        next((n for n, axis in enumerate(inner) if axis.packed), None),
        first.stages[0].axis,
    )
    arrays, tiles, launches = _arrays(plan, role), math.prod(counts), []
    for trip, action in steps:
        kernel = cache.build(
            trip_kernel, arrays, frame if trip is first else None, trip.unit, action
        )
        groups = ceil_div(trip.columns, trip.unit.width)
        own = {"blocks": trip.blocks, "period": trip.period, "columns": trip.columns}
        units = tiles * trip.blocks * groups
        launches.append(_launch(kernel, units, trip, groups=groups, **own, **numbers))
    return Launches(launches, tiles * points if outer or not returns else 0)


def convolution_jobs(plan: Plan) -> list[Launches]:
    """Return all that one call launches, from h and x to y."""
    if plan.method == "direct":
        return [direct_job(plan)]
    return [transform_job(plan, "h", "prepare"), transform_job(plan, "x", "convolve")]
