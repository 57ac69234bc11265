"""``python -m pac_array``: check the installation, and show its speed on this machine."""

import importlib.util
import sys
import timeit

import numpy as np

import pac_array

POINTS = 1 << 18
TIMING_ROUNDS = 15
# The result counts as correct if its relative 2-norm distance from NumPy's is below this.
MAX_ERROR = 2e-15
# The array libraries that the report lists, if they are installed.
BACKENDS = ("numpy", "cupy", "torch", "jax", "dask")


def main() -> int:
    """Compare a circular convolution with NumPy's, print a report, and return the exit code."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(2 * POINTS).view(complex)  # Two reals make one complex point.
    h = rng.standard_normal(2 * POINTS).view(complex)
    # Our run and NumPy's both transform the filter beforehand, and write into an existing array.
    convolver = pac_array.Convolver(h, shape=POINTS, mode="circular", workers=1)
    h_spectrum = np.fft.fft(h)
    result = np.empty_like(x)
    expected = np.empty_like(x)

    def run_ours() -> None:
        convolver(x, out=result)

    def run_numpy() -> None:
        np.fft.fft(x, out=expected)
        np.multiply(expected, h_spectrum, out=expected)
        np.fft.ifft(expected, out=expected)

    # The two take turns, so that a change in the machine's load affects both.
    seconds = [
        (timeit.timeit(run_ours, number=1), timeit.timeit(run_numpy, number=1))
        for _ in range(TIMING_ROUNDS)
    ]
    our_seconds, numpy_seconds = np.median(seconds, axis=0)
    speedup = numpy_seconds / our_seconds
    error = np.linalg.norm(result - expected) / np.linalg.norm(expected)
    correct = bool(error < MAX_ERROR)

    engine = convolver.plan.engine
    installed = [name for name in BACKENDS if importlib.util.find_spec(name)]
    print(f"pac_array {pac_array.__version__}")
    print(f"engine       {engine}")
    print(f"vector unit  {_describe_vectors(engine)}")
    print(f"backends     {', '.join(installed)}")
    print(f"job          circular, {POINTS:,} complex128 points, filter prepared, one thread")
    print(f"result       {'correct' if correct else 'WRONG'} (relative error {error:.1e})")
    print(f"speed        {1e3 * our_seconds:.2f} ms, {speedup:.1f} times as fast as numpy.fft")
    return 0 if correct else 1


def _describe_vectors(engine: str) -> str:
    """Name the instruction set and the CPU of the simd engine, or return "none" for another."""
    if engine != "simd":
        return "none"
    # Imported here because it needs llvmlite, which the other engines can do without.
    from pac_array._engines.simd.jit.target import current_target

    target = current_target()
    return f"{target.name} on {target.cpu}"


if __name__ == "__main__":
    sys.exit(main())
