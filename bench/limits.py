"""Compare the `simd` engine with the CPU's peak rates, and count the `cuda` engine's traffic."""

import math

import numpy as np

from bench.report import Ratio, Row, Run, progress, publish, size
from bench.timing import Runner, race, random
from pac_array import Convolver
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import current_target
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._engines.simd.runtime.calls import entry_point
from pac_array._engines.simd.runtime.memory import address_of, aligned_copy, aligned_empty
from pac_array._planner.costs import cuda
from pac_array._planner.planner import make_plan
from pac_array._problem import Axis, Problem

# The peak is measured on this many independent running sums, with this many steps in each.
SUMS = 12
STEPS = 100_000


@compiled
def _multiply_adds(format: VectorFormat) -> Kernel:
    """Emit a loop of independent fused multiply-adds, which keeps a core's FMA ports busy."""
    k = Kernel(format, 2)
    data, steps = k.arguments
    slots = [k.slot(k.vector) for _ in range(SUMS)]
    factor = k.read_real(data)
    for n, slot in enumerate(slots):
        k.builder.store(k.read_real(data + n * k.vector_bytes), slot)
    with k.loop(steps):
        for slot in slots:
            k.builder.store(
                k.multiply_add(factor, factor, k.builder.load(slot, typ=k.vector)), slot
            )
    for n, slot in enumerate(slots):
        k.write_real(data + n * k.vector_bytes, k.builder.load(slot, typ=k.vector))
    return k


def multiply_adds(real_bytes: int) -> tuple[Runner, int]:
    """Return a call that runs at the core's peak, and the number of its operations."""
    target = current_target()
    lanes = target.vector_bytes // real_bytes
    peak = entry_point(_multiply_adds(VectorFormat(target, real_bytes, lanes)), 2)
    data = np.zeros(SUMS * lanes)
    return lambda: peak(address_of(data), STEPS), 2 * SUMS * lanes * STEPS


def limits(run: Run) -> None:
    """Time a prepared complex128 call against the core's FMA peak, and against a plain copy."""
    exponents = [10] if run.quick else [12, 14, 16, 18, 20, 22, 24]
    rows = [_row(run, 2**k) for k in progress(exponents, "limits")]
    publish(run, "limits", rows, "circular, one thread, counting 10 n log2 n operations")


def _row(run: Run, n: int) -> Row:
    x = aligned_copy(random(n, "complex128"), complex)
    out = aligned_empty((n,), complex)
    h = random(n, "complex128", 1)
    ours = Convolver(h, n, "circular", workers=1)
    peak, peak_operations = multiply_adds(8)
    runners = {
        "ours": lambda: ours(x, out=out),
        "copy": lambda: np.copyto(out, x),
        "peak": peak,
    }
    times = race(runners, run.seconds, np.fft.ifft(np.fft.fft(x) * np.fft.fft(h)))
    rate = 10 * n * math.log2(n) / times["ours"]
    peak_rate = peak_operations / times["peak"]
    return {
        "n": size(n),
        "GFLOP/s": rate / 1e9,
        "peak GFLOP/s": peak_rate / 1e9,
        "share of peak (%)": 100 * rate / peak_rate,
        "plain copies": Ratio(times["ours"] / times["copy"]),
    }


def traffic(run: Run) -> None:
    """Count the cuda engine's launches and its use of device memory, from its plans."""
    rows = []
    for shape in [(4096,), (2**16,), (2**20,), (2**24,), (512, 512), (1024, 1024), (256,) * 3]:
        problem = Problem(tuple(Axis(n, n, n) for n in shape), "complex64", "wrap")
        plan = make_plan(problem, cuda.CudaModel(), "pac", True)
        points = math.prod(shape)
        counted = cuda.traffic(problem, plan.tilings, plan.form, True)
        rows.append(
            {
                "shape": size(shape),
                "launches": counted.launches,
                "bytes of data": counted.data_bytes / points,
                "bytes of twiddles": round(counted.table_bytes / points, 2),
                "loads of data": counted.launches + 1,
                "loads of twiddles": counted.twiddle_loads / points,
            }
        )
    publish(run, "traffic", rows, "prepared circular complex64, for each point; only a model")
