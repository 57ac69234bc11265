"""The CPUs and the memory that this process may use. In a container, its cgroups limit both."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator

_PROCESS = "/proc/self"
# For each controller, the files that give its limit: in version 2 of cgroups, and in version 1.
_FILES = {
    "cpu": (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
    "memory": (["memory.max"], ["memory.limit_in_bytes"]),
}


def _text(folder: str, name: str) -> str:
    with open(os.path.join(folder, name), errors="replace") as file:
        return file.read()


def _groups(controller: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the folder of our cgroup and that of each one above it, with the files to read."""
    rows = [line.split(":", 2) for line in _text(_PROCESS, "cgroup").splitlines()]
    paths = {name: path for _, names, path in rows for name in names.split(",")}
    for line in _text(_PROCESS, "mountinfo").splitlines():
        (*_, root, point), (kind, *_, options) = line.split()[:5], line.split(" - ")[-1].split()
        old = kind == "cgroup" and controller in options.split(",")
        path = paths.get(controller if old else "")
        if path and (old or kind == "cgroup2"):
            steps = os.path.relpath(path, root).split(os.sep)  # A container mounts only its own.
            for depth in range(1 if ".." in steps else len(steps) + 1):
                yield os.path.join(point, *steps[:depth]), _FILES[controller][old]


@functools.cache
def _limit(controller: str) -> float:
    """Return the tightest limit, in CPUs or in bytes. What cannot be read sets none."""
    limits = [math.inf]
    with contextlib.suppress(OSError, ValueError):
        for folder, names in _groups(controller):
            with contextlib.suppress(OSError, ValueError):  # "max" is no number.
                amount, *period = map(int, " ".join(_text(folder, n) for n in names).split())
                if amount > 0:
                    limits.append(amount / math.prod(period))
    return min(limits)


def available_cpus() -> int:
    """Return the number of CPUs, within the process's affinity and quota and OMP_NUM_THREADS."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cpus = math.ceil(min(cpus, _limit("cpu")))
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cpus, int(limit)) if limit.isdecimal() and int(limit) > 0 else cpus


def _physical_bytes() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # A MEMORYSTATUSEX: its own size, and then the total.
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else sys.maxsize
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return sys.maxsize


@functools.cache
def memory_bytes() -> int:
    """Return the machine's memory or the process's limit, whichever is less."""
    return int(min(_physical_bytes(), _limit("memory")))
