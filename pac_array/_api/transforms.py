"""The transforms on their own: unordered, and ordered for comparison and convenience."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pac_array._api.checks.arguments import (
    Axes,
    as_axes,
    as_dtype,
    as_eager,
    as_integers,
    as_shape,
    as_workers,
    check_choice,
    check_engine,
    check_out,
    deliver,
)
from pac_array._api.checks.options import result_dtypes
from pac_array._arrays.dispatch import HOST, on_its_device, placement
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._arrays.operations import require_memory
from pac_array._cache import cache
from pac_array._core import engines
from pac_array._frameworks import bridges
from pac_array._frameworks.bridges import Linear
from pac_array._frameworks.entries import ENTRIES, Entry
from pac_array._math import ordering
from pac_array._math.numbers import coprime_factors, prime_factors
from pac_array._math.radices import LARGEST_RADIX, uniform_radices
from pac_array._planner.transforms import Splits, choose_splits
from pac_array._problem import Shape
from pac_array._transforms.ordered import ALGORITHMS, Ordered, divide_axes
from pac_array._transforms.unordered import Unordered

Radix = int | Sequence[int] | None


def digit_reversal(radices: Sequence[int], /) -> NDArray[np.int64]:
    """Return the frequency at each position after splits by `radices`, outermost first.

    Examples
    --------
    >>> from pac_array import digit_reversal
    >>> digit_reversal((2, 2, 2))
    array([0, 4, 2, 6, 1, 5, 3, 7])
    >>> digit_reversal((2, 3))
    array([0, 2, 4, 1, 3, 5])
    """
    digits = as_integers("radices", radices)
    if min(digits, default=1) < 1:
        raise ValueError(f"radices={radices!r} is not valid. Pass positive integers.")
    require_memory(8 * math.prod(digits), f"the order for radices={radices!r}")
    return ordering.digit_reversal(digits)


def _transformed_axes(shape: Shape, axes: Axes) -> tuple[int, ...]:
    chosen = as_axes(axes, len(shape))
    if not chosen or any(shape[axis] == 0 for axis in chosen):
        raise ValueError(
            f"shape {shape} has nothing to transform along axes {chosen}. "
            "Pass at least one sample along each."
        )
    return chosen


def _given_splits(shape: Shape, axes: tuple[int, ...], radix: Radix) -> Splits:
    """Return the splits that the argument `radix` asks for."""
    digits, lengths = as_integers("radix", radix), [shape[axis] for axis in axes]
    if not all(2 <= digit <= LARGEST_RADIX for digit in digits):
        raise ValueError(f"radix={radix!r} is not valid. Use radices from 2 to {LARGEST_RADIX}.")
    if np.iterable(radix):
        if lengths != [math.prod(digits)]:
            raise ValueError(
                f"radix={radix!r} multiplies to {math.prod(digits)}, and the transformed lengths "
                f"are {lengths}. Pass the factors of a single axis, or one integer for all axes."
            )
        return ((axes[0], digits),) if digits else ()
    splits = tuple((n, uniform_radices(shape[n], digits[0])) for n in sorted(axes) if shape[n] > 1)
    if any(set(radices) != set(digits) for _, radices in splits):
        raise ValueError(
            f"radix={radix!r} needs lengths that are powers of it, and they are {lengths}. "
            "Pass the radices of a mixed-radix transform, or leave radix out."
        )
    return splits


def _largest(splits: Splits | None) -> int:
    return max((radix for _, radices in splits or () for radix in radices), default=1)


def _complex_dtype(like: Array, *names: str) -> str:
    working = result_dtypes(names, like)[1]
    return f"complex{2 * int(working[5:])}" if working.startswith("float") else working


class UnorderedFFT:
    """The FFT without its permutation, for a spectral step of your own between the two halves.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of the arrays.
    axes : int or sequence of int, optional
        The axes to transform; by default all.
    dtype : dtype, optional
        The precision, by default complex128. A more precise input is transformed in its own.
    radix : int or sequence of int, optional
        One radix, of which every length must be a power, or the radices of a single axis,
        outermost first. The order is then that of `digit_reversal`. Without it the order is the
        fastest on this machine: take it from `indices`, and do not store it.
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
    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        axes: Axes = None,
        dtype: Any = None,
        radix: Radix = None,
        engine: str = "auto",
        workers: int | None = None,
    ) -> None:
        check_engine(engine)
        self._shape = as_shape(shape)
        self._axes = _transformed_axes(self._shape, axes)
        self._dtype = _complex_dtype(HOST, "complex128" if dtype is None else as_dtype(dtype))
        self._engine, self._workers = engine, as_workers(workers)
        self._rough: tuple[int, ...] = ()
        self._given: Splits | None = None
        if radix is None:
            home = engines.choose_engine(engine, HOST, self._dtype) if engine == "auto" else engine
            self._splits, self._rough = divide_axes(self._shape, self._axes, self._dtype, home)
        else:
            self._splits = self._given = _given_splits(self._shape, self._axes, radix)
        self._recipe = self._shape, self._axes, self._dtype, radix, engine, self._workers
        self._calls: dict[Hashable, tuple[Linear, str]] = {}

    @property
    def shape(self) -> Shape:
        """The shape of the arrays."""
        return self._shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The complex dtype of the spectrum."""
        return np.dtype(self._dtype)

    @property
    def indices(self) -> tuple[NDArray[np.int64], ...]:
        """For each of `axes`, the index into `numpy.fft.fftn`'s result at each position."""
        split = dict(self._splits)
        return tuple(ordering.digit_reversal(split.get(n, [self._shape[n]])) for n in self._axes)

    def __repr__(self) -> str:
        return f"<UnorderedFFT of {self._shape} {self._dtype}, radices {dict(self._splits)}>"

    def forward(self, x: Array, /, *, out: Array = None) -> Array:
        """Return the spectrum of `x`, in the order of `indices`. `out` may be `x`."""
        if type(x) is not np.ndarray and bridges.is_captured(x):
            recipe = "unordered", True, *self._recipe
            return bridges.capture(recipe, x, (), out, partial(self.forward, out=out), x)
        return self._apply(as_eager(x, "x"), "x", out)

    def inverse(self, spectrum: Array, /, *, out: Array = None) -> Array:
        """Undo `forward`, scale included. `out` may be `spectrum`."""
        if type(spectrum) is not np.ndarray and bridges.is_captured(spectrum):
            recipe = "unordered", False, *self._recipe
            return bridges.capture(
                recipe, spectrum, (), out, partial(self.inverse, out=out), spectrum
            )
        return self._apply(as_eager(spectrum, "spectrum"), "spectrum", out)

    @on_its_device(1)
    def _apply(self, array: Array, name: str, out: Array) -> Array:
        if tuple(array.shape) != self._shape:
            raise ValueError(
                f"{name} has shape {tuple(array.shape)}, and this UnorderedFFT takes "
                f"{self._shape}. Make another for the new shape, with axes for any batch."
            )
        key = name, placement(array, array), array.dtype
        run, dtype = self._calls.get(key) or self._calls.setdefault(key, self._compose(array, name))
        if out is not None:
            check_out(out, self._shape, dtype, array)
        target = np.asarray(out) if isinstance(out, np.ndarray) else out
        y = run(array, target)
        return out if y is target else deliver(y, out)

    def _compose(self, like: Array, name: str) -> tuple[Linear, str]:
        dtype = _complex_dtype(like, self._dtype, dtype_name(like))
        engine = engines.choose_engine(self._engine, like, dtype, _largest(self._given))
        halves = cache.build(Unordered, self._shape, self._splits, self._rough, dtype, engine)
        there, back = (partial(f, workers=self._workers) for f in (halves.forward, halves.inverse))
        size = math.prod(self._shape[axis] for axis in self._axes)
        return _half(there, back, size, name == "x", dtype, engine, like), dtype


