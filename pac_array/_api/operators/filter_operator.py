"""The inside of a `Convolver`: the prepared filters and the bound calls of one filter.

An *action* is one of the three things that a `Convolver` does: convolve, apply the adjoint, or
solve. A `FilterOperator` keeps two things, and makes both on demand. It keeps the filter and its
inverse, each prepared once for each library, device and dtype of the input. And it keeps a bound
call for each action and each input shape, since a call may add batch axes in front.

The end of this module lets a compiled or exported torch graph call a `FilterOperator`.
"""

import os
import weakref
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Literal

from numpy import ndarray  # Looking up `np.ndarray` would add a twentieth to a tiny call.

from pac_array._api import layers
from pac_array._api.builtins import BuiltinFirst, Latest
from pac_array._api.checks.arguments import as_array, as_dtype, as_shape, as_workers
from pac_array._api.checks.options import Options, result_dtypes
from pac_array._api.operators import inversion, operators
from pac_array._api.operators.inversion import Inversion
from pac_array._api.operators.operators import BoundFilter, lasting_copy
from pac_array._arrays.dispatch import (
    HOST,
    library,
    on_device_of_argument,
    placement,
    readable,
)
from pac_array._arrays.dtypes import dtype_name
from pac_array._arrays.library import Array
from pac_array._cache import BoundedDict
from pac_array._engines.interface import BoundCall
from pac_array._frameworks import bridges
from pac_array._frameworks.entries import ENTRIES, Entry, FilterReference
from pac_array._problem import Shape

# An operator keeps bound calls for this many combinations of action, batch shape, dtype and
# library. One more makes it forget them all, and build them again as they are needed.
MAX_BOUND_CALLS = 64

ConvolverAction = Literal["forward", "adjoint"] | Inversion
"""Which linear map a call applies. A pair means `solve`, and holds its options."""


