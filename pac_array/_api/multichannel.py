"""Express the correlations of `pac_array.nn`, without their bias, as calls of `convolve`.

This runs on each call. x is torch's `input`, and h is its `weight`. The channels become batch axes
and summed axes, the padding and the stride become `select`, and a dilation becomes a reshaping.

As in `convolve`, the zeros around x are not terms of the sums, so an infinite tap makes no NaN with
them. That is why the padding is never stored.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from pac_array._api.checks.arguments import as_array, as_integers
from pac_array._api.checks.options import Options, result_dtypes
from pac_array._api.convolve import convolve
from pac_array._arrays.dispatch import HOST, library, namespace, readable
from pac_array._arrays.dtypes import cast, dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.windows import slice_axis, window
from pac_array._math.numbers import round_up
from pac_array._problem import Shape

# `convolve` is given arrays with the axes (batch, group, output channel, input channel, *spatial).
# x has length 1 along the output channels, and h along the batch, so they broadcast there.
_INPUT_CHANNEL_AXIS = 3
_FIRST_SPATIAL_AXIS = 4


class LayerOptions(NamedTuple):
    """The options of `nn.conv1d`, not yet checked. Its docstring says what they mean.

    The order of the fields is fixed, because torch graphs store them as a plain tuple. An older
    graph has only the first four, so any later field needs a default.
    """

    stride: Any
    padding: Any
    dilation: Any
    groups: Any
    rtol: Any = None
    method: str = "auto"
    widened: bool = False
    """Whether to return float32 for x and h of half precision, as autocast needs."""


class _SpatialAxis(NamedTuple):
    """The sizes and options along one convolved axis."""

    samples: int
    zeros_before: int
    zeros_after: int
    taps: int
    dilation: int
    stride: int

    @property
    def unstrided_outputs(self) -> int:
        """The number of outputs that a stride of 1 would give."""
        padded_length = self.zeros_before + self.samples + self.zeros_after
        return padded_length - (self.taps - 1) * self.dilation

    @property
    def outputs(self) -> int:
        """The length of the user's result along this axis."""
        return (self.unstrided_outputs - 1) // self.stride + 1


_Selection = dict[int, slice]
"""For each axis to convolve, the slice of the full convolution that is wanted along it."""

_Step = Callable[[Array, Array, int, _Selection], Array]
"""A function ``(x, h, axis, selection) -> y`` that correlates along the axes from `axis` on.

`selection` covers the spatial axes before `axis`. y has lost the axis of the input channels, so an
axis n of x is axis n - 1 of y.
"""


