"""Emit the reads of x and the writes of y, with implicit padding and cropping.

A tile's window may reach past the ends of x, and only some positions of a tile are outputs. All
the bounds checks for that are in this file. It runs once for each new kernel, not on each call.

The arrays are dense, with their axes in the order of the plan. Their sizes are kernel parameters
that end in the number of an axis, such as ``extent0`` and ``x_stride1``, so a new shape compiles
nothing. Along each axis, x has ``extent`` samples and y has ``outputs``. The window of tile t
starts at sample ``origin + t * step``, and the tile gives the ``step`` outputs from ``t * step``
on. When a filter is transformed, the kernel reads h as its ``x``.
"""

import functools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pac_array._engines.cuda.printer import CudaSource, Index, all_of
from pac_array._math.tracing import Complex
from pac_array._problem import Boundary

Coordinates = list[Index]
"""One index for each axis."""


class ArrayTraits(NamedTuple):
    """What a kernel must know of the user's arrays when it is compiled."""

    is_real: bool
    real_bytes: int
    """The size of one real number: 4 or 8."""
    boundary: Boundary
    is_batch: tuple[bool, ...]
    """For each axis, whether it is a batch axis."""


def tile_coordinates(code: CudaSource, tile: Index, axes: int) -> Coordinates:
    """Turn the number of a tile into its coordinates in the grid of tiles, which has `axes` axes.

    The grid is ``tiles0`` by ``tiles1`` and so on, in C order.
    """
    return code.unravel(tile, [code.int_parameter(f"tiles{axis}") for axis in range(1, axes)])


def shifted(coordinates: Coordinates, axis: int, distance: Index | int) -> Coordinates:
    """Return `coordinates` with `distance` added along one axis."""
    return [index + distance if n == axis else index for n, index in enumerate(coordinates)]


def added(corner: Coordinates, coordinates: Coordinates) -> Coordinates:
    """Return ``corner + coordinates``, axis by axis."""
    return [start + index for start, index in zip(corner, coordinates, strict=True)]


def flat_index(code: CudaSource, coordinates: Coordinates, stride_name: str) -> Index:
    """Return the sum over the axes of coordinate times stride.

    The strides are the parameters ``{stride_name}0``, ``{stride_name}1`` and so on.
    """
    terms = [
        index * code.int_parameter(f"{stride_name}{axis}") for axis, index in enumerate(coordinates)
    ]
    return functools.reduce(operator.add, terms)


def _apply_boundary(code: CudaSource, index: Index, extent: Index, boundary: Boundary) -> Index:
    """Return the element, from 0 to `extent` - 1, that the boundary repeats at position `index`.

    `boundary` must not be "constant". Only an index at least a period from 0 costs a division.
    """
    if boundary == "edge":
        return code.let_index(f"{index} < 0 ? 0 : {index.at_most(extent - 1)}")

    # In the mirrored part of a period, position p repeats element `mirror` - p.
    mirror = extent * 2 - (2 if boundary == "reflect" else 1)
    if boundary == "wrap":
        period = code.let_index(extent)
    elif boundary == "symmetric":
        period = code.let_index(extent * 2)
    else:
        period = code.let_index(f"{extent} > 1 ? {mirror} : 1")

    # Reduce the index modulo the period. C's remainder of a negative number is negative.
    reduced = Index(code.let("long long", index))
    is_far = Index(f"{reduced} < -{period} || {reduced} >= {period}")
    code.emit(f"{reduced} %= {period};", when=is_far)
    code.emit(f"{reduced} += {period};", when=reduced < 0)
    if boundary == "wrap":
        return reduced
    return code.let_index(f"{reduced < extent} ? {reduced} : {mirror - reduced}")


class SampleReader:
    """Emits the reads of x in one of the two branches of `reader_branches`."""

    def __init__(self, code: CudaSource, arrays: ArrayTraits, is_interior: bool) -> None:
        self._code = code
        self._arrays = arrays
        self.is_interior = is_interior
        """Whether the whole window is known to lie inside x, so that nothing needs a check."""
        self._elements: dict[tuple[int, str], Index] = {}
        """The results of `_apply_boundary`, by axis and by the text of the index, for reuse."""

    def sample(self, coordinates: Coordinates) -> str:
        """Return the C expression for the sample at `coordinates`, which may lie outside x."""
        code = self._code
        arrays = self._arrays
        elements = list(coordinates)
        in_bounds = []
        for axis, index in enumerate(coordinates):
            if self.is_interior or arrays.is_batch[axis]:
                continue
            extent = code.int_parameter(f"extent{axis}")
            if arrays.boundary == "constant":
                in_bounds.append(index.within(extent))
            else:
                elements[axis] = self._element(axis, index, extent)

        x = code.parameter(f"const {code.element_type(arrays.is_real)}*", "x")
        sample = f"{x}[{flat_index(code, elements, 'x_stride')}]"
        if not in_bounds:
            return sample
        return f"({all_of(in_bounds)} ? {sample} : {self._fill()})"

    def _element(self, axis: int, index: Index, extent: Index) -> Index:
        """Apply the boundary to an index, unless an earlier sample had the same index."""
        key = axis, str(index)
        if key not in self._elements:
            named = self._code.let_index(index)
            self._elements[key] = _apply_boundary(self._code, named, extent, self._arrays.boundary)
        return self._elements[key]

    def _fill(self) -> str:
        """Return the C expression for the value of a "constant" boundary."""
        code = self._code
        real = code.parameter(code.real_type, "fill_real")
        if self._arrays.is_real:
            return real
        imag = code.parameter(code.real_type, "fill_imag")
        return f"{code.complex_type}{{{real}, {imag}}}"


