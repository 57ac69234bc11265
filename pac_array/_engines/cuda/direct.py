"""Emit the kernel of the direct sum. This runs once for each new kernel, not on each call.

A thread block sums one tile, and each of its `THREADS` threads adds up `THREAD_OUTPUTS` of the
tile's outputs. The *window* is an array in shared memory. Along an axis with `step` outputs, a
window of length n serves ``n - step + 1`` taps. The filter is taken in boxes of that many taps:

    for each box of taps:
        copy the samples that the box needs into the window, and apply the boundary
        for each tap of the box:
            add tap * sample to a running sum for each output
        add those sums to the totals
    write the totals to y

The boundary is applied during the copy, so the loop over the taps has no bounds checks.
"""

import contextlib
import functools
import itertools
import math
import operator
from typing import NamedTuple

from pac_array._engines.cuda.printer import ALWAYS, CudaKernel, CudaSource, Index, all_of
from pac_array._engines.cuda.windows import (
    ArrayTraits,
    Coordinates,
    OutputStore,
    TileOutputs,
    added,
    flat_index,
    reader_branches,
    shifted,
    tile_coordinates,
)
from pac_array._math.tracing import Complex
from pac_array._plan.launches import THREAD_OUTPUTS, THREADS, WARP
from pac_array._problem import Shape


class _ThreadOutputs(NamedTuple):
    """Where one thread's outputs lie in the tile: from `first` on, `spacing` apart along `axis`."""

    first: Coordinates
    axis: int
    """A convolved axis, so that all of the outputs have the same filter."""
    spacing: int


class _TapBox(NamedTuple):
    """One box of taps, and the box of x that the tile's outputs need for those taps."""

    counts: dict[int, Index]
    """The number of taps along each convolved axis."""
    last_tap: Coordinates
    """The coordinates in h of the box's last tap, which multiplies each output's first sample."""
    x_corner: Coordinates
    """The coordinates in x of the first sample to copy into the window. They may lie outside x."""
    x_shape: list[Index]
    """The number of samples to copy along each axis, which may not fill the window."""


class _RunningSums:
    """A variable for each of a thread's outputs, which starts at 0. A complex output has two."""

    def __init__(self, code: CudaSource, is_real: bool) -> None:
        self._code = code
        parts = 1 if is_real else 2
        self._variables = [
            [code.let(code.real_type, 0) for _ in range(parts)] for _ in range(THREAD_OUTPUTS)
        ]
        self.values = [Complex.of(code, *names) for names in self._variables]

    def add(self, terms: list[Complex]) -> None:
        """Add one term to each sum."""
        for names, term in zip(self._variables, terms, strict=True):
            # A real sum has one name, so the imaginary part is left out.
            for name, part in zip(names, (term.real, term.imag), strict=False):
                self._code.emit(f"{name} += {part.value()};")


def direct_kernel(arrays: ArrayTraits, steps: Shape, window_shape: Shape) -> CudaKernel:
    """Return the kernel for tiles with ``steps[axis]`` outputs along each axis.

    The product of `steps` is ``THREADS * THREAD_OUTPUTS``, and each step is a power of two.
    """
    code = CudaSource(arrays.real_bytes)
    ndim = len(steps)
    code.emit(f"__shared__ {code.element_type(arrays.is_real)} window[{math.prod(window_shape)}];")
    tile = tile_coordinates(code, code.let_index("blockIdx.x", "long long"), ndim)
    tile_outputs = TileOutputs(code, arrays, tile)
    outputs = _thread_outputs(code, arrays, steps)

    # Start with the entries that are right for a batch axis. There the box of x is that of the
    # outputs, and the "tap" is the output's own coordinate, which picks its filter. A thread past
    # the end of y takes the last filter. The loop below replaces the entries of the convolved axes.
    x_corner = list(tile_outputs.corner)
    x_shape = [code.let_index(length, "unsigned") for length in tile_outputs.shape]
    clamped = [n.at_most(length - 1) for n, length in zip(outputs.first, x_shape, strict=True)]
    box = _TapBox(counts={}, last_tap=added(x_corner, clamped), x_corner=x_corner, x_shape=x_shape)

    totals = _RunningSums(code, arrays.is_real)
    with contextlib.ExitStack() as loops:  # One nested loop over the boxes for each convolved axis.
        for axis in range(ndim):
            if arrays.is_batch[axis]:
                continue
            taps = code.int_parameter(f"taps{axis}")
            taps_per_box = window_shape[axis] - steps[axis] + 1
            first_tap = loops.enter_context(code.loop("long long", taps, taps_per_box))
            count = code.let_index((taps - first_tap).at_most(taps_per_box), "int")
            last_tap = code.let_index(first_tap + count - 1)
            origin = code.int_parameter(f"origin{axis}")  # Tap j of y[i] reads x[origin + i - j].
            box.counts[axis] = count
            box.last_tap[axis] = last_tap
            box.x_corner[axis] = code.let_index(box.x_corner[axis] + origin - last_tap)
            box.x_shape[axis] = code.let_index(box.x_shape[axis] + count - 1)
        code.barrier()  # Other threads may still be reading the previous window.
        _fill_window(code, arrays, window_shape, box)
        code.barrier()
        totals.add(_sum_box(code, arrays, window_shape, box, outputs))

    tile_outputs.write(
        OutputStore(shifted(outputs.first, outputs.axis, k * outputs.spacing), total, ALWAYS)
        for k, total in enumerate(totals.values)
    )
    # While one thread block waits for its window, others on the multiprocessor should be at work.
    # `resident` is the number that must fit, which limits the registers of each.
    resident = 4 if code.real_type == "float" and ndim < 3 else 2
    return code.finish("pac_direct", (THREADS, 1), resident)


