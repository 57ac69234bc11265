"""Progress on the terminal, Markdown tables, and JSON that names the machine."""

import importlib.metadata
import json
import platform
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

import pac_array
from bench.timing import geometric_mean
from pac_array._engines.simd.jit.target import current_target

T = TypeVar("T")
Row = dict[str, Any]

PACKAGES = (
    *("numpy", "llvmlite", "scipy", "pyfftw", "ducc0", "mkl", "mkl_fft", "opencv-python-headless"),
    *("torch", "jax", "cupy-cuda12x", "cupy-cuda13x", "dask", "pedalboard"),
)


@dataclass(frozen=True)
class Run:
    """The options that every suite takes."""

    quick: bool
    output: Path
    seed: int = 0

    @property
    def seconds(self) -> float:
        """How long to race on each row."""
        return 0.0 if self.quick else 2.0


class Ratio(float):
    """One time divided by another. It prints with a multiplication sign, unlike a time."""

    def __str__(self) -> str:
        decimals = (self < 9.995) + (self < 99.95)
        return f"{self:.{decimals}f}\N{MULTIPLICATION SIGN}"


def over(times: Mapping[str, float], base: str) -> dict[str, Ratio]:
    """Return each time divided by `times[base]`, leaving out `base` itself."""
    return {name: Ratio(seconds / times[base]) for name, seconds in times.items() if name != base}


def progress(items: Iterable[T], name: str) -> Iterable[T]:
    """Show a progress bar over the rows of a suite."""
    return tqdm(list(items), desc=name, leave=False, ncols=80)


def cpu_name() -> str:
    """Return the CPU's model."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def machine() -> dict[str, Any]:
    """Describe the CPU and the versions in use."""
    versions = {"python": platform.python_version(), "pac_array": pac_array.__version__}
    for name in PACKAGES:
        if next(iter(importlib.metadata.distributions(name=name)), None):
            versions[name] = importlib.metadata.version(name)
    target = current_target()
    return {"cpu": cpu_name(), "core": target.cpu, "vectors": target.name, "versions": versions}


def size(shape: int | Sequence[int]) -> str:
    """Write a shape the short way: 2^20, 1024^2, 2^20 x 2."""
    shape = (shape,) if isinstance(shape, int) else tuple(shape)
    if len(shape) > 1 and len(set(shape)) == 1:
        return f"{shape[0]}^{len(shape)}"
    return " x ".join(
        f"2^{n.bit_length() - 1}" if n >= 4096 and n.bit_count() == 1 else f"{n:,}" for n in shape
    )


def against_peers(times: Mapping[str, float]) -> Row:
    """Return the cells of a row: our time, each peer's time over ours, and the lowest ratio."""
    ratios = over(times, "ours")
    best = min(ratio for name, ratio in ratios.items() if not name.startswith("copy"))
    return {"ours (ms)": 1e3 * times["ours"], **ratios, "fastest peer": best}


def _cell(value: Any) -> str:
    if isinstance(value, float) and not isinstance(value, Ratio):
        return f"{value:.0f}" if 1000 <= value < 1e7 else f"{value:.3g}"
    return "" if value is None else str(value)


def table(rows: Sequence[Row]) -> str:
    """Return the rows as a Markdown table."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    columns.sort(key=lambda column: column == "fastest peer")
    lines = [
        columns,
        ["---"] * len(columns),
        *([_cell(row.get(c)) for c in columns] for row in rows),
    ]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def publish(run: Run, name: str, rows: Sequence[Row], note: str, show: bool = True) -> None:
    """Print the rows, and write them to ``<output>/<name>.json``."""
    print(f"\n{name}: {note}" + (f"\n\n{table(rows)}" if show else ""))
    ratios = [row["fastest peer"] for row in rows if "fastest peer" in row]
    if ratios:
        print(f"\ngeometric mean {Ratio(geometric_mean(ratios))}, lowest {Ratio(min(ratios))}")
    run.output.mkdir(parents=True, exist_ok=True)
    record = {"suite": name, "note": note, "quick": run.quick, **machine(), "rows": list(rows)}
    (run.output / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