def reader_branches(
    code: CudaSource, arrays: ArrayTraits, corner: Coordinates, shape: Sequence[Index | int]
) -> Iterator[SampleReader]:
    """Emit an ``if`` and an ``else``, and yield a reader inside each.

    The caller's loop body thus emits its reads twice. The first branch runs if the window with this
    `corner` and `shape` lies inside x, and checks nothing. The second applies the boundary.
    """
    is_interior = all_of(
        (start >= 0) & (code.int_parameter(f"extent{axis}") >= start + length)
        for axis, (start, length) in enumerate(zip(corner, shape, strict=True))
        if not arrays.is_batch[axis]
    )
    with code.scope(f"if {is_interior}"):
        yield SampleReader(code, arrays, is_interior=True)
    with code.scope("else"):
        yield SampleReader(code, arrays, is_interior=False)


class OutputStore(NamedTuple):
    """One value that a thread may store in y."""

    coordinates: Coordinates
    """Relative to `TileOutputs.corner`. The value is dropped if they lie outside the tile's box."""
    value: Complex
    """If y is real, only the real part is stored."""
    condition: Index
    """The value is also dropped unless this holds."""


class TileOutputs:
    """The box of y that belongs to the tile with the coordinates `tile` in the grid of tiles.

    The box starts at `corner` and has the shape `shape`, which is cut short at the end of y.
    """

    def __init__(self, code: CudaSource, arrays: ArrayTraits, tile: Coordinates) -> None:
        self._code = code
        self._is_real = arrays.is_real
        steps = [code.int_parameter(f"step{axis}") for axis in range(len(tile))]
        self.corner = [code.let_index(n * step) for n, step in zip(tile, steps, strict=True)]
        self.shape = []
        for axis, step in enumerate(steps):
            remaining = code.int_parameter(f"outputs{axis}") - self.corner[axis]
            self.shape.append(code.let_index(step.at_most(remaining)))

    def write(self, stores: Iterable[OutputStore]) -> None:
        """Emit the stores. If a stored value is an inf or a NaN, the flag ``nonfinite`` is set."""
        code = self._code
        c_type = code.element_type(self._is_real)
        all_finite = code.let("bool", "true")
        for coordinates, z, condition in stores:
            if self._is_real:
                value = code.let(c_type, code.real_text(z))
                parts = [value]
            else:
                value = code.let(c_type, code.complex_text(z))
                parts = [f"{value}.x", f"{value}.y"]
            in_box = [n.within(length) for n, length in zip(coordinates, self.shape, strict=True)]
            index = flat_index(code, added(self.corner, coordinates), "y_stride")
            y = code.parameter(f"{c_type}*", "y")
            with code.scope(f"if {all_of([condition, *in_box])}"):
                code.emit(f"{y}[{index}] = {value};")
                for part in parts:
                    code.emit(f"{all_finite} &= isfinite({part});")
        flag = code.parameter("int*", "nonfinite")
        code.emit(f"*{flag} = 1;", when=Index(f"!{all_finite}"))


class TileGeometry(NamedTuple):
    """What a kernel must know of a tile's axes when it is compiled. Batch axes are not counted."""

    points: tuple[int, ...] | None
    """The number of points along each axis, or None if these are kernel parameters."""
    packed_axis: int | None
    """The axis whose two halves are the real and the imaginary parts, if the tile is packed."""
    first_split_axis: int
    """The axis that the tile's first stage splits."""


class ButterflyOutputs(NamedTuple):
    """What one butterfly of a tile's last merge has computed."""

    position: Index
    """The flat index of its first chunk among the points of the tile."""
    chunks: Sequence[Complex]
    exists: Index
    """The condition that the thread really has this butterfly."""


