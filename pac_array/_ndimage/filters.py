"""`Filter`, which describes one step of a `scipy.ndimage` call as plain data.

As in SciPy, a filter is stated as a correlation, and its coefficients are called *weights*. Along
each axis,

    y[i] = sum of weights[j] * x[i - centre + j]

and y has the shape of x. The *taps* of the equivalent convolution are the weights reversed.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from pac_array._arrays.library import Array
from pac_array._problem import Axis, Boundary, Problem, Shape

FilterKind = Literal["1d", "mean", "footprint"]
"""Which of SciPy's three routines a filter imitates.

1d          `correlate1d`. Every weight makes a term, so even a zero weight passes on a NaN.
mean        `uniform_filter1d`. It averages a window along one axis, and has no weights.
footprint   `correlate`, over any number of axes. Only the weights whose magnitude is above the
            epsilon of float64 make terms. SciPy calls their positions the footprint.
"""


class Filter(NamedTuple):
    """A correlation with its boundary. It can be hashed, and so can be the key of a cache."""

    kind: FilterKind
    shape: Shape
    """The length of the window along each axis of x. It is 1 along an axis that is not filtered."""
    centres: Shape
    """For each axis, the position in the window that lies over the output's own sample."""
    boundary: Boundary
    weights: bytes = b""
    """The bytes of the float64 weights, in C order."""
    fill: float = 0.0
    """The value of x outside its extent, if the boundary is "constant". `images.py` sets it."""

    def with_weights(self, weights: Any) -> "Filter":
        """Return a filter of the same window and boundary, with these weights and a fill of 0."""
        weight_bytes = np.asarray(weights, float).tobytes()
        return Filter(self.kind, self.shape, self.centres, self.boundary, weight_bytes)

    def problem(self, x_shape: Shape, dtype: str) -> Problem:
        """Return the equivalent convolution, for an x of this shape and arithmetic in `dtype`."""
        # An axis with one tap is a batch axis, unless that would leave no convolved axis.
        has_several_taps = math.prod(self.shape) > 1
        axes = tuple(
            Axis(
                samples,
                taps,
                outputs=samples,
                start=taps - 1 - centre,
                batch=taps == 1 and has_several_taps,
            )
            for samples, taps, centre in zip(x_shape, self.shape, self.centres, strict=True)
        )
        return Problem(axes, dtype, self.boundary, self.fill)

    def taps(self) -> Array:
        """Return the h of the equivalent convolution. For a mean, h gives the window's sum."""
        if self.kind == "mean":
            return np.ones(self.shape)
        h = np.frombuffer(self.weights)[::-1].reshape(self.shape)
        if self.kind == "footprint":
            return np.where(np.abs(h) > np.finfo(float).eps, h, 0)
        return h
