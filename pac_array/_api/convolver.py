"""The prepared filter."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from pac_array import _arrays as arrays
from pac_array._api import pickling
from pac_array._api.arguments import (
    Axes,
    as_axes,
    as_dtype,
    as_eager,
    as_integers,
    as_shape,
    as_workers,
    check_engine,
)
from pac_array._api.operators import Filter, Operator
from pac_array._api.recipe import Options, result_dtypes
from pac_array._arrays import Array
from pac_array._methods import inversion
from pac_array._plan import Plan
from pac_array._problem import Shape
from pac_array._threads import available_cpus

# The asymmetry, in epsilons, that rounding may leave in the eigenvalues of a real operator.
HERMITIAN_EPSILONS = 100

_STORED_OPTIONS = ("mode", "axes", "boundary", "fill_value", "nan_policy", "method", "engine")


class Convolver:
    """A filter that is transformed once and applied many times.

    Threads may share one, and it pickles. Changing `h` afterwards has no effect on it.

    Parameters
    ----------
    h : array
        The filter.
    shape : int or sequence of int
        The shape of the `x` to come. A call may add leading batch axes.
    mode : {"full", "same", "valid", "circular"}
        As in `convolve`, like `axes`, `boundary`, `fill_value`, `nan_policy`, `method`, `engine`
        and `workers`.
    dtype : dtype, optional
        The dtype of the `x` to come; by default that of `h`. An `x` that would lose its imaginary
        part or precision is computed at the promoted dtype.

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

    @arrays.on_its_device(1)
    def __init__(
        self,
        h: Array,
        /,
        shape: int | Sequence[int],
        mode: str = "full",
        *,
        dtype: Any = None,
        axes: Axes = None,
        boundary: str = "constant",
        fill_value: complex = 0,
        nan_policy: str = "propagate",
        method: str = "auto",
        engine: str = "auto",
        workers: int | None = None,
    ) -> None:
        axes = None if axes is None else as_integers("axes", axes)
        options = Options(mode, axes, boundary, fill_value, nan_policy, method, engine)
        self._set_up(arrays.copy(as_eager(h, "h")), shape, dtype, options, workers, None)

    @arrays.on_its_device(1)
    def _set_up(
        self, h: Array, shape: Any, dtype: Any, options: Options, workers: Any, eigenvalues: Array
    ) -> None:
        dtype = arrays.dtype_name(h) if dtype is None else as_dtype(dtype)
        filter = Filter(h, as_shape(shape), dtype, options, as_workers(workers), eigenvalues)
        with arrays.outside_trace(h):
            self._home = filter.forward(h, dtype)
        self._filter, self._workers = filter, workers and int(workers)
        self._forward = Operator(filter, filter.forward, "x", filter.shape)
        self._adjoint = Operator(filter, filter.adjoint, "y", self._home.shape)
        self._inverse: tuple[float, Operator] | None = None

    @classmethod
    @arrays.on_its_device(1)
    def from_spectrum(
        cls,
        spectrum: Array,
        /,
        *,
        axes: Axes = None,
        dtype: Any = None,
        engine: str = "auto",
        workers: int | None = None,
    ) -> Convolver:
        """Return the circular convolution that has these eigenvalues.

        Parameters
        ----------
        spectrum : array
            The eigenvalues, in the order of `numpy.fft.fftn`. Its shape is that of `x`.
        dtype : dtype, optional
            The dtype of `x`; by default complex, in the precision of `spectrum`. With a real one
            the eigenvalues must be Hermitian-symmetric, and the operator is real.
        axes, engine, workers
            As in `convolve`.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> shift = Convolver.from_spectrum([1, -1j, -1, 1j], dtype="float64")
        >>> shift([1.0, 2.0, 3.0, 4.0])
        array([4., 1., 2., 3.])
        """
        check_engine(engine)
        spectrum = arrays.copy(as_eager(spectrum, "spectrum"))
        xp, shape, chosen = arrays.namespace(spectrum), spectrum.shape, as_axes(axes, spectrum.ndim)
        if not chosen or any(shape[axis] == 0 for axis in chosen):
            raise ValueError(f"spectrum has shape {tuple(shape)}. Pass at least one eigenvalue.")
        if dtype is None:
            own = result_dtypes((arrays.dtype_name(spectrum),), spectrum)[1]
            dtype = np.result_type(own, np.complex64)
        working = result_dtypes((as_dtype(dtype),), spectrum)[1]
        h = inversion.filter_with(spectrum, chosen, engine, as_workers(workers))
        if not working.startswith("complex"):
            _require_real(h, max(inversion.epsilon(spectrum), float(np.finfo(working).eps)), dtype)
            h = xp.real(h)
        convolver, options = cls.__new__(cls), Options("circular", chosen, engine=engine)
        h = arrays.copy(arrays.cast(h, working))
        convolver._set_up(h, shape, dtype, options, workers, spectrum)
        return convolver

    @property
    def shape(self) -> Shape:
        """The shape of `x`."""
        return self._filter.shape

    @property
    def dtype(self) -> Any:
        """The dtype of `x`, in the library of `h`."""
        return arrays.dtype_of(arrays.namespace(self._filter.h), self._filter.dtype)

    @property
    def plan(self) -> Plan:
        """The method, engine, sizes and radices, for an `x` in the library of `h`. It prints."""
        return self._home.convolution.plan

    def __repr__(self) -> str:
        filter = self._filter
        return (
            f"<Convolver of x {filter.shape} {filter.dtype} with h {tuple(filter.h.shape)}, "
            f"{filter.options.mode!r}, {self.plan.method} on {self.plan.engine}>"
        )

    def __call__(self, x: Array, /, *, out: Array = None) -> Array:
        """Convolve `x` with the filter. With `out`, nothing that grows with `x` is allocated."""
        return self._forward.apply(x, out)

    def adjoint(self, y: Array, /, *, out: Array = None) -> Array:
        """Apply the conjugate transpose: from the shape of a result back to that of `x`.

        A `fill_value` only shifts results, so it plays no part here, and neither does ``"omit"``.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> Convolver([1, 10], 3).adjoint([1, 2, 3, 4])
        array([21, 32, 43])
        """
        return self._adjoint.apply(y, out)

    def solve(self, y: Array, /, *, regularization: float = 0.0, out: Array = None) -> Array:
        """Undo a circular convolution, by applying ``conj(H) / (|H|^2 + regularization)``.

        Without regularization, eigenvalues at rounding level count as zero, which gives the
        solution of least norm. The first call with a new `regularization` prepares that filter.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> Convolver([2.0, 1.0], 4, "circular").solve([6.0, 5.0, 8.0, 11.0]).round(9)
        array([1., 2., 3., 4.])
        """
        filter, known = self._filter, self._inverse
        if filter.options.mode != "circular":
            raise ValueError(
                f"solve needs mode='circular', and this Convolver has mode={filter.options.mode!r}."
                " Pass as_linear_operator() to an iterative solver instead."
            )
        if not isinstance(regularization, float | numbers.Real):
            raise TypeError(f"regularization={regularization!r} is not valid. Pass a real number.")
        if not 0 <= regularization < math.inf:
            raise ValueError(
                f"regularization={regularization} is not valid. Pass a finite one >= 0."
            )
        # A torch graph through h can be walked once only, so it is not kept.
        if known is None or known[0] != regularization or arrays.needs_gradient(filter.h):
            prepare = functools.partial(filter.inverse, float(regularization))
            known = self._inverse = regularization, Operator(filter, prepare, "y", self._home.shape)
        return known[1].apply(y, out)

    def as_linear_operator(self) -> Any:
        """Return a `scipy.sparse.linalg.LinearOperator` on flattened NumPy arrays.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> Convolver([1.0, 10.0], 3).as_linear_operator() @ [1.0, 2.0, 3.0]
        array([ 1., 12., 23., 30.])
        """
        from scipy.sparse.linalg import LinearOperator

        problem, x_shape, y_shape = self._home.convolution.problem, self.shape, self._home.shape
        if problem.fill != 0:
            raise ValueError(
                f"with fill_value={problem.fill!r} a Convolver is not linear. "
                "Make one with fill_value=0, and subtract this one's result for zeros."
            )
        if not isinstance(self._filter.h, np.ndarray):
            raise TypeError("a LinearOperator works on NumPy arrays. Pass h as one.")

        def on_columns(apply: Any, shape: Shape) -> Any:
            return lambda m: apply(np.asarray(m).T.reshape(-1, *shape)).reshape(m.shape[1], -1).T

        return LinearOperator(
            (math.prod(y_shape), math.prod(x_shape)),
            matvec=lambda x: self(np.asarray(x).reshape(x_shape)).reshape(-1),
            rmatvec=lambda y: self.adjoint(np.asarray(y).reshape(y_shape)).reshape(-1),
            matmat=on_columns(self, x_shape),
            rmatmat=on_columns(self.adjoint, y_shape),
            dtype=np.dtype(self._home.dtype),
        )

    def __getstate__(self) -> dict[str, Any]:
        filter = self._filter
        return pickling.stored(
            h=arrays.detached(filter.h),
            shape=filter.shape,
            dtype=filter.dtype,
            workers=self._workers,
            eigenvalues=arrays.detached(filter.eigenvalues),
            **{name: getattr(filter.options, name) for name in _STORED_OPTIONS},
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = pickling.opened(state, "Convolver")
        options = Options(**{name: fields[name] for name in _STORED_OPTIONS})
        workers = fields["workers"] and max(fields["workers"], -available_cpus())
        self._set_up(
            fields["h"], fields["shape"], fields["dtype"], options, workers, fields["eigenvalues"]
        )


def _require_real(h: Array, epsilon: float, dtype: Any) -> None:
    xp = arrays.namespace(h)
    if arrays.is_traced(h) or 0 in h.shape:
        return
    h = arrays.detached(h)
    largest = float(xp.max(xp.abs(h))) or 1.0
    imaginary, whole = (float(xp.sum(xp.abs(a / largest) ** 2)) for a in (xp.imag(h), h))
    if imaginary > whole * (HERMITIAN_EPSILONS * epsilon) ** 2:
        raise ValueError(
            f"dtype={dtype!r} is real, and spectrum is not Hermitian-symmetric: the filter's "
            f"imaginary part is {math.sqrt(imaginary / whole):.1e} of it. Make spectrum[-k] the "
            "conjugate of spectrum[k], the Nyquist frequency included, or use a complex dtype."
        )
