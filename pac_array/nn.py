"""The convolutions of `torch.nn.functional`, for arrays of any library.

They take torch's arguments, and give the same values and gradients. As in torch, the filters are
not reversed, so these are correlations. Each function reshapes its arrays and makes one call of
`pac_array.convolve`, which also sums over the input channels.

>>> from pac_array import nn
>>> nn.conv1d([[1, 2, 3, 4], [0, 0, 1, 0]], [[[1, 1], [0, 10]]], stride=2, padding=1)
array([[ 1, 15,  4]])
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pac_array._api.checks.arguments import as_array, as_integers, to_device_of
from pac_array._api.checks.options import result_dtypes
from pac_array._api.convolve import convolve
from pac_array._arrays.dispatch import HOST, namespace
from pac_array._arrays.library import Array
from pac_array._arrays.windows import window
from pac_array._frameworks import bridges
from pac_array._frameworks.entries import ENTRIES, Entry
from pac_array._problem import Shape

__all__ = ["conv1d", "conv2d", "conv3d"]

SpatialInts = int | Sequence[int]
"""One integer for all the spatial (convolved) axes, or a sequence with an integer for each."""

# `convolve` is given arrays with the axes (batch, group, output channel, input channel, *spatial).
_INPUT_CHANNEL_AXIS = 3
_FIRST_SPATIAL_AXIS = 4


def conv1d(
    input: Array,
    weight: Array,
    bias: Array = None,
    stride: SpatialInts = 1,
    padding: SpatialInts | str = 0,
    dilation: SpatialInts = 1,
    groups: int = 1,
) -> Array:
    """Correlate multichannel signals with filters, as `torch.nn.functional.conv1d` does.

    Each output channel is the sum, over the input channels of its group, of that input channel
    correlated with a filter.

    Parameters
    ----------
    input : array
        The signals, of shape (batch, in_channels, samples) or (in_channels, samples).
    weight : array
        The filters, of shape (out_channels, in_channels / groups, taps).
    bias : array, optional
        One number for each output channel, which is added to that channel.
    stride : int or sequence of int
        The distance, in samples, between two neighbouring outputs.
    padding : int, sequence of int, "valid" or "same"
        The number of zeros to put at each end of a signal. ``"valid"`` puts none. ``"same"`` puts
        enough to keep the signal's length, and needs a stride of 1.
    dilation : int or sequence of int
        The distance, in samples, between two neighbouring taps.
    groups : int
        The number of equal groups that the input and output channels are divided into. An output
        channel depends only on the input channels of its group.

    Returns
    -------
    array
        Of shape (batch, out_channels, outputs), with no batch axis if `input` has none.
    """
    return _conv_nd(1, input, weight, bias, stride, padding, dilation, groups)


def conv2d(
    input: Array,
    weight: Array,
    bias: Array = None,
    stride: SpatialInts = 1,
    padding: SpatialInts | str = 0,
    dilation: SpatialInts = 1,
    groups: int = 1,
) -> Array:
    """Correlate multichannel images with filters, as `torch.nn.functional.conv2d` does.

    The arguments are those of `conv1d`, with two spatial axes (height, width) at the end of `input`
    and `weight`. `stride`, `padding` and `dilation` may have a value for each of those axes.
    """
    return _conv_nd(2, input, weight, bias, stride, padding, dilation, groups)


def conv3d(
    input: Array,
    weight: Array,
    bias: Array = None,
    stride: SpatialInts = 1,
    padding: SpatialInts | str = 0,
    dilation: SpatialInts = 1,
    groups: int = 1,
) -> Array:
    """Correlate multichannel volumes with filters, as `torch.nn.functional.conv3d` does.

    The arguments are those of `conv1d`, with three spatial axes (depth, height, width) at the end
    of `input` and `weight`. `stride`, `padding` and `dilation` may have a value for each of them.
    """
    return _conv_nd(3, input, weight, bias, stride, padding, dilation, groups)


def _conv_nd(ndim: int, x: Array, h: Array, bias: Array, *options: Any) -> Array:
    """Correlate over the last `ndim` axes, and add the bias.

    Here and below, `options` is (stride, padding, dilation, groups), as the user gave them.
    """
    if bridges.is_captured(x):  # torch is recording a graph, in which the call is one operator.
        recipe = ("layer", ndim, *options)
        # `capture` makes this ordinary call instead if the operator cannot take the arguments.
        eager_call = (_correlate, x, h, ndim, *options)
        y = bridges.capture(recipe, x, h, None, *eager_call)
    else:
        y = _correlate(x, h, ndim, *options)
    if bias is None:
        return y
    if not bridges.is_captured(y):
        bias = to_device_of(as_array(bias, "bias"), y)
    out_channels = y.shape[-ndim - 1]
    if tuple(bias.shape) != (out_channels,):
        raise ValueError(
            f"bias has shape {tuple(bias.shape)}, and weight has {out_channels} output "
            "channels. Pass one number for each."
        )
    new_axes = (None,) * ndim
    return y + bias[(..., *new_axes)]


class _SpatialAxis(NamedTuple):
    """The sizes and options along one convolved axis."""

    padded_length: int
    """The number of samples, counting the zeros at both ends."""
    zeros_before: int
    zeros_after: int
    taps: int
    dilation: int
    stride: int

    @property
    def span(self) -> int:
        """The number of outputs that a stride of 1 would give."""
        return self.padded_length - (self.taps - 1) * self.dilation

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return (self.span - 1) // self.stride + 1


def _correlate(x: Array, h: Array, ndim: int, *options: Any) -> Array:
    """Compute everything but the bias, by one call of `convolve`.

    With a dilation d, output i reads only the samples whose indices equal i modulo d. So the axis
    is reshaped to (length / d, d). The first of those two axes is convolved with the undilated
    taps, and the second is a batch axis. The stride is then applied by slicing the result.
    """
    x = as_array(x, "input")
    h = as_array(h, "weight")
    spatial_axes = _spatial_axes(tuple(x.shape), tuple(h.shape), ndim, *options)
    xp = namespace(x)

    x_lengths: list[int] = []  # The spatial parts of the shapes that `convolve` is given.
    h_lengths: list[int] = []
    convolved = []  # Its arguments `axes` and `select`.
    select = []
    y_lengths = []  # The spatial shape of its result, once each dilated axis is one axis again.
    y_slices = []  # The outputs to keep from that.
    for axis, spatial in enumerate(spatial_axes, x.ndim - ndim):
        length, before, after, taps, dilation, stride = spatial
        extra_zeros = -length % dilation  # They round the length up to a multiple of the dilation.
        # The full convolution implies taps - 1 zeros at each end, which is usually enough padding.
        if dilation > 1 or max(before, after) >= taps:
            x = window(x, axis, -before, length + extra_zeros)
            before = after = 0
        # Drop the outputs of the full convolution that read more zeros than the padding has.
        start = taps - 1 - before
        dropped_at_end = taps - 1 - after
        stop = -dropped_at_end if dropped_at_end else None
        convolved.append(_FIRST_SPATIAL_AXIS + len(x_lengths))
        if dilation > 1:
            x_lengths += [x.shape[axis] // dilation, dilation]
            h_lengths += [taps, 1]
            select.append(slice(start, stop, 1))
            y_lengths.append(spatial.span + extra_zeros)
            y_slices.append(slice(0, spatial.span, stride))
        else:
            x_lengths.append(x.shape[axis])
            h_lengths.append(taps)
            select.append(slice(start, stop, stride))
            y_lengths.append(spatial.outputs)
            y_slices.append(slice(None))

    (groups,) = as_integers("groups", options[-1])
    batch_shape = x.shape[: -ndim - 1]
    batch = batch_shape[0] if batch_shape else 1
    out_channels, inputs_per_group = h.shape[:2]
    x = xp.reshape(x, (batch, groups, 1, inputs_per_group, *x_lengths))
    # Reversing h makes the convolution a correlation. torch does not conjugate the filters.
    h = namespace(h).flip(h, axis=tuple(range(2, h.ndim)))
    h = namespace(h).reshape(h, (1, groups, out_channels // groups, inputs_per_group, *h_lengths))
    y = convolve(x, h, axes=tuple(convolved), select=tuple(select), sum_axes=_INPUT_CHANNEL_AXIS)
    y = xp.reshape(y, (*batch_shape, out_channels, *y_lengths))
    if any(spatial.dilation > 1 for spatial in spatial_axes):
        return y[(..., *y_slices)]
    return y


def _result_shape_and_dtype(
    x_shape: Shape, h_shape: Shape, dtypes: Any, ndim: int, *options: Any
) -> tuple[Shape, str]:
    """Tell torch's compiler what `_correlate` would return, without computing it."""
    outputs = [spatial.outputs for spatial in _spatial_axes(x_shape, h_shape, ndim, *options)]
    batch_shape = x_shape[: -ndim - 1]
    out_channels = h_shape[0]
    dtype, _ = result_dtypes(dtypes, HOST)
    return (*batch_shape, out_channels, *outputs), dtype


