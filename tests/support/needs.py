"""Skip a test, with a reason, if it needs more than the `test` extra installs.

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
    *("netCDF4", "pandas", "polars", "pyarrow", "torch", "tqdm", "xarray", "zarr"),
}

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
long_double = pytest.mark.skipif(
    np.finfo(np.longdouble).bits == 64, reason="needs a long double that is wider than double"
)


def _reason(name):
    return f"needs {name}, which the test-all extra installs"


def require(*names):
    """Skip unless these libraries are installed. For tests that import them in another process."""
    for name in names:
        if not importlib.machinery.PathFinder.find_spec(name):  # This ignores emulated modules.
            pytest.skip(_reason(name))


def require_emulator():
    """Skip unless the CUDA emulator can run here."""
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the CUDA emulator needs Linux and g++")


class Lazy:
    """A module that is imported on first use, so that a file's other tests can run without it."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith(("_", "pytest")):  # pytest probes every global for these.
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


da, dask, jax, torch = map(Lazy, ["dask.array", "dask", "jax", "torch"])


def _skip_if_optional(error):
    """Skip if `error` says that an optional library is missing."""
    if isinstance(error, ModuleNotFoundError) and error.name in OPTIONAL:
        pytest.skip(_reason(error.name), allow_module_level=True)


class _Module(pytest.Module):
    """A test module that is skipped if it imports an optional library that is missing."""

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
    """Turn the failed import of an optional library into a skip."""
    try:
        return (yield)
    except ModuleNotFoundError as error:
        _skip_if_optional(error)
        raise
    except pytest.fail.Exception as failure:  # `pytest.warns` fails in place of the error within.
        _skip_if_optional(failure.__context__)
        raise


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Turn a skip into a failure if PAC_ARRAY_SKIP_NOTHING is set."""
    report = yield
    if report.skipped and os.environ.get("PAC_ARRAY_SKIP_NOTHING"):
        report.outcome = "failed"
        report.longrepr = f"nothing may be skipped: {report.longrepr[2]}"
    return report


# The same two hooks also wrap the set-up of fixtures and the collection of modules.
pytest_runtest_setup = pytest_runtest_call
pytest_make_collect_report = pytest_runtest_makereport