def _half(
    there: Linear, back: Linear, size: int, forward: bool, dtype: str, engine: str, like: Array
) -> Linear:
    """Return a transform of `size` points or its inverse. Each is the other's adjoint, scaled."""
    apply, other, scale = (there, back, size) if forward else (back, there, 1 / size)
    return bridges.transform(apply, lambda y, _: other(y, None) * scale, dtype, engine, like)


def in_order(transform: Ordered, x: Array, forward: bool) -> Array:
    """Apply an ordered transform or its inverse to an array of any library."""
    if isinstance(x, np.ndarray):
        return transform.forward(x) if forward else transform.inverse(x)
    there, back = (lambda x, _: transform.forward(x)), (lambda x, _: transform.inverse(x))
    return _half(there, back, transform.size(x), forward, transform.dtype, transform.engine, x)(
        x, None
    )


def _misfit(algorithm: str, length: int) -> str | None:
    """Return what an algorithm needs, if this length does not have it."""
    if length == 1:
        return None
    if algorithm == "rader" and prime_factors(length) != (length,):
        return "a prime"
    if algorithm == "prime-factor" and len(coprime_factors(length)) < 2:
        return "a product of two coprime numbers"
    if algorithm in ("dit", "dif") and prime_factors(length)[-1] > LARGEST_RADIX:
        return f"a product of radices up to {LARGEST_RADIX}"
    return None


