"""The engine's face: CuPy arrays in, kernels launched on the current device and stream.

The public calls make the arrays' device current. `RawKernel` checks nothing and ignores strides, so
arrays are made dense here, and every number is a NumPy scalar of its parameter's type.
"""

from typing import Any, Literal

import cupy
import numpy as np

from pac_array._arrays.library import Array
from pac_array._arrays.operations import digit_reversed
from pac_array._arrays.transfers import resident
from pac_array._cache import cache
from pac_array._engines.cuda.launches import Launches, Task, direct_job, transform_job
from pac_array._engines.cuda.twiddles import twiddle_table
from pac_array._engines.interface import PreparedFilter
from pac_array._engines.retries import Fallback, NonFinite
from pac_array._plan.plan import Plan

_NULL = np.uint64(0)
"""The argument for an array that a launch does not touch."""


def _span(array: Array) -> tuple[int, int]:
    """Return the address of an array's lowest byte, and the one after its highest."""
    reaches = [(n - 1) * stride for n, stride in zip(array.shape, array.strides, strict=True)]
    low, high = sum(n for n in reaches if n < 0), sum(n for n in reaches if n > 0)
    return array.data.ptr + low, array.data.ptr + high + array.itemsize


def _overlap(a: Array, b: Array) -> bool:
    """Compare addresses. CuPy's own test misses two arrays that borrow the same memory."""
    (a_low, a_high), (b_low, b_high) = _span(a), _span(b)
    return a_low < b_high and b_low < a_high


class CudaExecutor:
    """A `TransformExecutor` for CuPy arrays. It allocates from CuPy's current allocator."""

    nbytes = 0  # Its kernels and tables are entries of the cache themselves.

    def __init__(self, plan: Plan, prepared: PreparedFilter | None = None) -> None:
        self._plan, self._prepared, self._direct = plan, prepared, plan.method == "direct"
        self._dtype = plan.problem.dtype
        self._complex = np.result_type(self._dtype, np.complex64).name
        self._jobs: dict[tuple[str, str], Launches] = {}

    def _job(self, role: Literal["x", "h"], task: Task) -> Launches:
        if (role, task) not in self._jobs:
            plan = self._plan
            job = direct_job(plan) if self._direct else transform_job(plan, role, task)
            self._jobs[role, task] = job
        return self._jobs[role, task]

    def _run(self, job: Launches, **arrays: Array) -> Array:
        """Launch a job on the current device, and return its work array."""
        if job.work:
            arrays["work"] = cupy.empty(job.work, self._complex)
        like = next(iter(arrays.values()))
        for kernel, blocks, numbers, trip in job.launches:
            values: dict[str, Any] = {**arrays, **numbers}
            if trip and trip.twiddles:
                values["twiddles"] = resident(like, twiddle_table, trip, self._complex)
            arguments = tuple(values.get(name, _NULL) for name, _ in kernel.parameters)
            function = cache.build(cupy.RawKernel, kernel.source, kernel.name)
            function((blocks,), kernel.block, arguments)
        return arrays.get("work")

    def _dense(self, array: Array) -> Array:
        return cupy.ascontiguousarray(array.transpose(self._plan.order), self._dtype)

    def _finish(
        self, job: Launches, out: Array, check: bool, *spared: Array, **read: Array
    ) -> Array:
        """Run a job that writes y: straight into `out`, unless that overlaps a `spared` array."""
        shape, order = self._plan.problem.y_shape, self._plan.order
        in_order = order == tuple(range(len(order)))
        usable = (
            out is not None
            and in_order
            and out.dtype == self._dtype
            and out.flags.c_contiguous
            and not any(_overlap(out, array) for array in spared)
        )
        y = out if usable else cupy.empty(tuple(shape[axis] for axis in order), self._dtype)
        spoilt = (cupy.zeros if check else cupy.empty)((), np.int32)
        self._run(job, y=y, spoilt=spoilt, **read)
        if check and spoilt:  # The one wait for the device, which "unchecked" leaves out.
            return NonFinite()
        return y if in_order else cupy.ascontiguousarray(y.transpose(np.argsort(order).tolist()))

    def prepare(self, h: Array, workers: int | None) -> PreparedFilter:
        if self._direct:
            return PreparedFilter(self._dense(h).copy())
        return PreparedFilter(self._run(self._job("h", "prepare"), x=self._dense(h)))

    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, fallback: Fallback | None = None
    ) -> Array:
        if self._prepared:
            values, inputs = self._prepared.values, [x]
        else:
            values = self._dense(h) if self._direct else self.prepare(h, workers).values
            inputs = [x, h]
        job = self._job("x", "correlate" if self._plan.adjoint else "convolve")
        return self._finish(job, out, bool(fallback), *inputs, x=self._dense(x), spectrum=values)

    def forward(
        self, data: Array, role: Literal["x", "h"], out: Array, workers: int | None
    ) -> Array:
        spectrum = self._run(self._job(role, "export"), x=self._dense(data))
        return spectrum.reshape(self._plan.spectrum_shape(role))

    def inverse(self, spectrum: Array, out: Array, workers: int | None) -> Array:
        dense = cupy.ascontiguousarray(spectrum, self._complex)
        return self._finish(self._job("x", "import"), out, False, spectrum, spectrum=dense)

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None) -> Array:
        return digit_reversed(spectrum, self._plan.digits(to_natural))