class FilterOperator:
    """The convolution with one filter, together with its adjoint and its inverse.

    `shape`, `dtype` and `workers` are the arguments of `Convolver`, and are checked here.
    `eigenvalues` is the `spectrum` given to `Convolver.from_spectrum`, or None. The operator keeps
    its own copies of that and of `h`.
    """

    @on_device_of_argument(1)
    def __init__(
        self, h: Array, shape: Any, dtype: Any, options: Options, workers: Any, eigenvalues: Array
    ) -> None:
        h = lasting_copy(h)
        self.h = h
        self.options = options
        self.eigenvalues = None if eigenvalues is None else lasting_copy(eigenvalues)
        self.x_dtype = dtype_name(h) if dtype is None else as_dtype(dtype)
        self.x_shape = as_shape(shape)
        self._thread_count = as_workers(workers)
        """`workers` as a positive number for this machine, or None."""
        self.workers = None if workers is None else int(workers)
        """As the user gave it, so that -1 still means every CPU on another machine."""

        self._forward_filters: dict[Hashable, BoundFilter] = {}
        self._inverse_filters: dict[Hashable, BoundFilter] = {}
        self._bound_calls = BoundedDict[tuple[BoundCall, Array]](MAX_BOUND_CALLS)
        """Each bound call, with the taps to pass as its h. A key starts with the action."""
        self._latest = Latest(MAX_BOUND_CALLS)
        """For each action, the built-in that took its latest call."""
        self._last_inversion: Inversion | None = None
        """The options of the inverses that are kept."""
        self._is_recorded = library(h).recorded
        """The function that tells whether torch records an array's operations, as for gradients."""

        # What is kept for later calls must not belong to a trace, such as that of `jax.jit`.
        with library(h).outside_trace():
            self.default_filter = self._forward_filter(like=h, dtype=self.x_dtype)
            """The filter, prepared for an x of dtype `x_dtype` in the library of h."""
        self.y_shape = options.result_shape(self.default_filter.operation.problem.axes)

        # A torch graph cannot hold this object. It holds the filter and a *recipe* of plain values,
        # which are the last six arguments of `_run_in_graph`. By the random `name`, the graph finds
        # this object again, unless h is traced or needs gradients.
        name = os.urandom(12).hex()
        self._recipe = name, self.x_shape, self.y_shape, self.x_dtype, tuple(options), self.workers
        if readable(h) and not self._is_recorded(h):
            _operators_by_name[name] = self
        self._h_for_graph = _for_graph(h, _filter_by_name, name)
        self._eigenvalues_for_graph = _for_graph(self.eigenvalues, _eigenvalues_by_name, name)

    def apply(self, action: ConvolverAction, x: Array, out: Array) -> Array:
        """Find or build the bound call for `action`, and run it.

        For the adjoint and the inverse, `x` is the array that the user knows as y.
        """
        location = None  # The library and device of x, or None for NumPy.
        if type(x) is ndarray:
            builtin = self._latest.get(action)
            y = None if builtin is None else builtin(x, None, out)
            if y is not None:
                return y
        else:
            if bridges.is_captured(x):
                return self._capture(action, x, out)
            # `result_dtype` tells `as_array` whether the filter and the signals are integers.
            result_dtype = self.default_filter.operation.dtype
            if action == "forward":  # Only x may be masked, if the NaN policy is "omit".
                x = as_array(x, "x", result_dtype, self.options.nan_policy)
            else:
                x = as_array(x, "y", result_dtype)
            location = placement(x, self.h)

        key = action, location, x.shape, x.dtype, out is None
        call_and_filter = self._bound_calls.get(key)
        if call_and_filter is None:
            with library(x).outside_trace():
                call_and_filter = self._check_and_bind(x, action, has_out=out is not None)
            self._bound_calls.keep(key, call_and_filter)
        bound_call, h = call_and_filter
        return bound_call(x, h, out, self._thread_count)

    def solve(self, y: Array, how: Inversion, out: Array) -> Array:
        """Apply the inverse. Only the inverse for the latest options is kept."""
        if type(y) is not ndarray and bridges.is_captured(y):
            return self._capture(how, y, out)  # The node calls `solve` again when it runs.
        # If torch records gradients through h, the inverse is part of that record. A backward pass
        # can use a record only once, so every call then needs a new inverse.
        h_is_recorded = type(self.h) is not ndarray and self._is_recorded(self.h)
        if how != self._last_inversion or h_is_recorded:
            self._last_inversion = how
            self._forget_inverses()
        return self.apply(how, y, out)

    def _capture(self, action: ConvolverAction, x: Array, out: Array) -> Array:
        """Add the call to the graph that torch is building.

        If the call cannot become a node, as with `out`, `torch.compile` runs the function and
        arguments in `eager_call`.
        """
        entry = "convolver"
        operand = self._h_for_graph
        if not isinstance(action, str) and self._eigenvalues_for_graph is not None:
            # The rounding of h hides small eigenvalues, so the node holds the given ones.
            entry = "eigenvalues"
            operand = self._eigenvalues_for_graph
        recipe = entry, action, *self._recipe
        eager_call = self.apply, action, x, out
        return bridges.capture(recipe, x, operand, out, *eager_call)

    def _forget_inverses(self) -> None:
        """Drop the prepared filters and the bound calls of `solve`."""
        self._inverse_filters.clear()
        self._latest.clear()
        # The copy is made because another thread may add a bound call meanwhile.
        keys: list[Any] = list(self._bound_calls.copy())
        for key in keys:
            action = key[0]
            if action not in ("forward", "adjoint"):
                self._bound_calls.pop(key, None)

    @on_device_of_argument(1)
    def _check_and_bind(
        self, x: Array, action: ConvolverAction, has_out: bool
    ) -> tuple[BoundCall, Array]:
        """Check the input `x`. Return the bound call, and the taps to pass as its h."""
        if action == "forward":
            input_name = "x"
            input_shape, result_shape = self.x_shape, self.y_shape
        else:
            input_name = "y"
            input_shape, result_shape = self.y_shape, self.x_shape
        batch_shape = _batch_shape(x.shape, input_shape)
        if tuple(x.shape[len(batch_shape) :]) != input_shape:
            raise ValueError(
                f"{input_name} has shape {tuple(x.shape)}, and this Convolver takes {input_shape}, "
                "with any batch axes in front. Make another Convolver for the new shape."
            )
        dtype = dtype_name(as_array(x, input_name))
        like = HOST if library(x).lazy else x  # The chunks of a Dask array are NumPy arrays.

        forward = self._forward_filter(like, dtype).batched(batch_shape)
        problem = forward.operation.problem
        # `inner_shapes` are those of the input and the result of `bound_call`.
        inner_shapes = problem.y_shape, problem.x_shape
        is_one_convolution = True
        if action == "forward":
            applied = forward
            bound_call = bridges.bind(applied.operation, applied.convolution, x)
            inner_shapes = problem.x_shape, problem.y_shape
        elif action == "adjoint":
            bound_call, applied = operators.bind_adjoint(forward, x, self._thread_count)
            is_one_convolution = not (problem.folds or problem.is_strided)
        else:  # The action holds the options of `solve`.
            applied = self._inverse_filter(action, like, dtype).batched(batch_shape)
            bound_call = bridges.bind(applied.operation, applied.convolution, x)

        operation = forward.operation if action == "adjoint" else applied.operation
        result_shape = batch_shape + result_shape
        bound_call = layers.adapt_to_user(
            bound_call, operation, x, inner_shapes, result_shape, has_out, dtype_name(self.h)
        )
        builtin = applied.builtin(x, result_shape) if is_one_convolution else None
        if builtin is None:
            return layers.with_current_device(bound_call, x), applied.h
        return BuiltinFirst(builtin, lambda *_: bound_call, self._latest, action), applied.h

    def _forward_filter(self, like: Array, dtype: str) -> BoundFilter:
        """Return the filter, prepared for inputs of `dtype` in the library and device of `like`."""
        dtypes = dtype, self.x_dtype, dtype_name(self.h)  # The result is promoted from all three.
        key = placement(like, self.h), result_dtypes(dtypes, like)
        forward = self._forward_filters.get(key)
        if forward is None:
            forward = operators.prepare_forward(
                self.h, self.x_shape, dtypes, self.options, like, self._thread_count
            )
            self._forward_filters[key] = forward
        return forward

    def _inverse_filter(self, how: Inversion, like: Array, dtype: str) -> BoundFilter:
        """Return the inverse of ``_forward_filter(like, dtype)``."""
        dtypes = dtype, self.x_dtype, dtype_name(self.h)
        key = how, placement(like, self.h), result_dtypes(dtypes, like)
        inverse = self._inverse_filters.get(key)
        if inverse is None:
            forward = self._forward_filter(like, dtype)
            given_data = self.h if self.eigenvalues is None else self.eigenvalues
            data_epsilon = inversion.epsilon(given_data)
            inverse = operators.prepare_inverse(
                forward, self.eigenvalues, how, data_epsilon, self._thread_count
            )
            self._inverse_filters[key] = inverse
        return inverse


