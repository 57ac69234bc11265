"""The CPUs and the memory that this process may use. In a container, its cgroups limit both."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator

_PROCESS = "/proc/self"
# The files that hold the limit of each controller, in the two versions of cgroups.
_VERSION_1_FILES = {
    "cpu": ["cpu.cfs_quota_us", "cpu.cfs_period_us"],
    "memory": ["memory.limit_in_bytes"],
}
_VERSION_2_FILES = {"cpu": ["cpu.max"], "memory": ["memory.max"]}


def _text(folder: str, name: str) -> str:
    with open(os.path.join(folder, name), errors="replace") as file:
        return file.read()


def _groups(controller: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the folders of this process's cgroup and of its ancestors.

    Each comes with the names of the files that hold its limit for `controller`, "cpu" or "memory".
    """
    # A row is "id:controllers:path". In version 2 the list of controllers is empty.
    rows = [row.split(":", 2) for row in _text(_PROCESS, "cgroup").splitlines()]
    paths = {name: path for _, names, path in rows for name in names.split(",")}
    for mount in _text(_PROCESS, "mountinfo").splitlines():
        # A row is "id parent device root mount_point ... - file_system source options".
        *_, root, mount_point = mount.split()[:5]
        file_system, *_, options = mount.split(" - ")[-1].split()
        if file_system == "cgroup2":
            path = paths.get("")
            files = _VERSION_2_FILES[controller]
        elif file_system == "cgroup" and controller in options.split(","):
            path = paths.get(controller)
            files = _VERSION_1_FILES[controller]
        else:
            continue
        if not path:
            continue
        # A container mounts only its own part of the tree, and the path may lie outside that part.
        steps = os.path.relpath(path, root).split(os.sep)
        if ".." in steps:
            steps = []
        for depth in range(len(steps) + 1):
            yield os.path.join(mount_point, *steps[:depth]), files


@functools.cache
def _limit(controller: str) -> float:
    """Return the tightest limit, in CPUs or in bytes. A file that cannot be read sets no limit."""
    limits = [math.inf]
    with contextlib.suppress(OSError, ValueError):
        for folder, files in _groups(controller):
            with contextlib.suppress(OSError, ValueError):  # No limit is written as "max".
                words = " ".join(_text(folder, name) for name in files).split()
                # A CPU limit is a time and its period. A memory limit is one number of bytes.
                amount, *period = map(int, words)
                if amount > 0:  # Version 1 writes no limit as -1.
                    limits.append(amount / math.prod(period))
    return min(limits)


def available_cpus() -> int:
    """Return the number of CPUs, within the process's affinity and quota and OMP_NUM_THREADS."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cpus = math.ceil(min(cpus, _limit("cpu")))
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cpus, int(limit)) if limit.isdecimal() and int(limit) > 0 else cpus


def _physical_bytes() -> int:
    """Return the size of the machine's memory, or `sys.maxsize` if the system does not say."""
    if sys.platform == "win32":
        # A MEMORYSTATUSEX is 8 words. The first starts with its size, and the second gets the
        # total.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else sys.maxsize
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return sys.maxsize


@functools.cache
def memory_bytes() -> int:
    """Return the machine's memory or the process's limit, whichever is less."""
    return int(min(_physical_bytes(), _limit("memory")))
