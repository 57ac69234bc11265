"""Sums over channels and selected outputs: against torch, and against our own plain calls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from bench.plots import figure
from bench.report import Ratio, Row, Run, against_peers, progress, publish, size
from bench.timing import Runner, is_right, race, random
from pac_array import convolve, correlate, nn

# With more padding than this, torch's direct sum can be 200 times slower than on a padded copy.
TORCH_MARGIN = 3


class Layer(NamedTuple):
    """A float32 layer with as many output channels as input channels, padded to keep its size."""

    batch: int
    channels: int
    sides: tuple[int, ...]
    taps: int

    def tensors(self) -> tuple[Any, Any]:
        """Return a random input and weight."""
        import torch

        weight = self.channels, self.channels, *[self.taps] * len(self.sides)
        shapes = (self.batch, self.channels, *self.sides), weight
        x, h = (torch.from_numpy(random(shape, "float32", n)) for n, shape in enumerate(shapes))
        return x, h

    def ways(self) -> dict[str, Callable[[Any, Any], Any]]:
        """Return three functions of (x, h): ours, torch's direct sum, and torch's FFT."""
        import torch

        name = f"conv{len(self.sides)}d"
        margin = self.taps // 2
        lengths = [next_fast_len(n + margin, real=True) for n in self.sides]
        axes = range(2, 2 + len(lengths))
        crop = [slice(margin, margin + n) for n in self.sides]

        def by_transforms(x: Any, h: Any) -> Any:
            spectra = (torch.fft.rfftn(a, lengths, tuple(axes)) for a in (x, h.flip(*axes)))
            product = torch.einsum("bi...,oi...->bo...", *spectra)
            return torch.fft.irfftn(product, lengths, tuple(axes))[(..., *crop)]

        def directly(x: Any, h: Any) -> Any:
            convolve = getattr(torch.nn.functional, name)
            if margin <= TORCH_MARGIN:
                return convolve(x, h, padding=margin)
            return convolve(torch.nn.functional.pad(x, [margin] * 2 * len(axes)), h)

        return {
            "ours": lambda x, h: getattr(nn, name)(x, h, padding=margin),
            "torch": directly,
            "torch.fft": by_transforms,
        }


SIGNALS = Layer(8, 16, (16384,), 257)
IMAGES = Layer(4, 16, (256, 256), 31)


def _times(layer: Layer, seconds: float, backward: bool = False) -> dict[str, float]:
    """Check and race the three ways to run a layer, with its gradients too if `backward`."""
    import torch

    inputs = [tensor.requires_grad_(backward) for tensor in layer.tensors()]
    y_gradient = torch.from_numpy(random(tuple(inputs[0].shape), "float32", 2))

    def runner(way: Callable[[Any, Any], Any]) -> Runner:
        if backward:
            return lambda: torch.autograd.grad(way(*inputs), inputs, y_gradient)
        return lambda: [way(*inputs)]

    runners = {name: runner(way) for name, way in layer.ways().items()}
    for name in ("torch", "torch.fft"):
        for ours, theirs in zip(runners["ours"](), runners[name](), strict=True):
            if not is_right(ours.numpy(), theirs.numpy()):
                raise SystemExit(f"ours and {name} disagree, so nothing is timed")
    return race(runners, seconds)


def _label(layer: Layer) -> Row:
    shape = f"{layer.batch} x {layer.channels} x {size(layer.sides)}"
    return {"input": shape, "taps": size((layer.taps,) * len(layer.sides))}


def layers(run: Run) -> None:
    """Race `pac_array.nn` against torch's direct sum and FFT, and plot where it starts to win."""
    import torch

    torch.set_num_threads(1)
    signals, images = (
        (Layer(2, 3, (300,), 9), Layer(1, 2, (20, 20), 5)) if run.quick else (SIGNALS, IMAGES)
    )
    cases = [(layer, backward) for layer in (signals, images) for backward in (False, True)]
    rows = [
        _label(layer)
        | {"pass": "both" if backward else "forward"}
        | against_peers(_times(layer, run.seconds, backward))
        for layer, backward in progress(cases, "layers")
    ]
    publish(run, "layers", rows, "float32, one thread; each peer's time over ours")

    sweeps = {
        signals: [3, 5, 9, 17, 33, 65, 129],
        Layer(8, 128, (2048,), 0): [3, 5, 9, 17, 33, 65, 129],
        images: [3, 5, 7, 9, 11, 15],
        Layer(8, 64, (56, 56), 0): [3, 5, 7, 9, 11, 15],
    }
    if run.quick:
        sweeps = {signals: [3], images: [3]}
    rows = []
    with figure(run.output / "crossover.png", 2) as plots:
        for layer, counts in sweeps.items():
            cases = [layer._replace(taps=taps) for taps in counts]
            layer_rows = [
                _label(case) | against_peers(_times(case, run.seconds / 2))
                for case in progress(cases, "crossover")
            ]
            plot = plots[len(layer.sides) - 1]
            rows = rows + layer_rows
            plot.loglog(
                counts,
                [row["fastest peer"] for row in layer_rows],
                "o-",
                label=layer_rows[0]["input"],
            )
            plot.set(
                title=f"conv{len(layer.sides)}d",
                xlabel="taps along each axis",
                ylabel="torch's best time over ours",
            )
            plot.set_xticks(counts, map(str, counts))
            plot.axhline(1, color="black", linewidth=0.8)
    publish(run, "crossover", rows, "forward, float32, one thread; each peer's time over ours")


