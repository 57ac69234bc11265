"""The command line of the benchmarks."""

import argparse
import importlib
import os
from pathlib import Path

# The module of each suite. The suite is the function of the same name in that module.
SUITES = {
    **dict.fromkeys(["paper", "prepared", "portable"], "circular"),
    "oneshot": "oneshot",
    **dict.fromkeys(["odd", "primes", "layouts"], "shapes"),
    "drawn": "drawn",
    **dict.fromkeys(["auto", "sweep"], "sweeps"),
    **dict.fromkeys(["threads", "memory", "options"], "costs"),
    **dict.fromkeys(["unordered", "algorithms"], "transforms"),
    **dict.fromkeys(["limits", "traffic"], "limits"),
    "examples": "applications",
    **dict.fromkeys(["stream", "deadlines"], "streams"),
    **dict.fromkeys(["missing", "rtol", "summed"], "values"),
    **dict.fromkeys(["layers", "selected"], "sums"),
    **dict.fromkeys(["opencv", "ndimage"], "images"),
    **dict.fromkeys(["tiny", "unseen"], "calls"),
    "fresh": "fresh",
    "frameworks": "frameworks",
    "accuracy": "accuracy",
    "cluster": "cluster",
}


def main() -> None:
    """Run the suites named on the command line."""
    parser = argparse.ArgumentParser("python -m bench", description="Race pac_array and its peers.")
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="suite",
        help=f"all, or of: {', '.join(SUITES)} (default: paper)",
    )
    parser.add_argument("--quick", action="store_true", help="small sizes and three rounds")
    parser.add_argument(
        "--output", type=Path, default=Path("results"), help="folder for JSON and plots"
    )
    parser.add_argument("--vectors", help="force a narrower build of the simd engine, such as AVX2")
    parser.add_argument("--seed", type=int, default=0, help="of the problems that are drawn")
    arguments = parser.parse_args()
    names = list(SUITES) if arguments.suites == ["all"] else arguments.suites or ["paper"]
    for name in set(names) - set(SUITES):
        parser.error(f"no suite is called {name!r}; choose from {', '.join(SUITES)}")

    for library in ("MKL", "OPENBLAS"):  # Read once, when the libraries load.
        os.environ[f"{library}_NUM_THREADS"] = "1"
    from bench.report import Run, machine
    from pac_array._engines.simd.jit.target import current_target, forced_target, host_targets

    if arguments.vectors not in (None, *host_targets()):
        parser.error(f"this CPU runs {', '.join(host_targets())}, not {arguments.vectors!r}")
    with forced_target(host_targets().get(arguments.vectors, current_target())):
        print("{cpu} ({core}), {vectors}".format(**machine()))
        for name in names:
            suite = getattr(importlib.import_module(f"bench.{SUITES[name]}"), name)
            suite(Run(arguments.quick, arguments.output, arguments.seed))


if __name__ == "__main__":
    main()
