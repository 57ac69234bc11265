"""The store: machine code on disk, so that a kernel is compiled only once on each machine.

A kernel is the file ``<name>.kernel``, which holds a SHA-256 digest and then the content. The store
is used only when a process first needs a kernel.

The content gets executed, so it is trusted only on two conditions. The directory and the file must
belong to the user, and be writable by nobody else. The digest must match the name and the content.
A store that is missing, read-only, full or damaged only costs the time to compile again.
"""

import contextlib
import hashlib
import itertools
import os
import re
import stat

# In bytes, enough for some thousands of kernels. Beyond it, the least recently used are deleted.
CAPACITY = 32 << 20
# Listing a full store takes as long as compiling a kernel, so only one write in this many trims it.
TRIM_EVERY = 64

_DIGEST_BYTES = hashlib.sha256().digest_size
# The least space that a file is taken to occupy on disk.
_MIN_FILE_BYTES = 4096
# The names of kernels, and of the drafts that `write` makes. No other file is ever deleted.
_KERNEL_FILE = re.compile(r"\w+_[0-9a-f]{32}\.kernel(\.[0-9a-f]{16})?")
# Where the system has the flags, follow no symbolic link and do not wait on a named pipe.
_READ_FLAGS = sum(getattr(os, name, 0) for name in ("O_BINARY", "O_NOFOLLOW", "O_NONBLOCK"))
_writes = itertools.count()  # The writes by this process. The first of them trims the store.


def directory() -> str:
    """Return the directory of the store, or "" if kernels are not to be stored."""
    configured = os.environ.get("PAC_ARRAY_CACHE_DIR")
    if configured is not None:
        return configured
    import platformdirs

    return str(platformdirs.user_cache_dir("pac-array", appauthor=False))


def _is_private(status: os.stat_result, path: str) -> bool:
    """Return whether only the user can write the file or directory `path`, given its `status`."""
    if hasattr(os, "geteuid"):
        others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        return status.st_uid == os.geteuid() and not others_can_write
    # On Windows `stat` gives no owner. But other users are kept out of the user's home directory.
    home = os.path.normcase(os.path.join(os.path.realpath(os.path.expanduser("~")), ""))
    return os.path.normcase(os.path.realpath(path)).startswith(home)


def _path(name: str, create: bool) -> str:
    """Return the path of a kernel's file. With `create`, make the directory if it is missing.

    Raise `OSError` if the store is switched off, missing or not private.
    """
    folder = directory()
    if folder and create:
        os.makedirs(folder, 0o700, exist_ok=True)
    status = os.stat(folder)  # This raises for "" too, which is how the store is switched off.
    if not _is_private(status, folder):
        raise PermissionError(folder)
    return os.path.join(folder, f"{name}.kernel")


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + b"\0" + content).digest()


def _open_for_reading(path: str, _flags: int) -> int:
    return os.open(path, os.O_RDONLY | _READ_FLAGS)


def _open_privately(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def read(name: str) -> bytes | None:
    """Return the content that was written under `name`, or None if it is absent or not trusted."""
    with contextlib.suppress(OSError):
        path = _path(name, create=False)
        with open(path, "rb", opener=_open_for_reading) as file:
            status = os.fstat(file.fileno())
            if not (stat.S_ISREG(status.st_mode) and _is_private(status, path)):
                return None
            digest = file.read(_DIGEST_BYTES)
            content = file.read(min(status.st_size, CAPACITY))
        if digest == _digest(name, content):
            with contextlib.suppress(OSError):
                os.utime(path)  # `_trim` takes this as the time of the last use.
            return content
    return None


def write(name: str, content: bytes) -> None:
    """Store `content` under `name`, or do nothing if the store cannot be written.

    The file is written as a draft and then renamed, so other processes see all of it or none.
    """
    with contextlib.suppress(OSError):
        path = _path(name, create=True)
        if next(_writes) % TRIM_EVERY == 0:
            _trim(os.path.dirname(path))
        draft = f"{path}.{os.urandom(8).hex()}"
        try:
            with open(draft, "xb", opener=_open_privately) as file:
                file.write(_digest(name, content) + content)
            os.replace(draft, path)
        except BaseException:
            os.unlink(draft)
            raise


def _trim(folder: str) -> None:
    """Delete the least recently used kernels until the others fit in `CAPACITY`.

    Another process may be trimming too, so any file may vanish at any time.
    """
    files = []
    with os.scandir(folder) as entries:
        for entry in entries:
            if not _KERNEL_FILE.fullmatch(entry.name):
                continue
            with contextlib.suppress(OSError):
                status = entry.stat(follow_symlinks=False)
                files.append((status.st_mtime, max(status.st_size, _MIN_FILE_BYTES), entry.path))
    total = 0
    for _, size, path in sorted(files, reverse=True):  # The most recently used come first.
        total += size
        if total > CAPACITY:
            with contextlib.suppress(OSError):
                os.unlink(path)
