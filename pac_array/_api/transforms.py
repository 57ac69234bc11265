"""The public Fourier transforms.

`UnorderedFFT` is the transform that the convolution uses. It skips the permutation, so its spectrum
is in digit-reversed order. The exception is an axis with a large prime factor, which Bluestein's
algorithm leaves in natural order. `fftn` and `ifftn` always give the natural order, for comparison
and for convenience.

The arithmetic is in `_transforms/`, and the checks that the three calls share are in
`transform_arguments.py`. This module also lets torch and JAX differentiate a transform.

While torch builds a graph, `bridges.capture` makes a call into a node, whose recipe is "ordered" or
"unordered", the direction, and the options. Some calls cannot be nodes, such as one with `out`. For
those, `capture` is also given `eager_call`: a tuple of a function and its arguments, which
`torch.compile` runs as ordinary Python. It does the same with a function marked `uncompiled`.
"""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, Never

import numpy as np
from numpy.typing import NDArray

from pac_array._api.checks.arguments import (
    Axes,
    as_dtype,
    as_eager,
    as_integers,
    as_shape,
    as_workers,
    check_engine,
    check_out,
    copy_to_out,
    hides_unknown_keywords,
    refuse_keywords,
)
from pac_array._api.transform_arguments import (
    Radix,
    largest_radix_in,
    ordered_transform,
    spectrum_dtype,
    splits_from_radix,
    transformed_axes,
)
from pac_array._arrays.dispatch import HOST, on_device_of_argument, placement
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.operations import require_memory
from pac_array._cache import cache
from pac_array._core import engines
from pac_array._frameworks import bridges
from pac_array._frameworks.bridges import LinearMap
from pac_array._frameworks.entries import ENTRIES, Entry
from pac_array._math import ordering
from pac_array._planner.transforms import Splits
from pac_array._problem import Shape
from pac_array._transforms.ordered import OrderedTransform, divide_axes
from pac_array._transforms.unordered import UnorderedTransform

# A node of a torch graph always takes an x and an h. A transform passes this empty list of taps.
_NO_FILTER = ()

# The two values of `is_forward`.
_FORWARD = True
_INVERSE = False


def digit_reversal(radices: Sequence[int], /) -> NDArray[np.int64]:
    """Return the frequency at each position of a spectrum that has not been permuted.

    `radices` are those of the transform's stages, outermost first. Their product is its length.

    Examples
    --------
    >>> from pac_array import digit_reversal
    >>> digit_reversal((2, 2, 2))
    array([0, 4, 2, 6, 1, 5, 3, 7])
    >>> digit_reversal((2, 3))
    array([0, 2, 4, 1, 3, 5])
    """
    checked_radices = as_integers("radices", radices)
    if min(checked_radices, default=1) < 1:
        raise ValueError(f"radices={radices!r} is not valid. Pass positive integers.")
    result_bytes = 8 * math.prod(checked_radices)  # One int64 for each position.
    require_memory(result_bytes, f"the order for radices={radices!r}")
    return ordering.digit_reversal(checked_radices)


