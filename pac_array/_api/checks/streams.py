"""Checks of the arguments of a `StreamingConvolver`, and of how its chunks and its filter fit.

The *channels* of an array are its axes other than that of time. Inside a stream, a filter has its
taps along the last axis, whatever the user's `axis`. Channels broadcast as NumPy's shapes do.
"""

import operator
from typing import Any, NamedTuple

import numpy as np

from pac_array._api.checks.arguments import as_eager
from pac_array._api.checks.options import result_dtypes
from pac_array._api.checks.shapes import summed_axes
from pac_array._arrays.dispatch import namespace
from pac_array._arrays.dtypes import cast, dtype_name
from pac_array._arrays.library import Array
from pac_array._plan.streams import StreamLayout
from pac_array._problem import Axis, Shape

LONGEST_FADE = 2**62  # Generated code counts outputs in 64 bits.


class StreamOptions(NamedTuple):
    """The checked options of a stream."""

    block_size: int
    axis: int
    sum_axes: tuple[int, ...] | None


def as_integer(name: str, value: Any, remedy: str) -> int:
    """Return one integer. A bool is refused, with `remedy` as the end of the message."""
    try:
        if not isinstance(value, bool):
            return operator.index(value)
    except TypeError:
        pass
    raise TypeError(f"{name}={value!r} is not valid. {remedy}")


def as_block_size(block_size: Any) -> int:
    """Return the argument `block_size` as a positive integer."""
    remedy = "Pass a positive integer."
    if np.iterable(block_size) or as_integer("block_size", block_size, remedy) < 1:
        raise ValueError(f"block_size={block_size!r} is not valid. {remedy}")
    return int(block_size)


def as_fade(fade: Any) -> int:
    """Return the argument `fade` as a number of samples."""
    remedy = "Pass a whole number of samples, from 0 to 2**62."
    samples = as_integer("fade", fade, remedy)
    if not 0 <= samples <= LONGEST_FADE:
        raise ValueError(f"fade={fade!r} is not valid. {remedy}")
    return samples


def as_filter(h: Any, axis: int, other_input: Any) -> Array:
    """Return a filter with its taps along the last axis. It may be a view of the user's array.

    `other_input` is as for `as_array`.
    """
    h = as_eager(h, "h", other_input)
    taps_axis = -1 if h.ndim == 1 else axis
    if not -h.ndim <= taps_axis < h.ndim or h.shape[taps_axis] == 0:
        raise ValueError(
            f"h has shape {tuple(h.shape)}. Pass taps along {_axis_in_words(axis)}, or a 1-D h."
        )
    xp = namespace(h)
    if h.dtype != xp.bool and not xp.all(xp.isfinite(h)):
        raise ValueError("h holds a NaN or an infinity, which would spoil all. Remove it.")
    return with_time_last(h, taps_axis)


def _axis_in_words(axis: int) -> str:
    return "the last axis" if axis == -1 else f"axis {axis}"


def with_time_last(array: Array, axis: int) -> Array:
    """Move `axis` to the end, without a copy."""
    return array if axis in (-1, array.ndim - 1) else namespace(array).moveaxis(array, axis, -1)


def shape_with_time(channels: Shape, axis: int, length: int) -> Shape:
    """Return the shape of an array with these channels, and with `length` along `axis` >= 0."""
    return (*channels[:axis], length, *channels[axis:])


def chunk_channels(chunk: Array, axis: int) -> Shape:
    """Return the channels of a chunk, or raise if the chunk has no such `axis`."""
    shape = tuple(chunk.shape)
    if not -len(shape) <= axis < len(shape):
        fault = f"has shape {shape}" if shape else "is a scalar"
        raise ValueError(f"chunk {fault}. Pass an array with samples along {_axis_in_words(axis)}.")
    index = axis % len(shape)
    return shape[:index] + shape[index + 1 :]


def stream_layout(channels: Shape, h_channels: Shape, options: StreamOptions) -> StreamLayout:
    """Return the layout for chunks with these `channels`, or raise if the filter does not fit.

    As in `convolve`, arrays with different numbers of dimensions are matched from their last axes,
    and `axis` must then be negative, unless the filter has only one dimension.
    """
    axis = options.axis
    fit = f"chunk has the channels {channels} and h has {h_channels}"
    if axis >= 0 and len(h_channels) not in (0, len(channels)):
        raise ValueError(
            f"{fit}, besides axis={axis}. Give both arrays the same number of dimensions, "
            "or pass a 1-D h."
        )
    try:
        all_channels = np.broadcast_shapes(channels, h_channels)
    except ValueError:
        raise ValueError(
            f"{fit}, which do not broadcast. Put the samples and the taps along "
            f"{_axis_in_words(axis)}, or pass another axis."
        ) from None

    # `sum_axes` counts the axis of time, wherever that lies among the broadcast channels.
    ndim = len(all_channels) + 1
    time = axis % ndim
    axes = tuple(Axis(1, 1, 1, 0, batch=index != time) for index in range(ndim))
    summed = sorted(index - (index > time) for index in summed_axes(options.sum_axes, axes))
    return StreamLayout(
        chunk_channels=channels,
        all_channels=all_channels,
        result_channels=tuple(n for index, n in enumerate(all_channels) if index not in summed),
        summed=tuple(summed),
        chunk_axis=axis % (len(channels) + 1),
        result_axis=time - sum(index < time for index in summed),
    )


def fitted_to_first_filter(h: Array, first_shape: Shape) -> Array:
    """Broadcast a new filter with the first filter's channels, or raise if it does not fit."""
    *first_channels, first_taps = first_shape
    *channels, taps = h.shape
    if taps > first_taps:
        raise ValueError(
            f"h has {taps} taps, and the stream's first filter had {first_taps}. Make the stream "
            "with its first filter padded with zeros to the length of the longest."
        )
    try:
        shape = (*np.broadcast_shapes(tuple(channels), tuple(first_channels)), taps)
    except ValueError:
        raise ValueError(
            f"h has the channels {tuple(channels)}, which do not broadcast with the first "
            f"filter's, {tuple(first_channels)}. Pass the same channels, or a 1-D h."
        ) from None
    return namespace(h).broadcast_to(h, shape)


def check_dtype_fits(name: str, dtype: str, result_dtype: str, like: Array) -> None:
    """Raise if the argument called `name` has a dtype that would widen a signal's results."""
    promoted_dtype, _ = result_dtypes((dtype, result_dtype), like)
    if promoted_dtype != result_dtype:
        raise TypeError(
            f"{name} has dtype {dtype}, which the stream's {result_dtype} cannot hold. "
            "Convert it, or flush() first."
        )


def cast_without_overflow(chunk: Array, dtype: str) -> Array:
    """Cast a chunk to `dtype`. Raise if an unsigned value does not fit, as 2^63 in int64."""
    converted = cast(chunk, dtype)
    is_unsigned_of_same_width = dtype_name(chunk) == f"u{dtype}"
    if is_unsigned_of_same_width and namespace(chunk).any(converted < 0):
        raise OverflowError(f"chunk has values outside {dtype}. Convert it to floats.")
    return converted
