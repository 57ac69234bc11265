"""The fixture that the tests of `ndimage` share."""

import pytest

import pac_array
from pac_array._engines.simd.runtime import calls
from pac_array._ndimage import images
from pac_array._planner import pipelines


@pytest.fixture
def small_bands(monkeypatch):
    """Plan small arrays with no shape bucket, in many bands and on several threads."""
    monkeypatch.setattr(images, "MAX_BUCKETED_SIZE", 0)
    monkeypatch.setattr(pipelines, "BAND_BYTES", 3000)
    monkeypatch.setattr(calls, "THREAD_NANOSECONDS", 20_000)
    pac_array.clear_caches()
    yield
    pac_array.clear_caches()
