"""Seeing which pipelines of passes a call runs."""

import numpy as np
import pytest

import pac_array
from pac_array._engines.simd.pipelines import SimdPipeline
from pac_array._engines.simd.runtime import calls
from pac_array._planner import pipelines
from pac_array._separable import structure
from tests.support.checker import BOUNDARIES, MODES

WINDOWS = [
    *({"mode": mode} for mode in MODES),
    *({"boundary": boundary} for boundary in BOUNDARIES[1:]),
    {"mode": "same", "fill_value": 2},
    {"select": np.s_[3:-20]},
    {"select": np.s_[:, 40:55], "boundary": "wrap"},
]


@pytest.fixture
def pipelines_run(monkeypatch):
    """The ways of summing of each chain that runs. They pay at any size, in many bands."""
    seen, run = [], SimdPipeline.run

    def spy(self, *arguments):
        seen.append([one.kind for one in self._pipeline.passes])
        return run(self, *arguments)

    monkeypatch.setattr(SimdPipeline, "run", spy)
    monkeypatch.setattr(structure, "LEAD_NANOSECONDS", -np.inf)
    monkeypatch.setattr(structure, "TAP_NANOSECONDS", 0)
    monkeypatch.setattr(pipelines, "BAND_BYTES", 4000)
    monkeypatch.setattr(calls, "THREAD_NANOSECONDS", 5000)
    pac_array.clear_caches()
    yield seen
    pac_array.clear_caches()
