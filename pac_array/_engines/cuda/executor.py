"""The engine's face: CuPy arrays in, kernels launched on the current device and stream.

The public calls make the arrays' device current. `RawKernel` checks nothing and ignores strides, so
arrays are made dense here, and every number is a NumPy scalar of its parameter's type.
"""

from typing import Any, Literal

import cupy
import numpy as np

from pac_array._arrays import Array, digit_reversed
from pac_array._cache import cache
from pac_array._engines import Prepared, Remedy, Spoilt
from pac_array._engines.cuda.kernels import Action
from pac_array._engines.cuda.launches import Launches, array_order, direct_job, transform_job
from pac_array._engines.cuda.passes import Pass, twiddle_table
from pac_array._plan import Plan


def _twiddles(one: Pass, dtype: str, device: int) -> Array:
    table = cupy.asarray(twiddle_table(one, dtype))
    cupy.cuda.get_current_stream().synchronize()  # Later calls may read it from other streams.
    return table


def _apart(out: Array, source: Array) -> Array:
    """Return `out`, or None if writing to it could spoil `source`."""
    return None if out is None or cupy.may_share_memory(out, source) else out


class CudaExecutor:
    """An `Executor` for CuPy arrays. All that it allocates comes from CuPy's pool."""

    nbytes = 0  # Its kernels and tables are entries of the cache themselves.

    def __init__(self, plan: Plan, prepared: Prepared | None = None) -> None:
        self._plan, self._prepared, self._order = plan, prepared, array_order(plan)
        self._dtype = plan.problem.dtype
        self._complex = np.result_type(self._dtype, np.complex64).name
        self._jobs: dict[tuple[str, str], Launches] = {}

    def _job(self, role: Literal["x", "h"], action: Action) -> Launches:
        if (role, action) not in self._jobs:
            plan, direct = self._plan, self._plan.method == "direct"
            self._jobs[role, action] = (
                direct_job(plan) if direct else transform_job(plan, role, action)
            )
        return self._jobs[role, action]

    def _run(self, job: Launches, **arrays: Array) -> Array:
        """Launch a job on the current device, and return its work array."""
        arrays["work"] = cupy.empty(job.work, self._complex) if job.work else None
        for kernel, blocks, numbers, one in job.launches:
            if any(name == "twiddles" for name, _ in kernel.parameters):
                device = cupy.cuda.Device().id
                arrays["twiddles"] = cache.build(_twiddles, one, self._complex, device)
            values: dict[str, Any] = {**arrays, **numbers}
            arguments = tuple(values[name] for name, _ in kernel.parameters)
            function = cache.build(cupy.RawKernel, kernel.source, kernel.name)
            function((blocks,), kernel.block, arguments)
        return arrays["work"]

    def _dense(self, array: Array) -> Array:
        return cupy.ascontiguousarray(array.transpose(self._order), self._dtype)

    def _finish(self, job: Launches, out: Array, check: bool, **inputs: Array) -> Array:
        """Run a job that writes y: straight into `out`, if the kernels can."""
        shape, order = self._plan.problem.y_shape, self._order
        in_order = order == tuple(range(len(order)))
        usable = (
            out is not None and in_order and out.dtype == self._dtype and out.flags.c_contiguous
        )
        y = out if usable else cupy.empty(tuple(shape[axis] for axis in order), self._dtype)
        spoilt = (cupy.zeros if check else cupy.empty)((), np.int32)
        self._run(job, y=y, spoilt=spoilt, **inputs)
        if check and spoilt:  # The one wait for the device, which "unchecked" leaves out.
            return Spoilt()
        return y if in_order else cupy.ascontiguousarray(y.transpose(np.argsort(order).tolist()))

    def prepare(self, h: Array, workers: int | None) -> Prepared:
        if self._plan.method == "direct":
            return Prepared(self._dense(h).copy())
        return Prepared(self._run(self._job("h", "prepare"), x=self._dense(h)))

    def convolve(
        self, x: Array, h: Array, out: Array, workers: int | None, remedy: Remedy | None = None
    ) -> Array:
        prepared = (self._prepared or self.prepare(h, workers)).values
        out = _apart(out if self._prepared else _apart(out, h), x)
        job = self._job("x", "correlate" if self._plan.adjoint else "convolve")
        return self._finish(job, out, bool(remedy), x=self._dense(x), spectrum=prepared)

    def forward(
        self, data: Array, role: Literal["x", "h"], out: Array, workers: int | None
    ) -> Array:
        spectrum = self._run(self._job(role, "export"), x=self._dense(data))
        return spectrum.reshape(self._plan.spectrum_shape(role))

    def inverse(self, spectrum: Array, out: Array, workers: int | None) -> Array:
        out = _apart(out, spectrum)
        dense = cupy.ascontiguousarray(spectrum, self._complex)
        return self._finish(self._job("x", "import"), out, False, spectrum=dense)

    def permute(self, spectrum: Array, to_natural: bool, workers: int | None) -> Array:
        return digit_reversed(spectrum, self._plan.digits(to_natural))
