"""Sharing a range of independent items of work between the caller and a pool of helper threads."""

import contextlib
import os
from collections.abc import Callable
from threading import Lock
from typing import Any

from pac_array._math.numbers import ceil_div

_helpers: Any = None
"""The pool of helper threads, once a call has needed it."""


def _pool() -> Any:
    """Return the pool. Its module takes about 5 ms to import, which most scripts never need."""
    global _helpers
    if _helpers is None:
        from concurrent.futures import ThreadPoolExecutor

        _helpers = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pac_array")
    return _helpers


def _forget_pool() -> None:
    global _helpers
    _helpers = None


if hasattr(os, "register_at_fork"):  # A child inherits the pool, but none of its threads.
    os.register_at_fork(after_in_child=_forget_pool)


def _stop_and_wait(active: list[Any], dealing: Lock, busy: list[Lock]) -> None:
    """Deal out no more work, and wait until every helper has released its lock in `busy`.

    The wait outlasts Ctrl-C, since a helper writes to arrays that only the caller keeps alive.
    """
    try:
        with dealing:
            active.clear()
        for lock in busy[:]:
            with lock:
                pass
    except BaseException:
        _stop_and_wait(active, dealing, busy)
        raise


def share(run: Callable[[int, int], int], count: int, grain: int, threads: int) -> bool:
    """Call ``run(start, stop)`` on ranges of `grain` items that cover ``range(count)``.

    If a call returns true, no further range is started and the result is True. The calling thread
    works too, and counts as one of the `threads`. It is back in Python after each range, and so
    sees Ctrl-C. Whatever happens, no helper is still running `run` when this function returns.
    """
    starts = iter(range(0, count, grain))
    dealing = Lock()
    # Emptying this list stops all threads. It also lets go of `run` and its arrays, although the
    # pool holds on to `assist` for longer than the call.
    active = [run]
    busy: list[Lock] = []  # Each helper that has started holds one of these until it has finished.
    stopped: list[bool] = []  # It gets an element if a call of `run` returns true.
    errors: list[BaseException] = []

    def work() -> None:
        """Take ranges and run them, until none is left or `active` is emptied."""
        while True:
            with dealing:  # Without the GIL, two threads can get the same item from an iterator.
                start = next(starts, count)
                current = active[:]
            if start == count or not current:
                return
            if current[0](start, min(start + grain, count)):
                stopped.append(True)
                active.clear()

    def assist() -> None:
        """Work on a helper thread, and hand any error to the caller."""
        lock = Lock()
        with lock:
            busy.append(lock)
            try:
                work()
            except BaseException as error:  # noqa: BLE001 - the caller raises it
                errors.append(error)
                active.clear()

    try:
        # If the interpreter is exiting or can start no thread, the caller does the work alone.
        with contextlib.suppress(RuntimeError):
            for _ in range(min(threads, ceil_div(count, grain)) - 1):
                _pool().submit(assist)
        work()
    finally:
        _stop_and_wait(active, dealing, busy)
    if errors:
        raise errors.pop()
    return bool(stopped)