# A torch graph finds these two functions by the name at the head of its recipe.
ENTRIES["layer"] = Entry(_correlate, _result_shape_and_dtype)


def _spatial_axes(x_shape: Shape, h_shape: Shape, ndim: int, *options: Any) -> list[_SpatialAxis]:
    """Check the shapes and the options, and describe each of the last `ndim` axes."""
    stride, padding, dilation, groups = options
    (groups,) = _per_axis("groups", groups, ndim=1, minimum=1)
    _check_channels(ndim, x_shape, h_shape, groups)
    strides = _per_axis("stride", stride, ndim, minimum=1)
    dilations = _per_axis("dilation", dilation, ndim, minimum=1)
    # A filter's reach is the distance, in samples, from its first tap to its last.
    reaches = [(taps - 1) * d for taps, d in zip(h_shape[2:], dilations, strict=True)]
    paddings = _paddings(padding, reaches, strides)

    spatial_axes = []
    for axis in range(-ndim, 0):  # Counted from the end, it indexes both the shapes and the lists.
        before, after = paddings[axis]
        padded_length = x_shape[axis] + before + after
        if padded_length <= reaches[axis] or h_shape[axis] == 0:
            raise ValueError(
                f"weight spans {reaches[axis] + 1} samples along axis {len(x_shape) + axis}, and "
                f"the padded input has {padded_length}. "
                "Pad more, or pass a shorter filter of at least one tap."
            )
        spatial_axes.append(
            _SpatialAxis(
                padded_length=padded_length,
                zeros_before=before,
                zeros_after=after,
                taps=h_shape[axis],
                dilation=dilations[axis],
                stride=strides[axis],
            )
        )
    return spatial_axes


