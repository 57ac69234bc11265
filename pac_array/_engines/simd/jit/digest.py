"""The digest of everything that decides a kernel's machine code, apart from its arguments.

The digest is part of the name of every stored kernel. An edit to the sources or an upgrade of a
dependency therefore changes every name, and stale machine code is never found.
"""

import functools
import hashlib
import os
import sys
import time
from collections.abc import Iterator

import llvmlite
import numpy as np
from llvmlite import binding

from pac_array._cache import IMPORTED_AT

# The files and folders of the package that can bear on a kernel. A folder includes its subfolders.
SOURCES = ("_engines/simd", "_engines/retries.py", "_math", "_plan", "_problem.py")


def source_files() -> Iterator[tuple[str, str]]:
    """Yield each Python file of `SOURCES`: its name within the package, and its full path."""
    (package,) = sys.modules["pac_array"].__path__

    def files_under(name: str) -> Iterator[tuple[str, str]]:
        path = os.path.join(package, name)
        if name.endswith(".py"):
            yield name, path
            return
        for entry in sorted(os.scandir(path), key=lambda entry: entry.name):
            if entry.name.endswith(".py") or (entry.is_dir() and entry.name != "__pycache__"):
                yield from files_under(f"{name}/{entry.name}")

    for source in SOURCES:
        yield from files_under(source)


@functools.cache
def source_digest() -> str | None:
    """Return the digest of the sources, and of the versions of Python, NumPy and LLVM.

    Return None if a source file is missing, or has changed since the package was imported. The
    files then do not describe the running code, so no kernel may be stored or loaded.
    """
    versions = sys.version, np.__version__, llvmlite.__version__, binding.llvm_version_info
    header_bytes = object.__basicsize__  # Code that reads Python objects has this compiled in.
    digest = hashlib.sha256(repr((versions, header_bytes)).encode())
    try:
        for name, path in source_files():
            with open(path, "rb", buffering=0) as file:
                digest.update(name.encode() + b"\0" + file.read() + b"\0")
                modified_at = os.fstat(file.fileno()).st_mtime
                # A time in the future comes from a wrong clock, and not from a recent edit.
                if IMPORTED_AT < modified_at <= time.time():
                    return None
    except OSError:
        return None
    return digest.hexdigest()