class UnorderedFFT:
    """The FFT without its permutation.

    Use it to do your own work on a spectrum, between `forward` and `inverse`, when the order of
    the frequencies does not matter or can be looked up in `indices`.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of the arrays to transform.
    axes : int or sequence of int, optional
        The axes to transform; by default all.
    dtype : dtype, optional
        The precision, by default complex128. An input that is more precise is transformed in its
        own precision.
    radix : int or sequence of int, optional
        An integer is the radix of every stage, and each transformed length must be a power of it.
        A sequence gives the radices of a single axis, outermost first. In both cases the spectrum
        is in the order of `digit_reversal`. By default the order is whichever is fastest on this
        machine, so read it from `indices`, and do not store it.
    engine, workers
        As in `convolve`.

    Examples
    --------
    >>> import numpy as np
    >>> from pac_array import UnorderedFFT
    >>> t, x = UnorderedFFT(8, radix=2), np.arange(8.0)
    >>> t.indices
    (array([0, 4, 2, 6, 1, 5, 3, 7]),)
    >>> np.allclose(t.forward(x), np.fft.fft(x)[t.indices[0]])
    True
    >>> np.allclose(t.inverse(t.forward(x)), x)
    True
    """

    @bridges.uncompiled
    @hides_unknown_keywords
    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        axes: Axes = None,
        dtype: Any = None,
        radix: Radix = None,
        engine: str = "auto",
        workers: int | None = None,
        **unknown: Never,
    ) -> None:
        if unknown:
            refuse_keywords(UnorderedFFT, unknown)
        check_engine(engine)
        # A pickle stores the attributes below by name, so their names must not change.
        self._shape = as_shape(shape)
        self._axes = transformed_axes(self._shape, axes)
        self._dtype = spectrum_dtype(HOST, "complex128" if dtype is None else as_dtype(dtype))
        self._engine = engine
        self._workers = as_workers(workers)
        self._rough: tuple[int, ...] = ()
        """The axes for Bluestein's algorithm, whose lengths have a large prime factor."""
        self._given: Splits | None = None
        """The same as `_splits` if the user chose them with `radix`, and otherwise None."""
        self._splits: Splits
        """Each axis that butterflies transform, with its radices. These fix the order."""
        if radix is None:
            # The order must be fixed before any array is seen, so "auto" assumes NumPy arrays.
            planned_engine = engine
            if engine == "auto":
                planned_engine = engines.choose_engine(engine, HOST, self._dtype)
            self._splits, self._rough = divide_axes(
                self._shape, self._axes, self._dtype, planned_engine
            )
        else:
            self._given = splits_from_radix(self._shape, self._axes, radix)
            self._splits = self._given
        self._recipe = self._shape, self._axes, self._dtype, radix, engine, self._workers
        """The options in the recipe of a torch node, from which this object can be built again."""
        self._calls: dict[Hashable, tuple[LinearMap, str]] = {}
        """The result of `_bind`, for each direction, library, device and input dtype."""

    @property
    def shape(self) -> Shape:
        """The shape of the arrays to transform."""
        return self._shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The complex dtype of the spectrum, unless an input is more precise."""
        return np.dtype(self._dtype)

    @property
    def indices(self) -> tuple[NDArray[np.int64], ...]:
        """The order of the spectrum, as one array of indices for each of `axes`.

        Along axis ``axes[i]``, position p holds what `numpy.fft.fftn` puts at ``indices[i][p]``.
        """
        radices_by_axis = dict(self._splits)
        orders = []
        for axis in self._axes:
            # An axis that is not split is in natural order, as after one stage of its full length.
            radices = radices_by_axis.get(axis, (self._shape[axis],))
            orders.append(ordering.digit_reversal(radices))
        return tuple(orders)

    def __repr__(self) -> str:
        return f"<UnorderedFFT of {self._shape} {self._dtype}, radices {dict(self._splits)}>"

    def __getstate__(self) -> dict[str, Any]:
        # The bound calls hold machine code and arrays of this process. They are made again on use.
        return {**self.__dict__, "_calls": {}}

    def forward(self, x: Array, /, *, out: Array = None) -> Array:
        """Return the spectrum of `x`, in the order of `indices`. `out` may be `x`."""
        if type(x) is not np.ndarray and bridges.is_captured(x):
            recipe = "unordered", _FORWARD, *self._recipe
            eager_call = partial(self.forward, out=out), x
            return bridges.capture(recipe, x, _NO_FILTER, out, *eager_call)
        return self._apply(as_eager(x, "x"), _FORWARD, out)

    def inverse(self, spectrum: Array, /, *, out: Array = None) -> Array:
        """Undo `forward`, including the division by the size. `out` may be `spectrum`."""
        if type(spectrum) is not np.ndarray and bridges.is_captured(spectrum):
            recipe = "unordered", _INVERSE, *self._recipe
            eager_call = partial(self.inverse, out=out), spectrum
            return bridges.capture(recipe, spectrum, _NO_FILTER, out, *eager_call)
        return self._apply(as_eager(spectrum, "spectrum"), _INVERSE, out)

    @on_device_of_argument(1)
    def _apply(self, array: Array, is_forward: bool, out: Array) -> Array:
        """Check `array` and `out`, and run the forward or the inverse transform."""
        name = "x" if is_forward else "spectrum"
        if tuple(array.shape) != self._shape:
            raise ValueError(
                f"{name} has shape {tuple(array.shape)}, and this UnorderedFFT takes "
                f"{self._shape}. Make another for the new shape, with axes for any batch."
            )
        # `placement` gives the library and device of an x and an h, and here there is no h.
        key = name, placement(array, array), array.dtype
        function_and_dtype = self._calls.get(key)
        if function_and_dtype is None:
            function_and_dtype = self._calls.setdefault(key, self._bind(array, is_forward))
        transform, dtype = function_and_dtype

        if out is not None:
            check_out(out, self._shape, dtype, array)
        inner_out = np.asarray(out) if isinstance(out, np.ndarray) else out  # Drops a subclass.
        y = transform(array, inner_out)
        return out if y is inner_out else copy_to_out(y, out)  # With no `out`, this is y.

    def _bind(self, like: Array, is_forward: bool) -> tuple[LinearMap, str]:
        """Return the function ``(array, out) -> result`` for arrays like `like`, and its dtype."""
        dtype = spectrum_dtype(like, self._dtype, dtype_name(like))  # The more precise of the two.
        # The engine must have butterflies for radices that the user chose. For radices that we
        # chose it need not, since `UnorderedTransform` can give the same order by other means.
        engine = engines.choose_engine(self._engine, like, dtype, largest_radix_in(self._given))
        unordered = cache.build(
            UnorderedTransform, self._shape, self._splits, self._rough, dtype, engine
        )
        forward = partial(unordered.forward, workers=self._workers)
        inverse = partial(unordered.inverse, workers=self._workers)
        size = math.prod(self._shape[axis] for axis in self._axes)
        return _differentiable(forward, inverse, size, is_forward, dtype, engine, like), dtype


@hides_unknown_keywords
def fftn(
    x: Array,
    /,
    *,
    axes: Axes = None,
    radix: Radix = None,
    algorithm: str = "auto",
    engine: str = "auto",
    workers: int | None = None,
    **unknown: Never,
) -> Array:
    """Return the discrete Fourier transform in natural order, as `numpy.fft.fftn` does.

    Parameters
    ----------
    x : array
        Real or complex, of any length.
    axes, radix, engine, workers
        As in `UnorderedFFT`, except that `radix` does not change the order of the result.
    algorithm : {"auto", "dit", "dif", "prime-factor", "rader", "bluestein"}
        ``"dit"`` (decimation in time) permutes and then runs the butterflies. ``"dif"``
        (decimation in frequency) runs the butterflies and then permutes. ``"prime-factor"`` needs
        lengths that have two coprime factors, and ``"rader"`` needs prime lengths.
        ``"bluestein"`` takes any length.

    Examples
    --------
    >>> from pac_array import fftn
    >>> fftn([1, 2, 3, 4])
    array([10.+0.j, -2.+2.j, -2.+0.j, -2.-2.j])
    """
    if unknown:
        refuse_keywords(fftn, unknown)
    return _fft(x, _FORWARD, axes, radix, algorithm, engine, workers)


@hides_unknown_keywords
def ifftn(
    x: Array,
    /,
    *,
    axes: Axes = None,
    radix: Radix = None,
    algorithm: str = "auto",
    engine: str = "auto",
    workers: int | None = None,
    **unknown: Never,
) -> Array:
    """Undo `fftn`, including the division by the size. The arguments are those of `fftn`.

    Examples
    --------
    >>> from pac_array import fftn, ifftn
    >>> ifftn(fftn([1, 2, 3, 4])).real
    array([1., 2., 3., 4.])
    """
    if unknown:
        refuse_keywords(ifftn, unknown)
    return _fft(x, _INVERSE, axes, radix, algorithm, engine, workers)


def _fft(x: Array, is_forward: bool, *options: Any) -> Array:
    """Do `fftn` or `ifftn`. `options` are their axes, radix, algorithm, engine and workers."""
    if type(x) is not np.ndarray and bridges.is_captured(x):
        recipe = "ordered", is_forward, *options
        eager_call = _fft, x, is_forward, *options
        out = None
        return bridges.capture(recipe, x, _NO_FILTER, out, *eager_call)
    return _fft_eagerly(as_eager(x, "x"), is_forward, *options)


@on_device_of_argument(0)
def _fft_eagerly(x: Array, is_forward: bool, *options: Any) -> Array:
    return apply_ordered(ordered_transform(x, *options), x, is_forward)


def apply_ordered(transform: OrderedTransform, x: Array, is_forward: bool) -> Array:
    """Apply a natural-order transform, or its inverse, to an array of any library but Dask.

    Besides `fftn` and `ifftn`, `operators/inversion.py` uses this for the spectrum of a filter.
    """
    if isinstance(x, np.ndarray):
        return transform.forward(x) if is_forward else transform.inverse(x)

    # A `LinearMap` takes an `out`, which it is free to ignore.
    def forward(array: Array, out: Array) -> Array:
        return transform.forward(array)

    def inverse(array: Array, out: Array) -> Array:
        return transform.inverse(array)

    apply = _differentiable(
        forward, inverse, transform.size(x), is_forward, transform.dtype, transform.engine, x
    )
    return apply(x, None)  # There is no `out`.


def _differentiable(
    forward: LinearMap,
    inverse: LinearMap,
    size: int,
    is_forward: bool,
    dtype: str,
    engine: str,
    like: Array,
) -> LinearMap:
    """Return `forward` or `inverse`, in a form that the library of `like` can differentiate.

    torch and JAX need the adjoint for that. For a transform of `size` points, the adjoint of
    `forward` is ``size * inverse``, and the adjoint of `inverse` is ``forward / size``.
    """
    adjoint_scale: float
    if is_forward:
        apply, opposite = forward, inverse
        adjoint_scale = size
    else:
        apply, opposite = inverse, forward
        adjoint_scale = 1 / size

    def adjoint(y: Array, out: Array) -> Array:
        return opposite(y, None) * adjoint_scale  # A new array, so `out` is ignored.

    return bridges.bind_linear_map(apply, adjoint, dtype, engine, like)


# What a node of a torch graph calls. A `_run_` function makes the call, and a `_result_` function
# gives the shape and dtype that the call will return. h is `_NO_FILTER`, and `dtypes` are those of
# x and h. The arguments after those are the node's recipe without its first item.


def _run_ordered_in_graph(x: Array, h: Array, is_forward: bool, *options: Any) -> Array:
    return _fft(x, is_forward, *options)


def _result_ordered_in_graph(
    x_shape: Shape, h_shape: Shape, dtypes: tuple[str, str], is_forward: bool, *options: Any
) -> tuple[Shape, str]:
    x_dtype, _ = dtypes
    return x_shape, spectrum_dtype(HOST, x_dtype)


def _run_unordered_in_graph(x: Array, h: Array, is_forward: bool, *options: Any) -> Array:
    shape, axes, dtype, radix, engine, workers = options
    fft = UnorderedFFT(shape, axes=axes, dtype=dtype, radix=radix, engine=engine, workers=workers)
    return fft.forward(x) if is_forward else fft.inverse(x)


def _result_unordered_in_graph(
    x_shape: Shape, h_shape: Shape, dtypes: tuple[str, str], is_forward: bool, *options: Any
) -> tuple[Shape, str]:
    x_dtype, _ = dtypes
    _shape, _axes, transform_dtype, *_ = options
    return x_shape, spectrum_dtype(HOST, x_dtype, transform_dtype)


ENTRIES["ordered"] = Entry(_run_ordered_in_graph, _result_ordered_in_graph)
ENTRIES["unordered"] = Entry(_run_unordered_in_graph, _result_unordered_in_graph)
