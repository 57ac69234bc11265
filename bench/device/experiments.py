"""The measurements: permutation-avoiding against standard, and the parts of one FFT."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from bench.device.backends import Backend
from bench.limits import multiply_adds
from bench.report import Ratio, Row, size
from bench.timing import is_right, race, random
from pac_array import Convolver, convolve, reference
from pac_array._core.convolution import Convolution
from pac_array._core.engines import engine
from pac_array._frameworks import bridges
from pac_array._math.numbers import coprime_factors
from pac_array._math.ordering import good_order
from pac_array._planner.planner import make_plan
from pac_array._problem import Axis, Operation, Problem, Shape
from pac_array._transforms.unordered import Butterflies

# By radix, the paper's count of real operations in one transform, divided by n log2 n.
OPERATIONS = {2: 5.0, 4: 4.25, 8: 49 / 12}


class Bench(NamedTuple):
    """The backend, engine and dtype of the experiments, and the seconds that each race lasts."""

    backend: Backend
    engine: str
    dtype: str
    seconds: float

    def race(self, calls: dict[str, Callable[[Any], Any]], x: Any, expected: Any = None) -> Row:
        """Time each function of `x`, including the wait for the device. Return seconds by name."""
        finish = self.backend.finish
        runners = {}
        for name, call in calls.items():
            compiled = self.backend.compile(call)
            runners[name] = lambda compiled=compiled: finish(compiled(x))
            result = self.backend.fetch(runners[name]())
            if expected is not None and not is_right(result, expected):
                raise SystemExit(f"{name} gave a wrong result for shape {expected.shape}")
        return race(runners, self.seconds)

    def convolution(self, shape: Shape, method: str, radix: int | None) -> Convolution:
        """Plan a circular convolution."""
        problem = Problem(tuple(Axis(n, n, n) for n in shape), self.dtype, "wrap")
        return Convolution(
            problem, make_plan(problem, engine(self.engine).model(), method, radix=radix)
        )

    def bind(self, convolution: Convolution, like: Any) -> Callable[[Any, Any], Any]:
        """Return `convolution` as a function of x and h, on one thread.

        It takes arrays of the same library as `like`.
        """
        operation = Operation(convolution.problem, self.dtype, self.engine, nan_policy="unchecked")
        bound_call = bridges.bind(operation, convolution, like)
        return lambda x, h: bound_call(x, h, None, 1)

    def bind_step(self, run: Callable[..., Any], option: Any = None) -> Callable[[Any], Any]:
        """Wrap `run`, a method of `Butterflies`, for arrays of any library, on one thread."""

        def apply(x: Any, _: Any) -> Any:
            return run(x, option, 1)

        return lambda x: bridges.bind_linear_map(apply, None, self.dtype, self.engine, x)(x, None)

    def inputs(self, shape: Shape) -> tuple[Any, Any, Any]:
        """Return x and h on the device, and their convolution on the host."""
        x, h = random(shape, self.dtype), random(shape, self.dtype, 1)
        expected = np.fft.ifftn(np.fft.fftn(x) * np.fft.fftn(h))
        return self.backend.send(x), self.backend.send(h), expected


def _unfused(split: Callable[[Any], Any], factor: Any, merge: Callable[[Any], Any], x: Any) -> Any:
    """Convolve in three separate steps: split, multiply by the spectrum `factor`, and merge."""
    spectrum = split(x)
    spectrum *= factor
    return merge(spectrum)


def compare(bench: Bench, shape: Shape, radices: list[int]) -> list[Row]:
    """Time a prepared convolution three ways, and the butterflies and the gather of one FFT.

    "unfused" is the standard method less its permutations, so it shows what they alone cost.
    """
    x, h, expected = bench.inputs(shape)
    fft = bench.backend.fft
    ordered = fft.fftn(h)
    calls = {"peer": lambda x: fft.ifftn(fft.fftn(x) * ordered)}
    parts = {}
    for radix in radices:
        for method in ("pac", "standard"):
            convolution = bench.convolution(shape, method, radix)
            calls[f"{method} {radix}"] = partial(bench.bind(convolution.prepare(h, 1), x), h=h)
        splits = tuple((tiling.axis, tiling.radices) for tiling in convolution.plan.tilings)
        steps = Butterflies(shape, splits, bench.dtype, bench.engine)
        split = bench.bind_step(steps.split)
        merge = bench.bind_step(steps.merge)
        calls[f"unfused {radix}"] = partial(_unfused, split, split(h), merge)
        parts[f"butterflies {radix}"] = split
        parts[f"permutation {radix}"] = bench.bind_step(steps.permute, True)
    times = bench.race(calls, x, expected) | bench.race(parts, x)
    n = math.prod(shape)
    rows = []
    for radix in radices:
        pac, butterflies, gather = (
            times[f"{k} {radix}"] for k in ("pac", "butterflies", "permutation")
        )
        rows.append(
            {
                "shape": size(shape),
                "points": n,
                "radix": radix,
                "pac (ms)": 1e3 * pac,
                **{k: Ratio(times[f"{k} {radix}"] / pac) for k in ("unfused", "standard")},
                "own FFT": Ratio(times["peer"] / pac),
                "butterflies (ns)": 1e9 * butterflies / n,
                "permutation (ns)": 1e9 * gather / n,
                "its share": gather / (gather + butterflies),
            }
        )
    return rows


def against_reference(bench: Bench, shape: Shape, radix: int) -> Row:
    """Time both convolutions of `pac_array.reference`, and the engine. Nothing is prepared."""
    x, h, expected = bench.inputs(shape)
    options = {"engine": bench.engine, "nan_policy": "unchecked", "workers": 1}
    calls = {
        "engine": lambda x: convolve(x, h, "circular", **options),
        "reference": lambda x: reference.convolve(x, h, radix=radix),
        "standard reference": lambda x: reference.standard_convolve(x, h, radix=radix),
    }
    times = bench.race(calls, x, expected)
    return {
        "shape": size(shape),
        "radix": radix,
        **{f"{name} (ms)": 1e3 * seconds for name, seconds in times.items()},
    }


def as_called(bench: Bench, shape: Shape, taps: int | None) -> Row:
    """Time a `Convolver` that plans for itself, its standard method, and the library's own FFT.

    If `taps` is given, the data is real, the mode is "full", and the filter has `taps` taps along
    each axis. Otherwise the convolution is complex and circular.
    """
    backend = bench.backend
    axes = tuple(range(len(shape)))
    dtype = np.finfo(bench.dtype).dtype.name if taps else bench.dtype
    x, h = random(shape, dtype), random((taps,) * len(shape) if taps else shape, dtype, 1)
    full = tuple(n + (taps or 1) - 1 for n in shape)
    padded = [next_fast_len(n, bool(taps)) for n in full]
    crop = tuple(map(slice, full))

    def by_fft(fft: Any, h: Any) -> Callable[[Any], Any]:
        forward, inverse = (fft.rfftn, fft.irfftn) if taps else (fft.fftn, fft.ifftn)
        spectrum = forward(h, padded, axes)
        return lambda x: inverse(forward(x, padded, axes) * spectrum, padded, axes)[crop]

    expected = by_fft(np.fft, h)(x)
    x = backend.send(x)
    h = backend.send(h)
    options = {"engine": bench.engine, "nan_policy": "unchecked", "workers": 1}
    ours, standard = (
        Convolver(h, shape, "full" if taps else "circular", method=method, **options)
        for method in ("auto", "standard")
    )
    calls = {"ours": ours, "standard": standard, backend.fft_name: by_fft(backend.fft, h)}
    times = bench.race(calls, x, expected)
    return {
        "x": f"{size(shape)} {dtype}",
        "h": size(h.shape),
        "method": ours.plan.method,
        **{f"{name} (ms)": 1e3 * seconds for name, seconds in times.items()},
    }


def prime_factor(bench: Bench, n: int) -> Row:
    """Time a circular convolution of length `n` with three, six and no permutations.

    Good's prime-factor map puts x and h on a grid and takes y off it, which is three permutations.
    The standard method adds three more. "pac" in one dimension needs none.
    """
    x, h, expected = bench.inputs((n,))
    factors = coprime_factors(n)
    order, back = map(bench.backend.send, (good_order(factors), np.argsort(good_order(factors))))

    def on_grid(method: str) -> Callable[[Any], Any]:
        convolution = bench.bind(bench.convolution(factors, method, None), x)

        def call(x: Any) -> Any:
            y = convolution(x[order].reshape(factors), h[order].reshape(factors))
            return y.reshape(n)[back]

        return call

    plain = bench.bind(bench.convolution((n,), "pac", None), x)
    calls = {"three": on_grid("pac"), "six": on_grid("standard")}
    times = bench.race({**calls, "no": lambda x: plain(x, h)}, x, expected)
    return {"n": size(factors), **{f"{k} permutations (ms)": 1e3 * t for k, t in times.items()}}


def roofs(bench: Bench, points: int, side: int) -> tuple[float, float]:
    """Return the two limits of the roofline model: bytes a second, and operations a second.

    The bandwidth is that of scaling `points` values in place. The peak rate is that of the core's
    multiply-adds for the simd engine, and otherwise that of squaring a matrix of order `side`.
    """
    data, matrix = (bench.backend.send(random(s, bench.dtype)) for s in (points, (side, side)))

    def scale(array: Any) -> Any:
        array *= -1.0
        return array

    seconds = bench.race({"scale": scale}, data)["scale"]
    bandwidth = 2 * points * np.dtype(bench.dtype).itemsize / seconds
    if bench.engine == "simd":
        peak, operations = multiply_adds(np.finfo(bench.dtype).bits // 8)
        return bandwidth, operations / race({"peak": peak}, bench.seconds)["peak"]
    return bandwidth, 8 * side**3 / bench.race({"product": lambda a: a @ a}, matrix)["product"]


def modelled(row: Row, itemsize: int, permuted: bool) -> tuple[float, float]:
    """Return one FFT's operations a byte by the paper's model, and its operations a second.

    `permuted` includes the permutation, as one more pass over memory.
    """
    bits = math.log2(row["points"])
    operations = OPERATIONS[row["radix"]] * bits
    traffic = 2 * itemsize * (bits / math.log2(row["radix"]) + permuted)
    nanoseconds = row["butterflies (ns)"] + permuted * row["permutation (ns)"]
    return operations / traffic, 1e9 * operations / nanoseconds