def _ordered(
    x: Array, axes: Axes, radix: Radix, algorithm: str, engine: str, workers: int | None
) -> Ordered:
    """Check the arguments of `fftn` and `ifftn`."""
    check_choice("algorithm", algorithm, ALGORITHMS)
    check_engine(engine)
    shape, dtype = tuple(x.shape), _complex_dtype(x, dtype_name(x))
    chosen, name = _transformed_axes(shape, axes), engines.choose_engine(engine, x, dtype)
    for axis in chosen:
        if needed := _misfit(algorithm, shape[axis]):
            raise ValueError(
                f"algorithm={algorithm!r} needs a length that is {needed}, and axis {axis} has "
                f"{shape[axis]}. Use algorithm='auto'."
            )
    splits = None
    if radix is not None:
        if algorithm not in ("auto", "dit", "dif"):
            raise ValueError(
                f"radix={radix!r} has no meaning with algorithm={algorithm!r}. "
                "Leave it out, or use algorithm='dit' or 'dif'."
            )
        splits = _given_splits(shape, chosen, radix)
    elif algorithm in ("dit", "dif"):
        long = tuple(axis for axis in chosen if shape[axis] > 1)
        splits = cache.build(choose_splits, shape, long, dtype, engines.engine(name).model())
    name = engines.choose_engine(engine, x, dtype, _largest(splits))
    return Ordered(
        chosen, dtype, name, algorithm=algorithm, splits=splits, workers=as_workers(workers)
    )


def _fft(x: Array, *options: Any) -> Array:
    if type(x) is not np.ndarray and bridges.is_captured(x):
        return bridges.capture(("ordered", *options), x, (), None, _fft, x, *options)
    return _fft_now(as_eager(x, "x"), *options)


@on_its_device(0)
def _fft_now(x: Array, forward: bool, *options: Any) -> Array:
    return in_order(_ordered(x, *options), x, forward)


def _unordered(x: Array, _: Array, forward: bool, *recipe: Any) -> Array:
    shape, axes, dtype, radix, engine, workers = recipe
    fft = UnorderedFFT(shape, axes=axes, dtype=dtype, radix=radix, engine=engine, workers=workers)
    return fft.forward(x) if forward else fft.inverse(x)


ENTRIES["ordered"] = Entry(
    lambda x, _, *options: _fft(x, *options),
    lambda x, h, dtypes, *options: (x, _complex_dtype(HOST, dtypes[0])),
)
ENTRIES["unordered"] = Entry(
    _unordered, lambda x, h, dtypes, *options: (x, _complex_dtype(HOST, dtypes[0], options[3]))
)


def fftn(
    x: Array,
    /,
    *,
    axes: Axes = None,
    radix: Radix = None,
    algorithm: str = "auto",
    engine: str = "auto",
    workers: int | None = None,
) -> Array:
    """Return the discrete Fourier transform in natural order, as `numpy.fft.fftn` does.

    Parameters
    ----------
    x : array
        Real or complex, of any length.
    axes, radix, engine, workers
        As in `UnorderedFFT`.
    algorithm : {"auto", "dit", "dif", "prime-factor", "rader", "bluestein"}
        ``"dit"`` permutes and then runs the butterflies, and ``"dif"`` does the reverse.
        ``"prime-factor"`` needs coprime factors and ``"rader"`` a prime; ``"bluestein"`` takes
        every length.

    Examples
    --------
    >>> from pac_array import fftn
    >>> fftn([1, 2, 3, 4])
    array([10.+0.j, -2.+2.j, -2.+0.j, -2.-2.j])
    """
    return _fft(x, True, axes, radix, algorithm, engine, workers)


def ifftn(
    x: Array,
    /,
    *,
    axes: Axes = None,
    radix: Radix = None,
    algorithm: str = "auto",
    engine: str = "auto",
    workers: int | None = None,
) -> Array:
    """Undo `fftn`, scale included. The arguments are the same.

    Examples
    --------
    >>> from pac_array import fftn, ifftn
    >>> ifftn(fftn([1, 2, 3, 4])).real
    array([1., 2., 3., 4.])
    """
    return _fft(x, False, axes, radix, algorithm, engine, workers)
