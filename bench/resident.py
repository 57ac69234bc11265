"""The most memory that this process has held."""

import re
import resource
import sys
from pathlib import Path


def peak_mib() -> float:
    """Return the peak resident size in MiB.

    On Linux it is read from /proc, because ``ru_maxrss`` starts from the parent's peak there.
    """
    if sys.platform == "linux":
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
