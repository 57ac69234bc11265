"""The values of `select` and `sum_axes` that the tests try."""

from hypothesis import strategies as st
from numpy import s_ as s

# Each case is (shape of x, shape of h, options). They cover strides, ranges of lags, matrices of
# filters and filter banks. Tests slice this list, so its order matters.
SELECTIONS = [
    ((3000,), (61,), {"select": s[::8]}),
    ((3000,), (41,), {"select": s[1::2], "mode": "same", "boundary": "reflect"}),
    ((1500,), (1400,), {"select": s[1380:1421]}),
    ((900,), (700,), {"select": s[:30], "mode": "circular"}),
    ((40, 150), (5, 7), {"select": (s[3::3], s[:-9:2]), "fill_value": 2}),
    ((30, 70, 3), (4, 5, 1), {"select": (s[::4], s[5:20]), "axes": (1, 0), "boundary": "wrap"}),
    ((5, 1, 6, 300), (1, 7, 6, 17), {"axes": 3, "sum_axes": 2}),
    ((1, 2, 20, 24), (2, 2, 20, 24), {"axes": (2, 3), "sum_axes": 1, "mode": "circular"}),
    ((101, 60), (101, 9), {"axes": 1, "sum_axes": 0, "mode": "valid"}),
    ((200, 3), (11, 3), {"axes": 0, "sum_axes": -1, "boundary": "edge"}),
    ((2, 3, 1, 400), (2, 3, 5, 30), {"axes": 3, "sum_axes": (0, 1), "select": s[4::3]}),
    ((4, 90), (1, 8), {"axes": 1, "sum_axes": 0}),
    ((1, 9000), (9, 12), {"axes": 1}),
]


# A Hypothesis strategy for the `select` of one axis.
SLICES = st.builds(
    slice,
    st.none() | st.integers(-40, 8),
    st.none() | st.integers(-8, 300),
    st.sampled_from([None, 1, 2, 3, 8]),
)
