"""From shapes, axes and a mode to the axes of a problem."""

from typing import NamedTuple

from pac_array._api.arguments import Axes, as_axes, as_integers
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
