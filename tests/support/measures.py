"""Measure the cost of a call without a clock: by its memory, or by the functions it enters."""

import sys
import tracemalloc
from pathlib import Path

import pac_array


def peak_bytes(call):
    """Return the peak of the memory that `call()` allocates, as tracemalloc sees it."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def functions_entered(call):
    """Run `call()` twice, and return the functions of pac_array that the second run enters.

    The first run fills the caches. A name is listed once for each time that it is entered.
    """
    names = []
    root = str(Path(pac_array.__file__).parent)

    def record(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(root):
            names.append(frame.f_code.co_qualname)

    call()
    sys.setprofile(record)
    try:
        call()
    finally:
        sys.setprofile(None)
    return names
