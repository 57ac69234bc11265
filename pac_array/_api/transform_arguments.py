"""Checking the arguments of `UnorderedFFT`, `fftn` and `ifftn`.

A value of type `Splits` lists the transformed axes, each with its radices, outermost first. For
example, ``((0, (4, 2)),)`` splits axis 0, of length 8, by radix 4 and then by radix 2.
"""

import math
from collections.abc import Sequence

import numpy as np

from pac_array._api.checks.arguments import (
    Axes,
    as_axes,
    as_integers,
    as_workers,
    check_choice,
    check_engine,
)
from pac_array._api.checks.options import result_dtypes
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._cache import cache
from pac_array._core import engines
from pac_array._math.numbers import coprime_factors, prime_factors
from pac_array._math.radices import LARGEST_RADIX, uniform_radices
from pac_array._planner.transforms import Splits, choose_splits
from pac_array._problem import Shape
from pac_array._transforms.ordered import ALGORITHMS, OrderedTransform

Radix = int | Sequence[int] | None
"""The argument `radix`: one radix for every stage, the radices of a single axis, or no choice."""


def transformed_axes(shape: Shape, axes: Axes) -> tuple[int, ...]:
    """Return the argument `axes` as non-negative indices, or raise if they hold no samples."""
    indices = as_axes(axes, len(shape))
    if not indices or any(shape[axis] == 0 for axis in indices):
        raise ValueError(
            f"shape {shape} has nothing to transform along axes {indices}. "
            "Pass at least one sample along each."
        )
    return indices


def splits_from_radix(shape: Shape, axes: tuple[int, ...], radix: Radix) -> Splits:
    """Return the splits that the argument `radix` asks for, or raise if they do not fit `shape`.

    `radix` must not be None. An axis of length 1 needs no split, and is left out.
    """
    given_radices = as_integers("radix", radix)
    lengths = [shape[axis] for axis in axes]
    if not all(2 <= given <= LARGEST_RADIX for given in given_radices):
        raise ValueError(f"radix={radix!r} is not valid. Use radices from 2 to {LARGEST_RADIX}.")

    if np.iterable(radix):  # The radices of a single axis.
        product = math.prod(given_radices)
        if lengths != [product]:
            raise ValueError(
                f"radix={radix!r} multiplies to {product}, and the transformed lengths "
                f"are {lengths}. Pass the factors of a single axis, or one integer for all axes."
            )
        if not given_radices:  # The axis has length 1.
            return ()
        return ((axes[0], given_radices),)

    # If a length is not a power of the radix, `uniform_radices` includes its other factors.
    (only_radix,) = given_radices
    splits = tuple(
        (axis, uniform_radices(shape[axis], only_radix)) for axis in sorted(axes) if shape[axis] > 1
    )
    if any(set(radices) != {only_radix} for _, radices in splits):
        raise ValueError(
            f"radix={radix!r} needs lengths that are powers of it, and they are {lengths}. "
            "Pass the radices of a mixed-radix transform, or leave radix out."
        )
    return splits


def largest_radix_in(splits: Splits | None) -> int:
    """Return the largest radix that an engine needs for `splits`, or 1 if there is none."""
    if splits is None:
        return 1
    return max((radix for _, radices in splits for radix in radices), default=1)


def spectrum_dtype(like: Array, *dtypes: str) -> str:
    """Return the name of the complex dtype in which inputs of `dtypes` are transformed.

    It is at least complex64, and integers get complex128. If the device of the array `like` has no
    double precision, it is complex64 in any case.
    """
    _, working_dtype = result_dtypes(dtypes, like)
    if working_dtype.startswith("float"):
        bits = int(working_dtype.removeprefix("float"))
        return f"complex{2 * bits}"
    return working_dtype


def _unmet_requirement(algorithm: str, length: int) -> str | None:
    """Return the sort of length that `algorithm` needs, in words, or None if `length` will do.

    "dit" and "dif" are decimation in time and in frequency, which use only butterflies.
    """
    if length == 1:
        return None
    if algorithm == "rader" and prime_factors(length) != (length,):
        return "a prime"
    if algorithm == "prime-factor" and len(coprime_factors(length)) < 2:
        return "a product of two coprime numbers"
    if algorithm in ("dit", "dif") and prime_factors(length)[-1] > LARGEST_RADIX:
        return f"a product of radices up to {LARGEST_RADIX}"
    return None


def ordered_transform(
    x: Array, axes: Axes, radix: Radix, algorithm: str, engine: str, workers: int | None
) -> OrderedTransform:
    """Check the arguments of `fftn` or `ifftn`, and return the transform that they describe."""
    check_choice("algorithm", algorithm, ALGORITHMS)
    check_engine(engine)
    shape = tuple(x.shape)
    dtype = spectrum_dtype(x, dtype_name(x))
    axes = transformed_axes(shape, axes)
    engine_name = engines.choose_engine(engine, x, dtype)
    for axis in axes:
        requirement = _unmet_requirement(algorithm, shape[axis])
        if requirement:
            raise ValueError(
                f"algorithm={algorithm!r} needs a length that is {requirement}, and axis {axis} "
                f"has {shape[axis]}. Use algorithm='auto'."
            )

    splits = None  # Leaves the radices to the transform.
    if radix is not None:
        if algorithm not in ("auto", "dit", "dif"):
            raise ValueError(
                f"radix={radix!r} has no meaning with algorithm={algorithm!r}. "
                "Leave it out, or use algorithm='dit' or 'dif'."
            )
        splits = splits_from_radix(shape, axes, radix)
    elif algorithm in ("dit", "dif"):  # These must use butterflies, even for a large prime factor.
        axes_to_split = tuple(axis for axis in axes if shape[axis] > 1)
        model = engines.engine(engine_name).model()
        splits = cache.build(choose_splits, shape, axes_to_split, dtype, model)

    # Choose the engine again, since the first choice may have no butterfly for the largest radix.
    engine_name = engines.choose_engine(engine, x, dtype, largest_radix_in(splits))
    return OrderedTransform(
        axes, dtype, engine_name, algorithm=algorithm, splits=splits, workers=as_workers(workers)
    )
