"""Check the generated CUDA without a device, by counting from plans and compiling with NVRTC."""

import functools
import itertools
import math
import re
from typing import NamedTuple

import numpy as np
import pytest
from cuda.bindings import nvrtc

from pac_array._engines.cuda.launches import convolution_sequences, transform_sequence
from pac_array._math.radices import is_smooth
from pac_array._plan.launches import BANKS, plan_launches
from pac_array._plan.tiles import TileAxis
from pac_array._planner.costs.cuda import CudaModel, traffic
from pac_array._planner.planner import make_plan
from pac_array._planner.transforms import transform_plan
from pac_array._problem import Axis, Problem

BATCH = Axis(3, 3, 3, batch=True)


def circular(*shape):
    return [Axis(n, n, n) for n in shape]


def planned(dtype, axes, boundary="constant", method="auto", prepared=False):
    return make_plan(Problem(tuple(axes), dtype, boundary), CudaModel(), method, prepared)


def convolution(dtype, axes, boundary, method="pac"):
    return convolution_sequences(planned(dtype, axes, boundary, method))


def transform(dtype, *radices):
    plan = transform_plan((np.prod(radices),), ((0, radices),), dtype, CudaModel())
    return [transform_sequence(plan, "x", goal) for goal in ("export", "import", "correlate")]


# These cover every action, form, boundary and precision, the largest radices, and the thread
# blocks with the most values.
SEQUENCES = {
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


class Report(NamedTuple):
    """The resources of one compiled kernel."""

    registers: int
    spilled_bytes: int
    shared_bytes: int
    global_loads: int


# The shared memory of one multiprocessor that two thread blocks can have between them.
# On each of these architectures, a multiprocessor has 2^16 registers.
SHARED_BYTES = {"sm_75": 64 << 10, "sm_80": 162 << 10, "sm_90": 226 << 10}


@functools.cache
def report(source, architecture):
    """Compile to machine code with CuPy's options, and return what the assembler says."""
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    options = [f"-arch={architecture}".encode(), b"-std=c++11", b"-ftz=true", b"--ptxas-options=-v"]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    ptx = b" " * nvrtc.nvrtcGetPTXSize(program)[1]
    nvrtc.nvrtcGetPTX(program, ptx)
    nvrtc.nvrtcDestroyProgram(program)
    return Report(
        registers=int(re.search(rb"Used (\d+) registers", log)[1]),
        spilled_bytes=int(re.search(rb"(\d+) bytes spill stores", log)[1]),
        shared_bytes=sum(map(int, re.findall(rb"(\d+) bytes smem", log))),
        global_loads=ptx.count(b"ld.global"),
    )


@pytest.mark.parametrize("architecture", SHARED_BYTES)
@pytest.mark.parametrize("name", SEQUENCES)
def test_cuda_compiles_with_no_spills(name, architecture):
    launches = [launch for sequence in SEQUENCES[name]() for launch in sequence.launches]
    assert all(0 < launch.thread_blocks < 2**31 for launch in launches)
    resident = 2 if name.startswith("2^20") else 1  # Thread blocks that must fit a multiprocessor.
    for kernel in {launch.kernel for launch in launches}:
        registers, spilled, shared, _ = report(kernel.source, architecture)
        assert spilled == 0
        assert shared <= min(48 << 10, SHARED_BYTES[architecture] // resident)
        assert resident * registers * math.prod(kernel.thread_block) <= 1 << 16


@pytest.mark.parametrize(("dtype", "twiddles"), [("complex64", 24), ("complex128", 32)])
def test_the_model_counts_the_twiddles_that_a_kernel_loads(dtype, twiddles):
    plan = planned(dtype, circular(2**20), "wrap", "pac")
    launches = convolution_sequences(plan)[1].launches
    # A thread holds 16 values. The first kernel loads them in two branches, and the second kernel
    # also loads the filter's spectrum.
    data_loads = 32, 32, 16
    loads = [
        report(launch.kernel.source, "sm_80").global_loads - n
        for launch, n in zip(launches, data_loads, strict=True)
    ]
    assert loads[1] == twiddles
    counted = traffic(plan.problem, plan.tilings, plan.form, True)
    assert counted.twiddle_loads == sum(loads) * 2**20 // 16


@pytest.mark.parametrize("dtype", ["complex64", "float32", "float64"])
@pytest.mark.parametrize("shape", [(512, 512), (1024, 1024), (512, 2048), (640, 480), (2**19,)])
def test_up_to_a_million_points_take_three_launches(shape, dtype):
    plan = planned(dtype, circular(*shape), "wrap", "pac", True)
    assert len(convolution_sequences(plan)[1].launches) == 3
    assert traffic(plan.problem, plan.tilings, plan.form, True).launches == 3


def kernels_for(problems):
    """Return the distinct kernel sources that these problems need, given the axes of each."""
    return {
        launch.kernel.source
        for axes in problems
        for sequence in convolution_sequences(planned("float32", axes))
        for launch in sequence.launches
    }


def test_new_shapes_share_their_kernels():
    rng = np.random.default_rng(0)
    images = rng.integers(300, 2001, (60, 2)).tolist()
    assert len(kernels_for([Axis(n, 31, n, 15) for n in sides] for sides in images)) <= 20
    lengths = map(int, 10 ** rng.uniform(2, 6.6, 60))
    assert len(kernels_for([Axis(n, n, 2 * n - 1)] for n in lengths)) <= 25


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("shape", [(10**6,), (300, 300), (2048, 2048), (200, 200, 200)])
def test_small_stencils_are_summed_directly(shape, prepared):
    def method(taps):
        return planned("float32", [Axis(n, taps, n, 1) for n in shape], prepared=prepared).method

    assert method(3) == "direct"
    assert method(5 if len(shape) < 3 else 2) == "direct"
    assert method(round(1000 ** (1 / len(shape)))) != "direct"  # About 1000 taps in all.


def test_cuda_exchanges_have_no_bank_conflicts():
    lengths = [n for n in (*range(2, 700), *range(4000, 4200), 2**20, 10**6) if is_smooth(n)]
    usual = list(map(CudaModel().radices, lengths))
    backwards = [radices[::-1] for radices in usual]
    for radices in [*usual, *backwards, (2,) * 14, (8, 4, 20, 3), (18, 17, 6)]:
        n = int(np.prod(radices))
        for launch in plan_launches((TileAxis(n, n, radices, False, False),), "complex"):
            group = launch.group
            assert group.threads % BANKS == 0
            order = [split.radix for split in group.splits]
            if group.width == 1:  # An export ends with an exchange into consecutive values.
                order.append(1)
            for first, second in itertools.pairwise(order):
                butterflies = np.arange(group.values // first)
                residues = [group.residue_value(first, butterflies, k) for k in range(first)]
                for values in np.array(residues), np.arange(group.values).reshape(second, -1):
                    assert_no_conflicts(group.shared_address(first, values))


def assert_no_conflicts(words):
    """Check addresses in shared memory, where thread t touches ``words[i, t]`` in access i."""
    assert sorted(words.ravel()) == list(range(words.size))
    served_together = (
        np.arange(len(words))[:, None] * words.size + np.arange(words.shape[1]) // BANKS
    )
    assert np.unique(served_together * BANKS + words % BANKS).size == words.size
