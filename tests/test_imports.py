"""What `import pac_array` loads, and what it leaves for later."""

import subprocess
import sys

import pytest

import pac_array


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