def _per_axis(name: str, value: Any, ndim: int, minimum: int) -> tuple[int, ...]:
    """Return the option `name` as `ndim` integers. A single integer is repeated."""
    integers = as_integers(name, value)
    if len(integers) not in (1, ndim) or min(integers) < minimum:
        alternative = f", or one for each of {ndim} axes" if ndim > 1 else ""
        raise ValueError(
            f"{name}={value!r} is not valid. Pass an integer of {minimum} or more{alternative}."
        )
    return integers * ndim if len(integers) == 1 else integers


def _paddings(padding: Any, reaches: list[int], strides: Shape) -> list[tuple[int, int]]:
    """Return the numbers of zeros before and after x, for each spatial axis."""
    ndim = len(reaches)
    if not isinstance(padding, str):
        return [(zeros, zeros) for zeros in _per_axis("padding", padding, ndim, minimum=0)]
    if padding == "valid":
        return [(0, 0)] * ndim
    if padding != "same" or max(strides) > 1:
        raise ValueError(
            f"padding={padding!r} is not valid with stride={strides}. "
            "Pass integers, 'valid', or 'same' with a stride of 1."
        )
    return [(reach // 2, reach - reach // 2) for reach in reaches]


def _check_channels(ndim: int, x_shape: Shape, h_shape: Shape, groups: int) -> None:
    """Raise unless both arrays have the right number of axes, and their channels agree."""
    if len(h_shape) != ndim + 2 or len(x_shape) not in (ndim + 1, ndim + 2):
        raise ValueError(
            f"input and weight have shapes {x_shape} and {h_shape}. For conv{ndim}d give weight "
            f"{ndim + 2} dimensions, and input {ndim + 2}, or {ndim + 1} without a batch."
        )
    in_channels = x_shape[-ndim - 1]
    out_channels, inputs_per_group = h_shape[:2]
    if in_channels != inputs_per_group * groups or out_channels % groups:
        raise ValueError(
            f"input has {in_channels} channels, weight has shape {h_shape}, and groups={groups}. "
            "Give weight the shape (outputs, channels / groups, ...), with outputs a multiple of "
            "groups."
        )
