"""A fixture that records the pipelines that a call runs, and options to run them with."""

import numpy as np
import pytest

import pac_array
from pac_array._api.fast_path import CallFamily
from pac_array._engines.simd.pipelines import SimdPipeline
from pac_array._engines.simd.runtime import calls
from pac_array._planner import pipelines
from pac_array._separable import structure
from tests.support.checker import BOUNDARIES, MODES

# Options that cover every mode and boundary, a fill value, and ranges of outputs.
MODE_OPTIONS = [
    *({"mode": mode} for mode in MODES),
    *({"boundary": boundary} for boundary in BOUNDARIES[1:]),
    {"mode": "same", "fill_value": 2},
    {"select": np.s_[3:-20]},
    {"select": np.s_[:, 40:55], "boundary": "wrap"},
]


@pytest.fixture
def pipelines_run(monkeypatch):
    """Yield a list that gains the kinds of the passes of each pipeline that runs.

    The tuning constants are patched so that even small arrays take a pipeline, in many bands and on
    several threads.
    """
    recorded = []
    original_run = SimdPipeline.run

    def spy(self, *arguments):
        recorded.append([pass_.kind for pass_ in self._pipeline.passes])
        return original_run(self, *arguments)

    monkeypatch.setattr(SimdPipeline, "run", spy)
    monkeypatch.setattr(CallFamily, "tiny", None)  # A tiny call is never tested for structure.
    monkeypatch.setattr(structure, "LEAD_NANOSECONDS", -np.inf)
    monkeypatch.setattr(structure, "TAP_NANOSECONDS", 0)
    monkeypatch.setattr(pipelines, "BAND_BYTES", 4000)
    monkeypatch.setattr(calls, "THREAD_NANOSECONDS", 5000)
    pac_array.clear_caches()
    yield recorded
    pac_array.clear_caches()
