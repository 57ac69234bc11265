"""Machine code on disk, so that a kernel is compiled once for each machine.

What is read here gets executed. So it must lie in a directory and a file that belong to the user
and that nobody else can write, and match a digest of its name and content. A store that is missing,
read-only, full or damaged only costs the time to compile again.
"""

import contextlib
import hashlib
import itertools
import os
import re
import stat

# Some thousands of kernels. Past it, those that were loaded longest ago go.
CAPACITY = 32 << 20
# Listing a full store takes as long as compiling a kernel, so it is trimmed once in so many writes.
TRIM_EVERY = 64

_DIGEST_BYTES = hashlib.sha256().digest_size
_OURS = re.compile(r"\w+_[0-9a-f]{32}\.kernel(\.[0-9a-f]{16})?")
_FLAGS = sum(getattr(os, name, 0) for name in ("O_BINARY", "O_NOFOLLOW", "O_NONBLOCK"))
_writes = itertools.count()


def directory() -> str:
    """Return where kernels are kept, or "" for nowhere."""
    named = os.environ.get("PAC_ARRAY_CACHE_DIR")
    if named is not None:
        return named
    import platformdirs

    return str(platformdirs.user_cache_dir("pac-array", appauthor=False))


def _is_private(status: os.stat_result, path: str) -> bool:
    if hasattr(os, "geteuid"):
        return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    # Windows shows no owner here, and keeps others out of the user's profile.
    home = os.path.normcase(os.path.join(os.path.realpath(os.path.expanduser("~")), ""))
    return os.path.normcase(os.path.realpath(path)).startswith(home)


def _path(name: str, create: bool) -> str:
    """Return the file of a kernel, or raise `OSError` if there is no store to trust."""
    folder = directory()
    if folder and create:
        os.makedirs(folder, 0o700, exist_ok=True)
    if not _is_private(os.stat(folder), folder):
        raise PermissionError(folder)
    return os.path.join(folder, f"{name}.kernel")


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + b"\0" + content).digest()


def read(name: str) -> bytes | None:
    """Return what was written under this name, if it is there and can be trusted."""
    with contextlib.suppress(OSError):
        path = _path(name, False)
        with open(path, "rb", opener=lambda path, _: os.open(path, os.O_RDONLY | _FLAGS)) as file:
            status = os.fstat(file.fileno())
            if not (stat.S_ISREG(status.st_mode) and _is_private(status, path)):
                return None
            digest, content = file.read(_DIGEST_BYTES), file.read(min(status.st_size, CAPACITY))
        if digest == _digest(name, content):
            with contextlib.suppress(OSError):
                os.utime(path)
            return content
    return None


def write(name: str, content: bytes) -> None:
    """Keep something if that can be done. Other processes see all of it or nothing."""
    with contextlib.suppress(OSError):
        path = _path(name, True)
        if next(_writes) % TRIM_EVERY == 0:
            _trim(os.path.dirname(path))
        draft = f"{path}.{os.urandom(8).hex()}"
        try:
            with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_digest(name, content) + content)
            os.replace(draft, path)
        except BaseException:
            os.unlink(draft)
            raise


def _trim(folder: str) -> None:
    """Delete our least recently used files, until the rest fit. Others may be doing so too."""
    files = []
    with os.scandir(folder) as entries:
        for entry in (entry for entry in entries if _OURS.fullmatch(entry.name)):
            with contextlib.suppress(OSError):
                status = entry.stat(follow_symlinks=False)
                files.append((status.st_mtime, max(status.st_size, 4096), entry.path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > CAPACITY:
            with contextlib.suppress(OSError):
                os.unlink(path)
