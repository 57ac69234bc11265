"""Hypothesis profiles, a temporary kernel cache, and the fixtures that choose an engine."""

import os
import tempfile

import pytest
from hypothesis import HealthCheck, settings

import pac_array
from pac_array._api.operators import stream_routes
from pac_array._core.engines import engine
from pac_array._engines.simd.jit.target import forced_target
from tests.support.backends import BUILDS, MAKERS, cupy_backend, open_backend
from tests.support.checker import PORTABLE, SIMD
from tests.support.pipelines import pipelines_run  # noqa: F401 - a fixture

settings.register_profile(
    "quick",
    max_examples=100,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "long", settings.get_profile("quick"), max_examples=2000, derandomize=False
)
settings.load_profile("quick")
if "PYTEST_XDIST_WORKER" not in os.environ:  # Child processes inherit this kernel cache.
    _kernels = tempfile.TemporaryDirectory(prefix="pac-array-tests-")
    os.environ["PAC_ARRAY_CACHE_DIR"] = _kernels.name
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")  # Compile faster.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Leave a GPU's memory to CuPy.


@pytest.fixture(params=MAKERS)
def backend(request):
    """Every library and device, with each engine that serves it."""
    with open_backend(request.param) as opened:
        yield opened


@pytest.fixture(params=[SIMD, PORTABLE], ids=["simd", "portable"])
def host(request):
    """Each engine on NumPy arrays."""
    return request.param


@pytest.fixture(params=["simd", "portable", "cuda"])
def each_engine(request):
    """Each engine once. Without a GPU, `cuda` is emulated."""
    return {"simd": SIMD, "portable": PORTABLE}.get(request.param) or cupy_backend("cuda")


@pytest.fixture(params=["compiled", "arrays"])
def stream_route(request, monkeypatch):
    """Each route of a stream of NumPy floats. The portable engine has no compiled stream."""
    if request.param == "arrays":
        monkeypatch.setattr(stream_routes, "engine", lambda name: engine("portable"))
    return request.param


@pytest.fixture(params=BUILDS)
def build(request):
    """The simd engine at each vector width."""
    pac_array.clear_caches()
    with forced_target(BUILDS[request.param]):
        yield SIMD
    pac_array.clear_caches()
