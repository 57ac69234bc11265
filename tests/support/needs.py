"""What some tests need beyond the `test` extra. Without it they are skipped, with a reason.

With PAC_ARRAY_SKIP_NOTHING=1, as in CI, any skip is a failure. This module is a pytest plugin.
"""

import importlib
import importlib.machinery
import os
import shutil
import sys

import numpy as np
import pytest

OPTIONAL = {
    *("astropy", "cuda", "cupy", "cv2", "dask", "distributed", "jax", "matplotlib", "skimage"),
    *("torch", "tqdm", "xarray", "zarr"),
}

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
long_double = pytest.mark.skipif(
    np.finfo(np.longdouble).bits == 64, reason="needs a long double that is wider than double"
)


def _reason(name):
    return f"needs {name}, which the test-all extra installs"


def require(*names):
    """Skip unless these libraries are there, for a test that imports them in another process."""
    for name in names:
        if not importlib.machinery.PathFinder.find_spec(name):  # Not a stand-in of this process.
            pytest.skip(_reason(name))


def require_emulator():
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the CUDA emulator needs Linux and g++")


class Lazy:
    """A module that is imported when a test uses it, so that the others in its file can run."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith(("_", "pytest")):  # Collection looks at every global.
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


da, dask, jax, torch = map(Lazy, ["dask.array", "dask", "jax", "torch"])


def _skip_if_optional(error):
    if isinstance(error, ModuleNotFoundError) and error.name in OPTIONAL:
        pytest.skip(_reason(error.name), allow_module_level=True)


class _Module(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            _skip_if_optional(error.__cause__)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return _Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except ModuleNotFoundError as error:
        _skip_if_optional(error)
        raise


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("PAC_ARRAY_SKIP_NOTHING"):
        report.outcome, report.longrepr = "failed", f"nothing may be skipped: {report.longrepr[2]}"
    return report


pytest_runtest_setup, pytest_make_collect_report = pytest_runtest_call, pytest_runtest_makereport
