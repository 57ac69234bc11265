"""`Convolver`, the public form of a prepared filter.

This module holds the signatures, the checks that belong to them, and pickling. The work of each
call is done by the `FilterOperator` of `operators/filter_operator.py`.

The constructors are marked `uncompiled`, so `torch.compile` runs them as ordinary Python instead of
putting them in a graph.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any, Never

import array_api_compat as compat
import numpy as np

from pac_array._api import pickling
from pac_array._api.checks.arguments import (
    Axes,
    Slices,
    as_dtype,
    as_eager,
    as_integers,
    as_selection,
    as_workers,
    check_engine,
    hides_unknown_keywords,
    refuse_keywords,
)
from pac_array._api.checks.options import Options, result_dtypes
from pac_array._api.operators import inversion, operators
from pac_array._api.operators.filter_operator import FilterOperator
from pac_array._arrays.dispatch import detached, namespace, on_device_of_argument
from pac_array._arrays.dtypes import dtype_name, dtype_of
from pac_array._arrays.library import Array
from pac_array._frameworks import bridges
from pac_array._machine import available_cpus
from pac_array._plan.plan import Plan
from pac_array._problem import Shape
from pac_array._separable import structure

_NO_MATMUL = (
    "a Convolver does not take the operator @. Write op(x) to convolve, and op.adjoint(y) for the "
    "conjugate transpose. For a matrix on flattened arrays, use op.as_linear_operator()."
)


class Convolver:
    """A filter that is transformed once and applied many times.

    A `Convolver` can be shared between threads, and it can be pickled. It keeps a copy of `h`, so
    changing `h` afterwards has no effect on it.

    Parameters
    ----------
    h : array
        The filter.
    shape : int or sequence of int
        The shape of the signals `x` that it will be called with. A call may add batch axes in
        front.
    mode : {"full", "same", "valid", "circular"}
        As in `convolve`.
    dtype : dtype, optional
        The dtype of those signals; by default that of `h`. If an `x` is complex or more precise,
        nothing is lost: that call is computed in the promoted dtype. The dtype of `h` is promoted
        too, so a float64 `h` gives float64 results even with ``dtype="float32"``.
    axes, select, sum_axes, boundary, fill_value, nan_policy, rtol, method, engine, workers
        As in `convolve`.

    Examples
    --------
    >>> import numpy as np
    >>> from pac_array import Convolver
    >>> smooth = Convolver([0.25, 0.5, 0.25], 4, "same")
    >>> smooth(np.array([0.0, 4.0, 0.0, 0.0]))
    array([1., 2., 1., 0.])
    >>> smooth.plan.method
    'direct'
    """

    @bridges.uncompiled
    @on_device_of_argument(1)
    @hides_unknown_keywords
    def __init__(
        self,
        h: Array,
        /,
        shape: int | Sequence[int],
        mode: str = "full",
        *,
        dtype: Any = None,
        axes: Axes = None,
        select: Slices = None,
        sum_axes: Axes = None,
        boundary: str = "constant",
        fill_value: complex = 0,
        nan_policy: str = "propagate",
        rtol: float | None = None,
        method: str = "auto",
        engine: str = "auto",
        workers: int | None = None,
        **unknown: Never,
    ) -> None:
        if unknown:
            refuse_keywords(Convolver, unknown)
        if axes is not None:
            axes = as_integers("axes", axes)
        select_bounds, sum_axes = as_selection(select, sum_axes)
        options = Options(
            mode=mode,
            axes=axes,
            boundary=boundary,
            fill_value=fill_value,
            nan_policy=nan_policy,
            method=method,
            engine=engine,
            rtol=rtol,
            select=select_bounds,
            sum_axes=sum_axes,
        )
        # Integers past 64 bits in h become floats, unless x holds integers too. There is no x yet,
        # so its dtype stands in for it, or else h, whose dtype is the default.
        stand_in_for_x = h if dtype is None else as_dtype(dtype)
        h = as_eager(h, "h", other_input=stand_in_for_x)
        self._operator = FilterOperator(h, shape, dtype, options, workers, eigenvalues=None)

    @classmethod
    @bridges.uncompiled
    @on_device_of_argument(1)
    @hides_unknown_keywords
    def from_spectrum(
        cls,
        spectrum: Array,
        /,
        *,
        axes: Axes = None,
        sum_axes: Axes = None,
        shape: int | Sequence[int] | None = None,
        dtype: Any = None,
        engine: str = "auto",
        workers: int | None = None,
        **unknown: Never,
    ) -> Convolver:
        """Return the circular convolution that computes ``ifftn(spectrum * fftn(x))``.

        Parameters
        ----------
        spectrum : array
            The eigenvalues of the convolution, in the order of `numpy.fft.fftn`. They must be
            finite.
        shape : int or sequence of int, optional
            The shape of `x`; by default that of `spectrum`. The two shapes must be equal along the
            convolved axes, and broadcast along the batch axes.
        dtype : dtype, optional
            The dtype of `x`; by default complex, in the precision of `spectrum`. A real dtype gives
            a real convolution, and then `spectrum` must be Hermitian-symmetric.
        axes, sum_axes, engine, workers
            As in `convolve`.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> shift = Convolver.from_spectrum([1, -1j, -1, 1j], dtype="float64")
        >>> shift([1.0, 2.0, 3.0, 4.0])
        array([4., 1., 2., 3.])
        """
        if unknown:
            refuse_keywords(Convolver.from_spectrum, unknown)
        check_engine(engine)
        spectrum = as_eager(spectrum, "spectrum")
        shape, negative_axes = inversion.check_spectrum_shape(tuple(spectrum.shape), axes, shape)
        inversion.require_finite_spectrum(spectrum)
        if dtype is None:
            _, floating_dtype = result_dtypes((dtype_name(spectrum),), like=spectrum)
            dtype = np.result_type(floating_dtype, np.complex64)
        h = inversion.filter_with_eigenvalues(
            spectrum, negative_axes, dtype, engine, as_workers(workers)
        )

        _, sum_axes = as_selection(select=None, sum_axes=sum_axes)
        options = Options(mode="circular", axes=negative_axes, engine=engine, sum_axes=sum_axes)
        # `__init__` is bypassed because it cannot pass on the spectrum, which `solve` inverts.
        convolver = cls.__new__(cls)
        convolver._operator = FilterOperator(
            h, shape, dtype, options, workers, eigenvalues=spectrum
        )
        return convolver

    @property
    def shape(self) -> Shape:
        """The shape of `x`, without any batch axes that a call adds in front."""
        return self._operator.x_shape

    @property
    def dtype(self) -> Any:
        """The dtype of `x`, as a dtype of the array library of `h`."""
        return dtype_of(namespace(self._operator.h), self._operator.x_dtype)

    @property
    def plan(self) -> Plan:
        """The method, engine, tile sizes and radices, for an `x` in the library of `h`.

        Print it for a summary.
        """
        operation, convolution, h = self._operator.default_filter
        # A separable filter may run as a pipeline instead of by `convolution.plan`.
        return structure.plan_in_use(operation, convolution.plan, self._operator.x_dtype, h)

    def __repr__(self) -> str:
        operator = self._operator
        plan = self.plan
        return (
            f"<Convolver of x {operator.x_shape} {operator.x_dtype} "
            f"with h {tuple(operator.h.shape)}, "
            f"{operator.options.mode!r}, {plan.method} on {plan.engine}>"
        )

    def __call__(self, x: Array, /, *, out: Array = None) -> Array:
        """Convolve `x` with the filter.

        With `out`, nothing that grows with `x` is usually allocated. The portable engine still
        makes temporary arrays, and so does a result that needs a cast, such as float16.
        """
        return self._operator.apply("forward", x, out)

    def adjoint(self, y: Array, /, *, out: Array = None) -> Array:
        """Apply the conjugate transpose, which takes the shape of a result to the shape of `x`.

        `fill_value` plays no part here, since it only adds a fixed offset to the results of the
        convolution. ``nan_policy="omit"`` is treated as ``"propagate"``.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> Convolver([1, 10], 3).adjoint([1, 2, 3, 4])
        array([21, 32, 43])
        """
        return self._operator.apply("adjoint", y, out)

    def solve(
        self,
        y: Array,
        /,
        *,
        regularization: float = 0.0,
        rcond: float | None = None,
        out: Array = None,
    ) -> Array:
        """Undo a circular convolution.

        The spectrum of `y` is multiplied by ``conj(H) / (|H|^2 + regularization)``, where H is the
        spectrum of the filter.

        The inverse filter is prepared again whenever `regularization` or `rcond` changes. That
        filter is itself computed by transforms, so `rtol` does not apply here.

        Parameters
        ----------
        y : array
            The result of the convolution.
        regularization : float
            The weight of the squared norm of `x` in the least-squares problem.
        rcond : float, optional
            Values of H up to `rcond` times the largest count as zero, which gives the solution of
            least norm. ``rcond=0`` drops only exact zeros. By default, and without regularization,
            those that are as small as rounding error count as zero.
        out : array, optional
            As in `convolve`.

        Warns
        -----
        RuntimeWarning
            If the default drops non-zero values of H, and no wide gap parts them from those that
            are kept. The warning comes when the inverse is prepared, unless H is traced.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> Convolver([2.0, 1.0], 4, "circular").solve([6.0, 5.0, 8.0, 11.0]).round(9)
        array([1., 2., 3., 4.])
        """
        options = self._operator.options
        if options.mode != "circular":
            raise ValueError(
                f"solve needs mode='circular', and this Convolver has mode={options.mode!r}."
                " Pass as_linear_operator() to an iterative solver instead."
            )
        if options.select or options.sum_axes:
            raise ValueError(
                f"solve needs every output, and this Convolver has "
                f"{'select' if options.select else 'sum_axes'}. "
                "Pass as_linear_operator() to an iterative solver instead."
            )
        if type(regularization) is not float or not 0 <= regularization < math.inf:
            regularization = _as_non_negative("regularization", regularization)
        if rcond is not None:
            rcond = _as_non_negative("rcond", rcond)
        return self._operator.solve(y, (regularization, rcond), out)

    def as_linear_operator(self) -> Any:
        """Return a `scipy.sparse.linalg.LinearOperator` that acts on flattened NumPy arrays.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> Convolver([1.0, 10.0], 3).as_linear_operator() @ [1.0, 2.0, 3.0]
        array([ 1., 12., 23., 30.])
        """
        operation = self._operator.default_filter.operation
        fill = operation.problem.fill
        if fill != 0:
            raise ValueError(
                f"with fill_value={fill!r} a Convolver is not linear. "
                "Make one with fill_value=0, and subtract this one's result for zeros."
            )
        if not isinstance(self._operator.h, np.ndarray):
            raise TypeError("a LinearOperator works on NumPy arrays. Pass h as one.")
        return operators.as_scipy_operator(
            forward=self,
            adjoint=self.adjoint,
            x_shape=self._operator.x_shape,
            y_shape=self._operator.y_shape,
            dtype=operation.dtype,
        )

    def __matmul__(self, other: Any) -> Any:
        """Refuse ``op @ x`` and name the right call. Another class's operator is left to it."""
        if isinstance(other, list | tuple) or compat.is_array_api_obj(other):
            raise TypeError(_NO_MATMUL)
        return NotImplemented

    __rmatmul__ = __matmul__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Refuse ``x @ op`` for a NumPy `x`. Other ufuncs take this as they take any object."""
        if ufunc is np.matmul:
            raise TypeError(_NO_MATMUL)
        if not any(item is self for item in inputs):  # It was passed as `out` or `where`.
            return NotImplemented
        objects = [
            np.array(item, object) if isinstance(item, Convolver) else item for item in inputs
        ]
        return getattr(ufunc, method)(*objects, **options)

    def __getstate__(self) -> dict[str, Any]:
        operator = self._operator
        return pickling.state_from_fields(
            h=detached(operator.h),
            shape=operator.x_shape,
            dtype=operator.x_dtype,
            workers=operator.workers,
            eigenvalues=detached(operator.eigenvalues),
            **{name: getattr(operator.options, name) for name in pickling.OPTION_FIELDS},
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = pickling.fields_from_state(state, "Convolver")
        options = Options(**{name: fields[name] for name in pickling.OPTION_FIELDS})
        workers = fields["workers"]
        if workers is not None:
            # A negative number counts back from all CPUs. It must leave at least one thread on
            # this machine, which may have fewer CPUs than the one that made the pickle.
            workers = max(workers, -available_cpus())
        self._operator = FilterOperator(
            fields["h"], fields["shape"], fields["dtype"], options, workers, fields["eigenvalues"]
        )


def _as_non_negative(name: str, value: Any) -> float:
    """Return the argument called `name` as a float, or raise unless it is finite and >= 0."""
    if not isinstance(value, (float, numbers.Real)):  # `float` is the quicker test.
        raise TypeError(f"{name}={value!r} is not valid. Pass a real number.")
    number = float(value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name}={value} is not valid. Pass a finite one >= 0.")
    return number
