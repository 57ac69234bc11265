"""The convolutions of `torch.nn.functional`, for arrays of any library.

They take torch's arguments, and give the same values and gradients. As in torch, the filters are
not reversed, so these are correlations. Each function reshapes its arrays for `pac_array.convolve`,
which also sums over the input channels. They follow `torch.autocast` as torch's own functions do.

>>> from pac_array import nn
>>> nn.conv1d([[1, 2, 3, 4], [0, 0, 1, 0]], [[[1, 1], [0, 10]]], stride=2, padding=1)
array([[ 1, 15,  4]])
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from pac_array._api.checks.arguments import as_array, to_device_of
from pac_array._arrays.library import Array
from pac_array._frameworks import bridges
from pac_array._frameworks.entries import ENTRIES, Entry
from pac_array._problem import Shape

__all__ = ["conv1d", "conv2d", "conv3d"]

SpatialInts = int | Sequence[int]
"""One integer for all the spatial (convolved) axes, or a sequence with an integer for each."""


def conv1d(
    input: Array,
    weight: Array,
    bias: Array = None,
    stride: SpatialInts = 1,
    padding: SpatialInts | str = 0,
    dilation: SpatialInts = 1,
    groups: int = 1,
    *,
    rtol: float | None = None,
    method: str = "auto",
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
        enough to keep the signal's length, and needs a stride of 1. The zeros are not terms of the
        sums, so an infinite or NaN weight affects only the outputs in which it meets a sample.
    dilation : int or sequence of int
        The distance, in samples, between two neighbouring taps.
    groups : int
        The number of equal groups that the input and output channels are divided into. An output
        channel depends only on the input channels of its group.
    rtol : float, optional
        By default, the error of an output is relative to the largest values near it, even those
        that it does not depend on. With `rtol`, the error is at most `rtol` times the sum of the
        magnitudes of the output's own terms, or the rounding error of a direct sum if that is
        larger. Pass it if a causal layer must not feel a huge sample that comes later.
    method : {"auto", "pac", "overlap-save", "direct", "standard"}
        The algorithm, as in `pac_array.convolve`. With ``"direct"``, each output is computed from
        its own terms alone.

    Returns
    -------
    array
        Of shape (batch, out_channels, outputs), with no batch axis if `input` has none. It is
        contiguous in memory.
    """
    return _conv_nd(1, input, weight, bias, stride, padding, dilation, groups, rtol, method)


def conv2d(
    input: Array,
    weight: Array,
    bias: Array = None,
    stride: SpatialInts = 1,
    padding: SpatialInts | str = 0,
    dilation: SpatialInts = 1,
    groups: int = 1,
    *,
    rtol: float | None = None,
    method: str = "auto",
) -> Array:
    """Correlate multichannel images with filters, as `torch.nn.functional.conv2d` does.

    The arguments are those of `conv1d`, with two spatial axes (height, width) at the end of `input`
    and `weight`. `stride`, `padding` and `dilation` may have a value for each of those axes.
    """
    return _conv_nd(2, input, weight, bias, stride, padding, dilation, groups, rtol, method)


def conv3d(
    input: Array,
    weight: Array,
    bias: Array = None,
    stride: SpatialInts = 1,
    padding: SpatialInts | str = 0,
    dilation: SpatialInts = 1,
    groups: int = 1,
    *,
    rtol: float | None = None,
    method: str = "auto",
) -> Array:
    """Correlate multichannel volumes with filters, as `torch.nn.functional.conv3d` does.

    The arguments are those of `conv1d`, with three spatial axes (depth, height, width) at the end
    of `input` and `weight`. `stride`, `padding` and `dilation` may have a value for each of them.
    """
    return _conv_nd(3, input, weight, bias, stride, padding, dilation, groups, rtol, method)


def _conv_nd(ndim: int, x: Array, h: Array, bias: Array, *options: Any) -> Array:
    """Correlate over the last `ndim` axes, and add the bias.

    Here and below, x is torch's `input` and h is its `weight`. `options` holds the fields of
    `LayerOptions`, in `_api/multichannel.py`, as the user gave them.
    """
    is_captured = bridges.is_captured(x)
    half_dtype = _autocast_dtype(x)
    if half_dtype is not None:
        x, h, bias, half_dtype = _autocast(x, h, bias, half_dtype, is_captured)
    if half_dtype is not None:
        options = (*options, True)  # `widened`: y is rounded only once, when it has its bias.

    if is_captured:  # torch is recording a graph, in which the call is one operator.
        recipe = ("layer", ndim, *options)  # The key of our entry in `ENTRIES`, and its options.
        out = None  # These functions always return a new array.
        # `capture` makes this ordinary call instead if the operator cannot take the arguments.
        eager_call = (_correlate, x, h, ndim, *options)
        y = bridges.capture(recipe, x, h, out, *eager_call)
    else:
        y = _correlate(x, h, ndim, *options)

    if bias is not None:  # The addition is outside our operator.
        y = _add_bias(y, _as_array_like(bias, "bias", y, is_captured), ndim)
    return y if half_dtype is None else y.to(half_dtype)


