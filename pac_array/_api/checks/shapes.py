"""From shapes, axes and a mode to the axes of a problem."""

from typing import Any, NamedTuple

from pac_array._api.checks.arguments import Axes, Bounds, Select, as_axes, as_integers
from pac_array._problem import Axis, Shape

MODES = ("full", "same", "valid", "circular")


class Alignment(NamedTuple):
    """How x and h are brought to one number of dimensions: h is transposed, then both reshaped."""

    x_shape: Shape
    h_shape: Shape
    h_order: tuple[int, ...]
    convolved: tuple[int, ...]


def align(x: Shape, h: Shape, axes: Axes) -> Alignment:
    """Match the axes of h with those of x."""
    ndim, order = max(len(x), len(h), 1), tuple(range(len(h)))
    convolved = as_axes(axes, ndim)
    if len(x) == len(h) or not x or not h:
        return Alignment(x or (1,) * ndim, h or (1,) * ndim, order, convolved)
    if axes is not None and len(h) == len(convolved) < len(x):
        lengths = dict(zip(convolved, h, strict=True))
        order = tuple(sorted(order, key=convolved.__getitem__))
        return Alignment(x, tuple(lengths.get(axis, 1) for axis in range(ndim)), order, convolved)
    if axes is not None and all(
        -min(len(x), len(h)) <= axis < 0 for axis in as_integers("axes", axes)
    ):
        return Alignment((1,) * (ndim - len(x)) + x, (1,) * (ndim - len(h)) + h, order, convolved)
    example = tuple(range(len(h))) if len(h) < len(x) else tuple(range(-len(x), 0))
    raise ValueError(
        f"x has {len(x)} dimensions and h has {len(h)} (shapes {x} and {h}). "
        f"Name the axes that h runs along, for example axes={example}."
    )


def window(mode: str, n: int, k: int, correlating: bool) -> tuple[int, int]:
    """Return how many outputs a mode has for n samples and k taps, and where they start."""
    if mode == "full":
        return n + k - 1, 0
    if mode == "same":
        return n, (k - 1) // 2
    if mode == "valid":
        return abs(n - k) + 1, min(n, k) - 1
    return n, (k - 1) % n if correlating else 0


def problem_axes(alignment: Alignment, mode: str, correlating: bool) -> tuple[Axis, ...]:
    """Describe the window of the full convolution that a mode asks for."""
    x, h, _, convolved = alignment
    sizes = [(x[axis], h[axis]) for axis in convolved if 1 not in (x[axis], h[axis])]
    if mode == "valid" and any(n > k for n, k in sizes) and any(n < k for n, k in sizes):
        raise ValueError(
            f"mode='valid' needs one of x and h to be at least as large as the other along every "
            f"convolved axis, and their shapes are {x} and {h}. Use mode='full' or 'same'."
        )
    axes = []
    for index, (n, k) in enumerate(zip(x, h, strict=True)):
        if index not in convolved:
            if n != k and 1 not in (n, k):
                raise ValueError(
                    f"x and h do not broadcast along batch axis {index} (shapes {x} and {h}). "
                    "Give them equal lengths there, or one of them length 1, or add it to axes."
                )
            axes.append(Axis(n, k, k if n == 1 else n, batch=True))
            continue
        if n == 0 or k == 0:
            raise ValueError(
                f"{'x' if n == 0 else 'h'} is empty along convolved axis {index} (shapes {x} and "
                f"{h}). Pass at least one sample and one tap."
            )
        axes.append(Axis(n, k, *window(mode, n, k, correlating)))
    return tuple(axes)


def selected(
    axes: tuple[Axis, ...], convolved: tuple[int, ...], select: Select
) -> tuple[Axis, ...]:
    """Narrow the windows of the convolved axes to the user's slices."""
    given: Any = select if isinstance(select[0], tuple) else (select,) * len(convolved)
    if len(given) != len(convolved):
        raise ValueError(
            f"select has {len(given)} slice(s), and the convolved axes are {convolved}. "
            "Pass one slice for them all, or one for each in that order."
        )
    slices = dict(zip(convolved, given, strict=True))
    return tuple(_sliced(a, n, slices[n]) if n in slices else a for n, a in enumerate(axes))


def _sliced(axis: Axis, index: int, bounds: Bounds) -> Axis:
    """Do what `slice.indices` would, which cannot take a length that is a compiler's symbol."""
    (start, stop, step), length = bounds, axis.outputs
    if step is not None and step < 1:
        raise ValueError(
            f"select has step {step} along axis {index}. Pass a positive step, and reverse the "
            "result if you need to."
        )
    first, end = (
        default if n is None else max(n + length, 0) if n < 0 else min(n, length)
        for n, default in [(start, 0), (stop, length)]
    )
    outputs = max((end - first - 1) // (step or 1) + 1, 0)
    return axis._replace(
        outputs=outputs, start=axis.start + first, stride=step if step and outputs > 1 else 1
    )


def summed_axes(sum_axes: tuple[int, ...] | None, axes: tuple[Axis, ...]) -> set[int]:
    """Check the batch axes that the user wants summed."""
    found, batches = set[int](), [n for n, axis in enumerate(axes) if axis.batch]
    for n in sum_axes or ():
        if not -len(axes) <= n < len(axes):
            fault = f"axis {n}, and the result has {len(axes)} dimension(s) before it is summed"
        elif n % len(axes) not in batches:
            fault = f"axis {n}, which is convolved"
        elif n % len(axes) in found:
            fault = f"axis {n % len(axes)} twice"
        else:
            found.add(n % len(axes))
            continue
        fallback = f"Name each once, from the batch axes {tuple(batches)}."
        raise ValueError(
            f"sum_axes={sum_axes} names {fault}. "
            + (
                fallback
                if batches
                else "Leave the axes to sum out of `axes`, to make them batches."
            )
        )
    return found


def kept_taps(axis: Axis) -> range:
    """Return the taps that meet a sample in some output, if x is zero outside."""
    if axis.batch or not axis.outputs:
        return range(axis.taps)
    return range(max(axis.start - axis.samples + 1, 0), min(axis.start + axis.span, axis.taps))
