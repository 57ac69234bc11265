"""The generated code, at every vector width."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.fft
import scipy.signal
from llvmlite import binding

from pac_array import Convolver, UnorderedFFT, convolve
from pac_array._engines.simd.access import conversion, windows
from pac_array._engines.simd.direct import box_along, box_down, dense, dot_products, sparse
from pac_array._engines.simd.fft import buffered_leaf, driver, kernels, leaf
from pac_array._engines.simd.jit.compiler import optimised
from pac_array._engines.simd.jit.target import Target, host_targets
from pac_array._engines.simd.jit.vectors import VectorFormat
from tests.support.checker import FLOATS, METHODS, assert_close, check, random


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("method", METHODS)
def test_every_build(build, dtype, method):
    check(build, random(3000, dtype), random(70, dtype), method=method)
    check(build, random((40, 96), dtype), random((5, 6), dtype), "circular", method=method)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((2**20,), "complex128"),
        ((2**21,), "float32"),
        ((10**6,), "float64"),
        ((3**12,), "complex64"),
        ((2**17, 2, 2), "complex128"),
        ((1000, 1000), "float32"),
        ((96, 96, 96), "float64"),
        ((7 * 11, 13 * 5, 64), "complex128"),
        ((100_003,), "float64"),
    ],
)
def test_large_tiles(build, shape, dtype):
    x, h = random(shape, dtype), random(shape, dtype, 1)
    wide = np.result_type(dtype, np.longdouble if np.finfo(dtype).bits == 64 else float)
    forward, inverse = (
        (scipy.fft.fftn, scipy.fft.ifftn)
        if x.dtype.kind == "c"
        else (scipy.fft.rfftn, scipy.fft.irfftn)
    )
    expected = inverse(forward(x.astype(wide)) * forward(h.astype(wide)), shape)
    assert_close(convolve(x, h, "circular"), expected)
    assert_close(Convolver(h, shape, "circular")(x), expected)


@pytest.mark.parametrize(
    "shape", [(64,), (192,), (1536,), (5 * 2048,), (3, 32), (5, 64), (7, 3, 128), (9, 384)], ids=str
)
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_every_kind_of_leaf_on_whole_and_ragged_groups(build, shape, dtype):
    x, h = random(shape, dtype), random(shape, dtype, 1)
    a, b = (scipy.fft.fftn(array.astype(np.clongdouble)) for array in (x, h))
    convolver, fft = Convolver(h, shape, "circular", method="pac"), UnorderedFFT(shape, dtype=dtype)
    assert_close(convolver(x), scipy.fft.ifftn(a * b))
    assert_close(convolver.adjoint(x), scipy.fft.ifftn(a * b.conj()))
    assert_close(fft.forward(x), a[np.ix_(*fft.indices)])
    assert_close(fft.inverse(fft.forward(x) * fft.forward(h)), scipy.fft.ifftn(a * b))


@pytest.mark.parametrize(("x", "h"), [((700, 500), (500, 700)), ((60, 70, 50), (60, 50, 70))])
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_large_padded_tiles_skip_their_zeros_safely(x, h, dtype):
    x, h = random(x, dtype), random(h, dtype)
    for mode in ("full", "same"):
        assert_close(
            convolve(x, h, mode, method="pac"),
            scipy.signal.fftconvolve(x * np.float64(1), h * np.float64(1), mode),
        )


@pytest.mark.parametrize(
    "shape", [(2**20,), (2**21,), (10**6,), (2**20, 2), (1024, 1024), (128,) * 3]
)
def test_tables_are_under_a_sixteenth_of_the_data(build, shape):
    h = np.zeros(shape, complex)
    assert (
        Convolver(h, shape, "circular")._operator.default_filter.convolution.nbytes < h.nbytes / 16
    )


@pytest.mark.parametrize("dtype", FLOATS)
def test_long_direct_sums_of_few_outputs_and_of_many_keep_the_promised_error(build, dtype):
    for outputs, taps in [(1, 256), (1, 5003), (2, 300), (7, 1001), (15, 257), (100, 900)]:
        x, h = random(outputs + taps - 1, dtype), random(taps, dtype, 1)
        check(build, x, h, "valid", method="direct")
        x[outputs + 3] = np.inf
        check(build, x, h, "valid", method="direct", prepared=True)
    check(build, random((4, 5, 302), dtype), random((2, 3, 300), dtype), "valid", method="direct")
    check(
        build,
        random((2, 3), dtype),
        random((2, 299), dtype),
        "same",
        method="direct",
        boundary="wrap",
    )


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("taps", [(90, 90), (27, 24, 9), (2000, 3)], ids=str)
def test_direct_sums_of_many_short_rows_of_taps_keep_the_promised_error(taps, dtype):
    x = random((*(n + 2 for n in taps[:-1]), taps[-1] + 40), dtype)
    h, wide = random(taps, dtype), np.result_type(dtype, np.longdouble)
    expected = scipy.signal.fftconvolve(x.astype(wide), h.astype(wide), "valid")
    assert_close(convolve(x, h, "valid", method="direct"), expected)


def test_the_aarch64_build_compiles():
    target = Target("NEON", "aarch64-unknown-linux-gnu", "generic", "+neon", 16, 32)

    def assembly(kernel, *arguments):
        machine = target.machine()
        return machine.emit_assembly(
            optimised(kernel.__wrapped__(*arguments).source("kernel"), machine)
        )

    for format, register in [
        (VectorFormat(target, 8, 2), ".2d"),
        (VectorFormat(target, 4, 4), ".4s"),
    ]:
        for code in (
            assembly(
                kernels.stage, format, 8, "factored", True, kernels.StageVariant(out_of_place=True)
            ),
            assembly(kernels.outer_stage, format, 5, "table", False, "packed"),
            assembly(kernels.outer_stage, format, 31, "none", True, "hermitian"),
            assembly(
                leaf.leaf, format, leaf.RegisterLeaf(*[format.lanes] * 3), "factored", "convolve"
            ),
            assembly(buffered_leaf._transpose_lines, format, "factored", True, False),
            assembly(dense.sum_rows, format, 3, 4, "complex", "many"),
            assembly(dense.sum_rows, format, 1, 2, "omitting", "few"),
            assembly(dense.sum_rows, format, 3, 2, "real", (3, 3, format.real_bytes)),
            assembly(box_down.box_down, format, 4),
            assembly(box_along.box_along, format, 4, 5),
            assembly(dot_products.dot_rows, format, 2, True, True, 1),
        ):
            assert "fmla" in code
            assert register in code
            assert "dmb" not in code  # Fences constrain LLVM, and emit no barrier.
    assert "rev" in assembly(
        conversion.converter, target, (np.dtype(">i2"), np.dtype("c8")), "nonfinite_to_zero"
    )
    assert "fmla" not in assembly(sparse.sum_sparse, VectorFormat(target, 8, 2), 3, 4, -1)
    for loops in (driver.descend, windows.aim_frames, windows.copy_runs):
        assert "ret" in assembly(loops, target)


WITHOUT_A_COMPILER = """
import sys, warnings
sys.modules["llvmlite"] = None
import pac_array
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    assert pac_array.convolve([1, 2], [1, 1]).tolist() == [1, 3, 2]
    assert pac_array.Convolver([1.0, 2.0], 9).plan.engine == "portable"
