"""The one style of every plot."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


@contextlib.contextmanager
def figure(path: Path, panels: int = 1, width: float = 4.2, height: float = 3.4) -> Iterator[Any]:
    """Give a row of panels to draw on, and save them."""
    canvas = Figure((width * panels, height), layout="constrained")
    plots = canvas.subplots(1, panels, squeeze=False)[0]
    yield plots
    for plot in plots:
        plot.grid(alpha=0.25)
        plot.set_axisbelow(True)
        plot.tick_params(which="minor", labelbottom=False)
        plot.spines[["top", "right"]].set_visible(False)
        plot.title.set_fontsize(10)
        if plot.get_legend_handles_labels()[0]:
            plot.legend(fontsize=8, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=100)
