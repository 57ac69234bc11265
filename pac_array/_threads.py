"""Sharing a range of independent pieces of work among threads."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


def available_cpus() -> int:
    """Return the number of CPUs this process may use, capped by ``OMP_NUM_THREADS``."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cpus, int(limit)) if limit.isdecimal() and int(limit) > 0 else cpus


def _new_helpers() -> None:
    global _helpers
    _helpers = ThreadPoolExecutor(os.cpu_count(), "pac_array")  # Threads start when needed.


_helpers: ThreadPoolExecutor
_new_helpers()
if hasattr(os, "register_at_fork"):  # A child inherits the pool, but none of its threads.
    os.register_at_fork(after_in_child=_new_helpers)


def _wait_for(helpers: list[Future[None]]) -> None:
    """Wait even through Ctrl-C: a helper writes to arrays that only the caller keeps alive."""
    try:
        for helper in helpers:
            if not helper.cancel():
                helper.exception()
    except BaseException:
        _wait_for(helpers)
        raise


def share(run: Callable[[int, int], int], count: int, grain: int, threads: int) -> bool:
    """Call ``run(start, stop)`` on pieces that cover ``range(count)``; stop if one returns true.

    The caller works too, and is back in Python after each piece of `grain` items, so that Ctrl-C
    is seen. Whatever happens, no helper is still running when this returns.
    """
    starts = iter(range(0, count, grain))
    stopped: list[bool] = []
    runs = [run]  # Emptied at the end: the pool holds on to `work` for longer than the call.

    def work() -> None:
        for start in starts:
            if stopped:
                return
            if runs[0](start, min(start + grain, count)):
                stopped.append(True)

    helpers: list[Future[None]] = []
    try:
        for _ in range(min(threads, -(-count // grain)) - 1):
            try:
                helpers.append(_helpers.submit(work))
            except RuntimeError:  # The interpreter is exiting, or no thread can be had.
                break
        work()
    except BaseException:
        stopped.append(True)
        raise
    finally:
        _wait_for(helpers)
        runs.clear()
    for helper in helpers:
        if not helper.cancelled():
            helper.result()
    return bool(stopped)
