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
from pac_array._math.numbers import round_up
from pac_array._problem import Shape

__all__ = ["conv1d", "conv2d", "conv3d"]

SpatialInts = int | Sequence[int]
"""One integer for all the spatial (convolved) axes, or a sequence with an integer for each."""

# `convolve` is given arrays with the axes (batch, group, output channel, input channel, *spatial).
# x has length 1 along the output channels, and h along the batch, so they broadcast there.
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

    Here and below, x is torch's `input`, h is its `weight`, and `options` is (stride, padding,
    dilation, groups), as the user gave them.
    """
    if bridges.is_captured(x):  # torch is recording a graph, in which the call is one operator.
        recipe = ("layer", ndim, *options)  # The key of our entry in `ENTRIES`, and its options.
        out = None  # These functions always return a new array.
        # `capture` makes this ordinary call instead if the operator cannot take the arguments.
        eager_call = (_correlate, x, h, ndim, *options)
        y = bridges.capture(recipe, x, h, out, *eager_call)
    else:
        y = _correlate(x, h, ndim, *options)
    if bias is None:
        return y
    # The addition is outside our operator. So in a graph torch itself takes the bias, as it is.
    if not bridges.is_captured(y):
        bias = to_device_of(as_array(bias, "bias"), y)
    out_channels = y.shape[-ndim - 1]
    if tuple(bias.shape) != (out_channels,):
        raise ValueError(
            f"bias has shape {tuple(bias.shape)}, and weight has {out_channels} output "
            "channels. Pass one number for each."
        )
    new_axes = (None,) * ndim  # The bias broadcasts along the spatial axes.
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
    def unstrided_outputs(self) -> int:
        """The number of outputs that a stride of 1 would give."""
        return self.padded_length - (self.taps - 1) * self.dilation

    @property
    def outputs(self) -> int:
        """The length of the user's result along this axis."""
        return (self.unstrided_outputs - 1) // self.stride + 1


def _correlate(x: Array, h: Array, ndim: int, *options: Any) -> Array:
    """Compute everything but the bias, by one call of `convolve`."""
    x = as_array(x, "input")
    h = as_array(h, "weight")
    spatial_axes = _spatial_axes(tuple(x.shape), tuple(h.shape), ndim, *options)
    x, x_lengths, h_lengths, selection = _pad_and_lay_out(x, spatial_axes)

    xp = namespace(x)
    h_xp = namespace(h)  # h may be a NumPy array, whatever the library of x.
    (groups,) = as_integers("groups", options[-1])
    batch_shape = x.shape[: -ndim - 1]
    batch = batch_shape[0] if batch_shape else 1
    out_channels, in_channels_per_group = h.shape[:2]
    x = xp.reshape(x, (batch, groups, 1, in_channels_per_group, *x_lengths))
    # Reversing h makes the convolution a correlation. torch does not conjugate the filters.
    h = h_xp.flip(h, axis=tuple(range(2, h.ndim)))
    h = h_xp.reshape(h, (1, groups, out_channels // groups, in_channels_per_group, *h_lengths))
    y = convolve(
        x, h, axes=tuple(selection), select=tuple(selection.values()), sum_axes=_INPUT_CHANNEL_AXIS
    )

    # Join the groups of channels, and make each dilated axis one axis again.
    y_lengths = []
    y_slices = []
    for spatial in spatial_axes:
        if spatial.dilation > 1:  # Its stride, and the outputs of its extra zeros, are left to us.
            y_lengths.append(round_up(spatial.unstrided_outputs, spatial.dilation))
            y_slices.append(slice(0, spatial.unstrided_outputs, spatial.stride))
        else:
            y_lengths.append(spatial.outputs)
            y_slices.append(slice(None))
    y = xp.reshape(y, (*batch_shape, out_channels, *y_lengths))
    if any(spatial.dilation > 1 for spatial in spatial_axes):
        return y[(..., *y_slices)]
    return y


def _pad_and_lay_out(
    x: Array, spatial_axes: list[_SpatialAxis]
) -> tuple[Array, list[int], list[int], dict[int, slice]]:
    """Express the padding, dilation and stride in terms that `convolve` knows.

    Return x with any zeros that must be stored, the spatial shapes to give x and h, and a
    *selection*. The selection maps each axis to convolve, numbered as after that reshaping, to the
    slice of the full convolution that is wanted along it.

    With a dilation d and a stride of 1, output i reads the samples i, i + d, i + 2 d, ... of the
    padded x. So that axis becomes two axes of lengths (length / d, d). The first is convolved with
    the undilated taps, and the second is a batch axis. The caller must then apply the stride.
    """
    x_lengths: list[int] = []
    h_lengths: list[int] = []
    selection = {}
    for axis, spatial in enumerate(spatial_axes, x.ndim - len(spatial_axes)):
        padded_length, before, after, taps, dilation, stride = spatial
        # The full convolution implies taps - 1 zeros at each end, so x is usually not copied. The
        # zeros must be stored if there are more than that, or if the axis will be reshaped.
        if dilation > 1 or max(before, after) > taps - 1:
            extra_zeros = -padded_length % dilation  # They make the length a multiple of d.
            x = window(x, axis, first=-before, count=padded_length + extra_zeros)
            before = after = 0
        # Drop the outputs of the full convolution that read more implied zeros than are wanted.
        start = taps - 1 - before
        dropped_at_end = taps - 1 - after
        stop = -dropped_at_end if dropped_at_end else None
        convolved_axis = _FIRST_SPATIAL_AXIS + len(x_lengths)
        if dilation > 1:
            x_lengths += [x.shape[axis] // dilation, dilation]
            h_lengths += [taps, 1]
            selection[convolved_axis] = slice(start, stop, 1)
        else:
            x_lengths.append(x.shape[axis])
            h_lengths.append(taps)
            selection[convolved_axis] = slice(start, stop, stride)
    return x, x_lengths, h_lengths, selection


def _result_shape_and_dtype(
    x_shape: Shape, h_shape: Shape, dtypes: Any, ndim: int, *options: Any
) -> tuple[Shape, str]:
    """Tell torch's compiler what `_correlate` would return, without computing it.

    `dtypes` holds the names of the dtypes of x and h.
    """
    outputs = [spatial.outputs for spatial in _spatial_axes(x_shape, h_shape, ndim, *options)]
    batch_shape = x_shape[: -ndim - 1]
    out_channels = h_shape[0]
    # We are given no array, so promote as for NumPy arrays, whose device lacks no dtype.
    result_dtype, _arithmetic_dtype = result_dtypes(dtypes, like=HOST)
    return (*batch_shape, out_channels, *outputs), result_dtype


# A torch graph finds these two functions by the key at the head of its recipe. "layer" here means a
# layer of a neural network. Exported graphs store that key, so it must not change.
ENTRIES["layer"] = Entry(run=_correlate, result_type=_result_shape_and_dtype)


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
    """Return the numbers of zeros before and after x, for each spatial axis.

    "same" needs as many zeros as the filter's reach. As in torch, an odd one goes at the end.
    """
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
    out_channels, in_channels_per_group = h_shape[:2]
    if in_channels != in_channels_per_group * groups or out_channels % groups:
        raise ValueError(
            f"input has {in_channels} channels, weight has shape {h_shape}, and groups={groups}. "
            "Give weight the shape (outputs, channels / groups, ...), with outputs a multiple of "
            "groups."
        )
