"""List the launches that carry out a plan, each with its kernel and its scalar arguments.

This runs once for each executor, and needs no device. A kernel declares only the parameters that
it uses, and gets their values by name. These are the arrays, which `executor.py` supplies:

    x             the array to read: the signal, or the filter while that is transformed
    y             the result
    work          the tiles between two launches, and the spectrum if the launches stop there
    spectrum      the prepared filter (for a direct sum, its taps), or the spectrum to import
    twiddles      the launch's table, from `twiddles.py`
    nonfinite     a flag, which the kernel sets if it writes an inf or a NaN to y

These integers exist for each axis, in the order of the plan, as in ``extent0`` and ``extent1``:

    extent, outputs, taps           the lengths of x, y and h
    x_stride, y_stride, h_stride    the strides of ``x``, ``y`` and ``spectrum``, in elements
    tiles                           the number of tiles
    origin                          the index in x at which the first tile starts
    step, skip                      the number of a tile's outputs, and the position of the first
    points                          the length of a tile in complex numbers

A launch sees a tile as an array of shape (blocks, rows, columns), and splits each block until every
row is a residue. The *innermost* launch has one column. Those before it are the *outer* launches.

The remaining scalars are:

    blocks, columns            the first and the last length of that shape
    period                     the number of blocks after which the twiddles repeat
    groups                     the number of thread groups that share the columns of one block
    thread_groups              the number of thread groups in the whole launch
    batch_blocks               the innermost launch's number of blocks for one element of the batch
    preparing                  1 if the launch only transforms a filter, and else 0
    scale                      1/n, for a transform of size n
    fill_real, fill_imag       the value of a "constant" boundary
    zero                       0, for `CudaSource.opaque`
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from pac_array._cache import cache
from pac_array._engines.cuda.direct import direct_kernel
from pac_array._engines.cuda.kernels import LaunchAction, transform_kernel
from pac_array._engines.cuda.printer import CudaKernel
from pac_array._engines.cuda.windows import ArrayTraits, TileGeometry
from pac_array._math.numbers import ceil_div
from pac_array._plan.launches import LaunchPlan, plan_launches
from pac_array._plan.plan import Plan
from pac_array._problem import Role

SequenceGoal = Literal["prepare", "convolve", "correlate", "export", "import"]
"""What a sequence of launches is for.

