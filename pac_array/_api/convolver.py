"""The prepared filter."""

from __future__ import annotations

import math
import numbers
import os
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np

from pac_array._api import layers, pickling
from pac_array._api.checks.arguments import (
    Axes,
    Slices,
    as_array,
    as_dtype,
    as_eager,
    as_integers,
    as_selection,
    as_shape,
    as_workers,
    check_engine,
)
from pac_array._api.checks.options import Options, result_dtypes
from pac_array._api.operators import inversion, operators
from pac_array._api.operators.operators import BoundFilter
from pac_array._arrays.dispatch import (
    HOST,
    copy,
    detached,
    library,
    namespace,
    on_its_device,
    placement,
    readable,
    stream_safe,
)
from pac_array._arrays.dtypes import cast, dtype_name, dtype_of
from pac_array._arrays.library import Array
from pac_array._cache import BoundedDict
from pac_array._engines.interface import BoundCall
from pac_array._frameworks import bridges
from pac_array._frameworks.entries import ENTRIES, Entry, Kept
from pac_array._machine import available_cpus
from pac_array._plan.plan import Plan
from pac_array._problem import Shape
from pac_array._separable import structure

# Calls with more combinations of batch shape, dtype and library than this are set up afresh.
MAX_CALLS = 64

Action = Literal["forward", "adjoint"] | float
"""What a call does. A number is the regularization of `solve`."""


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
        As in `convolve`, like `axes`, `select`, `sum_axes`, `boundary`, `fill_value`,
        `nan_policy`, `rtol`, `method`, `engine` and `workers`.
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

    @bridges.uncompiled
    @on_its_device(1)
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
    ) -> None:
        axes = None if axes is None else as_integers("axes", axes)
        options = Options(mode, axes, boundary, fill_value, nan_policy, method, engine, rtol)
        bounds, sum_axes = as_selection(select, sum_axes)
        options = options._replace(select=bounds, sum_axes=sum_axes)
        h = as_eager(h, "h", h if dtype is None else as_dtype(dtype))
        self._set_up(copy(h), shape, dtype, options, workers, None)

    @on_its_device(1)
    def _set_up(
        self, h: Array, shape: Any, dtype: Any, options: Options, workers: Any, eigenvalues: Array
    ) -> None:
        self._h, self._options = stream_safe(h), options
        self._eigenvalues = None if eigenvalues is None else stream_safe(eigenvalues)
        self._dtype = dtype_name(h) if dtype is None else as_dtype(dtype)
        self._shape, self._threads = as_shape(shape), as_workers(workers)
        self._workers = workers and int(workers)
        self._filters: dict[tuple[Action, Hashable], BoundFilter] = {}
        self._calls = BoundedDict[tuple[BoundCall, Array]](MAX_CALLS)
        self._regularization: float | None = None
        self._recorded = library(h).recorded
        with library(h).lasting():
            self._home = self._bound("forward", h, self._dtype)
        self._result_shape = options.result_shape(self._home.operation.problem.axes)
        # What a graph holds of it. Elsewhere or later, the graph's own filter makes another.
        name, shapes = os.urandom(12).hex(), (self._shape, self._result_shape)
        self._recipe = name, *shapes, self._dtype, tuple(options), self._workers
        if readable(h) and not self._recorded(h):
            _living[name] = self
        self._graph_h = Kept(_filter_of, name) if isinstance(h, np.ndarray) else h

    def _bound(self, action: Action, like: Array, dtype: str) -> BoundFilter:
        """Return the filter or its inverse, for inputs of this dtype that lie where `like` does."""
        dtypes = dtype, self._dtype, dtype_name(self._h)
        key = action, (placement(like, self._h), result_dtypes(dtypes, like))
        bound = self._filters.get(key)
        if bound is None and isinstance(action, str):
            bound = operators.bind(self._h, self._shape, dtypes, self._options, like, self._threads)
        elif bound is None:
            forward, spectrum = self._bound("forward", like, dtype), self._eigenvalues
            precision = inversion.epsilon(self._h if spectrum is None else spectrum)
            bound = operators.invert(forward, spectrum, float(action), precision, self._threads)
        self._filters[key] = bound
        return bound

    def _apply(self, action: Action, x: Array, out: Array) -> Array:
        place = None
        if type(x) is not np.ndarray:
            if bridges.is_captured(x):
                recipe = "convolver", action, *self._recipe
                return bridges.capture(recipe, x, self._graph_h, out, self._apply, action, x, out)
            name, policy = ("x", self._options.nan_policy) if action == "forward" else ("y", None)
            x = as_array(x, name, self._home.operation.dtype, policy)
            place = placement(x, self._h)
        key = action, place, x.shape, x.dtype, out is None
        known = self._calls.get(key)
        if known is None:
            with library(x).lasting():
                known = self._compose(x, action, out is not None)
            self._calls.keep(key, known)
        return known[0](x, known[1], out, self._threads)

    @on_its_device(1)
    def _compose(self, x: Array, action: Action, has_out: bool) -> tuple[BoundCall, Array]:
        """Check a call. Return the layers that it needs, and the filter that they take."""
        name, taken, given = "x", self._shape, self._result_shape
        if action != "forward":
            name, taken, given = "y", given, taken
        leading = tuple(x.shape[: max(x.ndim - len(taken), 0)])
        if tuple(x.shape[len(leading) :]) != taken:
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}, and this Convolver takes {taken}, "
                "with any batch axes in front. Make another Convolver for the new shape."
            )
        dtype, like = dtype_name(as_array(x, name)), HOST if library(x).lazy else x
        bound = self._bound("forward", like, dtype).batched(leading)
        problem = bound.operation.problem
        if action == "forward":
            ready, h = bridges.bind(bound.operation, bound.convolution, x), bound.h
        elif action == "adjoint":
            ready, h = operators.adjoint(bound, x, self._threads)
        else:
            bound = self._bound(action, like, dtype).batched(leading)
            ready, h = bridges.bind(bound.operation, bound.convolution, x), bound.h
        made = (problem.x_shape, problem.y_shape)[:: 1 if action == "forward" else -1]
        ready = layers.finished(ready, bound.operation, x, made, leading + given, has_out)
        return layers.on_device(ready, x), h

    @classmethod
    @bridges.uncompiled
    @on_its_device(1)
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
    ) -> Convolver:
        """Return the circular convolution that has these eigenvalues.

        Parameters
        ----------
        spectrum : array
            The eigenvalues, in the order of `numpy.fft.fftn`.
        shape : int or sequence of int, optional
            The shape of `x`; by default that of `spectrum`, with whose batch axes it broadcasts.
        dtype : dtype, optional
            The dtype of `x`; by default complex, in the precision of `spectrum`. With a real one
            the eigenvalues must be Hermitian-symmetric, and the operator is real.
        axes, sum_axes, engine, workers
            As in `convolve`.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> shift = Convolver.from_spectrum([1, -1j, -1, 1j], dtype="float64")
        >>> shift([1.0, 2.0, 3.0, 4.0])
        array([4., 1., 2., 3.])
        """
        check_engine(engine)
        spectrum = copy(as_eager(spectrum, "spectrum"))
        shape, ends = inversion.grid_of(tuple(spectrum.shape), axes, shape)
        chosen = tuple(spectrum.ndim + n for n in ends)
        if dtype is None:
            floating = result_dtypes((dtype_name(spectrum),), spectrum)[1]
            dtype = np.result_type(floating, np.complex64)
        working = result_dtypes((as_dtype(dtype),), spectrum)[1]
        h = inversion.filter_with(spectrum, chosen, engine, as_workers(workers))
        if not working.startswith("complex"):
            precision = max(inversion.epsilon(spectrum), float(np.finfo(working).eps))
            h = inversion.real_filter(h, precision, dtype)
        convolver, sum_axes = cls.__new__(cls), as_selection(None, sum_axes)[1]
        options = Options("circular", ends, engine=engine, sum_axes=sum_axes)
        h = copy(cast(h, working))
        convolver._set_up(h, shape, dtype, options, workers, spectrum)
        return convolver

    @property
    def shape(self) -> Shape:
        """The shape of `x`."""
        return self._shape

    @property
    def dtype(self) -> Any:
        """The dtype of `x`, in the library of `h`."""
        return dtype_of(namespace(self._h), self._dtype)

    @property
    def plan(self) -> Plan:
        """The method, engine, sizes and radices, for an `x` in the library of `h`. It prints."""
        operation, convolution, h = self._home
        return structure.plan_in_use(operation, convolution.plan, self._dtype, h)

    def __repr__(self) -> str:
        plan = self.plan
        return (
            f"<Convolver of x {self._shape} {self._dtype} with h {tuple(self._h.shape)}, "
            f"{self._options.mode!r}, {plan.method} on {plan.engine}>"
        )

    def __call__(self, x: Array, /, *, out: Array = None) -> Array:
        """Convolve `x` with the filter. With `out`, nothing that grows with `x` is allocated."""
        return self._apply("forward", x, out)

    def adjoint(self, y: Array, /, *, out: Array = None) -> Array:
        """Apply the conjugate transpose: from the shape of a result back to that of `x`.

        A `fill_value` only shifts results, so it plays no part here, and neither does ``"omit"``.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> Convolver([1, 10], 3).adjoint([1, 2, 3, 4])
        array([21, 32, 43])
        """
        return self._apply("adjoint", y, out)

    def solve(self, y: Array, /, *, regularization: float = 0.0, out: Array = None) -> Array:
        """Undo a circular convolution, by applying ``conj(H) / (|H|^2 + regularization)``.

        Without regularization, eigenvalues at rounding level count as zero, which gives the
        solution of least norm. The first call with a new `regularization` prepares that filter.
        That takes transforms, so `rtol` does not apply here.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> Convolver([2.0, 1.0], 4, "circular").solve([6.0, 5.0, 8.0, 11.0]).round(9)
        array([1., 2., 3., 4.])
        """
        if self._options.mode != "circular":
            raise ValueError(
                f"solve needs mode='circular', and this Convolver has mode={self._options.mode!r}."
                " Pass as_linear_operator() to an iterative solver instead."
            )
        if self._options.select or self._options.sum_axes:
            raise ValueError(
                f"solve needs every output, and this Convolver has "
                f"{'select' if self._options.select else 'sum_axes'}. "
                "Pass as_linear_operator() to an iterative solver instead."
            )
        if not isinstance(regularization, (float, numbers.Real)):
            raise TypeError(f"regularization={regularization!r} is not valid. Pass a real number.")
        if not 0 <= regularization < math.inf:
            raise ValueError(
                f"regularization={regularization} is not valid. Pass a finite one >= 0."
            )
        if type(y) is not np.ndarray and bridges.is_captured(y):
            return self._apply(float(regularization), y, out)
        # Only the latest inverse is kept. A torch graph through h can be walked once only.
        if regularization != self._regularization or self._recorded(self._h):
            self._regularization = regularization
            _forget_inverses(self._filters)
            _forget_inverses(self._calls)
        return self._apply(float(regularization), y, out)

    def as_linear_operator(self) -> Any:
        """Return a `scipy.sparse.linalg.LinearOperator` on flattened NumPy arrays.

        Examples
        --------
        >>> from pac_array import Convolver
        >>> Convolver([1.0, 10.0], 3).as_linear_operator() @ [1.0, 2.0, 3.0]
        array([ 1., 12., 23., 30.])
        """
        problem = self._home.operation.problem
        if problem.fill != 0:
            raise ValueError(
                f"with fill_value={problem.fill!r} a Convolver is not linear. "
                "Make one with fill_value=0, and subtract this one's result for zeros."
            )
        if not isinstance(self._h, np.ndarray):
            raise TypeError("a LinearOperator works on NumPy arrays. Pass h as one.")
        shapes = self._shape, self._result_shape
        return operators.as_matrix(self, self.adjoint, *shapes, self._home.operation.dtype)

    def __getstate__(self) -> dict[str, Any]:
        return pickling.stored(
            h=detached(self._h),
            shape=self._shape,
            dtype=self._dtype,
            workers=self._workers,
            eigenvalues=detached(self._eigenvalues),
            **{name: getattr(self._options, name) for name in pickling.OPTIONS},
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = pickling.opened(state, "Convolver")
        options = Options(**{name: fields[name] for name in pickling.OPTIONS})
        workers = fields["workers"] and max(fields["workers"], -available_cpus())
        self._set_up(
            fields["h"], fields["shape"], fields["dtype"], options, workers, fields["eigenvalues"]
        )


def _forget_inverses(known: dict[Any, Any]) -> None:
    """Drop the entries of `solve`, whose keys start with a regularization instead of a name."""
    for key in known.copy():  # Another thread may add an entry meanwhile.
        if not isinstance(key[0], str):
            known.pop(key, None)


_living: weakref.WeakValueDictionary[str, Convolver] = weakref.WeakValueDictionary()


def _filter_of(name: str) -> Array:
    return _living[name]._h


def _run(x: Array, h: Array, action: Action, name: str, *recipe: Any) -> Array:
    shape, _, dtype, options, workers = recipe
    convolver = None if library(h).recorded(h) else _living.get(name)
    if convolver is None:
        convolver = Convolver.__new__(Convolver)
        convolver._set_up(h, shape, dtype, Options(*options), workers, None)
    if isinstance(action, str):
        return convolver._apply(action, x, None)
    return convolver.solve(x, regularization=action)


def _result(
    x: Shape, h: Shape, dtypes: Any, action: Action, _: str, *recipe: Any
) -> tuple[Shape, str]:
    taken, given = recipe[:2] if action == "forward" else recipe[1::-1]
    dtype, working = result_dtypes((*dtypes, recipe[2]), HOST)
    solved = not isinstance(action, str) and dtype.startswith("int")
    return (*x[: max(len(x) - len(taken), 0)], *given), working if solved else dtype


ENTRIES["convolver"] = Entry(_run, _result)
