"""The one style of every plot."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


@contextlib.contextmanager
def figure(path: Path, panels: int = 1, width: float = 4.2, height: float = 3.4) -> Iterator[Any]:
    """Yield a row of panels to draw on. Then style them, add legends and save them to `path`."""
    canvas = Figure((width * panels, height), layout="constrained")
    plots = canvas.subplots(1, panels, squeeze=False)[0]
    yield plots
    for plot in plots:
        plot.grid(alpha=0.25)
        plot.set_axisbelow(True)
        plot.tick_params(which="minor", labelbottom=False)
        plot.spines[["top", "right"]].set_visible(False)
        plot.title.set_fontsize(10)
    entries = [plot.get_legend_handles_labels() for plot in plots]
    style = {"fontsize": 8, "frameon": False}  # Legends go below, where no line can cross them.
    if all(labels == entries[0][1] for _, labels in entries):
        columns = min(len(entries[0][1]), int(width * panels / 1.8))
        canvas.legend(*entries[0], loc="outside lower center", ncols=columns, **style)
    else:
        for plot in plots:
            plot.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, **style)
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=100)
