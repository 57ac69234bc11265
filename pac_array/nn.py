"""The convolutions of `torch.nn.functional`, for arrays of any library.

They take torch's arguments, and give its values and gradients. Each is one `convolve`.

>>> from pac_array import nn
>>> nn.conv1d([[1, 2, 3, 4], [0, 0, 1, 0]], [[[1, 1], [0, 10]]], stride=2, padding=1)
array([[ 1, 15,  4]])
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pac_array._api.checks.arguments import as_array, as_integers, follow
from pac_array._api.checks.options import result_dtypes
from pac_array._api.convolve import convolve
from pac_array._arrays.dispatch import HOST, namespace
from pac_array._arrays.library import Array
from pac_array._arrays.windows import window
from pac_array._frameworks import bridges
from pac_array._frameworks.entries import ENTRIES, Entry
from pac_array._problem import Shape

__all__ = ["conv1d", "conv2d", "conv3d"]

Sizes = int | Sequence[int]


def conv1d(
    input: Array,
    weight: Array,
    bias: Array = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
) -> Array:
    """Correlate channels of signals with a matrix of filters.

    Parameters
    ----------
    input : array
        Of shape (batch, inputs, samples). The batch may be left out.
    weight : array
        Of shape (outputs, inputs / groups, taps).
    bias : array, optional
        One number for each output channel.
    stride, dilation : int or sequence of int
        The distance between two outputs, and between two taps.
    padding : int, sequence of int, "valid" or "same"
        The zeros at each end.
    groups : int
        The channels fall into so many groups, which do not mix.
    """
    return _layer(1, input, weight, bias, stride, padding, dilation, groups)


def conv2d(
    input: Array,
    weight: Array,
    bias: Array = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
) -> Array:
    """Do what `conv1d` does over the last two axes."""
    return _layer(2, input, weight, bias, stride, padding, dilation, groups)


def conv3d(
    input: Array,
    weight: Array,
    bias: Array = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
) -> Array:
    """Do what `conv1d` does over the last three axes."""
    return _layer(3, input, weight, bias, stride, padding, dilation, groups)


def _layer(ndim: int, x: Array, h: Array, bias: Array, *options: Any) -> Array:
    if bridges.is_captured(x):
        again = _correlated, x, h, ndim, *options
        y = bridges.capture(("layer", ndim, *options), x, h, None, *again)
    else:
        y = _correlated(x, h, ndim, *options)
    if bias is None:
        return y
    if not bridges.is_captured(y):
        bias = follow(as_array(bias, "bias"), y)
    if tuple(bias.shape) != (y.shape[-ndim - 1],):
        raise ValueError(
            f"bias has shape {tuple(bias.shape)}, and weight has {y.shape[-ndim - 1]} output "
            "channels. Pass one number for each."
        )
    return y + bias[(..., *[None] * ndim)]


class _Side(NamedTuple):
    """One convolved axis. Its `length` includes the zeros `before` and `after` it."""

    length: int
    before: int
    after: int
    taps: int
    gap: int
    step: int

    @property
    def span(self) -> int:
        """The number of outputs at a stride of 1."""
        return self.length - (self.taps - 1) * self.gap

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return (self.span - 1) // self.step + 1


def _sides(x: Shape, h: Shape, ndim: int, *options: Any) -> list[_Side]:
    """Check the shapes and the options."""
    stride, padding, dilation, groups = options
    _check_channels(ndim, x, h, *_sizes("groups", groups, 1, 1))
    strides, gaps = _sizes("stride", stride, ndim, 1), _sizes("dilation", dilation, ndim, 1)
    reaches, sides = [(k - 1) * gap for k, gap in zip(h[2:], gaps, strict=True)], []
    for n, (before, after) in enumerate(_margins(padding, reaches, strides), -ndim):
        length = x[n] + before + after
        if length <= reaches[n] or h[n] == 0:
            raise ValueError(
                f"weight spans {reaches[n] + 1} samples along axis {len(x) + n}, and the padded "
                f"input has {length}. Pad more, or pass a shorter filter of at least one tap."
            )
        sides.append(
            _Side(
                length=length, before=before, after=after, taps=h[n], gap=gaps[n], step=strides[n]
            )
        )
    return sides


def _correlated(x: Array, h: Array, ndim: int, *options: Any) -> Array:
    """With dilation d, the samples of each residue modulo d are a signal of their own."""
    x, h = as_array(x, "input"), as_array(h, "weight")
    sides = _sides(tuple(x.shape), tuple(h.shape), ndim, *options)
    xp, batch, (channels, inputs, *_) = namespace(x), x.shape[: -ndim - 1], h.shape
    x_sides, h_sides, axes, spans = (list[int]() for _ in range(4))
    select, kept = [], []
    for axis, side in enumerate(sides, x.ndim - ndim):
        (length, before, after, k, gap, step), dilated = side, side.gap > 1
        if dilated or max(before, after) >= k:
            x, before, after = window(x, axis, -before, length + -length % gap), 0, 0
        axes.append(4 + len(x_sides))
        x_sides += [x.shape[axis] // gap, gap][: 1 + dilated]
        h_sides += [k, 1][: 1 + dilated]
        select.append(slice(k - 1 - before, after + 1 - k or None, 1 if dilated else step))
        spans.append(side.span + -length % gap if dilated else side.outputs)
        kept.append(slice(0, side.span, step) if dilated else slice(None))

    (groups,) = as_integers("groups", options[-1])
    x = xp.reshape(x, (*(batch or (1,)), groups, 1, inputs, *x_sides))
    h = namespace(h).flip(h, axis=tuple(range(2, h.ndim)))
    h = namespace(h).reshape(h, (1, groups, channels // groups, inputs, *h_sides))
    y = convolve(x, h, axes=tuple(axes), select=tuple(select), sum_axes=3)
    y = xp.reshape(y, (*batch, channels, *spans))
    return y[(..., *kept)] if any(side.gap > 1 for side in sides) else y


def _result(x: Shape, h: Shape, dtypes: Any, ndim: int, *options: Any) -> tuple[Shape, str]:
    outputs = [side.outputs for side in _sides(x, h, ndim, *options)]
    return (*x[: -ndim - 1], h[0], *outputs), result_dtypes(dtypes, HOST)[0]


ENTRIES["layer"] = Entry(_correlated, _result)


def _sizes(name: str, value: Any, ndim: int, least: int) -> Shape:
    sizes = as_integers(name, value)
    if len(sizes) not in (1, ndim) or min(sizes) < least:
        each = f", or one for each of {ndim} axes" if ndim > 1 else ""
        raise ValueError(
            f"{name}={value!r} is not valid. Pass an integer of {least} or more{each}."
        )
    return sizes * (ndim // len(sizes))


def _margins(padding: Any, reaches: list[int], strides: Shape) -> list[tuple[int, int]]:
    """Return the zeros before and after each axis."""
    if not isinstance(padding, str):
        return [(n, n) for n in _sizes("padding", padding, len(reaches), 0)]
    if padding == "valid":
        return [(0, 0)] * len(reaches)
    if padding != "same" or max(strides) > 1:
        raise ValueError(
            f"padding={padding!r} is not valid with stride={strides}. "
            "Pass integers, 'valid', or 'same' with a stride of 1."
        )
    return [(reach // 2, reach - reach // 2) for reach in reaches]


def _check_channels(ndim: int, x: Shape, h: Shape, groups: int) -> None:
    if len(h) != ndim + 2 or len(x) not in (ndim + 1, ndim + 2):
        raise ValueError(
            f"input and weight have shapes {x} and {h}. For conv{ndim}d give weight {ndim + 2} "
            f"dimensions, and input {ndim + 2}, or {ndim + 1} without a batch."
        )
    if x[-ndim - 1] != h[1] * groups or h[0] % groups:
        raise ValueError(
            f"input has {x[-ndim - 1]} channels, weight has shape {h}, and groups={groups}. Give "
            "weight the shape (outputs, channels / groups, ...), with outputs a multiple of groups."
        )
