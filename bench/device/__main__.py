"""The command line of the device benchmark."""

import argparse
import math
import os
import sys
from pathlib import Path

PAPER = {
    "1-D": [(2**k,) for k in range(12, 25, 2)],
    "2-D": [(2**k,) * 2 for k in range(6, 13, 2)],
    "3-D": [(2**k,) * 3 for k in (4, 6, 7, 8)],
    "anisotropic": [(2**16, 2), (2**20, 2), (2**20, 2, 2)],
}
QUICK = {"1-D": [(64,), (256,)], "2-D": [(8, 8)], "3-D": [(8, 8, 8)], "anisotropic": [(64, 2)]}
# Shapes with the taps of a real filter along each axis, or None for a circular convolution.
CALLS = [
    *((shape, None) for shape in [(2**16,), (2**20,), (2**22,), (1024, 1024), (128,) * 3]),
    *[((10**6,), 255), ((10**6,), 10**6), ((2000, 2000), 3), ((2000, 2000), 31), ((128,) * 3, 9)],
]
QUICK_CALLS = [((64,), None), ((9, 8), 3)]
# The inputs, results and spectra of all runners are in memory at once. They make ARRAYS arrays,
# plus ARRAYS_PER_RADIX for each radix.
ARRAYS = 10
ARRAYS_PER_RADIX = 5


def shape(text: str) -> tuple[int, ...]:
    """Read a shape such as 2^20x2."""
    sides = [side.partition("^") for side in text.split("x")]
    lengths = tuple(int(base) ** int(power or 1) for base, _, power in sides)
    if any(n < 2 or n.bit_count() > 1 for n in lengths):
        raise argparse.ArgumentTypeError(f"{text} has a side that is no power of two")
    return lengths


def is_powers_of(radix: int, sides: tuple[int, ...]) -> bool:
    """Return whether every side is a power of `radix`. The sides must be powers of two."""
    return all(math.log2(side) % math.log2(radix) == 0 for side in sides)


def device(text: str) -> int | None:
    """Read gpu or gpu:1 as the number of a GPU, and cpu as None. ``cuda`` means ``gpu``."""
    kind, _, number = text.partition(":")
    if kind not in ("cpu", "gpu", "cuda"):
        raise argparse.ArgumentTypeError(f"{text} is not cpu, gpu or gpu:<number>")
    return None if kind == "cpu" else int(number or 0)


def parse() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        "python -m bench.device", description="Permutation-avoiding against standard convolution."
    )
    parser.add_argument("--backend", choices=["numpy", "cupy", "torch", "jax"], default="numpy")
    parser.add_argument("--device", type=device, default=argparse.SUPPRESS, help="cpu or gpu[:n]")
    parser.add_argument("--engine", choices=["auto", "simd", "cuda", "portable"], default="auto")
    parser.add_argument("--radix", type=int, nargs="+", choices=[2, 4, 8], default=[2, 4, 8])
    parser.add_argument("--sizes", type=shape, nargs="+", help="such as 2^20 1024x1024")
    parser.add_argument("--dtype", choices=["complex64", "complex128"], default="complex128")
    parser.add_argument("--reference", action="store_true", help="time pac_array.reference too")
    parser.add_argument("--quick", action="store_true", help="tiny sizes and three rounds")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    arguments = parser.parse_args()
    vars(arguments).setdefault("device", 0 if arguments.backend == "cupy" else None)
    return arguments


def main() -> None:
    """Run the experiments, print their tables and draw their plots."""
    arguments = parse()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    # CPU affinity is the only way to keep JAX to one core.
    if arguments.device is None and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    import numpy as np

    from bench.device import experiments, figures
    from bench.device.backends import BACKENDS, NoDeviceError
    from bench.report import Run, progress, publish, size
    from pac_array._core.engines import choose_engine

    try:
        backend = BACKENDS[arguments.backend](arguments.device, arguments.engine)
        engine = choose_engine(arguments.engine, backend.send(np.zeros(1)), arguments.dtype)
    except (ImportError, NoDeviceError, RuntimeError, ValueError) as error:
        sys.exit(f"cannot run on {arguments.backend}: {error}")

    run = Run(arguments.quick, arguments.output)
    radices = arguments.radix
    bench = experiments.Bench(backend, engine, arguments.dtype, run.seconds / 2)
    families = {"chosen": arguments.sizes} if arguments.sizes else QUICK if run.quick else PAPER
    itemsize = np.dtype(arguments.dtype).itemsize
    groups = {}
    reference_rows = []
    for family, sides in progress([(f, s) for f in families for s in families[f]], "device"):
        if (
            math.prod(sides) * itemsize * (ARRAYS + ARRAYS_PER_RADIX * len(radices))
            > backend.free_bytes
        ):
            print(f"skipped {size(sides)}: it does not fit in memory")
            continue
        groups.setdefault(family, []).extend(experiments.compare(bench, sides, radices))
        for radix in radices:
            if arguments.reference and is_powers_of(radix, sides):
                reference_rows.append(experiments.against_reference(bench, sides, radix))
    if not groups:
        sys.exit("no size fits in memory")

    setting = f"{backend.name}, {engine} engine, {arguments.dtype}"
    rows = [row for family in groups.values() for row in family]
    publish(run, "device", rows, f"{setting}, prepared; each time over that of pac")
    if reference_rows:
        publish(run, "reference", reference_rows, f"{setting}, one call")
    elif arguments.reference:
        print("skipped the reference: no shape has sides that are powers of a chosen radix")
    if not arguments.sizes:
        calls = progress(QUICK_CALLS if run.quick else CALLS, "calls")
        timed = [experiments.as_called(bench, *call) for call in calls]
        publish(run, "calls", timed, f"{setting}, prepared, planned as for a user")
    prime_factor_row = experiments.prime_factor(bench, 12 if run.quick else 256 * 81 * 25)
    publish(run, "prime-factor", [prime_factor_row], f"{setting}, one call")
    bandwidth, peak = experiments.roofs(bench, *((64, 8) if run.quick else (2**24, 1024)))
    publish(run, "roofs", [{"GB/s": bandwidth / 1e9, "GFLOP/s": peak / 1e9}], setting)
    figures.draw_gains(run.output / "gains.png", groups, radices)
    figures.draw_parts(run.output / "parts.png", groups, radices[len(radices) // 2])
    figures.draw_roofline(
        run.output / "roofline.png", groups.get("1-D", rows), itemsize, bandwidth, peak
    )


if __name__ == "__main__":
    main()
