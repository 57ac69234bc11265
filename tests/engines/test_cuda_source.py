"""What can be proved of the generated CUDA with no device: NVRTC's report, and the banks."""

import itertools
import re

import numpy as np
import pytest
from cuda.bindings import nvrtc

from pac_array._engines.cuda.launches import direct_job, transform_job
from pac_array._engines.cuda.passes import BANKS, list_passes
from pac_array._math.radices import is_smooth, matrix_radices
from pac_array._plan import TileAxis
from pac_array._planning.costs import DeviceModel
from pac_array._planning.planner import make_plan
from pac_array._planning.transforms import transform_plan
from pac_array._problem import Axis, Problem

BATCH = Axis(3, 3, 3, batch=True)


def circular(*shape):
    return [Axis(n, n, n) for n in shape]


def convolution(dtype, axes, boundary, method="pac"):
    plan = make_plan(Problem(tuple(axes), dtype, boundary), DeviceModel(), method)
    if method == "direct":
        return [direct_job(plan)]
    return [transform_job(plan, "h", "prepare"), transform_job(plan, "x", "convolve")]


def transform(dtype, *radices):
    plan = transform_plan((np.prod(radices),), ((0, radices),), dtype, DeviceModel())
    return [transform_job(plan, "x", action) for action in ("export", "import", "correlate")]


# Every action, form, boundary and precision, with the largest radices and the fullest blocks.
JOBS = {
    "2^20": lambda: convolution("complex64", circular(2**20), "wrap"),
    "2^20 double": lambda: convolution("complex128", circular(2**20), "wrap"),
    "fullest": lambda: convolution("complex128", circular(4032), "wrap"),
    "hermitian": lambda: convolution("float64", circular(180, 77, 13), "wrap"),
    "packed": lambda: convolution("float64", [BATCH, Axis(9000, 900, 9899)], "constant"),
    "tiles": lambda: convolution("float32", [Axis(900, 9, 900, 4)] * 2, "reflect", "overlap-save"),
    "past 2^31": lambda: convolution("complex64", circular(3 * 2**31), "wrap"),
    "transform": lambda: transform("complex128", 19, 20),
    "small radices": lambda: transform("complex64", 2, 3, 4, 5),
    "direct": lambda: convolution("complex128", [BATCH, Axis(99, 9, 107)], "symmetric", "direct"),
    "direct real": lambda: convolution("float32", [Axis(99, 3, 101)] * 3, "edge", "direct"),
}


def report(source, architecture):
    """Compile to machine code with CuPy's options, and return what the assembler says."""
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    options = [f"-arch={architecture}".encode(), b"-std=c++11", b"-ftz=true", b"--ptxas-options=-v"]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(program)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    return log.decode()


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("name", JOBS)
def test_cuda_compiles_with_no_spills(name, architecture):
    launches = [launch for job in JOBS[name]() for launch in job.launches]
    assert all(0 < launch.blocks < 2**31 for launch in launches)
    for kernel in {launch.kernel for launch in launches}:
        log = report(kernel.source, architecture)
        assert re.findall(r"(\d+) bytes spill", log) == ["0", "0"], log
        assert all(int(size) <= 48 << 10 for size in re.findall(r"(\d+) bytes smem", log))
        registers = int(re.search(r"Used (\d+) registers", log)[1])
        assert registers * kernel.block[0] * kernel.block[1] <= 1 << 16


def test_cuda_exchanges_have_no_bank_conflicts():
    lengths = [n for n in (*range(2, 700), *range(4000, 4200), 2**20, 10**6) if is_smooth(n)]
    for radices in [*map(matrix_radices, lengths), (2,) * 14, (8, 4, 20, 3), (18, 17, 6)]:
        n = int(np.prod(radices))
        for one in list_passes([TileAxis(n, n, radices, False, False)], "complex"):
            assert one.block[0] % BANKS == 0
            order = [stage.radix for stage in one.stages] + [1] * (one.width == 1)
            for first, second in itertools.pairwise(order):
                assert_no_conflicts(one, first, one.residue, first)
                assert_no_conflicts(one, first, one.chunk, second)


def assert_no_conflicts(one, exchange, which, radix):
    butterflies = np.arange(one.values // radix)
    words = np.array([one.address(exchange, which(radix, butterflies, j)) for j in range(radix)])
    assert np.unique(words).size == one.values
    assert words.max() < one.words
    served_together = np.arange(radix)[:, None] * one.values + butterflies // BANKS
    assert np.unique(served_together * BANKS + words % BANKS).size == one.values
