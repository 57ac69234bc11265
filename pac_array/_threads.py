"""Sharing a range of independent pieces of work among threads."""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Any


def _new_helpers() -> None:
    global _helpers
    _helpers = ThreadPoolExecutor(os.cpu_count(), "pac_array")  # Threads start when needed.


_helpers: ThreadPoolExecutor
_new_helpers()
if hasattr(os, "register_at_fork"):  # A child inherits the pool, but none of its threads.
    os.register_at_fork(after_in_child=_new_helpers)


def _finish(runs: list[Any], dealing: Lock, busy: list[Lock]) -> None:
    """Wait even through Ctrl-C: a helper writes to arrays that only the caller keeps alive."""
    try:
        with dealing:
            runs.clear()
        for own in busy[:]:
            with own:
                pass
    except BaseException:
        _finish(runs, dealing, busy)
        raise


def share(run: Callable[[int, int], int], count: int, grain: int, threads: int) -> bool:
    """Call ``run(start, stop)`` on pieces that cover ``range(count)``; stop if one returns true.

    The caller works too, and is back in Python after each piece of `grain` items, so that Ctrl-C
    is seen. Whatever happens, no helper is still running when this returns.
    """
    starts, dealing = iter(range(0, count, grain)), Lock()
    runs = [run]  # Emptied to stop. The pool holds on to `assist` for longer than the call.
    busy: list[Lock] = []
    found: list[bool] = []
    errors: list[BaseException] = []

    def work() -> None:
        while True:
            with dealing:  # Without the GIL, two threads can get one item from an iterator.
                start, left = next(starts, count), runs[:]
            if start == count or not left:
                return
            if left[0](start, min(start + grain, count)):
                found.append(True)
                runs.clear()

    def assist() -> None:
        with (own := Lock()):
            busy.append(own)
            try:
                work()
            except BaseException as error:  # noqa: BLE001 - the caller raises it
                errors.append(error)
                runs.clear()

    try:
        with contextlib.suppress(RuntimeError):  # The interpreter is exiting, or has no thread.
            for _ in range(min(threads, -(-count // grain)) - 1):
                _helpers.submit(assist)
        work()
    finally:
        _finish(runs, dealing, busy)
    if errors:
        raise errors.pop()
    return bool(found)
