"""A container's limits, read from trees of files that are laid out as cgroups are."""

import os

import numpy as np
import pytest

from pac_array import _machine, convolve
from pac_array._api.checks.arguments import as_workers
from tests.support.needs import linux

pytestmark = linux

GIB = 1 << 30
V2 = "30 20 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = """31 20 0:27 {root} {top}/cpu rw - cgroup cgroup rw,cpu,cpuacct
32 20 0:28 {root} {top}/memory rw - cgroup cgroup rw,memory
33 20 0:29 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset
34 20 0:30 / {top}/unified rw - cgroup2 cgroup2 rw"""
V1_GROUPS = "4:cpu,cpuacct:/pod/a\n3:memory:/pod/a\n2:cpuset:/\n0::/"


def v1_files(folder, quota, memory):
    """Return the files that give `folder` a CPU quota and a memory limit in cgroups version 1."""
    return {
        f"cpu/{folder}/cpu.cfs_quota_us": quota,
        f"cpu/{folder}/cpu.cfs_period_us": 50_000,
        f"memory/{folder}/memory.limit_in_bytes": memory,
    }


# Each case is (/proc/self/cgroup, mountinfo, root of the mounts, files, expected CPUs, expected
# bytes). None stands for all physical memory.
TREES = {
    "own namespace": ("0::/", V2, "/", {"cpu.max": "250000 100000", "memory.max": GIB}, 3, GIB),
    "a fraction": ("0::/", V2, "/", {"cpu.max": "20000 100000", "memory.max": "max"}, 1, None),
    "tighter above": (
        "0::/pod/a",
        V2,
        "/",
        {
            "pod/cpu.max": "200000 100000",
            "pod/a/cpu.max": "max 100000",
            "pod/memory.max": GIB,
            "pod/a/memory.max": 2 * GIB,
            "pod/b/memory.max": 1,
        },
        2,
        GIB,
    ),
    "version 1": (V1_GROUPS, V1, "/", v1_files("pod/a", 200_000, GIB), 4, GIB),
    "version 1, own mount": (V1_GROUPS, V1, "/pod/a", v1_files(".", 100_000, GIB), 2, GIB),
    "version 1, no limit": (V1_GROUPS, V1, "/", v1_files("pod/a", -1, 2**63 - 4096), 64, None),
    "more than there is": ("0::/", V2, "/", {"cpu.max": "9900000 100000"}, 64, None),
    "no files": ("0::/gone", V2, "/", {}, 64, None),
    "nonsense": ("?", "?", "/", {"cpu.max": ""}, 64, None),
}


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Return a function that puts this process in a tree, on a machine with 64 CPUs."""

    def enter(groups, mounts, root, files):
        mounts = mounts.format(root=root, top=tmp_path)
        for name, content in {"cgroup": groups, "mountinfo": mounts, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        forget()

    def forget():
        _machine._limit.cache_clear()
        _machine.memory_bytes.cache_clear()

    monkeypatch.setattr(_machine, "_PROCESS", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    yield enter
    forget()


@pytest.mark.parametrize("name", TREES)
def test_the_tightest_limit_counts(container, name):
    *tree, cpus, memory = TREES[name]
    container(*tree)
    assert _machine.available_cpus() == as_workers(-1) == cpus
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    assert _machine.memory_bytes() == (memory or physical)


def test_a_result_past_the_limit_is_refused(container):
    container(*TREES["own namespace"][:4])
    with pytest.raises(MemoryError, match=r"takes 2.0 GiB, and this process may have 1.0 GiB"):
        convolve(np.broadcast_to(1.0, 2**28), np.ones(3))
