"""The one cache of the package: bounded in bytes, least recently used out first, thread-safe."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

# Room for the two work arrays of a 2^22-point complex128 call, which then faults no pages for them.
CAPACITY = 256 << 20
# An allowance for the Python objects of an entry.
ENTRY_BYTES = 4096

T = TypeVar("T")


class Sized(Protocol):
    """Anything that knows how much memory it holds."""

    @property
    def nbytes(self) -> int: ...


class Cache:
    """A mapping that forgets. A value's size is its ``nbytes``, if it has one."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.reset()

    def reset(self) -> None:
        """Start afresh without waiting for anyone, as a forked child must."""
        self._lock = threading.RLock()
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self.nbytes = 0

    def get(self, key: Hashable) -> Any:
        """Return the value of `key`, or None. Both steps are atomic, so a hit takes no lock."""
        try:
            self._entries.move_to_end(key)
            return self._entries[key][0]
        except KeyError:
            return None

    def take(self, key: Hashable) -> Any:
        """Remove and return the value of `key`, or return None."""
        with self._lock:
            value, size = self._entries.pop(key, (None, 0))
            self.nbytes -= size
        return value

    def put(self, key: Hashable, value: T) -> T:
        """Keep `value` if it fits, and return it."""
        size = ENTRY_BYTES + getattr(value, "nbytes", 0)
        if size <= self.capacity:
            with self._lock:
                self.take(key)
                while self._entries and self.nbytes + size > self.capacity:
                    self.nbytes -= self._entries.popitem(last=False)[1][1]
                self._entries[key] = value, size
                self.nbytes += size
        return value

    def build(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """Return ``make(*arguments)``, from the cache if it is there."""
        value: T | None = self.get((make, *arguments))
        return self.put((make, *arguments), make(*arguments)) if value is None else value

    def clear(self) -> None:
        """Forget everything."""
        with self._lock:
            self._entries.clear()
            self.nbytes = 0


cache = Cache(CAPACITY)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=cache.reset)
