"""Working out the axes of a problem from the shapes of x and h and the user's options.

The steps are `align` (give x and h the same number of dimensions), `problem_axes` (apply the mode),
`apply_select` and `summed_axes`. Throughout, n is the number of samples along one axis and k is the
number of taps, so the full convolution has n + k - 1 outputs.

While torch compiles a graph, a length may be a symbol, which cannot be hashed. So no length is put
in a set or used as a key here.
"""

from typing import Any, NamedTuple

from pac_array._api.checks.arguments import Axes, Select, SliceBounds, as_axes, as_integers
from pac_array._problem import Axis, Shape

MODES = ("full", "same", "valid", "circular")


class Alignment(NamedTuple):
    """How x and h get the same number of dimensions: h is transposed, and then both are reshaped.

    For an x of shape (512, 512, 3), an h of shape (5, 7) and ``axes=(1, 0)``, `h_order` is (1, 0)
    and `h_shape` is (7, 5, 1).
    """

    x_shape: Shape
    h_shape: Shape
    h_order: tuple[int, ...]
    """The permutation of the axes of h. It is the identity unless h has fewer axes than x."""
    convolved: tuple[int, ...]
    """The convolved axes of the new shapes, in the order that the user named them."""


def align(x_shape: Shape, h_shape: Shape, axes: Axes) -> Alignment:
    """Match the axes of h with those of x. `axes` is the user's argument."""
    x_ndim = len(x_shape)
    h_ndim = len(h_shape)
    ndim = max(x_ndim, h_ndim, 1)
    h_order = tuple(range(h_ndim))
    convolved = as_axes(axes, ndim)

    # The axes match one to one. A scalar has length 1 along every axis.
    if x_ndim == h_ndim or x_ndim == 0 or h_ndim == 0:
        return Alignment(x_shape or (1,) * ndim, h_shape or (1,) * ndim, h_order, convolved)

    # h has one dimension for each of `axes`, and runs along them in the order given.
    if axes is not None and h_ndim == len(convolved) and h_ndim < x_ndim:
        taps_by_axis = dict(zip(convolved, h_shape, strict=True))
        new_h_shape = tuple(taps_by_axis.get(axis, 1) for axis in range(ndim))
        # Put the axes of h in the order of the axes of x that they run along.
        h_order = tuple(sorted(h_order, key=convolved.__getitem__))
        return Alignment(x_shape, new_h_shape, h_order, convolved)

    # All of `axes` count from the end and exist in both arrays, so NumPy's broadcasting applies.
    shared_ndim = min(x_ndim, h_ndim)
    if axes is not None and all(-shared_ndim <= axis < 0 for axis in as_integers("axes", axes)):
        new_x_shape = (1,) * (ndim - x_ndim) + x_shape
        new_h_shape = (1,) * (ndim - h_ndim) + h_shape
        return Alignment(new_x_shape, new_h_shape, h_order, convolved)

    example = tuple(range(h_ndim)) if h_ndim < x_ndim else tuple(range(-x_ndim, 0))
    raise ValueError(
        f"x has {x_ndim} dimensions and h has {h_ndim} (shapes {x_shape} and {h_shape}). "
        f"Name the axes that h runs along, for example axes={example}."
    )


def mode_range(
    mode: str, n: int, k: int, correlating: bool, rounding_up: bool = False
) -> tuple[int, int]:
    """Return the range of the full convolution that `mode` keeps, for n samples and k taps.

    The result is (number of outputs, index of the first output in the full convolution). The last
    two arguments are the fields of `Options`.
    """
    if mode == "full":
        return n + k - 1, 0
    if mode == "same":
        return n, k // 2 if rounding_up else (k - 1) // 2
    if mode == "valid":
        return abs(n - k) + 1, min(n, k) - 1
    # The mode is "circular". A correlation reverses h, which moves lag 0 to index k - 1.
    start = (k - 1) % n if correlating else 0
    return n, start


