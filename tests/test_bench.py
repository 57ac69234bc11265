"""The benchmarks run at tiny sizes, where each still checks its results. No time is asserted."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bench.__main__ import SUITES
from bench.timing import race
from tests.support.backends import has_gpu
from tests.support.needs import OPTIONAL, require


def bench(*arguments, folder):
    """Run `python -m <arguments> --quick`, with its results written to `folder`."""
    require(*OPTIONAL - {"cuda"})
    command = [sys.executable, "-m", *arguments, "--quick", "--output", folder]
    return subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])


@pytest.mark.parametrize("suites", [[n for n in SUITES if n != "cluster"], ["cluster"]], ids=len)
def test_every_suite(tmp_path, suites):
    done = bench("bench", *suites, folder=tmp_path)
    assert done.returncode == 0, done.stderr
    for suite in suites:
        record = json.loads((tmp_path / f"{suite}.json").read_text())
        assert record["rows"]
        assert record["cpu"]
        assert "numpy" in record["versions"]


@pytest.mark.parametrize(
    "options",
    [
        "--backend numpy --reference",
        "--backend numpy --engine portable --radix 8",
        "--backend torch --radix 4 --sizes 2^8 2^40 --reference",
        "--backend jax --engine portable --radix 4 --sizes 16x4",
        *["--backend cupy"] * has_gpu(),
    ],
)
def test_the_device_benchmark(tmp_path, options):
    done = bench("bench.device", *options.split(), folder=tmp_path)
    assert done.returncode == 0, done.stderr
    assert ("skipped 2^40" in done.stdout) == ("2^40" in options)
    assert ("standard (ms)" in done.stdout) != ("--sizes" in options)
    assert ("standard reference (ms)" in done.stdout) == ("--reference" in options)
    assert all(
        row["standard"] > 0 for row in json.loads((tmp_path / "device.json").read_text())["rows"]
    )
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "gains.png",
        "parts.png",
        "roofline.png",
    }


@pytest.mark.parametrize("backend", ["numpy", "cupy", "torch", "jax"])
def test_a_missing_gpu_is_one_line(tmp_path, backend):
    done = bench("bench.device", "--backend", backend, "--device", "gpu:99", folder=tmp_path)
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1
    assert "GPU" in done.stderr


def test_a_wrong_result_is_never_timed():
    right, wrong = (lambda: np.ones(3)), (lambda: np.zeros(3))
    assert list(race({"ours": right, "peer": wrong}, 0, right())) == ["ours"]
    with pytest.raises(SystemExit, match="wrong result"):
        race({"ours": wrong, "peer": right}, 0, right())
