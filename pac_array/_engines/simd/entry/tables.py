"""Writing the tables of a built-in that convolves. `records.py` describes their fields.

This runs in Python, and generated code trusts what it writes. A caller must have checked that each
driver's scratch, the taps and their spectra fit the sizes that `records.py` sets aside for them.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pac_array._arrays.library import Array
from pac_array._engines.interface import BuiltinCall
from pac_array._engines.simd.access.conversion import converter
from pac_array._engines.simd.entry.builtin import RELEASING_NANOSECONDS
from pac_array._engines.simd.entry.cpython import make_builtin
from pac_array._engines.simd.entry.records import (
    MAX_AXES,
    STEP_WORDS,
    Gather,
    Routine,
    SizeRule,
    Step,
)
from pac_array._engines.simd.entry.routine import run_routine
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime.records import Binding, Table
from pac_array._problem import Shape

Dtype = np.dtype[Any]


class StepSizes(NamedTuple):
    """The fields of a step and of its `Binding` that depend on the shapes of the arrays."""

    tiles: int
    axes: int
    program: int


# Those fields lie side by side, because `tiles` ends a `Step` and the other two start a `Binding`.
assert (Step._fields[-1], *Binding._fields[:2]) == StepSizes._fields
_FIRST_SIZES = len(Routine._fields) + len(Step._fields) - 1
_SHAPES, _RELEASING, _EXACT_BITS = map(
    Routine._fields.index, ("shapes", "releasing_products", "exact_bits")
)


class RoutineBuilder:
    """Collects the inputs and the steps of a routine. `options` are further fields of `Routine`."""

    def __init__(
        self, target: Target, ndims: tuple[int, int], dtypes: tuple[Dtype, Dtype], **options: int
    ) -> None:
        """`ndims` and `dtypes` are those of x and of y."""
        self._target = target
        self._x_dtype, y_dtype = dtypes
        self._x_ndim, y_ndim = ndims
        self._fields = {
            "x_ndim": self._x_ndim,
            "x_dtype": id(self._x_dtype),
            "x_item_bytes": self._x_dtype.itemsize,
            "y_ndim": y_ndim,
            "y_dtype": id(y_dtype),
            "y_item_bytes": y_dtype.itemsize,
            **options,
        }
        self._steps: list[tuple[int, ...]] = []
        self._kept: list[object] = [dtypes]

    def keep(self, *owners: object) -> None:
        """Keep alive the owners of the tables and arrays whose addresses the steps hold."""
        self._kept += owners

    def table(self, rows: Iterable[Iterable[int]]) -> int:
        """Write a table that lives as long as the built-ins, and return its address."""
        table = Table(rows)
        self._kept.append(table)
        return table.address

    def add_step(self, step: Step, binding: Binding) -> None:
        """Append a step."""
        self._steps.append((*step, *binding))

    def gather_h(
        self, dtypes: tuple[Dtype, Dtype], axes: Sequence[tuple[int, int]], conjugates: bool
    ) -> None:
        """Have h converted between `dtypes`, and put at `TAPS` in the scratch.

        `axes` are the `GatherAxis` records, which must name each axis of h once.
        """
        self._fields["h_gather"] = self._gather(dtypes, axes, conjugates)

    def bound_integers(self) -> None:
        """Make the built-in decline integers that are too large for `Routine.exact_bits`.

        The test may copy x to the scratch as float64, so that copy must fit `DRIVER_BYTES`.
        """
        dtypes = self._x_dtype, np.dtype(np.float64)
        axes = [(axis, 1) for axis in range(self._x_ndim)]
        self._fields["x_gather"] = self._gather(dtypes, axes, conjugates=False)

    def _gather(
        self, dtypes: tuple[Dtype, Dtype], axes: Sequence[tuple[int, int]], conjugates: bool
    ) -> int:
        source, result = dtypes
        self._kept.append(source)
        gather = Gather(
            ndim=len(axes),
            dtype=id(source),
            source_bytes=source.itemsize,
            convert=converter(self._target, dtypes, "unchanged"),
            item_bytes=result.itemsize,
            conjugates=conjugates,
        )
        return self.table([gather, *axes])

    def for_many_shapes(self, rules: Sequence[SizeRule], product_nanoseconds: float) -> BuiltinCall:
        """Return the built-in for all sizes that obey `rules`, of which there is one for each axis.

        `product_nanoseconds` is the time of a call, divided by the size of y and by that of h.
        """
        assert len(rules) == self._x_ndim <= MAX_AXES
        table = self._routine_table(
            many_shapes=True,
            shapes=self.table(rules),
            releasing_products=int(RELEASING_NANOSECONDS / product_nanoseconds),
        )
        return make_builtin(run_routine(self._target), table, self._kept)

    def template(self) -> "RoutineTemplate":
        """Return the template from which built-ins for one shape each are made."""
        return RoutineTemplate(run_routine(self._target), self._routine_table(), self._kept)

    def _routine_table(self, **fields: int) -> Table:
        return Table([Routine(step_count=len(self._steps), **self._fields, **fields), *self._steps])


class RoutineTemplate:
    """A routine for one shape that lacks only its sizes. Adding those takes a few microseconds."""

    def __init__(self, code: int, table: Table, kept: object) -> None:
        self._code = code
        self._table = table
        self._kept = kept

    def builtin(
        self,
        x: Array,
        h_shape: Shape,
        y_shape: Shape,
        nanoseconds: float,
        step_sizes: Sequence[tuple[int, int, int]] = (),
        keeps_alive: object = None,
        exact_bits: int = 0,
    ) -> BuiltinCall:
        """Return the built-in for arrays that have the shape and the strides of `x`.

        `step_sizes` has the `StepSizes` of each step, unless the steps have theirs already.
        `keeps_alive` holds the tables that `step_sizes` refers to. `nanoseconds` is the expected
        time of a call, which decides whether the built-in releases the GIL.
        """
        shapes = Table([x.shape, x.strides, y_shape, h_shape])
        table = self._table.copy()
        words = table.words
        words[_SHAPES] = shapes.address
        words[_RELEASING] = 0 if nanoseconds > RELEASING_NANOSECONDS else 1
        words[_EXACT_BITS] = exact_bits
        start = _FIRST_SIZES
        for sizes in step_sizes:
            words[start], words[start + 1], words[start + 2] = sizes
            start += STEP_WORDS
        return make_builtin(self._code, table, (self._kept, shapes, keeps_alive))
