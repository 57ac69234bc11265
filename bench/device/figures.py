"""The plots of the experiments. `groups` holds the rows of each family of shapes."""

from pathlib import Path

import numpy as np

from bench.device.experiments import OPERATIONS, modelled
from bench.plots import figure
from bench.report import Row

Groups = dict[str, list[Row]]


def _series(rows: list[Row], radix: int, column: str) -> list[list[float]]:
    """Return the sizes and the values of `column`, for the rows of one radix."""
    return [[row[name] for row in rows if row["radix"] == radix] for name in ("points", column)]


def draw_gains(path: Path, groups: Groups, radices: list[int]) -> None:
    """Plot the time of the standard method divided by that of "pac"."""
    with figure(path, len(groups), width=3.1, height=3) as plots:
        top = 1.1 * max(row["standard"] for rows in groups.values() for row in rows)
        for plot, (name, rows) in zip(plots, groups.items(), strict=True):
            for radix in radices:
                plot.semilogx(*_series(rows, radix, "standard"), "o-", label=f"radix {radix}")
            plot.axhline(1, color="grey")
            plot.set(title=name, xlabel="points", ylabel="standard / pac", ylim=(0, top))


def draw_parts(path: Path, groups: Groups, radix: int) -> None:
    """Plot the cost of each part of an FFT against its size."""
    titles = {
        "butterflies (ns)": "butterflies, ns per element",
        "permutation (ns)": "permutation, ns per element",
        "its share": "share of the permutation in an FFT",
    }
    with figure(path, len(titles)) as plots:
        for plot, (column, title) in zip(plots, titles.items(), strict=True):
            for name, rows in groups.items():
                plot.semilogx(*_series(rows, radix, column), "o-", label=name)
            plot.set(title=f"{title}, radix {radix}", xlabel="points", ylim=0)


def draw_roofline(
    path: Path, rows: list[Row], itemsize: int, bandwidth: float, peak: float
) -> None:
    """Plot each FFT under this device's roofline, at the intensity of the paper's model."""
    with figure(path, width=6, height=4) as (plot,):
        intensities = np.geomspace(0.1, max(4 * peak / bandwidth, 1), 100)
        label = f"roof: {bandwidth / 1e9:.1f} GB/s, {peak / 1e9:.0f} GFLOP/s"
        plot.loglog(intensities, np.minimum(bandwidth * intensities, peak) / 1e9, "k", label=label)
        for colour, radix in enumerate(OPERATIONS):
            for permuted, marker, name in [(False, "o", "butterflies"), (True, "x", "whole FFT")]:
                if points := [modelled(r, itemsize, permuted) for r in rows if r["radix"] == radix]:
                    x, y = np.transpose(points)
                    plot.plot(x, y / 1e9, f"C{colour}{marker}", label=f"radix {radix}, {name}")
        plot.set(xlabel="operations per byte, by the paper's model", ylabel="GFLOP/s")