class TileWindow:
    """Emits the reads of a tile's first split from x, and the writes of its last merge to y.

    The batch axes come first, and a tile is one element thick along them. Here a butterfly takes
    a single point from each chunk of the tile, and that point is called a chunk too. A butterfly is
    identified by its *position*, which is the flat index of its first chunk among the points of the
    tile. Its other chunks follow at equal distances along the axis of the first split.
    """

    def __init__(
        self, code: CudaSource, arrays: ArrayTraits, geometry: TileGeometry, radix: int, tile: Index
    ) -> None:
        """Locate tile number `tile`, whose first split has this `radix`."""
        self._code = code
        self._arrays = arrays
        self._geometry = geometry
        self._radix = radix
        ndim = len(arrays.is_batch)
        self._batch_axes = sum(arrays.is_batch)
        self._convolved = range(self._batch_axes, ndim)
        self._tile_coordinates = tile_coordinates(code, tile, ndim)
        # The tile's length in points along each convolved axis.
        self._points: Sequence[Index | int] = geometry.points or [
            code.int_parameter(f"points{axis}") for axis in self._convolved
        ]

    def _chunk_samples(self, position: Index) -> list[list[Coordinates]]:
        """Return, for each chunk of a butterfly, the coordinates of its samples in the tile.

        A chunk is one sample, or two if the tile is packed: its real part, then its imaginary part.
        """
        points = self._points
        axis = self._geometry.first_split_axis
        first = self._code.unravel(position, points[1:])
        distance = points[axis] // self._radix
        chunks = [first] + [shifted(first, axis, distance * j) for j in range(1, self._radix)]
        packed = self._geometry.packed_axis
        if packed is None:
            return [[chunk] for chunk in chunks]
        return [[chunk, shifted(chunk, packed, points[packed])] for chunk in chunks]

    def read(self, positions: Sequence[Index]) -> list[list[Complex]]:
        """Emit the reads for the butterflies at `positions`, and return the chunks of each."""
        code = self._code
        is_real = self._arrays.is_real
        batch = self._tile_coordinates[: self._batch_axes]
        corner = []
        for axis in self._convolved:
            origin = code.int_parameter(f"origin{axis}")
            step = code.int_parameter(f"step{axis}")
            corner.append(code.let_index(origin + self._tile_coordinates[axis] * step))
        shape: list[Index | int] = [1] * self._batch_axes
        for axis, points in enumerate(self._points):
            shape.append(points * 2 if axis == self._geometry.packed_axis else points)

        # Declare a variable for each sample of each chunk, and assign to it in both branches.
        chunks = [chunk for position in positions for chunk in self._chunk_samples(position)]
        variables = [[code.declare(code.element_type(is_real)) for _ in chunk] for chunk in chunks]
        for reader in reader_branches(code, self._arrays, batch + corner, shape):
            for names, chunk in zip(variables, chunks, strict=True):
                for name, coordinates in zip(names, chunk, strict=True):
                    sample = reader.sample(batch + added(corner, coordinates))
                    code.emit(f"{name} = {sample};")

        if is_real:  # In a packed tile, the second sample of a chunk is its imaginary part.
            values = [Complex.of(code, *names) for names in variables]
        else:
            values = [code.traced(name, is_real=False) for (name,) in variables]
        return [values[n : n + self._radix] for n in range(0, len(values), self._radix)]

    def write(self, butterflies: Iterable[ButterflyOutputs]) -> None:
        """Emit the writes of the butterflies' chunks to y.

        Only `step` positions along each axis are outputs, from `skip` on. The others are dropped,
        since the cyclic convolution has wrapped around there.
        """
        skips = [self._code.int_parameter(f"skip{axis}") for axis in self._convolved]
        outputs = TileOutputs(self._code, self._arrays, self._tile_coordinates)
        outputs.write(self._stores(butterflies, skips))

    def _stores(
        self, butterflies: Iterable[ButterflyOutputs], skips: Sequence[Index]
    ) -> Iterator[OutputStore]:
        """Yield a store for each sample of each chunk."""
        batch = [Index("0")] * self._batch_axes  # The tile's box is one element thick along them.
        for position, chunks, exists in butterflies:
            for samples, z in zip(self._chunk_samples(position), chunks, strict=True):
                values = [z]
                if self._geometry.packed_axis is not None:
                    # The second sample is the imaginary part of z. A store takes only the real
                    # part of its value, so the imaginary part of this one does not matter.
                    values.append(Complex(real=z.imag, imag=z.imag))
                for coordinates, value in zip(samples, values, strict=True):
                    in_box = [n - skip for n, skip in zip(coordinates, skips, strict=True)]
                    yield OutputStore(batch + in_box, value, exists)