def selected(run: Run) -> None:
    """Each job against the plain call that a user would otherwise make."""
    n = 2000 if run.quick else 10**6
    rows = []

    def add(job: str, ours: Runner, plain: Runner, expected: Any, against: str) -> None:
        """Check `ours`, race it against `plain`, and add a row. `against` describes `plain`.

        For an integer result, `expected` holds only one output in every n // 20.
        """
        result = ours()
        exact = result.dtype.kind == "i"
        if not (
            np.array_equal(result[:: n // 20], expected) if exact else is_right(result, expected)
        ):
            raise SystemExit(f"{job} gave a wrong result, so nothing is timed")
        times = race({"ours": ours, "plain": plain}, run.seconds)
        ratio = Ratio(times["plain"] / times["ours"])
        rows.append(
            {"job": job, "ours (ms)": 1e3 * times["ours"], "plain call": against, "ratio": ratio}
        )

    a = random(n, "float64")
    b = random(n, "float64", 1)
    lags = np.s_[n - 101 : n + 100]
    add(
        f"201 lags of two float64 signals of {n:,}",
        lambda: correlate(a, b, select=lags, workers=1),
        lambda: correlate(a, b, workers=1),
        correlate(a, b)[lags],
        "all lags",
    )
    for dtype, stride, count in [
        ("float64", 8, 161),
        ("float32", 8, 161),
        ("float32", 2, 41),
        ("float64", 4, 4001),
    ]:
        x, h = random(2 * n, dtype), random(count, dtype, 1)
        add(
            f"1 in {stride} outputs of {2 * n:,} by {count:,}, {dtype}",
            lambda x=x, h=h, stride=stride: convolve(x, h, select=np.s_[::stride], workers=1),
            lambda x=x, h=h: convolve(x, h, workers=1),
            convolve(x, h)[::stride],
            "all outputs",
        )
    x = random(n // 5, "complex64")
    bank = random((64, 1001), "complex64", 1)
    copies = np.broadcast_to(x, (64, x.size))
    add(
        f"one complex64 signal of {x.size:,} by 64 filters of 1,001",
        lambda: convolve(x, bank, axes=-1, workers=1),
        lambda: convolve(copies, bank, axes=-1, workers=1),
        convolve(copies, bank, axes=-1),
        "x transformed for each filter",
    )
    i, j = np.random.default_rng(0).integers(-(2**20) + 1, 2**20, (2, n))
    spots = range(0, 2 * n - 1, n // 20)
    add(
        f"20-bit integers, {n:,} by {n:,}",
        lambda: convolve(i, j, workers=1),
        lambda: convolve(a, b, workers=1),
        [i[max(k - n + 1, 0) : k + 1] @ j[max(k - n + 1, 0) : k + 1][::-1] for k in spots],
        "float64",
    )
    publish(run, "selected", rows, "one thread; the plain call's time over ours")
