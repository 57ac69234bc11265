"""Strides and sums over batch axes, as operations on the arrays of any library.

`strided`, `summed` and `repeated` turn the result of a plain problem into that of a problem that is
not plain. `zero_inserted` is the adjoint of `strided`. `contracted` multiplies and sums in one go.
"""

from collections.abc import Sequence

from pac_array._arrays.dispatch import copy, namespace
from pac_array._arrays.library import Array
from pac_array._arrays.windows import slice_axis, window
from pac_array._problem import Axis, Problem


def strided(y: Array, problem: Problem) -> Array:
    """Select the outputs of `problem` from `y`, the result of ``problem.unstrided()``."""
    return y[tuple(slice(None, None, axis.stride) for axis in problem.axes)]


def zero_inserted(y: Array, problem: Problem) -> Array:
    """Apply the adjoint of `strided`. With a stride of 3, [a, b] becomes [a, 0, 0, b]."""
    xp = namespace(y)
    for n, axis in enumerate(problem.axes):
        if axis.stride > 1:
            # Pad each output with zeros to a row of `stride` values, and join the rows.
            y = xp.expand_dims(y, axis=n + 1)
            y = window(y, axis=n + 1, first=0, count=axis.stride)
            y = xp.reshape(y, (*y.shape[:n], axis.outputs * axis.stride, *y.shape[n + 2 :]))
            y = slice_axis(y, n, 0, axis.span)  # Drop the zeros after the last output.
    return y


def summed(y: Array, problem: Problem) -> Array:
    """Add up `y` along the summed axes of `problem`, which are kept with length 1."""
    axes = tuple(n for n in problem.summed if y.shape[n] > 1)
    return namespace(y).sum(y, axis=axes, keepdims=True) if axes else y


def repeated(y: Array, problem: Problem) -> Array:
    """Expand `y` to ``problem.y_shape``, along any batch axis on which neither x nor h varies.

    The adjoint of a summed axis can be such an axis.
    """
    shape = problem.y_shape
    return y if y.shape == shape else copy(namespace(y).broadcast_to(y, shape))


def slice_batch(array: Array, axis: int, start: int, stop: int) -> Array:
    """Slice a batch axis, unless its length is 1 and so it broadcasts. `axis` must be negative."""
    return array if array.shape[axis] == 1 else slice_axis(array, array.ndim + axis, start, stop)


def contracted(x: Array, h: Array, axes: Sequence[Axis], most_terms: int) -> Array:
    """Return ``x * h``, with the products added up along summed axes and along axes of limbs.

    `axes` describes the last ``len(axes)`` axes of both arrays. Along a batch axis, `samples` and
    `taps` are the lengths of x and h, and a summed axis adds up `terms` products. All axes that
    need no sum just broadcast. To limit memory, only about `most_terms` products for each output
    exist at a time.

    Each level of the recursion does the first axis that needs a sum, and leaves the others to the
    levels below.
    """
    xp = namespace(x)
    for n, axis in enumerate(axes, start=-len(axes)):  # n counts from the end.
        if not (axis.is_by_limb or axis.is_summed):
            continue
        remaining = list(axes)
        remaining[n] = Axis(1, 1, 1)  # One sample, tap and output: the levels below skip it.

        if axis.is_by_limb:  # Limb i of x times limb j of h adds to limb i + j of the result.
            limb_sums: list[Array] = [0] * axis.outputs
            for i in range(axis.samples):
                for j in range(axis.taps):
                    x_limb = slice_batch(x, n, i, i + 1)
                    h_limb = slice_batch(h, n, j, j + 1)
                    limb_sums[i + j] = limb_sums[i + j] + contracted(
                        x_limb, h_limb, remaining, most_terms
                    )
            return xp.concat(limb_sums, axis=n)

        # A summed axis. Add up `step` of its terms at a time.
        step = min(max(most_terms, 1), axis.terms)
        total = 0
        for start in range(0, axis.terms, step):
            stop = min(start + step, axis.terms)
            x_part = slice_batch(x, n, start, stop)
            h_part = slice_batch(h, n, start, stop)
            products = contracted(x_part, h_part, remaining, most_terms // step)
            total = total + xp.sum(products, axis=n, keepdims=True)
            del products  # Free them before the next ones are made.
        return total
    return x * h
