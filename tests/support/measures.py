"""What a call costs, counted rather than timed."""

import sys
import tracemalloc
from pathlib import Path

import pac_array


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def functions_passed(call):
    """Return the names of the package's functions that the second of two calls enters."""
    names, root = [], str(Path(pac_array.__file__).parent)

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