def _batch_shape(shape: Shape, unbatched_shape: Shape) -> Shape:
    """Return the lengths of the axes that `shape` has in front of those of `unbatched_shape`."""
    batch_ndim = max(len(shape) - len(unbatched_shape), 0)
    return tuple(shape[:batch_ndim])


_operators_by_name = weakref.WeakValueDictionary[str, FilterOperator]()
"""The operators that still exist, by the random names in their recipes."""


def _filter_by_name(name: str) -> Array:
    return _operators_by_name[name].h


def _eigenvalues_by_name(name: str) -> Array:
    return _operators_by_name[name].eigenvalues


def _for_graph(array: Array, find: Callable[[str], Array], name: str) -> Any:
    """Return what a torch graph takes in place of `array`, which ``find(name)`` returns.

    torch's compiler cannot always take a NumPy array as an input. It gets a reference by name
    instead, and makes the array a constant of the graph.
    """
    return FilterReference(find, name) if isinstance(array, ndarray) else array


def _run_in_graph(
    x: Array,
    operand: Array,
    action: ConvolverAction | float,
    name: str,
    x_shape: Shape,
    y_shape: Shape,
    x_dtype: str,
    option_values: tuple[Any, ...],
    workers: int | None,
    *,
    is_spectrum: bool = False,
) -> Array:
    """Make the call that a node of a torch graph stands for.

    `operand` is h, or the eigenvalues if `is_spectrum`. The original operator is used if possible,
    since its filter is already prepared. If it is gone, as in another process, or if torch needs
    gradients through `operand`, a new one is made from that.
    """
    operator = None if library(operand).recorded(operand) else _operators_by_name.get(name)
    if operator is None:
        options = Options(*option_values)
        h = operand
        eigenvalues = None
        if is_spectrum:
            assert isinstance(options.axes, tuple)
            eigenvalues = operand
            h = inversion.filter_with_eigenvalues(
                eigenvalues, options.axes, x_dtype, options.engine, as_workers(workers)
            )
        operator = FilterOperator(h, x_shape, x_dtype, options, workers, eigenvalues)
    if isinstance(action, str):
        return operator.apply(action, x, out=None)
    # A graph that an older release saved holds only the regularization.
    how = action if isinstance(action, tuple) else (action, None)
    return operator.solve(x, how, out=None)


def _result_in_graph(
    given_shape: Shape,
    h_shape: Shape,
    dtypes: tuple[str, str],
    action: ConvolverAction,
    name: str,
    x_shape: Shape,
    y_shape: Shape,
    x_dtype: str,
    *unused: Any,
) -> tuple[Shape, str]:
    """Return the shape and dtype that `_run_in_graph` will give for an input of `given_shape`.

    `dtypes` are those of that input and of h. The arguments from `name` on are the recipe.
    """
    if action == "forward":
        shape = _batch_shape(given_shape, x_shape) + y_shape
    else:
        shape = _batch_shape(given_shape, y_shape) + x_shape
    result_dtype, working_dtype = result_dtypes((*dtypes, x_dtype), HOST)
    is_solve = not isinstance(action, str)
    if is_solve and result_dtype.startswith("int"):  # Solving gives floats, even for integers.
        return shape, working_dtype
    return shape, result_dtype


def _result_from_eigenvalues(
    given_shape: Shape, spectrum_shape: Shape, dtypes: tuple[str, str], *recipe: Any
) -> tuple[Shape, str]:
    """Do `_result_in_graph` for a node that holds the eigenvalues, whose dtype plays no part."""
    _, _, _, _, x_dtype, *_ = recipe
    _, h_dtype = result_dtypes((x_dtype,), HOST)
    return _result_in_graph(given_shape, spectrum_shape, (dtypes[0], h_dtype), *recipe)


ENTRIES["convolver"] = Entry(_run_in_graph, _result_in_graph)
ENTRIES["eigenvalues"] = Entry(partial(_run_in_graph, is_spectrum=True), _result_from_eigenvalues)
