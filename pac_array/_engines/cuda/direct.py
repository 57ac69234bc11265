"""The kernel of the direct sum. A block of threads takes one tile, and a thread several outputs.

For each box of taps, the block stages the samples that it meets in shared memory, with the boundary
applied. The sums themselves then check nothing.
"""

import contextlib
import functools
import itertools
import math
import operator
from typing import NamedTuple

from pac_array._engines.cuda import windows
from pac_array._engines.cuda.printer import Index, Program, Source
from pac_array._engines.cuda.windows import Arrays, Outputs, every, load, number, unravel
from pac_array._math.tracing import Complex
from pac_array._plan.launches import THREAD_OUTPUTS, THREADS, WARP
from pac_array._problem import Shape


class _Share(NamedTuple):
    """A thread's outputs: from `place` in the tile on, `hop` apart along an axis that has taps."""

    place: list[Index]
    along: int
    hop: int
    pitches: list[int]
    """The strides of the window."""

    @classmethod
    def of(cls, s: Source, arrays: Arrays, steps: Shape, sides: Shape) -> "_Share":
        """Make them neighbours, if a warp then still reads and writes consecutive elements."""
        axes = range(len(steps))
        along = next(n for n in axes if not arrays.batches[n] and steps[n] >= THREAD_OUTPUTS)
        threads = [step // THREAD_OUTPUTS if n == along else step for n, step in enumerate(steps)]
        place, hop = unravel(s, Index("threadIdx.x"), threads[1:]), threads[along]
        if math.prod(steps[along + 1 :]) >= WARP:
            place[along], hop = place[along] * THREAD_OUTPUTS, 1
        return cls(place, along, hop, [math.prod(sides[n + 1 :]) for n in axes])

    def cell(self, s: Source, place: list[Index]) -> Index:
        """Return where a place lies in the window."""
        return s.index(functools.reduce(operator.add, map(operator.mul, place, self.pitches)))


class _Sums:
    """The running sums of a thread's outputs."""

    def __init__(self, s: Source, is_real: bool) -> None:
        self._s = s
        self._names = [
            [s.let(s.real, 0) for _ in range(2 - is_real)] for _ in range(THREAD_OUTPUTS)
        ]
        self.values = [Complex.of(s, *own) for own in self._names]

    def add(self, terms: list[Complex]) -> None:
        for own, term in zip(self._names, terms, strict=True):
            for name, part in zip(own, (term.real, term.imag), strict=False):
                self._s.emit(f"{name} += {part.value()};")


def _stage(s: Source, arrays: Arrays, sides: Shape, corner: list[Index], used: list[Index]) -> None:
    """Fill the window from x, as far as it is `used` along each axis."""
    thread = s.opaque(Index("threadIdx.x"), functools.reduce(operator.add, corner))
    for reader in windows.readers(s, arrays, corner, used):
        s.emit("#pragma unroll" if reader.inside else "#pragma unroll 1")
        with s.loop("unsigned", math.prod(sides), THREADS) as first:
            cell = s.index(first + thread)
            place, value = unravel(s, cell, sides[1:]), s.let(arrays.element(s), "{}")
            with s.block(f"if {every(map(operator.lt, place, used))}"):
                s.emit(f"{value} = {reader.sample(list(map(operator.add, corner, place)))};")
            s.emit(f"window[{cell}] = {value};", cell < math.prod(sides))


def _box(
    s: Source, arrays: Arrays, share: _Share, counts: dict[int, Index], last_taps: list[Index]
) -> list[Complex]:
    """Add up one box of taps. Outputs that are neighbours hand each sample on."""
    sums, kind, pitch = _Sums(s, arrays.is_real), arrays.element(s), share.pitches[share.along]
    place, taps, sliding = list(share.place), list(last_taps), share.hop == 1
    with contextlib.ExitStack() as loops:
        for axis in (order := sorted(counts, key=lambda axis: sliding and axis == share.along)):
            if sliding and axis == share.along:
                cell = share.cell(s, place)
                held = [
                    s.let(kind, f"window[{cell + k * pitch}]") for k in range(THREAD_OUTPUTS - 1)
                ]
            s.emit(f"#pragma unroll {THREAD_OUTPUTS if axis == order[-1] else 1}")
            back = loops.enter_context(s.loop("int", counts[axis]))
            place[axis], taps[axis] = place[axis] + back, taps[axis] - back
        weight = load(s, "spectrum", windows.offset(s, taps, "h_stride"), arrays.is_real)
        cell, samples = share.cell(s, place), list(held) if sliding else []
        for k in range(len(samples), THREAD_OUTPUTS):
            samples.append(s.let(kind, f"window[{cell + k * share.hop * pitch}]"))
        sums.add([number(s, sample, arrays.is_real) * weight for sample in samples])
        for name, following in itertools.pairwise(samples if sliding else ()):
            s.emit(f"{name} = {following};")
    return sums.values


def direct_kernel(arrays: Arrays, steps: Shape, sides: Shape) -> Program:
    """Return the kernel for tiles with so many outputs, and windows with these sides."""
    s, axes = Source(arrays.real_bytes), range(len(steps))
    s.emit(f"__shared__ {arrays.element(s)} window[{math.prod(sides)}];")
    digits = windows.tile_digits(s, s.index("blockIdx.x", "long long"), len(axes))
    outputs, share = Outputs(s, arrays, digits), _Share.of(s, arrays, steps, sides)
    corner, used = list(outputs.corner), [s.index(n, "unsigned") for n in outputs.lengths]
    taps = [corner[axis] + share.place[axis].at_most(used[axis] - 1) for axis in axes]
    totals, counts = _Sums(s, arrays.is_real), {}
    with contextlib.ExitStack() as loops:
        for axis in (axis for axis in axes if not arrays.batches[axis]):
            total, room = s.integer(f"taps{axis}"), sides[axis] - steps[axis] + 1
            first = loops.enter_context(s.loop("long long", total, room))
            counts[axis] = s.index((total - first).at_most(room), "int")
            taps[axis] = s.index(first + counts[axis] - 1)  # The last tap meets the first sample.
            corner[axis] = s.index(corner[axis] + s.integer(f"origin{axis}") - taps[axis])
            used[axis] = s.index(used[axis] + counts[axis] - 1)
        s.barrier()
        _stage(s, arrays, sides, corner, used)
        s.barrier()
        totals.add(_box(s, arrays, share, counts, taps))
    outputs.write(
        (windows.moved(share.place, share.along, k * share.hop), total, every([]))
        for k, total in enumerate(totals.values)
    )
    # While one block waits for its window, others should be at work.
    return s.finish("pac_direct", (THREADS, 1), 4 if s.real == "float" and len(axes) < 3 else 2)