def problem_axes(
    alignment: Alignment, mode: str, correlating: bool, rounding_up: bool = False
) -> tuple[Axis, ...]:
    """Check the aligned shapes, and return an `Axis` with the outputs of `mode` for each axis."""
    x_shape, h_shape, _, convolved = alignment
    if mode == "valid":
        # As in SciPy, an axis along which x or h has length 1 is left out of the comparison.
        sizes = [(x_shape[i], h_shape[i]) for i in convolved if 1 not in (x_shape[i], h_shape[i])]
        if any(n > k for n, k in sizes) and any(n < k for n, k in sizes):
            raise ValueError(
                "mode='valid' needs one of x and h to be at least as large as the other along "
                f"every convolved axis, and their shapes are {x_shape} and {h_shape}. "
                "Use mode='full' or 'same'."
            )
    axes = []
    for index, (n, k) in enumerate(zip(x_shape, h_shape, strict=True)):
        if index in convolved:
            if n == 0 or k == 0:
                raise ValueError(
                    f"{'x' if n == 0 else 'h'} is empty along convolved axis {index} "
                    f"(shapes {x_shape} and {h_shape}). Pass at least one sample and one tap."
                )
            outputs, start = mode_range(mode, n, k, correlating, rounding_up)
            axes.append(Axis(n, k, outputs, start))
        else:
            if n != k and 1 not in (n, k):
                raise ValueError(
                    f"x and h do not broadcast along batch axis {index} "
                    f"(shapes {x_shape} and {h_shape}). "
                    "Give them equal lengths there, or one of them length 1, or add it to axes."
                )
            outputs = k if n == 1 else n
            axes.append(Axis(n, k, outputs, batch=True))
    return tuple(axes)


def apply_select(
    axes: tuple[Axis, ...], convolved: tuple[int, ...], select: Select
) -> tuple[Axis, ...]:
    """Return `axes` with only the outputs that the user's slices keep along the convolved axes."""
    # `select` is one (start, stop, step), or a tuple of those.
    has_slice_per_axis = isinstance(select[0], tuple)
    slices: Any = select if has_slice_per_axis else (select,) * len(convolved)
    if len(slices) != len(convolved):
        raise ValueError(
            f"select has {len(slices)} slice(s), and the convolved axes are {convolved}. "
            "Pass one slice for them all, or one for each in that order."
        )
    bounds_by_axis = dict(zip(convolved, slices, strict=True))
    return tuple(
        _sliced(axis, index, bounds_by_axis[index]) if index in bounds_by_axis else axis
        for index, axis in enumerate(axes)
    )


def _sliced(axis: Axis, index: int, bounds: SliceBounds) -> Axis:
    """Return `axis` with only the outputs in a slice. `index` is for the error message."""
    start, stop, step = bounds
    if step is None:
        step = 1
    elif step < 1:
        raise ValueError(
            f"select has step {step} along axis {index}. Pass a positive step, and reverse the "
            "result if you need to."
        )
    first = 0 if start is None else _clamped(start, axis.outputs)
    end = axis.outputs if stop is None else _clamped(stop, axis.outputs)
    outputs = max((end - first - 1) // step + 1, 0)  # The length of range(first, end, step).
    stride = step if step > 1 and outputs > 1 else 1  # A single output needs no stride.
    return axis._replace(outputs=outputs, start=axis.start + first, stride=stride)


def _clamped(bound: int, length: int) -> int:
    """Return the start or stop of a slice as a position from 0 to `length`.

    `slice.indices` does the same, but cannot take a `length` that is a symbol.
    """
    if bound < 0:
        return max(bound + length, 0)
    return min(bound, length)


def summed_axes(sum_axes: tuple[int, ...] | None, axes: tuple[Axis, ...]) -> set[int]:
    """Check that `sum_axes` names distinct batch axes, and return their non-negative indices."""
    ndim = len(axes)
    summed: set[int] = set()
    for given in sum_axes or ():
        if not -ndim <= given < ndim:
            fault = f"axis {given}, and the result has {ndim} dimension(s) before it is summed"
            raise _sum_axes_error(sum_axes, axes, fault)
        index = given % ndim
        if not axes[index].batch:
            raise _sum_axes_error(sum_axes, axes, f"axis {given}, which is convolved")
        if index in summed:
            raise _sum_axes_error(sum_axes, axes, f"axis {index} twice")
        summed.add(index)
    return summed


def _sum_axes_error(
    sum_axes: tuple[int, ...] | None, axes: tuple[Axis, ...], fault: str
) -> ValueError:
    batch_axes = tuple(index for index, axis in enumerate(axes) if axis.batch)
    if batch_axes:
        advice = f"Name each once, from the batch axes {batch_axes}."
    else:
        advice = "Leave the axes to sum out of `axes`, to make them batches."
    return ValueError(f"sum_axes={sum_axes} names {fault}. {advice}")


def needed_taps(axis: Axis) -> range:
    """Return a range that holds every tap which multiplies a sample of x in some output.

    If x is zero outside its extent, the other taps can be dropped. Output i reads
    ``x[start + stride * i - j]`` for tap j, so tap j is out of reach unless
    ``start - samples < j < start + span``, where `span` is ``stride * (outputs - 1) + 1``.
    """
    if axis.batch or not axis.outputs:
        return range(axis.taps)
    first = max(axis.start - axis.samples + 1, 0)
    stop = min(axis.start + axis.span, axis.taps)
    return range(first, stop)
