"""Random calls against the direct sum. ``--hypothesis-profile=long`` runs many more."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.checker import BOUNDARIES, FLOATS, METHODS, MODES, PORTABLE, SIMD, check, random
from tests.support.layouts import LAYOUTS
from tests.support.selections import SLICES

# The longest sides of x and of h, by the number of dimensions.
LONGEST = {1: (3000, 150), 2: (130, 12), 3: (24, 5), 4: (8, 3)}


@st.composite
def calls(draw, dtypes):
    """Draw the arguments of `check`."""
    ndim, mode = draw(st.integers(1, 4)), draw(st.sampled_from(MODES))
    axes = draw(st.lists(st.integers(0, ndim - 1), min_size=1, unique=True))
    longer, shorter = LONGEST[ndim]
    x = [draw(st.integers(1, longer)) for _ in range(ndim)]
    h = [draw(st.integers(1, min(shorter, n) if mode == "valid" else shorter)) for n in x]
    for axis in set(range(ndim)) - set(axes):
        x[axis], h[axis] = draw(st.sampled_from([(x[axis], 1), (1, h[axis]), (h[axis],) * 2]))
    if ndim < 3 and draw(st.integers(0, 4)) == 0:
        x, h = h, x if ndim == 1 else [min(n, 30) if a in axes else n for a, n in enumerate(x)]

    seed = draw(st.integers(0, 2**16))
    arrays = [
        random(shape, draw(st.sampled_from(dtypes)), seed + n) for n, shape in enumerate((x, h))
    ]
    options = {"mode": mode, "axes": axes, "method": draw(st.sampled_from(["auto", *METHODS]))}
    # A long direct sum is less accurate than the checker's limits.
    if np.prod([h[axis] for axis in axes]) > 300:
        options["method"] = options["method"].replace("direct", "auto")
    options[draw(st.sampled_from(["correlating", "prepared"]))] = draw(st.booleans())
    if mode in ("full", "same"):
        options["boundary"] = draw(st.sampled_from(BOUNDARIES))
        options["fill_value"] = draw(st.sampled_from([0, 0, 1]))
    if draw(st.integers(0, 2)) == 0:
        options["select"] = tuple(draw(SLICES) for _ in axes)
    if (batches := sorted(set(range(ndim)) - set(axes))) and draw(st.booleans()):
        options["sum_axes"] = tuple(draw(st.sets(st.sampled_from(batches), min_size=1)))
    arrange = LAYOUTS[draw(st.sampled_from(list(LAYOUTS)))]
    return draw(st.sampled_from([SIMD, SIMD, PORTABLE]))._replace(send=arrange), *arrays, options


@settings(max_examples=settings().max_examples * 3 // 5)
@given(calls([*FLOATS, "int16"]))
def test_floats(call):
    *arguments, options = call
    check(*arguments, **options)


@given(calls(["bool", "int8", "uint16", "int64"]), st.integers(0, 38))
def test_integers(call, shift):
    backend, x, h, options = call
    check(backend, x * (2**shift + 1) if x.dtype == "int64" else x, h, **options)


@given(calls(FLOATS), st.data())
def test_non_finite_values(call, data):
    backend, x, h, options = call
    for array in data.draw(st.lists(st.sampled_from([x, x, x, h]), min_size=1, max_size=3)):
        array.flat[data.draw(st.integers(0, array.size - 1))] = data.draw(
            st.sampled_from([np.nan, np.inf, -np.inf])
        )
    check(backend, x, h, **options)
