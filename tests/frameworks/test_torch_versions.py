"""A torch that takes eager calls, but is too old to put them into a graph."""

import subprocess
import sys

from tests.support.needs import require

TOO_OLD_FOR_GRAPHS = """
import pytest, torch
from pac_array import convolve
from pac_array._arrays import versions

if torch.__version__ >= versions.OLDEST_TORCH_FOR_GRAPHS:  # `ci/platforms.sh` has a real old one.
    versions.OLDEST_TORCH_FOR_GRAPHS = (99, 0)
major, minor = versions.OLDEST_TORCH_FOR_GRAPHS

class Module(torch.nn.Module):
    def forward(self, x):
        return convolve(x, x)

x = torch.ones(2)
for attempt in 2 * [
    lambda: torch.compile(Module(), backend="eager")(x),
    lambda: torch.compile(Module(), backend="eager", fullgraph=True)(x),
    lambda: torch.export.export(Module(), (x,)),
    lambda: __import__("pac_array.torch"),
]:
    torch.compiler.reset()
    with pytest.raises(RuntimeError, match=f"needs torch {major}.{minor} or later"):
        attempt()
assert convolve(x, x).tolist() == [1, 2, 1]
"""


def test_every_attempt_at_a_graph_names_the_version_that_it_needs():
    require("torch")
    subprocess.run([sys.executable, "-c", TOO_OLD_FOR_GRAPHS], check=True)
