"""What `import pac_array` loads, and what it leaves for later, and what other imports do to it."""

import subprocess
import sys

import pytest

import pac_array
from pac_array._arrays import versions
from tests.support.needs import require


def modules_after(code):
    command = [sys.executable, "-c", f"import sys, pac_array; {code}; print(*sys.modules)"]
    return set(subprocess.check_output(command, text=True).split())


def test_the_public_modules_are_attributes_of_the_package_and_import_no_peer():
    names = ["ndimage", "nn", "reference", "signal"]
    loaded = modules_after(
        f"assert set({names}) <= set(dir(pac_array)); [getattr(pac_array, n) for n in {names}]"
    )
    assert {f"pac_array.{name}" for name in names} <= loaded
    assert not {"torch", "scipy"} & loaded


def test_a_small_convolution_loads_no_image_filters_no_cuda_and_no_thread_pool():
    loaded = modules_after("pac_array.convolve([1.0, 2.0], [3.0])")
    assert "pac_array._engines.simd.executor" in loaded
    assert not {"pac_array._ndimage", "pac_array._engines.cuda", "concurrent.futures"} & loaded


def test_an_unknown_attribute_is_an_attribute_error():
    with pytest.raises(AttributeError, match="has no attribute 'fourier'"):
        _ = pac_array.fourier


# These stand for torch 1.13 and 2.2 and for JAX 0.4, none of which has our tests for tracing.
OLD_LIBRARIES = {
    "torch 1.13": "pose('torch', '1.13.1+cu117', Tensor=Foreign)",
    "torch 2.2": "pose('torch', '2.2.2', Tensor=Foreign, compiler=types.ModuleType('compiler'))",
    "jax 0.4": "pose('jax', '0.4.30', Array=Foreign, core=types.SimpleNamespace(Tracer=Foreign))",
}

POSE = """
import sys, types

class Foreign:
    shape, ndim, dtype = (3,), 1, "float32"

    def __array_namespace__(self, api_version=None):
        raise AssertionError("the version must be checked first")

def pose(name, version, **attributes):
    sys.modules[name] = types.ModuleType(name)
    vars(sys.modules[name]).update(attributes, __version__=version)
"""

NUMPY_CALLS = """
import pickle
import numpy as np
import pac_array as pac

x, h, y = [1.0, 2.0, 3.0, 4.0], [2.0, 1.0], [2.0, 5.0, 8.0, 11.0, 4.0]
circular, fft = pac.Convolver(h, 4, "circular"), pac.UnorderedFFT(4)
for result, expected in [
    (pac.convolve(x, h), y),
    (pac.correlate(np.ma.array(x), h[::-1], nan_policy="omit")[1:4], y[1:4]),
    (pickle.loads(pickle.dumps(pac.Convolver(h, 4)))(x), y),
    (circular.solve(circular(x).tolist()), x),
    (pac.StreamingConvolver(h, 2).process(x), y[:4]),
    (fft.inverse(fft.forward(x)), x),
    (pac.ifftn(pac.fftn(x)), x),
    (pac.signal.fftconvolve(x, h), y),
    (pac.ndimage.correlate1d(x, h[::-1], mode="constant"), y[:4]),
    (pac.nn.conv1d(np.array([[x]]), np.array([[h[::-1]]]), np.zeros(1))[0, 0], y[1:4]),
]:
    np.testing.assert_allclose(result, expected, atol=1e-12)
"""


def run(*parts):
    return subprocess.run([sys.executable, "-c", "\n".join(parts)], capture_output=True, text=True)


@pytest.mark.parametrize("library", OLD_LIBRARIES)
def test_an_old_library_that_is_merely_imported_changes_nothing(library):
    process = run(POSE, OLD_LIBRARIES[library], NUMPY_CALLS)
    assert process.returncode == 0, process.stderr


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_the_installed_library_changes_nothing_when_merely_imported(name):
    """`ci/platforms.sh` also runs this with versions that are too old."""
    require(name)
    process = run(f"import {name}", NUMPY_CALLS)
    assert process.returncode == 0, process.stderr


@pytest.mark.parametrize("library", OLD_LIBRARIES)
def test_the_arrays_of_an_old_library_are_refused_by_name(library):
    name, _ = library.split()
    major, minor = versions.OLDEST[name]
    process = run(POSE, OLD_LIBRARIES[library], "import pac_array; pac_array.fftn(Foreign())")
    message = process.stderr.splitlines()[-1]
    assert f"needs {name} {major}.{minor} or later" in message
    assert f"this is {library}" in message
