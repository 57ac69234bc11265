"""Data on which a transform's error matters: many decades, runs of zeros, and gaps."""

import numpy as np
from hypothesis import strategies as st

from pac_array import Convolver, convolve
from tests.support.checker import BOUNDARIES, FLOATS, MODES, PORTABLE, SIMD, random
from tests.support.layouts import LAYOUTS

# The longest sides of x and of h, by the number of dimensions.
LONGEST = {1: (6000, 300), 2: (170, 14), 3: (30, 5)}
TRANSFORMS = ["pac", "overlap-save", "standard"]


def bell(shape, sigma, dtype="float64"):
    """Return a centred Gaussian filter whose taps sum to 1."""
    grids = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in shape), indexing="ij")
    h = np.exp(-sum(grid**2 for grid in grids) / (2 * sigma**2))
    return (h / h.sum()).astype(dtype)


def boxes(rng, shape, count):
    """Yield `count` random non-empty boxes within `shape`, each as a tuple of slices."""
    for _ in range(count):
        yield tuple(slice(*np.sort(rng.integers(0, n, 2)) + np.arange(2)) for n in shape)


def wild(shape, dtype, seed, signed):
    """Return noise with a wide dynamic range, non-negative unless `signed`.

    Random boxes are scaled by a constant or by an exponential ramp, over a third of the dtype's
    decades. There may also be one far larger spike, boxes of zeros and scattered zeros.
    """
    rng = np.random.default_rng(seed)
    data = random(shape, dtype, seed)
    data = data if signed else np.abs(data).astype(dtype)
    decades = np.finfo(dtype).maxexp / 20
    exponents = np.zeros(shape)
    for box in boxes(rng, shape, rng.integers(4)):
        slope = np.linspace(*rng.uniform(-decades, decades, 2), exponents[box].shape[-1])
        exponents[box] = slope if rng.random() < 0.5 else slope[0]
    if rng.random() < 0.3:
        exponents.flat[rng.integers(data.size)] = 2 * decades
    for box in boxes(rng, shape, rng.integers(3)):
        data[box] = 0
    kept = rng.random(shape) < rng.choice([1, 1, 0.5, 0.01])
    return (data * 10**exponents * kept).astype(dtype)


@st.composite
def calls(draw):
    """Draw (backend, shape of x, shape of h, dtype, meaning, how).

    `meaning` holds the options that define the result, and `how` holds the method.
    """
    ndim = draw(st.integers(1, 3))
    mode = draw(st.sampled_from(MODES))
    axes = draw(st.lists(st.integers(0, ndim - 1), min_size=1, unique=True))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    longer, shorter = LONGEST[ndim]
    x = rng.integers(1, longer + 1, ndim).tolist()
    h = [int(rng.integers(1, 1 + (min(shorter, n) if mode == "valid" else shorter))) for n in x]
    for axis in set(range(ndim)) - set(axes):
        x[axis], h[axis] = draw(st.sampled_from([(x[axis], 1), (1, h[axis]), (h[axis],) * 2]))
    if ndim == 1 and draw(st.integers(0, 4)) == 0:
        x, h = h, x
    meaning = {"mode": mode, "axes": axes}
    if mode in ("full", "same"):
        meaning["boundary"] = draw(st.sampled_from(["constant", *BOUNDARIES]))
        meaning["fill_value"] = draw(st.sampled_from([0, 0, 1]))
    backend = draw(st.sampled_from([SIMD, SIMD, SIMD, PORTABLE]))
    backend = backend._replace(send=LAYOUTS[draw(st.sampled_from(list(LAYOUTS)))])
    how = {"method": draw(st.sampled_from(["auto", "overlap-save", *TRANSFORMS]))}
    return backend, tuple(x), tuple(h), draw(st.sampled_from(FLOATS)), meaning, how


def computed(backend, x, h, prepared=False, **options):
    """Convolve on a backend, by a `Convolver` if `prepared`, and return the result in NumPy."""
    x, h = backend.send(x), backend.send(h)
    if prepared:
        return backend.fetch(Convolver(h, x.shape, engine=backend.engine, **options)(x))
    return backend.fetch(convolve(x, h, engine=backend.engine, **options))