"prepare" transforms a filter, into the order in which the kernels multiply by it. Each of the
others is the `LaunchAction` of the sequence's innermost launch.
"""

_SCALAR_TYPES: dict[str, Any] = {"long long": np.int64, "double": np.float64, "float": np.float32}


class Launch(NamedTuple):
    """One kernel, with everything but the arrays that is needed to launch it."""

    kernel: CudaKernel
    thread_blocks: int
    scalars: dict[str, np.generic]
    """The arguments that are not arrays, by name, each in the type of its parameter."""
    plan: LaunchPlan | None
    """The stages that the kernel does, which determine its twiddles. A direct sum has none."""


class LaunchSequence(NamedTuple):
    """Launches that run one after another, and share a work array."""

    launches: list[Launch]
    work_points: int
    """The length of the work array, or 0 if they need none."""


def direct_sequence(plan: Plan) -> LaunchSequence:
    """Return the single launch of a direct sum, which has one thread block for each tile."""
    steps = tuple(tiling.step for tiling in plan.tilings)
    kernel = cache.build(direct_kernel, _array_traits(plan, "x"), steps, plan.tile_shape)
    taps = plan.problem.h_shape  # A direct plan keeps the axes in the order of the arrays.
    tiles = [tiling.tiles for tiling in plan.tilings]
    scalars = _plan_scalars(plan, "x", tiles=tiles, taps=taps, h_stride=_strides(taps))
    launch = _launch(kernel, scalars, thread_blocks=plan.tiles, launch_plan=None)
    return LaunchSequence([launch], work_points=0)


def transform_sequence(plan: Plan, role: Literal["x", "h"], goal: SequenceGoal) -> LaunchSequence:
    """Return the launches that reach a `goal`, on the tiles of x or of h as `role` says."""
    # The first `plan.outer` tilings are the batch axes, and `plan.inner` are the convolved ones.
    axes = tuple(tiling.shape for tiling in plan.inner)
    launch_plans = plan_launches(axes, plan.form)
    outermost = launch_plans[0]
    innermost = launch_plans[-1]
    has_outer = len(launch_plans) > 1
    writes_y = goal not in ("prepare", "export")

    # The tiles along each axis. An input that is broadcast along an axis has fewer than y has.
    tile_counts = plan.tile_counts("y" if writes_y else role)
    tiles = math.prod(tile_counts)
    # The size of a tile's spectrum. Conjugate residues that were dropped do not count.
    tile_points = innermost.blocks * innermost.group.rows
    h_strides = _strides(plan.tile_counts("h"), element_size=tile_points)
    scalars = _plan_scalars(plan, role, tiles=tile_counts, h_stride=h_strides)
    scalars["preparing"] = goal == "prepare"
    scalars["batch_blocks"] = math.prod(tile_counts[plan.outer :]) * innermost.blocks

    arrays = _array_traits(plan, role)
    geometry = TileGeometry(
        # The tile's shape is compiled in only if one launch takes the whole tile.
        points=None if has_outer else tuple(axis.points for axis in axes),
        packed_axis=next((n for n, axis in enumerate(axes) if axis.packed), None),
        first_split_axis=outermost.stages[0].axis,
    )
    launches = []
    for launch_plan, action in _actions(launch_plans, goal, writes_y):
        launch_geometry = geometry if launch_plan is outermost else None
        kernel = cache.build(transform_kernel, arrays, launch_geometry, launch_plan.group, action)
        groups_per_block = ceil_div(launch_plan.columns, launch_plan.group.width)
        thread_groups = tiles * launch_plan.blocks * groups_per_block
        launch_scalars = {
            **scalars,
            "blocks": launch_plan.blocks,
            "period": launch_plan.period,
            "columns": launch_plan.columns,
            "groups": groups_per_block,
            "thread_groups": thread_groups,
        }
        _, groups_per_thread_block = kernel.thread_block
        thread_blocks = ceil_div(thread_groups, groups_per_thread_block)
        launches.append(_launch(kernel, launch_scalars, thread_blocks, launch_plan))

    needs_work = has_outer or not writes_y
    return LaunchSequence(launches, work_points=tiles * tile_points if needs_work else 0)


def convolution_sequences(plan: Plan) -> list[LaunchSequence]:
    """Return all the launches of one call whose filter is not prepared, for inspection."""
    if plan.method == "direct":
        return [direct_sequence(plan)]
    return [transform_sequence(plan, "h", "prepare"), transform_sequence(plan, "x", "convolve")]


def _actions(
    launch_plans: list[LaunchPlan], goal: SequenceGoal, writes_y: bool
) -> list[tuple[LaunchPlan, LaunchAction]]:
    """Return the launches that a goal needs, in order, each with what its kernel does.

    They are the outer splits, the innermost launch and the outer merges, or only two of the three.
    """
    *outer, innermost = launch_plans
    actions: list[tuple[LaunchPlan, LaunchAction]] = []
    if goal != "import":
        actions += [(launch_plan, "split") for launch_plan in outer]
    # A "convolve" kernel stops at the spectrum if its parameter ``preparing`` is set.
    actions.append((innermost, "convolve" if goal == "prepare" else goal))
    if writes_y:
        actions += [(launch_plan, "merge") for launch_plan in reversed(outer)]
    return actions


def _array_traits(plan: Plan, role: Role) -> ArrayTraits:
    """Describe the arrays to a kernel that reads the one in `role`. h is padded with zeros."""
    problem = plan.problem
    return ArrayTraits(
        is_real=problem.is_real,
        real_bytes=np.finfo(problem.dtype).bits // 8,
        boundary=problem.boundary if role == "x" else "constant",
        is_batch=tuple(tiling.batch for tiling in plan.tilings),
    )


def _strides(shape: Sequence[int], element_size: int = 1) -> list[int]:
    """Return the strides of a dense array. An axis of length 1 gets 0, so that it broadcasts."""
    return [
        element_size * math.prod(shape[axis + 1 :]) if length > 1 else 0
        for axis, length in enumerate(shape)
    ]


def _plan_scalars(plan: Plan, role: Role, **per_axis: Sequence[int]) -> dict[str, Any]:
    """Return the scalars that are the same for all launches on the array in this `role`.

    Each keyword adds one more integer for each axis: ``tiles=[3, 5]`` gives ``tiles0`` and
    ``tiles1``.
    """
    problem = plan.problem
    tilings = plan.tilings
    input_shape = [problem.shape(role)[axis] for axis in plan.order]
    y_shape = [problem.y_shape[axis] for axis in plan.order]
    per_axis.update(
        extent=input_shape,
        x_stride=_strides(input_shape),
        outputs=y_shape,
        y_stride=_strides(y_shape),
        origin=[tiling.origin if role == "x" else 0 for tiling in tilings],
        step=[tiling.step for tiling in tilings],
        skip=[tiling.skip for tiling in tilings],
        points=[tiling.points for tiling in tilings],
    )
    fill = complex(problem.fill if role == "x" else 0)
    scalars = {
        "zero": 0,
        "scale": 1 / plan.transform_size,
        "fill_real": fill.real,
        "fill_imag": fill.imag,
    }
    for name, values in per_axis.items():
        for axis, value in enumerate(values):
            scalars[f"{name}{axis}"] = value
    return scalars


def _launch(
    kernel: CudaKernel, scalars: dict[str, Any], thread_blocks: int, launch_plan: LaunchPlan | None
) -> Launch:
    """Return a launch with those of the `scalars` that its kernel takes, in the kernel's types."""
    arguments = {
        name: _SCALAR_TYPES[c_type](scalars[name])
        for name, c_type in kernel.parameters
        if c_type in _SCALAR_TYPES
    }
    return Launch(kernel, thread_blocks, arguments, launch_plan)
