"""Entering generated code: with which scratch, on how many threads, and for how long at a time.

This module runs on each call. A *grain* is the items of work, such as tiles, that a thread takes in
one entry into generated code.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence

from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.memory import SCRATCH_BYTES, Buffer
from pac_array._engines.simd.runtime.records import Call, Portion, Table, field_writer
from pac_array._machine import available_cpus
from pac_array._math.numbers import ceil_div

# The least work for one thread. With this value, ``python -m bench threads`` shows no size of call
# that threads make slower.
THREAD_NANOSECONDS = 500_000
# The longest stay in generated code, which is how long Ctrl-C may have to wait.
GRAIN_NANOSECONDS = 20_000_000
# Each thread takes about this many grains, so that a slow thread holds up the others little.
GRAINS_PER_THREAD = 4

NO_PORTION = Table([Portion()])
"""The portion for a driver that does not divide its tiles."""

# `enter` uses the pool's buffers directly, since `borrow` and `restore` add 10 % to a small call.
_idle_scratch = memory.idle_scratch
_write_call = field_writer(Call, *Call._fields)


@functools.cache
def entry_point(address: int, arity: int = 1) -> Callable[..., int]:
    """Wrap the generated function of `arity` integers at `address`. A call releases the GIL."""
    return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * arity)(address)


def enter(
    driver: Callable[[int], int],
    scratch_bytes: int,
    binding: Table,
    portion: Table,
    check: bool,
    start: int,
    stop: int,
    addresses: Sequence[int],
) -> int:
    """Run a driver on this thread, for the tiles from `start` up to `stop`. Return its outcome.

    The arguments are written as a `Call` at the start of a scratch, whose address the driver gets.
    `addresses` are those of x, h, y, the stored spectra and the work arrays of x and of h.
    """
    try:
        scratch = _idle_scratch.pop()
    except IndexError:
        scratch = None
    if scratch is None or scratch.nbytes < scratch_bytes:
        scratch = Buffer(max(scratch_bytes, SCRATCH_BYTES))
    x, h, y, spectrum, x_work, h_work = addresses  # Passing them with a star would take longer.
    # The first 0 is the offset in the scratch, and the second is the initial outcome.
    _write_call(
        scratch.view, 0, binding.address, portion.address, check, 0, start, stop,
        x, h, y, spectrum, x_work, h_work,
    )  # fmt: skip
    outcome = driver(scratch.address)
    _idle_scratch.append(scratch)
    return outcome


def is_worth_sharing(nanoseconds: float) -> bool:
    """Return whether work that would take one thread this long is enough for two."""
    return nanoseconds >= 2 * THREAD_NANOSECONDS


def thread_count(workers: int | None, nanoseconds: float) -> int:
    """Return how many threads to put on work that would take one thread this long.

    The limit is `workers`, or if that is None, the number of available CPUs.
    """
    if not is_worth_sharing(nanoseconds):
        return 1
    return min(int(nanoseconds // THREAD_NANOSECONDS), workers or available_cpus())


def grain_size(items: int, nanoseconds: float, threads: int) -> int:
    """Return how many items a thread takes at a time, if all of them take `nanoseconds`."""
    # Each of two reasons asks for a least number of grains.
    for_balance = 1 if threads == 1 else GRAINS_PER_THREAD * threads
    for_interrupts = int(nanoseconds // GRAIN_NANOSECONDS)
    return ceil_div(items, max(for_balance, for_interrupts))