def _thread_outputs(code: CudaSource, arrays: ArrayTraits, steps: Shape) -> _ThreadOutputs:
    """Choose the outputs of each thread, along the first convolved axis that is long enough.

    Neighbouring outputs share most of their samples, so a thread takes neighbours where it can.
    But a warp should read and write consecutive elements. So unless the later axes hold a whole
    warp, neighbouring outputs go to neighbouring threads instead.
    """
    axis = next(
        n for n, step in enumerate(steps) if not arrays.is_batch[n] and step >= THREAD_OUTPUTS
    )
    thread_grid = list(steps)  # The number of threads along each axis of the tile.
    thread_grid[axis] //= THREAD_OUTPUTS
    first = code.unravel(Index("threadIdx.x"), thread_grid[1:])
    if math.prod(steps[axis + 1 :]) < WARP:
        return _ThreadOutputs(first, axis, spacing=thread_grid[axis])
    first[axis] *= THREAD_OUTPUTS
    return _ThreadOutputs(first, axis, spacing=1)


def _fill_window(code: CudaSource, arrays: ArrayTraits, window_shape: Shape, box: _TapBox) -> None:
    """Copy the box of x into the window, with all threads. The rest of the window gets zeros."""
    window_size = math.prod(window_shape)
    # The compiler would hoist the index arithmetic out of the loops over boxes, and run out of
    # registers. So the thread's number is made to look as if it depended on the box's corner.
    thread = code.opaque(Index("threadIdx.x"), varying=functools.reduce(operator.add, box.x_corner))
    for reader in reader_branches(code, arrays, box.x_corner, box.x_shape):
        # Unroll the copy that checks no bounds, but not the other one.
        code.emit("#pragma unroll" if reader.is_interior else "#pragma unroll 1")
        with code.loop("unsigned", window_size, THREADS) as first:
            index = code.let_index(first + thread)
            coordinates = code.unravel(index, window_shape[1:])
            value = code.let(code.element_type(arrays.is_real), "{}")  # In C++ that is zero.
            in_box = all_of(n < length for n, length in zip(coordinates, box.x_shape, strict=True))
            with code.scope(f"if {in_box}"):
                code.emit(f"{value} = {reader.sample(added(box.x_corner, coordinates))};")
            code.emit(f"window[{index}] = {value};", when=index < window_size)


def _sum_box(
    code: CudaSource,
    arrays: ArrayTraits,
    window_shape: Shape,
    box: _TapBox,
    outputs: _ThreadOutputs,
) -> list[Complex]:
    """Emit the loops over the taps of one box, and return the sum for each of the thread's outputs.

    If the outputs are neighbours, their samples *slide*: the sample that output k + 1 uses for one
    tap is the one that output k needs for the next. The loop along the outputs' axis is then the
    innermost, and each of its turns loads only one new sample.
    """
    c_type = code.element_type(arrays.is_real)
    strides = [math.prod(window_shape[axis + 1 :]) for axis in range(len(window_shape))]

    def load_samples(coordinates: Coordinates, output_numbers: range) -> list[str]:
        """Load a sample from the window for each of these outputs of the thread.

        The sample of output 0 lies at `coordinates`.
        """
        terms = [index * stride for index, stride in zip(coordinates, strides, strict=True)]
        first = code.let_index(functools.reduce(operator.add, terms))
        distance = outputs.spacing * strides[outputs.axis]
        return [code.let(c_type, f"window[{first + k * distance}]") for k in output_numbers]

    slides = outputs.spacing == 1
    loop_axes = list(box.counts)
    if slides:
        loop_axes.remove(outputs.axis)
        loop_axes.append(outputs.axis)

    sums = _RunningSums(code, arrays.is_real)
    # The loops go up through the samples in the window, and down through the taps in h.
    sample_at = list(outputs.first)
    tap_at = list(box.last_tap)
    carried: list[str] = []  # The samples that one turn of the innermost loop hands to the next.
    with contextlib.ExitStack() as loops:
        for axis in loop_axes:
            is_innermost = axis == loop_axes[-1]
            if slides and is_innermost:
                carried = load_samples(sample_at, range(THREAD_OUTPUTS - 1))
            code.emit(f"#pragma unroll {THREAD_OUTPUTS if is_innermost else 1}")
            turn = loops.enter_context(code.loop("int", box.counts[axis]))
            sample_at[axis] += turn
            tap_at[axis] -= turn

        # For a direct sum, the parameter ``spectrum`` holds the taps themselves.
        tap = code.load("spectrum", flat_index(code, tap_at, "h_stride"), arrays.is_real)
        samples = carried + load_samples(sample_at, range(len(carried), THREAD_OUTPUTS))
        sums.add([code.traced(sample, arrays.is_real) * tap for sample in samples])
        if slides:
            for sample, following in itertools.pairwise(samples):
                code.emit(f"{sample} = {following};")
    return sums.values
