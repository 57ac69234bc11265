"""How a built-in checks the shapes of its arrays, and binds its steps to them. This emits code.

A routine for *one shape* takes just the shapes and strides that Python wrote its tables for. A
routine for *many shapes* takes arrays in C order, of any sizes within limits. It copies the tables
of each step into the scratch, and writes the sizes into the copies. Its steps must be direct sums.
"""

from typing import NamedTuple

from pac_array._engines.simd.direct.records import Stencil
from pac_array._engines.simd.entry.builtin import ArrayObject, Builtin
from pac_array._engines.simd.entry.records import MAX_AXES, RESIZED_TABLES, SPECTRA, TAPS, SizeRule
from pac_array._engines.simd.jit.builder import CACHE_LINE, WORD, Int, Record, Variable
from pac_array._engines.simd.runtime.records import AXIS_WORDS, Binding, JobLoop, ViewAxis

_BINDING_BYTES = WORD * len(Binding._fields)
_STENCIL_BYTES = WORD * len(Stencil._fields)
_LOOP_WORDS = len(JobLoop._fields)
# The tables of a step are a `Binding`, a `Stencil` with the shape of h, the axes and their loops.
_MOST_TABLES_BYTES = (
    _BINDING_BYTES + _STENCIL_BYTES + WORD * MAX_AXES * (1 + AXIS_WORDS + _LOOP_WORDS)
)
assert RESIZED_TABLES + _MOST_TABLES_BYTES <= TAPS


class _AxisSizes(NamedTuple):
    """What a routine for many shapes has found along one axis."""

    samples: int
    taps: int
    outputs: int
    shift: int
    """``start - (taps - 1)``, which is added to the origin of x in the step's table of axes."""
    x_pitch: int
    y_pitch: int
    """The strides of x and of y, in elements."""


