"""The way into generated code: with which scratch, on how many threads, and for how long."""

import ctypes
import functools
import struct
from collections.abc import Callable, Sequence

from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.memory import SCRATCH_BYTES, Buffer
from pac_array._engines.simd.runtime.records import Call, Portion, Table
from pac_array._machine import available_cpus
from pac_array._math.numbers import ceil_div

# The least work for a thread. With it, ``python -m bench threads`` shows no size that loses.
THREAD_NANOSECONDS = 500_000
# The longest stay in generated code, which is how long Ctrl-C may have to wait.
PIECE_NANOSECONDS = 20_000_000

NO_PORTION = Table([Portion()])
_idle_scratch = memory.scratch.idle  # Its two methods would be a tenth of a small call.
_write_call: Callable[..., None] = struct.Struct(f"{len(Call._fields)}q").pack_into


@functools.cache
def entry_point(address: int, arity: int = 1) -> Callable[..., int]:
    """Return a generated function as a Python one. It releases the GIL while it runs."""
    return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * arity)(address)


def enter(
    run: Callable[[int], int],
    scratch_bytes: int,
    binding: Table,
    portion: Table,
    check: bool,
    start: int,
    stop: int,
    addresses: Sequence[int],
) -> int:
    """Have a driver do a portion of some tiles on this thread. Return the outcome of the `Call`."""
    try:
        scratch = _idle_scratch.pop()
    except IndexError:
        scratch = None
    if scratch is None or scratch.nbytes < scratch_bytes:
        scratch = Buffer(max(scratch_bytes, SCRATCH_BYTES))
    x, h, y, spectrum, x_work, h_work = addresses  # Passing them by a star would take longer.
    _write_call(
        scratch.view, 0, binding.address, portion.address, check, 0, start, stop,
        x, h, y, spectrum, x_work, h_work,
    )  # fmt: skip
    outcome = run(scratch.address)
    _idle_scratch.append(scratch)
    return outcome


def is_worth_sharing(nanoseconds: float) -> bool:
    """Return whether work that would take one thread this long is enough for two."""
    return nanoseconds >= 2 * THREAD_NANOSECONDS


def thread_count(workers: int | None, nanoseconds: float) -> int:
    """Return how many threads to put on work that would take one thread this long."""
    if not is_worth_sharing(nanoseconds):
        return 1
    return min(int(nanoseconds // THREAD_NANOSECONDS), workers or available_cpus())


def grain_size(items: int, nanoseconds: float, threads: int) -> int:
    """Return how many of some items to do at a time. Small pieces even out the load."""
    pieces = max(1 if threads == 1 else 4 * threads, int(nanoseconds // PIECE_NANOSECONDS))
    return ceil_div(items, pieces)