assert len(caught) == 1 and "simd engine could not start" in str(caught[0].message)
try:
    pac_array.convolve([1, 2], [1, 1], engine="simd")
except RuntimeError as error:
    print(error)
"""


def test_auto_warns_once_and_falls_back_when_the_compiler_cannot_start():
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_A_COMPILER], text=True)
    assert "engine='simd' could not start" in output


@pytest.mark.parametrize("reported", [{}, {"sve": False}, {"sve": True}])
@pytest.mark.parametrize("cpu", ["neoverse-v1", "neoverse-v2"])
def test_arm_code_uses_sve_only_if_the_host_reports_it(monkeypatch, cpu, reported):
    """The names of these CPUs imply SVE, which a hypervisor or the kernel may switch off."""
    monkeypatch.setattr(binding, "get_process_triple", lambda: "aarch64-unknown-linux-gnu")
    monkeypatch.setattr(binding, "get_host_cpu_name", lambda: cpu)
    features = binding.FeatureMap(neon=True, **reported)
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: features)
    (target,) = host_targets.__wrapped__().values()
    # NEON cannot multiply 64-bit integers, so LLVM takes SVE's `z` registers if it may.
    module = binding.parse_assembly("""
        define <2 x i64> @square(<2 x i64> %x) {
            %y = mul <2 x i64> %x, %x
            ret <2 x i64> %y
        }""")
    assert ("z0.d" in target.machine().emit_assembly(module)) == reported.get("sve", False)
