import os

import pytest
from hypothesis import HealthCheck, settings

import pac_array
from pac_array._engines.simd.target import forced_target, host_targets
from tests.backends import MAKERS, open_backend
from tests.checker import REFERENCE, SIMD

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
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")  # It compiles sooner.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Leave a GPU's memory to CuPy.


@pytest.fixture(params=MAKERS)
def backend(request):
    """Every library and device, with each engine that serves it."""
    with open_backend(request.param) as opened:
        yield opened


@pytest.fixture(params=[SIMD, REFERENCE], ids=["simd", "portable"])
def host(request):
    """Each engine on NumPy arrays."""
    return request.param


@pytest.fixture(params=host_targets())
def build(request):
    """The simd engine at each vector width that this CPU can run."""
    pac_array.clear_caches()
    with forced_target(host_targets()[request.param]):
        yield SIMD
    pac_array.clear_caches()