def correlate(x: Array, h: Array, ndim: int, *option_values: Any) -> Array:
    """Correlate over the last `ndim` axes. `option_values` are the fields of `LayerOptions`."""
    options = LayerOptions(*option_values)
    given_x = x  # Each conversion is shown the other input, as the user gave it.
    x = as_array(given_x, "input", h)
    h = as_array(h, "weight", given_x)
    geometry = options.stride, options.padding, options.dilation, options.groups
    check = _cached_spatial_axes if all(map(_is_cache_key, geometry)) else _spatial_axes
    spatial_axes = check(tuple(x.shape), tuple(h.shape), ndim, *geometry)
    if options.widened:
        x = cast(x, "float32")

    xp = namespace(x)
    h_xp = namespace(h)  # h may be a NumPy array, whatever the library of x.
    groups = options.groups
    if type(groups) is not int:
        (groups,) = as_integers("groups", groups)
    batch_shape = x.shape[: -ndim - 1]
    batch = batch_shape[0] if batch_shape else 1
    out_channels, in_channels_per_group, *taps = h.shape
    x = xp.reshape(x, (batch, groups, 1, in_channels_per_group, *x.shape[-ndim:]))
    # Reversing h makes the convolution a correlation. torch does not conjugate the filters.
    h = h_xp.flip(h, axis=tuple(range(2, h.ndim)))
    h = h_xp.reshape(h, (1, groups, out_channels // groups, in_channels_per_group, *taps))

    def last_step(x: Array, h: Array, axis: int, selection: _Selection) -> Array:
        return convolve(
            x,
            h,
            axes=tuple(selection),
            select=tuple(selection.values()),
            sum_axes=_INPUT_CHANNEL_AXIS,
            rtol=options.rtol,
            method=options.method,
        )

    # Each spatial axis has a step, which sees to that axis and leaves the rest to the next step.
    step: _Step = last_step
    for spatial in reversed(spatial_axes):
        is_dilated = spatial.dilation > 1 and spatial.taps > 1 and spatial.samples > 0
        step = functools.partial(_dilated_step if is_dilated else _undilated_step, step, spatial)
    y = step(x, h, _FIRST_SPATIAL_AXIS, {})

    y = xp.reshape(y, (*batch_shape, out_channels, *y.shape[-ndim:]))  # Join the groups.
    return _contiguous(y)


def result_type(
    x_shape: Shape, h_shape: Shape, dtypes: tuple[str, str], ndim: int, *option_values: Any
) -> tuple[Shape, str]:
    """Return the shape and dtype that `correlate` would give, without computing it.

    `dtypes` holds the names of the dtypes of x and h.
    """
    options = LayerOptions(*option_values)
    Options(rtol=options.rtol, method=options.method).check()
    geometry = options.stride, options.padding, options.dilation, options.groups
    outputs = [spatial.outputs for spatial in _spatial_axes(x_shape, h_shape, ndim, *geometry)]
    batch_shape = x_shape[: -ndim - 1]
    out_channels = h_shape[0]
    # We are given no array, so promote as for NumPy arrays, whose device lacks no dtype.
    result_dtype, _arithmetic_dtype = result_dtypes(dtypes, like=HOST)
    return (*batch_shape, out_channels, *outputs), "float32" if options.widened else result_dtype


def _undilated_step(
    next_step: _Step, spatial: _SpatialAxis, x: Array, h: Array, axis: int, selection: _Selection
) -> Array:
    """Correlate along an axis whose taps are adjacent. The last four arguments are a `_Step`'s.

    The full convolution implies taps - 1 zeros at each end of x. With less padding, some of its
    outputs are dropped. With more padding, the further outputs have no terms, and are zeros.
    """
    samples, before, after, taps, _, stride = spatial
    start = taps - 1 - before
    dropped_at_end = taps - 1 - after
    leading_zeros = 0
    if start < 0:
        leading_zeros = round_up(-start, stride) // stride
        start += leading_zeros * stride
    stop = -dropped_at_end if dropped_at_end > 0 else None
    if samples == 0:  # `convolve` needs a sample. Give it one, and select no output.
        x = window(x, axis, first=0, count=1)
        stop = 0

    y = next_step(x, h, axis + 1, {**selection, axis: slice(start, stop, stride)})
    if max(before, after) < taps and samples > 0:  # Every output has a term.
        return y
    return window(y, axis - 1, first=-leading_zeros, count=spatial.outputs)


def _dilated_step(
    next_step: _Step, spatial: _SpatialAxis, x: Array, h: Array, axis: int, selection: _Selection
) -> Array:
    """Do what `_undilated_step` does, for an axis with a dilation d.

    With a stride of 1, an output reads the samples i, i + d, i + 2 d, ... for some i. So the axis
    is cut into *rows* of d samples, and each *column* is correlated with the undilated taps. The
    results form rows of d outputs, which are joined again. The stride is applied last.
    """
    xp = namespace(x)
    dilation = spatial.dilation
    # Pad with whole rows. The unwanted outputs that this adds are dropped at the end.
    rows_before = round_up(spatial.zeros_before, dilation) // dilation
    first = rows_before * dilation - spatial.zeros_before
    stop = first + spatial.unstrided_outputs
    output_rows = round_up(stop, dilation) // dilation

    def after_columns(x: Array, h: Array, column_axis: int, selection: _Selection) -> Array:
        return next_step(x, h, column_axis + 1, selection)  # The columns are a batch axis.

    h = h[(slice(None),) * (axis + 1) + (None, ...)]  # It broadcasts along the columns.
    results = []
    for grid in _grids(x, h, axis, dilation):
        rows = grid.shape[axis]
        down_columns = _SpatialAxis(
            samples=rows,
            zeros_before=rows_before,
            zeros_after=output_rows + spatial.taps - 1 - rows - rows_before,
            taps=spatial.taps,
            dilation=1,
            stride=1,
        )
        results.append(_undilated_step(after_columns, down_columns, grid, h, axis, selection))

    y_axis = axis - 1
    y = results[0] if len(results) == 1 else xp.concat(results, axis=y_axis + 1)
    if spatial.samples < dilation:  # The columns that have no sample give zeros.
        y = window(y, y_axis + 1, first=0, count=dilation)
    y = xp.reshape(y, (*y.shape[:y_axis], output_rows * dilation, *y.shape[y_axis + 2 :]))
    return y[(slice(None),) * y_axis + (slice(first, stop, spatial.stride), ...)]


def _grids(x: Array, h: Array, axis: int, width: int) -> list[Array]:
    """Cut an axis of x into rows of `width` samples, so that it becomes the axes (rows, columns).

    If the last row is short, the columns have two lengths. The long columns and the short ones are
    then returned as two arrays. A column that has no sample is left out.
    """
    samples = x.shape[axis]
    width = min(width, samples)
    rows = round_up(samples, width) // width
    filled = window(x, axis, first=0, count=rows * width)
    grid = namespace(x).reshape(filled, (*x.shape[:axis], rows, width, *x.shape[axis + 1 :]))
    long_columns = samples % width
    # The zeros that fill the last row do no harm to finite taps, and one convolution is quicker.
    if long_columns == 0 or _is_known_finite(h):
        return [grid]
    whole_rows = slice_axis(grid, axis, 0, rows - 1)
    return [
        slice_axis(grid, axis + 1, 0, long_columns),
        slice_axis(whole_rows, axis + 1, long_columns, width),
    ]


def _is_known_finite(h: Array) -> bool:
    """Return whether every tap is finite. Return False if the taps cannot be read now."""
    if dtype_name(h).startswith(("bool", "int", "uint")):
        return True
    if library(h).lazy:
        return False
    xp = namespace(h)
    all_finite = xp.all(xp.isfinite(h))  # Under `jax.jit` this is traced, even if h is not.
    return readable(all_finite) and bool(all_finite)


def _contiguous(y: Array) -> Array:
    """Return y in C order with no gaps, if its library shows a layout. Copy it only if need be."""
    if library(y).name == "torch":
        return y.contiguous()
    flags = getattr(y, "flags", None)  # NumPy and CuPy have these.
    return y if flags is None or flags.c_contiguous else y.copy()


def _spatial_axes(
    x_shape: Shape, h_shape: Shape, ndim: int, stride: Any, padding: Any, dilation: Any, groups: Any
) -> list[_SpatialAxis]:
    """Check the shapes and the options, and describe each of the last `ndim` axes."""
    (groups,) = _per_axis("groups", groups, ndim=1, minimum=1)
    _check_channels(ndim, x_shape, h_shape, groups)
    if 0 in h_shape[2:]:
        raise ValueError(
            f"weight has shape {h_shape}, so its filters have no taps. "
            "Pass at least one tap along each spatial axis."
        )
    strides = _per_axis("stride", stride, ndim, minimum=1)
    dilations = _per_axis("dilation", dilation, ndim, minimum=1)
    # A filter's reach is the distance, in samples, from its first tap to its last.
    reaches = [(taps - 1) * d for taps, d in zip(h_shape[2:], dilations, strict=True)]
    paddings = _paddings(padding, reaches, strides)

    spatial_axes = []
    for axis in range(-ndim, 0):  # Counted from the end, it indexes both the shapes and the lists.
        before, after = paddings[axis]
        padded_length = x_shape[axis] + before + after
        if padded_length <= reaches[axis]:
            raise ValueError(
                f"weight spans {reaches[axis] + 1} samples along axis {len(x_shape) + axis}, and "
                f"the padded input has {padded_length}. Pad more, or pass a shorter filter."
            )
        spatial_axes.append(
            _SpatialAxis(
                samples=x_shape[axis],
                zeros_before=before,
                zeros_after=after,
                taps=h_shape[axis],
                dilation=dilations[axis],
                stride=strides[axis],
            )
        )
    return spatial_axes


# A repeated small call is spared the checks.
_cached_spatial_axes = functools.lru_cache(maxsize=256)(_spatial_axes)


def _is_cache_key(option: Any) -> bool:
    """Return whether an option can be a key. True or 1.0 would be taken for the valid value 1."""
    if type(option) is tuple:
        return all(type(item) is int for item in option)
    return type(option) in (int, str)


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
    if padding != "same":
        raise ValueError(f"padding={padding!r} is not known. Pass integers, 'valid' or 'same'.")
    if max(strides) > 1:
        raise ValueError(
            f"padding='same' is not valid with stride={strides}. "
            "Use a stride of 1, or pass the padding as integers."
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
