"""``python -m pac_array``: check the installation, and show what it does on this machine."""

import importlib.util
import sys
import timeit

import numpy as np

import pac_array

POINTS = 1 << 18
BACKENDS = ("numpy", "cupy", "torch", "jax", "dask")


def main() -> int:
    """Convolve, compare with numpy.fft, and print what was found."""
    rng = np.random.default_rng(0)
    x, h = (rng.standard_normal(2 * POINTS).view(complex) for _ in range(2))
    convolver, out = pac_array.Convolver(h, POINTS, "circular", workers=1), np.empty_like(x)
    spectrum, expected = np.fft.fft(h), np.empty_like(x)

    def ours() -> None:
        convolver(x, out=out)

    def theirs() -> None:
        np.fft.ifft(np.multiply(np.fft.fft(x, out=expected), spectrum, out=expected), out=expected)

    rounds = [[timeit.timeit(run, number=1) for run in (ours, theirs)] for _ in range(15)]
    our_time, their_time = np.median(rounds, axis=0)
    error = np.linalg.norm(out - expected) / np.linalg.norm(expected)
    correct = bool(error < 2e-15)

    vectors = "none"
    if convolver.plan.engine == "simd":
        from pac_array._engines.simd.jit.target import current_target

        vectors = f"{current_target().name} on {current_target().cpu}"
    print(f"pac_array {pac_array.__version__}")
    print(f"engine       {convolver.plan.engine}")
    print(f"vector unit  {vectors}")
    print(f"backends     {', '.join(name for name in BACKENDS if importlib.util.find_spec(name))}")
    print(f"job          circular, {POINTS:,} complex128 points, filter prepared, one thread")
    print(f"result       {'correct' if correct else 'WRONG'} (relative error {error:.1e})")
    ratio = their_time / our_time
    print(f"speed        {1e3 * our_time:.2f} ms, {ratio:.1f} times as fast as numpy.fft")
    return 0 if correct else 1


if __name__ == "__main__":
    sys.exit(main())