def _add_bias(y: Array, bias: Array, ndim: int) -> Array:
    """Add one number to each output channel."""
    out_channels = y.shape[-ndim - 1]
    if tuple(bias.shape) != (out_channels,):
        raise ValueError(
            f"bias has shape {tuple(bias.shape)}, and weight has {out_channels} output "
            "channels. Pass one number for each."
        )
    new_axes = (None,) * ndim  # The bias broadcasts along the spatial axes.
    return y + bias[(..., *new_axes)]


def _as_array_like(value: Any, name: str, like: Array, is_captured: bool) -> Array:
    """Return the argument called `name` as an array in the library and on the device of `like`."""
    if is_captured and _is_tensor(like):  # torch's compiler cannot follow `_convert`.
        from pac_array._frameworks import torch_ops

        if _is_tensor(value):
            return value
        if torch_ops.is_plain_numbers(value):
            return sys.modules["torch"].as_tensor(np.asarray(value), device=like.device)
    return _convert(value, name, like)


@bridges.uncompiled
def _convert(value: Any, name: str, like: Array) -> Array:
    return to_device_of(as_array(value, name, other_input=like), like)


def _is_tensor(value: Any) -> bool:
    """Return whether `value` is torch's, without importing torch."""
    # The default is an empty tuple of types, which no value matches.
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


# Autocast. Inside `torch.autocast`, torch rounds the inputs of its layers to a 16-bit dtype.


def _autocast_dtype(x: Array) -> Any:
    """Return autocast's dtype on the device of x. Return None if it is off, or x is no tensor."""
    if not _is_tensor(x) or x.is_meta:
        return None
    torch = sys.modules["torch"]
    device_type = x.device.type
    # `torch.amp.is_autocast_available` would say this too, but torch 2.8 cannot compile it.
    try:
        is_enabled = torch.is_autocast_enabled(device_type)
    except RuntimeError:  # This type of device has no autocast.
        return None
    return torch.get_autocast_dtype(device_type) if is_enabled else None


def _autocast(
    x: Array, h: Array, bias: Array, half_dtype: Any, is_captured: bool
) -> tuple[Array, Array, Array, Any]:
    """Return x, h and the bias rounded to `half_dtype`, followed by that dtype.

    As in torch, autocast leaves integer signals, complex numbers and float64 alone. If it meets
    any, the three arguments are returned as they are, followed by None.
    """
    unchanged = x, h, bias, None
    if not x.is_floating_point():
        return unchanged
    rounded: list[Array] = []
    for name, value in ("input", x), ("weight", h), ("bias", bias):
        if value is None and name == "bias":
            rounded.append(None)
            continue
        tensor = _as_array_like(value, name, x, is_captured)
        is_list = isinstance(value, (list, tuple))  # It becomes float64, but not by choice.
        if tensor.is_complex() or (tensor.dtype == sys.modules["torch"].float64 and not is_list):
            return unchanged
        rounded.append(tensor.to(half_dtype))
    x, h, bias = rounded
    return x, h, bias, half_dtype


# The call without its bias. `multichannel` is imported on first use, to shorten every start.


def _correlate(x: Array, h: Array, ndim: int, *options: Any) -> Array:
    """Compute everything but the bias."""
    import pac_array._api.multichannel as multichannel

    if _autocast_dtype(x) is None:
        return multichannel.correlate(x, h, ndim, *options)
    # The dtypes are settled by now, and autocast must not change those of the steps within.
    with sys.modules["torch"].autocast(x.device.type, enabled=False):
        return multichannel.correlate(x, h, ndim, *options)


def _result_type(
    x_shape: Shape, h_shape: Shape, dtypes: tuple[str, str], ndim: int, *options: Any
) -> tuple[Shape, str]:
    """Tell torch's compiler the shape and dtype that `_correlate` would return."""
    import pac_array._api.multichannel as multichannel

    return multichannel.result_type(x_shape, h_shape, dtypes, ndim, *options)


# A torch graph finds these two functions by the key at the head of its recipe. "layer" here means a
# layer of a neural network. Exported graphs store that key, so it must not change.
ENTRIES["layer"] = Entry(run=_correlate, result_type=_result_type)
