"""Carry out a plan on CuPy arrays, by launching kernels on the current device and stream.

This module runs on each call. The public calls have already made the arrays' device current.
CuPy's `RawKernel` checks no argument and ignores strides. So every array is made dense here, and
every scalar is a NumPy scalar of its parameter's type. `launches.py` lists the parameters.
The kernels take the axes in the order ``plan.order``, and read their input from the parameter
``x``, even if that input is the filter. The `workers` argument is ignored.
"""

from collections.abc import Sequence
from typing import Any, Literal

import cupy
import numpy as np

from pac_array._arrays.library import Array
from pac_array._arrays.operations import digit_reversed
from pac_array._arrays.transfers import device_table
from pac_array._cache import cache
from pac_array._engines.cuda.launches import (
    LaunchSequence,
    SequenceGoal,
    direct_sequence,
    transform_sequence,
)
from pac_array._engines.cuda.twiddles import twiddle_table
from pac_array._engines.interface import PreparedFilter
from pac_array._engines.retries import Fallback, NonFinite
from pac_array._plan.plan import Plan

_NULL = np.uint64(0)
"""The argument for an array that a kernel declares, but does not touch in this launch."""


def _address_range(array: Array) -> tuple[int, int]:
    """Return the address of an array's lowest byte, and the address after its highest."""
    offsets = [(n - 1) * stride for n, stride in zip(array.shape, array.strides, strict=True)]
    lowest = sum(offset for offset in offsets if offset < 0)
    highest = sum(offset for offset in offsets if offset > 0)
    return array.data.ptr + lowest, array.data.ptr + highest + array.itemsize


def _may_overlap(a: Array, b: Array) -> bool:
    """Compare address ranges. CuPy's own test misses two arrays that borrow the same memory."""
    a_start, a_stop = _address_range(a)
    b_start, b_stop = _address_range(b)
    return a_start < b_stop and b_start < a_stop


class CudaExecutor:
    """A `TransformExecutor` for CuPy arrays. It allocates from CuPy's current allocator."""

    nbytes = 0  # The kernels and the twiddle tables are separate entries of the cache.

    def __init__(self, plan: Plan, prepared: PreparedFilter | None = None) -> None:
        self._plan = plan
        self._prepared = prepared
        self._is_direct = plan.method == "direct"
        self._dtype = plan.problem.dtype
        self._complex_dtype = np.result_type(self._dtype, np.complex64).name
        self._sequences: dict[tuple[str, str], LaunchSequence] = {}

    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        """Return the filter's scaled spectrum, or for a direct sum a copy of its taps."""
        if self._is_direct:
            return PreparedFilter(self._dense(h).copy())
        spectrum = self._run(self._sequence("h", "prepare"), x=self._dense(h))
        return PreparedFilter(spectrum)

    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        """Convolve, or correlate if the plan is an adjoint.

        With a `fallback`, return an empty `NonFinite` if the result has an inf or a NaN. This
        engine makes no retry passes, so it never calls the fallback.
        """
        # For a direct sum, `spectrum` is the taps. `inputs` are the arrays that `out` may overlap.
        if self._prepared:
            spectrum = self._prepared.values
            inputs = [x]
        else:
            spectrum = self._dense(h) if self._is_direct else self.prepare(h, workers).values
            inputs = [x, h]
        sequence = self._sequence("x", "correlate" if self._plan.adjoint else "convolve")
        check_finite = fallback is not None
        return self._run_to_y(
            sequence, out, inputs, check_finite, x=self._dense(x), spectrum=spectrum
        )

    def forward(
        self, data: Array, role: Literal["x", "h"], out: Array, workers: int | None
    ) -> Array:
        """Return the spectrum of x or h, in digit-reversed order. `out` is ignored."""
        spectrum = self._run(self._sequence(role, "export"), x=self._dense(data))
        return spectrum.reshape(self._plan.spectrum_shape(role))

    def inverse(self, spectrum: Array, out: Array, workers: int | None) -> Array:
        """Scale and merge a spectrum that is in digit-reversed order."""
        dense = cupy.ascontiguousarray(spectrum, self._complex_dtype)
        sequence = self._sequence("x", "import")
        return self._run_to_y(sequence, out, [spectrum], check_finite=False, spectrum=dense)

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None) -> Array:
        """Gather a spectrum from digit-reversed into natural order, or the other way."""
        return digit_reversed(spectrum, self._plan.digits(to_natural))

    def _sequence(self, role: Literal["x", "h"], goal: SequenceGoal) -> LaunchSequence:
        """Return the launches for a goal on the array in `role`. They are worked out on first use.

        A direct plan only ever convolves x, and has one launch for that.
        """
        key = role, goal
        if key not in self._sequences:
            if self._is_direct:
                self._sequences[key] = direct_sequence(self._plan)
            else:
                self._sequences[key] = transform_sequence(self._plan, role, goal)
        return self._sequences[key]

    def _dense(self, array: Array) -> Array:
        """Return an array as the kernels read it: dense, in the plan's dtype and order of axes."""
        return cupy.ascontiguousarray(array.transpose(self._plan.order), self._dtype)

    def _run(self, sequence: LaunchSequence, **arrays: Array) -> Array:
        """Launch each kernel, and return the work array, or None if there is none.

        The keywords of the `arrays` are the names of the kernels' parameters.
        """
        if sequence.work_points:
            arrays["work"] = cupy.empty(sequence.work_points, self._complex_dtype)
        on_device = next(iter(arrays.values()))  # Any of them tells `device_table` the device.
        for kernel, thread_blocks, scalars, launch_plan in sequence.launches:
            by_name: dict[str, Any] = {**arrays, **scalars}
            if launch_plan and launch_plan.twiddle_count:  # A direct sum has no `launch_plan`.
                table = device_table(on_device, twiddle_table, launch_plan, self._complex_dtype)
                by_name["twiddles"] = table
            arguments = tuple(by_name.get(name, _NULL) for name, _ in kernel.parameters)
            function = cache.build(cupy.RawKernel, kernel.source, kernel.name)
            function((thread_blocks,), kernel.thread_block, arguments)
        return arrays.get("work")

    def _run_to_y(
        self,
        sequence: LaunchSequence,
        out: Array,
        inputs: Sequence[Array],
        check_finite: bool,
        **arrays: Array,
    ) -> Array:
        """Run launches that write y, and return y with its axes in the user's order.

        They write straight into `out` if it has the layout that the kernels need, and overlaps none
        of the user's `inputs`. With `check_finite`, return `NonFinite` if y has an inf or a NaN.
        """
        order = self._plan.order
        is_transposed = order != tuple(range(len(order)))
        can_write_out = (
            out is not None
            and not is_transposed
            and out.dtype == self._dtype
            and out.flags.c_contiguous
            and not any(_may_overlap(out, array) for array in inputs)
        )
        if can_write_out:
            y = out
        else:
            y_shape = self._plan.problem.y_shape
            y = cupy.empty(tuple(y_shape[axis] for axis in order), self._dtype)

        # The kernel always has a flag to set, but one that nobody reads need not be cleared.
        nonfinite = cupy.zeros((), np.int32) if check_finite else cupy.empty((), np.int32)
        self._run(sequence, y=y, nonfinite=nonfinite, **arrays)
        if check_finite and nonfinite:  # Reading the flag is the call's only wait for the device.
            return NonFinite()
        if is_transposed:
            return cupy.ascontiguousarray(y.transpose(np.argsort(order).tolist()))
        return y