class Shapes:
    """The shapes of one call. The constructor emits the checks, which decline unfit shapes.

    `h` is the address of an array, or 0 if the routine has none.
    """

    def __init__(self, f: Builtin, routine: Record, x: ArrayObject, h: Int) -> None:
        self._f = f
        self._routine = routine
        self._x = x
        self._h = h
        self._sizes = Record(f, _AxisSizes, f.reserve(MAX_AXES * WORD * len(_AxisSizes._fields)))
        # The two sizes are counted only for many shapes.
        self._y_size = Variable(f, 1)
        self._h_size = Variable(f, 1)
        y_shape = Variable(f, 0)
        with f.when(routine.many_shapes.equals(0)):
            y_shape.set(self._check_one_shape())
        with f.when(routine.many_shapes):
            y_shape.set(self._check_sizes())
        self.y_shape = y_shape.get()
        """The address of the result's shape."""
        self.products = self._y_size.get() * self._h_size.get()
        """For many shapes, the size of y times that of h. For one shape, 1."""

    def _check_one_shape(self) -> Int:
        """Require the shapes and strides at `Routine.shapes`. Return the address of y's shape."""
        f = self._f
        x = self._x
        x_shape = self._routine.shapes
        x_strides = x_shape + WORD * x.ndim
        y_shape = x_strides + WORD * x.ndim
        f.require_equal(x.shape, x_shape, x.ndim)
        f.require_equal(x.strides, x_strides, x.ndim)
        with f.when(self._h):
            h = ArrayObject(f, self._h)
            f.require_equal(h.shape, y_shape + WORD * self._routine.y_ndim, h.ndim)
        return y_shape

    def _check_sizes(self) -> Int:
        """Require C order, and sizes that obey each `SizeRule`. Return the address of y's shape."""
        f = self._f
        x = self._x
        f.require(x.is_c_contiguous)
        y_shape = f.reserve(MAX_AXES * WORD)
        x_size = Variable(f, 1)
        y_size = self._y_size
        h_size = self._h_size
        with f.loop(x.ndim) as axes_done:
            axis = x.ndim - 1 - axes_done
            taps = Variable(f, 1)
            with f.when(self._h):
                taps.set(ArrayObject(f, self._h).length(axis))
            sizes = self._check_axis(axis, x.length(axis), taps.get())
            sizes.write(x_pitch=x_size.get(), y_pitch=y_size.get())
            f.store(y_shape + WORD * axis, sizes.outputs)
            x_size.set(x_size.get() * sizes.samples)
            h_size.set(h_size.get() * sizes.taps)
            y_size.set(y_size.get() * sizes.outputs)
        f.require(y_size.get() <= self._routine.most_outputs)
        f.require(y_size.get() * h_size.get() <= self._routine.most_products)
        return y_shape

    def _check_axis(self, axis: Int, samples: Int, taps: Int) -> Record:
        """Decline unless the sizes obey the axis's rule. Return their `_AxisSizes`."""
        f = self._f
        rule = Record(f, SizeRule, self._routine.shapes)[axis]
        f.require((taps >= rule.least_taps) & (taps <= rule.most_taps))
        f.require(samples >= taps * rule.samples_per_tap)
        outputs = samples + rule.growth * (taps - 1)
        f.require((outputs >= rule.least_outputs) & (outputs <= rule.most_outputs))
        start = (rule.halves * (taps - 1) + rule.rounding) // 2
        sizes = self._sizes[axis]
        sizes.write(samples=samples, taps=taps, outputs=outputs, shift=start - (taps - 1))
        return sizes

    def buffers(self, scratch: Int) -> tuple[Int, Int]:
        """Return the addresses of the places `FIRST_BUFFER` and `SECOND_BUFFER`."""
        first = scratch + SPECTRA
        return first, first + ((WORD * self._y_size.get() + CACHE_LINE - 1) & -CACHE_LINE)

    def bind(self, step: Record, scratch: Int) -> tuple[Int, Int]:
        """Return the address of a step's `Binding` for these shapes, and its number of tiles."""
        f = self._f
        binding = Variable(f, step[1].address)  # It follows the step.
        tiles = Variable(f, step.tiles)
        with f.when(self._routine.many_shapes):
            tiles.set(self._resize(step, scratch))
            binding.set(scratch + RESIZED_TABLES)
        return binding.get(), tiles.get()

    def _resize(self, step: Record, scratch: Int) -> Int:
        """Write a step's tables at `RESIZED_TABLES`, the `Binding` first. Return its tile count."""
        f = self._f
        binding = Record(f, Binding, scratch + RESIZED_TABLES)
        self._copy_words(binding.address, step[1].address, len(Binding._fields))
        stencil = binding[1].address
        filter_shape = stencil + _STENCIL_BYTES
        with f.when(self._h):  # A routine that takes h keeps the axes in the arrays' order.
            self._copy_words(stencil, binding.program, len(Stencil._fields))
            with f.loop(self._x.ndim) as axis:
                f.store(filter_shape + WORD * axis, self._sizes[axis].taps)
            binding.write(program=stencil)

        axes = filter_shape + WORD * self._x.ndim
        self._copy_words(
            axes, binding.axes, binding.ndim * AXIS_WORDS + binding.loops * _LOOP_WORDS
        )
        binding.write(axes=axes)

        def sizes_at(index: Int) -> Record:
            return self._sizes[f.load(step.order + WORD * index)]

        with f.loop(binding.ndim) as index:
            sizes = sizes_at(index)
            x_axis = Record(f, ViewAxis, axes + WORD * AXIS_WORDS * index)
            x_stride = sizes.x_pitch * step.x_item_bytes
            x_axis.write(extent=sizes.samples, stride=x_stride, origin=x_axis.origin + sizes.shift)
            y_axis = x_axis[2]  # The `ViewAxis` of h lies between those of x and y.
            y_axis.write(extent=sizes.outputs, stride=sizes.y_pitch * step.y_item_bytes)

        tiles = Variable(f, 1)
        loops = Record(f, JobLoop, axes + WORD * AXIS_WORDS * binding.ndim)
        with f.loop(binding.loops) as number:
            loop = loops[number]
            loop.write(steps=(sizes_at(loop.axis).outputs + loop.y - 1) // loop.y)
            tiles.set(tiles.get() * loop.steps)
        return tiles.get()

    def _copy_words(self, destination: Int, source: Int, count: Int | int) -> None:
        f = self._f
        f.repeat(lambda n: f.store(destination + WORD * n, f.load(source + WORD * n)), count)
